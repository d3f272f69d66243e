"""Read DADA files."""

import re
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...bank.quantizer import uniform
from ...support import clock
from ..cards import Cards, tune
from ..codes import SIGNED, unpacker
from ..compose import in_sequence
from ..description import Backend, Description
from ..format import Hints
from ..frames import Frames, check_date
from ..recording import Decoder, FormatError, Recording, read_at
from .layout import Layout, day_length

__all__ = ["adopt", "read", "sniff"]


LONGEST_HEADER = 1 << 20
#: Cards that must not change from frame to frame.
FIXED = (
    *("HDR_SIZE", "FILE_SIZE", "NCHAN", "NPOL", "NBIT", "TSAMP", "FREQ", "BW"),
    "UTC_START",
)


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file begins with the lines of a DADA header."""
    return _is_header(head)


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open channelized files. Frames are placed by their ``OBS_OFFSET``."""
    return in_sequence([_read_file(path, hints) for path in paths])


def adopt(recording: Recording, hints: Hints) -> Recording:
    """Baseband decodes eight bits to whole numbers."""
    return recording.described(backend=Backend(quantizer=uniform(255)))


def _read_file(path: Path, hints: Hints) -> Recording:
    size = path.stat().st_size
    with path.open("rb") as file:
        cards = _read_cards(file)
        if cards is None:
            raise FormatError(path, "it does not begin with a DADA header.")
        layout = Layout.from_cards(cards)
        payload = _payload_bytes(cards, layout, size - file.tell())
        centre = cards.number("FREQ") if "FREQ" in cards else None
        interval = cards.number("TSAMP") / 1e6
        tuning = tune(path, layout.nchan, interval, centre, cards.number("BW", 0))
        firsts, positions = _scan(file, size, cards, layout, payload)
    rate = hints.rate or tuning.rate
    start = check_date(path, _epoch(cards) + firsts[0] / rate)
    frames = Frames.listed(path, firsts, positions, payload // layout.spectrum_bytes)
    description = Description(
        name=str(path),
        format="dada",
        length=frames.length,
        input_shape=(layout.npol,),
        nchan=layout.nchan,
        rate=rate,
        start=start,
        frequency=tuning.frequency,
        sideband=tuning.sideband,
        labels=cards.labels(),
        paths=(frames.path,),
        bps=8,
        header0=cards,
        notes=frames.notes_on_rest(path, payload),
        backend=_backend(cards, layout, tuning.rate),
    )
    return Recording(description, Payloads(layout, frames).fetch)


def _is_header(text: bytes) -> bool:
    lines = rb"(?:[\t\r -~]*\n)*?[ \t]*HDR_(?:SIZE|VERSION)\s"
    return bool(re.match(lines, text[:8192]))


def _read_cards(file: BinaryIO) -> Cards | None:
    """Read a header and move to its payload; return None if none is here."""
    start = file.tell()
    text = file.read(8192)
    if not _is_header(text):
        return None
    stated = re.search(rb"^\s*HDR_SIZE\s+(\d{1,18})", text, re.MULTILINE)
    size = int(stated[1]) if stated else 0
    if not 64 <= size <= LONGEST_HEADER:
        raise FormatError(
            file.name, f"HDR_SIZE is {size}; it must be 64 to {LONGEST_HEADER}."
        )
    file.seek(start)
    text = re.sub(rb"#.*", b"", file.read(size).partition(b"\0")[0])
    file.seek(start + size)
    # Free text may be in any encoding, but junk elsewhere can hide a card.
    free = rb"(?m)^\s*(SOURCE|OBSERVER|TELESCOPE|COMMENT|DESCRIPTION)[ \t].*"
    if junk := re.search(rb".{0,20}[^\t\n\r -~]", re.sub(free, b"", text)):
        raise FormatError(
            file.name, f"its header at byte {start} is damaged, at {junk[0]!r}."
        )
    words = (line.split(None, 1) for line in text.decode("latin-1").split("\n"))
    return Cards(file.name, {pair[0]: pair[1].strip() for pair in words if pair[1:]})


def _payload_bytes(cards: Cards, layout: Layout, room: int) -> int:
    """Return the size of a payload, given the bytes that follow the first header."""
    unit = layout.heap_bytes
    if room < unit:
        raise FormatError(
            cards.name,
            f"{max(room, 0)} bytes follow its header, and the least that can be "
            f"read is {unit}.",
        )
    # FILE_SIZE is only an upper limit for the last file of an observation.
    payload = min(cards.whole("FILE_SIZE", 0) or room, room)
    if payload < room and payload % unit:
        raise FormatError(
            cards.name, f"FILE_SIZE {payload} is not a multiple of {unit} bytes."
        )
    return payload - payload % unit


def _backend(cards: Cards, layout: Layout, rate: Fraction) -> Backend:
    """MeerKAT tells the length of its bank, and sometimes the bins."""
    nfft = bins = None
    if layout.heap > 1 and "ADC_SAMPLE_RATE" in cards:
        nfft = round(cards.number("ADC_SAMPLE_RATE") / rate)
        first = cards.whole("START_CHANNEL", 0)
        if cards.whole("END_CHANNEL", 0) - first + 1 == layout.nchan:
            bins = first + np.arange(layout.nchan)
    return Backend(quantizer=uniform(255), nfft=nfft, bins=bins)


def _scan(
    file: BinaryIO, size: int, first: Cards, layout: Layout, payload: int
) -> tuple[list[int], list[int]]:
    """Return each frame's first spectrum, and the position of its payload."""
    cards: Cards | None = first
    firsts, positions = [], []
    end = 0
    while cards is not None and file.tell() + payload <= size:
        offset = cards.whole("OBS_OFFSET", 0)
        changed = any(cards.get(key) != first.get(key) for key in FIXED)
        if changed or offset % layout.heap_bytes:
            raise FormatError(
                first.name,
                f"the header at byte {end} differs from the first in one of "
                f"{', '.join(FIXED)}, or its OBS_OFFSET {offset} is not a multiple of "
                f"{layout.heap_bytes}.",
            )
        firsts.append(offset // layout.spectrum_bytes)
        positions.append(file.tell())
        end = file.seek(payload, 1)
        cards = _read_cards(file)
    return firsts, positions


def _epoch(cards: Cards) -> Fraction:
    """Return the instant from which ``OBS_OFFSET`` counts."""
    picoseconds = cards.whole("PICOSECONDS", 0, least=-(10**12))
    try:
        return _stated_epoch(cards, Fraction(picoseconds, 10**12))
    except ValueError as error:
        raise FormatError(cards.name, f"cannot read its start time: {error}.") from None


def _stated_epoch(cards: Cards, fraction: Fraction) -> Fraction:
    utc = mjd = None
    if "UTC_START" in cards:
        second, _, decimals = cards["UTC_START"].partition(".")
        utc = clock.from_text(second)
        if "PICOSECONDS" in cards:
            return utc + fraction
        utc += _decimal(decimals)
    if "MJD_START" in cards:
        day, _, decimals = cards["MJD_START"].partition(".")
        mjd = clock.from_mjd(int(day)) + _decimal(decimals) * day_length(int(day))
    if utc is None or mjd is None:
        if (either := utc if mjd is None else mjd) is None:
            raise ValueError("it has neither UTC_START nor MJD_START")
        return either
    # UTC_START is exact unless MJD_START adds to it more than its own rounding.
    rounding = Fraction(clock.DAY, 10 ** min(len(decimals), 15))
    if abs(mjd - utc) > 1 + rounding:
        raise ValueError(f"UTC_START and MJD_START differ by {float(mjd - utc):.3g} s")
    return utc if abs(mjd - utc) <= rounding else mjd


def _decimal(digits: str) -> Fraction:
    return Fraction(int(digits or 0), 10 ** len(digits))


@dataclass(frozen=True, eq=False)
class Payloads:
    """The payloads of one file."""

    layout: Layout
    frames: Frames

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        layout = self.layout
        lo, hi = start - start % layout.heap, stop + -stop % layout.heap
        raw = np.empty((hi - lo, layout.spectrum_bytes), np.uint8)
        heaps, within = np.divmod(np.arange(hi - lo), layout.heap)
        if layout.swapped:
            within ^= 1
        places = heaps * layout.heap_bytes + layout.ndim * within
        input_stride, channel_stride = layout.strides
        starts = np.full((hi - lo, len(inputs)), -1)
        for _, position, skip, rows in self.frames.pieces(lo, hi):
            read_at(
                self.frames.path, position + skip * layout.spectrum_bytes, raw[rows]
            )
            starts[rows] = 8 * (places[rows, None] + input_stride * inputs)
        return unpacker(raw, lo, starts, 8 * channel_stride * columns, 8, SIGNED[8])
