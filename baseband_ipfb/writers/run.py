"""Computing records and putting them in place, by threads or on a cluster."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments import extra
from ..streams.blocks import in_order
from ..streams.lazy import describe, revive
from .encoder import Encoder, Tally

__all__ = ["run"]

#: A Dask task holds at least this many batches, since it also computes their surroundings.
LEAST_BATCHES = 8
MOST_TASKS = 20_000


def run(
    encoder: Encoder, path: Path, offset: int, scheduler: Any
) -> Iterator[tuple[int, Tally]]:
    """Write all records, yielding the number in each piece and its tally."""
    if scheduler is None:
        store = partial(_store, encoder, path, offset)
        yield from in_order(
            store, _pieces(0, encoder.count, encoder.batch), encoder.stream.workers
        )
        return
    batches = max(LEAST_BATCHES, encoder.count // encoder.batch // MOST_TASKS)
    pieces = list(_pieces(0, encoder.count, batches * encoder.batch))
    dask = extra("dask", "dask")
    if scheduler in ("threads", "processes", "synchronous"):
        description = dask.delayed(describe(encoder))
        tasks = [
            dask.delayed(_task)(piece, description, path, offset) for piece in pieces
        ]
        yield from dask.compute(*tasks, scheduler=scheduler)
        return
    distributed = extra("distributed", "dask")
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            client = stack.enter_context(
                distributed.Client(scheduler, set_as_default=False)
            )
        # Unlike scattered data, a task is run again if its worker is lost.
        description = client.submit(bytes, describe(encoder), pure=False)
        futures = client.map(
            _task, pieces, description=description, path=path, offset=offset
        )
        stack.callback(client.cancel, futures)
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()


def _pieces(first: int, last: int, size: int) -> Iterator[range]:
    return (range(lo, min(lo + size, last)) for lo in range(first, last, size))


def _store(
    encoder: Encoder, path: Path, offset: int, piece: range
) -> tuple[int, Tally]:
    records, tally = encoder.encode(piece.start, piece.stop)
    with path.open("r+b") as file:  # Never creates it, should the job be abandoned.
        file.seek(offset + piece.start * encoder.record_bytes)
        file.write(np.ascontiguousarray(records).data)
    return len(piece), tally


def _task(
    piece: range, description: bytes, path: Path, offset: int
) -> tuple[int, Tally]:
    encoder = revive(description)
    batches = _pieces(piece.start, piece.stop, encoder.batch)
    tallies = [_store(encoder, path, offset, batch)[1] for batch in batches]
    return len(piece), Tally(*map(sum, zip(*tallies, strict=True)))
