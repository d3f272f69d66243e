"""Coordinates as people type them."""

import astropy.units as u
import pytest
from astropy.coordinates import GCRS, AltAz, EarthLocation, SkyCoord, get_body
from builders import START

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


@pytest.mark.parametrize("body", ["sun", "moon", "jupiter"])
@pytest.mark.parametrize("frame", ["gcrs", "tete", "altaz"])
def test_a_body_is_where_its_observer_sees_it(body, frame):
    """A star at the stored position has the body's altitude and azimuth."""
    site = EarthLocation(lat=49.32, lon=-119.62, height=545)
    horizon = AltAz(obstime=START, location=site)
    body = get_body(body, START, site)
    body.location = site
    given = body.transform_to(horizon if frame == "altaz" else frame)
    star = Position.from_user(given).to_skycoord().transform_to(horizon)
    # The Sun bends a star's light by up to 6 arcseconds more than a body's.
    assert star.separation(body.transform_to(horizon)) < 6 * u.arcsec


@pytest.mark.parametrize("frame", ["icrs", "hcrs", "geocentrictrueecliptic"])
def test_a_body_in_any_frame_is_seen_from_the_earth(frame):
    mars = get_body("mars", START)
    position = Position.from_user(mars.transform_to(frame))
    star = position.to_skycoord().transform_to(GCRS(obstime=START))
    assert star.separation(mars) < 1 * u.arcsec


def test_a_distance_does_not_move_a_star():
    far = SkyCoord(CRAB.ra, CRAB.dec, 2 * u.kpc, obstime=START).galactic
    far.representation_type = "cartesian"
    assert Position.from_user(far) == pytest.approx((CRAB.ra.deg, CRAB.dec.deg))


def test_a_body_needs_a_time():
    with pytest.warns(UserWarning, match="5 AU but no obstime"):
        position = Position.from_user(SkyCoord(CRAB.ra, CRAB.dec, 5 * u.au))
    assert position == pytest.approx((CRAB.ra.deg, CRAB.dec.deg))


def test_rounding_carries():
    position = Position(360 - 1e-9, 23 - 1e-9)
    assert sexagesimal(position) == ("00:00:00.0000", "+23:00:00.000")
