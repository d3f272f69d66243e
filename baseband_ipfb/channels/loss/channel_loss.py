"""What each new channel has lost, from the gaps in the recorded ones that it is made of."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...bank.pfb import PFB
from ...recording.gaps import Gaps, gaps_in
from ...runtime.runner import Runner
from ...signals.losses import Detail, LossReport, Report, energy_between, windowed
from ...signals.signal import by_frame
from ...signals.timestream import Timestream
from ...support.values import Value, derived
from ..new_channels import PROTOTYPE
from ..plan import Plan
from ..sweep import Sweep
from .gains import LossAndGain, loss_and_gain
from .overlaps import ChannelOverlaps
from .recorded_levels import LEVEL_CELL, RecordedLevels

#: Steps in which a tap of the window is followed, without and with dispersion, which blurs it.
TAP_STEPS, DISPERSED_TAP_STEPS = 64, 2
#: Less than this fraction of a recorded spectrum's time comes from rounding.
TIME_ROUNDING = 1e-3
#: Values that are worked on at a time, to bound the memory.
LOSS_BATCH = 1 << 20
#: Along a sweep, the levels of channels that lie within so many spectra are read together.
READ_TOGETHER = 1 << 15


class _PartlyLostError(Exception):
    """A recorded spectrum has lost some channels and not others."""


class ChannelLoss(Value):
    """The losses of the new channels of ``plan``, from those of the timestream ``source``.

    While whole spectra are lost, all channels lose the same, which is cheap to work out.
    Otherwise each is cut into the pieces of `.ChannelOverlaps`, whose gaps are looked up.

    Times are in recorded spectra. Channels that are wider than recorded ones are followed
    only at *points* about one recorded spectrum apart.
    """

    def __init__(self, source: Timestream, plan: Plan) -> None:
        self.source = source
        self.plan = plan
        self.channels = plan.channels
        self.problem = source.problem
        #: The delays of dispersion, whether between channels or only within each.
        self.sweep = Sweep(plan.timing) if plan.corrections.dm else None
        #: New spectra for each point, and the time between points.
        self.every = max(int(1 / plan.channels.factor), 1)
        self.step = float(self.every * plan.channels.factor)

    def report(self, run: Runner, start: int, stop: int, detail: Detail) -> LossReport:
        """Report on a range of new spectra, as `.Signal.loss` does."""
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
        """Say which recorded spectra are lost, ``(n, ninput, 1)``; raise if any is partly."""
        lost = by_frame(self.source, run, Detail.INPUT)(first, last)
        if (lost % 1).any():
            raise _PartlyLostError
        return lost

    def _smeared(
        self, report: Report, start: int, stop: int, detail: Detail
    ) -> np.ndarray:
        """Carry a report on recorded spectra to new ones, through their windows and smearing.

        Returns ``(n, ninput, nchan or 1)``. Unless ``detail`` is by channel, they are averaged.
        """
        early, late = self._smearing
        first = self.plan.position(start) - early
        last = first + early + stop - start + late
        length = self.problem.recording.description.length
        factor = self.channels.factor
        bank = self._bank if detail is Detail.ERROR else self.channels.prototype
        values = windowed(report, length, factor, bank.window, first, last)
        if self.plan.timing.mixes:
            values = np.broadcast_to(values.mean(1, keepdims=True), values.shape)
        if not (early or late) or not values.any():
            return values[: stop - start]
        from scipy.signal import fftconvolve

        by_channel = detail is Detail.CHANNEL
        kernel = self._spread if by_channel else self._spread.mean(1, keepdims=True)
        spread = fftconvolve(values, kernel[::-1, None], "valid", axes=0)
        return np.where(spread > 1e-5, spread, 0)

    @derived
    def _bank(self) -> PFB:
        """The bank that weights the errors of samples: exact if short, else the prototype."""
        channels = self.channels
        nfft = int(channels.factor * self.problem.pfb.nfft)
        if not self.plan.plain or nfft >= PROTOTYPE:
            return channels.prototype
        return PFB(nfft, channels.ntap, taper=channels.taper)

    @derived
    def _smearing(self) -> tuple[int, int]:
        """The most new spectra by which anything that a channel hears is early, and late."""
        return self.plan.smearing(self.channels.reach)

    @derived
    def _spread(self) -> np.ndarray:
        """Each channel's fraction of power at each delay from the earliest, ``(n, nchan or 1)``."""
        early, late = self._smearing
        offsets = np.linspace(-1, 1, 4 * (early + late) + 64) * self.channels.reach
        power = self.channels.amplitude(offsets) ** 2
        delays = np.round(self.plan.delays(offsets)).astype(int) + early
        sums = [np.bincount(row, power, early + late + 1) for row in delays]
        return (np.transpose(sums) / power.sum()).astype(np.float32)

    def _by_piece(self, run: Runner, start: int, stop: int, scaled: bool) -> LossReport:
        """Report on each channel from the gaps of its pieces; with gains, if ``scaled``."""
        first = self.plan.position(start)
        count = stop - start
        every = self.every
        numbers = math.floor(first) + np.arange(count)
        points = np.arange(numbers[0] // every, numbers[-1] // every + 1)
        middle = float(first % 1) + (every - 1 + self.channels.ntap) / 2
        times = (points * every + middle) * float(self.channels.factor)
        lost, _, channels, gains, rows, unfit = self._at(run, times, scaled)
        rows = rows[numbers // every - points[0]]
        if self.plan.timing.mixes:
            lost = lost.mean(1, keepdims=True)
            gains = np.linalg.norm(gains, axis=1, keepdims=True) / 2**0.5
        if (lost == lost[:, :1]).all():  # There may be many millions of channels.
            lost = lost[:, :1]
        if not lost.any():
            lost = lost[..., :1]
        elif lost.shape[2] < len(self.channels.numbers):
            lost = lost.repeat(self._pieces.counts, axis=2)
        if 1 < len(lost) < count:
            lost = lost[rows]
        lost = np.broadcast_to(lost, (count, len(self.problem.inputs), lost.shape[2]))
        return LossReport(lost, None, channels, gains, rows, unfit[rows])

    @derived
    def _pieces(self) -> ChannelOverlaps:
        if not self.sweep:
            return ChannelOverlaps(self.channels, False, False)
        ends = self.channels.centres_of([0, -1])[:, None]
        edges = ends + np.array([-0.5, 0.5]) / float(self.channels.factor)
        smearing = abs(np.diff(self.sweep.lag(edges, ends))).max()
        return ChannelOverlaps(self.channels, True, smearing > 2 * self.step)

    @derived
    def _lags(self) -> np.ndarray:
        """The least and the most by which each piece is late, ``(2, npiece)``."""
        edges = self._pieces.edges
        centres = self._pieces.centre
        return np.sort(self.sweep.lag(edges, centres), 0) if self.sweep else 0 * edges

    @derived
    def _levels(self) -> RecordedLevels | None:
        """The power of the recorded channels, by which pieces are weighted."""
        if self.problem.recording.spans is not None:
            return None  # A dump holds a burst, which is no level.
        places = self.channels.recorded
        lags = self.plan.sweep.lag(places) if self.plan.sweep else 0 * places
        return RecordedLevels(self.source.strategy.levels, lags // READ_TOGETHER)

    def _gaps(self, first: float, last: float) -> Gaps:
        """Return the gaps in the recorded channels that matter between these times."""
        if self.plan.sweep:
            return self.plan.sweep.gaps(first, last)
        problem = self.problem
        span = math.floor(first + self._lags.min()), math.ceil(last + self._lags.max())
        which = problem.inputs, problem.band.columns
        return Gaps(gaps_in(problem.recording, *span, *which))

    def _at(self, run: Runner, times: np.ndarray, scaled: bool) -> LossReport:
        """Report on each kind of channel at these points.

        Points that must be alike share a row, and ``gain_rows`` gives that of each.
        """
        pieces = self._pieces
        ninput = len(self.problem.inputs)
        half = (self.channels.ntap * float(self.channels.factor) + self.step) / 2
        span = np.array([times[0] - half, times[-1] + half])
        gaps = self._gaps(*span)
        first, last = span[:, None] + self._lags
        overall = np.array(
            [gaps.share(self._rows + n, first, last) for n in range(ninput)]
        )
        overall[(1 - overall) * (last - first) < TIME_ROUNDING] = 1
        passing = overall % 1 > 0
        levels = self._levels if scaled else None
        if levels:  # Only a channel that is dead for good changes nothing.
            for n, gone in enumerate(overall == 1):
                gone &= (pieces.summed(~gone) > 0)[pieces.kind]
                passing[n, gone] = levels.alive(run, n, pieces.bin[gone])

        # Between the edges of gaps, only the levels change.
        new = np.zeros(len(times), bool)
        if passing.any():
            reach = half + self.step
            new = gaps.changes(
                times - reach + self._lags.min(), times + reach + self._lags.max()
            )
            new[1:] |= new[:-1] | (np.diff(times // LEVEL_CELL) > 0)
        new[0] = True
        points = np.flatnonzero(new)
        count = len(points)
        touched = pieces.summed(overall.max(0)) > 0
        needing = np.flatnonzero(pieces.divided & touched & scaled)
        lost = np.zeros((count, ninput, len(pieces.heads)), np.float32)
        gains = np.ones((count, ninput, len(needing)), np.float32)
        unfit = np.zeros(count)
        for n in range(ninput):
            for found in self._damaged(
                run, levels, n, gaps, times, points, overall[n], passing[n]
            ):
                _, places, own = np.intersect1d(needing, found.kinds, True, True)
                lost[:, n, found.kinds] = found.lost.T
                gains[:, n, places] = found.gains[own].T
                unfit += found.unfit.sum(0) / (ninput * len(self.channels.numbers))
        rows = np.cumsum(new) - 1
        return LossReport(lost, None, pieces.heads[needing], gains, rows, unfit)

    def _damaged(
        self,
        run: Runner,
        levels: RecordedLevels | None,
        n: int,
        gaps: Gaps,
        times: np.ndarray,
        points: np.ndarray,
        overall: np.ndarray,
        passing: np.ndarray,
    ) -> Iterator[LossAndGain]:
        """Yield the losses and gains of input n's channels that lack anything, some at a time.

        Parameters
        ----------
        times : ndarray
            Those of consecutive points.
        points : int ndarray, shape (npoint,)
            Which of them are wanted.
        overall : ndarray, shape (npiece,)
            The fraction of all that time which each piece lacks.
        passing : bool ndarray, shape (npiece,)
            Whether its loss changes, or might: it is not dead for good.
        """
        pieces = self._pieces
        changing = pieces.summed(passing) > 0
        for some in pieces.of((pieces.summed(overall) > 0) & ~changing, LOSS_BATCH):
            yield loss_and_gain(pieces, some, overall[some, None], None)
        for some in pieces.of(changing, LOSS_BATCH // (len(points) * self._window[0])):
            lost = overall[some, None].astype(np.float32).repeat(len(points), 1)
            partly = overall[some] % 1 > 0
            sky = None
            lost[partly] = self._series(gaps, n, some[partly], times[0], points)
            if levels and pieces.mixed[pieces.kind[some]].any():
                lags = self._lags[:, some].mean(0)
                sky = levels.at(run, n, pieces.bin[some], times[points], lags)
            yield loss_and_gain(pieces, some, lost, sky)

    @derived
    def _rows(self) -> np.ndarray:
        """Each piece's row among the `.Gaps`, for the first input."""
        return len(self.problem.inputs) * self.problem.band.columns[self._pieces.bin]

    @derived
    def _window(self) -> tuple[int, np.ndarray]:
        """The steps that a point is cut into, and the window's energy in each of those."""
        channels = self.channels
        steps = min(
            math.ceil(channels.factor), DISPERSED_TAP_STEPS if self.sweep else TAP_STEPS
        )
        count = -(-channels.ntap * steps // self.every)
        edges = (np.arange(count + 1) - count / 2) * self.every / steps
        return steps, energy_between(
            channels.prototype.window, edges + channels.ntap / 2
        )

    def _series(
        self, gaps: Gaps, n: int, some: np.ndarray, first: float, points: np.ndarray
    ) -> np.ndarray:
        """Return the fraction that ``some`` pieces lack at some points, ``(len(some), npoint)``.

        The points count from that at the time ``first``.
        """
        steps, window = self._window
        # Most channels lose only whole spectra, and so all lose the same.
        rows = gaps.alike(self._rows[some] + n)
        distinct, which = np.unique(
            [rows, *self._lags[:, some]], axis=1, return_inverse=True
        )
        rows, least, most = distinct[..., None]
        covered = np.unique(points[:, None] + np.arange(-(-len(window) // steps)))
        starts = (covered[:, None] * steps + np.arange(steps)).ravel() - len(window) / 2
        starts = first + starts * self.step / steps
        width = self.step / steps
        fractions = gaps.share(rows, starts + least, starts + (most + width))
        lost = sliding_window_view(fractions, len(window), 1)[:, ::steps] @ window
        return lost[np.ix_(which.ravel(), np.searchsorted(covered, points))]
