"""Quantizers, and what they do to Gaussian noise."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Quantizer:
    """Maps a real value to ``levels[i]``, with i the number of thresholds below it.

    For Gaussian input s, the output is ``gain · s`` plus noise that is
    uncorrelated with s (Bussgang's theorem).
    """

    levels: np.ndarray
    thresholds: np.ndarray

    def moments(self, sigma: float) -> tuple[float, float]:
        """Return the gain and the output power for input of rms ``sigma``."""
        chance, moment = self.shares(sigma)
        return float(self.levels @ moment / sigma**2), float(chance @ self.levels**2)

    def shares(self, sigma: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each level's chance, and that times the mean of the input that gives it."""
        from scipy.special import ndtr

        z = self.thresholds / sigma
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        chance = np.diff(ndtr(z), prepend=0, append=1)
        return chance, -sigma * np.diff(density, prepend=0, append=0)

    def distortion(self, sigma: float) -> float:
        """Return noise over signal power in the output, clipping included."""
        gain, power = self.moments(sigma)
        return power / (gain * sigma) ** 2 - 1

    @cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        step = np.diff(self.levels).min()
        sigmas = np.geomspace(step / 6, 4 * self.levels[-1], 256)
        gain, power = np.transpose([self.moments(sigma) for sigma in sigmas])
        return np.log(power), np.log(power / (gain * sigmas) ** 2 - 1)

    def distortion_at(self, power: np.ndarray) -> np.ndarray:
        """Return the distortion, given the measured power of one output component."""
        if len(self.levels) == 2:  # The level of the input has left no trace.
            return np.full(np.shape(power), self.distortion(1))
        return np.exp(np.interp(np.log(np.maximum(power, 1e-300)), *self._curve))

    def codes(self, values: np.ndarray) -> np.ndarray:
        """Return the index in `levels` of each value. The levels must be uniform."""
        step = float(self.levels[1] - self.levels[0])
        index = np.floor(values / step + len(self.levels) / 2)
        return np.clip(index, 0, len(self.levels) - 1, out=index).astype(np.uint16)


def pack(codes: np.ndarray, bps: int) -> np.ndarray:
    """Pack uint8 codes along the last axis, filling each byte from its low end."""
    if spare := -codes.shape[-1] % (8 // bps):
        codes = np.pad(codes, [(0, 0)] * (codes.ndim - 1) + [(0, spare)])
    while bps < 8:
        pairs = codes.view("<u2")
        codes, bps = (pairs | pairs >> (8 - bps)).astype(np.uint8), 2 * bps
    return codes


@cache
def uniform(nlevel: int, step: float = 1.0) -> Quantizer:
    """Return the quantizer with ``nlevel`` levels spaced evenly about zero."""
    levels = (np.arange(nlevel) - (nlevel - 1) / 2) * step
    return Quantizer(levels, levels[1:] - step / 2)


@cache
def optimal(bps: int) -> tuple[Quantizer, float]:
    """Return a quantizer with unit step, and the input rms that it suits best.

    It has 2 or 4 levels for 1 or 2 bits, and otherwise ``2**bps − 1``, with a zero.
    """
    from scipy.optimize import minimize_scalar

    if bps not in range(1, 17):
        raise ValueError(f"bps is {bps!r}; it must be a whole number from 1 to 16.")
    quantizer = uniform(2**bps - (bps > 2))

    def error(sigma: float) -> float:
        gain, power = quantizer.moments(sigma)
        return power / sigma**2 - 2 * gain + 1

    top = quantizer.levels[-1]
    return quantizer, float(minimize_scalar(error, bounds=(top / 8, 2 * top)).x)
