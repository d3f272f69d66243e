"""Factors whose phases vary from bin to bin or from sample to sample."""

import numpy as np

from .jit import inlined, loop

F = np.float32


@loop
def chirp(
    window: np.ndarray,
    offsets: np.ndarray,
    lines: np.ndarray,
    extent: tuple[float, float],
    strength: float,
    turns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Multiply a window by ``exp(2πi · (strength · (1 − f/r)² / f + lag · x))`` for each line.

    Parameters
    ----------
    window : float32 ndarray, shape (n,)
    offsets : ndarray, shape (n,)
        The values of x.
    lines : ndarray, shape (nchan, 4)
        The centre and width that give ``f = centre + width · x``, then 1/r and the lag.
        f is held within the ``extent``.
    turns : float32 ndarray, shape (n,)
        Work space. With it there are two loops, which are twice as fast as one.
    out : float32 ndarray, shape (nchan, 2·n)
    """
    for c in range(len(lines)):
        centre, width, inverse, lag = lines[c, 0], lines[c, 1], lines[c, 2], lines[c, 3]
        pairs = out[c]
        for j in range(len(turns)):
            f = min(max(centre + width * offsets[j], extent[0]), extent[1])
            off = 1 - f * inverse
            turns[j] = _wrapped(strength * off * off / f + lag * offsets[j])
        for j in range(len(turns)):
            cos, sin = _turned(turns[j])
            pairs[2 * j], pairs[2 * j + 1] = window[j] * cos, window[j] * sin


@loop
def turn(
    series: np.ndarray, lines: np.ndarray, delays: np.ndarray, turns: np.ndarray
) -> None:
    """Multiply sample j of each channel by ``exp(2πi · (a + b·j + c·delay[j]))``.

    Parameters
    ----------
    series : float32 ndarray, shape (nchan, 2·n or more)
    lines : ndarray, shape (nchan, 3)
        The values of a, b and c.
    delays : ndarray, shape (nchan or 1, n)
    turns : float32 ndarray, shape (n,)
        Work space.
    """
    for k in range(len(lines)):
        a, b, c = lines[k, 0], lines[k, 1], lines[k, 2]
        pairs, delay = series[k], delays[k % len(delays)]
        for j in range(len(turns)):
            turns[j] = _wrapped(a + b * np.float64(np.int32(j)) + c * delay[j])
        for j in range(len(turns)):
            cos, sin = _turned(turns[j])
            re, im = pairs[2 * j], pairs[2 * j + 1]
            pairs[2 * j], pairs[2 * j + 1] = re * cos - im * sin, re * sin + im * cos


@loop
def rotate(
    a: np.ndarray,
    b: np.ndarray,
    first: float,
    step: float,
    lowest: float,
    strength: float,
    p: np.float32,
    q: np.float32,
    turns: np.ndarray,
) -> None:
    """Multiply two feeds' bins by ``cos χ + sin χ · [[iq, p], [−p, −iq]]``.

    For bin j, χ is ``strength / f²`` turns, with ``f = first + j·step`` or else ``lowest``.
    The bins are pairs of floats, and ``turns`` is work space.
    """
    for j in range(len(turns)):
        f = max(first + step * np.float64(np.int32(j)), lowest)
        turns[j] = _wrapped(strength / (f * f))
    for j in range(len(turns)):
        cos, sin = _turned(turns[j])
        mix, spin = p * sin, q * sin
        ar, ai, br, bi = a[2 * j], a[2 * j + 1], b[2 * j], b[2 * j + 1]
        a[2 * j] = cos * ar + mix * br - spin * ai
        a[2 * j + 1] = cos * ai + mix * bi + spin * ar
        b[2 * j] = cos * br - mix * ar + spin * bi
        b[2 * j + 1] = cos * bi - mix * ai - spin * br


@inlined
def _wrapped(turns: float) -> float:
    return turns - np.floor(turns + 0.5)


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
