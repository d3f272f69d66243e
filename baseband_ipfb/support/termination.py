"""Removing unfinished files when a signal ends the process."""

import os
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

#: What terminals, timers and batch systems end a process with, where the system has it.
NAMES = "TERM HUP INT QUIT USR1 USR2 XCPU ALRM VTALRM PROF PIPE PWR IO"
SIGNALS = [each for name in NAMES.split() if (each := getattr(signal, f"SIG{name}", 0))]

#: With the process that made each, since a fork must leave them alone.
_unfinished: dict[Path, int] = {}


@contextmanager
def removing(path: Path) -> Iterator[None]:
    """Remove a file or folder at the end of the block, or before a signal ends us."""
    with ending_by(signal.raise_signal):
        _unfinished[path] = os.getpid()
        try:
            yield
        finally:
            _remove(path)
            del _unfinished[path]


@contextmanager
def ending_by(end: Callable[[int], object]) -> Iterator[None]:
    """Have each signal that would kill us tidy up first, and then call ``end``.

    Those that the program handles or ignores are left to it. Python lets only the main
    thread do this.
    """

    def handle(number: int, _: object) -> None:
        for path, owner in list(_unfinished.items()):
            if owner == os.getpid():
                _remove(path)
        signal.signal(number, signal.SIG_DFL)
        end(number)

    main = threading.current_thread() is threading.main_thread()
    fatal = [each for each in SIGNALS if main and _is_fatal(each)]
    try:
        for number in fatal:
            signal.signal(number, handle)
        yield
    finally:
        for number in fatal:
            if signal.getsignal(number) is handle:
                signal.signal(number, signal.SIG_DFL)


def _is_fatal(number: int) -> bool:
    """Python does not know of handlers that were set from C, such as faulthandler's."""
    caught = 0
    with suppress(OSError, IndexError):
        caught = int(
            Path("/proc/self/status").read_bytes().split(b"SigCgt:")[1].split()[0], 16
        )
    return signal.getsignal(number) == signal.SIG_DFL and not caught >> number - 1 & 1


def _remove(path: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
