"""Files of equal, counted packets, of which any may be lost, late or corrupt.

A packet is placed by its own counter, never by its position, so loss cannot shift
time. Positions are only a guide to where to look, so no index is built.
"""

import os
from bisect import bisect, bisect_left
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from ...recording.recording import Decoder, FormatError, caution, check_span
from .codes import unpacker
from .files import Source, read_at, size_of
from .grid import Grid, Headers

#: Packets by which one may be out of order, or stand apart at an end of the file.
STRAY = 16
#: Gives the counter and slot of the packet at a position in some bytes, or None if it is
#: flagged. One that is foreign has the slot −1.
Stamp: TypeAlias = Callable[[bytes, int], tuple[int, int] | None]


class Stamps(NamedTuple):
    """What the headers of some packets say."""

    counter: np.ndarray  # Number of the packet's first spectrum.
    slot: np.ndarray  # Which of the packets that share a counter this is.
    formed: np.ndarray  # Whether the header is one of this file's.
    valid: np.ndarray  # Whether it also vouches for the data.

    def leading(self, step: int, nslot: int) -> tuple[int, int] | None:
        """Return the first packet's counter and slot, if all are valid and in order.

        Each ``nslot`` packets share a counter, which then rises by ``step``.
        """
        counter, slot, _, valid = self
        if not (len(valid) and valid.all()):
            return None
        number, due = np.divmod(np.arange(slot[0], slot[0] + len(slot)), nslot)
        in_order = (slot == due) & (counter == counter[0] + step * number)
        return (int(counter[0]), int(slot[0])) if in_order.all() else None


@dataclass(frozen=True, eq=False)
class Packets:
    """The packets, of ``size`` bytes, of a file. They lie in one or more unbroken runs."""

    name: str
    path: Source
    size: int
    #: The position of each run, and the packets before each and after the last.
    positions: np.ndarray
    edges: np.ndarray
    #: Bytes that are in no whole packet: before the last run, and after it.
    skipped: int
    rest: int

    @classmethod
    def in_file(
        cls, path: Source, size: int, offset: int = 0, headers: Headers | None = None
    ) -> Self:
        """Find the packets after ``offset``. Without ``headers`` they are one run."""
        total = size_of(path)
        starts = Grid(path, total, size, headers).runs(offset) if headers else [offset]
        counts, spare = np.divmod(np.diff([*starts, total]), size)
        if counts.sum() < 1:
            raise FormatError(
                path, f"its {total} bytes hold no whole packet of {size} bytes."
            )
        edges = np.append(0, counts.cumsum())
        skipped, rest = starts[0] - offset + int(spare[:-1].sum()), int(spare[-1])
        return cls(
            str(path), path.absolute(), size, np.array(starts), edges, skipped, rest
        )

    @property
    def count(self) -> int:
        return int(self.edges[-1])

    def damage(self) -> tuple[str, ...]:
        """Report the bytes that lie between runs."""
        if not self.skipped:
            return ()
        return (
            caution(self.name, f"left out {self.skipped} bytes of damaged packets."),
        )

    def position(self, lo: int, hi: int) -> int | None:
        """Return where in the file a range of packets begins, if it is all in one run."""
        run = np.searchsorted(self.edges[:-1], lo, "right") - 1
        if hi > self.edges[run + 1]:
            return None
        return int(self.positions[run] + (lo - self.edges[run]) * self.size)

    def read(self, lo: int, hi: int) -> np.ndarray:
        """Return the packets of this range that exist, as uint8 ``(n, size)``."""
        lo, hi = max(lo, 0), min(hi, self.count)
        out = np.empty((max(hi - lo, 0), self.size), np.uint8)
        if not len(out):
            return out
        for run in range(bisect(self.edges, lo) - 1, bisect_left(self.edges, hi)):
            first, last = max(lo, self.edges[run]), min(hi, self.edges[run + 1])
            position = self.positions[run] + (first - self.edges[run]) * self.size
            read_at(self.path, int(position), out[first - lo : last - lo])
        return out


@dataclass(frozen=True, eq=False, kw_only=True)
class Payload:
    """Where the samples are in a packet of ``per_packet`` spectra, and their coding.

    A sample starts ``t·time_bits + input_bits[i] + channel_bits[k]`` bits into the
    packet in slot ``slots[i]``.
    """

    per_packet: int
    time_bits: int
    input_bits: np.ndarray
    channel_bits: np.ndarray
    slots: np.ndarray
    bps: int
    table: np.ndarray

    @property
    def nslot(self) -> int:
        """Packets that share a counter."""
        return int(self.slots.max()) + 1


class Placed(NamedTuple):
    """Packets that were read, and where some spectra are in them."""

    packets: np.ndarray
    #: The bit at which each input of each spectrum begins; negative if it is missing.
    starts: np.ndarray
    #: Whether no slot of those spectra is missing.
    complete: bool


class PacketFile:
    """Finds the span of a file's packets, and fetches its spectra.

    Parameters
    ----------
    stamps : callable
        Parses the headers of packets, uint8 ``(n, size)``.
    leading : callable, optional
        Does the work of `Stamps.leading` on such packets, without parsing them all. It may give
        None if in doubt. For speed only, in formats whose packets are many.

    Attributes
    ----------
    first, length : int
        The first counter, and the spectra from there to the last.
    lead : int
        Bad packets that were left out at the start.
    notes : tuple of str
    """

    def __init__(
        self,
        packets: Packets,
        payload: Payload,
        stamps: Callable[[np.ndarray], Stamps],
        leading: Callable[[np.ndarray], tuple[int, int] | None] | None = None,
    ) -> None:
        self.packets, self.payload, self.stamps = packets, payload, stamps
        self.leading = leading
        self.step = payload.per_packet
        self.nslot = payload.nslot
        self.first, self.lead = self._end(1)
        last, tail = self._end(-1)
        self.length = last + self.step - self.first
        room = self.length // self.step * self.nslot
        #: Packets that the span has room for but the file lacks.
        self.deficit = room - (packets.count - self.lead - tail)
        if self.length <= 0 or self.deficit < -STRAY - packets.count // 100:
            raise FormatError(
                packets.name,
                f"its {packets.count} packets have counters that span only "
                f"{max(self.length, 0)} spectra, so they repeat or run backwards. "
                "Split the file where its counter restarts.",
            )
        check_span(packets.name, self.length, packets.count // self.nslot * self.step)
        self.notes: tuple[str, ...] = ()
        if self.lead or tail or packets.rest:
            message = (
                f"left out {self.lead * packets.size} bytes at the start and "
                f"{tail * packets.size + packets.rest} at the end, which are not whole, "
                "good packets."
            )
            self.notes = (caution(packets.name, message),)
        self.notes += packets.damage()

    def twin(self, path: Path, stamp: Stamp, offset: int = 0) -> Self | None:
        """Return another file of such packets, if a few at each end show it to be sound.

        That takes two small reads, and no numpy. A file that is cut, or whose ends are out
        of order or in any doubt, gives None, and must be opened in full.
        """
        size, nslot, step = self.packets.size, self.nslot, self.step
        ends: list[list[int]] = []
        with path.open("rb", buffering=0) as file:
            count, rest = divmod(os.fstat(file.fileno()).st_size - offset, size)
            if rest or count % nslot or count < 2 * nslot:
                return None
            few = min(4 * nslot, count // 2)
            for first in (0, count - few):
                file.seek(offset + first * size)
                data, origins = file.read(few * size), []
                for n in range(few):
                    number, due = divmod(first + n, nslot)
                    if found := stamp(data, n * size):
                        if found[1] != due:
                            return None
                        origins.append(found[0] - number * step)
                ends.append(origins)
        # Each packet says what the first counter would be, were none lost before it.
        if any(len(set(origins)) != 1 for origins in ends):
            return None
        lost, odd = divmod(ends[1][0] - ends[0][0], step)
        if odd or not 0 <= lost <= count or (lost and min(map(len, ends)) < 4):
            return None
        other, edges = copy(self), np.array([0, count])
        other.packets = Packets(
            str(path), path.absolute(), size, np.array([offset]), edges, 0, 0
        )
        other.first, other.length = ends[0][0], (count // nslot + lost) * step
        other.lead, other.deficit, other.notes = 0, lost * nslot, ()
        return other

    def _trusted(self, stamps: Stamps) -> np.ndarray:
        """Return the indices of the valid packets whose counters can be believed."""
        step = self.step
        index = np.flatnonzero(stamps.valid)
        counter = stamps.counter[index]
        change = np.diff(counter)
        follows = (
            (change >= 0) & (change <= np.diff(index) * step) & (change % step == 0)
        )
        steady = np.append(follows, False) | np.append(False, follows)
        if steady.all() or not steady.any():
            return index
        # One out of step with both neighbours must lie on their grid, near them.
        anchors = counter[steady]
        place = np.cumsum(steady)
        before = anchors[np.maximum(place - 1, 0)]
        after = anchors[np.minimum(place, len(anchors) - 1)]
        near = (counter >= before - STRAY * step) & (counter <= after + STRAY * step)
        key = counter * self.nslot + stamps.slot[index]
        taken = np.isin(key, key[steady])
        return index[steady | near & ~taken & ((counter - before) % step == 0)]

    def _end(self, way: int) -> tuple[int, int]:
        """Return the counter at the start (``way`` 1) or end, and the packets ignored."""
        count = self.packets.count
        chunk = max(4 * self.nslot + 4, min(256, 2**20 // self.packets.size))
        flagged = 0  # They hold their places, whatever their counters say.
        for done in range(0, count, chunk):
            if way > 0:
                packets = self.packets.read(done, done + chunk + 2)
            else:
                packets = self.packets.read(count - done - chunk - 2, count - done)
            stamps = self.stamps(packets)
            trusted = self._trusted(stamps)
            # A lone packet beyond a gap at the very end may just have a corrupt counter.
            inwards = way * stamps.counter[trusted]
            if len(trusted) > 2 and np.ptp(np.sort(inwards)[:2]) > self.step:
                trusted = np.delete(trusted, inwards.argmin())
            if not len(trusted):
                flagged += int(np.count_nonzero(stamps.formed[::way][:chunk]))
                continue
            outside = slice(trusted[0]) if way > 0 else slice(trusted[-1] + 1, None)
            flagged += int(np.count_nonzero((stamps.formed & ~stamps.valid)[outside]))
            skipped = done + len(stamps.valid[outside])
            edge = way * int((way * stamps.counter[trusted]).min())
            return edge - way * (flagged // self.nslot) * self.step, skipped - flagged
        raise FormatError(self.packets.name, "no packet has a valid header.")

    def _probe(self, index: int) -> float:
        """Estimate the counter at a position, from the nearest valid packets on."""
        ahead = 0
        while index + ahead < self.packets.count:
            stamps = self.stamps(self.packets.read(index + ahead, index + ahead + 5))
            if len(counters := np.sort(stamps.counter[self._trusted(stamps)])):
                return counters[len(counters) // 2] - ahead // self.nslot * self.step
            ahead = 2 * ahead + 5
        return np.inf

    def _bracket(self, counter: int, margin: int) -> tuple[int, int]:
        """Return two nearby positions between which a counter is first reached."""
        count = self.packets.count
        guess = (counter - self.first) // self.step * self.nslot + self.lead
        lo = min(guess - max(self.deficit, 0) - margin, count - 1)
        hi = guess + margin
        if lo <= 0 or self._probe(lo) >= counter:
            lo = 0
        if hi >= count or self._probe(hi) < counter:
            hi = count
        while hi - lo > 4 * margin:
            middle = (lo + hi) // 2
            lo, hi = (middle, hi) if self._probe(middle) < counter else (lo, middle)
        return lo, hi

    def _unique(
        self, packets: np.ndarray, stamps: Stamps, index: np.ndarray
    ) -> np.ndarray:
        """Leave out packets that claim the same place with different data."""
        key = stamps.counter[index] * self.nslot + stamps.slot[index]
        order = np.argsort(key, kind="stable")
        twin = np.flatnonzero(np.diff(key[order]) == 0)
        if not len(twin):
            return index
        differ = (packets[index[order[twin]]] != packets[index[order[twin + 1]]]).any(1)
        return index[~np.isin(key, key[order[twin[differ]]])]

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        payload, step = self.payload, self.step
        margin = 2 * self.nslot + min(max(2**18 // self.packets.size, 4), STRAY)
        counter = self.first + start - step + 1
        more = (-(-(stop - start) // step) + 1) * self.nslot
        found = None
        # Then the packets are most likely just where they should be.
        if not self.deficit:
            guess = (counter - self.first) // step * self.nslot + self.lead
            lo, hi = guess - 2 * margin, guess + more + 2 * margin
            found = self._placed(lo, hi, start, stop, inputs)
        if not (found and found.complete):
            lo, hi = self._bracket(counter, margin)
            found = self._placed(lo - margin, hi + more + margin, start, stop, inputs)
        packets, starts, _ = found
        offsets = payload.channel_bits[columns]
        return unpacker(packets, start, starts, offsets, payload.bps, payload.table)

    def _placed(
        self, lo: int, hi: int, start: int, stop: int, inputs: np.ndarray
    ) -> Placed:
        """Read a range of packets, and find these spectra of some inputs among them."""
        payload, size, step = self.payload, self.packets.size, self.step
        packets = self.packets.read(lo, hi)
        stamps = None
        if not (leading := self.leading and self.leading(packets)):
            stamps = self.stamps(packets)
            leading = stamps.leading(step, self.nslot)
        if leading:
            counter, first_slot = leading
            # The first counter may lack some slots.
            later = packets[self.nslot - first_slot :]
            skip = self.first + start - counter - step
            count = (len(later) - 1) // self.nslot * step
            if 0 <= skip <= count - (stop - start):
                table = _starts(payload, size, count, tuple(inputs.tolist()))
                return Placed(later, table[skip : skip + stop - start], True)
        stamps = stamps or self.stamps(packets)
        index = self._unique(packets, stamps, self._trusted(stamps))
        rows = (stamps.counter[index] - self.first - start)[:, None] + np.arange(step)
        bits = 8 * size * index[:, None] + payload.time_bits * np.arange(step)
        slot = np.broadcast_to(stamps.slot[index, None], rows.shape)
        inside = (rows >= 0) & (rows < stop - start)
        starts = np.full((stop - start, self.nslot), -(2**60))
        starts[rows[inside], slot[inside]] = bits[inside]
        own = starts[:, payload.slots[inputs]] + payload.input_bits[inputs]
        return Placed(packets, own, starts.min() >= 0)


@lru_cache(maxsize=8)
def _starts(
    payload: Payload, size: int, count: int, inputs: tuple[int, ...]
) -> np.ndarray:
    """Return `Placed.starts` for so many spectra, if packets of ``size`` bytes are in order."""
    number, t = np.divmod(np.arange(count), payload.per_packet)
    within = 8 * size * payload.slots + payload.input_bits
    bits = 8 * size * payload.nslot * number + payload.time_bits * t
    return np.add.outer(bits, within[list(inputs)])
