"""A list of missing bins, and the way from it to the tap sums of their rows and back."""

from collections.abc import Callable

import numpy as np

from ..kernels.holes import ROOT_TWO, Holes, collect, spread
from ..kernels.precision import Precision, between
from ..kernels.scratch import Scratch
from ..kernels.simd.fft import fft
from .block import Bank

#: Real numbers in a row of the lists that conjugate gradients add up.
LIST_WIDTH = 256


def list_of(count: int, values: np.ndarray | None = None) -> np.ndarray:
    """Return room for ``count`` complex numbers as rows of real ones, with these and then zeros."""
    out = np.zeros((-(-2 * count // LIST_WIDTH), LIST_WIDTH), np.float32)
    if values is not None:
        out.ravel().view(np.complex64)[: len(values)] = values
    return out


def on_lists(
    function: Callable[[np.ndarray], np.ndarray], count: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Make a map of ``count`` complex numbers into one of what `list_of` gives."""
    return lambda x: list_of(count, function(x.ravel().view(np.complex64)[:count]))


class MissingBins:
    """The unknowns, given each one's row and bin, in rising order.

    They are held as one *list* of real numbers, which is padded and cut into rows. In it, the end
    bins of a real bank have the scale that `.holes` gives them.
    """

    def __init__(
        self, bank: Bank, rows: np.ndarray, bins: np.ndarray, scratch: Scratch
    ) -> None:
        starts = np.diff(rows, prepend=-1) > 0
        #: The rows that have any, once each.
        self.rows = rows[starts]
        self.holes = Holes.of(np.cumsum(starts) - 1, bins, bank.nfft, bank.real)
        self.bank = bank
        self.scratch = scratch
        self._count = len(bins)
        self._ends = bins[:0]
        if bank.real:
            self._ends = np.flatnonzero((bins == 0) | (2 * bins == bank.nfft))
        # Apart, since `between` may write a little beyond the one while it reads the other.
        shape = len(self.rows), bank.lanes
        self._bins = scratch.array("damaged bins", shape, np.float32)
        self._sums = scratch.array("damaged sums", shape, np.float32)

    def listed(self, values: np.ndarray) -> np.ndarray:
        """Return the list that holds these complex values."""
        out = list_of(self._count, values)
        out.ravel()[2 * self._ends] /= ROOT_TWO
        return out

    def values(self, listed: np.ndarray) -> np.ndarray:
        """Return the complex values that a list holds."""
        out = listed.ravel().view(np.complex64)[: self._count].copy()
        out[self._ends] = out[self._ends].real * ROOT_TWO
        return out

    def tap_sums(self, listed: np.ndarray) -> np.ndarray:
        """Return the `rows` that hold only the listed bins, valid until the next step."""
        # The FFT of half the length gives half of a real frame.
        spread(self.holes, (1 + self.bank.real) * listed.ravel(), self._bins)
        self._transform(self._bins, 1, self._sums)
        return self._sums

    def projected(
        self,
        precision: Precision,
        d: np.ndarray,
        column: int,
        given: np.ndarray,
        gone: np.ndarray,
    ) -> np.ndarray:
        """Return ``Π K⁻¹ d`` as a list. The arguments are those of `~.precision.between`."""
        between(precision, d, column, given, self.rows, gone, self._bins)
        self._transform(self._bins, -1, self._sums)
        listed = list_of(self._count)
        collect(self.holes, self._sums, listed.ravel())
        listed /= self.bank.nfft
        return listed

    def _transform(self, source: np.ndarray, sign: int, target: np.ndarray) -> None:
        fft(source.view(np.complex64), sign, self.scratch, target.view(np.complex64))
