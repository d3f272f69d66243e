"""Beamlet packets from a LOFAR station, one file per port.

After its header a packet has ``(beamlet, 16 spectra, polarization, part)``. It does not
say which subbands the beamlets are.
"""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial
from pathlib import Path

import numpy as np

from ..bank.quantizer import uniform
from ..recording.description import Backend, Description
from ..recording.joining import in_sequence, readable, side_by_side
from ..recording.labels import Labels
from ..recording.recording import FormatError, Recording, caution
from ..recording.telescopes import usual_name
from ..support import clock
from ..support.arguments import extra
from .format import Format
from .reading.codes import SIGNED, TWOS_COMPLEMENT, code_table
from .reading.files import Source, read_at, size_of
from .reading.grid import first_in, marked
from .reading.hints import Hints
from .reading.packets import PacketFile, Packets, Payload, Stamps
from .reading.spool import Spool, Store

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
#: At four bits the real part is in the low nibble, as in ASTRON's i4complex.
TABLES = SIGNED | {4: code_table(TWOS_COMPLEMENT, real_high=False)}
#: The magic bytes of a zstd frame, or of one that is to be skipped.
COMPRESSED = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")
#: Bytes that are unpacked together.
PIECE = 1 << 20
#: Spectra by which ports may start or stop apart, and be cut to match.
RAGGED = 64 * PER_PACKET
#: Seconds by which packets may begin after the time in the file's name.
LATEST = 1800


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
            table=TABLES[self.bps],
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


def on_station_grid(rough: Fraction, rate: Fraction) -> Fraction:
    """Return the instant of the spectrum that udpPacketManager stamps with a rough one.

    It keeps time as a double-precision MJD, good to 0.6 µs, and in odd seconds at 200 MHz
    it is half a spectrum early. Spectra are counted from 1970, without leap seconds.
    """
    _, day, second, fraction = clock.to_civil(rough)
    unix = (day - 40587) * clock.DAY + second + fraction
    return rough + math.ceil(unix * rate - Fraction(1, 4)) / rate - unix


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file, unpacked if need be, begins with a version 3 packet header."""
    if COMPRESSED.match(head):
        head = _unpacked_head(path)
        return _spot(np.frombuffer(head, np.uint8)) is not None
    return _opens(head, path.stat().st_size)


def search(path: Path) -> bool:
    """Say whether a file has good packets further on."""
    return first_in(path, _spot) is not None


def _opens(head: bytes, total: int) -> bool:
    if len(head) < 16 or head[0] != 3 or head[7] != PER_PACKET or not head[6]:
        return False
    step = Port.from_bytes(head).packet_bytes
    return total < step + 8 or any(head[k * step :][4:8] == head[4:8] for k in (1, 2))


def _spot(data: np.ndarray) -> int | None:
    """Return the position of the first header that the next bears out."""
    for at in np.flatnonzero((data[:-16] == 3) & (data[7:-9] == PER_PACKET)).tolist():
        header = data[at : at + HEADER.itemsize].tobytes()
        port = Port.from_bytes(header)
        following = data[at + port.packet_bytes :][:8].tobytes()
        plausible = port.header["beamlets"] and port.header["second"] > 10**9
        if plausible and following == header[:8]:
            return at
    return None


def _unpacked_head(path: Path) -> bytes:
    zstandard = extra("zstandard", "zstd")
    with path.open("rb") as file, suppress(zstandard.ZstdError):
        reader = zstandard.ZstdDecompressor().stream_reader(
            file, read_across_frames=True
        )
        return reader.read(1 << 18)
    return b""


def _unpack(path: Path, wanted: int) -> Iterator[tuple[int, bytes]]:
    """Decompress a file, as far as it is whole. That can only begin at its start."""
    zstandard = extra("zstandard", "zstd")
    frame, ready, count, total = None, bytearray(), 0, size_of(path)
    with suppress(zstandard.ZstdError):
        for at in range(0, total, 1 << 16):  # No file stays open between pieces.
            data = read_at(path, at, np.empty(min(1 << 16, total - at), "u1")).tobytes()
            while data:
                frame = frame or zstandard.ZstdDecompressor().decompressobj()
                ready += frame.decompress(data)
                data, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
                while len(ready) >= PIECE:
                    yield count, bytes(ready[:PIECE])
                    del ready[:PIECE]
                    count += 1
    yield count, bytes(ready)
    if frame:
        size = count * PIECE + len(ready)
        caution(path, f"its compression is cut or damaged after {size} unpacked bytes.")


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open the files of one or more ports, and join them in order of board number."""
    boards: dict[int, list[Recording]] = {}
    store = cache(Store)  # One for all files, and only if any is compressed.
    for port, part in readable(paths, partial(_read_file, hints=hints, store=store)):
        boards.setdefault(port.board, []).append(part)
    return side_by_side(
        [in_sequence(boards[board]) for board in sorted(boards)], RAGGED
    )


def _first_header(source: Source) -> bytes:
    at, size = first_in(source, _spot), size_of(source)
    room = np.empty(min(1 << 17, size - (at or 0)), np.uint8)
    head = read_at(source, at or 0, room).tobytes()
    if at is None and not _opens(head, size):
        raise FormatError(source, "no two of its LOFAR packet headers are alike.")
    return head[: HEADER.itemsize]


def _check_name(path: Path, start: Fraction, stop: Fraction) -> tuple[str, ...]:
    """A recorder names its file after the time at which it was to begin."""
    match = re.search(
        r"20\d\d-[01]\d-[0-3]\dT([0-2]\d):?([0-5]\d):?([0-5]\d)", path.name
    )
    try:
        named = match and clock.from_text(
            "{}T{}:{}:{}".format(match[0][:10], *match.groups())
        )
    except ValueError:
        return ()
    if not named or start - LATEST < named < stop + 60:
        return ()
    message = (
        f"its packets begin {float(start - named):.0f} s from the time in its name. Taking "
        "theirs; pass start_time if that is wrong."
    )
    return (caution(path, message),)


def _read_file(
    path: Path, hints: Hints, store: Callable[[], Store]
) -> tuple[Port, Recording]:
    with path.open("rb") as opened:
        packed = COMPRESSED.match(opened.read(4))
    source = Spool(store(), path, _unpack, PIECE) if packed else path
    head = _first_header(source)
    port = Port.from_bytes(head)
    if port.bps not in SIGNED:
        raise FormatError(
            path, "its LOFAR header gives a sample size other than 4, 8 or 16 bits."
        )
    packets = Packets.in_file(
        source, port.packet_bytes, 0, partial(marked, 4, head[4:8])
    )
    file = PacketFile(packets, port.payload(), port.stamps)
    rate = Fraction(port.clock_rate, NFFT)
    second, rest = divmod(file.first / rate, 1)
    start = clock.from_unix(second) + rest
    notes = () if hints.timed else _check_name(path, start, start + file.length / rate)
    description = Description(
        name=str(path),
        format="lofar",
        length=file.length,
        input_shape=(2,),
        nchan=port.header["beamlets"],
        rate=rate,
        start=start,
        polarization=np.array(["X", "Y"]),
        labels=Labels(telescope=usual_name(f"LOFAR{port.header['station'] // 32}")),
        paths=(path.absolute(),),
        bps=port.bps,
        header0=port.header,
        notes=file.notes + notes,
        backend=Backend(
            quantizer=uniform(2**port.bps - 1),
            nfft=NFFT,
            preset="lofar",
            why="it holds the packets of a LOFAR station",
        ),
    )
    return port, Recording(description, file.fetch)


FORMAT = Format("lofar", sniff=sniff, search=search, read=read)
