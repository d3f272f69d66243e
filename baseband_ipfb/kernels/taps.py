"""Sums over many taps, on rows of `WIDE` lanes.

Three rows are summed at once, so that each load serves three products. Arrays are flat:
each comes with the index of its first row, and the distance to the next.
"""

import numpy as np

from .jit import inlined, inner
from .simd.intrinsics import Vector
from .simd.vector import NARROW, WIDE, like, load_narrow, load_wide, store


@inlined
def _three(
    totals: tuple[Vector, Vector, Vector],
    x: np.ndarray,
    at: int,
    step: int,
    weights: np.ndarray,
    first: int,
    apart: int,
    count: int,
) -> tuple[Vector, ...]:
    """Return ``totals[t] + Σ_k weights[k] · x[t + k]``, and the last two rows of x."""
    (a, b, c), p, q = totals, load_narrow(x, at), load_narrow(x, at + step)
    for k in range(count):
        w = load_narrow(weights, first + k * apart)
        r = load_narrow(x, at + (k + 2) * step)
        a, b, c = a + w * p, b + w * q, c + w * r
        p, q = q, r
    return a, b, c, p, q


@inner
def recur(
    d: np.ndarray,
    source: int,
    stride: int,
    rows: int,
    poles: np.ndarray,
    first: int,
    npole: int,
    y: np.ndarray,
    target: int,
    step: int,
) -> None:
    """Set ``y[t] = d[t] + Σ_k poles[k] · y[t − npole + k]``. The two may be one array."""
    whole = rows // 3 * 3 if npole >= 2 else 0
    for t in range(0, whole, 3):
        for j in range(0, WIDE, NARROW):
            at, to = source + t * stride + j, target + t * step + j
            given = (
                load_narrow(d, at),
                load_narrow(d, at + stride),
                load_narrow(d, at + 2 * stride),
            )
            a, b, c, p, q = _three(
                given, y, to - npole * step, step, poles, first + j, WIDE, npole - 2
            )
            older = load_narrow(poles, first + j + (npole - 2) * WIDE)
            newer = load_narrow(poles, first + j + (npole - 1) * WIDE)
            a = a + older * p + newer * q
            b = b + older * q + newer * a
            store(y, to, a)
            store(y, to + step, b)
            store(y, to + 2 * step, c + older * a + newer * b)
    for t in range(whole, rows):
        value, to = load_wide(d, source + t * stride), target + t * step
        for k in range(npole):
            past = load_wide(y, to - (npole - k) * step)
            value = value + load_wide(poles, first + k * WIDE) * past
        store(y, to, value)


@inner
def correlate(
    x: np.ndarray,
    source: int,
    stride: int,
    rows: int,
    taps: np.ndarray,
    first: int,
    apart: int,
    ntap: int,
    out: np.ndarray,
    target: int,
    step: int,
) -> None:
    """Set ``out[t] = Σ_r taps[r] · x[t + r]``. The two may be one array."""
    zero, whole = like(load_narrow(taps, first), 0), rows // 3 * 3
    for t in range(0, whole, 3):
        for j in range(0, WIDE, NARROW):
            at, to = source + t * stride + j, target + t * step + j
            sums = _three(
                (zero, zero, zero), x, at, stride, taps, first + j, apart, ntap
            )
            for n in range(3):
                store(out, to + n * step, sums[n])
    for t in range(whole, rows):
        total = like(load_wide(taps, first), 0)
        for r in range(ntap):
            value = load_wide(x, source + (t + r) * stride)
            total = total + load_wide(taps, first + r * apart) * value
        store(out, target + t * step, total)
