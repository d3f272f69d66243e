"""Transposes that keep to whole cache lines."""

import numpy as np

from .jit import inner, jit, unsigned
from .vector import load_narrow, prefetch_line, store, transposed

__all__ = ["gather", "interleave", "transpose"]


@inner
def gather(
    source: np.ndarray,
    rows: np.ndarray,
    column: int,
    count: int,
    target: np.ndarray,
) -> None:
    """Make ``count`` columns of pairs, from ``column`` on, the first rows of ``target``.

    ``rows`` has the place of each row in ``source``, which is flat.
    """
    stride = target.shape[1]
    whole = len(rows) // 8 * 8  # Columns beyond the last are moved too, harmlessly.
    for t in range(0, whole, 8):
        for ahead in range(t + 16, min(t + 24, len(rows))):
            for c in range(0, count + 1, 8):
                prefetch_line(source, rows[ahead] + 2 * (column + c))
        for c in range(0, count, 8):
            first = 2 * (column + c)
            tile = transposed(
                (
                    load_narrow(source, rows[t] + first),
                    load_narrow(source, rows[t + 1] + first),
                    load_narrow(source, rows[t + 2] + first),
                    load_narrow(source, rows[t + 3] + first),
                    load_narrow(source, rows[t + 4] + first),
                    load_narrow(source, rows[t + 5] + first),
                    load_narrow(source, rows[t + 6] + first),
                    load_narrow(source, rows[t + 7] + first),
                )
            )
            for k in range(8):
                store(target, (c + k) * stride + 2 * t, tile[k])
    for t in range(whole, len(rows)):
        for c in range(count):
            for part in range(2):
                value = source[unsigned(rows[t] + 2 * (column + c) + part)]
                target[c, unsigned(2 * t + part)] = value


@jit
def interleave(pairs: np.ndarray, out: np.ndarray, first: int) -> None:
    """Put pairs of inputs in the columns of ``out``, ``(n, ninput)``, from ``first`` on.

    Each row of ``pairs`` starts with ``(n, 2)`` values, or ``(n, 1)`` for an odd last.
    """
    ninput = out.shape[1]
    whole = min(len(pairs), (ninput - first) // 2)
    floats = out.view(np.float32)
    for t in range(len(out)):
        for line in range(3):
            prefetch_line(
                floats,
                (t + 16) * floats.shape[1] + first * out.itemsize // 4 + 15 * line,
            )
        for k in range(whole):
            at = unsigned(first + 2 * k)
            out[t, at], out[t, at + unsigned(1)] = pairs[k, 2 * t], pairs[k, 2 * t + 1]
        if whole < len(pairs):
            out[t, ninput - 1] = pairs[whole, t]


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
