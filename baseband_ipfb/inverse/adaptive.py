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
    from ..solvers.adaptive import InputModel
    from ..solvers.block import Solver
    from ..solvers.coloured import Sky
    from .sub_bands import SubBand


WHITE = (
    "Wiener, since the band is whole and white; spectrum-aware in any block that is not"
)


class AdaptiveStrategy(Strategy):
    """Each input and each block has its own levels, and the solver that suits them."""

    def __init__(self, problem: Problem, phi: float | None) -> None:
        self.levels = Levels(problem, phi, each=True, spread=4)

    @derived
    def _known(self) -> list["InputModel"]:
        """What the survey says of each of the problem's inputs."""
        from ..solvers.adaptive import InputModel, clipping_correction, is_coloured
        from ..solvers.clipping import burst_threshold
        from ..solvers.steady import tabulated_phi_below

        # The padding must do for levels somewhat better than those seen.
        levels, live = self.levels, self.levels.power.max(1) > 0
        best = np.minimum(levels.phis(0.8), levels.phis(1.25))[live].min(
            initial=levels.phi
        )
        least, known = tabulated_phi_below(max(best, LEAST_WEIGHTED_PHI)), []
        for i in self.problem.inputs:
            power, noise = levels.power[i], levels.noise[i]
            level = typical(power if live[i] else levels.power)
            gain = abs(self.problem.gain[i]) ** 2
            bounds = burst_threshold(noise.clipped(np.maximum(power, level)))
            each = InputModel(
                noise,
                level,
                gain,
                levels.noise_gain,
                least,
                bounds,
                np.ones(len(gain), "f4"),
            )
            if live[i] and noise.clipper:
                each = replace(
                    each, scale=clipping_correction(each, power, levels.seen[i])
                )
            coloured = live[i] and is_coloured(each, noise, power, levels.seen[i])
            known.append(replace(each, coloured=bool(coloured)))
        return known

    @derived
    def _absent(self) -> str | None:
        """Why channels that were not recorded call for the spectrum-aware solver, if they do."""
        problem, band = self.problem, self.problem.band
        if not problem.whole:
            return "this is part of the band"
        if band.real and len(band.bins) == band.nfft // 2:
            phi = max(self.levels.phi, LEAST_WEIGHTED_PHI)
            if nyquist_matters(problem.bank.window, phi):
                return "the Nyquist channel was not recorded, and the noise is too low to hide that"
        return None

    @derived
    def solvers(self) -> list["Solver"]:
        from ..solvers.adaptive import Adaptive

        problem = self.problem
        return [
            Adaptive(problem.bank, self._known[pair], not self._absent)
            for pair in problem.pairs
        ]

    @derived
    def by_sub_band(self) -> bool:
        """It can if a channel hears only its neighbours."""
        from ..solvers.coloured import half_width

        return half_width(self.problem.bank.taps) == 1

    def sub_band(self, low: float, high: float) -> "SubBand":
        from .sub_bands import SubBand

        return SubBand(self.levels, self._known, low, high)

    def sky(self, n: int) -> "Sky | None":
        """It is that of the survey, though each block has its own."""
        from ..solvers.adaptive import estimate_sky

        each, i = self._known[n], self.problem.inputs[n]
        power, seen = self.levels.power[i], self.levels.seen[i]
        if not (power * each.gain).any():
            return None
        return estimate_sky(each, each.noise, power, seen, each.level)

    def response(self, n: int, fine: FineResponse) -> np.ndarray:
        each = self._known[n]
        if (each.coloured or self._absent) and (sky := self.sky(n)):
            return fine.coloured_response(sky)
        usual = each.noise.split(np.array(each.level))
        return fine.of_white(
            float(f"{each.phi(usual.signal, usual.noise):.2g}"), "wiener"
        )

    def concerns(self, worst: Mapping[str, Any]) -> dict[str, str]:
        if not (burst := worst.get("burst")):
            return {}
        instant = self.problem.recording.description.instant(burst.spectrum)
        return {
            "burst": "a burst, or passing interference, clipped the recording itself: "
            f"{burst.share:.0%} of the values of bin {self.problem.band.bins[burst.channel]}, "
            f"recorded around {clock.to_time(instant).isot}. They were restored from each "
            "channel's level at that moment. That keeps fluence and polarization up to about "
            "40%, and less well beyond."
        }

    def in_words(self) -> str:
        if self._absent:
            reason = self._absent
        elif coloured := [n for n, each in enumerate(self._known) if each.coloured]:
            reason = self._unevenness(self.problem.inputs[coloured])
        else:
            return WHITE
        return f"spectrum-aware, with powers measured in each block, since {reason}"

    def _unevenness(self, inputs: np.ndarray) -> str:
        power = self.levels.sky[inputs]
        bright = brightest(power, self.problem.band.bins)[:1]
        reasons = [
            f"bin {k} is {times:.0f} times its surroundings" for k, times in bright
        ]
        if dead := np.count_nonzero((power == 0).any(0)):
            reasons.append(f"{dead} of the channels hold no data")
        return " and ".join(reasons) or "the channels differ in power"
