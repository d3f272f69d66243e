"""The block engine: samples that any thread can ask for, computed on a fixed grid."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..formats.description import Description
from ..formats.encoder import Chunk
from ..kernels.scratch import Scratch
from ..support import clock
from .threads import BLOCK_BYTES, BlockCache, in_order, thread_count

__all__ = ["Derived", "Excerpt", "MissingDataWarning", "Signal"]


class MissingDataWarning(UserWarning):
    """Some of the recording is missing."""


class Signal:
    """Samples that are computed in blocks. It has no position.

    The grid is fixed by the first sample, so values do not depend on who asks or in
    what order. A subclass defines `compute` and, if data can be missing, `lost`.
    """

    #: Samples per frame, the unit in which loss is reported.
    frame = 1
    #: On missing data, True raises, ``'fix'`` warns once, and False says nothing.
    verify: bool | str = False
    fill_value = 0.0

    def __init__(self, description: Description, workers: int | None) -> None:
        self.description = description
        self.workers = thread_count(workers)
        self.closed = False
        self.cache = BlockCache(self.workers + 2)
        self._said: set[str] = set()

    def compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        """Fill ``out`` with the block that begins at sample ``start``."""
        raise NotImplementedError

    @cached_property
    def block(self) -> int:
        """Samples per block."""
        return max(1, BLOCK_BYTES // self.description.sample_bytes)

    def empty(self, count: int) -> np.ndarray:
        """Return room for ``count`` samples."""
        return np.empty((count, *self.description.sample_shape), self.description.dtype)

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
        self.cache = BlockCache(self.cache.capacity)

    def fill(self, start: int, stop: int, out: np.ndarray, ahead: bool = False) -> None:
        """Put a range of samples in ``out``, which need only take slices, using all workers.

        With ``ahead``, workers that would be idle compute the blocks that follow.
        """
        size, length, cache = self.block, self.description.length, self.cache
        blocks = range(start // size, -(-stop // size))
        fresh = sum(index not in cache for index in blocks)
        if ahead:
            end = min(blocks.stop + -fresh % self.workers, -(-length // size))
            fresh += end - blocks.stop
            blocks = range(blocks.start, end)
        plain = type(out) is np.ndarray and out.dtype == self.description.dtype
        direct = plain and out.flags.carray

        def job(index: int) -> tuple[slice, np.ndarray] | None:
            lo, hi = index * size, min(index * size + size, length)
            if direct and start <= lo and hi <= stop and index not in cache:
                self._make(index, out[lo - start : hi - start])
                return None
            future = cache.get(index, self._make)
            if lo >= stop:  # A fault ahead is not this read's.
                return None
            piece = future.result()[max(start - lo, 0) : stop - lo]
            place = slice(max(lo - start, 0), min(hi, stop) - start)
            if not direct:
                return place, piece
            out[place] = piece
            return None

        for result in in_order(job, blocks, max(1, min(fresh, self.workers))):
            if result is not None:
                out[result[0]] = result[1]

    def _make(self, index: int, out: np.ndarray | None = None) -> np.ndarray:
        start = index * self.block
        if out is None:
            out = self.empty(min(self.block, self.description.length - start))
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
        needed = -(-samples // self.source.block) + self.workers + 1
        self.source.cache.capacity = max(self.source.cache.capacity, needed)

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
        self.block = source.block

    def under(self, start: int, stop: int) -> tuple[int, int]:
        return self.first + start, self.first + stop

    def chunk(self, start: int, stop: int) -> Chunk:
        return self.source.chunk(*self.under(start, stop))
