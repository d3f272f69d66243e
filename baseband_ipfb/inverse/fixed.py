"""Fixed strategies: one linear filter for all times."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..bank.model import Method, eigenvalue_filter
from ..support.values import derived
from .levels import LEAST_WEIGHTED_PHI, Levels
from .problem import Problem
from .response import FineResponse
from .strategy import Strategy
from .survey import brightest, typical

if TYPE_CHECKING:
    from ..solvers.block import Solver
    from ..solvers.coloured import Sky


#: The φ with which the naive inverse bridges gaps, if no other is known.
NAIVE_PHI = 0.01


class FixedStrategy(Strategy):
    """A filter that takes the sky for white: Wiener's, the naive one, or the user's."""

    def __init__(self, problem: Problem, phi: float | None, method: Method) -> None:
        self.levels = Levels(
            problem, phi, rough=NAIVE_PHI if method == "naive" else None
        )
        self.method = method

    @derived
    def solvers(self) -> list["Solver"]:
        from ..solvers.circulant import Circulant

        solver: Solver = self.wiener
        if self.method != "wiener":
            solver = Circulant(
                self.wiener, eigenvalue_filter(self.method, self.levels.phi)
            )
        return [solver] * len(self.problem.pairs)

    def sky(self, n: int) -> "Sky | None":
        from ..solvers.coloured import Sky

        problem = self.problem.widened
        gain = problem.gain[problem.inputs[n]]
        # It takes absent channels for zeros, which no sky makes likely.
        if self.method != "wiener" or not (problem.whole and gain.all()):
            return None
        phi = max(self.levels.phi, LEAST_WEIGHTED_PHI)
        return Sky(np.ones(len(gain)), np.full(len(gain), phi**2), phi)

    def response(self, n: int, fine: FineResponse) -> np.ndarray:
        problem = self.problem.widened
        present = problem.gain[problem.inputs[n]] != 0
        if problem.band.complete and present.all():
            return fine.of_white(self.levels.phi, self.method)
        return fine.with_zeros(self.levels.phi, self.method, present)

    def in_words(self) -> str:
        if callable(self.method):
            return "the given filter, as asked"
        names = {
            "wiener": "the Wiener filter for a white sky",
            "naive": "the naive inverse",
        }
        return f"{names[self.method]}, as asked"

    @derived
    def _bright(self) -> list[tuple[int, float]]:
        """The bins whose lines will leave ghosts, with their power over their neighbours'."""
        levels = self.wide_levels
        return brightest(levels.sky[self.problem.inputs], levels.problem.band.bins)

    def concerns(self, worst: Mapping[str, Any]) -> dict[str, str]:
        if not self._bright:
            return {}
        k, times = self._bright[0]
        return {
            "bright": f"bin {k} has {times:.0f} times the power of those around it, which this "
            "filter will smear onto their edges. Pass spectrum='auto' to prevent that."
        }


class GivenSpectrumStrategy(Strategy):
    """The spectrum-aware filter for the user's ``powers``, ``(ninput, nchan)``."""

    def __init__(self, problem: Problem, phi: float | None, powers: np.ndarray) -> None:
        used = powers[:, problem.band.columns]
        if np.iscomplexobj(used) or used.min() < 0 or not used.any():
            raise ValueError(
                "spectrum must be 'auto', 'white', or powers: real, 0 or more, not all 0."
            )
        self.levels = Levels(problem, phi, nstretch=4)
        self.powers = powers

    @derived
    def _skies(self) -> list["Sky"]:
        """The powers of each of the problem's inputs, with the noise that was measured."""
        from ..solvers.coloured import SPLATTER, Sky

        levels = self.levels
        problem = self.problem.widened
        if problem is not self.problem:
            levels = levels.changed(problem=problem)
        power = np.where(levels.power > 0, levels.power, typical(levels.power))
        distortion = levels.distortions(power)
        signal = power / (1 + distortion) * problem.inverse_gain_power
        noise = signal * distortion / typical(signal)
        noise = np.where(noise > 0, noise, typical(noise))
        sky = self.powers[:, problem.band.columns]
        sky = sky * (problem.inverse_gain_power > 0) / typical(sky)
        noise = levels.noise_gain * (noise + SPLATTER * np.maximum(sky - 1, 0))
        phi = max(self.levels.phi, LEAST_WEIGHTED_PHI)
        return [Sky(sky[i], noise[i], phi) for i in problem.inputs]

    @derived
    def solvers(self) -> list["Solver"]:
        from ..solvers.coloured import Coloured

        bank = self.problem.widened.bank
        skies = self._skies
        return [
            Coloured(bank, skies[0].phi, skies[pair]) for pair in self.problem.pairs
        ]

    def sky(self, n: int) -> "Sky | None":
        return self._skies[n] if self._skies[n].signal.any() else None

    def response(self, n: int, fine: FineResponse) -> np.ndarray:
        return fine.coloured_response(self._skies[n])

    def in_words(self) -> str:
        return "spectrum-aware, with the powers that were given"
