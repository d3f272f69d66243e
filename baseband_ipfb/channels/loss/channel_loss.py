"""The fraction of each new channel that is missing, from the gaps in the recorded channels."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from ...bank.pfb import PFB
from ...recording.gaps import Gaps, gaps_in
from ...runtime.runner import Runner
from ...signals.losses import Detail, FrameReport, LossReport, energy_between, windowed
from ...signals.signal import by_frame
from ...signals.timestream import Timestream
from ...support.values import Value, derived
from ..new_channels import PROTOTYPE
from ..plan import Plan
from ..sweep import Sweep
from .gains import LossAndGain, loss_and_gain
from .overlaps import ChannelOverlaps
from .recorded_levels import LEVEL_CELL, RecordedLevels

#: The most steps of time into which a tap of the new bank's window is cut, to weight a gap by
#: where it falls: without dispersion, and with it, when the gap is blurred anyway.
TAP_STEPS, DISPERSED_TAP_STEPS = 64, 2
#: A piece with data for less than this time, in recorded spectra, has them only by rounding.
TIME_ROUNDING = 1e-3
#: Values that are worked on at a time, to bound the memory.
LOSS_BATCH = 1 << 20
#: Along a sweep, the levels of channels that lie within so many spectra are read together.
READ_TOGETHER = 1 << 15


class _PartlyLostError(Exception):
    """A recorded spectrum has lost some channels and not others."""


class ChannelLoss(Value):
    """The losses of the new channels of ``plan``, from those of the timestream ``source``.

    There are two methods. If only whole recorded spectra are lost, or no detail by channel is
    wanted, the timestream's own report is averaged over the new bank's windows, which is cheap.
    Otherwise, and whenever the delays between channels are removed, each new channel is cut
    into *pieces* that come from one recorded channel each, and their gaps are looked up.
    Adjacent new channels that must lose the same are one *kind*, and are worked out once.
    `.ChannelOverlaps` lists the pieces and the kinds.

    Times are in recorded spectra. The second method works at *points* in time: one for each new
    spectrum, or about one for each recorded spectrum if the new ones are shorter than that.
    """

    def __init__(self, source: Timestream, plan: Plan) -> None:
        self.source = source
        self.plan = plan
        self.channels = plan.channels
        self.problem = source.problem
        #: The delays of any dispersion, even if it is removed only within each channel.
        #: ``plan.sweep``, unlike this, is None unless it is removed between channels too.
        self.sweep = Sweep(plan.timing) if plan.corrections.dm else None
        #: New spectra for each point.
        self.every = max(int(1 / plan.channels.factor), 1)
        #: Recorded spectra from one point to the next.
        self.step = float(self.every * plan.channels.factor)

    def report(self, run: Runner, start: int, stop: int, detail: Detail) -> LossReport:
        """Report what the new spectra ``start`` to ``stop`` lack, with a row for each.

        If the delays between channels are removed, `.Detail.ERROR` gives only the missing
        fraction, as `.Detail.INPUT` does.
        """
        by_input = detail in (Detail.INPUT, Detail.ERROR)
        if self.plan.sweep:  # Each channel meets a gap at its own time.
            found = self._by_piece(run, start, stop, detail is Detail.POWER)
            return LossReport(found.lost.mean(2, keepdims=True)) if by_input else found
        if by_input:
            report = by_frame(self.source, run, detail)
            return LossReport(self._smeared(report, start, stop, detail))
        with suppress(_PartlyLostError):
            report = partial(self._whole_spectra, run)
            return LossReport(self._smeared(report, start, stop, Detail.CHANNEL))
        return self._by_piece(run, start, stop, detail is Detail.POWER)

    def _whole_spectra(self, run: Runner, first: int, last: int) -> np.ndarray:
        """Return 1 for each recorded spectrum that is lost and 0 for others, ``(n, ninput, 1)``.

        Raises `_PartlyLostError` if any from ``first`` to ``last`` has lost only a part.
        """
        lost = by_frame(self.source, run, Detail.INPUT)(first, last)
        if ((lost > 0) & (lost < 1)).any():
            raise _PartlyLostError
        return lost

    def _smeared(
        self, report: FrameReport, start: int, stop: int, detail: Detail
    ) -> np.ndarray:
        """Average a report on recorded spectra over the windows of new ones ``start`` to ``stop``.

        The result is then smeared in time as dedispersion smears the data. It is
        ``(stop − start, ninput, 1)``, or has all channels if ``detail`` is `.Detail.CHANNEL`
        and they are smeared differently.
        """
        early, late = self._smearing
        first = self.plan.position(start) - early
        last = first + early + stop - start + late
        length = self.problem.recording.description.length
        factor = self.channels.factor
        bank = self._error_bank if detail is Detail.ERROR else self.channels.prototype
        values = windowed(report, length, factor, bank.window, first, last)
        if (
            self.plan.timing.mixes
        ):  # Faraday derotation makes each input from both feeds.
            values = np.broadcast_to(values.mean(1, keepdims=True), values.shape)
        if not (early or late) or not values.any():
            return values[: stop - start]
        from scipy.signal import fftconvolve

        by_channel = detail is Detail.CHANNEL
        kernel = (
            self._delay_profile
            if by_channel
            else self._delay_profile.mean(1, keepdims=True)
        )
        spread = fftconvolve(values, kernel[::-1, None], "valid", axes=0)
        # The FFT's rounding must not pass for a loss.
        return np.where(spread > 1e-5, spread, 0)

    @derived
    def _error_bank(self) -> PFB:
        """The new bank whose window weights the errors of samples, for `.Detail.ERROR`.

        It has its true length if it is plain and short. Otherwise the prototype stands for it.
        """
        channels = self.channels
        nfft = int(channels.factor * self.problem.pfb.nfft)
        if not self.plan.plain or nfft >= PROTOTYPE:
            return channels.prototype
        return PFB(nfft, channels.ntap, taper=channels.taper)

    @derived
    def _smearing(self) -> tuple[int, int]:
        """The most new spectra by which a signal within a channel comes early, and late."""
        return self.plan.smearing(self.channels.reach)

    @derived
    def _delay_profile(self) -> np.ndarray:
        """Each channel's fraction of power at each delay, ``(early + late + 1, nchan or 1)``.

        The delays are in new spectra, from ``-early`` to ``late`` as `_smearing` gives them.
        """
        early, late = self._smearing
        offsets = np.linspace(-1, 1, 4 * (early + late) + 64) * self.channels.reach
        power = self.channels.amplitude(offsets) ** 2
        delays = np.round(self.plan.delays(offsets)).astype(int) + early
        sums = [np.bincount(row, power, early + late + 1) for row in delays]
        return (np.transpose(sums) / power.sum()).astype(np.float32)

    def _by_piece(
        self, run: Runner, start: int, stop: int, with_gains: bool
    ) -> LossReport:
        """Report on the new spectra ``start`` to ``stop`` from the gaps of each channel's pieces.

        ``with_gains`` adds the gains that correct the power of partly missing channels.
        """
        first = self.plan.position(start)
        count = stop - start
        every = self.every
        numbers = math.floor(first) + np.arange(count)
        points = np.arange(numbers[0] // every, numbers[-1] // every + 1)
        # A point's time is the mean of the centres of its spectra's windows.
        middle = float(first % 1) + (every - 1 + self.channels.ntap) / 2
        times = (points * every + middle) * float(self.channels.factor)
        lost, _, channels, gains, rows, unfit = self._at_points(run, times, with_gains)
        rows = rows[numbers // every - points[0]]
        if self.plan.timing.mixes:
            # Both feeds get the mean loss, and the rms gain of what is left of either.
            kept = 1 - lost[..., np.searchsorted(self._pieces.heads, channels)]
            power = (kept * gains**2).sum(1, keepdims=True)
            gains = np.sqrt(power / kept.sum(1, keepdims=True).clip(1e-30))
            lost = lost.mean(1, keepdims=True)
        # Expand kinds to channels, and rows to spectra. There may be many millions of
        # channels, so an axis along which nothing varies is left at length 1 if it can be.
        if (lost == lost[:, :1]).all():
            lost = lost[:, :1]
        if not lost.any():
            lost = lost[..., :1]
        elif lost.shape[2] < len(self.channels.numbers):
            lost = lost.repeat(self._pieces.counts, axis=2)
        counts = None
        if with_gains and len(lost) > 1:
            counts = np.bincount(rows)
            count = len(counts)
        elif 1 < len(lost) < count:
            lost = lost[rows]
        lost = np.broadcast_to(lost, (count, len(self.problem.inputs), lost.shape[2]))
        return LossReport(lost, counts, channels, gains, rows, unfit[rows])

    @derived
    def _pieces(self) -> ChannelOverlaps:
        """The pieces of the new channels, cut finer if dispersion smears them beyond two points."""
        if not self.sweep:
            return ChannelOverlaps(self.channels, False, False)
        ends = self.channels.centres_of([0, -1])[:, None]
        edges = ends + np.array([-0.5, 0.5]) / float(self.channels.factor)
        smearing = abs(np.diff(self.sweep.lag(edges, ends))).max()
        return ChannelOverlaps(self.channels, True, smearing > 2 * self.step)

    @derived
    def _lags(self) -> np.ndarray:
        """The least and the most dispersive delay in each piece, ``(2, npiece)``; else zeros."""
        edges = self._pieces.edges
        centres = self._pieces.centre
        return np.sort(self.sweep.lag(edges, centres), 0) if self.sweep else 0 * edges

    @derived
    def _levels(self) -> RecordedLevels | None:
        """The power of the recorded channels, which weights the pieces; None for a dump."""
        if self.problem.recording.spans is not None:
            return None  # A dump holds a burst, which is no level.
        places = self.channels.recorded
        lags = self.plan.sweep.lag(places) if self.plan.sweep else 0 * places
        return RecordedLevels(self.source.strategy.levels, lags // READ_TOGETHER)

    def _gaps(self, first: float, last: float) -> Gaps:
        """Return the recorded gaps that reach the new channels from time ``first`` to ``last``."""
        if self.plan.sweep:
            return self.plan.sweep.gaps(first, last)
        problem = self.problem
        span = math.floor(first + self._lags.min()), math.ceil(last + self._lags.max())
        which = problem.inputs, problem.band.columns
        return Gaps(gaps_in(problem.recording, *span, *which))

    def _at_points(
        self, run: Runner, times: np.ndarray, with_gains: bool
    ) -> LossReport:
        """Report on each kind of channel at consecutive points, with ``times`` ``(npoint,)``.

        Points that must be alike share a row. So, unlike in a finished report, ``lost`` is
        ``(nrow, ninput, nkind)`` and ``unfit`` is ``(nrow,)``. ``gain_rows``, ``(npoint,)``,
        gives each point's row in both of them, and in ``gains``.
        """
        pieces = self._pieces
        ninput = len(self.problem.inputs)
        half_window = (self.channels.ntap * float(self.channels.factor) + self.step) / 2
        span = np.array([times[0] - half_window, times[-1] + half_window])
        gaps = self._gaps(*span)
        first, last = span[:, None] + self._lags
        # The fraction of the whole span that each piece lacks, (ninput, npiece).
        overall = np.array(
            [gaps.share(self._gap_rows + n, first, last) for n in range(ninput)]
        )
        overall[(1 - overall) * (last - first) < TIME_ROUNDING] = 1
        temporary = overall % 1 > 0
        levels = self._levels if with_gains else None
        if levels:
            # A piece that lacks the whole span may have data at other times. Its level then
            # counts in the gain of what is left of its channel, as it does in a shorter gap.
            for n, gone in enumerate(overall == 1):
                gone &= (pieces.summed(~gone) > 0)[pieces.kind]
                temporary[n, gone] = levels.alive(run, n, pieces.bin[gone])

        # A point needs its own row near the edge of a gap, or in a new cell of the levels.
        starts_row = np.zeros(len(times), bool)
        if temporary.any():
            reach = half_window + self.step
            starts_row = gaps.changes(
                times - reach + self._lags.min(), times + reach + self._lags.max()
            )
            starts_row[1:] |= starts_row[:-1] | (np.diff(times // LEVEL_CELL) > 0)
        starts_row[0] = True
        points = np.flatnonzero(starts_row)
        count = len(points)
        touched = pieces.summed(overall.max(0)) > 0
        gain_kinds = np.flatnonzero(pieces.divided & touched & with_gains)
        lost = np.zeros((ninput, len(pieces.heads), count), np.float32)
        gains = np.ones((ninput, len(gain_kinds), count), np.float32)
        unfit = np.zeros(count)
        for n in range(ninput):
            for found in self._damaged_kinds(
                run, levels, n, gaps, times, points, overall[n], temporary[n]
            ):
                _, places, own = np.intersect1d(gain_kinds, found.kinds, True, True)
                lost[n, found.kinds] = found.lost
                gains[n, places] = found.gains[own]
                unfit += found.unfit / (ninput * len(self.channels.numbers))
        rows = np.cumsum(starts_row) - 1
        lost, gains = _time_first(lost), _time_first(gains)
        return LossReport(lost, None, pieces.heads[gain_kinds], gains, rows, unfit)

    def _damaged_kinds(
        self,
        run: Runner,
        levels: RecordedLevels | None,
        n: int,
        gaps: Gaps,
        times: np.ndarray,
        points: np.ndarray,
        overall: np.ndarray,
        temporary: np.ndarray,
    ) -> Iterator[LossAndGain]:
        """Yield the losses and gains of input n's kinds that lack anything, some at a time.

        Parameters
        ----------
        levels : RecordedLevels or None
            Without them, the sky is taken to be white.
        times : ndarray, shape (ntime,)
            The times of consecutive points, in recorded spectra.
        points : int ndarray, shape (npoint,)
            The indices in ``times`` that are wanted.
        overall : ndarray, shape (npiece,)
            The fraction that each piece lacks of the time under all those points' windows.
        temporary : bool ndarray, shape (npiece,)
            Whether a piece's gap is known to begin or end. Kinds that have no such piece
            get one value for all points.
        """
        pieces = self._pieces
        changing = pieces.summed(temporary) > 0
        for some in pieces.of((pieces.summed(overall) > 0) & ~changing, LOSS_BATCH):
            yield loss_and_gain(pieces, some, overall[some, None], None)
        if not changing.any():
            return
        # Most channels lose only whole spectra, and so all lose the same.
        rows = gaps.alike(self._gap_rows + n)
        # Levels have no say if a kind's pieces have the same gaps, just as they have none if
        # all channels do. Along a sweep, those gaps come at very different times.
        uneven = (
            pieces.summed(rows != rows[np.searchsorted(pieces.kind, pieces.kind)]) > 0
        )
        weighed = pieces.mixed & bool(levels) & (uneven | bool(self.plan.sweep))
        for kinds in changing & ~weighed, changing & weighed:
            for some in pieces.of(kinds, LOSS_BATCH // len(points)):
                lost = self._piece_losses(gaps, rows[some], some, times[points])
                steady = overall[some] % 1 == 0
                lost[steady] = overall[some[steady], None]
                sky = None
                if levels and weighed[pieces.kind[some[0]]]:
                    # Levels do not matter at times when the pieces of each kind lose alike.
                    same_kind = np.diff(pieces.kind[some]) == 0
                    wanted = (np.diff(lost, axis=0)[same_kind] != 0).any(0)
                    where = pieces.bin[some], self._lags[:, some].mean(0)
                    sky = levels.at(run, n, *where, times[points], wanted)
                yield loss_and_gain(pieces, some, lost, sky)

    @derived
    def _gap_rows(self) -> np.ndarray:
        """Each piece's row among the `.Gaps`, ``(npiece,)``. Add n for input n."""
        return len(self.problem.inputs) * self.problem.band.columns[self._pieces.bin]

    @derived
    def _stepped_window(self) -> tuple[float, np.ndarray]:
        """The length of a step, in recorded spectra, and the new bank's window in steps.

        The window is given as the fraction of its energy in each step that it covers.
        """
        channels = self.channels
        steps = min(
            math.ceil(channels.factor), DISPERSED_TAP_STEPS if self.sweep else TAP_STEPS
        )
        count = -(-channels.ntap * steps // self.every)
        edges = (np.arange(count + 1) - count / 2) * self.every / steps
        return self.step / steps, energy_between(
            channels.prototype.window, edges + channels.ntap / 2
        )

    def _piece_losses(
        self, gaps: Gaps, rows: np.ndarray, some: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """Return the fraction that ``some`` pieces lack under the windows at these ``times``.

        ``rows`` are theirs among the gaps. The result is ``(len(some), len(times))``.
        """
        step, window = self._stepped_window
        starts = times - step * len(window) / 2
        if self.sweep:
            return gaps.under_windows(rows, self._lags[:, some], starts, window, step)
        rows, which = np.unique(rows, return_inverse=True)
        lags = np.zeros((2, len(rows)))
        return gaps.under_windows(rows, lags, starts, window, step)[which]


def _time_first(values: np.ndarray) -> np.ndarray:
    """Return a contiguous copy with the last axis first. numpy's own takes much longer."""
    from ...kernels.transpose import transpose

    out = np.empty((values.shape[2], *values.shape[:2]), values.dtype)
    width = values.shape[0] * values.shape[1]
    transpose(values.reshape(1, width, len(out)), out.reshape(1, len(out), width))
    return out
