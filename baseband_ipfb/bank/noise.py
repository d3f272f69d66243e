"""How a channel's recorded power divides into signal and noise."""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from .quantizer import Quantizer

#: Clipping of a smaller share of the parts changes the gain by under 10⁻⁴, and is not modelled.
RARE = 1e-4


class Split(NamedTuple):
    """Powers of a complex value, once any clipping is undone."""

    signal: np.ndarray
    noise: np.ndarray


class Noise(Protocol):
    """A model of one input's noise."""

    #: Values from ``±top`` on are clipped, and those beyond ``±limit`` cannot occur.
    top: float = np.inf
    limit: float = np.inf
    #: The quantizer, if its clipping is to be undone.
    clipper: Quantizer | None = None
    #: The least noise over signal, in power, at any level; None if there is no such limit.
    least_distortion: float | None = None

    def split(self, power: np.ndarray) -> Split:
        """Divide the mean powers of channels, which are positive."""

    def recorded(self, signal: np.ndarray) -> np.ndarray:
        """Return the powers that `split` finds this signal in."""

    def clipped(self, power: np.ndarray) -> np.ndarray:
        """Return the share of parts that are clipped in channels of these powers."""
        return np.zeros_like(power)

    def shortfall(self, power: np.ndarray) -> np.ndarray:
        """Return their gain for the signal. Clipping is undone in power, which leaves it low."""
        return np.ones_like(power)

    def unlimited(self) -> "Noise":
        """Return the model for data that turn out to pass `limit`."""
        return self

    def __hash__(self) -> int:
        """A model never changes, so results may be cached on it."""
        return id(self)


def tail_rms(share: np.ndarray) -> np.ndarray:
    """Return the rms of a Gaussian's outermost ``share``, over the place where that begins."""
    from scipy.special import ndtri

    z = -ndtri(share / 2)
    return np.sqrt(z**-2 + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) / (z * share))


class Constant(Noise):
    """The same noise power in every channel, or half of a weaker channel's."""

    def __init__(self, power: float) -> None:
        self.power = power

    def split(self, power: np.ndarray) -> Split:
        noise = np.minimum(self.power, power / 2)
        return Split(power - noise, noise)

    def recorded(self, signal: np.ndarray) -> np.ndarray:
        return signal + np.minimum(self.power, signal)


class Proportional(Noise):
    """Noise that is ``distortion`` times the signal, as when each channel is scaled."""

    def __init__(self, distortion: float) -> None:
        self.distortion = self.least_distortion = distortion

    def split(self, power: np.ndarray) -> Split:
        signal = power / (1 + self.distortion)
        return Split(signal, signal * self.distortion)

    def recorded(self, signal: np.ndarray) -> np.ndarray:
        return signal * (1 + self.distortion)


class Quantized(Noise):
    """A quantizer fed Gaussian noise. From 15 levels on, its clipping can be undone.

    The outermost levels then become the rms of what they stand for.
    """

    def __init__(self, quantizer: Quantizer, undo: bool) -> None:
        levels = quantizer.levels
        self.step = float(np.diff(levels).min())
        self._rounding = Constant(self.step**2 / 6)
        self.undo = undo and len(levels) >= 15
        if self.undo:
            self.clipper = quantizer
            self.top = float(levels[-1] - self.step / 4)
            # Two's complement has one more.
            self.limit = float(levels[-1] + 1.25 * self.step)
        sigmas = np.geomspace(self.step / 6, 4 * levels[-1], 160)
        if len(levels) == 2:  # The level of the input has left no trace.
            sigmas = np.ones(1)
        table = np.array([self._row(quantizer, sigma) for sigma in sigmas]).T
        self._log_power, self._log_signal, self._log_noise = np.log(table[:3])
        self._clipped, self._shortfall = table[3:]
        self.least_distortion = float((table[2] / table[1]).min())

    def _row(self, quantizer: Quantizer, sigma: float) -> tuple[float, ...]:
        """Return recorded, signal and noise power, `clipped` and `shortfall`, at this rms."""
        levels = quantizer.levels
        chance, moment = quantizer.shares(sigma)
        decoded = levels.copy()
        clipped = 2 * chance[-1]
        restored = self.undo and clipped > RARE
        if restored:
            decoded[[0, -1]] = quantizer.thresholds[[0, -1]] * tail_rms(clipped)
        gain = decoded @ moment / sigma**2
        signal = (gain * sigma) ** 2
        noise = decoded**2 @ chance - signal
        shortfall = gain if restored else 1.0
        return 2 * levels**2 @ chance, 2 * signal, 2 * noise, clipped, shortfall

    def split(self, power: np.ndarray) -> Split:
        at = np.log(power)
        grid = self._log_power
        beyond = at - at.clip(grid[0], grid[-1])
        return Split(
            np.exp(np.interp(at, grid, self._log_signal) + beyond),
            np.exp(np.interp(at, grid, self._log_noise) + beyond),
        )

    def clipped(self, power: np.ndarray) -> np.ndarray:
        return np.interp(np.log(power), self._log_power, self._clipped)

    def shortfall(self, power: np.ndarray) -> np.ndarray:
        return np.interp(np.log(power), self._log_power, self._shortfall)

    def recorded(self, signal: np.ndarray) -> np.ndarray:
        at = np.log(signal)
        grid = self._log_signal
        return np.exp(
            np.interp(at, grid, self._log_power) + at - at.clip(grid[0], grid[-1])
        )

    def unlimited(self) -> Noise:
        return self._rounding


@lru_cache(maxsize=16)
def quantized(quantizer: Quantizer, undo: bool = True) -> Quantized:
    """Return the model of a quantizer, made once."""
    return Quantized(quantizer, undo)
