"""The header of a VDIF frame, which is eight little-endian words."""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from ...support import clock

HEADER_BYTES = 32


class Field(NamedTuple):
    word: int
    shift: int
    bits: int


FIELDS = {
    "invalid": Field(0, 31, 1),
    "seconds": Field(0, 0, 30),
    "epoch": Field(1, 24, 6),
    "number": Field(1, 0, 24),
    "version": Field(2, 29, 3),
    "log2_nchan": Field(2, 24, 5),
    "length": Field(2, 0, 24),  # In units of eight bytes, with the header.
    "complex": Field(3, 31, 1),
    "bits_less_one": Field(3, 26, 5),
    "thread": Field(3, 16, 10),
    "station": Field(3, 0, 16),
    # Extended data, version 1.
    "edv": Field(4, 24, 8),
    "in_megahertz": Field(4, 23, 1),
    "bandwidth": Field(4, 0, 23),
    "sync": Field(5, 0, 32),
    # CHIME/Pulsar's use of the extended data.
    "other_bins": Field(6, 0, 30),
    "pointing": Field(7, 0, 32),
}


class Words:
    """The fields of the headers of frames, uint8 ``(n, size)``, by name."""

    def __init__(self, frames: np.ndarray) -> None:
        self.words = frames[:, :HEADER_BYTES].view("<u4").T.astype(np.int64, order="C")

    def __getitem__(self, name: str) -> np.ndarray:
        word, shift, bits = FIELDS[name]
        return self.words[word] >> shift & (1 << bits) - 1

    def blank(self) -> np.ndarray:
        """Say which frames are flagged as invalid and have nothing else in their header."""
        return (self["invalid"] == 1) & ~self.words[1:4].any(axis=0)

    def like(self, other: "Words") -> np.ndarray:
        """Say which frames have the size and the coding of ``other``."""
        size, coding = self.words[2:4] ^ other.words[2:4]
        return size | coding >> FIELDS["bits_less_one"].shift == 0


def put(headers: np.ndarray, **fields: int | np.ndarray) -> None:
    """Set fields, which must be zero so far, of ``headers``, uint32 ``(..., 8)``."""
    for name, value in fields.items():
        word, shift, _ = FIELDS[name]
        headers[..., word] |= np.asarray(value, np.uint32) << np.uint32(shift)


def epoch_start(epoch: int) -> int:
    """Return the instant from which a reference epoch counts seconds."""
    years, half = divmod(epoch, 2)
    return int(clock.from_civil(datetime(2000 + years, 1 + 6 * half, 1)))
