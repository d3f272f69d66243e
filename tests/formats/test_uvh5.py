"""The places and names in UVH5 files, and what UVFITS keeps of them."""

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord, get_body
from builders import START, random_numbers
from numpy.testing import assert_allclose, assert_array_equal
from reference import noise

import baseband_ipfb as ipfb

pytestmark = random_numbers
SITES = [EarthLocation(lat=79.41 + n / 50, lon=-90.75, height=190) for n in range(12)]


def stations(*names, channels=range(484, 492), ninput=2, pfb="albatros"):
    rng = np.random.default_rng(0)
    return [
        ipfb.InversePFB(
            noise(rng, (256, ninput, len(channels)), complex_data=True),
            pfb,
            channels=channels,
            start_time=START,
            polarization=["X", "Y"] * (ninput // 2),
            telescope=name,
            phi=0.1,
        )
        for name in names
    ]


def converted(path):
    """Return pyuvdata's reading of a file, and of the UVFITS that it makes of it."""
    from pyuvdata import UVData

    data = UVData.from_file(path)
    data.write_uvfits(path.with_suffix(".uvfits"), force_phase=True)
    return data, UVData.from_file(path.with_suffix(".uvfits"))


def test_the_sun_as_phase_centre(tmp_path):
    sun = get_body("sun", START)
    stream = ipfb.Correlate(stations("a", "b"), 4, delay=[None, 2 * u.us])
    ipfb.write(stream, tmp_path / "a.uvh5", positions=SITES[:2], phase_centre=sun)
    with h5py.File(tmp_path / "a.uvh5") as file:
        ra, dec = (file[f"Header/phase_center_app_{key}"][0] for key in ("ra", "dec"))
    # The Sun's parallax, from the Earth's centre to the station, is under 9 arcseconds.
    truth = SkyCoord(sun.tete.ra, sun.tete.dec)
    assert SkyCoord(ra, dec, unit="rad").separation(truth) < 9 * u.arcsec


@pytest.mark.parametrize(
    ("zone", "first", "second"),
    [  # As in tempo2's observatories.dat.
        (0, (4323980.155, 165608.408, 4670302.803), (3370287.366, 712053.586, 5349991.228)),
        (100, (4324017.054, 165545.160, 4670271.072), (3370272.092, 712125.596, 5349990.934)),
    ],
)  # fmt: skip
def test_lofar_baselines_join_the_fields_that_were_used(tmp_path, zone, first, second):
    bank = ipfb.PFB.preset("lofar", frequency=zone * u.MHz, sideband=1)
    both = stations("FR606", "SE607", channels=range(300, 308), pfb=bank)
    ipfb.write(ipfb.Correlate(both, 2, average="all"), tmp_path / "a.uvh5")
    with h5py.File(tmp_path / "a.uvh5") as file:
        baseline = file["Header/antenna_positions"][1]
    assert_allclose(baseline, np.subtract(second, first), rtol=0, atol=0.011)


@pytest.mark.parametrize(
    ("telescopes", "ninput", "names"),
    [
        (["ALBATROS-1", "ALBATROS-12"], 2, ["ALBATR-1", "ALBAT-12"]),
        (["OVRO-LWA"], 4, ["OVRO-L-0", "OVRO-L-1"]),
        (["CHIME"], 4, ["CHIME-0", "CHIME-1"]),
        (["Nançay", "Toruń"], 2, ["Nancay", "Torun"]),
    ],
)
def test_uvfits_keeps_names_places_and_values(tmp_path, telescopes, ninput, names):
    channels = [*range(484, 490), *range(500, 506)]
    inverses = stations(*telescopes, ninput=ninput, channels=channels)
    stream = ipfb.Correlate(inverses, 2, average=50)
    ipfb.write(stream, tmp_path / "a.uvh5", positions=SITES[:2])
    before, after = converted(tmp_path / "a.uvh5")
    assert list(after.telescope.antenna_names) == names and after.Nspws == 2
    assert_allclose(after.freq_array, stream.frequency.to_value(u.Hz), rtol=1e-14)
    baseline = u.Quantity(SITES[1].geocentric) - u.Quantity(SITES[0].geocentric)
    assert_allclose(after.telescope.antenna_positions[1], baseline.value, atol=1e-3)
    assert_array_equal(after.data_array, before.data_array)
    # Phasing to the zenith turns the values, but keeps their size.
    assert_allclose(abs(after.get_data(0, 1, "xy")), abs(stream.read()[:, 3]), 1e-5)


def test_names_that_uvfits_would_confuse_are_said(tmp_path):
    stream = ipfb.Correlate(stations("Station_East", "Station_West"), 2, average=50)
    with pytest.warns(UserWarning, match="do not tell Station_East, Station_West"):
        ipfb.write(stream, tmp_path / "a.uvh5", positions=SITES[:2])


def test_windows_that_uvfits_cannot_hold_are_said(tmp_path):
    inverses = stations("a", "b", channels=[*range(484, 490), *range(500, 504)])
    stream = ipfb.Correlate(inverses, 2, average=50)
    with pytest.warns(UserWarning, match="12, 8 channels, and UVFITS"):
        ipfb.write(stream, tmp_path / "a.uvh5", positions=SITES[:2])
    with pytest.raises(IndexError, match="different sizes"):
        converted(tmp_path / "a.uvh5")
