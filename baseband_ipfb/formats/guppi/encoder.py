"""Write GUPPI raw files."""

import numpy as np
from numpy.typing import ArrayLike

from ...recording.chunk import Chunk
from ...recording.description import Description
from ...recording.labels import header_word
from ...recording.position import sexagesimal
from ...recording.telescopes import tempo2_name
from ...support import clock
from ...support.arguments import whole
from ..writing.encoder import Tally, record_length
from ..writing.int8 import Int8Encoder
from .layout import CARD, GuppiLayout

#: Bytes in a block that we write, at most.
LARGEST_BLOCK = 1 << 22


def _card(key: str, value: str | float) -> str:
    """Format a card. FITS libraries would cut a float to 20 characters."""
    text = f"'{value:8}'" if isinstance(value, str) else f"{repr(value).upper():>20}"
    return f"{key:8}= {text}".ljust(CARD)


class GuppiEncoder(Int8Encoder):
    """Eight-bit blocks with no overlap, as dspsr and rawspec read them."""

    def __init__(
        self,
        given: Description,
        *,
        scale: ArrayLike | None = None,
        sideband: int | None = None,
        samples_per_frame: int | None = None,
    ) -> None:
        if not given.channelized:
            raise ValueError(
                f"{given.name}: GUPPI holds channels, and this is a timestream. "
                "Rechannelize it first, or write DADA or VDIF."
            )
        super().__init__(given, "GUPPI", scale, sideband)
        # dspsr needs two blocks, and rawspec an FFT length that divides a block's.
        spectrum_bytes = 2 * given.ninput * given.width
        most = min(max(LARGEST_BLOCK // spectrum_bytes, 8), given.length // 2)
        least = 2 if spectrum_bytes % 4 else 1  # Whole words, for baseband.
        if samples_per_frame is None:
            samples_per_frame = record_length(given.length, most, least)
        self.per_record = whole("samples_per_frame", samples_per_frame)
        if self.per_record % least:
            raise ValueError(
                f"samples_per_frame is {samples_per_frame}; with spectra of {spectrum_bytes} "
                "bytes it must be even, so that a block holds whole words."
            )
        self.layout = GuppiLayout(given.width, given.ninput, self.per_record)
        self._fixed = "".join(_card(*item) for item in self._cards().items())
        self.record_bytes = len(self._block_header(0)) + self.layout.block_bytes

    def cautions(self) -> list[str]:
        found = super().cautions()
        if self.count == 1:
            found.append(
                f"{self.given.length} spectra make one GUPPI block, and dspsr needs two. "
                "Write a longer stretch, or DADA."
            )
        if self.given.width == 1:
            found.append("dspsr takes one GUPPI channel for real samples. Write DADA.")
        return found

    def _cards(self) -> dict[str, str | float]:
        given, labels = self.given, self.given.labels
        _, day, second, fraction = clock.to_civil(given.start)
        ra, dec = sexagesimal(labels.position)
        return {
            "BACKEND": "GUPPI",
            "FRONTEND": "unknown",
            "TELESCOP": header_word(tempo2_name(given.antenna_field)),
            "SRC_NAME": header_word(labels.source),
            "RA_STR": ra,
            "DEC_STR": dec,
            "OBS_MODE": "RAW",
            "FD_POLN": "CIRC" if given.basis == "circular" else "LIN",
            "OBSFREQ": self.centre,
            "OBSBW": self.width,
            "CHAN_BW": self.sideband * float(given.rate) / 1e6,
            "CHAN_DM": given.processing.dm,
            "TBIN": float(1 / given.rate),
            "STT_IMJD": day,
            "STT_SMJD": second,
            "STT_OFFS": float(fraction),
            **self.layout.to_cards(),
            **self.label_cards(),
            **self.written.processing_cards(),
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
