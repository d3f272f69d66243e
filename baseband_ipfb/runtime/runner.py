"""The one runner: it computes signals' blocks on its threads, and keeps the last few."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from ..support.forks import GATE
from .cache import BlockCache
from .subtotals import Subtotals
from .threads import Allowance, Budget, allowance

#: A `.signals.signal.Signal`, which is built on this module.
Signal: TypeAlias = Any


class Runner:
    """Computes the blocks of signals within a ``budget``, and caches the last few.

    Each cache belongs to a value that never changes, such as a signal, and so cannot go
    stale. A runner shares its caches with the one that it is made ``beside``. It is never
    pickled, and starts afresh in a forked child.
    """

    #: Where a long mean keeps its progress: nowhere, except in a job that can be resumed.
    subtotals = Subtotals()
    #: If set, means tell it as they go where they begin, and how many means' worth are summed.
    progress: Callable[[int, float], None] | None = None

    def __init__(self, budget: Budget, beside: "Runner | None" = None) -> None:
        self.budget = budget
        self.caches: WeakKeyDictionary[object, BlockCache] = (
            beside.caches if beside else WeakKeyDictionary()
        )
        if beside:
            self.progress = beside.progress
        self._allowed = budget.here()
        self._pool: ThreadPoolExecutor | None = None
        self._ahead: list[Future] = []
        _RUNNERS.add(self)

    def cache(self, owner: object, lasting: bool = False) -> BlockCache:
        """Return the cache of a value. One that is ``lasting`` should outlive a Dask task."""
        if owner not in self.caches:
            self.caches.setdefault(owner, BlockCache())
        return self.caches[owner]

    def allowance(self, signal: Signal) -> Allowance:
        """Say how much of a signal may be in hand at once: no more than of its sources."""
        footprint = signal.footprint
        if self._allowed.memory:  # Each thread also has a block of each source in hand.
            held = sum(each.footprint.least for each in signal.sources)
            footprint = footprint._replace(work=footprint.work + held)
        own = allowance(footprint, self._allowed)
        blocks = min(
            [own.blocks, *(self.allowance(each).blocks for each in signal.sources)]
        )
        return Allowance(blocks, own.threads, own.kept - own.blocks + blocks)

    def close(self, signal: Signal) -> None:
        """Stop the threads, and free what is kept of a signal."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self._pool = None
        self.caches.pop(signal, None)

    def restart(self) -> None:
        """Forget all threads and their work, which a forked child does not inherit."""
        self._pool = None
        self._ahead = []
        self.caches.clear()

    def pieces(self, signal: Signal, start: int, stop: int) -> list[np.ndarray]:
        """Return the parts of blocks that make up a range. They must not be changed."""
        size = signal.block
        cache = self.cache(signal)
        blocks = range(start // size, -(-stop // size))
        # Each thread may be asking for the next such range.
        threads = self.allowance(signal).blocks
        capacity = max(cache.capacity, len(blocks) + threads - (threads == 1))
        found = cache.blocks(partial(self._make, signal), capacity, blocks)
        return [
            block[max(start - index * size, 0) : stop - index * size]
            for index, block in zip(blocks, found, strict=True)
        ]

    def fill(
        self,
        signal: Signal,
        start: int,
        stop: int,
        out: np.ndarray,
        ahead: bool = False,
    ) -> None:
        """Put a range of samples in ``out``, which need only take slices, or raise.

        With ``ahead``, the threads then go on to the blocks that follow, unless that
        would move a stream of the user's.
        """
        blocks = range(start // signal.block, -(-stop // signal.block))
        deliver = partial(self._deliver, signal, start, stop, out)
        workers = self.allowance(signal).blocks
        borrowed = signal.description.borrowed
        if workers == 1:
            for index in blocks:
                deliver(index)
            return
        for future in self._ahead:  # What has not begun may now go straight into out.
            future.cancel()
        # Only numpy's own arrays are sure to take slices from several threads.
        shared = blocks if type(out) is np.ndarray and len(blocks) > 1 else range(0)
        ahead = ahead and not borrowed
        futures = []
        try:
            # A thread that took a block that is under way would only wait, so those go last.
            for index in sorted(shared, key=self.cache(signal).__contains__):
                futures.append(self._submit(deliver, index))
            for index in blocks[len(shared) :]:
                self._compute_ahead(
                    signal, index, workers + 1 if ahead else blocks.stop - index
                )
                deliver(index)
            if ahead and shared:
                self._compute_ahead(signal, blocks.stop, workers - 1)
            for future in futures:
                future.result()
        finally:  # Once this returns, no thread may touch what is the user's.
            futures += self._ahead if borrowed else []
            wait([future for future in futures if not future.cancel()])

    def _submit(self, function: Callable[..., object], *arguments: object) -> Future:
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.budget.workers, "ipfb")
        return self._pool.submit(GATE.task(function), *arguments)

    def _deliver(
        self, signal: Signal, start: int, stop: int, out: np.ndarray, index: int
    ) -> None:
        """Put in ``out``, which is for ``start`` to ``stop``, what it needs of one block."""
        given = signal.description
        cache = self.cache(signal)
        lo, hi = index * signal.block, min((index + 1) * signal.block, given.length)
        direct = (
            type(out) is np.ndarray and out.dtype == given.dtype and out.flags.carray
        )
        whole = direct and start <= lo and hi <= stop
        lo, hi = max(lo, start), min(hi, stop)
        rows = slice(lo - start, hi - start)
        if whole and index not in cache:
            self._make(signal, index, out[rows])
            return
        out[rows] = self.pieces(signal, lo, hi)[0]
        if whole:
            cache.drop(index)  # Its memory will serve the next one.

    def _compute_ahead(self, signal: Signal, first: int, count: int) -> None:
        """Have the pool cache ``count`` blocks from ``first`` on. Any fault shows on reading."""
        cache = self.cache(signal)
        total = -(-signal.description.length // signal.block)
        last = min(first + min(count, self.allowance(signal).kept - 1), total)
        self._ahead = [future for future in self._ahead if not future.done()]
        for index in range(first, last):
            if index not in cache:
                self._ahead.append(self._submit(self._prefetch, signal, index))

    def _prefetch(self, signal: Signal, index: int) -> None:
        self.cache(signal).block(index, partial(self._make, signal))

    def _make(
        self, signal: Signal, index: int, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Compute a block, into ``out`` or else into memory that the cache lends."""
        given = signal.description
        cache = self.cache(signal)
        start = index * signal.block
        if out is None:
            cache.capacity = max(cache.capacity, self.allowance(signal).kept)
            room = cache.room(
                min(signal.block, given.length - start) * given.sample_bytes
            )
            out = signal.arranged(room.view(given.dtype))
        try:
            with GATE.working(), cache.scratch() as scratch:
                signal.compute(self, start, out, scratch)
        except (StopIteration, EOFError) as error:  # A caller's loop would just end.
            raise RuntimeError(f"Computing block {index} raised {error!r}.") from error
        return out


def _after_fork() -> None:
    for runner in _RUNNERS:
        runner.restart()


_RUNNERS: WeakSet[Runner] = WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
