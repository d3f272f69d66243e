"""GUPPI raw files.

A file is a run of blocks: 80-character cards up to ``END``, and then a payload.
"""

from dataclasses import dataclass
from typing import Self

from ...recording.recording import FormatError
from ..reading.cards import Cards

CARD = 80  # Bytes.


@dataclass(frozen=True)
class GuppiLayout:
    """A payload: ``(antenna, channel, time, polarization, part)``, unless ``time_first``."""

    nchan: int
    npol: int
    per_block: int
    bps: int = 8
    #: Spectra at the end of a block that recur at the start of the next.
    overlap: int = 0
    time_first: bool = False
    nants: int = 1
    floating: bool = False

    @property
    def sample_bytes(self) -> int:
        """Size of one channel of one spectrum of one antenna."""
        return self.npol * self.bps // 4

    @property
    def spectrum_bytes(self) -> int:
        return self.nants * self.nchan * self.sample_bytes

    @property
    def block_bytes(self) -> int:
        return self.per_block * self.spectrum_bytes

    @property
    def stride(self) -> int:
        """Spectra from the start of one block to that of the next."""
        return self.per_block - self.overlap

    def to_cards(self) -> dict[str, str | float]:
        return {
            "OBSNCHAN": self.nants * self.nchan,
            "NPOL": 1 if self.npol == 1 else 4,  # Readers disagree about 2.
            "NBITS": self.bps,
            "PKTFMT": "SIMPLE" if self.time_first else "1SFA",
            "PKTSIZE": self.spectrum_bytes,
            "OVERLAP": self.overlap,
            "BLOCSIZE": self.block_bytes,
        }

    @classmethod
    def from_cards(cls, cards: Cards, npol: int, size: int) -> Self:
        """Return the layout of a payload of ``size`` bytes."""
        total = cards.whole("OBSNCHAN", least=1)
        nants = cards.whole("NANTS", 1, least=1)
        bps = cards.whole("NBITS", 8)
        floating = bps == 32 or cards.get("DATATYPE") == "FLOAT"
        if bps not in ((16, 32) if floating else (2, 4, 8, 16)) or npol * bps < 4:
            raise FormatError(
                cards.name,
                f"it has NBITS {bps} and NPOL {cards['NPOL']}. Integers of 4, 8 or 16 bits, "
                "floats of 16 or 32, and two polarizations of 2 bits are supported.",
            )
        if total % nants:
            raise FormatError(
                cards.name, f"OBSNCHAN {total} is not a multiple of NANTS {nants}."
            )
        per_block, rest = divmod(size, total * npol * bps // 4)
        overlap = cards.whole("OVERLAP", 0)
        if rest or overlap >= per_block:
            raise FormatError(
                cards.name,
                f"BLOCSIZE {size} is not a whole number of {total}-channel "
                f"spectra greater than OVERLAP {overlap}.",
            )
        time_first = cards.get("PKTFMT") == "SIMPLE" or cards.get("CHANMAJ") == "1"
        return cls(
            total // nants, npol, per_block, bps, overlap, time_first, nants, floating
        )
