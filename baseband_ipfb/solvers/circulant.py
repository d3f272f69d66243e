"""The circulant inverse in its FFT form, for any filter of the eigenvalues."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.fft

from ..bank.window import eigenvalues
from ..kernels.scratch import fast_length
from .block import Block, Solver
from .steady import DECAY
from .wiener import Wiener

#: Paths that are transformed together; for speed only.
PATHS_AT_A_TIME = 64


class Circulant(Solver):
    """Solver that multiplies each path's spectrum by ``H(W) / W*``.

    Parameters
    ----------
    wiener : Wiener
        Supplies the bank, and stand-ins for missing spectra.
    method : callable
        Maps eigenvalues W, of the window with unit gain, to a filter H.
    """

    def __init__(
        self, wiener: Wiener, method: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.wiener = wiener
        self.method = method
        bank = wiener.bank
        self._table = lru_cache(maxsize=1)(self._make_table)
        # The paths whose eigenvalues come closest to zero have the longest kernels.
        depth = abs(eigenvalues(bank.taps, np.linspace(0, 0.5, 33))).min(0)
        # The naive kernel never decays.
        limit = int(np.clip(2**21 // bank.nfft, 16, 4096))
        inverse = self._inverse(np.argsort(depth)[:16], 8 * limit)
        kernel = abs(np.fft.irfft(inverse, axis=0))
        lags = abs(np.fft.fftfreq(len(kernel), 1 / len(kernel)))
        reach = lags[(kernel >= DECAY * kernel.max(0)).any(1)].max()
        self.pad = int(min(reach, limit)) + len(bank.taps)

    def block_length(self, frames: int) -> int:
        """Return no more frames than the padding calls for, as all are held twice."""
        return min(frames, max(2 * self.pad, 2**21 // self.wiener.bank.nfft))

    def _inverse(self, paths: np.ndarray, length: int) -> np.ndarray:
        """Return ``H / W*`` at the frequencies of a real FFT, for centred frames."""
        bank = self.wiener.bank
        nu = np.fft.rfftfreq(length)
        # Centring an even number of taps swaps the halves of the frame.
        shift = (len(bank.window) - 1) * bank.nfft // 2
        delay, original = np.divmod(paths + shift, bank.nfft)
        values = eigenvalues(bank.window[:, original], nu)
        with np.errstate(all="ignore"):
            passed = np.asarray(self.method(values))
        usable = abs(values) > 1e-7  # Smaller ones hold only rounding error.
        if passed.shape not in ((), values.shape):
            raise ValueError(
                f"method returned shape {passed.shape} for eigenvalues of shape "
                f"{values.shape}; it must return one value for each."
            )
        if not (np.isfinite(passed) | ~usable).all():
            raise ValueError("method returned NaN or infinity; it must be finite.")
        inverse = np.divide(passed, values.conj(), np.zeros_like(values), where=usable)
        return inverse * np.exp(2j * np.pi * np.outer(nu, delay))

    def _make_table(self, length: int) -> list[np.ndarray]:
        paths = np.arange(self.wiener.bank.nfft)
        return [
            self._inverse(paths[n : n + PATHS_AT_A_TIME], length).astype(np.complex64)
            for n in paths[::PATHS_AT_A_TIME]
        ]

    def solve(self, block: Block, start: int, out: np.ndarray) -> None:
        """Fill ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on."""
        d = self.wiener.completed(block).swapaxes(1, 2)
        length = fast_length(len(d))
        skip = start - block.first
        for index, inverse in enumerate(self._table(length)):
            strip = slice(index * PATHS_AT_A_TIME, (index + 1) * PATHS_AT_A_TIME)
            spectrum = scipy.fft.rfft(
                d[:, strip].copy().view(np.float32), length, axis=0
            )
            spectrum *= inverse[..., None]
            x = scipy.fft.irfft(spectrum, length, axis=0, overwrite_x=True)
            out.view(np.float32)[:, strip] = x[skip : skip + len(out)]
