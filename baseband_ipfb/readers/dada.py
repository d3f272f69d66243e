"""Channelized 8-bit DADA files, including MeerKAT's beamformer heaps."""

import re
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .. import clock
from ..core.quantizer import uniform
from .base import SIGNED, Decoder, FormatError, read_at, unpacker
from .frames import Cards, FrameFile

__all__ = ["DadaFile", "sniff"]

HEAP = 256  # Spectra in a MeerKAT heap; its header does not say.
LONGEST_HEADER = 1 << 20
FIXED = (
    *("HDR_SIZE", "FILE_SIZE", "NCHAN", "NPOL", "NBIT", "TSAMP", "FREQ", "BW"),
    "UTC_START",
)


def sniff(head: bytes, size: int) -> bool:
    """Say whether a file begins with the lines of a DADA header."""
    return bool(
        re.match(rb"(?:[\t\r -~]*\n)*?[ \t]*HDR_(?:SIZE|VERSION)\s", head[:8192])
    )


class DadaFile(FrameFile):
    """One DADA file, which may hold several frames of header and payload."""

    format = "dada"
    bps = 8
    quantizer = uniform(255)

    def __init__(self, path: Path, rate: Fraction | None) -> None:
        size = self._locate_file(path)
        with path.open("rb") as file:
            cards = self._cards(file)
            if cards is None:
                raise self._error("it does not begin with a DADA header.")
            self.header0 = cards
            self._describe(cards, size - file.tell())
            self.rate = rate or self.rate
            self._scan(file, size)

    def _cards(self, file: BinaryIO) -> Cards | None:
        """Read a header and move to its payload; return None if none is here."""
        start, text = file.tell(), file.read(8192)
        if not sniff(text, 0):
            return None
        stated = re.search(rb"^\s*HDR_SIZE\s+(\d{1,18})", text, re.MULTILINE)
        size = int(stated[1]) if stated else 0
        if not 64 <= size <= LONGEST_HEADER:
            raise self._error(f"HDR_SIZE is {size}; it must be 64 to {LONGEST_HEADER}.")
        file.seek(start)
        text = re.sub(rb"#.*", b"", file.read(size).partition(b"\0")[0])
        file.seek(start + size)
        # Free text may be in any encoding, but junk elsewhere can hide a card.
        free = rb"(?m)^\s*(SOURCE|OBSERVER|TELESCOPE|COMMENT|DESCRIPTION)[ \t].*"
        if junk := re.search(rb".{0,20}[^\t\n\r -~]", re.sub(free, b"", text)):
            raise self._error(f"its header at byte {start} is damaged, at {junk[0]!r}.")
        words = (line.split(None, 1) for line in text.decode("latin-1").split("\n"))
        cards = Cards((pair[0], pair[1].strip()) for pair in words if len(pair) == 2)
        cards.name = self.name
        return cards

    def _describe(self, cards: Cards, room: int) -> None:
        ndim, nbit = cards.whole("NDIM", 1), cards.number("NBIT")
        order = cards.get("ORDER", "TPF")
        self._instrument = cards.get("INSTRUMENT", "")
        self._heap = HEAP if self._instrument.startswith("MKBF") else 1
        if (ndim, nbit) != (2, 8) or (
            self._heap == 1 and order not in ("TPF", "TFP", "TF")
        ):
            raise self._error(
                f"it has NDIM {ndim}, NBIT {nbit:g} and ORDER {order}; complex 8-bit "
                "spectra (NDIM 2, NBIT 8) in order TPF or TFP are supported."
            )
        self.nchan, npol = cards.whole("NCHAN", least=1), cards.whole("NPOL", least=1)
        self.input_shape, self._spectrum = (npol,), 2 * npol * self.nchan
        if room < self._heap * self._spectrum:
            raise self._error(
                f"{max(room, 0)} bytes follow its header, and the least that can be "
                f"read is {self._heap * self._spectrum}."
            )
        # Bytes from one polarization to the next, and from one channel to the next.
        self._strides = (2 * self._heap * self.nchan, 2 * self._heap)
        if order == "TFP" and self._heap == 1:
            self._strides = (2, 2 * npol)
        centre = cards.number("FREQ") if "FREQ" in cards else None
        self.rate = self._tune(
            cards.number("TSAMP") / 1e6, centre, cards.number("BW", 0)
        )
        if self._heap > 1 and "ADC_SAMPLE_RATE" in cards:
            self.nfft = round(cards.number("ADC_SAMPLE_RATE") / self.rate)
            first = cards.whole("START_CHANNEL", 0)
            if cards.whole("END_CHANNEL", 0) - first + 1 == self.nchan:
                self.channels = first + np.arange(self.nchan)

    def _scan(self, file: BinaryIO, size: int) -> None:
        first, unit = self.header0, self._heap * self._spectrum
        room = size - file.tell()
        # FILE_SIZE is only an upper limit for the last file of an observation.
        payload = min(first.whole("FILE_SIZE", 0) or room, room)
        self.per_frame = payload // unit * self._heap
        if payload < room and payload % unit:
            raise self._error(f"FILE_SIZE {payload} is not a multiple of {unit} bytes.")
        payload -= payload % unit
        cards: Cards | None = first
        firsts, positions, end = [], [], 0
        while cards is not None and file.tell() + payload <= size:
            offset = cards.whole("OBS_OFFSET", 0)
            if offset % unit or any(cards.get(key) != first.get(key) for key in FIXED):
                raise self._error(
                    f"the header at byte {end} differs from the first in one of "
                    f"{', '.join(FIXED)}, or its OBS_OFFSET {offset} is not a multiple of {unit}."
                )
            firsts.append(offset // self._spectrum)
            positions.append(file.tell())
            end = file.seek(payload, 1)
            cards = self._cards(file)
        try:
            self.start = _epoch(first) + firsts[0] / self.rate
        except FormatError:
            raise
        except ValueError as error:
            raise self._error(f"cannot read its start time: {error}.") from None
        self._index(firsts, positions, size - end)

    def _fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        heap = self._heap
        lo, hi = start - start % heap, stop + -stop % heap
        raw = np.empty((hi - lo, self._spectrum), np.uint8)
        heaps, within = np.divmod(np.arange(hi - lo), heap)
        if self._instrument == "MKBFRo":  # Consecutive spectra are swapped in pairs.
            within ^= 1
        places = heaps * heap * self._spectrum + 2 * within
        starts = np.full((hi - lo, len(inputs)), -1)
        for frame, first, _, rows in self._spans(lo, hi):
            read_at(
                self.paths[0], self.positions[frame] + first * self._spectrum, raw[rows]
            )
            starts[rows] = 8 * (places[rows, None] + self._strides[0] * inputs)
        return unpacker(raw, lo, starts, 8 * self._strides[1] * columns, 8, SIGNED[8])


def _epoch(cards: Cards) -> Fraction:
    """Return the instant from which ``OBS_OFFSET`` counts."""
    utc = mjd = None
    if "UTC_START" in cards:
        second, _, decimals = cards["UTC_START"].partition(".")
        utc = clock.from_text(second)
        if "PICOSECONDS" in cards:
            return utc + Fraction(cards.whole("PICOSECONDS", least=-(10**12)), 10**12)
        utc += _decimal(decimals)
    if "MJD_START" in cards:
        day, _, decimals = cards["MJD_START"].partition(".")
        mjd = clock.from_mjd(int(day))
        mjd += _decimal(decimals) * (clock.from_mjd(int(day) + 1) - mjd)
    if utc is None or mjd is None:
        if (either := utc if mjd is None else mjd) is None:
            raise ValueError("it has neither UTC_START nor MJD_START")
        return either
    # UTC_START is exact unless MJD_START adds to it more than its own rounding.
    rounding = Fraction(86400, 10 ** min(len(decimals), 15))
    if abs(mjd - utc) > 1 + rounding:
        raise ValueError(f"UTC_START and MJD_START differ by {float(mjd - utc):.3g} s")
    return utc if abs(mjd - utc) <= rounding else mjd


def _decimal(digits: str) -> Fraction:
    return Fraction(int(digits or 0), 10 ** len(digits))
