"""Computing records and putting them in place, by threads or on a cluster."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ..formats.writing.encoder import Encoder, Tally
from ..signals.signal import Signal
from ..signals.threads import in_order
from ..streams.dask_array import pickled, revive
from ..support.arguments import extra

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

__all__ = ["Job", "Scheduler", "run"]

Scheduler: TypeAlias = "Client | Cluster | str | None"
#: A Dask task holds at least this many blocks, since it also computes their surroundings.
LEAST_BLOCKS = 8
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
    def blocks(self) -> range:
        """The blocks of the signal in which records end."""
        signal = self.signal
        stop = self.encoder.samples(0, self.encoder.count)[1]
        return range(-(-(signal.lead + stop) // signal.block))

    def _before(self, block: int) -> int:
        """Count the records that end before a block begins."""
        samples = block * self.signal.block - self.signal.lead - self.encoder.skip
        return min(max(samples // self.encoder.per_record, 0), self.encoder.count)

    def store(self, blocks: range) -> Report:
        """Write the records that end in these blocks."""
        tallies, count = [Tally()], 0
        for block in blocks:
            records = range(self._before(block), self._before(block + 1))
            begin = (
                self.encoder.samples(records.start, records.stop)[0] + self.signal.lead
            )
            # One that began in the last block is done apart, so that the rest need no copy.
            apart = int(begin < block * self.signal.block)
            tallies += [
                self._store(part) for part in (records[apart:], records[:apart]) if part
            ]
            count += len(records)
        total = Tally(*map(sum, zip(*tallies, strict=True)))
        return Report(count, total, self.signal.concerns())

    def _store(self, batch: range) -> Tally:
        chunk = self.signal.chunk(*self.encoder.samples(batch.start, batch.stop))
        records, tally = self.encoder.encode(batch.start, chunk)
        # This mode never creates the file, should the job be abandoned.
        with self.path.open("r+b") as file:
            file.seek(self.offset + batch.start * self.encoder.record_bytes)
            file.write(np.ascontiguousarray(records).data)
        return tally


def run(job: Job, scheduler: Scheduler) -> Generator[Report, None, None]:
    """Write all records, and report on each piece of the work."""
    if scheduler is None:
        yield from in_order(
            job.store, _pieces(job.blocks, 1), job.signal.allowance().blocks
        )
        return
    pieces = list(_pieces(job.blocks, max(LEAST_BLOCKS, len(job.blocks) // MOST_TASKS)))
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
