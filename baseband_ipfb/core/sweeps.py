"""Filters down the columns of ``(frame, lane)`` arrays, and transposes."""

import numpy as np

from .jit import jit, unsigned

__all__ = ["correlate", "recurse", "transpose"]

# Lanes are taken in strips whose taps and recent rows fit the first-level cache.
STRIP = 512


@jit
def correlate(x: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Set ``out[t] = Σ_r taps[r] · x[t + r]``."""
    for first in range(0, out.shape[1], STRIP):
        lo, hi = unsigned(first), unsigned(min(first + STRIP, out.shape[1]))
        for t in range(len(out)):
            for j in range(lo, hi):
                out[t, j] = taps[0, j] * x[t, j]
            for r in range(1, len(taps)):
                for j in range(lo, hi):
                    out[t, j] += taps[r, j] * x[t + r, j]


@jit
def recurse(y: np.ndarray, poles: np.ndarray, step: int) -> None:
    """Do ``y[t] −= Σ_k poles[k] · y[t − step·(k + 1)]`` in place.

    ``step`` is 1 to sweep forward and −1 to sweep back. The first ``len(poles)``
    rows in that direction are the history, and are left as they are.
    """
    for first in range(0, y.shape[1], STRIP):
        lo, hi = unsigned(first), unsigned(min(first + STRIP, y.shape[1]))
        for i in range(len(poles), len(y)):
            t = i if step > 0 else len(y) - 1 - i
            for k in range(len(poles)):
                for j in range(lo, hi):
                    y[t, j] -= poles[k, j] * y[t - step * (k + 1), j]


@jit
def transpose(x: np.ndarray, out: np.ndarray) -> None:
    """Set ``out[t, j, i] = x[t, i, j]``, for the rows that ``out`` has."""
    ni, nj = x.shape[1:]
    for t in range(len(out)):
        source, target = x[t].reshape(-1), out[t].reshape(-1)
        # Strides known at compile time let the common cases use vector shuffles.
        if ni == 1 or nj == 1:
            for j in range(source.size):
                target[j] = source[j]
        elif ni == 2:
            for j in range(nj):
                target[2 * j] = source[j]
                target[2 * j + 1] = source[unsigned(nj + j)]
        elif nj == 2:
            for i in range(ni):
                target[i] = source[2 * i]
                target[unsigned(ni + i)] = source[2 * i + 1]
        else:
            for first in range(0, ni, 8):
                for j in range(nj):
                    for i in range(first, min(first + 8, ni)):
                        target[unsigned(j * ni + i)] = source[unsigned(i * nj + j)]
