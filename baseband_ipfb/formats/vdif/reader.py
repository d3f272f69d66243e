"""Complex VDIF, decoded in bulk."""

import io
import math
import struct
from bisect import bisect
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property, lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from baseband import vdif
from baseband.base import encoding
from numpy.lib.stride_tricks import sliding_window_view

from ...bank.quantizer import Quantizer, uniform
from ...recording.arrays import scaled
from ...recording.description import Backend, Description
from ...recording.joining import in_sequence, readable, require_same
from ...recording.picking import picked
from ...recording.recording import FormatError, Recording, caution
from ...support import clock
from ..reading.codes import code_table
from ..reading.files import MANY, read_at
from ..reading.grid import first_in, marked
from ..reading.hints import Hints
from ..reading.packets import PacketFile, Packets, Payload, Stamps
from . import chime
from .chime import BEAM_CHANNELS, beam_of, check_epoch
from .layout import FIELDS, HEADER_BYTES, Words, epoch_start


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file begins with a VDIF header, and has any more in their places."""
    if len(head) < HEADER_BYTES:
        return False
    (word,) = struct.unpack_from("<I", head, 8)
    size, version = 8 * (word & 0xFFFFFF), word >> FIELDS["version"].shift
    if size < HEADER_BYTES or version > 1:
        return False
    if len(following := head[size : size + 12]) < 12:
        if size > path.stat().st_size:
            return False
        with path.open("rb") as file:
            file.seek(size)
            following = file.read(12)
    return len(following) < 12 or following[8:] == head[8:12]


def search(path: Path) -> bool:
    """Say whether a file has good frames further on."""
    return first_in(path, _spot) is not None


def _spot(data: np.ndarray) -> int | None:
    """Return the position of the first valid header that a later one bears out."""
    if len(data) < 2 * HEADER_BYTES:
        return None
    headers = sliding_window_view(data, HEADER_BYTES)
    at = np.flatnonzero(
        (headers[:, 3] < 128) & (headers[:, 11] < 64) & (headers[:, 10] == 0)
    )
    size = 8 * (headers[at, 8] + 256 * headers[at, 9].astype(int))
    found = []
    for apart in (1, 2):  # One of two threads may be lost.
        fits = (size > HEADER_BYTES) & (at + apart * size < len(headers))
        first = Words(headers[at[fits]])
        other = Words(headers[(at + apart * size)[fits]])
        alike = other.like(first) & (other["epoch"] == first["epoch"])
        alike &= (other["invalid"] == 0) & (
            abs(other["seconds"] - first["seconds"]) <= 2
        )
        # Data can be constant.
        alike &= (other.words[:4] != first.words[:4]).any(axis=0)
        alike &= other["station"] == first["station"]
        found += at[fits][alike][:1].tolist()
    return min(found, default=None)


@cache
def _quantizer(bps: int) -> Quantizer:
    if bps == 2:
        thresholds = np.array([-1, 0, 1]) * encoding.TWO_BIT_1_SIGMA
        return Quantizer(encoding.decoder_levels[2].astype(float), thresholds)
    if bps == 4:
        return uniform(15, 1 / encoding.FOUR_BIT_1_SIGMA)
    return uniform(2, 2) if bps == 1 else uniform(256, 1 / encoding.EIGHT_BIT_1_SIGMA)


class Convention(NamedTuple):
    """Values are baseband's times ``factor``, conjugated if need be, plus ``offset``."""

    factor: complex
    conjugate: bool
    offset: complex
    quantizer: Quantizer


def _convention(bps: int, hints: Hints, truncated: bool) -> Convention:
    """CHIME has the real part in the high nibble, so baseband decodes ``i·X*/2.95``."""
    if bps != 4 or hints.instrument != "chime":
        return Convention(1, bool(hints.conjugate), 0, _quantizer(bps))
    swap = hints.conjugate is None or hints.conjugate
    factor = encoding.FOUR_BIT_1_SIGMA * (-1j if swap else 1)
    if truncated:  # A code stands for the middle of the values that are cut down to it.
        return Convention(factor, swap, 0.5 + 0.5j, uniform(16))
    return Convention(factor, swap, 0, uniform(15))


def _recognised(
    name: str, headers: Words, measure: Callable[[], Fraction | None], hints: Hints
) -> tuple[Hints, str | None, str]:
    """Return the hints to read with, and the preset and its grounds for `Backend`."""
    recognised, why = chime.recognise(headers, measure)
    if recognised and hints.choose:
        hints = chime.as_chime(hints)
    if not recognised or hints.instrument == "chime":
        return hints, "chime" if recognised else None, why
    # Spectra that are read in the standard's way must not be given that bank later.
    why += ", but it is not read as such. For CHIME's order of parts, pass pfb='chime'"
    if chime.labels_of(headers).telescope and hints.conjugate is None:
        caution(name, f"{why}.")
    return hints, None, why


def adopt(recording: Recording, hints: Hints) -> Recording:
    """Give the values that baseband decodes the instrument's convention."""
    found = recording.description
    backend, truncated = Backend(), False
    if isinstance(header := found.header0, vdif.VDIFHeader):
        words = np.zeros((1, 8), "<u4")
        words[0, : len(header.words)] = header.words
        first = Words(words.view(np.uint8))
        hints, preset, why = _recognised(found.name, first, lambda: found.rate, hints)
        backend = Backend(preset=preset, why=why)
        truncated = chime.truncates(first, int(found.start), hints)
        notes = check_epoch(found.name, header["ref_epoch"], found.start, hints)
        found = replace(found, labels=chime.labels_of(first), notes=found.notes + notes)
    factor, conjugate, offset, quantizer = _convention(found.bps, hints, truncated)
    fetch = scaled(
        recording.fetch_stored, factor, np.conj(offset) if conjugate else offset
    )
    found = replace(found, backend=replace(backend, quantizer=quantizer))
    return replace(
        recording, description=found, fetch_stored=fetch, conjugate=conjugate
    )


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open files that follow each other in time. Threads are the inputs."""
    survey = lru_cache(maxsize=8)(_survey)

    def files() -> Iterator[File]:
        for path in paths:
            with suppress(FormatError):
                yield survey(path)

    given, first = (
        hints.rate or hints.stream_rate,
        next(files(), None) or survey(paths[0]),
    )
    counted = cache(lambda: _counted_rate(files(), first.per_frame))
    hints, preset, why = _recognised(
        str(first.path), first.first, lambda: given or counted(), hints
    )
    rate = given or _stated_rate(first, counted, hints)
    model = None

    def open_file(path: Path) -> Opened:
        nonlocal model
        if model and len(paths) > MANY and (twin := _twin(model, path)):
            return twin
        model = _read_file(survey(path), rate, hints)
        return model

    opened = readable(paths, open_file)
    parts, framings = (
        [each.recording for each in opened],
        [each.framing for each in opened],
    )
    # A file may end between the threads of one instant.
    split = len(framings[0].threads) > 1
    whole = in_sequence(parts, framings[0].per_frame if split else 0)
    require_same(parts, "threads", [framing.threads for framing in framings])
    found, epoch = whole.description, int(framings[0].first["epoch"][0])
    header0 = survey(found.paths[0]).header if found.header0 is None else found.header0
    return whole.described(
        header0=header0,
        notes=found.notes + check_epoch(found.name, epoch, found.start, hints),
        backend=replace(found.backend, preset=preset, why=why),
    )


class File(NamedTuple):
    """A file's frames, a good header, and the headers near its ends that are like it."""

    path: Path
    packets: Packets
    header: vdif.VDIFHeader
    first: Words
    per_frame: int
    ends: np.ndarray


@dataclass(frozen=True, eq=False)
class Framing:
    """What a file's first header and its ends say about all of its frames."""

    name: str
    first: Words
    per_frame: int
    #: Frames per second, rounded up, and the thread of each input.
    frame_rate: int
    threads: np.ndarray

    @cached_property
    def _slots(self) -> np.ndarray:
        slots = np.full(1024, -1)
        slots[self.threads] = np.arange(len(self.threads))
        return slots

    def stamps(self, frames: np.ndarray) -> Stamps:
        words = Words(frames)
        formed = words.like(self.first)
        thread = words["thread"]
        number = words["number"]
        valid = formed & (words["invalid"] == 0)
        if not formed.all():
            formed |= words.blank()
        slot = self._slots[thread]
        strangers = np.bincount(thread[valid & (slot < 0)], minlength=1)
        if strangers.max() > 2:
            raise FormatError(
                self.name,
                f"thread {strangers.argmax()} appears only in mid-file; the ends have "
                f"threads {self.threads.tolist()}. Split the file there.",
            )
        valid &= (slot >= 0) & (number < self.frame_rate)
        valid &= words["epoch"] == self.first["epoch"]
        seconds = words["seconds"] - self.first["seconds"]
        frame = seconds * self.frame_rate + number
        return Stamps(frame * self.per_frame, slot, formed, valid)

    @cached_property
    def _usual(self) -> tuple[list[int], dict[int, int]]:
        """The first header's words, and the slot for each fourth word."""
        words = self.first.words[:4, 0].tolist()
        shift = FIELDS["thread"].shift
        rest = words[3] & ~(1023 << shift)
        threads = enumerate(self.threads.tolist())
        return words, {rest | thread << shift: slot for slot, thread in threads}

    def stamp(self, data: bytes | memoryview, at: int) -> tuple[int, int] | None:
        """As `stamps`, for one frame of another file, which must be of this station too."""
        time, number, size, coding = struct.unpack_from("<4I", data, at)
        usual, slots = self._usual
        if size != usual[2]:
            return 0, -1
        if time >> 31:
            return None
        number -= usual[1] >> 24 << 24  # In another epoch it is then out of range.
        if (time ^ usual[0]) >> 30 or not 0 <= number < self.frame_rate:
            return 0, -1
        frame = (time - usual[0]) * self.frame_rate + number
        return frame * self.per_frame, slots.get(coding, -1)

    def leading(self, frames: np.ndarray) -> tuple[int, int] | None:
        """Do `.Stamps.leading` for frames of one second, in which only the number changes."""
        count = len(self.threads)
        if len(frames) <= count:
            return None
        heads = frames[:, :16].view("V16").copy().view("<u4")
        changes = (heads[count:] - heads[:-count]).tobytes()
        if changes != struct.pack("=4I", 0, 1, 0, 0) * (len(frames) - count):
            return None
        places = [*range(count), len(frames) - 1]
        found = [self.stamp(heads.data, 16 * n) for n in places]
        counter, slot = found[0] or (0, -1)
        due = [divmod(slot + n, count) for n in places]
        in_order = found == [(counter + n * self.per_frame, own) for n, own in due]
        return (counter, slot) if in_order else None


class Opened(NamedTuple):
    """A file, and its frames if another file could be read with the same description."""

    recording: Recording
    framing: Framing
    frames: PacketFile | None


def _twin(model: Opened, path: Path) -> Opened | None:
    """Open a file quickly, if it is sound and differs from another only in its time.

    An hour at ARO is 43,000 files.
    """
    recording, framing, frames = model
    if not (frames and (twin := frames.twin(path, framing.stamp))):
        return None
    twin.stamps = replace(framing, name=str(path)).stamps
    like = recording.description
    description = replace(
        like,
        name=str(path),
        length=twin.length,
        start=like.instant(twin.first - frames.first),
        paths=(cast(Path, twin.packets.path),),
        header0=None,
        notes=(),
    )
    return Opened(
        Recording(description, twin.fetch, recording.conjugate), framing, None
    )


def _survey(path: Path) -> File:
    """Find a good header. A lost frame's is stale, so the first may not be one."""
    size = path.stat().st_size
    if size < HEADER_BYTES:
        raise FormatError(path, f"its {size} bytes hold no VDIF header.")
    head = read_at(path, 0, np.empty(HEADER_BYTES, np.uint8))
    sound = sniff(path, head.tobytes())
    # Too long to be searched for.
    long = sound and Words(head[None])["length"] >= 2**12
    at = None if long else first_in(path, _spot)
    if at is None and not sound:
        raise FormatError(path, "no two of its VDIF headers are alike and valid.")
    head = read_at(path, at or 0, head)
    header = vdif.VDIFHeader.fromfile(io.BytesIO(head.tobytes()), verify=False)
    per_frame = _spectra_per_frame(path, header)
    marker = partial(marked, 8, head[8:12].tobytes())
    packets = Packets.in_file(path, header.frame_nbytes, headers=marker)
    first = Words(head[None])
    chunk = max(8, min(4096, 2**21 // packets.size))
    middle = (at or 0) // packets.size
    tail = packets.read(max(middle + chunk, packets.count - chunk), packets.count)
    frames = [packets.read(middle, middle + chunk), tail]
    ends = np.concatenate([each[:, :HEADER_BYTES] for each in frames])
    return File(path, packets, header, first, per_frame, ends[Words(ends).like(first)])


def _read_file(file: File, rate: Fraction, hints: Hints) -> Opened:
    path, packets, header, first, per_frame, _ = file
    ends = Words(file.ends)
    valid = ends["invalid"] == 0
    if not valid.any():
        raise FormatError(path, "no packet has a valid header.")
    if np.median(ends["epoch"][valid]) != first["epoch"]:
        raise FormatError(
            path, "its first VDIF header has a different epoch from the rest."
        )
    _check_rate(path, rate, per_frame, ends["seconds"][valid], ends["number"][valid])
    threads = _threads(ends["thread"], valid)
    framing = Framing(str(path), first, per_frame, math.ceil(rate / per_frame), threads)
    second = epoch_start(header["ref_epoch"]) + header["seconds"]
    sound = Words(file.ends[valid])
    beam = beam_of(str(path), sound, threads, second, hints)

    truncated = chime.truncates(sound, second, hints)
    factor, conjugate, offset, quantizer = _convention(header.bps, hints, truncated)
    npol, nchan = (2, BEAM_CHANNELS) if beam else (1, header.nchan)
    sample_bits = 2 * header.bps
    time_bits, channel_bits = (
        beam.strides if beam else (sample_bits * nchan, sample_bits)
    )
    payload = Payload(
        per_packet=per_frame,
        time_bits=time_bits,
        input_bits=np.tile(
            8 * header.nbytes + sample_bits * np.arange(npol), len(threads)
        ),
        channel_bits=channel_bits * np.arange(nchan),
        slots=np.arange(len(threads)).repeat(npol),
        bps=header.bps,
        table=_table(header.bps, factor, conjugate) + np.complex64(offset),
    )
    frames = PacketFile(packets, payload, framing.stamps, framing.leading)
    seconds, spectra = divmod(frames.first, framing.frame_rate * per_frame)
    description = Description(
        name=str(path),
        format="vdif",
        length=frames.length,
        input_shape=(len(threads) * npol,),
        nchan=nchan,
        rate=rate,
        start=second + seconds + spectra / rate,
        labels=chime.labels_of(sound),
        paths=(path.absolute(),),
        bps=header.bps,
        header0=header,
        notes=frames.notes + (beam.notes if beam else ()),
        backend=Backend(quantizer=quantizer),
    )
    recording = Recording(description, frames.fetch, conjugate and header.bps == 8)
    if beam:
        backend = Backend(quantizer=quantizer, bins=np.sort(beam.bins, axis=None))
        recording = picked(recording, beam.order()).described(backend=backend)
    # A beam's channels and levels may change from file to file.
    plain = not chime.may_be_beam(first) and rate == framing.frame_rate * per_frame
    return Opened(recording, framing, frames if plain else None)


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


def _threads(thread: np.ndarray, valid: np.ndarray) -> np.ndarray:
    # An id seen once among many is a flipped bit, not an input.
    ids, seen = np.unique(thread, return_counts=True)
    real = (seen > 1) | (seen.max() < 3)
    real &= np.isin(ids, thread[valid]) | (2 * seen > seen.max())
    return ids[real]


def _stated_rate(
    file: File, counted: Callable[[], Fraction | None], hints: Hints
) -> Fraction:
    """Return the spectra per second, from a header, the preset, or a count of frames."""
    header = file.header
    if header.edv in (1, 3) and header["sampling_rate"]:
        return clock.rate_of("sample_rate", header.sample_rate)
    if not (rate := hints.usual_rate or counted()):
        raise FormatError(
            file.path,
            "its VDIF headers give no rate and it does not cross a whole second. Pass "
            "sample_rate, the number of spectra per second, or a pfb such as 'chime'.",
        )
    return rate


def _counted_rate(files: Iterator[File], per_frame: int) -> Fraction | None:
    """A second's last frames may be lost, so several seconds are counted."""
    counts = list(islice((n for file in files for n in _frames_in_seconds(file)), 4))
    return Fraction(max(counts) * per_frame) if counts else None


def _frames_in_seconds(file: File) -> Iterator[int]:
    """Yield one more than the last frame number of each second that ends in a file."""

    def valid(lo: int, hi: int) -> Words:
        frames = file.packets.read(lo, hi)
        words = Words(frames)
        return Words(frames[words.like(file.first) & (words["invalid"] == 0)])

    def second_at(index: int) -> int:
        seconds = np.sort(valid(index, index + 3)["seconds"])
        return seconds[(len(seconds) - 1) // 2] if len(seconds) else -1

    ends = Words(file.ends)
    seconds = ends["seconds"][ends["invalid"] == 0]
    for second in (
        range(seconds[0], min(seconds[-1], seconds[0] + 8)) if len(seconds) else ()
    ):
        index = bisect(range(file.packets.count), second, key=second_at)
        near = valid(index - 16, index + 16)
        numbers = near["number"][near["seconds"] == second]
        if len(numbers) and (near["seconds"] == second + 1).any():
            yield int(numbers[-1]) + 1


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
