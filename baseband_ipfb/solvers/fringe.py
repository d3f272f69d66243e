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
#: The turns across the data below which one of Newton's steps is the last. It leaves their square.
LAST_STEP = 1e-3
#: The most places that a climb tries. A clear peak takes two or three.
MOST_TRIES = 20
#: A peak's curvature is 3 if its signal fills the band, and 0 for a carrier or a single mean.
#: It is taken to be at least this, so that steps are finite.
LEAST_CURVATURE = 1e-4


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
        """Climb from a `coarse` peak to the top, by Newton's method on the log of the height."""
        # Places are counted from that peak, in units of the resolution.
        best, step, height = np.zeros(2), np.zeros(2), 0.0
        for _ in range(MOST_TRIES):
            turned = self.turned(values, *(near[:2] + (best + step) * self.resolution))
            spectrum = turned.sum(0, dtype=complex)
            if (found := float(abs(spectrum.sum()))) > height:
                best, height = best + step, found
                slope, curvature = self._derivatives(turned, spectrum)
                sizes, axes = np.linalg.eigh(curvature)
                step = axes @ (slope @ axes / abs(sizes).clip(LEAST_CURVATURE))
                step = (best + step).clip(-0.5, 0.5) - best
                if abs(step).max() < LAST_STEP:
                    best, height = best + step, height * np.exp(slope @ step / 2)
                    break
            elif abs(step := step / 2).max() < LAST_STEP:
                break
        delay, rate = near[:2] + best * self.resolution
        return FringePeak(delay, rate, float(height))

    def _derivatives(
        self, turned: np.ndarray, spectrum: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and minus the Hessian of the log of the height, per resolution.

        ``spectrum`` is the sum of ``turned`` over time. They follow from the mean and the
        covariance of the turns that a delay and a rate make, weighted by the values.
        """
        by_delay = (self.sky - self.sky.mean()) * self.resolution[0]
        by_rate = self.sky * self.resolution[1]
        powers = np.array([self.times, self.times**2], np.complex64)
        once, twice = weighted_sum(powers, turned)
        first = np.array([by_delay * spectrum, by_rate * once])
        second = [by_delay * first, [by_delay * first[1], by_rate**2 * twice]]
        mean = first.sum(-1) / spectrum.sum()
        covariance = np.sum(second, -1) / spectrum.sum() - np.outer(mean, mean)
        return 2 * np.pi * mean.imag, 4 * np.pi**2 * covariance.real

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


def weighted_sum(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return ``weights @ values`` without BLAS, whose threads would cost ten times the work."""
    return np.einsum("...t,tc->...c", weights, values)


def _batches(count: int, each: int) -> list[slice]:
    size = max(BATCH // each, 1)
    return [slice(lo, lo + size) for lo in range(0, count, size)]


def noise_limit(cells: int, chance: float) -> float:
    """Return the S/N that noise reaches with this chance, in so many independent trials."""
    # A search that may stop between the cells has about s²/2 times as many chances.
    squared = 2 * np.log(cells / chance)
    return float(np.sqrt(squared + 2 * np.log(squared / 2)))
