"""Channels from one long Fourier transform."""

from typing import NamedTuple

import numpy as np

from .jit import inlined, inner, loop

F = np.float32


class Filter(NamedTuple):
    """A window times ``exp(2πi · strength · (f − c)² / (c² f))``, about a channel's centre c."""

    #: Its real and imaginary parts, ``(2, n)``, at the bins from n/2 before the centre on.
    window: np.ndarray
    #: Their frequencies f less c, ``(n,)``, and the range within which f is held.
    offsets: np.ndarray
    extent: tuple[float, float]
    strength: float
    #: Work space, float32 ``(n,)``; and the product, complex64 ``(n,)``, also as its pairs.
    #: That starts as the window.
    turns: np.ndarray
    gain: np.ndarray
    pairs: np.ndarray


@loop
def fold(
    spectrum: np.ndarray,
    origin: int,
    limits: tuple[int, int],
    centres: np.ndarray,
    sky: np.ndarray,
    each: Filter,
    out: np.ndarray,
) -> None:
    """Filter the bins about each centre, and alias them as sampling the channel would.

    Parameters
    ----------
    spectrum : complex ndarray, shape (n,)
        Bin k is at ``k − origin`` modulo n. Those outside the ``limits`` are zero.
    centres, sky : ndarray, shape (nchan,)
        Each channel's bin, and its frequency.
    out : complex ndarray, shape (nchan, size)
        Bin ``centre + j`` is added at j modulo size.
    """
    n, size, reach = len(spectrum), out.shape[1], len(each.gain) // 2
    for c in range(len(centres)):
        if each.strength:
            _chirp(each, sky[c])
        for j in range(size):
            out[c, j] = 0
        k = max(centres[c] - reach, limits[0])
        stop = min(centres[c] + reach, limits[1])
        while k < stop:  # In runs that wrap round neither array.
            offset = k - centres[c]
            bins, sums = spectrum[(k - origin) % n :], out[c, offset % size :]
            factors = each.gain[offset + reach :]
            count = min(stop - k, len(bins), len(sums))
            for j in range(count):
                sums[j] += bins[j] * factors[j]
            k += count


@inner
def _chirp(each: Filter, centre: float) -> None:
    """Work out the filter's gain for one channel. Two loops are twice as fast as one."""
    offsets, turns, pairs = each.offsets, each.turns, each.pairs
    scale = each.strength / centre**2
    low, high = each.extent[0] - centre, each.extent[1] - centre
    for j in range(len(turns)):
        offset = min(max(offsets[j], low), high)
        phase = scale * offset * offset / (centre + offset)
        turns[j] = phase - np.floor(phase + 0.5)
    re, im = each.window[0], each.window[1]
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
