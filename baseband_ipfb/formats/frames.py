"""Files of large frames that each begin with a text header."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from .recording import FormatError, caution, check_span

__all__ = ["Frames", "check_date"]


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
        firsts: list[int],
        positions: list[int],
        per_frame: int,
        overlap: int = 0,
    ) -> Self:
        """Check that frames lie on one grid, and count their spectra from the first."""
        stride = per_frame - overlap
        for (before, first), position in zip(
            pairwise(firsts), positions[1:], strict=True
        ):
            if first - before < stride or (first - before) % stride:
                raise FormatError(
                    path,
                    f"the frame before byte {position} starts {first - before} spectra "
                    f"after the last; that should be a multiple of {stride}.",
                )
        check_span(path, firsts[-1] + per_frame - firsts[0], len(firsts) * per_frame)
        counted = np.array([first - firsts[0] for first in firsts])
        return cls(path.absolute(), counted, np.array(positions), per_frame)

    @property
    def length(self) -> int:
        """Spectra from the first to the last."""
        return int(self.firsts[-1]) + self.per_frame

    def notes_on_rest(self, name: Path, payload: int) -> tuple[str, ...]:
        """Report what follows the last frame, whose payload has this many bytes."""
        rest = self.path.stat().st_size - int(self.positions[-1]) - payload
        if len(self.firsts) == 1 and rest > payload:
            raise FormatError(
                name,
                f"{rest} bytes follow its first frame, with no second header where the "
                "first implies. One of the two is damaged.",
            )
        if not rest:
            return ()
        return (
            caution(
                name, f"left out the last {rest} bytes, which are not a whole frame."
            ),
        )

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
