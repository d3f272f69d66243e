"""Gain control: samples over their own level, which follows them without steps."""

from functools import partial

import astropy.units as u
import numpy as np

from ..recording.chunk import Chunk
from ..runtime.runner import Runner
from ..runtime.threads import Footprint
from ..signals.signal import Series, Step
from ..signals.trend import KEPT_BYTES, LEAST_CELL, SIDE, Trend
from ..support.arguments import in_unit
from ..support.values import derived
from .power import Power, PowerTrend


class Rescaled(Step):
    """Samples with a mean power of 1 on the time scale ``rescale``.

    The gain goes in a straight line from the middle of one cell of ``trend`` to that of the
    next. A subclass sets ``trend``, and says in `_divisors` what its levels mean.
    """

    trend: Trend
    #: The trend's sample that is our first.
    offset = 0

    def __init__(self, source: Series) -> None:
        self.source = source
        self.description = source.description
        self.block = source.block
        self.lead = source.lead

    def _cell_size(self, rescale: u.Quantity, measured: Series) -> int:
        """Return the samples of ``measured`` in a cell, for this time scale."""
        given = self.description
        size = round(in_unit("rescale", rescale, u.s) * given.rate / SIDE)
        if size < (least := -(-LEAST_CELL // given.averaged)):
            shortest = float(1000 * SIDE * least / given.rate)
            raise ValueError(
                f"rescale is {rescale}, in which the level cannot be told from the noise. "
                f"It must be at least {shortest:.3g} ms for these samples."
            )
        return min(size, measured.description.length)

    @derived
    def footprint(self) -> Footprint:
        return self.source.footprint

    @property
    def reach(self) -> int:  # type: ignore[override]
        return (SIDE + 2) * self.trend.size // self.block

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        trend = self.trend
        size = trend.size
        first, last = start + self.offset - size // 2, stop + self.offset - size // 2
        cells = np.arange(first // size, (last - 1) // size + 2).clip(
            0, trend.count - 1
        )
        groups = range(cells[0] // trend.group, cells[-1] // trend.group + 1)
        room = 2 * run.allowance(self).blocks + 2
        gains = np.concatenate(
            run.cache(self).blocks(partial(self._gains, run), room, groups)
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
        trend = self.trend
        given = self.description
        cells = np.arange(
            index * trend.group, min((index + 1) * trend.group, trend.count)
        )
        ncolumn = self._levelled_inputs * given.width
        times, columns = np.meshgrid(cells + 0.5, np.arange(ncolumn), indexing="ij")
        level = np.nan_to_num(
            trend.at(run, trend.size * times.ravel(), columns.ravel())
        )
        level = level.reshape(len(cells), -1, given.width).astype(np.float32)
        divisors = self._divisors(level)
        return np.divide(1, divisors, out=np.zeros_like(divisors), where=divisors > 0)

    @property
    def _levelled_inputs(self) -> int:
        """The number of the trend's inputs whose levels are needed."""
        return self.trend.source.description.ninput

    def _divisors(self, level: np.ndarray) -> np.ndarray:
        """Return what to divide samples by, given levels of power, ``(ncell, ninput, nchan)``."""
        raise NotImplementedError


class RescaledVoltages(Rescaled):
    """Real voltages, each input and band over its own rms."""

    def __init__(self, source: Series, rescale: u.Quantity) -> None:
        super().__init__(source)
        self.trend = Trend(source, self._cell_size(rescale, source))

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        # Keep the blocks that are computed for the level until their own turn comes.
        cache = run.cache(self.source)
        wanted = self.reach + 3 + 2 * run.allowance(self.source).blocks
        fitting = 2 * KEPT_BYTES // self.footprint.block
        cache.capacity = max(cache.capacity, min(wanted, fitting))
        return super().chunk(run, start, stop)

    def _divisors(self, level: np.ndarray) -> np.ndarray:
        return np.sqrt(level.clip(0))


class RescaledPower(Rescaled):
    """Detected power over its own level. All Stokes parameters get the gain of I."""

    def __init__(self, source: Power, rescale: u.Quantity) -> None:
        super().__init__(source)
        # The level is measured beyond the stretch as well, so that adjoining files agree.
        self.trend = PowerTrend(source.apart, self._cell_size(rescale, source.apart))
        self.offset = source.skip

    @property
    def _levelled_inputs(self) -> int:
        return min(super()._levelled_inputs, 2)  # Cross products have no level.

    def _divisors(self, level: np.ndarray) -> np.ndarray:
        each_own = level.shape[1] == self.description.ninput
        return level if each_own else level.sum(1, keepdims=True)
