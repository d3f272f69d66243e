"""Files of equal, counted packets, of which any may be lost, late or corrupt.

A packet is placed by its own counter, never by its position, so loss cannot shift
time. Positions are only a guide to where to look, so no index is built.
"""

from typing import Any, NamedTuple

import numpy as np

from .base import Decoder, Recording, read_at, unpacker

__all__ = ["PacketFile", "Stamps"]

#: Packets by which one may be out of order, or stand apart at an end of the file.
STRAY = 16


class Stamps(NamedTuple):
    """What the headers of some packets say."""

    counter: np.ndarray  # Number of the packet's first spectrum.
    slot: np.ndarray  # Which of the packets that share a counter this is.
    formed: np.ndarray  # Whether the header is one of this file's.
    valid: np.ndarray  # Whether it also vouches for the data.


class PacketFile(Recording):
    """Base of the packet readers, which set these attributes and call ``_survey``."""

    offset = 0  # Bytes before the first packet.
    size: int  # Bytes per packet.
    count: int  # Packets in the file.
    per_packet: int  # Spectra per packet.
    nslot = 1
    #: A sample starts ``t·time_bits + input_bits[i] + channel_bits[k]`` bits into
    #: the packet in slot ``slots[i]``.
    time_bits: int
    input_bits: np.ndarray
    channel_bits: np.ndarray
    slots: np.ndarray
    table: np.ndarray

    def _stamps(self, packets: np.ndarray) -> Stamps:
        """Parse the headers of ``packets``, uint8 ``(n, size)``."""
        raise NotImplementedError

    def _count(self, file_size: int) -> None:
        self.count = (file_size - self.offset) // self.size
        if self.count < 1:
            raise self._error(
                f"its {file_size} bytes hold no whole packet of {self.size} bytes."
            )

    def _packets(self, lo: int, hi: int) -> np.ndarray:
        lo, hi = max(lo, 0), min(hi, self.count)
        out = np.empty((max(hi - lo, 0), self.size), np.uint8)
        return read_at(self.paths[0], self.offset + lo * self.size, out)

    def _trusted(self, stamps: Stamps) -> np.ndarray:
        """Return the indices of the valid packets whose counters can be believed."""
        index = np.flatnonzero(stamps.valid)
        counter, step = stamps.counter[index], self.per_packet
        change, apart = np.diff(counter), np.diff(index)
        follows = (change >= 0) & (change <= apart * step) & (change % step == 0)
        steady = np.append(follows, False) | np.append(False, follows)
        if steady.all() or not steady.any():
            return index
        # One out of step with both neighbours must lie on their grid, near them.
        anchors, place = counter[steady], np.cumsum(steady)
        before = anchors[np.maximum(place - 1, 0)]
        after = anchors[np.minimum(place, len(anchors) - 1)]
        near = (counter >= before - STRAY * step) & (counter <= after + STRAY * step)
        taken = np.isin(
            counter * self.nslot + stamps.slot[index],
            anchors * self.nslot + stamps.slot[index[steady]],
        )
        return index[steady | near & ~taken & ((counter - before) % step == 0)]

    def _end(self, step: int) -> tuple[int, int]:
        """Return the counter at the start (``step`` 1) or end, and packets ignored."""
        chunk = max(4 * self.nslot + 4, min(256, 2**20 // self.size))
        formed: Any = (
            0  # Flagged packets hold their places, whatever their counters say.
        )
        for done in range(0, self.count, chunk):
            lo = done if step > 0 else self.count - done - chunk
            lo, hi = max(0, lo - 2 * (step < 0)), lo + chunk + 2 * (step > 0)
            stamps = self._stamps(self._packets(lo, hi))
            trusted = self._trusted(stamps)
            # A lone packet beyond a gap at the very end may just have a corrupt counter.
            counters = step * stamps.counter[trusted]
            if len(trusted) > 2 and np.ptp(np.sort(counters)[:2]) > self.per_packet:
                trusted = np.delete(trusted, counters.argmin())
            if len(trusted):
                outside = (
                    slice(trusted[0]) if step > 0 else slice(trusted[-1] + 1, None)
                )
                formed += np.count_nonzero((stamps.formed & ~stamps.valid)[outside])
                skipped = done + len(stamps.valid[outside])
                edge = (step * stamps.counter[trusted]).min() * step
                edge -= step * (formed // self.nslot) * self.per_packet
                return int(edge), int(skipped - formed)
            formed += np.count_nonzero(stamps.formed[::step][:chunk])
        raise self._error("no packet has a valid header.")

    def _survey(self, file_size: int) -> None:
        """Find the first counter and the length."""
        (self.first, head), (last, tail) = self._end(1), self._end(-1)
        self.length = last + self.per_packet - self.first
        #: Packets that the span has room for but the file lacks.
        self.deficit = self.length // self.per_packet * self.nslot - (
            self.count - head - tail
        )
        if self.length <= 0 or self.deficit < -STRAY - self.count // 100:
            raise self._error(
                f"its {self.count} packets have counters that span only "
                f"{max(self.length, 0)} spectra, so they repeat or run backwards. "
                "Split the file where its counter restarts."
            )
        self._check_span(self.count // self.nslot * self.per_packet)
        self.lead, self.overlap = head, self.per_packet * (self.nslot > 1)
        rest = file_size - self.offset - self.count * self.size
        if head or tail or rest:
            self._warn(
                f"left out {head * self.size} bytes at the start and "
                f"{tail * self.size + rest} at the end, which are not whole, good packets."
            )

    def _probe(self, index: int) -> float:
        """Estimate the counter at a position, from the nearest valid packets on."""
        ahead = 0
        while index + ahead < self.count:
            stamps = self._stamps(self._packets(index + ahead, index + ahead + 5))
            if len(counters := np.sort(stamps.counter[self._trusted(stamps)])):
                return (
                    counters[len(counters) // 2] - ahead // self.nslot * self.per_packet
                )
            ahead = 2 * ahead + 5
        return np.inf

    def _bracket(self, counter: int, margin: int) -> tuple[int, int]:
        """Return two nearby positions between which a counter is first reached."""
        guess = (counter - self.first) // self.per_packet * self.nslot + self.lead
        lo = min(guess - max(self.deficit, 0) - margin, self.count - 1)
        hi = guess + margin
        if lo <= 0 or self._probe(lo) >= counter:
            lo = 0
        if hi >= self.count or self._probe(hi) < counter:
            hi = self.count
        while hi - lo > 4 * margin:
            middle = (lo + hi) // 2
            lo, hi = (middle, hi) if self._probe(middle) < counter else (lo, middle)
        return lo, hi

    def _fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        step = self.per_packet
        margin = 2 * self.nslot + int(np.clip(2**18 // self.size, 4, STRAY))
        lo, hi = self._bracket(self.first + start - step + 1, margin)
        hi += (-(-(stop - start) // step) + 1) * self.nslot
        packets = self._packets(lo - margin, hi + margin)
        stamps = self._stamps(packets)
        index = self._unique(packets, stamps, self._trusted(stamps))

        rows = (stamps.counter[index] - self.first - start)[:, None] + np.arange(step)
        bits = 8 * self.size * index[:, None] + self.time_bits * np.arange(step)
        slot = np.broadcast_to(stamps.slot[index, None], rows.shape)
        inside = (rows >= 0) & (rows < stop - start)
        starts = np.full((stop - start, self.nslot), -(2**60))
        starts[rows[inside], slot[inside]] = bits[inside]
        starts = starts[:, self.slots[inputs]] + self.input_bits[inputs]
        return unpacker(
            packets, start, starts, self.channel_bits[columns], self.bps, self.table
        )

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
