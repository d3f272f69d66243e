"""What the product of two inputs lacks: the times and channels that either has lost."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ...runtime.runner import Runner
from ...signals.losses import ALL_LOST, Detail, energy_between
from ..rechannelized import Rechannelized


class StationLoss:
    """The losses of ``count`` new spectra of one station, from number ``start`` on.

    The factor must be a whole number.

    Attributes
    ----------
    lost : ndarray, shape (count, ninput, nchan or 1)
        By rising sky frequency.
    """

    def __init__(
        self, run: Runner, station: Rechannelized, start: int, count: int
    ) -> None:
        self.run = run
        self.station = station
        self.start = start
        report = station.loss(run, start, start + count, Detail.CHANNEL)
        self.lost = report.lost[..., :: station.description.sideband]

    @cached_property
    def recorded(self) -> np.ndarray:
        """The losses of the recorded spectra under the windows, ``(n, ninput, any)``."""
        plan = self.station.plan
        source = self.station.source
        factor = int(plan.channels.factor)
        first = int(plan.position(self.start) * factor)
        last = first + (len(self.lost) + plan.channels.ntap - 1) * factor
        lo, hi = np.clip([first, last], 0, source.description.length // source.frame)
        span = lo * source.frame, hi * source.frame
        lost = source.loss(self.run, *span, Detail.CHANNEL).lost
        return np.pad(lost, [(lo - first, last - hi), (0, 0), (0, 0)])

    @cached_property
    def halves(self) -> np.ndarray:
        """The column of `recorded` under the lower and the upper half of each new channel.

        It is ``(2, nchan)``. An old edge can fall only on the centre or the edge of a new one.
        """
        channels = self.station.plan.channels
        if self.recorded.shape[2] == 1:
            return np.zeros((2, 1), int)
        order = np.argsort(channels.recorded)
        places = channels.recorded[order]
        halves = channels.centres + np.array([[-0.25], [0.25]]) / float(channels.factor)
        nearest = np.searchsorted((places[1:] + places[:-1]) / 2, halves)
        sideband = self.station.description.sideband
        return order[nearest][::sideband, ::sideband]


def lost_by_pair(
    stations: Sequence[StationLoss], pairs: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the fraction that either input of each pair lacks, ``(count, nchan or 1)``.

    ``pairs``, ``(npair, 2)``, count the inputs of all the stations in order.
    """
    inputs = [(each, n) for each in stations for n in range(each.lost.shape[1])]
    partly = [_partly(each.lost[:, n]) for each, n in inputs]
    for i, j in pairs:
        (one, m), (other, n) = inputs[i], inputs[j]
        a, b = one.lost[:, m], other.lost[:, n]
        if i == j:
            yield a
        elif not (partly[i] & partly[j]).any():  # Then timing does not matter.
            yield a + b - a * b
        else:
            both = _lost_together(one, m, other, n)
            yield (a + b - both).clip(np.maximum(a, b), np.minimum(a + b, 1))


def _partly(lost: np.ndarray) -> np.ndarray:
    """Say which spectra have a channel that has lost some of its data, but not all."""
    return np.asarray(((lost > 0) & (lost <= ALL_LOST)).any(1))


def _lost_together(one: StationLoss, m: int, other: StationLoss, n: int) -> np.ndarray:
    """Return the fraction that input m of one station and input n of another both lack."""
    plan = one.station.plan
    if plan.corrections.dm:
        # Dispersion spreads each gap over many spectra. One station's inputs are taken to
        # lose the same packets, and two stations to lose theirs by chance.
        a, b = one.lost[:, m], other.lost[:, n]
        return np.minimum(a, b) if one is other else a * b
    width = other.recorded.shape[2]
    codes = one.halves * width + other.halves
    kinds, which = np.unique(codes, return_inverse=True)
    steps = max(len(one.recorded), len(other.recorded))
    both = np.ones((steps, len(kinds)), np.float32)
    for each, k, columns in (one, m, kinds // width), (other, n, kinds % width):
        rows = (2 * np.arange(steps) + 1) * len(each.recorded) // (2 * steps)
        both *= each.recorded[:, k][np.ix_(rows, columns)]
    count = len(one.lost)
    ntap = plan.channels.ntap
    taps = both.reshape(count + ntap - 1, -1, len(kinds))
    edges = np.linspace(0, ntap, ntap * taps.shape[1] + 1)
    energy = energy_between(plan.channels.prototype.window, edges).reshape(ntap, -1)
    total = sum(
        np.einsum("tsk,s->tk", taps[r : r + count], energy[r]) for r in range(ntap)
    )
    return np.asarray(total)[:, which.reshape(codes.shape)].mean(1)
