"""Cutting one input's spectra into spans of time, in each of which its powers are steady.

The spectra are faded from one span into the next, each share goes through a filter of its own,
and the results are added. The cuts lie where the data step, and not where blocks
meet, so the filter at any moment depends only on the data around it. Bursts and dropouts are
first left out, so that they change neither their own gain nor that of the noise beside them.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..bank.noise import Noise
from ..kernels.changes import FEWEST, any_louder, strongest_steps
from ..kernels.flatness import mean_and_trend
from ..kernels.intake import INTERVAL
from .block import ALL, ChannelTotals, Decode, IntervalPowers

#: The evidence that makes a step: 6.3 standard deviations, which noise passes once in 10⁹.
STEP_EVIDENCE = 40
#: The least relative step that counts in one channel, and in a group of them. A smaller one,
#: if ignored, changes the power at a channel's edge by under about 0.3% at 4 bits.
LEAST_STEPS = np.array([0.2, 0.05], np.float32)
#: A change that lasts no more than so many intervals (512 spectra) is a burst or a dropout.
BURST_INTERVALS = 8
#: It is broad if it shows in the median of so many channels, of which a line fills two.
BROAD_CHANNELS = 8
#: The factor by which that median, and one channel, must then depart from their usual power.
#: Both are five standard deviations of one interval's noise.
BROAD_BURST, NARROW_BURST = 1.35, 2.0
#: A narrow burst of this many times the usual power would leave ghosts as high as the noise.
#: It is weighted like any line, unless it clips this share of the parts, when that gains nothing.
GHOSTLY_BURST, HOPELESS_CLIPPING = 4.0, 0.05


class Span(NamedTuple):
    """A stretch of one input's spectra, in which its powers are steady."""

    #: The spectra at the middle of its `fade` in and out; infinite at the outer ends.
    start: float
    stop: float
    #: Each channel's mean recorded power, and the number of values in it, ``(nchan,)``.
    power: np.ndarray
    seen: np.ndarray
    #: The rise in the logarithm of the summed power for each spectrum, and the spectrum at
    #: which `power` holds.
    slope: float
    middle: float
    #: Whether bursts had to be sought, and may have been left out of `power`.
    bursts: bool = False


def stepping(powers: IntervalPowers) -> np.ndarray:
    """Say which channels' powers, ``(nchan,)``, are not steady."""
    return strongest_steps(powers.sums, powers.seen, LEAST_STEPS)[0] > STEP_EVIDENCE


def unsteady(powers: IntervalPowers) -> bool:
    """Say whether any channel's power steps, or has a burst.

    A burst shows as a step only in a stretch that is not much longer, so it is sought by itself.
    """
    # Intervals with data missing are held to the same sum, since their mean is less sure.
    loud = any_louder(powers.sums, powers.seen, NARROW_BURST)
    return bool(loud or stepping(powers).any())


def with_margins(
    totals: ChannelTotals, i: int, fetch: Callable[[int, int], Decode]
) -> IntervalPowers:
    """Return the powers of input i, with enough on either side to tell bursts from steps.

    ``totals`` have all of their span. ``fetch(start, stop)`` reads more of that input alone.
    """
    inner = totals.by_interval(i)
    first = inner.first - BURST_INTERVALS
    margins = [(BURST_INTERVALS, BURST_INTERVALS), (0, 0)]
    sums, seen = (np.pad(values, margins) for values in (inner.sums, inner.seen))
    start, stop = totals.span
    for span in (first * INTERVAL, start), (stop, (first + len(sums)) * INTERVAL):
        margin = ChannelTotals(1, sums.shape[1], span=span)
        margin.add_range(fetch(*span), *span)
        found = margin.by_interval(0)
        rows = slice(found.first - first, found.first - first + len(found.sums))
        sums[rows] += found.sums
        seen[rows] += found.seen
    return IntervalPowers(first, sums, seen)


def without_bursts(powers: IntervalPowers, noise: Noise) -> IntervalPowers:
    """Return the powers with nothing seen wherever there is a burst or a dropout."""
    enough = powers.seen >= FEWEST
    power = np.where(enough, powers.sums / np.maximum(powers.seen, 1), np.nan)
    nchan = power.shape[1]
    firsts = np.minimum(np.arange(0, nchan, BROAD_CHANNELS), nchan - BROAD_CHANNELS)
    broad = _median(power[:, (firsts[:, None] + np.arange(BROAD_CHANNELS)).clip(0)])
    usual = _median_in_time(broad)
    bursts = (broad > BROAD_BURST * usual) | (broad * BROAD_BURST < usual)
    bursts = bursts.repeat(BROAD_CHANNELS, axis=1)[:, :nchan]
    # A few values cannot show whether they are in a burst.
    kept = ~bursts & (enough | (enough.sum(0) < len(power) / 2))
    quiet = IntervalPowers(powers.first, powers.sums * kept, powers.seen * kept)

    channels = np.flatnonzero(stepping(quiet))
    power = power[:, channels]
    usual = _median_in_time(power)
    narrow = (power > NARROW_BURST * usual) | (power * NARROW_BURST < usual)
    clipped = noise.clipped(np.fmax(power, 1e-30)) > HOPELESS_CLIPPING
    narrow &= clipped | (power < GHOSTLY_BURST * usual)
    bursts[:, channels] |= narrow
    # Channels overlap, so a burst is in the next too, though a line there may hide it.
    kept &= ~bursts
    kept[:, 1:] &= ~bursts[:, :-1]
    kept[:, :-1] &= ~bursts[:, 1:]
    return IntervalPowers(powers.first, powers.sums * kept, powers.seen * kept)


def _median(values: np.ndarray) -> np.ndarray:
    """Return the lower median along the last axis, leaving out NaN; numpy's is far slower."""
    middle = (np.isfinite(values).sum(-1, keepdims=True) - 1).clip(0) // 2
    return np.take_along_axis(np.sort(values), middle, -1)[..., 0]


def _median_in_time(power: np.ndarray) -> np.ndarray:
    """Smooth powers, ``(ninterval, n)``, in time. That drops bursts, and keeps steps sharp."""
    margins = [(BURST_INTERVALS, BURST_INTERVALS), (0, 0)]
    padded = np.pad(power, margins, constant_values=np.nan)
    width = 2 * BURST_INTERVALS + 1
    return _median(np.lib.stride_tricks.sliding_window_view(padded, width, axis=0))


def steady_ranges(powers: IntervalPowers, most: int) -> list[slice]:
    """Cut the intervals at their steps, the clearest first, into at ``most`` so many ranges."""

    def strongest(lo: int, hi: int) -> tuple[float, int, int, int]:
        sums = powers.sums[lo:hi]
        seen = powers.seen[lo:hi]
        evidence, place = strongest_steps(sums, seen, LEAST_STEPS)
        return float(evidence.max()), lo, lo + int(place[evidence.argmax()]), hi

    found = [strongest(0, len(powers.sums))]
    while len(found) < most and max(found)[0] > STEP_EVIDENCE:
        _, lo, cut, hi = found.pop(found.index(max(found)))
        found += [strongest(lo, cut), strongest(cut, hi)]
    limits = [*sorted(lo for _, lo, _, _ in found), len(powers.sums)]
    return [slice(lo, hi) for lo, hi in pairwise(limits)]


def span_limits(
    powers: IntervalPowers, quiet: IntervalPowers, ranges: list[slice]
) -> list[tuple[float, float]]:
    """Return the ``start`` and ``stop`` of the `Span` that each of these steady ranges makes.

    A fade lies on the quieter side of its step, since the quiet side's filter would amplify
    the loud side's noise, and leave ghosts of its lines. For the same reason, intervals beside
    the step of which nothing was seen, such as those of a burst, go with the loud side.
    """
    cuts = [-math.inf]
    for early, late in pairwise(ranges):
        before, m = quiet_mean(powers, quiet, early)
        after, n = quiet_mean(powers, quiet, late)
        rise = (np.log(after + 1e-30) - np.log(before + 1e-30)) * (m * n > 0)
        k = abs(rise).argmax()
        seen = np.flatnonzero(quiet.seen[early if rise[k] > 0 else late, k])
        if not len(seen):
            place = late.start
        elif rise[k] > 0:
            place = early.start + seen[-1] + 0.5
        else:
            place = late.start + seen[0] + 0.5
        cuts.append(max(INTERVAL * (powers.first + float(place)), cuts[-1]))
    return list(pairwise([*cuts, math.inf]))


def fade(start: float, stop: float, first: int, count: int) -> np.ndarray:
    """Return a span's share of ``count`` spectra from ``first`` on. All spans' shares sum to 1.

    It changes over an interval, as a sudden cut would put power in the modes that the bank loses.
    """
    t = np.arange(first, first + count)
    rise, fall = (
        np.sin(np.pi / 2 * ((t - cut) / INTERVAL + 0.5).clip(0, 1)) ** 2
        for cut in (start, stop)
    )
    return (rise - fall).astype(np.float32)


def states_of(powers: IntervalPowers, ranges: list[slice], most: int) -> np.ndarray:
    """Number the intervals so that steady ranges with like powers share a number.

    A transmitter that comes and goes then makes only two states. Beyond the ``most``
    states that are allowed, the shorter ranges join whichever is nearest.
    """
    labels = np.full(len(powers.sums), -1)
    for own in sorted(ranges, key=lambda rows: rows.start - rows.stop):
        evidence = []
        for state in range(labels.max() + 1):
            sums, seen = (
                np.stack([values[labels == state].sum(0), values[own].sum(0)])
                for values in (powers.sums, powers.seen)
            )
            evidence.append(strongest_steps(sums, seen, LEAST_STEPS)[0].max())
        new = len(evidence) < most and min(evidence, default=np.inf) > STEP_EVIDENCE
        labels[own] = len(evidence) if new else np.argmin(evidence)
    return labels


def quiet_mean(
    powers: IntervalPowers, quiet: IntervalPowers, which: slice | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's mean power in some intervals, and the number of values in it.

    That is from the ``quiet`` powers, which `without_bursts` gave, wherever they have any.
    """
    power, seen = quiet.mean(which)
    if quiet is powers or power.all():
        return power, seen
    whole_power, whole_seen = powers.mean(which)
    return np.where(power > 0, power, whole_power), np.where(
        power > 0, seen, whole_seen
    )


def steady_spans(
    totals: ChannelTotals,
    i: int,
    noise: Noise,
    fetch: Callable[[int, int], Decode],
    most: int,
) -> list[Span]:
    """Cut the spectra of input i into at ``most`` so many steady spans.

    ``totals`` and ``fetch`` are as for `with_margins`. Steady data need no more reading.
    """
    powers = totals.by_interval(i)
    if not unsteady(powers):
        return [Span(-math.inf, math.inf, *_mean_and_drift(powers, ALL))]
    powers = with_margins(totals, i, fetch)
    quiet = without_bursts(powers, noise)
    ranges = steady_ranges(quiet, most)
    first, last = totals.span
    spans = [
        Span(
            start,
            stop,
            *quiet_mean(powers, quiet, rows),
            *_mean_and_drift(quiet, rows)[2:],
            bursts=True,
        )
        for rows, (start, stop) in zip(
            ranges, span_limits(powers, quiet, ranges), strict=True
        )
        if start < last and stop > first
    ]
    spans[0] = spans[0]._replace(start=-math.inf)
    spans[-1] = spans[-1]._replace(stop=math.inf)
    return spans


def _mean_and_drift(
    powers: IntervalPowers, rows: slice
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Return a `Span`'s ``power`` to ``middle``; with no slope if noise could explain it."""
    sums = powers.sums[rows]
    power, seen, middle, slope, error = mean_and_trend(sums, powers.seen[rows])
    if slope**2 <= STEP_EVIDENCE * error**2:
        slope = 0.0
    middle += powers.first + (rows.start or 0) + 0.5
    return power, seen, slope / INTERVAL, middle * INTERVAL
