"""A sub-band as one row for each channel: windowing it, and solving across it.

After an FFT along the rows, ``Y[k] = G(ν − 1) X[k − 1] + G(ν) X[k] + noise`` at each fine
frequency ν. That is solved by a Kalman filter up the channels and a smoother down them.
Complex values are pairs of float32 unless they are `.planar` rows.
"""

from typing import NamedTuple

import numpy as np

from .jit import inlined, inner, loop
from .simd.intrinsics import Half, Vector, formula, where
from .simd.planar import (
    LANES,
    SPLIT,
    conj,
    get,
    imag,
    planar,
    put,
    real,
    split,
    spread,
    squared,
    unsplit,
)
from .simd.vector import (
    NARROW,
    WIDE,
    like,
    load_narrow,
    load_wide,
    prefetch_line,
    store,
)

#: Strips of `LANES` fine frequencies that are solved together, and rows fetched ahead.
STRIPS, AHEAD = 16, 2
#: A bin holds a line if it has this many times the power that is expected of it.
THRESHOLD = 20
#: The most lines that are freed at one fine frequency.
MOST_LINES = 8
#: A line in a channel that is absent can explain its neighbour as well as one in that
#: neighbour does. So it is chosen only if this share of it explains more.
UNRECORDED = 0.8


@loop
def window_rows(
    rows: np.ndarray,
    scale: np.ndarray,
    window: np.ndarray,
    out: np.ndarray,
) -> None:
    """Scale each row, and sum the taps of a window.

    ``rows`` is ``(n, any)``, ``window`` is ``(ntap, size)``, and ``out`` is ``(n, count, size)``.
    All need a spare `WIDE` vector after them.
    """
    ntap, size = window.shape
    for k in range(len(rows)):
        row = rows[k]
        for m in range(out.shape[1]):
            target = out[k, m]
            for j in range(0, size, WIDE):
                total = load_wide(row, m * size + j) * load_wide(window, j)
                for r in range(1, ntap):
                    parts = load_wide(row, (m + r) * size + j)
                    total = total + parts * load_wide(window, r * size + j)
                store(target, j, total * like(total, scale[k]))


class Prior(NamedTuple):
    """What holds for each row, as in `.channel_solve.Powers`, with one more at the end."""

    used: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    #: X̂ is ``gain · (S + boost) · Hᴴ Z``.
    boost: np.ndarray
    #: A line's ``|Hᴴ Z|²`` passes this many times its variance.
    threshold: np.ndarray
    gain: np.float32
    #: The ratio of those two where there is no line.
    unit: np.float32


@loop
def solve_across(
    y: np.ndarray,
    m: int,
    gains: np.ndarray,
    skirts: np.ndarray,
    prior: Prior,
    rows: tuple[int, int],
    work: np.ndarray,
    lines: np.ndarray,
    out: np.ndarray,
    first: int,
) -> None:
    """Put X̂ for a range of the ``rows`` of ``y[:, m]`` in ``out``, which is flat.

    It may overlap y by whole rows, since a frequency is written only once it has been read.

    Parameters
    ----------
    y : float32 ndarray, shape (nrow, count, 2·length)
    gains : float32 ndarray, shape (strips, 3, 2, LANES)
        G(ν − 1); G(ν); and 1 in the real part if ν < ½, or else in the imaginary. The
        lanes are in the order `SPLIT`.
    skirts : int ndarray
        For each `STRIPS` strips, the rows on either side of the range that are read too.
    work : float32 ndarray, shape (rows that are read + 1, STRIPS, 2, 2, LANES)
    lines : float32 ndarray, shape (MOST_LINES, LANES, 3)
        Work space, for what `_free` notes of each line.
    first : int
        Bin q of row k goes to ``out[k·length + q − first]``, if there is such a place.
    """
    length = y.shape[2] // 2
    for strip in range(0, len(gains), STRIPS):
        count, some = min(STRIPS, len(gains) - strip), gains[strip:]
        lo = max(rows[0] - skirts[strip // STRIPS], 0)
        hi = min(rows[1] + skirts[strip // STRIPS], len(y))
        near, own, room = y[lo:hi], _from_row(prior, lo), work[: hi - lo + 1]
        start = m * y.shape[2] + NARROW * strip
        _sweep(near, start, some, own, room, 0, count, True)
        for s in range(count):
            lanes = length - LANES * (strip + s)
            found = 0
            while found < MOST_LINES and _free(room, s, lanes, some, own, lines[found]):
                _sweep(near, start, some, own, room, s, s + 1, False)
                found += 1
            if found:
                _attenuate(room, s, some, own, lines[:found])
        wanted = min(LANES * count, length - LANES * strip)
        for k in range(rows[0], rows[1]):
            at = k * length + LANES * strip - first
            if -wanted < at < len(out) // 2:
                _emit(room, k - lo, some, own, wanted, out, at, length)


@inlined
def _from_row(p: Prior, k: int) -> Prior:
    powers = p.signal[k:], p.noise[k:], p.boost[k:]
    return Prior(p.used[k:], *powers, p.threshold[k:], p.gain, p.unit)


@formula
def _positive(x: Half, zero: Half) -> Half:
    return where(x >= zero, x)


@inlined
def _either(gains: np.ndarray, s: int, values: np.ndarray, k: int) -> Vector:
    """Return the value for row k below ν = ½, and above it the next, in whose channel X is."""
    lower, upper = real(get(gains, 3 * s + 2)), imag(get(gains, 3 * s + 2))
    return lower * like(lower, values[k]) + upper * like(upper, values[k + 1])


@inner
def _sweep(
    y: np.ndarray,
    start: int,
    gains: np.ndarray,
    prior: Prior,
    work: np.ndarray,
    lo: int,
    hi: int,
    fresh: bool,
) -> None:
    """Leave two rows of work for each place: ``Hᴴ Z``, and its variance with S.

    Unless it is ``fresh``, S is the one that is there. The last row of work carries each
    recursion, and is left positive where there may be a line.
    """
    zero, carried = spread(0), 2 * STRIPS * len(y)
    apart = y.shape[1] * y.shape[2]
    for s in range(lo, hi):
        put(work, carried + 2 * s, zero)
        put(work, carried + 2 * s + 1, zero)
    for k in range(len(y)):
        # The first channel holds sky from below it, for which there is no row.
        used = like(real(zero), prior.used[k] if k else 0)
        noise = like(real(zero), prior.noise[k])
        for s in range(lo, hi):
            at, state = 2 * (STRIPS * k + s), carried + 2 * s
            prefetch_line(y, start + (k + AHEAD) * apart + NARROW * s)
            low, high = get(gains, 3 * s), get(gains, 3 * s + 1)
            given = imag(get(work, at + 1))
            signal = _either(gains, s, prior.signal, k) if fresh else given
            unknown = noise + squared(low) * real(get(work, state + 1))
            inverse = used / (unknown + squared(high) * signal)
            seen = split(load_narrow(y, start + k * apart + NARROW * s))
            z = (seen - low * get(work, state)) * inverse
            left = unknown * inverse + (like(used, 1) - used)
            put(work, state, conj(high) * z * signal)
            put(work, state + 1, planar(signal * left, real(zero)))
            put(work, at, z)
            put(work, at + 1, planar(inverse, signal))
    for s in range(lo, hi):
        put(work, carried + 2 * s, zero)
        put(work, carried + 2 * s + 1, zero)
    for k in range(len(y) - 1, -1, -1):
        threshold = like(real(zero), prior.threshold[k])
        for s in range(lo, hi):
            at, state = 2 * (STRIPS * k + s), carried + 2 * s
            low, high = get(gains, 3 * s), get(gains, 3 * s + 1)
            z, both, after = get(work, at), get(work, at + 1), get(work, state + 1)
            inverse, signal = real(both), imag(both)
            pull, spread_after = (
                conj(low) * get(work, state),
                squared(low) * real(after),
            )
            taken = squared(high) * signal * inverse
            left = like(taken, 1) - taken
            u = conj(high) * z + pull * left
            variance = squared(high) * inverse + spread_after * left * left
            excess = _positive(squared(u) - threshold * variance, real(zero))
            own = inverse + taken * signal * inverse * spread_after
            put(work, state, z - high * pull * (signal * inverse))
            put(work, state + 1, planar(own, imag(after) + excess))
            put(work, at, u)
            put(work, at + 1, planar(variance, signal))


@inner
def _free(
    work: np.ndarray,
    s: int,
    lanes: int,
    gains: np.ndarray,
    prior: Prior,
    noted: np.ndarray,
) -> bool:
    """Give the brightest line at each of a strip's frequencies its likeliest power.

    For each lane, ``noted`` gets the line's row or −1, the S that the row had, and the factor
    by which the new S lowers ``Hᴴ Z`` there.
    """
    found = False
    for v in range(LANES):
        noted[v, 0] = -1
        if SPLIT[v] >= lanes or not work[-1, s, 1, 1, v] > 0:
            continue
        best, place, upper = 0.0, -1, int(gains[s, 2, 1, v])
        for k in range(len(work) - 1):
            power = work[k, s, 0, 0, v] ** 2 + work[k, s, 0, 1, v] ** 2
            if power > prior.threshold[k] * work[k, s, 1, 0, v] > 0:
                score = power / work[k, s, 1, 0, v]
                score *= 1 if prior.used[k + upper] else UNRECORDED
                if score > best:
                    best, place = score, k
        if place >= 0:
            best /= 1 if prior.used[place + upper] else UNRECORDED
            variance = work[place, s, 1, 0, v]
            rise = min((best / prior.unit - 1) / variance, 1e15)
            noted[v, 0] = place
            noted[v, 1] = work[place, s, 1, 1, v]
            noted[v, 2] = 1 + rise * variance
            work[place, s, 1, 1, v] += rise
            found = True
    return found


@inner
def _attenuate(
    work: np.ndarray, s: int, gains: np.ndarray, prior: Prior, lines: np.ndarray
) -> None:
    """Set S so that each line that was freed comes out as large as if it had not been.

    Its ghosts stay removed, and one response then holds for bright and faint lines alike.
    """
    for v in range(LANES):
        for n in range(len(lines) - 1, -1, -1):
            if lines[n, v, 0] >= 0:
                work[int(lines[n, v, 0]), s, 1, 1, v] = lines[n, v, 1]
        for n in range(len(lines)):
            if lines[n, v, 0] >= 0:
                place = int(lines[n, v, 0])
                boost = prior.boost[place + int(gains[s, 2, 1, v])]
                weight = (work[place, s, 1, 1, v] + boost) * lines[n, v, 2]
                work[place, s, 1, 1, v] = weight - boost


@inlined
def _emit(
    work: np.ndarray,
    k: int,
    gains: np.ndarray,
    prior: Prior,
    wanted: int,
    out: np.ndarray,
    at: int,
    apart: int,
) -> None:
    for s in range(-(-wanted // LANES)):
        here, lo = 2 * (STRIPS * k + s), at + LANES * s
        prefetch_line(out, 2 * (lo + AHEAD * apart))
        weight = imag(get(work, here + 1)) + _either(gains, s, prior.boost, k)
        x = unsplit(get(work, here) * (weight * like(weight, prior.gain)))
        hi = min(at + wanted, len(out) // 2)
        if lo >= 0 and lo + LANES <= hi:
            store(out, 2 * lo, x)
            continue
        store(work, NARROW * here, x)
        for j in range(2 * max(lo, 0), 2 * min(lo + LANES, hi)):
            out[j] = work.flat[NARROW * here + j - 2 * lo]
