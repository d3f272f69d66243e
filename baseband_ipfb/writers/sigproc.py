"""SIGPROC filterbank files, with only the keys that every search program knows."""

import struct
from typing import Any

import numpy as np

from .. import clock
from ..arguments import choice, whole
from ..streams.base import Stream
from ..streams.power import mean_power
from .cards import channel_grid, position, word
from .encoder import Encoder, Tally, as_scale, robust_sigma

__all__ = ["SigprocEncoder"]

TELESCOPES = {
    **{"arecibo": 1, "nancay": 3, "parkes": 4, "jodrell": 5, "gbt": 6, "gmrt": 7},
    **{"effelsberg": 8, "ata": 9, "lofar": 11, "chime": 20, "mwa": 30, "meerkat": 64},
}
#: At eight bits, the count of a channel's median, and its scatter.
MEDIAN, SCATTER = 64, 16


class SigprocEncoder(Encoder):
    """Power, summed over polarizations and averaged in time, by falling frequency."""

    def __init__(
        self,
        stream: Stream,
        first: int,
        last: int,
        *,
        average: int = 1,
        bps: int = 32,
        scale: Any = None,
        source: str = "unknown",
        telescope: str = "unknown",
        coordinates: Any = None,
    ) -> None:
        super().__init__(stream, first, last)
        self.order, sky = channel_grid(stream, "a filterbank file", -1)
        self.bps, step = choice("bps", bps, (8, 32)), float(self.rate) / 1e6
        self._divide(whole("average", average))
        self.rate, self.shape = self.rate / average, (self.count, len(sky))
        self.record_bytes = len(sky) * bps // 8
        _, day, second, fraction = clock.to_civil(self.start)
        ra, dec = (float(text.replace(":", "")) for text in position(coordinates))
        keys = {
            "source_name": word("source", source),
            "telescope_id": TELESCOPES.get(str(telescope).lower(), 0),
            "machine_id": 0,
            "data_type": 1,
            "src_raj": ra,
            "src_dej": dec,
            "fch1": float(sky[0]),
            "foff": -step,
            "nchans": len(sky),
            "nbits": int(bps),
            "nifs": 1,
            "tstart": float(day + (second + fraction) / clock.DAY),
            "tsamp": float(1 / self.rate),
        }
        fields = [
            "HEADER_START",
            *(x for item in keys.items() for x in item),
            "HEADER_END",
        ]
        self.header = b"".join(map(_pack, fields))
        if scale is not None:
            self.scale = as_scale(scale, (len(sky),))
        if bps == 8 and self.count:
            power = self._probe(self._power, self.count, stream._sample_bytes * average)
            self.median = robust_sigma(power) * 0.6745
            if self.scale is None:
                sigma = robust_sigma(power - self.median)
                self.scale = (SCATTER / np.where(sigma > 0, sigma, np.inf)).astype("f4")

    def _power(self, first: int, last: int) -> np.ndarray:
        """Return the mean power of these records, in the stream's order of channels."""
        start, _ = self._range(first, last)
        return mean_power(self.stream, start, last - first, self.per_record)

    def encode(self, first: int, last: int) -> tuple[np.ndarray, Tally]:
        power, clipped = self._power(first, last), 0
        missing = self._missing(first, last, power)
        if self.bps == 8:
            power = np.rint((power - self.median) * self.scale + MEDIAN)
            clipped = int(np.count_nonzero((power < 0) | (power > 255)))
            power = np.nan_to_num(power, nan=MEDIAN).clip(0, 255).astype(np.uint8)
        elif self.scale is not None:
            power *= self.scale
        if missing:
            power = np.nan_to_num(power, posinf=0)
        if (np.diff(self.order) != 1).any():
            power = power[:, self.order]
        return power, Tally(power.size, clipped, missing)


def _pack(value: Any) -> bytes:
    if isinstance(value, str):
        return struct.pack("<i", len(value)) + value.encode()
    return struct.pack("<i" if isinstance(value, int) else "<d", value)
