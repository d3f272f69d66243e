"""Computing records and putting them in place, by threads or on a cluster."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ..formats.encoder import Encoder, Tally
from ..streams.lazy import pickled, revive
from ..streams.signal import Signal
from ..streams.threads import in_order
from ..support.arguments import extra

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

__all__ = ["Job", "Scheduler", "run"]

Scheduler: TypeAlias = "Client | Cluster | str | None"
#: A Dask task holds at least this many batches, since it also computes their surroundings.
LEAST_BATCHES = 8
MOST_TASKS = 20_000


class Report(NamedTuple):
    """What came of writing some records."""

    records: int
    tally: Tally
    concerns: dict[str, str]


@dataclass(frozen=True)
class Job:
    """Records go to ``path``, from byte ``offset`` on."""

    signal: Signal
    encoder: Encoder
    path: Path
    offset: int

    @property
    def batch(self) -> int:
        """Records that are encoded at a time."""
        return max(1, self.signal.block // self.encoder.per_record)

    def store(self, piece: range) -> Report:
        """Write these records, a batch at a time."""
        tallies = [self._store(batch) for batch in _pieces(piece, self.batch)]
        total = Tally(*map(sum, zip(*tallies, strict=True)))
        return Report(len(piece), total, self.signal.concerns())

    def _store(self, batch: range) -> Tally:
        chunk = self.signal.chunk(*self.encoder.samples(batch.start, batch.stop))
        records, tally = self.encoder.encode(batch.start, chunk)
        with self.path.open(
            "r+b"
        ) as file:  # Never creates it, should the job be abandoned.
            file.seek(self.offset + batch.start * self.encoder.record_bytes)
            file.write(np.ascontiguousarray(records).data)
        return tally


def run(job: Job, scheduler: Scheduler) -> Generator[Report, None, None]:
    """Write all records, and report on each piece of the work."""
    records = range(job.encoder.count)
    if scheduler is None:
        yield from in_order(job.store, _pieces(records, job.batch), job.signal.workers)
        return
    batches = max(LEAST_BATCHES, len(records) // job.batch // MOST_TASKS)
    pieces = list(_pieces(records, batches * job.batch))
    dask = extra("dask", "dask")
    if scheduler in ("threads", "processes", "synchronous"):
        blob = dask.delayed(pickled(job))
        tasks = [dask.delayed(_task)(piece, blob) for piece in pieces]
        yield from dask.compute(*tasks, scheduler=scheduler)
        return
    distributed = extra("distributed", "dask")
    with ExitStack() as stack:
        if isinstance(scheduler, distributed.Client):
            client = scheduler
        else:
            client = stack.enter_context(
                distributed.Client(scheduler, set_as_default=False)
            )
        # Unlike scattered data, a task is run again if its worker is lost.
        blob = client.submit(bytes, pickled(job), pure=False)
        futures = client.map(_task, pieces, blob=blob)
        stack.callback(client.cancel, futures)
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()


def _pieces(whole: range, size: int) -> Iterator[range]:
    return (whole[lo : lo + size] for lo in range(0, len(whole), size))


def _task(piece: range, blob: bytes) -> Report:
    job: Job = revive(blob)
    return job.store(piece)
