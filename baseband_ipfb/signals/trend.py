"""The *level* of a signal: its mean power around each time, without bursts, also in gaps.

The level fills gaps in detected power, and is what ``rescale`` removes.

Power is averaged in *cells*, which are equal stretches of time on a fixed grid. A cell's level
comes from a straight line through the nearest cells with data on either side of it, without
outliers. In a gap, the cells are made longer until a few of them span it. If no line fits both
sides, the level goes straight from the last data to the next, so that it has no peak and no jump.
"""

from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np

from ..runtime.runner import Runner
from ..runtime.threads import in_order
from ..support.ranges import within
from ..support.values import Value, derived
from .level_line import level_line
from .signal import Series

#: Cells on each side that make a level, which then adds a twentieth to one cell's variance.
SIDE = 12
#: Fewest spectra, or voltages, in a cell. With fewer, noise would pass for outliers.
LEAST_CELL = 16
#: How much longer the cells of each next try are, if a gap is too long for the last.
GROWTH = 4
#: The samples that are read from the middle of such a longer cell, unless the shortest cells
#: have more; for speed only.
READ_OF_CELL = 256
#: A value with less than this fraction of its data holds mostly what leaks in from others.
LEAST_KEPT = 0.1
#: The fewest spectra, and the least weight, of a cell that gives the level at a gap's edge.
EDGE_SPECTRA, EDGE_WEIGHT = 256, 0.25
#: Fractions of the recording at which a channel is sought, before it counts as never recorded.
SOUGHT_AT = (1 / 2, 1 / 6, 5 / 6, 0, 1, 1 / 3, 2 / 3)
#: Bytes that are kept of samples, or of cells of one length, to spare computing them again.
KEPT_BYTES = 1 << 26
#: Levels that are worked out, or spectra whose losses are looked up, at a time.
TREND_BATCH = 1 << 13


class Trend(Value):
    """The level of a real signal's power, for each column and at any time.

    A column is one channel of one input, numbered as in a flattened sample. The power is the
    square of a sample, unless a subclass replaces `_sums`. `at` gives the levels.

    Parameters
    ----------
    source : Series
        Real voltages, or magnitudes of complex ones. It holds NaN, or reports a loss, where
        data are missing.
    size : int
        Samples in a cell.
    side : int
        Cells on each side that make a level. Cells *span* a gap if those with data on either
        side of it are at most this far apart.
    kept : int
        Cells that are cached beyond those that one level needs; for speed only.
    pool : int
        Channels on either side with which a column's cells are also judged together.
    """

    def __init__(
        self, source: Series, size: int, side: int = SIDE, kept: int = 0, pool: int = 0
    ) -> None:
        self.source = source
        self.size = size
        #: The samples that are read from the middle of each cell. `coarser` may skip some.
        self.stretch = size
        self.side = side
        self.kept = kept
        self.pool = pool
        self.ncolumn = source.description.ninput * source.description.width

    @property
    def count(self) -> int:
        """The number of cells."""
        return -(-self.source.description.length // self.size)

    @property
    def group(self) -> int:
        """The number of cells that are computed together."""
        return max(self.source.block // self.size, 1)

    @derived
    def coarser(self) -> Self:
        """The trend of the same source, with cells that are `GROWTH` times as long."""
        size = GROWTH * self.size
        stretch = min(size, max(self.stretch, READ_OF_CELL))
        return self.changed(size=size, stretch=stretch, kept=0)

    def at(
        self,
        run: Runner,
        times: np.ndarray,
        columns: np.ndarray,
        longest: float = np.inf,
    ) -> np.ndarray:
        """Return the level of each of n columns at its own time, with longer cells in gaps.

        Parameters
        ----------
        times : ndarray, shape (n,)
            In samples from the source's start. The middle of sample t is at ``t + 0.5``.
        columns : int ndarray, shape (n,)
        longest : float
            The most samples to which a cell may grow.

        Returns
        -------
        ndarray, shape (n,)
            Power per sample. It is NaN in a gap that the longest cells do not span, or
            that is in a column which fails `has_data`.
        """
        found = self.levels(run, times, columns, [])
        trend = self
        tried: list[Trend] = []
        again = np.isnan(found)
        # Longer cells are no use in an empty column. The cheaper test of that comes first.
        for has_data in (self._reported, self._recorded):
            if again.any():
                again &= has_data(run)[columns]
        while (
            again.any() and trend.count >= self.side and GROWTH * trend.size <= longest
        ):
            tried.append(trend)
            trend = trend.coarser
            found[again] = trend.levels(run, times[again], columns[again], tried)
            again &= np.isnan(found)
        return found

    def has_data(self, run: Runner) -> np.ndarray:
        """Say which columns, ``(ncolumn,)``, have data in any of the blocks at `SOUGHT_AT`."""
        return self._reported(run) & self._recorded(run)

    def levels(
        self, run: Runner, times: np.ndarray, columns: np.ndarray, tried: list["Trend"]
    ) -> np.ndarray:
        """Return the levels, ``(n,)``, from cells of this length alone; NaN in longer gaps.

        ``times``, in samples, and ``columns`` are ``(n,)``. ``tried`` are the finer trends
        that gave NaN for them, from the finest.
        """
        times = times / self.size
        cells = np.floor(times).astype(int)
        first = int(cells.min())
        first_column = int(columns.min())
        width = int(columns.max()) + 1 - first_column
        places = (cells - first) * width + (columns - first_column)
        wanted = np.zeros((cells.max() + 1 - first, width), bool)
        wanted.put(places, True)
        level, slope = self._lines(run, first, first_column, wanted, tried)
        return level.take(places) + slope.take(places) * (times - cells - 0.5)

    def _places(self) -> list[range]:
        """Return the ranges of samples in which a column's data are sought, a block each."""
        length = self.source.description.length
        block = self.source.block
        firsts = (round(place * ((length - 1) // block)) * block for place in SOUGHT_AT)
        return [range(first, min(first + block, length)) for first in firsts]

    def _reported(self, run: Runner) -> np.ndarray:
        """Say which columns may have data, as far as is known without computing samples."""
        return np.ones(self.ncolumn, bool)

    def _recorded(self, run: Runner) -> np.ndarray:
        """Say which columns have data in any of the `_places`. To be sure would mean reading all.

        Columns that `_reported` rules out are not sought, and are True here, so use both.
        """
        cache = run.cache(self, lasting=True)
        if (found := cache.recall("recorded", None)) is None:
            found = ~self._reported(run)
            for place in self._places():
                found |= self._sums(run, place.start, place.stop)[1].any(0)
                if found.all():
                    break
            cache.remember("recorded", None, found, 1)
        return found

    def _lines(
        self,
        run: Runner,
        first: int,
        first_column: int,
        wanted: np.ndarray,
        tried: list["Trend"],
    ) -> np.ndarray:
        """Return the level at the middle of some cells, and its change per cell.

        Parameters
        ----------
        first, first_column : int
            The cell and the column of ``wanted[0, 0]``.
        wanted : bool ndarray, shape (ncell, n)
        tried : list of Trend
            The finer trends that did not span these gaps, from the finest.

        Returns
        -------
        ndarray, shape (2, ncell, n)
            NaN where it is not wanted, and in gaps that these cells do not span.
        """
        from ..kernels.cells import gap_edges

        side = self.side
        out = np.full((2, *wanted.shape), np.nan, np.float32)
        chosen = np.flatnonzero(wanted.any(0))
        cell, column = np.divmod(np.flatnonzero(wanted[:, chosen]), len(chosen))
        lo, hi = first - side, first + len(wanted) + side
        values, weights = self.cells(run, lo, hi, first_column + chosen)
        # The cells that bound each gap, (2, any). Outside gaps, both are the cell itself.
        edges = np.empty((2, len(cell)), int)
        gap_edges(
            weights,
            (-lo, self.count - lo),
            bool(tried),
            side,
            cell + side,
            column,
            edges,
        )
        edges += lo
        spanned = edges[1] - edges[0] <= side
        if not spanned.any():
            return out
        cell = cell[spanned]
        column = column[spanned]
        edges = edges[:, spanned]
        if edges.min() - side + 1 < lo or edges.max() + side > hi:
            lo, hi = edges.min() - side + 1, edges.max() + side
            values, weights = self.cells(run, lo, hi, first_column + chosen)
        pooled = self._pooled(run, lo, hi, first_column + chosen, edges)
        outward = np.arange(side)[:, None, None] * [[-1], [1]]
        averaged = self.source.description.averaged
        # Finer cells tell better the level at a gap's very edge, if they are not too noisy.
        # A trend whose side was cut to save memory does without them.
        finer = tried[-2:] * (side == SIDE)
        fine = next(
            (each for each in finer if each.stretch * averaged >= EDGE_SPECTRA), self
        )
        for start in range(0, len(cell), TREND_BATCH):
            some = slice(start, start + TREND_BATCH)
            numbers = edges[:, some] + outward
            places = (numbers - lo) * len(chosen) + column[some]
            ended = (numbers[-1] < 0) | (numbers[-1] >= self.count)
            times = (numbers - first - cell[some]).astype(np.float32)
            line, nearest, limits, misfit = level_line(
                times,
                values.take(places),
                weights.take(places),
                ended,
                None if pooled is None else pooled.take(places),
            )
            # As far as no line fits, go over to one that joins the two edges of the gap.
            if (at := np.flatnonzero(misfit)).size:
                columns = first_column + chosen[column[some][at]]
                edge_times, edge_levels = self._gap_edge_levels(
                    run, fine, edges[:, some][:, at], columns
                )
                edge_levels = np.where(
                    np.isnan(edge_levels),
                    nearest[:, at],
                    edge_levels.clip(*limits[:, at]),
                )
                slope = (edge_levels[1] - edge_levels[0]) / (
                    edge_times[1] - edge_times[0]
                ).clip(1)
                level = edge_levels[0] + slope * (
                    first + cell[some][at] + 0.5 - edge_times[0]
                )
                line[:, at] += misfit[at] * ([level, slope] - line[:, at])
            out[:, cell[some], chosen[column[some]]] = line
        return out

    def _pooled(
        self, run: Runner, lo: int, hi: int, columns: np.ndarray, edges: np.ndarray
    ) -> np.ndarray | None:
        """Return the means of `cells` over the ``pool`` around each column, if there is one.

        Only those within a ``side`` of the cells in ``edges`` are valid.
        """
        if not self.pool:
            return None
        from ..kernels.cells import pooled_means

        width = self.source.description.width
        channels = columns % width
        firsts = columns - np.minimum(channels, self.pool)
        lasts = columns + np.minimum(width - channels, self.pool + 1)
        cells = self.cells(run, lo, hi, np.arange(firsts[0], lasts[-1]))
        out = np.empty((hi - lo, len(columns)), np.float32)
        needed = within(np.bincount(edges.ravel() - lo, None, hi - lo) > 0, self.side)
        pooled_means(cells, firsts - firsts[0], lasts - firsts[0], needed, out)
        return out

    def _gap_edge_levels(
        self, run: Runner, fine: "Trend", edges: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Return the times and the means of the ``fine`` cells with data next to n gaps.

        Parameters
        ----------
        fine : Trend
            One with cells no longer than ours.
        edges : int ndarray, shape (2, n)
            Our cells before and after each gap. Since only a stretch of a cell is read, the
            data may go on into the next one, so that is searched too.
        columns : int ndarray, shape (n,)

        Returns
        -------
        ndarray, shape (2, 2, n)
            The times, in units of our cells, and then the means, each before and after the
            gap. A mean is NaN if no fine cell has enough data.
        """
        out = np.empty((2, *edges.shape))
        ratio = self.size // fine.size
        cache = run.cache(self, lasting=True)
        for later, cells in enumerate(edges):
            for cell in np.unique(cells):
                if (found := cache.recall("brinks", (later, cell))) is None:
                    lo = (cell - later) * ratio
                    everything = np.arange(self.ncolumn)
                    values, weights = fine.cells(run, lo, lo + 2 * ratio, everything)
                    full = weights > EDGE_WEIGHT
                    direction = 1 if later else -1
                    nearest = np.arange(2 * ratio)[::direction][
                        full[::direction].argmax(0)
                    ]
                    value = np.where(full.any(0), values[nearest, everything], np.nan)
                    found = np.array([(lo + nearest + 0.5) / ratio, value])
                    cache.remember("brinks", (later, cell), found, 2 * self.side)
                out[:, later, cells == cell] = found[:, columns[cells == cell]]
        return out

    def cells(self, run: Runner, lo: int, hi: int, columns: np.ndarray) -> np.ndarray:
        """Return the mean powers and the weights of cells ``lo`` to ``hi``, in some columns.

        The result is ``(2, hi − lo, len(columns))``, and ``columns`` must rise, without repeats.
        A weight is 1 if nothing is missing. Both are 0 in a cell that is empty or beyond an end.
        """
        out = np.zeros((2, hi - lo, len(columns)), np.float32)
        groups = range(max(lo, 0) // self.group, -(-min(hi, self.count) // self.group))
        room = (
            2 * run.allowance(self.source).blocks
            + (3 * self.side + self.kept) // self.group
            + 2
        )
        cached = partial(
            run.cache(self, lasting=True).blocks, partial(self._group, run), room
        )
        if self.stretch > 2 * self.source.block:  # Threads share each one.
            found = [cached(range(index, index + 1))[0] for index in groups]
        else:
            found = cached(groups)
        for index, cells in zip(groups, found, strict=True):
            start = index * self.group - lo
            cells = cells[:, max(-start, 0) : hi - lo - start]
            if len(columns) < self.ncolumn:
                cells = cells.take(columns, 2)
            out[:, max(start, 0) :][:, : cells.shape[1]] = cells
        return out

    def _group(self, run: Runner, index: int) -> np.ndarray:
        """Return the means and weights of a group of cells, ``(2, ncell, ncolumn)``."""
        length = self.source.description.length
        cells = range(index * self.group, min((index + 1) * self.group, self.count))
        if self.stretch == self.size <= 2 * self.source.block:
            stop = min(cells.stop * self.size, length)
            sums = self._sums(run, cells.start * self.size, stop)
        else:
            stretches = []
            for cell in cells:
                size = min(self.size, length - cell * self.size)
                start = cell * self.size + max(size - self.stretch, 0) // 2
                stretches.append(range(start, start + min(size, self.stretch)))
            sums = self._sums_of_each(run, stretches)
        total, weight = sums
        mean = np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)
        return np.array([mean, weight / self.stretch], np.float32)

    def _sums_of_each(self, run: Runner, stretches: list[range]) -> np.ndarray:
        """Return what `_sums` does, with a row for each of some rising stretches of samples."""
        block = self.source.block
        threads = run.allowance(self.source).blocks if self.stretch > 2 * block else 1
        sums = np.zeros((2, len(stretches), self.ncolumn))
        for n, stretch in enumerate(stretches):
            start, stop = stretch.start, stretch.stop
            cuts = [start, *range(start - start % block + block, stop, block), stop]
            for part in in_order(
                lambda ab: self._sums(run, *ab), pairwise(cuts), threads
            ):
                sums[:, n] += part[:, 0]
        return sums

    def _sums(self, run: Runner, start: int, stop: int) -> np.ndarray:
        """Return weighted sums of power, and the weights, of the samples ``start`` to ``stop``.

        The result is ``(2, n, ncolumn)``, with a row for each ``size`` samples from ``start``
        on, and one for any that are left over. A value stands for its power over the fraction
        that was kept, and counts as the square of that, since the inverse blurs losses.
        """
        samples, lost, _ = self.source.chunk(run, start, stop)
        power = np.square(samples)
        kept = np.ones((len(power), 1, 1), np.float32)
        if lost is not None:
            kept = kept_in(lost, power.shape[1])
            kept *= kept > LEAST_KEPT
        if not np.isfinite(power.max()):
            kept = np.where(np.isfinite(power), kept, 0)
            power[~np.isfinite(power)] = 0
        total = _by_cell(power if kept.min() == 1 else power * kept, self.size)
        weight = _by_cell(np.square(kept), self.size)
        return np.reshape(np.broadcast_arrays(total, weight), (2, len(total), -1))


def kept_in(lost: np.ndarray, nproduct: int) -> np.ndarray:
    """Return the fraction of each product's data that is not lost.

    ``lost`` is ``(n, ninput or 1, nchan or 1)``, and so is the result, except that two inputs
    with four products give four: the two cross products each lose as much as the worse input.
    """
    if nproduct == 4 and lost.shape[1] == 2:
        either = lost.max(1, keepdims=True)
        lost = np.concatenate([lost, either, either], axis=1)
    return 1 - lost


def _by_cell(values: np.ndarray, size: int) -> np.ndarray:
    """Sum each ``size`` rows, and those that are left over."""
    whole = len(values) // size * size
    sums = values[:whole].reshape(-1, size, *values.shape[1:]).sum(1)
    return (
        np.vstack([sums, values[whole:].sum(0)[None]]) if len(values) > whole else sums
    )
