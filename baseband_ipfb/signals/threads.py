"""Blocks on a fixed grid, computed by threads and shared through a small cache."""

import os
import threading
import weakref
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from ..kernels.scratch import Scratch, aligned
from ..support.arguments import whole

__all__ = ["BLOCK_BYTES", "BlockCache", "in_order", "thread_count", "usual_memory"]

#: Usual size of a block: long against the padding, yet small in memory.
BLOCK_BYTES = 1 << 24

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count(workers: int | None) -> int:
    """Return ``workers``; by default one per core."""
    return cores() if workers is None else whole("workers", workers)


def usual_memory() -> int:
    """Return the bytes that a stream may use unless it is told."""
    return max(8, cores()) << 27


def in_order(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Iterator[Result]:
    """Yield ``function(item)`` for each item, with threads working a little ahead."""
    if workers == 1:
        yield from map(function, items)
        return
    pool, pending = ThreadPoolExecutor(workers), deque[Future]()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


class BlockCache:
    """The last few blocks of a signal, its work space, and a pool of threads that lasts."""

    def __init__(self, capacity: int = 1) -> None:
        self.capacity = capacity
        self._reset()
        _CACHES.add(self)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._blocks: OrderedDict[int, Future] = OrderedDict()
        self._idle: list[Scratch] = []
        self._spare: deque[np.ndarray] = deque(maxlen=2)
        self._pool: tuple[int, ThreadPoolExecutor] | None = None

    def __reduce__(self) -> tuple:
        return BlockCache, (self.capacity,)

    def __contains__(self, index: int) -> bool:
        return index in self._blocks

    def get(self, index: int, make: Callable[[int], np.ndarray]) -> Future:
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

    def drop(self, index: int) -> None:
        """Forget a block."""
        with self._lock:
            self._blocks.pop(index, None)

    def pool(self, workers: int) -> ThreadPoolExecutor:
        """Return a pool of this many threads. They end when it is dropped."""
        if self._pool is None or self._pool[0] != workers:
            self._pool = workers, ThreadPoolExecutor(workers, "ipfb")
        return self._pool[1]

    def close(self) -> None:
        """Stop the threads, and free everything."""
        if self._pool is not None:
            self._pool[1].shutdown(cancel_futures=True)
        self._reset()

    def room(self, size: int) -> np.ndarray:
        """Return bytes for a block. They are used again once nothing refers to them."""
        try:
            memory = self._spare.pop()
        except IndexError:
            memory = aligned((size,), np.uint8)
        if len(memory) < size:
            memory = aligned((size,), np.uint8)
        # Views of this array refer to it, and not to the memory behind it.
        room = np.frombuffer(memory.data, np.uint8, size)
        weakref.finalize(room, self._spare.append, memory).atexit = False
        return room

    @contextmanager
    def scratch(self) -> Iterator[Scratch]:
        """Lend work space, which the next block to be computed reuses."""
        with self._lock:
            scratch = self._idle.pop() if self._idle else Scratch()
        yield scratch
        self._idle.append(scratch)

    @classmethod
    def after_fork(cls) -> None:
        """Forget all threads and their work, which a child process does not inherit."""
        for cache in _CACHES:
            cache._reset()


_CACHES: weakref.WeakSet[BlockCache] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=BlockCache.after_fork)
