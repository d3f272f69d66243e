"""Between whole rows of bins and a list of only those that are missing, and loops over lists.

Complex values are pairs of float32. For a real timestream, the rows are those of the
FFT of half the length (see `.real_fft`). Its first and last bins have no mirror, so they
are listed at 1/√2 of their size, which makes `collect` the transpose of `spread`.
"""

from typing import NamedTuple

import numpy as np

from .jit import inlined, inner, loop, unsigned
from .simd.real_fft import tangle, twiddles
from .simd.rows import Rows, transform_row
from .simd.vector import NARROW, alternating, doubled, like, load_narrow, store, swapped

ROOT_TWO = np.float32(2**0.5)
#: The rows that `gather` copies at a time; for speed only.
GATHERED_ROWS = 256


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
    def of(cls, rows: np.ndarray, bins: np.ndarray, nfft: int, real: bool) -> "Holes":
        """Find the runs among missing values, given each one's row and bin, in rising order."""
        starts = np.flatnonzero(np.diff(rows * (nfft + 2) + bins, prepend=-2) != 1)
        place = np.append(starts, len(bins))
        runs = np.append(0, np.cumsum(np.bincount(rows[starts])))
        both = twiddles(nfft, 1), twiddles(nfft, -1)
        room = np.empty(nfft + 2 if real else 0, np.float32)
        return cls(2 * bins[starts], 2 * place, runs, real, *both, room)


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


@loop
def gap_lengths(
    rows: np.ndarray, bins: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Find for how many consecutive rows each missing value's bin is missing.

    The values come in the order of their ``rows``. ``work`` is ``(2, nbin)``, and holds −2.
    """
    latest, count = work[0], work[1]
    for n in range(len(rows)):
        k = bins[n]
        count[k] = count[k] + 1 if latest[k] == rows[n] - 1 else 1
        latest[k] = rows[n]
        out[n] = count[k]
    # Going back, the last value of a gap comes first, and has its length.
    for n in range(len(rows) - 1, -1, -1):
        k = bins[n]
        if latest[k] != rows[n] + 1:
            count[k] = out[n]
        latest[k] = rows[n]
        out[n] = count[k]


@loop
def convolve_places(
    values: np.ndarray,
    places: np.ndarray,
    gains: np.ndarray,
    terms: np.ndarray,
    plan: Rows,
    work: np.ndarray,
    rooms: np.ndarray,
    out: np.ndarray,
) -> None:
    """Put complex values at ``places`` in rows of zeros, `mix` their FFTs, and take them back.

    ``rooms`` is work space for two such sets of rows, and ``work`` that of the ``plan``.
    """
    x, y = rooms[0], rooms[1]
    x[:] = 0
    for n in range(len(places)):
        at = unsigned(2 * places[n])
        x.flat[at], x.flat[at + unsigned(1)] = values[n].real, values[n].imag
    for k in range(len(x)):
        transform_row(x[k], np.int64(-1), plan, work, y[k])
    mix(gains, terms, y, x)
    for k in range(len(x)):
        transform_row(x[k], np.int64(1), plan, work, x[k])
    for n in range(len(places)):
        at = unsigned(2 * places[n])
        out[n] = complex(x.flat[at], x.flat[at + unsigned(1)])


@inner
def mix(gains: np.ndarray, terms: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Set ``out[i]`` to the sum of ``gains[n] · x[j]`` over the ``terms``, rows of (i, j, n).

    The terms are sorted by i, and every row of ``out`` has some. The rows of x and ``out`` are
    whole vectors long. ``gains``, ``(any, 2, length)``, has real and imaginary parts apart.
    """
    zero = like(load_narrow(x, 0), 0)
    length = x.shape[1]
    signs = alternating(-1, 1)
    for m in range(len(terms)):
        i, j, n = terms[m, 0], terms[m, 1], terms[m, 2]
        fresh = m == 0 or terms[m - 1, 0] != i
        for f in range(0, length, NARROW):
            value = load_narrow(x, j * length + f)
            re = doubled(gains, n * length + f // 2)
            im = doubled(gains, n * length + (length + f) // 2)
            total = zero if fresh else load_narrow(out, i * length + f)
            store(out, i * length + f, total + re * value + im * signs * swapped(value))


@loop
def gather(
    x: np.ndarray, rows: np.ndarray, columns: np.ndarray, width: int, out: np.ndarray
) -> None:
    """Set ``out[t, k] = x[rows[t] + columns[k]]``, or zero for a negative column.

    ``width`` columns are copied together, which should be few if they lie far apart.
    """
    for top in range(0, len(rows), GATHERED_ROWS):
        for left in range(0, len(columns), width):
            for t in range(top, min(top + GATHERED_ROWS, len(rows))):
                first, own = rows[unsigned(t)], out[unsigned(t)]
                for k in range(left, min(left + width, len(columns))):
                    column = columns[unsigned(k)]
                    own[unsigned(k)] = x[unsigned(first + column)] if column >= 0 else 0
