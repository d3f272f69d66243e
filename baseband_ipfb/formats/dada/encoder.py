"""Write DADA files."""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from ...recording.chunk import Chunk
from ...recording.description import Description
from ...recording.labels import header_word
from ...recording.position import sexagesimal
from ...recording.telescopes import tempo2_name
from ...support import clock
from ..writing.encoder import Tally
from ..writing.int8 import Int8Encoder
from .layout import DadaLayout, day_length

USUAL_HEADER = 4096


def _epoch_cards(start: Fraction) -> dict[str, str | float]:
    """dspsr adds PICOSECONDS to whole seconds; baseband reads MJD_START alone."""
    utc, day, _, fraction = clock.to_civil(start)
    of_day = (start - clock.from_mjd(day)) / day_length(day)
    return {
        "UTC_START": utc.replace("T", "-"),
        "PICOSECONDS": int(fraction * 10**12),
        "MJD_START": f"{day}.{int(of_day * 10**18):018d}",
    }


class DadaEncoder(Int8Encoder):
    """One frame in the order that dspsr reads: time, channel, polarization."""

    takes = "band"

    def __init__(
        self,
        given: Description,
        *,
        scale: ArrayLike | None = None,
        sideband: int | None = None,
    ) -> None:
        super().__init__(given, "DADA", scale, sideband)
        ndim = 2 if given.complex_data else 1
        self.layout = DadaLayout(given.width, given.ninput, "TFP", ndim)
        # Readers take the payload in words of four bytes.
        self.record_bytes = math.lcm(self.layout.spectrum_bytes, 4)
        self.per_record = self.record_bytes // self.layout.spectrum_bytes

    def header(self) -> bytes:
        given, labels = self.given, self.given.labels
        ra, dec = sexagesimal(labels.position)
        cards = {
            "HEADER": "DADA",
            "HDR_VERSION": "1.0",
            "HDR_SIZE": USUAL_HEADER,
            "DADA_VERSION": "1.0",
            "FILE_SIZE": self.count * self.record_bytes,
            "OBS_OFFSET": 0,
            **_epoch_cards(given.start),
            "INSTRUMENT": "ipfb",  # dspsr cannot save an archive if it has over 7 letters.
            "MODE": "PSR",  # Without it, dspsr takes a source named CAL... for a calibrator.
            "TELESCOPE": header_word(tempo2_name(given.antenna_field)),
            "SOURCE": header_word(labels.source),
            "RA": ra,
            "DEC": dec,
            "FREQ": self.centre,
            "BW": self.width,
            "TSAMP": float(10**6 / given.rate),
            **self.layout.to_cards(),
            **self.label_cards(),
            **self.written.processing_cards(),
        }
        if given.basis:
            cards["BASIS"] = given.basis.title()
        text = "".join(f"{key:12} {value}\n" for key, value in cards.items())
        return text.encode().ljust(USUAL_HEADER, b"\0")

    def encode(self, first: int, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        counts, tally = self.counts(chunk)
        samples = counts.view(f"i{self.layout.ndim}")  # Both parts move together.
        return samples.swapaxes(1, 2), tally
