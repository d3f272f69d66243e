"""Where the packets of a file lie, when bytes may be missing between them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .files import Source, read_at, size_of

#: Says of each position in some bytes whether a packet seems to begin there.
Headers: TypeAlias = Callable[[np.ndarray], np.ndarray]

#: Bytes that are looked at together, and in all, for the first good header of a file.
WINDOW, SEARCHED = 1 << 18, 1 << 26


def marked(at: int, marker: bytes, data: np.ndarray) -> np.ndarray:
    """As `Headers`, for packets that have a fixed ``marker`` so far into them."""
    found = np.zeros(len(data), bool)
    count = max(len(data) - at - len(marker) + 1, 0)
    found[:count] = True
    for k, byte in enumerate(marker, at):
        found[:count] &= data[k : k + count] == byte
    return found


def first_in(source: Source, spot: Callable[[np.ndarray], int | None]) -> int | None:
    """Return the first position that ``spot`` finds in any window of a file's bytes."""
    total = size_of(source)
    for start in range(0, min(total, SEARCHED), WINDOW * 3 // 4):
        window = read_at(source, start, np.empty(min(WINDOW, total - start), np.uint8))
        if (found := spot(window)) is not None:
            return start + found
    return None


@dataclass(frozen=True)
class Grid:
    """Finds runs of equally spaced packets by bisection, so a whole file costs two reads."""

    source: Source
    total: int
    size: int
    headers: Headers

    def runs(self, offset: int) -> list[int]:
        """Return the position at which each run begins, from ``offset`` on."""
        first = self._next(offset, self.total)
        if first is None:
            return [offset]
        start = offset + (first - offset) % self.size
        return [start, *self._breaks(first, self._last(first))]

    def _packets(self, lo: int, hi: int) -> np.ndarray:
        """Return where in a range a header is followed by another, or by the file's end."""
        stop = min(hi + 2 * self.size + 64, self.total)
        found = self.headers(read_at(self.source, lo, np.empty(stop - lo, np.uint8)))
        found = np.append(found, stop == self.total)
        followed = found[: -self.size] & found[self.size :]
        return lo + np.flatnonzero(followed[: hi - lo])

    def _next(self, lo: int, hi: int) -> int | None:
        step = 2 * self.size
        while lo < hi:
            if len(found := self._packets(lo, min(lo + step, hi))):
                return int(found[0])
            lo, step = lo + step, max(step, min(2 * step, 1 << 24))
        return None

    def _last(self, first: int) -> int:
        hi, step = self.total, 4 * self.size
        while not len(found := self._packets(max(hi - step, first), hi)):
            hi, step = hi - step, max(step, min(2 * step, 1 << 24))
        return int(found[-1])

    def _breaks(self, lo: int, hi: int) -> list[int]:
        """Return the starts of the runs that begin after one packet, up to another."""
        if (hi - lo) % self.size == 0:
            return []
        half = (lo + hi) // 2 + 1
        middle = self._next(half, hi) or self._next(lo + 1, half)
        if middle is None or middle == hi:
            return [hi]
        return self._breaks(lo, middle) + self._breaks(middle, hi)
