"""The level of the data around each time. It fills gaps, and is what ``rescale`` removes.

Power is averaged in cells on a fixed grid. A cell's level comes from a straight line through
the nearest cells with data on either side of it, without outliers. In a gap, the cells are
made longer until a few of them span it. If no line fits both sides, the level
goes straight from the last data to the next, so that it has no peak and no jump.
"""

from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np

from ..runtime.runner import Runner
from ..runtime.threads import in_order
from ..support.values import Value, derived
from .level_line import level_line
from .signal import Series

#: Cells on each side that make a level, which then adds a twentieth to one cell's variance.
SIDE = 12
#: Fewest spectra, or voltages, in a cell. With fewer, noise would pass for outliers.
LEAST_CELL = 16
#: How much longer the cells of each next try are, if a gap is too long for the last.
GROWTH = 4
#: The samples that are read of such a longer cell, for speed only.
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
    """The level of the power of real voltages, for each column and at any time.

    A column is one channel of one input, numbered as in a flattened sample.

    Parameters
    ----------
    source : Series
        It holds NaN, or reports a loss, where data are missing.
    size : int
        Samples in a cell.
    side : int
        Cells on each side that make a level.
    kept : int
        Cells that are cached beyond those that one level needs.
    """

    def __init__(
        self, source: Series, size: int, side: int = SIDE, kept: int = 0
    ) -> None:
        self.source = source
        self.size = size
        #: The samples that are read of each cell.
        self.stretch = size
        self.side = side
        self.kept = kept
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
        """The trend with the next longer cells."""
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
        """Return the level of each column at its time, in samples.

        ``times`` and ``columns`` are ``(n,)``, like the result. That is NaN where there are no
        data, and in gaps that cells of at most ``longest`` samples do not span.
        """
        found = self.levels(run, times, columns, [])
        trend = self
        tried: list[Trend] = []
        again = np.isnan(found)
        # The first of these computes no samples.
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
        """Say which columns seem to have data anywhere."""
        return self._reported(run) & self._recorded(run)

    def levels(
        self, run: Runner, times: np.ndarray, columns: np.ndarray, tried: list["Trend"]
    ) -> np.ndarray:
        """Return what `at` does from cells of this length alone, or NaN if they are too short.

        ``tried`` are the trends whose cells were too short, from the shortest.
        """
        cells = (times // self.size).astype(int)
        first = int(cells.min())
        left = int(columns.min())
        places = cells - first, columns - left
        wanted = np.zeros((places[0].max() + 1, places[1].max() + 1), bool)
        wanted[places] = True
        level, slope = self._lines(run, first, left, wanted, tried)
        return level[places] + slope[places] * (times / self.size - cells - 0.5)

    def _places(self) -> list[range]:
        """Return the blocks in which a channel is looked for."""
        length = self.source.description.length
        block = self.source.block
        firsts = (round(place * ((length - 1) // block)) * block for place in SOUGHT_AT)
        return [range(first, min(first + block, length)) for first in firsts]

    def _reported(self, run: Runner) -> np.ndarray:
        """Say which columns may have data, as far as is known without computing samples."""
        return np.ones(self.ncolumn, bool)

    def _recorded(self, run: Runner) -> np.ndarray:
        """Say which columns are not empty in all `_places`. To be sure would mean reading all."""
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
        left: int,
        wanted: np.ndarray,
        tried: list["Trend"],
    ) -> np.ndarray:
        """Return the level, and its change per cell, where ``wanted``, ``(ncell, ncolumn)``.

        The mask begins at cell ``first`` and column ``left``, and the result is ``(2, ncell,
        ncolumn)``. It is NaN in gaps that these cells do not span.
        """
        side = self.side
        out = np.full((2, *wanted.shape), np.nan, np.float32)
        chosen = np.flatnonzero(wanted.any(0))
        cell, column = np.nonzero(wanted[:, chosen])
        lo, hi = first - side, first + len(wanted) + side
        values, weights = self.cells(run, lo, hi, left + chosen)
        # The nearest cells with data, before and after. The ends also bound a gap.
        number = np.arange(lo, hi, dtype=np.int32)[:, None]
        bounds = (weights > 0) | (number < 0) | (number >= self.count)
        before = np.maximum.accumulate(np.where(bounds, number, lo - 1))
        after = np.minimum.accumulate(np.where(bounds, number, hi)[::-1])[::-1]
        # A cell at the edge of a gap has data, but a time that was tried before is in the gap.
        late = bool(tried) & ~bounds[cell + side + 1, column]
        early = bool(tried) & ~bounds[cell + side - 1, column] & ~late
        edges = np.array(
            [before[cell + side - early, column], after[cell + side + late, column]]
        )
        spanned = edges[1] - edges[0] <= side
        if not spanned.any():
            return out
        cell = cell[spanned]
        column = column[spanned]
        edges = edges[:, spanned]
        if edges.min() - side + 1 < lo or edges.max() + side > hi:
            lo, hi = edges.min() - side + 1, edges.max() + side
            values, weights = self.cells(run, lo, hi, left + chosen)
        outward = np.arange(side)[:, None, None] * [[-1], [1]]
        averaged = self.source.description.averaged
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
            line, nearest, limits, step = level_line(
                times, values.take(places), weights.take(places), ended
            )
            if (at := np.flatnonzero(step)).size:
                columns = left + chosen[column[some][at]]
                when, last = self._gap_edge_levels(
                    run, fine, edges[:, some][:, at], columns
                )
                last = np.where(
                    np.isnan(last), nearest[:, at], last.clip(*limits[:, at])
                )
                slope = (last[1] - last[0]) / (when[1] - when[0]).clip(1)
                level = last[0] + slope * (first + cell[some][at] + 0.5 - when[0])
                line[:, at] += step[at] * ([level, slope] - line[:, at])
            out[:, cell[some], chosen[column[some]]] = line
        return out

    def _gap_edge_levels(
        self, run: Runner, fine: "Trend", edges: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Return the times and the values of the ``fine`` cells next to some gaps, ``(2, 2, n)``.

        ``edges``, ``(2, n)``, are our cells next to them, which also count the times. Since
        only a stretch of a cell is read, the data may go on into the next one.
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
                    outward = 1 if later else -1
                    nearest = np.arange(2 * ratio)[::outward][full[::outward].argmax(0)]
                    value = np.where(full.any(0), values[nearest, everything], np.nan)
                    found = np.array([(lo + nearest + 0.5) / ratio, value])
                    cache.remember("brinks", (later, cell), found, 2 * self.side)
                out[:, later, cells == cell] = found[:, columns[cells == cell]]
        return out

    def cells(self, run: Runner, lo: int, hi: int, columns: np.ndarray) -> np.ndarray:
        """Return the means and weights of some cells, ``(2, hi − lo, len(columns))``."""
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
                cells = cells[..., columns]
            out[:, max(start, 0) :][:, : cells.shape[1]] = cells
        return out

    def _group(self, run: Runner, index: int) -> np.ndarray:
        """Return the means and weights of a group of cells, ``(2, ncell, ncolumn)``."""
        length = self.source.description.length
        block = self.source.block
        cells = range(index * self.group, min((index + 1) * self.group, self.count))
        if self.stretch == self.size <= 2 * block:
            stop = min(cells.stop * self.size, length)
            sums = self._sums(run, cells.start * self.size, stop)
        else:
            sums = np.zeros((2, len(cells), self.ncolumn))
            many = self.stretch > 2 * block
            threads = run.allowance(self.source).blocks if many else 1
            for n, cell in enumerate(cells):
                size = min(self.size, length - cell * self.size)
                start = cell * self.size + max(size - self.stretch, 0) // 2
                stop = start + min(size, self.stretch)
                cuts = [start, *range(start - start % block + block, stop, block), stop]
                parts = pairwise(cuts)
                for part in in_order(lambda ab: self._sums(run, *ab), parts, threads):
                    sums[:, n] += part[:, 0]
        total, weight = sums
        mean = np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)
        return np.array([mean, weight / self.stretch], np.float32)

    def _sums(self, run: Runner, start: int, stop: int) -> np.ndarray:
        """Return weighted sums and weights of the cells from ``start`` on, ``(2, n, ncolumn)``."""
        power, lost, _ = self.source.chunk(run, start, stop)
        kept = np.ones((len(power), 1, 1), np.float32)
        if lost is not None:
            kept = kept_in(lost, power.shape[1])
            kept = np.where(kept > LEAST_KEPT, kept, 0)
        power, kept = self._power(power, kept)
        # A value stands for power / kept, and counts as kept², since the inverse blurs losses.
        total = _by_cell(power if kept.min() == 1 else power * kept, self.size)
        weight = _by_cell(np.square(kept), self.size)
        return np.reshape(np.broadcast_arrays(total, weight), (2, len(total), -1))

    def _power(
        self, samples: np.ndarray, kept: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the power of samples, and the fractions ``kept`` with 0 for any NaN."""
        power = np.square(samples)
        if not np.isfinite(power.max()):
            kept = np.where(np.isfinite(power), kept, 0)
            power[~np.isfinite(power)] = 0
        return power, kept


def kept_in(lost: np.ndarray, nproduct: int) -> np.ndarray:
    """Return the fraction that is left of each input, and of their cross products, if any.

    ``lost`` is ``(n, ninput or 1, nchan or 1)``. With four products, two inputs become four.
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
