"""The steps of conjugate gradients, on float64 arrays of shape ``(frame, path)``."""

import numpy as np

from .jit import jit


@jit
def normal(
    taps: np.ndarray, present: np.ndarray, diagonal: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return ``(WᵀW + diagonal) x``."""
    out, d = diagonal * x, np.empty(x.shape[1])
    for t in range(len(present)):
        if present[t]:
            d[:] = 0
            for r in range(len(taps)):
                for j in range(len(d)):
                    d[j] += taps[r, j] * x[t + r, j]
            for r in range(len(taps)):
                for j in range(len(d)):
                    out[t + r, j] += taps[r, j] * d[j]
    return out


@jit
def size(diagonal: np.ndarray, r: np.ndarray) -> float:
    """Sum the squared residual in units of x, so that exact samples do not swamp it."""
    sums = np.zeros(r.shape[1])
    for t in range(len(r)):
        for j in range(len(sums)):
            sums[j] += (r[t, j] / (1 + diagonal[t, j])) ** 2
    return sums.sum()


@jit
def add(x: np.ndarray, paths: np.ndarray, part: int, change: np.ndarray) -> None:
    """Add ``change`` to ``x[:, paths, part]``."""
    for t in range(len(x)):
        for j in range(len(paths)):
            x[t, paths[j], part] += change[t, j]
