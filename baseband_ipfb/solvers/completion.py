"""The expected values of channels that are missing from part of a spectrum.

With K the covariance of the tap sums d, and Π the projection on what is missing, the
expectation u makes ``Π K⁻¹ (d + u)`` zero. Conjugate gradients solve that, and the
white solver's two recursions apply K⁻¹.
"""

from functools import partial

import numpy as np
import scipy.fft

from ..kernels.cholesky import stretches
from ..kernels.recursion import precision
from ..kernels.simd.vector import WIDE
from .block import Bank
from .iteration import conjugate_gradients
from .steady import Filter

#: Relative residual at which to stop; quantization alone leaves far larger errors.
TOLERANCE = 2e-4
MAX_STEPS = 100


def complete(
    spectra: np.ndarray,
    d: np.ndarray,
    bank: Bank,
    weight: np.ndarray,
    steady: Filter,
    reach: int,
) -> None:
    """Replace NaN in the spectra of one input that are only partly missing.

    Parameters
    ----------
    spectra : complex64 ndarray, shape (n, nchan)
    d : ndarray, shape (n, nfft)
        Their tap sums, with zeros for NaN.
    weight : ndarray, shape (nchan,)
    reach : int
        The frames that it remembers.
    """
    missing = ~np.isfinite(spectra)
    whole = missing.all(1)
    partly = missing.any(1) & ~whole
    undo = np.divide(1, bank.nfft * weight, np.zeros_like(weight), where=weight != 0)
    for lo, hi in stretches(np.flatnonzero(partly), reach, 0, len(spectra)):
        rows = np.flatnonzero(missing[lo:hi].any(1))
        mask = np.zeros(
            (len(rows), bank.nfft // 2 + 1 if bank.real else bank.nfft), bool
        )
        mask[:, bank.bins] = missing[lo + rows]
        mask[whole[lo + rows]] = True
        unknown = Unknown(bank, steady, rows, mask, hi - lo)
        values = unknown.analyse(unknown.solve(d[lo:hi]))[:, bank.bins] * undo
        wanted = missing[lo + rows] & partly[lo + rows, None]
        spectra[lo + rows] = np.where(wanted, values, spectra[lo + rows])


class Unknown:
    """The bins under ``mask`` in these ``rows`` of a stretch of ``length`` spectra."""

    def __init__(
        self,
        bank: Bank,
        steady: Filter,
        rows: np.ndarray,
        mask: np.ndarray,
        length: int,
    ) -> None:
        self.bank, self.rows, self.mask, self.length = bank, rows, mask, length
        self.poles = steady.table[:, : len(bank.window) - 1].copy()
        self.scale = steady.scale

    def analyse(self, d: np.ndarray) -> np.ndarray:
        """Return the bins of tap sums, which are given as real lanes."""
        return (
            scipy.fft.rfft(d) if self.bank.real else scipy.fft.fft(d.view(np.complex64))
        )

    def _apply(self, d: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return ``Π K⁻¹ d``, for tap sums that are zero but in ``rows``."""
        lanes = self.bank.lanes
        d = np.pad(d, [(0, 0), (0, -lanes % WIDE)]) if lanes % WIDE else d
        z = (
            precision(d, rows, self.rows, self.length, self.poles)[:, :lanes]
            * self.scale
        )
        bins = self.analyse(z) * self.mask
        return (
            scipy.fft.irfft(bins)
            if self.bank.real
            else scipy.fft.ifft(bins).view(np.float32)
        )

    def solve(self, d: np.ndarray) -> np.ndarray:
        """Return u in `rows`, as real lanes."""
        r = -self._apply(
            np.ascontiguousarray(d).view(np.float32), np.arange(self.length)
        )
        matrix = partial(self._apply, rows=self.rows)
        return conjugate_gradients(matrix, r, TOLERANCE, MAX_STEPS)[0]
