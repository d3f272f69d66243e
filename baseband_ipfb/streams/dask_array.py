"""Streams as Dask arrays, and as bytes from which other processes rebuild them."""

import math
import pickle
import sys
import uuid
import warnings
import zlib
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..opening.foreign import ForeignStream
from ..runtime.runner import Runner
from ..runtime.threads import Budget
from ..support.arguments import extra, whole
from .stream import Stream, as_stream

if TYPE_CHECKING:
    from dask.array import Array

#: The size of a chunk by default, as Dask advises.
CHUNK_BYTES = 1 << 27


def pickled(value: object) -> bytes:
    """Return what another process needs to make ``value``: options and file names."""
    try:
        # Files can change under one name, so `revive` must take no two calls for the same.
        data = extra("cloudpickle", "dask").dumps((uuid.uuid4(), value))
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"The stream cannot be sent to other processes ({error}). Open it by file name."
        ) from None
    # Names shrink tenfold. What is larger than this is an array, which would not.
    return zlib.compress(data, int(len(data) < 1 << 24))


@lru_cache(maxsize=1)
def revive(blob: bytes) -> Any:
    """Rebuild what was `pickled`, once for all of a worker's tasks."""
    return pickle.loads(zlib.decompress(blob))[1]


def _chunk(blob: bytes, start: int, stop: int) -> np.ndarray:
    """Return a range of samples of a `pickled` stream. This is one Dask task."""
    stream: Stream = revive(blob)
    out = np.empty((stop - start, *stream.shape[1:]), stream.dtype)
    # Dask has the threads.
    Runner(Budget(1), stream.runner).fill(stream.signal, start, stop, out)
    for warning in stream.unsaid(start, stop):
        _warn(warning)
    return out


def _warn(warning: Warning) -> None:
    """Warn the user, who is elsewhere if this is a cluster's worker."""
    if distributed := sys.modules.get("distributed"):
        distributed.warn(str(warning), type(warning))
    else:
        warnings.warn(warning, stacklevel=2)


def to_dask(stream: Stream | ForeignStream, chunks: int | None = None) -> "Array":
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

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> array = ipfb.to_dask(ipfb.Rechannelize(ipfb.InversePFB('aro.vdif'), 4))
    >>> (abs(array) ** 2).mean(0).compute().shape
    (2, 4096)
    """
    array = extra("dask.array", "dask")
    stream = as_stream(stream)
    stream.require_open()
    signal = stream.signal
    given = stream.description
    if chunks is None:
        chunks = signal.block * math.ceil(
            CHUNK_BYTES / (signal.block * given.sample_bytes)
        )
    starts = range(0, given.length, whole("chunks", chunks))
    stops = [*starts[1:], given.length]
    name = f"ipfb-{uuid.uuid4().hex}"
    graph: dict[object, object] = {f"stream-{name}": pickled(stream)}
    corner = (0,) * len(given.sample_shape)
    for index, limits in enumerate(zip(starts, stops, strict=True)):
        graph[name, index, *corner] = (_chunk, f"stream-{name}", *limits)
    sizes = tuple(stop - start for start, stop in zip(starts, stops, strict=True))
    shape = (sizes, *((size,) for size in given.sample_shape))
    return array.Array(graph, name, shape, meta=np.empty((0, *corner), given.dtype))
