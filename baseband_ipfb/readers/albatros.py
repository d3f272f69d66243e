"""ALBATROS ``.raw`` files, with legacy (SNAP) or version 1 (Sparrow) headers."""

from fractions import Fraction
from pathlib import Path

import numpy as np

from .. import clock
from ..core.quantizer import Quantizer, uniform
from .base import FormatError, nibbles, read_at
from .packets import PacketFile, Stamps

__all__ = ["AlbatrosFile", "align", "sniff"]

WRAP = 2**32
GPS_EPOCH = 315964800  # As a Unix time.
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


def sniff(head: bytes, size: int) -> bool:
    """Say whether a file begins with a small, big-endian header size."""
    first = int.from_bytes(head[:8], "big")
    return len(head) >= 48 and 80 < first < 2**20 and first % 8 == 0


class AlbatrosFile(PacketFile):
    """One ALBATROS file. ``timed`` says that the user gives the start time."""

    format = "albatros"

    def __init__(self, path: Path, rate: Fraction | None, timed: bool) -> None:
        size = self._locate_file(path)
        first, second = read_at(path, 0, np.empty(2, ">u8")).tolist()
        self.offset = first + (8 if second else 0)
        if self.offset > size:
            raise self._error(
                f"its ALBATROS header claims {self.offset} of {size} bytes."
            )
        words = read_at(path, 0, np.empty(self.offset // 8, ">u8")).tolist()
        channels, header_time = self._legacy(words) if second else self._version1(words)
        self.rate = rate or self.rate
        self.nchan, self.input_shape = len(channels), (2,)
        self.time_bits = 4 * self.bps * self.nchan
        if (
            not self.per_packet
            or 8 * (self.size - 4) != self.per_packet * self.time_bits
        ):
            raise self._error(
                f"ALBATROS packets of {self.size} bytes cannot hold {self.per_packet} "
                f"spectra of {self.nchan} channels at {self.bps} bits."
            )
        if max(channels) > 2**20:
            raise self._error(f"its header lists channel {max(channels)}.")
        self.channels = np.array(channels)
        self.quantizer, self.table = (
            QUANTIZERS[self.bps],
            nibbles(LEVELS[self.bps], True),
        )
        # Samples fill each byte from its most significant end.
        width = 2 * self.bps
        bits = width * np.arange(2 * self.nchan).reshape(-1, 2)
        bits = bits // 8 * 8 + 8 - width - bits % 8
        self.channel_bits, self.input_bits = bits[:, 0] - bits[0, 0], 32 + bits[0]
        self.slots = np.zeros(2, int)
        self._count(size)
        counters = self._packets(0, 5)[:, :4].copy().view(">u4").ravel()
        self._origin = int(np.sort(counters)[len(counters) // 2]) - 2**28
        self._survey(size)
        self.start = self._start(path, header_time, timed)
        self.start += self.lead * self.per_packet / self.rate

    def _bits(self, bps: int, allowed: tuple[int, ...]) -> None:
        if bps not in allowed:
            raise self._error(
                f"its ALBATROS header says {bps} bits, not one of {allowed}."
            )
        self.bps = bps

    def _legacy(self, words: list[int]) -> tuple[list[int], Fraction | None]:
        self.size, count, self.per_packet, bps, gps = words[1:6]
        if len(words) != 11 + count or not count:
            raise self._error(
                f"an ALBATROS header of {8 * len(words)} bytes does not fit a legacy list "
                f"of {count} channels. (The Sparrow header of 2024 is not supported.)"
            )
        self._bits(bps, (1, 2, 4))
        self.rate, self.nfft = Fraction(250_000_000, 4096), 4096
        entries, (week, second) = words[6 : 6 + count], words[6 + count : 8 + count]
        if bps == 4 and entries[::2] != entries[1::2]:
            raise self._error(
                "its 4-bit header should list each channel twice, but does not."
            )
        pairs = [k + j for k in entries for j in (0, 1)]
        channels = {1: pairs, 2: entries, 4: entries[::2]}[bps]
        self.header0 = {
            "version": "legacy",
            "gps": gps,
            "week": week,
            "seconds": second,
        }
        if not week:
            return channels, Fraction(second) if second else None
        # GPS time has been 18 s ahead of UTC since before ALBATROS began.
        return channels, Fraction(GPS_EPOCH + 604800 * week + second - 18 * bool(gps))

    def _version1(self, words: list[int]) -> tuple[list[int], Fraction | None]:
        major, minor, self.size, count, self.per_packet, bps, mhz, nfft = words[2:10]
        if major != 1:
            raise self._error(
                f"its ALBATROS header has version {major}.{minor}; 1.x is supported."
            )
        if len(words) != 17 + 3 * count or not count:
            raise self._error(
                f"an ALBATROS header of {8 * len(words)} bytes does not fit {count} channels."
            )
        if not (0 < mhz < 10**5 and 0 < nfft <= 2**20):
            raise self._error(
                f"its header gives an ADC at {mhz} MHz and an FFT of {nfft} points."
            )
        self._bits(bps, (1, 4))
        self.rate, self.nfft = Fraction(mhz * 10**6, nfft), nfft
        gain = np.array(words[17 + count :], float).reshape(2, count)
        if bps == 4 and gain.any():  # Their scale varies with the firmware.
            self.gain = gain / np.median(gain[gain > 0])
        station, gps, second, nanosecond = words[10:14]
        self.header0 = {
            "version": f"1.{minor}",
            "station": station,
            "gps": gps,
            "seconds": second,
        }
        time = second + Fraction(nanosecond, 10**9) if second else None
        return words[17 : 17 + count], time

    def _start(self, path: Path, unix: Fraction | None, timed: bool) -> Fraction:
        source = "header"
        if path.stem.isdecimal() and len(path.stem) == 10:
            source, unix = "name", Fraction(int(path.stem))
        self.dated = unix is not None and 10**9 < unix < 4 * 10**9
        if unix is not None and self.dated:
            if not timed:
                self.notes += (
                    f"The start time is from the file's {source}: good to about 1 s.",
                )
            return clock.from_unix(int(unix)) + unix % 1
        if timed:
            return Fraction(0)
        raise self._error(
            "neither its name nor its header gives a time. Pass start_time."
        )

    def _stamps(self, packets: np.ndarray) -> Stamps:
        counter = packets[:, :4].copy().view(">u4").ravel().astype(np.int64)
        good = np.ones(len(packets), bool)
        return Stamps(
            (counter - self._origin) % WRAP + self._origin, 0 * counter, good, good
        )


def align(files: list[AlbatrosFile]) -> None:
    """Set the files' starts from their counters, which alone give exact intervals."""
    first = min(files, key=lambda file: (not file.dated, file.start, file.first))
    for file in files:
        # Their rough times say how often the counter has wrapped in between.
        rough = (file.start - first.start) * first.rate * file.dated
        spectra = file.first - first.first
        spectra += WRAP * round((rough - spectra) / WRAP)
        off = abs(spectra - rough) / first.rate
        if file.dated and off > CLOCK_SLACK + rough / first.rate / 10**4:
            raise FormatError(
                f"{file.name}: its counter and its time disagree by {float(off):.0f} s, "
                f"counting from {first.name}. They are separate runs; open them apart."
            )
        file.start = first.start + spectra / first.rate
