"""Baseband's stream protocol."""

import math
import operator
import warnings
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import astropy.units as u
import numpy as np
from astropy.time import Time

from .. import clock
from ..arguments import choice
from ..core.scratch import Scratch
from .blocks import BLOCK_BYTES, BlockCache, in_order, thread_count

__all__ = ["MissingDataWarning", "Stream"]


class MissingDataWarning(UserWarning):
    """Some of the recording is missing."""


class Inputs(NamedTuple):
    ninput: int


class Channels(NamedTuple):
    ninput: int
    nchan: int


class Stream:
    """A stream whose samples are computed in blocks, on a grid fixed by its start.

    A subclass defines ``_compute`` and, if data can be missing, ``_lost`` and
    ``_excess``. It then has all that baseband's stream readers have.
    """

    name = ""
    bps = 32
    squeeze, subset = False, ()
    fill_value = 0.0
    #: Small, and a divisor of the length, as baseband-tasks needs.
    samples_per_frame = 1
    header0: Any = None

    #: Whether the last axis is channels.
    _channelized = False
    #: Sky frequency in Hz, of zero FFT frequency or of each channel, and sideband.
    _sky: Any = None
    _sideband = 1
    #: Hz of `_sky` that come from a mixer whose phase is zero at the first sample.
    _mixer = Fraction(0)
    _labels: np.ndarray | None = None
    _paths: tuple[Path, ...] = ()
    _verify: Any = False
    _warned = False

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: Any,
        rate: Fraction,
        start: Fraction,
        workers: int | None,
    ) -> None:
        self.shape, self.dtype = tuple(map(int, shape)), np.dtype(dtype)
        self._rate, self._start = rate, start
        self.workers = thread_count(workers)
        self.offset, self.closed = 0, False
        self._cache = BlockCache(self.workers + 2)
        self._resume = -1  # Where the last read ended.

    def _inherit(self, ih: "Stream") -> None:
        """Take over what an operation on ``ih`` does not change."""
        self.name, self.header0 = ih.name, ih.header0
        self._paths, self._labels, self._sideband = ih._paths, ih._labels, ih._sideband
        self._verify = ih._verify

    def _compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        """Fill ``out`` with the block that begins at sample ``start``."""
        raise NotImplementedError

    def _lost(self, first: int, last: int) -> np.ndarray:
        """Return the share of data missing in these frames, as ``(n, ninput)``."""
        return np.zeros((last - first, self._ninput), np.float32)

    def _excess(self, first: int, last: int) -> np.ndarray:
        """Return the error power that ends and loss add, as ``(n, ninput)``."""
        return self._lost(first, last)

    @cached_property
    def _block(self) -> int:
        """Samples per block."""
        return max(1, BLOCK_BYTES // self._sample_bytes)

    @property
    def _sample_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    @property
    def _input_shape(self) -> tuple[int, ...]:
        return self.shape[1 : self.ndim - self._channelized]

    @property
    def _ninput(self) -> int:
        return math.prod(self._input_shape)

    def _extent(self) -> tuple[float, float]:
        """Return the sky frequencies that a timestream spans, in Hz; from 0 if unknown."""
        sky, half = self._sky or 0.0, self._sideband * float(self._rate) / 2
        low, high = sorted((sky - half * self.complex_data, sky + half))
        return low, high

    def _recorded(self) -> tuple[float, float]:
        """Return the part of `_extent` that holds data."""
        return self._extent()

    def _covering(self, low: float, high: float) -> "Stream":
        """Return the cheapest timestream that holds this sky band as this one does."""
        return self

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """Shape of one sample."""
        if len(self._input_shape) != 1:
            return self.shape[1:]
        return (Channels if self._channelized else Inputs)(*self.shape[1:])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def complex_data(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def sample_rate(self) -> u.Quantity:
        """Samples per second."""
        return clock.to_quantity(self._rate)

    @property
    def start_time(self) -> Time:
        """Time of the first sample."""
        return self._tell_time(0)

    @property
    def stop_time(self) -> Time:
        """Time one sample after the last."""
        return self._tell_time(self.shape[0])

    @property
    def time(self) -> Time:
        """Time of the next sample to be read."""
        return self._tell_time(self.offset)

    def _tell_time(self, offset: Any) -> Time:
        if isinstance(offset, int):
            return clock.to_time(self._start + offset / self._rate)
        return self.start_time + offset / self.sample_rate

    @property
    def frequency(self) -> u.Quantity:
        """Sky frequency: of each channel, or else of zero FFT frequency."""
        if self._sky is None:
            raise AttributeError(
                "The sky frequency is unknown. Give it with the bank, as in "
                "PFB.preset(name, frequency=..., sideband=...)."
            )
        return self._sky / 1e6 * u.MHz

    @property
    def sideband(self) -> np.int8:
        """Sky frequency is ``frequency + sideband × FFT frequency``."""
        self.frequency  # noqa: B018 (baseband-tasks needs both or neither)
        return np.int8(self._sideband)

    @property
    def polarization(self) -> np.ndarray:
        """Label of each input, which broadcasts to a sample."""
        if self._labels is None:
            raise AttributeError("The polarization is unknown. Pass it when opening.")
        return self._labels.reshape(self._input_shape + (1,) * self._channelized)

    @property
    def verify(self) -> bool | str:
        """On reading missing data, ``'fix'`` warns once, True raises, False is silent."""
        return self._verify

    @verify.setter
    def verify(self, value: bool | str) -> None:
        self._verify = choice("verify", value, ("fix", True, False))

    @property
    def info(self) -> Any:
        """A summary, in baseband's form."""
        from .info import StreamInfo

        return StreamInfo(self)

    def tell(self, unit: Any = None) -> Any:
        """Return the position in samples, in a unit of time, or as a ``'time'``."""
        if unit is None:
            return self.offset
        if isinstance(unit, str) and unit == "time":
            return self.time
        return (float(self.offset / self._rate) * u.s).to(unit)

    def seek(self, offset: Any, whence: int | str = 0) -> int:
        """Move by samples or by a duration, or to the sample nearest a time.

        ``whence`` is 0 or ``'start'``, 1 or ``'current'``, or 2 or ``'end'``.
        """
        places = {0: 0, 1: self.offset, 2: self.shape[0]}
        origins = places | dict(
            zip(("start", "current", "end"), places.values(), strict=True)
        )
        origin = (
            0
            if isinstance(offset, Time)
            else origins[choice("whence", whence, origins)]
        )
        self.offset = origin + self._samples(offset, "offset")
        return self.offset

    def _samples(self, value: Any, name: str) -> int:
        """Convert a count, a duration, or a time since the start, to samples."""
        if isinstance(value, Time):
            return round((clock.from_time(value) - self._start) * self._rate)
        try:
            return operator.index(value)
        except TypeError:
            if not hasattr(value, "to_value"):
                raise TypeError(
                    f"{name} is {value!r}; it must be a whole number of samples, a "
                    "duration with units, or a Time."
                ) from None
        return round(clock.seconds(value, name) * self._rate)

    def _span(self, start: Any, duration: Any) -> tuple[int, int]:
        """Return the samples that the options ``start`` and ``duration`` choose."""
        first, length = self._samples(start, "start"), self.shape[0]
        last = (
            length if duration is None else first + self._samples(duration, "duration")
        )
        if not 0 <= first < last <= length:
            raise ValueError(
                f"{self.name}: start and duration choose samples {first} to {last}. It has 0 "
                f"to {length}: {float(length / self._rate):.9g} s from {self.start_time.isot}."
            )
        return first, last

    def _require_open(self) -> None:
        if self.closed:
            raise ValueError(f"{self.name}: the stream is closed.")

    def _range(self, count: int | None) -> tuple[int, int]:
        """Return the samples that a read of ``count`` covers."""
        self._require_open()
        start, length = self.offset, self.shape[0]
        rest = count is None or operator.index(count) < 0
        stop = max(length, start) if count is None or rest else start + int(count)
        if start < 0 or stop > length:
            raise EOFError(
                f"Cannot read samples {start} to {stop}; the stream has 0 to {length}."
            )
        return start, stop

    def read(self, count: int | None = None, out: Any = None) -> np.ndarray:
        """Read ``count`` samples, by default all the rest, or enough to fill ``out``.

        Returns
        -------
        ndarray, shape (count, *sample_shape)

        Raises
        ------
        EOFError
            If there are not that many. The position is then unchanged.
        """
        if out is not None and tuple(out.shape[1:]) != self.shape[1:]:
            raise ValueError(
                f"out has shape {out.shape}; after its first axis it needs {self.shape[1:]}."
            )
        if isinstance(out, np.ndarray) and not np.can_cast(
            self.dtype, out.dtype, "same_kind"
        ):
            raise TypeError(
                f"out has type {out.dtype}, which cannot hold {self.dtype}."
            )
        start, stop = self._range(count if out is None else out.shape[0])
        if out is None:
            out = np.empty((stop - start, *self.shape[1:]), self.dtype)
        if start < stop:
            self._read(start, stop, out)
            self._check(start, stop)
        self.offset = self._resume = stop
        return out

    def excess_error(self, count: int | None = None) -> np.ndarray:
        """Say how much the ends and any missing data harm the next ``count`` samples.

        The position does not move.

        Returns
        -------
        float32 ndarray, shape (count, inputs...)
            Error power beyond the usual, over the signal's power: 0 in clean data,
            and near 1 where nothing is known. It broadcasts against a read.
        """
        (start, stop), size = self._range(count), self.samples_per_frame
        frames = self._excess(start // size, -(-stop // size))
        samples = frames.repeat(size, axis=0)[start % size :][: stop - start]
        return samples.reshape(
            stop - start, *self._input_shape, *(1,) * self._channelized
        )

    def _check(self, start: int, stop: int, warn: bool = True) -> None:
        """Act on `verify`, after these samples have been computed."""
        if not self._verify or (self._verify == "fix" and (self._warned or not warn)):
            return
        size = self.samples_per_frame
        frames = np.flatnonzero(self._lost(start // size, -(-stop // size)).any(1))
        if len(frames):
            where = self._tell_time(int(start // size + frames[0]) * size).isot
            message = f"{self.name}: data are missing at {where}."
            if self._verify != "fix":
                raise ValueError(f"{message} Pass verify='fix' to read on.")
            self._warned = True
            advice = "Times are unaffected; excess_error() says which samples suffer."
            warnings.warn(f"{message} {advice}", MissingDataWarning, stacklevel=3)

    def _read(self, start: int, stop: int, out: Any) -> None:
        """Fill ``out`` using all workers. It may only support slice assignment."""
        size, cache = self._block, self._cache
        blocks = range(start // size, -(-stop // size))
        fresh = sum(index not in cache for index in blocks)
        if start == self._resume:  # Workers that would be idle read ahead.
            end = min(blocks.stop + -fresh % self.workers, -(-self.shape[0] // size))
            fresh, blocks = fresh + end - blocks.stop, range(blocks.start, end)
        direct = (
            type(out) is np.ndarray and out.dtype == self.dtype and out.flags.carray
        )

        def job(index: int) -> Any:
            lo, hi = index * size, min(index * size + size, self.shape[0])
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
        start = index * self._block
        if out is None:
            count = min(self._block, self.shape[0] - start)
            out = np.empty((count, *self.shape[1:]), self.dtype)
        with self._cache.scratch() as scratch:
            self._compute(start, out, scratch)
        return out

    def _pieces(self, start: int, stop: int) -> list[np.ndarray]:
        """Return read-only parts of blocks that make up a range, from any thread."""
        self._require_open()
        size = self._block
        # Start on every block before waiting for those that others have begun.
        blocks = range(start // size, -(-stop // size))
        futures = [self._cache.get(index, self._make) for index in blocks]
        return [
            future.result()[max(start - index * size, 0) : stop - index * size]
            for index, future in zip(blocks, futures, strict=True)
        ]

    def _take(self, start: int, stop: int) -> np.ndarray:
        """Return a range of samples, not to be changed, from any thread."""
        pieces = self._pieces(start, stop)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _tiles(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield a range of any length in parts, each valid until the next."""
        for lo in range(start - start % self._block, stop, self._block):
            yield from self._pieces(max(lo, start), min(lo + self._block, stop))

    def readable(self) -> bool:
        return not self.closed

    def seekable(self) -> bool:
        return not self.closed

    def writable(self) -> bool:
        return False

    def close(self) -> None:
        """Free the buffers, and close any file that this stream opened."""
        self.closed, self._cache = True, BlockCache(self._cache.capacity)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: Any) -> None:
        self.close()

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} name={self.name} offset={self.offset}\n"
            f"    shape={self.shape}, dtype={self.dtype}, sample_rate={self.sample_rate},\n"
            f"    start_time={self.start_time.isot}>"
        )
