"""What output formats share: a header, then equal records that anyone can compute."""

from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...recording.chunk import Chunk
from ...recording.description import Description
from ...support.statistics import column_median

#: Bytes of samples from which a scale is measured.
PROBE_BYTES = 1 << 22
#: What becomes of missing data in detected power.
POWER_HOLES = (
    "means are of what was recorded, or near the level on either side if that is little"
)


class Take(Protocol):
    """Gives an encoder the samples from which it measures levels."""

    def __call__(self, start: int, stop: int) -> Chunk:
        """Return a range of samples."""

    def several(self, ranges: list[tuple[int, int]]) -> Iterable[Chunk]:
        """Return some ranges, which threads may compute at the same time."""


class Tally(NamedTuple):
    """What happened to some records."""

    values: int = 0
    clipped: int = 0
    missing: float = 0  # Values' worth of data.
    saturated: int = 0  # Spectra in which more than noise was clipped.
    flagged: int = 0  # Values in frames that are marked as invalid.
    astray: int = 0  # Values in frames whose level is far from the best.
    #: Spectra that clip, and that do so beyond the reach of noise, by part of the band.
    by_channel: Any = 0
    unfit: float = 0  # Values' worth of data that were recorded, but given up.


class Losses(NamedTuple):
    """The shares lost from values, by runs of equal samples from number ``first`` on."""

    first: int
    lengths: np.ndarray
    #: For each run, in a shape that broadcasts to ``(ninput, nchan)``.
    shares: np.ndarray


class Encoder:
    """Turns the samples that ``given`` describes into the bytes of some format.

    A subclass takes its options as keywords, sets the attributes that differ from
    those here, and defines `encode`.
    """

    #: What it holds: samples as they are, detected power, or standard sky bands.
    #: ``'either'`` is power if an option for that is given, and else voltages.
    #: ``'band'`` is one sky band if that is asked for, and else voltages.
    takes: ClassVar[Literal["voltages", "power", "either", "bands", "band"]] = (
        "voltages"
    )
    #: Whether it has room for source, telescope and position.
    labelled: ClassVar[bool] = True
    #: Whether it has room for the record of what was done to the samples.
    records_processing: ClassVar[bool] = True
    #: Whether it can hold visibilities.
    visibilities: ClassVar[bool] = False
    #: Whether a file is just its `header`, records and `trailer`, and so suits a pipe.
    sequential: ClassVar[bool] = False
    #: What becomes of missing data.
    holes = "they hold the best estimate, or zero"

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

    def cautions(self) -> list[str]:
        """Return what will go wrong in the programs that read such a file."""
        given = self.given
        parts = given.array.stations if given.array else [given]
        shifts = dict.fromkeys(s for part in parts for s in part.processing.shifts())
        if not shifts or self.records_processing:
            return []
        return [
            f"its format cannot record what was removed ({', '.join(shifts)}), so keep a "
            "note of that, and do not remove it again. HDF5 records it."
        ]

    def header(self) -> bytes:
        """Return what precedes the first record."""
        return b""

    def trailer(self) -> bytes:
        """Return what follows the last record."""
        return b""

    def begin(self, path: Path) -> int:
        """Write the header and the trailer, and return the position of the first record."""
        with path.open("wb") as file:
            offset = file.write(self.header())
            if trailer := self.trailer():
                file.seek(offset + self.count * self.record_bytes)
                file.write(trailer)
        return offset

    def add_tables(self, path: Path, lookup: Callable[[str], ArrayLike | None]) -> None:
        """Store any attributes of the stream that there is room for, after `begin`."""

    def saturated(self, tally: Tally) -> int:
        """Return the spectra of the whole file in which a burst was clipped."""
        return tally.saturated

    def losses(self, first: int, chunk: Chunk) -> Losses | None:
        """Return what `add_losses` needs of the records from number ``first`` on."""
        return None

    def add_losses(self, path: Path, losses: Losses) -> None:
        """Store them. Only the thread that called `begin` does this, in order."""

    def encode(self, first: int, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        """Return the records from number ``first`` on, in any thread or process."""
        raise NotImplementedError


def record_length(length: int, most: int, least: int = 2) -> int:
    """Return the longest power of two, up to ``most``, that leaves under 1% over."""
    size = 1 << (max(most, least).bit_length() - 1)
    while size > least and length % size > length / 100:
        size //= 2
    return size


def typical_rows(
    take: Take, length: int, row_bytes: int, least: int = 16, stretches: int = 3
) -> np.ndarray:
    """Return some stretches of the ``length`` samples, from which to measure levels.

    Values that are mostly lost become NaN. Rows that are all zero or NaN are left out,
    and other stretches then tried. A stretch has at least ``least`` rows, if it can.
    """
    count = min(max(PROBE_BYTES // row_bytes // stretches, least), length)
    enough = min(stretches * count, length)
    found = []
    starts = [int(x * (length - count)) for x in (1 / 2, 1 / 6, 5 / 6)]
    spare = [int(x * (length - count)) for x in np.linspace(0, 1, 32)]
    usual = [(lo, lo + count) for lo in starts[: -(-enough // max(count, 1))]]
    others = (take(lo, lo + count) for lo in starts[len(usual) :] + spare)
    for rows, lost, _ in chain(take.several(usual), others):
        if lost is not None:
            if lost.shape[1] != rows.shape[1]:  # These are sums of the inputs.
                lost = lost.min(1, keepdims=True)
            rows = np.where(lost > 0.5, np.nan, rows)
        found.append(rows[(abs(rows) > 0).any((1, 2))])
        if sum(map(len, found)) >= enough or count == length:
            break
    return np.concatenate(found)


def robust_sigma(values: np.ndarray) -> np.ndarray:
    """Return the rms along axis 0, of real or imaginary parts, ignoring outliers.

    Zeros and NaN count as missing, and a column of nothing else gives 0.
    """
    if not np.iscomplexobj(values):
        return column_median(np.where(values != 0, abs(values), np.nan)) / 0.6745
    parts = np.array([robust_sigma(values.real), robust_sigma(values.imag)])
    # The channels at zero and Nyquist frequency are real, but for rounding errors.
    return np.where(parts.min(0) < parts.max(0) / 4, parts.max(0), parts.mean(0))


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
