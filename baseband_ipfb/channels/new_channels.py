"""Where new channels lie in a recorded band, and the shape of each."""

from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import Self

import numpy as np

from ..bank.pfb import PFB, Taper
from ..inverse.bins import Band, Limits, band_limits
from ..inverse.strategy import Strategy
from ..recording.description import Backend, Description
from ..support.values import Value, derived

#: Samples per tap of the window that stands for the new bank's, whatever its length.
PROTOTYPE = 1024
#: Points per channel at which a channel's shape is tabulated.
DENSITY = 1024
#: A channel's shape is followed until this fraction of its power is left, which is below the
#: noise of 8 bits, but for no more than so many channels.
NEGLECTED_POWER, FARTHEST = 1e-5, 4
#: Channels by which rounding may put a centre that is meant for a band's edge below it.
CENTRE_ROUNDING = 1e-4


class NewChannels(Value):
    """New channels over the band that ``strategy`` inverts.

    Frequencies here are the timestream's, in units of a recorded channel's width.
    Channel c is centred on ``origin + numbers[c] / factor``.

    Parameters
    ----------
    factor : Fraction
        New channels per recorded one.
    nchan : int, optional
        How many must span the band. By default they cover only recorded channels.
    ntap, taper
        Of the new bank.
    """

    def __init__(
        self,
        strategy: Strategy,
        factor: Fraction,
        nchan: int | None,
        ntap: int,
        taper: Taper,
    ) -> None:
        self.strategy = strategy
        self.problem = strategy.problem
        self.factor = factor
        self.ntap = ntap
        self.taper = taper
        self.prototype = PFB(PROTOTYPE, ntap, taper=taper)
        self.origin, self.numbers = _places(self.problem.band, factor, nchan)

    @property
    def whole(self) -> bool:
        """Whether these are the bins ``numbers`` of a bank ``factor`` times as long."""
        return not self.origin and self.factor.denominator == 1

    @property
    def centres(self) -> np.ndarray:
        """The centres of all new channels."""
        return self.centres_of(slice(None))

    def centres_of(self, some: slice | list[int] | np.ndarray) -> np.ndarray:
        """Return the centres of some new channels."""
        centres = self.numbers[some] / float(self.factor)
        centres += float(self.origin)
        return centres

    @property
    def recorded(self) -> np.ndarray:
        """The centres of the recorded channels that are inverted."""
        return _recorded(self.problem.band)

    @derived
    def runs(self) -> list[slice]:
        """The stretches of adjacent channels."""
        edges = [
            0,
            *(np.flatnonzero(np.diff(self.numbers) != 1) + 1),
            len(self.numbers),
        ]
        return [slice(int(lo), int(hi)) for lo, hi in pairwise(edges)]

    def within(self, timestream: Description, band: Limits) -> Self:
        """Return the channels whose centres lie in a sky band, or in any of a list of them.

        A band includes its low edge and not its high one, so adjoining bands share no channel.
        """
        numbers = self.numbers
        chosen = self.problem.band
        if self.whole and not chosen.complete:
            # An old edge counts as the next channel's, and a whole band goes on to Nyquist.
            # If the next was not opened, this band may yet be the only one to ask for those.
            factor = int(self.factor)
            recorded = chosen.located.bins
            followed = self.recorded[np.isin(chosen.bins + 1, recorded)]
            extra = followed * factor + factor // 2
            top = self.problem.pfb.nfft // 2 - 1
            if (
                not self.problem.pfb.complex_input
                and len(recorded) > top == recorded.max()
            ):
                last = self.recorded[chosen.bins == top, None] * factor
                extra = np.append(extra, last + np.arange(factor))
            numbers = np.union1d(numbers, extra.astype(numbers.dtype))
        timestream.require_sky("band")
        spectra = self.changed(numbers=numbers).spectra_of(timestream)
        sky = spectra.require_sky("band") + CENTRE_ROUNDING * float(spectra.rate)
        limits = band_limits(band)
        kept = np.any([(low <= sky) & (sky < high) for low, high in limits], axis=0)
        if not kept.any():
            asked = " or ".join(f"{a / 1e6:.10g} to {b / 1e6:.10g}" for a, b in limits)
            raise ValueError(
                f"{spectra.name}: no new channel has its centre in the band from {asked} MHz. "
                f"They lie from {sky.min() / 1e6:.10g} to {sky.max() / 1e6:.10g} MHz, "
                f"{float(spectra.rate):.6g} Hz apart."
            )
        return self.changed(numbers=numbers[kept])

    def spectra_of(self, timestream: Description) -> Description:
        """Describe all the spectra that the timestream has room for."""
        recorded = self.problem.recording.description
        rate = recorded.rate / self.factor
        frequency = None
        if timestream.frequency is not None:
            frequency = self.centres
            frequency *= timestream.sideband * float(recorded.rate)
            frequency += timestream.frequency
        return replace(
            timestream,
            length=int(recorded.length / self.factor) - self.ntap + 1,
            nchan=len(self.numbers),
            rate=rate,
            start=timestream.start + Fraction(self.ntap - 1, 2) / rate,
            complex_data=True,
            frequency=frequency,
            mixer=Fraction(0),
            bps=32,
            backend=Backend(),
        )

    @property
    def window_scale(self) -> float:
        """The factor that gives part of a band, with its fewer samples, the whole band's scale."""
        return self.problem.pfb.nfft / self.problem.band.nfft

    @derived
    def _shape(self) -> tuple[np.ndarray, np.ndarray]:
        """Offsets from a channel's centre, in channels, and its amplitude response there."""
        return _shape_of(self.prototype.window.astype(float).tobytes())

    def amplitude(self, offsets: np.ndarray) -> np.ndarray:
        """Return the response, about the window's centre, at offsets in channels."""
        return np.interp(abs(offsets), *self._shape)

    def amplitudes(
        self, first: float, step: float, count: int, scale: float
    ) -> np.ndarray:
        """Return ``scale`` times `amplitude` at evenly spaced offsets, as float32, and faster."""
        from ..kernels.phases import interpolate

        offsets, table = self._shape
        out = np.empty(count, np.float32)
        interpolate(table, (first / offsets[1], step / offsets[1]), scale, out)
        return out

    @derived
    def _within(self) -> np.ndarray:
        """The fraction of a channel's power that lies within each offset of `_shape`."""
        power = self._shape[1] ** 2
        within = np.append(0, np.cumsum(power[1:] + power[:-1]))
        return within / within[-1]

    def power_below(self, offsets: np.ndarray) -> np.ndarray:
        """Return the fraction of a channel's power between its centre and these offsets."""
        return (
            np.sign(offsets) * np.interp(abs(offsets), self._shape[0], self._within) / 2
        )

    def reach_within(self, rest: float) -> float:
        """Return the offset, in channels, beyond which this fraction of the power is left."""
        within = np.cumsum(self._shape[1] ** 2)
        return float(self._shape[0][np.searchsorted(within, (1 - rest) * within[-1])])

    @derived
    def reach(self) -> float:
        """The offset, in channels, beyond which a channel hears next to nothing."""
        return self.reach_within(NEGLECTED_POWER)


@lru_cache(maxsize=4)
def _shape_of(prototype: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Return `NewChannels._shape` for a window of float64. It costs as much as a small job."""
    window = np.frombuffer(prototype) / PROTOTYPE
    ntap = len(window) // PROTOTYPE
    density = max(DENSITY, ntap)
    offsets = np.arange(FARTHEST * density + 1) / density
    response = np.fft.rfft(window, density * PROTOTYPE)
    centred = response[: len(offsets)] * np.exp(1j * np.pi * ntap * offsets)
    return offsets, centred.real.copy()


def _recorded(band: Band) -> np.ndarray:
    """Return the centres of the recorded channels."""
    return band.bins - (band.centre or 0)


def recorded_span(band: Band) -> tuple[Fraction, Fraction]:
    """Return the outer edges of the recorded channels."""
    top = Fraction(band.nfft, 2)
    bottom = Fraction(0) if band.real else -top
    if band.complete:
        return bottom, top
    centres = _recorded(band)
    half = Fraction(1, 2)
    return max(int(centres.min()) - half, bottom), min(int(centres.max()) + half, top)


def _places(
    band: Band, factor: Fraction, nchan: int | None
) -> tuple[Fraction, np.ndarray]:
    """Return ``origin`` and ``numbers``, which place channels as `NewChannels` describes."""
    if factor.denominator == 1:
        bins = _fine_bins(band, int(factor))
        if nchan is None:
            return Fraction(0), bins
        if len(bins) >= nchan and bins[nchan - 1] - bins[0] == nchan - 1:
            return Fraction(0), bins[:nchan]
    low, high = recorded_span(band)
    return low + 1 / factor / 2, np.arange(int((high - low) * factor))


def _fine_bins(band: Band, factor: int) -> np.ndarray:
    """Return the bins of the fine bank that lie in recorded channels."""
    half = factor * band.nfft // 2
    kind = np.int32 if half < 2**29 else np.int64
    if band.complete and band.real:
        return np.arange(half + (len(band.bins) > band.nfft // 2), dtype=kind)
    if band.complete:
        return np.arange(-half, half, dtype=kind)
    centres = factor * np.sort(_recorded(band))
    bins = (centres[:, None] + np.arange(factor) - factor // 2).ravel()
    return bins[(bins >= (0 if band.real else -half)) & (bins <= half)]
