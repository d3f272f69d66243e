"""Detection: total power, the power of each feed, or the Stokes parameters."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Literal, Self

import astropy.units as u
import numpy as np

from ..recording.chunk import Chunk
from ..recording.description import Description
from ..recording.feeds import stokes_matrix
from ..runtime.runner import Runner
from ..runtime.threads import Footprint
from ..signals.losses import Detail
from ..signals.signal import Signal, Step
from ..signals.trend import (
    KEPT_BYTES,
    LEAST_CELL,
    LEAST_KEPT,
    SIDE,
    TREND_BATCH,
    Trend,
    kept_in,
)
from ..support import clock
from ..support.arguments import choice
from ..support.values import derived
from . import means
from .means import detected, part_length

#: How many values each choice of products gives for a channel.
PRODUCTS = {"I": 1, "AABB": 2, "IQUV": 4}
#: Spectra that make a mean by themselves, to 3%, however many more are lost.
ENOUGH_SPECTRA = 1024
#: Of fewer means than this, threads share each one, and do not take one each.
FEW_MEANS = 64
#: The most blocks of sums that are kept, however small.
MOST_KEPT = 1 << 12
#: Channels on either side that are judged together for a gap's fill. A cell of 16 spectra then
#: stands out if it is an eighth too loud.
POOLED_CHANNELS = 128


class Sums(Step):
    """Sums of ``average`` products of the spectra ``first`` to ``last``, divided by ``average``.

    Lost data add nothing. The last blocks are cached, since a level needs those around it.
    """

    source: Signal

    def __init__(
        self, source: Signal, first: int, last: int, average: int, nproduct: int
    ) -> None:
        spectra = source.description.between(first, last)
        self.source = source
        self.first = first
        self.average = average
        self.description = replace(
            spectra,
            length=spectra.length // average,
            rate=spectra.rate / average,
            input_shape=(nproduct,),
            complex_data=False,
            averaged=average,
        )
        self._means = max(1, source.block // average)
        # A short cut from a huge block must not cost the sums, and the losses, of all of it.
        most = self._means
        fit = KEPT_BYTES // self.description.sample_bytes
        most = most if most <= fit else max(fit // 4, 1)
        fitting = (n for n in range(most, most // 8, -1) if self._means % n == 0)
        self.block = next(fitting, most)

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        return self.first + start * self.average, self.first + stop * self.average

    @derived
    def footprint(self) -> Footprint:
        given = self.description
        parts = self.average // part_length(self.source)
        size = self._means * given.sample_bytes
        if not parts:
            return Footprint(size)
        # A long mean has its sum in double precision, and each thread that of its part.
        return Footprint(3 * size, 2 * size, parts if given.length < FEW_MEANS else 1)

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        blocks = range(start // self.block, -(-stop // self.block))
        spare = min(KEPT_BYTES, (run.budget.memory or 1 << 62) // 16)
        room = spare // (self.block * self.description.sample_bytes)
        if room:
            room = min(room, MOST_KEPT) + run.allowance(self).blocks
        found = run.cache(self).blocks(partial(self.computed, run), room, blocks)
        return _joined(found, start - blocks.start * self.block, stop - start)

    def computed(self, run: Runner, index: int) -> Chunk:
        """Compute a block of sums, without using the cache."""
        given = self.description
        start = index * self.block
        spectra = self.source_range(start, min(start + self.block, given.length))
        own = run.allowance(self)
        most = run.allowance(self.source).blocks
        threads = min(own.threads, most // own.blocks)
        strict = given.length == 1 or self.average > 2 * ENOUGH_SPECTRA
        return detected(
            run, self.source, *spectra, self.average, given.ninput, threads, strict
        )


class PowerTrend(Trend):
    """The level of detected `Sums`, for each channel of each product."""

    source: Sums

    def _sums(self, run: Runner, start: int, stop: int) -> np.ndarray:
        from ..kernels.cells import add_to_cells

        power, lost, _ = self.source.chunk(run, start, stop)
        kept = np.ones((1, 1, 1), np.float32)
        if lost is not None:
            kept = np.ascontiguousarray(kept_in(lost, power.shape[1]), np.float32)
        out = np.zeros((2, -(-len(power) // self.size), *power.shape[1:]), np.float32)
        add_to_cells(power, kept, np.float32(LEAST_KEPT), self.size, out)
        return out.reshape(2, -1, self.ncolumn)

    def _reported(self, run: Runner) -> np.ndarray:
        """Say which columns are not reported as lost in all `_places`."""
        cache = run.cache(self, lasting=True)
        if (found := cache.recall("reported", None)) is None:
            sums = self.source
            nproduct = sums.description.ninput
            found = np.zeros((nproduct, sums.description.width), bool)
            step = min(sums.source.block, TREND_BATCH)
            spans = (sums.source_range(p.start, p.stop) for p in self._places())
            for first, last in dict.fromkeys(spans):
                # Mostly the first few spectra settle it.
                few = min(first + LEAST_CELL, last)
                for span in pairwise([first, *range(few, last, step), last]):
                    if found.all():
                        break
                    lost = sums.source.loss(run, *span, Detail.CHANNEL).lost
                    least = lost.min(0, keepdims=True)
                    found |= kept_in(least, nproduct)[0] > LEAST_KEPT
            cache.remember("reported", None, found, 1)
        return found.ravel()


class Power(Step):
    """Products of the spectra from ``first`` to ``last``, in means of ``average``.

    A mean is over the data that exist. If they are less than half of it, the level on either
    side makes up that half, since a search would take a hole's edges, or the scatter of a
    few spectra, for bursts. A lone mean has no others to stand out from, and needs none.
    """

    source: Signal

    def __init__(
        self,
        source: Signal,
        first: int,
        last: int,
        *,
        average: int | u.Quantity | Literal["all"] = 1,
        products: str = "I",
    ) -> None:
        spectra = source.description.between(first, last)
        self.source = source.unfilled
        self.first = first
        self.average = _count(average, spectra)
        self.nproduct = PRODUCTS[choice("products", products, PRODUCTS)]
        _require_feeds(spectra, products)
        self.stokes = stokes_matrix(spectra) if products == "IQUV" else None
        self.description = replace(
            spectra,
            length=spectra.length // self.average,
            rate=spectra.rate / self.average,
            input_shape=() if products == "I" else (self.nproduct,),
            complex_data=False,
            averaged=self.average,
            polarization=_names(spectra, products),
            labels=replace(spectra.labels, basis=spectra.basis),
        )
        self.block = max(1, source.block // self.average)

    @property
    def whole(self) -> Description:
        """The description of such means of all the source's spectra."""
        spectra = self.source.description
        length = spectra.length // self.average
        return replace(self.description, start=spectra.start, length=length)

    def between(self, first: int, last: int) -> Self:
        """Return a range of the means that `whole` describes."""
        given = self.whole.between(first, last)
        return self.changed(first=first * self.average, description=given)

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        return self.first + start * self.average, self.first + stop * self.average

    @property
    def skip(self) -> int:
        """The number, among the `Sums`, of our first mean."""
        return self.first // self.average if self.description.length > 1 else 0

    @property
    def lead(self) -> int:  # type: ignore[override]
        return self.skip % self.block

    def _summed(self, nproduct: int) -> Sums:
        """Return the sums on our grid over the whole source, which levels may need."""
        first, last = self.source_range(-self.skip, 1)
        if self.description.length > 1:
            last = self.source.description.length
        return Sums(self.source, first, last, self.average, nproduct)

    @derived
    def apart(self) -> Sums:
        """The sums with each input on its own, since each has its own gaps."""
        return self._summed(max(self.nproduct, self.source.description.ninput))

    @derived
    def _sums(self) -> Sums:
        given = self.description
        roomy = given.length > 1 and given.width <= means.MOST_CHANNELS_APART
        return self.apart if roomy else self._summed(self.nproduct)

    @derived
    def _trend(self) -> Trend:
        size = -(-LEAST_CELL // self.average)
        # Three sides' worth of cells are kept, each with means and weights.
        fitting = KEPT_BYTES // (6 * self.apart.description.sample_bytes)
        return PowerTrend(
            self.apart, size, min(max(fitting, 2), SIDE), pool=POOLED_CHANNELS
        )

    @derived
    def footprint(self) -> Footprint:
        return self._sums.footprint

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        start = start + self.skip
        stop = stop + self.skip
        size = self._sums.block
        edges = [start, *range(start - start % size, stop, size)[1:], stop]
        found = (self._means(run, *each) for each in pairwise(edges))
        return _joined(found, 0, stop - start)

    def _means(self, run: Runner, start: int, stop: int) -> Chunk:
        """Return the means of some of the sums in one block."""
        from ..kernels.detect import add_inputs

        if self.description.length == 1:  # Nothing else needs it, so it may be changed.
            power, lost, unfit = self._sums.computed(run, 0)
            if lost is not None:
                kept = kept_in(lost, power.shape[1])
                power /= np.maximum(kept, 0.5 / self.average, out=kept)
        else:
            power, lost, unfit = self._sums.chunk(run, start, stop)
            if lost is not None:
                power = self._gaps_filled(run, power, lost, start)
        if power.shape[1] > self.nproduct:
            total = means.room_for_means(run, self, (len(power), 1, power.shape[2]))
            add_inputs(power, total)
            power = total
        return Chunk(power if self.stokes is None else self.stokes @ power, lost, unfit)

    def _gaps_filled(
        self, run: Runner, sums: np.ndarray, lost: np.ndarray, first: int
    ) -> np.ndarray:
        """Return the means of what was not ``lost``, given the sums from number ``first`` on.

        Where too little is left, the trend makes up the rest. ``sums`` is ``(n, nproduct, nchan)``.
        """
        kept = kept_in(lost, sums.shape[1])
        needed = min(0.5, ENOUGH_SPECTRA / self.average)
        power = sums / np.maximum(kept, needed)
        rows = np.flatnonzero(kept.reshape(len(kept), -1).min(1) < needed)
        if len(rows):
            kept = kept[rows]
            # What a lost channel holds has leaked in from those that were not lost.
            leaked = (kept < min(LEAST_KEPT, needed)) & (
                kept.max(2, keepdims=True) > 0.5
            )
            kept[leaked] = 0
            shape = (len(rows), self.apart.description.ninput, sums.shape[2])
            lacking = np.broadcast_to((1 - kept / needed).clip(0), shape)
            level = lacking.reshape(len(rows), -1).copy()
            step = max(means.SCREENED_CHANNELS // len(rows), 1)
            for lo in range(0, level.shape[1], step):
                row, column = np.nonzero(slab := level[:, lo : lo + step])
                if len(row):
                    times = first + rows[row] + 0.5
                    slab[row, column] *= np.nan_to_num(
                        self._trend.at(run, times, lo + column)
                    )
            level = level.reshape(shape)
            level = level if shape[1] == sums.shape[1] else level.sum(1)[:, None]
            power[rows] = np.where(leaked, 0, power[rows]) + level
        return power


def _joined(chunks: Iterable[Chunk], skip: int, count: int) -> Chunk:
    """Return ``count`` samples of adjoining chunks, after the first ``skip``."""
    out = np.empty(0)
    losses = []
    done = 0
    given_up = np.zeros(count)
    for samples, lost, unfit in chunks:  # One at a time, since they may be large.
        rows = slice(max(skip, 0), skip + count)
        skip -= len(samples)
        lost = np.zeros((len(samples), 1, 1), np.float32) if lost is None else lost
        losses.append(lost[rows])
        part = samples[rows]
        if unfit is not None:
            given_up[done : done + len(part)] = unfit[rows]
        if len(part) == count:
            out = part
            break
        if not done:
            out = np.empty((count, *part.shape[1:]), part.dtype)
        out[done : done + len(part)] = part
        done += len(part)
    lost = losses[0]
    if len(losses) > 1:
        shape = np.broadcast_shapes(*(each.shape[1:] for each in losses))
        lost = np.vstack([np.broadcast_to(x, (len(x), *shape)) for x in losses])
    return Chunk(out, lost if lost.any() else None, given_up)


def _count(average: int | u.Quantity | str, spectra: Description) -> int:
    """Return the option ``average`` as a number of spectra."""
    if isinstance(average, str):
        if average != "all":
            raise TypeError(
                f"average is {average!r}; it must be a whole number, a duration, or 'all'."
            )
        return spectra.length
    if (count := clock.spectra_in(average, spectra.rate)) > spectra.length:
        raise ValueError(
            f"{spectra.name}: average is {average}, but the {spectra.length} spectra that are "
            f"chosen last {float(spectra.length / spectra.rate):.6g} s, and do not fill one "
            "record. Use less, or average='all'."
        )
    return count


def _require_feeds(spectra: Description, products: str) -> None:
    """Raise unless the spectra have the inputs that these products need."""
    if not spectra.channelized:
        raise ValueError(
            f"{spectra.name}: power is written in channels, and this is a timestream. "
            "Rechannelize it first, or write DADA or VDIF."
        )
    if spectra.ninput > 2:
        raise ValueError(
            f"{spectra.name}: it has {spectra.ninput} inputs, and power is made from one or "
            "two polarizations. Choose them with subset."
        )
    if spectra.ninput == 1 and products != "I":
        raise ValueError(
            f"{spectra.name}: products={products!r} needs two polarizations, and it has one. "
            "Use products='I'."
        )


def _feeds(spectra: Description) -> str:
    """Return the first letter of each input's label; nothing if they have none."""
    labels = () if spectra.polarization is None else spectra.polarization
    return "".join(str(label)[:1].upper() for label in labels)


def _names(spectra: Description, products: str) -> np.ndarray | None:
    """Return the label of each product, such as XX; None for total power."""
    if products == "I":
        return None
    if products == "IQUV":
        return np.array(list(products))
    feeds = _feeds(spectra)
    return np.array([2 * feed for feed in (feeds if len(set(feeds)) == 2 else "AB")])
