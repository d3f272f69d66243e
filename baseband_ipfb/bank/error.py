"""The error of each solver against frequency, for white signal and white noise.

The paths are independent, so a quantity at fine frequency ν is the mean over paths
of its value at ν cycles per frame. Windows here have unit gain.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .window import eigenvalues

#: Below this φ, single-precision rounding is the larger noise.
LEAST_PHI = 1e-5


class Model(NamedTuple):
    """Powers over the true power, on the frequencies of `grid`."""

    error: np.ndarray  # Of estimate minus truth.
    response: np.ndarray  # Of the sky at the same frequency.
    noise: np.ndarray  # Of all else: quantization, and the sky at other frequencies.


def grid(factor: int) -> np.ndarray:
    """Return frequencies across one channel, dense enough to hold every dip."""
    size = factor * max(8, -(-2048 // factor))
    return np.arange(size) / size


def smoothed(values: np.ndarray, fine: np.ndarray, factor: int) -> np.ndarray:
    """Average values on `grid` (axis 0) over each of ``factor`` fine channels.

    ``fine`` is the window of the rechannelizer, at any length.
    """
    size = len(values)
    per_channel = size // factor
    power = abs(np.fft.fft(fine.ravel(), per_channel * fine.size)[:: len(fine)]) ** 2
    offset = np.fft.fftfreq(len(power), 1 / len(power)).round().astype(int)
    kernel = np.bincount(offset % size, power, size) / power.sum()
    product = np.fft.rfft(values.T) * np.fft.rfft(kernel)
    return np.fft.irfft(product, size).T[::per_channel]


def wiener_filter(phi: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function ``H(W) = (1 + φ²) |W|² / (|W|² + φ²)``."""
    return lambda w: (
        (1 + phi**2) * abs(w) ** 2 / np.maximum(abs(w) ** 2 + phi**2, 1e-300)
    )


def _strips(count: int, size: int) -> Iterator[slice]:
    step = max(1, 2**20 // size)
    return (slice(first, first + step) for first in range(0, count, step))


def filtered(
    window: np.ndarray,
    phi: float,
    nu: np.ndarray,
    method: Callable[[np.ndarray], np.ndarray],
) -> Model:
    """Model the circulant inverse with the eigenvalue filter ``method``."""
    mean, power = np.zeros(len(nu), complex), np.zeros(len(nu))
    for strip in _strips(window.shape[1], len(nu)):
        values = eigenvalues(window[:, strip], nu)
        usable = abs(values) > 1e-7
        passed = np.where(usable, method(values), 0)
        noise = phi**2 / np.where(usable, abs(values) ** 2, 1)
        mean += passed.sum(1) / window.shape[1]
        power += (abs(passed) ** 2 * (1 + noise)).sum(1) / window.shape[1]
    return Model(power - 2 * mean.real + 1, abs(mean) ** 2, power - abs(mean) ** 2)


def nyquist_matters(window: np.ndarray, phi: float) -> bool:
    """Say whether it does harm to take a real bank's top bin as zero, not as unknown.

    It does if that adds a tenth to the error, and more than the quantizer's own noise.
    Left out, the bin errs only by what the others cannot predict of it, whose variance
    is the harmonic mean of ``|W|² + φ²`` over the paths.
    """
    if window.shape[1] * phi**2 > 1:  # Far too noisy for that, and slow to work out.
        return False
    nu = 0.5 - 0.5 * np.linspace(0, 1, 33) ** 3  # Densest at the channel edge.
    signal = abs(eigenvalues(window, nu)) ** 2
    total = signal + phi**2
    unpredictable, gain = 1 / (1 / total).mean(1), (signal / total**2).mean(1)
    least = (phi**2 / total).sum(1) + unpredictable * gain
    added = (total.mean(1) - unpredictable) * gain
    least, added = -2 * np.trapezoid([least, added], nu) / window.shape[1]
    return bool(added > max(least / 10, phi**2))


def variances(
    window: np.ndarray,
    phi: float,
    nu: np.ndarray,
    pattern: np.ndarray,
    noise: float = 0,
) -> np.ndarray:
    """Return the posterior variance, ``(len(nu), npath)``, of paths saved alike.

    ``pattern`` says which frames of one period R are saved, with error variance
    ``noise``. Saving ties together the frequencies ``ν + m/R``, so the variance P
    without it falls by ``P² aᴴ K⁻¹ a``, with K the covariance of a period's saved
    samples and a their phases.
    """
    lags = np.arange(len(window))
    series = np.array([(window[k:] * window[: len(window) - k]).sum(0) for k in lags])
    series[1:] *= 2

    def before(f: np.ndarray) -> np.ndarray:
        power = np.cos(2 * np.pi * f[..., None] * lags) @ series
        return phi**2 / (np.maximum(power, 0) + phi**2)

    plain, period, rows = before(nu), len(pattern), np.flatnonzero(pattern)
    if not len(rows):
        return plain
    aliases = before(nu[:, None] + np.arange(period) / period)
    if len(rows) == 1:
        return plain - plain**2 / (aliases.sum(1) + period * noise)
    covariance = period * np.fft.ifft(aliases, axis=1).swapaxes(1, 2)
    matrix = covariance[..., rows[:, None] - rows] + period * noise * np.eye(len(rows))
    solved = np.linalg.solve(matrix, np.ones(len(rows)))
    return plain - plain**2 * solved.sum(-1).real


def posterior(
    window: np.ndarray, phi: float, nu: np.ndarray, mask: np.ndarray, noise: float = 0
) -> Model:
    """Model the posterior mean, given the samples in ``mask``, ``(R, nfft)``."""
    groups: dict[bytes, list[int]] = {}
    for path, column in enumerate(mask.T.copy()):
        groups.setdefault(_shortest(column.tobytes()), []).append(path)
    error = np.zeros(len(nu))
    for key, paths in groups.items():
        pattern = np.frombuffer(key, bool)
        cost = len(nu) * max(len(pattern), int(pattern.sum()) ** 2)
        for strip in _strips(len(paths), cost):
            error += variances(window[:, paths[strip]], phi, nu, pattern, noise).sum(1)
    error /= window.shape[1]
    return Model(error, (1 - error) ** 2, error * (1 - error))


def _shortest(pattern: bytes) -> bytes:
    """Return one period of a cyclic pattern, from its first saved frame."""
    doubled = pattern * 2
    first = max(pattern.find(1), 0)
    return doubled[first : first + doubled.find(pattern, 1)]
