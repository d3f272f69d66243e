"""DADA, as dspsr reads it."""

from typing import Any

import numpy as np

from .. import clock
from ..streams.base import Stream
from .cards import channel_grid, position, require_polarizations, word
from .encoder import Tally
from .int8 import Int8Encoder

__all__ = ["DadaEncoder"]


class DadaEncoder(Int8Encoder):
    """Eight-bit samples in the order time, channel, polarization."""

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
        require_polarizations(stream, "DADA")
        if stream._channelized:
            self.order, sky = channel_grid(stream, "DADA", stream._sideband)
            nchan, centre, width = (
                len(sky),
                sky.mean(),
                len(sky) * float(self.rate) / 1e6,
            )
        else:
            low, high = stream._extent()
            nchan, centre, width = 1, (low + high) / 2e6, (high - low) / 1e6
        ndim, (ra, dec) = 1 + stream.complex_data, position(coordinates)
        sample = nchan * stream._ninput * ndim
        # Readers take the payload in words of four bytes.
        self._divide(4 // np.gcd(sample, 4).item())
        self.record_bytes = sample * self.per_record
        # dspsr adds PICOSECONDS to whole seconds; baseband reads MJD_START alone.
        utc, day, _, fraction = clock.to_civil(self.start)
        midnight = clock.from_mjd(day)
        of_day = (self.start - midnight) / (clock.from_mjd(day + 1) - midnight)
        cards = {
            "HEADER": "DADA",
            "HDR_VERSION": "1.0",
            "HDR_SIZE": 4096,
            "DADA_VERSION": "1.0",
            "FILE_SIZE": self.count * self.record_bytes,
            "OBS_OFFSET": 0,
            "UTC_START": utc.replace("T", "-"),
            "PICOSECONDS": int(fraction * 10**12),
            "MJD_START": f"{day}.{int(of_day * 10**18):018d}",
            "INSTRUMENT": "baseband_ipfb",
            "TELESCOPE": word("telescope", telescope),
            "SOURCE": word("source", source),
            "RA": ra,
            "DEC": dec,
            "FREQ": float(centre),
            "BW": stream._sideband * width,
            "TSAMP": float(10**6 / self.rate),
            "NBIT": 8,
            "NDIM": ndim,
            "NPOL": stream._ninput,
            "NCHAN": nchan,
            "ORDER": "TFP",
        }
        text = "".join(f"{key:12} {value}\n" for key, value in cards.items())
        self.header = text.encode().ljust(4096, b"\0")
        self._level(scale)

    def encode(self, first: int, last: int) -> tuple[np.ndarray, Tally]:
        counts, tally = self._counts(first, last)
        return counts.view(f"i{counts.shape[3]}").swapaxes(1, 2), tally
