"""Times as people type them, and as other programs print them."""

import re
import warnings
from datetime import datetime, timedelta
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from astropy.time import Time

#: One instant. Text is UTC unless it gives an offset, and a number is an MJD.
TimeLike: TypeAlias = Time | str | datetime | np.datetime64 | float

#: ISO 8601 with or without its punctuation, and with a space or DADA's dash for its T.
CALENDAR = re.compile(
    r"""(?P<year>\d{4}) -? (?P<month>\d\d) -? (?P<day>\d\d)
    (?: [T_-] | \s+ ) (?P<hour>\d\d) :? (?P<minute>\d\d)
    (?: :? (?P<second>\d\d (?:[.,]\d+)? ) )?
    \s* (?: Z | UTC? | GMT )?
    \s* (?: (?P<sign>[-+−]) (?P<hours>[01]?\d) (?: :? (?P<minutes>[0-5]\d) )? )?
    (?: \s+ UTC )?""",
    re.VERBOSE | re.IGNORECASE,
)
MJD = re.compile(r"(?:MJD[\s:=]*)?(\d{5,6})(\.\d*)?", re.IGNORECASE)
#: The MJDs of 1972 to 2199. Any other number is a count or a Unix time.
MJD_DAYS = range(41317, 124593)
EXAMPLES = "'2024-03-01T12:00:00', '2024-03-01 14:00:00+02:00' or the MJD '60370.5'"


def as_time(value: TimeLike, name: str = "time") -> Time:
    """Return one time, given in any form that leaves no doubt.

    The fraction of an MJD counts days of 86400 s, as in the headers of files.
    """
    try:
        time = value if isinstance(value, Time) else _parsed(value, name)
    except (TypeError, ValueError, OverflowError):
        time = None
    if time is None or not time.isscalar:
        raise ValueError(
            f"{name} is {value!r}; it must be one time, such as {EXAMPLES}."
        )
    return time


def _parsed(value: TimeLike, name: str) -> Time:
    if isinstance(value, str | int | float | np.integer):
        text = str(value).strip()
        if match := CALENDAR.fullmatch(text):
            return _from_calendar(match)
        if (match := MJD.fullmatch(text)) and int(match[1]) in MJD_DAYS:
            return _from_mjd(int(match[1]), Fraction(f"0{match[2] or ''}"), name)
        value = text
    return Time(value, precision=9)


def _from_calendar(match: re.Match) -> Time:
    year, month, day, hour, minute = map(int, match.groups()[:5])
    offset = timedelta(
        hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0)
    )
    # Zones are whole minutes apart, so the seconds stay, a leap second included.
    local = datetime(year, month, day, hour, minute)
    utc = local - offset if match["sign"] == "+" else local + offset
    second = (match["second"] or "00").replace(",", ".")
    return Time(f"{utc.isoformat(timespec='minutes')}:{second}", precision=9)


def _from_mjd(day: int, fraction: Fraction, name: str) -> Time:
    minutes, picoseconds = divmod(round(fraction * 86400 * 10**12), 60 * 10**12)
    utc = datetime(1858, 11, 17) + timedelta(days=day, minutes=minutes)
    text = f"{utc.isoformat(timespec='minutes')}:{picoseconds / 1e12:015.12f}"
    time = Time(text, precision=9)
    stretched = Time(day, float(fraction), format="mjd", precision=9)
    if abs((time.jd1 - stretched.jd1) + (time.jd2 - stretched.jd2)) * 86400 > 1e-9:
        warnings.warn(
            f"{name} is an MJD on a day with a leap second, which programs count in two ways. "
            f"It is taken as {time.isot}; astropy means {stretched.isot} by it.",
            stacklevel=2,
        )
    return time
