"""The delay and rate that best turn a baseline's visibilities to one phase.

The visibilities of a delay τ that grows at a rate r go as ``exp(2πi·ν·(τ + r·t))``.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

#: Values that are transformed at a time; for memory only.
BATCH = 1 << 20
#: The least share of a peak's height that the coarse search sees. Its grid is within a
#: quarter of the resolution in both delay and rate, and sinc(1/4)² is 0.81.
COARSE_PEAK_SHARE = 0.8


class FringePeak(NamedTuple):
    """A delay in s at the middle of the time, its rate, and the size of the sum there."""

    delay: float
    rate: float
    height: float


class Search:
    """A search in delay and rate. Its methods take visibilities of shape ``(count, nchan)``.

    Parameters
    ----------
    sky : ndarray, shape (nchan,)
        The channels' frequencies in Hz. They rise, and may have gaps.
    width : float
        Of a channel, in Hz.
    count : int
        The number of means in time.
    step : float
        The length of each, in s.

    Attributes
    ----------
    resolution : ndarray
        The delay and the rate that make one turn across the band and across the time.
    cells : int
        The independent trials in a search.
    """

    def __init__(self, sky: np.ndarray, width: float, count: int, step: float) -> None:
        self.sky = sky
        self.width = width
        self.step = step
        self.times = (np.arange(count) - (count - 1) / 2) * step
        self.places = np.rint((sky - sky[0]) / width).astype(int)
        span = int(self.places[-1]) + 1
        top = sky[-1] + width / 2
        self.resolution = 1 / np.array([span * width, top * count * step])
        self.cells = span * count
        self.delays = fft.fftfreq(fft.next_fast_len(2 * span), width)
        self.rates = np.arange(1 - count, count) * self.resolution[1] / 2

    def coarse(self, values: np.ndarray) -> FringePeak:
        """Return the best of all `delays` and `rates`."""
        count = len(values)
        size = fft.next_fast_len(4 * count) if count > 1 else 1
        # A rate turns each channel at its own speed, so each gives another of its bins.
        turning = np.empty((len(self.rates), len(self.sky)), np.complex64)
        centring = np.exp(1j * np.pi * (count - 1) * fft.fftfreq(size)).astype("c8")
        for some in _batches(len(self.sky), size):
            spectra = fft.fft(values[:, some], size, axis=0) * centring[:, None]
            bins = np.outer(self.rates, self.sky[some] * self.step * size)
            turning[:, some] = np.take_along_axis(spectra, np.rint(bins).astype(int), 0)
        peaks = []
        for some in _batches(len(self.rates), len(self.delays)):
            heights = self.profile(turning[some])
            row, column = np.unravel_index(heights.argmax(), heights.shape)
            peaks.append(
                FringePeak(
                    self.delays[column], self.rates[some][row], float(heights.max())
                )
            )
        return max(peaks, key=lambda peak: peak.height)

    def turned(self, values: np.ndarray, delay: float, rate: float) -> np.ndarray:
        """Return the values with a delay and a rate removed."""
        turns = np.outer(delay + rate * self.times, self.sky)
        angles = np.subtract(np.rint(turns), turns, out=turns).astype(np.float32)
        angles *= np.float32(2 * np.pi)
        factors = np.empty(angles.shape, np.complex64)
        factors.real, factors.imag = np.cos(angles), np.sin(angles)
        return values * factors

    def refined(self, values: np.ndarray, near: FringePeak) -> FringePeak:
        """Climb from a `coarse` peak to the top."""
        from scipy.optimize import minimize

        start = np.array(near[:2])
        offsets = self.sky - self.sky.mean()
        times = self.times.astype(np.complex64)

        def depth(steps: np.ndarray) -> tuple[float, np.ndarray]:
            turned = self.turned(values, *(start + steps * self.resolution))
            spectrum = turned.sum(0, dtype=complex) / near.height
            moment = times @ turned / near.height
            total = spectrum.sum()
            slopes = np.array([spectrum @ offsets, moment @ self.sky])
            gradient = 4 * np.pi * (total.conj() * slopes).imag * self.resolution
            return -(abs(total) ** 2), -gradient

        # The height is too flat at the top to say when to stop; its slope is not.
        stop = {"ftol": 0, "gtol": 1e-4, "maxfun": 20}
        best = minimize(depth, [0, 0], jac=True, bounds=[(-0.5, 0.5)] * 2, options=stop)
        delay, rate = start + best.x * self.resolution
        return FringePeak(delay, rate, near.height * float(-best.fun) ** 0.5)

    def peak(
        self, values: np.ndarray, about: float = 0.0, least: float = 0.0
    ) -> FringePeak:
        """Return the top of the highest peak, among `rates` that are moved by ``about``.

        One that cannot be higher than ``least`` is left as the `coarse` search found it.
        """
        if about:
            values = self.turned(values, 0, about)
        found = self.coarse(values)
        if found.height > COARSE_PEAK_SHARE * least:
            found = self.refined(values, found)
        return found._replace(rate=found.rate + about)

    def profile(self, spectrum: np.ndarray) -> np.ndarray:
        """Return the size of the sum over channels at each of `delays`."""
        padded = np.zeros((*spectrum.shape[:-1], len(self.delays)), np.complex64)
        padded[..., self.places] = spectrum
        return abs(fft.fft(padded, overwrite_x=True))


def _batches(count: int, each: int) -> list[slice]:
    size = max(BATCH // each, 1)
    return [slice(lo, lo + size) for lo in range(0, count, size)]


def noise_limit(cells: int, chance: float) -> float:
    """Return the S/N that noise reaches with this chance, in so many independent trials."""
    # A search that may stop between the cells has about s²/2 times as many chances.
    squared = 2 * np.log(cells / chance)
    return float(np.sqrt(squared + 2 * np.log(squared / 2)))
