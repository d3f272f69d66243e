"""From the settings and a recording's levels to a solver."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..bank.error import Model
from ..bank.model import eigenvalue_filter, fine_model
from ..bank.pfb import PFB
from ..bank.prior import Samples, Saved
from ..bank.window import noise_gain, resampled, unit_gain
from ..formats.recording import Recording
from . import levels
from .band import Band
from .settings import Settings

if TYPE_CHECKING:  # The solvers load Numba, which opening a file does not need.
    from ..solvers.block import Bank, Solver
    from ..solvers.cg import Convergence
    from ..solvers.wiener import Wiener

__all__ = ["Recipe"]


class Recipe:
    """Measures and builds, when first needed, what inverts these ``inputs``."""

    def __init__(
        self,
        recording: Recording,
        pfb: PFB,
        band: Band,
        inputs: np.ndarray,
        settings: Settings,
    ) -> None:
        self.recording, self.pfb, self.band = recording, pfb, band
        self.inputs, self.settings = inputs, settings
        self.gain = settings.gain[:, band.columns]
        self.concerns: dict[str, str] = {}

    def __getstate__(self) -> dict[str, object]:
        rebuilt = ("bank", "wiener", "solver", "power")
        return {key: value for key, value in vars(self).items() if key not in rebuilt}

    @cached_property
    def power(self) -> np.ndarray:
        """Recorded power of every input's channels."""
        stretches = 4 if self.settings.coloured else 1
        return levels.measure(self.recording, self.band.columns, stretches)

    @cached_property
    def phi(self) -> float:
        if self.settings.phi is not None:
            return self.settings.phi
        return levels.phi_of(self.recording.description, self.pfb, self.power)

    @cached_property
    def saved_noise(self) -> float:
        """Error variance of the saved samples over the signal's variance."""
        saved = self.settings.saved
        if saved is None or not saved.noise:
            return 0.0
        variance = levels.typical(self._true_power()) / (self.pfb.window**2).sum()
        return saved.noise**2 / variance

    @property
    def convergence(self) -> "Convergence | None":
        if self.settings.method != "cg":
            return None
        from ..solvers.cg import ConjugateGradient

        solver = self.solver
        return solver.convergence if isinstance(solver, ConjugateGradient) else None

    def fine_model(self, fine: PFB, factor: int, bins: np.ndarray) -> Model:
        """Return response and noise in these bins of a bank ``factor`` times finer."""
        saved, method = self.settings.saved, self.settings.method
        mask = None if saved is None else saved.mask
        model = fine_model(
            self.pfb, self.phi, method, fine, factor, mask, self.saved_noise
        )
        return Model(*(curve[bins % factor] for curve in model))

    def _true_power(self) -> np.ndarray:
        return self.power / np.where(self.gain == 0, np.inf, abs(self.gain) ** 2)

    @cached_property
    def bank(self) -> "Bank":
        from ..solvers.block import Bank

        band, window, gain = self.band, self.pfb.window, self.gain[self.inputs]
        # The sign moves the frames, and any mixer's origin, to the window's centre.
        sign = 1 - 2 * (band.bins * (len(window) - 1) % 2)
        weight = sign / window.sum() / np.where(gain == 0, np.inf, gain)
        return Bank(
            unit_gain(resampled(window, band.nfft)),
            band.real,
            (band.bins - (band.centre or 0)) % band.nfft,
            np.ascontiguousarray(weight, np.complex64),
        )

    @cached_property
    def wiener(self) -> "Wiener":
        from ..solvers.wiener import Wiener

        return Wiener(self.bank, self.phi)

    @cached_property
    def solver(self) -> "Solver":
        settings = self.settings
        if settings.coloured:
            return self._spectrum_aware()
        if settings.saved is not None:
            return self._conjugate_gradient(settings.saved)
        self._note_bright()
        if settings.method == "wiener":
            return self.wiener
        from ..solvers.circulant import Circulant

        return Circulant(self.wiener, eigenvalue_filter(settings.method, self.phi))

    def _conjugate_gradient(self, saved: Saved) -> "Solver":
        from ..solvers.cg import ConjugateGradient

        def samples(first: int, last: int) -> Samples:
            found = saved.samples(first, last)
            return found._replace(values=found.values[:, self.inputs])

        options = self.settings.iteration._asdict()
        return ConjugateGradient(
            self.wiener, saved.mask, samples, self.saved_noise, **options
        )

    def _spectrum_aware(self) -> "Solver":
        from ..solvers.coloured import Coloured

        # φ is relative to the window's gain, and a distortion to the channel's power.
        to_phi, power = noise_gain(self.pfb.window), np.nan_to_num(self.power)
        backend, phi = self.recording.description.backend, max(self.phi, 1e-3)
        if self.settings.phi is None and backend.quantizer is not None:
            distortion = backend.quantizer.distortion_at(power / 2)
        elif backend.phi is not None:  # Our container scales each channel.
            distortion = np.full(power.shape, phi**2 / to_phi)
        else:
            floor = phi**2 / to_phi * levels.typical(power)
            distortion = floor / np.where(power > 0, power, np.inf)
        sky = self.settings.sky
        sky = None if sky is None else sky[:, self.band.columns]
        signal, noise = levels.sky_and_noise(self.power, self.gain, sky, distortion)
        scale = levels.typical(signal)
        signal, noise = signal[self.inputs] / scale, noise[self.inputs] * to_phi / scale
        return Coloured(self.bank, phi, signal, noise)

    def _note_bright(self) -> None:
        if bright := levels.brightest(self._true_power()[self.inputs], self.band.bins):
            self.concerns["bright"] = (
                f"{self.recording.description.name}: bin {bright[0][0]} has {bright[0][1]:.0f} "
                "times the power of those around it, which this filter will smear onto their "
                "edges. Pass spectrum='auto' to prevent that."
            )
