"""The spectra around one input's gaps, put end to end so that one solve serves many gaps."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..kernels.holes import gather
from ..kernels.scratch import Scratch
from ..support.ranges import members, within
from .completion import Missing

#: Values that are solved at a time, unless their padding alone is more; for speed only.
JOINED_VALUES = 1 << 21
#: Channels that are copied together if each has a row of its own; for speed only.
COLUMNS_APART = 8


class Strided(NamedTuple):
    """``length`` spectra, of which channel k of number t is ``values[t · step + columns[k]]``."""

    values: np.ndarray
    length: int
    step: int
    columns: np.ndarray

    def put(self, rows: np.ndarray, channels: np.ndarray, found: np.ndarray) -> None:
        """Set the values at these rows and channels, which broadcast to ``found``."""
        self.values[rows * self.step + self.columns[channels]] = found


class AroundGaps(NamedTuple):
    """Some ranges of spectra, each with its padding, one after the other."""

    #: A copy of them, ``(n, nchan)``, and what it lacks.
    spectra: np.ndarray
    missing: Missing
    #: The number that each had before, and whether it is more than padding, ``(n,)``.
    rows: np.ndarray
    own: np.ndarray


def around_gaps(
    spectra: Strided, missing: Missing, npole: int, pad: int, scratch: Scratch
) -> Iterator[AroundGaps]:
    """Yield what it takes to fill all gaps, a part at a time, each valid until the next.

    The copies hold zeros for what is ``missing``, and in channels whose column is negative.
    Nothing is expected of one that is more than ``npole`` from any data.
    """
    gone = np.zeros(spectra.length, bool)
    gone[missing.gone] = True
    damaged = gone & within(~gone, npole)
    damaged[missing.rows] = True
    most = max(JOINED_VALUES // len(spectra.columns), 6 * pad)
    edges = np.flatnonzero(np.diff(within(damaged, pad), prepend=False, append=False))
    ranges: list[tuple[int, int, int, int]] = []
    size = 0
    for first, last in edges.reshape(-1, 2).tolist():
        count = -(-(last - first) // (most - 2 * pad))
        limits = [first + (last - first) * n // count for n in range(count + 1)]
        for start, stop in pairwise(limits):
            lo, hi = max(start - pad, first), min(stop + pad, last)
            if size + hi - lo > most:
                yield _joined(spectra, missing, gone, ranges, scratch)
                ranges, size = [], 0
            ranges.append((lo, start, stop, hi))
            size += hi - lo
    if ranges:
        yield _joined(spectra, missing, gone, ranges, scratch)


def _joined(
    spectra: Strided,
    missing: Missing,
    gone: np.ndarray,
    ranges: list[tuple[int, int, int, int]],
    scratch: Scratch,
) -> AroundGaps:
    """Copy ranges, each given by its padded start, its start, its stop and its padded stop."""
    lo, start, stop, hi = np.transpose(ranges)
    which, rows = members(lo, hi)
    own = (start[which] <= rows) & (rows < stop[which])
    out = scratch.array("around gaps", (len(rows), len(spectra.columns)), np.complex64)
    width = COLUMNS_APART if spectra.step == 1 else len(spectra.columns)
    gather(spectra.values, rows * spectra.step, spectra.columns, width, out)
    which, places = members(*np.searchsorted(missing.rows, [lo, hi]))
    shifts = np.cumsum(hi - lo) - hi
    lacking = Missing(
        missing.rows[places] + shifts[which],
        missing.channels[places],
        np.flatnonzero(gone[rows]),
    )
    out.put(lacking.rows * out.shape[1] + lacking.channels, 0)
    out[lacking.gone] = 0
    return AroundGaps(out, lacking, rows, own)
