"""Statistics of channels' powers that every block needs, and that numpy gives too slowly."""

from typing import Any

import numpy as np

from .jit import inner, jit, summing


@inner
def _median_above_zero(values: np.ndarray) -> Any:
    """Return the upper median of the positive float32 values, or zero.

    Their bits order as they do, and counting has no branches to mispredict.
    """
    bits, count, found = values.view(np.int32), 0, np.int32(0)
    for j in range(len(bits)):
        count += bits[j] > 0
    for place in range(30 if count else -1, -1, -1):
        trial, larger = np.int32(found | 1 << place), np.int32(0)
        for j in range(len(bits)):
            larger += np.int32(bits[j] >= trial)
        found = trial if 2 * larger >= count else found
    return np.int32(found).view(np.float32)


@jit
def usual_power(
    spectra: np.ndarray, i: int, limit: np.float32, brightest: float
) -> tuple[float, np.bool_]:
    """Measure input i of spectra, float32 ``(n, ninput, 2·nchan)``, with NaN where missing.

    Returns the mean power of the channels that have up to ``brightest`` times the median, or
    zero if none has any; and whether any part is beyond ``±limit``.
    """
    width, zero = spectra.shape[2], np.float32(0)
    squares, seen = np.zeros(width, np.float32), np.zeros(width, np.float32)
    beyond = np.int32(0)
    for t in range(len(spectra)):
        parts = spectra[t, i]
        for j in range(width):
            size = abs(parts[j])
            finite = size < np.float32(np.inf)
            squares[j] += size * size if finite else zero
            seen[j] += np.float32(finite)
            beyond |= np.int32(finite & (size > limit))
    power = np.empty(width // 2, np.float32)
    for k in range(len(power)):
        power[k] = (squares[2 * k] + squares[2 * k + 1]) / max(
            seen[2 * k], np.float32(1)
        )
    most, total, count = brightest * _median_above_zero(power), 0.0, 0
    for value in power:
        if 0 < value <= most:
            total += value
            count += 1
    return total / max(count, 1), beyond > 0


@jit
def flatness(power: np.ndarray, width: int) -> tuple[float, float, float, float]:
    """Say how far positive powers, float32 ``(nchan,)``, are from flat.

    Returns
    -------
    level : float
        Their median.
    single, smooth : float
        The largest factor, up or down, by which one channel departs from that, and by which
        the mean of ``width`` adjacent ones does.
    roughness : float
        The median size of their relative second differences, which ignores slopes and lines.
    """
    level, width = _median_above_zero(power), min(width, len(power))
    lowest = highest = power[0]
    least, most, total = np.inf, 0.0, 0.0
    for k in range(len(power)):
        lowest, highest = min(lowest, power[k]), max(highest, power[k])
        total += power[k]
        if k >= width - 1:
            least, most = min(least, total / width), max(most, total / width)
            total -= power[k + 1 - width]
    bends = np.empty(max(len(power) - 2, 0), np.float32)
    for k in range(len(bends)):
        bends[k] = abs((power[k] + power[k + 2]) / power[k + 1] - np.float32(2))
    single = max(highest / level, level / lowest)
    return level, single, max(most / level, level / least), _median_above_zero(bends)


@jit
def mean_and_trend(
    sums: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, float, float]:
    """Average the powers of `.changes` over time, and fit a line to that of all channels.

    Returns
    -------
    power, seen : float32 ndarray, shape (nchan,)
        Each channel's mean power, or zero, and the number of values in it.
    middle : float
        The mean place of the values, in intervals from the middle of the first.
    slope, error : float
        The relative rise in power for each interval, and its standard deviation in noise.
    """
    ninterval, nchan = sums.shape
    power, count = np.zeros(nchan, np.float32), np.zeros(nchan, np.float32)
    total = values = first = second = moment = 0.0
    for m in range(ninterval):
        own, number = _add_row(sums[m], power), _add_row(seen[m], count)
        total += own
        moment += m * own
        values += number
        first += m * number
        second += m * m * number
    for k in range(nchan):
        power[k] /= max(count[k], np.float32(1))
    middle = first / max(values, 1)
    leverage = second - middle * first
    if not (0 < total < np.inf and leverage > 1):
        return power, count, middle, 0.0, 1.0
    slope = (moment / total - middle) * values / leverage
    return power, count, middle, slope, leverage**-0.5


@summing
def _add_row(row: np.ndarray, totals: np.ndarray) -> np.float32:
    """Add a row to ``totals``, and return its own sum."""
    own = np.float32(0)
    for k in range(len(row)):
        totals[k] += row[k]
        own += row[k]
    return own
