"""Packed complex samples, as a value that compiled loops can decode themselves."""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from .scratch import Scratch, aligned

NO_CODING = np.empty((0, 8), np.float32)


class Packed(NamedTuple):
    """Channel k of input i in spectrum t is at bit ``starts[t − first, i] + offsets[k]``.

    Bits count from the least significant of ``raw[0]``. A negative start is missing
    data, and so is any spectrum without one.
    """

    raw: np.ndarray
    first: int
    starts: np.ndarray
    offsets: np.ndarray
    #: Bits per part: 1, 2, 4, 8 or 16; or 32 for floats, which must be `dense`.
    bps: int
    #: Up to 4 bits, the value of each ``2·bps``-bit code. At 8 bits, the level of each
    #: byte, or empty for two's complement, which 16 bits always are.
    table: np.ndarray
    #: Whether the channels follow each other.
    dense: bool
    #: Whether `.unpack.eight` can decode them: floats, two's complement bytes, or nibbles
    #: whose values are evenly spaced.
    quick: bool
    #: For it: the offsets in bytes, with the last repeated up to a multiple of eight,
    #: and the `_nibble_coding`.
    places: np.ndarray
    coding: np.ndarray

    @classmethod
    def of(
        cls,
        raw: np.ndarray,
        first: int,
        starts: np.ndarray,
        offsets: np.ndarray,
        bps: int,
        table: np.ndarray,
    ) -> Self:
        """Note what makes these bytes quick to decode."""
        starts, offsets = (np.ascontiguousarray(a, np.int64) for a in (starts, offsets))
        dense, places = _layout(offsets.tobytes(), bps)
        coding = _nibble_coding(table.tobytes()) if bps == 4 else NO_CODING
        quick = bps == 32 or (bps == 8 and not len(table)) or len(coding) > 0
        stored = raw.reshape(-1), int(first), starts, offsets, int(bps), table
        return cls(*stored, dense, quick, places, coding)

    @classmethod
    def floats(cls, spectra: np.ndarray, first: int) -> Self:
        """View contiguous complex64 spectra, ``(n, ninput, nchan)``, in this form."""
        count, ninput, nchan = spectra.shape
        starts = 64 * nchan * np.arange(count * ninput).reshape(count, ninput)
        raw, table = spectra.reshape(-1).view(np.uint8), np.empty(0, np.complex64)
        return cls.of(raw, first, starts, 64 * np.arange(nchan), 32, table)

    def between(self, start: int, stop: int) -> Self:
        """Return these spectra, with all others missing."""
        start = max(start, self.first)
        rows = self.starts[start - self.first : max(stop - self.first, 0)]
        return self._replace(first=start, starts=rows)

    def only(self, which: slice) -> Self:
        """Return some of the inputs."""
        return self._replace(starts=np.ascontiguousarray(self.starts[:, which]))

    def channels(self, which: slice | np.ndarray) -> Self:
        """Return some of the channels."""
        offsets = self.offsets[which]
        return self.of(self.raw, self.first, self.starts, offsets, self.bps, self.table)

    def gathered(self, scratch: Scratch) -> Self:
        """Return a `dense` copy of four-bit spectra, which lies in the work space."""
        from .unpack import gather

        nchan = len(self.offsets)
        raw = scratch.array("gathered", (*self.starts.shape, nchan), np.uint8)
        gather(self, bool((np.diff(self.offsets) == 16).all()), raw)
        starts = 8 * nchan * np.arange(self.starts.size).reshape(self.starts.shape)
        starts[self.starts < 0] = -1
        return self.of(raw, self.first, starts, 8 * np.arange(nchan), 4, self.table)

    def __call__(self, t: int, out: np.ndarray, which: slice = slice(None)) -> None:
        """Fill ``out``, complex64 ``(n, ninput, nchan)``, from spectrum t on."""
        from .unpack import unpack

        wanted = (
            self if which == slice(None) else self.between(t, t + len(out)).only(which)
        )
        unpack(wanted, t, out.view(np.float32))

    def all_zero(self) -> np.ndarray:
        """Say which spectra, ``(n, ninput)``, hold only zeros."""
        from .unpack import all_zero

        out = np.empty(self.starts.shape, bool)
        all_zero(self, self.offsets[_scattered(len(self.offsets))], out)
        return out


@lru_cache(maxsize=16)
def _scattered(count: int) -> np.ndarray:
    """Order channels so that a live one comes soon, wherever the dead ones are."""
    return np.argsort((np.arange(count) - count // 2) * 0.618034 % 1)


@lru_cache(maxsize=16)
def _layout(offsets: bytes, bps: int) -> tuple[bool, np.ndarray]:
    bits = np.frombuffer(offsets, np.int64)
    places = np.pad(bits // 8, (0, -len(bits) % 8), "edge")
    return bool((np.diff(bits) == 2 * bps).all()), places


@lru_cache(maxsize=16)
def _nibble_coding(table: bytes) -> np.ndarray:
    """Say how to get eight parts from four bytes, or nothing if the table is not linear.

    With the bytes as an int32, part j is ``((bytes + offset[j]) & mask[j]) · step[j] +
    zero[j]``. The result has those four rows, of which the first two are int32.
    """
    parts = np.frombuffer(table, np.float32).reshape(256, 2)
    coding = aligned((4, 8), np.float32)
    for j in range(8):
        values = parts[:, j % 2]
        shift = 0 if values[0] != values[1] else 4
        levels = values[np.arange(16) << shift].astype(float)
        if (values != levels[np.arange(256) >> shift & 15]).any():
            return NO_CODING
        # Two's complement, with its 8 as −8 or as +8, becomes offset binary.
        offset = -(int(abs(np.diff(levels, prepend=levels[-1])).argmax())) % 16
        levels = np.roll(levels, offset)
        step, middle = np.float32(levels[9] - levels[8]), levels[8]
        zero = np.float32(middle - 8 * float(step))
        if ((np.arange(16) * float(step) + zero).astype("f4") != levels).any():
            return NO_CODING
        if (shift := shift + j // 2 * 8) == 28:  # This one holds the int32's sign.
            offset, zero = offset ^ 8, middle
        coding[:2, j].view(np.uint32)[:] = offset << shift, 15 << shift
        coding[2:, j] = step / 2**shift, zero
    return coding
