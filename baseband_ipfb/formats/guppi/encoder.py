"""Write GUPPI raw files."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ...support import clock
from ..description import Description
from ..encoder import Chunk, Tally
from ..int8 import Int8Encoder
from ..labels import header_word, sexagesimal
from .layout import CARD, Layout

__all__ = ["GuppiEncoder"]

#: Bytes in a block that we write, at most.
LARGEST_BLOCK = 1 << 22


def _card(key: str, value: str | float) -> str:
    """Format a card. FITS libraries would cut a float to 20 characters."""
    text = f"'{value:8}'" if isinstance(value, str) else f"{repr(value).upper():>20}"
    return f"{key:8}= {text}".ljust(CARD)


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
