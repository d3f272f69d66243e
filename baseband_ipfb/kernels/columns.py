"""Eight FFTs at once, one down each lane of an array of `.planar` rows.

FFTW wants each series in a row, and the transposes for that take as long as its
transforms. Down columns, every step is plain arithmetic on whole rows, in place, and
the scrambled order of the result costs nothing, since rows are looked up anyway.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .jit import inlined, inner, unsigned
from .planar import Planar, get, imag, put, real, spread, times_i

__all__ = ["Columns", "columns", "inverse_fft"]

#: Rows that are taken through all remaining passes while they are in the first cache.
CHUNK = 256


class Columns(NamedTuple):
    """A plan for ``X[k] = Σ_n x[n] · exp(2πi k n / length)``."""

    radices: np.ndarray
    #: The powers of ``exp(2πi / length)``.
    roots: np.ndarray
    #: The row that holds each X[k].
    order: np.ndarray
    #: The rows that an array needs: the length, and then work space.
    rows: int


@lru_cache(maxsize=16)
def columns(length: int) -> Columns:
    """Plan for any length. Each prime factor p above 5 costs about p products a value."""
    radices, rest = [], length
    for radix in (4, *range(3, length + 1, 2), 2):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    roots = np.exp(2j * np.pi * np.arange(length) / length).astype(np.complex64)
    order = np.arange(length).reshape(radices).T.ravel()
    return Columns(
        np.array(radices, int), roots, order, length + max(radices, default=0)
    )


@inner
def inverse_fft(x: np.ndarray, plan: Columns) -> None:
    """Transform the first rows of x, by decimation in frequency."""
    roots = plan.roots
    length = chunk = len(roots)
    for radix in plan.radices[:-1]:
        chunk = chunk // radix if chunk > CHUNK else chunk
    for first in range(0, length, chunk):
        span = length
        for radix in plan.radices:
            if first % span == 0:
                last = first + max(span, chunk)
                if radix == 4:
                    _fours(x, first, last, span, roots)
                elif radix == 3:
                    _threes(x, first, last, span, roots)
                elif radix == 5:
                    _fives(x, first, last, span, roots)
                elif radix == 2:  # It comes last, where there are no twiddles.
                    for at in range(first, last, 2):
                        a, b = get(x, at), get(x, at + 1)
                        put(x, at, a + b)
                        put(x, at + 1, a - b)
                else:
                    _others(x, first, last, span, radix, roots)
            span //= radix


@inlined
def _root(roots: np.ndarray, power: int) -> Planar:
    return spread(roots[unsigned(power)])


@inlined
def _four(x: np.ndarray, at: int, gap: int) -> tuple[Planar, ...]:
    a, b = get(x, at), get(x, at + gap)
    c, d = get(x, at + 2 * gap), get(x, at + 3 * gap)
    turned = times_i(b - d)
    return a + c + (b + d), a - c + turned, a + c - (b + d), a - c - turned


@inner
def _fours(x: np.ndarray, first: int, last: int, span: int, roots: np.ndarray) -> None:
    """Split each transform of ``span`` rows, from ``first`` to ``last``, into four."""
    gap, step = span // 4, len(roots) // span
    for at in range(first, last, span):
        a, b, c, d = _four(x, at, gap)
        put(x, at, a)
        put(x, at + gap, b)
        put(x, at + 2 * gap, c)
        put(x, at + 3 * gap, d)
    for j in range(1, gap):
        u, v = _root(roots, j * step), _root(roots, 2 * j * step)
        w, at = _root(roots, 3 * j * step), first + j
        while at < last:  # A range with a step would divide to find its length.
            a, b, c, d = _four(x, at, gap)
            put(x, at, a)
            put(x, at + gap, b * u)
            put(x, at + 2 * gap, c * v)
            put(x, at + 3 * gap, d * w)
            at += span


@inner
def _threes(x: np.ndarray, first: int, last: int, span: int, roots: np.ndarray) -> None:
    gap, step = span // 3, len(roots) // span
    half, sine = real(spread(0.5)), real(spread(0.75**0.5))
    for j in range(gap):
        u, v, at = _root(roots, j * step), _root(roots, 2 * j * step), first + j
        while at < last:
            a, b, c = get(x, at), get(x, at + gap), get(x, at + 2 * gap)
            middle, turned = a - (b + c) * half, times_i(b - c) * sine
            put(x, at, a + (b + c))
            put(x, at + gap, (middle + turned) * u)
            put(x, at + 2 * gap, (middle - turned) * v)
            at += span


@inner
def _fives(x: np.ndarray, first: int, last: int, span: int, roots: np.ndarray) -> None:
    gap, step, turn = span // 5, len(roots) // span, len(roots) // 5
    one, two = _root(roots, turn), _root(roots, 2 * turn)
    for j in range(gap):
        at = first + j
        while at < last:
            a, b, c = get(x, at), get(x, at + gap), get(x, at + 2 * gap)
            d, e = get(x, at + 3 * gap), get(x, at + 4 * gap)
            near = a + (b + e) * real(one) + (c + d) * real(two)
            far = a + (b + e) * real(two) + (c + d) * real(one)
            p = times_i((b - e) * imag(one) + (c - d) * imag(two))
            q = times_i((b - e) * imag(two) - (c - d) * imag(one))
            put(x, at, a + (b + e) + (c + d))
            for k, value in enumerate((near + p, far + q, far - q, near - p), 1):
                put(x, at + k * gap, value * _root(roots, k * j * step))
            at += span


@inner
def _others(
    x: np.ndarray, first: int, last: int, span: int, radix: int, roots: np.ndarray
) -> None:
    length, gap = len(roots), span // radix
    step, turn = length // span, length // radix
    for start in range(first, last, span):
        for j in range(gap):
            for n in range(radix):
                put(x, length + n, get(x, start + j + n * gap))
            for k in range(radix):
                total, power = get(x, length), 0
                for n in range(1, radix):
                    power += k * turn
                    power -= length if power >= length else 0
                    total = total + get(x, length + n) * _root(roots, power)
                put(x, start + j + k * gap, total * _root(roots, j * k * step))
