"""From the options of `~baseband_ipfb.InversePFB` to a strategy."""

from typing import Any

from ..bank.model import Method
from ..bank.prior import GivenSamples, Prior
from ..support.arguments import choice, keywords, non_negative
from ..support.tables import Table
from .adaptive import AdaptiveStrategy
from .fixed import FixedStrategy, GivenSpectrumStrategy
from .problem import Problem
from .saved_samples import SavedSamplesStrategy
from .strategy import Strategy

CG_OPTIONS = keywords(SavedSamplesStrategy)


def strategy_for(
    problem: Problem,
    method: Method | None,
    phi: float | None,
    prior: Prior | None,
    spectrum: Table | None,
    cg: dict[str, Any],
) -> Strategy:
    """Return the strategy that these options of `~baseband_ipfb.InversePFB` call for.

    ``cg`` holds those that only conjugate gradients take. Options that do not fit each other,
    or the recording, raise a `ValueError`.
    """
    recorded = problem.recording.description
    saved = problem.recording.saved
    if prior is not None:
        saved = GivenSamples(prior, problem.pfb, recorded.length, recorded.input_shape)
    unasked = method is None and phi is None and spectrum is None
    if method is None:
        stored = saved is not None and problem.band.complete and spectrum is None
        method = "cg" if prior is not None or stored else "wiener"
    if not callable(method):
        choice("method", method, ("wiener", "naive", "cg"))
    if spectrum is not None and method != "wiener":
        raise ValueError(f"spectrum works with method='wiener', not {method!r}.")
    if method != "cg" and (prior is not None or cg):
        option = min(cg, default="prior")
        raise ValueError(f"{option} is for method='cg', but method is {method!r}.")
    phi = None if phi is None else non_negative("phi", phi)
    word = spectrum if isinstance(spectrum, str) else None

    if method == "cg":
        return SavedSamplesStrategy(problem, phi, saved, **cg)
    if unasked or word == "auto":
        return AdaptiveStrategy(problem, phi)
    if spectrum is None or word == "white":
        return FixedStrategy(problem, phi, method)
    return GivenSpectrumStrategy(
        problem, phi, problem.per_channel("spectrum", spectrum)
    )
