"""A straight line through the cells on either side of a time, without outliers."""

from typing import NamedTuple

import numpy as np

from ..support.statistics import column_median

#: The nearest cells on a side, whose median is what an outlier is measured from.
NEAREST = 5
#: An outlier is this many times the median difference of neighbours away: about 6σ.
OUTLYING_CELL = 6.3
#: A cell this far above the level is a burst or a step. The long tail of noise never gets there.
LOUD_CELL = 2 * OUTLYING_CELL
#: A line that misses a nearest cell by so many times the median difference of neighbours is
#: first doubted, then dropped. Noise alone seldom reaches the first.
MISFIT = 3, 4


class Line(NamedTuple):
    """A level at time 0 and its slope, ``(2, n)``, with NaN if there are too few data."""

    line: np.ndarray
    #: The nearest cells before and after, and the bounds that they were kept in, ``(2, n)``.
    nearest: np.ndarray
    bounds: np.ndarray
    #: From 0 to 1, how clearly no line fits, as when a gap hides a step or a peak, ``(n,)``.
    step: np.ndarray


def level_line(
    times: np.ndarray, values: np.ndarray, weights: np.ndarray, ended: np.ndarray
) -> Line:
    """Fit a straight line to the cells around time 0, for each of n columns.

    Parameters
    ----------
    times, values, weights : ndarray, shape (ncell, 2, n)
        The cells before and after, going outward from the nearest that has data.
    ended : bool ndarray, shape (2, n)
        Whether that side reaches an end of the signal, and so can have no more data.
    """
    side = len(times)
    gap = times[0, 1] - times[0, 0]
    values[weights == 0] = np.nan
    usual = column_median(values[:NEAREST])
    around = np.concatenate([values[:NEAREST, 0], values[1:NEAREST, 1]])
    usual = np.where(gap > 0, usual, column_median(around))
    # Neither a drift nor a step does much to the differences of neighbours.
    steps = abs(np.diff(values, axis=0))
    n = len(gap)
    scatter = column_median(steps.reshape(-1, n))
    # Interference farther out has more noise, and must not excuse its own edge.
    near = column_median(steps[: NEAREST - 1].reshape(-1, n))
    scatter = np.where(near > 0, np.minimum(scatter, 2 * near), scatter)
    # A burst beside a gap is no level, so a cell counts only as far as the other side bears it out.
    low, high = (
        np.fmin(usual.min(0), values[0].max(0)),
        np.fmax(usual.max(0), values[0].min(0)),
    )
    nearest = values[:2].clip(low, high)
    sure = np.sqrt(weights[:2])
    weights *= np.linspace(1, 0, side, False, dtype=np.float32)[:, None, None]
    # The error of a level counts for more, the more is lost. Time 0 may have some data.
    lost = np.where(gap > 0, gap, 1 - weights[0, 0])
    beyond = weights.sum(0) - np.where(gap > 0, 0, weights[0])
    enough = ((4 * beyond >= lost) | ended).all(0)
    weights[0] *= np.where(gap > 0, 1, np.float32(0.5))  # It is on both sides.
    calm = abs(values - usual) <= OUTLYING_CELL * scatter
    # The cell beside a loud one may hold its edge. That hides in one column's noise, but it
    # raises all columns alike, and a search adds them up.
    calm[:-1] &= ~(values[1:] - usual > LOUD_CELL * scatter)
    weights = weights * calm
    values = np.where(calm, values, 0)
    total = weights.sum((0, 1))
    weights /= np.where(total > 0, total, np.nan)
    mean, middle = ((weights * each).sum((0, 1)) for each in (values, times))
    moments = weights * (times - middle)
    spread = (moments * (times - middle)).sum((0, 1))
    slope = (moments * (values - mean)).sum((0, 1)) / np.maximum(spread, 1e-3)
    # Beyond the last data the level stays as it was there.
    used = np.where(weights > 0, times, middle)
    now = np.clip(0, used.min((0, 1)), used.max((0, 1)))
    line = np.where(enough, [mean + slope * (now - middle), slope * (now == 0)], np.nan)
    missed = np.nan_to_num((mean + slope * (times[:2] - middle) - nearest) * sure)
    # A peak shows in all four, and half their sum has the noise of one.
    worst = np.maximum(abs(missed).max((0, 1)), abs(missed.sum((0, 1))) / 2)
    step = np.interp(worst / np.maximum(scatter, 1e-30, dtype=float), MISFIT, (0, 1))
    return Line(
        line, nearest[0], np.array([low, high]), step * ((gap > 0) & usual.all(0))
    )
