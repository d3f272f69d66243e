"""Decoding GUPPI's payloads, and finding the packets that their recorders lost."""

from dataclasses import dataclass

import numpy as np

from ...recording.recording import ALL, MISSING, Decoder
from ..reading.codes import SIGNED, code_table, float_unpacker, unpacker
from ..reading.files import read_at
from ..reading.frames import Frames
from .layout import GuppiLayout

TWO_BIT_LEVELS = np.array([3.335875, 1, -1, -3.335875])
TABLES = SIGNED | {2: code_table(TWO_BIT_LEVELS, real_high=True)}
#: The byte that Breakthrough Listen's recorder leaves in place of a lost packet.
FILLER = 0x45


@dataclass(frozen=True, eq=False)
class Blocks:
    """The payloads of one file, and whether each has lost packets."""

    layout: GuppiLayout
    frames: Frames
    lossy: np.ndarray
    #: Spectra in a packet that holds only some of the channels; 1 if it holds all.
    heap: int = 1

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        layout, path = self.layout, self.frames.path
        start, stop = start - start % self.heap, stop + -stop % self.heap
        count = stop - start
        antennas, pols = np.divmod(inputs, layout.npol)
        if layout.time_first:
            raw = np.empty((count, layout.spectrum_bytes), np.uint8)
            stride, channel_bytes = layout.spectrum_bytes, layout.sample_bytes
            offsets = columns * channel_bytes
            antenna_starts = antennas * layout.nchan * channel_bytes
        else:  # The odd length keeps the channels from colliding in the cache.
            wanted, antennas = np.unique(antennas, return_inverse=True)
            series = (wanted[:, None] * layout.nchan + columns).ravel()
            stride = layout.sample_bytes
            raw = np.empty((len(series), (count + 15) | 16, stride), np.uint8)
            offsets = np.arange(len(columns)) * raw.strides[0]
            antenna_starts = antennas * len(columns) * raw.strides[0]
        present, lossy = np.zeros((2, count), bool)
        # Later blocks overwrite the overlap of earlier ones, so each spectrum counts once.
        for frame, position, skip, rows in self.frames.pieces(start, stop):
            present[rows] = True
            lossy[rows] = self.lossy[frame]
            position += skip * stride
            if layout.time_first:
                read_at(path, position, raw[rows])
            else:
                read_at(
                    path, position + series * layout.per_block * stride, raw[:, rows]
                )
        if layout.bps == 2:  # The first polarization is in the high nibble.
            pols = 1 - pols
        input_bits = 8 * antenna_starts + 2 * layout.bps * pols
        starts = 8 * stride * np.arange(count)[:, None] + input_bits
        starts[~present] = -1
        if layout.floating:
            inner = float_unpacker(raw, start, starts, 8 * offsets, layout.bps)
        else:
            inner = unpacker(
                raw, start, starts, 8 * offsets, layout.bps, TABLES[layout.bps]
            )
        if not lossy.any():
            return inner
        if layout.time_first:
            samples = raw.reshape(count, layout.nants, layout.nchan, -1)[:, :, columns]
        else:
            by_antenna = raw.reshape(-1, len(columns), *raw.shape[1:])
            samples = by_antenna[:, :, :count].transpose(2, 0, 1, 3)
        lost = self._filled(samples) & lossy[:, None, None]

        def decode(t: int, out: np.ndarray, which: slice = ALL) -> None:
            inner(t, out, which)
            np.copyto(
                out, MISSING, where=lost[t - start :][: len(out), antennas[which]]
            )

        return decode

    def _filled(self, samples: np.ndarray) -> np.ndarray:
        """Say which of the bytes ``(time, antenna, channel, byte)`` stand for lost packets."""
        if self.heap > 1:
            heaps = samples.reshape(-1, self.heap, *samples.shape[1:])
            return ~heaps.any(axis=(1, 4)).repeat(self.heap, axis=0)
        filled = ~samples.any(axis=(2, 3)) | (samples == FILLER).all(axis=(2, 3))
        return filled[..., None]
