"""Coordinates as people type them."""

import astropy.units as u
import pytest
from astropy.coordinates import SkyCoord

from baseband_ipfb.recording.position import Position, sexagesimal

CRAB = SkyCoord("05h34m31.97s", "+22d00m52.1s")


@pytest.mark.parametrize(
    "typed",
    [
        "05:34:31.97 +22:00:52.1",
        " 5:34:31.97,22:00:52.1\n",
        "05:34:31.97+22:00:52.1",
        "05 34 31.97 +22 00 52.1",
        "05 34 31.97 22 00 52.1",
        "5h34m31.97s 22d00m52.1s",
        "05h 34m 31.97s, +22° 00\N{PRIME} 52.1\N{DOUBLE PRIME}",
        "05h34m31.97s +22d00'52.1\"",
        "RA=05:34:31.97 Dec=+22:00:52.1",
        "J053431.97+220052.1",
        "83.633208 22.014472",
        "83.633208d +22.014472d",
        "83.633208 deg, 22.014472 deg",
        "5.5755472h 22.014472",
        "83d37m59.55s 22d00m52.1s",
        ("05:34:31.97", "+22:00:52.1"),
        (CRAB.ra, CRAB.dec),
        [83.633208, 22.014472] * u.deg,
        CRAB,
        CRAB.galactic,
    ],
    ids=str,
)
def test_every_spelling_gives_the_same_place(typed):
    assert Position.from_user(typed) == pytest.approx(
        (CRAB.ra.deg, CRAB.dec.deg), abs=1e-6
    )


@pytest.mark.parametrize(
    "dec", ["-00:30:00", "\N{MINUS SIGN}00 30 00", "-0.5", "-0d30m"]
)
def test_a_sign_before_zero_degrees_is_kept(dec):
    position = Position.from_user(f"01:00:00 {dec}")
    assert position == (15, -0.5)
    assert sexagesimal(position) == ("01:00:00.0000", "-00:30:00.000")


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("83:37:59 22:00:52", "not on the sky"),
        ("83.6 122", "not on the sky"),
        ("-5.5h 22", "not on the sky"),
        ("05:61:00 22:00:00", "not plainly"),
        ("05 34 31", "not plainly"),
        ("05:34:31", "not plainly"),
        ("Crab", "not plainly"),
        ("nan nan", "not plainly"),
        (83.6, "no position"),
        (SkyCoord([1, 2], [3, 4], unit="deg"), "one SkyCoord"),
    ],
    ids=str,
)
def test_what_is_unclear_or_impossible_is_refused(typed, message):
    with pytest.raises(ValueError, match=f"(?s)coordinates is .*{message}"):
        Position.from_user(typed)


@pytest.mark.parametrize("typed", ["5.575 22.014", (5.575, 22.014)], ids=str)
def test_a_bare_right_ascension_below_24_is_hours(typed):
    with pytest.warns(UserWarning, match="taken as hours.*5.575h or 5.575d"):
        assert Position.from_user(typed) == pytest.approx((83.625, 22.014))


def test_rounding_carries():
    position = Position(360 - 1e-9, 23 - 1e-9)
    assert sexagesimal(position) == ("00:00:00.0000", "+23:00:00.000")
