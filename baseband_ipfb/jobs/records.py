"""Computing records and putting them in place, by threads or on a cluster."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ..formats.writing.encoder import Chunk, Encoder, Losses, Tally
from ..signals.rescaled import Rescaled
from ..signals.runner import Runner
from ..signals.shelf import Shelf
from ..signals.signal import Signal
from ..signals.threads import Budget, in_order
from ..signals.trend import Trend
from ..streams.dask_array import pickled, revive
from ..support.arguments import choice, extra

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster


Scheduler: TypeAlias = "Client | Cluster | str | None"
#: A Dask task holds at least this many blocks, since it also computes their surroundings.
LEAST_BLOCKS = 8
MOST_TASKS = 20_000


class Report(NamedTuple):
    """What came of writing some records."""

    records: int
    tally: Tally
    concerns: dict[str, str]
    losses: list[Losses]


@dataclass(frozen=True)
class Job:
    """Records go to ``path``, from byte ``offset`` on."""

    signal: Signal
    encoder: Encoder
    path: Path
    offset: int
    #: The stream's.
    verify: bool | str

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

    def store(self, run: Runner, blocks: range) -> Report:
        """Write the records that end in these blocks."""
        tallies, count, losses = [Tally()], 0, list[Losses]()
        for block in blocks:
            records = range(self._before(block), self._before(block + 1))
            begin = (
                self.encoder.samples(records.start, records.stop)[0] + self.signal.lead
            )
            # One that began in the last block is done apart, so that the rest need no copy.
            apart = int(begin < block * self.signal.block)
            tallies += [
                self._store(run, part, losses)
                for part in (records[apart:], records[:apart])
                if part
            ]
            count += len(records)
        total = Tally(*map(sum, zip(*tallies, strict=True)))
        return Report(
            count, total, self.signal.concerns(run, bool(self.verify)), losses
        )

    def _store(self, run: Runner, batch: range, losses: list[Losses]) -> Tally:
        """Write some records, and add to ``losses`` any that the format keeps."""
        samples = self.encoder.samples(batch.start, batch.stop)
        chunk = take(run, self.signal, self.verify, *samples)
        records, tally = self.encoder.encode(batch.start, chunk)
        if records.nbytes != len(batch) * self.encoder.record_bytes:
            raise RuntimeError(
                f"{len(batch)} records were encoded as {records.nbytes} bytes."
            )
        # This mode never creates the file, should the job be abandoned.
        with self.path.open("r+b") as file:
            file.seek(self.offset + batch.start * self.encoder.record_bytes)
            file.write(np.ascontiguousarray(records).data)
        if found := self.encoder.losses(batch.start, chunk):
            losses.append(found)
        return tally


def take(
    run: Runner, signal: Signal, verify: bool | str, start: int, stop: int
) -> Chunk:
    """Return samples for an encoder, unless they lack data and ``verify`` is True."""
    chunk = signal.chunk(run, start, stop)
    if verify and verify != "fix":
        signal.require_whole(run, start, stop)
    return chunk


def store_all(
    job: Job, run: Runner, scheduler: Scheduler
) -> Generator[Report, None, None]:
    """Write all records, and report on each piece of the work in turn."""
    if scheduler is None:
        threads = run.allowance(job.signal).blocks
        yield from in_order(partial(job.store, run), _pieces(job.blocks, 1), threads)
        return
    reach = job.signal.reach if isinstance(job.signal, Rescaled) else 0
    size = max(LEAST_BLOCKS * max(reach, 1), len(job.blocks) // MOST_TASKS)
    pieces = list(_pieces(job.blocks, size))
    dask = extra("dask", "dask")
    if isinstance(scheduler, str) and ":" not in scheduler:
        names = ("processes", "threads", "synchronous")
        choice("scheduler, which is no address like tcp://host:8786,", scheduler, names)
        blob = dask.delayed(pickled((job, run.budget)))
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
        blob = client.submit(bytes, pickled((job, run.budget)), pure=False)
        futures = client.map(_task, pieces, blob=blob)
        stack.callback(client.cancel, futures)
        places, early, due = {each.key: n for n, each in enumerate(futures)}, {}, 0
        # A fault shows at once, but reports keep their order, and so files their bytes.
        for future in distributed.as_completed(futures, loop=client.loop):
            early[places[future.key]] = future.result()
            while due in early:
                yield early.pop(due)
                due += 1


def _pieces(whole: range, size: int) -> Iterator[range]:
    return (whole[lo : lo + size] for lo in range(0, len(whole), size))


class _TaskRunner(Runner):
    """Levels outlive a task, or each task in a long gap would measure both its sides."""

    lasting = Runner(Budget(1))

    def shelf(self, signal: Signal | Trend) -> Shelf:
        if isinstance(signal, Trend):
            return self.lasting.shelf(signal)
        return super().shelf(signal)


def _task(piece: range, blob: bytes) -> Report:
    job, budget = revive(blob)
    return job.store(_TaskRunner(budget), piece)
