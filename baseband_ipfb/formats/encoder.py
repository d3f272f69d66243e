"""What output formats share: a header, then equal records that anyone can compute."""

from collections.abc import Callable
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .description import Description

__all__ = [
    "Chunk",
    "Encoder",
    "Take",
    "Tally",
    "as_scale",
    "channel_order",
    "require_polarizations",
    "robust_sigma",
    "typical_rows",
]

#: Bytes of samples from which a scale is measured.
PROBE_BYTES = 1 << 22


class Chunk(NamedTuple):
    """Samples to encode, which must not be changed."""

    #: Shape ``(n, ninput, nchan)``, with one channel for a timestream. NaN is missing.
    samples: np.ndarray
    #: The share of data missing under each, ``(n, ninput)``; None if there is none.
    lost: np.ndarray | None

    def count_missing(self, per_record: int) -> int:
        """Count the records that hold lost data or NaN."""
        bad = np.zeros(len(self.samples) // per_record, bool)
        if not np.isfinite(self.samples.view(np.float32).max()):
            bad |= ~np.isfinite(self.samples).reshape(len(bad), -1).all(1)
        if self.lost is not None:
            bad |= self.lost.reshape(len(bad), -1).any(1)
        return int(bad.sum())


#: ``take(start, stop)`` gives those of the samples that an encoder was told of.
Take = Callable[[int, int], Chunk]


class Tally(NamedTuple):
    """What happened to some records."""

    values: int = 0
    clipped: int = 0
    missing: int = 0  # Records that hold missing data.


class Encoder:
    """Turns the samples that ``given`` describes into the bytes of some format.

    A subclass takes its options as keywords, sets the attributes that differ from
    those here, and defines `encode`.
    """

    #: What it holds: samples as they are, detected power, or standard sky bands.
    takes: ClassVar[Literal["voltages", "power", "bands"]] = "voltages"
    #: Whether it has room for source, telescope and position.
    labelled: ClassVar[bool] = True
    #: What becomes of missing data.
    holes: ClassVar[str] = "they hold the best estimate, or zero"

    #: Samples left out before the first record, and samples and bytes per record.
    skip = 0
    per_record = 1
    record_bytes: int
    #: Factors applied before rounding.
    scale: np.ndarray | None = None
    #: Share of values that may clip without a warning.
    tolerated = 1e-3

    def __init__(self, given: Description) -> None:
        self.given = given

    @property
    def count(self) -> int:
        """The number of records: as many as fit."""
        return max(self.given.length - self.skip, 0) // self.per_record

    @property
    def written(self) -> Description:
        """The samples that the file holds."""
        return self.given.between(*self.samples(0, self.count))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of those samples, as the format's users think of it."""
        return self.written.shape

    def samples(self, first: int, last: int) -> tuple[int, int]:
        """Return the range of samples that these records hold."""
        return self.skip + first * self.per_record, self.skip + last * self.per_record

    def prepare(self, take: Take) -> None:
        """Settle whatever depends on the data, such as the scale."""

    def header(self) -> bytes:
        """Return what precedes the first record."""
        return b""

    def begin(self, path: Path) -> int:
        """Write the header, and return the position of the first record."""
        return path.write_bytes(self.header())

    def encode(self, first: int, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        """Return the records from number ``first`` on, in any thread or process."""
        raise NotImplementedError


def typical_rows(take: Take, length: int, row_bytes: int) -> np.ndarray:
    """Return three stretches of the ``length`` samples, from which to measure levels.

    Rows that are all zero or NaN are left out, and other stretches then tried.
    """
    count = min(max(PROBE_BYTES // row_bytes // 3, 16), length)
    found = []
    for place in (1 / 2, 1 / 6, 5 / 6, *np.linspace(0, 1, 32)):
        start = int(place * (length - count))
        rows = take(start, start + count).samples
        found.append(rows[(abs(rows) > 0).any((1, 2))])
        if sum(map(len, found)) >= min(3 * count, length):
            break
    return np.concatenate(found)


def robust_sigma(values: np.ndarray) -> np.ndarray:
    """Return the rms along axis 0, of real or imaginary parts, ignoring outliers.

    Zeros and NaN count as missing, and a column of nothing else gives 0.
    """
    if np.iscomplexobj(values):
        values = np.concatenate([values.real, values.imag])
    size = np.sort(np.where(values != 0, abs(values), np.nan), axis=0)
    if not len(size):
        return np.zeros(size.shape[1:])
    middle = np.count_nonzero(np.isfinite(size), axis=0) // 2
    return np.nan_to_num(np.take_along_axis(size, middle[None], 0)[0]) / 0.6745


def as_scale(scale: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return a user's scale with this shape."""
    try:
        values = np.broadcast_to(np.asarray(scale, np.float32), shape)
        if ((values > 0) & (values < np.inf)).all():
            return values.copy()
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"scale has shape {np.shape(scale)}; it must be one positive number, or positive "
        f"numbers that broadcast to {shape}."
    )


def require_polarizations(given: Description, format: str) -> None:
    """Raise unless there are one or two inputs."""
    if given.ninput > 2:
        raise ValueError(
            f"{given.name}: it has {given.ninput} inputs, and {format} takes one or two "
            "polarizations. Choose them with subset."
        )


def channel_order(
    given: Description, format: str, way: int, spacing: float
) -> np.ndarray:
    """Return the order in which frequency rises (``way`` 1) or falls, by ``spacing`` Hz."""
    if not given.channelized:
        raise ValueError(
            f"{given.name}: {format} holds channels, and this is a timestream. Rechannelize "
            "it first, or write DADA or VDIF."
        )
    frequency = given.require_sky(format)
    order = np.argsort(way * frequency, kind="stable")
    sky = frequency[order]
    uneven = np.flatnonzero(abs(way * np.diff(sky) / spacing - 1) > 1e-3)
    if len(uneven):
        raise ValueError(
            f"{given.name}: its channels jump from {sky[uneven[0]] / 1e6} to "
            f"{sky[uneven[0] + 1] / 1e6} MHz, and {format} needs them side by side. Open one "
            "run of channels, with band=(low, high)."
        )
    return order
