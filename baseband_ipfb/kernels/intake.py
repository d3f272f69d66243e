"""What is noted of spectra as they are read, and the undoing of their clipping.

Complex values are pairs of float32 here, so spectra have shape ``(n, ninput, 2·nchan)``.
"""

from typing import NamedTuple

import numpy as np

from .clipping import CELL, Unclipping, row_at, unclipped
from .jit import inlined, inner, loop, unsigned
from .packed import Packed
from .simd.vector import (
    NARROW,
    count_within,
    fence,
    filled,
    load_narrow,
    prefetch_line,
    store,
    stream,
    woven,
)
from .unpack import eight, start_of

INFINITY = np.float32(np.inf)
#: Spectra whose powers are added together. Interval m begins at spectrum ``m · INTERVAL``.
#: That places a step of level to less than the inverse's memory, at little cost.
INTERVAL = 64


class Intake(NamedTuple):
    """What is noted of a block's spectra as they are read, and done to them."""

    #: The number of the spectrum in the first row of `lost`.
    first: int
    #: The share of each spectrum that is not finite, ``(n, ninput)``.
    lost: np.ndarray
    #: The number of the first interval below. The outer ones take all that lies beyond.
    first_interval: int
    #: Sums of the squares of finite parts, ``(ninterval, ninput, 2·nchan)`` and padded to vectors.
    squares: np.ndarray
    #: Counts of values that are not finite, ``(ninterval, ninput, nchan)``.
    absent: np.ndarray
    #: Counts of parts beyond ``±limit``, ``(ninput,)``.
    beyond: np.ndarray
    limit: np.float32
    unclipping: Unclipping


@inlined
def interval_of(intake: Intake, t: int) -> int:
    """Return the index in ``squares`` and ``absent`` of spectrum t."""
    return min(max(t // INTERVAL - intake.first_interval, 0), len(intake.squares) - 1)


@loop
def take_in(
    spectra: np.ndarray, first: int, intake: Intake, integers: bool, zero: bool
) -> None:
    """Add up spectra, from number ``first`` on, and undo their clipping in place.

    If they were ``integers``, they are whole or wholly NaN, and within the limit. With
    ``zero``, values that are not finite become zero.
    """
    nchan, how = intake.absent.shape[2], intake.unclipping
    whole = 2 * nchan // NARROW * NARROW
    for t in range(len(spectra)):
        row = first + t - intake.first
        m = interval_of(intake, first + t)
        for i in range(spectra.shape[1]):
            parts, squares = spectra[t, i], intake.squares[m, i]
            at = row_at(how, first + t, i)
            plain = not _beyond(parts[:2] if integers else parts, intake.limit)
            missing = 0
            for j in range(0, whole, NARROW):
                values = load_narrow(parts, j)
                if not plain and count_within(values, filled(intake.limit)) < NARROW:
                    if count_within(values, filled(INFINITY)):
                        some = parts[: j + NARROW]
                        missing += _take_in_slowly(some, j // 2, at, m, i, intake, zero)
                        continue
                    missing += NARROW // 2  # All are NaN, as in most of a gap.
                    for k in range(j // 2, j // 2 + NARROW // 2):
                        intake.absent[m, i, unsigned(k)] += 1
                    if zero:
                        store(parts, j, filled(0))
                    continue
                store(squares, j, load_narrow(squares, j) + values * values)
                if how.top < INFINITY:
                    store(parts, j, unclipped(values, how, at + j // 2))
            if whole < len(parts):
                missing += _take_in_slowly(parts, whole // 2, at, m, i, intake, zero)
            intake.lost[row, i] = missing / nchan


@inner
def _take_in_slowly(
    parts: np.ndarray, first: int, at: int, m: int, i: int, intake: Intake, zero: bool
) -> int:
    """Do `take_in` from channel ``first`` of one spectrum in interval m; count what it lacks."""
    missing, how = 0, intake.unclipping
    for k in range(first, len(parts) // 2):
        gone = not abs(parts[2 * k]) + abs(parts[2 * k + 1]) < INFINITY
        missing += gone
        intake.absent[m, i, k] += gone
        for j in range(2 * k, 2 * k + 2):
            value = parts[unsigned(j)]
            if gone:
                parts[j] = 0 if zero else np.nan
                continue
            intake.squares[m, i, j] += value * value
            intake.beyond[i] += abs(value) > intake.limit
            if abs(value) >= how.top:
                parts[j] = value + how.extra.flat[at + k] * np.sign(value)
    return missing


@loop
def add_up(packed: Packed, first: int, last: int, intake: Intake) -> None:
    """Add up a range of ``quick`` integer spectra."""
    for t in range(first, last):
        for i in range(intake.lost.shape[1]):
            _note_loss(packed, t, i, intake)
    # Runs of 16 spectra stay in the first cache, and each lies in one interval.
    for top in range(first // 16 * 16, last, 16):
        squares = intake.squares[interval_of(intake, top)]
        for i in range(len(squares)):
            for k in range(0, len(packed.offsets), 8):
                total = load_narrow(squares[i], 2 * k)
                for t in range(max(top, first), min(top + 16, last)):
                    start = start_of(packed, t, i)
                    if start >= 0:
                        parts = eight(packed, start, k)
                        total = total + parts * parts
                store(squares[i], 2 * k, total)


@inlined
def _note_loss(packed: Packed, t: int, i: int, intake: Intake) -> None:
    """Note whether input i lacks integer spectrum t."""
    intake.lost[t - intake.first, i] = gone = start_of(packed, t, i) < 0
    for k in range(len(packed.offsets) if gone else 0):
        intake.absent[interval_of(intake, t), i, k] += 1


@loop
def take_in_rows(
    packed: Packed,
    first: int,
    last: int,
    intake: Intake,
    rows: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do `take_in` for ``quick`` integer spectra of one input, and lay them out by channel.

    Channel k of spectrum t goes to ``out[rows[k], t − intake.first]``, or zero if it is missing.
    Those rows, and the range's place in them, begin on cache lines, and its last line is filled
    with zeros. ``tile``, ``(any multiple of 8, NARROW)``, is work space.
    """
    nchan, how, zero = len(rows), intake.unclipping, filled(0)
    # With these, the loop over channels finds the next cache lines, however they are stored.
    ahead = 64 if packed.dense else 16
    for top in range(first, last, len(tile)):
        count = min(len(tile), last - top)
        for t in range(top, top + count):
            _note_loss(packed, t, np.int64(0), intake)
        for k in range(0, nchan, 8):
            done = 0
            while done < count:  # A cell at a time, which lies in one interval.
                t = top + done
                stop = min(done + CELL - t % CELL, count)
                squares, at = (
                    intake.squares[interval_of(intake, t), 0],
                    row_at(how, t, 0),
                )
                total = load_narrow(squares, 2 * k)
                for n in range(done, stop):
                    start, parts = start_of(packed, top + n, 0), zero
                    if start >= 0:
                        later = unsigned(min(k + ahead + (n & 7), nchan - 1))
                        prefetch_line(packed.raw, (start >> 3) + packed.places[later])
                        parts = eight(packed, start, k)
                    total = total + parts * parts
                    store(tile, n * NARROW, unclipped(parts, how, at + k))
                store(squares, 2 * k, total)
                done = stop
            for n in range(count, count + -count % 8):
                store(tile, n * NARROW, zero)
            for j in range(min(8, nchan - k)):
                at = rows[k + j] * out.shape[1] + 2 * (top - intake.first)
                for n in range(0, count, 8):
                    stream(
                        out, at + 2 * n, woven(tile, n * NARROW + 2 * j, NARROW, 8, 2)
                    )
    fence(out)


@inner
def _beyond(parts: np.ndarray, limit: np.float32) -> np.bool_:
    """Say whether any part is NaN or beyond ``±limit``; their bits order as they do."""
    bits, largest = parts.view(np.int32), np.int32(0)
    for j in range(len(bits)):
        largest = max(largest, np.int32(bits[j] & 0x7FFFFFFF))
    return largest > np.float32(limit).view(np.int32)
