"""How noise is correlated between spectra and between neighbouring channels."""

from typing import NamedTuple

import numpy as np

#: Real instruments add noise after the bank, which lowers all correlations alike.
AMPLITUDES = (0.85, 1.02)


def predicted(window: np.ndarray, lags: np.ndarray, offset: int) -> np.ndarray:
    """Return the correlation of ``X[t + lag, k + offset]`` with ``X[t, k]``.

    The input is white, and ``window`` has shape ``(..., ntap, nfft)``.
    """
    ntap, nfft = window.shape[-2:]
    phase = np.exp(-2j * np.pi * offset * np.arange(nfft) / nfft)
    out = np.zeros((*window.shape[:-2], len(lags)), complex)
    for index, lag in enumerate(abs(lags)):
        if lag < ntap:
            products = (window[..., lag:, :] * window[..., : ntap - lag, :]).sum(-2)
            out[..., index] = (products * phase).sum(-1)
    return out / (window**2).sum((-2, -1))[..., None]


class Correlator:
    """Accumulates ``a[t + lag] · b*[t]`` for each column of ``(time, column)`` arrays."""

    def __init__(self, lags: np.ndarray, ncolumn: int) -> None:
        self.lags = lags
        self.sums = np.zeros((len(lags), ncolumn), complex)
        self.counts = np.zeros((len(lags), ncolumn))

    def add(self, a: np.ndarray, b: np.ndarray) -> None:
        """Add a stretch of data with unit power, in which NaN is missing."""
        good_a, good_b = np.isfinite(a), np.isfinite(b)
        a, b = np.where(good_a, a, 0), np.where(good_b, b.conj(), 0)
        for index, lag in enumerate(self.lags):
            if (count := len(a) - abs(lag)) > 0:
                late, early = (slice(max(s, 0), max(s, 0) + count) for s in (lag, -lag))
                self.sums[index] += np.einsum("tc,tc->c", a[late], b[early])
                self.counts[index] += np.count_nonzero(
                    good_a[late] & good_b[early], axis=0
                )

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean correlation at each lag, and the error of its real part."""
        counts = self.counts.sum(1)
        mean = self.sums.sum(1) / np.maximum(counts, 1)
        # Columns that disagree by more than noise allows, as on a real sky, widen it.
        scatter = ((self.sums.real - self.counts * mean.real[:, None]) ** 2).sum(1)
        error = np.sqrt(np.maximum(scatter, counts / 2)) / np.maximum(counts, 1)
        return mean, np.where(counts > 0, error, np.inf)


class Fit(NamedTuple):
    """A windowed sinc, and its χ²."""

    chi2: float
    ntap: int
    taper: str
    sinc_scale: float


def misfit(model: np.ndarray, measured: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return χ² of each model (last axis: lag), at its best plausible amplitude."""
    model, measured = model / error, measured / error
    best = model @ measured / np.maximum((model**2).sum(-1), 1e-300)
    return ((measured - np.clip(best, *AMPLITUDES)[..., None] * model) ** 2).sum(-1)


def fit_window(lags: np.ndarray, measured: np.ndarray, error: np.ndarray) -> Fit:
    """Find the taps, taper and sinc scale that best give one channel's correlations."""
    scales, paths, fits = np.arange(140, 251) / 200, 16, []
    for ntap in range(2, lags.max() + 1):
        # Correlations hardly depend on the length, so a short bank stands for all.
        place = (np.arange(ntap * paths) + 0.5) / (ntap * paths) - 0.5
        sincs = np.sinc(np.outer(scales, ntap * place))
        for taper, level in (("hamming", 0.54), ("hann", 0.5)):
            windows = sincs * (level + (1 - level) * np.cos(2 * np.pi * place))
            model = predicted(windows.reshape(-1, ntap, paths), lags, 0).real
            chi2 = misfit(model, measured, error)
            fits.append(
                Fit(float(chi2.min()), ntap, taper, float(scales[chi2.argmin()]))
            )
    # An extra tap must earn its place.
    return min(fits, key=lambda fit: fit.chi2 + fit.ntap)
