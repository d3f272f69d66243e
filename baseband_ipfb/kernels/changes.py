"""Finding where the power of a channel, or of a group of channels, steps in time.

``sums`` and ``seen``, float32 ``(ninterval, nchan)``, are the summed power of each channel in
consecutive intervals of time, and the number of values in each sum.
"""

import numpy as np

from .intake import INTERVAL
from .jit import allocating, jit, loop, summing

#: Adjacent channels that are also tested together, which shows smaller steps of level.
GROUP = 16
#: The fewest values on either side of a step. Fewer would have far from Gaussian means.
FEWEST = 32


@loop
def interval_powers(
    squares: np.ndarray,
    absent: np.ndarray,
    span: tuple[int, int],
    i: int,
    sums: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Fill ``sums`` and ``seen`` for input i, from the arrays of an `.intake.Intake`.

    All spectra in the ``span`` were taken in.
    """
    for m in range(len(sums)):
        first = (span[0] // INTERVAL + m) * INTERVAL
        count = min(first + INTERVAL, span[1]) - max(first, span[0])
        parts, missing = squares[m, i], absent[m, i]
        for k in range(sums.shape[1]):
            sums[m, k] = parts[2 * k] + parts[2 * k + 1]
        for k in range(sums.shape[1]):
            seen[m, k] = count - missing[k]


@jit
def any_louder(sums: np.ndarray, seen: np.ndarray, factor: float) -> bool:
    """Say whether any sum passes this many times that of a whole interval at its channel's mean."""
    total = np.zeros(sums.shape[1], np.float32)
    count, peak = np.zeros_like(total), np.zeros_like(total)
    for m in range(len(sums)):
        for k in range(len(total)):
            total[k] += sums[m, k]
            count[k] += seen[m, k]
            peak[k] = max(peak[k], sums[m, k])
    found = False
    for k in range(len(total)):
        found |= peak[k] > INTERVAL * factor * total[k] / max(count[k], 1)
    return found


@jit
def strongest_steps(
    sums: np.ndarray, seen: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the evidence for a step in each channel or its group, and where that is.

    Parameters
    ----------
    least : float32 ndarray, shape (2,)
        The smallest relative step that counts, in one channel and in a `GROUP`.

    Returns
    -------
    evidence : float32 ndarray, shape (nchan,)
        The square of the step over its standard deviation in steady noise.
    place : int32 ndarray, shape (nchan,)
        The first interval after the step.
    """
    ninterval, nchan = sums.shape
    evidence, place, weight = _scan(sums, seen, least[0])
    # Each channel counts alike in its group, however bright it is.
    shape = ninterval, -(-nchan // GROUP)
    group_sums, group_seen = np.empty(shape, np.float32), np.empty(shape, np.float32)
    for m in range(ninterval):
        _add_groups(sums[m], seen[m], weight, group_sums[m], group_seen[m])
    group_evidence, group_place, _ = _scan(group_sums, group_seen, least[1])
    for k in range(nchan):
        if group_evidence[k // GROUP] > evidence[k]:
            evidence[k] = group_evidence[k // GROUP]
            place[k] = group_place[k // GROUP]
    return evidence, place


@summing
def _add_groups(
    sums: np.ndarray,
    seen: np.ndarray,
    weight: np.ndarray,
    group_sums: np.ndarray,
    group_seen: np.ndarray,
) -> None:
    """Add up one interval's weighted sums, and its counts, in each `GROUP` of channels."""
    for g in range(len(group_sums)):
        first = g * GROUP
        own, counts, factors = sums[first:], seen[first:], weight[first:]
        total = count = np.float32(0)
        for k in range(min(GROUP, len(own))):
            total += own[k] * factors[k]
            count += counts[k] * np.float32(factors[k] > 0)
        group_sums[g] = total
        group_seen[g] = count


@allocating
def _scan(
    sums: np.ndarray, seen: np.ndarray, least: np.float32
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's evidence and place, and 1 over its mean power, or else 0.

    With mean powers p and q, of m and n values, before and after a place, the evidence is
    ``(p − q)²/(p q) · m n/(m + n)``. An interval that is partly loud so goes with the loud side.
    """
    ninterval, width = sums.shape
    one, zero = np.float32(1), np.float32(0)
    total, count = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for m in range(ninterval):
        for k in range(width):
            total[k] += sums[m, k]
            count[k] += seen[m, k]
    per_total, per_count = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for k in range(width):
        if zero < total[k] < np.inf:
            per_total[k] = one / total[k]
            per_count[k] = one / count[k]
    power, values = np.zeros(width, np.float32), np.zeros(width, np.float32)
    evidence, place = np.zeros(width, np.float32), np.zeros(width, np.int32)
    for m in range(ninterval - 1):
        for k in range(width):
            power[k] += sums[m, k]
            values[k] += seen[m, k]
        for k in range(width):
            # The shares of the power, and of the values, that lie before this place.
            u, v = power[k] * per_total[k], values[k] * per_count[k]
            spread = v * (one - v)
            # The floor is for a side that has no power.
            excess = (u - v) ** 2 / max(u * (one - u), np.float32(1e-5))
            enough = min(values[k], count[k] - values[k]) >= np.float32(FEWEST)
            found = excess * count[k]
            better = enough & (excess > least * least * spread) & (found > evidence[k])
            evidence[k] = found if better else evidence[k]
            place[k] = np.int32(m + 1) if better else place[k]
    for k in range(width):
        per_total[k] *= count[k]
    return evidence, place, per_total
