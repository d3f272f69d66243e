"""Fine spectra of a few tens of channels, over their own stretch of time.

The bank couples only neighbours, so a sub-band with a skirt on either side can be solved
alone. Frequencies are the timestream's, in units of a recorded channel's width.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

from ..bank.window import resampled, unit_gain
from ..kernels.cholesky import stretches
from ..kernels.packed import Packed
from ..kernels.scratch import Scratch, fast_length, tile_rows
from ..kernels.transpose import lay_out
from ..recording.folding import Folded
from ..recording.recording import Fetched
from ..recording.screening import Absurd
from ..solvers import sub_band as solver
from ..solvers.adaptive import InputModel, sub_band_sky
from ..solvers.block import Bank, Block, ChannelTotals
from ..solvers.clipping import REACH, Burst, ClippingRepair, find_clipping
from ..solvers.coloured import Coloured, Sky, far_leakage_matters
from ..support.notes import Notes
from ..support.values import Value, derived
from .levels import Levels

#: Bytes that are read at a time, and values whose gaps are filled at a time.
READ, MENDED = 1 << 23, 1 << 21


class SpectraPiece(NamedTuple):
    """Spectra ``start`` to ``stop``, as they were read, and where to note any burst."""

    start: int
    stop: int
    decode: Fetched
    notes: Notes


class SubBand(Value):
    """What it takes to know the sky from ``low`` to ``high``.

    Row r holds channel ``first + r``, and once solved, the sky from there to the next.

    Parameters
    ----------
    known : list of Input
        For each of the problem's inputs.
    """

    _folded: Folded | None = None
    #: The share of the channels that lie beyond their ends in each spectrum, if folded.
    _absent: np.ndarray | float = 0.0

    def __init__(
        self, levels: Levels, known: list[InputModel], low: float, high: float
    ) -> None:
        self.levels, self.known, self.problem = levels, known, levels.problem
        self.recording = self.problem.recording
        bank, skirt = self.problem.bank, skirt_for(levels.phi)
        places = np.arange(math.floor(low) - skirt, math.ceil(high) + skirt + 1)
        # Nothing is carried across a channel that is absent, so the skirt ends there.
        absent = places[bank.column[places % bank.nfft] < 0]
        self.first = int(absent[absent <= low].max(initial=places[0]))
        last = absent[absent >= high].min(initial=places[-1])
        self.bins = np.arange(self.first, last + 1) % bank.nfft
        self.nrow, each = len(self.bins), bank.column[self.bins]
        each[0] = -1  # It would hear the sky below it, which has no row.
        #: The rows with data; their channels in the band, once each; and which each has.
        self.rows = np.flatnonzero(each >= 0)
        self.channels, at, self.which = np.unique(
            each[self.rows], return_index=True, return_inverse=True
        )
        #: The row into which each of those channels is read.
        self.home = self.rows[at]

    def along(self, folded: Folded) -> Self:
        """Return the same channels, read along a sweep."""
        absent = folded.absent(self.problem.band.columns[self.channels])
        return self.changed(recording=folded.recording, _absent=absent, _folded=folded)

    @derived
    def _quiet(self) -> bool:
        return far_leakage_matters(self.problem.bank.taps, self.levels.phi)

    @derived
    def _bank(self) -> Bank:
        """The bank that is just wide enough for the channels."""
        whole = self.problem.bank
        if len(self.channels) == len(whole.bins) and self.problem.band.complete:
            return whole
        bins = whole.bins[self.channels]
        if not whole.real:
            bins = (bins - self.first) % whole.nfft
        nfft = fast_length(int(np.ptp(bins)) + 3)
        window = unit_gain(resampled(self.problem.pfb.window, nfft))
        return Bank(window, False, bins - bins.min())

    def fetches(
        self, start: int, stop: int, absurd: list[Absurd], notes: Notes
    ) -> Iterator[SpectraPiece]:
        """Read these spectra of all inputs, a part at a time."""
        problem = self.problem
        step = (
            max(READ // self.recording.fetched_bytes(len(self.channels)) // 64, 1) * 64
        )
        which = problem.inputs, problem.band.columns[self.channels]
        reach = REACH if self.known[0].noise.clipper else 0
        for lo in range(start, stop if len(self.channels) else start, step):
            hi = min(lo + step, stop)
            decode = self.recording.fetch(lo - reach, hi + reach, *which, absurd=absurd)
            yield SpectraPiece(lo, hi, decode, notes)

    def spectra(
        self,
        n: int,
        fetches: Iterable[SpectraPiece],
        start: int,
        window: np.ndarray,
        gain: float,
        out: np.ndarray | None,
        first: int,
        scratch: Scratch,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Put the problem's input n, from spectrum ``start`` on, through a fine bank.

        Parameters
        ----------
        window : ndarray, shape (ntap, length)
            Of that bank, at the recorded spectra.
        gain : float
            A factor on the result.
        out : complex64 ndarray, shape (count, nbin), or None
            For fine spectra, from bin ``first`` on. None gives one spectrum of all rows,
            in the work space.

        Returns
        -------
        spectra : ndarray
        lost : ndarray, shape ((count + ntap − 1)·length,)
            The share of each recorded spectrum that is missing.
        """
        count, length = 1 if out is None else len(out), window.shape[1]
        lost = np.empty((count + len(window) - 1) * length, np.float32)
        values = solver.room_for(self.nrow, len(lost), scratch)
        values[:, len(lost) :] = 0
        if out is None:
            out = values.reshape(1, -1)[:, : self.nrow * length]
            first = self.first * length
        if not len(self.channels):  # It lies between two runs.
            out[...] = 0
            return out, np.zeros_like(lost)
        totals = self._read(n, fetches, start, values, lost, scratch)
        if (found := self._sky(n, totals)) is None:
            out[...] = 0
            return out, lost
        sky, unit = found
        self._fill_gaps(n, start, values, lost, totals, sky, scratch)
        rows = self._completed(n, values, sky, unit)
        y = solver.transformed(rows, window, count, scratch)
        first -= self.first * length
        solver.solve(self.problem.bank, rows, window, y, gain, out, first, scratch)
        return out, lost

    def _read(
        self,
        n: int,
        fetches: Iterable[SpectraPiece],
        start: int,
        values: np.ndarray,
        lost: np.ndarray,
        scratch: Scratch,
    ) -> ChannelTotals:
        """Lay the channels out in their rows, with zeros for what is missing."""
        width = len(self.channels)
        totals = ChannelTotals(1, width, self.known[n].noise.limit)
        shape = (tile_rows(8 * width, 16) // 8 * 8, 1, width)
        room = scratch.array("tile", shape, np.complex64)
        for first, last, fetched, notes in fetches:
            own = fetched.only(slice(n, n + 1))
            decode, how, burst = self._restoring(n, own, first, last, scratch)
            if burst:
                notes.note(burst=self._located(burst))
            for lo in range(first, last, len(room)):
                tile = room[: last - lo]
                decode(lo, tile)
                lost[lo - start :][: len(tile)] = totals.add(tile, lo, how)[:, 0]
                pairs = tile.view(np.float32)[:, 0]
                lay_out(pairs, 0, self.home, values.view(np.float32), lo - start)
        return totals

    def _restoring(
        self, n: int, own: Fetched, start: int, stop: int, scratch: Scratch
    ) -> ClippingRepair:
        """Find the clipping in spectra of input n alone."""
        noise, bounds = self.known[n].noise, self.known[n].bounds[None, self.channels]
        return find_clipping(own, start, stop, noise, bounds, scratch)

    def _located(self, burst: Burst) -> Burst:
        """Give a burst its channel in the band, and its spectrum in the whole recording."""
        channel, t = int(self.channels[burst.channel]), burst.spectrum
        if folded := self._folded:
            first = int(folded.firsts[self.problem.band.columns[channel]])
            t = first + (t + folded.origin - first) % folded.length
        return Burst(burst.share, t, channel)

    def _weight(self, n: int) -> np.ndarray:
        return (self.problem.weight[n] * self.known[n].scale)[self.channels]

    def _sky(self, n: int, totals: ChannelTotals) -> tuple[Sky, float] | None:
        """Return the channels' powers and their unit, unless all are dead."""
        problem, each = self.problem, self.known[n]
        usual = self.levels.power[problem.inputs[n], self.channels]
        power, seen = totals.power[0].astype(float), totals.seen[0]
        noise = each.noise.unlimited() if totals.beyond[0] else each.noise
        if not (alive := power * each.gain[self.channels] > 0).any():
            return None
        sky = sub_band_sky(each, self.channels, noise, power, seen, usual)
        split = noise.split(power[alive])
        weight = self._weight(n)[alive].astype(complex)
        found = (split.signal + split.noise) * abs(weight) ** 2
        expected = each.noise_gain * sky.signal[alive] + sky.noise[alive]
        return sky, float(np.median(found / expected))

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
        """Replace what is missing by its expectation, which is zero far from any data."""
        width = len(self.channels)
        gaps = np.flatnonzero(
            lost - self._absent > (np.sum(totals.seen == 0) + 0.5) / width
        )
        if not len(gaps):
            return
        problem, length = self.problem, self.recording.description.length
        coloured = Coloured(self._bank, self.known[n].least_phi, alone=True)
        pad, weight = coloured.pad, self._weight(n)[None]
        before = np.append(0, np.cumsum(lost < 1))
        near = before[(gaps + pad).clip(max=len(lost))] > before[(gaps - pad).clip(0)]
        which = problem.inputs[n : n + 1], problem.band.columns[self.channels]
        step = max(MENDED // width, 4 * pad)
        for first, last in stretches(gaps[near], 0, 0, len(lost)):
            for lo in range(first, last, step):
                hi = min(lo + step, last)
                span = start + lo - pad, start + hi + pad
                own = self.recording.fetch(*span, *which)
                decode, how, _ = self._restoring(n, own, *span, scratch)
                block = Block(
                    self._bank, weight, decode, *span, length, scratch, unclipping=how
                )
                spectra = block.spectra("around gap")
                coloured.fill_gaps(block, Packed.floats(spectra, span[0]), 0, sky)
                values[self.home, lo:hi] = np.nan_to_num(
                    spectra[pad:-pad, 0], posinf=0, neginf=0
                ).T

    def _completed(
        self, n: int, values: np.ndarray, sky: Sky, unit: float
    ) -> solver.SubBandRows:
        """Fill the other rows: zeros if absent, and mirror images beyond a real band's ends."""

        def spread(by_channel: np.ndarray) -> np.ndarray:
            out = np.zeros(self.nrow, np.result_type(by_channel, float))
            out[self.rows] = by_channel[self.which]
            return out

        bank, homes = self.problem.bank, self.home[self.which]
        weight = spread(self._weight(n))
        values[np.setdiff1d(np.arange(self.nrow), self.rows)] = 0
        for row in np.flatnonzero(self.rows != homes):
            values[self.rows[row]] = values[homes[row]]
        for row in np.flatnonzero(bank.real & (2 * self.bins % bank.nfft == 0)):
            phase = np.exp(1j * np.angle(weight[row])).round(7)
            values[row] = (values[row] * phase.astype(np.complex64)).real
            weight[row] = abs(weight[row])
        for row in np.flatnonzero(bank.real & (self.bins > bank.nfft // 2)):
            np.conjugate(values[row], out=values[row])
            weight[row] = weight[row].conjugate()
        sky = Sky(spread(sky.signal), spread(sky.noise), sky.phi)
        return solver.SubBandRows(values, sky, weight, unit, self._quiet)


def skirt_for(phi: float) -> int:
    """Return the channels beyond which a sub-band's end is forgotten.

    That is slowest at the old edges, where its error falls by about 4φ in each channel.
    """
    return int(np.clip(1.6 / max(phi, 1e-3), 8, 256))
