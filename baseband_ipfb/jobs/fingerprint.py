"""Digests that identify a job, so that ``resume`` never joins the work of two."""

import os
from collections.abc import Iterable
from fractions import Fraction
from functools import cache, cached_property, partial
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.time import Time

from ..bank.pfb import PFB
from ..formats.reading.spool import Spool
from ..formats.writing.encoder import Encoder
from ..recording.description import Description
from ..recording.joining import Parts
from ..recording.recording import Recording
from ..signals.signal import Series

PACKAGE = __name__.partition(".")[0]
#: Types whose ``repr`` says all about them.
PLAIN_TYPES = type(None), bool, int, float, complex, str, bytes, Fraction, range, slice
#: The most digests that are cached, since many input files share objects. For speed only.
CACHED_DIGESTS = 1 << 14
#: Attributes that change no byte of the output, and may differ from run to run.
IGNORED = {
    Description: ("name", "notes", "header0"),
    Recording: ("close",),
    Spool: ("store", "base", "_lock", "_passes", "_rest", "_reached"),
}


class Fingerprint(NamedTuple):
    """Digests of the software, input files and options that decide an output's bytes."""

    version: str
    inputs: str
    options: str

    @property
    def tag(self) -> str:
        """Eight hex digits, for the names of the job's files."""
        return _digest_lines(self)[:8]


def fingerprint(signal: Series, encoder: Encoder, verify: bool | str) -> Fingerprint:
    """Return the fingerprint of the job that feeds ``signal`` to ``encoder``.

    Signals are immutable and hold all their options as attributes, so a new option needs
    no care here. Arrays count by their content, and files by name, size and time.
    ``verify`` is the stream's setting for missing data.

    Raises
    ------
    ValueError
        If the job holds another package's object, whose state cannot be known.
    """
    digester = _Digester()
    options = digester.digest((signal, signal.block, encoder, verify))
    files = ((name, path.stat()) for name, path in sorted(digester.paths.items()))
    inputs = _digest_lines(f"{name} {s.st_size} {s.st_mtime_ns}" for name, s in files)
    return Fingerprint(_version(), inputs, options)


@cache
def _version() -> str:
    """Return a digest of this package's source and of its libraries' versions.

    The package's own version number would not do: it stays the same as a checkout is edited.
    """
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return _digest_lines(
        [source, *map(version, ("astropy", "numba", "numpy", "scipy"))]
    )


def _digest_lines(lines: Iterable[str]) -> str:
    return sha256("\n".join(lines).encode(errors="surrogatepass")).hexdigest()


class _Digester:
    """Digests a value and all that it holds, and collects the files met in `paths`."""

    def __init__(self) -> None:
        self.paths: dict[str, Path] = {}
        # Holding each value keeps another from getting its id.
        self._seen: dict[int, tuple[str, object]] = {}

    def digest(self, value: Any) -> str:
        """Return a text that is the same for values with the same content."""
        if type(value) in PLAIN_TYPES:
            return repr(value)
        if id(value) not in self._seen:
            lines = [type(value).__qualname__, *map(self.digest, self._parts(value))]
            if len(self._seen) > CACHED_DIGESTS:
                self._seen.clear()
            self._seen[id(value)] = _digest_lines(lines), value
        return self._seen[id(value)][0]

    def _parts(self, value: Any) -> Iterable[object]:
        """Return the simpler values that together determine ``value``."""
        match value:
            case tuple() | list():
                return value
            case Parts():
                return list(value)  # type: ignore[call-overload]
            case dict():
                return [part for item in value.items() for part in item]
            case set() | frozenset():
                return sorted(map(self.digest, value))
            case Path():
                name = os.path.abspath(value)  # noqa: PTH100 (resolve would ask the disk)
                self.paths[name] = value
                return [name]
            case u.Quantity():
                return value.value, str(value.unit)
            case np.ma.MaskedArray():
                return value.data, value.mask
            case np.ndarray() | np.generic() if not value.dtype.hasobject:
                return value.dtype, value.shape, _digest_array(np.asarray(value))
            case np.dtype():
                return [repr(value)]
            case Time():
                return value.jd1, value.jd2, value.scale
            case PFB():  # A window's formula is the same on all machines, unlike its last bits.
                return value.__reduce__()
            case partial():
                return value.func, value.args, value.keywords
            case MethodType():
                return value.__func__, value.__self__
            case type() if _is_ours(value) or issubclass(
                value, (*PLAIN_TYPES, np.generic)
            ):
                return value.__module__, value.__qualname__
            case FunctionType() if _is_ours(value):
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
                place = value.__module__, value.__code__.co_firstlineno
                return place, value.__defaults__, cells
        return self._attributes(value)

    def _attributes(self, value: Any) -> Iterable[object]:
        """Return the class, attribute names and attribute values of one of our objects."""
        kind: Any = type(value)
        if _is_ours(kind):
            ignored = _ignored(kind)
            found = sorted(
                item for item in vars(value).items() if item[0] not in ignored
            )
            return [kind, *(part for item in found for part in item)]
        if kind.__module__.startswith("scipy.") and kind.__name__ == "CubicSpline":
            return value.x, value.c  # The values that a delay's function gave.
        name = getattr(value, "__qualname__", kind.__qualname__)
        raise ValueError(
            f"resume cannot tell whether {name}, which is not part of {PACKAGE}, gives the "
            "same data from run to run. Open the recording by its file names or as a numpy "
            "array, or write without resume."
        )


def _is_ours(code: Any) -> bool:
    """Return whether a class or function is defined in this package."""
    return str(code.__module__).partition(".")[0] == PACKAGE


@cache
def _ignored(kind: type) -> set[str]:
    """Return the attributes of a class that no digest covers: `IGNORED` and caches."""
    cached = [k for k in dir(kind) if isinstance(getattr(kind, k, 0), cached_property)]
    # A reader's name for its file is for messages, and depends on the working folder.
    name = ["name"] if kind.__module__.startswith(f"{PACKAGE}.formats.") else []
    return {"_derived", *name, *cached, *IGNORED.get(kind, ())}


def _digest_array(array: np.ndarray) -> str:
    """Digest an array in pieces, since it may be a map of a large file."""
    if array.flags.c_contiguous:
        return sha256(array.reshape(-1).view(np.uint8).data).hexdigest()
    digest = sha256()
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    for piece in np.nditer(array, flags, order="C", buffersize=1 << 16):
        digest.update(np.asarray(piece).tobytes())
    return digest.hexdigest()
