"""Where a dispersed signal lies in a recording, and what is missing along it."""

import math

import numpy as np

from ..recording.folding import Folded
from ..recording.gaps import Gaps, gaps_along
from ..support.values import Value, derived
from .timing import Timing

#: Values of the recording that are looked through for losses at a time.
SCREENED = 1 << 24


class Sweep(Value):
    """The path of what reaches the reference frequency at one time.

    Times are in recorded spectra, and channels are the recording's, as its band has them.
    """

    def __init__(self, timing: Timing) -> None:
        self.timing, self.problem = timing, timing.channels.problem

    def lag(self, places: np.ndarray, centres: np.ndarray | float = 0) -> np.ndarray:
        """Return how late these frequencies of the timestream are, given in channels.

        Without a reference frequency, that is beside the ``centres`` of their new channels.
        """
        given, rate = self.timing.timestream, self.problem.recording.description.rate
        sky, about = (
            (given.require_sky("dm") + given.sideband * float(rate) * each)
            .clip(*given.extent())
            .clip(float(rate) / 2)
            for each in (places, centres)
        )
        return self.timing.corrections.arrival(sky, about) * float(rate)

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

    def gaps(self, first: float, last: float) -> Gaps:
        """Return what is missing from each channel while it passes between these times."""
        if self.covered and self._whole[0] <= first and last <= self._whole[1]:
            return self._dumps_gaps
        return self._gaps(first, last)

    @derived
    def _whole(self) -> tuple[float, float]:
        """The times of a dump, with room for the windows at its ends."""
        (first, last), channels = self.covered or (0, 0), self.timing.channels
        room = (channels.ntap + 2) * float(channels.factor)
        return first - room, last + room

    @derived
    def _dumps_gaps(self) -> Gaps:
        """A dump is short, and its levels need its losses again and again."""
        return self._gaps(*self._whole)

    def _gaps(self, first: float, last: float) -> Gaps:
        band, inputs, found = self.problem.band, self.problem.inputs, []
        rising = band.columns[band.rising]
        longest = last - first + self.spread(slice(None), 1)
        step = max(int(SCREENED / len(inputs) / longest), 1)
        for lo in range(0, len(rising), step):
            columns = rising[lo : lo + step]
            places = self._places[columns, None]
            margin = abs(
                self.lag(places + np.array([-0.51, 0.51])) - self.lag(places)
            ).max()
            length = math.ceil(last - first + 2 * margin) + 2
            found.append(
                gaps_along(self.folded(first - margin, 0, length), inputs, columns)
            )
        gaps = np.hstack(found)
        # Only the faint ends of windows reach beyond a recording that is no dump.
        if not self.covered:
            gaps[1:] = gaps[1:].clip(0, self.problem.recording.description.length)
        return Gaps(gaps)
