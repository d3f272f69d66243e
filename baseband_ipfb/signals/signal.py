"""What a stream reads and an encoder writes: values that say how to compute samples."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..kernels.scratch import Scratch
from ..recording.chunk import Chunk
from ..recording.description import Description
from ..runtime.runner import Runner
from ..runtime.threads import Footprint
from ..support import clock
from ..support.values import Value, derived
from .losses import Detail, FrameReport, LossReport

#: Usual size of a block, for speed only: long against the padding, yet small in memory.
BLOCK_BYTES = 1 << 24


class Gained(NamedTuple):
    """Spectra, ``(n, ninput, nchan)``, with gains that are cheapest to apply in detecting them."""

    spectra: np.ndarray
    #: Spectrum t is to be multiplied by ``gains[rows[t]]``, unless there are none.
    gains: np.ndarray = np.zeros((0, 0, 0), np.float32)
    rows: np.ndarray = np.zeros(0, int)

    def applied(self, some: slice = slice(None)) -> np.ndarray:
        """Return some of the spectra times their gains."""
        spectra = self.spectra[some]
        return spectra * self.gains[self.rows[some]] if len(self.gains) else spectra


class Series(Value):
    """Samples that an encoder can take, a chunk at a time.

    A series has no position, cache or thread. Methods that need samples, or that keep
    by-products, are handed the `Runner`. A subclass defines `chunk` and `origins`.
    """

    description: Description
    #: Samples by which the first block begins before the series, if it is an excerpt.
    lead = 0
    #: Blocks to either side on which a sample depends, beyond the usual padding.
    reach = 0

    @derived
    def block(self) -> int:
        """The samples in a block, which is the unit of work of one thread."""
        return max(1, BLOCK_BYTES // self.description.sample_bytes)

    @derived
    def footprint(self) -> Footprint:
        """The memory that computing a block takes, without that of the `sources`."""
        return Footprint(self.block * self.description.sample_bytes)

    @property
    def sources(self) -> Sequence["Series"]:
        """The series whose samples are computed in order to compute this one's."""
        return ()

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        """Return a range of samples with its losses."""
        raise NotImplementedError

    def origins(
        self, run: Runner, start: int, stop: int
    ) -> Iterator[tuple["Signal", int, int]]:
        """Yield the signals, each with a range of it, whose losses these samples suffer."""
        raise NotImplementedError

    def concerns(self, run: Runner, checked: bool) -> dict[str, str]:
        """Return, by topic, what a user should know of the work so far.

        If ``checked``, that includes whether the recording fits its description.
        """
        return {}


class Signal(Series):
    """A series that the runner computes in blocks and caches, so that a stream can read it.

    The grid of blocks is fixed by the first sample, so values do not depend on who asks
    or in what order. A subclass defines `compute` and, if data can be missing, `loss`.
    """

    #: Samples that are lost together. In a timestream it is one recorded spectrum's worth.
    frame = 1
    #: What samples of which nothing is known read as.
    fill_value = 0.0

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        """Fill all of ``out`` with the block that begins at sample ``start``."""
        raise NotImplementedError

    def loss(self, run: Runner, start: int, stop: int, detail: Detail) -> LossReport:
        """Report what a range of samples lacks. Every account of loss comes from here."""
        shape = (stop - start, self.description.ninput, 1)
        return LossReport(np.zeros(shape, np.float32))

    def filled_with(self, value: float) -> Self:
        """Return this signal with that `fill_value`; itself if it has it already."""
        old = self.fill_value
        same = value == old or (math.isnan(value) and math.isnan(old))
        return self if same else self.changed(fill_value=value)

    @property
    def unfilled(self) -> Self:
        """This signal with its best estimate in gaps, or NaN if it has none."""
        return self.filled_with(0.0)

    def arranged(self, room: np.ndarray) -> np.ndarray:
        """Return an array for a block, given flat room for its values."""
        return room.reshape(-1, *self.description.sample_shape)

    def tiles(self, run: Runner, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield a range of any length in parts, each valid until the next."""
        for lo in range(start - start % self.block, stop, self.block):
            yield from run.pieces(self, max(lo, start), min(lo + self.block, stop))

    def tiles_to_detect(self, run: Runner, start: int, stop: int) -> Iterator[Gained]:
        """Yield `tiles` with any gains that make their power, and not their voltage, true."""
        for tile in self.tiles(run, start, stop):
            yield Gained(tile.reshape(len(tile), self.description.ninput, -1))

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        pieces = run.pieces(self, start, stop)
        samples = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        report = self.loss(run, start, stop, Detail.INPUT)
        return Chunk(
            samples.reshape(stop - start, self.description.ninput, -1),
            report.by_sample() if report.lost.any() else None,
        )

    def origins(
        self, run: Runner, start: int, stop: int
    ) -> Iterator[tuple["Signal", int, int]]:
        yield self, start, stop

    def recorded_band(self) -> tuple[float, float]:
        """Return the sky frequencies between which a timestream holds data, in Hz."""
        return self.description.extent()

    def recorded_channels(self) -> tuple[np.ndarray, float]:
        """Return the centres and the width, in Hz, of the channels behind a timestream."""
        low, high = self.description.extent()
        return np.array([(low + high) / 2]), high - low

    def covering(self, bands: list[tuple[int, int]]) -> "Signal":
        """Return the cheapest timestream that holds these sky bands as this one does."""
        return self


class Step(Series):
    """A series that is made from one other, its ``source``."""

    source: Series

    @property
    def sources(self) -> Sequence[Series]:
        return (self.source,)

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        """Return the samples of the source that a range of this series comes from."""
        return start, stop

    def origins(
        self, run: Runner, start: int, stop: int
    ) -> Iterator[tuple[Signal, int, int]]:
        return self.source.origins(run, *self.source_range(start, stop))

    def concerns(self, run: Runner, checked: bool) -> dict[str, str]:
        return self.source.concerns(run, checked)


class Excerpt(Step):
    """The samples of ``source`` from ``first`` to ``last``."""

    def __init__(self, source: Series, first: int, last: int) -> None:
        self.source = source
        self.first = first
        self.description = source.description.between(first, last)
        self.block = source.block
        self.lead = first % source.block

    @property
    def whole(self) -> Description:
        """The description of all the source's samples."""
        return self.source.description

    def between(self, first: int, last: int) -> "Excerpt":
        """Return another range of the source."""
        return Excerpt(self.source, first, last)

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        return self.first + start, self.first + stop

    def chunk(self, run: Runner, start: int, stop: int) -> Chunk:
        return self.source.chunk(run, *self.source_range(start, stop))


def by_frame(signal: Signal, run: Runner, detail: Detail) -> FrameReport:
    """Return a function that reports on a signal's frames, as ``(n, ninput, 1)``."""
    size = signal.frame
    return lambda first, last: signal.loss(run, first * size, last * size, detail).lost


def first_loss(series: Series, run: Runner, start: int, stop: int) -> str | None:
    """Say where the recording behind these samples first lacks data, if it does."""
    for signal, first, last in series.origins(run, start, stop):
        # A report on all the frames behind a long mean would not fit in memory.
        for lo in range(first - first % signal.block, last, signal.block):
            span = max(lo, first), min(lo + signal.block, last)
            offset = signal.loss(run, *span, Detail.INPUT).first_damaged()
            if offset is not None:
                given = signal.description
                time = clock.to_time(given.instant(span[0] + offset))
                lost = given.processing.loss_in_words
                return f"{given.name}: data are {lost} at {time.isot}."
    return None


def require_complete(series: Series, run: Runner, start: int, stop: int) -> None:
    """Raise if the recording behind these samples lacks data."""
    if loss := first_loss(series, run, start, stop):
        raise ValueError(f"{loss} Pass verify='fix' to read on.")


def gather_inputs(
    signal: Signal,
    run: Runner,
    first: int,
    out: np.ndarray,
    inputs: slice = slice(None),
) -> None:
    """Fill each row of ``out`` with one of a timestream's ``inputs``, from sample ``first``.

    Beyond the timestream's ends there are zeros.
    """
    lo = max(first, 0)
    hi = min(first + out.shape[1], signal.description.length)
    out[:, : lo - first] = 0
    out[:, hi - first :] = 0
    for tile in signal.tiles(run, lo, hi):
        columns = tile.reshape(len(tile), -1).T[inputs]
        for row, samples in zip(out, columns, strict=True):
            row[lo - first : lo - first + len(tile)] = samples
        lo += len(tile)
