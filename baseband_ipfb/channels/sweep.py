"""Where a dispersed signal lies in a recording, and what is missing along it."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..recording.folding import Folded
from ..recording.gaps import Gaps, gaps_along
from ..support.values import Value, derived
from .timing import Timing

#: Values of the recording that are looked through for losses at a time, to bound the memory.
SCREENED = 1 << 24
#: A dump's gaps are found for so many spectra at a time, and kept for so many such stretches.
#: One holds a usual dump whole. For speed only.
KEPT_SPECTRA, KEPT_STRETCHES = 1 << 16, 64


class Sweep(Value):
    """The delays of dispersion across a recording's channels, and the data along them.

    Times are in recorded spectra, and are those of arrival at the reference frequency. A
    *place* is a frequency of the timestream, in units of a recorded channel's width.
    """

    def __init__(self, timing: Timing) -> None:
        self.timing = timing
        self.problem = timing.channels.problem

    def lag(self, places: np.ndarray, centres: np.ndarray | float = 0) -> np.ndarray:
        """Return the recorded spectra by which these places are late.

        Without a reference frequency, that is beside the ``centres`` of their new channels.
        """
        given = self.timing.timestream
        rate = self.problem.recording.description.rate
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
        """Return the largest lag between places ``skirt`` apart, under ``some`` new channels."""
        channels = self.timing.channels
        first, last, _ = some.indices(len(channels.numbers))
        ends = channels.centres_of([first, last - 1])
        ends += np.array([-0.5, 0.5]) / float(channels.factor)
        places = self._places[self.problem.band.columns]
        near = ends[:, None] + np.array([-skirt, 0, skirt])
        near = near.clip(places.min() - 1, places.max() + 1)
        return float(abs(np.diff(self.lag(near))).max())

    @property
    def partial(self) -> bool:
        """Whether times are kept for which only some of the channels were recorded."""
        return self.of_dump or self.timing.corrections.partial_sweep

    @property
    def of_dump(self) -> bool:
        """Whether the recording is a dump, in which each channel has its own short stretch."""
        return self.problem.recording.spans is not None

    @derived
    def covered(self) -> tuple[float, float]:
        """The times between which any of the channels has data."""
        columns = self.problem.band.columns
        spans = self.problem.recording.stored[columns]
        times = spans - self.lag(self._places[columns])[:, None]
        return float(times.min()), float(times.max())

    def inner(self, places: np.ndarray) -> np.ndarray:
        """Return the times, ``(2, n)``, between which channels at these places are whole."""
        if not self.partial:
            return np.outer([-np.inf, np.inf], np.ones(len(places)))
        band = self.problem.band
        spans = self.problem.recording.stored
        columns = band.columns[band.rising]
        own = self._places[columns]
        lags = np.sort(self.lag(own[:, None] + [-0.5, 0.5]))
        return np.array([np.interp(places, own, t) for t in (spans[columns] - lags).T])

    def folded(self, first: float, origin: int, length: int) -> Folded:
        """Return ``length`` spectra of each channel along the sweep, from the time ``first`` on.

        Each is wrapped round, so that spectrum ``origin`` of the recording would be its first.
        """
        firsts = np.floor(first + self.lag(self._places)).astype(int)
        return Folded(self.problem.recording, firsts, origin, length)

    def gaps(self, first: float, last: float) -> Gaps:
        """Return what is missing from each channel while it passes between these times."""
        if not (self.of_dump and self._whole[0] <= first and last <= self._whole[1]):
            return self._gaps(first, last)
        begin, end = self._whole
        first = begin + math.floor((first - begin) / KEPT_SPECTRA) * KEPT_SPECTRA
        last = begin + math.ceil((last - begin) / KEPT_SPECTRA) * KEPT_SPECTRA
        return self._kept_gaps(first, min(last, end))

    @derived
    def _whole(self) -> tuple[float, float]:
        """The times of a dump, with room for the windows at its ends."""
        first, last = self.covered
        channels = self.timing.channels
        room = (channels.ntap + 2) * float(channels.factor)
        return first - room, last + room

    @derived
    def _kept_gaps(self) -> Callable[[float, float], Gaps]:
        """`_gaps` with a memory, since a dump's levels need them again and again."""
        return lru_cache(KEPT_STRETCHES)(self._gaps)

    def _gaps(self, first: float, last: float) -> Gaps:
        band = self.problem.band
        inputs = self.problem.inputs
        found = []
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
        # Only the faint ends of windows reach beyond a recording that has the whole sweep.
        if not self.partial:
            gaps[1:] = gaps[1:].clip(0, self.problem.recording.description.length)
        return Gaps(gaps)
