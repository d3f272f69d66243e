"""Where a dispersed signal lies in a recording, and what is missing along it."""

import math
from collections.abc import Iterator

import numpy as np

from ..recording.folding import Folded
from ..support.values import Value, derived
from .timing import Timing

#: Values of the recording that are looked through for losses at a time.
SCREENED = 1 << 24
#: A channel's centre, an input, some times, and the spectra that it has lost until each.
Gaps = tuple[int, int, np.ndarray, np.ndarray]


class Sweep(Value):
    """The path of what reaches the reference frequency at one time.

    Times are in recorded spectra, and channels are the recording's, as its band has them.
    """

    def __init__(self, timing: Timing) -> None:
        self.timing, self.problem = timing, timing.channels.problem

    def lag(self, places: np.ndarray) -> np.ndarray:
        """Return how late these frequencies of the timestream are, given in channels."""
        given, rate = self.timing.timestream, self.problem.recording.description.rate
        sky = given.require_sky("dm") + given.sideband * float(rate) * places
        sky = sky.clip(*given.extent()).clip(float(rate) / 2)
        return self.timing.corrections.arrival(sky, 0) * float(rate)

    @derived
    def _places(self) -> np.ndarray:
        """The centres of all the recording's channels."""
        band = self.problem.band
        return band.located.bins - (band.centre or 0)

    def spread(self, some: slice, skirt: float) -> float:
        """Return the most by which channels a skirt apart differ, under ``some`` new ones."""
        channels = self.timing.channels
        first, last, _ = some.indices(len(channels.numbers))
        ends = channels.centres_of([first, last - 1])
        ends += np.array([-0.5, 0.5]) / float(channels.factor)
        places = self._places[self.problem.band.columns]
        near = ends[:, None] + np.array([-skirt, 0, skirt])
        near = near.clip(places.min() - 1, places.max() + 1)
        return float(abs(np.diff(self.lag(near))).max())

    @derived
    def covered(self) -> tuple[float, float] | None:
        """For a dump that follows a sweep, the times at which any of its channels has data."""
        if (spans := self.problem.recording.spans) is None:
            return None
        columns = self.problem.band.columns
        times = spans[columns] - self.lag(self._places[columns])[:, None]
        return float(times.min()), float(times.max())

    def inner(self, places: np.ndarray) -> np.ndarray:
        """Return the times between which a dump has all of the channels at these places."""
        band, spans = self.problem.band, self.problem.recording.spans
        if spans is None:
            return np.outer([-np.inf, np.inf], np.ones(len(places)))
        columns = band.columns[band.rising]
        own = self._places[columns]
        lags = np.sort(self.lag(own[:, None] + [-0.5, 0.5]))
        return np.array([np.interp(places, own, t) for t in (spans[columns] - lags).T])

    def folded(self, first: float, origin: int, length: int) -> Folded:
        """Return the data along the sweep, for so long from ``first`` on."""
        firsts = np.floor(first + self.lag(self._places)).astype(int)
        return Folded(self.problem.recording, firsts, origin, length)

    def lost(self, first: float, count: int) -> np.ndarray:
        """Return the share missing from new spectra, ``(count, ninput, nchan or 1)``.

        The first is the timestream's own spectrum of that number.
        """
        channels, ninput = self.timing.channels, len(self.problem.inputs)
        factor, centres = float(channels.factor), channels.centres
        times = (first + channels.ntap / 2 + np.arange(count)) * factor
        recorded, out = np.zeros(len(centres), np.float32), None
        half = 0.5 / factor
        span = times[0] - factor, times[-1] + factor
        within = (
            self.covered and self._whole[0] <= span[0] and span[1] <= self._whole[1]
        )
        for place, n, knots, total in self._dumps_gaps if within else self._gaps(*span):
            lo, hi = np.searchsorted(centres, place + (0.5 + half) * np.array([-1, 1]))
            edges = (centres[lo:hi, None] + [-half, half]).clip(
                place - 0.5, place + 0.5
            )
            shares = np.diff(edges)[:, 0]
            recorded[lo:hi] += shares / ninput
            if not total[-1]:
                continue
            lags = np.sort(self.lag(edges)) + np.array([-factor, factor]) / 2
            for k, share, (a, b) in zip(range(lo, hi), shares, lags, strict=True):
                ends = times[0] + a, times[-1] + b
                before, after = np.interp(ends, knots, total)
                if not share or after == before:
                    continue
                if out is None:
                    out = np.zeros((ninput, len(centres), count), np.float32)
                if after - before > ends[1] - ends[0] - 1e-6:
                    out[n, k] += share
                else:
                    after, before = (np.interp(times + x, knots, total) for x in (b, a))
                    out[n, k] += (after - before) * (share / (b - a))
        if out is None:
            return np.zeros((count, ninput, 1), np.float32)
        out /= recorded.clip(1e-9)[:, None]
        return out.transpose(2, 0, 1)

    @derived
    def _whole(self) -> tuple[float, float]:
        """The times of a dump, with room for the windows at its ends."""
        (first, last), channels = self.covered or (0, 0), self.timing.channels
        room = (channels.ntap + 2) * float(channels.factor)
        return first - room, last + room

    @derived
    def _dumps_gaps(self) -> list[Gaps]:
        """A dump is short, and its levels need its losses again and again."""
        return list(self._gaps(*self._whole))

    def _gaps(self, first: float, last: float) -> Iterator[Gaps]:
        problem, band = self.problem, self.problem.band
        rising, inputs = band.columns[band.rising], problem.inputs
        step = max(
            int(SCREENED / len(inputs) / (last - first + self.spread(slice(None), 1))),
            1,
        )
        for lo in range(0, len(rising), step):
            columns = rising[lo : lo + step]
            places = self._places[columns]
            margin = abs(
                self.lag(places[:, None] + [-0.5, 0.5]) - self.lag(places)[:, None]
            ).max()
            length = math.ceil(last - first + 2 * margin) + 2
            folded = self.folded(first - margin, 0, length)
            tiles = folded.recording.tiles(0, length, inputs, columns)
            missing = np.concatenate([np.isnan(tile.real).T for tile in tiles], axis=-1)
            for place, start, rows in zip(
                places, folded.firsts[columns], missing, strict=True
            ):
                for n, row in enumerate(np.roll(rows, -start, axis=1)):
                    knots = np.r_[0, 1 + np.flatnonzero(row[1:] != row[:-1]), length]
                    total = np.r_[0, np.cumsum(np.diff(knots) * row[knots[:-1]])]
                    yield place, n, start + knots, total
