"""What is noted of spectra as they are read, and the undoing of their clipping.

Complex values are pairs of float32 here, so spectra have shape ``(n, ninput, 2·nchan)``.
"""

from typing import NamedTuple

import numpy as np

from .clipping import Unclipping, row_at, unclipped
from .jit import inner, jit, loop, summing, unsigned
from .packed import Packed
from .simd.vector import NARROW, load_narrow, store
from .unpack import eight, start_of

INFINITY = np.float32(np.inf)


class Intake(NamedTuple):
    """What is noted of a block's spectra as they are read, and done to them."""

    #: The number of the spectrum in the first row of `lost`.
    first: int
    #: The share of each spectrum that is not finite, ``(n, ninput)``.
    lost: np.ndarray
    #: Sums of the squares of finite parts, ``(ninput, 2·nchan)`` and padded to
    #: vectors; counts of values that are not finite, ``(ninput, nchan)``, and of parts beyond
    #: ``±limit``, ``(ninput,)``.
    squares: np.ndarray
    absent: np.ndarray
    beyond: np.ndarray
    limit: np.float32
    unclipping: Unclipping


@loop
def take_in(
    spectra: np.ndarray, first: int, intake: Intake, integers: bool, zero: bool
) -> None:
    """Add up spectra, from number ``first`` on, and undo their clipping in place.

    If they were ``integers``, they are whole or wholly NaN, and within the limit. With
    ``zero``, values that are not finite become zero.
    """
    nchan, how = intake.absent.shape[1], intake.unclipping
    whole = 2 * nchan // NARROW * NARROW
    for t in range(len(spectra)):
        row = first + t - intake.first
        for i in range(spectra.shape[1]):
            parts, squares = spectra[t, i], intake.squares[i]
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
                missing = _take_in_slowly(parts, done // 2, at, i, intake, zero)
            intake.lost[row, i] = missing / nchan


@inner
def _take_in_slowly(
    parts: np.ndarray, first: int, at: int, i: int, intake: Intake, zero: bool
) -> int:
    """Do the same for one spectrum from channel ``first`` on, and count what it lacks."""
    missing, how = 0, intake.unclipping
    for k in range(first, len(parts) // 2):
        gone = not abs(parts[2 * k]) + abs(parts[2 * k + 1]) < INFINITY
        missing += gone
        intake.absent[i, k] += gone
        for j in range(2 * k, 2 * k + 2):
            value = parts[unsigned(j)]
            if gone:
                parts[j] = 0 if zero else np.nan
                continue
            intake.squares[i, j] += value * value
            intake.beyond[i] += abs(value) > intake.limit
            if abs(value) >= how.top:
                parts[j] = value + how.extra.flat[at + k] * np.sign(value)
    return missing


@loop
def add_up(packed: Packed, first: int, last: int, intake: Intake) -> None:
    """Add up a range of ``quick`` integer spectra, of which none is missing."""
    nchan, squares = len(packed.offsets), intake.squares
    for top in range(first, last, 16):
        for i in range(len(squares)):
            for k in range(0, nchan, 8):
                total = load_narrow(squares[i], 2 * k)
                for t in range(top, min(top + 16, last)):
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


@jit
def quiet_level(
    spectra: np.ndarray, i: int, power: np.ndarray, lost: np.ndarray
) -> tuple[float, float, int]:
    """Measure input i without its bursts, given its channels' mean ``power``.

    Returns the power of its quiet spectra over that of all, the median of the channels
    that have any power, and the number of values that count. Bright channels do not, nor
    do spectra that have ``lost``, ``(n, ninput)``, more than the others.
    """
    middle = _median_above_zero(power)
    usual, count, total = np.zeros(2 * len(power), np.float32), 0, 0.0
    for k in range(len(power)):
        if 0 < power[k] < 2 * middle:
            usual[2 * k] = usual[2 * k + 1] = 1
            count, total = count + 1, total + power[k]
    sums, least = np.zeros(len(spectra)), np.float32(1)
    for t in range(len(sums)):
        least = min(least, lost[t, i])
    for t in range(len(sums)):
        if lost[t, i] == least:
            sums[t] = _weighted_power(spectra[t, i], usual)
    # Quiet spectra are those that noise explains; their median would scatter more.
    limit, quiet, kept = _median_above_zero(sums) * (1 + 6 / count**0.5), 0, 0.0
    for value in sums:
        if 0 < value < limit:
            quiet, kept = quiet + 1, kept + value
    return (kept / quiet / total if quiet else 1.0), middle, quiet * count


@inner
def _median_above_zero(values: np.ndarray) -> float:
    """Return the upper median of the positive values, or zero.

    Their bits order as they do, and counting has no branches to mispredict.
    """
    bits, count, found = values.view(np.int64), 0, 0
    for j in range(len(bits)):
        count += bits[j] > 0
    for place in range(62 if count else -1, -1, -1):
        trial, larger = found | 1 << place, 0
        for j in range(len(bits)):
            larger += bits[j] >= trial
        found = trial if 2 * larger >= count else found
    return np.int64(found).view(np.float64)


@summing
def _weighted_power(parts: np.ndarray, weight: np.ndarray) -> np.float32:
    total = np.float32(0)
    for j in range(len(parts)):
        total += weight[j] * parts[j] * parts[j]
    return total
