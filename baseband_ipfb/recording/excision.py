"""A recording in which interference is missing data.

The mask is found for one input, one *group* of bins and one *page* of time at once. Groups are
fixed by bin number and pages in absolute time, and a page's mask depends only on the pages
near it. So any part of a job has the mask that it has in the whole.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise, product
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.packed import Packed
from ..kernels.scratch import tile_rows
from ..support.finite import not_finite
from ..support.forks import GATE
from ..support.notes import Notes
from ..support.values import Value, derived
from .interference import Cells, impulses_in, narrow_signals_in
from .recording import ALL, Blanked, Decoder, Fetched, Recording

#: The default threshold, in standard deviations. Noise passes it in 3 of 10⁷ tests.
DEFAULT_SIGMA = 5.0
#: The lowest threshold. At it, clean noise already loses a few per cent.
LEAST_SIGMA = 3.0
#: Bins in a group. Recorders mostly share a band out in multiples of this.
GROUP_BINS = 32
#: Spectra in a step: about as many as an impulse is spread over by a bank's window.
STEP = 8
#: A cell has the power of two of spectra that is nearest to this many seconds, within
#: `CELL_RANGE`. The fewest know a power to 6%, and the most bound a page's memory.
CELL_SECONDS = 6.5e-4
CELL_RANGE = 256, 4096
#: Cells in a page, and the pages on either side that show a channel's usual power. A narrow
#: signal is found if it fills less than half of them all, which is 0.1 s.
PAGE_CELLS, SIDE_PAGES = 64, 2
#: A start is rounded to the grid of spectra at this fraction, which no instrument's is near.
START_ROUNDING = Fraction(2, 7)
#: Bytes that the steps of a page may take; for speed only.
STEPS_BYTES = 1 << 25
#: Pages that are kept for all inputs and groups, or else results in all; for speed only.
KEPT_PAGES, KEPT_RESULTS = 12, 2048
#: Choices of channels whose layouts are kept; for speed only.
KEPT_LAYOUTS = 64
#: Pages that threads can measure at once.
LOCKS = 64
#: The spectra in the shortest part that `by_speed` cuts; for speed only.
LEAST_PART = 1024


def excised(recording: Recording, bins: np.ndarray, sigma: float) -> Recording:
    """Return a recording without its interference, given each channel's bin number."""
    processing = replace(recording.description.processing, excised=sigma)
    return replace(
        recording.described(processing=processing),
        fetch_stored=Excision(recording, bins, sigma),
    )


def unexcised(recording: Recording) -> Recording | None:
    """Return the recording that `excised` made this one from, if it did."""
    if not isinstance(fetch := recording.fetch_stored, Excision):
        return None
    return replace(fetch.whole, conjugate=recording.conjugate)


def by_speed(
    decode: Fetched, start: int, stop: int, reach: int
) -> Iterator[tuple[int, int, Fetched]]:
    """Cut a fetched range so that its parts without partly flagged spectra can be `.Packed`.

    Each range comes with its decoder, which also serves for ``reach`` beyond its ends.
    """
    if (
        isinstance(decode, Packed)
        or not isinstance(stored := decode.stored, Blanked)
        or decode.conjugate
        or decode.shift
        or decode.absurd is not None
    ):
        yield start, stop, decode
        return
    first, last = max(start - reach, decode.start), min(stop + reach, decode.stop)
    partly = first + np.flatnonzero(stored.flags.partly(first, max(last - first, 0)))
    slow = np.zeros(-(-(stop - start) // LEAST_PART), bool)
    for side in -reach, reach:
        slow[((partly + side - start) // LEAST_PART).clip(0, len(slow) - 1)] = True
    cuts = start + LEAST_PART * (1 + np.flatnonzero(np.diff(slow)))
    for lo, hi in pairwise([start, *cuts.tolist(), stop]):
        own = stored.simplest(max(lo - reach, first), min(hi + reach, last))
        yield lo, hi, own if isinstance(own, Packed) else decode


class PageStatistics(NamedTuple):
    """One page of one input's group: its steps with impulses, and the cells of the rest."""

    impulses: np.ndarray
    cells: Cells


class Layout(NamedTuple):
    """Where some channels lie among the groups that have a say in them."""

    #: The numbers of those groups, and which of them hold any of the channels.
    near: list[int]
    own: np.ndarray
    #: Each channel's place in ``own``.
    groups: np.ndarray
    #: The places of its bin and those beside it, among all the bins of ``near``, ``(3, nchan)``.
    #: A narrow signal also shows in the next channel, perhaps too faintly to be found.
    beside: np.ndarray

    @classmethod
    def of(cls, bins: np.ndarray) -> Self:
        """Return the layout of the channels that have these bin numbers."""
        numbers, places = np.divmod(bins + np.array([[-1], [0], [1]]), GROUP_BINS)
        near = np.unique(numbers)
        which = np.asarray(np.searchsorted(near, numbers))
        own, groups = np.unique(which[1], return_inverse=True)
        return cls(near.tolist(), own, groups, which * GROUP_BINS + places)


class Mask(NamedTuple):
    """What is flagged in some inputs and channels. It is the `.Flags` of a decoder."""

    #: The spectrum at which both arrays begin, and the spectra in a cell.
    first: int
    cell: int
    #: Steps with impulses, ``(nstep, ninput, ngroup)``, and each channel's group.
    impulses: np.ndarray
    groups: np.ndarray
    #: Cells with narrow signals, ``(ncell, ninput, nchan)``.
    narrow: np.ndarray

    def blank(self, t: int, out: np.ndarray, which: slice, value: complex) -> None:
        """Set what is flagged to a value in spectra from t on, as a `.Decoder` gives them."""
        t -= self.first
        for rows, flags in _flagged_rows(self.impulses[:, which], STEP, t, len(out)):
            out[rows, ALL if flags.all() else flags[:, self.groups]] = value
        for rows, flags in _flagged_rows(self.narrow[:, which], self.cell, t, len(out)):
            out[rows, flags] = value

    def whole(self, t: int, count: int) -> np.ndarray:
        """Say which spectra from t on are wholly flagged, ``(count, ninput)``."""
        return _stretched(self.impulses.all(2), STEP, t - self.first, count)

    def partly(self, t: int, count: int) -> np.ndarray:
        """Say in which spectra from t on any input is flagged in part, ``(count,)``."""
        t -= self.first
        found = _stretched(self.narrow.any((1, 2)), self.cell, t, count)
        if self.impulses.shape[2] > 1:
            uneven = (self.impulses.any(2) != self.impulses.all(2)).any(1)
            found |= _stretched(uneven, STEP, t, count)
        return found


def _stretched(flags: ArrayLike, size: int, start: int, count: int) -> np.ndarray:
    """Return ``count`` rows from ``start`` on, of flags that each stand for ``size`` rows."""
    some = np.asarray(flags)[start // size : -(-(start + count) // size)]
    return some.repeat(size, 0)[start % size :][:count]


def _flagged_rows(
    flags: np.ndarray, size: int, start: int, count: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the runs of ``count`` rows that have the same flags, if any, and those flags.

    Each of ``flags`` stands for ``size`` rows, of which the first ``start`` are skipped.
    """
    first = start // size
    flags = flags[first : -(-(start + count) // size)]
    if not flags.any():
        return
    changes = 1 + np.flatnonzero((flags[1:] != flags[:-1]).any((1, 2)))
    for lo, hi in pairwise([0, *changes.tolist(), len(flags)]):
        if flags[lo].any():
            begin, end = ((first + n) * size - start for n in (lo, hi))
            yield slice(max(begin, 0), end), flags[lo]


class Excision(Value):
    """The `.Fetch` of the recording ``whole``, with NaN in place of its interference.

    Parameters
    ----------
    bins : ndarray, shape (nchan,)
        The bin number of each channel.
    sigma : float
        The threshold of each test, in standard deviations.
    """

    def __init__(self, whole: Recording, bins: np.ndarray, sigma: float) -> None:
        recorded = whole.description
        self.whole = replace(whole, conjugate=False, screened=False, close=None)
        self.bins = bins
        self.sigma = sigma
        cell = 2.0 ** round(math.log2(CELL_SECONDS * recorded.rate))
        #: The spectra in a cell and in a page.
        self.cell = int(np.clip(cell, *CELL_RANGE))
        self.page = PAGE_CELLS * self.cell
        #: The spectra by which page 0 begins before the recording.
        self.lead = (
            math.floor(recorded.start * recorded.rate + START_ROUNDING) % self.page
        )

    def __call__(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        mask = self.mask(start, stop, inputs, columns)
        inner = self.whole.fetch_stored(start, stop, inputs, columns)
        return Blanked(inner, mask).simplest(start, stop)

    def mask(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Mask:
        """Return the mask of a range of spectra, for some inputs and channels."""
        first = (start + self.lead) // self.cell
        last = -(-(stop + self.lead) // self.cell)
        layout = self._layout(columns)
        shape = last - first, len(inputs), len(layout.near)
        impulses = np.zeros((shape[0], self.cell // STEP, *shape[1:]), bool)
        narrow = np.zeros((*shape, GROUP_BINS), bool)
        numbers = inputs.tolist()
        recorded = [group for group in layout.near if group in self._members]
        for page in range(first // PAGE_CELLS, -(-last // PAGE_CELLS)):
            begin = page * PAGE_CELLS
            lo, hi = max(first, begin), min(last, begin + PAGE_CELLS)
            cells, own = slice(lo - first, hi - first), slice(lo - begin, hi - begin)
            found = self._flags(page, numbers, recorded)
            for (n, i), (g, group) in product(
                enumerate(numbers), enumerate(layout.near)
            ):
                if flags := found.get((i, group)):
                    impulses[cells, :, n, g] = flags[0][own]
                    narrow[cells, n, g] = flags[1][own]
        beside = np.zeros((*shape[:2], len(columns)), bool)
        if narrow.any():
            beside = narrow.reshape(*shape[:2], -1).take(layout.beside, 2).max(2)
        return Mask(
            first * self.cell - self.lead,
            self.cell,
            impulses.reshape(-1, *shape[1:]).take(layout.own, 2),
            layout.groups,
            beside,
        )

    def _layout(self, columns: np.ndarray) -> Layout:
        """Return the groups that have a say in these channels."""
        key = columns.dtype, columns.tobytes()
        if (found := self._notes.recall("layout", key)) is None:
            found = Layout.of(self.bins[columns])
            self._notes.remember("layout", key, found, KEPT_LAYOUTS)
        return found

    @derived
    def _members(self) -> dict[int, np.ndarray]:
        """The recording's channels in each group, by rising bin."""
        order = np.argsort(self.bins)
        groups, firsts = np.unique(self.bins[order] // GROUP_BINS, return_index=True)
        return dict(zip(groups.tolist(), np.split(order, firsts[1:]), strict=True))

    @derived
    def _notes(self) -> Notes:
        """The results for recent pages. They only save work, and are not pickled."""
        return Notes()

    @derived
    def _locks(self) -> list[threading.Lock]:
        """Locks by which threads that need the same page measure it once."""
        return [threading.Lock() for _ in range(LOCKS)]

    def _remember(self, topic: str, key: tuple[int, int, int], value: object) -> None:
        each_page = self.whole.description.ninput * len(self._members)
        most = max(KEPT_PAGES * each_page, KEPT_RESULTS)
        self._notes.remember(topic, key, value, most)

    def _recalled(
        self, topic: str, page: int, inputs: list[int], groups: list[int]
    ) -> tuple[dict, list[int], list[int]]:
        """Return a page's results by input and group, and the inputs and groups that lack any."""
        found = {
            key: self._notes.recall(topic, (page, *key))
            for key in product(inputs, groups)
        }
        lacking = [key for key, value in found.items() if value is None]
        return found, *(sorted({key[n] for key in lacking}) for n in (0, 1))  # type: ignore[return-value]

    def _flags(
        self, page: int, inputs: list[int], groups: list[int]
    ) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
        """Return a page's impulses and narrow signals, by input and group.

        Their shapes are ``(PAGE_CELLS, steps in a cell)`` and ``(PAGE_CELLS, GROUP_BINS)``.
        """
        found, inputs, groups = self._recalled("flags", page, inputs, groups)
        if not inputs:
            return found
        final = (self.lead + self.whole.description.length - 1) // self.page
        pages = range(max(page - SIDE_PAGES, 0), min(page + SIDE_PAGES, final) + 1)
        around = [self._measured(each, inputs, groups) for each in pages]
        own = pages.index(page)
        wanted = slice(own * PAGE_CELLS, (own + 1) * PAGE_CELLS)
        for key in product(inputs, groups):
            with np.errstate(all="ignore"):  # NaN stands for what is unknown.
                cells = Cells.joined([each[key].cells for each in around])
                flags = narrow_signals_in(cells, wanted, self.sigma)
            narrow = np.zeros((PAGE_CELLS, GROUP_BINS), bool)
            places = self.bins[self._members[key[1]]] % GROUP_BINS
            narrow[:, places] = flags
            found[key] = around[own][key].impulses, narrow
            self._remember("flags", (page, *key), found[key])
        return found

    def _measured(
        self, page: int, inputs: list[int], groups: list[int]
    ) -> dict[tuple[int, int], PageStatistics]:
        """Return what a page holds, by input and group."""
        with GATE.working(), self._locks[page % LOCKS], np.errstate(all="ignore"):
            found, inputs, groups = self._recalled("measured", page, inputs, groups)
            # Sums and counts take 8 bytes for each step and channel.
            most = max(STEPS_BYTES // (8 * self.page // STEP * GROUP_BINS), 1)
            ninput = max(most // max(len(groups), 1), 1)
            for n, g in product(
                range(0, len(inputs), ninput), range(0, len(groups), most)
            ):
                some = inputs[n : n + ninput], groups[g : g + most]
                for key, measured in self._measure(page, *some):
                    found[key] = measured
                    self._remember("measured", (page, *key), measured)
        return found

    def _measure(
        self, page: int, inputs: list[int], groups: list[int]
    ) -> Iterator[tuple[tuple[int, int], PageStatistics]]:
        """Read a page, with a cell on either side, and yield each input and group's result."""
        members = [self._members[group] for group in groups]
        edges = np.cumsum([0, *map(len, members)])
        first = page * self.page - self.lead - self.cell
        where = first, first + self.page + 2 * self.cell
        which = np.array(inputs), np.concatenate(members)
        all_sums, all_counts = _step_powers(self.whole, *where, *which)
        lagged = None
        for (n, i), (g, group) in product(enumerate(inputs), enumerate(groups)):
            own = np.s_[:, n, edges[g] : edges[g + 1]]
            shape = PAGE_CELLS + 2, self.cell // STEP, -1
            sums = all_sums[own].reshape(shape).copy()
            counts = all_counts[own].reshape(shape).copy()
            cells = Cells.of_steps(sums, counts)
            impulses = np.zeros(shape[:2], bool)
            if cells.constant:
                if lagged is None:
                    lagged = _lagged_products(self.whole, *where, *which, self.cell)
                cells = Cells.of_lagged(lagged[own], cells)
            elif (impulses := impulses_in(sums, counts, cells, self.sigma)).any():
                sums[impulses] = counts[impulses] = 0
                cells = Cells.of_steps(sums, counts)
            cells = Cells(cells.power[1:-1], cells.counts[1:-1], cells.variance)
            yield (i, group), PageStatistics(impulses[1:-1], cells)


def _pieces(
    recording: Recording,
    start: int,
    stop: int,
    inputs: np.ndarray,
    columns: np.ndarray,
    multiple: int,
) -> Iterator[tuple[Packed, int, int]]:
    """Yield the spectra of a range that lie near the recording, in a form that is ``quick``.

    Each piece comes with its range, which has a ``multiple`` of spectra. It is valid until
    the next.
    """
    size = 8 * len(inputs) * len(columns)
    rows = tile_rows(size * multiple) * multiple
    read = (
        max(STEPS_BYTES // 4 // recording.fetched_bytes(len(columns)) // rows, 1) * rows
    )
    room = np.empty((rows, len(inputs), len(columns)), np.complex64)
    first = max(start, start % -multiple)
    last = min(stop, recording.description.length)
    for lo in range(first, last, read):
        hi = min(lo + read, stop)
        decode = recording.fetch(lo, hi, inputs, columns)
        if isinstance(decode, Packed) and decode.quick:
            yield decode, lo, min(hi, last + (lo - last) % multiple)
            continue
        for t in range(lo, min(hi, last), rows):
            decode(t, tile := room[: hi - t])
            yield Packed.floats(tile, t), t, t + len(tile)


def _step_powers(
    recording: Recording, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each step's summed power and its number of values, ``(nstep, ninput, nchan)``."""
    from ..kernels.simd.vector import NARROW
    from ..kernels.step_powers import add_steps

    sums = np.zeros(((stop - start) // STEP, len(inputs), len(columns)), np.float32)
    counts = np.zeros_like(sums)
    work = np.empty((STEP + 1, NARROW), np.float32)
    for packed, lo, hi in _pieces(recording, start, stop, inputs, columns, STEP):
        steps = slice((lo - start) // STEP, (hi - start) // STEP)
        add_steps(packed, lo, work, sums[steps], counts[steps])
    return sums, counts


def _lagged_products(
    recording: Recording,
    start: int,
    stop: int,
    inputs: np.ndarray,
    columns: np.ndarray,
    cell: int,
) -> np.ndarray:
    """Return each cell's sum of ``x[t]·conj(x[t − 1])``, ``(ncell, ninput, nchan)``."""
    shape = len(inputs), len(columns)
    sums = np.zeros(((stop - start) // cell, *shape), np.complex64)
    for packed, lo, hi in _pieces(recording, start, stop, inputs, columns, cell):
        step = cell * tile_rows(sums[0].nbytes * cell)
        for t in range(lo, hi, step):
            packed(t, tile := np.empty((min(step, hi - t), *shape), np.complex64))
            tile[not_finite(tile)] = 0
            cells = tile.reshape(-1, cell, *shape)
            products = cells[:, 1:] * cells[:, :-1].conj()
            sums[(t - start) // cell :][: len(cells)] = products.sum(1)
    return sums
