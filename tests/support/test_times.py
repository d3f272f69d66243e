"""Times as people type them."""

from datetime import datetime, timedelta, timezone
from fractions import Fraction

import numpy as np
import pytest
from astropy.time import Time

from baseband_ipfb.support import clock

#: 2023-11-14T22:13:20.05 UTC is Unix time 1700000000.05. Five leap seconds came after 2000.
INSTANT = 1700000000 - 946684800 + 5 + Fraction(1, 20)


@pytest.mark.parametrize(
    "typed",
    [
        "2023-11-14T22:13:20.05",
        "2023-11-14 22:13:20.05Z",
        " 2023-11-14t22:13:20.05z ",
        "2023-11-14 22:13:20.050 UTC",
        "2023-11-14-22:13:20.05",
        "20231114T221320.05Z",
        "2023-11-14T22:13:20,050000000+00:00",
        "2023-11-15T00:13:20.05+02:00",
        "2023-11-15 03:43:20.05 +0530",
        "2023-11-14T14:13:20.05-08",
        "2023-11-14 18:43:20.05 UTC-3:30",
        "2023:318:22:13:20.05",
        "60262.925926504629629630",
        "MJD 60262.925926504629629630",
        datetime(2023, 11, 15, 0, 13, 20, 50000, timezone(timedelta(hours=2))),
        np.datetime64("2023-11-14T22:13:20.05"),
        Time("2023-11-14T22:13:57.05", scale="tai"),
    ],
)
def test_one_instant_in_many_forms(typed):
    assert clock.from_time(typed) == INSTANT


def test_an_mjd_as_a_number():
    assert clock.from_time(60262) == INSTANT - Fraction("80000.05")
    assert clock.from_time(60262.25) == clock.from_time("2023-11-14T06:00")


def test_a_leap_second():
    midnight = clock.from_time("2017-01-01")
    assert clock.from_time("2017-01-01T00:59:60.5+01:00") == midnight - Fraction(1, 2)
    with pytest.warns(UserWarning, match=r"two ways.*12:00:00\.000.*12:00:00\.500"):
        assert clock.from_time("57753.5") == midnight - 43201


@pytest.mark.parametrize(
    "typed",
    [
        *("2023-11-14 22:13:20 CST", "14/11/2023 22:13", "2023-11-31T00:00:00Z", ""),
        *("1700000000", 2460263.4, 20231114, "100", None, ["2023-11-14", "2023-11-15"]),
    ],
)
def test_what_leaves_a_doubt_is_refused(typed):
    with pytest.raises(ValueError, match=r"grid is .*\+02:00.*MJD"):
        clock.from_time(typed, name="grid")
