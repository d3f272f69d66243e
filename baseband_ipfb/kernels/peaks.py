"""The largest values of spectra, by which damage is found."""

import numpy as np

from .jit import loop

#: The bits of a float32 without its sign, and those of infinity, which NaN's exceed.
SIZE_BITS, INFINITE_BITS = 0x7FFFFFFF, 0x7F800000


@loop
def finite_peaks(bits: np.ndarray, out: np.ndarray) -> None:
    """Put in ``out`` the largest finite size along the last of three axes, or zero.

    Both are float32 viewed as int32. Sizes sort as their bits do, and integers sort faster.
    """
    for t in range(len(out)):
        for i in range(out.shape[1]):
            own, largest = bits[t, i], np.int32(0)
            for j in range(len(own)):
                size = np.int32(own[j] & SIZE_BITS)
                largest = max(largest, size if size < INFINITE_BITS else np.int32(0))
            out[t, i] = largest
