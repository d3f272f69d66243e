"""What every way of inverting provides. Nothing outside it asks which one it is."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ..bank.model import Method
from ..support.values import Value, derived
from .diagnosis import misfits
from .levels import Levels
from .problem import Problem
from .response import FineResponse

if TYPE_CHECKING:  # The solvers load Numba, which opening a file does not need.
    from ..solvers.block import Solver
    from ..solvers.coloured import Sky
    from ..solvers.wiener import Wiener
    from .sub_bands import SubBand


class Convergence(NamedTuple):
    """The most steps taken and the largest relative residual left, over all blocks."""

    steps: int = 0
    residual: float = 0.0


class Strategy(Value):
    """A way to invert a problem, given its ``levels``.

    A subclass defines `solvers`, `response` and `in_words`.
    """

    levels: Levels
    #: What `~baseband_ipfb.InversePFB.method` says.
    method: Method = "wiener"
    #: Whether part of the band can be inverted on its own.
    divisible = True

    @property
    def problem(self) -> Problem:
        return self.levels.problem

    @derived
    def solvers(self) -> list["Solver"]:
        """One for each of the problem's pairs of inputs. All have the same padding."""
        raise NotImplementedError

    def response(self, n: int, fine: FineResponse) -> np.ndarray:
        """Return the response and noise of the problem's input n, ``(2, nchan)``."""
        raise NotImplementedError

    def sky(self, n: int) -> "Sky | None":
        """Return the powers for which it gives the likeliest input n, if there are any."""
        return None

    def sub_band(self, low: float, high: float) -> "SubBand":
        """Return what gives the fine spectra between two frequencies, if `by_sub_band`."""
        raise NotImplementedError

    @derived
    def by_sub_band(self) -> bool:
        """Whether it can give fine spectra without a timestream."""
        return False

    def in_words(self) -> str:
        """Name the solver, and say why it is used."""
        raise NotImplementedError

    def concerns(self, worst: Mapping[str, Any]) -> dict[str, str]:
        """Return warnings by topic, given the worst that the solvers have noted."""
        return {}

    def convergence(self, worst: Mapping[str, Any]) -> Convergence | None:
        """Say how far the solvers got, if they iterate."""
        return None

    def within(self, narrow: Problem) -> Self:
        """Return the same strategy for part of the band."""
        return self.changed(levels=self.levels.within(narrow))

    @derived
    def misfits(self) -> dict[str, str]:
        """What a first look shows to be wrong with the recording, by topic."""
        return misfits(self.problem, self.levels.quantizer)

    @derived
    def wiener(self) -> "Wiener":
        """The white filter at the usual φ, which also says what gaps cost."""
        from ..solvers.wiener import Wiener

        return Wiener(self.problem.bank, self.levels.phi)
