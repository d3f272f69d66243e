"""Means of the products of spectra, over any number of them, and what each has lost."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain

import numpy as np

from ..kernels.scratch import tile_rows
from ..recording.chunk import Chunk
from ..runtime.runner import Runner
from ..runtime.threads import in_order
from ..signals.signal import LossReport, Signal

#: Most spectra that are summed in single precision.
RUN = 1024
#: Fewest spectra in a part of a long mean, so that adding the parts up costs little.
LEAST_PART = 8
#: Channels up to which a long mean has room for each input's sum, needed or not.
ROOMY = 1 << 23
#: A value that has lost more than this holds mostly what leaks in from other channels.
GONE = 0.9
#: Channels that are copied at a time to be screened.
SLAB = 1 << 18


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
    strict: bool = False,
) -> Chunk:
    """Return means of the products that `detect` forms, in which what is lost counts as 0.

    NaN is lost too. If ``strict``, so is all of a channel while it is nearly gone, which
    makes it safe to divide by a small share. The losses have one input if both lost the
    same. If they did not, each has its own power, even where one product was asked for.
    """
    if average <= min(RUN, part_length(source)):
        return _short_means(run, source, first, last, average, nproduct, strict)
    spectra = source.description
    apart = max(nproduct, spectra.ninput) if spectra.ninput == 2 else nproduct
    # Keeping the inputs apart costs memory, and finding that they must be costs time.
    for count in (apart if spectra.width <= ROOMY else nproduct, apart):
        with suppress(_Uneven):
            found = [
                _long_mean(run, source, start, start + average, count, threads, strict)
                for start in range(first, last, average)
            ]
            break
    if len(found) == 1:
        return found[0]
    power = np.concatenate([chunk.samples for chunk in found])
    none = np.zeros((1, 1, 1), np.float32)
    losses = [none if chunk.lost is None else chunk.lost for chunk in found]
    lost = np.concatenate(np.broadcast_arrays(*losses))
    unfit = np.hstack([np.asarray(chunk.unfit) for chunk in found])
    return Chunk(power, lost if lost.any() else None, unfit)


class _Uneven(Exception):
    """Two inputs lost different shares, and their sum cannot be put right."""


def _long_mean(
    run: Runner,
    source: Signal,
    first: int,
    last: int,
    nproduct: int,
    threads: int,
    strict: bool,
) -> Chunk:
    """Add up parts in double precision. They and their order are fixed by the signal."""
    size = part_length(source)

    def summed(lo: int) -> tuple[Chunk, int]:
        start, stop = max(lo, first), min(lo + size, last)
        count = min(RUN, stop - start)
        return _short_means(run, source, start, stop, count, nproduct, strict), count

    key, shape = f"{first}-{last}-{nproduct}", (1, nproduct, source.description.width)
    zeros = (np.zeros(each) for each in (shape, (1, 1, 1), 1))
    done, (total, lost, unfit) = run.subtotals.load(key, *zeros)
    starts = range(first - first % size, last, size)
    for (power, shares, given_up), count in in_order(summed, starts[done:], threads):
        if power.shape[1] != nproduct:
            raise _Uneven
        power *= count
        for n in range(len(power)):
            total += power[n]
        if shares is not None:
            # Only lossy parts add to it, so single precision does where it is wide.
            wide = max(lost.shape[2], shares.shape[2]) > ROOMY
            kind = np.float32 if wide else np.float64
            lost = np.add(lost, count * shares.sum(0, kind), dtype=kind)
        unfit += count * np.asarray(given_up).sum()
        del power, shares  # The next part needs the room.
        run.subtotals.offer(key, done := done + 1, total, lost, unfit)
    total /= last - first
    lost /= last - first
    return Chunk(
        total.astype(np.float32),
        lost.astype(np.float32, copy=False) if lost.any() else None,
        unfit / (last - first),
    )


def _short_means(
    run: Runner,
    source: Signal,
    first: int,
    last: int,
    average: int,
    nproduct: int,
    strict: bool,
    nan: bool = False,
) -> Chunk:
    """Return sums over ``average`` spectra, or for the last over what is left, divided by it."""
    from ..kernels.detect import detect

    spectra, count = source.description, -(-(last - first) // average)
    again = partial(_short_means, run, source, first, last, average, strict=strict)
    power = np.empty((count, nproduct, spectra.width), np.float32)
    lost, unfit = np.zeros((count, 1, 1), np.float32), np.zeros(count)
    for lo in range(first - first % source.block, last, source.block):
        start, stop = max(lo, first), min(lo + source.block, last)
        tiles = source.tiles(run, start, stop)
        tiles = chain(
            [next(tiles)], tiles
        )  # Once it is computed, its losses come cheaply.
        remains = source.remains(run, start, stop, scaled=True)
        shares = remains.lost
        if (shares[:, 1:] == shares[:, :1]).all():
            shares = shares[:, :1]
        if (
            power.shape[1] == 1
            and spectra.ninput == 2
            and (nan or shares.shape[1] == 2)
        ):
            if start > first:
                return again(2, nan=nan)
            power = np.empty((count, 2, spectra.width), np.float32)
        screen = nan or (strict and shares.shape[2] > 1 and shares.max() > GONE)
        done, screened = start, []
        for tile in _scaled(tiles, remains, spectra.ninput):
            if screen:
                share = _settled(tile, shares[done - start :][: len(tile)], nan)
                _detect_where(tile, share < 1, done - first, average, power)
                screened.append(share)
            else:
                detect(tile, done - first, average, power)
            done += len(tile)
        del tile  # It may hold on to a block.
        if screen:
            shares = screened.pop() if len(screened) == 1 else np.concatenate(screened)
        if shares.any():
            shape = np.broadcast_shapes(lost.shape, shares.shape[1:])
            if shape != lost.shape:
                lost = np.broadcast_to(lost, shape).copy()
            rows = np.arange(start - first, stop - first) // average
            if remains.unfit.any():
                unfit += np.bincount(rows, remains.unfit, count) / average
            rows, starts = np.unique(rows, return_index=True)
            lost[rows[0] : rows[-1] + 1] += np.add.reduceat(shares, starts) / average
    # Few signals hold NaN, so look only if it shows.
    if not nan and not np.isfinite(power.max()):
        return again(power.shape[1], nan=True)
    return Chunk(power, lost if lost.any() else None, unfit)


def _scaled(
    tiles: Iterable[np.ndarray], remains: LossReport, ninput: int
) -> Iterator[np.ndarray]:
    """Yield these tiles with their gains, as ``(n, ninput, nchan)``. They are not changed."""
    left = remains.rows
    for tile in tiles:
        tile = tile.reshape(len(tile), ninput, -1)
        if not len(remains.channels):
            yield tile
            continue
        rows = tile_rows(tile[0].nbytes)
        for lo in range(0, len(tile), rows):
            part = tile[lo : lo + rows].copy()
            part[..., remains.channels] *= remains.gains[left[: len(part)]]
            left = left[len(part) :]
            yield part


def _settled(tile: np.ndarray, shares: np.ndarray, nan: bool) -> np.ndarray:
    """Return the losses of each value, with 1 for what is nearly gone, or is ``nan``."""
    if nan:  # That says which channels are lost, better than any report.
        void = ~np.isfinite(tile)
        shares = np.where(void.any(2, keepdims=True), void, shares)
    return np.where(shares > GONE, 1, shares)


def _detect_where(
    tile: np.ndarray, good: np.ndarray, first: int, average: int, out: np.ndarray
) -> None:
    """Do as `detect` does, with zeros for the values that are not ``good``."""
    from ..kernels.detect import detect

    rows = out[first // average : -(-(first + len(tile)) // average)]
    for lo in range(0, tile.shape[2], SLAB):
        slab = np.s_[..., lo : lo + SLAB]
        sums = rows[slab].copy()
        detect(np.where(good[slab], tile[slab], 0), first % average, average, sums)
        rows[slab] = sums
