"""Slow and obvious forms of the mathematics, which share no code with the package."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.sparse.linalg import splu


def noise(rng, shape, complex_data=False):
    """Return white noise of unit power."""
    if not complex_data:
        return rng.standard_normal(shape)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def forward(x, window):
    """Return all spectra, ``(time, ..., bin)``, as every ntap-th bin of a long FFT."""
    ntap, nfft = window.shape
    fft = np.fft.fft if np.iscomplexobj(x) else np.fft.rfft
    segments = sliding_window_view(x, window.size, axis=0)[::nfft]
    batch = max(2**16 // segments[0].size, 1)  # So that it stays in the cache.
    return np.concatenate(
        [
            fft(segments[t : t + batch] * window.ravel())[..., ::ntap].copy()
            for t in range(0, len(segments), batch)
        ]
    )


def matrix(window, count):
    """Return A in ``X[t, k] = Σ_n A[t, k, n] x[n]``, from the definition."""
    ntap, nfft = window.shape
    n = np.arange(window.size)
    a = np.zeros((count, nfft, (count + ntap - 1) * nfft), complex)
    k = np.arange(nfft)[:, None]
    rows = window.ravel() * np.exp(-2j * np.pi * k * n / nfft)
    for t in range(count):
        a[t, k, t * nfft + n] = rows
    return a


def posterior(spectra, window, phi, weight=0.0, values=0.0):
    """Return the mean and variance of one input's x, by a dense solve.

    Spectra that are NaN are left out. ``values`` are known with ``weight``, which
    is φ² over their relative error variance.
    """
    nfft, real = window.shape[1], spectra.shape[1] < window.shape[1]
    present = ~np.isnan(spectra).any(1)
    if real:
        spectra = np.hstack([spectra, spectra[:, -2:0:-1].conj()])
    norm = window.sum() / nfft**0.5
    # All of the matrix is kept, but its zeros cost no time.
    a = sparse.csc_array(np.vstack(matrix(window, len(spectra))[present])) / norm
    prior = sparse.diags_array(np.full(a.shape[1], phi**2) + weight)
    inverse = splu((a.conj().T @ a + prior).tocsc()).solve(
        np.eye(a.shape[1], dtype=complex)
    )
    x = inverse @ (a.conj().T @ spectra[present].ravel() / norm + weight * values)
    return x.real if real else x, phi**2 * np.diag(inverse).real


def stamped(x, window):
    """Return the samples of x that the spectra are stamped as."""
    lead = (len(window) - 1) * window.shape[1] // 2
    return x[lead : len(x) - lead]


def rounded(spectra, step, limit=7):
    """Return spectra in whole steps."""
    re, im = (
        np.round(p / step).clip(-limit, limit) for p in (spectra.real, spectra.imag)
    )
    return re + 1j * im


def four_bit(spectra):
    """Return the paper's 15 levels, and their step."""
    step = 0.353 * np.sqrt(np.mean(abs(spectra) ** 2) / 2)
    return rounded(spectra, step), step


def fine_power(x, nfft):
    """Return the mean power in the channels of a four-tap bank."""
    n = np.arange(4 * nfft)
    window = (np.hamming(n.size) * np.sinc(n / nfft - 2)).reshape(4, nfft)
    power = abs(forward(x, window)[..., : nfft // (1 + np.isrealobj(x))]) ** 2
    return power.reshape(-1, power.shape[-1]).mean(0)


def delta(truth, estimate, nfft, factor=64):
    """Return error power over true power, as ``(channel, fine channel)``."""
    error, signal = (fine_power(x, nfft * factor) for x in (estimate - truth, truth))
    return error.reshape(-1, factor) / np.median(signal.reshape(-1, factor).mean(1))


def mismatch(found, expected):
    """Return the power of the difference over the expected power."""
    assert np.shape(found) == np.shape(expected)
    return np.mean(abs(found - expected) ** 2) / np.mean(abs(expected) ** 2)
