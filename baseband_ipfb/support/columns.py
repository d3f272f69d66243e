"""Which columns of a table hold its values, and which only say where they belong."""

import re
from typing import NamedTuple

import numpy as np

#: What a column holds, by a word of its name. The first role that fits is taken.
ROLES = {
    "remark": "note|notes|remark|remarks|comment|comments|flag|flags|status|label|date|time",
    "error": "err|error|errors|sigma|std|stdev|stddev|unc|uncertainty",
    "real": "re|real",
    "imaginary": "im|imag|imaginary",
    "phase": "phase|angle|arg",
    "value": "gains?|amp|amplitude|power|spectrum|coeff?s?|coefficients?|window|weights?",
    "channel": "ch|chan|chans|channels?|bins?|subbands?|sb|ichan|channum|id",
    "frequency": "f|nu|freq|freqs|frequency|frequencies|[kmg]?hz|centre|center",
    "row": "|i|k|n|no|nr|num|number|idx|index|row|sample|tap|unnamed",
}
#: The fewest rows in which a column without a name can show that it counts.
FEWEST = 4


class Keys(NamedTuple):
    """The bin numbers and sky frequencies, in Hz, of a recording's channels, if known."""

    nchan: int
    bins: np.ndarray | None = None
    frequency: np.ndarray | None = None


class Columns(NamedTuple):
    """A table's values, ``(row, column)``, and any numbers and frequencies of its rows."""

    values: np.ndarray
    numbers: np.ndarray | None = None
    frequency: np.ndarray | None = None


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", name.lower())


def role_of(name: str) -> str:
    """Return what a column holds. One with a name that we do not know holds values."""
    words = _words(name) or [name.strip(" #")]
    for role, pattern in ROLES.items():
        fitting = [word for word in words if re.fullmatch(pattern, word)]
        # A single letter decides only when alone, and "ch0" is one input of several.
        numbered = role in ("channel", "row") and re.search(
            r"[a-z][ _]?\d", name.lower()
        )
        if fitting and not numbered and (len(words) == 1 or max(map(len, fitting)) > 1):
            return role
    return "value"


def sort_out(table: np.ndarray, names: list[str] | None, keys: Keys | None) -> Columns:
    """Split a table, by its columns' names or else by their looks."""
    roles = [role_of(name) for name in names or []]
    if not names or set(roles) == {"value"}:
        unnamed = _by_looks(table, keys)
        values = unnamed.values
        if names and values.shape == table.shape:
            values = values[:, _by_input(list(range(len(names))), names)]
        return unnamed._replace(values=_in_decibels(values, names or []))
    chosen = {
        role: _by_input([k for k, each in enumerate(roles) if each == role], names)
        for role in ROLES
    }
    values = _in_decibels(
        table[:, chosen["value"]], [names[k] for k in chosen["value"]]
    )
    if chosen["real"] or chosen["imaginary"]:
        if len(chosen["real"]) != len(chosen["imaginary"]):
            raise ValueError("its real and imaginary columns do not pair up.")
        values = table[:, chosen["real"]] + 1j * table[:, chosen["imaginary"]]
    elif phases := chosen["phase"]:
        if len(phases) != values.shape[1]:
            raise ValueError("its amplitude and phase columns do not pair up.")
        radians = table[:, phases] * [_radians_in(names[k]) for k in phases]
        values = values * np.exp(1j * radians)
    numbers, frequency = (
        table[:, found[0]].real if found else None
        for found in (chosen["channel"] or chosen["row"], chosen["frequency"])
    )
    return Columns(values, numbers, frequency)


def _by_input(columns: list[int], names: list[str]) -> list[int]:
    """Put columns in the order of the inputs, if X and Y, or numbers, name those."""
    found = [
        re.findall(r"(?<![a-z])[xy](?![a-z])|\d+", names[k].lower()) for k in columns
    ]
    if any(len(tags) != 1 for tags in found):
        return columns
    ranks = [int(tag) if tag.isdigit() else ord(tag) for (tag,) in found]
    if len(set(ranks)) < len(ranks):
        return columns
    return [k for _, k in sorted(zip(ranks, columns, strict=True))]


def _in_decibels(values: np.ndarray, names: list[str]) -> np.ndarray:
    logarithmic = [name for name in names if "db" in _words(name)]
    if not logarithmic:
        return values
    if len(logarithmic) != values.shape[1]:
        raise ValueError("only some of its columns of values are in dB.")
    power = {"power", "spectrum"} & set(_words(logarithmic[0]))
    return 10 ** (values / (10 if power else 20))


def _radians_in(name: str) -> float:
    for pattern, size in (
        (r"deg|°", np.pi / 180),
        ("rad", 1),
        ("turn|cycle", 2 * np.pi),
    ):
        if re.search(pattern, name.lower()):
            return size
    raise ValueError(f"its column {name!r} has no unit. Name it as in 'phase (deg)'.")


def _by_looks(table: np.ndarray, keys: Keys | None) -> Columns:
    """Take out the columns that can only be channel numbers or frequencies."""
    count, width = table.shape
    if count < FEWEST:
        return Columns(table)
    if keys is None:
        counted = width > 1 and any(
            np.array_equal(table[:, 0], first + np.arange(count)) for first in (0, 1)
        )
        return Columns(table[:, 1:], table[:, 0].real) if counted else Columns(table)
    numbers = frequency = None
    kept = []
    for k, column in enumerate(table.T):
        known = (np.arange(count), keys.bins)
        if any(np.array_equal(column, each) for each in known if each is not None):
            numbers = column.real
        elif (
            keys.frequency is not None and _rows_at(column, keys.frequency) is not None
        ):
            frequency = column.real
        else:
            kept.append(k)
    ramps = [k for k in kept if _is_ramp(table[:, k], whole=len(kept) == 1)]
    if ramps and (len(ramps) < len(kept) or len(kept) == 1):
        raise ValueError(
            f"its column {ramps[0] + 1} runs evenly, as channel numbers and frequencies do. "
            "Name the columns on a line above them, as in 'channel, gain'."
        )
    return Columns(table[:, kept], numbers, frequency)


def _is_ramp(column: np.ndarray, whole: bool) -> bool:
    """Say whether most steps are the same. If ``whole``, only a step of one counts."""
    steps = np.diff(column.real)
    usual = np.median(steps)
    even = abs(steps - usual) <= 0.2 * abs(usual)
    if column.imag.any() or not usual or not (steps * usual > 0).all():
        return False
    return even.mean() > 0.7 and (not whole or abs(usual) == 1)


def _rows_at(column: np.ndarray, sky: np.ndarray) -> np.ndarray | None:
    """Return the row of each sky frequency, if a column has them all, in any usual unit."""
    if len(sky) < 2 or len(column) < len(sky) or column.imag.any():
        return None
    order, near = np.argsort(column.real), np.diff(np.sort(sky)).min() / 4
    for unit in (1e6, 1, 1e3, 1e9):
        listed = column.real[order] * unit
        places = np.searchsorted(listed, sky - near).clip(max=len(listed) - 1)
        if (abs(listed[places] - sky) <= near).all():
            return order[places]
    return None


def in_order(columns: Columns, keys: Keys | None) -> np.ndarray:
    """Return a table's values, with a row for each of a recording's channels in turn."""
    values, numbers, frequency = columns
    if not values.size:
        raise ValueError(
            "it has channel numbers or frequencies, but no column of values."
        )
    if keys and frequency is not None and keys.frequency is not None:
        if (rows := _rows_at(frequency, keys.frequency)) is None:
            raise ValueError(
                f"its frequencies, from {frequency[0]:g} to {frequency[-1]:g}, are not those "
                f"of the channels, {keys.frequency[0] / 1e6:g} to "
                f"{keys.frequency[-1] / 1e6:g} MHz."
            )
        return values[rows]
    if numbers is None:
        return values
    order = np.argsort(numbers, kind="stable")
    rising = numbers[order]
    if not np.diff(rising).all():
        raise ValueError("a channel number occurs twice in it.")
    bins = keys.bins if keys else None
    if bins is not None and np.isin(bins, numbers).all():
        return values[order[np.searchsorted(rising, bins)]]
    counts_rows = rising[0] in (0, 1) and (np.diff(rising) == 1).all()
    if bins is None or counts_rows:
        return values[order]
    raise ValueError(
        f"its channels, {rising[0]:g} to {rising[-1]:g}, are not the recording's bins, "
        f"{bins.min()} to {bins.max()}."
    )
