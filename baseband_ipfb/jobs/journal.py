"""The journal of a resumable job, which a kill or a power cut can only shorten."""

import base64
import errno
import io
import json
import os
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

#: Bytes that give the length of an entry.
LENGTH_BYTES = 8


class Journal:
    """A file to which entries are appended, and in which a damaged entry is recognised.

    An entry is its length in bytes, and then JSON that may hold numpy arrays. The JSON is
    compressed with zlib, which adds a checksum.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = path.open("a+b", buffering=0)

    def lock(self) -> bool:
        """Lock the journal until it is closed, or return False if another job has it."""
        try:
            import fcntl

            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (ImportError, OSError) as error:
            if getattr(error, "errno", None) in (errno.EAGAIN, errno.EACCES):
                return False
            warnings.warn(
                f"{self.path}: this file system has no locks, so see for yourself that the "
                "job does not run twice at once.",
                stacklevel=2,
            )
        # Another job may have finished, and removed the file, since we opened it.
        return os.fstat(self._file.fileno()).st_nlink > 0

    def entries(self) -> Iterator[Any]:
        """Yield the intact entries, and then truncate the file after the last of them."""
        end = 0
        # Over NFS, closing a second descriptor of the file could give up the lock.
        for entry, end in parsed(self._file):  # noqa: B007
            yield entry
        self._file.truncate(end)

    def append(self, entry: object) -> None:
        """Add an entry, and wait until it is on disk."""
        data = zlib.compress(json.dumps(entry, default=_as_json).encode(), 1)
        data = len(data).to_bytes(LENGTH_BYTES) + data
        while data:
            data = data[self._file.write(data) :]
        os.fsync(self._file.fileno())

    def clear(self) -> None:
        """Remove all entries, and wait until that is on disk."""
        self._file.truncate(0)
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def first_entry(path: Path) -> Any:
    """Return the first entry of the journal at ``path``, or None, without changing it."""
    try:
        with path.open("rb", buffering=0) as file:
            return next(parsed(file), [None])[0]
    except OSError:
        return None


def parsed(file: io.FileIO) -> Iterator[tuple[Any, int]]:
    """Yield a journal's entries, each with the byte offset of its end, until any damage."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    while (length := int.from_bytes(file.read(LENGTH_BYTES))) <= size - file.tell():
        try:
            text = zlib.decompress(file.read(length))
        except zlib.error:
            return
        yield json.loads(text, object_hook=_from_json), file.tell()


def _as_json(value: np.ndarray | np.generic) -> object:
    if isinstance(value, np.generic):
        return value.item()
    np.save(file := io.BytesIO(), value, allow_pickle=False)
    return {".npy": base64.b64encode(file.getvalue()).decode()}


def _from_json(found: dict[str, Any]) -> object:
    if ".npy" not in found:
        return found
    return np.load(io.BytesIO(base64.b64decode(found[".npy"])))
