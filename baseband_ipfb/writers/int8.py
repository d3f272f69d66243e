"""Base of the formats that hold voltages as signed bytes."""

from typing import Any

import numpy as np

from ..core.scratch import tile_rows
from .encoder import Encoder, Tally, as_scale, robust_sigma

__all__ = ["Int8Encoder"]

#: The rms, in counts, of a typical channel, and the least and most of any.
USUAL, LEAST, MOST = 12, 4, 32


class Int8Encoder(Encoder):
    """Scales and rounds. `order` says which channel comes where."""

    order: Any = slice(None)

    def _level(self, scale: Any) -> None:
        """Use one scale for all channels, but for those far from the usual level."""
        stream = self.stream
        shape = (stream._ninput, stream.shape[-1] if stream._channelized else 1)
        if scale is not None:
            self.scale = as_scale(scale, stream.shape[1:]).reshape(shape)
            return

        def take(start: int, stop: int) -> np.ndarray:
            tiles = stream._tiles(self.first + start, self.first + stop)
            return np.concatenate([tile.reshape(-1, *shape).copy() for tile in tiles])

        sigma = robust_sigma(self._probe(take, self.shape[0], stream._sample_bytes))
        typical = np.median(sigma[sigma > 0]) if sigma.any() else USUAL
        sigma = np.where(sigma > 0, sigma, typical)
        self.scale = (np.clip(USUAL * sigma / typical, LEAST, MOST) / sigma).astype(
            "f4"
        )

    def _counts(self, first: int, last: int) -> tuple[np.ndarray, Tally]:
        """Return these records as int8 ``(n, ninput, nchan, part)``."""
        (start, stop), stream = self._range(first, last), self.stream
        step = tile_rows(stream._sample_bytes)
        scale = np.tile(np.asarray(self.scale), (step, 1, 1))  # Broadcasting is slow.
        shape = scale.shape[1:]
        counts = np.empty((stop - start, *shape, 1 + stream.complex_data), np.int8)
        holes, clipped, done = np.zeros(len(counts), np.float32), 0, 0
        for tile in stream._tiles(start, stop):
            for lo in range(0, len(tile), step):
                piece = tile[lo : lo + step].reshape(-1, *shape)
                scaled = piece * scale[: len(piece)]
                parts = np.ascontiguousarray(scaled[..., self.order, None]).view(
                    np.float32
                )
                rows, done = slice(done, done + len(parts)), done + len(parts)
                if not abs(np.rint(parts, out=parts)).max() <= 127:
                    holes[rows][np.isnan(parts).any((1, 2, 3))] = np.nan
                    clipped += int(np.count_nonzero(abs(parts) > 127))
                    parts = np.nan_to_num(parts).clip(-127, 127)
                counts[rows] = parts
        return counts, Tally(counts.size, clipped, self._missing(first, last, holes))
