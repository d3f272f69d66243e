"""The forward filter bank as a stream."""

from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ..core.scratch import Scratch
from ..pfb import PFB, as_pfb
from .base import Stream
from .blocks import BLOCK_BYTES
from .borrowed import as_stream

__all__ = ["Channelized", "ForwardPFB"]


class Channelized(Stream):
    """The spectra of ``ih`` at FFT bins ``bins``, stamped at their window's centre."""

    _channelized = True

    def __init__(
        self, ih: Stream, window: np.ndarray, bins: np.ndarray, workers: int | None
    ) -> None:
        ntap, nfft = window.shape
        if ih.shape[0] < window.size:
            raise ValueError(
                f"{ih.name}: it has {ih.shape[0]} samples, and one spectrum of {nfft} points "
                f"and {ntap} taps needs {window.size}. Use fewer channels or taps."
            )
        super().__init__(
            (ih.shape[0] // nfft - ntap + 1, *ih.shape[1:], len(bins)),
            np.complex64,
            ih._rate / nfft,
            ih._start + Fraction((ntap - 1) * nfft, 2) / ih._rate,
            ih.workers if workers is None else workers,
        )
        self.ih = ih
        self._inherit(ih)
        self._window, self._bins = window, bins
        ih._cache.capacity = max(ih._cache.capacity, self.workers + 2)
        if ih._sky is not None:
            self._sky = ih._sky + ih._sideband * float(self._rate) * bins

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value for key, value in vars(self).items() if key != "_channelizer"
        }

    @cached_property
    def _block(self) -> int:
        ntap, nfft = self._window.shape
        count = min(self.ih._block // nfft, BLOCK_BYTES // self._sample_bytes)
        # A long window needs several of the input's blocks at once.
        span = -(-ntap * nfft // self.ih._block) + self.workers + 1
        self.ih._cache.capacity = max(self.ih._cache.capacity, span)
        return max(count, 1)

    @cached_property
    def _channelizer(self) -> Any:
        from ..core.forward import Channelizer

        return Channelizer(
            self._window, not self.ih.complex_data, self._ninput, self._bins
        )

    def _under(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield the input's frames that these spectra need."""
        ntap, nfft = self._window.shape
        pieces = self.ih._pieces(start * nfft, (stop + ntap - 1) * nfft)
        return _frames(pieces, nfft, self._ninput)

    def _compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        spectra = out.reshape(len(out), self._ninput, -1)
        self._channelizer(self._under(start, start + len(out)), spectra, scratch)
        self._finish(spectra)

    def _tiles(self, start: int, stop: int) -> Iterator[np.ndarray]:
        with self._cache.scratch() as scratch:
            for lo in range(start, stop, self._block):
                frames = self._under(lo, min(lo + self._block, stop))
                for tile in self._channelizer.tiles(frames, scratch):
                    self._finish(tile)
                    yield tile

    def _finish(self, spectra: np.ndarray) -> None:
        """Adjust freshly computed spectra in place."""

    def _check(self, start: int, stop: int, warn: bool = True) -> None:
        ntap, nfft = self._window.shape
        self.ih._check(start * nfft, (stop + ntap - 1) * nfft, warn)

    @property
    def verify(self) -> bool | str:
        return self.ih.verify

    @verify.setter
    def verify(self, value: bool | str) -> None:
        self.ih.verify = value

    def _lost(self, first: int, last: int) -> np.ndarray:
        return self._windowed(self.ih._lost, first, last)

    def _excess(self, first: int, last: int) -> np.ndarray:
        return self._windowed(self.ih._excess, first, last)

    def _windowed(self, report: Any, first: int, last: int) -> np.ndarray:
        """Average a report on the input's frames over each spectrum's window."""
        nfft, size = self._window.shape[1], self.ih.samples_per_frame
        out = np.zeros((last - first, self._ninput), np.float32)
        for lo in range(first, last, self._block):
            starts = nfft * np.arange(lo, min(lo + self._block, last))
            base = int(starts[0]) // size
            values = report(base, -(-(int(starts[-1]) + self._window.size) // size))
            if values.any():
                energy = np.cumsum(np.append(0, self._window**2))
                frames = starts[:, None] // size + np.arange(
                    self._window.size // size + 3
                )
                limits = (frames * size - starts[:, None]).clip(0, self._window.size)
                under = values[np.minimum(frames[:, :-1] - base, len(values) - 1)]
                weights = np.diff(energy[limits]) / energy[-1]
                out[lo - first :][: len(starts)] = np.einsum(
                    "tf,tfi->ti", weights, under
                )
        return out


def _frames(pieces: list[np.ndarray], nfft: int, ninput: int) -> Iterator[np.ndarray]:
    """Cut pieces into whole frames, copying only those that straddle two."""
    rest = pieces[0][:0]
    for piece in pieces:
        if len(rest):
            wanted = nfft - len(rest)
            rest, piece = np.concatenate([rest, piece[:wanted]]), piece[wanted:]
            if len(rest) < nfft:
                continue
            yield rest.reshape(1, nfft, ninput)
        if whole := len(piece) // nfft * nfft:
            yield piece[:whole].reshape(-1, nfft, ninput)
        rest = piece[whole:]


class ForwardPFB(Channelized):
    """Channelize any timestream.

    The shape is ``(time, ..., channel)``, with ``nfft/2 + 1`` channels for real input
    and ``nfft``, in FFT order, for complex. There is a spectrum for each place where
    the whole window fits, stamped as the ``nfft`` samples at its centre. One whose
    window holds missing data is NaN.

    Parameters
    ----------
    ih : stream
        Ours, baseband's or baseband-tasks'.
    pfb : PFB or str
        Its frequency and sideband serve if the stream has none.
    workers : int, optional
        Number of threads.
    """

    def __init__(self, ih: Any, pfb: PFB | str, *, workers: int | None = None) -> None:
        ih, self.pfb = as_stream(ih), as_pfb(pfb)
        nfft = self.pfb.nfft
        if ih._channelized:
            raise ValueError(f"{ih.name}: it is channelized already. Invert it first.")
        if ih.complex_data != self.pfb.complex_input:
            raise ValueError(
                f"{ih.name}: its samples are {ih.dtype}, but pfb is {self.pfb}. Use "
                f"complex_input={ih.complex_data}."
            )
        bins = np.arange(nfft // 2 + 1)
        if ih.complex_data:
            bins = np.fft.ifftshift(np.arange(nfft) - nfft // 2)
        super().__init__(ih, self.pfb.window, bins, workers)
        if self._sky is None and self.pfb._frequency is not None:
            self._sideband = self.pfb.sideband
            self._sky = self.pfb._frequency + self._sideband * float(self._rate) * bins
