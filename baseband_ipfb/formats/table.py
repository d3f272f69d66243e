"""The list of formats."""

from collections.abc import Iterator
from pathlib import Path

from ..support.progress import counted
from . import (
    albatros,
    chime_frb,
    dada,
    guppi,
    hdf5,
    ipfb,
    lofar,
    lwa,
    mwa,
    npy,
    ovro,
    psrfits,
    sigproc,
    uvh5,
    vdif,
)
from .format import Format
from .reading.files import MANY
from .writing.encoder import Encoder

#: In the order in which they are asked about a file. VDIF has no magic bytes, so it
#: comes last. Another package may insert its own.
FORMATS = [
    ipfb.FORMAT,
    mwa.FORMAT,
    chime_frb.FORMAT,
    guppi.FORMAT,
    dada.FORMAT,
    lwa.FORMAT,
    ovro.FORMAT,
    albatros.FORMAT,
    lofar.FORMAT,
    sigproc.FORMAT,
    psrfits.FORMAT,
    hdf5.FORMAT,
    uvh5.FORMAT,
    npy.FORMAT,
    vdif.FORMAT,
]
#: Bytes of a file that a format sees when it is asked.
HEAD = 1 << 17
#: The same for a file of a long list, when it is asked only of the last one's format.
GLANCE = 1 << 12


def readers() -> dict[str, Format]:
    """Return the formats that can be read, by name."""
    return {format.name: format for format in FORMATS if format.read}


def encoders() -> dict[str, tuple[str, type[Encoder]]]:
    """Return the name and encoder of each format that is written, by name or alias."""
    return {
        key: (format.name, format.encoder)
        for format in reversed(FORMATS)
        for key in (format.name, *format.aliases)
        if format.encoder
    }


def identify(path: Path) -> Format | None:
    """Return the format of a file, judged by its content."""
    with path.open("rb") as file:
        head = file.read(HEAD)
    return next((f for f in FORMATS if f.sniff and f.sniff(path, head)), None)


def identify_all(paths: list[Path]) -> Iterator[Format | None]:
    """Yield the format of each file. In a long list, that of the last one is tried first."""
    last = None
    for count, path in enumerate(counted(paths, "Finding files")):
        if count >= MANY and last and last.sniff:
            with path.open("rb", buffering=0) as file:
                if last.sniff(path, file.read(GLANCE)):
                    yield last
                    continue
        yield (last := identify(path))


def search(path: Path) -> Format | None:
    """Return the format of a file whose beginning is damaged."""
    return next((f for f in FORMATS if f.search and f.search(path)), None)
