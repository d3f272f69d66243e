"""Where new channels lie in a recorded band, and what each will hold."""

import math
from fractions import Fraction
from functools import partial

import numpy as np

from ..bank.pfb import PFB, Taper
from ..inverse.bins import Band
from ..inverse.response import FineChannels
from ..inverse.strategy import Strategy
from ..support.values import Value, derived
from .losses import Report, in_ranges, windowed
from .runner import Runner
from .timestream import Timestream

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
        return float(self.origin) + self.numbers / float(self.factor)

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
    def reach(self) -> float:
        """The offset, in channels, beyond which a channel hears next to nothing."""
        offsets, amplitude = self._shape
        within = np.cumsum(amplitude**2)
        return float(offsets[np.searchsorted(within, (1 - NEGLIGIBLE) * within[-1])])

    @derived
    def model(self) -> np.ndarray:
        """Response and noise before any flattening, ``(2, ninput, nchan)``."""
        if self.whole:
            return self._model_in(int(self.factor), self.numbers)
        # Average a model in much finer channels over each of ours.
        finer = max(32, math.ceil(8 * self.factor))
        per_channel = finer / float(self.factor)
        reach = math.ceil(self.reach * per_channel)
        centres = finer * self.centres[:, None]
        bins = np.round(centres).astype(int) + np.arange(-reach, reach + 1)
        weights = self.amplitude((bins - centres) / per_channel) ** 2
        weights /= weights.sum(1, keepdims=True)
        low, high = recorded_span(self.problem.band)
        bins = bins.clip(math.ceil(low * finer), math.ceil(high * finer) - 1)
        return (
            self._model_in(finer, bins.ravel()).reshape(2, -1, *bins.shape) * weights
        ).sum(-1)

    def _model_in(self, factor: int, bins: np.ndarray) -> np.ndarray:
        fine = FineChannels(
            self.problem, PFB(64, self.ntap, taper=self.taper), factor, bins
        )
        inputs = range(len(self.problem.inputs))
        return np.stack([self.strategy.response(n, fine) for n in inputs], axis=1)

    @property
    def level(self) -> np.ndarray:
        """The power that a white sky has in each, ``(ninput, nchan)``."""
        # Where nearly nothing was recorded, nothing is to be gained by flattening.
        return np.maximum(self.model.sum(0), 1e-3)

    @derived
    def _flattening(self) -> np.ndarray:
        return np.sqrt(1 / self.level, dtype=np.float32).repeat(2, axis=-1)

    def flatten(self, spectra: np.ndarray) -> None:
        """Divide `level` out of spectra, ``(n, ninput, nchan)``, in place."""
        spectra.view(np.float32)[...] *= self._flattening

    def windowed(self, report: Report, first: int, last: int) -> np.ndarray:
        """Average a report on the recorded spectra over the windows of these new ones."""
        length = self.problem.recording.description.length
        return windowed(report, length, self.factor, self.prototype.window, first, last)

    def lost(
        self, run: Runner, source: Timestream, first: int, last: int
    ) -> np.ndarray:
        """Return the share missing from these spectra, ``(n, ninput, nchan or 1)``."""
        band, half = self.problem.band, float(1 / self.factor) / 2
        lost = self.windowed(partial(source.lost_by_bin, run), first, last)
        return in_ranges(
            lost, _recorded(band), self.centres - half, self.centres + half
        )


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
    if band.complete and band.real:
        return np.arange(half + (len(band.bins) > band.nfft // 2))
    if band.complete:
        return np.arange(-half, half)
    centres = factor * np.sort(_recorded(band))
    bins = (centres[:, None] + np.arange(factor) - factor // 2).ravel()
    return bins[(bins >= (0 if band.real else -half)) & (bins <= half)]
