"""Means of the products of spectra, over any number of them, and what each has lost."""

import numpy as np

from ..formats.writing.encoder import Chunk
from .runner import Runner
from .signal import Signal
from .threads import in_order

#: Most spectra that are summed in single precision.
RUN = 1024
#: Fewest spectra in a part of a long mean, so that adding the parts up costs little.
LEAST_PART = 8
#: Channels up to which a long mean has room for each input's sum, needed or not.
ROOMY = 1 << 23
#: A value that has lost more than this holds only what leaks in from other channels.
GONE = 0.99


def part_length(source: Signal) -> int:
    """Return the spectra that one thread sums at a time: whole blocks."""
    return source.block * -(-LEAST_PART // source.block)


def detected(
    run: Runner,
    source: Signal,
    first: int,
    last: int,
    average: int,
    nproduct: int,
    threads: int = 1,
) -> Chunk:
    """Return means of the products that `detect` forms, in which what is lost counts as 0.

    NaN is lost too. The losses have one input if all lost the same. If they did not,
    each has its own power, even where one product was asked for.
    """
    spectra = source.description
    apart = max(nproduct, spectra.ninput) if spectra.ninput == 2 else nproduct
    long = average > min(RUN, part_length(source))

    def means(nproduct: int) -> Chunk:
        if not long:
            return _screened(run, source, first, last, average, nproduct, False)
        found = [
            _long_mean(run, source, start, start + average, nproduct, threads)
            for start in range(first, last, average)
        ]
        return found[0] if len(found) == 1 else _stacked(found)

    if long and spectra.width <= ROOMY:  # Starting again would cost more.
        nproduct = apart
    chunk = means(nproduct)
    if nproduct < apart and _uneven(chunk.lost):
        del chunk
        return means(apart)
    return chunk


def _uneven(lost: np.ndarray | None) -> bool:
    """Say whether two inputs lost different shares."""
    return lost is not None and lost.shape[1] == 2


def _stacked(chunks: list[Chunk]) -> Chunk:
    power = np.concatenate([chunk.samples for chunk in chunks])
    if all(chunk.lost is None for chunk in chunks):
        return Chunk(power, None)
    none = np.zeros((1, 1, 1), np.float32)
    losses = [none if chunk.lost is None else chunk.lost for chunk in chunks]
    return Chunk(power, np.concatenate(np.broadcast_arrays(*losses)))


def _long_mean(
    run: Runner, source: Signal, first: int, last: int, nproduct: int, threads: int
) -> Chunk:
    """Add up parts in double precision. They and their order are fixed by the signal."""
    size = part_length(source)

    def summed(lo: int) -> tuple[Chunk, int]:
        start, stop = max(lo, first), min(lo + size, last)
        count = min(RUN, stop - start)
        return _screened(run, source, start, stop, count, nproduct, True), count

    total = np.zeros((1, nproduct, source.description.width))
    lost = np.zeros((1, 1, 1))
    starts = range(first - first % size, last, size)
    for (power, shares), count in in_order(summed, starts, threads):
        power *= count
        for n in range(len(power)):
            total += power[n]
        if shares is not None:
            # Only lossy parts add to it, so single precision does where it is wide.
            wide = max(lost.shape[2], shares.shape[2]) > ROOMY
            kind = np.float32 if wide else np.float64
            lost = np.add(lost, count * shares.sum(0, kind), dtype=kind)
        del power, shares  # The next part needs the room.
        if nproduct == 1 and _uneven(lost):
            break  # It must be done again, with the inputs apart.
    total /= last - first
    lost /= last - first
    return Chunk(
        total.astype(np.float32),
        lost.astype(np.float32, copy=False) if lost.any() else None,
    )


def _screened(
    run: Runner,
    source: Signal,
    first: int,
    last: int,
    average: int,
    nproduct: int,
    strict: bool,
) -> Chunk:
    """Return short means without NaN; if ``strict``, also without channels that are gone."""
    chunk, gone = _average(run, source, first, last, average, nproduct, screen=False)
    # Few signals need screening, so do it only if that shows.
    if np.isfinite(chunk.samples.max()) and not (strict and gone):
        return chunk
    del chunk
    return _average(run, source, first, last, average, nproduct, screen=True)[0]


def _average(
    run: Runner,
    source: Signal,
    first: int,
    last: int,
    average: int,
    nproduct: int,
    screen: bool,
) -> tuple[Chunk, bool]:
    """Return sums over ``average``, the last perhaps of fewer, and whether channels are gone."""
    from ..kernels.detect import detect

    spectra, count = source.description, -(-(last - first) // average)
    power = np.empty((count, nproduct, spectra.width), np.float32)
    lost, gone = np.zeros((count, 1, 1), np.float32), False
    for lo in range(first - first % source.block, last, source.block):
        start, stop = max(lo, first), min(lo + source.block, last)
        # Losses come cheaply once the block is computed, but screening needs them first.
        shares = source.lost_by_channel(run, start, stop) if screen else None
        done, screened = start, []
        for tile in source.tiles(run, start, stop):
            tile = tile.reshape(len(tile), spectra.ninput, -1)
            if shares is not None:
                tile, share = _screen(tile, shares[done - start :][: len(tile)])
                screened.append(share)
            detect(tile, done - first, average, power)
            done += len(tile)
        if shares is None:
            shares = source.lost_by_channel(run, start, stop)
        else:
            shares = np.concatenate(screened)
        if worst := shares.max():
            gone |= shares.shape[2] > 1 and bool(worst > GONE)
            if (shares[:, 1:] == shares[:, :1]).all():
                shares = shares[:, :1]
            shape = np.broadcast_shapes(lost.shape, shares.shape[1:])
            if shape != lost.shape:
                lost = np.broadcast_to(lost, shape).copy()
            rows = np.arange(start - first, stop - first) // average
            rows, starts = np.unique(rows, return_index=True)
            lost[rows[0] : rows[-1] + 1] += np.add.reduceat(shares, starts) / average
    return Chunk(power, lost if lost.any() else None), gone


def _screen(tile: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return spectra with zeros for what is NaN or gone, and their losses."""
    void = ~np.isfinite(tile)
    # NaN says which channels are lost, better than any report.
    shares = np.where(void.any(2, keepdims=True), void, shares)
    void = shares > GONE
    shares[void] = 1
    return np.where(void, 0, tile), shares
