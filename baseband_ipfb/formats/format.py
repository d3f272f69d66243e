"""What a format's module tells the table about itself."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..recording.recording import Recording
from .reading.cards import Cards
from .reading.hints import Hints
from .writing.encoder import Encoder


@dataclass(frozen=True)
class Format:
    """A format that we read, write, or both."""

    name: str
    #: Other names, such as extensions, that choose it for writing.
    aliases: tuple[str, ...] = ()
    #: Says whether a file is of this format, given its path and its first bytes.
    sniff: Callable[[Path, bytes], bool] | None = None
    #: Says the same of a file whose beginning is damaged, by looking further.
    search: Callable[[Path], bool] | None = None
    #: Opens one or more files, in any order, as one recording.
    read: Callable[[list[Path], Hints], Recording] | None = None
    #: Puts right, and describes, the values that baseband's reader of it decodes.
    adopt: Callable[[Recording, Hints], Recording] | None = None
    #: Returns those of a header's cards that baseband's reader gets wrong.
    misread: Callable[[Cards], list[str]] | None = None
    #: Whether `read` and `adopt` act on ``conjugate``; if not, the opener does.
    conjugates: bool = False
    #: Whether baseband's reader takes the ``sample_rate`` that a file may lack.
    takes_rate: bool = False
    #: Whether `read` acts on ``header``.
    takes_header: bool = False
    encoder: type[Encoder] | None = None
