"""The survey: the levels of a recording's channels in a few fixed stretches of it.

It describes the recording, and sets a fixed filter. The default inverse scales nothing by it.
"""

from typing import NamedTuple, Self

import numpy as np

from ..recording.folding import compact
from .problem import Problem

#: A channel this many times above its surroundings leaves ghosts above the noise
#: with the Wiener filter. It decides only what is reported.
GHOSTLY_LINE = 20


class Survey(NamedTuple):
    """Sums over the values of each channel, ``(ninput, nchan)``."""

    seen: np.ndarray
    values: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, *shape: int) -> Self:
        return cls(np.zeros(shape), np.zeros(shape, complex), np.zeros(shape))

    def add(
        self, spectra: np.ndarray, inputs: np.ndarray | slice = slice(None)
    ) -> None:
        """Add spectra, ``(n, ninput, nchan)``, of these inputs.

        NaN and spectra of zeros do not count.
        """
        good = np.isfinite(spectra) & spectra.any(2, keepdims=True)
        values = spectra if good.all() else np.where(good, spectra, 0)
        self.seen[inputs] += good.sum(0)
        self.values[inputs] += values.sum(0)
        self.squares[inputs] += (values.real**2 + values.imag**2).sum(0, float)

    @property
    def mean(self) -> np.ndarray:
        return self.values / np.maximum(self.seen, 1)

    @property
    def power(self) -> np.ndarray:
        """The mean power; zero where nothing was seen."""
        return self.squares / np.maximum(self.seen, 1)


def survey(problem: Problem, inputs: np.ndarray, nstretch: int) -> Survey:
    """Measure these inputs in so many stretches, from the start on; others count as empty.

    For an input without data there, more are tried.
    """
    recording = compact(problem.recording)
    recorded = recording.description
    columns = problem.band.columns
    count = int(np.clip(2**18 // (recorded.ninput * len(columns)), 32, 256))
    places = -(-recorded.length // count)
    planned = np.unique(np.arange(nstretch) * places // nstretch)
    spare = np.unique(np.arange(64) * places // 64)
    found = Survey.empty(recorded.ninput, len(columns))
    for tried, place in enumerate([*planned, *spare]):
        if tried >= len(planned):
            inputs = inputs[found.seen[inputs].max(1) < min(count, recorded.length) / 2]
        if not len(inputs):
            break
        stretch = place * count, min((place + 1) * count, recorded.length)
        for tile in recording.tiles(*stretch, inputs, columns):
            found.add(tile, inputs)
    return found


def stretches(
    problem: Problem, inputs: np.ndarray, total: int, most: int, shortest: int = 256
) -> list[np.ndarray]:
    """Read about ``total`` spectra of these inputs, from evenly spread places.

    Returns up to ``most`` arrays, ``(n, ninput, nchan)`` by rising bin, of which each has
    at least ``shortest`` spectra unless it is the only one.
    """
    recording = problem.recording
    columns = problem.band.columns[problem.band.rising]
    length = recording.description.length
    pieces = int(np.clip(total // shortest, 1, most)) if total < length else 1
    count = min(total // pieces, length)
    starts = ((length - count) * (2 * n + 1) // (2 * pieces) for n in range(pieces))
    return [
        np.vstack([*recording.tiles(t, t + count, inputs, columns)]) for t in starts
    ]


def typical(power: np.ndarray) -> float:
    """Return the median of the channels that have any power, or 1 if none does."""
    return float(np.median(power[power > 0])) if (power > 0).any() else 1.0


def brightest(
    power: np.ndarray, bins: np.ndarray, least: float = GHOSTLY_LINE
) -> list[tuple[int, float]]:
    """List the bins over ``least`` times their neighbours, with that ratio, worst first.

    ``power`` is ``(ninput, nchan)``, and ``bins`` has the channels' numbers.
    """
    order = np.argsort(bins)
    power = np.nan_to_num(power[:, order])
    # Medians of whole groups follow the bandpass well enough, at little cost.
    groups = np.array_split(power, max(1, len(bins) // 32), axis=1)
    floor = np.hstack(
        [np.broadcast_to(np.median(g, 1)[:, None], g.shape) for g in groups]
    )
    ratio = np.divide(power, floor, np.zeros_like(power), where=floor > 0).max(0)
    worst = np.argsort(-ratio)[: np.count_nonzero(ratio > least)]
    return [(int(bins[order][k]), float(ratio[k])) for k in worst]
