"""The banded solve across channels, for `NARROW` fine frequencies at once.

Arrays hold complex vectors: `NARROW` real parts, and then the imaginary ones.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from .jit import inner, jit
from .vector import NARROW, Vector, like, load_narrow, store, weave

__all__ = ["Factor", "Powers", "estimate", "resolved"]

Complex: TypeAlias = tuple[Vector, Vector]
#: A factor has settled once its pivot changes by less than this from row to row.
SETTLED = 2e-6


class Factor(NamedTuple):
    """Room for the factor of ``H S Hᴴ + Q``."""

    #: Its distinct rows, ``(size, width, 2, NARROW)``, and where each channel's begins.
    values: np.ndarray
    rows: np.ndarray
    #: Products of gains, ``(width, width, 2, NARROW)``, and one more row of work space.
    products: np.ndarray


class Powers(NamedTuple):
    """For each place on the ring: whether it has data, S, Q, and a factor on X̂."""

    used: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    boost: np.ndarray


@inner
def _get(array: np.ndarray, index: int) -> Complex:
    return load_narrow(array, 2 * NARROW * index), load_narrow(
        array, (2 * index + 1) * NARROW
    )


@inner
def _set(array: np.ndarray, index: int, value: Complex) -> None:
    store(array, 2 * NARROW * index, value[0])
    store(array, (2 * index + 1) * NARROW, value[1])


@inner
def _scaled(a: Complex, factor: Vector) -> Complex:
    return a[0] * factor, a[1] * factor


@inner
def _less(c: Complex, a: Complex, b: Complex) -> Complex:
    """Return ``c − a·b``."""
    return c[0] - a[0] * b[0] + a[1] * b[1], c[1] - a[0] * b[1] - a[1] * b[0]


@inner
def _less_conj(c: Complex, a: Complex, b: Complex) -> Complex:
    """Return ``c − a·b*``."""
    return c[0] - a[0] * b[0] - a[1] * b[1], c[1] + a[0] * b[1] - a[1] * b[0]


@inner
def estimate(
    y: np.ndarray,
    gains: np.ndarray,
    powers: Powers,
    upper: int,
    overlap: int,
    room: Factor,
    out: np.ndarray,
) -> None:
    """Compute ``X̂ = S Hᴴ (H S Hᴴ + Q)⁻¹ Y``.

    Parameters
    ----------
    y : float32 ndarray, shape (size, 2·NARROW)
        Y, which is overwritten.
    gains : float32 ndarray, shape (width, 2, NARROW)
        Channel k sees ``X[k + m − width/2]`` with gain ``gains[m]``.
    powers : Powers
    upper : int
        1 if the fine frequencies are past one half, where X lies in the next channel.
    overlap : int
        Channels at either end that are not wanted.
    room : Factor
    out : float32 ndarray, shape (size, 2·NARROW)
        X̂, as pairs.
    """
    size, width = len(powers.used), len(gains)
    zero = like(load_narrow(gains, 0), 0)
    _factorize(gains, powers, upper, room)
    factor, rows = room.values, room.rows
    for k in range(size):
        value = _get(y, k) if powers.used[k] else (zero, zero)
        for d in range(min(width - 1, k) if powers.used[k] else 0, 0, -1):
            value = _less(value, _get(factor, rows[k] + d), _get(y, k - d))
        _set(y, k, value)
    for k in range(size - 1, -1, -1):
        value = _scaled(_get(y, k), _get(factor, rows[k])[0])
        for d in range(min(width, size - k) - 1 if powers.used[k] else 0, 0, -1):
            value = _less_conj(value, _get(y, k + d), _get(factor, rows[k + d] + d))
        _set(y, k, value)
    for j in range(overlap, size - overlap):
        value = zero, zero
        for m in range(width):
            value = _less_conj(value, _get(y, j - m + width // 2), _get(gains, m))
        weight = -powers.signal[j + upper] * powers.boost[j + upper]
        re, im = _scaled(value, like(zero, weight))
        store(out, 2 * NARROW * j, weave(re, im, 1))


@inner
def _factorize(gains: np.ndarray, powers: Powers, upper: int, room: Factor) -> None:
    """Factorize ``H S Hᴴ + Q = L E Lᴴ``.

    A row holds 1/E and then ``L[k, k − d]``. Where the powers are constant it soon
    settles and is shared, so the work follows the number of channels that stand out.
    """
    size, width = len(powers.used), len(gains)
    zero = like(load_narrow(gains, 0), 0)
    one, nothing = like(zero, 1), (zero, zero)
    # The products are negated, as everything here subtracts.
    factor, rows, products = room
    for d in range(width):
        _set(factor, d, nothing)  # With 1/E = 0, later rows ignore a channel.
        for m in range(width - d):
            _set(
                products,
                d * width + m,
                _less_conj(nothing, _get(gains, m), _get(gains, m + d)),
            )
    row, at, calm = products[width], 0, 0
    for k in range(size):
        newest = min(k + width // 2 - 1 + upper, size - 1)
        same = k > width and powers.used[k] and powers.used[k - 1]
        same = same and powers.signal[newest] == powers.signal[newest - 1]
        if not (same and powers.noise[k] == powers.noise[k - 1]):
            calm = -width
        if not powers.used[k]:
            rows[k] = 0
            continue
        if calm >= width:
            rows[k] = at
            continue
        rows[k] = at = at + width
        top, pivot = min(width - 1, k), zero
        for d in range(top, -1, -1):
            value = nothing
            for m in range(width - d):
                power = like(
                    zero,
                    powers.signal[min(max(k + m - width // 2 + upper, 0), size - 1)],
                )
                re, im = _get(products, d * width + m)
                value = value[0] - re * power, value[1] - im * power
            for m in range(d + 1, top + 1):
                value = _less_conj(
                    value, _get(row, m), _get(factor, rows[k - d] + m - d)
                )
            if d:
                _set(row, d, value)
                _set(factor, at + d, _scaled(value, _get(factor, rows[k - d])[0]))
            pivot = value[0]
        _set(factor, at, (one / (pivot + like(zero, powers.noise[k])), zero))
        calm = calm + 1 if calm < 0 or _settled(factor, at // width) else 0


@inner
def _settled(factor: np.ndarray, n: int) -> bool:
    moving = 0
    for v in range(NARROW):
        now, before = factor[n, 0, 0, v], factor[n - 1, 0, 0, v]
        moving += abs(now - before) > np.float32(SETTLED) * now
    return moving == 0


@jit
def resolved(gains: np.ndarray, signal: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return ``1 − diag (1 + S^½ Hᴴ Q⁻¹ H S^½)⁻¹`` at one fine frequency.

    ``gains`` is complex, ``(width,)``; ``signal`` and ``weight``, which is 1/Q, ``(size,)``.
    """
    size, width = len(signal), len(gains)
    band = np.zeros((size, width), np.complex128)  # Element [j + d, j] is at [j, d].
    band[:, 0] = 1
    for k in range(size):
        first = k - width // 2
        for m in range(max(0, -first), min(width, size - first)):
            for n in range(m, min(width, size - first)):
                scale = weight[k] * np.sqrt(signal[first + m] * signal[first + n])
                band[first + m, n - m] += scale * gains[m] * gains[n].conjugate()
    for j in range(size):  # L E Lᴴ, in place.
        for d in range(1, min(width, size - j)):
            factor = band[j, d].conjugate() / band[j, 0].real
            for e in range(d, min(width, size - j)):
                band[j + d, e - d] -= band[j, e] * factor
        band[j, 1:] /= band[j, 0].real
    inverse = np.zeros_like(band)  # By Takahashi's recursion.
    for j in range(size - 1, -1, -1):
        inverse[j, 0] = 1 / band[j, 0].real
        for d in range(min(width, size - j) - 1, -1, -1):
            for e in range(1, min(width, size - j)):
                other = (
                    inverse[j + e, d - e]
                    if d >= e
                    else inverse[j + d, e - d].conjugate()
                )
                inverse[j, d] -= other * band[j, e]
    return 1 - inverse[:, 0].real
