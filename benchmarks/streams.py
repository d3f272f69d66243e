"""Opening and reading a stream, as a user would."""

from functools import cache

import baseband
import numpy as np

CHUNK = 1 << 24  # Values per read.
buffer = cache(np.empty)  # Reused, so that only the first run pays for fresh memory.


def drain(stream, limit=None):
    """Read a stream from start to end."""
    length = min(stream.shape[0], limit or stream.shape[0])
    count = max(1, CHUNK * stream.shape[0] // stream.size)
    out = buffer((count, *stream.shape[1:]), stream.dtype)
    stream.seek(0)
    for start in range(0, length, count):
        stream.read(out=out[: length - start])


def inverse(path, pfb="chime", **options):
    return baseband.open(path, "rs", format="ipfb", pfb=pfb, **options)


def reading(*arguments, **options):
    """Return a runner that opens a file and reads all of its timestream."""
    return lambda: drain(inverse(*arguments, **options))
