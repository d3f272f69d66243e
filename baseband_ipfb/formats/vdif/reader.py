"""Complex VDIF, decoded in bulk, and the conventions of CHIME and ARO."""

import io
import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
from baseband import vdif
from baseband.base import encoding

from ...bank.quantizer import Quantizer, uniform
from ...support import clock
from ..arrays import scaled
from ..codes import code_table
from ..compose import in_sequence, require_same
from ..description import Backend, Description
from ..format import Hints, IrregularError
from ..packets import PacketFile, Packets, Payload, Stamps
from ..recording import FormatError, Recording
from .layout import HEADER_BYTES, Words, epoch_start

__all__ = ["adopt", "read", "sniff"]


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file begins with what could be a VDIF header."""
    if len(head) < HEADER_BYTES:
        return False
    words = Words(np.frombuffer(head, np.uint8)[None])
    size = 8 * words["length"][0]
    return bool(HEADER_BYTES <= size <= path.stat().st_size and words["version"] <= 1)


@cache
def _quantizer(bps: int) -> Quantizer:
    if bps == 2:
        thresholds = np.array([-1, 0, 1]) * encoding.TWO_BIT_1_SIGMA
        return Quantizer(encoding.decoder_levels[2].astype(float), thresholds)
    if bps == 4:
        return uniform(15, 1 / encoding.FOUR_BIT_1_SIGMA)
    return uniform(2, 2) if bps == 1 else uniform(256, 1 / encoding.EIGHT_BIT_1_SIGMA)


def _convention(bps: int, hints: Hints) -> tuple[complex, bool, Quantizer]:
    """Return a factor for baseband's values, whether then to conjugate, and the levels.

    CHIME has the real part in the high nibble, so baseband decodes ``i·X*/2.95``.
    """
    if bps != 4 or hints.instrument != "chime":
        return 1, bool(hints.conjugate), _quantizer(bps)
    swap = hints.conjugate is None or hints.conjugate
    return encoding.FOUR_BIT_1_SIGMA * (-1j if swap else 1), swap, uniform(15)


def adopt(recording: Recording, hints: Hints) -> Recording:
    """Give the values that baseband decodes the instrument's convention."""
    factor, conjugate, quantizer = _convention(recording.description.bps, hints)
    fetch = scaled(recording.fetch_stored, factor)
    adopted = replace(recording, fetch_stored=fetch, conjugate=conjugate)
    return adopted.described(backend=Backend(quantizer=quantizer))


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open files that follow each other in time. Threads are the inputs."""
    parts, framings = zip(*(_read_file(path, hints) for path in paths), strict=True)
    # A file may end between the threads of one instant.
    split = len(framings[0].threads) > 1
    whole = in_sequence(parts, framings[0].per_frame if split else 0)
    require_same(parts, "threads", [framing.threads for framing in framings])
    return whole


@dataclass(frozen=True, eq=False)
class Framing:
    """What a file's first header and its ends say about all of its frames."""

    name: str
    first: Words
    per_frame: int
    #: Frames per second, rounded up, and the thread of each input.
    frame_rate: int
    threads: np.ndarray

    def stamps(self, frames: np.ndarray) -> Stamps:
        words = Words(frames)
        formed = words.like(self.first)
        valid = formed & (words["invalid"] == 0)
        slots = np.full(1024, -1)
        slots[self.threads] = np.arange(len(self.threads))
        slot = slots[words["thread"]]
        strangers = np.bincount(words["thread"][valid & (slot < 0)], minlength=1)
        if strangers.max() > 2:
            raise FormatError(
                self.name,
                f"thread {strangers.argmax()} appears only in mid-file; the ends have "
                f"threads {self.threads.tolist()}. Split the file there.",
            )
        valid &= (slot >= 0) & (words["number"] < self.frame_rate)
        valid &= words["epoch"] == self.first["epoch"]
        seconds = words["seconds"] - self.first["seconds"]
        frame = seconds * self.frame_rate + words["number"]
        return Stamps(frame * self.per_frame, slot, formed, valid)


def _read_file(path: Path, hints: Hints) -> tuple[Recording, Framing]:
    with path.open("rb") as stream:
        head = stream.read(HEADER_BYTES)
    header = vdif.VDIFHeader.fromfile(io.BytesIO(head), verify=False)
    packets = Packets.in_file(path, header.frame_nbytes)
    per_frame = _spectra_per_frame(path, header)
    first = Words(np.frombuffer(head, np.uint8)[None])
    ends = _ends(packets, first, head)
    rate = (
        hints.rate
        or hints.stream_rate
        or _header_rate(header)
        or hints.usual_rate
        or _counted_rate(path) * per_frame
    )
    valid = ends.like(first) & (ends["invalid"] == 0)
    if valid.any() and np.median(ends["epoch"][valid]) != first["epoch"]:
        raise FormatError(
            path, "its first VDIF header has a different epoch from the rest."
        )
    _check_rate(path, rate, per_frame, ends["seconds"][valid], ends["number"][valid])
    threads = _threads(ends["thread"], ends.like(first), valid)
    framing = Framing(str(path), first, per_frame, math.ceil(rate / per_frame), threads)

    factor, conjugate, quantizer = _convention(header.bps, hints)
    payload = Payload(
        per_packet=per_frame,
        time_bits=2 * header.bps * header.nchan,
        input_bits=np.full(len(threads), 8 * header.nbytes),
        channel_bits=2 * header.bps * np.arange(header.nchan),
        slots=np.arange(len(threads)),
        bps=header.bps,
        table=_table(header.bps, factor, conjugate),
    )
    file = PacketFile(packets, payload, framing.stamps)
    seconds, spectra = divmod(file.first, framing.frame_rate * per_frame)
    second = epoch_start(header["ref_epoch"]) + header["seconds"] + seconds
    description = Description(
        name=str(path),
        format="vdif",
        length=file.length,
        input_shape=(len(threads),),
        nchan=header.nchan,
        rate=rate,
        start=second + spectra / rate,
        paths=(packets.path,),
        bps=header.bps,
        header0=header,
        notes=file.notes,
        backend=Backend(quantizer=quantizer),
    )
    return Recording(description, file.fetch, conjugate and header.bps == 8), framing


def _table(bps: int, factor: complex, conjugate: bool) -> np.ndarray:
    """Return the value of each code. Up to four bits it holds the convention too."""
    if bps == 8:
        return encoding.decode_8bit(np.arange(256, dtype="u1")).astype(np.complex64)
    table = code_table(encoding.decoder_levels[bps], real_high=False)
    if factor != 1:
        table = np.round(table * np.complex64(factor))
    return table.conj() if conjugate else table


def _spectra_per_frame(path: Path, header: vdif.VDIFHeader) -> int:
    if not header["complex_data"]:
        raise FormatError(
            path, "if this is VDIF, its samples are real; a filter bank's are complex."
        )
    count, rest = divmod(8 * header.payload_nbytes, 2 * header.bps * header.nchan)
    if header.bps not in (1, 2, 4, 8) or rest or count < 1:
        raise FormatError(
            path,
            f"a VDIF payload of {header.payload_nbytes} bytes does not hold whole "
            f"spectra of {header.nchan} channels at {header.bps} bits (1, 2, 4 or 8).",
        )
    try:
        header.ref_time  # noqa: B018
    except IndexError:
        raise FormatError(
            path, "its VDIF reference epoch lies in the future."
        ) from None
    return count


def _ends(packets: Packets, first: Words, head: bytes) -> Words:
    """Return the headers near both ends of a file, if they show it to be regular."""
    chunk = max(8, min(4096, 2**21 // packets.size))
    tail = packets.read(max(chunk, packets.count - chunk), packets.count)
    frames = [packets.read(0, chunk)[:, :16], tail[:, :16]]
    ends = Words(np.concatenate(frames))
    formed = ends.like(first)
    if not formed[-1] or packets.rest:
        _check_grid(packets, head)
    if packets.count > 1 and formed.sum() < 2:
        raise FormatError(
            packets.name,
            "its first 32 bytes could be a VDIF header, but no other is like it.",
        )
    return ends


def _check_grid(packets: Packets, head: bytes) -> None:
    """Raise if the last headers are there, but not where the first implies."""
    with packets.path.open("rb") as file:
        start = file.seek(max(0, (packets.count - 4) * packets.size + packets.rest))
        tail = file.read()
    marker = head[8:14]
    found = tail.find(marker)
    while found >= 0:
        following = tail[found + packets.size :][:6]
        if following == marker and (start + found - 8) % packets.size:
            raise IrregularError(packets.name, "bytes are missing between its frames.")
        found = tail.find(marker, found + 1)


def _threads(thread: np.ndarray, formed: np.ndarray, valid: np.ndarray) -> np.ndarray:
    # An id seen once among many is a flipped bit, not an input.
    ids, seen = np.unique(thread[formed], return_counts=True)
    real = (seen > 1) | (seen.max() < 3)
    real &= np.isin(ids, thread[valid]) | (2 * seen > seen.max())
    return ids[real]


def _header_rate(header: vdif.VDIFHeader) -> Fraction | None:
    if header.edv not in (1, 3) or not header["sampling_rate"]:
        return None
    return clock.rate_of("sample_rate", header.sample_rate)


def _counted_rate(path: Path) -> Fraction:
    """Return the frames in a second, by counting them."""
    try:
        with vdif.open(str(path), "rb") as file:
            return clock.rate_of("frame rate", file.get_frame_rate())
    except Exception:
        raise FormatError(
            path,
            "its VDIF headers give no rate and it does not cross a whole second. Pass "
            "sample_rate, the number of spectra per second, or a pfb such as 'chime'.",
        ) from None


def _check_rate(
    path: Path, rate: Fraction, per_frame: int, seconds: np.ndarray, numbers: np.ndarray
) -> None:
    frame_rate = rate / per_frame
    beyond = np.count_nonzero(numbers >= math.ceil(frame_rate))
    fractional = frame_rate.denominator > 1 and len(np.unique(seconds)) > 1
    if fractional or beyond > max(1, len(numbers) // 10) or frame_rate > 2**24:
        raise FormatError(
            path,
            f"{float(rate)} spectra a second make {float(frame_rate)} frames, which is not "
            f"a whole number above its frame number {numbers.max(initial=0)}. Pass the "
            "right sample_rate.",
        )
