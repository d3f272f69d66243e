"""Finely resolved spectra of the sky under a run of recorded channels, with no timestream.

Each recorded channel is Fourier transformed along time, by a *fine bank*. At each fine
frequency, `.solvers.sub_band` then solves across the channels for the sky. The recording's bank
couples only neighbours, so a sub-band can be solved alone if it has a *skirt* of extra channels
on either side, in which the error from its ends dies away.

Frequencies are the timestream's, in units of a recorded channel's width, and times are in
recorded spectra. φ is the quantization noise over the signal, in amplitude.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..bank.window import resampled, unit_gain
from ..kernels.intake import take_in_rows
from ..kernels.packed import Packed
from ..kernels.scratch import Scratch, fast_length, tile_rows
from ..kernels.simd.vector import NARROW
from ..kernels.transpose import lay_out
from ..recording.excision import by_speed
from ..recording.folding import Folded
from ..recording.recording import Fetched
from ..recording.screening import Absurd
from ..solvers import sub_band as solver
from ..solvers.around_gaps import Strided
from ..solvers.block import ALL, Bank, ChannelTotals, Decode, IntervalPowers
from ..solvers.clipping import CLIPPING_REACH, Burst, ClippingRepair, find_clipping
from ..solvers.coloured import Coloured, Sky, far_leakage_matters
from ..solvers.completion import Missing
from ..solvers.sky import InputModel
from ..solvers.spans import (
    stepping,
    unsteady,
    with_margins,
    without_bursts,
)
from ..solvers.staircase import extend_ends
from ..solvers.steady import tabulated_phi_below
from ..solvers.sub_band import SKIRT_LIMITS, skirt_for
from ..support.notes import Notes
from ..support.values import Value, derived
from .bins import adjacent_runs
from .problem import Problem
from .sub_band_states import Measured, by_row, solve_rows, steps_in

#: Pieces of a dump that are read together, as it is stored channel by channel; for speed only.
DUMP_PIECES = 32
#: Bytes that are read at a time; for speed only.
READ_BYTES = 1 << 23
#: Damaged spectra that are within so many of each other are read again together; for speed only.
REREAD_ROWS = 512


class SpectraPiece(NamedTuple):
    """Recorded spectra ``start`` to ``stop``, not yet decoded, and where to note any burst."""

    start: int
    stop: int
    decode: Fetched
    notes: Notes


class FineSky(NamedTuple):
    """The sky of one input in a sub-band, which is solved for as it is asked for."""

    #: ``fill(out, first)`` puts the fine spectra from bin ``first`` on in ``out``, complex64
    #: ``(count, nbin)``, where bin b has the frequency ``b / length``. It goes up the band, and
    #: now and then yields the bin that it has reached. It can be called only once.
    fill: Callable[[np.ndarray, int], Iterator[int]]
    #: Room for one fine spectrum of all rows, from the first row's first bin on, if the window
    #: has one tap. Any slice of it may serve as ``out``.
    room: np.ndarray
    #: The fraction of the sub-band's channels that each recorded spectrum lacks.
    lost: np.ndarray


def _zeros(out: np.ndarray, first: int) -> Iterator[int]:
    out[...] = 0
    yield first + out.shape[1]


class SubBand(Value):
    """The recorded channels that it takes to solve for the sky between two frequencies.

    Read them with `fetches`, and pass what that gives to `sky` for each input.

    The solver works on *rows*. Row r is the channel that is centred on the frequency
    ``first + r``, and once solved, the sky from there to the next centre. A row may have no
    data. Two rows may have the same channel, where a skirt passes an end of the band, and so
    wraps round or is mirrored.

    Parameters
    ----------
    problem : Problem
        Its `~.Problem.widened` band gives the channels.
    models : list of InputModel
        One for each of the problem's inputs, in that band.
    phi : float
        The least φ that the data may have, which sets the width of the skirts.
    low, high : float
        The frequencies between which the sky is wanted, in recorded channels, in the
        timestream of ``problem`` as it is given. The skirts are added to them.
    """

    #: Set by `along`: the stretch of time that is read of each channel.
    _folded: Folded | None = None

    def __init__(
        self,
        problem: Problem,
        models: list[InputModel],
        phi: float,
        low: float,
        high: float,
    ) -> None:
        self.problem = problem.widened
        self.recording = problem.recording
        self.models = models
        self.phi = phi
        bank = self.problem.bank
        skirt = min(skirt_for(phi), _overlapping(problem, low, high))
        places = np.arange(math.floor(low) - skirt, math.ceil(high) + skirt + 1)
        # Nothing is carried across a channel that is absent, so the skirt ends there.
        absent = places[bank.column[(places + problem.shift) % bank.nfft] < 0]
        self.first = int(absent[absent <= low].max(initial=places[0]))
        last = absent[absent >= high].min(initial=places[-1])
        #: The bin of each row, in the widened problem's bank.
        self.bins = (np.arange(self.first, last + 1) + problem.shift) % bank.nfft
        self.nrow = len(self.bins)
        columns = bank.column[self.bins]
        # The first channel holds sky from below it, for which there is no row.
        columns[0] = -1
        #: The rows with data.
        self.rows = np.flatnonzero(columns >= 0)
        #: Their channels' indices in the widened band, once each. ``rows[i]`` has the channel
        #: ``channels[which[i]]``.
        self.channels, at, self.which = np.unique(
            columns[self.rows], return_index=True, return_inverse=True
        )
        #: The row into which each of those channels is read.
        self.home = self.rows[at]

    def along(self, folded: Folded) -> Self:
        """Return this sub-band with each channel read at its own time along a dispersion sweep.

        Times given to the result count in ``folded.recording``, from 0 to ``folded.length``.
        """
        return self.changed(recording=folded.recording, _folded=folded)

    @property
    def _of_dump(self) -> bool:
        """Whether the recording is a dump, in which each channel has its own short stretch."""
        return self.problem.recording.spans is not None

    def _stretches(self, start: int, count: int) -> Folded | None:
        """Return what ``count`` spectra from ``start`` on hold of each channel, if that differs."""
        if self._folded or not self._of_dump:
            return self._folded
        firsts = np.full(self.recording.description.width, start)
        return Folded(self.recording, firsts, start, count)

    @derived
    def _low_noise(self) -> bool:
        """Whether the noise is too low to hide what comes from beyond the next channel."""
        return far_leakage_matters(self.problem.bank.taps, self.phi)

    @derived
    def _bank(self) -> Bank:
        """A bank that is just wide enough for the sub-band's channels, to fill their gaps."""
        whole = self.problem.bank
        if len(self.channels) == len(whole.bins) and self.problem.band.complete:
            return whole
        bins = whole.bins[self.channels]
        if not whole.real:
            bins = (bins - self.bins[0]) % whole.nfft
        nfft = fast_length(int(np.ptp(bins)) + 3)
        window = unit_gain(resampled(self.problem.pfb.window, nfft))
        return Bank(window, False, bins - bins.min())

    def fetches(
        self, start: int, stop: int, absurd: list[Absurd], notes: Notes
    ) -> Iterator[SpectraPiece]:
        """Read the recorded spectra ``start`` to ``stop`` of all inputs, a piece at a time.

        Values too large to be data are added to ``absurd``. Bursts that clip will be noted in
        ``notes``, once `sky` decodes the pieces.
        """
        problem = self.problem
        step = (
            max(READ_BYTES // self.recording.fetched_bytes(len(self.channels)) // 64, 1)
            * 64
        )
        which = problem.inputs, problem.band.columns[self.channels]
        reach = CLIPPING_REACH if self.models[0].noise.clipper else 0
        read = step * (DUMP_PIECES if problem.recording.by_channel else 1)
        for lo in range(start, stop if len(self.channels) else start, read):
            hi = min(lo + read, stop)
            decode = self.recording.fetch(lo - reach, hi + reach, *which, absurd=absurd)
            for first in range(lo, hi, step):
                for part in by_speed(decode, first, min(first + step, hi), reach):
                    yield SpectraPiece(*part, notes)

    def sky(
        self,
        n: int,
        fetches: Iterable[SpectraPiece],
        start: int,
        window: np.ndarray,
        count: int,
        gain: float,
        scratch: Scratch,
    ) -> FineSky:
        """Decode and measure one input, and return its sky, which is zero if it has no data.

        Parameters
        ----------
        n : int
            An index into the problem's inputs.
        fetches : iterable of SpectraPiece
            What `fetches` gave for the ``(count + ntap − 1)·length`` spectra from ``start`` on.
        start : int
            The recorded spectrum at which the first window begins.
        window : ndarray, shape (ntap, length)
            The fine bank's, with a weight for each recorded spectrum. It cuts each recorded
            channel into ``length`` fine bins, and moves on by ``length`` spectra at a time.
        count : int
            The number of fine spectra.
        gain : float
            A factor on the result.
        scratch : Scratch
            It holds the result.
        """
        lost = np.zeros((count + len(window) - 1) * window.shape[1], np.float32)
        values, room = solver.room_for(
            self.nrow, len(lost), skirt_for(self.phi), scratch
        )
        values[:, len(lost) :] = 0
        if not len(self.channels):  # It lies between two runs.
            return FineSky(_zeros, room, lost)
        totals = self._read(n, fetches, start, values, lost, scratch)
        measured = self._measured(n, totals)
        if (sky := measured.sky(ALL, ALL)) is None:
            return FineSky(_zeros, room, lost)
        self._fill_gaps(n, start, values, lost, totals, sky, scratch)
        rows = self._completed(n, values, sky, measured.unit(ALL, ALL, sky))
        rows = rows._replace(bursts=measured.quiet is not measured.powers)
        if self._of_dump and (stretches := self._stretches(start, len(lost))):
            self._extend_ends(rows, stretches)
        solver_of = partial(
            solver.FineSolver,
            self.problem.bank,
            window=window,
            count=count,
            gain=gain,
            scratch=scratch,
        )
        steps = steps_in(rows, measured, start, count)
        length = window.shape[1]
        fill = partial(solve_rows, rows, steps, solver_of, length, self.first * length)
        return FineSky(fill, room, lost)

    def _measured(self, n: int, totals: ChannelTotals) -> Measured:
        """Find the bursts and the steps in the ``totals`` of input n."""
        model = self.models[n]
        noise = model.noise.unlimited() if totals.beyond[0] else model.noise
        model = replace(model, noise=noise, gain=model.gain[self.channels])
        powers = totals.by_interval(0)
        layout = self.problem.weight[n, self.channels], self.rows, self.which
        if not unsteady(powers):
            return Measured(
                model, powers, powers, np.zeros(len(self.channels), bool), *layout
            )
        quiet = without_bursts(with_margins(totals, 0, partial(self._fetch, n)), noise)
        own = slice(
            powers.first - quiet.first, powers.first - quiet.first + len(powers.sums)
        )
        quiet = IntervalPowers(powers.first, quiet.sums[own], quiet.seen[own])
        # The steps in a dump are those of its burst, which is spread out by dispersion.
        return Measured(
            model, powers, quiet, stepping(quiet) & (not self._of_dump), *layout
        )

    def _extend_ends(self, rows: solver.SubBandRows, stretches: Folded) -> None:
        """Give a dump's rows their expected values, just beyond the ends of their channels."""
        columns = self.problem.band.columns[self.channels[self.which]]
        spans, present = np.zeros((2, 2, self.nrow), int)
        first = stretches.firsts[columns] - stretches.origin
        spans[:, self.rows] = first, first + stretches.length
        present[:, self.rows] = stretches.stored(columns)
        extend_ends(self.problem.bank, rows, spans, present)

    def _fetch(self, n: int, start: int, stop: int) -> Decode:
        """Read the spectra ``start`` to ``stop`` of the sub-band's channels, for input n alone."""
        problem = self.problem
        columns = problem.band.columns[self.channels]
        return self.recording.fetch(start, stop, problem.inputs[n : n + 1], columns)

    def _read(
        self,
        n: int,
        fetches: Iterable[SpectraPiece],
        start: int,
        values: np.ndarray,
        lost: np.ndarray,
        scratch: Scratch,
    ) -> ChannelTotals:
        """Decode input n into the ``home`` rows of ``values``, and return its channels' powers.

        ``values`` is ``(nrow, at least len(lost))``, begins at spectrum ``start``, and gets zeros
        for what is missing. ``lost`` gets the fraction of the channels that each spectrum lacks.
        """
        width = len(self.channels)
        span = start, start + len(lost)
        totals = ChannelTotals(1, width, self.models[n].noise.limit, span, scratch)
        shape = (tile_rows(8 * width, 16) // 8 * 8, 1, width)
        room = scratch.array("tile", shape, np.complex64)
        for first, last, fetched, notes in fetches:
            own = fetched.only(slice(n, n + 1))
            decode, how, burst = self._restoring(n, own, first, last, scratch)
            if burst:
                notes.note(burst=self._renumbered(burst))
            lined_up = (first - start) % 8 == 0
            if (
                isinstance(decode, Packed)
                and decode.quick
                and decode.bps < 32
                and lined_up
            ):
                intake = totals.intake(last - first, start, lost.reshape(-1, 1), how)
                work = scratch.array("turned", (64, NARROW), np.float32)
                pairs = values.view(np.float32)
                take_in_rows(decode, first, last, intake, self.home, work, pairs)
                continue
            for lo in range(first, last, len(room)):
                tile = room[: last - lo]
                decode(lo, tile)
                lost[lo - start :][: len(tile)] = totals.add(tile, lo, how)[:, 0]
                pairs = tile.view(np.float32)[:, 0]
                lay_out(pairs, self.home, values.view(np.float32), lo - start)
        return totals

    def _restoring(
        self, n: int, own: Decode, start: int, stop: int, scratch: Scratch
    ) -> ClippingRepair:
        """Find how to undo clipping in spectra ``start`` to ``stop``; ``own`` decodes input n."""
        noise = self.models[n].noise
        bounds = self.models[n].burst_threshold[None, self.channels]
        return find_clipping(own, start, stop, noise, bounds, scratch)

    def _renumbered(self, burst: Burst) -> Burst:
        """Renumber a burst: its channel in the widened band, its spectrum in the recording."""
        channel = int(self.channels[burst.channel])
        t = burst.spectrum
        if folded := self._folded:
            first = int(folded.firsts[self.problem.band.columns[channel]])
            t = first + (t + folded.origin - first) % folded.length
        return Burst(burst.share, t, channel)

    def _fill_gaps(
        self,
        n: int,
        start: int,
        values: np.ndarray,
        lost: np.ndarray,
        totals: ChannelTotals,
        sky: Sky,
        scratch: Scratch,
    ) -> None:
        """Replace what is missing in ``values`` by its expectation, given the data around it.

        ``values``, ``lost`` and ``totals`` are as `_read` left them, from spectrum ``start`` on.
        """
        width = len(self.channels)
        # Channels that have no data at all, or lie outside the recording, make no gap.
        live = self.problem.band.columns[self.channels[totals.seen[0] > 0]]
        stretches = self._stretches(start, len(lost))
        present = len(live) * (1 - stretches.absent(live) if stretches else 1)
        gaps = np.flatnonzero(lost > 1 - (present - 0.5) / width)
        if not len(gaps):
            return
        alive = sky.signal > 0
        found = [Missing(gaps[:0], gaps[:0], gaps[lost[gaps] == 1])]
        partly = gaps[lost[gaps] < 1]
        # Zeros do not show what was missing, so the recording is asked again.
        which = self.problem.inputs[n : n + 1], self.problem.band.columns[self.channels]
        for run in adjacent_runs(partly, REREAD_ROWS) if len(partly) else ():
            lo, stop = partly[run.start], partly[run.stop - 1] + 1
            for mask in self.recording.missing(start + lo, start + stop, *which):
                rows = partly[slice(*np.searchsorted(partly, [lo, lo + len(mask)]))]
                found.append(Missing.among(rows, mask[rows - lo, 0], alive))
                lo += len(mask)
        rows, channels, gone = map(np.concatenate, zip(*found, strict=True))
        phi = max(tabulated_phi_below(sky.phi), self.models[n].least_phi)
        Coloured(self._bank, phi, alone=True).fill_gaps(
            Strided(values.reshape(-1), len(lost), 1, self.home * values.shape[1]),
            Missing(rows, channels, np.sort(gone)),
            self.problem.weight[n, self.channels],
            sky,
            scratch,
        )

    def _completed(
        self, n: int, values: np.ndarray, sky: Sky, unit: float
    ) -> solver.SubBandRows:
        """Fill the rows of ``values`` that `_read` left, in place, and return all for the solver.

        A row without data gets zeros, and one that repeats a channel gets a copy, which is
        conjugated beyond a real band's ends. ``unit`` is what `Measured.unit` gave for ``sky``.
        """
        bank = self.problem.bank
        homes = self.home[self.which]
        weight = np.zeros(self.nrow, complex)
        weight[self.rows] = self.problem.weight[n, self.channels[self.which]]
        values[np.setdiff1d(np.arange(self.nrow), self.rows)] = 0
        for row in np.flatnonzero(self.rows != homes):
            values[self.rows[row]] = values[homes[row]]
        # The DC and Nyquist channels of a real band are real, once their gain's phase is undone.
        for row in np.flatnonzero(bank.real & (2 * self.bins % bank.nfft == 0)):
            phase = np.exp(1j * np.angle(weight[row])).round(7)
            values[row] = (values[row] * phase.astype(np.complex64)).real
            weight[row] = abs(weight[row])
        for row in np.flatnonzero(bank.real & (self.bins > bank.nfft // 2)):
            np.conjugate(values[row], out=values[row])
            weight[row] = weight[row].conjugate()
        sky = by_row(sky, self.rows, self.which, self.nrow)
        return solver.SubBandRows(
            values, sky, weight, unit, self._low_noise, skirt_for(self.phi)
        )


def _overlapping(problem: Problem, low: float, high: float) -> int:
    """Return the widest skirt that is of use between two frequencies.

    In a dump, that is as far as channels share any time with those at either end.
    """
    if (spans := problem.recording.spans) is None:
        return SKIRT_LIMITS[1]
    wide = problem.widened
    steps = np.arange(SKIRT_LIMITS[1])
    places = np.array([math.ceil(low) - steps, math.floor(high) + steps])
    channels = wide.bank.column[(places + problem.shift) % wide.bank.nfft]
    first, last = spans[wide.band.columns[channels]].T
    apart = ((first >= last[0]) | (last <= first[0])) & (channels[:, 0] >= 0)
    shared = ~apart & (channels.T >= 0)
    return max(int(steps[shared.any(1)].max(initial=0)) + 3, SKIRT_LIMITS[0])
