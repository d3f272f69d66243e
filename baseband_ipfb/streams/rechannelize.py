"""Channels finer than the recorded ones."""

import math
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np

from .. import clock
from ..arguments import whole
from ..core.error import Model
from ..model import fine_model
from ..pfb import PFB
from .forward import Channelized
from .inverse import InversePFB

__all__ = ["Rechannelize"]

#: Most samples under one fine spectrum's window.
LONGEST = 1 << 28


class Rechannelize(Channelized):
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

    ih: InversePFB

    def __init__(
        self,
        ih: InversePFB,
        factor: int | None = None,
        *,
        resolution: u.Quantity | None = None,
        ntap: int = 4,
        taper: Any = "hamming",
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
        if factor is None:
            factor = math.ceil(
                ih._recording.rate / clock.rate_of("resolution", resolution)
            )
        self.factor, self.flatten = whole("factor", factor), bool(flatten)
        band, nfft = ih._band, self.factor * ih._band.nfft
        most = min(ih.shape[0], LONGEST) // (whole("ntap", ntap) * band.nfft)
        if self.factor > most:
            raise ValueError(
                f"{ih.name}: factor is {factor}, but with {ntap} taps and its "
                f"{ih._recording.length} spectra the most is {most}."
            )
        self._fine = PFB(64, ntap, taper=taper)
        self._taper = taper
        super().__init__(ih, self._make_window(ih, nfft), self._fine_bins(ih), workers)

    def _make_window(self, ih: InversePFB, nfft: int) -> np.ndarray:
        # Part of a band has fewer samples; this gives it the whole band's scale.
        window = PFB(nfft, self._fine.ntap, taper=self._taper).window
        return window * (ih.pfb.nfft / ih._band.nfft)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_window": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._window = self._make_window(self.ih, self.factor * self.ih._band.nfft)

    def _fine_bins(self, ih: InversePFB) -> np.ndarray:
        band, factor = ih._band, self.factor
        half = factor * band.nfft // 2
        if band.complete and band.real:
            return np.arange(half + (len(band.bins) > band.nfft // 2))
        if band.complete:
            return np.arange(-half, half)
        centres = factor * (np.sort(band.bins) - (band.centre or 0))
        bins = (centres[:, None] + np.arange(factor) - factor // 2).ravel()
        return bins[(bins >= (0 if band.real else -half)) & (bins <= half)]

    @cached_property
    def _model(self) -> Model:
        recipe = self.ih._recipe
        description = (recipe.pfb, recipe.phi, recipe.method, self._fine, self.factor)
        return fine_model(*description, recipe.mask, recipe.saved_noise)

    def _per_channel(self, curve: np.ndarray) -> np.ndarray:
        total = self._model.response + self._model.noise if self.flatten else 1
        return (curve / total)[self._bins % self.factor]

    @property
    def response(self) -> np.ndarray:
        """Each channel's power response to the sky at its own frequency; ideally 1."""
        return self._per_channel(self._model.response)

    @property
    def noise(self) -> np.ndarray:
        """Each channel's power from quantization and other frequencies, over the sky's.

        ``response + noise`` is the spectrum of a white sky, and ``response / noise``
        is a weight.
        """
        return self._per_channel(self._model.noise)

    @cached_property
    def _gain(self) -> np.ndarray:
        """Amplitude factors that flatten, for real and imaginary parts."""
        return np.sqrt(
            self._per_channel(np.ones(self.factor)), dtype=np.float32
        ).repeat(2)

    def _finish(self, spectra: np.ndarray) -> None:
        if self.flatten:
            spectra.view(np.float32)[...] *= self._gain
