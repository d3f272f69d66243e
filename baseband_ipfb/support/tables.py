"""Tables of numbers, from ``.npy`` files and from text as people save it."""

import codecs
import os
import re
from pathlib import Path
from typing import TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["Table", "as_table", "is_path"]

#: Numbers, or the name of a file of them.
Table: TypeAlias = ArrayLike | os.PathLike

LARGEST = 1 << 28  # Bytes.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
#: A spreadsheet's errors look like comments, but stand where a number should.
COMMENT = re.compile(r"#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)|%|//")
DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")


def is_path(value: object) -> TypeGuard[str | os.PathLike]:
    """Say whether ``value`` names a file."""
    return isinstance(value, str | os.PathLike)


def as_table(name: str, value: Table) -> np.ndarray:
    """Return a numeric array, reading it from a file if ``value`` names one.

    A file with one row or one column gives a one-dimensional array.
    """
    if is_path(path := value):
        try:
            value = np.atleast_1d(_load(Path(path)).squeeze())
            name = f"{path}: {name}"
        except (ValueError, EOFError) as error:
            raise ValueError(f"{path}: cannot read {name}: {error}") from None
    table = np.asarray(value)
    if table.dtype.kind not in "iufc":
        raise TypeError(f"{name} has type {table.dtype}; it must hold numbers.")
    if not np.isfinite(table).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(table)))[0].tolist()
        raise ValueError(f"{name} has NaN or infinity at {where}; it must be finite.")
    return table


def _load(path: Path) -> np.ndarray:
    if path.stat().st_size > LARGEST:
        raise ValueError(f"it is larger than the {LARGEST >> 20} MiB a table may be.")
    data = path.read_bytes()
    if data.startswith(b"\x93NUMPY"):
        try:  # Mapping checks the header's shape against the file's size.
            return np.array(np.load(path, mmap_mode="r"))
        except Exception as error:
            raise ValueError(
                f"it is not a whole .npy array of numbers ({error})."
            ) from None
    lines: list[tuple[int, str]] = []
    for number, line in enumerate(_decode(data).replace("−", "-").splitlines(), 1):
        line = COMMENT.split(line)[0]
        if re.search(
            '"[-+.\\d]+,[,.\\d]+"', line
        ):  # Quotes keep a comma within its cell.
            line = re.sub('("[^"]*")|,', lambda match: match[1] or ";", line)
        line = re.sub("[\"'\ufeff\u200b\x1a]", "", line)
        if line.strip(" \t\xa0,;") and (lines or not _is_title(line)):
            lines.append((number, line.strip()))
    if not lines:
        raise ValueError("it holds no numbers.")
    rows = [
        [_number(cell, number) for cell in cells]
        for (number, _), cells in zip(lines, _split(lines), strict=True)
    ]
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(row)} values and line {lines[0][0]} has "
                f"{len(rows[0])}; every line needs the same number."
            )
    return np.array(rows)


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    # Code pages differ only in letters, which cannot be part of a number.
    return data.decode("utf-8-sig", "replace")


def _is_title(line: str) -> bool:
    """A title starts with a word; a mistyped number or a NaN is not a title."""
    match = re.match(r"[\s,;\[(]*([^\W\d_]|\ufffd)(?![\d.]*\.)", line)
    data = r"^\s*(nan|inf|n/?a)\b|([,;\t]|\d\s)\s*-?[\d.]+\s*$|\s-?\d*\.\d+\s*$"
    return bool(match) and not re.search(data, line, re.IGNORECASE)


def _split(lines: list[tuple[int, str]]) -> list[list[str]]:
    """Cut lines into cells, deciding what a comma means."""
    rows = [
        re.split(r"\s*;\s*|\s+", line.rstrip(";, \t").lstrip(";")) for _, line in lines
    ]
    cells = [cell for row in rows for cell in row if "," in cell]
    numeric = [c for c in cells if DECIMAL_COMMA.fullmatch(c) or GROUPED.fullmatch(c)]
    # Commas do not part columns where semicolons or tabs already do.
    parted = any(re.search(r"\d *[;\t] *[-+\d]", line) for _, line in lines)
    if not cells or (len(numeric) < len(cells) and not parted):
        return [re.split(r"\s*[,;]\s*|\s+", line.strip(",; \t")) for _, line in lines]
    alone = all(len(row) == 1 for row in rows)
    if alone and len(rows) == 1 and cells[0].count(",") > 1:
        return [cells[0].split(",")]
    mixed = len(numeric) < len(cells) or any("." in c for c in cells)
    if alone or mixed or all(map(GROUPED.fullmatch, cells)):
        number = next(n for n, line in lines if cells[0] in line)
        raise ValueError(
            f"the comma in {cells[0]!r} on line {number} could mark decimals, "
            "thousands or columns. Write decimals with a point, leave thousands "
            "unmarked, and put a space after a comma between columns."
        )
    return [[cell.replace(",", ".") for cell in row] for row in rows]


def _number(cell: str, line: int) -> float | complex:
    try:
        if cell.rstrip(")").endswith(("i", "j")):
            return complex(cell.replace("i", "j"))
        return float(cell)
    except ValueError:
        found = repr(cell[:40]) if cell else "an empty cell"
        raise ValueError(f"line {line} has {found} where a number should be.") from None
