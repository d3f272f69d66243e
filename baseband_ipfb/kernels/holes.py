"""Between whole rows of bins and a list of only those that are missing.

Complex values are pairs of float32. For a real timestream, the rows are those of the
FFT of half the length (see `.real_fft`). Its first and last bins have no mirror, so they
are listed at 1/√2 of their size, which makes `collect` the transpose of `spread`.
"""

from typing import NamedTuple

import numpy as np

from .jit import inlined, loop, unsigned
from .simd.real_fft import tangle, twiddles

ROOT_TWO = np.float32(2**0.5)


class Holes(NamedTuple):
    """Runs of missing bins, which the list holds one after the other."""

    #: The first float of each in its row, and in the list, which has one more for its end.
    column: np.ndarray
    place: np.ndarray
    #: The first run of each row, and the number of all.
    runs: np.ndarray
    #: For a real timestream: the twiddles each way, and room for a row of bins.
    real: bool
    back: np.ndarray
    forth: np.ndarray
    bins: np.ndarray

    @classmethod
    def under(cls, mask: np.ndarray, nfft: int, real: bool) -> "Holes":
        """Find the runs in a mask, ``(n, nbin)``."""
        changes = np.flatnonzero(np.diff(mask, prepend=False, append=False))
        row, column = np.divmod(changes[::2], mask.shape[1] + 1)
        place = np.append(0, np.cumsum(changes[1::2] - changes[::2]))
        runs = np.searchsorted(row, np.arange(len(mask) + 1))
        both = twiddles(nfft, 1), twiddles(nfft, -1)
        bins = np.empty(2 * mask.shape[1], np.float32)
        return cls(2 * column, 2 * place, runs, real, *both, bins)


@inlined
def _copy(source: np.ndarray, at: int, target: np.ndarray, to: int, count: int) -> None:
    for j in range(count):
        target[unsigned(to + j)] = source[unsigned(at + j)]


@loop
def spread(holes: Holes, listed: np.ndarray, rows: np.ndarray) -> None:
    """Put the listed values in their rows, among zeros."""
    place = holes.place
    for t in range(len(rows)):
        bins = holes.bins if holes.real else rows[t]
        for j in range(len(bins)):
            bins[j] = 0
        for n in range(holes.runs[t], holes.runs[t + 1]):
            _copy(listed, place[n], bins, holes.column[n], place[n + 1] - place[n])
        if holes.real:
            for j in (0, len(bins) - 2):
                bins[j], bins[j + 1] = bins[j] * ROOT_TWO, 0
            tangle(bins, holes.back, rows.shape[1] // 2, rows[t])


@loop
def collect(holes: Holes, rows: np.ndarray, listed: np.ndarray) -> None:
    """List the values that rows have in the holes."""
    place = holes.place
    for t in range(len(rows)):
        bins = holes.bins if holes.real else rows[t]
        if holes.real:
            tangle(rows[t], holes.forth, rows.shape[1] // 2, bins)
            for j in (0, len(bins) - 2):
                bins[j], bins[j + 1] = bins[j] / ROOT_TWO, 0
        for n in range(holes.runs[t], holes.runs[t + 1]):
            _copy(bins, holes.column[n], listed, place[n], place[n + 1] - place[n])


@loop
def smooth(holes: Holes, listed: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Convolve each run on its own with real, even ``taps``, given from the middle on."""
    for n in range(len(holes.column)):
        lo, hi = holes.place[n], holes.place[n + 1]
        given, found = listed[lo:hi], out[lo:hi]
        for j in range(len(given)):
            found[j] = taps[0] * given[j]
        for k in range(1, len(taps)):
            tap = taps[k]
            for j in range(len(given) - 2 * k):
                found[j] += tap * given[unsigned(j + 2 * k)]
            for j in range(len(given) - 2 * k):
                found[unsigned(j + 2 * k)] += tap * given[j]
