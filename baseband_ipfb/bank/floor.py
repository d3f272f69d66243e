"""The noise in spectra whose quantizer is not known."""

import numpy as np

from .quantizer import Quantizer, uniform

#: The least that a fit needs: values, spectra per tap, and channels.
LEAST_VALUES, LEAST_SPECTRA, LEAST_CHANNELS = 1 << 14, 8, 16
#: The fewest values that can show that there are only two or four levels.
LEAST_COARSE = 64
#: A smaller distortion makes the kernels long and gains nothing.
LEAST_DISTORTION = 1e-5


def coarse_quantizer(spectra: np.ndarray) -> Quantizer | None:
    """Return the quantizer of spectra, ``(n, ninput, nchan)``, that have two or four levels.

    With two, each channel may have a scale of its own.
    """
    parts = abs(np.stack([spectra.real, spectra.imag]))
    counted = np.isfinite(spectra) & (spectra != 0)
    if counted.sum() < LEAST_COARSE or (parts[:, counted] == 0).mean() > 0.1:
        return None
    if not 0.2 < (spectra[counted].real > 0).mean() < 0.8:  # A constant is no noise.
        return None
    largest = np.where(counted, parts, 0).max((0, 1), keepdims=True)
    seen = counted & (parts > 0)
    if (parts > (1 - 1e-5) * largest)[seen].all():
        return uniform(2, 2)
    sizes = np.unique(parts[seen]).astype(float)
    levels = np.concatenate([-sizes[::-1], sizes])
    return (
        Quantizer(levels, (levels[1:] + levels[:-1]) / 2) if len(sizes) == 2 else None
    )


def guessed_quantizer(spectra: np.ndarray) -> Quantizer | None:
    """Return the narrowest usual quantizer that gives these values, if they lie on a grid."""
    parts = abs(spectra.view(np.float32).ravel())
    parts = parts[np.isfinite(parts) & (parts > 0)]
    if not len(parts):
        return None
    for step in (1.0, float(parts.min())):
        counts = parts / step
        if counts.max() <= 2**15 and abs(counts - counts.round()).max() < 1e-4:
            # Two's complement has one level more.
            bps = next(bps for bps in (4, 8, 16) if counts.max() < 2 ** (bps - 1) + 0.5)
            return (
                uniform(2**bps - 1, step) if counts.max() > 1.5 or step == 1 else None
            )
    return None


def fitted_distortion(
    spectra: np.ndarray, bins: np.ndarray, window: np.ndarray
) -> float | None:
    """Return a typical channel's noise over its signal, in power; None if data are few.

    The modes that the bank nearly loses hold only noise, so this fits ``S·(|W|² + φ²)``
    to the power of all modes, by Whittle's likelihood. The model is smeared just as
    the data are by their ends, gaps and bright channels.

    Parameters
    ----------
    spectra : complex ndarray, shape (n, nchan)
        Of one input, with NaN where missing.
    bins : int ndarray, shape (nchan,)
        Rising.
    window : ndarray, shape (ntap, nfft)
    """
    from scipy import fft
    from scipy.optimize import minimize_scalar

    ntap, nfft = window.shape
    values = np.full((len(spectra), np.ptp(bins) + 1), np.nan, complex)
    values[:, bins - bins[0]] = spectra
    white, taper = _whitened(values)
    channels = np.count_nonzero(taper.any(0))
    enough = len(values) >= LEAST_SPECTRA * ntap and channels >= LEAST_CHANNELS
    if not enough or np.count_nonzero(taper) < LEAST_VALUES:
        return None

    shape = (
        fft.next_fast_len(len(values) + ntap),
        fft.next_fast_len(2 * values.shape[1]),
    )
    power = abs(fft.fft2(white * taper, shape)) ** 2
    overlap = fft.ifft2(abs(fft.fft2(taper, shape)) ** 2).real
    offsets = np.fft.fftfreq(shape[1], 1 / shape[1]).round().astype(int)
    covariance = np.zeros(shape, complex)
    for lag in range(ntap):
        products = (window[lag:] * window[: ntap - lag]).sum(0)
        covariance[lag] = covariance[-lag] = np.fft.fft(products)[offsets % nfft]
    signal = fft.fft2(covariance * overlap).real / (
        covariance[0, 0].real * overlap[0, 0]
    )
    signal = np.maximum(signal, 1e-9).ravel()

    # Modes that expect the same power are pooled.
    group = (20 * np.log(signal / signal.min())).astype(int)
    count = np.bincount(group)
    expected = np.bincount(group, signal)[count > 0] / count[count > 0]
    found = np.bincount(group, power.ravel())[count > 0]
    count = count[count > 0]

    def misfit(log_distortion: float) -> float:
        model = expected + np.exp(log_distortion)
        return count @ np.log(model) + count.sum() * np.log((found / model).sum())

    least = max(LEAST_DISTORTION, signal.min() / 4)
    return float(np.exp(minimize_scalar(misfit, bounds=(np.log(least), 0)).x))


def _whitened(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return values over the bandpass, and a smooth weight that avoids all but plain noise."""
    from scipy.ndimage import convolve1d, median_filter, minimum_filter1d

    good = np.isfinite(values) & values.any(1, keepdims=True)
    values = np.where(good, values, 0)
    power = (abs(values) ** 2).sum(0) / np.maximum(good.sum(0), 1)
    bandpass = median_filter(power, 17, mode="mirror")
    plain = (power > bandpass / 2) & (power < 2 * bandpass)
    width = 2 * min(16, len(power) // 8) + 1
    kernel = np.hanning(width + 2)[1:-1] / np.hanning(width + 2).sum()
    bandpass = convolve1d(bandpass, kernel, mode="mirror")
    inner = minimum_filter1d(plain.astype(float), width, mode="constant")
    across = convolve1d(inner, kernel, mode="constant")
    along = np.hanning(len(values) + 2)[1:-1, None]
    return values / np.sqrt(np.where(bandpass > 0, bandpass, 1)), good * across * along
