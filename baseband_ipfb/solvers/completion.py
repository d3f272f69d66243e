"""The expected values of channels that are missing from part of a spectrum.

With K the covariance of the tap sums d, and Π the projection on what is missing, the
expectation u makes ``Π K⁻¹ (d + u)`` zero. Conjugate gradients solve that for a list
of the missing bins, and touch only the rows that have any. `.long_gaps` spares them the
middle of a long gap in a few channels.
"""

import numpy as np
import scipy.linalg

from ..kernels.cholesky import ranges_near
from ..kernels.holes import Holes, collect, smooth, spread
from ..kernels.precision import Precision, between
from ..kernels.scratch import Scratch
from ..kernels.simd.fft import fft
from ..kernels.simd.vector import WIDE
from . import long_gaps
from .block import Bank, Block
from .iteration import conjugate_gradients

#: Relative residual at which to stop; quantization alone leaves far larger errors.
COMPLETION_RESIDUAL = 2e-4
#: A limit that only ill-posed gaps reach. Lost packets take about ten steps.
MAX_STEPS = 100
#: Bins on either side that the preconditioner takes in; for speed only.
PRECONDITIONER_BINS = 2


def complete(
    block: Block,
    i: int,
    d: np.ndarray,
    missing: np.ndarray,
    precision: Precision,
    reach: int,
) -> None:
    """Add to input i's tap sums what its partly missing spectra are expected to lack.

    Parameters
    ----------
    d : ndarray, shape (n, ninput, nfft)
        The whole block's tap sums, from `.Block.paths`. They are changed in place.
    missing : bool ndarray, shape (n, ninput, nchan)
        What its partly missing spectra lack, from the same call.
    precision : Precision
        K⁻¹.
    reach : int
        The frames that the filter remembers.
    """
    bank = block.bank
    lost = block.lost[:, i]
    lanes = d.view(np.float32)
    partly = block.partial(block.first, block.last)[:, i]
    # K is banded, so what lies deeper in a gap is expected to be zero, as it is already.
    npole = len(bank.window) - 1
    near_data = np.convolve(lost < 1, np.ones(2 * npole + 1))[npole:][: len(lost)] > 0
    counted = block.weight[i] != 0
    partly[partly] = (missing[partly, i] & counted).any(1)
    damaged = np.flatnonzero(partly | (lost == 1) & near_data)
    taps = _preconditioner(bank, precision)
    for lo, hi in ranges_near(np.flatnonzero(partly), reach, 0, len(d)):
        rows = damaged[(lo <= damaged) & (damaged < hi)]
        mask = np.zeros((len(rows), bank.lanes // 2 + bank.real), bool)
        mask[:, bank.bins] = missing[rows, i] & counted
        mask[~partly[rows]] = True
        given = lanes.reshape(len(d), -1), i * bank.lanes
        left = np.ones(len(rows), bool)
        for some, deep in long_gaps.steady_rows(rows, mask, reach):
            bins = mask[some[0]]
            # The end bins of a real bank have no imaginary part, and so no such kernel.
            if partly[rows[some[0]]] and not (bank.real and (bins[0] or bins[-1])):
                kernel = _kernel(bank, precision, bins, reach, block.scratch)
                steady = MissingBins(
                    bank, precision, rows[some], mask[some], block.scratch
                )
                lanes[rows[some[deep]], i] += steady.filtered(*given, kernel)[deep]
                left[some[deep]] = False
        rows = rows[left]
        unknown = MissingBins(bank, precision, rows, mask[left], block.scratch)
        lanes[rows[partly[rows]], i] += unknown.solve(*given, taps)[partly[rows]]


def _kernel(
    bank: Bank, precision: Precision, bins: np.ndarray, reach: int, scratch: Scratch
) -> np.ndarray:
    """Return the `~.long_gaps.inverse_kernel` for a gap in the bins of this mask."""
    nbin = int(bins.sum())
    rows = np.arange(long_gaps.probe_rows(nbin, reach))
    probe = MissingBins(bank, precision, rows, np.tile(bins, (len(rows), 1)), scratch)
    return long_gaps.inverse_kernel(
        lambda values: probe.by_row(probe.matrix(probe.listed(values))), nbin, reach
    )


def _preconditioner(bank: Bank, precision: Precision) -> np.ndarray:
    """Return a short convolution across bins that nearly undoes K⁻¹ within one row.

    There K⁻¹ is a convolution too. The square of its prediction-error filter is close
    to its inverse, and is always positive.
    """
    diagonal = precision.table[precision.base[:-1]].ravel()[: bank.lanes]
    paths = diagonal[:: bank.lanes // bank.nfft].astype(float)
    lags = np.fft.rfft(paths).real[: min(PRECONDITIONER_BINS, bank.nfft // 2) + 1]
    error = scipy.linalg.solve_toeplitz(lags / lags[0], np.eye(len(lags))[0])
    return np.correlate(error, error, "full")[len(lags) - 1 :].astype(np.float32)


class MissingBins:
    """The unknowns: the bins under ``mask``, ``(len(rows), nbin)``, in a block's ``rows``.

    They are held as one list of real numbers, which is padded and cut into rows for the kernels.
    """

    def __init__(
        self,
        bank: Bank,
        precision: Precision,
        rows: np.ndarray,
        mask: np.ndarray,
        scratch: Scratch,
    ) -> None:
        self.precision = precision
        self.rows = rows
        self.scratch = scratch
        self.holes = Holes.under(mask, bank.nfft, bank.real)
        self.shape = -(-self.holes.place[-1] // (4 * WIDE)), 4 * WIDE
        # Apart, since `between` may write a little beyond the one while it reads the other.
        self.bins = scratch.array("damaged bins", (len(rows), bank.lanes), np.float32)
        self.sums = scratch.array("damaged sums", (len(rows), bank.lanes), np.float32)

    def _transform(self, source: np.ndarray, sign: int, target: np.ndarray) -> None:
        fft(source.view(np.complex64), sign, self.scratch, target.view(np.complex64))

    def _tap_sums(self, listed: np.ndarray) -> np.ndarray:
        """Return the rows that hold only these bins, valid until the next step."""
        spread(self.holes, listed.ravel(), self.bins)
        self._transform(self.bins, 1, self.sums)
        return self.sums

    def _projected(self, d: np.ndarray, column: int, given: np.ndarray) -> np.ndarray:
        """Return ``Π K⁻¹ d``, for tap sums that are zero but in the ``given`` rows."""
        between(self.precision, d, column, given, self.rows, self.bins)
        self._transform(self.bins, -1, self.sums)
        listed = np.zeros(self.shape, np.float32)
        collect(self.holes, self.sums, listed.ravel())
        return listed

    def matrix(self, listed: np.ndarray) -> np.ndarray:
        """Return ``Π K⁻¹ u`` for a list u."""
        return self._projected(self._tap_sums(listed), 0, self.rows)

    def by_row(self, listed: np.ndarray) -> np.ndarray:
        """Return a list as ``(nrow, 2·nbin)``. All rows must lack the same bins."""
        return listed.ravel()[: self.holes.place[-1]].reshape(len(self.rows), -1)

    def listed(self, values: np.ndarray) -> np.ndarray:
        """Return the list that `by_row` makes these values of."""
        out = np.zeros(self.shape, np.float32)
        self.by_row(out)[...] = values
        return out

    def filtered(self, d: np.ndarray, column: int, kernel: np.ndarray) -> np.ndarray:
        """Return what `solve` does deep in a long gap, given its `~.long_gaps.inverse_kernel`."""
        r = -self.by_row(self._projected(d, column, np.arange(len(d))))
        return self._tap_sums(self.listed(long_gaps.convolved(kernel, self.rows, r)))

    def solve(self, d: np.ndarray, column: int, taps: np.ndarray) -> np.ndarray:
        """Return u for each of `rows`, as the real numbers of a frame.

        ``d``, ``(n, any)``, has the input's tap sums from this ``column`` on. ``taps`` are
        the preconditioner's.
        """

        def precondition(listed: np.ndarray) -> np.ndarray:
            out = np.zeros_like(listed)
            smooth(self.holes, listed.ravel(), taps, out.ravel())
            return out

        r = -self._projected(d, column, np.arange(len(d)))
        found = conjugate_gradients(
            self.matrix, r, COMPLETION_RESIDUAL, MAX_STEPS, precondition
        )[0]
        return self._tap_sums(found)
