"""The options that choose an inverse, checked against the recording."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..bank.model import Method
from ..bank.noise import Noise
from ..bank.pfb import PFB
from ..bank.prior import GivenSamples, Prior, Saved
from ..recording.description import Description
from ..recording.recording import Recording
from ..support.arguments import choice, non_negative, whole
from ..support.tables import Table
from .bins import Band
from .diagnosis import found_phases
from .survey import per_channel

__all__ = ["CG_OPTIONS", "Iteration", "Settings"]

SPECTRA = ("auto", "white")
METHODS = ("wiener", "naive", "cg")
#: The φ with which the naive inverse bridges gaps, if no other is known.
NAIVE_PHI = 0.01


class Iteration(NamedTuple):
    """The options of conjugate gradients."""

    weights: str = "noise"
    precondition: bool = True
    tolerance: float = 1e-6
    max_steps: int = 25


CG_OPTIONS = Iteration._fields


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """Which inverse to use. Tables cover all of the recording, ``(ninput, nchan)``."""

    method: Method
    #: Whether solver and levels follow the data.
    adaptive: bool
    #: None if it is to be measured.
    phi: float | None
    gain: np.ndarray
    #: Powers for the spectrum-aware solver, if they are given.
    sky: np.ndarray | None
    #: For conjugate gradients.
    saved: Saved | None
    iteration: Iteration
    #: For part of a wider inversion: its noise, and whether the ends are thrown away.
    noise: list[Noise] | None = None
    skirted: bool = False

    @classmethod
    def from_user(
        cls,
        recording: Recording,
        pfb: PFB,
        band: Band,
        method: Method | None,
        phi: float | None,
        prior: Prior | None,
        gain: Table | None,
        spectrum: Table | None,
        cg: dict,
    ) -> Self:
        """Check the options of `~baseband_ipfb.InversePFB`."""
        recorded, saved = band.located.labelled(recording.description), recording.saved
        if prior is not None:
            saved = GivenSamples(prior, pfb, recorded.length, recorded.input_shape)
        named = spectrum if isinstance(spectrum, str) and spectrum in SPECTRA else None
        unasked = method is None and phi is None and spectrum is None
        if method is None:
            stored = saved is not None and band.complete and spectrum is None
            method = "cg" if prior is not None or stored else "wiener"
        if not callable(method):
            choice("method", method, METHODS)
        if spectrum is not None and method != "wiener":
            raise ValueError(f"spectrum works with method='wiener', not {method!r}.")
        if method == "cg":
            _require_cg(saved, band)
        elif prior is not None or cg:
            option = min(cg, default="prior")
            raise ValueError(f"{option} is for method='cg', but method is {method!r}.")
        return cls(
            method=method,
            adaptive=named == "auto" or (unasked and method == "wiener"),
            phi=_phi(phi, method, recorded, pfb),
            gain=_gain(gain, recording, pfb, band),
            sky=None if spectrum is None or named else _sky(spectrum, recorded, band),
            saved=saved if method == "cg" else None,
            iteration=_iteration(cg),
        )


def _require_cg(saved: Saved | None, band: Band) -> None:
    if saved is None:
        raise ValueError(
            "method='cg' needs saved samples; pass prior=Prior(mask, values)."
        )
    if not band.complete:
        raise ValueError(
            f"method='cg' needs all of the bank's channels, and {len(band.columns)} "
            "are in use. Use method='wiener' for part of a band."
        )


def _iteration(options: dict) -> Iteration:
    iteration = Iteration(**options)
    choice("weights", iteration.weights, ("noise", "unit"))
    non_negative("tolerance", iteration.tolerance)
    whole("max_steps", iteration.max_steps)
    return iteration


def _phi(
    phi: float | None, method: Method, recorded: Description, pfb: PFB
) -> float | None:
    if phi is not None:
        return non_negative("phi", phi)
    backend = recorded.backend
    unknown = backend.phi is None and not backend.quantizer and not pfb.instrument.bps
    return NAIVE_PHI if unknown and method == "naive" else None


def _gain(gain: Table | None, recording: Recording, pfb: PFB, band: Band) -> np.ndarray:
    recorded = band.located.labelled(recording.description)
    auto = isinstance(gain, str) and gain == "auto"
    if gain is None or auto:
        gain = 1 if recorded.backend.gain is None else recorded.backend.gain
    table = per_channel("gain", gain, recorded)
    return found_phases(recording, band, pfb.window, table) if auto else table


def _sky(spectrum: Table, recorded: Description, band: Band) -> np.ndarray:
    sky = per_channel("spectrum", spectrum, recorded)
    used = sky[:, band.columns]
    if np.iscomplexobj(used) or used.min() < 0 or not used.any():
        raise ValueError(
            "spectrum must be 'auto', 'white', or powers: real, 0 or more, not all 0."
        )
    return sky
