"""The forward polyphase filter bank."""

import numpy as np

from .jit import jit, unsigned
from .scratch import Scratch, aligned, tile_rows
from .sweeps import correlate, transpose

__all__ = ["Channelizer"]


class Channelizer:
    """Computes ``X[t, k] = Σ_n w[n] · x[t·N + n] · exp(−2πi k n / N)``.

    Parameters
    ----------
    window : ndarray, shape (ntap, nfft)
    real : bool
        Whether x is real.
    ninput : int
    bins : ndarray
        The k to give: from 0 to N/2 for real x, and taken modulo N for complex x.
    """

    def __init__(
        self, window: np.ndarray, real: bool, ninput: int, bins: np.ndarray
    ) -> None:
        ntap, nfft = window.shape
        self.real, self.bins = real, bins % nfft
        repeat = ninput * (2 - real)
        self.taps = aligned((ntap, nfft * repeat), np.float32)
        self.taps.reshape(ntap, nfft, repeat)[...] = window[..., None]
        turns = np.arange(nfft // 2 + 1) / nfft
        self.twiddle = (-1j * np.exp(-2j * np.pi * turns)).astype(np.complex64)

    def __call__(self, x: np.ndarray, out: np.ndarray, scratch: Scratch) -> None:
        """Fill ``out``, ``(n, ninput, nbin)``, from ``x``, ``(n + ntap − 1, nfft, ninput)``."""
        _, nfft, ninput = x.shape
        lanes = x.reshape(len(x), -1).view(np.float32)
        rows = tile_rows(lanes[0].nbytes)
        plan = scratch.fft((rows, ninput, nfft // (1 + self.real)), -1)
        paths = plan.input_array.view(x.dtype)
        # Folding several long frames at once reads each tap from memory only once.
        group = max(rows, 8) // rows * rows
        folded = scratch.array("folded", (group, nfft, ninput), x.dtype)
        sums = folded.reshape(group, -1).view(np.float32)
        for t in range(0, len(out), rows):
            if t % group == 0:
                correlate(lanes[t:], self.taps, sums[: len(out) - t])
            tile = out[t : t + rows]
            transpose(folded[t % group :], paths[: len(tile)])
            plan.execute()
            if self.real:
                _untangle(plan.output_array, self.twiddle, self.bins, tile)
            else:
                np.take(plan.output_array[: len(tile)], self.bins, 2, tile, "wrap")


@jit
def _untangle(
    z: np.ndarray, twiddle: np.ndarray, bins: np.ndarray, out: np.ndarray
) -> None:
    """Get the spectrum of N real samples from that of the N/2 complex pairs."""
    size, half = z.shape[2], np.float32(0.5)
    full = np.empty(size + 1, np.complex64)
    for t in range(len(out)):
        for i in range(out.shape[1]):
            full[0] = z[t, i, 0].real + z[t, i, 0].imag
            full[size] = z[t, i, 0].real - z[t, i, 0].imag
            for k in range(1, size):
                a, b = z[t, i, unsigned(k)], z[t, i, unsigned(size - k)].conjugate()
                value = a + b + twiddle[unsigned(k)] * (a - b)
                full[unsigned(k)] = complex(half * value.real, half * value.imag)
            for k in range(len(bins)):
                out[t, i, k] = full[unsigned(bins[k])]
