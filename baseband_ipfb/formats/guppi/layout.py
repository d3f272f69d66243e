"""GUPPI raw files, as GUPPI, PUPPI, VEGAS and Breakthrough Listen write them.

A file is a run of blocks: 80-character cards up to ``END``, and then a payload.
"""

from dataclasses import dataclass
from typing import Self

from ..cards import Cards
from ..codes import SIGNED
from ..recording import FormatError

__all__ = ["Layout"]

CARD = 80  # Bytes.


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
