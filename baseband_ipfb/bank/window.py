"""What follows from a window alone. Windows have shape ``(ntap, nfft)``."""

import numpy as np


def unit_gain(window: np.ndarray) -> np.ndarray:
    """Divide a window by its gain, ``sum(w) / nfft``."""
    return window * (window.shape[1] / window.sum())


def noise_gain(window: np.ndarray) -> float:
    """Return φ² over a channel's ratio of noise to signal power."""
    return float((unit_gain(window) ** 2).sum() / window.shape[1])


def centred(window: np.ndarray) -> np.ndarray:
    """Pad a window to an odd number of taps, so that its middle is a whole frame.

    Half a frame of padding multiplies bin k of every spectrum by (−1)^k.
    """
    ntap, nfft = window.shape
    return window if ntap % 2 else np.pad(window.ravel(), nfft // 2).reshape(-1, nfft)


def resampled(window: np.ndarray, nfft: int) -> np.ndarray:
    """Return the window for ``nfft`` points that has the same channel response."""
    if nfft == window.shape[1]:
        return window
    size = len(window) * nfft
    return np.fft.irfft(np.fft.rfft(window.ravel()), size).reshape(-1, nfft)


def eigenvalues(window: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """Return ``W[ν, n] = Σ_r w[r, n] exp(−2πi ν r)``, for ν in cycles per frame."""
    return np.exp(-2j * np.pi * np.outer(nu, np.arange(len(window)))) @ window


def response(window: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return ``Σ_n w[n] exp(2πi u n / nfft)``, for a tone u channels from centre."""
    nfft = window.shape[1]
    paths = np.arange(nfft) / nfft
    pieces = np.array_split(offset, 1 + offset.size * nfft // 2**20)
    terms = (
        eigenvalues(window, -u) * np.exp(2j * np.pi * np.outer(u, paths))
        for u in pieces
    )
    return np.concatenate([each.sum(1) for each in terms])


def kernels(window: np.ndarray, phi: float, length: int) -> np.ndarray:
    """Return each path's Wiener kernel, ``(length, nfft)``, with lag 0 in the middle."""
    values = np.fft.rfft(window, length, axis=0)
    power = abs(values) ** 2 + phi**2
    inverse = (1 + phi**2) * values / np.where(power > 0, power, np.inf)
    return np.fft.fftshift(np.fft.irfft(inverse, length, axis=0), axes=0)
