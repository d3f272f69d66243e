"""A fork waits for our threads, so that the child inherits no lock held, nor half a module."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Gate:
    """Any number of threads may be inside, but none while the process forks."""

    def __init__(self) -> None:
        self._own = threading.local()
        self._modules = 0
        self._reset()
        self._watch()

    def _reset(self) -> None:
        self._changed = threading.Condition()
        self._busy, self._forks = int(self._inside), 0

    @property
    def _inside(self) -> bool:
        return getattr(self._own, "inside", False)

    @contextmanager
    def working(self, urgent: bool = False) -> Iterator[None]:
        """Hold forks back. Work that is not ``urgent`` lets a waiting fork go first."""
        if self._inside:
            yield
            return
        with self._changed:
            self._changed.wait_for(lambda: urgent or not self._forks)
            self._busy += 1
        try:
            self._own.inside = True
            yield
        finally:
            self._own.inside = False
            with self._changed:
                self._busy -= 1
                self._changed.notify_all()

    def task(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap work for another thread. It is urgent if one that is inside waits for it."""
        self._watch()
        return self.working(urgent=self._inside)(function)

    def _watch(self) -> None:
        # Hooks run last to first, and ours must come before those, such as h5py's, that
        # take a lock which our threads may need. So they are set again after any import.
        if self._modules != len(sys.modules) and hasattr(os, "register_at_fork"):
            self._modules = len(sys.modules)
            os.register_at_fork(
                before=self._shut,
                after_in_parent=self._open,
                after_in_child=self._reset,
            )

    def _shut(self) -> None:
        self._changed.acquire()
        self._forks += 1
        # If the thread that forks is inside, the others may be waiting for it.
        self._changed.wait_for(lambda: self._inside or not self._busy)

    def _open(self) -> None:
        self._forks -= 1
        self._changed.notify_all()
        self._changed.release()


GATE = Gate()
