"""Progress bars: for going through many files, and for writing one."""

import sys
import threading
from collections.abc import Collection, Iterable
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
QUIET = ContextVar("quiet", default=False)


def counted(files: Collection[T], title: str) -> Iterable[T]:
    """Go through files, with a bar if that takes over a second and there is a terminal."""
    if len(files) < 2 or QUIET.get() or not getattr(sys.stderr, "isatty", bool)():
        return files
    from tqdm import tqdm

    return tqdm(files, title, unit=" files", delay=1, leave=False)


class Progress:
    """Moves a ``bar`` of bytes as they are stored, and as long means are summed for them.

    A mean will take ``mean_bytes``. Any thread may report.
    """

    def __init__(self, bar: Any, mean_bytes: float) -> None:
        self._bar = bar
        self._mean_bytes = mean_bytes
        self._before = self._stored = bar.n
        self._summed: dict[int, float] = {}
        self._lock = threading.Lock()

    def stored(self, size: int) -> None:
        """Count so many more bytes as written."""
        with self._lock:
            self._stored += size
            self._show()

    def summed(self, first: int, means: float) -> None:
        """Note that so many means' worth, from the place ``first`` on, are now summed."""
        with self._lock:
            self._summed[first] = means
            self._show()

    def _show(self) -> None:
        summed = self._before + self._mean_bytes * sum(self._summed.values())
        # Levels may need means that are not written.
        reached = max(self._stored, min(summed, self._bar.total))
        self._bar.update(max(reached - self._bar.n, 0))
