"""Engines for channels of any width, with any correction, by fast convolution.

A long stretch of the sky is transformed once. Each channel takes the bins that its
response reaches, filters and dedisperses them at their true frequencies, and only then
aliases them to its own rate. What leaks in from a neighbour so arrives on time.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...kernels.scratch import Scratch, fast_length
from ...runtime.threads import Footprint
from ...signals.signal import Signal, gather_inputs
from ...support.values import derived
from ..plan import ALL, Plan
from ..timing import Placement
from .cutting import WIDE_BINS, Bins, Cutter, bins_within, channels_at_a_time
from .engine import Engine, Resources, spectrum_memory
from .unaligned import cut_unaligned

#: The fewest samples in a transform of the timestream, for speed only.
SHORTEST_TRANSFORM = 1 << 17
#: The most bytes of all inputs under one, unless the smearing needs more.
TRANSFORM_BYTES = 1 << 30
#: Spectra by which the filter is followed beyond its window and its smearing, since cutting
#: off its response in frequency makes it ring a little.
RINGING = 2
#: The most bytes of chirps that are kept. Longer ones are worked out for each transform.
CHIRP_BYTES = 1 << 27
#: The longest `Convolution.period`, in new or else in recorded spectra, of which a usual transform
#: holds several. For speed only.
LONGEST_PERIOD = 64, 2048


class Transform(NamedTuple):
    """The size of an FFT of the sky, counted in new spectra."""

    size: int | Fraction
    #: The fewest spectra at its start that are spoilt, and so are not given.
    early: int


class Convolution(Engine):
    """What both engines share: where transforms lie, and cutting channels out of them.

    A subclass defines `transform`, and makes the bins.
    """

    @derived
    def transform(self) -> Transform:
        """The longest transform that any channel uses."""
        raise NotImplementedError

    @property
    def reach(self) -> float:
        """The offset, in new channels, up to which their response is followed."""
        return self.plan.channels.reach

    @property
    def period(self) -> int:
        """The spectra after which samples, spectra and every channel's phase agree again."""
        channels = self.plan.channels
        turns = channels.origin * channels.factor
        return math.lcm(self.plan.step.denominator, turns.denominator)

    @derived
    def aligned(self) -> bool:
        """Whether transforms begin and end at multiples of the `period`.

        That is fastest if the period is short. Otherwise they do so at recorded spectra.
        """
        plan = self.plan
        new, recorded = LONGEST_PERIOD
        new = min(new, plan.description.length)
        usual = max(new, recorded / float(plan.channels.factor), sum(self.margins(ALL)))
        return self.period <= max(min(usual, plan.timing.longest), 2)

    @property
    def unit(self) -> int:
        """The spectra in whose multiples blocks and overlaps are counted."""
        return self.period if self.aligned else 1

    def size_for(self, units: int, fast: Callable[[int], int]) -> int | Fraction:
        """Return a transform's size of at least so many units. ``fast`` rounds a length up."""
        if self.aligned:
            return self.unit * fast(units)
        factor = self.plan.channels.factor
        return fast(math.ceil(units * factor)) / factor

    def margins(self, some: slice) -> tuple[int, int]:
        """Return the spectra that these channels need before and after their windows."""
        early, late = self.plan.smearing(self.reach, some)
        return early + RINGING, late + RINGING

    def overlap(self, some: slice = ALL) -> tuple[int, int]:
        """Return the units that a transform of these channels spoils, and its ``early``."""
        plan = self.plan
        early, late = self.margins(some)
        slack = self.unit if plan.corrections.moved else (plan.skip - early) % self.unit
        if not self.aligned:
            slack += math.ceil(1 / plan.channels.factor)
        return -(-(early + slack + plan.channels.ntap + late) // self.unit), early

    @property
    def most_units(self) -> int:
        """The most units that a transform may give: all, unless the delay changes."""
        timing = self.plan.timing
        total = -(-timing.spectra.length // self.unit)
        return max(int(min(timing.longest / self.unit, total)), 1)

    def place(
        self, transform: Transform, start: int, count: int
    ) -> tuple[Fraction, Placement]:
        """Place a transform that is to give ``count`` spectra from ``start`` on.

        Also returns where it begins, in new spectra from the timestream's start.
        """
        start += self.plan.skip
        lag = self.plan.timing.lag(start + (count - 1) / 2)
        step = Fraction(self.unit) if self.aligned else 1 / self.plan.channels.factor
        first = (start + math.floor(lag) - transform.early) // step * step
        lag += float(start - first)
        return first, Placement(float(transform.size), start, count, lag, first)

    @property
    def chirp_bytes(self) -> int:
        """The size of all channels' gains for the longest transform; 0 if they are not kept."""
        plan = self.plan
        delay = plan.corrections.delay
        varying = plan.sweep or delay.changes or delay.spread or not self.aligned
        if varying or not plan.corrections.dm:
            return 0
        reach = bins_within(self.reach, float(self.transform.size))
        size = 16 * reach * plan.description.width
        return size if size <= CHIRP_BYTES else 0

    def cutting_memory(self, size: int | Fraction, nchan: int) -> tuple[int, int]:
        """Return the bytes of work space and of tables that `cut` takes for so many channels."""
        from ...kernels.simd.fft import fft_memory, vector_length

        length = math.ceil(size)
        heard = 2 * bins_within(self.reach, length)
        # Each row of a batch has the channel's bins, and mostly its series and gains apart.
        if not self.aligned:
            length = vector_length(heard + length)
            row = length + 2 * heard + 2 * self.block
        elif length > WIDE_BINS and not self.chirp_bytes:
            row = length
        else:
            row = 2 * length + heard
        work, tables = fft_memory(length)
        work += 8 * row * min(channels_at_a_time(length), nchan)
        # Each spectrum has a number, and with a delay, some times and phases.
        return work + self.block * (40 if self.plan.corrections.moved else 8), tables

    def cut(
        self,
        bins: Bins,
        placement: Placement,
        some: slice,
        out: np.ndarray,
        scratch: Scratch,
    ) -> None:
        """Fill ``some`` channels of ``out``, ``(n, ninput, nchan)``, from one input's bins.

        Undoing Faraday rotation takes both feeds, so the first then waits in ``scratch``.
        """
        if self.plan.equalizer or self.plan.corrections.rm:
            bins = bins.solved()
        if equalizer := self.plan.equalizer:
            spacing = 1 / float(placement.size * self.plan.channels.factor)
            for n, values in bins.values.items():
                for number, rows in bins.runs():
                    equalizer.apply(n, values[rows], number, spacing)
        if self.plan.corrections.rm:
            ((n, values),) = bins.values.items()
            first = scratch.array("first feed", values.shape, np.complex64)
            if not n:
                first[...] = values
                return
            bins = bins._replace(values={0: first, 1: values})
        table = self._chirps if placement.size == self.transform.size else None
        timing = self.plan.timing
        if timing.spread:
            own = timing.of_input(*bins.values)
            middle = placement.start + (placement.length - 1) / 2
            lag = placement.lag + own.lag(middle) - timing.lag(middle)
            placement = placement._replace(lag=lag)
            timing = own
        cutter = Cutter(timing, self.reach)
        if self.aligned:
            cutter.cut(bins, placement, some, out, scratch, table)
        else:
            cut_unaligned(cutter, bins, placement, some, out, scratch)

    @derived
    def _chirps(self) -> np.ndarray | None:
        if not self.chirp_bytes:
            return None
        placement = self.place(self.transform, 0, 1)[1]
        cutter = Cutter(self.plan.timing, self.reach)
        return cutter.gains(placement, ALL)(ALL, Scratch())


class TimestreamConvolution(Convolution):
    """Makes channels by fast convolution of the timestream ``source``."""

    def __init__(self, plan: Plan, source: Signal) -> None:
        self.plan = plan
        self.source = source

    def margins(self, some: slice) -> tuple[int, int]:
        early, late = super().margins(some)
        if not self.plan.equalizer:
            return early, late
        channels = (
            self.plan.channels
        )  # An equalizer rings for as long as the inverse does.
        ringing = math.ceil(channels.strategy.wiener.pad / channels.factor)
        return early + ringing, late + ringing

    @derived
    def transform(self) -> Transform:
        overlap, early = self.overlap()
        samples = math.ceil(self.unit * self.plan.step)
        fitting = TRANSFORM_BYTES // (samples * self.source.description.sample_bytes)
        efficient = max(4 * overlap, math.ceil(SHORTEST_TRANSFORM / samples))
        size = min(efficient, overlap + self.most_units, max(fitting, 2 * overlap))
        return Transform(self.size_for(max(size, overlap + 1), fast_length), early)

    @derived
    def block(self) -> int:
        return self._hop * max(1, self.source.block // (self._hop * self.plan.step))

    @derived
    def footprint(self) -> Footprint:
        block = self.block * self.plan.description.sample_bytes
        size = self.transform.size
        length = int(size * self.plan.step)
        work, tables = spectrum_memory(length, self.source.description.complex_data)
        work += self._bytes_under(size) + bool(self.plan.corrections.rm) * 8 * length
        cutting, more = self.cutting_memory(size, self.plan.description.width)
        return Footprint(block, work + cutting, 1, tables + more + self.chirp_bytes)

    @property
    def sources(self) -> Sequence[Signal]:
        return (self.source,)

    @property
    def required(self) -> int:
        if self._bytes_under(2 * self.overlap()[0] * self.unit) <= TRANSFORM_BYTES:
            return 0
        block = self.block * self.plan.description.sample_bytes
        return block + 2 * self._bytes_under(self.transform.size)

    def compute(self, resources: Resources, start: int, out: np.ndarray) -> None:
        for lo in range(0, len(out), self._hop):
            self._convolve(resources, start + lo, out[lo : lo + self._hop])

    @derived
    def _hop(self) -> int:
        """The spectra that a transform gives."""
        return int(self.transform.size) - self.overlap()[0] * self.unit

    def _bytes_under(self, count: int | Fraction) -> int:
        """Return the bytes of the timestream in the time of so many spectra."""
        return int(count * self.plan.step) * self.source.description.sample_bytes

    def _convolve(self, resources: Resources, start: int, out: np.ndarray) -> None:
        """Fill ``out`` from one transform of each input."""
        from ...kernels.simd.fft import fft, rfft

        given = self.source.description
        scratch = resources.scratch
        first, placement = self.place(self.transform, start, len(out))
        length = int(self.transform.size * self.plan.step)
        x = scratch.array("stretch", (given.ninput, length), given.dtype)
        gather_inputs(self.source, resources.run, int(first * self.plan.step), x)
        count = length if given.complex_data else length // 2 + 1
        values = scratch.array("bins", (count,), np.complex64)
        lowest = -(length // 2) if given.complex_data else 0
        for n, samples in enumerate(x):
            if given.complex_data:
                fft(samples, -1, scratch, values)
            else:
                rfft(samples, scratch, values)
            bins = Bins({n: values}, 0, (lowest, lowest + count))
            self.cut(bins, placement, ALL, out, scratch)
