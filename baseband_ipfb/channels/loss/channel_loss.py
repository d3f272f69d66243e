"""What each new channel has lost, from the gaps in the recorded ones that it is made of."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...recording.gaps import Gaps, gaps_in
from ...runtime.runner import Runner
from ...signals.losses import Report, energy_between
from ...signals.signal import LossReport
from ...signals.timestream import Timestream
from ...support.values import Value, derived
from ..new_channels import NewChannels
from ..sweep import Sweep
from ..timing import Timing
from .gains import LossAndGain, loss_and_gain
from .overlaps import ChannelOverlaps
from .recorded_levels import RecordedLevels

#: Steps in which a tap of the window is followed, without and with dispersion.
FINE, COARSE = 64, 2
#: Less than this of a recorded spectrum's time comes from rounding.
SLACK = 1e-3
#: Values that are worked on at a time.
SLAB = 1 << 20
#: Along a sweep, the levels of channels that lie within so many spectra are read together.
TOGETHER = 1 << 15


class _Partly(Exception):
    """A spectrum has lost some channels and not others."""


class ChannelLoss(Value):
    """The losses of ``channels``, with any dedispersion that ``timing`` has.

    Times are in recorded spectra. Channels that are wider than recorded ones are followed
    only at *points* about one of those apart.
    """

    def __init__(
        self, source: Timestream, channels: NewChannels, timing: Timing | None = None
    ) -> None:
        self.source, self.channels, self.problem = source, channels, source.problem
        self.sweep = Sweep(timing) if timing and timing.corrections.dm else None
        self.swept = bool(timing and timing.corrections.swept)
        self.mixes = bool(timing and timing.mixes)
        #: New spectra for each point, and the time between points.
        self.every = max(int(1 / channels.factor), 1)
        self.step = float(self.every * channels.factor)

    def remains(
        self,
        run: Runner,
        first: Fraction | int,
        count: int,
        scaled: bool,
        smeared: Callable[[Report], np.ndarray] | None = None,
    ) -> LossReport:
        """Return what is left of some spectra, from the timestream's own number ``first`` on.

        ``smeared`` turns a report on undispersed spectra into one on these.
        """
        if not self.swept:  # If all channels lose the same, there is a far cheaper way.
            report = partial(self.channels.windowed, partial(self._whole, run))
            with suppress(_Partly):
                return LossReport(
                    smeared(report) if smeared else report(first, first + count)
                )
        every, numbers = self.every, math.floor(first) + np.arange(count)
        points = np.arange(numbers[0] // every, numbers[-1] // every + 1)
        middle = float(first % 1) + (every - 1 + self.channels.ntap) / 2
        times = (points * every + middle) * float(self.channels.factor)
        lost, channels, gains, _, unfit = self._at(run, times, scaled)
        rows = (numbers // every - points[0]) * (len(lost) > 1)
        if self.mixes:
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
        return LossReport(lost, channels, gains, rows, unfit[rows])

    def _whole(self, run: Runner, first: int, last: int) -> np.ndarray:
        lost = self.source.lost(run, first, last)
        if (lost % 1).any():
            raise _Partly
        return lost[..., None]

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
        edges, centres = self._pieces.edges, self._pieces.centre
        return np.sort(self.sweep.lag(edges, centres), 0) if self.sweep else 0 * edges

    @derived
    def _levels(self) -> RecordedLevels | None:
        if self.problem.recording.spans is not None:
            return None  # A dump holds a burst, which is no level.
        places = self.channels.recorded
        lags = self.sweep.lag(places) if self.sweep and self.swept else 0 * places
        return RecordedLevels(self.source.strategy.levels, lags // TOGETHER)

    def _gaps(self, first: float, last: float) -> Gaps:
        if self.sweep and self.swept:
            return self.sweep.gaps(first, last)
        problem = self.problem
        span = math.floor(first + self._lags.min()), math.ceil(last + self._lags.max())
        which = problem.inputs, problem.band.columns
        return Gaps(gaps_in(problem.recording, *span, *which))

    def _at(self, run: Runner, times: np.ndarray, scaled: bool) -> LossReport:
        """Return what is left of each kind of channel at these points, or at one for all."""
        pieces, ninput = self._pieces, len(self.problem.inputs)
        half = (self.channels.ntap * float(self.channels.factor) + self.step) / 2
        span = np.array([times[0] - half, times[-1] + half])
        gaps, (first, last) = self._gaps(*span), span[:, None] + self._lags
        overall = np.array(
            [gaps.share(self._rows + n, first, last) for n in range(ninput)]
        )
        overall[(1 - overall) * (last - first) < SLACK] = 1
        passing, levels = overall % 1 > 0, self._levels if scaled else None
        if levels:  # Only a channel that is dead for good changes nothing.
            for n, gone in enumerate(overall == 1):
                gone &= (pieces.summed(~gone) > 0)[pieces.kind]
                passing[n, gone] = levels.alive(run, n, pieces.bin[gone])

        count = len(times) if passing.any() else 1
        touched = pieces.summed(overall.max(0)) > 0
        needing = np.flatnonzero(pieces.divided & touched & scaled)
        lost = np.zeros((count, ninput, len(pieces.heads)), np.float32)
        gains = np.ones((count, ninput, len(needing)), np.float32)
        unfit = np.zeros(count)
        for n in range(ninput):
            for found in self._weighed(
                run, levels, n, gaps, times, overall[n], passing[n]
            ):
                _, places, own = np.intersect1d(needing, found.kinds, True, True)
                lost[:, n, found.kinds] = found.lost.T
                gains[:, n, places] = found.gains[own].T
                unfit += found.unfit.sum(0) / (ninput * len(self.channels.numbers))
        return LossReport(lost, pieces.heads[needing], gains, unfit=unfit)

    def _weighed(
        self,
        run: Runner,
        levels: RecordedLevels | None,
        n: int,
        gaps: Gaps,
        times: np.ndarray,
        overall: np.ndarray,
        passing: np.ndarray,
    ) -> Iterator[LossAndGain]:
        """Yield the channels of input n that lack anything, some at a time.

        Each piece lacks the share ``overall`` of the time, and that may be ``passing``.
        """
        pieces = self._pieces
        changing = pieces.summed(passing) > 0
        for some in pieces.of((pieces.summed(overall) > 0) & ~changing, SLAB):
            yield loss_and_gain(pieces, some, overall[some, None], None)
        for some in pieces.of(changing, SLAB // (len(times) * self._window[0])):
            lost = overall[some, None].astype(np.float32).repeat(len(times), 1)
            partly, sky = overall[some] % 1 > 0, None
            lost[partly] = self._series(gaps, n, some[partly], times)
            if levels and pieces.mixed[pieces.kind[some]].any():
                lags = self._lags[:, some].mean(0)
                sky = levels.at(run, n, pieces.bin[some], times, lags)
            yield loss_and_gain(pieces, some, lost, sky)

    @derived
    def _rows(self) -> np.ndarray:
        """Each piece's row among the `.Gaps`, for the first input."""
        return len(self.problem.inputs) * self.problem.band.columns[self._pieces.bin]

    @derived
    def _window(self) -> tuple[int, np.ndarray]:
        """The steps that a point is cut into, and the window's energy in each of those."""
        channels = self.channels
        steps = min(math.ceil(channels.factor), COARSE if self.sweep else FINE)
        count = -(-channels.ntap * steps // self.every)
        edges = (np.arange(count + 1) - count / 2) * self.every / steps
        return steps, energy_between(
            channels.prototype.window, edges + channels.ntap / 2
        )

    def _series(
        self, gaps: Gaps, n: int, some: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """Return the share that ``some`` pieces lack at each point, ``(len(some), npoint)``."""
        (steps, window), (least, most) = self._window, self._lags[:, some, None]
        starts = np.arange((len(times) - 1) * steps + len(window)) - len(window) / 2
        starts = times[0] + starts * self.step / steps
        rows, width = self._rows[some, None] + n, self.step / steps
        shares = gaps.share(rows, starts + least, starts + (most + width))
        return sliding_window_view(shares, len(window), 1)[:, ::steps] @ window
