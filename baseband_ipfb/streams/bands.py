"""Standard sky bands, cut from a timestream by mixing and rational resampling."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import astropy.units as u
import numpy as np

from ..formats.encoder import Chunk
from ..kernels.scratch import Scratch, fast_length
from ..support.arguments import choice
from .band import edges
from .losses import lost_in_bands
from .signal import Derived, Signal

__all__ = ["Bands"]

#: Share of the band, at either edge, over which the filter rises.
TRANSITION = 1 / 256
#: Output samples by which that filter is followed to either side.
MARGIN = 4096


class Cut(NamedTuple):
    """How one band is taken from the FFT of a block of the source."""

    number: int
    #: Hz from the source's zero frequency to the band's.
    shift: Fraction
    bins: np.ndarray


class Bands(Derived):
    """Real samples of sky bands, ``(time, input, band)``, from a stretch of a timestream.

    Each band's mixer is at the edge that ``sideband`` puts at zero frequency, and its
    phase is zero at every whole UTC second. Samples fall on whole seconds too.

    Parameters
    ----------
    source : Signal
    first, last : Fraction
        The stretch to use, in samples of the source.
    bands : sequence of (low, high), optional
        By default what was recorded, in round numbers.
    sideband : {1, -1}
    """

    def __init__(
        self,
        source: Signal,
        first: Fraction,
        last: Fraction,
        *,
        bands: Sequence | u.Quantity | None = None,
        sideband: int = 1,
    ) -> None:
        given = source.description
        if given.channelized:
            raise ValueError(
                f"{given.name}: VDIF is written from a timestream, and this is channelized. "
                "Pass the inverted stream, with bands=[(low, high), ...]."
            )
        choice("sideband", sideband, (1, -1))
        #: The low and high edge of each, in Hz.
        self.bands = _in_hertz(source, bands)
        low, high = self.bands[0]
        rate = Fraction(2 * (high - low))
        begin = math.ceil((given.start + first / given.rate) * rate)
        end = math.floor((given.start + last / given.rate) * rate)
        description = replace(
            given,
            length=max(end - begin, 0),
            input_shape=(given.ninput,),
            nchan=len(self.bands),
            rate=rate,
            start=begin / rate,
            complex_data=False,
            frequency=np.array(self.bands, float)[:, 0 if sideband > 0 else 1],
            sideband=sideband,
            mixer=Fraction(0),
        )
        super().__init__(description, source.covering(self.bands))

        #: Samples of the source for each of ours.
        self.ratio = self.source.description.rate / rate
        per_in, per_out = self.ratio.as_integer_ratio()
        spare = -(-2 * MARGIN // per_out)
        wanted = int(np.clip(2**21 / float(self.ratio), 4 * MARGIN, 16 * MARGIN))
        periods = fast_length(max(wanted // per_out, 2 * spare))
        self.n_in, self.n_out = periods * per_in, periods * per_out
        self.block = (periods - spare) * per_out
        if max(self.n_in, self.n_out) > 1 << 25:
            raise ValueError(
                f"{given.name}: resampling {float(self.ratio * rate)} samples a second to {rate} "
                f"needs the ratio {self.ratio}, which is too fine. Choose a wider or rounder band."
            )
        self.hold(self.n_in)

    def __getstate__(self) -> dict[str, object]:
        return {
            k: v
            for k, v in vars(self).items()
            if k not in ("_cuts", "_gain", "_mixers")
        }

    def _position(self, offset: int) -> Fraction:
        """Return where one of our samples lies among those of the source."""
        source = self.source.description
        return (self.description.instant(offset) - source.start) * source.rate

    def under(self, start: int, stop: int) -> tuple[int, int]:
        first, last = math.floor(self._position(start)), math.ceil(self._position(stop))
        return max(first, 0), min(last, self.source.description.length)

    @cached_property
    def _cuts(self) -> dict[Fraction, list[Cut]]:
        """The bands, grouped by the part of a bin that must be mixed away first."""
        source, sideband = self.source.description, self.description.sideband
        sky = 0.0 if source.frequency is None else float(source.frequency)
        origin = Fraction(sky - float(source.mixer)).limit_denominator(4096)
        steps = sideband * np.arange(self.n_out // 2 + 1)
        groups: dict[Fraction, list[Cut]] = {}
        for number, (low, high) in enumerate(self.bands):
            shift = (low if sideband > 0 else high) - origin - source.mixer
            edge, rest = divmod(shift * self.n_in / source.rate, 1)
            cut = Cut(number, shift, (edge + steps) % self.n_in)
            groups.setdefault(rest, []).append(cut)
        return groups

    @cached_property
    def _mixers(self) -> dict[Fraction, np.ndarray]:
        turns = np.arange(self.n_in) / self.n_in
        return {
            rest: np.exp(-2j * np.pi * float(rest) * turns).astype(np.complex64)
            for rest in self._cuts
            if rest
        }

    @cached_property
    def _gain(self) -> np.ndarray:
        """The filter, with the delay by a part of a sample, at each bin of a band."""
        steps = np.arange(self.n_out // 2 + 1)
        rise = np.minimum(steps, steps[::-1]) / (TRANSITION * steps[-1])
        shape = np.sin(np.pi / 2 * rise.clip(0, 1)) ** 2
        delay = self.description.sideband * float(self._position(-MARGIN) % 1)
        phase = np.exp(2j * np.pi * delay * steps / self.n_in)
        return (2 * shape * phase / self.n_in).astype(np.complex64)

    def empty(self, count: int) -> np.ndarray:
        # Each band of each input is computed, and encoded, as one run.
        shape = (self.description.width, self.description.ninput, count)
        return np.empty(shape, np.float32).T

    def compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        source = self.source.description
        first = math.floor(self._position(start - MARGIN))
        lo, hi = max(first, 0), min(first + self.n_in, source.length)
        x = self.source.take(lo, hi).reshape(hi - lo, -1)
        there = scratch.fft((self.n_in,), -1)
        # Its upper half stays zero. The negative sign gives a lower sideband.
        back = scratch.fft((1, self.n_out), self.description.sideband)
        z = there.input_array
        for i in range(source.ninput):
            for rest, cuts in self._cuts.items():
                z[: lo - first], z[hi - first :] = 0, 0
                z[lo - first : hi - first] = x[:, i]
                missing = np.flatnonzero(~np.isfinite(z))
                z[missing] = 0
                if source.sideband < 0:  # Sky frequency then rises with FFT frequency.
                    np.conjugate(z, out=z)
                if rest:
                    z *= self._mixers[rest]
                there.execute()
                for cut in cuts:
                    turns = (
                        cut.shift * source.instant(first) + source.mixer * source.start
                    )
                    kept = back.input_array[0, : len(cut.bins)]
                    np.multiply(there.output_array.take(cut.bins), self._gain, out=kept)
                    kept *= np.complex64(np.exp(-2j * np.pi * float(turns % 1)))
                    back.execute()
                    out[:, i, cut.number] = back.output_array[0, MARGIN:][
                        : len(out)
                    ].real
            places = (missing / float(self.ratio)).astype(int) - MARGIN
            out[places[(places >= 0) & (places < len(out))], i] = np.nan

    def chunk(self, start: int, stop: int) -> Chunk:
        samples = self.take(start, stop)
        self.require_whole(start, stop)
        lo, hi = self.source.frames(*self.under(start, stop))
        lost = lost_in_bands(self.source, self.bands, lo, hi)
        if not lost.any():
            return Chunk(samples, None)
        offset = float(self._position(start) - lo * self.source.frame)
        edges = (self.source.frame * np.arange(1, hi - lo) - offset) / float(self.ratio)
        counts = np.diff(np.r_[0, edges.round().clip(0, len(samples)), len(samples)])
        return Chunk(samples, lost.T.repeat(counts.astype(int), axis=2).T)


def _in_hertz(
    source: Signal, bands: Sequence | u.Quantity | None
) -> list[tuple[int, int]]:
    """Return the option ``bands``, checked, in whole Hz."""
    name = source.description.name
    lowest, highest = source.recorded()
    found: list[tuple[float, float]]
    if bands is None:
        width = highest - lowest
        unit = 10**6 if width >= 4e6 else 4000 if width >= 16e3 else 32
        found = [(math.ceil(lowest / unit) * unit, math.floor(highest / unit) * unit)]
    else:
        source.description.require_sky("bands")
        single = len(bands) and isinstance(bands[0], u.Quantity) and bands[0].isscalar
        found = [
            edges(band, "each of bands") for band in ([bands] if single else bands)
        ]
    for low, high in found:
        whole_hertz = all(abs(edge - round(edge)) <= 1e-3 for edge in (low, high))
        if not (lowest - 1 < low < high < highest + 1 and whole_hertz):
            raise ValueError(
                f"{name}: the band from {low / 1e6} to {high / 1e6} MHz must have edges "
                f"on whole Hz, within the recorded {lowest / 1e6} to {highest / 1e6} MHz."
            )
    widths = sorted({round(high - low) / 1e6 for low, high in found})
    if len(widths) != 1:
        raise ValueError(
            f"The bands have widths {widths} MHz; a VDIF file needs one width."
        )
    return [(round(low), round(high)) for low, high in found]
