"""What an inverse makes of the sky in finer channels: their response, and their noise."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..bank import error
from ..bank.model import Method, eigenvalue_filter, fine_model
from ..bank.pfb import PFB
from .problem import Problem

if TYPE_CHECKING:
    from ..solvers.coloured import Sky


#: Fine frequencies per channel at which an uneven response is worked out.
POINTS = 256
#: The same for an even one, if the factor is larger still.
FINEST = 4096
#: Channels that are interpolated at a time, since there may be tens of millions.
PIECE = 1 << 20


class FineResponse:
    """The ``bins`` of a bank with the shape of ``fine``, and ``factor`` times a frame long.

    Its methods return response and noise, ``(2, len(bins))``. It serves one strategy, whose
    inputs often share them.
    """

    def __init__(
        self, problem: Problem, fine: PFB, factor: int, bins: np.ndarray
    ) -> None:
        self.problem = problem.widened
        self.fine = fine
        self.factor = factor
        self.bins = bins + np.int64(problem.shift * factor) if problem.shift else bins
        self.wide = 2 * factor <= POINTS
        count = factor * max(4, -(-POINTS // factor)) if self.wide else 2 * POINTS
        self.nu = np.arange(count) / count
        if not self.wide:  # The curves may step where one channel meets the next.
            self.nu = np.insert(self.nu, POINTS, 0.5 - 1e-9)
        self._found: dict[float | bytes, np.ndarray] = {}

    def of_white(
        self,
        phi: float,
        method: Method,
        mask: np.ndarray | None = None,
        noise: float = 0.0,
    ) -> np.ndarray:
        """For a white sky in a whole band, with any saved samples and their noise."""
        if phi not in self._found:
            factor = min(self.factor, FINEST)
            model = fine_model(
                self.problem.pfb, phi, method, self.fine, factor, mask, noise
            )
            own, known = (
                np.arange(self.factor) / self.factor,
                np.arange(factor) / factor,
            )
            self._found[phi] = np.array(
                [np.interp(own, known, each, period=1) for each in model[1:]],
                np.float32,
            )
        out = np.empty((2, len(self.bins)), np.float32)
        for lo in range(0, len(self.bins), PIECE):
            places = self.bins[lo : lo + PIECE] % self.factor
            out[:, lo : lo + PIECE] = self._found[phi][:, places]
        return out

    def with_zeros(self, phi: float, method: Method, present: np.ndarray) -> np.ndarray:
        """For a fixed filter, which takes all but the ``present`` channels as zeros."""
        from ..solvers.response import filter_response

        if (key := present.tobytes()) not in self._found:
            bank = replace(self.problem.bank, bins=self.problem.bank.bins[present])
            curves = filter_response(bank, phi, eigenvalue_filter(method, phi), self.nu)
            self._found[key] = self._averaged(curves)
        return self._found[key]

    def coloured_response(self, sky: "Sky") -> np.ndarray:
        """For the spectrum-aware solver."""
        from ..solvers.response import coloured_response

        if not sky.signal.any():
            return np.zeros((2, len(self.bins)))
        return self._averaged(coloured_response(self.problem.bank, sky, self.nu))

    def _averaged(self, curves: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Average curves, ``(nfft, points)``, over the fine channels."""
        nfft = len(curves[0])
        total = nfft * self.factor
        if self.wide:
            smooth = [
                error.smoothed(c.ravel(), self.fine.window, total) for c in curves
            ]
            return np.maximum(smooth, 0)[:, self.bins]
        # Such channels are narrower than anything in the curves.
        places = (np.arange(nfft + 1)[:, None] + self.nu).ravel() * self.factor
        out = np.empty((2, len(self.bins)), np.float32)
        for curve, values in zip(curves, out, strict=True):
            curve = np.vstack([curve, curve[0]]).ravel()
            for lo in range(0, len(values), PIECE):
                bins = self.bins[lo : lo + PIECE] % total
                values[lo : lo + PIECE] = np.interp(bins, places, curve)
        return out
