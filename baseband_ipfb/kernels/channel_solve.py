"""The banded solve across channels, for a strip of eight fine frequencies at once.

Arrays hold `.planar` rows. Channel k sees ``X[k + m − width/2]`` with gain ``gains[m]``.
"""

from typing import NamedTuple

import numpy as np

from .jit import inner, jit, unsigned
from .simd.planar import LANES, conj, get, planar, put, real, spread, squared
from .simd.vector import NARROW, like, prefetch_line

#: A factor has settled once its pivot changes by less than this from row to row.
SETTLED = 2e-6


class Factor(NamedTuple):
    """Room to factorize ``H S Hᴴ + Q`` where it is more than tridiagonal."""

    #: Its distinct rows, ``(size, width, 2, LANES)``, and where each channel's begins.
    values: np.ndarray
    rows: np.ndarray
    #: Products of gains, ``(width, width, 2, LANES)``, and one more row of work space.
    products: np.ndarray


class Powers(NamedTuple):
    """What holds at each place on the ring."""

    #: 1 if it has data, or else 0; S; Q; and the factor from Hᴴ Z to X̂.
    used: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    weight: np.ndarray
    #: The row of its Y, or −1; and that of its X̂, which is its bin unless it is overlap.
    source: np.ndarray
    target: np.ndarray


@inner
def estimate(
    y: np.ndarray,
    gains: np.ndarray,
    powers: Powers,
    upper: int,
    room: Factor | None,
    out: np.ndarray,
) -> None:
    """Compute ``X̂ = S Hᴴ Z``, where ``(H S Hᴴ + Q) Z = Y``.

    Parameters
    ----------
    y : float32 ndarray, shape (any, 2·LANES)
        The last row is work space.
    gains : float32 ndarray, shape (width, 2, LANES)
    upper : int
        1 if the fine frequencies are past one half, where X lies in the next channel.
    room : Factor or None
        None if the width is 2, as it is for any good window.
    out : float32 ndarray, shape (2·size, 2·LANES)
        The second half is work space.
    """
    if room is None:
        _tridiagonal(y, gains, powers, upper, out)
    else:
        _banded(y, gains, powers, upper, room, out)


@inner
def _tridiagonal(
    y: np.ndarray, gains: np.ndarray, powers: Powers, upper: int, out: np.ndarray
) -> None:
    """Factorize and solve in one sweep each way, with no branch on what is absent."""
    size, signal, target = len(powers.used), powers.signal, powers.target
    low, high, zero = get(gains, 0), get(gains, 1), spread(0)
    link, below, above = low * conj(high), squared(low), squared(high)
    put(y, len(y) - 1, zero)
    z, inverse, before = zero, real(zero), like(below, signal[0])
    for k in range(size):
        now = like(below, signal[unsigned(min(k + upper, size - 1))])
        diagonal = below * before + above * now + like(now, powers.noise[k])
        pivot = diagonal - below * above * before * before * inverse
        inverse = like(now, powers.used[k]) / pivot
        source = powers.source[k]
        z = (
            get(y, source if source >= 0 else len(y) - 1) - link * before * z
        ) * inverse
        put(out, target[k], z)
        put(out, size + k, planar(inverse * now, now))
        before = now
    z = zero
    for k in range(size - 1, -1, -1):
        prefetch_line(y, (len(y) + k) * NARROW)  # The next strip.
        at, after = target[unsigned(k)], z
        z = get(out, at) - conj(link) * real(get(out, size + k)) * after
        weight = like(below, powers.weight[unsigned(min(k + upper, size - 1))])
        put(out, at, (conj(high) * z + conj(low) * after) * weight)


@inner
def _banded(
    y: np.ndarray,
    gains: np.ndarray,
    powers: Powers,
    upper: int,
    room: Factor,
    out: np.ndarray,
) -> None:
    size, width, zero = len(powers.used), len(gains), spread(0)
    _factorize(gains, powers, upper, room)
    factor, rows, z = room.values, room.rows, out[size:]
    for k in range(size):
        value = get(y, powers.source[k]) if powers.used[k] else zero
        for d in range(min(width - 1, k) if powers.used[k] else 0, 0, -1):
            value = value - get(factor, rows[k] + d) * get(z, k - d)
        put(z, k, value)
    for k in range(size - 1, -1, -1):
        value = get(z, k) * real(get(factor, rows[k]))
        for d in range(min(width, size - k) - 1 if powers.used[k] else 0, 0, -1):
            value = value - get(z, k + d) * conj(get(factor, rows[k + d] + d))
        put(z, k, value)
    for j in range(width // 2, size - width // 2):
        value = zero
        for m in range(width):
            value = value + get(z, j - m + width // 2) * conj(get(gains, m))
        put(out, powers.target[j], value * like(real(zero), powers.weight[j + upper]))


@inner
def _factorize(gains: np.ndarray, powers: Powers, upper: int, room: Factor) -> None:
    """Factorize ``H S Hᴴ + Q = L E Lᴴ``.

    A row holds 1/E and then ``L[k, k − d]``. Where the powers are constant it soon
    settles and is shared, so the work follows the number of channels that stand out.
    """
    size, width, zero = len(powers.used), len(gains), spread(0)
    factor, rows, products = room
    for d in range(width):
        put(factor, d, zero)  # With 1/E = 0, later rows ignore a channel.
        for m in range(width - d):
            put(products, d * width + m, get(gains, m) * conj(get(gains, m + d)))
    row, at, calm = products[width], 0, 0
    for k in range(size):
        newest = min(k + width // 2 - 1 + upper, size - 1)
        same = k > width and powers.used[k] == powers.used[k - 1] == 1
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
        top, value = min(width - 1, k), zero
        for d in range(top, -1, -1):
            value = zero
            for m in range(width - d):
                power = powers.signal[min(max(k + m - width // 2 + upper, 0), size - 1)]
                value = value + get(products, d * width + m) * like(real(zero), power)
            for m in range(d + 1, top + 1):
                value = value - get(row, m) * conj(get(factor, rows[k - d] + m - d))
            if d:
                put(row, d, value)
                put(factor, at + d, value * real(get(factor, rows[k - d])))
        pivot = real(value + spread(powers.noise[k]))
        put(factor, at, planar(like(pivot, 1) / pivot, real(zero)))
        calm = calm + 1 if calm < 0 or _settled(factor, at // width) else 0


@inner
def _settled(factor: np.ndarray, n: int) -> bool:
    moving = 0
    for v in range(LANES):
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
