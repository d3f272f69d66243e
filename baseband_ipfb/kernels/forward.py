"""The forward polyphase filter bank."""

from collections.abc import Iterable, Iterator

import numpy as np

from .jit import loop, unsigned
from .recursion import by_strip
from .scratch import Scratch, tile_rows
from .simd.real_fft import tangle, twiddles
from .simd.vector import WIDE, load_wide, prefetch, store
from .transpose import transpose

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
        nfft = window.shape[1]
        self.real, self.bins = real, bins % nfft
        self.taps = by_strip(window / (1 + real), ninput * (2 - real))
        self.twiddle = twiddles(nfft, -1)
        self.complete = np.array_equal(bins, np.arange(max(len(bins), nfft // 2)))

    def __call__(
        self, x: Iterable[np.ndarray], out: np.ndarray, scratch: Scratch
    ) -> None:
        """Fill ``out``, ``(n, ninput, nbin)``, from ``n + ntap − 1`` frames.

        They come in pieces of shape ``(any, nfft, ninput)``.
        """
        for z in self._transformed(x, scratch):
            self._select(z, out[: len(z)], scratch)
            out = out[len(z) :]

    def tiles(self, x: Iterable[np.ndarray], scratch: Scratch) -> Iterator[np.ndarray]:
        """Yield the same spectra a few at a time, each in the buffer of the last."""
        for z in self._transformed(x, scratch):
            tile = scratch.array("tile", (*z.shape[:2], len(self.bins)), z.dtype)
            self._select(z, tile, scratch)
            yield tile

    def _folded(
        self, x: Iterable[np.ndarray], scratch: Scratch
    ) -> Iterator[np.ndarray]:
        """Yield the tap sums, in pieces."""
        overlap, carried = self.taps.shape[1] - 1, None
        for piece in x:
            if carried is not None and overlap:
                joint = np.concatenate([carried, piece[:overlap]])
                yield from self._sums(joint, scratch)
                carried = joint if len(piece) < overlap else piece
            else:
                carried = piece
            yield from self._sums(piece, scratch)
            carried = carried[-overlap:]

    def _sums(self, frames: np.ndarray, scratch: Scratch) -> Iterator[np.ndarray]:
        """Yield the tap sums of all spectra that lie within some frames."""
        lanes = frames.reshape(len(frames), -1).view(np.float32)
        # Folding several long frames at once reads each from memory only once or twice.
        group = tile_rows(lanes[0].nbytes, min(4, 1 + 2**24 // lanes[0].nbytes))
        folded = scratch.array("folded", (group, *frames.shape[1:]), frames.dtype)
        sums = folded.reshape(group, -1).view(np.float32)
        total = len(frames) - self.taps.shape[1] + 1
        for t in range(0, total, group):
            count = min(group, total - t)
            _fold(lanes[t:], self.taps, sums[:count])
            yield folded[:count]

    def _transformed(
        self, x: Iterable[np.ndarray], scratch: Scratch
    ) -> Iterator[np.ndarray]:
        """Yield the complex FFT of the tap sums, or of their pairs if they are real."""
        for folded in self._folded(x, scratch):
            (_, nfft, ninput), rows = folded.shape, tile_rows(folded[0].nbytes)
            plan = scratch.fft((rows, ninput, nfft // (1 + self.real)), -1)
            for t in range(0, len(folded), rows):
                count = min(rows, len(folded) - t)
                transpose(folded[t:], plan.input_array.view(folded.dtype)[:count])
                plan.execute()
                yield plan.output_array[:count]

    def _select(self, z: np.ndarray, out: np.ndarray, scratch: Scratch) -> None:
        if self.real:
            shape = (*z.shape[:2], z.shape[2] + 1)
            full = out if self.complete else scratch.array("full", shape, z.dtype)
            _untangle(z.view(np.float32), self.twiddle, full.view(np.float32))
            z = full
        if z is not out:
            np.take(z, self.bins, 2, out, "wrap")


@loop
def _fold(x: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Set ``out[t] = Σ_r taps[r] · x[t + r]``, with the taps laid out by strip."""
    lanes, ntap = x.shape[1], taps.shape[1]
    for strip in range(lanes // WIDE):
        first, lane = strip * ntap * WIDE, strip * WIDE
        for t in range(len(out) + ntap - 1):
            prefetch(x, t * lanes + lane + 2 * WIDE)
        for t in range(len(out)):
            total = load_wide(taps, first) * load_wide(x, t * lanes + lane)
            for r in range(1, ntap):
                tap = load_wide(taps, first + r * WIDE)
                total = total + tap * load_wide(x, (t + r) * lanes + lane)
            store(out, t * lanes + lane, total)
    lane = lanes // WIDE * WIDE
    for t in range(len(out)):
        for r in range(ntap):
            for j in range(lanes - lane):
                product = taps[len(taps) - 1, r, j] * x[t + r, unsigned(lane + j)]
                at = unsigned(lane + j)
                out[t, at] = out[t, at] + product if r else product


@loop
def _untangle(z: np.ndarray, twiddle: np.ndarray, out: np.ndarray) -> None:
    """Get twice the bins of real frames from the FFT of their pairs."""
    for t in range(len(out)):
        for i in range(out.shape[1]):
            tangle(z[t, i], twiddle, z.shape[2] // 2, out[t, i])
