"""What is noted of spectra as they are read, and the undoing of their clipping.

Complex values are pairs of float32 here, so spectra have shape ``(n, ninput, 2·nchan)``.
"""

from typing import NamedTuple

import numpy as np

from .clipping import Unclipping, row_at, unclipped
from .jit import inlined, inner, loop, unsigned
from .packed import Packed
from .simd.vector import NARROW, load_narrow, store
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
            done = (
                0 if _beyond(parts[:2] if integers else parts, intake.limit) else whole
            )
            for j in range(0, done, NARROW):
                values = load_narrow(parts, j)
                store(squares, j, load_narrow(squares, j) + values * values)
                if how.top < INFINITY:
                    store(parts, j, unclipped(values, how, at + j // 2))
            missing = 0
            if done < len(parts):
                missing = _take_in_slowly(parts, done // 2, at, m, i, intake, zero)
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
    """Add up a range of ``quick`` integer spectra, of which none is missing."""
    # Runs of 16 spectra stay in the first cache, and each lies in one interval.
    for top in range(first // 16 * 16, last, 16):
        squares = intake.squares[interval_of(intake, top)]
        for i in range(len(squares)):
            for k in range(0, len(packed.offsets), 8):
                total = load_narrow(squares[i], 2 * k)
                for t in range(max(top, first), min(top + 16, last)):
                    parts = eight(packed, start_of(packed, t, i), k)
                    total = total + parts * parts
                store(squares[i], 2 * k, total)
    intake.lost[first - intake.first : last - intake.first] = 0


@inner
def _beyond(parts: np.ndarray, limit: np.float32) -> np.bool_:
    """Say whether any part is NaN or beyond ``±limit``; their bits order as they do."""
    bits, largest = parts.view(np.int32), np.int32(0)
    for j in range(len(bits)):
        largest = max(largest, np.int32(bits[j] & 0x7FFFFFFF))
    return largest > np.float32(limit).view(np.int32)
