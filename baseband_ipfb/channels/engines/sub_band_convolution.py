"""Fast convolution whose transforms come from sub-bands, each as long as its smearing needs."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...kernels.scratch import Scratch, fast_length
from ...runtime.runner import Runner
from ...runtime.threads import Footprint
from ...signals.signal import Signal
from ...support.values import derived
from ..new_channels import FARTHEST, NEGLIGIBLE
from . import sub_bands as by_sub_band
from .convolution import ALL, SPARE, Convolved, Transform
from .cutting import Bins
from .sub_bands import Part

if TYPE_CHECKING:
    from ...inverse.sub_bands import SpectraPiece

#: The most bytes in a block.
LARGEST_BLOCK = 1 << 29
#: Channels to either side that must not wrap round into a dump's own time.
CLOSE = 2


class ConvolvedBands(Convolved):
    """The timestream is never computed, and only says what was lost."""

    @property
    def sources(self) -> Sequence[Signal]:
        return ()

    @derived
    def _forgetting(self) -> int:
        """The recorded spectra in which the inverse forgets an end."""
        return self.source.strategy.solvers[0].pad

    @derived
    def pad(self) -> int:  # type: ignore[override]
        return math.ceil(self._forgetting / self.channels.factor)

    @property
    def reach(self) -> float:
        # What is cut off must be small beside the noise.
        quiet = self.source.strategy.levels.phi**2 < 100 * NEGLIGIBLE
        return FARTHEST if quiet and not self.corrections.dm else self.channels.reach

    @property
    def unit(self) -> int:
        return math.lcm(super().unit, self.channels.factor.denominator)

    def _needed(self, some: slice, skirt: float | None = None) -> tuple[int, int]:
        if not self.sweep:
            return super()._needed(some)
        from ...inverse.sub_bands import skirt_for

        # Each channel is read along the sweep, and for as long as its skirt needs it.
        skirt = skirt or skirt_for(self.source.strategy.levels.phi)
        spread = self.sweep.spread(some, skirt) / float(self.channels.factor)
        needed = math.ceil(spread + self._splitting(some))
        return needed, needed

    @derived
    def block(self) -> int:
        spectra, unit, overlap = self._all, self.unit, self.overlap()[0]
        least = max(by_sub_band.WORTHWHILE // spectra.width, 64) // unit
        # Each block of a dump costs as much as all of it.
        room = LARGEST_BLOCK * 3 // 2 if self._dump else LARGEST_BLOCK
        most = min(room // spectra.sample_bytes // unit, self._longest)
        # What is cut out along a sweep is mostly short.
        size = 2 ** math.ceil(
            math.log2(max((2 if self.sweep else 3.5) * overlap, least))
        )
        if self._dump:
            size = overlap + -(-self.description.length // unit)
        return unit * max(min(size - overlap, most), 1)

    @property
    def _dump(self) -> bool:
        return bool(self.sweep and self.sweep.covered)

    @derived
    def _transform(self) -> Transform:
        return self._transform_of(ALL)

    def _transform_of(self, some: slice) -> Transform:
        overlap, early = self.overlap(some)
        size = self.block // self.unit + overlap
        if self._dump:
            size = min(size, self._whole_dump(some) // self.unit + 1)
        return Transform(self.unit * _fast(size), early)

    def _whole_dump(self, some: slice) -> int:
        """Return the spectra that hold all of a dump. Far channels have no data to mix up."""
        spare = self._needed(some, CLOSE)[0] + SPARE + self.pad + self.channels.ntap
        return self.description.length + 2 * spare

    @derived
    def _parts(self) -> list[tuple[Part, Transform]]:
        def length(some: slice) -> int:
            return int(self._transform_of(some).size * self.channels.factor)

        share = 0.5 if self.corrections.rm or self.sweep else 1
        parts = by_sub_band.divide(self.channels, self.reach, length, share)
        own, longest = (
            [self._transform_of(part.channels) for part in parts],
            self._transform,
        )
        if self.table_bytes:  # Those that use it must be placed alike.
            own = [longest if each.size == longest.size else each for each in own]
        return list(zip(parts, own, strict=True))

    @derived
    def footprint(self) -> Footprint:
        parts = [part for part, _ in self._parts]
        found = by_sub_band.footprint(parts, self, self.flatten, self.table_bytes)
        # A second feed's bins, and the data along a sweep, are held beside the rows.
        copies = 1 + bool(self.corrections.rm) + bool(self.sweep) * self._all.ninput
        return found._replace(work=copies * found.work)

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        from ...solvers.coloured import block_fade

        frame, real = self.source.frame, not self.source.description.complex_data
        spans, cuts = [], {}
        for part, transform in self._parts:
            own, cut = self._place(transform, start, len(out))
            first = int(own * self.channels.factor)
            if self.sweep:
                begin = float(first)
                if self.sweep.covered and cut.size >= self._whole_dump(part.channels):
                    begin = (sum(self.sweep.covered) - part.length) / 2
                folded = self.sweep.folded(begin, first, part.length)
                part, first = part._replace(band=part.band.along(folded)), 0
            spans.append((part, first, first + part.length))
            cuts[part.channels.start] = first, cut

        def task(
            part: Part, n: int, fetches: Iterable["SpectraPiece"], scratch: Scratch
        ) -> np.ndarray:
            (some, band, length), (first, cut) = part, cuts[part.channels.start]
            # Along a sweep, each channel has its seam at another place.
            fade = (
                np.full(length, 1 / length, "f4")
                if self.sweep
                else block_fade(length, self._forgetting, length)
            )
            (bins,), lost = band.spectra(
                n, fetches, first, fade[None], frame * length, None, 0, scratch
            )
            origin, half = band.first * length, frame * length // 2
            limits = origin, origin + len(bins)
            if (
                self.corrections or not self.channels.whole
            ):  # Then nothing is beyond the band.
                low, high = (0, half + 1) if real else (-half, half)
                limits = max(limits[0], low), min(limits[1], high)
            self._cut(Bins({n: bins}, origin, limits), cut, some, out, scratch)
            return lost

        together = bool(self.corrections.rm)
        by_sub_band.each_part(run, self, self.source, spans, task, scratch, together)
        self.finish(out)


def _fast(least: int) -> int:
    """Return a length from this one on whose FFT is fast."""
    return 4 * fast_length(-(-least // 4)) if least > 16 else fast_length(least)
