"""Read DADA files."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from ...bank.presets import meerkat_preset
from ...bank.quantizer import uniform
from ...recording.description import Backend, Description
from ...recording.joining import in_band, readable
from ...recording.picking import picked, sample_index
from ...recording.processing import Processing
from ...recording.recording import Decoder, Fetch, FormatError, Recording
from ..guppi.blocks import Blocks
from ..guppi.layout import GuppiLayout
from ..lofar import NFFT, PER_PACKET
from ..reading.cards import Cards
from ..reading.codes import SIGNED, float_unpacker, unpacker
from ..reading.files import read_at
from ..reading.frames import Frame, Frames, check_date, consensus, left_out, placed
from ..reading.hints import Hints
from . import dialect
from .layout import DadaLayout
from .syntax import SYNTAX, is_header

OFFSET_BINARY = np.arange(-128, 128).astype(np.complex64)


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file begins with the lines of a DADA header."""
    return is_header(head)


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open channelized files. Frames are placed by their ``OBS_OFFSET``."""
    files = readable(paths, partial(_read_file, hints=hints))
    return in_band([part for parts in files for part in parts])


def adopt(recording: Recording, hints: Hints) -> Recording:
    """Baseband decodes eight bits to whole numbers."""
    return recording.described(backend=Backend(quantizer=uniform(255)))


def _read_file(path: Path, hints: Hints) -> list[Recording]:
    usual, *short = SYNTAX.scan(path, hints)
    cards = consensus(usual)
    notes: list[str] = []
    layout = dialect.layout_of(cards, notes)
    frames, firsts = _placed(path, [*usual, *(group[0] for group in short)], layout)
    tuning = dialect.tuning_of(cards, layout, hints)
    rate = hints.rate or tuning.rate
    epoch = dialect.epoch(cards, tuning.rate, hints, notes)
    labels = cards.labels()
    if dialect.from_meerkat(cards):
        labels = replace(labels, basis=labels.basis or "linear")
    feeds = labels.feeds(layout.npol)
    processing = Processing.from_cards(cards, epoch)
    notes += processing.notes()
    template = Description(
        name=str(path),
        format="dada",
        length=0,
        input_shape=(layout.npol,),
        nchan=layout.nchan,
        rate=rate,
        start=epoch,
        frequency=tuning.frequency,
        sideband=tuning.sideband,
        polarization=None if feeds is None else np.array(feeds),
        labels=labels,
        processing=processing,
        paths=(path.absolute(),),
        bps=layout.bps,
        header0=frames[0].cards,
        notes=(*notes, *tuning.notes, *left_out(path, frames)),
        backend=_backend(cards, layout, tuning.rate),
    )
    parts = []
    for first, length, fetch in _stretches(path, cards, layout, frames, firsts):
        start = check_date(path, epoch + first / rate)
        part = Recording(replace(template, start=start, length=length), fetch)
        parts.append(_upright(part) if dialect.from_lofar(cards) else part)
    return parts


def _placed(
    path: Path, frames: list[Frame], layout: DadaLayout
) -> tuple[list[Frame], list[Fraction]]:
    """Return the good frames, cut to whole heaps, and the first spectrum of each."""
    unit, size = layout.heap_bytes, frames[0].size
    if size < unit:
        raise FormatError(
            path,
            f"{size} bytes follow its header, and the least that can be read is {unit}.",
        )
    if size % unit and frames[0].end < path.stat().st_size:
        raise FormatError(path, f"FILE_SIZE {size} is not a multiple of {unit} bytes.")
    last = frames[-1]
    spare = last.size % unit
    frames = [*frames[:-1], last._replace(size=last.size - spare, end=last.end - spare)]
    firsts = [_first_spectrum(frame.cards, layout, len(frames)) for frame in frames]
    if not any(first is not None for first in firsts):
        raise FormatError(path, f"its OBS_OFFSET is not a multiple of {unit} bytes.")
    return placed(path, frames, firsts, frames[0].size // layout.spectrum_bytes)


def _first_spectrum(cards: Cards, layout: DadaLayout, count: int) -> Fraction | None:
    try:
        offset = cards.whole("OBS_OFFSET", 0 if count == 1 else None)
    except FormatError:
        return None
    return (
        None if offset % layout.heap_bytes else Fraction(offset, layout.spectrum_bytes)
    )


def _stretches(
    path: Path,
    cards: Cards,
    layout: DadaLayout,
    frames: list[Frame],
    firsts: list[Fraction],
) -> list[tuple[Fraction, int, Fetch]]:
    """Return the first spectrum, length and fetch of each run of equal blocks."""
    size = layout.spectrum_bytes
    by_channel = layout.order == "FTP"
    runs: dict[int, list[tuple[Fraction, int]]] = {}
    for frame, first in zip(frames, firsts, strict=True):
        count = step = frame.size // size
        if by_channel:  # udpPacketManager transposes so many packets at a time.
            step = PER_PACKET * cards.whole("UPM_PKTPERITR", least=1)
        for skip in range(0, count, max(step, 1)):
            block = first + skip, frame.start + skip * size
            runs.setdefault(min(step, count - skip), []).append(block)
    stretches = []
    for length, blocks in runs.items():
        spectra, positions = zip(*blocks, strict=True)
        listed = Frames.listed(path, spectra, positions, length)
        fetch: Fetch = Payloads(layout, listed).fetch
        if by_channel:
            shape = layout.nchan, layout.npol, length, layout.bps
            transposed = GuppiLayout(*shape, floating=layout.floating)
            fetch = Blocks(transposed, listed, np.zeros(len(blocks), bool)).fetch
        stretches.append((spectra[0], listed.length, fetch))
    return stretches


def _upright(recording: Recording) -> Recording:
    """udpPacketManager can reverse the channels, but it never conjugates them."""
    if recording.description.sideband > 0:
        return recording
    index = sample_index(recording.description.sample_shape)[..., ::-1]
    return picked(recording, index).described(sideband=1)


def _backend(cards: Cards, layout: DadaLayout, rate: Fraction) -> Backend:
    """MeerKAT tells the length of its bank, and sometimes the bins."""
    quantizer = None if layout.floating else uniform(2**layout.bps - 1)
    if dialect.from_lofar(cards):
        why = "udpPacketManager wrote it from LOFAR packets"
        return Backend(
            quantizer=quantizer, nfft=NFFT, share=True, preset="lofar", why=why
        )
    if not dialect.from_meerkat(cards):
        return Backend(quantizer=quantizer)
    nfft, bins = dialect.meerkat_nfft(cards, rate), None
    if nfft:
        first = cards.whole("START_CHANNEL", 0)
        if cards.whole("END_CHANNEL", 0) - first + 1 == layout.nchan:
            bins = first + np.arange(layout.nchan)
    preset, why = meerkat_preset(nfft and nfft // 2)
    return Backend(quantizer=quantizer, nfft=nfft, bins=bins, preset=preset, why=why)


@dataclass(frozen=True, eq=False)
class Payloads:
    """The payloads of one file."""

    layout: DadaLayout
    frames: Frames

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        layout = self.layout
        lo, hi = start - start % layout.heap, stop + -stop % layout.heap
        raw = np.empty((hi - lo, layout.spectrum_bytes), np.uint8)
        heaps, within = np.divmod(np.arange(hi - lo), layout.heap)
        if layout.swapped:
            within ^= 1
        places = heaps * layout.heap_bytes + layout.sample_bytes * within
        input_stride, channel_stride = layout.strides
        starts = np.full((hi - lo, len(inputs)), -1)
        for _, position, skip, rows in self.frames.pieces(lo, hi):
            read_at(
                self.frames.path, position + skip * layout.spectrum_bytes, raw[rows]
            )
            starts[rows] = 8 * (places[rows, None] + input_stride * inputs)
        offsets = 8 * channel_stride * columns
        if layout.floating:
            return float_unpacker(raw, lo, starts, offsets, layout.bps)
        table = OFFSET_BINARY if layout.offset_binary else SIGNED[layout.bps]
        return unpacker(raw, lo, starts, offsets, layout.bps, table)
