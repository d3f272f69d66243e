"""Eight-bit DADA files, including MeerKAT's beamformer heaps.

A file is one or more frames: lines of text padded to ``HDR_SIZE``, and then a payload.
"""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np
from numpy.typing import ArrayLike

from ..bank.quantizer import uniform
from ..support import clock
from .cards import Cards, tune
from .codes import SIGNED, unpacker
from .compose import in_sequence
from .description import Backend, Description
from .encoder import Chunk, Tally
from .format import Format, Hints
from .frames import Frames, check_date
from .int8 import Int8Encoder
from .labels import header_word, sexagesimal
from .recording import Decoder, FormatError, Recording, read_at

__all__ = ["FORMAT"]

HEAP = 256  # Spectra in a MeerKAT heap; its header does not say.
USUAL_HEADER, LONGEST_HEADER = 4096, 1 << 20
#: Cards that must not change from frame to frame.
FIXED = (
    *("HDR_SIZE", "FILE_SIZE", "NCHAN", "NPOL", "NBIT", "TSAMP", "FREQ", "BW"),
    "UTC_START",
)


@dataclass(frozen=True)
class Layout:
    """A payload of signed bytes.

    Its axes are time, frequency and polarization in `order`, then the spectra of a
    heap, and last the real and imaginary parts.
    """

    nchan: int
    npol: int
    order: str
    ndim: int = 2
    heap: int = 1
    #: Whether consecutive spectra are swapped in pairs.
    swapped: bool = False

    @property
    def spectrum_bytes(self) -> int:
        return self.nchan * self.npol * self.ndim

    @property
    def heap_bytes(self) -> int:
        return self.heap * self.spectrum_bytes

    @property
    def strides(self) -> tuple[int, int]:
        """Bytes from one polarization to the next, and from one channel to the next."""
        unit = self.heap * self.ndim
        if self.order == "TFP":
            return unit, unit * self.npol
        return unit * self.nchan, unit

    def to_cards(self) -> dict[str, str | float]:
        return {
            "NBIT": 8,
            "NDIM": self.ndim,
            "NPOL": self.npol,
            "NCHAN": self.nchan,
            "ORDER": self.order,
        }

    @classmethod
    def from_cards(cls, cards: Cards) -> Self:
        ndim, nbit = cards.whole("NDIM", 1), cards.number("NBIT")
        instrument = cards.get("INSTRUMENT", "")
        meerkat = instrument.startswith("MKBF")
        order = "TPF" if meerkat else cards.get("ORDER", "TPF")
        if (ndim, nbit) != (2, 8) or order not in ("TPF", "TFP", "TF"):
            raise FormatError(
                cards.name,
                f"it has NDIM {ndim}, NBIT {nbit:g} and ORDER {order}; complex 8-bit "
                "spectra (NDIM 2, NBIT 8) in order TPF or TFP are supported.",
            )
        return cls(
            cards.whole("NCHAN", least=1),
            cards.whole("NPOL", least=1),
            order,
            heap=HEAP if meerkat else 1,
            swapped=instrument == "MKBFRo",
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
        mjd = clock.from_mjd(int(day)) + _decimal(decimals) * _day_length(int(day))
    if utc is None or mjd is None:
        if (either := utc if mjd is None else mjd) is None:
            raise ValueError("it has neither UTC_START nor MJD_START")
        return either
    # UTC_START is exact unless MJD_START adds to it more than its own rounding.
    rounding = Fraction(clock.DAY, 10 ** min(len(decimals), 15))
    if abs(mjd - utc) > 1 + rounding:
        raise ValueError(f"UTC_START and MJD_START differ by {float(mjd - utc):.3g} s")
    return utc if abs(mjd - utc) <= rounding else mjd


def _epoch_cards(start: Fraction) -> dict[str, str | float]:
    """dspsr adds PICOSECONDS to whole seconds; baseband reads MJD_START alone."""
    utc, day, _, fraction = clock.to_civil(start)
    of_day = (start - clock.from_mjd(day)) / _day_length(day)
    return {
        "UTC_START": utc.replace("T", "-"),
        "PICOSECONDS": int(fraction * 10**12),
        "MJD_START": f"{day}.{int(of_day * 10**18):018d}",
    }


def _day_length(mjd: int) -> Fraction:
    return clock.from_mjd(mjd + 1) - clock.from_mjd(mjd)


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


class DadaEncoder(Int8Encoder):
    """One frame in the order that dspsr reads: time, channel, polarization."""

    def __init__(self, given: Description, *, scale: ArrayLike | None = None) -> None:
        super().__init__(given, "DADA", scale)
        ndim = 2 if given.complex_data else 1
        self.layout = Layout(given.width, given.ninput, "TFP", ndim)
        # Readers take the payload in words of four bytes.
        self.record_bytes = math.lcm(self.layout.spectrum_bytes, 4)
        self.per_record = self.record_bytes // self.layout.spectrum_bytes

    def header(self) -> bytes:
        given, labels = self.given, self.given.labels
        ra, dec = sexagesimal(labels.position)
        cards = {
            "HEADER": "DADA",
            "HDR_VERSION": "1.0",
            "HDR_SIZE": USUAL_HEADER,
            "DADA_VERSION": "1.0",
            "FILE_SIZE": self.count * self.record_bytes,
            "OBS_OFFSET": 0,
            **_epoch_cards(given.start),
            "INSTRUMENT": "ipfb",  # dspsr cannot save an archive if it has over 7 letters.
            "TELESCOPE": header_word(labels.telescope),
            "SOURCE": header_word(labels.source),
            "RA": ra,
            "DEC": dec,
            "FREQ": self.centre,
            "BW": self.width,
            "TSAMP": float(10**6 / given.rate),
            **self.layout.to_cards(),
        }
        if given.basis:
            cards["BASIS"] = given.basis.title()
        text = "".join(f"{key:12} {value}\n" for key, value in cards.items())
        return text.encode().ljust(USUAL_HEADER, b"\0")

    def encode(self, first: int, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        counts, tally = self.counts(chunk)
        samples = counts.view(f"i{self.layout.ndim}")  # Both parts move together.
        return samples.swapaxes(1, 2), tally


FORMAT = Format("dada", sniff=sniff, read=read, adopt=adopt, encoder=DadaEncoder)
