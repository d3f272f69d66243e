"""What every reader gives: spectra with NaN where missing, and what they mean."""

import math
import warnings
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ..core.quantizer import Quantizer
from ..pfb import PFB

__all__ = [
    "MISSING",
    "SIGNED",
    "Decoder",
    "FormatError",
    "Recording",
    "nibbles",
    "read_at",
    "unpacker",
]

#: ``decode(t, out)`` fills ``out``, complex64 ``(n, ninput, nchan)``, from spectrum t.
Decoder = Callable[[int, np.ndarray], None]
MISSING = complex(np.nan, np.nan)


class FormatError(ValueError):
    """A file does not hold what its format promises. The message names the file."""


class Recording:
    """Description of a recording, small enough to pickle; it holds no open file.

    A reader sets these attributes and defines ``_fetch``.
    """

    format: str
    name: str
    #: Spectra from first to last, missing ones included.
    length: int
    input_shape: tuple[int, ...]
    nchan: int
    #: Spectra per second, and the instant of the first.
    rate: Fraction
    start: Fraction

    bps = 32
    quantizer: Quantizer | None = None
    #: Whether decoded values are to be conjugated.
    conjugate = False
    #: Bin numbers and FFT length, if the file tells them.
    channels: np.ndarray | None = None
    nfft: int | None = None
    #: Sky frequency of each channel in Hz, if the file tells it.
    frequency: np.ndarray | None = None
    sideband = 1
    #: Whether the format holds one share of a band, from a bin that it does not name.
    share = False
    #: Digital gains, ``(ninput, nchan)``.
    gain: np.ndarray | None = None
    polarization: np.ndarray | None = None
    header0: Any = None
    #: Spectra by which the next file may overlap this one.
    overlap = 0
    #: What a user should know, shown by ``info``.
    notes: tuple[str, ...] = ()
    #: A self-describing file has its bank, φ and the mask of its saved samples.
    pfb: PFB | None = None
    phi: float | None = None
    mask: np.ndarray | None = None
    #: Files that the recording is read from.
    paths: tuple[Path, ...] = ()
    #: A stream that was opened for this recording, if any.
    owned: Any = None

    @property
    def ninput(self) -> int:
        return math.prod(self.input_shape)

    def _fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        """As `fetch`, for a range that is inside the recording and not empty."""
        raise NotImplementedError

    def saved(self, first: int, last: int) -> np.ndarray:
        """Return the saved samples in these frames of x, as ``(n, ninput)``."""
        raise NotImplementedError

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        """Read spectra from disk, and return a function that decodes any of them.

        ``inputs`` and ``columns`` pick inputs, flattened, and channels. The range
        may pass the ends. Any thread may call this at any time.
        """
        start, stop = max(start, 0), min(stop, self.length)
        inner = self._fetch(start, stop, inputs, columns) if start < stop else None

        def decode(t: int, out: np.ndarray) -> None:
            lo, hi = max(t, start), min(t + len(out), stop)
            if hi - lo < len(out):
                out[...] = MISSING
            if inner and lo < hi:
                inner(lo, out[lo - t : hi - t])
                if self.conjugate:
                    np.conjugate(out, out=out)

        return decode

    def read(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        """Return spectra of all inputs, as ``(n, ninput, len(columns))``."""
        out = np.empty((stop - start, self.ninput, len(columns)), np.complex64)
        self.fetch(start, stop, np.arange(self.ninput), columns)(start, out)
        return out

    def lost(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Return the share of channels missing from each spectrum, as ``(n, ninput)``."""
        out = np.empty((stop - start, len(inputs)), np.float32)
        step = max(1, 2**20 // (self.ninput * self.nchan))
        for lo in range(start, stop, step):
            tile = np.empty(
                (min(step, stop - lo), len(inputs), len(columns)), np.complex64
            )
            self.fetch(lo, lo + len(tile), inputs, columns)(lo, tile)
            out[lo - start : lo - start + step] = 1 - np.isfinite(tile).mean(2)
        return out

    def close(self) -> None:
        """Close the stream that was opened for this recording, if any."""
        if self.owned is not None:
            self.owned.close()

    def _locate_file(self, path: Path) -> int:
        """Note the file's name and return its size."""
        self.name, self.paths = str(path), (path.absolute(),)
        return path.stat().st_size

    def _error(self, cause: str) -> FormatError:
        return FormatError(f"{self.name}: {cause}")

    def _warn(self, message: str) -> None:
        self.notes += (message,)
        warnings.warn(f"{self.name}: {message}", stacklevel=2)

    def _check_span(self, stored: int) -> None:
        """Refuse time stamps that leave almost nothing but gap."""
        if self.length > 1000 * stored + 2**16:
            raise self._error(
                f"the time stamps span {self.length} spectra but only {stored} are "
                "there. A stamp is corrupt, or these are separate recordings."
            )


def read_at(path: Path, offset: Any, out: np.ndarray) -> np.ndarray:
    """Fill a contiguous array from a file, or each of its rows from its own offset."""
    pieces = zip(offset, out, strict=True) if np.ndim(offset) else [(offset, out)]
    with path.open("rb") as file:
        for position, piece in pieces:
            file.seek(position)
            if piece.size and file.readinto(piece.view(np.uint8).data) != piece.nbytes:
                raise FormatError(f"{path}: it has become shorter since it was opened.")
    return out


def nibbles(levels: np.ndarray, real_high: bool) -> np.ndarray:
    """Return the complex value of every pair of codes, given the level of each code."""
    high, low = np.asarray(levels)[:, None], np.asarray(levels)
    return (
        (high + 1j * low if real_high else low + 1j * high).astype(np.complex64).ravel()
    )


#: Tables for `~baseband_ipfb.core.unpack.unpack`, by bits, for two's complement.
SIGNED = {
    4: nibbles((np.arange(16) + 8) % 16 - 8, real_high=True),
    8: np.empty(0, np.complex64),
    16: np.empty(0, np.complex64),
}


def unpacker(
    raw: np.ndarray,
    first: int,
    starts: np.ndarray,
    offsets: np.ndarray,
    bps: int,
    table: np.ndarray,
) -> Decoder:
    """Return the decoder of packed bytes, where ``starts[0]`` is spectrum ``first``."""
    from ..core.unpack import unpack

    raw = raw.reshape(-1)
    starts = np.ascontiguousarray(starts, np.int64)
    return lambda t, out: unpack(raw, starts[t - first :], offsets, bps, table, out)
