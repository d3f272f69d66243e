"""What the user types is used, or else named."""

import astropy.units as u
import builders
import numpy as np
import pytest
import stations
from builders import UNIX, save
from recorders import noise
from scenes import observed

import baseband_ipfb as ipfb
from baseband_ipfb.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*does not fit this bank")
COUNTS = noise((160, 2, 8), 2.5, 7)
FILES = {
    "dada": builders.dada(COUNTS, SOURCE="a", OBSERVER="b"),
    "guppi": builders.guppi(COUNTS, 32, RA_STR="01:00:00", DEC_STR="01:00:00"),
    "vdif": builders.vdif(COUNTS, rate=80),
}


@pytest.mark.parametrize(
    ("format", "key", "value", "hint"),
    [
        ("dada", "ODRER", "TFP", "mean ORDER"),
        ("dada", "OBSFREQ", 700, "mean FREQ"),
        ("dada", "OBSERVER", "me", ""),
        ("dada", "BASIS", "round", ""),
        ("guppi", "FREQ", 700, "mean OBSFREQ"),
        ("guppi", "PFB_OVER", 12, ""),
        ("guppi", "RA", 83.6, ""),
        ("guppi", "FD_HAND", "left", ""),
        ("vdif", "ORDER", "FTP", ""),
    ],
)
def test_a_card_without_effect_is_named(tmp_path, format, key, value, hint):
    with pytest.warns(
        UserWarning, match=f"{key}={value} in header has no effect.*{hint}"
    ):
        ipfb.open_spectra(save(tmp_path / "a", FILES[format]), header={key: value})


@pytest.mark.parametrize("format", ["dada", "guppi"])
def test_a_label_is_used_under_either_formats_name(tmp_path, format):
    cards = {"src_name": "c", "RA": "02:00:00", "DEC": "03:00:00", "FD_POLN": "CIRC"}
    fh = ipfb.open_spectra(save(tmp_path / "a", FILES[format]), header=cards)
    assert (fh.source, fh.description.basis) == ("c", "circular")
    assert fh.description.labels.position == (30, 3)


def test_options_for_opening_have_no_effect_on_an_array():
    with pytest.warns(UserWarning, match="raw_format"):
        ipfb.open_spectra(COUNTS, raw_format="vdif")


@pytest.mark.parametrize("name", ["my scan", "scan#1", "a,b", "a\n}\nANTENNA Zz {"])
def test_a_path_cannot_break_the_v2d_text(tmp_path, name):
    options = {
        "bands": [(604, 608) * u.MHz],
        "station": "Ar",
        "samples_per_frame": 1600,
    }
    written = ipfb.write(observed(), tmp_path / f"{name}.vdif", **options)
    with pytest.warns(UserWarning, match="v2d file cannot hold the path"):
        lines = written.v2d.splitlines()
    assert len(lines) == 6
    assert not set(lines[1].strip()) & set(" #,{}")


def test_a_dash_is_not_standard_output(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = ["invert", str(save(tmp_path / "a", FILES["guppi"])), "-o", "-"]
    assert main(command) == 2
    assert "output goes to a file" in capsys.readouterr().err
    assert main([*command, "--format", "npy"]) == 0
    assert "nothing goes to standard output" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:ERFA function")
@pytest.mark.parametrize("date", ["1971-12-31T23:59:58", "2200-01-02", "0024-03-01"])
def test_a_date_out_of_range_is_named(date):
    with pytest.warns(UserWarning, match=f"start_time is {date}.*1972 to 2199"):
        ipfb.open_spectra(COUNTS, start_time=date)
    for date in ("1972-01-01", "2199-12-31T23:00:00"):
        ipfb.open_spectra(COUNTS, start_time=date)


def _guppi(i, **cards):
    return builders.guppi(COUNTS, 32, **{"STT_OFFS": 160 * 3.2e-7 * i} | cards)


STANDS = COUNTS[:, None]
#: How to make the files of a recording, and some that do not belong among them.
LISTS = {
    "guppi": (
        _guppi,
        [
            _guppi(-1, STT_IMJD=60000),
            _guppi(-1.001),
            _guppi(0, OBSFREQ=1301.0),
            _guppi(-1, SRC_NAME="other"),
            _guppi(-1, NBITS=4),
            FILES["dada"],
        ],
    ),
    "dada": (
        lambda i: builders.dada(COUNTS, PICOSECONDS=160_000_000 * i),
        [builders.dada(COUNTS[:, :1]), FILES["guppi"]],
    ),
    "vdif": (
        lambda i: builders.vdif(COUNTS, 80, first=160 * (i + 1)),
        [builders.vdif(COUNTS[..., :4].repeat(4, 2), 80)],
    ),
    "albatros": (
        lambda i: builders.albatros(COUNTS, range(8), 1000 + 160 * i),
        [builders.albatros(COUNTS, range(8), unix=UNIX - 999)],
    ),
    "lofar": (
        lambda i: builders.lofar(COUNTS, i, 99_999),
        [builders.lofar(COUNTS, 5)],
    ),
    "ovro": (
        lambda i: stations.ovro(STANDS, 600, 4 * 10**13 + 160 * i),
        [stations.ovro(STANDS, 604), stations.ovro(STANDS, 600, 3 * 10**13)],
    ),
}


@pytest.mark.parametrize("format", LISTS)
@pytest.mark.parametrize("place", [0, 3])
def test_the_stray_in_a_list_is_the_one_named(tmp_path, format, place):
    make, strays = LISTS[format]
    names = [save(tmp_path / f"good{i}", make(i)) for i in range(3)]
    ipfb.open_spectra(names)
    for pieces in (*strays, [b"Notes on the night.\n" * 9], []):
        stray = save(tmp_path / "stray", pieces)
        # Warnings are errors here, and either will do.
        with pytest.raises((ValueError, UserWarning), match=f"^{stray}: "):
            ipfb.open_spectra([*names[:place], stray, *names[place:]])


@pytest.mark.filterwarnings("ignore:.*cut short")
@pytest.mark.parametrize("name", ["a.metafits", stations.mwa_name(9, 124)])
def test_a_stray_among_mwa_files(tmp_path, name):
    pieces = stations.mwa(np.ones((2, 256, 128)))
    names = [
        save(tmp_path / each, pieces)
        for each in (name, *map(stations.mwa_name, (0, 1)))
    ]
    with pytest.raises((ValueError, UserWarning), match=f"^{names[0]}: "):
        ipfb.open_spectra(names)
