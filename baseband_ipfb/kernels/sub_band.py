"""The solve across a sub-band, which has one row for each channel.

After an FFT along the rows, ``Y[k] = G(ν − 1) X[k − 1] + G(ν) X[k] + noise`` at each fine
frequency ν. That is solved by a Kalman filter up the channels and a smoother down them.
The phase of G(ν) is first moved into X, which halves the products with it.
Complex values are pairs of float32 unless they are `.planar` rows.
"""

from typing import NamedTuple

import numpy as np

from .jit import inlined, inner, loop, unsigned
from .scratch import Scratch
from .simd.intrinsics import Half, Planar, formula, where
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
    like,
    load_half,
    load_narrow,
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


class Work(NamedTuple):
    """The float32 work space of `solve_across`."""

    #: For each row and strip, the filter's weighted innovation and its weight: three `Half`s.
    filtered: np.ndarray
    #: For each strip, two rows that carry the recursions. The last `Half` is left positive
    #: where there may be a line.
    carried: np.ndarray
    #: For a strip with lines, three rows for each row: Y, ``Hᴴ Z``, and its variance with S.
    strip: np.ndarray
    #: What `_free` notes of each line, ``(MOST_LINES, LANES, 3)``.
    lines: np.ndarray
    #: One row's X̂, if the target lacks room for some of it.
    spare: np.ndarray

    @classmethod
    def of(cls, nrow: int, scratch: Scratch) -> "Work":
        """Make room to read so many rows."""
        shapes = (nrow, STRIPS, 3, LANES), (STRIPS, 2, 2, LANES), (nrow, 3, 2, LANES)
        others = (MOST_LINES, LANES, 3), (STRIPS * NARROW,)
        named = zip(cls._fields, shapes + others, strict=True)
        return cls._make(scratch.array(*each, np.float32) for each in named)


class Target(NamedTuple):
    """Bin q of row k goes to ``out[k·length + q − first]``, for the rows ``start`` to ``stop``."""

    out: np.ndarray
    length: int
    first: int
    start: int
    stop: int


@loop
def solve_across(
    y: np.ndarray,
    gains: np.ndarray,
    skirts: np.ndarray,
    prior: Prior,
    thresholds: np.ndarray,
    target: Target,
    apart: int,
    work: Work,
) -> None:
    """Put X̂ for some rows of y in the ``target``, wherever that has a place for it.

    It may overlap y by whole rows, since a frequency is written only once it has been read.

    Parameters
    ----------
    y : float32 ndarray, shape (nrow, count, 2·length)
    gains : float32 ndarray, shape (strips, 4, 2, LANES)
        With p the phase factor that makes G(ν) real: ``p·G(ν − 1)``; ``|G(ν)|`` and
        ``|G(ν − 1)|²``; p; and 1 in the real part if ν < ½, or else in the imaginary. The lanes
        are in the order `SPLIT`.
    skirts : int ndarray
        For each `STRIPS` strips, the rows on either side of the target's that are read too.
    thresholds : float32 ndarray, shape (count, nrow + 1)
        `Prior.threshold` for each spectrum.
    apart : int
        The floats from one spectrum to the next in the target, which ends with the last.
    """
    out, length, first, start, stop = target
    size = len(out) - (len(thresholds) - 1) * apart
    for m in range(len(thresholds)):
        own = Prior(*prior[:4], thresholds[m], prior.gain, prior.unit)
        places = Target(out[m * apart :][:size], length, first, start, stop)
        _solve_spectrum(y, m, gains, skirts, own, places, work)


@inner
def _solve_spectrum(
    y: np.ndarray,
    m: int,
    gains: np.ndarray,
    skirts: np.ndarray,
    prior: Prior,
    target: Target,
    work: Work,
) -> None:
    """Do `solve_across` for ``y[:, m]``."""
    out, length, first, start, stop = target
    for strip in range(0, len(gains), STRIPS):
        some = gains[strip : strip + STRIPS]
        lo = max(start - skirts[strip // STRIPS], 0)
        hi = min(stop + skirts[strip // STRIPS], len(y))
        own = _from_row(prior, lo)
        moved = Target(out, length, first - lo * length, start - lo, stop - lo)
        _filter(y[lo:hi], m * y.shape[2] + NARROW * strip, some, own, work)
        _smooth(hi - lo, LANES * strip, some, own, moved, work)
        for s in range(len(some)):
            if _any_positive(work.carried[s, 1, 1]):
                q = LANES * (strip + s)
                _solve_with_lines(hi - lo, q, s, some[s], own, moved, work)


@inlined
def _from_row(p: Prior, k: int) -> Prior:
    powers = p.signal[k:], p.noise[k:], p.boost[k:]
    return Prior(p.used[k:], *powers, p.threshold[k:], p.gain, p.unit)


@formula
def _positive(x: Half, zero: Half) -> Half:
    return where(x >= zero, x)


@inlined
def _any_positive(lanes: np.ndarray) -> bool:
    found = False
    for v in range(LANES):
        found |= lanes[v] > 0
    return found


@inlined
def _in_lanes(number: float) -> Half:
    return real(spread(number))


@inlined
def _either(gains: np.ndarray, s: int, lower: Half, upper: Half) -> Half:
    """Return row k's value below ν = ½, and above it the next row's, in whose channel X is."""
    sides = get(gains, 4 * s + 3)
    return real(sides) * lower + imag(sides) * upper


@inlined
def _used(prior: Prior, k: int) -> Half:
    # The first channel holds sky from below it, for which there is no row.
    return _in_lanes(prior.used[k] if k else 0)


@inlined
def _step_up(
    gains: np.ndarray,
    s: int,
    y: Planar,
    used: Half,
    signal: Half,
    noise: Half,
    x: Planar,
    error: Half,
) -> tuple[Planar, Half, Planar, Half]:
    """Do a step of the filter, given the estimate x of the row below and its ``error`` power.

    Returns the innovation over its variance, 1 over that, and this row's x and error.
    """
    low, sizes = get(gains, 4 * s), get(gains, 4 * s + 1)
    heard = real(sizes) * signal
    unknown = noise + imag(sizes) * error
    weight = used / (unknown + real(sizes) * heard)
    z = (y - low * x) * weight
    return z, weight, z * heard, signal * (unknown * weight + (like(used, 1) - used))


@inlined
def _step_down(
    gains: np.ndarray,
    s: int,
    z: Planar,
    weight: Half,
    signal: Half,
    above: Planar,
    scatter: Half,
) -> tuple[Planar, Half, Planar, Half]:
    """Do a step of the smoother, given Z of the row ``above`` and its variance, ``scatter``.

    Returns this row's ``Hᴴ Z`` and its variance, and then its Z and the variance of that.
    """
    low, sizes = get(gains, 4 * s), get(gains, 4 * s + 1)
    high, pull, pulled = real(sizes), conj(low) * above, imag(sizes) * scatter
    weighted = high * weight
    gain = signal * weighted
    left = like(gain, 1) - high * gain
    variance = high * weighted + pulled * left * left
    return (
        z * high + pull * left,
        variance,
        z - pull * gain,
        weight + gain * gain * pulled,
    )


@inner
def _filter(
    y: np.ndarray, start: int, gains: np.ndarray, prior: Prior, work: Work
) -> None:
    """Fill ``work.filtered`` for some strips, which begin at ``start`` in each row of y."""
    carried, apart = work.carried, y.shape[1] * y.shape[2]
    for row in range(2 * len(gains)):
        put(carried, row, spread(0))
    for k in range(len(y)):
        used, noise = _used(prior, k), _in_lanes(prior.noise[k])
        lower, upper = _in_lanes(prior.signal[k]), _in_lanes(prior.signal[k + 1])
        for s in range(len(gains)):
            prefetch_line(y, start + (k + AHEAD) * apart + NARROW * s)
            seen = split(load_narrow(y, start + k * apart + NARROW * s))
            signal = _either(gains, s, lower, upper)
            below = get(carried, 2 * s), real(get(carried, 2 * s + 1))
            z, weight, x, error = _step_up(gains, s, seen, used, signal, noise, *below)
            put(carried, 2 * s, x)
            store(carried, NARROW * (2 * s + 1), error)
            _keep(work, k, s, z, weight)


@inlined
def _keep(work: Work, k: int, s: int, z: Planar, weight: Half) -> None:
    at = 3 * LANES * (STRIPS * k + s)
    store(work.filtered, at, real(z))
    store(work.filtered, at + LANES, imag(z))
    store(work.filtered, at + 2 * LANES, weight)


@inlined
def _kept(work: Work, k: int, s: int) -> tuple[Planar, Half]:
    at, kept = 3 * LANES * (STRIPS * k + s), work.filtered
    z = planar(load_half(kept, at), load_half(kept, at + LANES))
    return z, load_half(kept, at + 2 * LANES)


@inner
def _smooth(
    nrow: int, q: int, gains: np.ndarray, prior: Prior, target: Target, work: Work
) -> None:
    """Write X̂ for the strips from bin q on, as if they had no lines, and note which may."""
    carried, zero = work.carried, _in_lanes(0)
    for row in range(2 * len(gains)):
        put(carried, row, spread(0))
    for k in range(nrow - 1, -1, -1):
        threshold = _in_lanes(prior.threshold[k])
        signals = _in_lanes(prior.signal[k]), _in_lanes(prior.signal[k + 1])
        lower = _in_lanes(prior.gain * (prior.signal[k] + prior.boost[k]))
        upper = _in_lanes(prior.gain * (prior.signal[k + 1] + prior.boost[k + 1]))
        at, lo, hi = _places(target, k, q, LANES * len(gains))
        whole = hi - lo == LANES * len(gains)
        out, first = (target.out, 2 * at) if whole else (work.spare, 0)
        for s in range(len(gains)):
            prefetch_line(target.out, 2 * (at - AHEAD * target.length) + NARROW * s)
            z, weight = _kept(work, k, s)
            signal, after = _either(gains, s, *signals), get(carried, 2 * s + 1)
            above = get(carried, 2 * s), real(after)
            u, variance, z, scatter = _step_down(gains, s, z, weight, signal, *above)
            excess = _positive(squared(u) - threshold * variance, zero)
            put(carried, 2 * s, z)
            put(carried, 2 * s + 1, planar(scatter, imag(after) + excess))
            x = u * get(gains, 4 * s + 2) * _either(gains, s, lower, upper)
            store(out, first + NARROW * s, unsplit(x))
        if not whole:
            _copy(work.spare, at, lo, hi, target.out)


@inlined
def _places(target: Target, k: int, q: int, count: int) -> tuple[int, int, int]:
    """Return the place of row k's bin q, and the range of those of ``count`` bins that exist."""
    at = k * target.length + q - target.first
    count = min(count, target.length - q) * (target.start <= k < target.stop)
    return at, max(at, 0), min(at + count, len(target.out) // 2)


@inner
def _copy(pairs: np.ndarray, at: int, lo: int, hi: int, out: np.ndarray) -> None:
    """Fill a range of places from values that begin at place ``at``."""
    for j in range(2 * lo, 2 * hi):
        out[unsigned(j)] = pairs[unsigned(j - 2 * at)]


@inner
def _solve_with_lines(
    nrow: int,
    q: int,
    s: int,
    gains: np.ndarray,
    prior: Prior,
    target: Target,
    work: Work,
) -> None:
    """Solve strip s again, from bin q on, freeing its lines. The ``gains`` are its own."""
    strip, x = work.strip[:nrow], spread(0)
    for k in range(nrow):  # Y may have been written over, but the filter can be undone.
        lower, upper = _in_lanes(prior.signal[k]), _in_lanes(prior.signal[k + 1])
        signal = _either(gains, 0, lower, upper)
        z, weight = _kept(work, k, s)
        one = like(weight, 1)
        put(
            strip,
            3 * k,
            z * (one / (weight + (one - _used(prior, k)))) + get(gains, 0) * x,
        )
        put(strip, 3 * k + 2, planar(weight, signal))
        x = z * (real(get(gains, 1)) * signal)
    found, lines = 0, work.lines
    while True:
        excess = _smooth_strip(s, gains, prior, strip, work)
        store(work.carried, NARROW * (2 * s + 1) + LANES, excess)
        flags, lanes = work.carried[s, 1, 1], target.length - q
        if found == MOST_LINES or not _free(
            strip, flags, lanes, gains, prior, lines[found]
        ):
            break
        found += 1
        x, error = spread(0), _in_lanes(0)
        for k in range(nrow):
            known = (
                _used(prior, k),
                imag(get(strip, 3 * k + 2)),
                _in_lanes(prior.noise[k]),
            )
            z, weight, x, error = _step_up(
                gains, 0, get(strip, 3 * k), *known, x, error
            )
            _keep(work, k, s, z, weight)
    _attenuate(strip, gains, prior, lines[:found])
    for k in range(nrow if found else 0):
        lower, upper = _in_lanes(prior.boost[k]), _in_lanes(prior.boost[k + 1])
        weight = imag(get(strip, 3 * k + 2)) + _either(gains, 0, lower, upper)
        x = get(strip, 3 * k + 1) * get(gains, 2) * (weight * like(weight, prior.gain))
        store(work.spare, 0, unsplit(x))
        _copy(work.spare, *_places(target, k, q, LANES), target.out)


@inlined
def _smooth_strip(
    s: int, gains: np.ndarray, prior: Prior, strip: np.ndarray, work: Work
) -> Half:
    """Put ``Hᴴ Z`` and its variance in ``strip``; return what is positive where there is a line."""
    z, scatter = spread(0), _in_lanes(0)
    zero = excess = scatter
    for k in range(len(strip) - 1, -1, -1):
        own, weight = _kept(work, k, s)
        signal = imag(get(strip, 3 * k + 2))
        u, variance, z, scatter = _step_down(gains, 0, own, weight, signal, z, scatter)
        over = squared(u) - _in_lanes(prior.threshold[k]) * variance
        excess = excess + _positive(over, zero)
        put(strip, 3 * k + 1, u)
        put(strip, 3 * k + 2, planar(variance, signal))
    return excess


@inner
def _free(
    strip: np.ndarray,
    flags: np.ndarray,
    lanes: int,
    gains: np.ndarray,
    prior: Prior,
    noted: np.ndarray,
) -> bool:
    """Give the brightest line at each flagged frequency of a strip its likeliest power.

    For each lane, ``noted`` gets the line's row or −1, the S that the row had, and the factor
    by which the new S lowers ``Hᴴ Z`` there.
    """
    found = False
    for v in range(LANES):
        noted[v, 0] = -1
        if SPLIT[v] >= lanes or not flags[v] > 0:
            continue
        best, place, upper = 0.0, -1, int(gains[3, 1, v])
        for k in range(len(strip)):
            power = strip[k, 1, 0, v] ** 2 + strip[k, 1, 1, v] ** 2
            if power > prior.threshold[k] * strip[k, 2, 0, v] > 0:
                score = power / strip[k, 2, 0, v]
                score *= 1 if prior.used[k + upper] else UNRECORDED
                if score > best:
                    best, place = score, k
        if place >= 0:
            best /= 1 if prior.used[place + upper] else UNRECORDED
            variance = strip[place, 2, 0, v]
            rise = min((best / prior.unit - 1) / variance, 1e15)
            noted[v, 0] = place
            noted[v, 1] = strip[place, 2, 1, v]
            noted[v, 2] = 1 + rise * variance
            strip[place, 2, 1, v] += rise
            found = True
    return found


@inner
def _attenuate(
    strip: np.ndarray, gains: np.ndarray, prior: Prior, lines: np.ndarray
) -> None:
    """Set S so that each line that was freed comes out as large as if it had not been.

    Its ghosts stay removed, and one response then holds for bright and faint lines alike.
    """
    for v in range(LANES):
        for n in range(len(lines) - 1, -1, -1):
            if lines[n, v, 0] >= 0:
                strip[int(lines[n, v, 0]), 2, 1, v] = lines[n, v, 1]
        for n in range(len(lines)):
            if lines[n, v, 0] >= 0:
                place = int(lines[n, v, 0])
                boost = prior.boost[place + int(gains[3, 1, v])]
                weight = (strip[place, 2, 1, v] + boost) * lines[n, v, 2]
                strip[place, 2, 1, v] = weight - boost
