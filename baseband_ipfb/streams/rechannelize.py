"""Channels finer than the recorded ones."""

import math
from functools import cached_property

import astropy.units as u
import numpy as np

from ..bank.error import Model
from ..bank.pfb import PFB, Taper
from ..support import clock
from ..support.arguments import whole
from .band import Band
from .forward import Channelized
from .inverse import InversePFB
from .inversion import Inversion
from .stream import Stream

__all__ = ["Rechannelize"]

#: Most samples under one fine spectrum's window.
LONGEST = 1 << 28


class Rechannelize(Stream):
    """Channels ``factor`` times finer than the recorded ones, over the recorded band.

    The shape is ``(time, ..., channel)``. Frequency rises along the channels in an
    upper sideband and falls in a lower one. Times are as for `ForwardPFB`.

    Parameters
    ----------
    ih : InversePFB
    factor : int
    resolution : `~astropy.units.Quantity`
        Instead of ``factor``: the widest that a channel may be.
    ntap, taper
        Of the new bank.
    flatten : bool
        Whether to scale the channels so that a white sky has a flat spectrum.
    workers : int, optional
        Number of threads; by default as for ``ih``.
    """

    signal: "Fine"

    def __init__(
        self,
        ih: InversePFB,
        factor: int | None = None,
        *,
        resolution: u.Quantity | None = None,
        ntap: int = 4,
        taper: Taper = "hamming",
        flatten: bool = False,
        workers: int | None = None,
    ) -> None:
        if not isinstance(ih, InversePFB):
            raise TypeError(
                f"ih is a {type(ih).__name__}; it must be an InversePFB, as baseband.open(name, "
                "'rs', format='ipfb', ...) gives. ForwardPFB channelizes other timestreams."
            )
        if (factor is None) == (resolution is None):
            raise TypeError(
                "Give either factor or resolution, such as 64 or 10 * u.kHz."
            )
        recorded = ih.signal.recording.description
        if factor is None:
            factor = math.ceil(recorded.rate / clock.rate_of("resolution", resolution))
        self.ih = ih
        self.factor = whole("factor", factor)
        most = min(ih.shape[0], LONGEST) // (whole("ntap", ntap) * ih.signal.band.nfft)
        if self.factor > most:
            raise ValueError(
                f"{ih.name}: factor is {factor}, but with {ntap} taps and its "
                f"{recorded.length} spectra the most is {most}."
            )
        super().__init__(
            Fine(ih.signal, self.factor, ntap, taper, bool(flatten), workers)
        )

    @property
    def flatten(self) -> bool:
        """Whether the channels are scaled so that a white sky has a flat spectrum."""
        return self.signal.flatten

    @flatten.setter
    def flatten(self, value: bool) -> None:
        self.signal.flatten = bool(value)

    @property
    def response(self) -> np.ndarray:
        """Each channel's power response to the sky at its own frequency; ideally 1."""
        return self.signal.model.response / self.signal.level

    @property
    def noise(self) -> np.ndarray:
        """Each channel's power from quantization and other frequencies, over the sky's.

        ``response + noise`` is the spectrum of a white sky, and ``response / noise``
        is a weight.
        """
        return self.signal.model.noise / self.signal.level


class Fine(Channelized):
    """The channels of an inversion, each cut into ``factor``."""

    source: Inversion

    def __init__(
        self,
        source: Inversion,
        factor: int,
        ntap: int,
        taper: Taper,
        flatten: bool,
        workers: int | None,
    ) -> None:
        band = source.band
        pfb = PFB(factor * band.nfft, ntap, taper=taper)
        # Part of a band has fewer samples; this gives it the whole band's scale.
        scale = source.pfb.nfft / band.nfft
        super().__init__(source, pfb, _fine_bins(band, factor), workers, scale)
        self.factor, self.flatten = factor, flatten
        #: A short bank with the same channel shape.
        self.shape = PFB(64, ntap, taper=taper)

    @cached_property
    def model(self) -> Model:
        """The response and noise of each channel, before any flattening."""
        return self.source.recipe.fine_model(self.shape, self.factor, self.bins)

    @property
    def level(self) -> np.ndarray | int:
        """The power by which each channel is divided."""
        return self.model.response + self.model.noise if self.flatten else 1

    @cached_property
    def _gain(self) -> np.ndarray:
        """Amplitude factors that flatten, for real and imaginary parts."""
        return np.sqrt(1 / self.level, dtype=np.float32).repeat(2, axis=-1)

    def finish(self, spectra: np.ndarray) -> None:
        if self.flatten:
            spectra.view(np.float32)[...] *= self._gain


def _fine_bins(band: Band, factor: int) -> np.ndarray:
    """Return the bins of the fine bank that lie in recorded channels."""
    half = factor * band.nfft // 2
    if band.complete and band.real:
        return np.arange(half + (len(band.bins) > band.nfft // 2))
    if band.complete:
        return np.arange(-half, half)
    centres = factor * (np.sort(band.bins) - (band.centre or 0))
    bins = (centres[:, None] + np.arange(factor) - factor // 2).ravel()
    return bins[(bins >= (0 if band.real else -half)) & (bins <= half)]
