"""Beamlet packets from a LOFAR station, one file per port.

After its header a packet has ``(beamlet, 16 spectra, polarization, part)``. It does not
say which subbands the beamlets are.
"""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from ..bank.quantizer import uniform
from ..support import clock
from .codes import SIGNED
from .compose import in_sequence, side_by_side
from .description import Backend, Description
from .format import Format, Hints
from .labels import Labels
from .packets import PacketFile, Packets, Payload, Stamps
from .recording import FormatError, Recording, read_at

__all__ = ["FORMAT"]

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
PER_PACKET = 16
NFFT = 1024


@dataclass(frozen=True)
class Port:
    """What a port's first header says of all its packets."""

    header: dict[str, int]

    @classmethod
    def from_bytes(cls, head: bytes) -> "Port":
        values = np.frombuffer(head, HEADER, 1)[0].tolist()
        return cls(dict(zip(HEADER.names or (), values, strict=True)))

    @property
    def board(self) -> int:
        return self.header["source"] & 31

    @property
    def bps(self) -> int:
        return 16 >> (self.header["source"] >> 8 & 3)

    @property
    def clock_rate(self) -> int:
        return 200_000_000 if self.header["source"] & 128 else 160_000_000

    @property
    def packet_bytes(self) -> int:
        return HEADER.itemsize + self.header["beamlets"] * PER_PACKET * self.bps // 2

    def payload(self) -> Payload:
        time_bits = 4 * self.bps
        return Payload(
            per_packet=PER_PACKET,
            time_bits=time_bits,
            input_bits=8 * HEADER.itemsize + 2 * self.bps * np.arange(2),
            channel_bits=PER_PACKET * time_bits * np.arange(self.header["beamlets"]),
            slots=np.zeros(2, int),
            bps=self.bps,
            table=SIGNED[self.bps],
        )

    def stamps(self, packets: np.ndarray) -> Stamps:
        header = packets[:, : HEADER.itemsize].copy().view(HEADER).ravel()
        formed = header["source"] | ERROR_BIT == self.header["source"] | ERROR_BIT
        for key in ("version", "station", "beamlets", "spectra"):
            formed &= header[key] == self.header[key]
        valid = (
            formed & (header["source"] & ERROR_BIT == 0) & (header["second"] > 10**9)
        )
        valid &= header["sequence"] <= self.clock_rate // NFFT + 1
        ticks = header["second"].astype(np.int64) * self.clock_rate
        counter = (ticks + NFFT // 2) // NFFT + header["sequence"]
        return Stamps(counter, np.zeros_like(counter), formed, valid)


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file begins with a version 3 packet header."""
    if len(head) < 16 or head[0] != 3 or head[7] != PER_PACKET or not head[6]:
        return False
    step = Port.from_bytes(head).packet_bytes
    alone = path.stat().st_size < step + 8
    return alone or any(head[k * step :][4:8] == head[4:8] for k in (1, 2))


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open the files of one or more ports, and join them in order of board number."""
    boards: dict[int, list[Recording]] = {}
    for path in paths:
        head = read_at(path, 0, np.empty(HEADER.itemsize, np.uint8))
        port = Port.from_bytes(head.tobytes())
        boards.setdefault(port.board, []).append(_read_file(path, port))
    return side_by_side([in_sequence(boards[board]) for board in sorted(boards)])


def _read_file(path: Path, port: Port) -> Recording:
    if port.bps not in SIGNED:
        raise FormatError(
            path, "its LOFAR header gives a sample size other than 4, 8 or 16 bits."
        )
    packets = Packets.in_file(path, port.packet_bytes)
    if packets.count > 1 and port.stamps(packets.read(0, 8)).formed.sum() < 2:
        raise FormatError(path, "its first LOFAR header is unlike those that follow.")
    file = PacketFile(packets, port.payload(), port.stamps)
    rate = Fraction(port.clock_rate, NFFT)
    second, rest = divmod(file.first / rate, 1)
    description = Description(
        name=str(path),
        format="lofar",
        length=file.length,
        input_shape=(2,),
        nchan=port.header["beamlets"],
        rate=rate,
        start=clock.from_unix(second) + rest,
        polarization=np.array(["X", "Y"]),
        labels=Labels(telescope="LOFAR"),
        paths=(packets.path,),
        bps=port.bps,
        header0=port.header,
        notes=file.notes,
        backend=Backend(quantizer=uniform(2**port.bps - 1), nfft=NFFT),
    )
    return Recording(description, file.fetch)


FORMAT = Format("lofar", sniff=sniff, read=read)
