"""Blocks on a fixed grid, computed by threads and shared through a small cache."""

import os
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from ..kernels.scratch import Scratch
from ..support.arguments import whole

__all__ = ["BLOCK_BYTES", "BlockCache", "in_order", "thread_count"]

#: Usual size of a block: long against the padding, yet small in memory.
BLOCK_BYTES = 1 << 24

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count(workers: int | None, most: int = 4) -> int:
    """Return ``workers``; by default one per core, up to ``most``, to bound memory."""
    if workers is not None:
        return whole("workers", workers)
    mine = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    return min(len(mine(0)), most)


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
    """The last few blocks of a stream, and work space, for any number of threads."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._lock = threading.Lock()
        self._blocks: OrderedDict[int, Future] = OrderedDict()
        self._idle: list[Scratch] = []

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
            with self._lock:
                self._blocks.pop(index, None)
            future.set_exception(error)
            if not isinstance(error, Exception):
                raise
        return future

    @contextmanager
    def scratch(self) -> Iterator[Scratch]:
        """Lend work space, which the next block to be computed reuses."""
        with self._lock:
            scratch = self._idle.pop() if self._idle else Scratch()
        yield scratch
        self._idle.append(scratch)
