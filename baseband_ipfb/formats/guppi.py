"""GUPPI raw files, as GUPPI, PUPPI, VEGAS and Breakthrough Listen write them.

A file is a run of blocks: 80-character cards up to ``END``, and then a payload.
"""

import re
import warnings
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np
from numpy.typing import ArrayLike

from ..bank.quantizer import uniform
from ..support import clock
from .cards import Cards, Tuning, tune
from .codes import SIGNED, unpacker
from .compose import in_sequence
from .description import Backend, Description
from .encoder import Chunk, Tally
from .format import Format, Hints
from .frames import Frames, check_date
from .int8 import Int8Encoder
from .labels import header_word, sexagesimal
from .recording import MISSING, Decoder, FormatError, Recording, caution, read_at

__all__ = ["FORMAT"]

CARD = 80  # Bytes.
MOST_CARDS = 2560
#: Cards that must not change from block to block.
FIXED = (
    *("BLOCSIZE", "OBSNCHAN", "NPOL", "NBITS", "OVERLAP", "PKTSIZE", "PKTFMT", "TBIN"),
    *("OBSFREQ", "OBSBW", "STT_IMJD", "STT_SMJD", "STT_OFFS", "DIRECTIO"),
)
POLARIZATIONS = {"linear": ["X", "Y"], "circular": ["L", "R"]}
#: Bytes in a block that we write, at most.
LARGEST_BLOCK = 1 << 22


@dataclass(frozen=True)
class Layout:
    """A payload: ``(channel, time, polarization, part)``, unless ``time_first``."""

    nchan: int
    npol: int
    per_block: int
    bps: int = 8
    #: Spectra at the end of a block that recur at the start of the next.
    overlap: int = 0
    time_first: bool = False

    @property
    def sample_bytes(self) -> int:
        """Size of one channel of one spectrum."""
        return self.npol * self.bps // 4

    @property
    def spectrum_bytes(self) -> int:
        return self.nchan * self.sample_bytes

    @property
    def block_bytes(self) -> int:
        return self.per_block * self.spectrum_bytes

    def to_cards(self) -> dict[str, str | float]:
        return {
            "OBSNCHAN": self.nchan,
            "NPOL": 2 * self.npol,
            "NBITS": self.bps,
            "PKTFMT": "SIMPLE" if self.time_first else "1SFA",
            "PKTSIZE": self.spectrum_bytes,
            "OVERLAP": self.overlap,
            "BLOCSIZE": self.block_bytes,
        }

    @classmethod
    def from_cards(cls, cards: Cards) -> Self:
        size = cards.whole("BLOCSIZE", least=1)
        nchan = cards.whole("OBSNCHAN", least=1)
        bps = cards.whole("NBITS", 8)
        parts = cards.whole("NPOL")
        if bps not in SIGNED or parts not in (2, 4) or cards.whole("NANTS", 1) != 1:
            raise FormatError(
                cards.name,
                f"it has NBITS {bps}, NPOL {parts} and NANTS {cards.get('NANTS', 1)}; "
                "NBITS 4, 8 or 16, NPOL 2 or 4 and one antenna are supported.",
            )
        per_block, rest = divmod(size, nchan * parts * bps // 8)
        overlap = cards.whole("OVERLAP", 0)
        if rest or overlap >= per_block:
            raise FormatError(
                cards.name,
                f"BLOCSIZE {size} is not a whole number of {nchan}-channel "
                f"spectra greater than OVERLAP {overlap}.",
            )
        time_first = cards.get("PKTFMT") == "SIMPLE"
        return cls(nchan, parts // 2, per_block, bps, overlap, time_first)


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file begins with a FITS-like card."""
    return bool(re.match(rb"[A-Z_][A-Z0-9_ -]{7}=[ -~]{71}", head))


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open files. A block absent from the ``PKTIDX`` sequence is missing data."""
    parts, layouts = zip(*(_read_file(path, hints) for path in paths), strict=True)
    return in_sequence(parts, layouts[0].overlap)


def adopt(recording: Recording, hints: Hints) -> Recording:
    """Baseband decodes eight bits to whole numbers."""
    return recording.described(backend=Backend(quantizer=uniform(255), share=True))


def _read_file(path: Path, hints: Hints) -> tuple[Recording, Layout]:
    size = path.stat().st_size
    with path.open("rb") as file:
        cards = _read_cards(file)
        if cards is None:
            raise FormatError(
                path, f"no END card closes a GUPPI header in {MOST_CARDS} cards."
            )
        needed, room = cards.whole("BLOCSIZE", least=1), max(size - file.tell(), 0)
        if needed > room:
            raise FormatError(
                path, f"its first block needs {needed} bytes and only {room} follow."
            )
        layout = Layout.from_cards(cards)
        tuning = _tuning(cards, layout)
        firsts, positions, lossy = _scan(file, size, cards, layout)
    frames = Frames.listed(path, firsts, positions, layout.per_block, layout.overlap)
    rate = hints.rate or tuning.rate
    start = check_date(path, _epoch(cards) + firsts[0] / rate)
    notes = frames.notes_on_rest(path, layout.block_bytes)
    if (order := cards.get("PKTFMT", "1SFA")) not in ("1SFA", "SIMPLE"):
        message = (
            f"PKTFMT {order!r} is unfamiliar; reading it channel by channel, as 1SFA."
        )
        notes += (caution(path, message),)
    labels = cards.labels()
    polarization = POLARIZATIONS.get(labels.basis or "") if layout.npol == 2 else None
    description = Description(
        name=str(path),
        format="guppi",
        length=frames.length,
        input_shape=(layout.npol,),
        nchan=layout.nchan,
        rate=rate,
        start=start,
        frequency=tuning.frequency,
        sideband=tuning.sideband,
        polarization=None if polarization is None else np.array(polarization),
        labels=labels,
        paths=(frames.path,),
        bps=layout.bps,
        header0=cards,
        notes=notes,
        backend=Backend(quantizer=uniform(2**layout.bps - 1), share=True),
    )
    blocks = Blocks(layout, frames, np.array(lossy))
    return Recording(description, blocks.fetch), layout


def _read_cards(file: BinaryIO) -> Cards | None:
    """Read a header and move to its payload; return None if none is here."""
    cards = Cards(file.name)
    start = file.tell()
    for count in range(1, MOST_CARDS):
        card = file.read(CARD).decode("latin-1")
        if card.rstrip() == "END":
            padding = -CARD * count % 512 if cards.whole("DIRECTIO", 0) else 0
            file.seek(start + CARD * count + padding)
            return cards
        if len(card) < CARD or card[8] not in "= ":
            break
        value = card[9:].strip()
        quoted = value.startswith("'")
        value = value[1:].partition("'")[0] if quoted else value.partition("/")[0]
        cards[card[:8].strip()] = value.strip()
    return None


def _card(key: str, value: str | float) -> str:
    """Format a card. FITS libraries would cut a float to 20 characters."""
    text = f"'{value:8}'" if isinstance(value, str) else f"{repr(value).upper():>20}"
    return f"{key:8}= {text}".ljust(CARD)


def _tuning(cards: Cards, layout: Layout) -> Tuning:
    width = cards.number("OBSBW", cards.number("CHAN_BW", 0) * layout.nchan)
    if width * cards.number("CHAN_BW", width) < 0:
        raise FormatError(
            cards.name, "OBSBW and CHAN_BW differ in sign, so the sideband is unknown."
        )
    centre = cards.number("OBSFREQ") if "OBSFREQ" in cards else None
    return tune(cards.name, layout.nchan, cards.number("TBIN"), centre, width)


def _epoch(cards: Cards) -> Fraction:
    """Return the instant from which ``PKTIDX`` counts."""
    number = cards.whole("STT_IMJD")
    try:
        day = clock.from_mjd(number)
    except ValueError as error:
        raise FormatError(cards.name, f"STT_IMJD is not a date: {error}.") from None
    second = clock.exact(cards.number("STT_SMJD"))
    return day + second + clock.exact(cards.number("STT_OFFS", 0))


def _scan(
    file: BinaryIO, size: int, first: Cards, layout: Layout
) -> tuple[list[int], list[int], list[bool]]:
    """Return each block's first spectrum, its position, and whether it lost packets."""
    if "PIPERBLK" in first:
        stride = layout.per_block - layout.overlap
        per_index = Fraction(stride, first.whole("PIPERBLK", least=1))
    else:
        per_index = Fraction(first.whole("PKTSIZE", least=1), layout.spectrum_bytes)
    cards: Cards | None = first
    firsts, positions, lossy = [], [], []
    end = 0
    while cards is not None and file.tell() + layout.block_bytes <= size:
        for key in FIXED:
            if cards.get(key) != first.get(key):
                raise FormatError(
                    first.name,
                    f"{key} changes from {first.get(key)} to {cards.get(key)} at byte "
                    f"{end}. Split the file there.",
                )
        firsts.append(int(cards.whole("PKTIDX") * per_index))
        positions.append(file.tell())
        lossy.append(cards.number("NDROP", 0) > 0)
        end = file.seek(layout.block_bytes, 1)
        cards = _read_cards(file)
    return firsts, positions, lossy


@dataclass(frozen=True, eq=False)
class Blocks:
    """The payloads of one file, and whether each has lost packets."""

    layout: Layout
    frames: Frames
    lossy: np.ndarray

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        layout, path = self.layout, self.frames.path
        count = stop - start
        if layout.time_first:
            raw = np.empty((count, layout.spectrum_bytes), np.uint8)
            stride = layout.spectrum_bytes
            offsets = columns * layout.sample_bytes
        else:  # The odd length keeps the channels from colliding in the cache.
            stride = layout.sample_bytes
            raw = np.empty((len(columns), (count + 15) | 16, stride), np.uint8)
            offsets = np.arange(len(columns)) * raw.strides[0]
        present, lossy = np.zeros((2, count), bool)
        # Later blocks overwrite the overlap of earlier ones, so each spectrum counts once.
        for frame, position, skip, rows in self.frames.pieces(start, stop):
            present[rows] = True
            lossy[rows] = self.lossy[frame]
            position += skip * stride
            if layout.time_first:
                read_at(path, position, raw[rows])
            else:
                read_at(
                    path, position + columns * layout.per_block * stride, raw[:, rows]
                )
        starts = 8 * stride * np.arange(count)[:, None] + 2 * layout.bps * inputs
        starts[~present] = -1
        inner = unpacker(
            raw, start, starts, 8 * offsets, layout.bps, SIGNED[layout.bps]
        )

        def decode(t: int, out: np.ndarray) -> None:
            inner(t, out)
            # The recorder fills lost packets with zeros, and counts them in NDROP.
            out[lossy[t - start :][: len(out)] & ~out.any((1, 2))] = MISSING

        return decode if lossy.any() else inner


class GuppiEncoder(Int8Encoder):
    """Eight-bit blocks with no overlap, as dspsr and rawspec read them."""

    def __init__(self, given: Description, *, scale: ArrayLike | None = None) -> None:
        if not given.channelized:
            raise ValueError(
                f"{given.name}: GUPPI holds channels, and this is a timestream. "
                "Rechannelize it first, or write DADA or VDIF."
            )
        super().__init__(given, "GUPPI", scale)
        self.per_record = _block_length(given.length, 2 * given.ninput * given.width)
        self.layout = Layout(given.width, given.ninput, self.per_record)
        if self.count == 1:
            warnings.warn(
                f"{given.name}: {given.length} spectra make one GUPPI block, and dspsr "
                "needs two. Write a longer stretch, or DADA.",
                stacklevel=4,
            )
        self._fixed = "".join(_card(*item) for item in self._cards().items())
        self.record_bytes = len(self._block_header(0)) + self.layout.block_bytes

    def _cards(self) -> dict[str, str | float]:
        given, labels = self.given, self.given.labels
        _, day, second, fraction = clock.to_civil(given.start)
        ra, dec = sexagesimal(labels.position)
        return {
            "BACKEND": "GUPPI",
            "FRONTEND": "unknown",
            "TELESCOP": header_word(labels.telescope),
            "SRC_NAME": header_word(labels.source),
            "RA_STR": ra,
            "DEC_STR": dec,
            "OBS_MODE": "RAW",
            "FD_POLN": "CIRC" if given.basis == "circular" else "LIN",
            "OBSFREQ": self.centre,
            "OBSBW": self.width,
            "CHAN_BW": given.sideband * float(given.rate) / 1e6,
            "TBIN": float(1 / given.rate),
            "STT_IMJD": day,
            "STT_SMJD": second,
            "STT_OFFS": float(fraction),
            **self.layout.to_cards(),
        }

    def _block_header(self, block: int) -> np.ndarray:
        text = (
            self._fixed + _card("PKTIDX", block * self.per_record) + "END".ljust(CARD)
        )
        return np.frombuffer(text.encode(), np.uint8)

    def encode(self, first: int, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        counts, tally = self.counts(chunk)
        samples = counts.view(np.int16)  # Both parts move together.
        blocks = samples.reshape(-1, self.per_record, *counts.shape[1:3])
        payloads = blocks.transpose(0, 3, 1, 2).reshape(len(blocks), -1)
        headers = [self._block_header(first + i) for i in range(len(blocks))]
        return np.hstack([headers, np.ascontiguousarray(payloads).view("u1")]), tally


def _block_length(length: int, spectrum_bytes: int) -> int:
    """Return the spectra per block, near the most, that leave the fewest over.

    There are two blocks or more, for dspsr, and each is whole words, for baseband.
    """
    most = min(max(LARGEST_BLOCK // spectrum_bytes, 8), max(length // 2, 1))
    lengths = [n for n in range(most, most // 2, -1) if n * spectrum_bytes % 4 == 0]
    return min(lengths or [2], key=lambda n: length % n)


FORMAT = Format(
    "guppi", aliases=("raw",), sniff=sniff, read=read, adopt=adopt, encoder=GuppiEncoder
)
