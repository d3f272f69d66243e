"""Each recorded channel, cut into a whole number of finer ones."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...bank.pfb import PFB
from ...kernels.scratch import Scratch
from ...runtime.runner import Runner
from ...runtime.threads import Footprint
from ...signals.channelized import Channelized
from ...signals.signal import LossReport, Signal, Step
from ...signals.timestream import Timestream
from ...support.values import derived
from ..loss.channel_loss import ChannelLoss
from ..new_channels import NewChannels
from . import sub_bands as by_sub_band
from .sub_bands import Part

if TYPE_CHECKING:
    from ...inverse.sub_bands import SpectraPiece

#: The most bytes in a block of more than one spectrum.
LARGEST_BLOCK = 1 << 28
#: Points in a tap beyond which a window is interpolated.
EXACT = 1 << 19


class Fine(Channelized):
    """The spectra of ``channels``, as bins of one long bank on the timestream."""

    source: Timestream

    def __init__(
        self, source: Timestream, channels: NewChannels, flatten: bool
    ) -> None:
        self.description = channels.spectra_of(source.description)
        self.source, self.channels, self.flatten = source, channels, flatten
        self.ntap, self.nfft = channels.ntap, int(channels.factor) * source.frame
        # It stands for a longer bank, whose window takes 40 bytes a point to make.
        self.pfb = PFB(min(self.nfft, EXACT), self.ntap, taper=channels.taper)

    @derived
    def bins(self) -> np.ndarray:  # type: ignore[override]
        return self.channels.numbers.astype(int)

    @derived
    def footprint(self) -> Footprint:
        given, window = self.source.description, self.ntap * self.nfft
        held = self.block * self.description.sample_bytes + window * given.sample_bytes
        return Footprint(held, 2 * window * given.sample_bytes)

    def window(self) -> np.ndarray:
        table = self.channels.window_scale * self.pfb.window
        return table if self.nfft <= EXACT else _stretched(table, self.nfft, 0)

    def finish(self, spectra: np.ndarray) -> None:
        if self.flatten:
            self.channels.flatten(spectra)

    @derived
    def _shares(self) -> ChannelLoss:
        return ChannelLoss(self.source, self.channels)

    def remains(self, run: Runner, first: int, last: int, scaled: bool) -> LossReport:
        return self._shares.remains(run, first, last - first, scaled)


class VeryFine(Step):
    """The same, from a bank on each recorded channel and then a solve across them.

    That takes the recorded channels' response as constant over a new one, which holds
    for large factors. The timestream is never computed, and only says what was lost.
    """

    source: Timestream

    def __init__(
        self, source: Timestream, channels: NewChannels, flatten: bool
    ) -> None:
        self.source, self.channels, self.flatten = source, channels, flatten
        self.factor = int(channels.factor)
        self.description = channels.spectra_of(source.description)

    @property
    def sources(self) -> Sequence[Signal]:
        return ()

    @derived
    def block(self) -> int:
        spectra, ntap = self.description, self.channels.ntap
        # Each block reads again all but one of the taps.
        fitting = by_sub_band.ROWS // (8 * (spectra.width + 2 * self.factor)) - ntap + 1
        count = max(
            min(2 * ntap, fitting), ntap - 1, by_sub_band.WORTHWHILE // spectra.width
        )
        return max(1, min(count, LARGEST_BLOCK // spectra.sample_bytes, spectra.length))

    @derived
    def _parts(self) -> list[Part]:
        length = (self.block + self.channels.ntap - 1) * self.factor
        crowded = self.description.sample_bytes > LARGEST_BLOCK
        return by_sub_band.divide(
            self.channels, 0, lambda _: length, 0.4 if crowded else 1
        )

    @derived
    def footprint(self) -> Footprint:
        return by_sub_band.footprint(self._parts, self, self.flatten)

    @derived
    def _window(self) -> np.ndarray:
        """The new bank's window at the middle of each recorded spectrum."""
        return _stretched(self.channels.prototype.window, self.factor, 0.5)

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        step = self.factor * self.source.frame
        return start * step, (stop + self.channels.ntap - 1) * step

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        spectra = out.reshape(len(out), self.description.ninput, -1)
        first, last = self.source.frames(*self.source_range(start, start + len(out)))
        gain = self.source.problem.pfb.nfft

        def task(
            part: Part, n: int, fetches: Iterable["SpectraPiece"], scratch: Scratch
        ) -> np.ndarray:
            into = spectra[:, n, part.channels]
            number = int(self.channels.numbers[part.channels.start])
            return part.band.spectra(
                n, fetches, first, self._window, gain, into, number, scratch
            )[1]

        if self.flatten:  # Making it takes room, which the rows are about to fill.
            self.channels.flattening  # noqa: B018
        spans = [(part, first, last) for part in self._parts]
        by_sub_band.each_part(run, self, self.source, spans, task, scratch)
        if self.flatten:
            self.channels.flatten(spectra)

    def lost(self, run: Runner, first: int, last: int) -> np.ndarray:
        return self.channels.windowed(partial(self.source.lost, run), first, last)

    def excess(self, run: Runner, first: int, last: int) -> np.ndarray:
        return self.channels.windowed(partial(self.source.excess, run), first, last)

    @derived
    def _shares(self) -> ChannelLoss:
        return ChannelLoss(self.source, self.channels)

    def remains(self, run: Runner, first: int, last: int, scaled: bool) -> LossReport:
        return self._shares.remains(run, first, last - first, scaled)


def _stretched(table: np.ndarray, length: int, offset: float) -> np.ndarray:
    """Return a window with so many points in a tap, the first ``offset`` of one from its start."""
    out, known = np.empty((len(table), length), np.float32), np.arange(table.size)
    for lo in range(0, out.size, EXACT):
        places = (
            (np.arange(lo, min(lo + EXACT, out.size)) + offset)
            * table.shape[1]
            / length
        )
        out.flat[lo : lo + EXACT] = np.interp(places, known, table.ravel())
    return out
