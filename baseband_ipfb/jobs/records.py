"""Computing records and putting them in place, by threads or on a cluster."""

import operator
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..formats.writing.encoder import Encoder, Losses, Tally
from ..recording.chunk import Chunk
from ..runtime.cache import BlockCache
from ..runtime.runner import Runner
from ..runtime.subtotals import Subtotals
from ..runtime.threads import Budget, in_order
from ..signals.signal import Series, require_complete
from ..streams.dask_array import pickled, revive
from ..support.arguments import choice, extra
from ..support.atomic import flush
from . import cluster
from .cluster import Scheduler

#: Blocks in a Dask task. It also computes their surroundings, and a kill loses all of it.
TASK_BLOCKS = 8


class WorkReport(NamedTuple):
    """What came of writing the records that end in some blocks."""

    blocks: int = 0
    records: int = 0
    tally: Tally = Tally()
    concerns: Mapping[str, str] = {}
    losses: Sequence[Losses] = ()
    #: The records themselves, in order, if there is no file to put them in.
    encoded: Sequence[bytes] = ()

    def then(self, later: "WorkReport") -> "WorkReport":
        """Return the report on this work and that which follows it."""
        return WorkReport(
            self.blocks + later.blocks,
            self.records + later.records,
            Tally(*map(operator.add, self.tally, later.tally)),
            {**self.concerns, **later.concerns},
            [*self.losses, *later.losses],
            [*self.encoded, *later.encoded],
        )


@dataclass(frozen=True)
class Job:
    """The work of encoding ``signal`` as records, which go to ``path`` from byte ``offset`` on.

    Without a path they are handed back in the reports, for a pipe.
    """

    signal: Series
    encoder: Encoder
    path: Path | None
    offset: int
    #: The stream's option: True makes missing data an error.
    verify: bool | str
    #: Whether a file of a single mean keeps `Subtotals` beside it.
    resumable: bool = False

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

    def store(self, run: Runner, blocks: range) -> WorkReport:
        """Write the records that end in these blocks."""
        done = WorkReport(len(blocks))
        concerns = partial(self.signal.concerns, run, bool(self.verify))
        if self.path and self.resumable and self.signal.description.length == 1:
            run = Runner(run.budget, run)
            run.subtotals = Subtotals(partial(subtotal_path, self.path), concerns)
        for block in blocks:
            records = range(self._before(block), self._before(block + 1))
            begin = (
                self.encoder.samples(records.start, records.stop)[0] + self.signal.lead
            )
            # One that began in the last block is done apart, so that the rest need no copy.
            apart = int(begin < block * self.signal.block)
            rest = self._store(run, records[apart:])
            done = done.then(self._store(run, records[:apart])).then(rest)
        return done._replace(concerns=run.subtotals.concerns() | concerns())

    def _store(self, run: Runner, batch: range) -> WorkReport:
        """Write some records, and report on them with any losses that the format keeps."""
        if not batch:
            return WorkReport()
        samples = self.encoder.samples(batch.start, batch.stop)
        chunk = Taker(run, self.signal, self.verify)(*samples)
        records, tally = self.encoder.encode(batch.start, chunk)
        if records.nbytes != len(batch) * self.encoder.record_bytes:
            raise RuntimeError(
                f"{len(batch)} records were encoded as {records.nbytes} bytes."
            )
        tally = tally._replace(unfit=chunk.count_unfit())
        report = WorkReport(records=len(batch), tally=tally)
        if self.path is None:
            return report._replace(encoded=[records.tobytes()])
        # This mode never creates the file, should the job be abandoned.
        with self.path.open("r+b") as file:
            file.seek(self.offset + batch.start * self.encoder.record_bytes)
            file.write(np.ascontiguousarray(records).data)
        losses = self.encoder.losses(batch.start, chunk)
        return report._replace(losses=[losses] if losses else [])


def subtotal_path(path: Path, key: str) -> Path:
    """Return where the subtotals with this key are kept, beside the file at ``path``."""
    return path.with_suffix(f".sum-{key}.part")


class Taker(NamedTuple):
    """Gives an encoder samples of ``signal``, unless they lack data and ``verify`` is True."""

    run: Runner
    signal: Series
    verify: bool | str

    def __call__(self, start: int, stop: int) -> Chunk:
        chunk = self.signal.chunk(self.run, start, stop)
        if self.verify and self.verify != "fix":
            require_complete(self.signal, self.run, start, stop)
        return chunk

    def several(self, ranges: list[tuple[int, int]]) -> list[Chunk]:
        """Return some ranges of samples, computed on as many threads as are allowed."""
        threads = self.run.allowance(self.signal).blocks
        return list(in_order(lambda span: self(*span), ranges, threads))


def store_all(
    job: Job, run: Runner, scheduler: Scheduler, done: int = 0
) -> Generator[WorkReport, None, None]:
    """Write all but the first ``done`` blocks, and report on each piece in turn."""
    blocks = job.blocks[done:]
    budget = run.budget
    if scheduler is None:
        threads = run.allowance(job.signal).blocks
        yield from in_order(partial(job.store, run), _pieces(blocks, 1), threads)
        return
    extra("dask", "dask")
    size = TASK_BLOCKS * max(job.signal.reach, 1)
    pieces = _pieces(blocks, size)
    if not isinstance(scheduler, str) or ":" in scheduler:
        with cluster.connected(scheduler) as client:
            blob = pickled((job, budget))
            if job.path:
                yield from cluster.results_in_order(client, _remote_task, blob, pieces)
            else:  # Records wait in memory for a slow reader, so few must be made ahead.
                ahead = max(sum(client.nthreads().values()), 1) + 1
                yield from cluster.results_in_order(client, _task, blob, pieces, ahead)
        return
    names = ("processes", "threads", "synchronous")
    choice("scheduler, which is no address like tcp://host:8786,", scheduler, names)
    if not blocks:
        return
    most = 1 if scheduler == "synchronous" else -(-len(blocks) // size)
    count, share = cluster.shared_out(budget, most)
    blob = pickled((job, share))
    if scheduler == "processes":
        with cluster.local(count) as client:
            ahead = 4 * count if job.path else count + 1
            yield from cluster.results_in_order(client, _task, blob, pieces, ahead)
    else:
        yield from in_order(partial(_task, blob), pieces, count)


def _pieces(whole: range, size: int) -> Iterator[range]:
    return (whole[lo : lo + size] for lo in range(0, len(whole), size))


class _TaskRunner(Runner):
    """The runner of one Dask task, whose lasting caches serve the worker's later tasks too.

    Without that, each task in a long gap would measure the levels on both its sides.
    """

    _shared = Runner(Budget(1))

    def cache(self, owner: object, lasting: bool = False) -> BlockCache:
        return self._shared.cache(owner) if lasting else super().cache(owner)


def _task(blob: bytes, piece: range) -> WorkReport:
    """Write the records that end in some blocks, given the `pickled` job and budget."""
    job, budget = revive(blob)
    return job.store(_TaskRunner(budget), piece)


def _remote_task(blob: bytes, piece: range) -> WorkReport:
    """Do a `_task` and flush its records, which only the machine that wrote them can do."""
    report = _task(blob, piece)
    flush(revive(blob)[0].path)
    return report
