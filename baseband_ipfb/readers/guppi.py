"""GUPPI raw files, as GUPPI, PUPPI, VEGAS and Breakthrough Listen write them."""

import re
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .. import clock
from ..core.quantizer import uniform
from .base import MISSING, SIGNED, Decoder, read_at, unpacker
from .frames import Cards, FrameFile

__all__ = ["GuppiFile", "sniff"]

MOST_CARDS = 2560
#: Cards that must not change from block to block.
FIXED = (
    *("BLOCSIZE", "OBSNCHAN", "NPOL", "NBITS", "OVERLAP", "PKTSIZE", "PKTFMT", "TBIN"),
    *("OBSFREQ", "OBSBW", "STT_IMJD", "STT_SMJD", "STT_OFFS", "DIRECTIO"),
)


def sniff(head: bytes, size: int) -> bool:
    """Say whether a file begins with a FITS-like card."""
    return bool(re.match(rb"[A-Z_][A-Z0-9_ -]{7}=[ -~]{71}", head))


class GuppiFile(FrameFile):
    """One GUPPI file. A block absent from the ``PKTIDX`` sequence is missing data."""

    format = "guppi"
    share = True

    def __init__(self, path: Path, rate: Fraction | None) -> None:
        size = self._locate_file(path)
        with path.open("rb") as file:
            cards = self._cards(file)
            if cards is None:
                raise self._error(
                    f"no END card closes a GUPPI header in {MOST_CARDS} cards."
                )
            self.header0 = cards
            self._describe(cards, size - file.tell())
            self.rate = rate or self.rate
            self._scan(file, size)

    def _cards(self, file: BinaryIO) -> Cards | None:
        """Read a header and move to its payload; return None if none is here."""
        cards, start = Cards(), file.tell()
        cards.name = self.name
        for count in range(1, MOST_CARDS):
            card = file.read(80).decode("latin-1")
            if card.rstrip() == "END":
                extra = -80 * count % 512 if cards.whole("DIRECTIO", 0) else 0
                file.seek(start + 80 * count + extra)
                return cards
            if len(card) < 80 or card[8] not in "= ":
                break
            value = card[9:].strip()
            value = (
                value[1:].partition("'")[0]
                if value[:1] == "'"
                else value.partition("/")[0]
            )
            cards[card[:8].strip()] = value.strip()
        return None

    def _describe(self, cards: Cards, room: int) -> None:
        self._block = cards.whole("BLOCSIZE", least=1)
        if self._block > room:
            raise self._error(
                f"its first block needs {self._block} bytes and only {max(room, 0)} follow."
            )
        self.nchan, self.bps = cards.whole("OBSNCHAN", least=1), cards.whole("NBITS", 8)
        npol = cards.whole("NPOL")
        if self.bps not in SIGNED or npol not in (2, 4) or cards.whole("NANTS", 1) != 1:
            raise self._error(
                f"it has NBITS {self.bps}, NPOL {npol} and NANTS {cards.get('NANTS', 1)}; "
                "NBITS 4, 8 or 16, NPOL 2 or 4 and one antenna are supported."
            )
        self.input_shape = (npol // 2,)
        self._sample = npol * self.bps // 8  # Bytes per channel and spectrum.
        self.per_frame, rest = divmod(self._block, self._sample * self.nchan)
        self.overlap = cards.whole("OVERLAP", 0)
        if rest or self.overlap >= self.per_frame:
            raise self._error(
                f"BLOCSIZE {self._block} is not a whole number of {self.nchan}-channel "
                f"spectra greater than OVERLAP {self.overlap}."
            )
        layout = cards.get("PKTFMT", "1SFA")
        self._time_first = layout == "SIMPLE"
        if layout not in ("1SFA", "SIMPLE"):
            self._warn(
                f"PKTFMT {layout!r} is unfamiliar; reading it channel by channel, as 1SFA."
            )
        self.quantizer = uniform(2**self.bps - 1)
        width = cards.number("OBSBW", cards.number("CHAN_BW", 0) * self.nchan)
        if width * cards.number("CHAN_BW", width) < 0:
            raise self._error(
                "OBSBW and CHAN_BW differ in sign, so the sideband is unknown."
            )
        centre = cards.number("OBSFREQ") if "OBSFREQ" in cards else None
        self.rate = self._tune(cards.number("TBIN"), centre, width)
        labels = {"LIN": ["X", "Y"], "CIRC": ["L", "R"]}.get(cards.get("FD_POLN", ""))
        if labels and npol == 4:
            self.polarization = np.array(labels)

    def _scan(self, file: BinaryIO, size: int) -> None:
        first = self.header0
        if "PIPERBLK" in first:
            per_index = Fraction(
                self.per_frame - self.overlap, first.whole("PIPERBLK", least=1)
            )
        else:
            per_index = Fraction(
                first.whole("PKTSIZE", least=1), self._sample * self.nchan
            )
        cards: Cards | None = first
        firsts, positions, lossy, end = [], [], [], 0
        while cards is not None and file.tell() + self._block <= size:
            for key in FIXED:
                if cards.get(key) != first.get(key):
                    raise self._error(
                        f"{key} changes from {first.get(key)} to {cards.get(key)} at byte "
                        f"{end}. Split the file there."
                    )
            firsts.append(int(cards.whole("PKTIDX") * per_index))
            positions.append(file.tell())
            lossy.append(cards.number("NDROP", 0) > 0)
            end = file.seek(self._block, 1)
            cards = self._cards(file)
        self._lossy = np.array(lossy)
        try:
            day = clock.from_mjd(first.whole("STT_IMJD"))
        except ValueError as error:
            raise self._error(f"STT_IMJD is not a date: {error}.") from None
        within = clock.exact(first.number("STT_SMJD")) + clock.exact(
            first.number("STT_OFFS", 0)
        )
        self.start = day + within + firsts[0] / self.rate
        self._index(firsts, positions, size - end)

    def _fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        count, sample = stop - start, self._sample
        present, lossy = np.zeros((2, count), bool)
        if self._time_first:
            raw = np.empty((count, self.nchan * sample), np.uint8)
            stride, offsets = raw.strides[0], columns * sample
        else:  # The odd length keeps the channels from colliding in the cache.
            raw = np.empty((len(columns), (count + 15) | 16, sample), np.uint8)
            stride, offsets = sample, np.arange(len(columns)) * raw.strides[0]
        # Later blocks overwrite the overlap of earlier ones, so each spectrum counts once.
        for frame, lo, _, rows in self._spans(start, stop):
            position = int(self.positions[frame]) + lo * stride
            present[rows], lossy[rows] = True, self._lossy[frame]
            if self._time_first:
                read_at(self.paths[0], position, raw[rows])
            else:
                places = position + columns * self.per_frame * sample
                read_at(self.paths[0], places, raw[:, rows])
        starts = 8 * stride * np.arange(count)[:, None] + 2 * self.bps * inputs
        starts[~present] = -1
        inner = unpacker(raw, start, starts, 8 * offsets, self.bps, SIGNED[self.bps])

        def decode(t: int, out: np.ndarray) -> None:
            inner(t, out)
            # The recorder fills lost packets with zeros, and counts them in NDROP.
            out[lossy[t - start :][: len(out)] & ~out.any((1, 2))] = MISSING

        return decode if lossy.any() else inner
