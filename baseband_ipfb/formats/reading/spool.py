"""Files that must be converted before any stretch of them can be read."""

import os
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from ...recording.recording import FormatError
from ...support.forks import GATE

#: Yields numbered pieces of what a file stands for. It is given the number that is
#: wanted, and starts there if it can.
Convert: TypeAlias = Callable[[Path, int], Iterator[tuple[int, bytes]]]
#: Passes through a file after which a process keeps every piece, and not just its own.
PASSES = 4


class Store:
    """A temporary file without a name, so that it goes with its last user, however that ends.

    A fork inherits it, and on Linux a pickle of it leads any process of this machine to
    it. Elsewhere a pickle gives an empty one.
    """

    def __init__(self, token: bytes | None = None, place: tuple | None = None) -> None:
        self.token = token or uuid.uuid4().bytes
        #: The first byte that no `Spool` has taken.
        self.end = len(self.token)
        self._lock = threading.Lock()
        descriptor = self._adopted(*place) if place else None
        if descriptor is None:
            with tempfile.TemporaryFile(prefix="ipfb-") as file:
                descriptor = os.dup(file.fileno())
        self._descriptor = descriptor
        weakref.finalize(self, os.close, self._descriptor).atexit = False
        self.write(0, self.token)
        _STORES[self.token] = self

    def _adopted(self, link: str, identity: tuple[int, int]) -> int | None:
        with suppress(OSError):  # Its process has ended, or is on another machine.
            if Path(link).stat()[1:3] == identity:
                with Path(link).open("r+b") as file:
                    if file.read(len(self.token)) == self.token:
                        return os.dup(file.fileno())
        return None

    def __reduce__(self) -> tuple:
        link = f"/proc/{os.getpid()}/fd/{self._descriptor}"
        return _found, (self.token, (link, os.fstat(self._descriptor)[1:3]))

    def read(self, position: int, count: int) -> bytes:
        if hasattr(os, "pread"):  # Forks share the file's position, so it is not used.
            return os.pread(self._descriptor, count, position)
        with self._lock:
            os.lseek(self._descriptor, position, os.SEEK_SET)
            return os.read(self._descriptor, count)

    def write(self, position: int, data: bytes) -> None:
        try:
            while data:
                count = self._write(position, data)
                position, data = position + count, data[count:]
        except OSError as error:
            cause = f"{error.strerror} for a temporary copy. Set TMPDIR to a folder with room"
            raise OSError(error.errno, cause, tempfile.gettempdir()) from None

    def _write(self, position: int, data: bytes) -> int:
        if hasattr(os, "pwrite"):
            return os.pwrite(self._descriptor, data, position)
        with self._lock:
            os.lseek(self._descriptor, position, os.SEEK_SET)
            return os.write(self._descriptor, data)


_STORES: weakref.WeakValueDictionary[bytes, Store] = weakref.WeakValueDictionary()


def _found(token: bytes, place: tuple) -> Store:
    return _STORES.get(token) or Store(token, place)


class Spool:
    """A converted file, whose pieces of ``piece`` bytes are made when they are first read.

    Without a ``size``, all are made at once to find it. In the store each piece follows a
    byte that is set when it is complete, so processes can share the work without a lock.
    """

    def __init__(
        self,
        store: Store,
        original: Path,
        convert: Convert,
        piece: int,
        size: int | None = None,
    ) -> None:
        self.store, self.original = store, original.absolute()
        self.convert, self.piece, self.base = convert, piece, store.end
        self.__setstate__({})
        self.size = size or sum(self._keep(*made) for made in convert(original, 0))
        store.end = self._mark(self.size // piece + 1)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key[0] != "_"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._lock, self._passes = threading.Lock(), 0
        # A conversion under way, and the last piece that it gave.
        self._rest: Iterator[tuple[int, bytes]] = iter(())
        self._reached = -1

    def __str__(self) -> str:
        return str(self.original)

    def absolute(self) -> "Spool":
        return self

    def fill(self, position: int, out: memoryview) -> None:
        """Put the bytes from ``position`` on in ``out``."""
        while len(out):
            index, within = divmod(position, self.piece)
            if not self._has(index):
                with GATE.working(), self._lock:
                    self._make(index)
            count = min(len(out), self.piece - within)
            out[:count] = self.store.read(self._mark(index) + 1 + within, count)
            position, out = position + count, out[count:]

    def _mark(self, index: int) -> int:
        return self.base + index * (self.piece + 1)

    def _has(self, index: int) -> bool:
        return self.store.read(self._mark(index), 1) == b"\1"

    def _keep(self, index: int, data: bytes) -> int:
        self.store.write(self._mark(index) + 1, data)
        self.store.write(self._mark(index), b"\1")
        return len(data)

    def _make(self, index: int) -> None:
        if self._has(index) or (index > self._reached and self._go_on(index)):
            return
        self._rest, self._passes = self.convert(self.original, index), self._passes + 1
        if not self._go_on(index):
            raise FormatError(self, "it has become shorter since it was opened.")

    def _go_on(self, index: int) -> bool:
        """Continue the conversion up to a piece, and say whether it got there."""
        for number, data in self._rest:
            self._reached = number
            if len(data) != min(self.piece, self.size - number * self.piece):
                raise FormatError(self, "it has changed since it was opened.")
            # Reads begin a little before the last one's start, so some are kept for that.
            if number >= index - 2 or self._passes > PASSES:
                self._keep(number, data)
            if number == index:
                return True
        return False
