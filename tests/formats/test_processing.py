"""Every file says what was done to it, or its writer says that it cannot."""

import astropy.units as u
import baseband
import h5py
import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from astropy.io import fits
from baseband_tasks.io import hdf5
from builders import START, random_numbers
from reference import noise

import baseband_ipfb as ipfb

pytestmark = random_numbers
SWEEP = {"dm": 2.5, "reference_frequency": 602 * u.MHz}
INVERSE = "fixed-wiener:chime:2048x4"
#: The delay is 3 µs + BEND·t², at t seconds from the recording's start.
BEND = 1e-3


def bent(time):
    return 3 * u.us + BEND * (time - START).to_value(u.s) ** 2 * u.s


def inverse(**options):
    return ipfb.InversePFB(
        noise(np.random.default_rng(0), (2000, 2, 8), complex_data=True),
        "chime",
        channels=range(500, 508),
        start_time=START,
        polarization=["X", "Y"],
        telescope="CHIME",
        coordinates="83.6d 22d",
        **{"phi": 0.1} | options,
    )


def record(path):
    """Return our cards, as another library reads them."""
    if path.suffix == ".fits":
        cards = fits.getheader(path)
    elif path.suffix == ".h5":
        with h5py.File(path) as file:
            cards = {key.upper(): value for key, value in file.attrs.items()}
    else:
        with baseband.open(path, "rb", format=path.suffix[1:]) as file:
            cards = file.read_header()
    found = {key[5:]: cards[key] for key in cards if key.startswith("IPFB_")}
    assert found.pop("VER") == ipfb.__version__
    return {key: v if key == "INV" else float(v) for key, v in found.items()}


@pytest.fixture(scope="module")
def corrected():
    return ipfb.Rechannelize(inverse(), 1, rm=-100, delay=bent, flatten=True, **SWEEP)


@pytest.mark.parametrize("suffix", ["fits", "h5", "dada", "guppi"])
def test_a_piece_has_its_own_record(corrected, tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    written = ipfb.write(corrected, path, start=600, duration=512)
    first = (written.start_time - START).to_value(u.s)
    last = first + 512 * 2.56e-6
    assert record(path) == {
        "INV": INVERSE,
        "DM": 2.5,
        "REF": 602,
        "RM": -100,
        "FLT": 1,
        "DLY": pytest.approx(3e-6 + BEND * first**2, abs=1e-13),
        "RAT": pytest.approx(BEND * (first + last), rel=1e-4),
    }


@pytest.mark.parametrize("suffix", ["fits", "h5", "dada", "guppi"])
def test_resumable_and_dask_jobs_write_the_same_bytes(corrected, tmp_path, suffix):
    ways = {
        "plain": {},
        "resumable": {"resume": True},
        "dask": {"scheduler": "threads"},
    }
    for name, options in ways.items():
        ipfb.write(corrected, tmp_path / name, format=suffix, **options)
    assert len({(tmp_path / name).read_bytes() for name in ways}) == 1


def test_the_record_follows_the_stream(tmp_path):
    fine = ipfb.Rechannelize(inverse(phi=None), 2)
    plain = {"INV": "adaptive-wiener:chime:2048x4"}
    for flatten, more in (False, {}), (True, {"FLT": 1}), (False, {}):
        fine.flatten = flatten
        ipfb.write(fine, tmp_path / "a.h5", overwrite=True, duration=8)
        assert record(tmp_path / "a.h5") == plain | more
    ipfb.write(inverse(), tmp_path / "a.dada", bands=(602, 604) * u.MHz, delay=3 * u.us)
    assert record(tmp_path / "a.dada") == {"INV": INVERSE, "DLY": 3e-6}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"dm": 2.5}, (2.5, 0, 0, 0)),
        (SWEEP, (2.5, 1, 602, 0)),
        ({"dm": 0.001, "reference_frequency": np.inf * u.Hz}, (0.001, 1, np.inf, 0)),
        ({"rm": 100}, (0, 0, 0, 1)),
    ],
)
def test_psrfits_has_the_fields_that_psrchive_reads(tmp_path, options, expected):
    fine = ipfb.Rechannelize(inverse(), 1, **options)
    ipfb.write(fine, tmp_path / "a.fits", products="IQUV", bps=8)
    with fits.open(tmp_path / "a.fits") as file:
        file.verify("exception")
        assert [hdu.name for hdu in file] == ["PRIMARY", "SUBINT", "HISTORY"]
        [row], table = file["HISTORY"].data, file["SUBINT"]
        assert (row["DM"], row["DEDISP"], row["REF_FREQ"], row["RM_CORR"]) == expected
        assert file[0].header["CHAN_DM"] == expected[0]
        # These would have PSRCHIVE move the band, or turn a folded archive again.
        assert "REFFREQ" not in table.header and table.header["RM"] == row["RM"] == 0
        if "rm" in options:
            assert row["AUX_RM_C"] == 1 and (table.data["AUX_RM"] == 100).all()


@pytest.mark.parametrize("suffix", ["dada", "guppi", "h5"])
def test_a_reopened_file_shows_its_record_and_passes_it_on(corrected, tmp_path, suffix):
    ipfb.write(corrected, path := tmp_path / f"a.{suffix}", duration=1024)
    with hdf5.open(path) if suffix == "h5" else ipfb.open_spectra(path) as again:
        ipfb.write(again, tmp_path / "b.fits")
        said = ipfb.open_spectra(again).info.warnings.values()
    before, after = record(path), record(tmp_path / "b.fits")
    assert after.pop("INV") == before.pop("INV")
    assert after == pytest.approx(before, rel=1e-9, abs=0)
    assert (
        "Already removed: the sweep of DM 2.5 to 602 MHz, an RM of -100, a delay."
        in said
    )


def test_corrections_add_to_those_of_the_file(tmp_path):
    once = ipfb.Rechannelize(inverse(), 1, dm=2.5, delay=3 * u.us)
    ipfb.write(once, tmp_path / "a.guppi")
    again = ipfb.InversePFB(tmp_path / "a.guppi", "chime", phi=0.1)
    with pytest.warns(UserWarning, match="dm=2.5 was removed before.* 3 in all"):
        twice = ipfb.Rechannelize(again, 1, dm=0.5, delay=1 * u.us)
    ipfb.write(twice, tmp_path / "b.h5")
    found = record(tmp_path / "b.h5")
    assert (found["DM"], found["DLY"]) == pytest.approx((3, 4e-6))


def test_files_that_were_corrected_differently_are_not_joined_in_silence(tmp_path):
    for n, dm in enumerate([1, 2]):
        fine = ipfb.Rechannelize(inverse(), 1, dm=dm)
        start = START + (1 + 2 * n) * 1.28 * u.ms
        ipfb.write(fine, tmp_path / f"{n}.guppi", start=start, duration=256)
    with pytest.warns(UserWarning, match="less the smearing of DM 2"):
        ipfb.open_spectra(sorted(tmp_path.iterdir()))


@pytest.mark.parametrize("suffix", ["fil", "npy"])
def test_formats_without_room_warn_only_of_what_moves_the_signal(
    corrected, tmp_path, suffix
):
    ipfb.write(
        ipfb.Rechannelize(inverse(), 1, dm=2.5, flatten=True), tmp_path / f"a.{suffix}"
    )
    with pytest.warns(UserWarning, match="cannot record.*DM 2.5.*RM of -100, a delay"):
        ipfb.write(corrected, tmp_path / f"b.{suffix}")


def test_vdif_cannot_record_a_delay(tmp_path):
    with pytest.warns(UserWarning, match=r"cannot record what was removed \(a delay\)"):
        ipfb.write(
            inverse(), tmp_path / "a.vdif", bands=[(602, 604) * u.MHz], delay=bent
        )


def test_visibilities_name_each_inverse(tmp_path):
    stream = ipfb.Correlate(
        [inverse(), inverse(method="naive")], 2, average=100, delay=[None, 3 * u.us]
    )
    both = f"{INVERSE}+fixed-naive:chime:2048x4"
    ipfb.write(stream, tmp_path / "a.h5")
    assert record(tmp_path / "a.h5") == {"INV": both}
    places = [EarthLocation(lat=49 + n / 100, lon=-119) for n in range(2)]
    ipfb.write(stream, tmp_path / "a.uvh5", positions=places, phase_centre="none")
    with h5py.File(tmp_path / "a.uvh5") as file:
        assert file["Header/extra_keywords/IPFB_INV"][()].decode() == both
    with pytest.warns(UserWarning, match="cannot record.*a delay"):
        ipfb.write(stream, tmp_path / "a.npy")
