"""A file that is being filled with records, and the account of how far that has come."""

import errno
import os
import shutil
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import reduce
from itertools import islice
from pathlib import Path
from typing import Any

from ..formats.writing.encoder import Encoder, Losses, Tally
from ..support.atomic import Draft, flush, flush_names
from ..support.termination import removing
from .fingerprint import Fingerprint
from .journal import Journal, first_entry
from .records import Report

#: Seconds between entries in the journal.
INTERVAL = 0.5
#: The entry which says that losses are being added to the file.
FINISHING = "finishing"
#: What differs, by the field of a `Fingerprint`.
DIFFERENCES = (
    "another version of this package or its libraries",
    "other input files, or they have been modified since",
    "other options or arrays",
)


class Output:
    """Output that is removed if its job fails. ``lookup`` gives the stream's tables."""

    resumable = False

    def __init__(
        self, draft: Draft, encoder: Encoder, lookup: Callable[[str], Any]
    ) -> None:
        self.draft, self.encoder, self.lookup = draft, encoder, lookup
        #: The work so far, from the first block on, without its losses.
        self.done = Report()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Make the file, and give it its name if the block succeeds."""
        with self.draft:
            yield

    def begin(self) -> int:
        """Write what surrounds the records, and return the position of the first."""
        return self._lay_out(self.draft.path)

    def add(self, report: Report) -> None:
        """Take note of the next records, which are in the file."""
        self._count(report)
        self._add_losses(report)

    def _lay_out(self, path: Path) -> int:
        offset = self.encoder.begin(path)
        self.encoder.add_tables(path, self.lookup)
        return offset

    def _count(self, report: Report) -> None:
        self.done = self.done.then(report._replace(losses=()))

    def _add_losses(self, report: Report) -> None:
        for losses in report.losses:
            self.encoder.add_losses(self.draft.path, losses)


class Resumable(Output):
    """Output that outlives its job, with a journal of the records that are on disk.

    Both are named after the job's fingerprint, so no other job touches them. The journal has
    that fingerprint, the records' position and the file's size, and then the reports, each
    with the number of its first block.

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
        self.job, draft.path = job, draft.beside(job.tag)
        self._offset: int | None = None
        self._interrupted = False
        self._unsaved = deque[tuple[int, Report]]()

    @contextmanager
    def writing(self) -> Iterator[None]:
        draft = self.draft
        draft.name_others(self._why_not_others())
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
                with self._saving():
                    yield
                self._finish()
                draft.publish()
            except BaseException:
                # Any file but those two holds the subtotal of a long mean.
                if not self.done.records and len(draft.own()) <= 2:
                    self._tidy()
                raise
            self._tidy()

    def _tidy(self) -> None:
        if os.name == "nt":  # It cannot remove an open file.
            self._journal.close()
        for path in self.draft.own():
            path.unlink(missing_ok=True)

    def _why_not_others(self) -> str:
        found = set[str]()
        for path in self.draft.others():
            if path.match("*.journal.part") and (head := first_entry(path)):
                digests = zip(DIFFERENCES, self.job, head[0], strict=False)
                found.update([words for words, a, b in digests if a != b][:1])
        return "".join(f"It is not used, as it had {each}. " for each in sorted(found))

    def _recover(self) -> None:
        """Take up what the journal tells of, if the file still has it; else start afresh."""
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
        self.done, self._interrupted = Report(), False
        self._journal.clear()
        path.write_bytes(b"")

    def begin(self) -> int:
        if self._offset is None:
            path, self._offset = self.draft.path, super().begin()
            flush(path)
            flush_names(path.parent)
            self._journal.append([self.job, self._offset, path.stat().st_size])
        return self._offset

    def add(self, report: Report) -> None:
        self._unsaved.append((self.done.blocks, report))
        self._count(report)
        if self._saver.done():
            self._saver.result()

    @contextmanager
    def _saving(self) -> Iterator[None]:
        """Keep the journal from a thread, so that the work does not wait for the disk."""
        ended = threading.Event()

        def keep_saving() -> None:
            while not ended.wait(INTERVAL):
                self._save()
            self._save()

        with ThreadPoolExecutor(1) as pool:
            try:
                self._saver = pool.submit(keep_saving)
                yield
            finally:
                ended.set()
        self._saver.result()

    def _save(self) -> None:
        if new := [self._unsaved.popleft() for _ in range(len(self._unsaved))]:
            firsts, reports = zip(*new, strict=True)
            flush(self.draft.path)  # First, or a power cut could make the journal lie.
            self._journal.append([firsts[0], *reduce(Report.then, reports)])

    def _finish(self) -> None:
        if self._interrupted:
            self._mend()
        if any(report.losses for report in self._reports()):
            self._journal.append(FINISHING)
            for report in self._reports():
                self._add_losses(report)

    def _reports(self) -> Iterator[Report]:
        """Yield the journal's reports, and note whether it was marked as finishing."""
        due = 0
        for entry in islice(self._journal.entries(), 1, None):
            if entry == FINISHING:
                self._interrupted = True
            # Where locks fail, two runs may have kept it at once. No block must count twice.
            elif entry[0] == due:
                blocks, records, tally, concerns, losses = entry[1:]
                losses, due = [Losses(*each) for each in losses], due + blocks
                yield Report(blocks, records, Tally(*tally), concerns, losses)
        if due < self.done.blocks:
            raise OSError(errno.EIO, "Its journal was damaged. Run the job again")

    def _mend(self) -> None:
        """Make all that surrounds the records as it was before any losses were added."""
        with removing(spare := self.draft.beside(f"{self.job.tag}.spare")):
            if (offset := self._lay_out(spare)) != self._offset:
                self._journal.clear()
                raise OSError(errno.EIO, "Its layout has changed. Run the job again")
            end = offset + self.encoder.count * self.encoder.record_bytes
            with spare.open("rb") as new, self.draft.path.open("r+b") as file:
                while file.tell() < offset:
                    file.write(new.read(min(offset - file.tell(), 1 << 24)))
                file.truncate(file.seek(new.seek(end)))
                shutil.copyfileobj(new, file)
