"""The file or pipe that `write` is filling with records, and how far it has got."""

import errno
import os
import shutil
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import reduce
from itertools import islice
from pathlib import Path
from typing import Any

from ..formats.writing.encoder import Encoder, Losses, Tally
from ..support.atomic import Draft, flush, flush_names
from ..support.pipes import Pipe, is_pipe
from ..support.termination import removing
from .fingerprint import Fingerprint
from .journal import Journal, first_entry
from .records import WorkReport

#: Seconds between entries in the journal. A kill loses this much more work; each entry
#: costs a flush to disk.
JOURNAL_SECONDS = 0.5
#: Without a journal, the file is flushed as often as this, so that the disk works beside the job
#: and little is left for its end. But disks are slow at small writes, so it waits for so many
#: bytes. For speed only.
FLUSH_SECONDS, FLUSH_BYTES = 0.05, 1 << 23
#: The journal entry which says that losses are being added to the file.
FINISHING = "finishing"
#: How to tell the user that two jobs differ, for each field of a `Fingerprint` in turn.
DIFFERENCES = (
    "another version of this package or its libraries",
    "other input files, or they have been modified since",
    "other options or arrays",
)


def destination(
    name: str | os.PathLike,
    kind: type[Encoder],
    overwrite: bool,
    resume: bool,
    inputs: Iterable[Path],
) -> Draft | Pipe:
    """Return where a job's output goes, or say why a pipe cannot take it."""
    if is_pipe(name):
        if kind.sequential and not resume:
            return Pipe(name, inputs)
        # If the shell has sent standard output to a file, that file can be replaced.
        if not Path(name).is_file():
            why = (
                "a job cannot be resumed from what it sent there. Name a file, or do not "
                "pass resume."
                if kind.sequential
                else "this format is not written from start to end. Name a file, or change "
                "the output's format."
            )
            raise ValueError(f"{name}: it is a pipe, and {why}")
    return Draft(name, overwrite, inputs)


class Piped:
    """Output that goes down a pipe as it is made. It is used as an `Output` is."""

    resumable = False
    path = None

    def __init__(self, pipe: Pipe, encoder: Encoder) -> None:
        self.pipe = pipe
        self.encoder = encoder
        #: The work so far, without its records.
        self.done = WorkReport()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Open the pipe, and end the output if the ``with`` block succeeds."""
        with self.pipe.opened() as self._file:
            yield
            self._file.write(self.encoder.trailer())

    def begin(self) -> int:
        """Write the header, and return its size."""
        return self._file.write(self.encoder.header())

    def add(self, report: WorkReport) -> None:
        """Write the next records."""
        self._file.writelines(report.encoded)
        self._file.flush()
        self.done = self.done.then(report._replace(encoded=()))


class Output:
    """An output file that is removed if its job fails.

    Parameters
    ----------
    draft : Draft
        The file, under its temporary name.
    encoder : Encoder
        The writer of the file's format.
    lookup : callable
        Returns an attribute of the stream by name, or None, for formats that store tables.
    """

    resumable = False

    def __init__(
        self, draft: Draft, encoder: Encoder, lookup: Callable[[str], Any]
    ) -> None:
        self.draft = draft
        self.encoder = encoder
        self.lookup = lookup
        #: The work so far, from the first block on, without its losses.
        self.done = WorkReport()
        self._flushed = 0

    @property
    def path(self) -> Path:
        """The unfinished file."""
        return self.draft.path

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Make the file, and give it its name if the ``with`` block succeeds."""
        with self.draft, self._saving(FLUSH_SECONDS):
            yield

    def begin(self) -> int:
        """Write the headers and tables, and return the byte offset of the first record."""
        return self._write_headers(self.draft.path)

    def add(self, report: WorkReport) -> None:
        """Count the next records, which are already in the file, and store their losses."""
        self._count(report)
        self._add_losses(report)
        self._raise_if_unsaved()

    @contextmanager
    def _saving(self, seconds: float) -> Iterator[None]:
        """Call `_save` this often on a thread, so that the work does not wait for the disk."""
        ended = threading.Event()

        def keep_saving() -> None:
            while not ended.wait(seconds):
                self._save()
            self._save()

        with ThreadPoolExecutor(1) as pool:
            try:
                self._saver = pool.submit(keep_saving)
                yield
            finally:
                ended.set()
        self._saver.result()

    def _raise_if_unsaved(self) -> None:
        if self._saver.done():
            self._saver.result()

    def _save(self) -> None:
        """Flush the file, if enough has been added to it."""
        records = self.done.records
        if (records - self._flushed) * self.encoder.record_bytes >= FLUSH_BYTES:
            flush(self.draft.path)
            self._flushed = records

    def _write_headers(self, path: Path) -> int:
        offset = self.encoder.begin(path)
        self.encoder.add_tables(path, self.lookup)
        return offset

    def _count(self, report: WorkReport) -> None:
        self.done = self.done.then(report._replace(losses=()))

    def _add_losses(self, report: WorkReport) -> None:
        for losses in report.losses:
            self.encoder.add_losses(self.draft.path, losses)


class Resumable(Output):
    """An output file that outlives its job, with a journal of the records that are on disk.

    File and journal are named after ``job``, the fingerprint, so no other job touches them.
    The journal's first entry has the fingerprint, the byte offset of the first record and the
    file's size. Each later entry is a `WorkReport`, preceded by the number of its first block.

    Writing a record twice does no harm, but a library that is killed while it adds losses may
    wreck its tables. So losses wait in the journal until all records are there.
    """

    resumable = True

    def __init__(
        self,
        draft: Draft,
        encoder: Encoder,
        lookup: Callable[[str], Any],
        job: Fingerprint,
    ) -> None:
        super().__init__(draft, encoder, lookup)
        self.job = job
        draft.path = draft.beside(job.tag)
        self._offset: int | None = None
        # Whether an earlier run died while it was adding losses to the file.
        self._interrupted = False
        self._unsaved = deque[tuple[int, WorkReport]]()

    @contextmanager
    def writing(self) -> Iterator[None]:
        draft = self.draft
        draft.name_others(self._explain_other_jobs())
        with (
            draft.naming_errors(),
            closing(Journal(draft.beside(f"{self.job.tag}.journal"))) as self._journal,
        ):
            if not self._journal.lock():
                raise FileExistsError(
                    f"{draft.name}: the same job is running already. Wait for it, or end it."
                )
            self._recover()
            try:
                with self._saving(JOURNAL_SECONDS):
                    yield
                self._finish()
                draft.publish()
            except BaseException:
                # A file besides the output and its journal is a long mean's subtotal.
                if not self.done.records and len(draft.own()) <= 2:
                    self._remove_files()
                raise
            self._remove_files()

    def _remove_files(self) -> None:
        """Remove all the unfinished files of this job."""
        if os.name == "nt":  # Windows cannot remove an open file.
            self._journal.close()
        for path in self.draft.own():
            path.unlink(missing_ok=True)

    def _explain_other_jobs(self) -> str:
        """Return sentences on why other jobs' files for this output are not resumed."""
        found = set[str]()
        for path in self.draft.others():
            if path.match("*.journal.part") and (head := first_entry(path)):
                digests = zip(DIFFERENCES, self.job, head[0], strict=False)
                found.update([words for words, a, b in digests if a != b][:1])
        return "".join(f"It is not used, as it had {each}. " for each in sorted(found))

    def _recover(self) -> None:
        """Count the journal's records as done if the file still has them, or start afresh."""
        path = self.draft.path
        job, offset, size = next(self._journal.entries(), (None, 0, 0))
        if job == list(self.job) and path.exists():
            for report in self._reports():
                self._count(report)
            end = offset + self.done.records * self.encoder.record_bytes
            if path.stat().st_size >= (end if self._interrupted else max(end, size)):
                self._offset = offset
                return
        # In this order, no kill leaves a journal beside a file that it is not about.
        self.done = WorkReport()
        self._interrupted = False
        self._journal.clear()
        path.write_bytes(b"")

    def begin(self) -> int:
        if self._offset is None:
            path = self.draft.path
            self._offset = super().begin()
            flush(path)
            flush_names(path.parent)
            self._journal.append([self.job, self._offset, path.stat().st_size])
        return self._offset

    def add(self, report: WorkReport) -> None:
        self._unsaved.append((self.done.blocks, report))
        self._count(report)
        self._raise_if_unsaved()

    def _save(self) -> None:
        """Flush the file, and append the unsaved reports to the journal as one entry."""
        if new := [self._unsaved.popleft() for _ in range(len(self._unsaved))]:
            firsts, reports = zip(*new, strict=True)
            flush(self.draft.path)  # First, or a power cut could make the journal lie.
            self._journal.append([firsts[0], *reduce(WorkReport.then, reports)])

    def _finish(self) -> None:
        """Add the losses in the journal to the file, now that all records are there."""
        if self._interrupted:
            self._restore_tables()
        if any(report.losses for report in self._reports()):
            self._journal.append(FINISHING)
            for report in self._reports():
                self._add_losses(report)

    def _reports(self) -> Iterator[WorkReport]:
        """Yield the journal's reports, and note whether it was marked as finishing."""
        due = 0
        for entry in islice(self._journal.entries(), 1, None):
            if entry == FINISHING:
                self._interrupted = True
            # Without locks, two runs may have shared the journal. Count no block twice.
            elif entry[0] == due:
                blocks, records, tally, concerns, losses, _ = entry[1:]
                losses = [Losses(*each) for each in losses]
                due += blocks
                yield WorkReport(blocks, records, Tally(*tally), concerns, losses)
        if due < self.done.blocks:
            raise OSError(errno.EIO, "Its journal was damaged. Run the job again")

    def _restore_tables(self) -> None:
        """Write the headers and tables anew, as they were before any losses were added."""
        with removing(spare := self.draft.beside(f"{self.job.tag}.spare")):
            if (offset := self._write_headers(spare)) != self._offset:
                self._journal.clear()
                raise OSError(errno.EIO, "Its layout has changed. Run the job again")
            end = offset + self.encoder.count * self.encoder.record_bytes
            with spare.open("rb") as new, self.draft.path.open("r+b") as file:
                while file.tell() < offset:
                    file.write(new.read(min(offset - file.tell(), 1 << 24)))
                file.truncate(file.seek(new.seek(end)))
                shutil.copyfileobj(new, file)
