"""Exact rates and instants.

An instant is a `~fractions.Fraction` of SI seconds since 2000-01-01T00:00:00 UTC,
leap seconds included, so whole UTC seconds are whole numbers. An astropy time is
good to about 10 ps, which is already a few degrees of phase at 800 MHz.
"""

import math
import re
import warnings
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from functools import cache, lru_cache

import astropy.units as u
from astropy.time import Time, TimeDelta

from .arguments import in_unit, whole
from .times import TimeLike, as_time

DAY = 86400
EPOCH_JD = Fraction(4903089, 2)
EPOCH_TAI = 32  # TAI − UTC at the epoch, in seconds.
#: The instants of 1972 and 2200, to within the leap seconds yet to come.
DATES = -10227 * DAY - 22, 73049 * DAY
#: Seconds by which no correction can move one of those dates to another.
LONGEST_SHIFT = DATES[1] - DATES[0]
#: Seconds by which rounding may put a time that is meant for a sample's edge beside it.
EDGE_ROUNDING = Fraction(1, 10**10)


@cache
def load_leap_seconds() -> None:
    """Have astropy 7.1 make its one check of leap seconds against the installed table.

    Left alone it would try to download a newer one, which stalls on a cluster's nodes.
    """
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False):
        Time(2451545.0, format="jd", scale="tai").utc  # noqa: B018


def exact(value: float) -> Fraction:
    """Return the simple fraction that a float or a printed decimal stands for."""
    given = Fraction(value)
    for power in range(19):
        guess = given.limit_denominator(10**power)
        if abs(guess - given) <= abs(given) * Fraction(1, 10**14):
            return guess
    return given


def rate_of(name: str, value: u.Quantity) -> Fraction:
    """Return a positive rate in Hz, from a Quantity."""
    rate = in_unit(name, value)
    if rate <= 0:
        raise ValueError(f"{name} is {value}; it must be positive.")
    return exact(rate)


def from_time(
    time: TimeLike, rate: Fraction = Fraction(1), name: str = "time"
) -> Fraction:
    """Return the instant of a time, taking up its rounding error.

    One within 30 ps of a sample at ``rate``, counted from the whole second or the
    epoch, or of a whole nanosecond, is taken to be exactly there.
    """
    load_leap_seconds()
    tai = as_time(time, name).tai
    days = Fraction(float(tai.jd1)) + Fraction(float(tai.jd2)) - EPOCH_JD
    instant = days * DAY - EPOCH_TAI
    if not DATES[0] - 1e-3 < instant < DATES[1]:
        warnings.warn(
            f"{name} is {time}, outside the years 1972 to 2199. Leap seconds are not known "
            "there, and files with that date may not be written or read again.",
            stacklevel=2,
        )
    second = math.floor(instant)
    for origin, grid in ((second, rate), (0, rate), (0, Fraction(10**9))):
        near = origin + round((instant - origin) * grid) / grid
        if abs(near - instant) < 3e-11:
            return near
    return instant


def to_time(instant: Fraction) -> Time:
    """Return an instant as a UTC time."""
    load_leap_seconds()
    days, seconds = divmod(instant + EPOCH_TAI, DAY)
    time = Time(float(EPOCH_JD + days), float(seconds / DAY), format="jd", scale="tai")
    return Time(time.utc, format="isot", precision=9)


def to_civil(instant: Fraction) -> tuple[str, int, int, Fraction]:
    """Return the whole UTC second as text, as MJD and second of day, and the rest."""
    second = math.floor(instant)
    text = to_time(Fraction(second)).isot[:19]
    hour, minute, sec = map(int, text[11:].split(":"))
    mjd = (datetime.fromisoformat(text[:10]) - datetime(1858, 11, 17)).days
    return text, mjd, 3600 * hour + 60 * minute + sec, instant - second


@lru_cache(maxsize=64)
def from_civil(moment: datetime) -> Fraction:
    """Return the instant of a whole UTC second."""
    import erfa

    if not 1972 <= moment.year < 2200:
        raise ValueError(f"the date {moment:%Y-%m-%d} is not between 1972 and 2200")
    load_leap_seconds()
    table = erfa.leap_seconds.get()
    passed = table["year"] * 12 + table["month"] <= moment.year * 12 + moment.month
    civil = (moment.replace(tzinfo=None) - datetime(2000, 1, 1)) // timedelta(seconds=1)
    return Fraction(civil + int(table["tai_utc"][passed][-1]) - EPOCH_TAI)


def from_unix(second: int) -> Fraction:
    """Return the instant of a whole Unix second."""
    if not 0 < second < 2**33:
        raise ValueError(f"the Unix time {second} is not between 1972 and 2200")
    return from_civil(datetime.fromtimestamp(second, UTC))


def from_mjd(day: int) -> Fraction:
    """Return the instant at which a UTC day begins."""
    return from_unix((day - 40587) * DAY)


def seconds(value: u.Quantity | TimeDelta, name: str) -> Fraction:
    """Return a duration in seconds, from a Quantity or a TimeDelta."""
    if isinstance(value, TimeDelta):
        return (Fraction(float(value.jd1)) + Fraction(float(value.jd2))) * DAY
    return Fraction(in_unit(name, value, u.s))


def spectra_in(average: int | u.Quantity | TimeDelta, rate: Fraction) -> int:
    """Return the option ``average``, a count or a duration, in whole spectra at ``rate``."""
    if not isinstance(average, u.Quantity | TimeDelta):
        return whole("average", average)
    if (count := round(seconds(average, "average") * rate)) < 1:
        raise ValueError(
            f"average is {average}, but one spectrum lasts {float(1 / rate):.6g} s. Give at "
            "least that, or use wider channels."
        )
    return count


def from_text(text: str) -> Fraction:
    """Return the instant of a whole UTC second such as ``2016-12-31T23:59:60``."""
    match = re.fullmatch(r"(\d{4}-\d\d-\d\d)[T-](\d\d:\d\d):([0-5]\d|60)", text)
    if not match:
        raise ValueError(f"{text!r} is not a time like 2024-03-01T12:00:00")
    return from_civil(datetime.fromisoformat(f"{match[1]}T{match[2]}")) + int(match[3])


def to_quantity(hertz: Fraction | float) -> u.Quantity:
    """Return a rate or a frequency with its unit."""
    return float(hertz) * u.Hz
