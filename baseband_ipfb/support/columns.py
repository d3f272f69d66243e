"""Which columns of a table hold its values, and which only say where they belong."""

import re
import warnings
from collections.abc import Collection, Sequence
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
#: The IAU's letter for the feed that a word of a name stands for.
FEEDS = {
    word: letter
    for letter, words in {
        "X": "x xx h hh n ns north",
        "Y": "y yy v vv e ew east",
        "L": "l ll lcp lhcp left",
        "R": "r rr rcp rhcp right",
    }.items()
    for word in words.split()
}
#: A word of a name that means decibels, such as "dBFS" or "gaindb", but not "feedb".
DECIBELS = re.compile(
    r"(gains?|amp|amplitude|mag|magnitude|power|level|spectrum|response|value)?[xy]?(in)?"
    r"(db(fs|[cimuvw])?|decibels?)[xy]?"
)
#: The fewest rows in which a column without a name can show that it counts.
FEWEST = 4


class Keys(NamedTuple):
    """What a table's rows and columns may say of a recording, as far as that is known."""

    nchan: int
    #: The channels' bin numbers, and their sky frequencies in Hz.
    bins: np.ndarray | None = None
    frequency: np.ndarray | None = None
    #: The inputs' own labels, and the IAU's letter for each.
    labels: tuple[str, ...] = ()
    feeds: str = ""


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


def in_decibels(name: str) -> bool:
    """Say whether a column's name, or a title, has dB in any spelling."""
    return any(map(DECIBELS.fullmatch, _words(name) + _parts(name)))


def sort_out(
    option: str, table: np.ndarray, names: list[str] | None, keys: Keys | None
) -> Columns:
    """Split the table given as ``option``, by its columns' names or else by their looks."""
    roles = [role_of(name) for name in names or []]
    if set(roles) <= {"value"}:
        roles = _by_looks(table, keys)
    names = names or [""] * len(roles)
    chosen = {
        role: [k for k, each in enumerate(roles) if each == role] for role in ROLES
    }
    for role in ("value", "real", "imaginary", "phase"):
        order = _by_input([names[k] for k in chosen[role]], keys)
        chosen[role] = [chosen[role][k] for k in order]
    values = _linear(
        option, table[:, chosen["value"]], [names[k] for k in chosen["value"]]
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


def _by_input(names: list[str], keys: Keys | None) -> list[int]:
    """Return the columns of these names in the order of the inputs that they name."""
    places = list(range(len(names)))
    if len(names) < 2:
        return places
    words = [_parts(name) for name in names]
    numbers = [[int(word) for word in each if word.isdecimal()] for each in words]
    numbered = all(len(each) == 1 for each in numbers)
    by_number = sorted(places, key=numbers.__getitem__)
    feeds = [{FEEDS[word] for word in each if word in FEEDS} for each in words]
    if keys and keys.labels:
        labels = [label.lower() for label in keys.labels]
        # Antennas that are counted from 0 or 1 are in that order. Other numbers only name them.
        antennas = {each[0] for each in numbers} if numbered else set()
        counted = numbered and max(antennas) - len(antennas) < min(antennas) < 2
        for wanted, named in (labels, words), (list(keys.feeds), feeds):
            if order := _matched(wanted, named, by_number if counted else places):
                return order
        if all(feeds) and len(names) == len(labels):
            warnings.warn(
                f"The columns of a table are {', '.join(names):.80}, but the inputs are "
                f"labelled {', '.join(keys.labels):.80}, so names cannot match the two. Give "
                "the columns the inputs' labels, or pass polarization.",
                stacklevel=2,
            )
    letters = [set(each) & {"x", "y"} for each in words]
    if not any(numbers) and (order := _matched(["x", "y"], letters, places)):
        return order  # Inputs without labels are taken as X and Y.
    distinct = numbered and len({each[0] for each in numbers}) == len(names)
    return by_number if distinct and not any(letters) else places


def _parts(name: str) -> list[str]:
    """Return the words and numbers in a name such as ``ant3_gainX``, in lower case."""
    parts = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)
    joined = re.findall(r"(?:gain|amp|phase|pol)([a-z]{1,2})\b", name)
    whole = [word for word in re.findall(r"[^\W_]+", name) if word not in parts]
    return [part.lower() for part in (*parts, *joined, *whole)]


def _matched(
    wanted: list[str], named: Sequence[Collection[str]], order: list[int]
) -> list[int] | None:
    """Return the column for each wanted word, if the words of the columns pair up with them.

    Columns that have the same word are used in this ``order``.
    """
    left: dict[str, list[int]] = {word: [] for word in wanted}
    for k in order:
        if len(found := left.keys() & set(named[k])) != 1:
            return None
        left[found.pop()].append(k)
    if any(len(columns) != wanted.count(word) for word, columns in left.items()):
        return None
    return [left[word].pop(0) for word in wanted]


def _linear(option: str, values: np.ndarray, names: list[str]) -> np.ndarray:
    """Return values as ratios: of power for ``spectrum``, and else of voltage."""
    if logarithmic := [name for name in names if in_decibels(name)]:
        if len(logarithmic) != len(names):
            raise ValueError("only some of its columns of values are in dB.")
        # A number of dB is the same for a voltage and for its power, whatever it is called.
        return 10 ** (values / (10 if option == "spectrum" else 20))
    if option == "gain" and (powers := [n for n in names if "power" in _parts(n)]):
        warnings.warn(
            f"A table's column is named {powers[0]!r}, but it is taken as a factor on the "
            "voltage. If it is one on the power, give its square root, or give it in dB.",
            stacklevel=2,
        )
    return values


def _radians_in(name: str) -> float:
    for pattern, size in (
        (r"deg|°", np.pi / 180),
        ("rad", 1),
        ("turn|cycle", 2 * np.pi),
    ):
        if re.search(pattern, name.lower()):
            return size
    raise ValueError(f"its column {name!r} has no unit. Name it as in 'phase (deg)'.")


def _by_looks(table: np.ndarray, keys: Keys | None) -> list[str]:
    """Return the columns' roles. All hold values, unless they can only be keys."""
    count, width = table.shape
    roles = ["value"] * width
    if count < FEWEST:
        return roles
    if keys is None:
        counted = width > 1 and any(
            np.array_equal(table[:, 0], first + np.arange(count)) for first in (0, 1)
        )
        return ["row", *roles[1:]] if counted else roles
    for k, column in enumerate(table.T):
        if keys.bins is not None and np.array_equal(column, keys.bins):
            roles[k] = "channel"
        elif np.array_equal(column, np.arange(count)):
            roles[k] = "row"
        elif (
            keys.frequency is not None and _rows_at(column, keys.frequency) is not None
        ):
            roles[k] = "frequency"
    kept = [k for k, role in enumerate(roles) if role == "value"]
    ramps = [k for k in kept if _is_ramp(table[:, k], whole=len(kept) == 1)]
    if ramps and (len(ramps) < len(kept) or len(kept) == 1):
        raise ValueError(
            f"its column {ramps[0] + 1} runs evenly, as channel numbers and frequencies do. "
            "Name the columns on a line above them, as in 'channel, gain'."
        )
    return roles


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
