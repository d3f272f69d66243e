"""Factors whose phases vary from bin to bin or from sample to sample."""

import numpy as np

from .jit import inlined, inner, loop
from .simd.planar import LANES, joined, planar, spread
from .simd.vector import NARROW, load_half, store

F = np.float32
#: The turns by which a chirp may depart from a parabola over one run of bins. That is about what
#: single precision loses anyway.
PARABOLA_ERROR = 1e-7
#: The fewest bins in a run that repay working out its start, and the most, in which rounding
#: adds up to an error power of about 10⁻¹².
SHORTEST_RUN, LONGEST_RUN = 96, 320


@loop
def interpolate(
    table: np.ndarray, places: tuple[float, float], scale: float, out: np.ndarray
) -> None:
    """Fill ``out`` with ``scale`` times an even function, whose ``table`` runs from 0 on.

    ``places`` are the first and the step, in entries. Beyond the last, the function stays as it is.
    """
    for j in range(len(out)):
        at = min(abs(places[0] + places[1] * j), len(table) - 1)
        n = min(np.uint32(at), np.uint32(len(table) - 2))
        out[j] = scale * (table[n] + (at - n) * (table[n + 1] - table[n]))


@loop
def chirp(
    window: np.ndarray,
    offsets: tuple[float, float],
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
    offsets : (first, step)
        The values of x.
    lines : ndarray, shape (nchan, 4)
        The centre and width that give ``f = centre + width · x``, then 1/r and the lag.
        f is held within the ``extent``.
    turns : float32 ndarray, shape (n,)
        Work space.
    out : float32 ndarray, shape (nchan, 2·n)
    """
    count, (lowest, step) = len(turns), offsets
    for c in range(len(lines)):
        line = lines[c, 0], lines[c, 1], lines[c, 2], lines[c, 3]
        ends = line[0] + line[1] * lowest, line[0] + line[1] * (lowest + step * count)
        run = done = 0
        if max(extent[0], 0) < min(ends) and max(ends) < extent[1]:
            # A parabola through three points is off by the third derivative times run³/125.
            third = 6 * abs(strength * (line[1] * step) ** 3) / min(ends) ** 4
            run = int(min(np.cbrt(125 * PARABOLA_ERROR / third), LONGEST_RUN))
        while min(run, count - done) >= SHORTEST_RUN:
            size = min(run, count - done) // NARROW * NARROW
            x, half = lowest + step * done, step * size / 2
            first = _phase(x, line, extent, strength)
            middle = _phase(x + half, line, extent, strength) - first
            last = _phase(x + 2 * half, line, extent, strength) - first
            slope, bend = (4 * middle - last) / size, (2 * last - 4 * middle) / size**2
            own = window[done : done + size]
            _parabola(own, first, slope, bend, turns, out[c, 2 * done :])
            done += size
        # With two loops this is twice as fast as with one.
        factors, pairs = window[done:], out[c, 2 * done :]
        for j in range(len(factors)):
            x = lowest + step * np.float64(np.int32(done + j))
            turns[j] = _wrapped(_phase(x, line, extent, strength))
        for j in range(len(factors)):
            cos, sin = _turned(turns[j])
            pairs[2 * j], pairs[2 * j + 1] = factors[j] * cos, factors[j] * sin


@inlined
def _phase(
    x: float, line: tuple, extent: tuple[float, float], strength: float
) -> float:
    """Return the turns of `chirp` at one offset."""
    centre, width, inverse, lag = line
    f = min(max(centre + width * x, extent[0]), extent[1])
    off = 1 - f * inverse
    return strength * off * off / f + lag * x


@inner
def _parabola(
    window: np.ndarray, a: float, b: float, c: float, work: np.ndarray, out: np.ndarray
) -> None:
    """Multiply a window by ``exp(2πi · (a + b·j + c·j²))``, by a recurrence of 16 bins a step.

    ``work`` needs room for 96 values.
    """
    turns, cos, sin = work[: 2 * NARROW], work[2 * NARROW :], work[4 * NARROW :]
    for j in range(NARROW):
        turns[j] = _wrapped(a + (b + c * j) * j)
        turns[NARROW + j] = _wrapped((b + c * (2 * j + NARROW)) * NARROW)
    for j in range(len(turns)):
        cos[j], sin[j] = _turned(turns[j])
    low = planar(load_half(cos, 0), load_half(sin, 0))
    high = planar(load_half(cos, LANES), load_half(sin, LANES))
    low_step = planar(load_half(cos, 2 * LANES), load_half(sin, 2 * LANES))
    high_step = planar(load_half(cos, 3 * LANES), load_half(sin, 3 * LANES))
    # The factor on each step is held as its difference from 1, which rounds far less.
    x, y = _turned(F(_wrapped(c * NARROW**2)))
    change = spread(complex(-2 * y * y, 2 * x * y))
    for j in range(0, len(window), NARROW):
        store(out, 2 * j, joined(low * load_half(window, j)))
        store(out, 2 * j + NARROW, joined(high * load_half(window, j + LANES)))
        low, high = low * low_step, high * high_step
        low_step = low_step + low_step * change
        high_step = high_step + high_step * change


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
