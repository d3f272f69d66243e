"""Tables of numbers, from ``.npy`` files and from text as people save it."""

import codecs
import os
import re
import warnings
from pathlib import Path
from typing import TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from .columns import Keys, in_decibels, in_order, role_of, sort_out

#: Numbers, or the name of a file of them.
Table: TypeAlias = ArrayLike | os.PathLike

LARGEST = 1 << 28  # Bytes.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
#: A spreadsheet's errors look like comments, but stand where a number should.
COMMENT = re.compile(r"#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)|%|//")
#: In a title that only spaces part: a name with its unit in brackets, and a name that may
#: also be followed by a feed or by dB.
NAME = re.compile(r"[^\s(\[]+(?:\s*[(\[].*?[)\]])?")
LONG_NAME = re.compile(
    rf"(?:(?:gain|amp|amplitude|phase|pol) (?=[XYHVLR]\b))?{NAME.pattern}"
    r"(?: (?:in )?(?:dB\w{0,2}|decibels)\b)?",
    re.IGNORECASE,
)
UNIT = re.compile(r"[(\[]?(|-|dB\w{0,2}|[kMG]?Hz|deg\w*|°|rad\w*)[)\]]?", re.IGNORECASE)
UNSEEN = re.compile("[\"'\ufeff\u200b\x1a]")
DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")


def is_path(value: object) -> TypeGuard[str | os.PathLike]:
    """Say whether ``value`` names a file."""
    return isinstance(value, str | os.PathLike)


def as_table(name: str, value: Table, keys: Keys | None = None) -> np.ndarray:
    """Return a numeric array, reading it from a file if ``value`` names one.

    A file with one row or one column of values gives a one-dimensional array. Its channel
    numbers or frequencies are no values; they match its rows to the channels in ``keys``.
    """
    if is_path(path := value):
        try:
            loaded, names, titles = _load(Path(path))
            if keys:
                _check_titles(path, titles, names or [])
            value = np.atleast_1d(_values(name, loaded, names, keys).squeeze())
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


def _check_titles(path: object, titles: list[str], names: list[str]) -> None:
    """Warn if the lines above a table say something of it that was not taken up."""
    cells = re.split(r"[,;\t]", titles[-1]) if titles else []
    if not names and cells[1:] and role_of(cells[0]) in ("channel", "frequency"):
        doubt = (
            f"its title names {len(cells)} columns, which is not how many it has, so the names "
            "are not used. Check that no column is empty."
        )
    elif any(map(in_decibels, titles)) and not any(map(in_decibels, names)):
        doubt = (
            "its title speaks of dB, but no column's name does, so its values are taken as "
            "they stand. If they are in dB, name their column as in 'gain (dB)'."
        )
    else:
        return
    warnings.warn(f"{path}: {doubt}", stacklevel=2)


def _values(
    name: str, table: np.ndarray, names: list[str] | None, keys: Keys | None
) -> np.ndarray:
    """Leave out what only labels the rows. For ``channels``, that is what is wanted."""
    numeric = table.dtype.kind in "iufc" and np.isfinite(table).all()
    if table.ndim != 2 or not numeric:
        return table
    if name == "channels":
        numbered = [
            k for k, each in enumerate(names or []) if role_of(each) == "channel"
        ]
        return table[:, numbered] if numbered else table
    if keys and not names and table.shape[1] == keys.nchan != len(table):
        rows = sort_out(name, table.T, None, keys)  # A row for each input.
        return in_order(rows, keys).T
    values = in_order(sort_out(name, table, names, keys), keys)
    # A square array is taken to have a row for each input, but this has one for each channel.
    by_channel = {"channel", "frequency"} & set(map(role_of, names or []))
    return values.T if keys and by_channel and len(values) == len(values.T) else values


def _load(path: Path) -> tuple[np.ndarray, list[str] | None, list[str]]:
    """Return a file's numbers, any names of their columns, and the lines above them."""
    if path.stat().st_size > LARGEST:
        raise ValueError(f"it is larger than the {LARGEST >> 20} MiB a table may be.")
    data = path.read_bytes()
    if data.startswith(b"\x93NUMPY"):
        try:  # Mapping checks the header's shape against the file's size.
            return np.array(np.load(path, mmap_mode="r")), None, []
        except Exception as error:
            raise ValueError(
                f"it is not a whole .npy array of numbers ({error})."
            ) from None
    above, lines = _lines(decode_text(data))
    if not lines:
        raise ValueError("it holds no numbers.")
    rows = _split(lines, above[-1] if above else "")
    names = _names(above, rows)
    # Remarks may be empty, or look like several cells, so only those at the end can be told.
    width = len(names) if names else _numeric_width(rows)
    while names and width > 1 and _is_remark(names[width - 1], rows, width - 1):
        width -= 1
    remarked = width < len(names or [])
    texts = [k for k in range(width) if names and _is_remark(names[k], rows, k)]
    table = []
    for (number, _), cells in zip(lines, rows, strict=True):
        trailing = cells[width:] and (
            remarked or (not names and not _is_number(cells[width]))
        )
        cells = cells[:width] if trailing else cells
        if len(cells) != width:
            wanted = (
                f"{width} columns are named ({', '.join(names[:width]):.80})"
                if names
                else f"line {lines[0][0]} has {width}"
            )
            raise ValueError(
                f"line {number} has {len(cells)} values and {wanted}. Every line needs the "
                "same number, and no cell may be empty."
            )
        table.append(
            [_number(cell, number) for k, cell in enumerate(cells) if k not in texts]
        )
    kept = names and [name for k, name in enumerate(names[:width]) if k not in texts]
    return np.array(table), kept or None, above


def _lines(text: str) -> tuple[list[str], list[tuple[int, str]]]:
    """Return the titles and comments above a table, and its own lines, by number."""
    above: list[str] = []
    lines: list[tuple[int, str]] = []
    for number, whole in enumerate(text.replace("−", "-").splitlines(), 1):
        line = COMMENT.split(whole)[0]
        # Quotes keep a comma within its cell.
        if re.search('"[-+.\\d]+,[,.\\d]+"', line):
            line = re.sub('("[^"]*")|,', lambda match: match[1] or ";", line)
        line = UNSEEN.sub("", line)
        if line.strip(" \t\xa0,;") and (lines or not _is_title(line)):
            lines.append((number, line.strip()))
        elif not lines and (title := UNSEEN.sub("", whole)).strip(" \t\xa0,;#%/"):
            above.append(re.sub(r"^ *(#+|%+|//) *", "", title).rstrip(" \t\xa0,;"))
    return above, lines


def _names(above: list[str], rows: list[list[str]]) -> list[str] | None:
    """Return the names of the columns, from the nearest line above that can be them."""
    numeric = min(_numeric_width(rows), *map(len, rows))
    for k, title in reversed(list(enumerate(above))):
        if re.search(r"[,;\t]", title):
            names = re.split(r" *[,;\t] *", title)
        elif len(names := LONG_NAME.findall(title)) < numeric:
            names = NAME.findall(title)
        extra = names[numeric:]
        fits = len(names) >= numeric and (
            all(role_of(name) == "remark" for name in extra)
            or any(len(row) == len(names) for row in rows)
        )
        # A sentence about the table is no name for its only column.
        if fits and (len(names) > 1 or len(names[0].replace(" in ", " ").split()) <= 2):
            return _under_names([name.strip() for name in names], above[:k], rows)
    return None


def _under_names(
    cells: list[str], above: list[str], rows: list[list[str]]
) -> list[str]:
    """Join a line of units to the line of names above it. Any other line stands alone."""
    if all(map(UNIT.fullmatch, cells)):
        names = _names(above[-1:], rows) or []
        if len(names) == len(cells) > 1:
            return [f"{name} {unit}" for name, unit in zip(names, cells, strict=True)]
    return cells


def _numeric_width(rows: list[list[str]]) -> int:
    """Return the number of cells in the first row, less any remark that ends it."""
    width = len(rows[0])
    for k in range(1, width):
        column = [row[k] for row in rows if len(row) > k]
        if not any(map(_is_number, column)) and rows[0][k]:
            return k
    return width


def _is_remark(name: str, rows: list[list[str]], k: int) -> bool:
    cells = [row[k] for row in rows if len(row) > k]
    return role_of(name) == "remark" or not any(map(_is_number, cells))


def _is_number(cell: str) -> bool:
    """Say whether a cell is meant as a number, though it may be mistyped."""
    return bool(
        re.match(r"\(?[-+]?(\.?\d|(nan|inf|infinity|n/?a)$)|#|$", cell, re.IGNORECASE)
    )


def decode_text(data: bytes) -> str:
    """Return the text of a file, in any encoding that editors and spreadsheets save."""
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


def _split(lines: list[tuple[int, str]], title: str) -> list[list[str]]:
    """Cut lines into cells, deciding what a comma and a space mean."""
    # Commas do not part columns where semicolons or tabs already do.
    parted = any(re.search(r"\d *[;\t] *[-+\d]", line) for _, line in lines)
    # Nor do spaces, under a title that is parted otherwise.
    gap = r" *(?:;|\t+) *" if parted and re.search("[;\t]", title) else r"\s*;\s*|\s+"
    rows = [re.split(gap, line.rstrip(";, \t").lstrip(";")) for _, line in lines]
    cells = [cell for row in rows for cell in row if "," in cell]
    if parted:  # A comma in a remark decides nothing.
        cells = [cell for cell in cells if not re.search(r"[^\W\deEij]", cell)]
    numeric = [c for c in cells if DECIMAL_COMMA.fullmatch(c) or GROUPED.fullmatch(c)]
    # A name for each part settles it, unless the comma could be a decimal one.
    titled = "," in title and all("," in line for _, line in lines)
    named = titled and all(line.count(",") == title.count(",") for _, line in lines)
    named &= any("." in c for c in cells) or role_of(title.split(",")[0]) == "channel"
    if not parted and (not cells or len(numeric) < len(cells) or named):
        gap = r"\s*,\s*" if titled else r"\s*[,;]\s*|\s+"
        return [re.split(gap, line.strip(",; \t")) for _, line in lines]
    if not cells:
        return rows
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
