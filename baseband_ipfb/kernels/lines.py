"""The solve across a sub-band at fine frequencies that hold lines, which get their own powers."""

import numpy as np

from .jit import inlined, inner
from .kalman import (
    MOST_LINES,
    Prior,
    Target,
    Work,
    copy_some,
    either,
    in_lanes,
    keep,
    kept,
    places_of,
    positive,
    step_down,
    step_up,
    used_in,
)
from .simd.intrinsics import Half
from .simd.planar import (
    LANES,
    SPLIT,
    get,
    imag,
    planar,
    put,
    real,
    spread,
    squared,
    unsplit,
)
from .simd.vector import (
    NARROW,
    like,
    store,
)

#: A line in a channel that is absent can explain its neighbour as well as one in that
#: neighbour does. So it is chosen only if this share of it explains more.
UNRECORDED = 0.8


@inner
def solve_with_lines(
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
        lower, upper = in_lanes(prior.signal[k]), in_lanes(prior.signal[k + 1])
        signal = either(gains, 0, lower, upper)
        z, weight = kept(work, k, s)
        one = like(weight, 1)
        put(
            strip,
            3 * k,
            z * (one / (weight + (one - used_in(prior, k)))) + get(gains, 0) * x,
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
        x, error = spread(0), in_lanes(0)
        for k in range(nrow):
            known = (
                used_in(prior, k),
                imag(get(strip, 3 * k + 2)),
                in_lanes(prior.noise[k]),
            )
            z, weight, x, error = step_up(gains, 0, get(strip, 3 * k), *known, x, error)
            keep(work, k, s, z, weight)
    _attenuate(strip, gains, prior, lines[:found])
    for k in range(nrow if found else 0):
        lower, upper = in_lanes(prior.boost[k]), in_lanes(prior.boost[k + 1])
        weight = imag(get(strip, 3 * k + 2)) + either(gains, 0, lower, upper)
        x = get(strip, 3 * k + 1) * get(gains, 2) * (weight * like(weight, prior.gain))
        store(work.spare, 0, unsplit(x))
        copy_some(work.spare, *places_of(target, k, q, LANES), target.out)


@inlined
def _smooth_strip(
    s: int, gains: np.ndarray, prior: Prior, strip: np.ndarray, work: Work
) -> Half:
    """Put ``Hᴴ Z`` and its variance in ``strip``; return what is positive where there is a line."""
    z, scatter = spread(0), in_lanes(0)
    zero = excess = scatter
    for k in range(len(strip) - 1, -1, -1):
        own, weight = kept(work, k, s)
        signal = imag(get(strip, 3 * k + 2))
        u, variance, z, scatter = step_down(gains, 0, own, weight, signal, z, scatter)
        over = squared(u) - in_lanes(prior.threshold[k]) * variance
        excess = excess + positive(over, zero)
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
