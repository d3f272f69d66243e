"""Detection: total power, the power of each feed, or the Stokes parameters."""

from dataclasses import replace

import numpy as np

from ..formats.writing.encoder import Chunk, column_median, robust_sigma, typical_rows
from ..recording.description import Description
from ..recording.feeds import stokes_matrix
from ..support.arguments import choice, whole
from .runner import Runner
from .signal import Signal, Step

#: How many values each choice of products gives for a channel.
PRODUCTS = {"I": 1, "AABB": 2, "IQUV": 4}
#: The usual level comes from means of at least so many spectra. Gains drift, so it is
#: measured anew in every cell of so many means, from three stretches of so many.
SMOOTHED, CELL, STRETCH = 16, 4096, 64
#: Cells whose levels are remembered.
REMEMBERED = 16


class Power(Step):
    """Products of the spectra from ``first`` to ``last``, in means of ``average``.

    The usual level stands in for whatever share of a mean was lost, since a search
    would take the edges of a hole for bursts.
    """

    def __init__(
        self,
        source: Signal,
        first: int,
        last: int,
        *,
        average: int = 1,
        products: str = "I",
    ) -> None:
        spectra = source.description.between(first, last)
        self.source, self.first = source, first
        self.average = whole("average", average)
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

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        first, last = self.under(start, stop)
        power, lost = detected(
            run, self.source, first, last, self.average, self.nproduct
        )
        if lost is not None:
            self._make_up(run, power, lost, first)
        return Chunk(power if self.stokes is None else self.stokes @ power, lost)

    def _make_up(
        self, run: Runner, power: np.ndarray, lost: np.ndarray, first: int
    ) -> None:
        """Add what was lost from the means that begin at the source's spectrum ``first``."""
        rows = np.flatnonzero(lost.any((1, 2)))
        cells = (first + rows * self.average) // (CELL * max(self.average, SMOOTHED))
        for cell in np.unique(cells):
            chosen = rows[cells == cell]
            if (usual := run.shelf(self).recall("usual", cell)) is None:
                usual = self._usual(run, int(cell))
                run.shelf(self).remember("usual", cell, usual, REMEMBERED)
            absent = usual * _per_product(lost[chosen], len(usual))
            power[chosen] += (
                absent.sum(1, keepdims=True) if self.nproduct == 1 else absent
            )

    def _usual(self, run: Runner, cell: int) -> np.ndarray:
        """Return the usual value of each input's products, as ``(nproduct, nchan)``."""
        spectra = self.source.description
        size = min(max(self.average, SMOOTHED), spectra.length)
        length = spectra.length // size
        count = min(CELL, length)
        origin = min(cell * CELL, length - count)
        rows = self._sample(run, origin, count, size)
        if len(rows) < STRETCH and count < length:
            rows = self._sample(run, 0, length, size)
        median = column_median(rows)
        calm = abs(rows - median) <= 5 * robust_sigma(rows - median)
        return np.sum(rows, 0, where=calm) / np.maximum(calm.sum(0, np.float32), 1)

    def _sample(self, run: Runner, origin: int, count: int, size: int) -> np.ndarray:
        """Return some of ``count`` means of ``size`` spectra, as if none were lost."""
        spectra = self.source.description
        nproduct = max(self.nproduct, spectra.ninput)

        def take(start: int, stop: int) -> Chunk:
            first, last = (origin + start) * size, (origin + stop) * size
            power, lost = detected(run, self.source, first, last, size, nproduct)
            if lost is not None:
                kept = 1 - _per_product(lost, nproduct)
                power /= np.where(kept > 0.75, kept, np.nan)
            return Chunk(power, None)

        return typical_rows(take, count, spectra.sample_bytes * size, STRETCH)


def detected(
    run: Runner, source: Signal, first: int, last: int, average: int, nproduct: int
) -> Chunk:
    """Return means of the products that `detect` forms, with their holes unfilled.

    NaN counts as lost, and adds nothing to its mean.
    """
    chunk = _average(run, source, first, last, average, nproduct, screen=False)
    # Few signals hold NaN, so look only if it shows.
    if np.isfinite(chunk.samples.max()):
        return chunk
    return _average(run, source, first, last, average, nproduct, screen=True)


def _average(
    run: Runner,
    source: Signal,
    first: int,
    last: int,
    average: int,
    nproduct: int,
    screen: bool,
) -> Chunk:
    from ..kernels.detect import detect

    spectra, count = source.description, (last - first) // average
    power = np.empty((count, nproduct, spectra.width), np.float32)
    lost = np.zeros((count, spectra.ninput, 1), np.float32)
    for lo in range(first - first % source.block, last, source.block):
        start, stop = max(lo, first), min(lo + source.block, last)
        done, voids = start - first, []
        for tile in source.tiles(run, start, stop):
            tile = tile.reshape(len(tile), spectra.ninput, -1)
            if screen:
                voids.append(~np.isfinite(tile))
                tile = np.where(voids[-1], 0, tile)
            detect(tile, done, average, power)
            done += len(tile)
        shares = source.lost_by_channel(run, start, stop)
        if screen:  # NaN says which channels are lost, better than any report.
            void = np.concatenate(voids)
            shares = np.where(void.any(2, keepdims=True), void, shares)
        if shares.any():
            rows = np.arange(start - first, done) // average
            rows, starts = np.unique(rows, return_index=True)
            if shares.shape[2] > lost.shape[2]:
                lost = lost.repeat(spectra.width, axis=2)
            lost[rows] += np.add.reduceat(shares, starts) / average
    return Chunk(power, lost if lost.any() else None)


def _per_product(lost: np.ndarray, nproduct: int) -> np.ndarray:
    """Extend the inputs' losses to their cross products, if there are any."""
    if nproduct < 4:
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
