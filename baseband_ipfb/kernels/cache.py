"""Numba's cache, made so that it can only ever save time.

Numba trusts whatever it finds on disk, and looks only at the file that holds a function
to see whether it has changed. Here an entry is used only if it is whole, is for these
very arguments, and was compiled from today's source of its module and of all
the modules that this imports.
"""

import multiprocessing
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.runtime import rtsys

#: Matches ``from .module import`` and ``from . import module``.
RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\w*)", re.MULTILINE)


class KernelCache(caching.NullCache):
    """The compiled forms of a function. If the disk fails it, they are compiled again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._disk: Any = caching.NullCache()
        with suppress(OSError, RuntimeError):  # There may be nowhere to write.
            disk: Any = caching.FunctionCache(function)
            name = f"{function.__module__}.{function.__name__}.{sys.implementation.cache_tag}"
            stamp = _source_stamp(Path(function.__code__.co_filename))
            disk._cache_file = CheckedFiles(disk.cache_path, name, stamp)
            self._disk = disk

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            # Numba's own way first imports all that compiling needs, which takes half a second.
            rtsys.initialize(target_context)
            if (found := self._disk._load_overload(sig, target_context)) is not None:
                return found
        _announce()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(Exception):
            self._disk.save_overload(sig, cres)


class CheckedFiles(caching.IndexDataCacheFile):
    """A full disk, or two processes at once, can leave an index naming the wrong file."""

    def save(self, key: Any, data: Any) -> None:
        entry = self._dump((self._source_stamp, key, data))
        super().save(key, (sha256(entry).digest(), entry))

    def load(self, key: Any) -> Any:
        digest, entry = super().load(key) or (None, b"")
        if digest != sha256(entry).digest():
            return None
        stamp, found, data = pickle.loads(entry)
        return data if (stamp, found) == (self._source_stamp, key) else None

    def _load_index(self) -> dict:
        try:
            return dict(super()._load_index())
        except Exception:  # Unpickling damage can raise anything.
            return {}


@cache
def _source_stamp(module: Path) -> bytes:
    """Return a digest of a module, and of the package's modules that it imports at any depth."""
    source = module.read_bytes()
    digest = sha256(source)
    for dots, name, first in re.findall(RELATIVE_IMPORT, source.decode()):
        folder = module.parents[len(dots) - 1]
        digest.update(_source_stamp(folder / f"{(name or first).replace('.', '/')}.py"))
    return digest.digest()


@cache
def _announce() -> None:
    if sys.stderr and sys.stderr.isatty() and not multiprocessing.parent_process():
        message = "ipfb: compiling for this first run, which can take a minute."
        print(message, file=sys.stderr, flush=True)
