"""Inputs that are side by side in a sample, and apart in the loops that work on them."""

import numpy as np

from .jit import inner, jit, unsigned
from .vector import NARROW, load_narrow, prefetch_line, store, store_woven

__all__ = ["emit", "interleave", "transpose"]


@inner
def emit(
    x: np.ndarray, rows: int, real: bool, out: np.ndarray, first: int, lane: int
) -> None:
    """Interleave one or two inputs, ``(ninput, row, any)``, into ``out[first:, lane:]``."""
    (ninput, height, width), length = x.shape, out.shape[1]
    count, run = min(width, (length - lane) // ninput), 1 if real else 2
    whole = count // NARROW * NARROW
    for row in range(rows):
        at, other = (first + row) * length + lane, (height + row) * width
        for j in range(0, whole, NARROW):
            values = load_narrow(x, row * width + j)
            if ninput == 1:
                store(out, at + j, values)
            elif real:
                store_woven(out, at + 2 * j, values, load_narrow(x, other + j), 1)
            else:
                store_woven(out, at + 2 * j, values, load_narrow(x, other + j), 2)
        for i in range(ninput if whole < count else 0):
            for j in range(whole, count):
                part = j & (run - 1)
                column = unsigned(lane + ninput * (j - part) + run * i + part)
                out[unsigned(first + row), column] = x[i, row, unsigned(j)]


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
