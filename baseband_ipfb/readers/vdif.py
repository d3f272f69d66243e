"""Complex VDIF, decoded in bulk, and the conventions of CHIME and ARO."""

import io
import math
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from baseband import vdif
from baseband.base import encoding

from .. import clock
from ..core.quantizer import Quantizer, uniform
from .base import FormatError, nibbles
from .packets import PacketFile, Stamps

__all__ = ["IrregularError", "VDIFFile", "convention", "sniff"]


class IrregularError(FormatError):
    """The frames are not evenly spaced, which only baseband's own reader follows."""


def sniff(head: bytes, size: int) -> bool:
    """Say whether a file begins with what could be a VDIF header."""
    if len(head) < 32:
        return False
    return 32 <= 8 * int.from_bytes(head[8:11], "little") <= size and head[11] >> 5 <= 1


@cache
def _quantizer(bps: int) -> Quantizer:
    if bps == 2:
        thresholds = np.array([-1, 0, 1]) * encoding.TWO_BIT_1_SIGMA
        return Quantizer(encoding.decoder_levels[2].astype(float), thresholds)
    if bps == 4:
        return uniform(15, 1 / encoding.FOUR_BIT_1_SIGMA)
    return uniform(2, 2) if bps == 1 else uniform(256, 1 / encoding.EIGHT_BIT_1_SIGMA)


def convention(
    bps: int, instrument: str | None, conjugate: bool | None
) -> tuple[complex, bool, Quantizer]:
    """Return a factor for baseband's values, whether then to conjugate, and the levels.

    CHIME has the real part in the high nibble, so baseband decodes ``i·X*/2.95``.
    """
    if bps != 4 or instrument != "chime":
        return 1, bool(conjugate), _quantizer(bps)
    swap = conjugate is None or conjugate
    return encoding.FOUR_BIT_1_SIGMA * (-1j if swap else 1), swap, uniform(15)


class VDIFFile(PacketFile):
    """One VDIF file, whose threads are the inputs.

    ``rate`` overrides the file's own, and ``usual_rate`` serves if it has none.
    """

    format = "vdif"

    def __init__(
        self,
        path: Path,
        rate: Fraction | None,
        usual_rate: Fraction | None,
        instrument: str | None,
        conjugate: bool | None,
    ) -> None:
        size = self._locate_file(path)
        with path.open("rb") as file:
            self._head = file.read(32)
        header = self._describe(size)
        self._find_threads(size)
        self.rate = rate or _header_rate(header) or usual_rate or self._counted_rate()
        frame_rate = self.rate / self.per_packet
        self._frame_rate, self._second = math.ceil(frame_rate), header["seconds"]
        self._check_rate(frame_rate)
        self._survey(size)
        seconds, spectra = divmod(self.first, self._frame_rate * self.per_packet)
        epoch = clock.from_civil(header.ref_time.datetime)
        self.start = epoch + self._second + seconds + spectra / self.rate

        factor, flip, self.quantizer = convention(self.bps, instrument, conjugate)
        if self.bps == 8:
            self.table = encoding.decode_8bit(np.arange(256, dtype="u1")).astype("c8")
            self.conjugate = flip
        else:
            table = nibbles(encoding.decoder_levels[self.bps], real_high=False)
            table = table if factor == 1 else np.round(table * np.complex64(factor))
            self.table = table.conj() if flip else table

    @property
    def header0(self) -> Any:  # type: ignore[override]
        return vdif.VDIFHeader.fromfile(io.BytesIO(self._head), verify=False)

    def _describe(self, size: int) -> Any:
        header = self.header0
        self.size, self.bps, self.nchan = header.frame_nbytes, header.bps, header.nchan
        self._count(size)
        self._format = np.frombuffer(self._head, "<u4")[:4].copy()
        self.time_bits = 2 * self.bps * self.nchan
        self.per_packet, rest = divmod(8 * header.payload_nbytes, self.time_bits)
        if not header["complex_data"]:
            raise self._error(
                "if this is VDIF, its samples are real; a filter bank's are complex."
            )
        if self.bps not in (1, 2, 4, 8) or rest or self.per_packet < 1:
            raise self._error(
                f"a VDIF payload of {header.payload_nbytes} bytes does not hold whole "
                f"spectra of {self.nchan} channels at {self.bps} bits (1, 2, 4 or 8)."
            )
        try:
            header.ref_time  # noqa: B018
        except IndexError:
            raise self._error("its VDIF reference epoch lies in the future.") from None
        self._header_bits = 8 * header.nbytes
        self.channel_bits = 2 * self.bps * np.arange(self.nchan)
        return header

    def _words(self, packets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the header words, whether each frame is ours, and whether it is valid."""
        words = packets.view("<u4")[:, :4].T.astype(np.int64)
        differ = words ^ self._format[:, None]
        formed = (differ[2] == 0) & (differ[3] >> 26 == 0)
        return words, formed, formed & (words[0] >> 31 == 0)

    def _find_threads(self, size: int) -> None:
        chunk = max(8, min(4096, 2**21 // self.size))
        packets = [
            self._packets(0, chunk),
            self._packets(max(chunk, self.count - chunk), self.count),
        ]
        words, formed, valid = (
            np.concatenate(part, axis=-1)
            for part in zip(*map(self._words, packets), strict=True)
        )
        if not formed[-1] or size % self.size:
            self._check_grid(size)
        if self.count > 1 and formed.sum() < 2:
            raise self._error(
                "its first 32 bytes could be a VDIF header, but no other is like it."
            )
        # An id seen once among many is a flipped bit, not an input.
        thread = words[3] >> 16 & 0x3FF
        ids, seen = np.unique(thread[formed], return_counts=True)
        real = (seen > 1) | (seen.max() < 3)
        real &= np.isin(ids, thread[valid]) | (2 * seen > seen.max())
        self.threads = ids[real]
        self.nslot = len(self.threads)
        self._slot_of = np.full(1024, -1)
        self._slot_of[self.threads] = self.slots = np.arange(self.nslot)
        self.input_shape = (self.nslot,)
        self.input_bits = np.full(self.nslot, self._header_bits)
        self._seen = words[:2, valid]
        if valid.any() and np.median(self._seen[1] >> 24) != self._format[1] >> 24:
            raise self._error(
                "its first VDIF header has a different epoch from the rest."
            )

    def _check_grid(self, size: int) -> None:
        """Raise if the last headers are there, but not where the first implies."""
        with self.paths[0].open("rb") as file:
            start = file.seek(max(0, size - 4 * self.size))
            tail = file.read()
        marker = self._head[8:14]
        found = tail.find(marker)
        while found >= 0:
            following = tail[found + self.size :][:6]
            if following == marker and (start + found - 8) % self.size:
                raise IrregularError(
                    f"{self.name}: bytes are missing between its frames."
                )
            found = tail.find(marker, found + 1)

    def _counted_rate(self) -> Fraction:
        try:
            with vdif.open(self.name, "rb") as file:
                return (
                    clock.rate_of("frame rate", file.get_frame_rate()) * self.per_packet
                )
        except Exception:
            raise self._error(
                "its VDIF headers give no rate and it does not cross a whole second. "
                "Pass sample_rate, the number of spectra per second, or a pfb such as 'chime'."
            ) from None

    def _check_rate(self, frame_rate: Fraction) -> None:
        seconds, numbers = self._seen[0] & 0x3FFFFFFF, self._seen[1] & 0xFFFFFF
        del self._seen
        beyond = np.count_nonzero(numbers >= self._frame_rate)
        fractional = frame_rate.denominator > 1 and len(np.unique(seconds)) > 1
        if fractional or beyond > max(1, len(numbers) // 10) or frame_rate > 2**24:
            raise self._error(
                f"{float(self.rate)} spectra a second make {float(frame_rate)} frames, "
                f"which is not a whole number above its frame number {numbers.max(initial=0)}. "
                "Pass the right sample_rate."
            )

    def _stamps(self, packets: np.ndarray) -> Stamps:
        words, formed, valid = self._words(packets)
        thread, number = words[3] >> 16 & 0x3FF, words[1] & 0xFFFFFF
        slot = self._slot_of[thread]
        strangers = thread[valid & (slot < 0)]
        if len(strangers) > 2 and np.bincount(strangers).max() > 2:
            raise self._error(
                f"thread {np.bincount(strangers).argmax()} appears only in mid-file; "
                f"the ends have threads {self.threads.tolist()}. Split the file there."
            )
        good = (slot >= 0) & (number < self._frame_rate)
        good &= words[1] >> 24 == self._format[1] >> 24
        frame = ((words[0] & 0x3FFFFFFF) - self._second) * self._frame_rate + number
        return Stamps(frame * self.per_packet, slot, formed, valid & good)


def _header_rate(header: Any) -> Fraction | None:
    if header.edv not in (1, 3) or not header["sampling_rate"]:
        return None
    return clock.rate_of("sample_rate", header.sample_rate)
