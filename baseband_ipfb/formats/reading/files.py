"""Reading bytes: from a file, or from what it is converted to."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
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
            fill(int(offset), _bytes_of(out))
            return out
        size = out[:1].nbytes
        # What lies between a spool's pieces would have to be converted.
        step = size if isinstance(path, Spool) else LONGEST_STEP
        offsets = offset.tolist()
        for lo, hi in _read_together(offset, step) if size else ():
            if hi - lo == 1:
                fill(offsets[lo], _bytes_of(out[lo:hi]))
                continue
            within = offset[lo:hi] - offsets[lo]
            stretch = np.empty(within[-1] + size, np.uint8)
            fill(offsets[lo], stretch.data)
            pieces = np.lib.stride_tricks.sliding_window_view(stretch, size)[within]
            out[lo:hi] = pieces.view(out.dtype).reshape(out[lo:hi].shape)
    return out


def _bytes_of(array: np.ndarray) -> memoryview:
    """Return an array's own bytes. Unlike reshaping, this fails if they are not contiguous."""
    return array.view(np.uint8).data.cast("B") if array.size else memoryview(b"")


def _read_together(offsets: np.ndarray, step: int) -> Iterator[tuple[int, int]]:
    """Yield the runs of pieces to read at once, each within ``step`` bytes of the last."""
    steps = offsets[1:] - offsets[:-1]
    reads = (offsets - offsets[0]) // LONGEST_READ
    apart = (steps < 0) | (steps > step) | (reads[1:] != reads[:-1])
    return pairwise([0, *(apart.nonzero()[0] + 1).tolist(), len(offsets)])


@contextmanager
def _opened(path: Source) -> Iterator[Callable[[int, memoryview], None]]:
    """Give a function that fills some bytes from a position."""
    if isinstance(path, Spool):
        yield path.fill
        return

    def fill(at: int, out: memoryview) -> None:
        file.seek(at)
        while out:
            if not (count := file.readinto(out)):
                raise FormatError(path, "it has become shorter since it was opened.")
            out = out[count:]

    # A buffer would only read more than is wanted, and copy it.
    with path.open("rb", 0) as file:
        yield fill
