"""ALBATROS ``.raw`` files, with legacy (SNAP) or version 1 (Sparrow) headers.

After the header come packets: a counter, and ``(spectrum, channel, polarization, part)``.
Everything is big-endian, and samples fill each byte from its most significant end.
"""

import struct
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..bank.quantizer import Quantizer, uniform
from ..recording.description import Backend, Description
from ..recording.joining import in_sequence, readable
from ..recording.labels import Labels
from ..recording.recording import FormatError, Recording, caution
from ..recording.telescopes import from_geodetic
from ..support import clock
from .format import Format
from .reading.codes import code_table
from .reading.files import MANY
from .reading.hints import Hints
from .reading.packets import PacketFile, Packets, Payload, Stamps

WRAP = 2**32
GPS_EPOCH = 315964800  # As a Unix time.
#: GPS time has been this far ahead of UTC since before ALBATROS began.
GPS_AHEAD = 18
#: Seconds by which the times of two files may disagree with their counters.
CLOCK_SLACK = 10
LEVELS = {
    1: np.array([-1.0, 1]),
    2: np.array([-2.0, -1, 1, 2]),
    4: (np.arange(16.0) + 7) % 16 - 7,  # The experiment reads code 8 as +8.
}
QUANTIZERS = {
    1: uniform(2, 2),
    2: Quantizer(LEVELS[2], np.array([-1.5, 0, 1.5])),
    4: uniform(15),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Header:
    """What either version of the header says."""

    packet_bytes: int
    per_packet: int
    bps: int
    channels: list[int]
    adc_rate: int = 250_000_000
    nfft: int = 4096
    gain: np.ndarray | None = None
    #: When the file was opened.
    unix: Fraction | None
    labels: Labels
    shown: dict[str, int | str]

    def counted(self, data: np.ndarray) -> np.ndarray:
        """Say where in some bytes is a counter that the next packet's follows."""
        size, found = self.packet_bytes, np.zeros(len(data), bool)
        if len(data) >= size + 4:
            counters = _counters(sliding_window_view(data, 4))
            steps = counters[size:] - counters[:-size]
            found[: len(steps)] = steps == self.per_packet
        return found

    def payload(self) -> Payload:
        width = 2 * self.bps
        bits = width * np.arange(2 * len(self.channels)).reshape(-1, 2)
        bits = bits // 8 * 8 + 8 - width - bits % 8  # From the top of each byte.
        return Payload(
            per_packet=self.per_packet,
            time_bits=width * bits.size,
            input_bits=32 + bits[0],
            channel_bits=bits[:, 0] - bits[0, 0],
            slots=np.zeros(2, int),
            bps=self.bps,
            table=code_table(LEVELS[self.bps], real_high=True),
        )


class File(NamedTuple):
    """One file, whose start is as yet only rough."""

    recording: Recording
    counter: int
    dated: bool


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file begins with a small, big-endian header size."""
    first = int.from_bytes(head[:8], "big")
    return len(head) >= 48 and 80 < first < 2**20 and first % 8 == 0


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open files, and place them by their counters, which alone give exact intervals."""
    models: dict[tuple, PacketFile] | None = {} if len(paths) > MANY else None
    files = readable(paths, partial(_read_file, hints=hints, models=models))
    ranked = sorted(
        files, key=lambda f: (not f.dated, f.recording.description.start, f.counter)
    )
    # Held against the middle file, one of another run is the one that is blamed.
    first, middle = ranked[0], ranked[sum(file.dated for file in files) // 2]
    for file in files:
        _spectra_between(file, middle)
    instant = first.recording.description.instant
    whole = in_sequence(
        [
            f.recording.described(start=instant(_spectra_between(f, first)))
            for f in files
        ]
    )
    if hints.counter_start is None:
        return whole
    return _by_counter(whole, hints.counter_start, first.dated)


def _by_counter(whole: Recording, zero: Fraction, dated: bool) -> Recording:
    """Time a recording from the instant at which its counter was 0."""
    found = whole.description
    count = cast(dict, found.header0)["counter"]
    # The files' rough time says how often the counter has wrapped since.
    wraps = round(((found.start - zero) * found.rate - count) / WRAP) if dated else 0
    start = zero + (count + wraps * WRAP) / found.rate
    off, notes = start - found.start, found.notes
    if not dated:
        message = (
            "neither its name nor its header gives a time, so its counter is taken not to "
            "have wrapped since counter_start."
        )
        notes += (caution(found.name, message),)
    elif abs(off) > CLOCK_SLACK + abs(start - zero) / 10**4:
        message = (
            f"counter_start puts it {float(off):+.0f} s from its own time, and is followed. "
            "Check that it is of this run; the counter gives times only to within whole "
            f"turns of {float(WRAP / found.rate / 3600):.2f} h, and the nearest is taken."
        )
        notes += (caution(found.name, message),)
    return whole.described(start=start, notes=notes)


def _spectra_between(file: File, first: File) -> int:
    mine, origin = file.recording.description, first.recording.description
    spectra = file.counter - first.counter
    # Their rough times say how often the counter has wrapped in between.
    rate = float(origin.rate)
    rough = (float(mine.start) - float(origin.start)) * rate if file.dated else 0
    spectra += WRAP * round((rough - spectra) / WRAP)
    off = abs(spectra - rough) / rate
    if file.dated and off > CLOCK_SLACK + abs(rough) / rate / 10**4:
        raise FormatError(
            mine.name,
            f"its counter and its time disagree by {off:.0f} s, "
            f"counting from {origin.name}. They are separate runs; open them apart.",
        )
    return spectra


def _packets(
    path: Path, header: Header, offset: int, models: dict[tuple, PacketFile] | None
) -> PacketFile:
    """Find a file's packets; quickly, if ``models`` has a file with the same kind."""
    kind = header.per_packet, header.bps, len(header.channels)
    if models and kind in models and (file := models[kind].twin(path, _stamp, offset)):
        file.stamps = partial(_stamps, file.first - 2**28)
        return file
    packets = Packets.in_file(path, header.packet_bytes, offset, header.counted)
    counters = np.sort(_counters(packets.read(0, 5)))
    origin = int(counters[len(counters) // 2]) - 2**28
    file = PacketFile(packets, header.payload(), partial(_stamps, origin))
    if models is not None:
        models[kind] = file
    return file


def _read_file(
    path: Path, hints: Hints, models: dict[tuple, PacketFile] | None
) -> File:
    header, offset = _read_header(path)
    file = _packets(path, header, offset, models)
    rate = hints.rate or Fraction(header.adc_rate, header.nfft)

    unix, whence = header.unix, "header"
    if path.stem.isdecimal() and len(path.stem) == 10:
        unix, whence = Fraction(int(path.stem)), "name"
    start = None
    if unix is not None and 10**9 < unix < 4 * 10**9:
        start = clock.from_unix(int(unix)) + unix % 1
    notes = file.notes
    if not hints.timed:
        if start is None:
            raise FormatError(
                path, "neither its name nor its header gives a time. Pass start_time."
            )
        notes += (f"The start time is from the file's {whence}: good to about 1 s.",)
        if unix and header.unix and abs(unix - header.unix) > CLOCK_SLACK:
            message = (
                f"its name has the Unix time {unix}, but its header, from GPS if there was "
                f"any, has {int(header.unix)}. Taking the name's; pass start_time to choose."
            )
            notes += (caution(path, message),)
    description = Description(
        name=str(path),
        format="albatros",
        length=file.length,
        input_shape=(2,),
        nchan=len(header.channels),
        rate=rate,
        start=(start or 0) + file.lead * header.per_packet / rate,
        labels=header.labels,
        paths=(cast(Path, file.packets.path),),
        bps=header.bps,
        header0=header.shown | {"counter": file.first % WRAP},
        notes=notes,
        backend=Backend(
            quantizer=QUANTIZERS[header.bps],
            bins=np.array(header.channels),
            nfft=header.nfft,
            gain=header.gain,
            preset="albatros",
            why=f"it has an ALBATROS header, for a bank of {header.nfft} points",
        ),
    )
    return File(Recording(description, file.fetch), file.first, start is not None)


def _read_header(path: Path) -> tuple[Header, int]:
    """Return the header, and its size in bytes."""
    with path.open("rb") as file:
        if not sniff(path, head := file.read(48)):
            raise FormatError(path, "it does not begin with an ALBATROS header.")
        first, legacy = struct.unpack_from(">2Q", head)
        offset = first + 8 if legacy else first
        head += file.read(offset - 48)
    if offset > (size := len(head)):
        raise FormatError(path, f"its ALBATROS header claims {offset} of {size} bytes.")
    words = np.frombuffer(head, ">u8").tolist()
    header = _legacy(path, words) if legacy else _version1(path, words)
    nchan = len(header.channels)
    bits = header.per_packet * 4 * header.bps * nchan
    if not bits or 8 * (header.packet_bytes - 4) != bits:
        raise FormatError(
            path,
            f"ALBATROS packets of {header.packet_bytes} bytes cannot hold "
            f"{header.per_packet} spectra of {nchan} channels at {header.bps} bits.",
        )
    if max(header.channels) > 2**20:
        raise FormatError(path, f"its header lists channel {max(header.channels)}.")
    return header, offset


def _check_bits(path: Path, bps: int, allowed: tuple[int, ...]) -> None:
    if bps not in allowed:
        raise FormatError(
            path, f"its ALBATROS header says {bps} bits, not one of {allowed}."
        )


def _legacy(path: Path, words: list[int]) -> Header:
    size, count, per_packet, bps, gps = words[1:6]
    if len(words) != 11 + count or not count:
        raise FormatError(
            path,
            f"an ALBATROS header of {8 * len(words)} bytes does not fit a legacy list "
            f"of {count} channels. (The Sparrow header of 2024 is not supported.)",
        )
    _check_bits(path, bps, (1, 2, 4))
    entries = words[6 : 6 + count]  # One for each byte of a spectrum.
    if bps == 4 and entries[::2] != entries[1::2]:
        raise FormatError(
            path, "its 4-bit header should list each channel twice, but does not."
        )
    pairs = [k + j for k in entries for j in (0, 1)]
    week, second = words[6 + count : 8 + count]
    unix = second
    if week:
        unix += GPS_EPOCH + 7 * clock.DAY * week - (GPS_AHEAD if gps else 0)
    return Header(
        packet_bytes=size,
        per_packet=per_packet,
        bps=bps,
        channels={1: pairs, 2: entries, 4: entries[::2]}[bps],
        unix=Fraction(unix) if unix else None,
        labels=_labels("ALBATROS", words[8 + count :]),
        shown={"version": "legacy", "gps": gps, "week": week, "seconds": second},
    )


def _version1(path: Path, words: list[int]) -> Header:
    major, minor, size, count, per_packet, bps, mhz, nfft = words[2:10]
    if major != 1:
        raise FormatError(
            path, f"its ALBATROS header has version {major}.{minor}; 1.x is supported."
        )
    if len(words) != 17 + 3 * count or not count:
        raise FormatError(
            path,
            f"an ALBATROS header of {8 * len(words)} bytes does not fit {count} channels.",
        )
    if not (0 < mhz < 10**5 and 0 < nfft <= 2**20):
        raise FormatError(
            path, f"its header gives an ADC at {mhz} MHz and an FFT of {nfft} points."
        )
    _check_bits(path, bps, (1, 4))
    station, gps, second, nanosecond = words[10:14]
    return Header(
        packet_bytes=size,
        per_packet=per_packet,
        bps=bps,
        channels=words[17 : 17 + count],
        adc_rate=mhz * 10**6,
        nfft=nfft,
        gain=_gain(tuple(words[17 + count :])) if bps == 4 else None,
        unix=second + Fraction(nanosecond, 10**9) if second else None,
        labels=_labels(f"ALBATROS-{station}", words[14:17]),
        shown={
            "version": f"1.{minor}",
            "station": station,
            "gps": gps,
            "seconds": second,
        },
    )


@lru_cache(maxsize=4)
def _gain(words: tuple[int, ...]) -> np.ndarray | None:
    """The gains' scale varies with the firmware, and one bit does not use them."""
    gain = np.array(words, float).reshape(2, -1)
    return gain / np.median(gain[gain > 0]) if gain.any() else None


def _labels(station: str, words: list[int]) -> Labels:
    """The words hold latitude, longitude and elevation, as floats."""
    place = np.array(words, np.uint64).view(np.float64).tolist()
    return Labels(telescope=station, site=from_geodetic(*place))


def _counters(packets: np.ndarray) -> np.ndarray:
    return packets[:, :4].copy().view(">u4").ravel().astype(np.int64)


def _stamp(data: bytes, at: int) -> tuple[int, int]:
    return int.from_bytes(data[at : at + 4], "big"), 0


def _stamps(origin: int, packets: np.ndarray) -> Stamps:
    """Read the counters, unwrapped to lie above ``origin``."""
    counter = (_counters(packets) - origin) % WRAP + origin
    good = np.ones(len(packets), bool)
    return Stamps(counter, np.zeros_like(counter), good, good)


FORMAT = Format("albatros", sniff=sniff, read=read)
