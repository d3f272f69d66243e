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
UNEVEN_POINTS = 256
#: The most at which one that is alike in all channels is. Both resolve φ at 8 bits.
EVEN_POINTS = 4096
#: Channels that are interpolated at a time, since there may be tens of millions.
CHANNELS_AT_A_TIME = 1 << 20


class FineResponse:
    """Works out the response and noise of some finer channels, as ``(2, len(bins))``.

    It serves one strategy, and remembers the results that its inputs share.

    Parameters
    ----------
    fine : PFB
        A bank of any length whose window has the shape of the new one.
    factor : int
        The new channels in a recorded one.
    bins : int ndarray
        The new channels that are wanted, from zero frequency in the problem's timestream.
    """

    def __init__(
        self, problem: Problem, fine: PFB, factor: int, bins: np.ndarray
    ) -> None:
        self.problem = problem.widened
        self.fine = fine
        self.factor = factor
        self.bins = bins + np.int64(problem.shift * factor) if problem.shift else bins
        self.wide = 2 * factor <= UNEVEN_POINTS
        count = (
            factor * max(4, -(-UNEVEN_POINTS // factor))
            if self.wide
            else 2 * UNEVEN_POINTS
        )
        self.nu = np.arange(count) / count
        if not self.wide:  # The curves may step where one channel meets the next.
            self.nu = np.insert(self.nu, UNEVEN_POINTS, 0.5 - 1e-9)
        self._found: dict[float | bytes, np.ndarray] = {}

    def of_white(
        self,
        phi: float,
        method: Method,
        mask: np.ndarray | None = None,
        noise: float = 0.0,
    ) -> np.ndarray:
        """Return response and noise for a white sky in a whole band.

        ``mask`` marks any saved samples, and ``noise`` is their error variance over the signal's.
        """
        if phi not in self._found:
            factor = min(self.factor, EVEN_POINTS)
            model = fine_model(
                self.problem.pfb, phi, method, self.fine, factor, mask, noise
            )
            own = np.arange(self.factor) / self.factor
            known = np.arange(factor) / factor
            self._found[phi] = np.array(
                [np.interp(own, known, each, period=1) for each in model[1:]],
                np.float32,
            )
        out = np.empty((2, len(self.bins)), np.float32)
        for lo in range(0, len(self.bins), CHANNELS_AT_A_TIME):
            places = self.bins[lo : lo + CHANNELS_AT_A_TIME] % self.factor
            out[:, lo : lo + CHANNELS_AT_A_TIME] = self._found[phi][:, places]
        return out

    def with_zeros(self, phi: float, method: Method, present: np.ndarray) -> np.ndarray:
        """Return response and noise for a fixed filter, to which all but ``present`` are zeros."""
        from ..solvers.response import filter_response

        if (key := present.tobytes()) not in self._found:
            bank = replace(self.problem.bank, bins=self.problem.bank.bins[present])
            curves = filter_response(bank, phi, eigenvalue_filter(method, phi), self.nu)
            self._found[key] = self._averaged(curves)
        return self._found[key]

    def coloured_response(self, sky: "Sky") -> np.ndarray:
        """Return response and noise for the spectrum-aware solver, given its sky."""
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
            for lo in range(0, len(values), CHANNELS_AT_A_TIME):
                bins = self.bins[lo : lo + CHANNELS_AT_A_TIME] % total
                values[lo : lo + CHANNELS_AT_A_TIME] = np.interp(bins, places, curve)
        return out
