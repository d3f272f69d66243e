"""Power per channel, measured in fixed parts of a recording, and what follows."""

from typing import NamedTuple

import numpy as np

from ..recording.description import Description
from ..recording.recording import MISSING, Recording
from ..support.columns import Keys
from ..support.tables import Table, as_table

__all__ = ["Survey", "brightest", "measure", "per_channel", "typical", "undoing"]

#: A channel this many times above its surroundings is smeared by the white filter.
BRIGHT = 20


class Survey(NamedTuple):
    """Each channel's mean power, or zero, and the values in it: ``(ninput, nchan)``."""

    power: np.ndarray
    seen: np.ndarray


def measure(
    recording: Recording, inputs: np.ndarray, columns: np.ndarray, stretches: int = 1
) -> Survey:
    """Measure these inputs, in stretches that are spread evenly; others count as empty.

    For an input without data there, more are tried. Spectra of zeros do not count.
    """
    length, ninput = recording.description.length, recording.description.ninput
    count = int(np.clip(2**18 // (ninput * len(columns)), 32, 256))
    places = -(-length // count)
    planned = np.unique(np.arange(stretches) * places // stretches)
    spare = np.unique(np.arange(64) * places // 64)
    total, seen = np.zeros((2, ninput, len(columns)))
    for tried, place in enumerate([*planned, *spare]):
        if tried >= len(planned):
            inputs = inputs[seen[inputs].max(1) < min(count, length) / 2]
        if not len(inputs):
            break
        stretch = range(place * count, min((place + 1) * count, length))
        found = _measure(recording, stretch, inputs, columns)
        total[inputs] += found.power * found.seen
        seen[inputs] += found.seen
    return Survey(total / np.maximum(seen, 1), seen)


def _measure(
    recording: Recording, stretch: range, inputs: np.ndarray, columns: np.ndarray
) -> Survey:
    from ..solvers.block import Totals

    totals = Totals(len(inputs), len(columns))
    step = max(1, 2**16 // (len(inputs) * len(columns)))
    tile = np.empty((step, len(inputs), len(columns)), np.complex64)
    decode = recording.fetch(stretch.start, stretch.stop, inputs, columns)
    for t in stretch[::step]:
        decode(t, spectra := tile[: stretch.stop - t])
        spectra[~spectra.view(np.int64).any(2)] = MISSING
        totals.add(spectra)
    return Survey(totals.power, totals.seen)


def undoing(gain: np.ndarray) -> np.ndarray:
    """Return the factors that undo gains in a power; 0 for a dead channel."""
    return np.divide(1, abs(gain) ** 2, np.zeros(gain.shape), where=gain != 0)


def typical(power: np.ndarray) -> float:
    """Return the median of the channels that have any power, or 1 if none does."""
    return float(np.median(power[power > 0])) if (power > 0).any() else 1.0


def per_channel(name: str, value: Table, recorded: Description) -> np.ndarray:
    """Return a table of the user's as ``(ninput, nchan)``."""
    keys = Keys(recorded.width, recorded.backend.bins, recorded.frequency)
    table, shape = as_table(name, value, keys), recorded.sample_shape
    flat = (recorded.ninput, recorded.width)
    if table.shape == flat[::-1] != flat:  # As text files have it, a column per input.
        table = table.T
    if table.shape not in ((), shape[-1:], (1, shape[-1]), shape, flat):
        raise ValueError(
            f"{recorded.name}: {name} has shape {table.shape}; it needs one value per "
            f"recorded channel, with shape {shape[-1:]} or {shape}."
        )
    return np.broadcast_to(table.reshape(flat) if table.shape == shape else table, flat)


def brightest(power: np.ndarray, bins: np.ndarray) -> list[tuple[int, float]]:
    """List bins far above the median of their neighbours, with the ratio, worst first."""
    order = np.argsort(bins)
    power = np.nan_to_num(power[:, order])
    # Medians of whole groups follow the bandpass well enough, at little cost.
    groups = np.array_split(power, max(1, len(bins) // 32), axis=1)
    floor = np.hstack(
        [np.broadcast_to(np.median(g, 1)[:, None], g.shape) for g in groups]
    )
    ratio = np.divide(power, floor, np.zeros_like(power), where=floor > 0).max(0)
    worst = np.argsort(-ratio)[: np.count_nonzero(ratio > BRIGHT)]
    return [(int(bins[order][k]), float(ratio[k])) for k in worst]
