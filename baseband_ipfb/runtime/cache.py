"""What a runner keeps for one signal: its last blocks, work space and notes."""

import weakref
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..kernels.scratch import Scratch, aligned
from ..support.forks import GATE
from ..support.notes import Notes


class Unused(NamedTuple):
    """Memory that waits to be used again: work spaces, and the bytes of blocks."""

    work: list[Scratch]
    rooms: deque[np.ndarray]


class BlockCache(Notes):
    """The last blocks of one signal, its work space and its notes.

    Any thread may use it. Nothing in it can change a sample; it only saves work.
    """

    def __init__(self) -> None:
        super().__init__()
        #: The number of blocks to keep.
        self.capacity = 1
        self._blocks: OrderedDict[int, Future] = OrderedDict()
        #: Like signals that take turns may be given the same one.
        self.unused = Unused([], deque(maxlen=2))

    def __contains__(self, index: int) -> bool:
        return index in self._blocks

    def block(self, index: int, make: Callable[[int], Any]) -> Future:
        """Return a block's future, computing it here unless another thread has begun."""
        with self._lock:
            if (future := self._blocks.get(index)) is not None:
                self._blocks.move_to_end(index)
                return future
            future = self._blocks[index] = Future()
            if len(self._blocks) > self.capacity:
                self._blocks.popitem(last=False)
        try:
            future.set_result(make(index))
        except BaseException as error:
            self.drop(index)
            future.set_exception(error)
            if not isinstance(error, Exception):
                raise
        return future

    def blocks(
        self, make: Callable[[int], Any], capacity: int, indices: range
    ) -> list[Any]:
        """Return ``make(index)`` for each index, keeping the last ``capacity`` for all threads."""
        self.capacity = capacity
        # Start on every block before waiting for those that others have begun.
        with GATE.working():
            futures = [self.block(index, make) for index in indices]
        return [future.result() for future in futures]

    def drop(self, index: int) -> None:
        """Forget a block."""
        with self._lock:
            self._blocks.pop(index, None)

    def room(self, size: int) -> np.ndarray:
        """Return bytes for a block. They are used again once nothing refers to them."""
        try:
            memory = self.unused.rooms.pop()
        except IndexError:
            memory = aligned((size,), np.uint8)
        if len(memory) < size:
            memory = aligned((size,), np.uint8)
        # Views of this array refer to it, and not to the memory behind it.
        room = np.frombuffer(memory.data, np.uint8, size)
        weakref.finalize(room, self.unused.rooms.append, memory).atexit = False
        return room

    @contextmanager
    def scratch(self) -> Iterator[Scratch]:
        """Lend work space, which the next block to be computed reuses."""
        try:
            scratch = self.unused.work.pop()
        except IndexError:
            scratch = Scratch()
        yield scratch
        self.unused.work.append(scratch)
