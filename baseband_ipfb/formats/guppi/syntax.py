"""Finding and reading GUPPI headers."""

import mmap
import re

from ...recording.recording import FormatError
from ..reading.cards import Cards
from ..reading.frames import Frame, Syntax
from .layout import CARD

MOST_CARDS = 2560
SECTOR = 512
END = b"END".ljust(CARD)
FIRST_CARD = re.compile(rb"[A-Z_][A-Z0-9_ -]{7}=[ -~]{71}")
ANY_CARD = re.compile(rb"[ -~]{8}[= ][ -~]{71}")
FIXED = (
    *("OBSNCHAN", "NANTS", "NPOL", "NBITS", "OVERLAP", "PKTSIZE", "PKTFMT", "PIPERBLK"),
    *("TBIN", "OBSFREQ", "OBSBW", "STT_IMJD", "STT_SMJD", "STT_OFFS", "DIRECTIO"),
)


def _begins(view: mmap.mmap, at: int) -> bool:
    return bool(FIRST_CARD.match(view[at : at + CARD]))


def _find(view: mmap.mmap, start: int, stop: int) -> int | None:
    while (end := view.find(END, start, stop)) >= 0:
        at = end
        while at - CARD >= start and ANY_CARD.match(view[at - CARD : at]):
            at -= CARD
        if at < end and _begins(view, at):
            return at
        start = end + 1
    return None


def _parse(view: mmap.mmap, at: int, given: Cards) -> Frame:
    found: dict[str, str] = {}
    for position in range(at, at + CARD * MOST_CARDS, CARD):
        card = view[position : position + CARD].decode("latin-1")
        if card.rstrip() == "END":
            return _frame(view, at, position + CARD, given.over(found))
        if len(card) < CARD or card[8] not in "= ":
            break
        value = card[9:].strip()
        quoted = value.startswith("'")
        value = value[1:].partition("'")[0] if quoted else value.partition("/")[0]
        found[card[:8].strip()] = value.strip()
    raise FormatError(
        given.name, f"no END card closes a GUPPI header in {MOST_CARDS} cards."
    )


def _frame(view: mmap.mmap, at: int, after: int, cards: Cards) -> Frame:
    """Place the payload. Of the ways to pad it, the next header shows which was used."""
    size = cards.whole("BLOCSIZE", least=1)
    if not cards.whole("DIRECTIO", 0):
        return Frame(at, cards, after, size, after + size)
    padded = after + (at - after) % SECTOR
    starts = [padded, after]
    if padded == after:  # setigen then adds a whole sector.
        by_setigen = view[after : after + SECTOR] == bytes(SECTOR)
        starts = [after, after + SECTOR] if by_setigen else [after]
    for start in starts:
        for end in (
            start + size,
            start + size + -size % SECTOR,
        ):  # hpguppi pads data too.
            if end == len(view) or _begins(view, end):
                return Frame(at, cards, start, size, end)
    start = max(starts) if "SETIGEN" in cards.get("OBSERVER", "") else padded
    return Frame(at, cards, start, size, start + size)


SYNTAX = Syntax(_begins, _find, _parse, FIXED)
