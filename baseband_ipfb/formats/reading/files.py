"""Reading bytes: from a file, or from a temporary copy if it must be converted first."""

import os
import tempfile
import threading
import weakref
from collections.abc import Callable
from io import BufferedReader
from pathlib import Path
from typing import BinaryIO, Literal, TypeAlias

import numpy as np

from ...recording.recording import FormatError

#: Writes what a file stands for into another.
Convert: TypeAlias = Callable[[Path, BinaryIO], None]


class Spool:
    """A converted copy of a file, made when first read and deleted when unused.

    It pickles as its recipe, so another process makes its own.
    """

    def __init__(self, original: Path, convert: Convert) -> None:
        self.original, self.convert = original, convert
        self._copy: Path | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        return spooled, (self.original, self.convert)

    def __str__(self) -> str:
        return str(self.original)

    def open(self, mode: Literal["rb"]) -> BufferedReader:
        return self._made().open(mode)

    def stat(self) -> os.stat_result:
        return self._made().stat()

    def absolute(self) -> "Spool":
        return self

    def _made(self) -> Path:
        with self._lock:
            if self._copy is None:
                descriptor, name = tempfile.mkstemp(prefix="ipfb-")
                weakref.finalize(self, Path(name).unlink, missing_ok=True)
                with os.fdopen(descriptor, "wb") as file:
                    self.convert(self.original, file)
                self._copy = Path(name)
            return self._copy


#: Where bytes are read from.
Source: TypeAlias = Path | Spool

_IN_USE: weakref.WeakValueDictionary[tuple, Spool] = weakref.WeakValueDictionary()


def spooled(original: Path, convert: Convert) -> Spool:
    """Return the converted copy of a file, which all its readers in a process share."""
    original, status = original.absolute(), original.stat()
    key = original, status.st_mtime_ns, status.st_size, convert
    return _IN_USE.setdefault(key, Spool(original, convert))


def read_at(path: Source, offset: int | np.ndarray, out: np.ndarray) -> np.ndarray:
    """Fill a contiguous array from a file, or each of its rows from its own offset."""
    pieces = (
        zip(offset, out, strict=True)
        if isinstance(offset, np.ndarray)
        else [(offset, out)]
    )
    with path.open("rb") as file:
        for position, piece in pieces:
            file.seek(position)
            if piece.size and file.readinto(piece.view(np.uint8).data) != piece.nbytes:
                raise FormatError(path, "it has become shorter since it was opened.")
    return out
