"""Source, telescope, position and basis travel from file to file."""

import astropy.units as u
import builders
import pytest
from astropy.coordinates import SkyCoord
from baseband_tasks.io import hdf5
from builders import counts, opened, save
from reference import noise
from scenes import observed, record
from your.formats.pysigproc import SigprocFile

from baseband_ipfb import PFB, Rechannelize, open_spectra, write

CRAB = SkyCoord("05:34:31.97 +22:00:52.1", unit=(u.hourangle, u.deg))
LABELS = {"source": "B0531+21", "telescope": "GBT", "coordinates": CRAB}


def assert_labelled(stream):
    assert (stream.source, stream.telescope) == ("B0531+21", "GBT")
    assert stream.coordinates.separation(CRAB) < 0.01 * u.arcsec


def sigproc_header(path):
    file = SigprocFile(str(path))
    file.fp.close()
    return file


def test_unknown_labels_are_none():
    fh = observed()
    assert (fh.source, fh.telescope, fh.coordinates) == (None, None, None)


def test_guppi_cards_reach_every_stream(rng, tmp_path):
    cards = {"SRC_NAME": "B0531+21", "TELESCOP": "GBT"}
    cards |= {"RA_STR": "05:34:31.97", "DEC_STR": "+22:00:52.1"}
    blocks = builders.guppi(counts(rng, (256, 2, 8), 20, 127), 128, **cards)
    fh = opened(save(tmp_path / "a.raw", blocks), "guppi")
    for stream in (fh, fh.ih, Rechannelize(fh, 2)):
        assert_labelled(stream)


@pytest.mark.parametrize("suffix", ["dada", "raw"])
def test_labels_given_when_opening_are_written(tmp_path, suffix):
    fine = Rechannelize(observed(polarization=["L", "R"], **LABELS), 2)
    write(fine, tmp_path / f"a.{suffix}")
    back = open_spectra(tmp_path / f"a.{suffix}")
    assert_labelled(back)
    assert back.description.basis == "circular"


def test_what_is_passed_to_write_wins(tmp_path):
    write(Rechannelize(observed(**LABELS), 2), tmp_path / "a.fil", source="other")
    keys = sigproc_header(tmp_path / "a.fil")
    assert (keys.source_name.decode(), keys.telescope_id) == ("other", 6)
    assert keys.src_raj == pytest.approx(53431.97)


def test_baseband_tasks_reads_hdf5_with_labels(tmp_path):
    write(observed(**LABELS), tmp_path / "a.h5")
    with hdf5.open(tmp_path / "a.h5") as fh:
        assert fh.header0["source"] == "B0531+21"
        assert fh.read(10).shape == (10, 2)


def test_the_container_keeps_them(rng, tmp_path):
    path = record(tmp_path / "a.ipfb", noise(rng, (3200, 2)), PFB(32), **LABELS)
    assert_labelled(opened(path))


@pytest.mark.filterwarnings("ignore:.*sample_mkbf")
def test_a_real_meerkat_header_reaches_a_filterbank_file(data, tmp_path):
    fh = opened(data / "baseband_samples" / "sample_mkbf.dada", "meerkat-1k")
    write(Rechannelize(fh, 2), tmp_path / "a.fil")
    keys = sigproc_header(tmp_path / "a.fil")
    assert (keys.source_name.decode(), keys.telescope_id) == ("J1823-3021A", 64)
    assert keys.src_raj == pytest.approx(182340.48, abs=0.01)
    assert keys.src_dej == pytest.approx(-302139.9, abs=0.1)
