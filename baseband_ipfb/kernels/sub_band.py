"""The solve across a sub-band, which has one row for each channel, by the steps of `.kalman`.

Complex values are pairs of float32 unless they are `.planar` rows.
"""

import numpy as np

from .jit import inlined, inner, loop
from .kalman import (
    STRIPS,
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
from .lines import solve_with_lines
from .simd.planar import (
    LANES,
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
    load_narrow,
    prefetch_line,
    store,
)

#: Rows that are fetched ahead.
AHEAD = 2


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
                solve_with_lines(hi - lo, q, s, some[s], own, moved, work)


@inlined
def _from_row(p: Prior, k: int) -> Prior:
    powers = p.signal[k:], p.noise[k:], p.boost[k:]
    return Prior(p.used[k:], *powers, p.threshold[k:], p.gain, p.unit)


@inlined
def _any_positive(lanes: np.ndarray) -> bool:
    found = False
    for v in range(LANES):
        found |= lanes[v] > 0
    return found


@inner
def _filter(
    y: np.ndarray, start: int, gains: np.ndarray, prior: Prior, work: Work
) -> None:
    """Fill ``work.filtered`` for some strips, which begin at ``start`` in each row of y."""
    carried, apart = work.carried, y.shape[1] * y.shape[2]
    for row in range(2 * len(gains)):
        put(carried, row, spread(0))
    for k in range(len(y)):
        used, noise = used_in(prior, k), in_lanes(prior.noise[k])
        lower, upper = in_lanes(prior.signal[k]), in_lanes(prior.signal[k + 1])
        for s in range(len(gains)):
            prefetch_line(y, start + (k + AHEAD) * apart + NARROW * s)
            seen = split(load_narrow(y, start + k * apart + NARROW * s))
            signal = either(gains, s, lower, upper)
            below = get(carried, 2 * s), real(get(carried, 2 * s + 1))
            z, weight, x, error = step_up(gains, s, seen, used, signal, noise, *below)
            put(carried, 2 * s, x)
            store(carried, NARROW * (2 * s + 1), error)
            keep(work, k, s, z, weight)


@inner
def _smooth(
    nrow: int, q: int, gains: np.ndarray, prior: Prior, target: Target, work: Work
) -> None:
    """Write X̂ for the strips from bin q on, as if they had no lines, and note which may."""
    carried, zero = work.carried, in_lanes(0)
    for row in range(2 * len(gains)):
        put(carried, row, spread(0))
    for k in range(nrow - 1, -1, -1):
        threshold = in_lanes(prior.threshold[k])
        signals = in_lanes(prior.signal[k]), in_lanes(prior.signal[k + 1])
        lower = in_lanes(prior.gain * (prior.signal[k] + prior.boost[k]))
        upper = in_lanes(prior.gain * (prior.signal[k + 1] + prior.boost[k + 1]))
        at, lo, hi = places_of(target, k, q, LANES * len(gains))
        whole = hi - lo == LANES * len(gains)
        out, first = (target.out, 2 * at) if whole else (work.spare, 0)
        for s in range(len(gains)):
            prefetch_line(target.out, 2 * (at - AHEAD * target.length) + NARROW * s)
            z, weight = kept(work, k, s)
            signal, after = either(gains, s, *signals), get(carried, 2 * s + 1)
            above = get(carried, 2 * s), real(after)
            u, variance, z, scatter = step_down(gains, s, z, weight, signal, *above)
            excess = positive(squared(u) - threshold * variance, zero)
            put(carried, 2 * s, z)
            put(carried, 2 * s + 1, planar(scatter, imag(after) + excess))
            x = u * get(gains, 4 * s + 2) * either(gains, s, lower, upper)
            store(out, first + NARROW * s, unsplit(x))
        if not whole:
            copy_some(work.spare, at, lo, hi, target.out)
