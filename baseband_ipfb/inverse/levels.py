"""How strong a recording's signal and noise are. This is the one place that decides φ."""

from typing import Self

import numpy as np

from ..bank.floor import coarse_quantizer, fitted_distortion, guessed_quantizer
from ..bank.noise import Constant, Noise, Proportional, quantized
from ..bank.quantizer import Quantizer
from ..bank.window import noise_gain
from ..support.values import Value, derived
from .problem import Problem
from .survey import stretches, survey, typical

#: Below this φ, weighting channels by their noise would lose precision.
LEAST_WEIGHTED_PHI = 1e-3
FEW = 8


class Levels(Value):
    """The levels of a problem's recording, measured when first needed.

    Inputs that are left out are measured too, so that picking some changes nothing.

    Parameters
    ----------
    phi : float or None
        The user's.
    each : bool
        Whether each input has its own φ, with its clipping undone. Then those that are
        left out are not measured, if there are many.
    spread : int
        The stretches to survey.
    rough : float, optional
        A φ that will do if neither the format nor the preset gives one.
    """

    #: The noise, if it is that of a wider band.
    inherited: list[Noise] | None = None

    def __init__(
        self,
        problem: Problem,
        phi: float | None,
        *,
        each: bool = False,
        spread: int = 1,
        rough: float | None = None,
    ) -> None:
        self.problem, self.each, self.spread = problem, each, spread
        recorded = problem.recording.description
        self.backend, self.noise_gain = recorded.backend, noise_gain(problem.pfb.window)
        many = each and recorded.ninput > FEW
        self.measured = (
            np.unique(problem.inputs) if many else np.arange(recorded.ninput)
        )
        unknown = not (
            self.backend.quantizer or self.backend.phi or problem.pfb.instrument.bps
        )
        self.given = rough if phi is None and unknown else phi
        if unknown:
            self.phi  # noqa: B018 (if the data cannot show it, say so now)

    def within(self, narrow: Problem) -> Self:
        """Return the levels of part of the band, whose noise is that of the whole."""
        if self.each:
            return self.changed(problem=narrow, inherited=self.noise)
        return self.changed(problem=narrow, given=self.phi)

    @derived
    def _surveyed(self) -> tuple[np.ndarray, np.ndarray]:
        found = survey(self.problem, self.measured, self.spread)
        return found.power, found.seen

    @property
    def power(self) -> np.ndarray:
        """The recorded power in the band's channels, for all inputs of the recording."""
        return self._surveyed[0]

    @property
    def seen(self) -> np.ndarray:
        """The number of values behind each."""
        return self._surveyed[1]

    @property
    def sky(self) -> np.ndarray:
        """The same powers with the gains undone."""
        return self.power * self.problem.inverse_gain_power

    @derived
    def quantizer(self) -> Quantizer | None:
        """The format's, unless the values show that they were once cut to one or two bits."""
        stated, problem = self.backend.quantizer, self.problem
        if stated and len(stated.levels) <= 4:
            return stated
        total = max(4096 // len(problem.band.bins), 8)
        for most in (1, 8):  # The middle of the recording may be missing.
            values = np.vstack(stretches(problem, self.measured[:FEW], total, most))
            if (abs(values) > 0).any():
                break
            total = 2048
        return coarse_quantizer(values) or stated

    @derived
    def phi(self) -> float:
        """The φ of a fixed filter, or a typical one if each input has its own."""
        backend, pfb = self.backend, self.problem.pfb
        if self.given is not None:
            return self.given
        if backend.phi is not None:
            return backend.phi
        live, bps = self.power.any(1), pfb.instrument.bps
        if not live.any():
            return pfb.phi(bps or min(self.problem.recording.description.bps, 16))
        if self.quantizer and not self.each:
            distortion = self.quantizer.distortion_at(np.array(typical(self.power) / 2))
            phi = np.sqrt(self.noise_gain * distortion)
        elif bps and not self.each:
            return pfb.phi(bps)
        else:
            phi = np.median(self.phis()[live])
        return float(f"{phi:.3g}")

    def phis(self, factor: float = 1) -> np.ndarray:
        """Return each input's φ, were its level this many times the usual one."""
        splits = [
            noise.split(np.array(factor * typical(power)))
            for noise, power in zip(self.noise, self.power, strict=True)
        ]
        return np.sqrt(
            [self.noise_gain * split.noise / split.signal for split in splits]
        )

    @derived
    def noise(self) -> list[Noise]:
        """A model for each of the recording's inputs."""
        backend, ninput = self.backend, self.problem.recording.description.ninput
        if self.inherited is not None:
            return self.inherited
        if backend.phi is not None:  # Our container scales each channel.
            return [Proportional(self.distortion)] * ninput
        if self.given is not None:
            return [_constant(self.distortion, self.power)] * ninput
        if self.quantizer is not None:
            return [quantized(self.quantizer, self.each)] * ninput
        return self._estimated()

    @property
    def distortion(self) -> float:
        """The noise over the signal, in power, of a usual channel."""
        return max(self.phi, LEAST_WEIGHTED_PHI) ** 2 / self.noise_gain

    def distortions(self, power: np.ndarray) -> np.ndarray:
        """Return the same for channels of these recorded powers."""
        if self.given is None and self.quantizer is not None:
            return self.quantizer.distortion_at(power / 2)
        if self.backend.phi is not None:
            return np.full(power.shape, self.distortion)
        return self.distortion * typical(self.power) / power

    def _estimated(self) -> list[Noise]:
        """Work the noise out from the data."""
        problem, pfb, band = self.problem, self.problem.pfb, self.problem.band
        recorded = problem.recording.description
        total = int(np.clip(2**22 // recorded.ninput, 2**15, 2**19)) // len(band.bins)
        (data,) = stretches(problem, self.measured, max(total, 16 * pfb.ntap), 1)
        if quantizer := guessed_quantizer(data):
            return [quantized(quantizer, self.each)] * recorded.ninput
        data = data * np.exp(
            -1j * np.angle(problem.gain[self.measured][:, band.rising])
        )
        found: list[float | None] = [None] * recorded.ninput
        for i, spectra in zip(self.measured, data.swapaxes(0, 1), strict=True):
            found[i] = fitted_distortion(spectra, band.bins[band.rising], pfb.window)
        if fits := [each for each in found if each is not None]:
            usual = float(np.median(fits))
        elif bps := pfb.instrument.bps:
            usual = pfb.phi(bps) ** 2 / self.noise_gain
        else:
            raise ValueError(
                f"{recorded.name}: its quantization step is unknown, and it has too few data to "
                f"show its noise, so pass phi. For this bank it is {pfb.phi(4):.3f} at 4 "
                f"bits and {pfb.phi(8):.4f} at 8."
            )
        pairs = zip(found, self.power, strict=True)
        return [_constant(fit or usual, power) for fit, power in pairs]


def _constant(distortion: float, power: np.ndarray) -> Noise:
    return Constant(typical(power) * distortion / (1 + distortion))
