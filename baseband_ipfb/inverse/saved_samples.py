"""The strategy for recordings that have saved raw samples."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..bank.prior import Saved
from ..support.arguments import choice, non_negative, whole
from ..support.values import derived
from .levels import Levels
from .problem import Problem
from .response import FineResponse
from .strategy import Convergence, Strategy
from .survey import typical

if TYPE_CHECKING:
    from ..solvers.block import Solver


class SavedSamplesStrategy(Strategy):
    """Conjugate gradients. The keywords are those of `.solvers.cg.ConjugateGradient`."""

    method = "cg"
    divisible = False

    def __init__(
        self,
        problem: Problem,
        phi: float | None,
        saved: Saved | None,
        *,
        weights: str = "noise",
        precondition: bool = True,
        tolerance: float = 1e-6,
        max_steps: int = 25,
    ) -> None:
        if saved is None:
            raise ValueError(
                "method='cg' needs saved samples; pass prior=Prior(mask, values)."
            )
        if not problem.band.complete:
            raise ValueError(
                f"method='cg' needs all of the bank's channels, and {len(problem.band.columns)} "
                "are in use. Use method='wiener' for part of a band."
            )
        self.options: dict[str, Any] = {
            "weights": choice("weights", weights, ("noise", "unit")),
            "precondition": precondition,
            "tolerance": non_negative("tolerance", tolerance),
            "max_steps": whole("max_steps", max_steps),
        }
        self.levels = Levels(problem, phi)
        self.saved = saved

    @derived
    def _noise(self) -> float:
        """Error variance of the saved samples over the signal's variance."""
        if not self.saved.noise:
            return 0.0
        return (
            self.saved.noise**2
            * (self.problem.pfb.window**2).sum()
            / typical(self.levels.sky)
        )

    @derived
    def solvers(self) -> list["Solver"]:
        from ..solvers.cg import ConjugateGradient

        wiener = self.wiener
        saved = self.saved
        inputs = self.problem.inputs
        return [
            ConjugateGradient(wiener, saved, inputs[pair], self._noise, **self.options)
            for pair in self.problem.pairs
        ]

    def response(self, n: int, fine: FineResponse) -> np.ndarray:
        return fine.of_white(self.levels.phi, "cg", self.saved.mask, self._noise)

    def in_words(self) -> str:
        return "conjugate gradients, since raw samples were saved"

    def convergence(self, worst: Mapping[str, Any]) -> Convergence:
        return Convergence(worst.get("steps", 0), worst.get("residual", 0.0))

    def concerns(self, worst: Mapping[str, Any]) -> dict[str, str]:
        reached = self.convergence(worst)
        wanted = self.options["tolerance"]
        if not 0 < wanted < reached.residual:
            return {}
        return {
            "convergence": f"CG did not converge: after {reached.steps} steps the residual is "
            f"{reached.residual:.2g}, not {wanted:.2g}. Raise max_steps or tolerance."
        }
