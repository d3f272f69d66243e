"""TBF and TBX dumps from a station of the Long Wavelength Array.

A frame is one spectrum of a few channels, as ``(channel, stand, polarization)``. Several
servers send frames at once, so a file is in time order only roughly. Each frame is placed
by its own header, and only the headers near what is wanted are read.
"""

import bisect
import re
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ..bank.pfb import PFB
from ..bank.quantizer import uniform
from ..recording.description import Backend, Description
from ..recording.joining import in_sequence, readable, side_by_side
from ..recording.labels import Labels
from ..recording.recording import (
    ALL,
    MISSING,
    Decoder,
    FormatError,
    Recording,
    caution,
    check_span,
)
from ..support import clock
from .format import Format
from .reading.codes import SIGNED, unpacker
from .reading.files import size_of
from .reading.grid import marked
from .reading.hints import Hints
from .reading.packets import Packets

#: The sync word, and the id of TBF from ADP, of TBF from NDP, or of TBX.
SIGNATURE = re.compile(rb"\xde\xc0\xde\x5c[\x01\x05\x08]")
TBF_ADP, TBF_NDP, TBX = 1, 5, 8
_COMMON = [("sync", ">u4"), ("id", "u1"), ("unused", "V7")]
TBF_HEADER = np.dtype([*_COMMON, ("channel", ">u2"), ("nstand", ">u2"), ("tag", ">i8")])
TBX_HEADER = np.dtype(
    [*_COMMON, ("channel", ">u4"), ("nstand", ">u2"), ("nchan", ">u2"), ("tag", ">i8")]
)
#: Time tags count these since 1970. A spectrum takes so many at each processor.
TICKS_PER_SECOND = 196_000_000
TICKS = {"NDP": 8192, "ADP": 7840}
NFFT = 8192
#: Spectra by which a frame may be out of order. The observatory's reader allows 25.
REACH = 64
#: Frames whose headers are read together.
BATCH = 1024
#: Bytes in which the first frame must begin.
LEAD = 1 << 16


@dataclass(frozen=True)
class Framing:
    """What all the frames of a file share."""

    id: int
    nstand: int
    nchan: int

    @classmethod
    def at(cls, head: bytes, offset: int) -> Self | None:
        """Return the framing of the header at this offset, if there is one."""
        cut = len(head) < offset + TBX_HEADER.itemsize
        if cut or not SIGNATURE.match(head, offset):
            return None
        if head[offset + 4] == TBX:
            header = np.frombuffer(head, TBX_HEADER, 1, offset)[0]
            return cls(TBX, int(header["nstand"]), int(header["nchan"]))
        header = np.frombuffer(head, TBF_HEADER, 1, offset)[0]
        return cls(int(header["id"]), int(header["nstand"]) or 256, 12)

    @property
    def header(self) -> np.dtype:
        return TBX_HEADER if self.id == TBX else TBF_HEADER

    @property
    def payload_bytes(self) -> int:
        return self.nchan * self.nstand * 2

    @property
    def size(self) -> int:
        return self.header.itemsize + self.payload_bytes

    @property
    def possible(self) -> bool:
        """Whether such a frame fits the one jumbo packet that carries it."""
        return 0 < self.payload_bytes <= 9000

    def fits(self, headers: np.ndarray) -> np.ndarray:
        """Say which headers are of this kind, with a possible channel and date."""
        good = (headers["sync"] == 0xDEC0DE5C) & (headers["id"] == self.id)
        if self.id == TBX:
            good &= (headers["nstand"] == self.nstand) & (
                headers["nchan"] == self.nchan
            )
        else:
            good &= np.where(headers["nstand"], headers["nstand"], 256) == self.nstand
        second = headers["tag"] // TICKS_PER_SECOND
        good &= (second > 10**9) & (second < 7 * 10**9)
        return good & (headers["channel"] <= NFFT // 2 - self.nchan)


class Claims(NamedTuple):
    """Some frames, by position in the file, and the time and channel that each claims."""

    position: np.ndarray
    tag: np.ndarray
    channel: np.ndarray

    @classmethod
    def joined(cls, parts: list["Claims"]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, chosen: np.ndarray) -> "Claims":
        return Claims(*(column[chosen] for column in self))


@dataclass(frozen=True, eq=False)
class Frames:
    """The frames of a file, whose headers are looked at a batch at a time."""

    packets: Packets
    framing: Framing

    @property
    def nbatch(self) -> int:
        return -(-self.packets.count // BATCH)

    def mapped(self, lo: int, hi: int) -> np.ndarray:
        """Return a view of these frames, of which only what is used is read."""
        packets, framing = self.packets, self.framing
        payload = ("payload", "u1", (framing.nchan, 2 * framing.nstand))
        dtype = np.dtype([("header", framing.header), payload])
        if (offset := packets.position(lo, hi)) is None:
            return packets.read(lo, hi).view(dtype).ravel()
        if size_of(packets.path) < offset + (hi - lo) * packets.size:
            raise FormatError(
                packets.name, "it has become shorter since it was opened."
            )
        return np.asarray(np.memmap(str(packets.path), dtype, "r", offset, hi - lo))

    def middle(self, batch: int) -> float:
        """Return the median tag of this batch, or of the next that has a sound frame."""
        if batch < 0:
            return -np.inf
        for later in range(batch, self.nbatch):
            if len(tags := _claims(self, later).tag):
                return int(np.sort(tags)[len(tags) // 2])
        return np.inf

    def around(self, first: float, last: float, ticks: int) -> Claims:
        """Return the frames that are in order, from all batches that may hold these tags."""
        reach, batches = REACH * ticks, range(self.nbatch)
        lo = bisect.bisect_left(batches, first - reach, key=self.middle)
        hi = bisect.bisect_right(batches, last + reach, lo, key=self.middle)
        return Claims.joined(
            [self.in_order(batch, ticks) for batch in batches[max(lo - 1, 0) : hi + 1]]
        )

    def in_order(self, batch: int, ticks: int) -> Claims:
        """Return the frames of a batch that a search by time is sure to find."""
        claims = _claims(self, batch)
        near = claims.tag >= self.middle(batch - 1) - REACH * ticks
        near &= claims.tag <= self.middle(batch + 1) + REACH * ticks
        if np.count_nonzero(~near) > BATCH // 100:  # Too many for corrupt tags.
            caution(
                self.packets.name,
                f"some frames are more than {REACH} spectra out of order, and are read "
                "as missing. Sort the file by time tag to keep them.",
            )
        return claims.where(near)


@lru_cache(maxsize=512)
def _claims(frames: Frames, batch: int) -> Claims:
    """Read the sound headers of a batch."""
    lo = batch * BATCH
    headers = frames.mapped(lo, min(lo + BATCH, frames.packets.count))["header"].copy()
    sound = np.flatnonzero(frames.framing.fits(headers))
    tags, channels = (
        headers[key][sound].astype(np.int64) for key in ("tag", "channel")
    )
    return Claims(lo + sound, tags, channels)


class Dump:
    """Finds the grid of a file's times and channels, and fetches its spectra.

    Attributes
    ----------
    processor : {'NDP', 'ADP'}
    first : int
        The earliest time tag.
    length : int
        Spectra from there to the last.
    channels : ndarray
        The first channel of each of a spectrum's frames, rising.
    """

    def __init__(self, frames: Frames) -> None:
        self.frames, name = frames, frames.packets.name
        probes = np.unique(np.linspace(0, frames.nbatch - 1, 9).astype(int)).tolist()
        probed = Claims.joined([_claims(frames, batch) for batch in probes])
        if not len(probed.tag):
            raise FormatError(
                name,
                f"no frame has a date after 2001 and channels below {NFFT // 2}, so its "
                "LWA headers are corrupt.",
            )
        self.processor = _processor(frames.framing, probed.tag)
        self.ticks = TICKS[self.processor]
        self.phase, _ = _commonest(probed.tag % self.ticks)
        middles = [tag for tag in map(frames.middle, probes) if tag < np.inf]
        if (np.diff(middles) < -REACH * self.ticks).any():
            raise FormatError(
                name,
                "its time tags run backwards. Split the file where they restart, and "
                "list the pieces.",
            )

        sound = (
            b for b in reversed(range(frames.nbatch)) if len(_claims(frames, b).tag)
        )
        outer = (middles[0], frames.middle(next(sound)))
        ends = [frames.around(tag, tag, self.ticks) for tag in outer]
        seen = Claims.joined([probed, *ends])
        seen = seen.where(np.unique(seen.position, return_index=True)[1])
        seen = seen.where(seen.tag % self.ticks == self.phase)
        self.channels = _channels(name, seen, frames.framing.nchan)
        tags = self._vouched(Claims.joined(ends))
        self.first = int(tags.min())
        self.length = (int(tags.max()) - self.first) // self.ticks + 1
        check_span(name, self.length, frames.packets.count // len(self.channels))
        kept = seen.position[(seen.tag >= self.first) & (seen.tag <= tags.max())]
        #: Frames at the ends of the file that are damaged, or whose tags are not believed.
        self.strays = frames.packets.count - int(np.ptp(kept)) - 1

    def _on_grid(self, claims: Claims) -> Claims:
        timely = claims.tag % self.ticks == self.phase
        return claims.where(timely & np.isin(claims.channel, self.channels))

    def _vouched(self, claims: Claims) -> np.ndarray:
        """Return the tags that another frame shares or adjoins; a lone one is corrupt."""
        claims = self._on_grid(claims)
        _, once = np.unique(claims.position, return_index=True)
        claims = claims.where(once)
        tags, index, counts = np.unique(
            claims.tag, return_index=True, return_counts=True
        )
        adjoins = np.diff(tags) == self.ticks
        adjoins &= abs(np.diff(claims.position[index])) <= REACH * len(self.channels)
        vouched = (counts > 1) | np.append(adjoins, False) | np.append(False, adjoins)
        if not vouched.any() and len(tags) != 1:
            raise FormatError(
                self.frames.packets.name,
                "no two of its frames have the same or successive time tags, so its "
                "LWA headers are corrupt.",
            )
        return tags[vouched] if vouched.any() else tags

    def _positions(self, start: int, stop: int) -> np.ndarray:
        """Return where each frame of these spectra is in the file, or −1 if nowhere."""
        first, last = (self.first + t * self.ticks for t in (start, stop - 1))
        claims = self.frames.around(first, last, self.ticks)
        claims = claims.where((claims.tag >= first) & (claims.tag <= last))
        others = claims.channel[~np.isin(claims.channel, self.channels)]
        if len(others) > len(np.unique(others)):  # A corrupt number would not recur.
            caution(
                self.frames.packets.name,
                f"left out frames from channel {_commonest(others)[0]}, which only a "
                "short stretch of the file has.",
            )
        claims = self._on_grid(claims)
        place = (claims.tag - first) // self.ticks * len(self.channels)
        place += np.searchsorted(self.channels, claims.channel)
        positions = np.full((stop - start) * len(self.channels), -1)
        positions[place] = claims.position
        # Of two different frames that claim one place, neither can be believed.
        for i in np.flatnonzero(positions[place] != claims.position):
            one, other = claims.position[i], positions[place[i]]
            if other >= 0 and (self._payload(one) != self._payload(other)).any():
                positions[place[i]] = -1
        return positions.reshape(stop - start, -1)

    def _payload(self, position: int) -> np.ndarray:
        return self.frames.mapped(position, position + 1)["payload"]

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        slots, rows = np.divmod(columns, self.frames.framing.nchan)
        positions = self._positions(start, stop)[:, slots]
        absent = positions < 0
        hi = max(int(positions.max()), 0)
        positions[absent] = hi
        lo = int(positions.min())
        payloads = self.frames.mapped(lo, hi + 1)["payload"]
        if 16 * len(inputs) > payloads.shape[2]:  # Whole rows are quicker to copy.
            codes = payloads[positions - lo, rows]
            input_bytes, channel_bytes = inputs, payloads.shape[2]
        else:
            codes = payloads[positions[:, None] - lo, rows, inputs[:, None]]
            input_bytes, channel_bytes = len(columns) * np.arange(len(inputs)), 1
        starts = codes[0].size * np.arange(stop - start)[:, None] + input_bytes
        offsets = channel_bytes * np.arange(len(columns))
        unpack = unpacker(codes, start, 8 * starts, 8 * offsets, 4, SIGNED[4])

        def decode(t: int, out: np.ndarray, which: slice = ALL) -> None:
            unpack(t, out, which)
            if (gaps := absent[t - start :][: len(out)]).any():
                out.swapaxes(1, 2)[gaps] = MISSING

        return decode


def _commonest(values: np.ndarray) -> tuple[int, int]:
    """Return the commonest value, and how often it occurs."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]), int(counts.max())


def _processor(framing: Framing, tags: np.ndarray) -> str:
    """Name the digital processor that made some frames."""
    if framing.id != TBX:
        return "ADP" if framing.id == TBF_ADP else "NDP"

    # ADP's dumps get converted to TBX, and then only their tags tell.
    def fit(name: str) -> tuple[int, bool]:
        phase, count = _commonest(tags % TICKS[name])
        return count, phase == 0

    return max(TICKS, key=fit)


def _channels(name: str, claims: Claims, nchan: int) -> np.ndarray:
    """Return the first channels of the frames that make up a spectrum."""
    channels, counts = np.unique(claims.channel, return_counts=True)
    if counts.max() > 2:  # Then a number that is seen once is corrupt.
        channels = channels[counts > 1]
    if (close := np.flatnonzero(np.diff(channels) < nchan)).size:
        raise FormatError(
            name,
            f"it has frames of {nchan} channels from both {channels[close[0]]} and "
            f"{channels[close[0] + 1]}, which overlap. A header is corrupt, or these "
            "are separate dumps.",
        )
    return channels


def _first_frame(head: bytes) -> tuple[int, Framing] | None:
    """Find the first header that another bears out. Beam data may come before it."""
    for match in SIGNATURE.finditer(head, 0, LEAD):
        offset = match.start()
        if (framing := Framing.at(head, offset)) and framing.possible:
            alone = not offset and len(head) < framing.size + TBX_HEADER.itemsize
            later = (Framing.at(head, offset + k * framing.size) for k in (1, 2))
            if alone or framing in later:
                return offset, framing
    return None


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file has TBF or TBX frames at or near its start."""
    return bool(SIGNATURE.match(head) or _first_frame(head))


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open TBF or TBX files."""
    return joined(readable(paths, _read_file))


def joined(parts: list[Recording]) -> Recording:
    """Join dumps that follow each other in time, or that hold different channels."""
    bands: dict[tuple[int, ...], list[Recording]] = {}
    for part in parts:
        bins = np.asarray(part.description.backend.bins)
        bands.setdefault(tuple(bins.tolist()), []).append(part)
    bins = np.concatenate(sorted(bands))
    if len(np.unique(bins)) < len(bins):
        rarest = min(bands.values(), key=len)[0].description
        raise FormatError(
            rarest.name,
            "the files listed with it share some channels but not all. Open them apart.",
        )
    whole = side_by_side([in_sequence(bands[key]) for key in sorted(bands)])
    return whole.described(**_tuning(bins, whole.description.rate))


def _tuning(bins: np.ndarray, rate: Fraction) -> dict[str, object]:
    """Return the fields of a description that follow from its channels."""
    pfb = PFB.preset("lwa", input_rate=clock.to_quantity(NFFT * rate))
    why = "it is a dump from an LWA station"
    backend = Backend(quantizer=uniform(15), bins=bins, nfft=NFFT, pfb=pfb, why=why)
    return {"frequency": float(rate) * bins, "backend": backend}


def _read_file(path: Path) -> Recording:
    with path.open("rb") as file:
        head = file.read(2 * LEAD)
    if (found := _first_frame(head)) is None:
        if (claimed := Framing.at(head, 0)) is None:
            raise FormatError(path, "it ends within its first LWA header.")
        raise FormatError(
            path,
            f"its first LWA header claims {claimed.nstand} stands and {claimed.nchan} "
            "channels, and no frames of that size follow.",
        )
    offset, framing = found
    marker = partial(marked, 0, head[offset : offset + 5])
    packets = Packets.in_file(path, framing.size, offset, marker)
    dump = Dump(Frames(packets, framing))
    notes: tuple[str, ...] = ()
    if offset or packets.rest or dump.strays:
        message = (
            f"left out {offset} bytes at the start and {packets.rest} at the end, which "
            "are not whole frames."
        )
        if dump.strays:
            message += f" Also left out {dump.strays} damaged frames at its ends."
        notes = (caution(path, message),)
    notes += packets.damage()
    second, ticks = divmod(dump.first, TICKS_PER_SECOND)
    bins = (dump.channels[:, None] + np.arange(framing.nchan)).ravel()
    description = Description(
        name=str(path),
        format="lwa",
        length=dump.length,
        input_shape=(framing.nstand, 2),
        nchan=len(bins),
        rate=Fraction(TICKS_PER_SECOND, dump.ticks),
        start=clock.from_unix(second) + Fraction(ticks, TICKS_PER_SECOND),
        polarization=np.tile(["X", "Y"], framing.nstand),
        # ADP ran only at Sevilleta. NDP's frames do not name their station.
        labels=Labels(telescope="LWA_SV" if dump.processor == "ADP" else "LWA"),
        paths=(path.absolute(),),
        bps=4,
        header0={
            "mode": "TBX" if framing.id == TBX else "TBF",
            "processor": dump.processor,
            "time_tag": dump.first,
        },
        notes=notes,
        backend=Backend(bins=bins),
    )
    return Recording(description, dump.fetch)


FORMAT = Format("lwa", sniff=sniff, read=read)
