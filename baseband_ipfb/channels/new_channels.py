"""Where new channels lie in a recorded band, and what each will hold."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np

from ..bank.pfb import PFB, Taper
from ..inverse.bins import Band
from ..inverse.response import FineResponse
from ..inverse.strategy import Strategy
from ..recording.description import Backend, Description
from ..signals.losses import Report, windowed
from ..support.values import Value, derived

#: Samples per tap of the window that stands for the new bank's, whatever its length.
PROTOTYPE = 1024
#: Points per channel at which its response is known.
DENSITY = 1024
#: A response is followed until this share of its power is left, but only so many channels.
NEGLIGIBLE, FARTHEST = 1e-5, 4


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
        self.strategy, self.problem, self.factor = strategy, strategy.problem, factor
        self.ntap, self.taper = ntap, taper
        self.prototype = PFB(PROTOTYPE, ntap, taper=taper)
        self.origin, self.numbers = _places(self.problem.band, factor, nchan)

    @property
    def whole(self) -> bool:
        """Whether these are the bins ``numbers`` of a bank ``factor`` times as long."""
        return not self.origin and self.factor.denominator == 1

    @property
    def centres(self) -> np.ndarray:
        return self.centres_of(slice(None))

    def centres_of(self, some: slice | list[int] | np.ndarray) -> np.ndarray:
        centres = self.numbers[some] / float(self.factor)
        centres += float(self.origin)
        return centres

    @property
    def recorded(self) -> np.ndarray:
        """The centres of the band's channels."""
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

    def spectra_of(self, timestream: Description) -> Description:
        """Describe all the spectra that the timestream has room for."""
        recorded = self.problem.recording.description
        rate, frequency = recorded.rate / self.factor, None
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
        """Part of a band has fewer samples; this gives it the whole band's scale."""
        return self.problem.pfb.nfft / self.problem.band.nfft

    @derived
    def _shape(self) -> tuple[np.ndarray, np.ndarray]:
        """Offsets from a channel's centre, in channels, and its amplitude response there."""
        window = self.prototype.window.ravel() / PROTOTYPE
        density = max(DENSITY, self.ntap)
        offsets = np.arange(FARTHEST * density + 1) / density
        response = np.fft.rfft(window, density * PROTOTYPE)
        centred = response[: len(offsets)] * np.exp(1j * np.pi * self.ntap * offsets)
        return offsets, centred.real

    def amplitude(self, offsets: np.ndarray) -> np.ndarray:
        """Return the response, about the window's centre, at offsets in channels."""
        return np.interp(abs(offsets), *self._shape)

    @derived
    def _within(self) -> np.ndarray:
        """The share of a channel's power that lies within each offset of `_shape`."""
        power = self._shape[1] ** 2
        within = np.append(0, np.cumsum(power[1:] + power[:-1]))
        return within / within[-1]

    def power_below(self, offsets: np.ndarray) -> np.ndarray:
        """Return the share of a channel's power between its centre and these offsets."""
        return (
            np.sign(offsets) * np.interp(abs(offsets), self._shape[0], self._within) / 2
        )

    def reach_within(self, rest: float) -> float:
        """Return the offset, in channels, beyond which this share of the power is left."""
        within = np.cumsum(self._shape[1] ** 2)
        return float(self._shape[0][np.searchsorted(within, (1 - rest) * within[-1])])

    @derived
    def reach(self) -> float:
        """The offset, in channels, beyond which a channel hears next to nothing."""
        return self.reach_within(NEGLIGIBLE)

    def _models(self) -> Iterator[np.ndarray]:
        """Yield each input's response and noise before any flattening, ``(2, nchan)``."""
        factor, bins, weights = int(self.factor), self.numbers, None
        if not self.whole:  # Average a model in much finer channels over each of ours.
            factor = max(32, math.ceil(8 * self.factor))
            per_channel = factor / float(self.factor)
            reach = math.ceil(self.reach * per_channel)
            centres = factor * self.centres[:, None]
            bins = np.round(centres).astype(int) + np.arange(-reach, reach + 1)
            weights = self.amplitude((bins - centres) / per_channel) ** 2
            weights /= weights.sum(1, keepdims=True)
            low, high = recorded_span(self.problem.band)
            bins = bins.clip(
                math.ceil(low * factor), math.ceil(high * factor) - 1
            ).ravel()
        fine = FineResponse(
            self.problem, PFB(64, self.ntap, taper=self.taper), factor, bins
        )
        for n in range(len(self.problem.inputs)):
            model = self.strategy.response(n, fine)
            if weights is not None:
                model = (model.reshape(2, *weights.shape) * weights).sum(-1)
            yield model

    def model(self, flatten: bool) -> np.ndarray:
        """Return response and noise, averaged over the inputs, as ``(2, nchan)``."""
        return self._flattened_model if flatten else self._plain_model

    @derived
    def _plain_model(self) -> np.ndarray:
        return self._mean(self._models())

    @derived
    def _flattened_model(self) -> np.ndarray:
        return self._mean(model / _level(model) for model in self._models())

    def _mean(self, models: Iterator[np.ndarray]) -> np.ndarray:
        total = np.zeros((2, len(self.numbers)), np.float32)
        for model in models:
            total += model
        total /= len(self.problem.inputs)
        return total

    @derived
    def flattening(self) -> np.ndarray:
        """The factors for `flatten`, ``(ninput, nchan)``."""
        out = np.empty((len(self.problem.inputs), len(self.numbers)), np.float32)
        for factors, model in zip(out, self._models(), strict=True):
            np.sqrt(_level(model), out=factors, casting="same_kind")
        return np.reciprocal(out, out=out)

    def flatten(self, spectra: np.ndarray) -> None:
        """Give a white sky equal power in all of spectra, ``(n, ninput, nchan)``, in place."""
        from ..kernels.detect import scale

        scale(spectra.view(np.float32), self.flattening)

    def windowed(
        self, report: Report, first: Fraction | int, last: Fraction | int
    ) -> np.ndarray:
        """Average a report on the recorded spectra over the windows of these new ones."""
        length = self.problem.recording.description.length
        return windowed(report, length, self.factor, self.prototype.window, first, last)


def _level(model: np.ndarray) -> np.ndarray:
    """Return the power that a white sky has in each channel."""
    # Where nearly nothing was recorded, nothing is to be gained by flattening.
    return np.maximum(model.sum(0), 1e-3)


def _recorded(band: Band) -> np.ndarray:
    """Return the centres of the recorded channels."""
    return band.bins - (band.centre or 0)


def recorded_span(band: Band) -> tuple[Fraction, Fraction]:
    """Return the outer edges of the recorded channels."""
    top = Fraction(band.nfft, 2)
    bottom = Fraction(0) if band.real else -top
    if band.complete:
        return bottom, top
    centres, half = _recorded(band), Fraction(1, 2)
    return max(int(centres.min()) - half, bottom), min(int(centres.max()) + half, top)


def _places(
    band: Band, factor: Fraction, nchan: int | None
) -> tuple[Fraction, np.ndarray]:
    """Return the origin and the numbers of the channels."""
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
