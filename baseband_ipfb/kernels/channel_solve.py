"""The banded solve across channels, for `NARROW` fine frequencies at once.

Arrays hold complex vectors: `NARROW` real parts, and then the imaginary ones.
"""

from typing import Any

import numpy as np

from .jit import jit, unsigned
from .vector import NARROW, like, load_narrow, store

__all__ = ["estimate"]


@jit
def _get(array: np.ndarray, index: int) -> Any:
    return load_narrow(array, 2 * NARROW * index), load_narrow(
        array, (2 * index + 1) * NARROW
    )


@jit
def _set(array: np.ndarray, index: int, value: Any) -> None:
    store(array, 2 * NARROW * index, value[0])
    store(array, (2 * index + 1) * NARROW, value[1])


@jit
def _scaled(a: Any, factor: Any) -> Any:
    return a[0] * factor, a[1] * factor


@jit
def _less(c: Any, a: Any, b: Any) -> Any:
    """Return ``c − a·b``."""
    return c[0] - a[0] * b[0] + a[1] * b[1], c[1] - a[0] * b[1] - a[1] * b[0]


@jit
def _less_conj(c: Any, a: Any, b: Any) -> Any:
    """Return ``c − a·b*``."""
    return c[0] - a[0] * b[0] - a[1] * b[1], c[1] + a[0] * b[1] - a[1] * b[0]


@jit
def estimate(
    work: np.ndarray,
    gains: np.ndarray,
    used: np.ndarray,
    signal: np.ndarray,
    noise: np.ndarray,
    boost: np.ndarray,
    upper: int,
    overlap: int,
    out: np.ndarray,
) -> None:
    """Compute ``X̂ = S Hᴴ (H S Hᴴ + Q)⁻¹ Y``.

    Parameters
    ----------
    work : float32 ndarray, shape (size, width + 1, 2, NARROW)
        Comes with Y in ``work[:, −1]``. The rest is for 1/E and the rows of L in
        ``H S Hᴴ + Q = L E Lᴴ``.
    gains : float32 ndarray, shape (width, 2, NARROW)
        Channel k sees ``X[k + m − width/2]`` with gain ``gains[m]``.
    used, signal, noise, boost : ndarray, shape (size,)
    upper : int
        1 if the fine frequencies are past one half, where X lies in the next channel.
    overlap : int
        Channels at either end that are not wanted.
    out : complex64 ndarray, shape (NARROW, size − 2·overlap)
        In FFT order.
    """
    size, width, stride = len(work), len(gains), work.shape[1]
    zero = like(load_narrow(gains, 0), 0)
    one, nothing = like(zero, 1), (zero, zero)
    # The products are negated, as everything here subtracts.
    products = np.empty((width, width, 2, NARROW), np.float32)
    for d in range(width):
        for m in range(width - d):
            _set(
                products,
                d * width + m,
                _less_conj(nothing, _get(gains, m), _get(gains, m + d)),
            )
    row = np.empty((width, 2, NARROW), np.float32)
    for k in range(size):
        if not used[k]:  # With 1/E = 0, later rows ignore this one.
            for d in range(stride):
                _set(work, k * stride + d, nothing)
            continue
        top, y, pivot = min(width - 1, k), _get(work, k * stride + width), zero
        for d in range(top, -1, -1):
            value = nothing
            for m in range(width - d):
                power = like(
                    zero, signal[min(max(k + m - width // 2 + upper, 0), size - 1)]
                )
                re, im = _get(products, d * width + m)
                value = value[0] - re * power, value[1] - im * power
            for m in range(d + 1, top + 1):
                value = _less_conj(
                    value, _get(row, m), _get(work, (k - d) * stride + m - d)
                )
            if d:
                factor = _scaled(value, _get(work, (k - d) * stride)[0])
                _set(row, d, value)
                _set(work, k * stride + d, factor)
                y = _less(y, factor, _get(work, (k - d) * stride + width))
            pivot = value[0]
        _set(work, k * stride, (one / (pivot + like(zero, noise[k])), zero))
        _set(work, k * stride + width, y)
    nfft = out.shape[1]
    for k in range(size - 1, -1, -1):
        y = _scaled(_get(work, k * stride + width), _get(work, k * stride)[0])
        for d in range(1, min(width, size - k)):
            y = _less_conj(
                y,
                _get(work, (k + d) * stride + width),
                _get(work, (k + d) * stride + d),
            )
        _set(work, k * stride + width, y)
    # Rows of out collide in the cache, so fill them a cache line at a time.
    lines = np.empty((8, 2, NARROW), np.float32)
    for first in range(0, nfft, len(lines)):
        count = min(len(lines), nfft - first)
        for n in range(count):
            j, value = (
                overlap
                + first
                + n
                + (nfft // 2 if first + n < nfft // 2 else -nfft // 2),
                nothing,
            )
            for m in range(width):
                y = _get(work, (j - m + width // 2) * stride + width)
                value = _less_conj(value, y, _get(gains, m))
            _set(
                lines,
                n,
                _scaled(value, like(zero, -signal[j + upper] * boost[j + upper])),
            )
        for v in range(NARROW):
            for n in range(count):
                out[v, unsigned(first + n)] = complex(lines[n, 0, v], lines[n, 1, v])
