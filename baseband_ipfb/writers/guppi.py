"""GUPPI raw, as dspsr reads it."""

from typing import Any

import numpy as np
from astropy.io import fits

from .. import clock
from ..streams.base import Stream
from .cards import channel_grid, position, word
from .encoder import Tally
from .int8 import Int8Encoder

__all__ = ["GuppiEncoder"]

LARGEST_BLOCK = 1 << 22  # Bytes.


class GuppiEncoder(Int8Encoder):
    """Blocks of eight-bit samples in the order channel, time, polarization."""

    def __init__(
        self,
        stream: Stream,
        first: int,
        last: int,
        *,
        scale: Any = None,
        source: str = "unknown",
        telescope: str = "unknown",
        coordinates: Any = None,
    ) -> None:
        super().__init__(stream, first, last)
        self.order, sky = channel_grid(stream, "GUPPI", stream._sideband)
        spectrum, (ra, dec) = 2 * stream._ninput * len(sky), position(coordinates)
        # Take the block length, near the largest, that leaves the fewest spectra over.
        most = min(max(LARGEST_BLOCK // spectrum, 8), last - first)
        lengths = [n for n in range(most, most // 2, -1) if n * spectrum % 4 == 0]
        self._divide(min(lengths or [2], key=lambda n: (last - first) % n))
        _, day, second, fraction = clock.to_civil(self.start)
        step = stream._sideband * float(self.rate) / 1e6
        circular = stream._labels is not None and stream._labels.flat[0] in ("L", "R")
        cards = {
            "BACKEND": "GUPPI",
            "FRONTEND": "unknown",
            "TELESCOP": word("telescope", telescope),
            "SRC_NAME": word("source", source),
            "RA_STR": ra,
            "DEC_STR": dec,
            "OBS_MODE": "RAW",
            "FD_POLN": "CIRC" if circular else "LIN",
            "OBSFREQ": float(sky.mean()),
            "OBSBW": step * len(sky),
            "CHAN_BW": step,
            "OBSNCHAN": len(sky),
            "NPOL": 2 * stream._ninput,
            "NBITS": 8,
            "TBIN": float(1 / self.rate),
            "STT_IMJD": day,
            "STT_SMJD": second,
            "STT_OFFS": float(fraction),
            "PKTFMT": "1SFA",
            "PKTSIZE": spectrum,
            "OVERLAP": 0,
            "BLOCSIZE": spectrum * self.per_record,
        }
        self._fixed = "".join(_card(*item) for item in cards.items())
        self.record_bytes = len(self._header(0)) + spectrum * self.per_record
        self._level(scale)

    def _header(self, block: int) -> np.ndarray:
        text = self._fixed + _card("PKTIDX", block * self.per_record) + "END".ljust(80)
        return np.frombuffer(text.encode(), np.uint8)

    def encode(self, first: int, last: int) -> tuple[np.ndarray, Tally]:
        counts, tally = self._counts(first, last)
        blocks = counts.view(np.int16).reshape(last - first, -1, *counts.shape[1:3])
        payloads = blocks.transpose(0, 3, 1, 2).reshape(last - first, -1)
        headers = [self._header(block) for block in range(first, last)]
        return np.hstack(
            [headers, np.ascontiguousarray(payloads).view(np.uint8)]
        ), tally


def _card(key: str, value: Any) -> str:
    if isinstance(value, float):  # Astropy would cut it to 20 characters.
        return f"{key:8}= {repr(value).upper():>20}".ljust(80)
    return fits.Card(key, value).image
