"""How much of some windows in time lies in gaps."""

import numpy as np

from .jit import inlined, loop


@loop
def in_gaps(
    gaps: np.ndarray,
    ranges: np.ndarray,
    lags: np.ndarray,
    starts: np.ndarray,
    integral: np.ndarray,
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
    integral : ndarray, shape (nstep + 1,)
        The second sum of the window, whose first sum ends at 1, from 0 on.
    """
    nstep = len(integral) - 1
    for n in range(len(out)):
        least, spread = lags[0, n], lags[1, n] - lags[0, n] + 1
        first = 0
        for g in range(ranges[0, n], ranges[1, n]):
            begin, end = gaps[0, g] - least, gaps[1, g] - least
            while first < len(starts) and starts[first] + nstep - 1 + spread <= begin:
                first += 1
            for w in range(first, len(starts)):
                if starts[w] >= end:
                    break
                before = _before(integral, begin - starts[w], spread)
                out[n, w] += _before(integral, end - starts[w], spread) - before


@inlined
def _before(integral: np.ndarray, time: float, spread: float) -> float:
    """Return the fraction of a window that lies before a time, if each step is so spread."""
    if time <= 0:
        return 0.0
    if time >= len(integral) - 2 + spread:
        return 1.0
    return (_at(integral, time) - _at(integral, time - spread)) / spread


@inlined
def _at(integral: np.ndarray, time: float) -> float:
    """Interpolate in the second sum of a window, which beyond its end goes on rising."""
    time = max(time, 0.0)
    step = min(int(time), len(integral) - 2)
    return integral[step] + (time - step) * (integral[step + 1] - integral[step])
