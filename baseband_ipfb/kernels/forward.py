"""The forward polyphase filter bank."""

from collections.abc import Iterable, Iterator

import numpy as np

from .jit import loop, unsigned
from .recursion import by_strip
from .scratch import Scratch, batch_rows
from .simd.fft import fft, rfft
from .simd.vector import NARROW, WIDE, prefetch_line
from .taps import correlate
from .transpose import transpose


class Channelizer:
    """Computes ``X[t, k] = Σ_n w[n] · x[t·N + n] · exp(−2πi k n / N)``.

    Parameters
    ----------
    window : ndarray, shape (ntap, nfft)
    real : bool
        Whether x is real.
    bins : ndarray
        The k to give: from 0 to N/2 for real x, and taken modulo N for complex x.
    """

    def __init__(
        self, window: np.ndarray, real: bool, ninput: int, bins: np.ndarray
    ) -> None:
        nfft = window.shape[1]
        self.real, self.bins = real, bins % nfft
        self.taps = by_strip(window, ninput * (2 - real))
        self.complete = np.array_equal(bins, np.arange(max(len(bins), nfft // 2)))

    def __call__(
        self, x: Iterable[np.ndarray], out: np.ndarray, scratch: Scratch
    ) -> None:
        """Fill ``out``, ``(n, ninput, nbin)``, from ``n + ntap − 1`` frames.

        They come in pieces of shape ``(any, nfft, ninput)``.
        """
        for sums in self._by_input(x, scratch):
            self._transform(sums, out[: len(sums)], scratch)
            out = out[len(sums) :]

    def tiles(self, x: Iterable[np.ndarray], scratch: Scratch) -> Iterator[np.ndarray]:
        """Yield the same spectra a few at a time, each in the buffer of the last."""
        for sums in self._by_input(x, scratch):
            tile = scratch.array(
                "tile", (*sums.shape[:2], len(self.bins)), np.complex64
            )
            self._transform(sums, tile, scratch)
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
        group = batch_rows(lanes[0].nbytes, min(4, 1 + 2**24 // lanes[0].nbytes))
        folded = scratch.array("folded", (group, *frames.shape[1:]), frames.dtype)
        sums = folded.reshape(group, -1).view(np.float32)
        total = len(frames) - self.taps.shape[1] + 1
        for t in range(0, total, group):
            count = min(group, total - t)
            _fold(lanes[t:], self.taps, sums[:count])
            yield folded[:count]

    def _by_input(
        self, x: Iterable[np.ndarray], scratch: Scratch
    ) -> Iterator[np.ndarray]:
        """Yield the tap sums, ``(n, ninput, nfft)``, in pieces that fit the cache."""
        for folded in self._folded(x, scratch):
            (_, nfft, ninput), rows = folded.shape, batch_rows(folded[0].nbytes)
            sums = scratch.array("by input", (rows, ninput, nfft), folded.dtype)
            for t in range(0, len(folded), rows):
                transpose(folded[t:], sums[: len(folded) - t])
                yield sums[: len(folded) - t]

    def _transform(self, sums: np.ndarray, out: np.ndarray, scratch: Scratch) -> None:
        nfft = sums.shape[2]
        shape = (*sums.shape[:2], nfft // 2 + 1 if self.real else nfft)
        direct = self.real and self.complete
        bins = out if direct else scratch.array("bins", shape, np.complex64)
        if self.real:
            rfft(sums, scratch, bins)
        else:
            fft(sums, -1, scratch, bins)
        if not direct:
            np.take(bins, self.bins, 2, out, "wrap")


@loop
def _fold(x: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Set ``out[t] = Σ_r taps[r] · x[t + r]``, with the taps laid out by strip."""
    lanes, ntap = x.shape[1], taps.shape[1]
    for strip in range(lanes // WIDE):
        first, lane = strip * ntap * WIDE, strip * WIDE
        for t in range(len(out) + ntap - 1):
            for j in range(2 * WIDE, 3 * WIDE, NARROW):
                prefetch_line(x, t * lanes + lane + j)
        correlate(x, lane, lanes, len(out), taps, first, WIDE, ntap, out, lane, lanes)
    lane = lanes // WIDE * WIDE
    for t in range(len(out)):
        for r in range(ntap):
            for j in range(lanes - lane):
                product = taps[len(taps) - 1, r, j] * x[t + r, unsigned(lane + j)]
                at = unsigned(lane + j)
                out[t, at] = out[t, at] + product if r else product
