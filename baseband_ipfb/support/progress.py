"""A bar for going through many files."""

import sys
from collections.abc import Collection, Iterable
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
QUIET = ContextVar("quiet", default=False)


def counted(files: Collection[T], title: str) -> Iterable[T]:
    """Go through files, with a bar if that takes over a second and there is a terminal."""
    if len(files) < 2 or QUIET.get() or not getattr(sys.stderr, "isatty", bool)():
        return files
    from tqdm import tqdm

    return tqdm(files, title, unit=" files", delay=1, leave=False)
