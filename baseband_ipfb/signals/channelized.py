"""The forward filter bank as a signal."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..bank.pfb import PFB
from ..kernels.scratch import Scratch
from ..recording.description import Backend
from .signal import Derived, Signal
from .threads import BLOCK_BYTES

if TYPE_CHECKING:  # It loads Numba, which opening a file does not need.
    from ..kernels.forward import Channelizer

__all__ = ["Channelized"]


class Channelized(Derived):
    """The spectra of a timestream, stamped at their window's centre.

    Parameters
    ----------
    source : Signal
    pfb : PFB
        Its frequency and sideband serve if the source has none.
    bins : ndarray, shape (nchan,)
        The FFT bins to give, signed for a complex source.
    workers : int, optional
    scale : float
        A factor on the window.
    """

    def __init__(
        self,
        source: Signal,
        pfb: PFB,
        bins: np.ndarray,
        workers: int | None,
        scale: float = 1.0,
    ) -> None:
        given = source.description
        if given.length < pfb.window.size:
            raise ValueError(
                f"{given.name}: it has {given.length} samples, and one spectrum of {pfb.nfft} "
                f"points and {pfb.ntap} taps needs {pfb.window.size}. Use fewer channels or taps."
            )
        origin, sideband = given.frequency, given.sideband
        if origin is None and pfb.origin is not None:
            origin, sideband = np.array(pfb.origin), pfb.sideband
        rate = given.rate / pfb.nfft
        description = replace(
            given,
            length=given.length // pfb.nfft - pfb.ntap + 1,
            nchan=len(bins),
            rate=rate,
            start=given.start + Fraction(pfb.ntap - 1, 2) / rate,
            complex_data=True,
            frequency=None
            if origin is None
            else origin + sideband * float(rate) * bins,
            sideband=sideband,
            mixer=Fraction(0),
            bps=32,
            backend=Backend(),
        )
        super().__init__(description, source, workers)
        self.pfb, self.bins, self.scale = pfb, bins, scale

    def __getstate__(self) -> dict[str, object]:
        return {
            key: value
            for key, value in super().__getstate__().items()
            if key != "_channelizer"
        }

    @cached_property
    def block(self) -> int:
        self.hold(self.pfb.window.size)
        count = self.source.block // self.pfb.nfft
        return max(1, min(count, BLOCK_BYTES // self.description.sample_bytes))

    @cached_property
    def _channelizer(self) -> "Channelizer":
        from ..kernels.forward import Channelizer

        given = self.source.description
        window = self.scale * self.pfb.window
        return Channelizer(window, not given.complex_data, given.ninput, self.bins)

    def under(self, start: int, stop: int) -> tuple[int, int]:
        return start * self.pfb.nfft, (stop + self.pfb.ntap - 1) * self.pfb.nfft

    def _frames(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield the source's frames that these spectra need."""
        pieces = self.source.pieces(*self.under(start, stop))
        return _frames(pieces, self.pfb.nfft, self.description.ninput)

    def compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        spectra = out.reshape(len(out), self.description.ninput, -1)
        self._channelizer(self._frames(start, start + len(out)), spectra, scratch)
        self.finish(spectra)

    def tiles(self, start: int, stop: int) -> Iterator[np.ndarray]:
        with self.cache.scratch() as scratch:
            for lo in range(start, stop, self.block):
                frames = self._frames(lo, min(lo + self.block, stop))
                for tile in self._channelizer.tiles(frames, scratch):
                    self.finish(tile)
                    yield tile

    def finish(self, spectra: np.ndarray) -> None:
        """Adjust freshly computed spectra, ``(n, ninput, nchan)``, in place."""

    def lost(self, first: int, last: int) -> np.ndarray:
        return self._windowed(self.source.lost, first, last)

    def excess(self, first: int, last: int) -> np.ndarray:
        return self._windowed(self.source.excess, first, last)

    def _windowed(
        self, report: Callable[[int, int], np.ndarray], first: int, last: int
    ) -> np.ndarray:
        """Average a report on the source's frames over each spectrum's window."""
        window, size = self.pfb.window, self.source.frame
        out = np.zeros((last - first, self.description.ninput), np.float32)
        for lo in range(first, last, self.block):
            hi = min(lo + self.block, last)
            base, end = self.source.frames(*self.under(lo, hi))
            values = report(base, end)
            if not values.any():
                continue
            starts = self.pfb.nfft * np.arange(lo, hi)[:, None]
            frames = starts // size + np.arange(window.size // size + 3)
            energy = np.cumsum(np.append(0, window**2))
            limits = (frames * size - starts).clip(0, window.size)
            weights = np.diff(energy[limits]) / energy[-1]
            under = values[np.minimum(frames[:, :-1] - base, len(values) - 1)]
            out[lo - first : hi - first] = np.einsum("tf,tfi->ti", weights, under)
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
