"""Channels from one long Fourier transform."""

import numpy as np

from .jit import inlined, loop

F = np.float32


@loop
def fold(
    spectrum: np.ndarray,
    origin: int,
    limits: tuple[int, int],
    centres: np.ndarray,
    gain: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter the bins about each centre, and alias them as sampling the channel would.

    Parameters
    ----------
    spectrum : complex ndarray, shape (n,)
        Bin k is at ``k − origin`` modulo n. Those outside the ``limits`` are zero.
    centres : int ndarray, shape (nchan,)
    gain : complex ndarray, shape (nchan or 1, 2·reach)
        For the bins from ``centre − reach`` on.
    out : complex ndarray, shape (nchan, size)
        Bin ``centre + j`` is added at j modulo size.
    """
    n, size, reach = len(spectrum), out.shape[1], gain.shape[1] // 2
    for c in range(len(centres)):
        for j in range(size):
            out[c, j] = 0
        k = max(centres[c] - reach, limits[0])
        stop = min(centres[c] + reach, limits[1])
        while k < stop:  # In runs that wrap round neither array.
            offset = k - centres[c]
            bins, sums = spectrum[(k - origin) % n :], out[c, offset % size :]
            factors = gain[c % len(gain), offset + reach :]
            count = min(stop - k, len(bins), len(sums))
            for j in range(count):
                sums[j] += bins[j] * factors[j]
            k += count


@loop
def chirp(
    window: np.ndarray,
    offsets: np.ndarray,
    centres: np.ndarray,
    extent: tuple[float, float],
    strength: float,
    turns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Multiply a window by ``exp(2πi · strength · (f − c)² / (c² f))`` for each centre c.

    Parameters
    ----------
    window : float32 ndarray, shape (2, n)
        Its real and imaginary parts.
    offsets : ndarray, shape (n,)
        The frequencies f less c. They are held within the ``extent``.
    turns : float32 ndarray, shape (n,)
        Work space. With it there are two loops, which are twice as fast as one.
    out : float32 ndarray, shape (nchan, 2·n)
    """
    re, im = window[0], window[1]
    for c in range(len(centres)):
        centre, pairs = centres[c], out[c]
        scale, low, high = strength / centre**2, extent[0] - centre, extent[1] - centre
        for j in range(len(turns)):
            offset = min(max(offsets[j], low), high)
            phase = scale * offset * offset / (centre + offset)
            turns[j] = phase - np.floor(phase + 0.5)
        for j in range(len(turns)):
            cos, sin = _turned(turns[j])
            pairs[2 * j] = re[j] * cos - im[j] * sin
            pairs[2 * j + 1] = re[j] * sin + im[j] * cos


@inlined
def _turned(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Return the cosine and sine of up to half a turn, by series that can be vectorised."""
    x = F(np.pi) * turns
    q = x * x
    sin = F(1) - q * F(1 / 72) * (F(1) - q * F(1 / 110))
    sin = x * (
        F(1) - q * F(1 / 6) * (F(1) - q * F(1 / 20) * (F(1) - q * F(1 / 42) * sin))
    )
    cos = F(1) - q * F(1 / 56) * (F(1) - q * F(1 / 90))
    cos = F(1) - q * F(1 / 2) * (F(1) - q * F(1 / 12) * (F(1) - q * F(1 / 30) * cos))
    return cos * cos - sin * sin, F(2) * sin * cos
