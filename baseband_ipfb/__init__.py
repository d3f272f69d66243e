"""Invert and rechannelize polyphase filter bank recordings with baseband."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Baseband imports this package to ask about any file that it does not know, so
# nothing is loaded until it is used.
_HOMES = {
    "PFB": "pfb",
    "InversePFB": "streams.inverse",
    "invert": "streams.inverse",
    "ForwardPFB": "streams.forward",
    "Rechannelize": "streams.rechannelize",
    "open_spectra": "streams.spectra",
    "to_dask": "streams.lazy",
    "Prior": "prior",
    "plan_prior": "prior",
    "predicted_error": "model",
    "measured_error": "model",
    "enob": "model",
    "quantize": "model",
    "check": "diagnose",
    "write": "export",
    "MissingDataWarning": "streams.base",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from .diagnose import check as check
    from .export import write as write
    from .model import enob as enob
    from .model import measured_error as measured_error
    from .model import predicted_error as predicted_error
    from .model import quantize as quantize
    from .pfb import PFB as PFB
    from .prior import Prior as Prior
    from .prior import plan_prior as plan_prior
    from .streams.base import MissingDataWarning as MissingDataWarning
    from .streams.forward import ForwardPFB as ForwardPFB
    from .streams.inverse import InversePFB as InversePFB
    from .streams.inverse import invert as invert
    from .streams.lazy import to_dask as to_dask
    from .streams.rechannelize import Rechannelize as Rechannelize
    from .streams.spectra import open_spectra as open_spectra


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("baseband-ipfb")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
