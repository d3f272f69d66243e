"""The block engine: samples that any thread can ask for, computed on a fixed grid."""

from collections.abc import Iterator
from concurrent.futures import Future, wait
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..formats.writing.encoder import Chunk
from ..kernels.scratch import Scratch
from ..recording.description import Description
from ..support import clock
from .threads import BLOCK_BYTES, BlockCache, in_order, thread_count

__all__ = ["Allowance", "Derived", "Excerpt", "MissingDataWarning", "Signal"]

#: Bytes from which a copy would not stay in the cache anyway.
LONG_COPY = 1 << 23


class MissingDataWarning(UserWarning):
    """Some of the recording is missing."""


class Allowance(NamedTuple):
    """How much of a signal is in hand at once."""

    #: Blocks being computed, threads that work on each, and blocks that are kept.
    blocks: int
    threads: int
    kept: int


class Signal:
    """Samples that are computed in blocks. It has no position.

    The grid is fixed by the first sample, so values do not depend on who asks or in
    what order. A subclass defines `compute` and, if data can be missing, `lost`.
    """

    #: Samples per frame, the unit in which loss is reported.
    frame = 1
    #: Samples by which the first block begins before the signal, if it is an excerpt.
    lead = 0
    #: On missing data, True raises, ``'fix'`` warns once, and False says nothing.
    verify: bool | str = False
    fill_value = 0.0

    def __init__(self, description: Description, workers: int | None) -> None:
        self.description = description
        self.workers = thread_count(workers)
        self.closed = False
        self.cache = BlockCache()
        self._ahead: list[Future] = []
        self._said: set[str] = set()

    def compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        """Fill ``out`` with the block that begins at sample ``start``."""
        raise NotImplementedError

    @cached_property
    def block(self) -> int:
        """Samples per block."""
        return max(1, BLOCK_BYTES // self.description.sample_bytes)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_ahead": []}

    def allowance(self) -> Allowance:
        """Share the workers out."""
        return Allowance(self.workers, 1, self.workers + 2)

    def keep(self, blocks: int = 0) -> None:
        """Have the cache keep its allowance of blocks, or this many if that is more."""
        self.cache.capacity = max(self.cache.capacity, self.allowance().kept, blocks)

    def arranged(self, room: np.ndarray) -> np.ndarray:
        """Return a block, given flat room for its values."""
        return room.reshape(-1, *self.description.sample_shape)

    def lost(self, first: int, last: int) -> np.ndarray:
        """Return the share of data missing in these frames, as ``(n, ninput)``."""
        return np.zeros((last - first, self.description.ninput), np.float32)

    def lost_by_channel(self, first: int, last: int) -> np.ndarray:
        """Return the same as ``(n, ninput, nchan)``, or with one channel for all."""
        return self.lost(first, last)[..., None]

    def excess(self, first: int, last: int) -> np.ndarray:
        """Return the error power that ends and loss add to them, as ``(n, ninput)``."""
        return self.lost(first, last)

    def concerns(self) -> dict[str, str]:
        """Return, by topic, what the work so far has shown that a user should know."""
        return {}

    def recorded(self) -> tuple[float, float]:
        """Return the sky frequencies between which a timestream holds data, in Hz."""
        return self.description.extent()

    def covering(self, bands: list[tuple[int, int]]) -> "Signal":
        """Return the cheapest timestream that holds these sky bands as this one does."""
        return self

    def frames(self, start: int, stop: int) -> tuple[int, int]:
        """Return the frames that hold these samples."""
        return start // self.frame, -(-stop // self.frame)

    def per_sample(self, report: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Spread a report on the `frames` of these samples over the samples."""
        return report.repeat(self.frame, axis=0)[start % self.frame :][: stop - start]

    def require_whole(self, start: int, stop: int) -> None:
        """Raise if these samples lack data and `verify` is True."""
        if self.verify and self.verify != "fix" and (loss := self._loss(start, stop)):
            raise ValueError(f"{loss} Pass verify='fix' to read on.")

    def warnings(self, start: int, stop: int) -> list[Warning]:
        """Return what is yet to be said, now that these samples have been computed."""
        self.require_whole(start, stop)
        found: dict[str, Warning] = {
            topic: UserWarning(text) for topic, text in self.concerns().items()
        }
        watching = self.verify == "fix" and "missing" not in self._said
        if watching and (loss := self._loss(start, stop)):
            advice = "Times are unaffected; excess_error() says which samples suffer."
            found["missing"] = MissingDataWarning(f"{loss} {advice}")
        new = [warning for topic, warning in found.items() if topic not in self._said]
        self._said.update(found)
        return new

    def _loss(self, start: int, stop: int) -> str | None:
        """Say where these samples first lack data, if they do."""
        first, last = self.frames(start, stop)
        damaged = np.flatnonzero(self.lost(first, last).any(1))
        if not len(damaged):
            return None
        instant = self.description.instant((first + int(damaged[0])) * self.frame)
        where = clock.to_time(instant).isot
        return f"{self.description.name}: data are missing at {where}."

    def require_open(self) -> None:
        if self.closed:
            raise ValueError(f"{self.description.name}: the stream is closed.")

    def close(self) -> None:
        """Free the buffers."""
        self.closed = True
        self.cache.close()

    def fill(self, start: int, stop: int, out: np.ndarray, ahead: bool = False) -> None:
        """Put a range of samples in ``out``, which need only take slices, using all workers.

        With ``ahead``, they then go on to the blocks that follow.
        """
        size, length, cache = self.block, self.description.length, self.cache
        blocks = range(start // size, -(-stop // size))
        plain = type(out) is np.ndarray and out.dtype == self.description.dtype
        direct = plain and out.flags.carray
        workers, threads, _ = self.allowance()

        def fill_from(index: int) -> None:
            lo, hi = index * size, min(index * size + size, length)
            if direct and start <= lo and hi <= stop and index not in cache:
                self._make(index, out[lo - start : hi - start])
            else:
                block = cache.get(index, self._make).result()
                part = block[max(start - lo, 0) : stop - lo]
                rows = slice(max(lo - start, 0), min(hi, stop) - start)
                if direct and part.nbytes >= LONG_COPY and _floats(part):
                    _copy(part, out[rows], threads)
                else:
                    out[rows] = part
                if direct and start <= lo and hi <= stop:
                    cache.drop(index)  # Its memory will serve the next one.

        if workers == 1:
            for index in blocks:
                fill_from(index)
            return
        for future in self._ahead:  # What has not begun may now go straight into out.
            future.cancel()
        pool = cache.pool(workers)
        # Only numpy's own arrays are sure to take slices from several threads.
        shared = blocks if plain and len(blocks) > 1 else range(0)
        # A thread that took a block that is under way would only wait, so those go last.
        futures = [
            pool.submit(fill_from, index)
            for index in sorted(shared, key=cache.__contains__)
        ]
        try:
            for index in blocks[len(shared) :]:
                self._compute_ahead(
                    index, workers + 1 if ahead else blocks.stop - index
                )
                fill_from(index)
            if ahead and shared:
                self._compute_ahead(blocks.stop, workers - 1)
            for future in futures:
                future.result()
        finally:  # No thread may write to out once this returns.
            wait([future for future in futures if not future.cancel()])

    def _compute_ahead(self, first: int, count: int) -> None:
        """Have the pool put blocks in the cache. A fault shows when they are read."""
        workers, _, kept = self.allowance()
        last = min(
            first + min(count, kept - 1), -(-self.description.length // self.block)
        )
        wanted = [index for index in range(first, last) if index not in self.cache]
        pool = self.cache.pool(workers)
        self._ahead = [pool.submit(self._prefetch, index) for index in wanted]

    def _prefetch(self, index: int) -> None:
        self.cache.get(index, self._make)

    def _make(self, index: int, out: np.ndarray | None = None) -> np.ndarray:
        start = index * self.block
        if out is None:
            self.keep()
            count = min(self.block, self.description.length - start)
            room = self.cache.room(count * self.description.sample_bytes)
            out = self.arranged(room.view(self.description.dtype))
        with self.cache.scratch() as scratch:
            self.compute(start, out, scratch)
        return out

    def pieces(self, start: int, stop: int) -> list[np.ndarray]:
        """Return the parts of blocks that make up a range. They must not be changed."""
        self.require_open()
        size = self.block
        blocks = range(start // size, -(-stop // size))
        # Start on every block before waiting for those that others have begun.
        futures = [self.cache.get(index, self._make) for index in blocks]
        return [
            future.result()[max(start - index * size, 0) : stop - index * size]
            for index, future in zip(blocks, futures, strict=True)
        ]

    def take(self, start: int, stop: int) -> np.ndarray:
        """Return a range of samples, which must not be changed."""
        pieces = self.pieces(start, stop)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def tiles(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield a range of any length in parts, each valid until the next."""
        for lo in range(start - start % self.block, stop, self.block):
            yield from self.pieces(max(lo, start), min(lo + self.block, stop))

    def chunk(self, start: int, stop: int) -> Chunk:
        """Return a range of samples and its losses, for an encoder."""
        samples = self.take(start, stop)
        self.require_whole(start, stop)
        lost = self.lost(*self.frames(start, stop))
        return Chunk(
            samples.reshape(stop - start, self.description.ninput, -1),
            self.per_sample(lost, start, stop)[..., None] if lost.any() else None,
        )


def _floats(samples: np.ndarray) -> bool:
    return samples.flags.c_contiguous and samples.dtype in (np.float32, np.complex64)


def _copy(source: np.ndarray, target: np.ndarray, threads: int) -> None:
    from ..kernels.transpose import copy

    count = min(threads, source.nbytes // LONG_COPY)
    parts = (np.array_split(a.ravel().view("f4"), count) for a in (source, target))
    list(in_order(lambda both: copy(*both), zip(*parts, strict=True), count))


class Derived(Signal):
    """A signal that is computed from another, its ``source``."""

    def __init__(
        self, description: Description, source: Signal, workers: int | None = None
    ) -> None:
        super().__init__(description, source.workers if workers is None else workers)
        self.source = source

    def under(self, start: int, stop: int) -> tuple[int, int]:
        """Return the samples of the source that these come from."""
        raise NotImplementedError

    def hold(self, samples: int) -> None:
        """Let the source keep enough blocks for every worker to use this many samples."""
        blocks = self.allowance().blocks
        self.source.keep(-(-samples // self.source.block) + blocks + (blocks > 1))

    def allowance(self) -> Allowance:
        source = self.source.allowance()
        bound = source.blocks < self.source.workers  # By memory.
        blocks = min(self.workers, source.blocks) if bound else self.workers
        return Allowance(blocks, 1, blocks + 2)

    def require_whole(self, start: int, stop: int) -> None:
        self.source.require_whole(*self.under(start, stop))

    def warnings(self, start: int, stop: int) -> list[Warning]:
        return self.source.warnings(*self.under(start, stop))

    def concerns(self) -> dict[str, str]:
        return self.source.concerns()


class Excerpt(Derived):
    """The samples of ``source`` from ``first`` to ``last``, for an encoder."""

    def __init__(self, source: Signal, first: int, last: int) -> None:
        super().__init__(source.description.between(first, last), source)
        self.first = first
        self.block, self.lead = source.block, first % source.block

    def under(self, start: int, stop: int) -> tuple[int, int]:
        return self.first + start, self.first + stop

    def chunk(self, start: int, stop: int) -> Chunk:
        return self.source.chunk(*self.under(start, stop))
