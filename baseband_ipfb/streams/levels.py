"""Power per channel, measured in fixed parts of a recording, and what follows."""

import numpy as np

from ..bank.pfb import PFB
from ..bank.window import noise_gain
from ..formats.description import Description
from ..formats.recording import Recording
from ..support.columns import Keys
from ..support.tables import Table, as_table

__all__ = ["brightest", "measure", "per_channel", "phi_of", "sky_and_noise", "typical"]

#: A channel this many times above its surroundings is smeared by the white filter.
BRIGHT = 20
#: Share of a bright channel's power that real instruments turn into noise.
SPLATTER = 0.003


def measure(
    recording: Recording, columns: np.ndarray, stretches: int = 1
) -> np.ndarray:
    """Return the mean power, ``(ninput, nchan)``; NaN where no data were found.

    The stretches are spread evenly. Only if they hold no data are others tried.
    """
    length, inputs = (
        recording.description.length,
        np.arange(recording.description.ninput),
    )
    count = int(np.clip(2**18 * stretches // (len(inputs) * len(columns)), 32, 256))
    places = -(-length // count)
    planned = np.unique(np.arange(stretches) * places // stretches)
    spare = np.unique(np.arange(64) * places // 64)
    total, seen = np.zeros((2, len(inputs), len(columns)))
    step = max(1, 2**20 // total.size)
    for tried, place in enumerate([*planned, *spare]):
        if tried >= len(planned) and (seen.max(1) >= min(count, length) / 2).all():
            break
        stop = min((place + 1) * count, length)
        for start in range(place * count, stop, step):
            spectra = recording.read(start, min(start + step, stop), inputs, columns)
            power = np.square(abs(spectra), dtype=float)
            good = np.isfinite(power) & spectra.any(2, keepdims=True)
            total += power.sum(0, where=good)
            seen += good.sum(0)
    return np.divide(total, seen, np.full_like(total, np.nan), where=seen > 0)


def typical(power: np.ndarray) -> float:
    """Return the median of the channels that have any power, or 1 if none does."""
    return float(np.median(power[power > 0])) if (power > 0).any() else 1.0


def phi_of(recorded: Description, pfb: PFB, power: np.ndarray) -> float:
    """Return φ from the format's step and the level in a typical channel."""
    if recorded.backend.quantizer is None or not (power > 0).any():
        return pfb.phi(pfb.instrument.bps or min(recorded.bps, 16))
    distortion = recorded.backend.quantizer.distortion_at(np.array(typical(power) / 2))
    return float(f"{np.sqrt(distortion * noise_gain(pfb.window)):.3g}")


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


def sky_and_noise(
    power: np.ndarray,
    gain: np.ndarray,
    sky: np.ndarray | None,
    distortion: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's signal and noise power, with the gains undone.

    ``power`` is as recorded and ``distortion`` is its noise over signal. A given
    ``sky``, in any units, replaces the measured signal. Dead channels get none.
    """
    power = np.where(np.isnan(power), typical(power), power)
    undo = np.divide(1, abs(gain) ** 2, np.zeros(power.shape), where=gain != 0)
    signal = power / (1 + distortion) * undo
    noise = signal * distortion
    if sky is not None:
        signal = sky * (undo > 0) * (typical(signal) / typical(sky))
    noise = np.where(noise > 0, noise, typical(noise))
    return signal, noise + SPLATTER * np.maximum(signal - typical(signal), 0)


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
