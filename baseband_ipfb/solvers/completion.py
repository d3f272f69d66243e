"""The expected values of what is missing from a block's tap sums.

With K the covariance of the tap sums d, and Π the projection on what is missing, the
expectation u makes ``Π K⁻¹ (d + u)`` zero. Spectra that are *gone*, or wholly missing, are left
out of K, and so need no iteration. For the rest, conjugate gradients solve for a list of the
missing bins. Long gaps come first, by `.long_gaps`, which needs only their own channels. What
is left is near a short gap or a spectrum that is gone, and each step transforms only those rows.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..kernels.holes import gap_lengths, smooth
from ..kernels.precision import Precision, between
from ..kernels.scratch import Scratch
from ..support.ranges import within
from .block import Bank
from .iteration import conjugate_gradients
from .long_gaps import LONG_GAP, Coupling, LongGaps, padded, pieces
from .missing_bins import MissingBins, list_of, on_lists

#: Relative residual at which to stop; quantization alone leaves far larger errors.
COMPLETION_RESIDUAL = 2e-4
#: A limit that only ill-posed gaps reach. Lost packets take about ten steps.
MAX_STEPS = 100
#: Bins on either side that the preconditioner takes in; for speed only.
PRECONDITIONER_BINS = 2
#: From this many coupled pairs of channels for each bin, long gaps are solved faster by
#: transforming whole spectra.
MOST_PAIRS = 8
NO_ROWS = np.zeros(0, int)


class Missing(NamedTuple):
    """What one input's spectra lack."""

    #: The row and the channel of each value that is missing from part of a spectrum, by row.
    rows: np.ndarray
    channels: np.ndarray
    #: The rows that are wholly missing, rising.
    gone: np.ndarray

    @classmethod
    def under(cls, rows: np.ndarray, mask: np.ndarray, gone: np.ndarray) -> Self:
        """List what a mask, ``(len(rows), nchan)``, says that these rows lack."""
        places = np.flatnonzero(mask)
        t = places // mask.shape[1]
        return cls(rows[t], places - t * mask.shape[1], gone)

    @classmethod
    def among(cls, rows: np.ndarray, mask: np.ndarray, alive: np.ndarray) -> Self:
        """Do as `under`, for the channels that are ``alive``. A row that lacks them all is gone."""
        mask = mask & alive
        gone = mask.all(1) if alive.all() else (mask == alive).all(1)
        mask[gone] = False
        return cls.under(rows, mask, rows[gone])


class Completion:
    """Finds what input i of some tap sums is expected to lack.

    Parameters
    ----------
    d : ndarray, shape (n, ninput, nfft)
        The tap sums, with zeros for the missing values. Some or all of those are added to it.
    precision : Precision
        K⁻¹.
    reach : int
        The frames that the filter remembers.
    """

    def __init__(
        self,
        bank: Bank,
        d: np.ndarray,
        i: int,
        precision: Precision,
        reach: int,
        scratch: Scratch,
    ) -> None:
        self.bank = bank
        self.precision = precision
        self.reach = reach
        self.scratch = scratch
        self._lanes = d.view(np.float32).reshape(len(d), -1)
        self._column = i * bank.lanes
        self._own = d.view(np.float32)[:, i]

    def of_parts(self, missing: Missing, everywhere: bool) -> np.ndarray:
        """Return the expected values that partly missing spectra lack, times their weights.

        They are added to the tap sums ``everywhere``, or else only as far as `of_gone` needs.
        """
        if not len(missing.rows):
            return np.zeros(0, np.complex64)
        bins = self.bank.bins[missing.channels]
        rows = missing.rows
        order: slice | np.ndarray = slice(None)
        if (np.diff(self.bank.bins) < 0).any():
            order = np.argsort(rows * self.bank.nfft + bins, kind="stable")
        bins = bins[order]
        long = self._in_long_gaps(rows, bins, missing.gone)
        found = np.zeros(len(rows), np.complex64)
        settled = long & ~self._near(np.append(rows[~long], missing.gone), 1)[rows]
        solved = self._solve_long_gaps(rows, bins, long, settled, missing.gone, found)
        left = np.append(rows[~solved], missing.gone)
        known = solved & (everywhere or self._near(left, 2)[rows])
        if known.any():
            unknown = MissingBins(self.bank, rows[known], bins[known], self.scratch)
            self._own[unknown.rows] += unknown.tap_sums(unknown.listed(found[known]))
        if (again := self._near(left, 1)[rows]).any():
            found[again] += self._solve_rows(
                rows[again], bins[again], long[again], missing.gone
            )
        out = np.empty_like(found)
        out[order] = found
        return out

    def of_gone(self, gone: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows among those ``gone`` whose expectation is not zero, and its tap sums.

        What partly missing spectra lack must have been added, by `of_parts`.
        """
        count = len(self._lanes)
        # K is banded, so what lies deeper in a gap has nothing in common with any data.
        npole = len(self.bank.window) - 1
        present = np.ones(count, bool)
        present[gone] = False
        rows = gone[within(present, npole)[gone]]
        out = self.scratch.array("gone sums", (len(rows), self.bank.lanes), np.float32)
        if len(rows):
            beyond = np.r_[-npole:0, gone, count : count + npole]
            given = self._lanes, self._column, np.arange(count)
            between(self.precision, *given, rows, beyond, out)
        return rows, out.view(self.bank.dtype)

    def _near(self, rows: np.ndarray, reaches: int) -> np.ndarray:
        """Say which of all rows lie within so many times the filter's memory of these."""
        marked = np.zeros(len(self._lanes), bool)
        marked[rows] = True
        return within(marked, reaches * self.reach)

    def _in_long_gaps(
        self, rows: np.ndarray, bins: np.ndarray, gone: np.ndarray
    ) -> np.ndarray:
        """Say which values lie in a long gap of their bin. Rows that are gone do not end one."""
        recorded = np.ones(len(self._lanes), int)
        recorded[gone] = 0
        lengths = np.empty(len(rows), int)
        work = np.full((2, self.bank.nfft), -2)
        gap_lengths(np.cumsum(recorded)[rows], bins, work, lengths)
        return lengths >= LONG_GAP

    @cached_property
    def _coupling(self) -> Coupling:
        return Coupling(self.bank, self.precision)

    def _residual(self, unknown: MissingBins, gone: np.ndarray) -> np.ndarray:
        """Return ``−Π K⁻¹ d``, as a list."""
        given = self._lanes, self._column, np.arange(len(self._lanes))
        return -unknown.projected(self.precision, *given, gone)

    def _solve_long_gaps(
        self,
        rows: np.ndarray,
        bins: np.ndarray,
        long: np.ndarray,
        settled: np.ndarray,
        gone: np.ndarray,
        found: np.ndarray,
    ) -> np.ndarray:
        """Solve for the ``long`` values as if nothing else were missing, and say which were.

        The results go into ``found``. They are right for those that are ``settled``, far from
        all other loss, so pieces of time that have none of those are skipped.
        """
        solved = np.zeros(len(rows), bool)
        if not settled.any():
            return solved
        which = np.flatnonzero(long)
        rows, bins, settled = rows[which], bins[which], settled[which]
        unknown = MissingBins(self.bank, rows, bins, self.scratch)
        residual = unknown.values(self._residual(unknown, NO_ROWS))
        reach = self.reach
        for start, stop in pieces(unknown.rows, reach):
            limits = np.array([start - reach, start, stop, stop + reach])
            lo, first, last, hi = np.searchsorted(rows, limits)
            if not settled[first:last].any():
                continue
            also = gone[slice(*np.searchsorted(gone, limits[::3]))]
            values = self._solve_piece(
                rows[lo:hi] - limits[0],
                bins[lo:hi],
                residual[lo:hi],
                also - limits[0],
                stop - start + 2 * reach,
            )
            if values is not None:
                found[which[first:last]] = values[first - lo : last - lo]
                solved[which[first:last]] = True
        return solved

    def _solve_piece(
        self,
        times: np.ndarray,
        bins: np.ndarray,
        residual: np.ndarray,
        gone: np.ndarray,
        length: int,
    ) -> np.ndarray | None:
        """Solve for long gaps in a piece of time, unless they are in too many channels."""
        bank = self.bank
        coupling = self._coupling
        if (
            bank.real
        ):  # A channel is also coupled to the mirror images of those near an end.
            inwards = np.minimum(bins, bank.nfft // 2 - bins)
            mirrored = (inwards > 0) & (inwards <= coupling.width)
            times = np.append(times, times[mirrored])
            bins = np.append(bins, bank.nfft - bins[mirrored])
            residual = np.append(residual, residual[mirrored].conj())
        # The channels are missing from spectra that are gone too, and from those that round the
        # length up. With no breaks there, a gap that fills the piece needs no iteration.
        counts = np.bincount(bins)
        ending = np.arange(length, padded(length))
        for rows, channels in (
            (gone, counts > 0),
            (ending, counts + len(gone) == length),
        ):
            times = np.append(times, rows.repeat(channels.sum()))
            bins = np.append(bins, np.tile(np.flatnonzero(channels), len(rows)))
        gaps = LongGaps(coupling, times, bins, length, self.scratch)
        if len(gaps.pairs()[0]) > MOST_PAIRS * bank.lanes // 2:
            return None
        if gaps.endless:
            return gaps.preconditioner()(
                np.pad(residual, (0, len(bins) - len(residual)))
            )
        found = conjugate_gradients(
            on_lists(gaps.matrix(), len(bins)),
            list_of(len(bins), residual),
            COMPLETION_RESIDUAL,
            MAX_STEPS,
            on_lists(gaps.preconditioner(), len(bins)),
        )[0]
        return found.ravel().view(np.complex64)

    def _solve_rows(
        self, rows: np.ndarray, bins: np.ndarray, long: np.ndarray, gone: np.ndarray
    ) -> np.ndarray:
        """Solve for any values, by transforming their rows, and add them to the tap sums."""
        unknown = MissingBins(self.bank, rows, bins, self.scratch)
        taps = _preconditioner(self.bank, self.precision)
        along_time = None
        if long.any():
            # Rows that are far apart need not be so in the preconditioner.
            steps = np.diff(rows[long], prepend=rows[long][0]).clip(max=LONG_GAP)
            times = np.cumsum(steps)
            length = max(times[-1] + LONG_GAP, 4 * self.reach)
            gaps = LongGaps(self._coupling, times, bins[long], length, self.scratch)
            along_time = gaps.preconditioner()
        places = np.flatnonzero(long)

        def precondition(listed: np.ndarray) -> np.ndarray:
            out = np.zeros_like(listed)
            given, found = (each.ravel().view(np.complex64) for each in (listed, out))
            if len(places) < len(long):
                short = given.copy()
                short[places] = 0
                smooth(unknown.holes, short.view(np.float32), taps, out.ravel())
            if along_time:
                found[places] = along_time(given[places])
            return out

        def matrix(listed: np.ndarray) -> np.ndarray:
            sums = unknown.tap_sums(listed)
            return unknown.projected(self.precision, sums, 0, unknown.rows, gone)

        residual = self._residual(unknown, gone)
        found = conjugate_gradients(
            matrix, residual, COMPLETION_RESIDUAL, MAX_STEPS, precondition
        )[0]
        self._own[unknown.rows] += unknown.tap_sums(found)
        return unknown.values(found)


def _preconditioner(bank: Bank, precision: Precision) -> np.ndarray:
    """Return a short convolution across bins that nearly undoes K⁻¹ within one row.

    There K⁻¹ is a convolution too. The square of its prediction-error filter is close
    to its inverse, and is always positive.
    """
    from scipy.linalg import solve_toeplitz

    diagonal = precision.table[precision.base[:-1]].ravel()[: bank.lanes]
    paths = diagonal[:: bank.lanes // bank.nfft].astype(float)
    count = min(PRECONDITIONER_BINS, bank.nfft // 2) + 1
    lags = np.fft.rfft(paths, norm="forward").real[:count]
    error = solve_toeplitz(lags, np.eye(count)[0])
    taps = np.correlate(error, error, "full")[count - 1 :] / error[0]
    return taps.astype(np.float32)
