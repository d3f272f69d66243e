"""Finding bursts in weighted values of shape ``(time, channel)``."""

import numpy as np

#: The S/N from which a peak counts as a burst, and the most that are kept out of the noise.
SIGNIFICANT, MOST_BURSTS = 7, 8
#: A boxcar must stand above so many of its widths on either side.
FLANK = 4
#: What lies mostly in so few channels is interference.
FEW = 3
#: The σ of a normal distribution, over its median absolute deviation.
MAD = 1.4826


def weighted_mean(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    """Return the mean along an axis, or 0 where nothing has weight."""
    total = weights.sum(axis, float)
    return (values * weights).sum(axis, float) / np.where(total > 0, total, 1)


def best(
    values: np.ndarray, weights: np.ndarray, allowed: np.ndarray
) -> tuple[float, int, int]:
    """Return the S/N, first row and end of the best boxcar within the allowed rows.

    It is measured against the higher of its flanks, so a step or a slope is no burst.
    """
    mean, weight = weighted_mean(values, weights, 1), weights.sum(1, float)
    start = int(allowed.argmax())
    found = 0.0, start, start + 1
    if not (sigma := _sigma(mean[weight > 0], weight[weight > 0])):
        return found
    running = np.pad(np.cumsum([mean * weight, weight, ~allowed], 1), ((0, 0), (1, 0)))
    for width in np.unique(np.geomspace(1, max(len(mean) // 4, 1), 64, dtype=int)):
        starts = np.arange(len(mean) - width + 1)
        edges = starts + width * np.array([[-FLANK], [0], [1], [1 + FLANK]])
        sums, counts, barred = np.diff(running[:, edges.clip(0, len(mean))], axis=1)
        counts = counts.clip(1e-9)
        means = sums / counts
        errors = sigma * np.sqrt(1 / counts[1] + 1 / counts[::2])
        snr = ((means[1] - means[::2]) / errors).min(0) * (barred[1] == 0)
        at = int(snr.argmax())
        found = max(found, (float(snr[at]), at, at + int(width)))
    return found


def with_companions(
    values: np.ndarray,
    weights: np.ndarray,
    allowed: np.ndarray,
    snr: float,
    lo: int,
    hi: int,
) -> tuple[int, int]:
    """Widen a boxcar of this S/N to take in the other parts of its burst."""
    weight = weights.sum(1, keepdims=True)
    mean, free = weighted_mean(values, weights, 1)[:, None], np.ones(len(values), bool)
    first, last, widest = lo, hi, hi - lo
    for _ in range(MOST_BURSTS):
        free[lo:hi] = False
        other, lo, hi = best(mean, weight * free[:, None], allowed & free)
        if other < max(SIGNIFICANT, snr / 4):
            break
        if max(lo - last, first - hi) < FLANK * max(widest, hi - lo):
            first, last, widest = min(first, lo), max(last, hi), max(widest, hi - lo)
    return first, last


def clear_of_bursts(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Say which times hold neither a burst nor its wings."""
    weights, clear = weights.copy(), np.ones(len(values), bool)
    few = min(FEW, values.shape[1] // 6)
    for _ in range(MOST_BURSTS):
        snr, lo, hi = best(values, weights, clear)
        if snr < SIGNIFICANT - 1 or clear.mean() < 2 / 3:
            break
        sums = (values[lo:hi] * weights[lo:hi]).sum(0)
        top = np.argsort(-sums)[:few]
        if sums[top].sum() > 0.7 * sums.sum():
            weights[:, top] = 0
        else:
            wings = slice(max(2 * lo - hi, 0), 2 * hi - lo)
            clear[wings], weights[wings] = False, 0
    return clear


def _sigma(mean: np.ndarray, weight: np.ndarray) -> float:
    """Return the σ of a mean of weight 1, from differences, which ignore a drift."""
    if len(mean) < 4:
        return 0.0
    steps = np.diff(mean) / np.sqrt(1 / weight[1:] + 1 / weight[:-1])
    return MAD * float(np.median(abs(steps)))
