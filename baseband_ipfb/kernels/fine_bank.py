"""The bank that cuts each row of a sub-band, which is a recorded channel, into fine frequencies.

Complex values are pairs of float32.
"""

import numpy as np

from .jit import inlined, loop
from .scratch import Scratch, batch_rows
from .simd.fft import fft, is_plain
from .simd.intrinsics import Planar
from .simd.planar import LANES, exchanged, put, split, spread, unsplit
from .simd.rows import Rows, row_fft, rows
from .simd.vector import NARROW, load_narrow, store


def fine_spectra(
    values: np.ndarray,
    weights: np.ndarray,
    window: np.ndarray,
    scratch: Scratch,
    out: np.ndarray,
) -> None:
    """Weight each row, sum the taps of a window, and take the FFT.

    Parameters
    ----------
    values : complex64 ndarray, shape (nrow, at least (count + ntap − 1)·length)
        It needs room for eight more values after it.
    weights : complex64 ndarray, shape (nrow,)
    window : float32 ndarray, shape (ntap, 2·length)
        Each coefficient twice. It needs such room too.
    out : complex64 ndarray, shape (nrow, count, length)
        It may overlap ``values``, if no row begins later.
    """
    pairs, length = values.view(np.float32), out.shape[2]
    if is_plain(length):
        plan = rows(length)
        x = scratch.array("fft", (plan.down.rows + LANES, NARROW), np.float32)
        _transform(pairs, weights, window, plan, x, out.view(np.float32))
        return
    step = min(batch_rows(out[0].nbytes), len(out))
    room = scratch.array("sums", (step * out[0].size + LANES,), np.complex64)
    for lo in range(0, len(out), step):
        some = slice(lo, lo + step)
        sums = room[: out[some].size].reshape(out[some].shape)
        _tap_sums(pairs[some], weights[some], window, sums.view(np.float32))
        fft(sums, -1, scratch, out[some])


@inlined
def _summed(
    row: np.ndarray, m: int, j: int, weight: complex, window: np.ndarray
) -> Planar:
    """Return eight weighted tap sums of spectrum m, from float j on."""
    ntap, size = window.shape
    total = load_narrow(row, m * size + j) * load_narrow(window, j)
    for r in range(1, ntap):
        parts = load_narrow(row, (m + r) * size + j)
        total = total + parts * load_narrow(window, r * size + j)
    return split(total) * spread(weight)


@loop
def _transform(
    values: np.ndarray,
    weights: np.ndarray,
    window: np.ndarray,
    plan: Rows,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    for k in range(len(values)):
        row, weight = values[k], weights[k]
        for m in range(out.shape[1]):
            for n in range(out.shape[2] // NARROW):
                put(x, n, exchanged(_summed(row, m, n * NARROW, weight, window)))
            row_fft(x, plan, np.bool_(True), out[k, m])


@loop
def _tap_sums(
    values: np.ndarray, weights: np.ndarray, window: np.ndarray, out: np.ndarray
) -> None:
    for k in range(len(values)):
        for m in range(out.shape[1]):
            for j in range(0, out.shape[2], NARROW):
                store(
                    out[k, m], j, unsplit(_summed(values[k], m, j, weights[k], window))
                )
