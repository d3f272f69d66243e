"""Invert and rechannelize polyphase filter bank recordings with baseband.

`InversePFB` opens a recording as its timestream, `Rechannelize` cuts that into new
channels, `Correlate` gives visibilities, and `write` stores any of them. The examples in
their help use a file that ``ipfb simulate --spectra 1024 -o aro.vdif`` makes.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Baseband imports this package to ask about any file that it does not know, so
# nothing is loaded until it is used.
_HOMES = {
    "PFB": "bank.pfb",
    "InversePFB": "streams.inverse",
    "invert": "streams.inverse",
    "ForwardPFB": "streams.forward",
    "Rechannelize": "streams.rechannelize",
    "Correlate": "streams.correlate",
    "Beam": "streams.beam",
    "open_spectra": "streams.spectra",
    "to_dask": "streams.dask_array",
    "Prior": "bank.prior",
    "plan_prior": "bank.prior",
    "predicted_error": "bank.model",
    "measured_error": "bank.model",
    "enob": "bank.model",
    "quantize": "bank.model",
    "find_fringes": "jobs.fringes",
    "find_clocks": "jobs.clocks",
    "check": "jobs.check",
    "write": "jobs.write",
    "MissingDataWarning": "streams.stream",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from .bank.model import enob as enob
    from .bank.model import measured_error as measured_error
    from .bank.model import predicted_error as predicted_error
    from .bank.model import quantize as quantize
    from .bank.pfb import PFB as PFB
    from .bank.prior import Prior as Prior
    from .bank.prior import plan_prior as plan_prior
    from .jobs.check import check as check
    from .jobs.clocks import find_clocks as find_clocks
    from .jobs.fringes import find_fringes as find_fringes
    from .jobs.write import write as write
    from .streams.beam import Beam as Beam
    from .streams.correlate import Correlate as Correlate
    from .streams.dask_array import to_dask as to_dask
    from .streams.forward import ForwardPFB as ForwardPFB
    from .streams.inverse import InversePFB as InversePFB
    from .streams.inverse import invert as invert
    from .streams.rechannelize import Rechannelize as Rechannelize
    from .streams.spectra import open_spectra as open_spectra
    from .streams.stream import MissingDataWarning as MissingDataWarning


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("baseband-ipfb")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
