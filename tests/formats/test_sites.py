"""Which station a file is from, where that is, and which programs know it."""

import astropy.units as u
import pytest
import stations
from astropy.coordinates import EarthLocation
from astropy.io import fits
from baseband_tasks.io import hdf5
from builders import UNIX, save
from recorders import kotekan, lofar_station, noise, psrdada, sparrow
from scenes import observed

import baseband_ipfb as ipfb
from baseband_ipfb.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*(does not fit this bank|no position)")
COUNTS = noise((256, 2, 12), 2.5, 7)


def site(stream, folder, **options):
    """Latitude and longitude by a PSRFITS file."""
    ipfb.write(stream, folder / "a.fits", overwrite=True, **options)
    cards = fits.getheader(folder / "a.fits")
    place = EarthLocation(*(cards[f"ANT_{axis}"] for axis in "XYZ"), unit="m")
    return place.lat.deg, place.lon.deg


@pytest.mark.parametrize(
    ("number", "name"),
    [(214, "IE613"), (210, "DE609"), (2, "CS002"), (146, "RS306"), (999, "LOFAR999")],
)
def test_lofar_packets_name_their_station(tmp_path, number, name):
    packets = lofar_station.packets(COUNTS, UNIX, board=3, station=number)
    assert ipfb.open_spectra(save(tmp_path / "a", packets)).telescope == name


def test_other_stations(tmp_path):
    beam = kotekan.pulsar(noise((1250, 2, 4), 2, 7), [[7, 263, 519, 775]], UNIX)
    for name, pieces in {
        "LWA_SV": stations.lwa(COUNTS[:, None].repeat(64, 1), range(12), 1, ticks=7840),
        "LWA": stations.lwa(COUNTS[:, None], range(12)),
        "ARO": kotekan.aro(noise((8, 2, 1024), 2, 7), UNIX),
        "CHIME": beam,
    }.items():
        path = save(tmp_path / name, list(map(bytes, pieces)))
        assert ipfb.InversePFB(path).telescope == name


@pytest.mark.filterwarnings("ignore:.*Earth's centre")
@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("CHIME", (49.321, -119.624)),
        ("Green Bank", (38.433, -79.840)),
        ("IE613", (53.095, -7.922)),
        ("LWA-SV", (34.35, -106.884)),  # Between LSL's and tempo2's, 550 m apart.
        ("OVRO-LWA", (37.240, -118.282)),
        ("ARO", (45.955, -78.072)),
    ],
)
def test_psrfits_has_the_site(tmp_path, name, place):
    assert site(observed().ih, tmp_path, telescope=name) == pytest.approx(
        place, abs=0.003
    )


@pytest.mark.parametrize(
    ("name", "misplaced"),
    [
        ("MeerKAT", ""),
        ("IE613", "fil fits"),
        ("CS002", "fil fits dada raw"),
        ("Ooty", "fil fits dada raw"),
        ("KAT-7", "fil"),
        ("LWA1", "fil fits"),
        ("GB140", "fil fits"),
        ("LWA", "fil fits dada raw"),
        ("LWA_SV", "fil fits"),
        ("Nowhere", "fil fits dada raw"),
    ],
)
def test_a_name_that_the_consumer_would_misplace_is_said(
    tmp_path, recwarn, name, misplaced
):
    spectra = observed().ih
    for suffix in ("fil", "fits", "dada", "raw"):
        recwarn.clear()
        ipfb.write(spectra, tmp_path / f"a.{suffix}", telescope=name)
        said = any(f"telescope is {name}" in str(each.message) for each in recwarn)
        assert said == (suffix in misplaced.split())


def test_dada_has_the_name_that_tempo2_knows(tmp_path):
    ipfb.write(observed(), tmp_path / "a.dada", telescope="GB43m")
    assert b"TELESCOPE    GB140\n" in (tmp_path / "a.dada").read_bytes()[:4096]


@pytest.mark.parametrize(("name", "presto"), [("LWA1", "LWA"), ("GB140", "GB43m")])
def test_psrfits_that_tempo2_cannot_place_says_how_to_fold(tmp_path, name, presto):
    with pytest.warns(UserWarning, match=f"dspsr -k {name}"):
        ipfb.write(observed().ih, tmp_path / "a.fits", telescope=name)
    assert fits.getval(tmp_path / "a.fits", "TELESCOP") == presto


@pytest.mark.filterwarnings("ignore:.*Earth's centre")
@pytest.mark.parametrize(
    ("number", "zone", "name", "place"),
    [  # As in tempo2's observatories.dat, where plain LV614 is 460 m from the station.
        (214, 0, "IE613LBA", (3801633.869, -529022.268, 5076996.892)),
        (214, 100, "IE613", (3801692.284, -528984.335, 5076957.630)),
        (215, 100, "LV614HBA", (3183249.826, 1276801.434, 5359469.709)),
    ],
)
def test_lofar_has_a_field_for_each_band(tmp_path, number, zone, name, place):
    packets = lofar_station.packets(COUNTS, UNIX, station=number)
    bank = ipfb.PFB.preset("lofar", frequency=zone * u.MHz, sideband=1)
    fh = ipfb.InversePFB(save(tmp_path / "a", packets), bank, channels=range(300, 312))
    ipfb.write(fine := ipfb.Rechannelize(fh, 2), tmp_path / "a.fits")
    cards = fits.getheader(tmp_path / "a.fits")
    assert cards["TELESCOP"] == name
    assert [cards[f"ANT_{axis}"] for axis in "XYZ"] == pytest.approx(place, abs=0.01)
    ipfb.write(fh, tmp_path / "a.dada")
    assert f"TELESCOPE    {name}\n".encode() in (tmp_path / "a.dada").read_bytes()
    ipfb.write(fine, tmp_path / "a.raw")
    assert ipfb.open_spectra(tmp_path / "a.raw").telescope == name


@pytest.mark.filterwarnings("ignore:.*the telescope is ALBATROS")
def test_a_files_own_position_survives_every_format(tmp_path):
    pieces = [sparrow.header(range(500, 512), 4, UNIX), *sparrow.packets(COUNTS, 4)]
    fh = ipfb.InversePFB(save(tmp_path / f"{UNIX}.raw", pieces))
    arctic = pytest.approx((79.4, -90.8), abs=1e-6)
    for name in ("a.dada", "a.raw", "a.h5"):
        ipfb.write(fh.ih, tmp_path / name)
    ipfb.write(fh, raw := tmp_path / "raw.dada")
    stored = tmp_path / "a.ipfb"
    assert main(f"channelize {raw} -o {stored} --nfft 16 --saved 0 -q".split()) == 0
    for name in ("a.dada", "a.raw", "a.ipfb"):
        assert site(ipfb.open_spectra(tmp_path / name), tmp_path) == arctic
    with hdf5.open(tmp_path / "a.h5") as stream:
        assert site(stream, tmp_path) == arctic
    assert site(fh.ih, tmp_path, telescope="Parkes")[0] == pytest.approx(-33, abs=0.01)


def test_an_unknown_site_is_left_out_and_said(tmp_path):
    path = save(tmp_path / "a", [psrdada.generic(COUNTS, ORDER="TFP", ITRF="0,0,0")])
    with pytest.warns(UserWarning, match="ANT_X"):
        ipfb.write(ipfb.open_spectra(path), tmp_path / "a.fits")
    assert "ANT_X" not in fits.getheader(tmp_path / "a.fits")
