"""Reading bytes: from a file, or from what it is converted to."""

from pathlib import Path
from typing import TypeAlias

import numpy as np

from ...recording.recording import FormatError
from .spool import Spool

#: In a list of more files than this, each is first taken to be like the one before.
MANY = 64
#: Where bytes are read from.
Source: TypeAlias = Path | Spool


def size_of(source: Source) -> int:
    return source.size if isinstance(source, Spool) else source.stat().st_size


def read_at(path: Source, offset: int | np.ndarray, out: np.ndarray) -> np.ndarray:
    """Fill a contiguous array from a file, or each of its rows from its own offset."""
    pieces = (
        zip(offset, out, strict=True)
        if isinstance(offset, np.ndarray)
        else [(offset, out)]
    )
    if isinstance(path, Spool):
        for position, piece in pieces:
            path.fill(int(position), piece.reshape(-1).view(np.uint8).data)
        return out
    with path.open("rb") as file:
        for position, piece in pieces:
            file.seek(position)
            if piece.size and file.readinto(piece.view(np.uint8).data) != piece.nbytes:
                raise FormatError(path, "it has become shorter since it was opened.")
    return out
