"""Pipes and standard output, which take bytes once and in order."""

import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

#: The system's names for this process's open files.
DESCRIPTOR_NAME = re.compile(r"/dev/stdout|/(?:dev|proc/self)/fd/(?P<number>\d+)")
NO_PIPED_INPUT = (
    "it is a pipe, and a recording is not read in order: its length and its levels are found "
    "first. Save it to a file."
)


def cannot_seek(name: str | os.PathLike) -> bool:
    """Say whether a name leads to a pipe or a socket."""
    try:
        mode = Path(name).stat().st_mode
    except (OSError, ValueError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


def is_pipe(name: str | os.PathLike) -> bool:
    """Say whether output to this name goes down a pipe, or to a file that the shell opened."""
    return _descriptor(name) is not None or cannot_seek(name)


class Pipe:
    """Output to a name for which `is_pipe` holds. It must not lead to one of ``inputs``."""

    def __init__(self, name: str | os.PathLike, inputs: Iterable[Path] = ()) -> None:
        self.name = name
        self._descriptor = _descriptor(name)
        require_unread(name, inputs)
        if self._descriptor is not None and os.isatty(self._descriptor):
            raise ValueError(
                f"{name}: it is a terminal, and the output is binary. Send it to a program "
                "with |, or name a file."
            )

    @contextmanager
    def opened(self) -> Iterator[BinaryIO]:
        """Open it for writing. A named pipe waits for its reader."""
        try:
            # Opening a descriptor by its name would empty a file, and fails for a socket.
            if self._descriptor is None:
                descriptor = os.open(self.name, os.O_WRONLY)
            else:
                descriptor = os.dup(self._descriptor)
            with os.fdopen(descriptor, "wb") as file:
                yield file
        except OSError as error:
            if error.errno and not error.filename:
                error.filename = os.fspath(self.name)
            raise


def require_unread(name: str | os.PathLike, inputs: Iterable[Path]) -> None:
    """Raise if an output's name leads to one of the files that are being read."""
    if Path(name).exists() and any(p.exists() and p.samefile(name) for p in inputs):
        raise ValueError(f"{name}: it is being read. Give the output another name.")


def _descriptor(name: str | os.PathLike) -> int | None:
    """Return the number of the open file that a name stands for, if it is such a name."""
    match = DESCRIPTOR_NAME.fullmatch(os.fspath(name))
    return int(match["number"] or 1) if match else None
