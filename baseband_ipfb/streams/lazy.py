"""Streams as Dask arrays, and as descriptions that other processes can open."""

import math
import pickle
import uuid
from functools import lru_cache
from typing import Any

import numpy as np

from ..arguments import extra, whole
from .base import Stream
from .borrowed import as_stream

__all__ = ["describe", "revive", "to_dask"]

CHUNK_BYTES = 1 << 27


def describe(value: Any) -> bytes:
    """Return what another process needs to make ``value``: options and file names."""
    try:
        return extra("cloudpickle", "dask").dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"The stream cannot be sent to other processes ({error}). Open it by file name."
        ) from None


@lru_cache(maxsize=1)
def revive(description: bytes) -> Any:
    """Rebuild a description, once for all of a worker's tasks."""
    return pickle.loads(description)


def _chunk(description: bytes, start: int, stop: int) -> np.ndarray:
    stream: Stream = revive(description)
    out = np.empty((stop - start, *stream.shape[1:]), stream.dtype)
    rest = out
    for tile in stream._tiles(start, stop):
        rest[: len(tile)], rest = tile.reshape(-1, *out.shape[1:]), rest[len(tile) :]
    stream._check(start, stop)
    return out


def to_dask(stream: Any, chunks: int | None = None) -> Any:
    """Return a whole stream as a lazy Dask array.

    Tasks carry the stream's options and file names, and read the files themselves,
    so every worker must see them under the same paths.

    Parameters
    ----------
    stream : stream
        It may be moved or closed afterwards.
    chunks : int, optional
        Samples per chunk along time; by default whole blocks of about 128 MiB.

    Returns
    -------
    dask.array.Array
    """
    array = extra("dask.array", "dask")
    stream = as_stream(stream)
    stream._require_open()
    length, block = stream.shape[0], stream._block
    if chunks is None:
        chunks = block * math.ceil(CHUNK_BYTES / (block * stream._sample_bytes))
    starts = range(0, length, whole("chunks", chunks))
    stops = [*starts[1:], length]
    description = describe(stream)
    # Files can change under one name, so no two calls share their keys.
    name = f"ipfb-{uuid.uuid4().hex}"
    graph: dict[Any, Any] = {f"stream-{name}": description}
    for index, limits in enumerate(zip(starts, stops, strict=True)):
        graph[name, index, *(0,) * (stream.ndim - 1)] = (
            _chunk,
            f"stream-{name}",
            *limits,
        )
    sizes = tuple(stop - start for start, stop in zip(starts, stops, strict=True))
    shape = (sizes, *((size,) for size in stream.shape[1:]))
    return array.Array(
        graph, name, shape, meta=np.empty((0,) * stream.ndim, stream.dtype)
    )
