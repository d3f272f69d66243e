"""Read GUPPI raw files."""

import re
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...bank.quantizer import uniform
from ...support import clock
from ..cards import Cards, Tuning, tune
from ..codes import SIGNED, unpacker
from ..compose import in_sequence
from ..description import Backend, Description
from ..format import Hints
from ..frames import Frames, check_date
from ..recording import MISSING, Decoder, FormatError, Recording, caution, read_at
from .layout import CARD, Layout

__all__ = ["adopt", "read", "sniff"]


MOST_CARDS = 2560
#: Cards that must not change from block to block.
FIXED = (
    *("BLOCSIZE", "OBSNCHAN", "NPOL", "NBITS", "OVERLAP", "PKTSIZE", "PKTFMT", "TBIN"),
    *("OBSFREQ", "OBSBW", "STT_IMJD", "STT_SMJD", "STT_OFFS", "DIRECTIO"),
)
POLARIZATIONS = {"linear": ["X", "Y"], "circular": ["L", "R"]}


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
