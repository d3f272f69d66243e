"""Detection of a channelized stream."""

import numpy as np

from .base import Stream

__all__ = ["mean_power"]


def mean_power(stream: Stream, start: int, count: int, average: int) -> np.ndarray:
    """Return ``(count, nchan)`` powers, summed over inputs, of ``average`` spectra each."""
    from ..core.detect import detect

    out, done = np.empty((count, stream.shape[-1]), np.float32), 0
    for tile in stream._tiles(start, start + count * average):
        detect(tile.reshape(len(tile), stream._ninput, -1), done, average, out)
        done += len(tile)
    return out
