"""Output that appears under its name only when it is complete."""

import glob
import os
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .pipes import cannot_seek, require_unread
from .termination import removing


class Draft:
    """A new file beside ``name``, which takes that name if its ``with`` block succeeds.

    If the block fails, or a signal ends the process, the file is removed.
    """

    def __init__(
        self, name: str | os.PathLike, overwrite: bool, inputs: Iterable[Path] = ()
    ) -> None:
        self.name, self.overwrite = name, overwrite
        self.target = target = Path(os.path.realpath(name))
        require_unread(name, inputs)
        if cannot_seek(name):
            raise ValueError(
                f"{name}: it is a pipe, and this kind of output is only written to a file. "
                "Name one."
            )
        if target.exists() and not target.is_file():
            raise ValueError(f"{name}: it is not a regular file. Give another name.")
        if os.fspath(name) == "-":
            warnings.warn(
                "'-' is taken as the name of a file, and nothing goes to standard output. "
                "For that, write /dev/stdout; for a file, ./-.",
                stacklevel=3,
            )
        self._keep_existing()
        self.path = self.beside(uuid.uuid4().hex[:8])

    def beside(self, tag: str) -> Path:
        """Return the name of an unfinished file. A tag begins with eight hex digits."""
        return self.target.with_name(f"{self.target.name[:200]}.{tag}.part")

    def _unfinished(self) -> list[Path]:
        pattern = f"{glob.escape(self.target.name[:200])}.{'[0-9a-f]' * 8}.*part"
        return sorted(self.target.parent.glob(pattern))

    def own(self) -> list[Path]:
        """Return the file, and those whose tags begin with its tag."""
        return [each for each in self._unfinished() if self._owns(each)]

    def others(self) -> list[Path]:
        """Return the unfinished files that other jobs have made for this name."""
        return [each for each in self._unfinished() if not self._owns(each)]

    def _owns(self, path: Path) -> bool:
        return path.name.startswith(self.path.stem)

    def name_others(self, why: str = "") -> None:
        """Warn of those. None is removed: it may be in use on another machine, or be wanted."""
        if others := self.others():
            names = ", ".join(path.name for path in others)
            warnings.warn(
                f"{self.name}: another job, which was killed or is still running, left {names} "
                f"beside it. {why}Delete what you do not need.",
                stacklevel=2,
            )

    def create(self) -> None:
        """Make the file, for a caller that has no ``with`` block."""
        self.name_others()
        with self.naming_errors():
            self.path.touch(exist_ok=False)

    def try_out(self) -> None:
        """Raise now if the file cannot be made, and leave none for a kill to strand."""
        with removing(self.path), self.naming_errors():
            self.path.touch()

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        """Have the system's errors speak of the name that the user knows."""
        try:
            yield
        except OSError as error:
            if error.errno and self._owns(Path(str(error.filename or self.path))):
                error.filename = os.fspath(self.name)
            raise

    def _keep_existing(self) -> None:
        if self.target.exists() and not self.overwrite:
            raise FileExistsError(
                f"{self.name}: it exists. Pass overwrite to replace it."
            )

    def publish(self) -> None:
        """Flush the file to disk, so that no crash leaves it hollow, and name it."""
        flush(self.path)
        self._keep_existing()
        self.path.replace(self.target)
        flush_names(self.target.parent)

    @contextmanager
    def _writing(self) -> Iterator[Path]:
        with removing(self.path), self.naming_errors():
            self.create()
            yield self.path
            self.publish()

    def __enter__(self) -> Path:
        self._block = self._writing()
        return self._block.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._block.__exit__(*error)


def flush(path: Path) -> None:
    """Wait until all that this machine has written to a file is on disk."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def flush_names(folder: Path) -> None:
    """Do the same for the names in a folder, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
