"""How much of some windows in time lies in gaps."""

import numpy as np

from .jit import inlined, loop, unsigned
from .simd.intrinsics import Vector
from .simd.vector import NARROW, clipped, filled, load_narrow, store

#: The steps in which windows are passed over, since rare gaps lie far apart; for speed only.
STRIDES = 16, 4, 1


@loop
def in_gaps(
    gaps: np.ndarray,
    ranges: np.ndarray,
    lags: np.ndarray,
    starts: np.ndarray,
    window: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to ``out``, ``(n, nwindow)``, the fraction of each window that n series lack.

    Time is in steps, within each of which a window is constant.

    Parameters
    ----------
    gaps : ndarray, shape (2, any)
        Starts and stops.
    ranges : int ndarray, shape (2, n)
        The first of them that each series has, and the last plus one.
    lags : ndarray, shape (2, n)
        For each series, the windows are spread evenly over the delays between these.
    starts : ndarray, shape (nwindow,)
        Where the windows begin, rising.
    window : float32 ndarray, shape (nstep,)
        The fraction of a window in each step.
    work : float32 ndarray, shape (2, NARROW)
    """
    for n in range(len(out)):
        least, spread = lags[0, n], lags[1, n] - lags[0, n] + 1
        first, row = 0, out[n]
        for g in range(ranges[0, n], ranges[1, n]):
            begin, end = gaps[0, g] - least, gaps[1, g] - least
            # Windows that begin up to here end before the gap. They are passed in strides.
            passed = begin - (len(window) - 1 + spread)
            for stride in STRIDES:
                while (
                    first + stride <= len(starts)
                    and starts[unsigned(first + stride - 1)] <= passed
                ):
                    first += stride
            lo = first
            while lo < len(starts) and starts[unsigned(lo)] < end:
                near, own = starts[lo : lo + NARROW], row[lo : lo + NARROW]
                for w in range(len(near)):
                    work[0, w], work[1, w] = begin - near[w], end - near[w]
                early, late = load_narrow(work, 0), load_narrow(work, NARROW)
                store(work, 0, _between(early, late, window, spread))
                for w in range(len(own)):
                    own[w] += work[0, w]
                lo += NARROW


@inlined
def _between(early: Vector, late: Vector, window: np.ndarray, spread: float) -> Vector:
    """Return the fraction of a window between two times, if each step lasts for ``spread``."""
    total = zero = filled(0)
    longest, one = filled(spread), filled(1)
    for fraction in window:
        inside = clipped(late, zero, longest) - clipped(early, zero, longest)
        total = total + inside * filled(fraction)
        early, late = early - one, late - one
    return total / longest
