"""A delay for each input, the geometry that gives it, and the beam that adds them up."""

import os
import pickle
from pathlib import Path

import astropy.units as u
import campaigns
import fields
import h5py
import numpy as np
import observatory
import pytest
from astropy.coordinates import AltAz, EarthLocation, get_body
from astropy.io import fits
from astropy.table import Table
from builders import START, counts, save
from numpy.testing import assert_allclose, assert_array_equal
from observatory import CAS_A
from stations import mwa, mwa_name

import baseband_ipfb as ipfb
from baseband_ipfb.recording.antennas import Chosen, locate
from baseband_ipfb.recording.targets import as_target
from baseband_ipfb.signals.geometry import Geometry
from baseband_ipfb.support import clock
from baseband_ipfb.support.earth import offline

LATE = np.array([0.3e-6, -7.77e-6, 41.23e-6])
HERE = observatory.location((79.415, -90.747, 190))
NEAR, FAR = map(observatory.location, [(79.6, -90, 300), (49.3, -119.6, 500)])
LATER = np.linspace(0, 300, 4)


def metres(place):
    return u.Quantity(place.geocentric).to_value(u.m)


@pytest.mark.parametrize(
    ("sideband", "rates"), [(1, [0, 0, 0]), (-1, [0, 2e-6, -1e-6])]
)
def test_each_input_is_what_a_bank_makes_of_the_sky(rng, sideband, rates):
    field = fields.Field(fields.white(rng, 1200))
    spectra = np.hstack(
        [
            fields.record([field], 1024, sideband, delay=lambda t, a=a, b=b: a + b * t)
            for a, b in zip(LATE, rates, strict=True)
        ]
    )

    def moving(times):
        return (LATE + np.outer(fields.seconds(times), rates)) * u.s

    inverse = fields.station(spectra, sideband, phi=1e-3)
    fine = ipfb.Rechannelize(
        inverse, 4, grid=START, delay=moving if any(rates) else LATE * u.s
    )
    rows, channels = range(100, 108), slice(40, 48)
    ideal = fields.ideal(field, fine, rows, channels=channels)
    found = pickle.loads(pickle.dumps(fine)).read()[100:108, :, channels]
    errors = (abs(found - ideal[:, None]) ** 2).mean((0, 2)) / np.mean(abs(ideal) ** 2)
    assert errors.max() < 2e-3


@pytest.mark.parametrize(
    "options", [{}, {"dm": 0.002, "reference_frequency": 590 * u.MHz}]
)
def test_an_input_alone_equals_that_of_the_whole(rng, options):
    spectra = fields.record([fields.Field(fields.white(rng, 1200))] * 3, 1024, bits=4)
    spectra[500:540] = np.nan
    options |= {"grid": START}
    whole = ipfb.Rechannelize(
        fields.station(spectra, verify=False), 4, delay=LATE * u.s, **options
    )
    one = fields.station(spectra, verify=False, subset=2)
    alone = ipfb.Rechannelize(one, 4, delay=LATE[2] * u.s, **options)
    whole.seek(20)
    alone.seek(whole.time)
    assert_allclose(whole.excess_error(180)[:, 2], alone.excess_error(180), atol=0.02)
    a, b = whole.read(80)[:, 2], alone.read(80)
    assert np.mean(abs(a - b) ** 2) < 2e-3 * np.mean(abs(b) ** 2)


def test_delays_of_another_shape_are_refused(rng):
    spectra = fields.record([fields.Field(fields.white(rng, 80))] * 4, 64)
    inverse = fields.station(spectra.reshape(64, 2, 2, -1), phi=0.1)
    assert ipfb.Rechannelize(inverse, 2, delay=[[0], [1]] * u.ns).shape[1:3] == (2, 2)
    with pytest.raises(ValueError, match=r"every axis of the inputs' shape \(2, 2\)"):
        ipfb.Rechannelize(inverse, 2, delay=[0, 1] * u.ns)
    feeds = fields.station(spectra[:, :2], phi=0.1, polarization=["X", "Y"])
    with pytest.raises(ValueError, match="need the same delay"):
        ipfb.Rechannelize(feeds, 2, delay=[0, 1] * u.ns, rm=1)
    with pytest.raises(ValueError, match="one position"):
        ipfb.Rechannelize(feeds, 2, track="sun", positions=[HERE])
    with pytest.raises(ValueError, match="two-line elements"):
        ipfb.Rechannelize(feeds, 2, track="absent.tle", positions=[HERE, NEAR])
    with pytest.warns(UserWarning, match="below the horizon"):
        ipfb.Rechannelize(feeds, 2, track="0d -60d", positions=[HERE, NEAR])


def modelled(track, second):
    geometry = Geometry(as_target(track), metres(HERE), metres(second)[None])
    return geometry(clock.from_time(START), LATER)[:, 0]


@pytest.mark.parametrize("second", [NEAR, FAR])
def test_geometry_agrees_with_other_models(tmp_path, second):
    """Over 3500 km, aberration is worth up to 1 µs and the Earth's turning 3 ns."""
    ends = HERE, second, START + LATER * u.s
    expected = observatory.distant_delay(CAS_A, *ends)
    assert_allclose(modelled(CAS_A, second), expected, rtol=0, atol=1e-12)
    elements = observatory.save_elements(tmp_path / "polar.tle")
    expected = observatory.satellite_delay(*ends)
    assert_allclose(modelled(elements, second), expected, rtol=0, atol=2e-12)


@pytest.mark.parametrize("name", ["Sun", "moon"])
def test_a_body_is_as_far_from_each_station_as_astropy_says(name):
    times = START + LATER * u.s
    with offline():
        first, second = (
            get_body(name, times, each).transform_to(
                AltAz(obstime=times, location=each)
            )
            for each in (HERE, NEAR)
        )
    # Those distances are in the barycentre's frame, which moves at 1e-4 of the speed of light.
    expected = (second.distance - first.distance).to_value(u.m) / observatory.C
    assert_allclose(modelled(name, NEAR), expected, rtol=0, atol=2e-8)


def test_damaged_or_stale_elements(tmp_path):
    path = observatory.save_elements(tmp_path / "polar.tle")
    with pytest.warns(UserWarning, match="20 days from the data"):
        as_target(path).place((START + 20 * u.day).reshape(1), metres(HERE))
    text = path.read_text()
    for changed, words in (
        (text * 2, "2 sets"),
        (text.replace("82.0", "83.0"), "damaged"),
    ):
        path.write_text(changed)
        with pytest.raises(ValueError, match=words):
            as_target(str(path))


def test_tables_of_positions(rng, tmp_path):
    spectra = fields.record([fields.Field(fields.white(rng, 80))] * 4, 64)
    recorded = ipfb.open_spectra(
        spectra, sample_rate=1 * u.kHz, telescope="MWA"
    ).description
    chosen = [Chosen(recorded, np.array([3, 0]))]
    both = np.array([metres(HERE), metres(NEAR)])
    for text in (
        "Name,Lon,Lat,Height (km)\na,-90.747,79.415,0.19\nb,-90,79.6,0.3\n",
        "# x y z\n" + "\n".join(" ".join(map(str, row)) for row in both),
    ):
        (path := tmp_path / "stands.txt").write_text(text)
        assert_allclose(locate(chosen, path).sites[0], both[::-1], rtol=0, atol=1e-6)
    local = locate(chosen, Table({"east": [0, 0], "north": [0, 0], "up": [0, 50]}))
    heights = EarthLocation.from_geocentric(*local.sites[0].T, unit="m").height
    assert_allclose(-np.diff(heights), 50 * u.m)
    for table, words in [
        ({"x": [1, 2], "y": [3, 4], "z": [5, 6]}, "no place on the ground"),
        ({"lat": [1, 2, 3], "lon": [1, 2, 3], "height": [0, 0, 0]}, "for 3 antennas"),
    ]:
        with pytest.raises(ValueError, match=words):
            locate(chosen, Table(table))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_real_metafits_file_places_and_flags_tiles(tmp_path, rng):
    metafits = (
        Path(os.environ.get("BASEBAND_IPFB_DATA", "")) / "mwa/1101503312.metafits"
    )
    if not metafits.exists():
        pytest.skip("BASEBAND_IPFB_DATA has no metafits file.")
    rows = np.sort(fits.getdata(metafits), order="VCSOrder")[:24]
    path = save(tmp_path / mwa_name(), mwa(counts(rng, (64, 256, 128))))
    inverse = ipfb.InversePFB(path, metafits=metafits, subset=slice(24), verify=False)
    fine = ipfb.Rechannelize(inverse, 1, track=inverse.coordinates)
    middle = fine.start_time + (fine.stop_time - fine.start_time) / 2
    with offline():
        seen = inverse.coordinates.transform_to(
            AltAz(
                obstime=middle,
                location=EarthLocation(-2559454, 5095372, -2849057, unit="m"),
            )
        )
    north, east, up = seen.cartesian.xyz.value
    paths = -(rows["East"] * east + rows["North"] * north + rows["Height"] * up)
    delay = fine.signal.plan.corrections.delay
    found = [delay.of_input(n)(clock.from_time(middle), 0.0) for n in range(24)]
    assert_allclose(np.multiply(found, observatory.C), paths - paths[0], atol=0.01)
    used = [
        (rows["Flag"] == 0) & (rows["Pol"] == feed)
        for feed in dict.fromkeys(rows["Pol"])
    ]
    expected = np.array(used, "f4") @ fine.read()
    assert_allclose(ipfb.Beam(fine).read(), expected, atol=1e-4 * abs(expected).max())


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    """Eight stands, of which the last is dead and three more fail for a while."""
    dead = np.zeros((4096, 8), bool)
    dead[:, 7] = dead[3200:3800, 2:5] = True
    folder = tmp_path_factory.mktemp("array")
    dump, stands = campaigns.lwa_array(
        np.random.default_rng(0), folder, 8, 4096, 0.1, dead
    )
    return ipfb.Rechannelize(
        ipfb.InversePFB(dump, verify=False), 4, track=CAS_A, positions=stands
    )


def test_a_beam_gains_by_its_live_antennas_and_keeps_its_noise(array):
    beam = ipfb.Beam(array)
    weights, power = beam.weights(), abs(beam.read()) ** 2
    assert (
        beam.shape == (len(power), 2, 48)
        and beam.coordinates.separation(CAS_A).deg < 1e-9
    )
    # Each mean of 200 spectra has an error of 1%.
    assert_allclose(
        power[280:740, 0].mean() / power[10:240, 0].mean(), 1 + 7 * 0.1, rtol=0.05
    )
    assert_allclose(power[810:940, 1].mean(), power[10:790, 1].mean(), rtol=0.05)
    assert_allclose(weights[[100, 870], :, 20], [[7 / 8] * 2, [4 / 8] * 2], atol=1e-3)


@pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")
def test_a_beam_is_detected_without_a_step(array, tmp_path):
    ipfb.write(ipfb.Beam(array), tmp_path / "beam.h5", products="AABB", average=10)
    with h5py.File(tmp_path / "beam.h5") as file:
        power, weight = file["payload"][:, 1], file["weight"][:, 1]
    assert_allclose(power[81:94].mean(), power[1:79].mean(), rtol=0.05)
    assert_allclose(weight[[10, 87], 20], [7 / 8, 4 / 8], atol=1e-3)
    written = ipfb.write(ipfb.Beam(array), tmp_path / "beam.dada", telescope="LWA1")
    assert written.shape[1:] == (2, 48)


def test_coefficients_multiply_the_antennas(array, rng):
    array.seek(0)
    spectra = array.read(64)
    for shape in (8,), (8, 1), (8, 2, 48):
        factors = observatory.noise(rng, *shape)
        factors[7] = 0
        beam = ipfb.Beam(array, factors)
        assert_array_equal(beam.weights(64), 1)
        expected = (spectra * factors.reshape(shape + (1,) * (3 - len(shape)))).sum(1)
        assert_allclose(beam.read(64), expected, atol=1e-5 * abs(expected).max())
    with pytest.raises(ValueError, match=r"\(8,\) for antennas"):
        ipfb.Beam(array, np.ones(5))
