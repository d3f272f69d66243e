"""Finding and reading DADA headers."""

import mmap
import re

from ...recording.recording import FormatError
from ..reading.cards import Cards
from ..reading.frames import Frame, Syntax

LONGEST_HEADER = 1 << 20
#: Bytes of a header within which it must say its size.
OPENING = 8192
#: Bytes of a payload of unknown size that are searched for a second header.
PEEK = 1 << 22
FIXED = (
    *("HDR_SIZE", "NCHAN", "NPOL", "NBIT", "NDIM", "ORDER", "TSAMP", "FREQ", "BW"),
    "UTC_START",
)


def is_header(text: bytes) -> bool:
    """Say whether these bytes begin with the lines of a header."""
    lines = rb"(?:[\t\r -~]*\n)*?[ \t]*HDR_(?:SIZE|VERSION)\s"
    return bool(re.match(lines, text[:OPENING]))


def _begins(view: mmap.mmap, at: int) -> bool:
    """The later lines of a header would pass for one too."""
    within = re.search(
        rb"[A-Z_]{4}[ \t][\t -~]*\r?\n[\t -~]*\Z", view[max(at - 200, 0) : at]
    )
    return not within and is_header(view[at : at + OPENING])


def _find(view: mmap.mmap, start: int, stop: int) -> int | None:
    """Data can look like text, so a header is taken to open with one of its usual cards."""
    if (found := view.find(b"HDR_SIZE", start, stop)) < 0:
        return None
    before = view[max(start, found - OPENING) : found]
    opening = re.search(rb"(HEADER|HDR_VERSION)\s[\t\r\n -~]*\Z", before)
    return found - len(opening[0]) if opening else found


def _parse(view: mmap.mmap, at: int, given: Cards) -> Frame:
    if not _begins(view, at):
        raise FormatError(given.name, "it does not begin with a DADA header.")
    opening = view[at : at + OPENING]
    stated = re.search(rb"(?m)^\s*HDR_SIZE\s+(\d{1,18})", opening)
    length = given.whole("HDR_SIZE", int(stated[1]) if stated else 0)
    if not 64 <= length <= LONGEST_HEADER:
        raise FormatError(
            given.name, f"HDR_SIZE is {length}; it must be 64 to {LONGEST_HEADER}."
        )
    text, remarks = re.subn(rb"#.*", b"", view[at : at + length].partition(b"\0")[0])
    # Free text may be in any encoding, but junk elsewhere can hide a card.
    free = rb"(?m)^\s*(SOURCE|OBSERVER|TELESCOPE|COMMENT|DESCRIPTION)[ \t].*"
    if junk := re.search(rb".{0,20}[^\t\n\r -~]", re.sub(free, b"", text)):
        raise FormatError(
            given.name, f"its header at byte {at} is damaged, at {junk[0]!r}."
        )
    words = (line.split(None, 1) for line in text.decode("latin-1").split("\n"))
    cards = given.over({pair[0]: pair[1].strip() for pair in words if pair[1:]})
    cards.commented = remarks > 1  # baseband ends its own with one.
    start = at + length
    room = max(len(view) - start, 0)
    size = cards.whole("FILE_SIZE", 0)
    # It is only an upper limit for the last file of an observation, which has one header.
    if not 0 < size <= room and not at and _find(view, start, start + PEEK) is None:
        size = room
    elif not size:
        raise FormatError(
            given.name, "it has several headers, and one lacks FILE_SIZE."
        )
    return Frame(at, cards, start, size, start + size)


SYNTAX = Syntax(_begins, _find, _parse, FIXED)
