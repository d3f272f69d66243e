"""Filters down the columns of ``(frame, lane)`` arrays, and transposes."""

from typing import Any

import numpy as np

from .jit import jit, unsigned
from .scratch import aligned
from .vector import NARROW, WIDE, like, load_narrow, load_wide, prefetch, store

__all__ = ["by_strip", "sweep", "transpose"]

#: Frames of one strip that are filtered in one go: in general, and from registers.
RUN, SHORT_RUN = 32, 4


def by_strip(coefficients: np.ndarray, repeat: int) -> np.ndarray:
    """Lay ``(n, npath)`` out for `sweep`, with ``repeat`` lanes for each path."""
    count, lanes = len(coefficients), coefficients.shape[1] * repeat
    out = aligned((-(-lanes // WIDE), count, WIDE), np.float32)
    padded = np.pad(
        coefficients.astype(np.float32).repeat(repeat, 1), [(0, 0), (0, -lanes % WIDE)]
    )
    out[...] = padded.reshape(count, len(out), WIDE).swapaxes(0, 1)
    return out


def sweep(
    x: np.ndarray,
    out: np.ndarray,
    poles: np.ndarray,
    taps: np.ndarray,
    state: np.ndarray,
    step: int,
) -> None:
    """Filter each lane recursively, and then with taps.

    With m the length of the state, and time running forward (``step`` 1) or back (−1)::

        y[t] = x[t] + Σ_k poles[k] · y[t − len(poles) + k]
        out[t] = Σ_r taps[r] · y[t − m + r],  or y[t] if there are no taps

    ``out`` may be ``x``, or have no rows. ``poles``, ``taps`` and ``state``, the last m
    rows of y, are laid out by `by_strip`. The state is updated.
    """
    usual = (poles.shape[1], state.shape[1]) == (3, 4) and x.shape[1] % NARROW == 0
    (_four_taps if usual else _any_taps)(x, out, poles, taps, state, step)


@jit
def _four_taps(
    x: np.ndarray,
    out: np.ndarray,
    poles: np.ndarray,
    taps: np.ndarray,
    state: np.ndarray,
    step: int,
) -> None:
    """The inverse of the usual bank, whose whole state fits in registers."""
    count, lanes = x.shape
    for first in range(0, count, SHORT_RUN):
        for lane in range(0, lanes, NARROW):
            strip, j = lane // WIDE * WIDE, lane % WIDE
            s, p, r = 4 * strip + j, 3 * strip + j, 5 * strip + j
            a, b = load_narrow(state, s), load_narrow(state, s + WIDE)
            c, d = load_narrow(state, s + 2 * WIDE), load_narrow(state, s + 3 * WIDE)
            for t in range(first, min(first + SHORT_RUN, count)):
                at = (t if step > 0 else count - 1 - t) * lanes + lane
                y = _mix(load_narrow(x, at), poles, p, (b, c, d))
                if len(out):
                    store(
                        out,
                        at,
                        _mix(like(y, 0), taps, r, (a, b, c, d, y)) if taps.size else y,
                    )
                a, b, c, d = b, c, d, y
            for k, y in enumerate((a, b, c, d)):
                store(state, s + k * WIDE, y)


@jit
def _mix(total: Any, weights: np.ndarray, at: int, history: tuple) -> Any:
    for k in range(len(history)):
        total = total + load_narrow(weights, at + k * WIDE) * history[k]
    return total


@jit
def _any_taps(
    x: np.ndarray,
    out: np.ndarray,
    poles: np.ndarray,
    taps: np.ndarray,
    state: np.ndarray,
    step: int,
) -> None:
    (count, lanes), keep = x.shape, state.shape[1]
    order, ntap = poles.shape[1], taps.shape[1]
    # Rows of x are a power of two apart and collide in the cache; those of y do not.
    y = np.zeros((keep + RUN + 2) * WIDE + 16, np.float32)
    y = y[-y.ctypes.data % 64 // 4 :]
    spare, zero = (keep + RUN) * WIDE, load_wide(y, 0)
    for first in range(0, count, RUN):
        rows = min(RUN, count - first)
        for strip in range(len(state)):
            lane = strip * WIDE
            width = min(WIDE, lanes - lane)
            for k in range(keep):
                store(y, k * WIDE, load_wide(state, (strip * keep + k) * WIDE))
            for i in range(rows):
                t = first + i if step > 0 else count - 1 - first - i
                at = t * lanes + lane
                prefetch(x, at + 2 * WIDE)
                if width == WIDE:
                    value = load_wide(x, at)
                else:
                    store(y, spare, zero)
                    for j in range(width):
                        y[unsigned(spare + j)] = x[t, unsigned(lane + j)]
                    value = load_wide(y, spare)
                for k in range(order):
                    pole = load_wide(poles, (strip * order + k) * WIDE)
                    value = value + pole * load_wide(y, (i + keep - order + k) * WIDE)
                store(y, (i + keep) * WIDE, value)
                if not len(out):
                    continue
                prefetch(out, at + 2 * WIDE)
                value = zero if ntap else value
                for r in range(ntap):
                    tap = load_wide(taps, (strip * ntap + r) * WIDE)
                    value = value + tap * load_wide(y, (i + r) * WIDE)
                if width == WIDE:
                    store(out, at, value)
                else:
                    store(y, spare, value)
                    for j in range(width):
                        out[t, unsigned(lane + j)] = y[unsigned(spare + j)]
            for k in range(keep):
                store(state, (strip * keep + k) * WIDE, load_wide(y, (rows + k) * WIDE))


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
