"""A straight line through the cells on either side of a time, without outliers."""

import numpy as np

from ..formats.writing.encoder import column_median

#: The nearest cells on a side, which define an outlier.
NEAREST = 5
#: An outlier is this many times the median difference of neighbours away: about 6σ.
OUTLYING = 6.3
#: A line that misses a side by so many of those differences is first doubted, then dropped.
STEP = 2, 4


def level_line(
    times: np.ndarray, values: np.ndarray, weights: np.ndarray, ended: np.ndarray
) -> np.ndarray:
    """Return the level at time 0 and its slope, ``(2, n)``; NaN if there are too few data.

    Parameters
    ----------
    times, values, weights : ndarray, shape (ncell, 2, n)
        The cells before and after, going outward from the nearest that has data.
    ended : bool ndarray, shape (2, n)
        Whether that side reaches an end of the signal, and so can have no more data.
    """
    side, gap = len(times), times[0, 1] - times[0, 0]
    values[weights == 0] = np.nan
    usual = column_median(values[:NEAREST])
    around = np.concatenate([values[:NEAREST, 0], values[1:NEAREST, 1]])
    usual = np.where(gap > 0, usual, column_median(around))
    # Neither a drift nor a step does much to the differences of neighbours.
    steps, n = abs(np.diff(values, axis=0)), len(gap)
    scatter = column_median(steps.reshape(-1, n))
    # Interference farther out has more noise, and must not excuse its own edge.
    near = column_median(steps[: NEAREST - 1].reshape(-1, n))
    scatter = np.where(near > 0, np.minimum(scatter, 2 * near), scatter)
    weights *= np.linspace(1, 0, side, False, dtype=np.float32)[:, None, None]
    # The error of a level counts for more, the more is lost. Time 0 may have some data.
    lost = np.where(gap > 0, gap, 1 - weights[0, 0])
    beyond = weights.sum(0) - np.where(gap > 0, 0, weights[0])
    enough = ((4 * beyond >= lost) | ended).all(0)
    weights[0] *= np.where(gap > 0, 1, np.float32(0.5))  # It is on both sides.
    calm = abs(values - usual) <= OUTLYING * scatter
    # A rise may go on beyond the gap. The nearest cell may be a sliver, so two are taken.
    edge = np.nansum(values[:2] * weights[:2], 0) / weights[:2].sum(0).clip(1e-30)
    edge = np.where(abs(edge) < abs(usual), edge, usual)
    weights, values = weights * calm, np.where(calm, values, 0)
    total = weights.sum((0, 1))
    weights /= np.where(total > 0, total, np.nan)
    mean, middle = ((weights * each).sum((0, 1)) for each in (values, times))
    moments = weights * (times - middle)
    spread = (moments * (times - middle)).sum((0, 1))
    slope = (moments * (values - mean)).sum((0, 1)) / np.maximum(spread, 1e-3)
    # Beyond the last data the level stays as it was there.
    used = np.where(weights > 0, times, middle)
    nearest = np.clip(0, used.min((0, 1)), used.max((0, 1)))
    level = mean + slope * (nearest - middle)
    missed = abs(mean + slope * (times[NEAREST // 2] - middle) - usual).max(0)
    step = np.interp(missed / scatter.clip(1e-30), STEP, (0, 1)) * (
        (gap > 0) & usual.all(0)
    )
    level += step * (np.where(abs(edge[0]) > abs(edge[1]), *edge) - level)
    return np.where(enough, [level, slope * (nearest == 0) * (1 - step)], np.nan)
