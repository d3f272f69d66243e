"""One FFT along a row, made of eight down `.columns`.

With n = 8·r + l and k = j + M·m, where M is an eighth of the length N::

    X[k] = Σ_l exp(2πi l m / 8) · exp(2πi l j / N) · Σ_r x[n] · exp(2πi r j / M)

The inner sums are the columns. The outer ones follow a transpose, for eight j at once.
Long transforms so take half the time of FFTW's estimated plans, which serve other lengths.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..jit import inlined, inner, loop
from .columns import Columns, butterfly_of_eight, columns, inverse_fft
from .planar import LANES, SPLIT, Planar, get, in_rows, put, split, transpose, unsplit
from .vector import NARROW, backwards, load_narrow, store

__all__ = ["Rows", "mirrored", "row_fft", "rows", "transform_rows"]

#: Below this length, the calls cost more than is gained.
SHORTEST = 256


class Rows(NamedTuple):
    """A plan for ``X[k] = Σ_n x[n] · exp(2πi k n / length)``."""

    down: Columns
    #: The rows of each square, in the order `SPLIT`, and their twiddles for l > 0.
    #: The last square may overlap the one before.
    squares: np.ndarray
    twiddles: np.ndarray


@lru_cache(maxsize=16)
def rows(length: int) -> Rows:
    """Plan for a length, with no squares if FFTW is the faster for it.

    The work space needs ``length/8 + 8`` rows.
    """
    smooth = pow(30, length.bit_length(), length) == 0
    if length < SHORTEST or length % LANES or not smooth:
        return Rows(columns(1), np.empty(0, int), np.empty((0, 7, 2, LANES), "f4"))
    height = length // LANES
    j = np.minimum(np.arange(0, height, LANES), height - LANES)[:, None] + SPLIT
    turns = j[:, None] * np.arange(1, LANES)[:, None] / length
    down = columns(height)
    return Rows(down, down.order[j.ravel()], in_rows(np.exp(2j * np.pi * turns)))


@inner
def row_fft(x: np.ndarray, plan: Rows, out: np.ndarray) -> None:
    """Transform the series that was `.planar.split` into x, and give ``out`` its pairs."""
    inverse_fft(x, plan.down)
    height, twiddles = len(plan.down.roots), plan.twiddles
    for square in range(len(twiddles)):
        transpose(x, height, x, plan.squares, LANES * square, False)
        at = (LANES - 1) * square
        sums = butterfly_of_eight(
            get(x, height),
            get(x, height + 1) * get(twiddles, at),
            get(x, height + 4) * get(twiddles, at + 1),
            get(x, height + 5) * get(twiddles, at + 2),
            get(x, height + 2) * get(twiddles, at + 3),
            get(x, height + 3) * get(twiddles, at + 4),
            get(x, height + 6) * get(twiddles, at + 5),
            get(x, height + 7) * get(twiddles, at + 6),
        )
        j = min(LANES * square, height - LANES)
        for m in range(LANES):
            store(out, 2 * (j + height * m), unsplit(sums[m]))


@inlined
def mirrored(pairs: np.ndarray, last: int) -> Planar:
    """Return the eight values that run back from number ``last``, split."""
    return split(backwards(load_narrow(pairs, 2 * (last - 7))))


@loop
def transform_rows(
    source: np.ndarray, sign: int, plan: Rows, x: np.ndarray, target: np.ndarray
) -> None:
    """Transform each row of pairs, with this sign in the exponent."""
    length = source.shape[1] // 2
    for t in range(len(source)):
        pairs = source[t]
        if sign > 0:
            for row in range(length // LANES):
                put(x, row, split(load_narrow(pairs, row * NARROW)))
        else:  # The series is read backwards instead, from its first value.
            for n in range(NARROW):
                x[0, n] = pairs[n if n < 2 else 2 * (length - n // 2) + n % 2]
            put(x, 0, split(load_narrow(x, 0)))
            for row in range(1, length // LANES):
                put(x, row, mirrored(pairs, length - LANES * row))
        row_fft(x, plan, target[t])
