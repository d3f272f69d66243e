"""How noise is correlated between spectra and between neighbouring channels."""

from typing import NamedTuple

import numpy as np

#: Limits on the amplitude, which is a measured correlation over the predicted one. Noise that
#: is added after the bank lowers it: LOFAR's is 0.91, and at 0.5 half of the power is such
#: noise. Only an error in the allowance for the quantizer raises it.
USUAL_AMPLITUDE = 0.85
NOISY_AMPLITUDE = 0.5
LARGEST_AMPLITUDE = 1.02


def predicted(window: np.ndarray, lags: np.ndarray, channel_step: int) -> np.ndarray:
    """Return the correlation of ``X[t + lag, k + channel_step]`` with ``X[t, k]``.

    The bank's input is white. ``window`` has shape ``(ntap, nfft)``, ``lags`` are in
    spectra, and the result is complex, with their shape.
    """
    ntap, nfft = window.shape
    phase = np.exp(-2j * np.pi * channel_step * np.arange(nfft) / nfft)
    out = np.zeros(len(lags), complex)
    for index, lag in enumerate(abs(lags)):
        if lag < ntap:
            out[index] = ((window[lag:] * window[: ntap - lag]).sum(0) * phase).sum()
    return out / (window**2).sum()


class Correlations(NamedTuple):
    """The measured correlation of ``X[t + lag, k + channel_step]`` with ``X[t, k]``."""

    #: In spectra, ``(nlag,)``.
    lags: np.ndarray
    channel_step: int
    #: Complex means over time and channels, ``(nlag,)``.
    values: np.ndarray
    #: The standard error of each real part; infinite without data.
    error: np.ndarray

    def model(self, window: np.ndarray) -> np.ndarray:
        """Return the `values` that white noise has behind a window, ``(ntap, nfft)``."""
        return predicted(window, self.lags, self.channel_step)

    def misfit(self, model: np.ndarray, least_amplitude: float) -> np.ndarray:
        """Return χ² of real models, ``(..., nlag)``, each at its best allowed amplitude."""
        weights = self.error**-2
        weighted = weights * self.values.real
        overlap = model @ weighted
        strength = model**2 @ weights
        amplitude = overlap / np.maximum(strength, 1e-300)
        amplitude = np.clip(amplitude, least_amplitude, LARGEST_AMPLITUDE)
        explained = amplitude * (2 * overlap - amplitude * strength)
        return weighted @ self.values.real - explained

    def strength(self, window: np.ndarray) -> float:
        """Return the square of the signal-to-noise ratio that a window's model would have."""
        return float((abs(self.model(window) / self.error) ** 2).sum())

    def amplitude(self, window: np.ndarray) -> float:
        """Return the factor on a window's model that fits best; 0 if it has no `strength`."""
        overlap = (self.model(window).conj() * self.values / self.error**2).real.sum()
        return float(overlap / max(self.strength(window), 1e-300))

    def contradict(
        self,
        window: np.ndarray,
        sigmas: float,
        share: float,
        least_amplitude: float = USUAL_AMPLITUDE,
    ) -> bool:
        """Say whether a window's χ² is too large.

        It may exceed the mean for noise by ``sigmas`` standard deviations, plus this
        ``share`` of the window's `strength`, which allows for a sky that is not white.
        """
        count = len(self.lags)
        limit = count + sigmas * np.sqrt(2 * count) + share * self.strength(window)
        return bool(self.misfit(self.model(window).real, least_amplitude) > limit)


class Correlator:
    """Accumulates ``a[t + lag] · b*[t]`` for each column of ``(time, column)`` arrays.

    The channels of ``a`` lie ``channel_step`` bins above those of ``b``.

    Attributes
    ----------
    sums, counts : ndarray, shape (nlag, ncolumn)
        The sums of the products, and the number of products in each.
    """

    def __init__(self, lags: np.ndarray, channel_step: int, ncolumn: int) -> None:
        self.lags = lags
        self.channel_step = channel_step
        self.sums = np.zeros((len(lags), ncolumn), complex)
        self.counts = np.zeros((len(lags), ncolumn))

    def add(self, a: np.ndarray, b: np.ndarray) -> None:
        """Add a stretch of data with unit power, in which NaN is missing."""
        good_a, good_b = np.isfinite(a), np.isfinite(b)
        a, b = np.where(good_a, a, 0), np.where(good_b, b.conj(), 0)
        # Mostly a column is present or missing as a whole, which is faster to count.
        whole = good_a.all(0) & good_b.all(0)
        partly = np.flatnonzero(good_a.any(0) & good_b.any(0) & ~whole)
        good_a, good_b = good_a[:, partly], good_b[:, partly]
        for index, lag in enumerate(self.lags):
            if (count := len(a) - abs(lag)) > 0:
                late, early = (slice(max(s, 0), max(s, 0) + count) for s in (lag, -lag))
                self.sums[index] += np.einsum("tc,tc->c", a[late], b[early])
                self.counts[index] += count * whole
                self.counts[index, partly] += np.count_nonzero(
                    good_a[late] & good_b[early], axis=0
                )

    def result(self) -> Correlations:
        """Return the mean over all columns."""
        counts = self.counts.sum(1)
        mean = self.sums.sum(1) / np.maximum(counts, 1)
        # Columns that disagree by more than noise allows, as on a real sky, widen the error.
        scatter = ((self.sums.real - self.counts * mean.real[:, None]) ** 2).sum(1)
        error = np.sqrt(np.maximum(scatter, counts / 2)) / np.maximum(counts, 1)
        error = np.where(counts > 0, error, np.inf)
        return Correlations(self.lags, self.channel_step, mean, error)
