"""A straight line through the cells on either side of a time, without outliers."""

from typing import NamedTuple

import numpy as np

#: The nearest cells on a side, whose median is what an outlier is measured from.
NEAREST = 5
#: An outlier is this many times the median difference of neighbours away: about 6σ.
OUTLYING_CELL = 6.3
#: A jump is this many times that difference. Noise seldom gets there, even with few channels.
JUMP = 8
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
    times: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    ended: np.ndarray,
    pooled: np.ndarray | None,
) -> Line:
    """Fit a straight line to the cells around time 0, for each of n columns.

    Parameters
    ----------
    times, values, weights : ndarray, shape (ncell, 2, n)
        The cells before and after, going outward from the nearest that has data.
    ended : bool ndarray, shape (2, n)
        Whether that side reaches an end of the signal, and so can have no more data.
    pooled : ndarray, shape (ncell, 2, n), or None
        The same cells' means over the channels around each column. They show changes that hide
        in one channel's noise, but raise all alike, so that a search would add them up.
    """
    side = len(times)
    gap = times[0, 1] - times[0, 0]
    values[weights == 0] = np.nan
    scatter = _scatter(values)
    alike = values
    if pooled is not None:
        pooled[weights == 0] = np.nan
        alike = np.where(_like_nearest(pooled, weights, gap > 0), values, np.nan)
    usual = _usual(alike, gap > 0)
    low, high = _bounds(usual, values[0])
    nearest = values[:2].clip(low, high)
    sure = np.sqrt(weights[:2])
    weights *= np.linspace(1, 0, side, False, dtype=np.float32)[:, None, None]
    # The error of a level counts for more, the more is lost. Time 0 may have some data.
    lost = np.where(gap > 0, gap, 1 - weights[0, 0])
    beyond = weights.sum(0) - np.where(gap > 0, 0, weights[0])
    enough = ((4 * beyond >= lost) | ended).all(0)
    weights[0] *= np.where(gap > 0, 1, np.float32(0.5))  # It is on both sides.
    calm = abs(alike - usual) <= OUTLYING_CELL * scatter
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


def _median(values: np.ndarray) -> np.ndarray:
    """Return the median of a few cells, along axis 0, without NaN; 0 if there is nothing else."""
    from ..kernels.cells import short_medians

    columns = np.ascontiguousarray(values, np.float32).reshape(len(values), -1)
    return short_medians(columns).reshape(values.shape[1:])


def _scatter(values: np.ndarray) -> np.ndarray:
    """Return the median difference of neighbouring cells, which drifts and steps hardly change."""
    steps = abs(np.diff(values, axis=0))
    n = values.shape[-1]
    scatter = _median(steps.reshape(-1, n))
    # Interference farther out has more noise, and must not excuse its own edge.
    near = _median(steps[: NEAREST - 1].reshape(-1, n))
    return np.where(near > 0, np.minimum(scatter, 2 * near), scatter)


def _usual(values: np.ndarray, in_gap: np.ndarray) -> np.ndarray:
    """Return the median of the `NEAREST` cells, ``(2, n)``: of each side in a gap, else of both."""
    around = np.concatenate([values[:NEAREST, 0], values[1:NEAREST, 1]])
    return np.where(in_gap, _median(values[:NEAREST]), _median(around))


def _bounds(usual: np.ndarray, nearest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and most that a level may be, given both sides' cells, ``(2, n)``.

    A burst beside a gap is no level, so a cell counts only as far as the other side bears it out.
    """
    return np.fmin(usual.min(0), nearest.max(0)), np.fmax(usual.max(0), nearest.min(0))


def _like_nearest(
    pooled: np.ndarray, weights: np.ndarray, in_gap: np.ndarray
) -> np.ndarray:
    """Say which cells, ``(ncell, 2, n)``, have not jumped from the nearest on their side.

    Pooled cells are so precise that the nearest alone gives the level, unless it is a burst.
    """
    usual = _median(pooled)
    # Outside a gap the nearest cell is on both sides, and cannot bear itself out.
    support = np.where(in_gap, pooled[0], _usual(pooled, in_gap))
    level = pooled[0].clip(*_bounds(usual, support))
    scatter = _scatter(pooled)
    alike = abs(pooled - level) <= OUTLYING_CELL * scatter
    # A side without a jump is a drift or the flank of a peak, and all of it counts.
    # Cells two apart are compared, since the one between may hold part of the jump.
    sure = np.sqrt(np.minimum(weights[2:], weights[:-2]))
    jumps = (abs(pooled[2:] - pooled[:-2]) * sure > JUMP * scatter).any(0)
    return alike | ~(jumps & alike[:NEAREST].any(0))
