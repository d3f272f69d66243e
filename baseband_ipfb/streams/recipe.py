"""From a user's options and a recording's levels to a solver."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arguments import choice, non_negative, whole
from ..core.scratch import Scratch
from ..core.window import resampled, unit_gain
from ..model import eigenvalue_filter
from ..pfb import PFB
from ..prior import Prior, as_mask, saved_before
from ..readers.base import Recording
from . import levels
from .band import Band

if TYPE_CHECKING:  # The solvers load Numba, which opening a file does not need.
    from ..core.block import Bank, Block, Solver
    from ..core.wiener import Wiener

__all__ = ["CG_OPTIONS", "Recipe"]

CG_DEFAULTS = {
    "weights": "noise",
    "precondition": True,
    "tolerance": 1e-6,
    "max_steps": 25,
}
METHODS = ("wiener", "naive", "cg")
CG_OPTIONS = tuple(CG_DEFAULTS)
#: The φ with which the naive inverse bridges gaps, if no other is known.
NAIVE_PHI = 0.01


class Recipe:
    """Checks the options at once, and measures and builds the rest when needed."""

    def __init__(
        self,
        recording: Recording,
        pfb: PFB,
        band: Band,
        inputs: np.ndarray,
        method: Any,
        phi: float | None,
        prior: Prior | None,
        gain: Any,
        spectrum: Any,
        cg: dict[str, Any],
    ) -> None:
        self.recording, self.pfb, self.band, self.inputs = recording, pfb, band, inputs
        self.prior, self.mask = prior, recording.mask
        if prior is not None:
            self.mask = self._fitting(prior)
        if method is None:
            stored = self.mask is not None and band.complete and spectrum is None
            method = "cg" if prior is not None or stored else "wiener"
        self.method = method if callable(method) else choice("method", method, METHODS)
        self._check_method(spectrum, cg)

        if (phi := recording.phi if phi is None else phi) is not None:
            self.phi = phi
        elif recording.quantizer is None and pfb._instrument.bps is None:
            if self.method != "naive":
                raise ValueError(
                    f"{recording.name}: its quantization step is unknown, so pass phi. "
                    f"For this bank it is {pfb.phi(4):.3f} at 4 bits and {pfb.phi(8):.4f} at 8."
                )
            self.phi = NAIVE_PHI
        self._measured = phi is None and recording.quantizer is not None

        gain = (
            (1 if recording.gain is None else recording.gain) if gain is None else gain
        )
        self.gain = levels.per_channel("gain", gain, recording)[:, band.columns]
        self.coloured, self.sky = spectrum is not None, None
        #: Whether the solver does without FFTs along time, which need much work space.
        self.lean = self.method in ("wiener", "cg") and not self.coloured
        if self.coloured and not (isinstance(spectrum, str) and spectrum == "auto"):
            self.sky = levels.per_channel("spectrum", spectrum, recording)[
                :, band.columns
            ]
            if np.iscomplexobj(self.sky) or self.sky.min() < 0 or not self.sky.any():
                raise ValueError(
                    "spectrum must be 'auto', or powers: real, 0 or more, not all 0."
                )

    def _fitting(self, prior: Prior) -> np.ndarray:
        if not isinstance(prior, Prior):
            raise TypeError(
                f"prior is a {type(prior).__name__}; it must be a Prior(mask, values)."
            )
        recording, pfb, shape = self.recording, self.pfb, prior.values.shape
        mask = as_mask(prior.mask, pfb.nfft)
        frames = recording.length + pfb.ntap - 1
        expected = (saved_before(mask, frames), *recording.input_shape)
        if shape != expected and shape != (
            expected[0],
            *(n for n in expected[1:] if n > 1),
        ):
            raise ValueError(
                f"The prior's values have shape {shape}; they need {expected}, which is what "
                f"its mask saves of the {frames} frames under {recording.length} spectra."
            )
        if prior.values.dtype.kind == "c" and not pfb.complex_input:
            raise TypeError(
                "The prior's values are complex, but the bank's input is real."
            )
        return mask

    def _check_method(self, spectrum: Any, cg: dict[str, Any]) -> None:
        if spectrum is not None and self.method != "wiener":
            raise ValueError(
                f"spectrum works with method='wiener', not {self.method!r}."
            )
        if self.method != "cg":
            if self.prior is not None or cg:
                option = min(cg, default="prior")
                raise ValueError(
                    f"{option} is for method='cg', but method is {self.method!r}."
                )
            self.mask = None
        elif self.mask is None:
            raise ValueError(
                "method='cg' needs saved samples; pass prior=Prior(mask, values)."
            )
        elif not self.band.complete:
            raise ValueError(
                f"method='cg' needs all of the bank's channels, and {len(self.band.columns)} "
                "are in use. Use method='wiener' for part of a band."
            )
        self.cg: dict[str, Any] = CG_DEFAULTS | cg
        choice("weights", self.cg["weights"], ("noise", "unit"))
        non_negative("tolerance", self.cg["tolerance"])
        whole("max_steps", self.cg["max_steps"])

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("bank", "wiener", "solver", "power")
        return {key: value for key, value in vars(self).items() if key not in rebuilt}

    @cached_property
    def power(self) -> np.ndarray:
        """Recorded power of every input's channels."""
        return levels.measure(
            self.recording, self.band.columns, 4 if self.coloured else 1
        )

    @cached_property
    def phi(self) -> float:
        return levels.phi_of(self.recording, self.pfb, self.power)

    @cached_property
    def saved_noise(self) -> float:
        """Error variance of the saved samples over the signal's variance."""
        if self.prior is None:
            return 0.0
        variance = levels.typical(self._true_power()) / (self.pfb.window**2).sum()
        return self.prior.noise**2 / variance

    def _true_power(self) -> np.ndarray:
        return self.power / np.where(self.gain == 0, np.inf, abs(self.gain) ** 2)

    @cached_property
    def bank(self) -> "Bank":
        from ..core.block import Bank

        band, window, gain = self.band, self.pfb.window, self.gain[self.inputs]
        # The sign moves the frames, and any mixer's origin, to the window's centre.
        sign = 1 - 2 * (band.bins * (len(window) - 1) % 2)
        weight = sign / window.sum() / np.where(gain == 0, np.inf, gain)
        return Bank(
            unit_gain(resampled(window, band.nfft)),
            band.real,
            (band.bins - (band.centre or 0)) % band.nfft,
            np.ascontiguousarray(weight, np.complex64),
        )

    @cached_property
    def wiener(self) -> "Wiener":
        from ..core.wiener import Wiener

        return Wiener(self.bank, self.phi)

    @cached_property
    def solver(self) -> "Solver":
        if self.coloured:
            return self._spectrum_aware()
        if self.method == "cg":
            from ..core.cg import ConjugateGradient

            mask: Any = self.mask
            return ConjugateGradient(
                self.wiener, mask, self._saved, self.saved_noise, **self.cg
            )
        self._warn_if_bright()
        if self.method == "wiener":
            return self.wiener
        from ..core.circulant import Circulant

        return Circulant(self.wiener, eigenvalue_filter(self.method, self.phi))

    def _spectrum_aware(self) -> "Solver":
        from ..core.coloured import Coloured

        # φ is relative to the window's gain, and a distortion to the channel's power.
        to_phi, power = self.pfb._phi(1) ** 2, np.nan_to_num(self.power)
        if self._measured and self.recording.quantizer is not None:
            distortion = self.recording.quantizer.distortion_at(power / 2)
        elif self.recording.phi is not None:  # Our container scales each channel.
            distortion = np.full(power.shape, max(self.phi, 1e-3) ** 2 / to_phi)
        else:
            floor = max(self.phi, 1e-3) ** 2 / to_phi
            distortion = (
                floor * levels.typical(power) / np.where(power > 0, power, np.inf)
            )
        signal, noise = levels.sky_and_noise(
            self.power, self.gain, self.sky, distortion
        )
        scale = levels.typical(signal)
        signal, noise = signal[self.inputs] / scale, noise[self.inputs] * to_phi / scale
        return Coloured(self.bank, max(self.phi, 1e-3), signal, noise)

    def _warn_if_bright(self) -> None:
        if vars(self).get("_warned"):
            return
        self._warned = True
        if bright := levels.brightest(self._true_power()[self.inputs], self.band.bins):
            warnings.warn(
                f"{self.recording.name}: bin {bright[0][0]} has {bright[0][1]:.0f} times the power "
                "of those around it, which this filter will smear onto their edges. Pass "
                "spectrum='auto' to prevent that.",
                stacklevel=2,
            )

    def _saved(self, first: int, last: int) -> np.ndarray:
        if self.prior is None:
            return self.recording.saved(first, last)[:, self.inputs]
        mask = self.prior.mask
        values = self.prior.values[saved_before(mask, first) : saved_before(mask, last)]
        values = np.ma.filled(values.astype(self.bank.dtype), np.nan)
        return values.reshape(len(values), self.recording.ninput)[:, self.inputs]

    def solve(self, start: int, out: np.ndarray, scratch: Scratch) -> "Block":
        """Fill ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on."""
        from ..core.block import Block

        first, last = start - self.solver.pad, start + len(out) + self.solver.pad
        decode = self.recording.fetch(first, last, self.inputs, self.band.columns)
        block = Block(self.bank, decode, first, last, self.recording.length, scratch)
        self.solver.solve(block, start, out)
        return block
