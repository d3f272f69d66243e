"""The forward filter bank on a timestream."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, Self

import numpy as np

from ..bank.pfb import PFB
from ..kernels.scratch import Scratch
from ..recording.description import Backend
from ..runtime.runner import Runner
from ..support.values import Value, derived
from .losses import Detail, LossReport, windowed
from .signal import BLOCK_BYTES, Signal, Step, by_frame

if TYPE_CHECKING:  # It loads Numba, which opening a file does not need.
    from ..kernels.forward import Channelizer


class ForwardBank(Value):
    """Applies a bank of ``ntap`` taps and ``nfft`` points to the timestream ``source``.

    A subclass sets those, and defines `window` and `bins`.
    """

    source: Signal
    ntap: int
    nfft: int

    def window(self) -> np.ndarray:
        """Return the bank's coefficients, ``(ntap, nfft)``."""
        raise NotImplementedError

    def bins(self) -> np.ndarray:
        """Return the FFT bins to give, ``(nchan,)``, signed for a complex source."""
        raise NotImplementedError

    def block_of(self, sample_bytes: int) -> int:
        """Return the spectra of this size that make a block: at most one of the source's.

        With fewer, threads would wait for the same block of the source.
        """
        fitting = 4 * BLOCK_BYTES // sample_bytes
        return max(1, min(self.source.block // self.nfft, fitting))

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        """Return the samples of the source that lie under the windows of these spectra."""
        return start * self.nfft, (stop + self.ntap - 1) * self.nfft

    def channelize(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        """Fill ``out``, ``(n, ninput, nchan)``, with the spectra from ``start`` on."""
        self._channelizer(self._frames(run, start, start + len(out)), out, scratch)

    def streamed(
        self, run: Runner, start: int, stop: int, block: int
    ) -> Iterator[np.ndarray]:
        """Yield spectra in tiles that fit the CPU's cache, reading a ``block`` at a time."""
        with run.cache(self).scratch() as scratch:
            for lo in range(start, stop, block):
                frames = self._frames(run, lo, min(lo + block, stop))
                yield from self._channelizer.tiles(frames, scratch)

    @derived
    def _channelizer(self) -> "Channelizer":
        from ..kernels.forward import Channelizer

        given = self.source.description
        real = not given.complex_data
        return Channelizer(self.window(), real, given.ninput, self.bins())

    def _frames(self, run: Runner, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield the source's samples under these spectra, as ``(n, nfft, ninput)``."""
        pieces = run.pieces(self.source, *self.source_range(start, stop))
        return _whole_frames(pieces, self.nfft, self.source.description.ninput)


class Channelized(ForwardBank, Step, Signal):
    """The spectra of a timestream, stamped at their window's centre.

    Parameters
    ----------
    source : Signal
        The timestream, whose ``fill_value`` the spectra take.
    pfb : PFB
        Its frequency and sideband serve if the source has none.
    bins : ndarray, shape (nchan,)
        The FFT bins to give, signed for a complex source.
    """

    source: Signal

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
        self.fill_value = source.fill_value
        self.source = _source_for(source, self.fill_value)
        self.pfb = pfb
        self.ntap, self.nfft = pfb.window.shape
        self._bins = bins

    def window(self) -> np.ndarray:
        return self.pfb.window

    def bins(self) -> np.ndarray:
        return self._bins

    @derived
    def block(self) -> int:
        return self.block_of(self.description.sample_bytes)

    def filled_with(self, value: float) -> Self:
        if (filled := super().filled_with(value)) is self:
            return self
        return filled.changed(source=_source_for(self.source, value))

    @property
    def unfilled(self) -> Self:
        return self.filled_with(self.source.unfilled.fill_value)

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        spectra = out.reshape(len(out), self.description.ninput, -1)
        self.channelize(run, start, spectra, scratch)
        if np.isnan(self.fill_value):  # The source's NaN have spread.
            return
        if np.isnan(self.source.fill_value):
            spectra[np.isnan(spectra)] = self.fill_value
        elif self.fill_value:
            report = self.loss(run, start, start + len(out), Detail.INPUT)
            report.fill(spectra, self.fill_value)

    def tiles(self, run: Runner, start: int, stop: int) -> Iterator[np.ndarray]:
        if self.unfilled is not self:
            return super().tiles(run, start, stop)
        return self.streamed(run, start, stop, self.block)

    def loss(self, run: Runner, start: int, stop: int, detail: Detail) -> LossReport:
        source = self.source
        detail = detail if detail is Detail.ERROR else Detail.INPUT
        report = by_frame(source, run, detail)
        length = source.description.length // source.frame
        step = Fraction(self.nfft, source.frame)
        return LossReport(windowed(report, length, step, self.pfb.window, start, stop))


def _source_for(source: Signal, fill_value: float) -> Signal:
    """Return the timestream to channelize. NaN marks whatever it touches; no number does."""
    return source.filled_with(fill_value) if np.isnan(fill_value) else source.unfilled


def _whole_frames(
    pieces: list[np.ndarray], nfft: int, ninput: int
) -> Iterator[np.ndarray]:
    """Cut adjoining pieces into whole frames, copying only those that straddle two."""
    rest = pieces[0][:0]
    for piece in pieces:
        if len(rest):
            wanted = nfft - len(rest)
            rest = np.concatenate([rest, piece[:wanted]])
            piece = piece[wanted:]
            if len(rest) < nfft:
                continue
            yield rest.reshape(1, nfft, ninput)
        if whole := len(piece) // nfft * nfft:
            yield piece[:whole].reshape(-1, nfft, ninput)
        rest = piece[whole:]
