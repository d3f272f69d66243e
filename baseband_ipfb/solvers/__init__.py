"""Arrays in, arrays out: one module per solver.

A *frame* is ``nfft`` consecutive samples and a *path* is one position in the frame.
Nothing here knows of files, units or times.
"""
