"""A real FFT of N points as a complex one of N/2, which is twice as fast.

With Z the FFT of the samples taken in pairs, and X that of the samples, each of 2Z
and 2X follows from the other, here A, as::

    (A[k] + A*[N/2 − k]) ± i·exp(±2πi k/N)·(A[k] − A*[N/2 − k])

The upper sign gives Z.
"""

import numpy as np

from .jit import inner, unsigned

__all__ = ["tangle", "twiddles"]


def twiddles(nfft: int, sign: int) -> np.ndarray:
    """Return the real and imaginary parts of the factors, as ``(2, nfft/2 + 1)``."""
    factor = sign * 1j * np.exp(sign * 2j * np.pi * np.arange(nfft // 2 + 1) / nfft)
    return np.array([factor.real, factor.imag], np.float32)


@inner
def tangle(
    re: np.ndarray, im: np.ndarray, twiddle: np.ndarray, out: np.ndarray
) -> None:
    """Apply the formula to A, given up to N/2; fill ``out`` with pairs of floats."""
    for k in range(len(out) // 2):
        m = unsigned(len(re) - 1 - k)
        a, b, c, d = re[k] - re[m], im[k] + im[m], twiddle[0, k], twiddle[1, k]
        out[2 * k] = re[k] + re[m] + c * a - d * b
        out[2 * k + 1] = im[k] - im[m] + c * b + d * a
