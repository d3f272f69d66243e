"""Loops over the cells of a `.Trend`: means of power and their weights, ``(ncell, ncolumn)``."""

import numpy as np

from .jit import inlined, jit, loop

LARGEST = np.finfo(np.float32).max


@loop
def gap_edges(
    weights: np.ndarray,
    limits: tuple[int, int],
    in_gap: bool,
    side: int,
    cells: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Find the nearest cells with data, up to and from each of n ``cells``, in its column.

    Parameters
    ----------
    limits : (first, last)
        The cells that exist. Those beyond them bound a gap too.
    in_gap : bool
        Whether each is known to hold part of a gap. If it has data, it is then one edge of
        that gap, and the other is sought beyond it.
    side : int
        How far to search. ``weights`` reaches as far beyond all the ``cells``.
    out : int ndarray, shape (2, n)
        Where the search fails, it gets the cell after the last that was tried.
    """
    for n in range(len(cells)):
        own, before = weights[:, columns[n]], cells[n]
        after = before
        if in_gap and not _bounds(own, limits, after + 1):
            after += 1
        elif in_gap and not _bounds(own, limits, before - 1):
            before -= 1
        while before >= cells[n] - side and not _bounds(own, limits, before):
            before -= 1
        while after <= cells[n] + side and not _bounds(own, limits, after):
            after += 1
        out[0, n], out[1, n] = before, after


@inlined
def _bounds(weights: np.ndarray, limits: tuple[int, int], cell: int) -> bool:
    return weights[cell] > 0 or not limits[0] <= cell < limits[1]


@jit
def pooled_means(
    cells: np.ndarray,
    firsts: np.ndarray,
    lasts: np.ndarray,
    needed: np.ndarray,
    out: np.ndarray,
) -> None:
    """Put in ``out[m, k]`` the weighted mean of the columns ``firsts[k]`` to ``lasts[k]``.

    ``cells`` has the means and then the weights. Only rows that are ``needed`` are filled.
    """
    totals, weights = np.zeros(cells.shape[2] + 1), np.zeros(cells.shape[2] + 1)
    for m in range(len(out)):
        if not needed[m]:
            continue
        total = weight = 0.0
        for k in range(cells.shape[2]):
            total += cells[0, m, k] * cells[1, m, k]
            weight += cells[1, m, k]
            totals[k + 1], weights[k + 1] = total, weight
        for k in range(len(firsts)):
            weight = max(weights[lasts[k]] - weights[firsts[k]], 1e-30)
            out[m, k] = (totals[lasts[k]] - totals[firsts[k]]) / weight


@loop
def add_to_cells(
    power: np.ndarray, kept: np.ndarray, least: np.float32, size: int, out: np.ndarray
) -> None:
    """Add ``power · kept`` and ``kept²`` of each ``size`` samples, where ``kept`` passes ``least``.

    ``power`` is ``(n, ninput, nchan)``, and ``out`` is ``(2, ncell, ninput, nchan)``. Any axis of
    ``kept`` may have length 1.
    """
    for t in range(len(power)):
        for i in range(power.shape[1]):
            own = power[t, i]
            left = kept[min(t, len(kept) - 1), min(i, kept.shape[1] - 1)]
            totals, weights = out[0, t // size, i], out[1, t // size, i]
            if len(left) == 1:
                weight = left[0] if left[0] > least else np.float32(0)
                for k in range(len(own)):
                    totals[k] += own[k] * weight
                    weights[k] += weight * weight
                continue
            for k in range(len(own)):
                weight = left[k] if left[k] > least else np.float32(0)
                totals[k] += own[k] * weight
                weights[k] += weight * weight


@jit
def short_medians(values: np.ndarray) -> np.ndarray:
    """Do `.column_median` for float32 ``(n, ncolumn)``, in much less time if n is small."""
    ordered = np.empty_like(values)
    counts = np.zeros(values.shape[1], np.int32)
    for n in range(len(values)):
        for k in range(len(counts)):
            known = values[n, k] == values[n, k]
            counts[k] += known
            ordered[n, k] = values[n, k] if known else np.inf
        for m in range(n, 0, -1):  # An insertion sort, of all columns at once.
            below, above = ordered[m - 1], ordered[m]
            for k in range(len(counts)):
                below[k], above[k] = min(below[k], above[k]), max(below[k], above[k])
    out = np.zeros(len(counts), np.float32)
    for k in range(len(counts)):
        if counts[k]:
            out[k] = min(ordered[counts[k] // 2, k], LARGEST)
    return out
