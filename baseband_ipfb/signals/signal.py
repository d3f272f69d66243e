"""Signals: values that say how to compute each block of some samples."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.scratch import Scratch
from ..recording.chunk import Chunk
from ..recording.description import Description
from ..runtime.runner import Runner
from ..runtime.threads import Footprint
from ..support import clock
from ..support.values import Value, derived

#: Usual size of a block: long against the padding, yet small in memory.
BLOCK_BYTES = 1 << 24


class LossReport(NamedTuple):
    """What some spectra have lost, and what makes the rest stand for the whole."""

    #: The share of each value that is missing or unfit, ``(n, ninput, nchan or 1)``.
    lost: np.ndarray
    #: Some channels, and factors on their voltages, ``(any, ninput or 1, len(channels))``.
    #: They leave each value with the share of its usual power that was not ``lost``.
    channels: np.ndarray = np.zeros(0, int)
    gains: np.ndarray = np.zeros((0, 1, 0), np.float32)
    #: Each spectrum's row of those.
    rows: np.ndarray = np.zeros(0, int)
    #: As a `Chunk` has it.
    unfit: np.ndarray = np.zeros(0)


class Signal(Value):
    """Samples that are computed in blocks. It has no position, cache or thread.

    The grid is fixed by the first sample, so values do not depend on who asks or in
    what order. A subclass defines `compute` and, if data can be missing, `lost`. Methods
    that need samples, or keep by-products, are handed the `Runner`.
    """

    description: Description
    #: Samples per frame, the unit in which loss is reported.
    frame = 1
    #: Samples by which the first block begins before the signal, if it is an excerpt.
    lead = 0
    fill_value = 0.0

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        """Fill all of ``out`` with the block that begins at sample ``start``."""
        raise NotImplementedError

    @derived
    def block(self) -> int:
        """Samples per block."""
        return max(1, BLOCK_BYTES // self.description.sample_bytes)

    @derived
    def footprint(self) -> Footprint:
        return Footprint(self.block * self.description.sample_bytes)

    @property
    def sources(self) -> Sequence["Signal"]:
        """The signals that this one is computed from."""
        return ()

    def arranged(self, room: np.ndarray) -> np.ndarray:
        """Return a block, given flat room for its values."""
        return room.reshape(-1, *self.description.sample_shape)

    def tiles(self, run: Runner, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield a range of any length in parts, each valid until the next."""
        for lo in range(start - start % self.block, stop, self.block):
            yield from run.pieces(self, max(lo, start), min(lo + self.block, stop))

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        """Return a range of samples and its losses, for an encoder."""
        pieces = run.pieces(self, start, stop)
        samples = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return Chunk(
            samples.reshape(stop - start, self.description.ninput, -1),
            self.lost_by_sample(run, start, stop),
        )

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

    def lost(self, run: Runner, first: int, last: int) -> np.ndarray:
        """Return the share of data missing in these frames, as ``(n, ninput)``."""
        return np.zeros((last - first, self.description.ninput), np.float32)

    def lost_by_channel(self, run: Runner, first: int, last: int) -> np.ndarray:
        """Return the same as ``(n, ninput, nchan)``, or with one channel for all."""
        return self.remains(run, first, last, scaled=False).lost

    def remains(self, run: Runner, first: int, last: int, scaled: bool) -> LossReport:
        """Return those losses. If ``scaled``, they are for spectra that will be detected."""
        return LossReport(self.lost(run, first, last)[..., None])

    def lost_in_bands(
        self, run: Runner, first: int, last: int, bands: list[tuple[int, int]]
    ) -> np.ndarray:
        """Return the same for each sky band of a timestream, or with one for all."""
        return self.lost_by_channel(run, first, last)

    def lost_by_sample(self, run: Runner, start: int, stop: int) -> np.ndarray | None:
        """Return the losses of a `Chunk`."""
        lost = self.lost(run, *self.frames(start, stop))
        return self.per_sample(lost, start, stop)[..., None] if lost.any() else None

    def excess(self, run: Runner, first: int, last: int) -> np.ndarray:
        """Return the error power that ends and loss add to frames, as ``(n, ninput)``."""
        return self.lost(run, first, last)

    def first_loss(self, run: Runner, start: int, stop: int) -> str | None:
        """Say where the recording under these samples first lacks data, if it does."""
        first, last = self.frames(start, stop)
        damaged = np.flatnonzero(self.lost(run, first, last).any(1))
        if not len(damaged):
            return None
        instant = self.description.instant((first + int(damaged[0])) * self.frame)
        return f"{self.description.name}: data are missing at {clock.to_time(instant).isot}."

    def require_whole(self, run: Runner, start: int, stop: int) -> None:
        """Raise if the recording under these samples lacks data."""
        if loss := self.first_loss(run, start, stop):
            raise ValueError(f"{loss} Pass verify='fix' to read on.")

    def concerns(self, run: Runner, checked: bool) -> dict[str, str]:
        """Return, by topic, what a user should know of the work so far.

        If ``checked``, that includes whether the recording fits its description.
        """
        return {}


class Step(Signal):
    """A signal that is computed from another, its ``source``."""

    source: Signal

    @property
    def sources(self) -> Sequence[Signal]:
        return (self.source,)

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        """Return the samples of the source that these come from."""
        raise NotImplementedError

    def gather(
        self, run: Runner, first: int, out: np.ndarray, inputs: slice = slice(None)
    ) -> None:
        """Fill each row of ``out`` with one input of the source, from sample ``first`` on.

        Beyond its ends there are zeros.
        """
        lo = max(first, 0)
        hi = min(first + out.shape[1], self.source.description.length)
        out[:, : lo - first], out[:, hi - first :] = 0, 0
        for tile in self.source.tiles(run, lo, hi):
            columns = tile.reshape(len(tile), -1).T[inputs]
            for row, samples in zip(out, columns, strict=True):
                row[lo - first : lo - first + len(tile)] = samples
            lo += len(tile)

    def first_loss(self, run: Runner, start: int, stop: int) -> str | None:
        return self.source.first_loss(run, *self.source_range(start, stop))

    def concerns(self, run: Runner, checked: bool) -> dict[str, str]:
        return self.source.concerns(run, checked)


class Excerpt(Step):
    """The samples of ``source`` from ``first`` to ``last``, for an encoder."""

    def __init__(self, source: Signal, first: int, last: int) -> None:
        self.description = source.description.between(first, last)
        self.source, self.first = source, first
        self.block, self.lead = source.block, first % source.block

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        return self.first + start, self.first + stop

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        return self.source.chunk(run, *self.source_range(start, stop))
