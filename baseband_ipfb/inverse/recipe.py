"""From the settings and a recording's levels to solvers."""

from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np

from ..bank.floor import fitted_distortion, guessed_quantizer
from ..bank.model import eigenvalue_filter
from ..bank.noise import Constant, Noise, Proportional, quantized
from ..bank.pfb import PFB
from ..bank.prior import Samples, Saved
from ..bank.window import noise_gain, resampled, unit_gain
from ..recording.recording import Recording
from . import survey
from .bins import Band
from .diagnosis import stretches
from .settings import Settings

if TYPE_CHECKING:  # The solvers load Numba, which opening a file does not need.
    from ..solvers.adaptive import Input
    from ..solvers.block import Bank, Solver
    from ..solvers.cg import Convergence
    from ..solvers.coloured import Sky
    from ..solvers.wiener import Wiener

__all__ = ["Recipe"]

#: Solvers take this many inputs at a time.
PAIR = 2
FEW = 8
#: Below this φ the spectrum-aware solver would lose precision.
LEAST_PHI = 1e-3


class Recipe:
    """Measures and builds, when first needed, what inverts these ``inputs``.

    Levels are measured on the inputs that are left out too, so that picking some changes
    nothing. Only the default inverse spares itself that, if there are many.
    """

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
        self.noise_gain = noise_gain(pfb.window)
        ninput = recording.description.ninput
        many = settings.adaptive and ninput > FEW
        self.measured = np.unique(inputs) if many else np.arange(ninput)
        #: Slices of `inputs`, one for each solver.
        self.pairs = [
            slice(first, first + PAIR) for first in range(0, len(inputs), PAIR)
        ]

    def __getstate__(self) -> dict[str, object]:
        rebuilt = (
            "bank",
            "weight",
            "wiener",
            "solvers",
            "survey",
            "known",
            "_given_skies",
        )
        return {key: value for key, value in vars(self).items() if key not in rebuilt}

    @cached_property
    def survey(self) -> survey.Survey:
        """The recorded power of every input's channels."""
        count = 4 if self.settings.adaptive or self.settings.sky is not None else 1
        return survey.measure(self.recording, self.measured, self.band.columns, count)

    @cached_property
    def noise(self) -> list[Noise]:
        """A model for each of the recording's inputs."""
        settings, recorded = self.settings, self.recording.description
        backend, ninput = recorded.backend, recorded.ninput
        if settings.noise is not None:
            return settings.noise
        if settings.phi is not None or backend.phi is not None:
            distortion = max(self.phi, LEAST_PHI) ** 2 / self.noise_gain
            if backend.phi is not None:  # Our container scales each channel.
                return [Proportional(distortion)] * ninput
            return [self._constant(distortion, self.survey.power)] * ninput
        if backend.quantizer is not None:
            return [quantized(backend.quantizer, settings.adaptive)] * ninput
        return self._estimated()

    def _constant(self, distortion: float, power: np.ndarray) -> Noise:
        return Constant(survey.typical(power) * distortion / (1 + distortion))

    def _estimated(self) -> list[Noise]:
        """Work the noise out from the data."""
        recorded, order = self.recording.description, np.argsort(self.band.bins)
        total = int(np.clip(2**22 // recorded.ninput, 2**15, 2**19)) // len(order)
        total = max(total, 16 * self.pfb.ntap)
        inputs, columns = self.measured, self.band.columns[order]
        (data,) = stretches(self.recording, inputs, columns, total, 1)
        if quantizer := guessed_quantizer(data):
            return [quantized(quantizer, self.settings.adaptive)] * recorded.ninput
        data = data * np.exp(-1j * np.angle(self.gain[inputs][:, order]))
        found: list[float | None] = [None] * recorded.ninput
        for i, spectra in zip(inputs, data.swapaxes(0, 1), strict=True):
            found[i] = fitted_distortion(
                spectra, self.band.bins[order], self.pfb.window
            )
        if fits := [each for each in found if each is not None]:
            usual = float(np.median(fits))
        elif bps := self.pfb.instrument.bps:
            usual = self.pfb.phi(bps) ** 2 / self.noise_gain
        else:
            raise ValueError(
                f"{recorded.name}: its quantization step is unknown, and it has too few data to "
                f"show its noise, so pass phi. For this bank it is {self.pfb.phi(4):.3f} at 4 "
                f"bits and {self.pfb.phi(8):.4f} at 8."
            )
        powers = self.survey.power
        return [
            self._constant(each or usual, p)
            for each, p in zip(found, powers, strict=True)
        ]

    def _phis(self, factor: float = 1) -> np.ndarray:
        """Return each input's φ, were its level this many times the usual one."""
        splits = [
            noise.split(np.array(factor * survey.typical(power)))
            for noise, power in zip(self.noise, self.survey.power, strict=True)
        ]
        return np.sqrt(
            [self.noise_gain * split.noise / split.signal for split in splits]
        )

    @cached_property
    def phi(self) -> float:
        """The fixed filter's φ, or else a typical one."""
        settings, recorded = self.settings, self.recording.description
        if (
            given := settings.phi if settings.phi is not None else recorded.backend.phi
        ) is not None:
            return given
        live, bps = (self.survey.power > 0).any(1), self.pfb.instrument.bps
        if not live.any():
            return self.pfb.phi(bps or min(recorded.bps, 16))
        if not settings.adaptive and (quantizer := recorded.backend.quantizer):
            level = np.array(survey.typical(self.survey.power) / 2)
            phi = np.sqrt(self.noise_gain * quantizer.distortion_at(level))
        elif not settings.adaptive and bps:
            return self.pfb.phi(bps)
        else:
            phi = np.median(self._phis()[live])
        return float(f"{phi:.3g}")

    @cached_property
    def known(self) -> list["Input"]:
        """What the survey says of each of `inputs`."""
        from ..solvers.adaptive import Input, stands_out
        from ..solvers.steady import rung_below

        # The padding must do for levels somewhat better than those seen.
        live = self.survey.power.max(1) > 0
        best = np.minimum(self._phis(0.8), self._phis(1.25))[live].min(initial=self.phi)
        least, known = rung_below(max(best, LEAST_PHI)), []
        for i in self.inputs:
            power, seen, noise = (
                self.survey.power[i],
                self.survey.seen[i],
                self.noise[i],
            )
            level = survey.typical(power if live[i] else self.survey.power)
            each = Input(noise, level, abs(self.gain[i]) ** 2, self.noise_gain, least)
            coloured = live[i] and stands_out(each, noise, power, seen)
            known.append(replace(each, coloured=bool(coloured)))
        return known

    def sky(self, n: int) -> "Sky | None":
        """Return the powers by which the channels of ``inputs[n]`` are weighted, if any.

        For the default inverse they are those of the survey, and each block has its own.
        """
        from ..solvers.adaptive import sky_of

        i = self.inputs[n]
        if self.settings.sky is not None:
            return self._given_skies[i]
        if not self.settings.adaptive:
            return None
        each, power = self.known[n], self.survey.power[i]
        if not (power * each.gain).any() or (self.whole and not each.coloured):
            return None
        return sky_of(each, each.noise, power, self.survey.seen[i], each.level)

    @cached_property
    def _given_skies(self) -> list["Sky"]:
        """The user's powers for every input, with the noise that was measured."""
        from ..solvers.adaptive import SPLATTER
        from ..solvers.coloured import Sky

        settings, backend = self.settings, self.recording.description.backend
        phi, usual = max(self.phi, LEAST_PHI), survey.typical(self.survey.power)
        power = np.where(self.survey.power > 0, self.survey.power, usual)
        if settings.phi is None and backend.quantizer is not None:
            distortion = backend.quantizer.distortion_at(power / 2)
        elif backend.phi is not None:  # Our container scales each channel.
            distortion = np.full(power.shape, phi**2 / self.noise_gain)
        else:
            distortion = phi**2 / self.noise_gain * usual / power
        undo = survey.undoing(self.gain)
        signal = power / (1 + distortion) * undo
        noise = signal * distortion / survey.typical(signal)
        noise = np.where(noise > 0, noise, survey.typical(noise))
        sky = np.asarray(settings.sky)[:, self.band.columns]
        sky = sky * (undo > 0) / survey.typical(sky)
        noise = self.noise_gain * (noise + SPLATTER * np.maximum(sky - 1, 0))
        return [Sky(*powers, phi) for powers in zip(sky, noise, strict=True)]

    @property
    def whole(self) -> bool:
        """Whether no absent channel matters."""
        contiguous = np.ptp(self.band.bins) + 1 == len(self.band.bins)
        return self.band.complete or bool(self.settings.skirted and contiguous)

    @cached_property
    def saved_noise(self) -> float:
        """Error variance of the saved samples over the signal's variance."""
        saved = self.settings.saved
        if saved is None or not saved.noise:
            return 0.0
        power = survey.typical(self.survey.power * survey.undoing(self.gain))
        return saved.noise**2 * (self.pfb.window**2).sum() / power

    @property
    def convergence(self) -> "Convergence | None":
        if self.settings.method != "cg":
            return None
        from ..solvers.cg import ConjugateGradient, Convergence

        reached = [
            each.convergence
            for each in self.solvers
            if isinstance(each, ConjugateGradient)
        ]
        return Convergence(*map(max, zip(*reached, strict=True)))

    @cached_property
    def bank(self) -> "Bank":
        from ..solvers.block import Bank

        band = self.band
        window = unit_gain(resampled(self.pfb.window, band.nfft))
        return Bank(window, band.real, (band.bins - (band.centre or 0)) % band.nfft)

    @cached_property
    def weight(self) -> np.ndarray:
        """The factor on each channel of `inputs`, as `~.solvers.block.Block` takes it."""
        window, gain = self.pfb.window, self.gain[self.inputs]
        # The sign moves the frames, and any mixer's origin, to the window's centre.
        sign = 1 - 2 * (self.band.bins * (len(window) - 1) % 2)
        weight = sign / window.sum() / np.where(gain == 0, np.inf, gain)
        return np.ascontiguousarray(weight, np.complex64)

    @cached_property
    def wiener(self) -> "Wiener":
        from ..solvers.wiener import Wiener

        return Wiener(self.bank, self.phi)

    @cached_property
    def solvers(self) -> list["Solver"]:
        """One for each of `pairs`. All have the same padding."""
        from ..solvers.adaptive import Adaptive
        from ..solvers.circulant import Circulant
        from ..solvers.coloured import Coloured

        settings, numbers = self.settings, range(len(self.inputs))
        if settings.adaptive:
            return [
                Adaptive(self.bank, self.known[pair], self.whole) for pair in self.pairs
            ]
        if settings.sky is not None:
            skies = [sky for n in numbers if (sky := self.sky(n))]
            phi = max(self.phi, LEAST_PHI)
            return [Coloured(self.bank, phi, skies[pair]) for pair in self.pairs]
        if settings.saved is not None:
            return self._conjugate_gradients(settings.saved)
        if settings.method == "wiener":
            return [self.wiener] * len(self.pairs)
        method = eigenvalue_filter(settings.method, self.phi)
        return [Circulant(self.wiener, method)] * len(self.pairs)

    def _conjugate_gradients(self, saved: Saved) -> list["Solver"]:
        from ..solvers.cg import ConjugateGradient

        everything = lru_cache(maxsize=2)(saved.samples)  # Each pair asks for the same.

        def samples(inputs: np.ndarray, first: int, last: int) -> Samples:
            found = everything(first, last)
            return found._replace(values=found.values[:, inputs])

        options = self.settings.iteration._asdict()
        supplies = (partial(samples, self.inputs[pair]) for pair in self.pairs)
        return [
            ConjugateGradient(
                self.wiener, saved.mask, supply, self.saved_noise, **options
            )
            for supply in supplies
        ]
