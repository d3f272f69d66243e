"""How many threads work, and in how much memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import NamedTuple, Self, TypeVar

import astropy.units as u

from ..support.arguments import whole
from ..support.forks import GATE

Item = TypeVar("Item")
Result = TypeVar("Result")
#: Bytes that Python and the libraries take.
LIBRARIES = 320 * 10**6


class Budget(NamedTuple):
    """The threads that a stream may use, and the bytes, if the user has said."""

    workers: int
    memory: int | None = None

    @classmethod
    def from_user(
        cls, workers: int | None, memory: u.Quantity | int | None = None
    ) -> Self:
        if isinstance(memory, u.Quantity) and memory.unit.is_equivalent(u.byte):
            memory = int(memory.to_value(u.byte))
        return cls(
            _cores() if workers is None else whole("workers", workers),
            None if memory is None else whole("memory", memory, 10**6),
        )


class Footprint(NamedTuple):
    """The bytes of one block and of one thread's work space, and the threads that can share it."""

    block: int
    work: int = 0
    parts: int = 1


class Allowance(NamedTuple):
    """Blocks being computed, threads that work on each, and blocks that are kept."""

    blocks: int
    threads: int
    kept: int


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@lru_cache(maxsize=64)
def allowance(footprint: Footprint, budget: Budget) -> Allowance:
    """Share memory between blocks and threads' work space. One of each is the least."""
    memory = budget.memory or max(8, _cores()) << 27
    if budget.memory:
        memory -= min(memory // 6, LIBRARIES)
    for threads in range(budget.workers, 0, -1):
        blocks = -(-threads // footprint.parts)
        spare = (memory - threads * footprint.work) // footprint.block - blocks
        if spare >= (blocks > 1):
            break
    spare = min(max(spare, 0), 2 if blocks > 1 or footprint.parts == 1 else 0)
    return Allowance(blocks, -(-threads // blocks), blocks + spare)


def in_order(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Iterator[Result]:
    """Yield ``function(item)`` for each item, with threads working a little ahead."""
    task = GATE.task(function)
    if workers == 1:
        for item in items:  # With map, a stray StopIteration would pass for the end.
            yield task(item)
        return
    pool, pending = ThreadPoolExecutor(workers), deque[Future]()
    try:
        for item in items:
            pending.append(pool.submit(task, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
