"""SIGPROC filterbank files, with only the keys that every search program knows."""

import struct

import numpy as np
from numpy.typing import ArrayLike

from ..support import clock
from ..support.arguments import choice
from .description import Description
from .encoder import (
    Chunk,
    Encoder,
    Take,
    Tally,
    as_scale,
    channel_order,
    robust_sigma,
    typical_rows,
)
from .format import Format
from .labels import header_word, sexagesimal

__all__ = ["FORMAT"]

TELESCOPES = {
    **{"arecibo": 1, "nancay": 3, "parkes": 4, "jodrell": 5, "gbt": 6, "gmrt": 7},
    **{"effelsberg": 8, "ata": 9, "lofar": 11, "chime": 20, "mwa": 30, "meerkat": 64},
}
#: At eight bits, the count of a channel's median, and its scatter.
MEDIAN, SCATTER = 64, 16


class SigprocEncoder(Encoder):
    """Total power, by falling frequency."""

    takes = "power"

    def __init__(
        self, given: Description, *, bps: int = 32, scale: ArrayLike | None = None
    ) -> None:
        super().__init__(given)
        self.spacing = float(given.rate * given.averaged)
        self.order = channel_order(given, "a filterbank file", -1, self.spacing)
        self.bps = int(choice("bps", bps, (8, 32)))
        self.record_bytes = given.width * self.bps // 8
        if scale is not None:
            self.scale = as_scale(scale, (given.width,))

    def prepare(self, take: Take) -> None:
        if self.bps == 32:
            return
        row_bytes = 4 * self.given.sample_bytes * self.given.averaged
        power = typical_rows(take, self.count, row_bytes)[:, 0]
        self.median = robust_sigma(power) * 0.6745
        if self.scale is None:
            sigma = robust_sigma(power - self.median)
            self.scale = (SCATTER / np.where(sigma > 0, sigma, np.inf)).astype("f4")

    def header(self) -> bytes:
        written, labels = self.written, self.given.labels
        _, day, second, fraction = clock.to_civil(written.start)
        ra, dec = (
            float(text.replace(":", "")) for text in sexagesimal(labels.position)
        )
        keys: dict[str, str | int | float] = {
            "source_name": header_word(labels.source),
            "telescope_id": TELESCOPES.get(str(labels.telescope).lower(), 0),
            "machine_id": 0,
            "data_type": 1,
            "src_raj": ra,
            "src_dej": dec,
            "fch1": float(written.require_sky("a filterbank file").max() / 1e6),
            "foff": -self.spacing / 1e6,
            "nchans": written.width,
            "nbits": self.bps,
            "nifs": 1,
            "tstart": float(day + (second + fraction) / clock.DAY),
            "tsamp": float(1 / written.rate),
        }
        body = b"".join(_pack(key) + _pack(value) for key, value in keys.items())
        return _pack("HEADER_START") + body + _pack("HEADER_END")

    def encode(self, first: int, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        power = chunk.samples[:, 0]
        missing = chunk.count_missing(1)
        clipped = 0
        if self.bps == 8:
            power = np.rint((power - self.median) * self.scale + MEDIAN)
            clipped = int(np.count_nonzero((power < 0) | (power > 255)))
            power = np.nan_to_num(power, nan=MEDIAN).clip(0, 255).astype(np.uint8)
        elif self.scale is not None:
            power = power * self.scale
        if missing:
            power = np.nan_to_num(power, posinf=0)
        if (np.diff(self.order) != 1).any():
            power = power[:, self.order]
        return power, Tally(power.size, clipped, missing)


def _pack(value: str | int | float) -> bytes:
    if isinstance(value, str):
        return struct.pack("<i", len(value)) + value.encode()
    return struct.pack("<i" if isinstance(value, int) else "<d", value)


FORMAT = Format("fil", aliases=("sigproc",), encoder=SigprocEncoder)
