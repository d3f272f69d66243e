"""The forward filter bank as a signal."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..bank.pfb import PFB
from ..kernels.scratch import Scratch
from ..recording.description import Backend
from ..runtime.runner import Runner
from ..support.values import derived
from .losses import Report, windowed
from .signal import BLOCK_BYTES, Signal, Step

if TYPE_CHECKING:  # It loads Numba, which opening a file does not need.
    from ..kernels.forward import Channelizer


class Channelized(Step):
    """The spectra of a timestream, stamped at their window's centre.

    Parameters
    ----------
    pfb : PFB
        Its frequency and sideband serve if the source has none.
    bins : ndarray, shape (nchan,)
        The FFT bins to give, signed for a complex source.
    """

    def __init__(self, source: Signal, pfb: PFB, bins: np.ndarray) -> None:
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
        self.description = replace(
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
        self.source, self.pfb, self.bins = source, pfb, bins
        self.ntap, self.nfft = pfb.window.shape

    def window(self) -> np.ndarray:
        """Return the bank's coefficients, ``(ntap, nfft)``."""
        return self.pfb.window

    @derived
    def block(self) -> int:
        count = self.source.block // self.nfft
        return max(1, min(count, BLOCK_BYTES // self.description.sample_bytes))

    @derived
    def _channelizer(self) -> "Channelizer":
        from ..kernels.forward import Channelizer

        given = self.source.description
        return Channelizer(
            self.window(), not given.complex_data, given.ninput, self.bins
        )

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        return start * self.nfft, (stop + self.ntap - 1) * self.nfft

    def _frames(self, run: Runner, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield the source's frames that these spectra need."""
        pieces = run.pieces(self.source, *self.source_range(start, stop))
        return _frames(pieces, self.nfft, self.description.ninput)

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        spectra = out.reshape(len(out), self.description.ninput, -1)
        self._channelizer(self._frames(run, start, start + len(out)), spectra, scratch)
        self.finish(spectra)

    def tiles(self, run: Runner, start: int, stop: int) -> Iterator[np.ndarray]:
        with run.cache(self).scratch() as scratch:
            for lo in range(start, stop, self.block):
                frames = self._frames(run, lo, min(lo + self.block, stop))
                for tile in self._channelizer.tiles(frames, scratch):
                    self.finish(tile)
                    yield tile

    def finish(self, spectra: np.ndarray) -> None:
        """Adjust freshly computed spectra, ``(n, ninput, nchan)``, in place."""

    def lost(self, run: Runner, first: int, last: int) -> np.ndarray:
        return self._windowed(partial(self.source.lost, run), first, last)

    def excess(self, run: Runner, first: int, last: int) -> np.ndarray:
        return self._windowed(partial(self.source.excess, run), first, last)

    def _windowed(self, report: Report, first: int, last: int) -> np.ndarray:
        _, length = self.source.frames(0, self.source.description.length)
        step = Fraction(self.nfft, self.source.frame)
        return windowed(report, length, step, self.pfb.window, first, last)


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
