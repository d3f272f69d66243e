"""What output formats share: a header, then equal records that anyone can compute."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..streams.base import Stream

__all__ = ["Encoder", "Tally", "as_scale", "robust_sigma"]

#: Bytes of samples from which a scale is measured.
PROBE_BYTES = 1 << 22


class Tally(NamedTuple):
    """What happened to some records."""

    values: int = 0
    clipped: int = 0
    missing: int = 0  # Records that hold missing data.


class Encoder:
    """Samples ``first`` to ``last`` of a stream, in some format.

    A subclass sets `header` and `record_bytes`, calls `_divide`, and defines `encode`.
    """

    header = b""
    record_bytes: int
    #: Factors applied before rounding.
    scale: np.ndarray | None = None
    #: Share of values that may clip without a warning.
    tolerated = 1e-3
    #: What becomes of missing data.
    holes = "they hold the best estimate, or zero"

    def __init__(self, stream: Stream, first: int, last: int) -> None:
        self.stream, self.first, self.last = stream, first, last
        self.rate, self.start = stream._rate, stream._start + first / stream._rate
        self.shape = (last - first, *stream.shape[1:])

    def _divide(self, per_record: int) -> None:
        """Use records of this many of the stream's samples, as many as fit."""
        self.per_record, self.count = per_record, (self.last - self.first) // per_record
        #: Records per call of `encode`.
        self.batch = max(1, self.stream._block // per_record)
        self.shape = (self.count * per_record, *self.shape[1:])

    def begin(self, path: Path) -> int:
        """Write the header, and return the position of the first record."""
        return path.write_bytes(self.header)

    def encode(self, first: int, last: int) -> tuple[np.ndarray, Tally]:
        """Return these records. Any thread or process may ask, in any order."""
        raise NotImplementedError

    def _range(self, first: int, last: int) -> tuple[int, int]:
        return self.first + first * self.per_record, self.first + last * self.per_record

    def _missing(self, first: int, last: int, values: np.ndarray) -> int:
        """Count the records with lost data, or with NaN among their ``values``."""
        (start, stop), size = self._range(first, last), self.stream.samples_per_frame
        self.stream._check(start, stop, warn=False)
        bad = np.zeros(last - first, bool)
        if not np.isfinite(values.view(np.float32).max()):
            bad |= ~np.isfinite(values).reshape(len(bad), -1).all(1)
        if (lost := self.stream._lost(start // size, -(-stop // size)).any(1)).any():
            bad |= (
                lost.repeat(size)[start % size :][: stop - start]
                .reshape(len(bad), -1)
                .any(1)
            )
        return int(bad.sum())

    def _probe(
        self, take: Callable[[int, int], np.ndarray], length: int, row: int
    ) -> np.ndarray:
        """Return three stretches of ``length`` rows of ``row`` bytes, from ``take``.

        Rows that are all zero or NaN are left out, and other stretches then tried.
        """
        count, found = min(max(PROBE_BYTES // row // 3, 16), length), []
        for place in (1 / 2, 1 / 6, 5 / 6, *np.linspace(0, 1, 32)):
            start = int(place * (length - count))
            rows = take(start, start + count)
            found.append(rows[(abs(rows) > 0).reshape(count, -1).any(1)])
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


def as_scale(scale: Any, shape: tuple[int, ...]) -> np.ndarray:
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
