"""The powers in a sub-band, and its solve where they step in time.

Rows whose powers step, as when a transmitter comes and goes, are solved once for each *state*,
or set of steady powers. Each solve has only that state's times, and the results are added.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise, starmap
from typing import NamedTuple, TypeAlias

import numpy as np

from ..kernels.scratch import aligned
from ..solvers.block import IntervalPowers
from ..solvers.coloured import Sky
from ..solvers.sky import InputModel, estimate_sky
from ..solvers.spans import fade, quiet_mean, span_limits, states_of, steady_ranges
from ..solvers.sub_band import FineSolver, SubBandRows
from .bins import adjacent_runs

#: The most steady stretches that are told apart, and the most states, which bounds the time.
MOST_STEPS, MOST_STATES = 64, 8
#: Rows that step are solved together over at most so many skirts; for speed and memory only.
SKIRTS_TOGETHER = 8

Index: TypeAlias = slice | np.ndarray


class Measured(NamedTuple):
    """The powers of one input's channels in a sub-band, over the spectra of one solve."""

    #: The input's model, with the gains of the sub-band's channels alone.
    model: InputModel
    #: The powers as they were recorded, and without bursts.
    powers: IntervalPowers
    quiet: IntervalPowers
    #: Which channels' powers step, ``(nchan,)``.
    stepping: np.ndarray
    #: The channels' weights, ``(nchan,)``.
    weight: np.ndarray
    #: The sub-band's rows that have data, and the channel of each.
    rows: np.ndarray
    which: np.ndarray

    def sky(self, intervals: Index, channels: Index) -> Sky | None:
        """Return the sky of some channels in some intervals of time, unless all are dead."""
        model = replace(self.model, gain=self.model.gain[channels])
        power, seen = quiet_mean(self.powers, self.quiet, intervals)
        return estimate_sky(model, model.noise, power[channels], seen[channels])

    def unit(self, intervals: Index, channels: Index, sky: Sky) -> float:
        """Return the power of weighted values that a signal of 1 stands for, in that ``sky``.

        Bursts count here, or their fine frequencies would all be taken for lines.
        """
        model = self.model
        alive = sky.signal > 0
        power = self.powers.mean(intervals)[0][channels].clip(1e-30)
        weight = (self.weight[channels] * sky.clipping_gain)[alive]
        found = np.add(*model.noise.split(power[alive])) * abs(weight) ** 2
        expected = model.noise_gain * sky.signal[alive] + sky.noise[alive]
        return float(np.median(found / expected))


class State(NamedTuple):
    """A sub-band's rows from number ``first`` on, faded to zero outside one state's times."""

    first: int
    rows: SubBandRows


def steps_in(
    whole: SubBandRows, measured: Measured, start: int, count: int
) -> Iterator[tuple[slice, Iterator[State]]]:
    """Yield the ranges of rows within a skirt of a channel whose power steps, with their states.

    The rows hold the recorded spectra from ``start`` on, for ``count`` fine ones.
    """
    if not measured.stepping.any():
        return
    skirt = whole.skirt
    rows = measured.rows[measured.stepping[measured.which]]
    for run in adjacent_runs(rows, 2 * skirt):
        lo = max(rows[run.start] - skirt, 0)
        hi = min(rows[run.stop - 1] + skirt + 1, len(whole.values))
        pieces = -(-(hi - lo) // (SKIRTS_TOGETHER * skirt))
        limits = np.linspace(lo, hi, pieces + 1).astype(int).tolist()
        for some in starmap(slice, pairwise(limits)):
            yield some, _states(whole, measured, some, start, count)


def _states(
    whole: SubBandRows, measured: Measured, some: slice, start: int, count: int
) -> Iterator[State]:
    """Split ``some`` rows of ``whole``, with their skirts, into states that add up to them.

    The states share one array, so each must be used before the next is asked for.
    """
    lo = max(some.start - whole.skirt, 0)
    hi = min(some.stop + whole.skirt, len(whole.values))
    inside = (lo < measured.rows) & (measured.rows < hi)
    channels, which = np.unique(measured.which[inside], return_inverse=True)
    if not len(channels):
        return
    quiet = measured.quiet.of_channels(channels)
    ranges = steady_ranges(quiet, MOST_STEPS)
    labels = states_of(quiet, ranges, MOST_STATES)
    limits = span_limits(measured.powers.of_channels(channels), quiet, ranges)
    values = aligned((hi - lo, whole.values.shape[1]), np.complex64)
    for label in range(labels.max() + 1):
        active = labels == label
        if (sky := measured.sky(active, channels)) is None:
            continue
        share = sum(
            fade(*own, start, values.shape[1])
            for intervals, own in zip(ranges, limits, strict=True)
            if active[intervals.start]
        )
        np.multiply(whole.values[lo:hi], share, out=values)
        unit = measured.unit(active, channels, sky)
        # In a single transform, a state has power for only its share of the time.
        unit *= active.mean() if count == 1 else 1
        sky = by_row(sky, measured.rows[inside] - lo, which, hi - lo)
        rows = whole._replace(
            values=values, sky=sky, weight=whole.weight[lo:hi], unit=unit
        )
        yield State(lo, rows._replace(duration=float(np.sum(share))))


def solve_rows(
    rows: SubBandRows,
    steps: Iterator[tuple[slice, Iterator[State]]],
    solver_of: Callable[[SubBandRows], FineSolver],
    length: int,
    origin: int,
    out: np.ndarray,
    first: int,
) -> Iterator[int]:
    """Do `.FineSky.fill`, for rows of ``length`` bins that begin at the bin ``origin``."""
    first -= origin  # From here on, it counts from row 0.
    last = first + out.shape[1]
    # Rows whose powers step are solved first, since solving the others overwrites them.
    stepped = []
    steady = np.ones(len(rows.values), bool)
    for some, states in steps:
        steady[some] = False
        lo, hi = max(some.start * length, first), min(some.stop * length, last)
        if lo >= hi:
            continue
        piece = np.zeros((len(out), hi - lo), np.complex64)
        for state in states:
            at = lo - state.first * length
            piece += solver_of(state.rows).solved(at, hi - lo)
        stepped.append((lo, piece))
    whole = solver_of(rows)
    for group in whole.groups(first, last):
        if steady[group.start : group.stop].any():
            whole.solve(group, out, first)
        for at, piece in stepped:
            lo = max(group.start * length, at)
            hi = min(group.stop * length, at + piece.shape[1])
            if lo < hi:
                out[:, lo - first : hi - first] = piece[:, lo - at : hi - at]
        yield origin + group.stop * length


def by_row(sky: Sky, rows: np.ndarray, channels: np.ndarray, nrow: int) -> Sky:
    """Spread a sky that is given by channel over ``nrow`` rows.

    Row ``rows[i]`` gets the values of channel ``channels[i]``, and the other rows get zeros.
    """
    values = np.zeros((4, nrow))
    by_channel = np.broadcast_arrays(sky.signal, sky.noise, sky.phis, sky.clipping_gain)
    values[:, rows] = np.array(by_channel)[:, channels]
    signal, noise, phis, clipping_gain = values
    return Sky(signal, noise, sky.phi, phis, clipping_gain)
