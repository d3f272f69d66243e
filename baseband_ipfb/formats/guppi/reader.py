"""Read GUPPI raw files."""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...bank.quantizer import Quantizer, uniform
from ...recording.description import Backend, Description
from ...recording.joining import in_band, readable
from ...recording.processing import Processing
from ...recording.recording import FormatError, Recording, caution
from ..lofar import PER_PACKET
from ..reading.cards import Cards
from ..reading.frames import Frame, Frames, check_date, consensus, left_out, placed
from ..reading.hints import Hints
from ..reading.tuning import MEGA, Tuning, claim, tune
from . import dialect
from .blocks import TWO_BIT_LEVELS, Blocks
from .layout import GuppiLayout
from .syntax import FIRST_CARD, SYNTAX

#: Packet formats that are known to be stored as `GuppiLayout` says.
FAMILIAR = ("1SFA", "SIMPLE", "GUPPI", "SPEAD", "ATASNAPV", "S6", "S6MB")
#: Thresholds midway between the levels, for want of the writer's own.
TWO_BITS = Quantizer(
    TWO_BIT_LEVELS[::-1], np.array([-1, 0, 1]) * TWO_BIT_LEVELS[:2].mean()
)


class File(NamedTuple):
    """The blocks of a file: those of the usual size, and any short last one."""

    path: Path
    groups: list[list[Frame]]
    cards: Cards

    @property
    def counters(self) -> list[int]:
        blocks = (block for group in self.groups for block in group)
        return [n for n in map(_counter, blocks) if n is not None]


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file begins with a FITS-like card."""
    return bool(FIRST_CARD.match(head))


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open the files of one or more nodes. An absent block is missing data."""
    files = readable(paths, partial(_scan, hints=hints))
    opened = readable(files, partial(_read_file, steps=_steps(files), hints=hints))
    parts = [part for parts, _ in opened for part in parts]
    return in_band(parts, overlap=opened[0][1].overlap)


def adopt(recording: Recording, hints: Hints) -> Recording:
    """Baseband decodes eight bits to whole numbers."""
    why = (
        "baseband decodes it here, and the bank is only taken from a file that we read"
    )
    return recording.described(
        backend=Backend(quantizer=uniform(255), share=True, why=why)
    )


def _scan(path: Path, hints: Hints) -> File:
    groups = SYNTAX.scan(path, hints)
    file = File(path, groups, consensus(groups[0]))
    if not file.counters:
        groups[0][0].cards.whole("PKTIDX")  # Raises, and says why.
    return file


def _counter(block: Frame) -> int | None:
    try:
        return block.cards.whole("PKTIDX")
    except FormatError:
        return None


def _steps(files: Sequence[File]) -> list[int]:
    """Return the steps of ``PKTIDX`` between the blocks of each node's scan."""
    scans: dict[tuple, set[int]] = {}
    for file in files:
        scan = tuple(
            map(file.cards.get, ("OBSFREQ", "STT_IMJD", "STT_SMJD", "STT_OFFS"))
        )
        scans.setdefault(scan, set()).update(file.counters)
    return [b - a for counters in scans.values() for a, b in pairwise(sorted(counters))]


def _read_file(
    file: File, steps: list[int], hints: Hints
) -> tuple[list[Recording], GuppiLayout]:
    path, groups, cards = file
    notes: list[str] = []
    npol = dialect.polarizations(cards, steps, notes)
    layouts = [GuppiLayout.from_cards(cards, npol, group[0].size) for group in groups]
    usual = layouts[0]
    tuning = _tuning(cards, usual.nchan, hints)
    rate = hints.rate or tuning.rate
    first = file.counters[0]
    unit, zero = dialect.timing(cards, usual, steps, first, tuning.rate, hints, notes)
    blocks = [block for group in groups for block in group]
    firsts = [None if n is None else n * unit for n in map(_counter, blocks)]
    blocks, spectra = placed(path, blocks, firsts, usual.stride)
    notes += (*tuning.notes, *left_out(path, blocks), *_check_packets(cards, blocks))

    processing = Processing.from_cards(cards, zero)
    notes += processing.notes()
    labels = cards.labels()
    feeds = labels.feeds(npol)
    preset, why = dialect.preset(cards, tuning.rate)
    origin = cards.whole("PKTSTART", 0) * unit if hints.rate else 0
    parts = []
    for layout in layouts:
        own = [i for i, block in enumerate(blocks) if block.size == layout.block_bytes]
        if not own:
            continue
        positions = [blocks[i].start for i in own]
        frames = Frames.listed(
            path, [spectra[i] for i in own], positions, layout.per_block
        )
        # The user's rate counts from the stated start.
        start = zero + origin / tuning.rate + (spectra[own[0]] - origin) / rate
        description = Description(
            name=str(path),
            format="guppi",
            length=frames.length,
            input_shape=(layout.nants, npol) if layout.nants > 1 else (npol,),
            nchan=layout.nchan,
            rate=rate,
            start=check_date(path, start),
            frequency=tuning.frequency,
            sideband=tuning.sideband,
            polarization=None if feeds is None else np.tile(feeds, layout.nants),
            labels=labels,
            processing=processing,
            paths=(frames.path,),
            bps=layout.bps,
            header0=blocks[0].cards,
            notes=tuple(notes),
            backend=Backend(
                quantizer=_quantizer(layout), share=True, preset=preset, why=why
            ),
        )
        lossy = np.array([_lossy(blocks[i].cards) for i in own])
        payloads = Blocks(layout, frames, lossy, _heap(cards, layout))
        parts.append(Recording(description, payloads.fetch))
    return parts, usual


def _tuning(cards: Cards, nchan: int, hints: Hints) -> Tuning:
    cards.number("TBIN")  # It must be there.
    rates = [claim(cards, "TBIN", 1, -1)]
    spacings = [
        claim(cards, "OBSBW", Fraction(MEGA, nchan)),
        claim(cards, "CHAN_BW", MEGA),
    ]
    centre = cards.number("OBSFREQ") * MEGA if "OBSFREQ" in cards else None
    tuning = tune(cards, hints, nchan, rates, spacings, centre)
    if tuning.frequency is None or not {"FECENTER", "FENCHAN", "SCHAN"} <= cards.keys():
        return tuning
    # MeerKAT's recorder also says which of the F-engine's channels these are.
    channels = cards.whole("SCHAN") + np.arange(nchan) - cards.whole("FENCHAN") / 2
    spacing = tuning.sideband * float(tuning.rate)
    numbered = cards.number("FECENTER") * MEGA + spacing * channels
    stated = claim(cards, "OBSFREQ", MEGA)
    if "OBSFREQ" in cards.given or stated is None:
        return tuning
    if stated.allows(Fraction(numbered.mean()), 1e-12):
        return tuning._replace(frequency=numbered)
    message = (
        f"FECENTER and SCHAN put its centre at {numbered.mean() / MEGA:.6f} MHz, but "
        f"OBSFREQ is {cards['OBSFREQ']}. Taking OBSFREQ; overrule it with "
        "header={'OBSFREQ': ...}."
    )
    return tuning._replace(notes=(*tuning.notes, caution(cards.name, message)))


def _quantizer(layout: GuppiLayout) -> Quantizer | None:
    if layout.floating:
        return None
    return TWO_BITS if layout.bps == 2 else uniform(2**layout.bps - 1)


def _lossy(cards: Cards) -> bool:
    key = "DROPBLK" if dialect.from_lofar(cards) else "NDROP"
    return any(digit in "123456789" for digit in cards.get(key, ""))


def _heap(cards: Cards, layout: GuppiLayout) -> int:
    """Return the spectra in a packet, where packets hold only some of the channels."""
    heap = (
        PER_PACKET if dialect.from_lofar(cards) else cards.whole("HNTIME", 1, least=1)
    )
    return 1 if layout.stride % heap else heap


def _check_packets(cards: Cards, blocks: list[Frame]) -> tuple[str, ...]:
    order = cards.get("PKTFMT", "1SFA")
    if order not in FAMILIAR:
        message = (
            f"PKTFMT {order!r} is unfamiliar; reading it channel by channel, as 1SFA."
        )
    elif order == "ATASNAPV" and (lossy := sum(_lossy(b.cards) for b in blocks)):
        message = (
            f"{lossy} of its {len(blocks)} blocks lost packets. The ATA's recorder leaves "
            "old data in their place, which cannot be told from good data."
        )
    else:
        return ()
    return (caution(cards.name, message),)
