"""Packed complex samples, as a value that compiled loops can decode themselves."""

from typing import NamedTuple, Self

import numpy as np

__all__ = ["Packed"]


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
    #: If four-bit values are linear in their nibbles once these bits are flipped; or −1.
    flip: int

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
        dense = bool((np.diff(offsets) == 2 * bps).all())
        flip = _flip(table) if bps == 4 else -1
        starts, offsets = (np.ascontiguousarray(a, np.int64) for a in (starts, offsets))
        return cls(
            raw.reshape(-1), int(first), starts, offsets, int(bps), table, dense, flip
        )

    @classmethod
    def floats(cls, spectra: np.ndarray, first: int) -> Self:
        """View contiguous complex64 spectra, ``(n, ninput, nchan)``, in this form."""
        count, ninput, nchan = spectra.shape
        starts = 64 * nchan * np.arange(count * ninput).reshape(count, ninput)
        raw, table = spectra.reshape(-1).view(np.uint8), np.empty(0, np.complex64)
        return cls(raw, first, starts, 64 * np.arange(nchan), 32, table, True, -1)

    def between(self, start: int, stop: int) -> Self:
        """Return these spectra, with all others missing."""
        start = max(start, self.first)
        rows = self.starts[start - self.first : max(stop - self.first, 0)]
        return self._replace(first=start, starts=rows)

    def only(self, which: slice) -> Self:
        """Return some of the inputs."""
        return self._replace(starts=np.ascontiguousarray(self.starts[:, which]))

    def __call__(self, t: int, out: np.ndarray, which: slice = slice(None)) -> None:
        """Fill ``out``, complex64 ``(n, ninput, nchan)``, from spectrum t on."""
        from .unpack import unpack

        wanted = (
            self if which == slice(None) else self.between(t, t + len(out)).only(which)
        )
        unpack(wanted, t, out.view(np.float32))


def _flip(table: np.ndarray) -> int:
    """Arithmetic vectorises, so it is twice as fast as looking the values up."""
    flip = 0x88 if table[0] == 0 else 0  # Two's complement, or offset binary.
    high, low = np.divmod(np.arange(256) ^ flip, 16)
    linear = (high - 8).astype("f4") * table[0x98 ^ flip]
    linear += (low - 8).astype("f4") * table[0x89 ^ flip]
    return flip if (linear == table).all() else -1
