"""From the recorded powers of an input's channels to the sky for which they are solved.

What a channel is given depends only on the channels near it, so part of a band is solved as
it is in the whole. Differences that noise could explain, or that do not matter, count as none,
and larger ones come in by degrees. So a white sky gets the Wiener filter, and the
spectrum-aware solver departs from that only around channels that stand out.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..bank.noise import Noise
from ..kernels.flatness import flatness
from .coloured import SPLATTER, Sky

#: Real channels' gains often differ by this factor in power, which leaves no ghosts that can be
#: seen. No bandpass counts as flat beyond it.
UNEVEN_FACTOR = 1.5
#: A channel within this factor of the bandpass around it is no line. It is `UNEVEN_FACTOR` and
#: four standard deviations of a block of 1024 spectra, so that noise sends no such block to the
#: slower solver. It is fixed, since a line's weight must not depend on the length of a block.
LINE_FACTOR = 1.7
#: A departure counts in full from this many times its tolerance, in logarithms.
FULL_DEPARTURE = 1.7
#: The bandpass is the running median of so many channels, which ignores a few lines.
BANDPASS_CHANNELS = 17
#: The error that is allowed in the power at a channel's edge. It is about φ times the error
#: in the logarithm of the level, so the bandpass counts as flat within this over φ.
EDGE_POWER_ERROR = 0.003
#: Standard deviations within which a power may be noise, which passes them once in 10⁹.
NOISE_SIGMAS = 6
#: The step in a level's logarithm for which tolerances are worked out anew; for speed only.
LEVEL_RUNG = 0.02


@dataclass(frozen=True, eq=False)
class InputModel:
    """What is known of an input before its spectra are read."""

    noise: Noise
    #: The power of its digital gains, ``(nchan,)``; 0 in a dead channel.
    gain: np.ndarray
    #: φ² over a channel's ratio of noise to signal.
    noise_gain: float
    #: The least φ that the padding allows.
    least_phi: float
    #: For warnings only: the `.clipping.burst_threshold` of each channel.
    burst_threshold: np.ndarray
    #: For speed only: whether it is expected to need the spectrum-aware solver.
    coloured: bool = False

    @cached_property
    def even_gains(self) -> bool:
        """Whether its gains are all near enough to count as white."""
        return bool(0 < self.gain.max() <= UNEVEN_FACTOR**2 * self.gain.min())

    def phi(self, signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the φ of channels that have these powers of signal and noise."""
        return np.maximum(np.sqrt(self.noise_gain * noise / signal), self.least_phi)


@lru_cache(maxsize=1024)
def _at_level(noise: Noise, rung: int) -> tuple[float, float]:
    """Return the share of a change in signal that clipping leaves in the recorded power, and
    the noise over the signal, at the level ``exp(rung · LEVEL_RUNG)``."""
    signal, variance = noise.split(
        np.exp(rung * LEVEL_RUNG + np.array([-0.05, 0, 0.05]))
    )
    return min(0.1 / math.log(signal[2] / signal[0]), 1), float(variance[1] / signal[1])


def _tolerances(
    model: InputModel, noise: Noise, level: float, scatter: Any, roughness: float
) -> tuple[Any, Any, float]:
    """Return how far a channel, and the bandpass, may depart from a flat sky at this level.

    Parameters
    ----------
    scatter : float or ndarray
        The relative standard deviation that noise gives each channel's power.
    roughness : float
        As `.flatness` gives it. It shows if the channels scatter more than that.

    Returns
    -------
    line, bandpass : float or ndarray
        Logarithms of the signal.
    shown : float
        The share of such a departure that shows in the recorded power, in spite of clipping.
    """
    shown, distortion = _at_level(noise, round(math.log(min(level, 1e38)) / LEVEL_RUNG))
    line = np.maximum(math.log(LINE_FACTOR), NOISE_SIGMAS / shown * scatter)
    if len(model.gain) > BANDPASS_CHANNELS:
        # The median size of a second difference is 0.6745·√6 standard deviations.
        scatter = np.maximum(scatter, roughness / (0.6745 * math.sqrt(6)))
    harmless = EDGE_POWER_ERROR / math.sqrt(model.noise_gain * distortion)
    noisy = NOISE_SIGMAS / shown / math.sqrt(BANDPASS_CHANNELS) * scatter
    bandpass = np.minimum(np.maximum(harmless, noisy), math.log(UNEVEN_FACTOR))
    return line, bandpass, shown


def _beyond(change: np.ndarray, tolerance: np.ndarray | float) -> np.ndarray:
    """Keep changes from `FULL_DEPARTURE` on, drop those within the tolerance, and ramp between."""
    ramp = (abs(change) - tolerance) * FULL_DEPARTURE / (FULL_DEPARTURE - 1)
    return np.sign(change) * np.clip(ramp, 0, abs(change))


def white_level(
    model: InputModel, noise: Noise, power: np.ndarray, seen: np.ndarray
) -> float | None:
    """Return the median channel's power if the sky is white and no channel is dead, or None.

    The arguments are as for `estimate_sky`.
    """
    if not (power.min() > 0 and model.even_gains):
        return None
    level, single, smooth, roughness = flatness(power.astype("f4"), BANDPASS_CHANNELS)
    if not single < np.inf:
        return None
    scatter = max(float(seen.min()), 1) ** -0.5
    line, bandpass, shown = _tolerances(model, noise, level, scatter, roughness)
    flat = math.log(single) <= shown * line and math.log(smooth) <= shown * bandpass
    return level if flat else None


def running_median(values: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """Smooth values across the channels that are ``alive``, and give zero for the others."""
    from scipy.ndimage import median_filter

    out = np.zeros(len(values))
    width = min(BANDPASS_CHANNELS, 2 * np.count_nonzero(alive) - 1)
    out[alive] = median_filter(values[alive], width, mode="reflect")
    return out


def estimate_sky(
    model: InputModel, noise: Noise, power: np.ndarray, seen: np.ndarray
) -> Sky | None:
    """Return the powers for which to solve, or None if all channels are dead.

    Parameters
    ----------
    noise : Noise
        That of the model, or its ``unlimited`` form if the values call for that.
    power, seen : ndarray, shape (nchan,)
        Each channel's recorded power, and the number of values in that mean.
    """
    alive = (power > 0) & (model.gain > 0)
    if not alive.any():
        return None
    power = np.minimum(power, 1e38).astype(float)
    level, _, _, roughness = flatness(power[alive].astype("f4"), BANDPASS_CHANNELS)
    usual = noise.split(np.array(level))
    change = np.log(noise.split(np.where(alive, power, level)).signal / usual.signal)
    scatter = np.maximum(seen, 1) ** -0.5
    for_line, for_bandpass, _ = _tolerances(model, noise, level, scatter, roughness)
    bandpass = running_median(change, alive)
    # It is flat or not as a whole, or what counts as flat would depend on the median channel.
    bandpass *= np.clip((abs(bandpass) / for_bandpass).max() - 1, 0, 1)
    line = _beyond(change - bandpass, for_line)
    # A channel that is fainter than those around it clips less, and is noisier.
    between_lines = noise.recorded(
        usual.signal * np.exp(bandpass + np.minimum(line, 0))
    )
    signal, variance = noise.split(
        noise.recorded(usual.signal * np.exp(bandpass + line))
    )

    undo = np.full(len(power), 1 / usual.signal)
    if np.ptp(model.gain[alive]):
        gain = np.log(np.where(alive, model.gain, 1) / np.median(model.gain[alive]))
        smooth = running_median(gain, alive)
        undo *= np.exp(-smooth - _beyond(gain - smooth, math.log(UNEVEN_FACTOR)))
    signal = signal * undo
    variance = variance * undo + SPLATTER * signal * np.maximum(1 - np.exp(-line), 0)
    least = model.least_phi**2 * signal * np.exp(-np.maximum(line, 0))
    return Sky(
        signal * alive,
        np.maximum(model.noise_gain * variance, least),
        float(model.phi(*usual)),
        model.phi(*noise.split(between_lines)),
        1 / noise.shortfall(between_lines),
    )
