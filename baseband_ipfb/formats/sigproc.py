"""SIGPROC filterbank files, with only the keys that every search program knows."""

import struct

import numpy as np
from numpy.typing import ArrayLike

from ..recording.chunk import Chunk
from ..recording.description import Description
from ..recording.labels import header_word
from ..recording.position import sexagesimal
from ..recording.telescopes import find_telescope, misplaced
from ..support import clock
from .format import Format
from .writing.encoder import Tally
from .writing.search import SearchEncoder

DTYPES = {8: "u1", 16: "<u2", 32: "<f4"}


class SigprocEncoder(SearchEncoder):
    """Power in the order time, product, channel, with no record of its scale."""

    records_processing = False

    def __init__(
        self, given: Description, *, bps: int = 32, scale: ArrayLike | None = None
    ) -> None:
        super().__init__(given, "a filterbank file", bps, scale, DTYPES)
        self.record_bytes = given.ninput * given.width * self.dtype.itemsize
        telescope = find_telescope(given.labels.telescope)
        self.telescope_id = telescope.number if telescope else 0

    def cautions(self) -> list[str]:
        found = super().cautions() + misplaced(self.given.labels.telescope, "number")
        if self.bps < 32 and self.count == 1:
            found.append(
                f"at {self.bps} bits each channel is stored relative to its own median, which "
                "leaves nothing of a single spectrum. Use bps=32."
            )
        return found

    def header(self) -> bytes:
        written, labels = self.written, self.given.labels
        _, day, second, fraction = clock.to_civil(written.start)
        ra, dec = (
            float(text.replace(":", "")) for text in sexagesimal(labels.position)
        )
        keys: dict[str, str | int | float] = {
            "source_name": header_word(labels.source),
            "telescope_id": self.telescope_id,
            "machine_id": 0,
            "data_type": 1,
            "src_raj": ra,
            "src_dej": dec,
            "fch1": float(self.frequency.max() / 1e6),
            "foff": -self.spacing / 1e6,
            "nchans": written.width,
            "nbits": self.bps,
            "nifs": written.ninput,
            "tstart": float(day + (second + fraction) / clock.DAY),
            "tsamp": float(1 / written.rate),
        }
        body = b"".join(_pack(key) + _pack(value) for key, value in keys.items())
        return _pack("HEADER_START") + body + _pack("HEADER_END")

    def encode(self, first: int, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        return self.counts(chunk)


def _pack(value: str | int | float) -> bytes:
    if isinstance(value, str):
        return struct.pack("<i", len(value)) + value.encode()
    return struct.pack("<i" if isinstance(value, int) else "<d", value)


FORMAT = Format("fil", aliases=("sigproc",), encoder=SigprocEncoder)
