"""Files of large frames that each begin with a text header.

Headers vouch for each other: a frame that is cut, that disagrees with the others, or whose
counter has no place among theirs is left out, and the search goes on at the next header.
"""

import copy
import mmap
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ...recording.recording import FormatError, caution, check_span
from .cards import Cards
from .hints import Hints

#: Bytes of an unrecognised file that are searched for a header.
SEARCHED = 1 << 29


class Frame(NamedTuple):
    """A header, the position and size of its payload, and where the next should begin."""

    at: int
    cards: Cards
    start: int
    size: int
    end: int


@dataclass(frozen=True)
class Syntax:
    """How one format's headers are recognised and read."""

    #: Says whether a header seems to begin at a position.
    begins: Callable[[mmap.mmap, int], bool]
    #: Returns the position of the first header in a range, or None.
    find: Callable[[mmap.mmap, int, int], int | None]
    #: Reads the header at a position, over the user's cards, or raises `FormatError`.
    parse: Callable[[mmap.mmap, int, Cards], Frame]
    #: Cards that must not change from frame to frame.
    fixed: tuple[str, ...]

    def occurs_in(self, path: Path) -> bool:
        """Say whether a file whose start is damaged has a header further on."""
        if not path.stat().st_size:
            return False
        with _mapped(path) as view:
            return self.find(view, 0, SEARCHED) is not None

    def scan(self, path: Path, hints: Hints) -> list[list[Frame]]:
        """Return a file's good frames: those of the usual size, and any short last one."""
        with _mapped(path) as view:
            frames = self._whole(view, Cards.overruling(path, hints))
        short = []
        if len(frames) > 1 and frames[-1].end == path.stat().st_size:
            before, last = frames[-2:]
            if last.size < before.size and self._kind(last) == self._kind(before):
                short = [[frames.pop()]]
        return [self._agreeing(path, frames), *short]

    def _whole(self, view: mmap.mmap, given: Cards) -> list[Frame]:
        """Return the frames whose payloads are all there."""
        frames, faults = [], []
        total = len(view)
        at: int | None = 0
        while at is not None and at < total:
            try:
                frame = self.parse(view, at, given)
            except FormatError as fault:
                faults.append(fault)
                at = self.find(view, at + 1, total)
                continue
            if frame.end == total or self.begins(view, frame.end):
                at = frame.end
            else:
                at = self.find(view, frame.start, total)
            room = max((total if at is None else at) - frame.start, 0)
            if frame.size <= room:
                frames.append(frame)
            else:
                cause = (
                    f"its first block needs {frame.size} bytes and only {room} follow."
                )
                faults.append(FormatError(given.name, cause))
        # What is left of a file's only header cannot be checked against another.
        if not frames or (len(frames) == 1 and 0 < frames[0].at < frames[0].size):
            raise faults[0]
        return frames

    def _kind(self, frame: Frame) -> dict[str, str | None]:
        """A header that has lost its beginning is known by its first card."""
        kind = {key: frame.cards.get(key) for key in self.fixed}
        return kind | {"the first card": next(iter(frame.cards), None)}

    def _agreeing(self, path: Path, frames: list[Frame]) -> list[Frame]:
        kinds: dict[tuple, list[Frame]] = {}
        for frame in frames:
            kinds.setdefault((frame.size, *self._kind(frame).values()), []).append(
                frame
            )

        def weight(kind: list[Frame]) -> tuple[int, int]:
            return len(kind), len(kind[0].cards)

        best, *others = sorted(kinds.values(), key=weight, reverse=True)
        if others and (len(others[0]) > 1 or weight(others[0]) == weight(best)):
            early, late = sorted((best[0], others[0][0]), key=lambda frame: frame.at)
            old, new = ({"the size": f.size} | self._kind(f) for f in (early, late))
            key = next(key for key in old if old[key] != new[key])
            raise FormatError(
                path,
                f"{key} changes from {old[key]} to {new[key]} at byte {late.at}. "
                "Split the file there.",
            )
        return best


@contextmanager
def _mapped(path: Path) -> Iterator[mmap.mmap]:
    with path.open("rb") as file:
        if not path.stat().st_size:
            raise FormatError(path, "it is empty, so it has no header.")
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as view:
            yield view


def consensus(frames: Sequence[Frame]) -> Cards:
    """Return the first header, with any card in which the next few outvote it put right."""
    first = frames[0].cards
    cards = copy.copy(first)
    headers = [dict(frame.cards) for frame in frames[:5]]  # Voting is no use of a card.
    for key, value in first.items():
        votes = Counter(header.get(key, value) for header in headers)
        cards[key] = votes.most_common(1)[0][0]
    return cards


def placed(
    name: object,
    frames: Sequence[Frame],
    firsts: Sequence[Fraction | None],
    stride: int,
) -> tuple[list[Frame], list[Fraction]]:
    """Keep the frames whose first spectra, if known, rise along one grid."""
    known = {i: first for i, first in enumerate(firsts) if first is not None}
    grids = Counter(first % stride for first in known.values()).most_common(1)
    if not grids or 2 * grids[0][1] <= len(known):
        raise FormatError(
            name,
            f"its frames' counters do not put them a multiple of {stride} spectra apart.",
        )
    known = {i: first for i, first in known.items() if first % stride == grids[0][0]}
    steady = set()
    for i, j in pairwise(known):
        if known[j] - known[i] == (j - i) * stride:
            steady |= {i, j}
    while clashes := [(i, j) for i, j in pairwise(known) if known[j] <= known[i]]:
        for i, j in clashes:
            if {i, j} <= steady or not steady:
                raise FormatError(
                    name,
                    f"its counter starts again at byte {frames[j].at}. Split the file there.",
                )
            for stray in {i, j} - steady:
                known.pop(stray, None)
    if steady:  # A lone frame very far beyond the rest has a corrupt counter.
        reach = 1000 * len(known) * stride
        low, high = known[min(steady)] - reach, known[max(steady)] + reach
        known = {i: first for i, first in known.items() if low < first < high}
    return [frames[i] for i in known], list(known.values())


def left_out(path: Path, frames: Sequence[Frame]) -> tuple[str, ...]:
    """Report the bytes of a file that belong to none of these frames."""
    ends = [0, *(frame.end for frame in frames)]
    starts = [*(frame.at for frame in frames), path.stat().st_size]
    *within, rest = np.subtract(starts, ends).tolist()
    notes = []
    if sum(within):
        first = ends[np.flatnonzero(within)[0]]
        notes.append(
            f"left out {sum(within)} damaged bytes, the first at byte {first}."
        )
    if rest:
        notes.append(f"left out the last {rest} bytes, which are cut or damaged.")
    return tuple(caution(path, note) for note in notes)


class Piece(NamedTuple):
    """The part of one frame that a read needs."""

    frame: int
    #: Position of the frame's payload in bytes, and the first spectrum wanted in it.
    position: int
    skip: int
    #: Where the spectra go, counted from the start of the read.
    rows: slice


@dataclass(frozen=True, eq=False)
class Frames:
    """The frames of a file: each one's first spectrum, and its payload's position."""

    path: Path
    firsts: np.ndarray
    positions: np.ndarray
    per_frame: int

    @classmethod
    def listed(
        cls,
        path: Path,
        firsts: Sequence[Fraction | int],
        positions: Sequence[int],
        per_frame: int,
    ) -> Self:
        """Count the frames' spectra from the first."""
        counted = [int(first - firsts[0]) for first in firsts]
        check_span(path, counted[-1] + per_frame, len(firsts) * per_frame)
        return cls(path.absolute(), np.array(counted), np.array(positions), per_frame)

    @property
    def length(self) -> int:
        """Spectra from the first to the last."""
        return int(self.firsts[-1]) + self.per_frame

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        """Yield the parts of frames that hold these spectra, in order."""
        lo = np.searchsorted(self.firsts, start - self.per_frame, "right")
        for frame in range(lo, np.searchsorted(self.firsts, stop)):
            first = int(self.firsts[frame])
            begin, end = max(start, first), min(stop, first + self.per_frame)
            rows = slice(begin - start, end - start)
            yield Piece(frame, int(self.positions[frame]), begin - first, rows)


def check_date(name: object, start: Fraction) -> Fraction:
    """Return an instant from a header, unless it is absurd."""
    if not abs(start) < 6e9:
        raise FormatError(name, "its header puts it more than a century from now.")
    return start
