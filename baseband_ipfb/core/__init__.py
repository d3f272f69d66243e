"""Arrays in, arrays out: nothing here knows of files, units or times.

A *frame* is ``nfft`` consecutive samples and a *path* is one position in the
frame. A timestream is held as ``(frame, lane)``, where the lanes run over path,
input and real or imaginary part, so that every filter acts down the columns and
is vectorised along the rows.
"""
