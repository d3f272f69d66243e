"""Gain control: samples over their own level, which follows them without steps."""

from functools import partial

import astropy.units as u
import numpy as np

from ..recording.chunk import Chunk
from ..runtime.runner import Runner
from ..runtime.threads import Footprint
from ..signals.signal import Signal, Step
from ..signals.trend import KEPT_BYTES, LEAST_CELL, SIDE, Trend, shared
from ..support.arguments import in_unit
from ..support.values import derived
from .power import Power


class Rescaled(Step):
    """Power, or real voltages, with a mean power of 1 on the time scale ``rescale``.

    The gain goes in a straight line from the middle of one cell of the `Trend` to that of
    the next. All Stokes parameters get the gain of I.
    """

    def __init__(self, source: Signal, rescale: u.Quantity) -> None:
        given = source.description
        self.source, self.description = source, given
        self.block, self.lead = source.block, source.lead
        size = round(in_unit("rescale", rescale, u.s) * given.rate / SIDE)
        if size < (least := -(-LEAST_CELL // given.averaged)):
            shortest = float(1000 * SIDE * least / given.rate)
            raise ValueError(
                f"rescale is {rescale}, in which the level cannot be told from the noise. "
                f"It must be at least {shortest:.3g} ms for these samples."
            )
        # Power is measured beyond the stretch as well, so that adjoining files agree.
        measured, self.offset = (
            (source.apart, source.skip) if isinstance(source, Power) else (source, 0)
        )
        size = min(size, measured.description.length)
        self.trend = Trend(measured, size, size, voltages=measured is source)

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        return start, stop

    @derived
    def footprint(self) -> Footprint:
        return self.source.footprint

    @property
    def reach(self) -> int:
        """Blocks to either side on which a sample depends."""
        return (SIDE + 2) * self.trend.size // self.block

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        trend, size = self.trend, self.trend.size
        if trend.voltages:  # Keep those that were computed for the level.
            cache = run.cache(self.source)
            wanted = self.reach + 3 + 2 * run.allowance(self.source).blocks
            fitting = 2 * KEPT_BYTES // self.footprint.block
            cache.capacity = max(cache.capacity, min(wanted, fitting))
        first, last = start + self.offset - size // 2, stop + self.offset - size // 2
        cells = np.arange(first // size, (last - 1) // size + 2).clip(
            0, trend.count - 1
        )
        groups = range(cells[0] // trend.group, cells[-1] // trend.group + 1)
        room = 2 * run.allowance(self).blocks + 2
        gains = np.concatenate(
            shared(run, self, partial(self._gains, run), groups, room)
        )
        gains = gains[cells - groups.start * trend.group]

        samples, *losses = self.source.chunk(run, start, stop)
        out = np.empty_like(samples)
        for n, origin in enumerate(range(first - first % size, last, size)):
            lo, hi = max(origin, first), min(origin + size, last)
            ramp = np.arange(lo - origin, hi - origin, dtype=np.float32) / size
            part = out[lo - first : hi - first]
            np.multiply(ramp[:, None, None], gains[n + 1] - gains[n], out=part)
            part += gains[n]
            part *= samples[lo - first : hi - first]
        return Chunk(out, *losses)

    def _gains(self, run: Runner, index: int) -> np.ndarray:
        """Return the gains in a group of cells, ``(ncell, ninput or 1, nchan)``."""
        trend, given = self.trend, self.description
        cells = np.arange(
            index * trend.group, min((index + 1) * trend.group, trend.count)
        )
        ninput = trend.ncolumn // given.width
        ncolumn = (ninput if trend.voltages else min(ninput, 2)) * given.width
        times, columns = np.meshgrid(cells + 0.5, np.arange(ncolumn), indexing="ij")
        level = np.nan_to_num(
            trend.at(run, trend.size * times.ravel(), columns.ravel())
        )
        level = level.reshape(len(cells), -1, given.width).astype(np.float32)
        if trend.voltages:
            level = np.sqrt(level.clip(0))
        elif level.shape[1] != given.ninput:
            level = level.sum(1, keepdims=True)
        return np.divide(1, level, out=np.zeros_like(level), where=level > 0)
