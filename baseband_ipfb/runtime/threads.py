"""How many threads work, and in how much memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import NamedTuple, Self, TypeVar

import astropy.units as u

from ..support import machine
from ..support.arguments import in_unit, whole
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
        """Check the options ``workers`` and ``memory``. By default each core has a thread."""
        if isinstance(memory, u.Quantity) and memory.unit.is_equivalent(u.byte):
            memory = int(in_unit("memory", memory, u.byte))
        return cls(
            machine.cores() if workers is None else whole("workers", workers),
            None if memory is None else whole("memory", memory, 10**6),
        )

    def here(self) -> "Budget":
        """Return the budget on this machine, where a tight limit stands in for the user's."""
        limit = self.memory is None and machine.memory()
        usual = _usual_memory()
        # By default each step of a job takes its own share, and the libraries come on top.
        if not limit or limit >= 4 * usual:
            return self
        room = max(3 * (limit - LIBRARIES) // 4, 10**6)
        return Budget(self.workers, min(room, usual + LIBRARIES))


class Footprint(NamedTuple):
    """The memory that computing a signal takes."""

    #: The bytes of one block, and of one thread's work space.
    block: int
    work: int = 0
    #: The threads that can share a block.
    parts: int = 1
    #: The bytes of tables that serve all blocks.
    tables: int = 0

    @property
    def least(self) -> int:
        """The bytes with one thread and one block."""
        return self.block + self.work + self.tables


class Allowance(NamedTuple):
    """Blocks being computed, threads that work on each, and blocks that are kept."""

    blocks: int
    threads: int
    kept: int


def _usual_memory() -> int:
    """Return the bytes for one step of a job by default: 128 MiB a core, and at least 1 GiB."""
    return max(8, machine.cores()) << 27


@lru_cache(maxsize=64)
def allowance(footprint: Footprint, budget: Budget) -> Allowance:
    """Share memory between blocks and threads' work space. One of each is the least."""
    memory = budget.memory or _usual_memory()
    if budget.memory:
        memory -= min(memory // 6, LIBRARIES)
    else:  # Beside a block that takes nearly all, there is still room for threads to share it.
        sharing = min((footprint.parts - 1) * footprint.work, memory // 2)
        memory = max(memory, footprint.least + sharing)
    memory -= footprint.tables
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
    pool = ThreadPoolExecutor(workers)
    pending = deque[Future]()
    try:
        for item in items:
            pending.append(pool.submit(task, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
