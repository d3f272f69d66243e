"""Fast convolution whose transforms come from sub-bands, each as long as its smearing needs."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..kernels.scratch import Scratch, fast_length
from ..support.values import derived
from . import by_sub_band
from .by_sub_band import Part
from .convolved import ALL, Convolved, Transform
from .new_channels import FARTHEST, NEGLIGIBLE
from .runner import Runner
from .signal import Signal
from .threads import Footprint

if TYPE_CHECKING:
    from ..inverse.sub_bands import Fetch

#: The most bytes in a block.
LARGEST_BLOCK = 1 << 29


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
        return FARTHEST if quiet and not self.dm else self.channels.reach

    @property
    def unit(self) -> int:
        return math.lcm(super().unit, self.channels.factor.denominator)

    @derived
    def block(self) -> int:
        spectra, unit, overlap = self._all, self.unit, self.overlap()[0]
        least = max(by_sub_band.WORTHWHILE // spectra.width, 64) // unit
        most = min(
            LARGEST_BLOCK // spectra.sample_bytes // unit, -(-spectra.length // unit)
        )
        size = 2 ** math.ceil(math.log2(max(3.5 * overlap, least)))
        return unit * max(min(size - overlap, most), 1)

    @derived
    def _transform(self) -> Transform:
        return self._transform_of(ALL)

    def _transform_of(self, some: slice) -> Transform:
        overlap, margin = self.overlap(some)
        return Transform(self.unit * _fast(self.block // self.unit + overlap), margin)

    @derived
    def _parts(self) -> list[Part]:
        def length(some: slice) -> int:
            return int(self._transform_of(some).size * self.channels.factor)

        return by_sub_band.divide(self.channels, self.reach, length)

    @derived
    def footprint(self) -> Footprint:
        return by_sub_band.footprint(self._parts, self, self.flatten, self.table_bytes)

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        from ..solvers.coloured import fade_of

        frame, real = self.source.frame, not self.source.description.complex_data

        def first(part: Part) -> int:
            margin = self._transform_of(part.channels).margin
            return int((start + self.skip - margin) * self.channels.factor)

        def task(
            part: Part, n: int, fetches: Iterable["Fetch"], scratch: Scratch
        ) -> np.ndarray:
            some, band, length = part
            fade = fade_of(length, self._forgetting, length)[None]
            (bins,), lost = band.spectra(
                n, fetches, first(part), fade, frame * length, None, 0, scratch
            )
            origin, half = band.first * length, frame * length // 2
            limits = origin, origin + len(bins)
            if self.dm or not self.channels.whole:  # Then nothing is beyond the band.
                low, high = (0, half + 1) if real else (-half, half)
                limits = max(limits[0], low), min(limits[1], high)
            self.cut(
                bins, origin, limits, self._transform_of(some), some, n, out, scratch
            )
            return lost

        spans = [(part, first(part), first(part) + part.length) for part in self._parts]
        by_sub_band.each_part(run, self, self.source, spans, task, scratch)
        self.finish(out)


def _fast(least: int) -> int:
    """Return a length from this one on whose FFT is fast."""
    return 4 * fast_length(-(-least // 4)) if least > 16 else fast_length(least)
