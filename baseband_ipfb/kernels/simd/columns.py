"""Eight FFTs at once, one down each lane of an array of `.planar` rows.

FFTW wants each series in a row, and the transposes for that take as long as its
transforms. Down columns, every step is plain arithmetic on whole rows, in place, and
the scrambled order of the result costs nothing, since rows are looked up anyway.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..jit import inlined, inner, unsigned
from .intrinsics import Planar
from .planar import get, imag, put, real, spread, times_i

#: Rows that are taken through all remaining passes while they are in the first cache.
CHUNK = 256


class Columns(NamedTuple):
    """A plan for ``X[k] = Σ_n x[n] · exp(2πi k n / length)``."""

    #: For each step: its radix, the first and last row, the gap between the rows of one
    #: butterfly, and the stride of its twiddles.
    steps: np.ndarray
    #: The powers of ``exp(2πi / length)``.
    roots: np.ndarray
    #: The row that holds each X[k].
    order: np.ndarray
    #: The rows that an array needs: the length, and then work space.
    rows: int


@lru_cache(maxsize=16)
def columns(length: int) -> Columns:
    """Plan for any length. Each prime factor p above 5 costs about p real products a value."""
    twos = (length & -length).bit_length() - 1
    last = [] if twos % 2 == 0 else [2] if twos == 1 else [8]  # It needs no twiddles.
    radices = [4] * ((twos - 3 * (last == [8])) // 2) + odd_primes(length) + last
    steps = np.array([*_steps(radices, 0, length, length, 1)], int).reshape(-1, 5)
    roots = np.exp(2j * np.pi * np.arange(length) / length).astype(np.complex64)
    order = np.arange(length).reshape(radices).T.ravel()
    return Columns(steps, roots, order, length + 2 * max(radices, default=0))


def odd_primes(number: int) -> list[int]:
    """Return the odd prime factors of a number, rising, each as often as it occurs."""
    found, rest = [], number // (number & -number)
    for trial in range(3, math.isqrt(rest) + 1, 2):
        while rest % trial == 0:
            found.append(trial)
            rest //= trial
    return found + [rest] * (rest > 1)


def _steps(
    radices: list[int], first: int, last: int, span: int, stride: int
) -> Iterator[tuple[int, ...]]:
    """Yield the steps for transforms of ``span`` rows: depth first, if they are long."""
    if not radices:
        return
    gap = span // radices[0]
    yield radices[0], first, last, gap, stride
    size = gap if span > CHUNK else last - first
    for lo in range(first, last, size):
        yield from _steps(radices[1:], lo, lo + size, gap, stride * radices[0])


@inner
def inverse_fft(x: np.ndarray, plan: Columns) -> None:
    """Transform the first rows of x, by decimation in frequency."""
    for n in range(len(plan.steps)):
        radix, first, last = plan.steps[n, 0], plan.steps[n, 1], plan.steps[n, 2]
        gap, step, roots = plan.steps[n, 3], plan.steps[n, 4], plan.roots
        if radix == 4:
            _fours(x, first, last, gap, step, roots)
        elif radix == 8:
            _eights(x, first, last)
        elif radix == 3:
            _threes(x, first, last, gap, step, roots)
        elif radix == 5:
            _fives(x, first, last, gap, step, roots)
        elif radix == 2:
            for at in range(first, last, 2):
                a, b = get(x, at), get(x, at + 1)
                put(x, at, a + b)
                put(x, at + 1, a - b)
        else:
            _others(x, first, last, gap, step, radix, roots)


@inlined
def _root(roots: np.ndarray, power: int) -> Planar:
    return spread(roots[unsigned(power)])


@inlined
def _butterfly(a: Planar, b: Planar, c: Planar, d: Planar) -> tuple[Planar, ...]:
    turned = times_i(b - d)
    return a + c + (b + d), a - c + turned, a + c - (b + d), a - c - turned


@inlined
def butterfly_of_eight(*x: Planar) -> tuple[Planar, ...]:
    """Return the transform of eight values."""
    a, b, c, d = _butterfly(x[0], x[2], x[4], x[6])
    e, f, g, h = _butterfly(x[1], x[3], x[5], x[7])
    root = real(spread(0.5**0.5))
    f, g, h = (times_i(f) + f) * root, times_i(g), (times_i(h) - h) * root
    return a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h


@inlined
def _four_rows(x: np.ndarray, at: int, gap: int) -> tuple[Planar, ...]:
    return get(x, at), get(x, at + gap), get(x, at + 2 * gap), get(x, at + 3 * gap)


@inlined
def _four(x: np.ndarray, at: int, gap: int) -> tuple[Planar, ...]:
    return _butterfly(*_four_rows(x, at, gap))


@inner
def _eights(x: np.ndarray, first: int, last: int) -> None:
    for at in range(first, last, 8):
        sums = butterfly_of_eight(*(_four_rows(x, at, 1) + _four_rows(x, at + 4, 1)))
        for k in range(8):
            put(x, at + k, sums[k])


@inner
def _fours(
    x: np.ndarray, first: int, last: int, gap: int, step: int, roots: np.ndarray
) -> None:
    """Split each transform, from row ``first`` to ``last``, into four of ``gap`` rows."""
    span, at = 4 * gap, first
    while at < last:  # A range with a step would divide to find its length.
        a, b, c, d = _four(x, at, gap)
        put(x, at, a)
        put(x, at + gap, b)
        put(x, at + 2 * gap, c)
        put(x, at + 3 * gap, d)
        at += span
    for j in range(1, gap):
        u, v = _root(roots, j * step), _root(roots, 2 * j * step)
        w, at = _root(roots, 3 * j * step), first + j
        while at < last:
            a, b, c, d = _four(x, at, gap)
            put(x, at, a)
            put(x, at + gap, b * u)
            put(x, at + 2 * gap, c * v)
            put(x, at + 3 * gap, d * w)
            at += span


@inner
def _threes(
    x: np.ndarray, first: int, last: int, gap: int, step: int, roots: np.ndarray
) -> None:
    span, half, sine = 3 * gap, real(spread(0.5)), real(spread(0.75**0.5))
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
def _fives(
    x: np.ndarray, first: int, last: int, gap: int, step: int, roots: np.ndarray
) -> None:
    span, turn = 5 * gap, gap * step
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
    x: np.ndarray,
    first: int,
    last: int,
    gap: int,
    step: int,
    radix: int,
    roots: np.ndarray,
) -> None:
    """Split by any odd radix. Rows n and −n meet the same cosines, and opposite sines."""
    length, span, turn = len(roots), radix * gap, gap * step
    half, table = radix // 2, length + radix
    for n in range(radix):  # Where they were, these roots may all collide in the cache.
        put(x, table + n, _root(roots, n * turn))
    for start in range(first, last, span):
        for j in range(gap):
            at = start + j
            zeroth = total = get(x, at)
            for n in range(1, half + 1):
                a, b = get(x, at + n * gap), get(x, at + (radix - n) * gap)
                put(x, length + 2 * n - 1, a + b)
                put(x, length + 2 * n, a - b)
                total = total + (a + b)
            put(x, at, total)
            for k in range(1, half + 1):
                even, odd, power = zeroth, spread(0), 0
                for n in range(1, half + 1):
                    power += k
                    power -= radix if power >= radix else 0
                    root = get(x, table + power)
                    even = even + get(x, length + 2 * n - 1) * real(root)
                    odd = odd + get(x, length + 2 * n) * imag(root)
                odd, m = times_i(odd), radix - k
                put(x, at + k * gap, (even + odd) * _root(roots, j * k * step))
                put(x, at + m * gap, (even - odd) * _root(roots, j * m * step))
