"""Inputs that are side by side in a sample, and apart in the loops that work on them."""

import numpy as np

from .jit import inlined, inner, jit, loop, unsigned
from .simd.vector import (
    NARROW,
    fence,
    load_narrow,
    prefetch_line,
    store,
    stream,
    woven,
    woven_four,
)

#: Rows by which the cache lines that `emit` shares with its neighbours are fetched ahead.
AHEAD = 8


@inner
def emit(
    x: np.ndarray, rows: int, real: bool, out: np.ndarray, first: int, lane: int
) -> None:
    """Interleave one or two inputs, ``(ninput, row, any)``, into ``out[first:, lane:]``.

    Whole cache lines are streamed, so a `.vector.fence` must follow.
    """
    (ninput, height, width), length = x.shape, out.shape[1]
    count, apart = min(ninput * width, length - lane), height * width
    for row in range(rows):
        at, source = (first + row) * length + lane, row * width
        head = -(np.int64(out.ctypes.data) // 4 + at) % NARROW
        if head % 4 or out.ctypes.data % 4:  # Then lines would begin within a sample.
            head = count
        head = min(head, count)
        tail = head + (count - head) // NARROW * NARROW
        if head:
            prefetch_line(out, at + AHEAD * length)
            prefetch_line(out, at + AHEAD * length + count)
        _plainly(x, source, real, out, at, 0, head)
        for j in range(head, tail, NARROW):
            if ninput == 1:
                stream(out, at + j, load_narrow(x, source + j))
            elif real:
                stream(out, at + j, woven(x, source + (j >> 1), apart, 2, 1))
            else:
                stream(out, at + j, woven(x, source + (j >> 1), apart, 2, 2))
        _plainly(x, source, real, out, at, tail, count)


@inlined
def _plainly(
    x: np.ndarray, source: int, real: bool, out: np.ndarray, at: int, lo: int, hi: int
) -> None:
    """Write part of a row with ordinary stores."""
    apart, whole = x.shape[1] * x.shape[2], lo + (hi - lo) // 4 * 4
    for j in range(lo, whole, 4):
        if len(x) == 1:
            store(out, at + j, woven_four(x, source + j, 2, 2))
        elif real:
            store(out, at + j, woven_four(x, source + (j >> 1), apart, 1))
        else:
            store(out, at + j, woven_four(x, source + (j >> 1), apart, 2))
    for j in range(whole, hi):  # Only one input, or one real sample of two, is left.
        place = source + j if len(x) == 1 else source + (j >> 1) + (j & 1) * apart
        out.flat[at + j] = x.flat[place]


@loop
def interleave(pairs: np.ndarray, real: bool, out: np.ndarray, first: int) -> None:
    """Put pairs of inputs in the columns of ``out``, ``(n, lanes)``, from ``first`` on.

    Each row of ``pairs`` starts with ``(n, 2)`` samples, or ``(n, 1)`` for an odd last.
    """
    length, apart, run = out.shape[1], pairs.shape[1], 2 if real else 4
    count = min(len(pairs) * run, length - first)
    lines = length % NARROW == 0 and (out.ctypes.data + 4 * first) % 64 == 0
    for t in range(len(out)):
        for j in range(0, count - NARROW + 1, NARROW):
            if real:
                line = woven(pairs, (j >> 1) * apart + 2 * t, apart, 8, 2)
            else:
                line = woven(pairs, (j >> 2) * apart + 4 * t, apart, 4, 4)
            if lines:
                stream(out, t * length + first + j, line)
            else:
                prefetch_line(out, (t + 2 * AHEAD) * length + first + j)
                store(out, t * length + first + j, line)
        for j in range(count // NARROW * NARROW, count, run):
            width, pair = min(run, count - j), j >> (1 if real else 2)
            for k in range(width):
                out[t, unsigned(first + j + k)] = pairs[pair, unsigned(width * t + k)]
    fence(out)


@loop
def lay_out(x: np.ndarray, rows: np.ndarray, out: np.ndarray, at: int) -> None:
    """Set ``out[rows[j], at + i] = x[i, j]``, for complex values given as pairs."""
    apart, length, whole = x.shape[1], out.shape[1], len(x) // 8 * 8
    lines = length % NARROW == 0 and (out.ctypes.data + 8 * at) % 64 == 0
    # Memory is written fastest several lines at a time. But so many rows of x do not stay in
    # the cache if they are a large power of two apart.
    step = 32 if apart % 256 else 8
    for top in range(0, whole, step):
        for j in range(len(rows)):
            for i in range(top, min(top + step, whole), 8):
                line = woven(x, i * apart + 2 * j, apart, 8, 2)
                if lines:
                    stream(out, rows[j] * length + 2 * (at + i), line)
                else:
                    store(out, rows[j] * length + 2 * (at + i), line)
    for j in range(len(rows) if whole < len(x) else 0):
        for i in range(whole, len(x)):
            for part in range(2):
                out[rows[j], 2 * (at + i) + part] = x[i, 2 * j + part]
    fence(out)


@loop
def by_time(
    series: np.ndarray, first: int, inputs: np.ndarray, out: np.ndarray
) -> None:
    """Set ``out[t, i, k] = series[k, inputs[i], first + t]``, for contiguous complex values."""
    nchan, apart = out.shape[2], 2 * series.shape[1] * series.shape[2]
    source, target = series.view(np.float32), out.view(np.float32)
    whole = nchan // 8 * 8
    for top in range(0, len(out), 16):
        times = range(top, min(top + 16, len(out)))
        for i in range(len(inputs)):
            at = 2 * (inputs[i] * series.shape[2] + first)
            for k in range(0, whole, 8):
                for t in times:
                    line = woven(source, k * apart + at + 2 * t, apart, 8, 2)
                    store(target, 2 * ((t * len(inputs) + i) * nchan + k), line)
            for k in range(whole, nchan):
                for t in times:
                    out[t, i, k] = series[k, inputs[i], first + t]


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
