"""A filter bank of any width that dedisperses, made by fast convolution.

A long stretch of the timestream is transformed once. Each channel takes the bins that
its response reaches, filters and dedisperses them at their true frequencies, and only
then aliases them to its own rate. What leaks in from a neighbour so arrives on time.
"""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from ..kernels.scratch import Scratch, fast_length, tile_rows
from ..recording.description import Backend
from ..support.values import derived
from .losses import Report
from .new_channels import NewChannels
from .runner import Runner
from .signal import Step
from .threads import Footprint
from .timestream import Timestream

#: Delay in s at 1 Hz for a DM of 1 pc/cm³, by the convention of pulsar programs.
DISPERSION = 1e12 / 2.41e-4
#: The fewest samples in a transform, and the most bytes of all inputs under one.
SHORTEST, LARGEST = 1 << 17, 1 << 30
#: Spectra by which the filter is followed beyond its window and its smearing.
SPARE = 2


class Convolved(Step):
    """The spectra of ``channels``, each dedispersed by ``dm`` about its own centre.

    Spectra are left out at either end for as long as the smearing would reach beyond
    the timestream.
    """

    source: Timestream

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
        rate = given.rate / self.step
        frequency = given.require_sky("dm") if dm else given.frequency
        if frequency is not None:
            spacing = given.sideband * float(given.rate / source.frame)
            frequency = frequency + spacing * channels.centres
        #: The spectra, with none left out.
        self._all = replace(
            given,
            length=int(given.length / self.step) - channels.ntap + 1,
            nchan=len(channels.numbers),
            rate=rate,
            start=given.start + Fraction(channels.ntap - 1, 2) / rate,
            complex_data=True,
            frequency=frequency,
            mixer=Fraction(0),
            dm=dm,
            bps=32,
            backend=Backend(),
        )
        #: Spectra left out at the start.
        self.skip, tail = self._smearing(0.5)
        self._plan_transforms()
        if self._all.length <= self.skip + tail:
            raise self._refusal(
                f"it lasts only {float(given.length / given.rate):.3g} s"
            )
        self.description = self._all.between(self.skip, self._all.length - tail)

    def _sky(self, offsets: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return these channels' centres, and the frequencies at offsets from them, in Hz."""
        spectra = self._all
        centres = spectra.require_sky("dm")[rows, None]
        sky = centres + spectra.sideband * float(spectra.rate) * offsets
        return centres, sky.clip(*self.source.description.extent())

    def _delays(self, offsets: np.ndarray) -> np.ndarray:
        """Return the spectra by which these offsets lag each centre, ``(nchan, n)``."""
        if not self.dm:
            return np.zeros((1, len(offsets)))
        centres, sky = self._sky(offsets, slice(None))
        if sky.min() <= 0:
            raise ValueError(
                f"{self._all.name}: its channels reach down to 0 MHz, where dispersion "
                "has no limit. Open a higher band, with band=(low, high)."
            )
        return DISPERSION * self.dm * (sky**-2 - centres**-2) * float(self._all.rate)

    def _smearing(self, reach: float) -> tuple[int, int]:
        """Return the most spectra by which a signal comes early and late in any channel."""
        delays = self._delays(np.array([-reach, reach]))
        return round(-delays.min()), round(delays.max())

    def _plan_transforms(self) -> None:
        """Choose how many spectra a transform spans, and which of them are kept."""
        channels, given = self.channels, self.source.description
        # Transforms begin and end where samples, spectra and every channel's phase agree.
        turns = channels.origin * channels.factor
        unit = math.lcm(self.step.denominator, turns.denominator)
        early, late = self._smearing(channels.reach)
        self.margin = early + SPARE + (self.skip - early - SPARE) % unit
        overlap = -(-(self.margin + channels.ntap + late + SPARE) // unit)

        unit_bytes = int(unit * self.step) * given.sample_bytes
        if 2 * overlap * unit_bytes > LARGEST:
            needed = float(2 * overlap * unit_bytes) / 2**30
            raise self._refusal(
                f"that takes transforms of {needed:.3g} GiB, and {LARGEST / 2**30:g} is the most"
            )
        efficient = max(4 * overlap, math.ceil(SHORTEST / (unit * self.step)))
        enough = overlap + math.ceil(self._all.length / unit)
        units = fast_length(
            max(min(efficient, enough, LARGEST // unit_bytes), overlap + 1)
        )
        #: Spectra that a transform spans, and those that it gives.
        self.size, self.hop = units * unit, (units - overlap) * unit
        self.block = self.hop * max(1, self.source.block // (self.hop * self.step))
        self.footprint = Footprint(
            self.block * self._all.sample_bytes, units * unit_bytes
        )

    def _refusal(self, cause: str) -> ValueError:
        spectra = self._all
        width = f"{float(spectra.rate) / 1e3:.4g} kHz"
        if not self.dm:
            return ValueError(
                f"{spectra.name}: it cannot be cut into channels of {width}: {cause}. Use "
                "fewer channels or taps."
            )
        smearing = sum(self._smearing(0.5)) / float(spectra.rate)
        return ValueError(
            f"{spectra.name}: dm is {self.dm:g}, which smears a channel of {width} over "
            f"{smearing:.3g} s, but {cause}. Use more channels, a smaller dm, or a narrower or "
            "higher band."
        )

    @derived
    def _gain(self) -> np.ndarray:
        """The filter at the bins about each channel's centre, ``(nchan or 1, n)``."""
        channels, spectra = self.channels, self._all
        reach = math.ceil(channels.reach * self.size)
        offsets = np.arange(-reach, reach) / self.size
        amplitude = channels.amplitude(offsets) * channels.window_scale / self.size
        window = amplitude * np.exp(1j * np.pi * channels.ntap * offsets)
        if not self.dm:
            return window[None].astype(np.complex64)
        gain = np.empty((spectra.width, len(offsets)), np.complex64)
        step = tile_rows(offsets.nbytes)
        for lo in range(0, len(gain), step):
            rows = slice(lo, lo + step)
            centres, sky = self._sky(offsets, rows)
            turns = DISPERSION * self.dm * (sky - centres) ** 2 / (centres**2 * sky)
            phase = (-2 * np.pi * spectra.sideband * (turns % 1)).astype(np.float32)
            gain[rows].real, gain[rows].imag = np.cos(phase), np.sin(phase)
        gain *= window.astype(np.complex64)
        return gain

    def under(self, start: int, stop: int) -> tuple[int, int]:
        early, late = self._smearing(0.5)
        first = math.floor((start + self.skip - early) * self.step)
        last = math.ceil((stop + self.skip + late + self.channels.ntap - 1) * self.step)
        return first, min(last, self.source.description.length)

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        spectra = out.reshape(len(out), self.description.ninput, -1)
        for lo in range(0, len(out), self.hop):
            part = spectra[lo : lo + self.hop]
            self._convolve(run, start + lo, part, scratch)
            if self.flatten:
                self.channels.flatten(part)

    def _convolve(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        from ..kernels.fold import fold
        from ..kernels.simd.fft import fft, rfft

        given, channels = self.source.description, self.channels
        length = int(self.size * self.step)
        x = scratch.array("stretch", (given.ninput, length), given.dtype)
        self.gather(run, int((start + self.skip - self.margin) * self.step), x)
        if self.source.fill_value:  # One NaN would spoil the whole transform.
            np.nan_to_num(x, copy=False)
        count = length if given.complex_data else length // 2 + 1
        bins = scratch.array("bins", (count,), np.complex64)
        shape = (2, len(channels.numbers), self.size)
        folded, series = scratch.array("channels", shape, np.complex64)
        origin = int(channels.origin * channels.factor * self.size)
        centres = origin + self.size * channels.numbers
        lowest = -(length // 2) if given.complex_data else 0
        for i, samples in enumerate(x):
            if given.complex_data:
                fft(samples, -1, scratch, bins)
            else:
                rfft(samples, scratch, bins)
            fold(bins, lowest, centres, self._gain, folded)
            fft(folded, +1, scratch, series)
            out[:, i] = series[:, self.margin : self.margin + len(out)].T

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
