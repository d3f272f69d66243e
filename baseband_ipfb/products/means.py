"""Means of the products of spectra, over any number of them, and what each has lost."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain

import numpy as np

from ..kernels.scratch import batch_rows
from ..recording.chunk import Chunk
from ..runtime.runner import Runner
from ..runtime.threads import in_order
from ..signals.losses import Detail, LossReport
from ..signals.signal import Gained, Signal

#: Most spectra that are summed in single precision, whose rounding then stays near 1e-6.
SINGLE_PRECISION_TERMS = 1024
#: Fewest spectra in a part of a long mean, so that adding the parts up costs little.
LEAST_PART = 8
#: Channels up to which a long mean has room for each input's sum, needed or not.
MOST_CHANNELS_APART = 1 << 23
#: A value that has lost more than this holds mostly what leaks in from other channels.
MOSTLY_LOST = 0.9
#: The fewest means whose memory is kept for the next ones, since fresh memory is slow. Fewer may
#: be so wide that it cannot be spared.
REUSED_MEANS = 4
#: Channels that are copied at a time to be screened.
SCREENED_CHANNELS = 1 << 18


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
    """Return mean products of the spectra ``first`` to ``last``, counting what is lost as 0.

    Parameters
    ----------
    source : Signal
        Spectra of one or two inputs. NaN counts as lost too.
    average : int
        Spectra in each mean.
    nproduct : {1, 2, 4}
        Total power, that of each input, or those and their cross products. If two inputs
        lost different fractions, each has its own power even where 1 was asked for.
    threads : int
        The threads that may share one long mean.
    strict : bool
        Whether a value that is `MOSTLY_LOST` counts as wholly lost, which makes it safe to
        divide by a small fraction.

    Returns
    -------
    Chunk
        Its samples are ``(n, nproduct, nchan)``. Its losses have one input if both are alike.
    """
    if average <= min(SINGLE_PRECISION_TERMS, part_length(source)):
        return _short_means(run, source, first, last, average, nproduct, strict)
    spectra = source.description
    apart = max(nproduct, spectra.ninput) if spectra.ninput == 2 else nproduct
    # Keeping the inputs apart costs memory, and finding that they must be costs time.
    for count in (apart if spectra.width <= MOST_CHANNELS_APART else nproduct, apart):
        with suppress(_UnevenLossError):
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


class _UnevenLossError(Exception):
    """Two inputs lost different fractions, and their sum cannot be put right."""


def _long_mean(
    run: Runner,
    source: Signal,
    first: int,
    last: int,
    nproduct: int,
    threads: int,
    strict: bool,
) -> Chunk:
    """Return one mean, as `detected` does, by adding up parts in double precision.

    The parts and their order are fixed by the signal, and not by the threads.
    """
    size = part_length(source)

    def summed(lo: int) -> tuple[Chunk, int]:
        start, stop = max(lo, first), min(lo + size, last)
        count = min(SINGLE_PRECISION_TERMS, stop - start)
        return _short_means(run, source, start, stop, count, nproduct, strict), count

    key = f"{first}-{last}-{nproduct}"
    shape = (1, nproduct, source.description.width)
    zeros = (np.zeros(each) for each in (shape, (1, 1, 1), 1))
    done, (total, lost, unfit) = run.subtotals.load(key, *zeros)
    starts = range(first - first % size, last, size)
    for (power, fractions, given_up), count in in_order(summed, starts[done:], threads):
        if power.shape[1] != nproduct:
            raise _UnevenLossError
        power *= count
        for n in range(len(power)):
            total += power[n]
        if fractions is not None:
            # Only lossy parts add to it, so single precision does where it is wide.
            wide = max(lost.shape[2], fractions.shape[2]) > MOST_CHANNELS_APART
            kind = np.float32 if wide else np.float64
            lost = np.add(lost, count * fractions.sum(0, kind), dtype=kind)
        unfit += count * np.asarray(given_up).sum()
        del power, fractions  # The next part needs the room.
        run.subtotals.offer(key, done := done + 1, total, lost, unfit)
        if run.progress:
            run.progress(first, done / len(starts))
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
    """Return means as `detected` does, in single precision. NaN is sought only if ``nan``.

    A last sum over fewer spectra is divided by ``average`` too.
    """
    from ..kernels.detect import detect

    spectra = source.description
    count = -(-(last - first) // average)
    again = partial(_short_means, run, source, first, last, average, strict=strict)
    power = room_for_means(run, spectra, (count, nproduct, spectra.width))
    finite = True
    lost = np.zeros((count, 1, 1), np.float32)
    unfit = np.zeros(count)
    for lo in range(first - first % source.block, last, source.block):
        start, stop = max(lo, first), min(lo + source.block, last)
        tiles = source.tiles_to_detect(run, start, stop)
        # Once a block is computed, its losses come cheaply.
        tiles = chain([next(tiles)], tiles)
        report = source.loss(run, start, stop, Detail.POWER)
        fractions = report.lost
        if (fractions[:, 1:] == fractions[:, :1]).all():
            fractions = fractions[:, :1]
        if (
            power.shape[1] == 1
            and spectra.ninput == 2
            and (nan or fractions.shape[1] == 2)
        ):
            if start > first:
                return again(2, nan=nan)
            power = room_for_means(run, spectra, (count, 2, spectra.width))
        screen = nan or (
            strict and fractions.shape[2] > 1 and fractions.max() > MOSTLY_LOST
        )
        if screen and report.counts is not None:
            fractions = fractions.repeat(report.counts, 0)
        done = start
        screened = []
        for tile in _with_gains(tiles, report):
            if screen:
                values = tile.applied()
                fraction = _screened_losses(
                    values, fractions[done - start :][: len(values)], nan
                )
                finite &= _detect_where(
                    values, fraction < 1, done - first, average, power
                )
                screened.append(fraction)
                del values
            else:
                finite &= detect(*tile, done - first, average, power)
            done += len(tile.spectra)
        del tile  # It may hold on to a block.
        # Its memory will serve the next block, unless a gap may call for it again.
        if stop - start == source.block and finite and not fractions.any():
            run.cache(source).drop(start // source.block)
        if screen:
            fractions = (
                screened.pop() if len(screened) == 1 else np.concatenate(screened)
            )
        if fractions.any():
            shape = np.broadcast_shapes(lost.shape, fractions.shape[1:])
            if shape != lost.shape:
                lost = np.broadcast_to(lost, shape).copy()
            rows = np.arange(start - first, stop - first) // average
            if report.unfit.any():
                unfit += np.bincount(rows, report.unfit, count) / average
            own = LossReport(fractions, None if screen else report.counts)
            sums = own.summed((start - first) % average, average)
            lost[rows[0] : rows[-1] + 1] += sums / average
    # Few signals hold NaN, so look only if it shows.
    if not nan and not finite:
        return again(power.shape[1], nan=True)
    return Chunk(power, lost if lost.any() else None, unfit)


def room_for_means(run: Runner, owner: object, shape: tuple[int, ...]) -> np.ndarray:
    """Return an empty float32 array, if possible in memory that its ``owner`` has used before."""
    if shape[0] < REUSED_MEANS:
        return np.empty(shape, np.float32)
    return run.cache(owner).room(4 * math.prod(shape)).view(np.float32).reshape(shape)


def _with_gains(tiles: Iterable[Gained], report: LossReport) -> Iterator[Gained]:
    """Yield tiles with the report's gains too."""
    if not len(report.channels):
        yield from tiles
        return
    left = report.gain_rows
    for tile in tiles:
        step = batch_rows(tile.spectra[0].nbytes)
        for lo in range(0, len(tile.spectra), step):
            part = np.ascontiguousarray(tile.applied(slice(lo, lo + step)))
            rows, left = left[: len(part)], left[len(part) :]
            gains = report.gains[rows[0] : rows[-1] + 1]
            if gains.shape[1:] != part.shape[1:]:
                given, gains = gains, np.ones((len(gains), *part.shape[1:]), np.float32)
                gains[..., report.channels] = given
            yield Gained(part, np.ascontiguousarray(gains, np.float32), rows - rows[0])


def _screened_losses(tile: np.ndarray, fractions: np.ndarray, nan: bool) -> np.ndarray:
    """Return the losses of a tile, with 1 for what is `MOSTLY_LOST` and, if ``nan``, for NaN."""
    if nan:  # That says which channels are lost, better than any report.
        void = ~np.isfinite(tile)
        fractions = np.where(void.any(2, keepdims=True), void, fractions)
    return np.where(fractions > MOSTLY_LOST, 1, fractions)


def _detect_where(
    tile: np.ndarray, good: np.ndarray, first: int, average: int, out: np.ndarray
) -> bool:
    """Do what `.detect` does, leaving out the values of a tile that are not ``good``."""
    from ..kernels.detect import detect

    rows = out[first // average : -(-(first + len(tile)) // average)]
    finite = True
    for lo in range(0, tile.shape[2], SCREENED_CHANNELS):
        slab = np.s_[..., lo : lo + SCREENED_CHANNELS]
        sums = rows[slab].copy()
        kept = Gained(np.where(good[slab], tile[slab], 0))
        finite &= detect(*kept, first % average, average, sums)
        rows[slab] = sums
    return finite
