"""Reading bytes: from a file, or from what it is converted to."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise, starmap
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ...recording.recording import FormatError
from .spool import Spool

#: In a list of more files than this, each is first taken to be like the one before.
MANY = 64
#: Pieces that begin within so many bytes of each other are read together, since copying those
#: costs about as much as a call. Such a read should fit a core's cache. For speed only.
LONGEST_STEP, LONGEST_READ = 1 << 15, 1 << 20
#: Where bytes are read from.
Source: TypeAlias = Path | Spool


def size_of(source: Source) -> int:
    return source.size if isinstance(source, Spool) else source.stat().st_size


def read_at(path: Source, offset: int | np.ndarray, out: np.ndarray) -> np.ndarray:
    """Fill a contiguous array from a file, or each of its rows from its own offset."""
    with _opened(path) as fill:
        if not isinstance(offset, np.ndarray):
            fill(offset, out)
            return out
        size = out[:1].nbytes
        # What lies between a spool's pieces would have to be converted.
        step = size if isinstance(path, Spool) else LONGEST_STEP
        for rows in _read_together(offset, step) if size else ():
            first = int(offset[rows.start])
            if rows.stop - rows.start == 1:
                fill(first, out[rows])
                continue
            within = offset[rows] - first
            stretch = np.empty(within[-1] + size, np.uint8)
            fill(first, stretch)
            pieces = np.lib.stride_tricks.sliding_window_view(stretch, size)[within]
            out[rows] = pieces.view(out.dtype).reshape(out[rows].shape)
    return out


def _read_together(offsets: np.ndarray, step: int) -> Iterator[slice]:
    """Yield the runs of pieces to read at once, each within ``step`` bytes of the last."""
    steps = np.diff(offsets)
    apart = (steps < 0) | (steps > step)
    apart |= np.diff((offsets - offsets[0]) // LONGEST_READ) != 0
    edges = 0, *(np.flatnonzero(apart) + 1).tolist(), len(offsets)
    return starmap(slice, pairwise(edges))


@contextmanager
def _opened(path: Source) -> Iterator[Callable[[int, np.ndarray], None]]:
    """Give a function that fills a contiguous array from a position."""
    if isinstance(path, Spool):
        yield lambda at, out: path.fill(int(at), out.reshape(-1).view(np.uint8).data)
        return

    def fill(at: int, out: np.ndarray) -> None:
        file.seek(at)
        if out.size and file.readinto(out.view(np.uint8).data) != out.nbytes:
            raise FormatError(path, "it has become shorter since it was opened.")

    # A buffer would only read more than is wanted, and copy it.
    with io.BufferedReader(path.open("rb", 0), 1) as file:
        yield fill
