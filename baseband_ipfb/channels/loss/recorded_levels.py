"""The power of each recorded channel around each time, also while it is lost."""

from typing import NamedTuple

import numpy as np

from ...inverse.levels import Levels
from ...recording.excision import by_speed
from ...runtime.runner import Runner
from ...signals.decoded import Decoded
from ...signals.trend import Trend
from ...support.values import Value

#: Recorded spectra in a cell of the `.Trend`, which then knows a level to 1%. It is a multiple of
#: `~.intake.INTERVAL`.
LEVEL_CELL = 512
#: Cells that are kept.
KEPT_CELLS = 1024
#: Cells that are read together, since most gaps need only those near them; for speed only.
MOST_CELLS_READ = 16
#: The seconds in the longest cell for a brief gap, which so lasts up to a few seconds.
BRIEF = 0.4


class LocalPowers(NamedTuple):
    """The power of some channels, ``(nchan, ncell)``, with NaN where it is unknown."""

    power: np.ndarray
    #: By how much it departs from the mean of its neighbours: the sign of a line or an edge.
    rough: np.ndarray
    #: Whether any gap there is brief.
    brief: np.ndarray
    #: The cell of each time that was asked for.
    cells: np.ndarray


class RecordedTrend(Trend):
    """The level of recorded spectra, whose powers are added up as they are decoded."""

    source: Decoded

    @property
    def group(self) -> int:
        return min(super().group, MOST_CELLS_READ)

    def _sums(self, run: Runner, start: int, stop: int) -> np.ndarray:
        from ...kernels.intake import INTERVAL

        sums = self._by_interval([range(start, stop)])
        cells = np.arange(0, sums.shape[1], self.size // INTERVAL)
        return np.add.reduceat(sums, cells, 1)

    def _sums_of_each(self, run: Runner, stretches: list[range]) -> np.ndarray:
        from ...kernels.intake import INTERVAL

        # One may be too large for one read, and the recording's last may fill no whole intervals.
        limits = np.array([(each.start, each.stop) for each in stretches])
        if len(stretches) == 1 or (limits % INTERVAL).any():
            return super()._sums_of_each(run, stretches)
        places = (limits.ravel()[:-1] - limits[0, 0]) // INTERVAL
        return np.add.reduceat(self._by_interval(stretches), places, 1)[:, ::2]

    def _by_interval(self, stretches: list[range]) -> np.ndarray:
        """Return sums of power and their counts, ``(2, ninterval, ncolumn)``, from one read.

        They run from the first of some stretches to the last, and are valid only within them.
        """
        from ...solvers.block import ChannelTotals

        given = self.source.description
        span = stretches[0].start, stretches[-1].stop
        decode = self.source.recording.fetch(*span, *self.source.everything)
        totals = ChannelTotals(given.ninput, given.width, span=span)
        for first, last, part in by_speed(decode, *span, 0):
            for each in stretches:
                if (start := max(first, each.start)) < (stop := min(last, each.stop)):
                    totals.add_range(part, start, stop)
        return np.dstack([totals.by_interval(i)[1:] for i in range(given.ninput)])


class RecordedLevels(Value):
    """The power of the recorded channels against time, with clipping and gains undone.

    Channels that have the same number in ``groups``, ``(nchan,)``, are read together.
    """

    def __init__(self, levels: Levels, groups: np.ndarray) -> None:
        self.levels = levels
        problem = levels.problem
        self._groups = np.unique(groups, return_inverse=True)[1]
        # Each channel, and those beside it, for which it stands in if they are absent.
        numbers = problem.band.bins
        rising = problem.band.rising
        wanted = numbers + np.array([0, -2, -1, 1, 2])[:, None]
        found = rising[
            np.searchsorted(numbers[rising], wanted).clip(max=len(numbers) - 1)
        ]
        self._around = np.where(numbers[found] == wanted, found, found[0])
        rows = problem.inputs[:, None] * problem.recording.description.width
        self._trends: list[tuple[Trend, np.ndarray]] = []
        for group in range(self._groups.max() + 1):
            bins = np.flatnonzero(self._groups == group)
            spectra = Decoded(
                problem.recording, rows + problem.band.columns[bins], np.nan
            )
            self._trends.append(
                (RecordedTrend(spectra, LEVEL_CELL, kept=KEPT_CELLS), bins)
            )

    def alive(self, run: Runner, n: int, bins: np.ndarray) -> np.ndarray:
        """Say which of these channels of input n seem to be recorded at some time."""
        out = np.empty(len(bins), bool)
        for trend, some, columns in self._by_group(n, bins):
            out[some] = trend.has_data(run)[columns]
        return out

    def at(
        self,
        run: Runner,
        n: int,
        bins: np.ndarray,
        lags: np.ndarray,
        times: np.ndarray,
        wanted: np.ndarray,
    ) -> LocalPowers | None:
        """Return the powers of the channels ``bins`` of input n, at ``times`` plus each one's lag.

        Lags, ``(len(bins),)``, and times, ``(ntime,)``, are in recorded spectra. At times that
        are not ``wanted`` the powers are unknown, and if none is, there is no result.
        """
        if not wanted.any():
            return None
        problem = self.levels.problem
        recorded = problem.recording.description
        cells = np.full(len(times), -1)
        numbers, cells[wanted] = np.unique(
            times[wanted] // LEVEL_CELL, return_inverse=True
        )
        times = ((numbers + 0.5) * LEVEL_CELL + lags[:, None]).clip(
            0, recorded.length - 1
        )
        around = np.broadcast_arrays(self._around[:, bins, None], times)
        shape = around[0].shape
        bins, times = map(np.ravel, around)
        power = self._power(run, n, bins, times, BRIEF * recorded.rate)
        brief = np.isfinite(power)
        power[~brief] = self._power(run, n, bins[~brief], times[~brief], np.inf)
        # Clipping hides much of the power of interference.
        power[:] = np.add(*self.levels.noise[n].split(power.clip(1e-20)))
        power *= problem.inverse_gain_power[problem.inputs[n], bins]
        own, *others = power.reshape(shape)
        # A channel that is masked, or holds zeros, says nothing of lines.
        beside = np.where(np.greater(others, 1e-6 * own), others, own).mean(0)
        rough = (own - beside) * (own > 1e-6 * beside)
        one_more = [(0, 0), (0, 1)]
        own, rough = (np.pad(x, one_more, constant_values=np.nan) for x in (own, rough))
        return LocalPowers(own, rough, np.pad(brief.reshape(shape)[0], one_more), cells)

    def _power(
        self, run: Runner, n: int, bins: np.ndarray, times: np.ndarray, longest: float
    ) -> np.ndarray:
        """Return the recorded power of each channel at its time, as `.Trend.at` does."""
        out = np.empty(len(bins), np.float32)
        for trend, some, columns in self._by_group(n, bins):
            out[some] = trend.at(run, times[some], columns, longest)
        return out

    def _by_group(
        self, n: int, bins: np.ndarray
    ) -> list[tuple[Trend, np.ndarray, np.ndarray]]:
        """Return each trend that these channels need, which they are, and their columns."""
        found = []
        for group in np.flatnonzero(np.bincount(self._groups[bins])):
            trend, own = self._trends[group]
            some = self._groups[bins] == group
            found.append((trend, some, n * len(own) + np.searchsorted(own, bins[some])))
        return found
