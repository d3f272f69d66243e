"""The engine of fast convolution whose transforms are solved straight from sub-bands."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from ...kernels.scratch import Scratch, fast_length
from ...runtime.threads import Footprint
from ...support.values import derived
from ..new_channels import FARTHEST, NEGLECTED_POWER
from ..plan import ALL, Plan
from . import sub_bands
from .convolution import RINGING, Convolution, Transform
from .cutting import Bins
from .engine import Inspected, Resources
from .sub_bands import Part, PartSpan

if TYPE_CHECKING:
    from ...inverse.sub_bands import SpectraPiece

#: The most bytes in a block, for memory only.
CONVOLVED_BLOCK_BYTES = 1 << 29
#: Recorded channels to either side whose data must not wrap round into a dump's own time. Those
#: beside its ends are predicted, and nothing farther has any say through them.
DUMP_SKIRT = 1
#: A dump is made in blocks if it is as long as so many of their transforms. For speed only.
LONG_DUMP = 2
#: A last block gets shorter transforms if that saves this fraction, which outweighs making
#: their tables. For speed only.
SHORTENING = 0.3
#: A long block is a multiple of so many spectra, so that the usual means each need only one.
MEAN_SPECTRA = 64


class SubBandConvolution(Convolution):
    """Makes channels by fast convolution of sub-band spectra, without a timestream.

    Each sub-band has a transform as long as its own smearing needs. Along a sweep, each
    recorded channel is read only for the time in which the sweep passes it.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.strategy = plan.channels.strategy

    @property
    def reach(self) -> float:
        # What is cut off must be small beside the noise.
        quiet = self.strategy.levels.best_phi**2 < 100 * NEGLECTED_POWER
        return FARTHEST if quiet and not self.plan.corrections.dm else super().reach

    @property
    def period(self) -> int:
        return math.lcm(super().period, self.plan.channels.factor.denominator)

    def margins(self, some: slice) -> tuple[int, int]:
        if self.plan.sweep:
            from ...solvers.sub_band import skirt_for

            margin = self._swept_margin(some, skirt_for(self.strategy.levels.best_phi))
            return margin, margin
        early, late = super().margins(some)
        return early + self._padding, late + self._padding

    @derived
    def transform(self) -> Transform:
        return self._transform_of(ALL)

    @derived
    def block(self) -> int:
        spectra = self.plan.description
        unit = self.unit
        overlap = self.overlap()[0]
        room = CONVOLVED_BLOCK_BYTES
        # What is cut out along a sweep is mostly short.
        values = sub_bands.WORTHWHILE // (2 if self.plan.sweep else 1)
        least = max(values // spectra.width, 64) // unit
        efficient = (2 if self.plan.sweep else 3.5) * overlap
        size = 2 ** math.ceil(math.log2(max(efficient, least)))
        whole = -(-spectra.length // unit)
        # Every block of a short dump needs nearly all of it, and so costs as much.
        if self._is_dump and whole < LONG_DUMP * size:
            room = room * 3 // 2
            size = overlap + whole
        most = min(room // spectra.sample_bytes // unit, self.most_units)
        count = max(min(size - overlap, most), 1)
        if MEAN_SPECTRA**2 <= count < whole:
            count -= count % MEAN_SPECTRA
        return unit * count

    @derived
    def footprint(self) -> Footprint:
        from ...inverse.sub_bands import DUMP_PIECES, READ_BYTES

        plan = self.plan
        parts = [part for part, _ in self._parts]
        cutting = {
            transform.size: self.cutting_memory(transform.size, _width(part))
            for part, transform in sorted(self._parts, key=lambda own: _width(own[0]))
        }
        work, tables = zip(*cutting.values(), strict=True)
        found = sub_bands.footprint(self, parts, self.chirp_bytes + sum(tables))
        # A second feed's bins are held beside the rows, and so are floats that come by channel.
        extra = max(work) + bool(plan.corrections.rm) * found.work
        if plan.sweep or plan.channels.problem.recording.by_channel:
            floats = max(len(part.band.channels) * part.length for part in parts)
            floats *= 8 * plan.description.ninput
            counted = max(sub_bands.held_bytes(self, part) for part in parts)
            extra += max(min(floats, 2 * DUMP_PIECES * READ_BYTES) - counted, 0)
        return found._replace(work=found.work + extra)

    def compute(
        self, resources: Resources, start: int, out: np.ndarray
    ) -> Inspected | None:
        spans = []
        placed = {}
        for part, transform in self._parts_for(len(out)):
            first, placement = self.place(transform, start, len(out))
            spans.append(self._span(part, first, placement.size))
            placed[part.channels.start] = spans[-1].start, placement

        def task(
            part: Part, n: int, pieces: Iterable["SpectraPiece"], scratch: Scratch
        ) -> np.ndarray:
            first, placement = placed[part.channels.start]
            bins, lost = self._solved(part, n, pieces, first, scratch)
            self.cut(bins, placement, part.channels, out, scratch)
            return lost

        together = bool(self.plan.corrections.rm)
        return sub_bands.each_part(self, resources, spans, task, together)

    def _parts_for(self, count: int) -> list[tuple[Part, Transform]]:
        """Return the parts for a block of ``count`` spectra, shortened if the last is short."""
        spare = (self.block - count) // self.unit
        if self._is_dump or spare * self.unit < SHORTENING * self.transform.size:
            return self._parts
        found = []
        for part, _ in self._parts:
            overlap, early = self.overlap(part.channels)
            size = self.size_for(overlap + self.block // self.unit - spare, _fast)
            length = int(size * self.plan.channels.factor)
            found.append((part._replace(length=length), Transform(size, early)))
        return found

    def _span(self, part: Part, begins: Fraction, size: float) -> PartSpan:
        """Return what a part reads for a transform of ``size`` new spectra from ``begins``."""
        first = int(begins * self.plan.channels.factor)
        if not (sweep := self.plan.sweep):
            return PartSpan(part, first, first + part.length)
        begin = float(first)
        if sweep.of_dump and size >= self._dump_size(part.channels):
            begin = (sum(sweep.covered) - part.length) / 2
        band = part.band.along(sweep.folded(begin, first, part.length))
        return PartSpan(part._replace(band=band), 0, part.length)

    def _solved(
        self,
        part: Part,
        n: int,
        pieces: Iterable["SpectraPiece"],
        first: int,
        scratch: Scratch,
    ) -> tuple[Bins, np.ndarray]:
        """Return the sky's transform in a part for input n, from recorded spectrum ``first``.

        Also returns the fraction that each of the recorded spectra lacks.
        """
        from ...solvers.coloured import block_fade

        _, band, length = part
        if self.plan.sweep:  # Each channel wraps round at its own place, so none fades.
            fade = np.full(length, 1 / length, np.float32)
        else:
            fade = block_fade(length, self._inverse_memory, length)
        size = self.plan.channels.problem.band.nfft * length
        sky = band.sky(n, pieces, first, fade[None], 1, size, scratch)
        origin = band.first * length
        low, high = origin, origin + len(sky.room)
        # A plain bank hears aliases from beyond the band's ends; corrected channels do not.
        if not self.plan.plain:
            real = not self.plan.timestream.complex_data
            low = max(low, 0 if real else -(size // 2))
            high = min(high, size // 2 + real)
        return Bins({n: sky.room}, origin, (low, high), sky.fill), sky.lost

    @derived
    def _inverse_memory(self) -> int:
        """The recorded spectra after which the inverse has forgotten an end."""
        return self.strategy.solvers[0].pad

    @derived
    def _padding(self) -> int:
        """The new spectra at either end of a transform that the inverse spoils."""
        return math.ceil(self._inverse_memory / self.plan.channels.factor)

    def _swept_margin(self, some: slice, skirt: float) -> int:
        """Return the new spectra to add at either end, for so many channels of skirt."""
        plan = self.plan
        spread = plan.sweep.spread(some, skirt) if plan.sweep else 0
        smearing = spread / float(plan.channels.factor) + plan.splitting(some)
        return math.ceil(smearing + plan.timing.spread) + RINGING + self._padding

    @property
    def _is_dump(self) -> bool:
        """Whether the recording is a dump that follows a sweep, and is read along it."""
        return bool(self.plan.sweep and self.plan.sweep.of_dump)

    def _dump_size(self, some: slice) -> int:
        """Return the size of a transform that holds all of a dump in these channels."""
        margin = self._swept_margin(some, DUMP_SKIRT) + self.plan.channels.ntap
        return self.plan.description.length + 2 * margin

    def _transform_of(self, some: slice) -> Transform:
        overlap, early = self.overlap(some)
        size = self.block // self.unit + overlap
        if self._is_dump:
            size = min(size, self._dump_size(some) // self.unit + 1)
        return Transform(self.size_for(size, _fast), early)

    @derived
    def _parts(self) -> list[tuple[Part, Transform]]:
        plan = self.plan

        def length(some: slice) -> int:
            return int(self._transform_of(some).size * plan.channels.factor)

        fraction = 0.5 if plan.corrections.rm or plan.sweep else 1
        parts = sub_bands.divide(plan.channels, self.reach, length, fraction)
        own = [self._transform_of(part.channels) for part in parts]
        if self.chirp_bytes:  # Those that use the table of chirps must be placed alike.
            longest = self.transform
            own = [longest if each.size == longest.size else each for each in own]
        return list(zip(parts, own, strict=True))


def _fast(least: int) -> int:
    """Return a length from this one on whose FFT is fast."""
    return 4 * fast_length(-(-least // 4)) if least > 16 else fast_length(least)


def _width(part: Part) -> int:
    return part.channels.stop - part.channels.start
