"""A recording's noise, which is the same throughout, and its typical levels."""

from typing import Self

import numpy as np

from ..bank.floor import coarse_quantizer, fitted_distortion, guessed_quantizer
from ..bank.noise import Constant, Noise, Proportional, quantized
from ..bank.quantizer import Quantizer
from ..bank.window import noise_gain
from ..support.values import Value, derived
from .problem import Problem
from .survey import Survey, stretches, survey, typical

#: Below this φ, weighting channels by their noise would lose precision.
LEAST_WEIGHTED_PHI = 1e-3
#: With more inputs than this, only those that are inverted are measured; for speed only.
FEW_INPUTS = 8
#: The places, all over a recording, whose values must agree with a guess at its quantizer.
WITNESSES = 32
#: If noise is all that is known of the format, φ may follow the level up by this factor.
HEADROOM = 1.25


class Levels(Value):
    """What a survey of a problem's recording shows, measured when first needed.

    A fixed filter takes its `phi` from here. The default inverse takes only `noise` and
    `best_phi`, which belong to the format; it measures the levels again where it solves.
    Inputs that are left out are measured too, so that picking some changes nothing.

    Parameters
    ----------
    phi : float or None
        The user's.
    adaptive : bool
        Whether they are for the default inverse, in which each input has its own φ and
        its clipping is undone.
    nstretch : int
        The number of stretches to survey, from the start on.
    rough : float, optional
        A φ that will do if neither the format nor the preset gives one.
    """

    #: The noise, if it is that of another band of the same recording.
    inherited: list[Noise] | None = None

    def __init__(
        self,
        problem: Problem,
        phi: float | None,
        *,
        adaptive: bool = False,
        nstretch: int = 1,
        rough: float | None = None,
    ) -> None:
        self.problem = problem
        self.adaptive = adaptive
        self.nstretch = nstretch
        recorded = problem.recording.description
        self.backend = recorded.backend
        self.noise_gain = noise_gain(problem.pfb.window)
        many = adaptive and recorded.ninput > FEW_INPUTS
        #: The inputs that are surveyed.
        self.measured = (
            np.unique(problem.inputs) if many else np.arange(recorded.ninput)
        )
        unknown = not (
            self.backend.quantizer or self.backend.phi or problem.pfb.instrument.bps
        )
        self.given = rough if phi is None and unknown else phi
        if unknown:
            self.phi  # noqa: B018 (if the data cannot show it, say so now)

    def within(self, other: Problem) -> Self:
        """Return the levels of another band of the recording, with the same noise."""
        if self.adaptive:
            return self.changed(problem=other, inherited=self.noise)
        return self.changed(problem=other, given=self.phi)

    @derived
    def _surveyed(self) -> tuple[np.ndarray, np.ndarray]:
        found = survey(self.problem, self.measured, self.nstretch)
        return found.power, found.seen

    @property
    def power(self) -> np.ndarray:
        """The recorded power of all the recording's inputs in the band, ``(ninput, nchan)``."""
        return self._surveyed[0]

    @property
    def seen(self) -> np.ndarray:
        """The number of values in each mean of `power`."""
        return self._surveyed[1]

    @property
    def sky(self) -> np.ndarray:
        """The `power` of each channel, with its digital gain undone."""
        return self.power * self.problem.inverse_gain_power

    @derived
    def quantizer(self) -> Quantizer | None:
        """The format's, unless the values show that they were once cut to one or two bits."""
        stated = self.backend.quantizer
        if stated and len(stated.levels) <= 4:
            return stated
        problem = self.problem.widened
        inputs = self.measured[:FEW_INPUTS]
        (values,) = stretches(
            problem, inputs, max(4096 // len(problem.band.bins), 8), 1
        )
        if (abs(values) > 0).any() and not coarse_quantizer(values):
            return stated
        # Any other value, anywhere, disproves it.
        values = self._witnesses(inputs)
        if stated and _too_faint_to_tell(values, stated):
            return stated
        return coarse_quantizer(values) or stated

    def _witnesses(self, inputs: np.ndarray) -> np.ndarray:
        """Return a few spectra of these inputs from each of many places in the recording."""
        problem = self.problem.widened
        count = max(8192 // len(problem.band.bins) // len(inputs), 2)
        return np.vstack(
            stretches(problem, inputs, WITNESSES * count, WITNESSES, count)
        )

    @derived
    def phi(self) -> float:
        """The φ of a fixed filter, or a typical one if each input has its own."""
        backend = self.backend
        pfb = self.problem.pfb
        if self.given is not None:
            return self.given
        if backend.phi is not None:
            return backend.phi
        live = self.power.any(1)
        bps = pfb.instrument.bps
        if not live.any():
            return pfb.phi(bps or min(self.problem.recording.description.bps, 16))
        if self.quantizer and not self.adaptive:
            distortion = self.quantizer.distortion_at(np.array(typical(self.power) / 2))
            phi = np.sqrt(self.noise_gain * distortion)
        elif bps and not self.adaptive:
            return pfb.phi(bps)
        else:
            phi = np.median(self._typical_phis[live])
        return float(f"{phi:.3g}")

    @property
    def _typical_phis(self) -> np.ndarray:
        """The φ of each input's median channel."""
        splits = [
            noise.split(np.array(typical(power)))
            for noise, power in zip(self.noise, self.power, strict=True)
        ]
        return np.sqrt(
            [self.noise_gain * split.noise / split.signal for split in splits]
        )

    @derived
    def best_phi(self) -> float:
        """The least φ in use at any time, which sets the padding and the skirts.

        For the default inverse, that is the least that the format's quantizer can give.
        """
        if not self.adaptive:
            return self.phi
        if least := self.noise[0].least_distortion:
            best = np.sqrt(self.noise_gain * least)
        else:
            live = self.power.any(1)
            pfb = self.problem.pfb
            best = self._typical_phis[live].min(initial=self.phi) / HEADROOM**0.5
            if self.given is None and pfb.instrument.bps:
                best = min(best, pfb.phi(pfb.instrument.bps))
        return max(float(best), LEAST_WEIGHTED_PHI)

    @derived
    def noise(self) -> list[Noise]:
        """A model for each of the recording's inputs."""
        backend = self.backend
        ninput = self.problem.recording.description.ninput
        if self.inherited is not None:
            return self.inherited
        if backend.phi is not None:  # Our container scales each channel.
            return [Proportional(self.distortion)] * ninput
        if self.given is not None:
            return [_constant(self.distortion, self.power)] * ninput
        if self.quantizer is not None:
            return [quantized(self.quantizer, self.adaptive)] * ninput
        return self._estimated()

    @property
    def distortion(self) -> float:
        """The noise over the signal, in power, of a usual channel."""
        return max(self.phi, LEAST_WEIGHTED_PHI) ** 2 / self.noise_gain

    def distortions(self, power: np.ndarray) -> np.ndarray:
        """Return the noise over the signal, in power, of channels with these recorded powers."""
        if self.given is None and self.quantizer is not None:
            return self.quantizer.distortion_at(power / 2)
        if self.backend.phi is not None:
            return np.full(power.shape, self.distortion)
        return self.distortion * typical(self.power) / power

    def _estimated(self) -> list[Noise]:
        """Return each input's noise, if the format does not give its quantizer."""
        problem = self.problem.widened
        pfb = problem.pfb
        band = problem.band
        recorded = problem.recording.description
        total = int(np.clip(2**22 // recorded.ninput, 2**15, 2**19)) // len(band.bins)
        (data,) = stretches(problem, self.measured, max(total, 16 * pfb.ntap), 1)
        if guessed_quantizer(data) or not (abs(data) > 0).any():
            everywhere = np.vstack([data, self._witnesses(self.measured)])
            if quantizer := guessed_quantizer(everywhere):
                return [quantized(quantizer, self.adaptive)] * recorded.ninput
        data = data * np.exp(
            -1j * np.angle(problem.gain[self.measured][:, band.rising])
        )
        found: list[float | None] = [None] * recorded.ninput
        for i, spectra in zip(self.measured, data.swapaxes(0, 1), strict=True):
            found[i] = fitted_distortion(spectra, band.bins[band.rising], pfb.window)
        if fits := [fit for fit in found if fit is not None]:
            usual = float(np.median(fits))
        elif bps := pfb.instrument.bps:
            usual = pfb.phi(bps) ** 2 / self.noise_gain
        else:
            raise ValueError(
                f"{recorded.name}: its quantization step is unknown, and it has too few data to "
                f"show its noise, so pass phi. For this bank it is {pfb.phi(4):.3f} at 4 "
                f"bits and {pfb.phi(8):.4f} at 8."
            )
        # A fit is for the level of the data that were fitted. The noise is then the same at any.
        fitted = Survey.empty(recorded.ninput, len(band.bins))
        fitted.add(data, self.measured)
        return [
            _constant(fit, own) if fit else _constant(usual, surveyed)
            for fit, own, surveyed in zip(found, fitted.power, self.power, strict=True)
        ]


def _constant(distortion: float, power: np.ndarray) -> Noise:
    """Return the noise that gives the median of these channels this ``distortion``."""
    return Constant(typical(power) * distortion / (1 + distortion))


def _too_faint_to_tell(values: np.ndarray, stated: Quantizer) -> bool:
    """Say whether spectra are so faint that a quantizer with no zero would give few levels."""
    parts = values.view(np.float32)
    parts = parts[np.isfinite(parts)]
    step = stated.levels[1] - stated.levels[0]
    # At an rms of 0.8 steps, 2% of the parts would be on a third level.
    return bool(stated.levels.all() and len(parts) and parts.std() < 0.8 * step)
