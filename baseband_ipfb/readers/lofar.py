"""Beamlet packets from a LOFAR station, one file per port."""

from fractions import Fraction
from pathlib import Path

import numpy as np

from .. import clock
from ..core.quantizer import uniform
from .base import SIGNED, read_at
from .packets import PacketFile, Stamps

__all__ = ["LofarFile", "sniff"]

HEADER = np.dtype(
    [
        ("version", "u1"),
        ("source", "<u2"),
        ("configuration", "u1"),
        ("station", "<u2"),
        ("beamlets", "u1"),
        ("spectra", "u1"),
        ("second", "<u4"),
        ("sequence", "<u4"),
    ]
)
ERROR_BIT = 1 << 6


def _packet_size(head: bytes) -> int:
    return 16 + head[6] * head[7] * (8 >> (head[2] & 3))


def sniff(head: bytes, size: int) -> bool:
    """Say whether a file begins with a version 3 packet header."""
    if len(head) < 16 or head[0] != 3 or head[7] != 16 or not head[6]:
        return False
    step = _packet_size(head)
    return size < step + 8 or any(head[k * step :][4:8] == head[4:8] for k in (1, 2))


class LofarFile(PacketFile):
    """One port's packets. They do not say which subbands they hold."""

    format = "lofar"
    nfft = 1024

    def __init__(self, path: Path) -> None:
        size = self._locate_file(path)
        first = read_at(path, 0, np.empty(1, HEADER))
        self.header0 = dict(zip(HEADER.names or (), first[0].tolist(), strict=True))
        source = self.header0["source"]
        self.board, self.bps = source & 31, 16 >> (source >> 8 & 3)
        if self.bps not in SIGNED:
            raise self._error(
                "its LOFAR header gives a sample size other than 4, 8 or 16 bits."
            )
        self._clock = 200_000_000 if source & 128 else 160_000_000
        self.rate = Fraction(self._clock, 1024)
        self.size, self.per_packet = _packet_size(first.tobytes()), 16
        self.nchan, self.input_shape = self.header0["beamlets"], (2,)
        self.polarization = np.array(["X", "Y"])
        self.quantizer, self.table = uniform(2**self.bps - 1), SIGNED[self.bps]
        self.time_bits, self.input_bits = 4 * self.bps, 2 * self.bps * np.arange(2)
        self.channel_bits = 16 * self.time_bits * np.arange(self.nchan)
        self.input_bits += 8 * HEADER.itemsize
        self.slots = np.zeros(2, int)
        self._count(size)
        if self.count > 1 and self._stamps(self._packets(0, 8)).formed.sum() < 2:
            raise self._error("its first LOFAR header is unlike those that follow.")
        self._survey(size)
        second, rest = divmod(self.first / self.rate, 1)
        self.start = clock.from_unix(second) + rest

    def _stamps(self, packets: np.ndarray) -> Stamps:
        header = packets[:, : HEADER.itemsize].copy().view(HEADER).ravel()
        formed = header["source"] | ERROR_BIT == self.header0["source"] | ERROR_BIT
        for key in ("version", "station", "beamlets", "spectra"):
            formed &= header[key] == self.header0[key]
        counter = (header["second"].astype(np.int64) * self._clock + 512) // 1024
        valid = (
            formed & (header["source"] & ERROR_BIT == 0) & (header["second"] > 10**9)
        )
        valid &= header["sequence"] <= int(self.rate) + 1
        return Stamps(counter + header["sequence"], 0 * counter, formed, valid)
