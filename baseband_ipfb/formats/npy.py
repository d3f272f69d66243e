"""Numpy's own format, which keeps every bit but no times or frequencies."""

import io

import numpy as np

from ..recording.chunk import Chunk
from ..recording.description import Description
from .format import Format
from .writing.encoder import POWER_HOLES, Encoder, Tally


class FloatEncoder(Encoder):
    """Samples as the stream gives them."""

    takes = "either"
    holes = "they hold what the stream reads there"

    def __init__(self, given: Description) -> None:
        super().__init__(given)
        self.record_bytes = given.sample_bytes
        if given.channelized and not given.complex_data:
            self.holes = POWER_HOLES
        elif given.array:
            self.holes = "means are of the rest, or zero if their weight is"

    def encode(self, first: int, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        return chunk.samples, Tally(chunk.samples.size, 0, chunk.count_missing())


class NpyEncoder(FloatEncoder):
    labelled = False
    records_processing = False
    visibilities = True
    sequential = True

    def header(self) -> bytes:
        keys = {
            "descr": self.given.dtype.str,
            "fortran_order": False,
            "shape": self.shape,
        }
        np.lib.format.write_array_header_1_0(file := io.BytesIO(), keys)
        return file.getvalue()


FORMAT = Format("npy", encoder=NpyEncoder)
