"""The default strategy, which follows the data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..bank.error import nyquist_matters
from ..support import clock
from ..support.values import derived
from .levels import LEAST_WEIGHTED_PHI, Levels
from .problem import Problem
from .response import FineResponse
from .strategy import Strategy
from .survey import brightest, typical

if TYPE_CHECKING:
    from ..solvers.block import Solver
    from ..solvers.coloured import Sky
    from ..solvers.sky import InputModel
    from .sub_bands import SubBand


class AdaptiveStrategy(Strategy):
    """Gives each input, at each time, the filter that suits its own levels."""

    def __init__(self, problem: Problem, phi: float | None) -> None:
        self.levels = Levels(problem, phi, adaptive=True, nstretch=4)

    @derived
    def _models(self) -> list["InputModel"]:
        """What is known of each of the problem's inputs before its spectra are read."""
        from ..solvers.clipping import burst_threshold
        from ..solvers.sky import InputModel, white_level
        from ..solvers.steady import tabulated_phi_below

        levels = self.wide_levels
        least_phi = tabulated_phi_below(self.levels.best_phi)
        models = []
        for i in self.problem.inputs:
            power = levels.power[i]
            noise = levels.noise[i]
            level = typical(power if power.any() else levels.power)
            model = InputModel(
                noise,
                abs(levels.problem.gain[i]) ** 2,
                levels.noise_gain,
                least_phi,
                burst_threshold(noise.clipped(np.maximum(power, level))),
            )
            white = white_level(model, noise, power, levels.seen[i])
            models.append(replace(model, coloured=bool(power.any() and not white)))
        return models

    @derived
    def _absent(self) -> str | None:
        """Why channels that were not recorded call for the spectrum-aware solver, if they do."""
        problem = self.problem.widened
        band = problem.band
        if not problem.whole:
            return "this is part of the band"
        no_nyquist = band.real and len(band.bins) == band.nfft // 2
        phi = max(self.levels.best_phi, LEAST_WEIGHTED_PHI)
        if no_nyquist and nyquist_matters(problem.bank.window, phi):
            return "the Nyquist channel was not recorded, and the noise is too low to hide that"
        return None

    @derived
    def solvers(self) -> list["Solver"]:
        from ..solvers.adaptive import Adaptive

        problem = self.problem.widened
        return [
            Adaptive(problem.bank, self._models[pair], not self._absent)
            for pair in problem.pairs
        ]

    @derived
    def by_sub_band(self) -> bool:
        """Whether the window couples only adjacent channels, as the sub-band solver needs."""
        from ..solvers.coloured import half_width

        return half_width(self.problem.widened.bank.taps) == 1

    def sub_band(self, low: float, high: float) -> "SubBand":
        from .sub_bands import SubBand

        return SubBand(self.problem, self._models, self.levels.best_phi, low, high)

    @derived
    def _surveyed_skies(self) -> list["Sky | None"]:
        """The powers that the survey found for each of the problem's inputs."""
        from ..solvers.sky import estimate_sky

        levels = self.wide_levels
        return [
            estimate_sky(model, model.noise, levels.power[i], levels.seen[i])
            for model, i in zip(self._models, self.problem.inputs, strict=True)
        ]

    def sky(self, n: int) -> "Sky | None":
        """Return the powers that the survey found for input n. No sample is solved for them."""
        return self._surveyed_skies[n]

    def skies(self, n: int, start: int, stop: int) -> list[tuple[int, "Sky | None"]]:
        from .local_skies import local_skies

        if self.problem.recording.spans is not None:
            # A dump along a sweep is short, and no one time has all of its channels.
            return super().skies(n, start, stop)
        return local_skies(self.problem.widened, n, self._models[n], start, stop)

    def response(self, n: int, fine: FineResponse) -> np.ndarray:
        model = self._models[n]
        power = self.wide_levels.power
        if (model.coloured or self._absent) and (sky := self.sky(n)):
            return fine.coloured_response(sky)
        own = power[self.problem.inputs[n]]
        usual = model.noise.split(np.array(typical(own if own.any() else power)))
        return fine.of_white(float(f"{model.phi(*usual):.2g}"), "wiener")

    def concerns(self, worst: Mapping[str, Any]) -> dict[str, str]:
        if not (burst := worst.get("burst")):
            return {}
        instant = self.problem.recording.description.instant(burst.spectrum)
        bins = self.problem.widened.band.bins
        return {
            "burst": "a burst, or passing interference, clipped the recording itself: "
            f"{burst.share:.0%} of the values of bin {bins[burst.channel]}, "
            f"recorded around {clock.to_time(instant).isot}. They were restored from each "
            "channel's level at that moment. That keeps fluence and polarization up to about "
            "40%, and less well beyond."
        }

    def in_words(self) -> str:
        if self._absent:
            reason = self._absent
        elif coloured := [n for n, model in enumerate(self._models) if model.coloured]:
            reason = self._unevenness(self.problem.inputs[coloured])
        else:
            whole = self.problem.widened is self.problem
            band = (
                "the band is whole and" if whole else "the band and its neighbours are"
            )
            return (
                f"Wiener, since {band} white; spectrum-aware in any block that is not"
            )
        return f"spectrum-aware, with powers measured in each block, since {reason}"

    def _unevenness(self, inputs: np.ndarray) -> str:
        """Say in words what keeps the survey of these inputs from being white."""
        from ..solvers.sky import LINE_FACTOR

        power = self.wide_levels.sky[inputs]
        bright = brightest(power, self.problem.widened.band.bins, LINE_FACTOR)[:1]
        reasons = [
            f"bin {k} is {times:.{int(times < 10)}f} times its surroundings"
            for k, times in bright
        ]
        if dead := np.count_nonzero((power == 0).any(0)):
            reasons.append(f"{dead} of the channels hold no data")
        return " and ".join(reasons) or "the channels differ in power"
