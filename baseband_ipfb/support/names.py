"""Short ways to name many files: a folder, a pattern, or ``@`` and a list."""

import codecs
import errno
import glob
import os
from pathlib import Path
from typing import NamedTuple

from .pipes import NO_PIPED_INPUT, cannot_seek

#: What lies beside recordings and is never one, though it may look like it.
BESIDE = (".part", ".metafits", ".fits")


class Named(NamedTuple):
    """Files that were asked for, and those that were only found in a folder."""

    files: list[Path]
    found: list[Path]


def expand(name: str | os.PathLike, listed: bool = False) -> Named:
    """Return what a name stands for. One that exists is never taken as a pattern or a list."""
    path, text = Path(name), os.fspath(name)
    if text and path.is_dir():
        if not (found := _in_folder(path)):
            _nothing(text, "There are no files in it, or in numbered folders in it")
        return Named([], found)
    if cannot_seek(path):
        raise ValueError(f"{text}: {NO_PIPED_INPUT}")
    if os.path.lexists(path):
        return Named([path], [])
    if text.startswith("@") and not listed:
        names = _in_list(Path(os.path.expanduser(text[1:])))  # noqa: PTH111
    elif set(text) & set("*?["):
        # Path.glob takes neither absolute patterns nor the shell's view of hidden files.
        matches = glob.glob(os.path.expanduser(text), recursive=True)  # noqa: PTH111, PTH207
        if not (names := sorted(map(Path, matches))):
            _nothing(text, "No file matches it")
    else:
        return Named([path], [])
    return together([expand(each, True) for each in names])


def together(parts: list[Named]) -> Named:
    """Join what several names stand for. A file may be found twice, but counts once."""
    files = [path for part in parts for path in part.files]
    found = dict.fromkeys(path for part in parts for path in part.found)
    asked = set(files) if found else ()
    return Named(files, [path for path in found if path not in asked])


def _nothing(name: object, cause: str) -> None:
    raise FileNotFoundError(errno.ENOENT, cause, str(name))


def _in_folder(folder: Path) -> list[Path]:
    """ALBATROS starts a folder for each first five digits of the Unix time."""
    found = []
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.is_dir():
            found += _in_folder(folder / entry.name) if entry.name.isdecimal() else []
        elif not entry.name.startswith(".") and not entry.name.endswith(BESIDE):
            # A link to nothing is a lost file, and a pipe could not even be looked at.
            found += [folder / entry.name] * (entry.is_file() or entry.is_symlink())
    return found


def _in_list(path: Path) -> list[Path]:
    """Read a name from each line. They count from here or, if none is here, from the list."""
    with path.open("rb") as file:
        head = file.read(4096)
        wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        if b"\0" in head and not wide:
            raise ValueError(
                f"{path}: it is not text in UTF-8. After @, give a file with a name on each line."
            )
        data = (head + file.read()).removeprefix(codecs.BOM_UTF8)
    text = data.decode("utf-16", "replace") if wide else os.fsdecode(data)
    lines = (line.strip() for line in text.splitlines())
    names = [
        os.path.expanduser(line[1:-1] if line[0] == line[-1] in "'\"" else line)  # noqa: PTH111
        for line in lines
        if line and not line.startswith("#")
    ]
    if not names:
        _nothing(path, "It lists no files")
    for base in (Path(), path.parent):
        relative = (str(base / name) for name in names if not Path(name).is_absolute())
        if any(os.path.lexists(name) or glob.glob(name) for name in relative):  # noqa: PTH207
            return [base / name for name in names]
    return list(map(Path, names))
