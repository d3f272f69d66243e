"""What every reader gives: a description, and spectra with NaN where missing."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from ..bank.prior import Saved
from ..kernels.packed import Packed
from ..kernels.scratch import tile_rows
from ..support.finite import not_finite
from .description import Description
from .screening import Absurd, Sound, absurd_in, may_be_absurd

MISSING = complex(np.nan, np.nan)
ALL = slice(None)


class Decoder(Protocol):
    def __call__(self, t: int, out: np.ndarray, which: slice = ALL) -> None:
        """Fill ``out``, complex64 ``(n, ninput, nchan)``, from spectrum t on.

        ``which`` picks among the inputs that were fetched.
        """


class Fetch(Protocol):
    """The one thing that a format must be able to do. It holds no open file."""

    def __call__(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        """Read spectra from disk, and return a function that decodes any of them.

        The range is inside the recording and not empty. ``inputs`` and ``columns``
        pick inputs, flattened, and channels. Any thread may call this at any time.
        """


class FormatError(ValueError):
    """A file does not hold what its format promises."""

    def __init__(self, name: object, cause: str) -> None:
        super().__init__(name, cause)

    def __str__(self) -> str:
        return "{}: {}".format(*self.args)


@dataclass(frozen=True, eq=False)
class Recording:
    """Channelized samples, as a value that is small enough to pickle."""

    description: Description
    fetch_stored: Fetch
    #: Whether the stored values are to be conjugated.
    conjugate: bool = False
    #: Raw samples that were saved beside the spectra.
    saved: Saved | None = None
    #: Frees whatever was opened to read this recording.
    close: Callable[[], None] | None = None
    #: Whether absurd values count as missing.
    screened: bool = False
    #: In a dump that follows a sweep, where each channel begins and ends, ``(nchan, 2)``.
    spans: np.ndarray | None = None
    #: Whether a fetch holds only the channels that were asked for, as complex64.
    by_channel: bool = False

    def fetched_bytes(self, nchan: int) -> int:
        """Return the size of one spectrum in a fetch of so many channels of all inputs."""
        given = self.description
        if self.by_channel:
            return 8 * given.ninput * max(nchan, 1)
        return max(given.ninput * given.width * given.bps // 4, 1)

    @property
    def stored(self) -> np.ndarray:
        """The `spans` of any recording."""
        whole = np.broadcast_to(
            [0, self.description.length], (self.description.width, 2)
        )
        return whole if self.spans is None else self.spans

    def described(self, **changes: Any) -> Self:
        """Return the same samples with a changed description."""
        return replace(self, description=replace(self.description, **changes))

    def fetch(
        self,
        start: int,
        stop: int,
        inputs: np.ndarray,
        columns: np.ndarray,
        shift: int = 0,
        absurd: list[Absurd] | None = None,
    ) -> "Fetched":
        """As `Fetch`, for any range: what lies beyond the ends is missing.

        Our first spectrum counts as number ``shift``. Screening adds to ``absurd``.
        """
        start = max(start - shift - self.screened, 0)
        stop = min(stop - shift + self.screened, self.description.length)
        stored = (
            self.fetch_stored(start, stop, inputs, columns) if start < stop else None
        )
        # Solvers decode it faster.
        if isinstance(stored, Packed) and not self.conjugate:
            stored = stored.between(start, stop)
            return stored._replace(first=stored.first + shift)
        screened = self.screened and not isinstance(stored, Sound)
        absurd = ([] if absurd is None else absurd) if screened else None
        return Unpacked(stored, start, stop, shift, self.conjugate, absurd)

    def read(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Return spectra, as ``(n, len(inputs), len(columns))``."""
        out = np.empty((stop - start, len(inputs), len(columns)), np.complex64)
        self.fetch(start, stop, inputs, columns)(start, out)
        return out

    def tiles(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield the same in parts, since all inputs and channels may have to be read."""
        for lo, hi in self._parts(start, stop, len(columns)):
            yield self.read(lo, hi, inputs, columns)

    def _parts(self, start: int, stop: int, nchan: int) -> list[tuple[int, int]]:
        size = self.fetched_bytes(nchan) if self.by_channel else 0
        step = max(1, 2**23 // (size or self.description.sample_bytes))
        return [(lo, min(lo + step, stop)) for lo in range(start, stop, step)]

    def lost(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Return the share of channels missing from each spectrum, as ``(n, ninput)``."""
        out = np.empty((stop - start, len(inputs)), np.float32)
        done = 0
        for mask in self.missing(start, stop, inputs, columns):
            counts = np.einsum("tik->ti", mask.view(np.uint8), dtype=np.uint32)
            out[done : done + len(mask)] = counts / np.float32(mask.shape[2])
            done += len(mask)
        return out

    def missing(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Say which values are missing, in parts of ``(n, ninput, nchan or 1)``."""
        for lo, hi in self._parts(start, stop, len(columns)):
            decode = self.fetch(lo, hi, inputs, columns)
            yield _missing_from(decode, lo, (hi - lo, len(inputs), len(columns)))


@dataclass(frozen=True, eq=False)
class ByChannel:
    """A `Decoder` of contiguous complex64 ``(nchan, ninput, n)``, from spectrum ``first`` on."""

    series: np.ndarray
    first: int

    def __call__(self, t: int, out: np.ndarray, which: slice = ALL) -> None:
        series, skip = self.series, t - self.first
        if len(series) < 8 or not out.flags.c_contiguous:
            out[...] = series[:, which, skip : skip + len(out)].T
            return
        from ..kernels.transpose import by_time

        if skip < 0 or skip + len(out) > series.shape[2]:
            raise IndexError(f"Spectra {t} to {t + len(out)} were not all read.")
        by_time(series, skip, np.arange(series.shape[1])[which], out)


class Flags(Protocol):
    """Values that are to count as missing, in spectra from number t on."""

    def blank(self, t: int, out: np.ndarray, which: slice, value: complex) -> None:
        """Put a value in their places, in what a `Decoder` gives."""

    def whole(self, t: int, count: int) -> np.ndarray:
        """Say which spectra are wholly flagged, ``(count, ninput)``."""

    def partly(self, t: int, count: int) -> np.ndarray:
        """Say in which spectra any input is flagged in part, ``(count,)``."""


class Blanked(NamedTuple):
    """A `Decoder` that lacks what is in ``flags``, as well as what ``inner`` does."""

    inner: Decoder
    flags: Flags

    def __call__(self, t: int, out: np.ndarray, which: slice = ALL) -> None:
        self.inner(t, out, which)
        self.flags.blank(t, out, which, MISSING)

    def simplest(self, start: int, stop: int) -> Decoder:
        """Return a decoder of this range that is `.Packed` if possible, as that is faster."""
        if not isinstance(self.inner, Packed) or start >= stop:
            return self
        if self.flags.partly(start, stop - start).any():
            return self
        inner = self.inner.between(start, stop)
        lost = self.flags.whole(inner.first, len(inner.starts))
        return inner._replace(starts=np.where(lost, -1, inner.starts))


def _missing_from(decode: Decoder, t: int, shape: tuple[int, int, int]) -> np.ndarray:
    """Say which values of spectra from t on are missing, if possible without decoding them."""
    count, ninput, _ = shape
    if isinstance(decode, Unpacked) and decode.absurd is None:
        inside = decode.start <= t and t + count <= decode.stop
        decode = decode.stored if inside and decode.stored is not None else decode
    if isinstance(decode, Packed) and decode.bps < 32:
        # Whole numbers are lost a spectrum at a time.
        held = decode.between(t, t + count)
        out = np.ones((count, ninput, 1), bool)
        out[held.first - t :][: len(held.starts), :, 0] = held.starts < 0
        return out
    out = np.zeros(shape, bool)
    if isinstance(decode, Blanked):
        if (inner := _missing_from(decode.inner, t, shape)).any():
            out |= inner
        decode.flags.blank(t, out, ALL, True)
        return out
    rows = tile_rows(8 * out[0].size, 16)
    room = np.empty((rows, *shape[1:]), np.complex64)
    for lo in range(0, count, rows):
        decode(t + lo, tile := room[: count - lo])
        out[lo : lo + rows] = not_finite(tile)
    return out


@dataclass(frozen=True, eq=False)
class Unpacked:
    """A `Decoder` of any spectra, given one of those from ``start`` to ``stop``."""

    stored: Decoder | None
    start: int
    stop: int
    shift: int
    conjugate: bool
    absurd: list[Absurd] | None
    which: slice | None = None

    def only(self, which: slice) -> Self:
        """Return the decoder of some of the inputs."""
        if self.which:  # They count from the first of those that were picked before.
            picked = range(self.which.stop)[self.which][which]
            which = slice(picked.start, picked.stop)
        return replace(self, which=which)

    def __call__(self, t: int, out: np.ndarray, which: slice = ALL) -> None:
        t, which = t - self.shift, self.which or which
        self._decode(t, out, which)
        if self.absurd is not None and may_be_absurd(out):
            around = np.empty((len(out) + 2, *out.shape[1:]), out.dtype)
            self._decode(t - 1, around, which)
            if (sizes := absurd_in(around)).any():
                out[sizes > 0] = MISSING
                self.absurd.append(
                    Absurd(sizes.max(), t + int(sizes.max((1, 2)).argmax()))
                )

    def _decode(self, t: int, out: np.ndarray, which: slice) -> None:
        lo, hi = max(t, self.start), min(t + len(out), self.stop)
        if hi - lo < len(out):
            out[...] = MISSING
        if self.stored is not None and lo < hi:
            self.stored(lo, out[lo - t : hi - t], which)
            if self.conjugate:
                np.conjugate(out, out=out)


#: What `Recording.fetch` gives.
Fetched: TypeAlias = Packed | Unpacked


def caution(name: object, message: str) -> str:
    """Warn about a file, and return the message, for the description's notes."""
    warnings.warn(f"{name}: {message}", stacklevel=2)
    return message


def check_span(name: object, length: int, stored: int) -> None:
    """Refuse time stamps that leave almost nothing but gap."""
    if length > 1000 * stored + 2**16:
        raise FormatError(
            name,
            f"the time stamps span {length} spectra but only {stored} are "
            "there. A stamp is corrupt, or these are separate recordings.",
        )
