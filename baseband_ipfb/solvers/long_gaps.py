"""The equations of `.completion` for channels that are missing for many spectra in a row.

K⁻¹ couples two values by a function of their lag and of the distance between their bins, and it
dies away with both. So it acts on the missing channels alone: an FFT of each along time, and a sum
over those nearby. Nothing is done for the rest of the band. In a gap that never ended, the inverse
of that sum would be the answer, which makes it a good preconditioner for any long gap.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise

import numpy as np
import scipy.fft

from ..kernels.cholesky import ranges_near
from ..kernels.holes import convolve_places
from ..kernels.precision import Precision
from ..kernels.scratch import Scratch, fast_length
from ..kernels.simd.rows import rows as rows_of
from ..kernels.simd.vector import NARROW
from ..support.ranges import members
from .block import Bank

#: A gap is long from this many spectra; for speed only.
LONG_GAP = 16
#: Bins are coupled as far as K⁻¹ has this root sum of squares. Its eigenvalues are about 1 or more.
WEAKEST_COUPLING = 3e-5
#: Adjacent channels that the preconditioner takes together; for speed only.
MOST_ADJACENT = 8
#: The spectra in a piece of time: at least so many, and so many times those that the filter
#: remembers, which are spoilt at either end; for speed only.
PIECE, PIECE_REACHES = 2560, 10
#: Sets of gains that are kept; for speed only.
KEPT_GAINS = 4


class Coupling:
    """K⁻¹ by lag and by the distance between bins, and its inverse among adjacent channels."""

    def __init__(self, bank: Bank, precision: Precision) -> None:
        self.nfft = bank.nfft
        table = precision.table
        lanes = np.zeros(
            (precision.span.max(), len(precision.span), table.shape[1]), "f4"
        )
        for strip, (base, span) in enumerate(
            zip(precision.base, precision.span, strict=False)
        ):
            lanes[:span, strip] = table[base : base + span]
        paths = lanes.reshape(len(lanes), -1)[:, : bank.lanes : bank.lanes // bank.nfft]
        #: For each distance, modulo nfft, its values at lags from 0 on. It is even in the lag.
        self._lags = scipy.fft.fft(paths, norm="forward").T
        sizes = np.linalg.norm(self._lags[: bank.nfft // 2 + 1], axis=1)
        #: The farthest that bins are coupled.
        self.width = int(np.flatnonzero(sizes > WEAKEST_COUPLING).max(initial=0))
        self._inverse_lags = cache(partial(_inverse_lags, self._lags))
        #: The last gains, since most pieces of time lack the same channels as the one before.
        self._recent: dict[tuple, np.ndarray] = {}

    def gains(self, distances: np.ndarray, length: int) -> np.ndarray:
        """Return K⁻¹ for these distances, as `~.holes.mix` takes it for an FFT of this length."""
        return self._spectra(self._lags[distances], length)

    def inverse_gains(self, counts: list[int], length: int) -> np.ndarray:
        """Return the inverse of `gains` among so many adjacent channels, for each count in turn.

        Each has a row for every pair of its channels.
        """
        return self._spectra(np.vstack([*map(self._inverse_lags, counts)]), length)

    def _spectra(self, lags: np.ndarray, length: int) -> np.ndarray:
        key = lags.tobytes(), length
        if key not in self._recent:
            if len(self._recent) > KEPT_GAINS:
                del self._recent[next(iter(self._recent))]
            gains = _even_spectra(lags / np.float32(length), length)
            self._recent[key] = np.stack([gains.real, gains.imag], 1)
        return self._recent[key]


def _inverse_lags(lags: np.ndarray, count: int) -> np.ndarray:
    """Return the inverse of K⁻¹ among adjacent channels, ``(count², nlag)``, given its lags."""
    # It forgets as soon as K⁻¹ does, so a few frequencies show it.
    nlag = lags.shape[1]
    places = np.arange(count)
    gains = _even_spectra(lags[(places[:, None] - places).ravel()], 2 * nlag)
    matrices = gains.T[: nlag + 1].reshape(-1, count, count)
    inverse = np.linalg.inv(matrices).reshape(nlag + 1, -1).T
    return scipy.fft.ifft(np.hstack([inverse, inverse[:, -2:0:-1]]))[:, :nlag]


def _even_spectra(lags: np.ndarray, length: int) -> np.ndarray:
    """Return the FFTs of even functions, each given for lags from 0 on."""
    lags = lags[:, : (length + 1) // 2]
    series = np.zeros((len(lags), length), np.complex64)
    series[:, : lags.shape[1]] = lags
    series[:, : -lags.shape[1] : -1] = lags[:, 1:]
    return scipy.fft.fft(series, overwrite_x=True)


class LongGaps:
    """Missing values at these ``times`` and ``bins``. Time wraps round at `padded` ``length``.

    The maps that it gives take and return a complex number for each value.
    """

    def __init__(
        self,
        coupling: Coupling,
        times: np.ndarray,
        bins: np.ndarray,
        length: int,
        scratch: Scratch,
    ) -> None:
        self.coupling = coupling
        self.length = padded(length)
        self.scratch = scratch
        missing = np.bincount(bins) > 0
        self.bins = np.flatnonzero(missing)
        self._places = (np.cumsum(missing) - 1)[bins] * self.length + times

    @property
    def endless(self) -> bool:
        """Whether the `preconditioner` is exact: a few adjacent channels are always missing."""
        count = len(self.bins)
        few = np.ptp(self.bins) < count <= MOST_ADJACENT
        return bool(few and len(self._places) == count * self.length)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of missing channels that are coupled, as indices into `bins`."""
        bins, nfft, width = self.bins, self.coupling.nfft, self.coupling.width
        ring = np.concatenate([bins - nfft, bins, bins + nfft])
        lo = np.searchsorted(ring, bins - min(width, (nfft - 1) // 2))
        i, j = members(lo, np.searchsorted(ring, bins + width, "right"))
        return i, j % len(bins)

    def matrix(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return ``Π K⁻¹``, if no spectrum is wholly missing."""
        i, j = self.pairs()
        distances, which = np.unique(self.bins[i] - self.bins[j], return_inverse=True)
        return self._map(
            self.coupling.gains(distances, self.length), np.stack([i, j, which], 1)
        )

    def preconditioner(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return what undoes `matrix` deep in a gap, for adjacent channels with no others near."""
        terms = []
        firsts: dict[int, int] = {}
        ends = np.flatnonzero(np.diff(self.bins, prepend=-2, append=-2) != 1).tolist()
        for start, stop in pairwise(ends):
            for first in range(start, stop, MOST_ADJACENT):
                count = min(MOST_ADJACENT, stop - first)
                firsts.setdefault(count, sum(each**2 for each in firsts))
                terms += [
                    (first + n // count, first + n % count, firsts[count] + n)
                    for n in range(count**2)
                ]
        gains = self.coupling.inverse_gains(list(firsts), self.length)
        return self._map(gains, np.array(terms))

    def _map(
        self, gains: np.ndarray, terms: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the convolution that has these gains and terms, as `~.holes.mix` names them."""
        shape = len(self.bins), 2 * self.length
        plan = rows_of(self.length)

        def apply(values: np.ndarray) -> np.ndarray:
            x = self.scratch.array("long gaps", (2, *shape), np.float32)
            work = self.scratch.array("fft", (plan.down.rows + 8, NARROW), np.float32)
            out = np.empty(len(self._places), np.complex64)
            convolve_places(values, self._places, gains, terms, plan, work, x, out)
            return out

        return apply


def padded(length: int) -> int:
    """Return the length, from this one on, at which `LongGaps` wraps round."""
    return 32 * fast_length(-(-length // 32))


def pieces(rows: np.ndarray, reach: int) -> Iterator[tuple[int, int]]:
    """Yield ranges that cover these rising rows, and are solved with ``reach`` more at each end."""
    most = max(PIECE, PIECE_REACHES * reach) - 2 * reach
    for lo, hi in ranges_near(rows, reach, -reach, rows[-1] + reach + 1):
        count = -(-(hi - lo - 2 * reach) // most)
        limits = np.linspace(lo + reach, hi - reach, count + 1).astype(int)
        yield from pairwise(limits.tolist())
