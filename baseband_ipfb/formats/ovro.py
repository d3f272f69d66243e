"""Voltage dumps from the Long Wavelength Array at Owens Valley.

A file opens with the length of a JSON text and the offset of the data, and then the text.
The data are ``(spectrum, channel, stand, polarization)``, with no frames or marks of loss.
"""

import json
import math
import struct
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from ..recording.description import Backend, Description
from ..recording.joining import readable
from ..recording.labels import Labels
from ..recording.recording import Decoder, FormatError, Recording, caution
from ..support import clock
from .format import Format
from .lwa import NFFT, joined
from .reading.cards import Cards
from .reading.codes import SIGNED, unpacker
from .reading.files import read_at
from .reading.hints import Hints

SIZES = struct.Struct("<II")
LONGEST_TEXT = 1 << 20


@dataclass(frozen=True)
class Dump:
    """The samples of one file."""

    path: Path
    offset: int
    nchan: int
    ninput: int

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        lo, hi = int(columns.min()), int(columns.max()) + 1
        codes = np.empty((stop - start, hi - lo, self.ninput), np.uint8)
        rows = np.arange(start, stop) * self.nchan + lo
        read_at(self.path, self.offset + rows * self.ninput, codes)
        starts = codes[0].size * np.arange(stop - start)[:, None] + inputs
        offsets = self.ninput * (columns - lo)
        return unpacker(codes, start, 8 * starts, 8 * offsets, 4, SIGNED[4])


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file has JSON that counts stands, after two lengths."""
    return head[SIZES.size :].startswith(b"{") and b'"nstand"' in head


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open the dumps of one or more pipelines."""
    return joined(readable(paths, partial(_read_file, hints=hints)))


def _read_header(path: Path) -> tuple[dict[str, object], int]:
    """Return the keys of a header, and the offset of the data."""
    with path.open("rb") as file:
        try:
            length, offset = SIZES.unpack(file.read(SIZES.size))
            keys = dict(json.loads(file.read(min(length, LONGEST_TEXT))))
        except (struct.error, TypeError, ValueError, RecursionError) as error:
            raise FormatError(path, f"it has no OVRO-LWA header: {error}.") from None
    if offset < SIZES.size + length:
        raise FormatError(path, f"its header puts the data within itself, at {offset}.")
    return keys, offset


def _read_file(path: Path, hints: Hints) -> Recording:
    keys, offset = _read_header(path)
    cards = Cards(path, {key: str(value) for key, value in keys.items()})
    nchan, nstand, npol, bps, ticks = (
        cards.whole(key, least=1)
        for key in ("nchan", "nstand", "npol", "nbit", "fs_hz")
    )
    first, rate = cards.whole("chan0"), Fraction(ticks, NFFT)
    if bps != 4 or npol > 2 or first + nchan > NFFT // 2:
        raise FormatError(
            path,
            f"it has {npol} polarizations of {bps} bits, in channels up to {first + nchan}; "
            f"one or two of 4 bits, in channels below {NFFT // 2}, are supported.",
        )
    for key, channels in (("sfreq", first), ("bw_hz", nchan)):
        hertz = float(channels * rate)
        if not math.isclose(cards.number(key, hertz), hertz, abs_tol=1):
            raise FormatError(
                path,
                f"its {key} is {cards[key]}, but its channels and fs_hz give {hertz}.",
            )
    size = nchan * nstand * npol
    length, rest = divmod(path.stat().st_size - offset, size)
    if length < 1:
        raise FormatError(path, f"it ends before its first spectrum, of {size} bytes.")
    notes = []
    if rest:
        notes.append(f"left out its last {rest} bytes, which are not a whole spectrum.")
    if cards.number("sync_time", 0) and not hints.timed:
        notes.append(
            f"its sync_time is {cards['sync_time']}, but seq is taken to count from 1970. "
            "Pass start_time if that is wrong."
        )
    second, fraction = divmod(cards.whole("seq") / rate, 1)
    dated = 10**9 < second < 7 * 10**9
    if not dated and not hints.timed:
        raise FormatError(
            path, f"its seq, {cards['seq']}, is no date. Pass start_time."
        )
    description = Description(
        name=str(path),
        format="ovro",
        length=length,
        input_shape=(nstand, npol),
        nchan=nchan,
        rate=rate,
        start=(clock.from_unix(second) if dated else second) + fraction,
        polarization=np.tile(["X", "Y"], nstand) if npol == 2 else None,
        labels=Labels(telescope="OVRO-LWA"),
        paths=(path.absolute(),),
        bps=bps,
        header0=keys,
        notes=tuple(caution(path, note) for note in notes),
        backend=Backend(bins=first + np.arange(nchan)),
    )
    return Recording(
        description, Dump(path.absolute(), offset, nchan, nstand * npol).fetch
    )


FORMAT = Format("ovro", sniff=sniff, read=read)
