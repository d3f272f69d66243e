"""A filter bank of any width that dedisperses, made by fast convolution.

A long stretch of the sky is transformed once. Each channel takes the bins that its
response reaches, filters and dedisperses them at their true frequencies, and only then
aliases them to its own rate. What leaks in from a neighbour so arrives on time.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..kernels.scratch import Scratch, fast_length, tile_rows
from ..support.values import derived
from .losses import Report
from .new_channels import NewChannels
from .runner import Runner
from .signal import Step
from .threads import Footprint
from .timestream import Timestream

#: Delay in s at 1 Hz for a DM of 1 pc/cm³, by the convention of pulsar programs.
DISPERSION = 1e12 / 2.41e-4
#: The fewest samples in a transform of the timestream, and the most bytes of all inputs
#: under one unless the smearing needs more.
SHORTEST, LARGEST = 1 << 17, 1 << 30
#: Spectra by which the filter is followed beyond its window and its smearing.
SPARE = 2
#: The most bytes of chirps that are kept. Longer ones are worked out for each transform.
TABLE = 1 << 27
ALL = slice(None)


class Transform(NamedTuple):
    """The new spectra that a transform spans, and those before the first that is kept."""

    size: int
    margin: int


class Convolved(Step):
    """The spectra of ``channels``, each dedispersed by ``dm`` about its own centre.

    Spectra are left out at either end for as long as the smearing would reach beyond
    the timestream. The transforms are the timestream's, unless a subclass has others.
    """

    source: Timestream
    #: Spectra at either end of a transform that its source spoils.
    pad = 0

    def __init__(
        self, source: Timestream, channels: NewChannels, dm: float, flatten: bool
    ) -> None:
        given = source.description
        self.source = source
        self.channels = channels
        self.dm = dm
        self.flatten = flatten
        #: Samples of the source for each spectrum.
        self.step = source.frame * channels.factor
        if dm:
            given.require_sky("dm")
        #: The spectra, with none left out.
        self._all = replace(channels.spectra_of(given), dm=dm)
        #: Spectra left out at the start.
        self.skip, tail = self._smearing(0.5)
        if self._all.length <= self.skip + tail:
            raise self._refusal(
                f"it lasts only {float(given.length / given.rate):.3g} s"
            )
        self.description = self._all.between(self.skip, self._all.length - tail)

    @property
    def reach(self) -> float:
        """The offset, in channels, up to which their response is followed."""
        return self.channels.reach

    def _delays(self, offsets: np.ndarray, some: slice = ALL) -> np.ndarray:
        """Return the spectra by which these offsets lag each centre, ``(nchan, n)``."""
        if not self.dm:
            return np.zeros((1, len(offsets)))
        spectra = self._all
        centres = spectra.require_sky("dm")[some, None]
        sky = centres + spectra.sideband * float(spectra.rate) * offsets
        sky = sky.clip(*self.source.description.extent())
        if sky.min() <= 0:
            raise ValueError(
                f"{spectra.name}: its channels reach down to 0 MHz, where dispersion "
                "has no limit. Open a higher band, with band=(low, high)."
            )
        return DISPERSION * self.dm * (sky**-2 - centres**-2) * float(spectra.rate)

    def _smearing(self, reach: float, some: slice = ALL) -> tuple[int, int]:
        """Return the most spectra by which a signal comes early and late in these channels."""
        delays = self._delays(np.array([-reach, reach]), some)
        return round(-delays.min()), round(delays.max())

    @property
    def unit(self) -> int:
        """Transforms begin and end where samples, spectra and every channel's phase agree."""
        turns = self.channels.origin * self.channels.factor
        return math.lcm(self.step.denominator, turns.denominator)

    def overlap(self, some: slice = ALL) -> tuple[int, int]:
        """Return the `unit`s that a transform of these channels loses, and its margin."""
        early, late = (n + SPARE + self.pad for n in self._smearing(self.reach, some))
        margin = early + (self.skip - early) % self.unit
        return -(-(margin + self.channels.ntap + late) // self.unit), margin

    @derived
    def _transform(self) -> Transform:
        unit, (overlap, margin) = self.unit, self.overlap()
        unit_bytes = int(unit * self.step) * self.source.description.sample_bytes
        efficient = max(4 * overlap, math.ceil(SHORTEST / (unit * self.step)))
        enough = overlap + math.ceil(self._all.length / unit)
        most = max(LARGEST // unit_bytes, 2 * overlap)
        return Transform(
            unit * fast_length(max(min(efficient, enough, most), overlap + 1)), margin
        )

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
        if not self.dm:
            return ValueError(
                f"{spectra.name}: it cannot be cut into channels of {width}: {cause}. "
                "Use fewer channels or taps."
            )
        smearing = sum(self._smearing(0.5)) / float(spectra.rate)
        return ValueError(
            f"{spectra.name}: dm is {self.dm:g}, which smears a channel of {width} over "
            f"{smearing:.3g} s, but {cause}. Use more channels, a smaller dm, or a narrower or "
            "higher band."
        )

    def under(self, start: int, stop: int) -> tuple[int, int]:
        early, late = self._smearing(0.5)
        first = math.floor((start + self.skip - early) * self.step)
        last = math.ceil((stop + self.skip + late + self.channels.ntap - 1) * self.step)
        return first, min(last, self.source.description.length)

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
        from ..kernels.simd.fft import fft, rfft

        given, transform = self.source.description, self._transform
        length = int(transform.size * self.step)
        x = scratch.array("stretch", (given.ninput, length), given.dtype)
        self.gather(run, int((start + self.skip - transform.margin) * self.step), x)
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
            self.cut(bins, 0, (lowest, lowest + count), transform, ALL, n, out, scratch)

    def _filter(self, size: int) -> Callable[[slice, Scratch], np.ndarray]:
        """Return what gives some channels' gains at the bins about their centres.

        Those are ``(nchan or 1, n)``, in the work space that is passed.
        """
        from ..kernels.fold import chirp

        channels, spectra, reach = (
            self.channels,
            self._all,
            math.ceil(self.reach * size),
        )
        offsets = np.arange(-reach, reach) / size
        amplitude = channels.amplitude(offsets) * channels.window_scale / size
        window = (amplitude * np.exp(1j * np.pi * channels.ntap * offsets)).astype("c8")
        if not self.dm:
            return lambda *_: window[None]
        parts, turns = np.array([window.real, window.imag]), np.empty(2 * reach, "f4")
        offsets *= spectra.sideband * float(spectra.rate)
        law = self.source.description.extent(), -spectra.sideband * DISPERSION * self.dm

        def gains(some: slice, scratch: Scratch) -> np.ndarray:
            sky = spectra.require_sky("dm")[some]
            out = scratch.array("chirp", (len(sky), 2 * reach), np.complex64)
            chirp(parts, offsets, sky, *law, turns, out.view(np.float32))
            return out

        return gains

    @property
    def table_bytes(self) -> int:
        """The size of all channels' gains for the longest transform, if they are kept."""
        size = 16 * math.ceil(self.reach * self._transform.size) * self._all.width
        return size if self.dm and size <= TABLE else 0

    @derived
    def _table(self) -> np.ndarray | None:
        gains = self._filter(self._transform.size)
        return gains(ALL, Scratch()) if self.table_bytes else None

    def cut(
        self,
        bins: np.ndarray,
        origin: int,
        limits: tuple[int, int],
        transform: Transform,
        some: slice,
        n: int,
        out: np.ndarray,
        scratch: Scratch,
    ) -> None:
        """Fill ``some`` channels of input n from a transform, given as `.fold.fold` takes it."""
        from ..kernels.fold import fold
        from ..kernels.simd.fft import fft
        from ..kernels.transpose import lay_out

        channels, spectra, size = self.channels, self._all, transform.size
        table = self._table if size == self._transform.size else None
        gains = self._filter(size)
        shift = int(channels.origin * channels.factor * size)
        target, times = out.reshape(len(out), -1).view(np.float32), np.arange(len(out))
        first, last, _ = some.indices(spectra.width)
        step = tile_rows(8 * size, 8) // 8 * 8
        for lo in range(first, last, step):
            rows = slice(lo, min(lo + step, last))
            centres = shift + size * channels.numbers[rows].astype(int)
            shape = (2, len(centres), size)
            folded, series = scratch.array("channels", shape, np.complex64)
            gain = gains(rows, scratch) if table is None else table[rows]
            fold(bins, origin, limits, centres, gain, folded)
            fft(folded, +1, scratch, series)
            at = n * spectra.width + lo
            lay_out(series.view(np.float32), transform.margin, times, target, at)

    @derived
    def _spread(self) -> np.ndarray:
        """Each channel's share of power at each delay from the least, ``(n, nchan)``."""
        early, late = self._smearing(self.channels.reach)
        offsets = np.linspace(-1, 1, 4 * (early + late) + 64) * self.channels.reach
        power = self.channels.amplitude(offsets) ** 2
        delays = np.round(self._delays(offsets)).astype(int) + early
        shares = [np.bincount(row, power, early + late + 1) for row in delays]
        return (np.transpose(shares) / power.sum()).astype(np.float32)

    def _smeared(self, report: Report, first: int, last: int, each: bool) -> np.ndarray:
        """Spread a report on undispersed spectra as ``each`` channel does, or their mean."""
        first, last = first + self.skip, last + self.skip
        early, late = self._smearing(self.channels.reach)
        values = report(first - early, last + late)
        if not (early or late) or not values.any():
            return values[: last - first]
        from scipy.signal import fftconvolve

        shares = self._spread if each else self._spread.mean(1)
        spread = fftconvolve(values, shares[::-1, None], "valid", axes=0)
        return np.where(spread > 1e-5, spread, 0)

    def lost(self, run: Runner, first: int, last: int) -> np.ndarray:
        report = partial(self.channels.windowed, partial(self.source.lost, run))
        return self._smeared(report, first, last, each=False)

    def excess(self, run: Runner, first: int, last: int) -> np.ndarray:
        report = partial(self.channels.windowed, partial(self.source.excess, run))
        return self._smeared(report, first, last, each=False)

    def lost_by_channel(self, run: Runner, first: int, last: int) -> np.ndarray:
        report = partial(self.channels.lost, run, self.source)
        return self._smeared(report, first, last, each=True)
