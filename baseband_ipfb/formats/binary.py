"""Files of bare spectra, whose type and shape the user gives.

Nothing in them says when they were made or in what order, so they are taken to follow each
other without a gap.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from ..bank.quantizer import uniform
from ..recording.description import Backend, Description
from ..recording.joining import in_sequence
from ..recording.picking import channels_last, sample_index
from ..recording.recording import Decoder, FormatError, Recording, caution
from ..support.arguments import whole
from .reading.codes import SIGNED, float_unpacker, unpacker
from .reading.files import read_at
from .reading.hints import Hints

NAME = "binary"
#: Both parts in one byte, in two's complement, with the real part in the high four bits.
NIBBLES = "int4"
NUMBER = re.compile(r"(\d+(?:\.\d+)?)")


@dataclass(frozen=True)
class BinaryLayout:
    """How spectra lie in a file."""

    #: The type of a real or an imaginary part; None for `NIBBLES`.
    dtype: np.dtype | None
    #: The shape of one spectrum, with its axes in the file's order.
    shape: tuple[int, ...]
    header_bytes: int

    @classmethod
    def from_user(
        cls, raw_dtype: DTypeLike | None, raw_shape: Any, header_bytes: int | None
    ) -> Self:
        """Check the options of these names."""
        if raw_dtype is None or raw_shape is None:
            raise TypeError(
                "A binary file does not say what it holds. Pass raw_dtype and raw_shape, the "
                "type of a real part and the shape of one spectrum, as in raw_dtype='int8' "
                "and raw_shape=(2, 1024)."
            )
        axes = raw_shape if np.iterable(raw_shape) else [raw_shape]
        shape = tuple(whole("each axis of raw_shape", length) for length in axes)
        if not shape:
            raise ValueError("raw_shape is empty; it needs an axis of channels.")
        skipped = whole("header_bytes", header_bytes or 0, 0)
        return cls(_part_type(raw_dtype), shape, skipped)

    @property
    def bps(self) -> int:
        """Bits in a real or an imaginary part."""
        return 4 if self.dtype is None else 8 * self.dtype.itemsize

    @property
    def spectrum_bytes(self) -> int:
        return math.prod(self.shape) * self.bps // 4


def _part_type(raw_dtype: DTypeLike) -> np.dtype | None:
    if isinstance(raw_dtype, str) and raw_dtype == NIBBLES:
        return None
    try:
        dtype = np.dtype(raw_dtype)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise ValueError(
            f"raw_dtype is {raw_dtype!r}; it must be the type of one part, real or imaginary: "
            "'int8', '>i2' for 16 bits with the high byte first, 'float32', or 'int4' for 4+4 "
            "bits in a byte."
        )
    return dtype


@dataclass(frozen=True, eq=False)
class BinaryFile:
    """Channel k of input i is value number ``input_places[i] + channel_places[k]``."""

    path: Path
    layout: BinaryLayout
    input_places: np.ndarray
    channel_places: np.ndarray

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        layout = self.layout
        raw = np.empty((stop - start) * layout.spectrum_bytes, np.uint8)
        read_at(self.path, layout.header_bytes + start * layout.spectrum_bytes, raw)
        raw, bps = _decodable(raw, layout.dtype)
        places = tuple((2 * bps * self.input_places[inputs]).tolist())
        # A few tables then serve all reads.
        count = 1 << int(stop - start - 1).bit_length()
        starts = _starts(2 * bps * math.prod(layout.shape), places, count)[
            : stop - start
        ]
        offsets = 2 * bps * self.channel_places[columns]
        if bps in SIGNED:
            return unpacker(raw, start, starts, offsets, bps, SIGNED[bps])
        return float_unpacker(raw, start, starts, offsets, bps)


@lru_cache(maxsize=8)
def _starts(step: int, places: tuple[int, ...], count: int) -> np.ndarray:
    """Return the bit at which each input begins, in so many spectra of ``step`` bits."""
    return np.add.outer(step * np.arange(count), places)


def _decodable(raw: np.ndarray, dtype: np.dtype | None) -> tuple[np.ndarray, int]:
    """Return bytes as signed integers of up to 16 bits or as float32, and their bits."""
    if dtype is None:
        return raw, 4
    size = dtype.itemsize
    parts = raw.view(dtype).astype(f"<{dtype.kind}{size}", copy=False)
    if dtype.kind == "u":  # Offset binary differs from two's complement in its top bit.
        parts ^= parts.dtype.type(1 << (8 * size - 1))
        parts = parts.view(f"<i{size}")
    if dtype.kind == "f" or size > 2:
        # Bytes of the wrong type may be anything. Those that overflow are missing data.
        with np.errstate(over="ignore", invalid="ignore"):
            parts = parts.astype("<f4", copy=False)
    return parts.view(np.uint8), 8 * parts.itemsize


def among(found: list[Path]) -> list[Path]:
    """Return the files of a folder that have the extension with most bytes, digits aside."""
    kinds = [NUMBER.sub("0", path.suffix) for path in found]
    sizes = Counter[str]()
    for kind, path in zip(kinds, found, strict=True):
        sizes[kind] += path.stat().st_size
    usual = max(sizes, key=sizes.__getitem__, default=None)
    return [path for kind, path in zip(kinds, found, strict=True) if kind == usual]


def read(paths: list[Path], layout: BinaryLayout, hints: Hints) -> Recording:
    """Open files as one recording, with its channels last."""
    paths, notes = _in_order(paths)
    lengths, remarks = _lengths(paths, layout)
    rate = hints.rate or hints.usual_rate
    unsaid = [] if rate else ["1 spectrum a second (pass sample_rate)"]
    unsaid += [] if hints.timed else ["a start at 2000-01-01 (pass start_time)"]
    if unsaid:
        message = f"it holds no times, so it is given {' and '.join(unsaid)}."
        remarks += (caution(paths[0], message),)
    rate = rate or Fraction(1)
    # Placing the axes here, and not by picking afterwards, leaves the bytes packed.
    index = channels_last(sample_index(layout.shape), hints.channel_axis)
    input_places = index[..., 0].ravel()
    channel_places = index.reshape(len(input_places), -1)[0]
    # Wider words often hold fewer bits than they could, so their step is found from the data.
    quantizer = uniform(2**layout.bps - 1) if layout.bps <= 8 else None
    parts = []
    firsts = accumulate(lengths, initial=0)
    for path, length, first in zip(paths, lengths, firsts, strict=False):
        description = Description(
            name=str(path),
            format=NAME,
            length=length,
            input_shape=index.shape[:-1],
            nchan=index.shape[-1],
            rate=rate,
            start=first / rate,
            paths=(path.absolute(),),
            bps=layout.bps,
            backend=Backend(quantizer=quantizer),
        )
        file = BinaryFile(path.absolute(), layout, input_places, channel_places)
        parts.append(Recording(description, file.fetch, bool(hints.conjugate)))
    return in_sequence(parts).described(
        paths=tuple(path.absolute() for path in paths), notes=notes + remarks
    )


def _numbered(path: Path) -> list[str | Fraction]:
    """Return a name as its words and numbers in turn, so that 2 sorts before 10."""
    pieces = NUMBER.split(str(path))
    return [Fraction(piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def _in_order(paths: list[Path]) -> tuple[list[Path], tuple[str, ...]]:
    """Return files in the order of their data, and a note if their names leave a doubt."""
    repeated, count = Counter(map(Path.absolute, paths)).most_common(1)[0]
    if count > 1:
        raise FormatError(repeated, f"it is listed {count} times. List each file once.")
    counted = sorted(paths, key=_numbered)
    if counted == paths:
        return paths, ()
    alike = len({NUMBER.sub("0", str(path)) for path in paths}) == 1
    if alike and paths == sorted(paths):  # As a shell or a folder lists them.
        chosen, other = counted, paths
        why = "by the numbers in their names, and not alphabetically"
    else:
        chosen, other = paths, counted
        why = "as they are listed, which is not the order of their names"
    k = next(k for k in range(len(paths)) if chosen[k] != other[k])
    message = f"it is read before {other[k]}. Binary files are joined {why}."
    return chosen, (caution(chosen[k], message),)


def _lengths(
    paths: list[Path], layout: BinaryLayout
) -> tuple[list[int], tuple[str, ...]]:
    """Return the spectra in each file that has any, and notes on those that are cut."""
    size = layout.spectrum_bytes
    stored = [max(path.stat().st_size - layout.header_bytes, 0) for path in paths]
    *earlier, last = stored
    for path, nbytes in zip(paths, earlier or stored, strict=False):
        if nbytes < size or (earlier and nbytes % size):
            later = (
                " If it was cut, the times of later files are unknown: open those apart."
                " If spectra run on from file to file, join the files first."
            )
            raise FormatError(
                path,
                f"its {nbytes} bytes of data are {nbytes / size:.10g} spectra of {size} bytes. "
                f"Check raw_dtype, raw_shape and header_bytes.{later if earlier else ''}",
            )
    notes = []
    if earlier and min(earlier) < max(stored):
        message = (
            f"it has {min(earlier) // size} spectra, and another file {max(stored) // size}. "
            "The next is taken to follow it with no gap; if it was cut, later times are early."
        )
        notes.append(caution(paths[stored.index(min(earlier))], message))
    if last % size or not last:
        message = (
            f"left out its last {last % size} bytes, which are not a whole spectrum of {size}. "
            "If it was not cut short, check raw_dtype, raw_shape and header_bytes."
        )
        notes.append(caution(paths[-1], message))
    return [nbytes // size for nbytes in stored if nbytes >= size], tuple(notes)
