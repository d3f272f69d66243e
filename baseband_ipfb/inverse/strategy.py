"""The interface that every way of inverting provides, so that no caller asks which it has."""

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
    def wide_levels(self) -> Levels:
        """The levels of the `~.Problem.widened` problem, which is the one that is solved."""
        wide = self.problem.widened
        return self.levels if wide is self.problem else self.levels.within(wide)

    @derived
    def solvers(self) -> list["Solver"]:
        """A solver of the widened problem for each pair of inputs. All have the same padding."""
        raise NotImplementedError

    def response(self, n: int, fine: FineResponse) -> np.ndarray:
        """Return the response and noise of the problem's input n, ``(2, nchan)``."""
        raise NotImplementedError

    def sky(self, n: int) -> "Sky | None":
        """Return the typical powers for which input n is solved, in the widened band.

        None means that the filter is not the best for any sky, or that there are no data.
        """
        return None

    def skies(self, n: int, start: int, stop: int) -> list[tuple[int, "Sky | None"]]:
        """Return each `sky` that holds between two recorded spectra, after its first spectrum."""
        return [(start, self.sky(n))]

    def sub_band(self, low: float, high: float) -> "SubBand":
        """Return what gives the fine spectra between two frequencies, if `by_sub_band`."""
        raise NotImplementedError

    @derived
    def by_sub_band(self) -> bool:
        """Whether the strategy can give fine spectra without a timestream."""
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
        """Return this strategy for part of the band, with the same noise or the same φ."""
        return self.changed(levels=self.levels.within(narrow))

    @derived
    def misfits(self) -> dict[str, str]:
        """What a first look shows to be wrong with the recording, by topic."""
        return misfits(self.problem, self.levels.quantizer)

    @derived
    def wiener(self) -> "Wiener":
        """The white filter at the usual φ, which also says what gaps cost."""
        from ..solvers.wiener import Wiener

        return Wiener(self.problem.widened.bank, self.levels.phi)
