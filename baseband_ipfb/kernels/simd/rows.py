"""FFTs along rows, made of those down `.columns`.

A long row is eight columns. With n = 8·r + l and k = j + M·m, where M is an eighth of
the length N::

    X[k] = Σ_l exp(2πi l m / 8) · exp(2πi l j / N) · Σ_r x[n] · exp(2πi r j / M)

The inner sums are the columns. The outer ones follow a transpose, for eight j at once.
Rows that are short, or no multiple of eight, go eight at a time, one down each column.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..jit import inner, loop, unsigned
from ..scratch import aligned
from .columns import Columns, butterfly_of_eight, columns, inverse_fft
from .planar import (
    LANES,
    SPLIT,
    exchanged,
    get,
    in_rows,
    put,
    split,
    spread,
    transpose,
    unsplit,
)
from .vector import NARROW, load_narrow, store, woven

#: Squares whose twiddles are worked out at a time, which takes five times their memory.
SQUARES_AT_A_TIME = 1 << 12


class Rows(NamedTuple):
    """A plan for ``X[k] = Σ_n x[n] · exp(2πi k n / length)``."""

    down: Columns
    #: The rows of each square, in the order `SPLIT`, and their twiddles for l > 0.
    #: The last square may overlap the one before. With none, a row is one column.
    squares: np.ndarray
    twiddles: np.ndarray


@lru_cache(maxsize=16)
def rows(length: int) -> Rows:
    """Plan for any length. The work space needs ``down.rows + 8`` rows."""
    if length < LANES**2 or length % LANES:
        none = np.empty(0, int), np.empty((0, 7, 2, LANES), "f4")
        return Rows(columns(length), *none)
    height = length // LANES
    j = np.minimum(np.arange(0, height, LANES), height - LANES)[:, None] + SPLIT
    twiddles = aligned((len(j), LANES - 1, 2, LANES), np.float32)
    for lo in range(0, len(j), SQUARES_AT_A_TIME):
        some = slice(lo, lo + SQUARES_AT_A_TIME)
        turns = j[some, None] * np.arange(1, LANES)[:, None] / length
        twiddles[some] = in_rows(np.exp(2j * np.pi * turns))
    down = columns(height)
    return Rows(down, down.order[j.ravel()], twiddles)


@inner
def row_fft(x: np.ndarray, plan: Rows, exchange: bool, out: np.ndarray) -> None:
    """Transform the series that was `.planar.split` into x, and give ``out`` its pairs.

    With ``exchange``, they are first `.planar.exchanged`.
    """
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
        if exchange:
            for m in range(LANES):
                store(out, 2 * (j + height * m), unsplit(exchanged(sums[m])))
        else:
            for m in range(LANES):
                store(out, 2 * (j + height * m), unsplit(sums[m]))


@inner
def eight_ffts(
    source: np.ndarray, plan: Columns, x: np.ndarray, target: np.ndarray
) -> None:
    """Do `transform_short_rows`, with sign +1, for any number of rows of any length."""
    length = len(plan.roots)
    if min(len(source), length) >= LANES:
        _short_rows(source, np.int64(1), plan, x, target)
        return
    for top in range(0, len(source), LANES):
        count = min(LANES, len(source) - top)
        for n in range(length if count < LANES else 0):
            put(x, n, spread(0))
        for lane in range(count):
            pairs, re, im = source[top + lane], unsigned(lane), unsigned(LANES + lane)
            for n in range(length):
                x[n, re], x[n, im] = pairs[unsigned(2 * n)], pairs[unsigned(2 * n + 1)]
        inverse_fft(x, plan)
        for lane in range(count):
            pairs, re, im = target[top + lane], unsigned(lane), unsigned(LANES + lane)
            for k in range(length):
                row = unsigned(plan.order[k])
                pairs[unsigned(2 * k)] = x[row, re]
                pairs[unsigned(2 * k + 1)] = x[row, im]


@loop
def transform_rows(
    source: np.ndarray, sign: int, plan: Rows, x: np.ndarray, target: np.ndarray
) -> None:
    """Transform each row of pairs, with this sign in the exponent. The plan has squares."""
    for t in range(len(source)):
        transform_row(source[t], sign, plan, x, target[t])


@inner
def transform_row(
    pairs: np.ndarray, sign: int, plan: Rows, x: np.ndarray, out: np.ndarray
) -> None:
    """Do `transform_rows` for one."""
    for row in range(len(pairs) // NARROW):
        z = split(load_narrow(pairs, row * NARROW))
        put(x, row, z if sign > 0 else exchanged(z))
    row_fft(x, plan, sign < 0, out)


@loop
def transform_short_rows(
    source: np.ndarray, sign: int, plan: Columns, x: np.ndarray, target: np.ndarray
) -> None:
    """The same, for eight or more rows of eight or more values, each down a lane.

    The work space x needs ``plan.rows`` rows, and the length more. The arrays must not overlap.
    """
    _short_rows(source, sign, plan, x, target)


@inner
def _short_rows(
    source: np.ndarray, sign: int, plan: Columns, x: np.ndarray, target: np.ndarray
) -> None:
    length, ordered = len(plan.roots), x[plan.rows :]
    for first in range(0, len(source), LANES):
        top = min(first, len(source) - LANES)
        down_lanes(source, top, sign, plan, x)
        for k in range(length):
            store(ordered, k * NARROW, unsplit(get(x, plan.order[k])))
        for lane in range(LANES):
            for start in range(0, length, LANES):
                k = min(start, length - LANES)
                pairs = woven(ordered, k * NARROW + 2 * lane, NARROW, 8, 2)
                store(target[top + lane], 2 * k, pairs)


@inner
def down_lanes(
    source: np.ndarray, top: int, sign: int, plan: Columns, x: np.ndarray
) -> None:
    """Transform the eight rows of pairs from number ``top`` on, each down a lane of x."""
    length, apart = len(plan.roots), source.shape[1]
    for n in range(length):
        at = n if sign > 0 or n == 0 else length - n
        put(x, n, split(woven(source, top * apart + 2 * at, apart, 8, 2)))
    inverse_fft(x, plan)
