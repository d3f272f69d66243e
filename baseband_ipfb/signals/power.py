"""Detection: total power, the power of each feed, or the Stokes parameters."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ..formats.writing.encoder import Chunk, column_median, robust_sigma, typical_rows
from ..recording.description import Description
from ..recording.feeds import stokes_matrix
from ..support.arguments import choice, whole
from ..support.values import derived
from .even import evened
from .means import detected, part_length
from .runner import Runner
from .signal import Signal, Step
from .threads import Footprint

#: How many values each choice of products gives for a channel.
PRODUCTS = {"I": 1, "AABB": 2, "IQUV": 4}
#: The usual level comes from means of at least so many spectra. Gains drift, so it is
#: measured anew in every cell of so many means, from three stretches of so many.
SMOOTHED, CELL, STRETCH = 16, 4096, 64
#: Cells whose levels are remembered, and the bytes that those, or their sample, may take.
REMEMBERED, SAMPLE_BYTES = 16, 1 << 26
#: Spectra that make a mean by themselves, however many more are lost.
ENOUGH = 1024
#: Of fewer means than this, threads share each one, and do not take one each.
MANY = 64


class Power(Step):
    """Products of the spectra from ``first`` to ``last``, in means of ``average``.

    A mean is over the data that exist. If they are less than half of it, the usual level
    makes up that half, since a search would take a hole's edges, or the scatter of a few
    spectra, for bursts. A lone mean has no others to stand out from, and needs none.
    """

    def __init__(
        self,
        source: Signal,
        first: int,
        last: int,
        *,
        average: int | Literal["all"] = 1,
        products: str = "I",
    ) -> None:
        spectra = source.description.between(first, last)
        self.source, self.first = evened(source), first
        self.average = _count(average, spectra.length)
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

    def under(self, start: int, stop: int) -> tuple[int, int]:
        return self.first + start * self.average, self.first + stop * self.average

    @derived
    def footprint(self) -> Footprint:
        given, parts = self.description, self.average // part_length(self.source)
        size = self.block * given.sample_bytes
        if not parts:
            return Footprint(size)
        # A long mean has its sum in double precision, and each thread that of its part.
        return Footprint(3 * size, 2 * size, parts if given.length < MANY else 1)

    def first_loss(self, run: Runner, start: int, stop: int) -> str | None:
        # A report on all the frames of a long mean would not fit in memory.
        (first, last), size = self.under(start, stop), part_length(self.source)
        parts = ((lo, min(lo + size, last)) for lo in range(first, last, size))
        found = (self.source.first_loss(run, *part) for part in parts)
        return next(filter(None, found), None)

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        first, last = self.under(start, stop)
        power, lost = self._detected(run, first, last, self.average, self.nproduct)
        if lost is not None:
            self._make_up(run, power, lost, first)
        if power.shape[1] > self.nproduct:
            power = power.sum(1, keepdims=True)
        return Chunk(power if self.stokes is None else self.stokes @ power, lost)

    def _detected(
        self, run: Runner, first: int, last: int, average: int, nproduct: int
    ) -> Chunk:
        own, most = run.allowance(self), run.allowance(self.source).blocks
        threads = min(own.threads, most // own.blocks)
        strict = self.description.length == 1 or average > 2 * ENOUGH
        return detected(
            run, self.source, first, last, average, nproduct, threads, strict
        )

    def _make_up(
        self, run: Runner, power: np.ndarray, lost: np.ndarray, first: int
    ) -> None:
        """Allow for what the means from the source's spectrum ``first`` on have lost."""
        kept = 1 - _per_product(lost, power.shape[1])
        if self.description.length == 1:
            power /= np.maximum(kept, 0.5 / self.average, out=kept)
            return
        needed = min(0.5, ENOUGH / self.average)
        rows = np.flatnonzero((kept < needed).any((1, 2)))
        cells = (first + rows * self.average) // (CELL * self._smoothed)
        for cell in np.unique(cells):
            if (usual := run.shelf(self).recall("usual", cell)) is None:
                usual = self._usual(run, int(cell))
                room = min(max(SAMPLE_BYTES // usual.nbytes, 1), REMEMBERED)
                run.shelf(self).remember("usual", cell, usual, room)
            if len(usual) > power.shape[1]:
                usual = usual.sum(0)
            chosen = rows[cells == cell]
            power[chosen] += usual * (needed - kept[chosen]).clip(0)
        power /= np.maximum(kept, needed, out=kept)

    @property
    def _smoothed(self) -> int:
        """Spectra in each of the means that show the usual level."""
        length = self.source.description.length
        cheap = length // (8 * 3 * STRETCH)  # They are then an eighth of the work.
        return min(max(min(self.average, cheap), SMOOTHED), length)

    def _usual(self, run: Runner, cell: int) -> np.ndarray:
        """Return the usual value of each input's products, as ``(nproduct, nchan)``."""
        spectra, size = self.source.description, self._smoothed
        nproduct = max(self.nproduct, spectra.ninput)
        fitting = SAMPLE_BYTES // (4 * nproduct * spectra.width)
        least, stretches = min(max(fitting // 3, 1), STRETCH), 3 if fitting else 1

        def sample(origin: int, count: int) -> np.ndarray:
            def take(start: int, stop: int) -> Chunk:
                first, last = (origin + start) * size, (origin + stop) * size
                power, lost = self._detected(run, first, last, size, nproduct)
                if lost is not None:
                    kept = 1 - _per_product(lost, nproduct)
                    power /= np.where(kept > 0.75, kept, np.nan)
                return Chunk(power, None)

            row_bytes = spectra.sample_bytes * size
            return typical_rows(take, count, row_bytes, least, stretches)

        length = spectra.length // size
        count = min(CELL, length)
        rows = sample(min(cell * CELL, length - count), count)
        if len(rows) < least and count < length:
            rows = sample(0, length)
        if len(rows) == 1:
            return np.nan_to_num(rows[0], copy=False)
        median = column_median(rows)
        calm = abs(rows - median) <= 5 * robust_sigma(rows - median)
        return np.sum(rows, 0, where=calm) / np.maximum(calm.sum(0, np.float32), 1)


def _count(average: int | str, length: int) -> int:
    """Return the option ``average`` as a number of spectra."""
    if not isinstance(average, str):
        return whole("average", average)
    if average != "all":
        raise TypeError(
            f"average is {average!r}; it must be a whole number, 1 or more, or 'all'."
        )
    return length


def _per_product(lost: np.ndarray, nproduct: int) -> np.ndarray:
    """Extend the inputs' losses to their cross products, if there are any."""
    if nproduct < 4 or lost.shape[1] == 1:
        return lost
    either = lost.max(1, keepdims=True)
    return np.concatenate([lost, either, either], axis=1)


def _require_feeds(spectra: Description, products: str) -> None:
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
    if products == "I":
        return None
    if products == "IQUV":
        return np.array(list(products))
    feeds = _feeds(spectra)
    return np.array([2 * feed for feed in (feeds if len(set(feeds)) == 2 else "AB")])
