"""Our own container."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

from ..container import LAST, MAGIC, PREAMBLE, VERSION, Layout, checksum
from .base import SIGNED, Decoder, Recording, nibbles, read_at, unpacker

__all__ = ["ContainerFile", "sniff"]

TABLES = {bps: nibbles(np.arange(2**bps) - (2**bps - 1) / 2, False) for bps in (1, 2)}
TABLES |= {4: nibbles((np.arange(16) + 8) % 16 - 8, False), 8: SIGNED[8]}


def sniff(head: bytes, size: int) -> bool:
    """Say whether a file begins with our magic bytes."""
    return head.startswith(MAGIC)


class ContainerFile(Recording):
    """One ``.ipfb`` file. A block that fails its checksum is missing data."""

    format = "ipfb"

    def __init__(self, path: Path) -> None:
        size = self._locate_file(path)
        try:
            with path.open("rb") as file:
                self.layout = layout = Layout.from_file(file, size)
                self.offset = file.tell()
            self.size = layout.block(layout.per_block).itemsize
        except ValueError as error:
            raise self._error(f"{str(error).rstrip('.')}.") from None
        self.pfb, self.phi, self.mask = layout.pfb, layout.phi, layout.mask
        self.bps, self.input_shape, self.nchan = (
            layout.bps,
            layout.input_shape,
            layout.nchan,
        )
        self.rate = layout.rate / layout.pfb.nfft
        self.start = layout.start + Fraction(layout.pfb.ntap - 1, 2) / self.rate
        self.header0 = {"version": VERSION, "spectra_per_block": layout.per_block}
        if layout.polarization is not None:
            self.polarization = np.array(layout.polarization, str)
        self._measure(size - self.offset)

    def _measure(self, room: int) -> None:
        """Find the length; only the last block may be short."""
        layout = self.layout
        whole, rest = divmod(room, self.size)
        self.length, closed = whole * layout.per_block, False
        if rest > PREAMBLE.size:
            position = self.offset + whole * self.size + 12
            count = int(read_at(self.paths[0], position, np.empty(1, "<u4"))[0])
            if 0 < count < layout.per_block and layout.block(count).itemsize <= rest:
                self.length += count
                rest, closed = rest - layout.block(count).itemsize, True
        if not self.length:
            raise self._error("it ends before its first whole block.")
        if not closed:
            _, _, last = next(self._blocks(self.length - 1, self.length))
            closed = last is None or bool(last["flags"] & LAST)
        if rest or not closed:
            self._warn(
                f"it is cut short or damaged at its end. Reading {self.length} spectra "
                f"in whole blocks, and leaving out {rest} bytes."
            )

    def _blocks(
        self, start: int, stop: int
    ) -> Iterator[tuple[int, int, np.ndarray | None]]:
        """Yield the first spectrum, the count and, if sound, the record of each block."""
        per_block = self.layout.per_block
        for index in range(start // per_block, -(-stop // per_block)):
            first = index * per_block
            count = min(per_block, self.length - first)
            dtype = self.layout.block(count)
            raw = np.empty(dtype.itemsize, np.uint8)
            read_at(self.paths[0], self.offset + index * self.size, raw)
            block = raw.view(dtype).reshape(())
            sound = (block["checksum"], block["index"]) == (checksum(raw), index)
            yield first, count, block if sound and block["count"] == count else None

    def _fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        pieces, bps = [], self.bps
        for first, count, block in self._blocks(start, stop):
            rows = np.arange(count)[:, None] * self.ninput + inputs
            if block is None:
                raw, starts, scale = (
                    np.empty(0, np.uint8),
                    np.full(rows.shape, -1),
                    np.ones(1, "f4"),
                )
            else:
                raw, starts = block["spectra"], 8 * self.layout.row_bytes * rows
                scale = block["scale"][np.ix_(inputs, columns)].repeat(2, axis=1)
            inner = unpacker(raw, first, starts, 2 * bps * columns, bps, TABLES[bps])
            pieces.append((first, first + count, inner, scale))

        def decode(t: int, out: np.ndarray) -> None:
            for first, last, inner, scale in pieces:
                lo, hi = max(t, first), min(t + len(out), last)
                if lo < hi:
                    inner(lo, out[lo - t : hi - t])
                    out[lo - t : hi - t].view(np.float32)[...] *= scale

        return decode

    def saved(self, first: int, last: int) -> np.ndarray:
        """Return the saved samples in these frames of x, as ``(n, ninput)``."""
        before, extra = self.layout.saved_before, self.layout.pfb.ntap - 1
        parts = 1 + self.layout.pfb.complex_input
        out = np.full(
            (before(last) - before(first), self.ninput, parts), np.nan, np.float32
        )
        for start, count, block in self._blocks(
            max(first - extra, 0), min(last, self.length)
        ):
            lo, hi = before(max(first, start)), before(min(last, start + count + extra))
            if block is not None and lo < hi:
                codes = block["saved"][lo - before(start) : hi - before(start)]
                out[lo - before(first) : hi - before(first)] = (
                    codes * block["saved_scale"][:, None]
                )
        return out.view(np.complex64 if parts == 2 else np.float32)[..., 0]
