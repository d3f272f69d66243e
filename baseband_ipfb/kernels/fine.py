"""Between spectra, fine frequencies and frames, for the spectrum-aware solver.

Three passes take a block, each with FFTs down `.columns`: along time, for eight channels
at once; across channels, after the solve, for a strip of eight fine frequencies ν; and
back along time, for eight paths. Between them, squares of eight are transposed.
"""

from typing import NamedTuple

import numpy as np

from .channel_solve import Factor, Powers, estimate
from .clipping import Unclipping, row_at, unclipped
from .jit import inlined, inner, loop, unsigned
from .packed import Packed
from .simd.columns import Columns, inverse_fft
from .simd.intrinsics import Planar
from .simd.planar import (
    LANES,
    conj,
    get,
    joined,
    planar,
    put,
    real,
    split,
    times_i,
    transpose,
)
from .simd.real_fft import times
from .simd.vector import (
    NARROW,
    fence,
    filled,
    load_narrow,
    prefetch_line,
    store,
)
from .transpose import emit
from .unpack import eight, start_of


class Tables(NamedTuple):
    """What depends on the window and the length of a block alone."""

    real: bool
    along: Columns
    across: Columns
    #: The rows of the first FFT that hold each strip's Y[ν] and Y[−ν], and those of the
    #: second that hold each path. All are padded to whole squares.
    positive: np.ndarray
    negative: np.ndarray
    paths: np.ndarray
    #: The channel response, ``(strip, width)`` rows.
    gains: np.ndarray
    #: Two factors of ``exp(2πi ν n / nfft)`` for each eight paths: rows for ν within
    #: a strip, and for the first ν of each.
    within: np.ndarray
    first: np.ndarray


@loop
def analyse(
    packed: Packed,
    unclipping: Unclipping,
    i: int,
    weight: np.ndarray,
    fade: np.ndarray,
    tables: Tables,
    x: np.ndarray,
    strips: np.ndarray,
) -> None:
    """Weight the spectra of one input, and put their Y in the strips.

    Parameters
    ----------
    packed : Packed
        In a ``quick`` form, with no spectrum missing.
    unclipping : Unclipping
        Of which this is input i.
    weight : ndarray
        The `.real_fft.factors` of the channels.
    fade : float32 ndarray
        A factor on each spectrum.
    x : ndarray
        Room for the FFT.
    strips : ndarray, shape (strip, row, 2·LANES)
        Each gets a row for each channel, in the order of `.planar.split`. If the
        timestream is real, as many follow for ``Y[−k, ν] = Y*[k, −ν]``.
    """
    first, size, room = packed.first, len(weight) * LANES, strips.shape[1]
    for k in range(0, size, LANES):
        place = packed.places[k]
        for t in range(len(fade)):
            prefetch_line(
                packed.raw, (start_of(packed, first + t + 12, 0) >> 3) + place
            )
            parts = eight(packed, start_of(packed, first + t, 0), k)
            parts = unclipped(parts, unclipping, row_at(unclipping, first + t, i) + k)
            put(x, t, split(times(parts, weight, k) * filled(fade[t])))
        for t in range(len(fade), len(tables.along.roots)):
            store(x, t * NARROW, filled(0))
        inverse_fft(x, tables.along)
        for strip in range(len(strips)):
            at, v = strip * room + k, strip * LANES
            _prefetch_square(strips, at + 2 * room)
            transpose(strips, at, x, tables.positive, v, False)
            if tables.real:
                _prefetch_square(strips, at + 2 * room + size)
                transpose(strips, at + size, x, tables.negative, v, True)


@inlined
def _prefetch_square(array: np.ndarray, first: int) -> None:
    for row in range(first, first + LANES):
        prefetch_line(array, row * NARROW)


@loop
def solve(
    powers: Powers,
    tables: Tables,
    factor: Factor | None,
    x: np.ndarray,
    strips: np.ndarray,
) -> None:
    """Replace each strip's Y by the spectra of the paths: a square for each eight."""
    for strip in range(len(strips)):
        upper = int(2 * strip * LANES >= len(tables.along.roots))
        estimate(strips[strip], tables.gains[strip], powers, upper, factor, x)
        inverse_fft(x, tables.across)
        for n in range(0, len(tables.paths), LANES):
            transpose(strips[strip], n, x, tables.paths, n, False)


@loop
def synthesize(
    strips: np.ndarray,
    tables: Tables,
    skip: int,
    x: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write ``out``, ``(frames, ninput·lanes)``, leaving out ``skip`` frames.

    ``strips`` has those of each input. The work space x, ``(ninput, group, row,
    NARROW)``, takes as many lanes at a time as a ``tile``, ``(ninput, any, group·NARROW)``.
    """
    ninput, width = len(strips), tile.shape[2]
    lanes, order = out.shape[1] // ninput, tables.along.order[skip:]
    for lane in range(0, lanes, width):
        groups = -(-min(width, lanes - lane) // NARROW)
        for i in range(ninput):
            for g in range(groups):
                _gather(strips[i], tables, lane // NARROW + g, x[i, g])
                inverse_fft(x[i, g], tables.along)
        for first in range(0, len(out), tile.shape[1]):
            rows = min(tile.shape[1], len(out) - first)
            for t in range(rows):
                row = order[unsigned(first + t)]
                ahead = order[unsigned(min(first + t + rows, len(order) - 1))]
                for i in range(ninput):
                    for g in range(groups):
                        at = (i * x.shape[1] + g) * x.shape[2]
                        prefetch_line(x, (at + ahead) * NARROW)
                        to = (i * tile.shape[1] + t) * width + g * NARROW
                        if tables.real:
                            store(tile, to, load_narrow(x, (at + row) * NARROW))
                        else:
                            store(tile, to, joined(get(x, at + row)))
            emit(tile, rows, tables.real, out, first, ninput * lane)
    fence(out)


@inner
def _gather(strips: np.ndarray, tables: Tables, group: int, x: np.ndarray) -> None:
    """Put in x the spectra of a group of `NARROW` lanes, with each path at its place.

    Of real paths, the second eight become the imaginary parts of the first.
    """
    length, room = len(tables.along.roots), strips.shape[1]
    square = 2 * group if tables.real else group
    for strip in range(len(strips)):
        at = strip * room + square * LANES
        _prefetch_square(strips, at + 3 * room)
        if not tables.real:
            for v in range(LANES):
                put(x, strip * LANES + v, _delayed(strips, tables, strip, square, v))
            continue
        _prefetch_square(strips, at + 3 * room + LANES)
        for v in range(LANES):
            nu = strip * LANES + v
            p = _delayed(strips, tables, strip, square, v)
            q = _delayed(strips, tables, strip, square + 1, v)
            if 0 < 2 * nu < length:
                put(x, nu, p + times_i(q))
                put(x, length - nu, conj(p - times_i(q)))
            elif 2 * nu <= length:
                put(x, nu, planar(real(p), real(q)))


@inlined
def _delayed(
    strips: np.ndarray, tables: Tables, strip: int, square: int, v: int
) -> Planar:
    row = square * LANES + v
    delay = get(tables.within, row) * get(tables.first, square * len(strips) + strip)
    return get(strips, strip * strips.shape[1] + row) * delay
