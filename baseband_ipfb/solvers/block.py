"""The unit of work: a range of spectra, and the inverse FFT that gives its paths."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from ..bank.window import centred
from ..kernels.changes import interval_powers
from ..kernels.clipping import Unclipping
from ..kernels.intake import INTERVAL, Intake, add_up, take_in
from ..kernels.packed import Packed
from ..kernels.scratch import Scratch, aligned, tile_rows
from ..kernels.simd.vector import NARROW
from ..kernels.synthesis import Synthesis, Weights, synthesis, tap_sums
from ..support.finite import not_finite
from ..support.notes import Notes

ALL = slice(None)


class Decode(Protocol):
    """Spectra that have been read from disk."""

    def __call__(self, t: int, out: np.ndarray) -> None:
        """Fill ``out``, complex64 ``(n, ninput, nchan)``, from spectrum t on.

        What is missing, or beyond the recording, is NaN.
        """

    def only(self, which: slice) -> "Decode":
        """Return the spectra of some of the inputs."""


@dataclass(frozen=True, eq=False)
class Bank:
    """A filter bank as the solvers see it. Equal ones share their tables.

    Attributes
    ----------
    window : ndarray, shape (ntap, nfft)
        With unit gain.
    real : bool
        Whether the timestream is real.
    bins : ndarray, shape (nchan,)
        FFT bin of each channel, from 0 to ``nfft − 1``.
    """

    window: np.ndarray
    real: bool
    bins: np.ndarray

    @cached_property
    def _key(self) -> tuple:
        return self.window.shape, self.window.tobytes(), self.real, self.bins.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bank) and self._key == other._key

    @property
    def nfft(self) -> int:
        return self.window.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.real else np.complex64)

    @property
    def lanes(self) -> int:
        """Real numbers in one input's frame."""
        return self.nfft if self.real else 2 * self.nfft

    @property
    def half(self) -> int:
        """Spectrum t depends on the frames from ``t − half`` to ``t + half``."""
        return len(self.window) // 2

    @cached_property
    def taps(self) -> np.ndarray:
        """The centred window."""
        return centred(self.window)

    @cached_property
    def column(self) -> np.ndarray:
        """The channel that holds each bin or its mirror image, or −1, ``(nfft,)``."""
        column = np.full(self.nfft, -1)
        channels = np.arange(len(self.bins))
        if self.real:
            column[-self.bins] = channels
        column[self.bins] = channels
        return column

    def synthesis(self, weight: np.ndarray, scratch: Scratch) -> Synthesis:
        """Return what the compiled loops need to turn weighted spectra into tap sums."""
        weights = _weights(self, np.asarray(weight, np.complex64).tobytes())
        return synthesis(weights, self.lanes, scratch)


@lru_cache(maxsize=8)
def _weights(bank: Bank, weight: bytes) -> Weights:
    values = np.frombuffer(weight, np.complex64).reshape(-1, len(bank.bins))
    return Weights.of(values, bank.bins, bank.nfft, bank.real)


class IntervalPowers(NamedTuple):
    """The power of one input's channels in consecutive `~.intake.INTERVAL`s of spectra."""

    #: The number of the first interval.
    first: int
    #: Sums of power, and the number of values in each, float32 ``(ninterval, nchan)``.
    sums: np.ndarray
    seen: np.ndarray

    def mean(self, which: slice | np.ndarray = ALL) -> tuple[np.ndarray, np.ndarray]:
        """Return each channel's mean power over these intervals, or 0, and the values in it."""
        seen = self.seen[which].sum(0).astype(float)
        return self.sums[which].sum(0) / np.maximum(seen, 1), seen

    def of_channels(self, channels: np.ndarray) -> "IntervalPowers":
        """Return the powers of the channels with these indices."""
        sums, seen = (np.take(x, channels, 1) for x in (self.sums, self.seen))
        return IntervalPowers(self.first, sums, seen)


class ChannelTotals:
    """The power of each channel, and what it lacks, in the spectra that are added here.

    Parameters
    ----------
    limit : float
        The attribute ``beyond``, ``(ninput,)``, counts parts that are larger than this.
    span : (start, stop), optional
        The spectra that will be added, if their powers are wanted `by_interval`.
    scratch : Scratch, optional
        Work space for the sums, which then last until it serves other totals.
    """

    def __init__(
        self,
        ninput: int,
        nchan: int,
        limit: float = np.inf,
        span: tuple[int, int] = (0, 1),
        scratch: Scratch | None = None,
    ) -> None:
        self.limit = np.float32(min(limit, 1e38))
        self.span = span
        self.beyond = np.zeros(ninput, int)
        self._first = span[0] // INTERVAL
        shape = max(-(-span[1] // INTERVAL) - self._first, 1), ninput
        scratch = scratch or Scratch()
        width = NARROW * (nchan // 8 + 1)
        self._squares = scratch.array("squares", (*shape, width), np.float32)
        self._absent = scratch.array("absent", (*shape, nchan), np.int32)
        self.clear()

    def clear(self) -> None:
        """Forget all that was added."""
        #: The number of spectra that were added.
        self.count = 0
        self.beyond[...] = self._squares[...] = self._absent[...] = 0

    def intake(
        self,
        count: int,
        first: int,
        lost: np.ndarray,
        unclipping: Unclipping | None = None,
    ) -> Intake:
        """Return what makes compiled loops add ``count`` spectra here.

        They also fill ``lost``, ``(n, ninput)``, whose first row is spectrum ``first``.
        """
        self.count += count
        how = unclipping or Unclipping.none(*self._absent.shape[1:])
        sums = self._first, self._squares, self._absent
        return Intake(first, lost, *sums, self.beyond, self.limit, how)

    def add(
        self, spectra: np.ndarray, first: int = 0, unclipping: Unclipping | None = None
    ) -> np.ndarray:
        """Add spectra, ``(n, ninput, nchan)``; zero what they lack, and return its share.

        They are then restored by any ``unclipping``, as those from number ``first`` on.
        """
        lost = np.empty(spectra.shape[:2], np.float32)
        intake = self.intake(len(spectra), first, lost, unclipping)
        take_in(spectra.view(np.float32), first, intake, False, True)
        return lost

    def add_range(self, decode: Decode, start: int, stop: int) -> None:
        """Decode a range of spectra, only to add them."""
        shape = self._absent.shape[1:]
        if isinstance(decode, Packed) and decode.quick and decode.bps < 32:
            lost = np.empty((stop - start, shape[0]), np.float32)
            add_up(decode, start, stop, self.intake(stop - start, start, lost))
            return
        rows = tile_rows(8 * math.prod(shape), 4)
        room = aligned((rows, *shape), np.complex64)
        for lo in range(start, stop, rows):
            decode(lo, tile := room[: stop - lo])
            self.add(tile, lo)

    @property
    def seen(self) -> np.ndarray:
        """The number of values of each channel, ``(ninput, nchan)``."""
        return self.count - self._absent.sum(0)

    @property
    def power(self) -> np.ndarray:
        """The mean power of each channel, ``(ninput, nchan)``; zero if it has no values."""
        squares = self._squares.sum(0)[:, : 2 * self._absent.shape[2]]
        return (squares[:, ::2] + squares[:, 1::2]) / np.maximum(self.seen, 1)

    def by_interval(self, i: int) -> IntervalPowers:
        """Return the powers of input i, once all of the ``span`` has been added."""
        ninterval, _, nchan = self._absent.shape
        sums = np.empty((ninterval, nchan), np.float32)
        seen = np.empty((ninterval, nchan), np.float32)
        span = int(self.span[0]), int(self.span[1])
        interval_powers(self._squares, self._absent, span, i, sums, seen)
        return IntervalPowers(self._first, sums, seen)


@dataclass
class Block:
    """Spectra ``first`` to ``last`` of a recording that has ``nspectra``.

    The first pass over them fills ``totals``, and notes in ``lost[t − first, input]`` the
    share that is NaN. After the factors ``weight``, complex64 ``(ninput, nchan)``, an
    unnormalised inverse FFT gives the tap sums of the centred window.
    """

    bank: Bank
    weight: np.ndarray
    decode: Decode
    first: int
    last: int
    nspectra: int
    scratch: Scratch
    #: Shared with the other blocks of a recording.
    notes: Notes = field(default_factory=Notes)
    unclipping: Unclipping | None = None
    #: ``fetch(start, stop)`` reads spectra of the same inputs from beyond the block.
    fetch: Callable[[int, int], Decode] | None = None
    lost: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.lost = np.ones((self.last - self.first, len(self.weight)), np.float32)

    @cached_property
    def totals(self) -> ChannelTotals:
        """The channels' powers. A solver may put others here, before the first pass."""
        return ChannelTotals(*self.weight.shape)

    @property
    def ninput(self) -> int:
        return len(self.weight)

    @property
    def _stored(self) -> Packed | None:
        """The spectra, if compiled loops can decode them as they are stored."""
        return self.decode if isinstance(self.decode, Packed) else None

    @property
    def recorded(self) -> tuple[int, int]:
        """The range of its spectra that lie within the recording."""
        return max(self.first, 0), min(self.last, self.nspectra)

    def present(self, start: int, stop: int) -> np.ndarray:
        """Say which spectra of those read hold any data, as ``(n, ninput)``."""
        return self.lost[start - self.first : stop - self.first] < 1

    def partial(self, start: int, stop: int) -> np.ndarray:
        """Say which spectra lack some of their channels but not all, as ``(n, ninput)``."""
        lost = self.lost[start - self.first : stop - self.first]
        return (lost > 0) & (lost < 1)

    def intake(self, start: int, stop: int) -> Intake:
        """Return what a pass over these spectra needs. Only the first full pass is added up."""
        counted = not self.totals.count and (start, stop) == self.recorded
        totals = self.totals if counted else ChannelTotals(*self.weight.shape)
        return totals.intake(stop - start, self.first, self.lost, self.unclipping)

    def packed(self, start: int, stop: int) -> Iterator[tuple[Packed, int, int]]:
        """Yield a range of spectra in pieces, each with its range, valid until the next."""
        if self._stored:
            yield self._stored, start, stop
            return
        for lo, spectra in self._decoded(start, stop):
            yield Packed.floats(spectra, lo), lo, lo + len(spectra)

    def _decoded(
        self, start: int, stop: int, out: np.ndarray | None = None
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield a range of spectra in pieces that fit the cache, each with its start.

        Without ``out``, for the whole range, a piece is valid until the next.
        """
        rows = tile_rows(8 * self.weight.shape[1], 4)
        tile = self.scratch.array("spectra", (rows, *self.weight.shape), np.complex64)
        for lo in range(start, stop, rows):
            spectra = tile[: stop - lo] if out is None else out[lo - start :][:rows]
            self.decode(lo, spectra)
            yield lo, spectra

    def spectra(self, name: str) -> np.ndarray:
        """Return all spectra, ``(n, ninput, nchan)``, in the work space of this name."""
        shape = (self.last - self.first, *self.weight.shape)
        out = self.scratch.array(name, shape, np.complex64)
        lo, hi = (t - self.first for t in self.recorded)
        out[:lo] = out[hi:] = complex(np.nan, np.nan)
        intake = self.intake(*self.recorded)
        for t, spectra in self._decoded(*self.recorded, out[lo:hi]):
            take_in(spectra.view(np.float32), t, intake, False, False)
        return out

    def whole(self) -> Packed:
        """Add up all spectra, and return them in a form that is quick to decode.

        If any value is missing, that form is floats, with NaN that may be replaced. Only
        floats have had their clipping undone.
        """
        packed = self._stored
        if packed and packed.quick and packed.bps < 32:
            starts = packed.between(self.first, self.last).starts
            if len(starts) == len(self.lost) and starts.min() >= 0:
                if not self.totals.count:
                    add_up(packed, self.first, self.last, self.intake(*self.recorded))
                return packed
        return Packed.floats(self.spectra("spectra of block"), self.first)

    def paths(
        self, start: int, stop: int, missing: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the tap sums of a range, ``(n, ninput, nfft)``, with zeros for NaN.

        ``missing``, ``(n, ninput, nchan)``, is told what the `partial` spectra lack.
        """
        bank = self.bank
        how = self.bank.synthesis(self.weight, self.scratch)
        out = self.scratch.array(
            "paths", (stop - start, len(self.weight), bank.lanes), np.float32
        )
        lo, hi = max(start, 0), min(stop, self.nspectra)
        out[: lo - start] = out[hi - start :] = 0
        intake = self.intake(lo, hi)
        for packed, first, last in self.packed(lo, hi):
            tap_sums(packed, first, intake, how, out[first - start : last - start])
            if missing is not None:
                t, i = np.nonzero(self.partial(first, last))
                starts = packed.starts[t + first - packed.first, i, None]
                values = np.empty((len(t), 1, len(bank.bins)), np.complex64)
                packed._replace(first=0, starts=starts)(0, values)
                missing[t + first - start, i] = not_finite(values[:, 0])
        return out.view(bank.dtype)


class Solver(Protocol):
    """Turns a block of spectra, of one or two inputs, into frames of the timestream."""

    #: Spectra needed on either side of the frames asked for.
    pad: int
    #: Whether frames pass through it a few at a time, so that even a long block stays in cache.
    streaming: bool = False

    def block_length(self, frames: int) -> int:
        """Return the number of frames, near this one, that is solved fastest."""
        return frames

    def solve(self, block: Block, start: int, out: np.ndarray) -> None:
        """Fill all of ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on.

        Where an input has no data at all, they are zero.
        """
