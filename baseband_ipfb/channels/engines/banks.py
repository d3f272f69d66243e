"""Engines that cut each recorded channel into a whole number of finer ones with a bank."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...bank.pfb import PFB
from ...kernels.scratch import Scratch
from ...runtime.runner import Runner
from ...runtime.threads import Footprint
from ...signals.channelized import ForwardBank
from ...signals.signal import Signal
from ...support.values import derived
from ..plan import Plan
from . import sub_bands
from .engine import Engine, Inspected, Resources, spectrum_memory
from .sub_bands import Part, PartSpan

if TYPE_CHECKING:
    from ...inverse.sub_bands import SpectraPiece

#: The most bytes in a block of more than one spectrum, for memory only.
BANK_BLOCK_BYTES = 1 << 28
#: Points in a tap beyond which a window is interpolated, with an error far below single
#: precision. Making one takes 40 bytes a point.
EXACT_POINTS = 1 << 19
#: Samples under the window of a bank on the timestream that are allowed in any memory.
LONGEST_WINDOW = 1 << 28


class TimestreamBank(ForwardBank, Engine):
    """Makes channels as the bins of one long bank on the timestream ``source``."""

    def __init__(self, plan: Plan, source: Signal) -> None:
        self.plan = plan
        self.source = source
        self.ntap = plan.channels.ntap
        self.nfft = int(plan.step)

    def window(self) -> np.ndarray:
        channels = self.plan.channels
        pfb = PFB(min(self.nfft, EXACT_POINTS), self.ntap, taper=channels.taper)
        table = channels.window_scale * pfb.window
        return table if pfb.nfft == self.nfft else _stretched(table, self.nfft, 0)

    def bins(self) -> np.ndarray:
        return self.plan.channels.numbers.astype(int)

    @derived
    def block(self) -> int:
        return self.block_of(self.plan.description.sample_bytes)

    @derived
    def footprint(self) -> Footprint:
        given = self.source.description
        frame = self.nfft * given.sample_bytes
        window = self.ntap * frame
        block = self.block * self.plan.description.sample_bytes
        work, tables = spectrum_memory(self.nfft, given.complex_data)
        # The source's blocks under a window are joined, and the tap sums are copied once.
        tables += window + 28 * self.plan.description.width
        return Footprint(block + window, work + 2 * window + 2 * frame, 1, tables)

    @property
    def sources(self) -> Sequence[Signal]:
        return (self.source,)

    @property
    def required(self) -> int:
        if self.ntap * self.nfft <= LONGEST_WINDOW:
            return 0
        window = self.ntap * self.nfft * self.source.description.sample_bytes
        return self.block * self.plan.description.sample_bytes + 3 * window

    def compute(self, resources: Resources, start: int, out: np.ndarray) -> None:
        self.channelize(resources.run, start, out, resources.scratch)

    def tiles(self, run: Runner, start: int, stop: int) -> Iterator[np.ndarray]:
        return self.streamed(run, start, stop, self.block)


class SubBandBank(Engine):
    """Makes channels with a bank on each recorded channel, and then a solve across them.

    That takes the recorded channels' response as constant over a new channel, which holds
    for large factors.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.factor = int(plan.channels.factor)

    @derived
    def block(self) -> int:
        spectra = self.plan.description
        ntap = self.plan.channels.ntap
        # Each block reads again all but one of the taps.
        per_spectrum = 8 * (spectra.width + 2 * self.factor)
        fitting = sub_bands.ROWS_BYTES // per_spectrum - ntap + 1
        worthwhile = sub_bands.WORTHWHILE // spectra.width
        count = max(min(2 * ntap, fitting), ntap - 1, worthwhile)
        most = min(BANK_BLOCK_BYTES // spectra.sample_bytes, spectra.length)
        return max(1, min(count, most))

    @derived
    def footprint(self) -> Footprint:
        return sub_bands.footprint(self, self._parts)

    def compute(
        self, resources: Resources, start: int, out: np.ndarray
    ) -> Inspected | None:
        channels = self.plan.channels
        first = start * self.factor
        last = first + (len(out) + channels.ntap - 1) * self.factor
        gain = channels.problem.pfb.nfft

        def task(
            part: Part, n: int, pieces: Iterable["SpectraPiece"], scratch: Scratch
        ) -> np.ndarray:
            sky = part.band.sky(n, pieces, first, self._window, len(out), gain, scratch)
            number = int(channels.numbers[part.channels.start])
            for _ in sky.fill(out[:, n, part.channels], number):
                pass
            return sky.lost

        spans = [PartSpan(part, first, last) for part in self._parts]
        return sub_bands.each_part(self, resources, spans, task)

    @derived
    def _parts(self) -> list[Part]:
        channels = self.plan.channels
        length = (self.block + channels.ntap - 1) * self.factor
        # Beside one huge spectrum there is less memory for rows.
        huge = self.plan.description.sample_bytes > BANK_BLOCK_BYTES
        return sub_bands.divide(channels, 0, lambda _: length, 0.4 if huge else 1)

    @derived
    def _window(self) -> np.ndarray:
        """The new bank's window at the middle of each recorded spectrum, ``(ntap, factor)``."""
        return _stretched(self.plan.channels.prototype.window, self.factor, 0.5)


def _stretched(table: np.ndarray, length: int, offset: float) -> np.ndarray:
    """Interpolate a window, ``(ntap, any)``, to ``(ntap, length)``.

    The first new point lies ``offset`` of their spacing after the window's start.
    """
    out = np.empty((len(table), length), np.float32)
    known = np.arange(table.size)
    for lo in range(0, out.size, EXACT_POINTS):
        points = np.arange(lo, min(lo + EXACT_POINTS, out.size)) + offset
        places = points * table.shape[1] / length
        out.flat[lo : lo + EXACT_POINTS] = np.interp(places, known, table.ravel())
    return out
