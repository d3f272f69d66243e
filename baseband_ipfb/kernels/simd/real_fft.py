"""A real FFT of N points as a complex one of N/2, which is twice as fast.

With Z the FFT of the samples taken in pairs, and X that of the samples, each of Z
and X follows from the other, here A, as::

    ½·(A[k] + A*[N/2 − k]) ± ½·i·exp(±2πi k/N)·(A[k] − A*[N/2 − k])

The upper sign gives Z. At N/2 − k, both terms are conjugated and the second is negated.
Complex values are pairs of float32.
"""

from functools import lru_cache

import numpy as np

from ..jit import inlined, inner, unsigned
from ..scratch import aligned
from .intrinsics import Vector
from .vector import NARROW, alternating, backwards, filled, load_narrow, store, swapped


def factors(values: np.ndarray) -> np.ndarray:
    """Lay complex ``(..., n)`` out for `times`: ``(..., n/8, 2, NARROW)``, padded with 0."""
    *shape, count = values.shape
    padded = np.zeros((*shape, count + -count % 8), np.complex64)
    padded[..., :count] = values
    eights = padded.reshape(*shape, -1, 8)
    out = aligned((*eights.shape[:-1], 2, NARROW), np.float32)
    out[..., 0, ::2] = out[..., 0, 1::2] = eights.real
    out[..., 1, ::2], out[..., 1, 1::2] = -eights.imag, eights.imag
    return out


@inlined
def times(pairs: Vector, table: np.ndarray, k: int) -> Vector:
    """Multiply eight complex values by the `factors` from k on, a multiple of eight."""
    real, imag = load_narrow(table, 4 * k), load_narrow(table, 4 * k + NARROW)
    return pairs * real + swapped(pairs) * imag


@lru_cache(maxsize=4)
def twiddles(nfft: int, sign: int) -> np.ndarray:
    """Return the `factors` of the formula, up to N/4."""
    turns = np.arange(nfft // 4 + 1) / nfft
    return factors(sign * 0.5j * np.exp(sign * 2j * np.pi * turns))


@inner
def tangle(a: np.ndarray, twiddle: np.ndarray, size: int, out: np.ndarray) -> None:
    """Apply the formula for k up to ``size``, which is N/2.

    Either array may end before that last value: A is then periodic.
    """
    conjugate, whole = alternating(1, -1), (size + 1) // 16 * 8
    for k in range(8, whole, 8):
        m = size - k - 7
        here = load_narrow(a, 2 * k)
        there = backwards(load_narrow(a, 2 * m)) * conjugate
        total, turned = (here + there) * filled(0.5), times(here - there, twiddle, k)
        store(out, 2 * k, total + turned)
        store(out, 2 * m, backwards((total - turned) * conjugate))
    for first, last in ((0, min(8, whole)), (whole, size // 2 + 1)):
        for k in range(first, last):
            low, high = unsigned(2 * k), unsigned(2 * (size - k))
            mirror, one = high if high < len(a) else low, unsigned(1)
            re = np.float32(0.5) * (a[low] + a[mirror])
            im = np.float32(0.5) * (a[low + one] - a[mirror + one])
            x, y = a[low] - a[mirror], a[low + one] + a[mirror + one]
            row, lane = unsigned(k >> 3), unsigned(2 * (k & 7) + 1)
            cos, sin = twiddle[row, 0, lane], twiddle[row, 1, lane]
            x, y = cos * x - sin * y, cos * y + sin * x
            out[low], out[low + one] = re + x, im + y
            if high < len(out):
                out[high], out[high + one] = re - x, y - im
