"""Reading ``.ipfb`` files. A block that fails its checksum is missing data."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

from ...bank.prior import Samples
from ...recording.description import Backend, Description
from ...recording.joining import in_sequence, readable
from ...recording.recording import (
    ALL,
    MISSING,
    Decoder,
    FormatError,
    Recording,
    caution,
)
from ..reading.codes import SIGNED, TWOS_COMPLEMENT, code_table, unpacker
from ..reading.files import read_at
from ..reading.hints import Hints
from ..reading.magic import MAGIC
from .layout import LAST, PREAMBLE, VERSION, ContainerLayout, checksum

TABLES = {
    1: code_table(np.arange(2) - 0.5, real_high=False),
    2: code_table(np.arange(4) - 1.5, real_high=False),
    4: code_table(TWOS_COMPLEMENT, real_high=False),
    8: SIGNED[8],
}


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file begins with our magic bytes."""
    return head.startswith(MAGIC)


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open containers that follow each other in time."""
    return in_sequence(readable(paths, _read_file))


def _read_file(path: Path) -> Recording:
    file = Container(path)
    layout = file.layout
    rate = layout.rate / layout.pfb.nfft
    labels = layout.polarization
    description = Description(
        name=str(path),
        format="ipfb",
        length=file.length,
        input_shape=layout.input_shape,
        nchan=layout.nchan,
        rate=rate,
        start=layout.start + Fraction(layout.pfb.ntap - 1, 2) / rate,
        polarization=None if labels is None else np.array(labels, str),
        labels=layout.labels,
        paths=(file.path,),
        bps=layout.bps,
        header0={"version": VERSION, "spectra_per_block": layout.per_block},
        notes=file.notes,
        backend=Backend(pfb=layout.pfb, phi=layout.phi, why="the file holds its bank"),
    )
    saved = None if layout.mask is None else StoredSamples(file, layout.mask)
    return Recording(description, file.fetch, saved=saved)


class Container:
    """The blocks of one file, and the ``length`` in spectra of those that are whole."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        size = path.stat().st_size
        try:
            with path.open("rb") as file:
                self.layout = ContainerLayout.from_file(file, size)
                self.offset = file.tell()
            self.block_bytes = self.layout.block(self.layout.per_block).itemsize
        except ValueError as error:
            raise FormatError(path, f"{str(error).rstrip('.')}.") from None
        self.length, rest, closed = self._measure(size - self.offset)
        if not self.length:
            raise FormatError(path, "it ends before its first whole block.")
        if not closed:
            _, _, last = next(self.blocks(self.length - 1, self.length))
            closed = last is None or bool(last["flags"] & LAST)
        self.notes: tuple[str, ...] = ()
        if rest or not closed:
            message = (
                f"it is cut short or damaged at its end. Reading {self.length} spectra "
                f"in whole blocks, and leaving out {rest} bytes."
            )
            self.notes = (caution(path, message),)

    def _measure(self, room: int) -> tuple[int, int, bool]:
        """Return the spectra, the bytes left over, and whether a short block ends it."""
        layout = self.layout
        whole, rest = divmod(room, self.block_bytes)
        length = whole * layout.per_block
        if rest > PREAMBLE.size:
            position = self.offset + whole * self.block_bytes + 12
            count = int(read_at(self.path, position, np.empty(1, "<u4"))[0])
            if 0 < count < layout.per_block and layout.block(count).itemsize <= rest:
                return length + count, rest - layout.block(count).itemsize, True
        return length, rest, False

    def blocks(
        self, start: int, stop: int
    ) -> Iterator[tuple[int, int, np.ndarray | None]]:
        """Yield the first spectrum, the count and, if sound, the record of each block."""
        per_block = self.layout.per_block
        for index in range(start // per_block, -(-stop // per_block)):
            first = index * per_block
            count = min(per_block, self.length - first)
            dtype = self.layout.block(count)
            raw = np.empty(dtype.itemsize, np.uint8)
            read_at(self.path, self.offset + index * self.block_bytes, raw)
            block = raw.view(dtype).reshape(())
            found = (block["checksum"], block["index"], block["count"])
            yield (
                first,
                count,
                block if found == (checksum(raw), index, count) else None,
            )

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        layout, bps = self.layout, self.layout.bps
        pieces = []
        for first, count, block in self.blocks(start, stop):
            inner: Decoder = _missing
            scale = np.ones((len(inputs), 1), np.float32)
            if block is not None:
                rows = np.arange(count)[:, None] * layout.ninput + inputs
                starts, offsets = 8 * layout.row_bytes * rows, 2 * bps * columns
                inner = unpacker(
                    block["spectra"], first, starts, offsets, bps, TABLES[bps]
                )
                scale = block["scale"][np.ix_(inputs, columns)].repeat(2, axis=1)
            pieces.append((first, first + count, inner, scale))

        def decode(t: int, out: np.ndarray, which: slice = ALL) -> None:
            for first, last, inner, scale in pieces:
                lo, hi = max(t, first), min(t + len(out), last)
                if lo < hi:
                    inner(lo, out[lo - t : hi - t], which)
                    out[lo - t : hi - t].view(np.float32)[...] *= scale[which]

        return decode


def _missing(t: int, out: np.ndarray, which: slice = ALL) -> None:
    out[...] = MISSING


class StoredSamples:
    """The raw samples that a container saves under ``mask``."""

    noise = 0.0

    def __init__(self, file: Container, mask: np.ndarray) -> None:
        self.file, self.mask = file, mask

    def samples(self, first: int, last: int) -> Samples:
        layout = self.file.layout
        before, extra = layout.saved_before, layout.pfb.ntap - 1
        parts = 2 if layout.pfb.complex_input else 1
        shape = (before(last) - before(first), layout.ninput, parts)
        out = np.full(shape, np.nan, np.float32)
        spectra = (max(first - extra, 0), min(last, self.file.length))
        for start, count, block in self.file.blocks(*spectra):
            lo, hi = before(max(first, start)), before(min(last, start + count + extra))
            if block is not None and lo < hi:
                codes = block["saved"][lo - before(start) : hi - before(start)]
                values = codes * block["saved_scale"][:, None]
                out[lo - before(first) : hi - before(first)] = values
        values = out.view(np.complex64 if parts == 2 else np.float32)[..., 0]
        return Samples.under(self.mask, first, last, values)
