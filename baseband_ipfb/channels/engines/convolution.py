"""A filter bank of any width that dedisperses, made by fast convolution.

A long stretch of the sky is transformed once. Each channel takes the bins that its
response reaches, filters and dedisperses them at their true frequencies, and only then
aliases them to its own rate. What leaks in from a neighbour so arrives on time.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from ...kernels.scratch import Scratch, fast_length
from ...runtime.runner import Runner
from ...runtime.threads import Footprint
from ...signals.signal import LossReport, Signal, Step
from ...signals.timestream import Timestream
from ...support.values import derived
from ..corrections import Corrections, turning
from ..loss.channel_loss import ChannelLoss
from ..new_channels import NewChannels
from ..sweep import Sweep
from ..timing import Cut, Timing
from .cutting import Bins, Cutter

#: The fewest samples in a transform of the timestream, and the most bytes of all inputs
#: under one unless the smearing needs more.
SHORTEST, LARGEST = 1 << 17, 1 << 30
#: Spectra by which the filter is followed beyond its window and its smearing.
SPARE = 2
#: The most bytes of chirps that are kept. Longer ones are worked out for each transform.
TABLE = 1 << 27
#: Spectra by which rounding may put a time that is meant for the grid beside it.
SLACK = 1e-3
ALL = slice(None)


class Transform(NamedTuple):
    """The new spectra that a transform spans, and the fewest before the first that is kept."""

    size: int
    early: int


class Convolved(Step):
    """The spectra of ``channels``, with ``corrections``.

    Spectra are left out at either end for as long as the smearing would reach beyond
    the timestream. The transforms are the timestream's, unless a subclass has others.
    """

    source: Timestream
    #: Spectra at either end of a transform that its source spoils.
    pad = 0

    def __init__(
        self,
        source: Timestream,
        channels: NewChannels,
        corrections: Corrections,
        flatten: bool,
    ) -> None:
        given = source.description
        self.source, self.channels = source, channels
        self.corrections, self.flatten = corrections, flatten
        #: Samples of the source for each spectrum.
        self.step = source.frame * channels.factor
        for name in ("dm", "rm"):
            if getattr(corrections, name):
                given.require_sky(name)
        if corrections.rm:
            turning(given)
        self.timing = timing = Timing(channels, given, corrections)
        self.sweep = Sweep(timing) if corrections.swept else None
        #: The spectra, with none left out.
        self._all = timing.spectra
        if self.sweep and self.sweep.covered:
            first, last = np.divide(self.sweep.covered, float(channels.factor))
            last -= channels.ntap - 1
        else:
            first, late = self._smearing(0.5)
            last = self._all.length - late
        #: Spectra left out at the start.
        self.skip = math.ceil(first - timing.lag(first) - SLACK)
        stop = math.floor(last - timing.lag(last) + SLACK)
        if stop <= self.skip:
            raise self._refusal(
                f"it lasts only {float(given.length / given.rate):.3g} s"
            )
        self.description = self._all.between(self.skip, stop)

    @property
    def reach(self) -> float:
        """The offset, in channels, up to which their response is followed."""
        return self.channels.reach

    def _sky(self, offsets: np.ndarray, some: slice = ALL) -> np.ndarray:
        """Return the frequencies at these offsets from each centre, ``(nchan, n)``."""
        spectra = self._all
        centres = spectra.require_sky("dm")[some, None]
        sky = centres + spectra.sideband * float(spectra.rate) * offsets
        sky = sky.clip(*self.source.description.extent())
        if sky.min() <= 0:
            raise ValueError(
                f"{spectra.name}: its channels reach down to 0 MHz, where dispersion "
                "has no limit. Open a higher band, with band=(low, high)."
            )
        return sky

    def _delays(self, offsets: np.ndarray, some: slice = ALL) -> np.ndarray:
        """Return the spectra by which these offsets are late, ``(nchan, n)``."""
        if not self.corrections.dm:
            return np.zeros((1, len(offsets)))
        centres = self._all.require_sky("dm")[some, None]
        late = self.corrections.arrival(self._sky(offsets, some), centres)
        return late * float(self._all.rate)

    def _splitting(self, some: slice) -> float:
        """Return the most spectra by which Faraday rotation moves a signal in these channels."""
        if not self.corrections.rm:
            return 0.0
        lowest = self._sky(np.array([-0.5, 0.5]), some).min()
        return float(self.corrections.splitting(lowest)) * float(self._all.rate)

    def _smearing(self, reach: float, some: slice = ALL) -> tuple[int, int]:
        """Return the most spectra by which a signal comes early and late in these channels."""
        delays, split = (
            self._delays(np.array([-reach, reach]), some),
            self._splitting(some),
        )
        return round(split - delays.min()), round(split + delays.max())

    @property
    def unit(self) -> int:
        """Transforms begin and end where samples, spectra and every channel's phase agree."""
        turns = self.channels.origin * self.channels.factor
        return math.lcm(self.step.denominator, turns.denominator)

    def _needed(self, some: slice) -> tuple[int, int]:
        """Return the spectra that a transform needs before and after those that it gives."""
        return self._smearing(self.reach, some)

    def overlap(self, some: slice = ALL) -> tuple[int, int]:
        """Return the `unit`s that a transform of these channels loses, and its `early`."""
        early, late = (n + SPARE + self.pad for n in self._needed(some))
        slack = self.unit if self.corrections.moved else (self.skip - early) % self.unit
        return -(-(early + slack + self.channels.ntap + late) // self.unit), early

    @property
    def _longest(self) -> int:
        """The most `unit`s that a transform may give."""
        return max(
            int(
                min(self.timing.longest / self.unit, -(-self._all.length // self.unit))
            ),
            1,
        )

    @derived
    def _transform(self) -> Transform:
        unit, (overlap, early) = self.unit, self.overlap()
        unit_bytes = int(unit * self.step) * self.source.description.sample_bytes
        efficient = max(4 * overlap, math.ceil(SHORTEST / (unit * self.step)))
        most = max(LARGEST // unit_bytes, 2 * overlap)
        size = max(min(efficient, overlap + self._longest, most), overlap + 1)
        return Transform(unit * fast_length(size), early)

    def _place(self, transform: Transform, start: int, count: int) -> tuple[int, Cut]:
        """Return the timestream's own spectrum at which a transform for ours begins."""
        start += self.skip
        lag = self.timing.lag(start + (count - 1) / 2)
        first = (start + math.floor(lag) - transform.early) // self.unit * self.unit
        return first, Cut(transform.size, start, count, start - first + lag)

    @derived
    def _hop(self) -> int:
        """The spectra that a transform gives."""
        return self._transform.size - self.overlap()[0] * self.unit

    @derived
    def block(self) -> int:
        return self._hop * max(1, self.source.block // (self._hop * self.step))

    @derived
    def footprint(self) -> Footprint:
        stretch = (
            int(self._transform.size * self.step) * self.source.description.sample_bytes
        )
        return Footprint(self.block * self._all.sample_bytes, 2 * stretch)

    def _refusal(self, cause: str) -> ValueError:
        spectra = self._all
        width = f"{float(spectra.rate) / 1e3:.4g} kHz"
        if not (dm := self.corrections.dm):
            return ValueError(
                f"{spectra.name}: it cannot be cut into channels of {width}: {cause}. "
                "Use fewer channels or taps."
            )
        smearing = sum(self._smearing(0.5)) / float(spectra.rate)
        if self.sweep:
            return ValueError(
                f"{spectra.name}: dm is {dm:g}, whose sweep across the band takes "
                f"{smearing:.3g} s, but {cause}. Open more files, or a narrower or higher band."
            )
        return ValueError(
            f"{spectra.name}: dm is {dm:g}, which smears a channel of {width} over "
            f"{smearing:.3g} s, but {cause}. Use more channels, a smaller dm, or a narrower or "
            "higher band."
        )

    def _own(self, spectrum: int) -> Fraction:
        """Return one of our spectra's place among the timestream's own, to a recorded one."""
        lag, factor = (
            self.timing.lag(spectrum + self.skip),
            max(self.channels.factor, Fraction(1)),
        )
        return spectrum + self.skip + Fraction(round(lag * factor)) / factor

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        early, late = self._smearing(0.5)
        first = math.floor((self._own(start) - early) * self.step)
        last = math.ceil((self._own(stop) + late + self.channels.ntap - 1) * self.step)
        return max(first, 0), min(last, self.source.description.length)

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        for lo in range(0, len(out), self._hop):
            self._convolve(run, start + lo, out[lo : lo + self._hop], scratch)
        self.finish(out)

    def finish(self, out: np.ndarray) -> None:
        if self.flatten:
            self.channels.flatten(out.reshape(len(out), self.description.ninput, -1))

    def _convolve(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        from ...kernels.simd.fft import fft, rfft

        given, (first, cut) = (
            self.source.description,
            self._place(self._transform, start, len(out)),
        )
        length = int(cut.size * self.step)
        x = scratch.array("stretch", (given.ninput, length), given.dtype)
        self.gather(run, int(first * self.step), x)
        if self.source.fill_value:  # One NaN would spoil the whole transform.
            np.nan_to_num(x, copy=False)
        count = length if given.complex_data else length // 2 + 1
        bins = scratch.array("bins", (count,), np.complex64)
        lowest = -(length // 2) if given.complex_data else 0
        for n, samples in enumerate(x):
            if given.complex_data:
                fft(samples, -1, scratch, bins)
            else:
                rfft(samples, scratch, bins)
            self._cut(
                Bins({n: bins}, 0, (lowest, lowest + count)), cut, ALL, out, scratch
            )

    @property
    def table_bytes(self) -> int:
        """The size of all channels' gains for the longest transform, if they are kept."""
        size = 16 * math.ceil(self.reach * self._transform.size) * self._all.width
        steady = not (self.sweep or self.corrections.delay.changes)
        return size if self.corrections.dm and steady and size <= TABLE else 0

    @derived
    def _table(self) -> np.ndarray | None:
        if not self.table_bytes:
            return None
        cut = self._place(self._transform, 0, 1)[1]
        return Cutter(self.timing, self.reach).gains(cut, ALL)(ALL, Scratch())

    def _cut(
        self, bins: Bins, cut: Cut, some: slice, out: np.ndarray, scratch: Scratch
    ) -> None:
        """Fill ``some`` channels of one input. With ``rm``, the first waits for the second."""
        if self.corrections.rm:
            ((n, values),) = bins.values.items()
            first = scratch.array("first feed", values.shape, np.complex64)
            if not n:
                first[...] = values
                return
            bins = bins._replace(values={0: first, 1: values})
        table = self._table if cut.size == self._transform.size else None
        Cutter(self.timing, self.reach).cut(bins, cut, some, out, scratch, table)

    @derived
    def _spread(self) -> np.ndarray:
        """Each channel's share of power at each delay from the least, ``(n, nchan)``."""
        early, late = self._smearing(self.channels.reach)
        offsets = np.linspace(-1, 1, 4 * (early + late) + 64) * self.channels.reach
        power = self.channels.amplitude(offsets) ** 2
        delays = np.round(self._delays(offsets)).astype(int) + early
        shares = [np.bincount(row, power, early + late + 1) for row in delays]
        return (np.transpose(shares) / power.sum()).astype(np.float32)

    def _smeared(
        self, report: Callable[..., np.ndarray], first: int, last: int, each: bool
    ) -> np.ndarray:
        """Spread a report on undispersed spectra as ``each`` channel does, or their mean."""
        early, late = self._smearing(self.channels.reach)
        own = self._own(first)
        values = report(own - early, own + last - first + late)
        if self.timing.mixes:
            values = np.broadcast_to(values.mean(1, keepdims=True), values.shape)
        if not (early or late) or not values.any():
            return values[: last - first]
        from scipy.signal import fftconvolve

        shares = self._spread if each else self._spread.mean(1)
        spread = fftconvolve(values, shares[::-1, None], "valid", axes=0)
        return np.where(spread > 1e-5, spread, 0)

    def lost(self, run: Runner, first: int, last: int) -> np.ndarray:
        if self.sweep:
            return self.lost_by_channel(run, first, last).mean(2)
        report = partial(self.channels.windowed, partial(self.source.lost, run))
        return self._smeared(report, first, last, each=False)

    def excess(self, run: Runner, first: int, last: int) -> np.ndarray:
        if self.sweep:
            return self.lost(run, first, last)
        report = partial(self.channels.windowed, partial(self.source.excess, run))
        return self._smeared(report, first, last, each=False)

    @derived
    def _shares(self) -> ChannelLoss:
        return ChannelLoss(self.source, self.channels, self.timing)

    def remains(self, run: Runner, first: int, last: int, scaled: bool) -> LossReport:
        smeared = partial(self._smeared, first=first, last=last, each=True)
        return self._shares.remains(
            run, self._own(first), last - first, scaled, smeared
        )

    def first_loss(self, run: Runner, start: int, stop: int) -> str | None:
        # Along a sweep, most of what lies between its ends does not matter.
        return (Signal if self.sweep else Step).first_loss(self, run, start, stop)
