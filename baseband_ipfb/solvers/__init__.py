"""Arrays in, arrays out: one module per solver. Nothing here knows of files, units or times.

A *frame* is ``nfft`` consecutive samples and a *path* is one position in the frame. The
*tap sums* of a spectrum are its inverse FFT: the windowed frames that the bank added up.
"""
