"""Numpy's own format, which keeps every bit but no times or frequencies."""

import io

import numpy as np

from ..streams.base import Stream
from .encoder import Encoder, Tally

__all__ = ["NpyEncoder"]


class NpyEncoder(Encoder):
    """Samples as the stream gives them."""

    holes = "they hold what the stream reads there"

    def __init__(self, stream: Stream, first: int, last: int) -> None:
        super().__init__(stream, first, last)
        self._divide(1)
        self.record_bytes = stream._sample_bytes
        description = {
            "descr": stream.dtype.str,
            "fortran_order": False,
            "shape": self.shape,
        }
        np.lib.format.write_array_header_1_0(file := io.BytesIO(), description)
        self.header = file.getvalue()

    def encode(self, first: int, last: int) -> tuple[np.ndarray, Tally]:
        data = self.stream._take(*self._range(first, last))
        return data, Tally(data.size, 0, self._missing(first, last, data.ravel()))
