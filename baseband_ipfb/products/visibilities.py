"""Means of the products of stations' spectra, which already share their times and channels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise

import numpy as np

from ..channels.loss.joint import StationLoss, lost_by_pair
from ..channels.rechannelized import Rechannelized
from ..kernels.scratch import Scratch
from ..recording.chunk import Chunk
from ..recording.description import Array, Description
from ..runtime.runner import Runner
from ..runtime.threads import Footprint, in_order
from ..signals.losses import Detail, LossReport
from ..signals.signal import BLOCK_BYTES, Signal
from ..support import clock
from ..support.values import derived
from .means import SINGLE_PRECISION_TERMS

#: Blocks of a station in one of ours, so that threads seldom wait for each other.
STATION_BLOCKS = 32
#: A mean with less weight than this holds mostly what leaks in from other times, and is zero.
LEAST_WEIGHT = 0.01


class Visibilities(Signal):
    """Means of ``x[i] · conj(x[j])`` over ``average`` spectra, for all inputs i ≤ j.

    They are for the sky's voltages, by rising frequency. A mean is over the data that both
    inputs have, and what it has lost is one less its weight.

    Parameters
    ----------
    stations : sequence of Rechannelized
        Spectra with the same channels, on one grid of times.
    array : Array
        Describes them.
    stretch : Description
        Part of the `common_time`, of which the means fill as much as they can.
    """

    def __init__(
        self,
        stations: Sequence[Rechannelized],
        array: Array,
        stretch: Description,
        average: int,
    ) -> None:
        given = [each.description for each in stations]
        first = given[0]
        start = stretch.start
        self.stations = [each.unfilled for each in stations]
        self.average = average
        #: Each station's first spectrum in the stretch.
        self.firsts = [int((start - each.start) * first.rate) for each in given]
        inverse = "+".join(
            dict.fromkeys(str(each.processing.inverse) for each in given)
        )
        self.description = Description(
            name=stretch.name,
            format=first.format,
            length=stretch.length // average,
            input_shape=(len(array.pairs),),
            nchan=first.nchan,
            rate=first.rate / average,
            start=start,
            averaged=average,
            frequency=None if first.frequency is None else np.sort(first.frequency),
            labels=replace(first.labels, telescope=None, site=None),
            paths=tuple(path for each in given for path in each.paths),
            borrowed=any(each.borrowed for each in given),
            processing=replace(first.processing, inverse=inverse, delay=None),
            array=array,
        )
        self.array = array

    @property
    def sources(self) -> Sequence[Signal]:
        return self.stations

    @derived
    def block(self) -> int:
        fitting = BLOCK_BYTES // self.description.sample_bytes
        return max(
            1, min(STATION_BLOCKS * self.stations[0].block // self.average, fitting)
        )

    @derived
    def footprint(self) -> Footprint:
        size = self.description.sample_bytes
        part = (self.stations[0].block // self.average + 2) * size
        return Footprint(3 * self.block * size, 2 * part, STATION_BLOCKS)

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        values, lost, _ = self.chunk(run, start, start + len(out))
        run.cache(self).remember("lost", start, [lost], 4)
        out[...] = values
        if self.fill_value and lost is not None:
            LossReport(lost).fill(out, self.fill_value)

    def _parts(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Cut the spectra under these means at the first station's blocks."""
        first = start * self.average
        last = stop * self.average
        size = self.stations[0].block
        seams = range(first - (first + self.firsts[0]) % size + size, last, size)
        return pairwise(chain([first], seams, [last]))

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        given = self.description
        key = f"{start}-{stop}"
        shape = (stop - start, given.ninput, given.width)
        done, (sums, lost) = run.subtotals.load(
            key, np.zeros(shape, complex), np.zeros((stop - start, 1, 1))
        )
        for each in self.stations:  # A thread computes them one after the other.
            run.cache(each).unused = run.cache(self.stations[0]).unused
        most = min(run.allowance(each).blocks for each in self.stations)
        threads = min(run.allowance(self).threads, most)

        def part(span: tuple[int, int]) -> tuple[int, int, np.ndarray, np.ndarray]:
            row = span[0] // self.average - start
            return row, span[1], self._sums(run, *span), self._losses(run, *span)

        parts = islice(self._parts(start, stop), done, None)
        for row, last, some, fractions in in_order(part, parts, threads):
            sums[row : row + len(some)] += some
            lost = _added(lost, row, fractions)
            run.subtotals.offer(key, done := done + 1, sums, lost)
            if run.progress:
                run.progress(start, last / self.average - start)
        # A fused multiplication leaves its rounding error in what should cancel.
        sums.imag[:, np.equal(*self.array.pairs.T)] = 0
        if self.array.kept is not None:
            sums /= self.array.quantization[:, None]
        weight = 1 - lost / self.average
        sums *= np.where(
            weight > LEAST_WEIGHT, 1 / self.average / weight.clip(LEAST_WEIGHT), 0
        )
        return Chunk(
            sums.astype(np.complex64), self._fractions(lost) if lost.any() else None
        )

    def _fractions(self, lost: np.ndarray) -> np.ndarray:
        """Return the fractions that means lack, given the numbers of spectra that they do."""
        fractions = (lost / self.average).astype(np.float32)
        return np.where(fractions < 1 - LEAST_WEIGHT, fractions, np.float32(1))

    def _sums(self, run: Runner, first: int, last: int) -> np.ndarray:
        """Return the sums over these spectra, for each mean that has any of them."""
        from ..kernels.correlate import DEEP, WIDE, correlate

        given = self.description
        average = self.average
        row = first // average
        rows = (last - 1) // average - first // average + 1
        out = np.zeros((rows, given.ninput, given.width), np.complex64)
        x = np.empty((len(self.array.station), 2, DEEP, WIDE), np.float32)
        sums = np.empty((given.ninput, 2, WIDE), np.float32)
        lower = np.array([each.description.sideband < 0 for each in self.stations])
        for lo, tiles in self._together(run, first, last):
            hi = lo + len(tiles[0])
            ends = {
                *range(lo - lo % average + average, hi, average),
                *range(lo, hi, SINGLE_PRECISION_TERMS),
                hi,
            }
            for a, b in pairwise(sorted(ends)):
                spectra = tuple(tile[a - lo : b - lo] for tile in tiles)
                correlate(
                    spectra, lower, x, sums, out[a // average - row].view(np.float32)
                )
        return out

    def _together(
        self, run: Runner, first: int, last: int
    ) -> Iterator[tuple[int, list[np.ndarray]]]:
        """Yield spectra that lie in one block of every station, and the number of the first."""
        alone = run.allowance(self)[:2] == (1, 1)
        while first < last:
            places = [
                (each, first + offset)
                for each, offset in zip(self.stations, self.firsts, strict=True)
            ]
            count = min(
                last - first, *(each.block - at % each.block for each, at in places)
            )
            tiles = [run.pieces(each, at, at + count)[0] for each, at in places]
            shape = (count, -1, 2 * self.description.width)
            yield first, [tile.view(np.float32).reshape(shape) for tile in tiles]
            first += count
            for each, at in places:
                if (
                    alone and (at + count) % each.block == 0
                ):  # No thread needs it again.
                    run.cache(each).drop(at // each.block)

    def _losses(self, run: Runner, first: int, last: int) -> np.ndarray:
        """Return how many spectra each of the `_sums` lacks, ``(n, npair or 1, nchan or 1)``."""
        stations = [
            StationLoss(run, station, first + offset, last - first)
            for station, offset in zip(self.stations, self.firsts, strict=True)
        ]
        starts = np.unique(np.arange(first, last) // self.average, return_index=True)[1]
        if not any(each.lost.any() for each in stations):
            return np.zeros((len(starts), 1, 1))
        sums = [
            np.add.reduceat(either, starts, dtype=float)
            for either in lost_by_pair(stations, self.array.pairs)
        ]
        return np.stack(np.broadcast_arrays(*sums), axis=1)

    def loss(self, run: Runner, start: int, stop: int, detail: Detail) -> LossReport:
        lost = np.zeros((stop - start, 1, 1))
        for begin in range(start - start % self.block, stop, self.block):
            lo, hi = max(start, begin), min(stop, begin + self.block)
            if (known := run.cache(self).recall("lost", begin)) is None:
                for span in self._parts(lo, hi):
                    row = span[0] // self.average - start
                    lost = _added(lost, row, self._losses(run, *span))
            elif known[0] is not None:
                fractions = known[0][lo - begin : hi - begin]
                lost = _added(lost, lo - start, self.average * fractions)
        lost = self._fractions(lost)
        if detail in (Detail.INPUT, Detail.ERROR):
            lost = lost.mean(2, keepdims=True)
        shape = (stop - start, self.description.ninput, lost.shape[2])
        return LossReport(np.broadcast_to(lost, shape))

    def origins(
        self, run: Runner, start: int, stop: int
    ) -> Iterator[tuple[Signal, int, int]]:
        # Means that were just computed know their losses, and the stations may not.
        if self.loss(run, start, stop, Detail.INPUT).lost.any():
            for lo, hi in self._parts(start, stop):
                for station, offset in zip(self.stations, self.firsts, strict=True):
                    yield from station.origins(run, lo + offset, hi + offset)

    def concerns(self, run: Runner, checked: bool) -> dict[str, str]:
        return {
            f"{topic} {n}": text
            for n, station in enumerate(self.stations)
            for topic, text in station.concerns(run, checked).items()
        }


def common_time(stations: Sequence[Description]) -> Description:
    """Describe the first station's spectra in the time that all have."""
    late = max(stations, key=lambda each: each.start)
    early = min(stations, key=lambda each: each.stop)
    if (length := int((early.stop - late.start) * late.rate)) < 1:
        raise ValueError(
            f"The {len(stations)} stations have no time in common: {early.name} ends at "
            f"{clock.to_time(early.stop).isot}, and {late.name} begins at "
            f"{clock.to_time(late.start).isot}. If these are files of one station, give them "
            "as one: a folder, or a pattern in quotes."
        )
    name = " × ".join(each.name for each in stations)
    return replace(stations[0], name=name, start=late.start, length=length)


def _added(total: np.ndarray, row: int, some: np.ndarray) -> np.ndarray:
    """Add rows to a total, which is first widened if they have more pairs or channels."""
    shape = (len(total), *np.broadcast_shapes(total.shape[1:], some.shape[1:]))
    if shape != total.shape:
        total = np.broadcast_to(total, shape).copy()
    total[row : row + len(some)] += some
    return total
