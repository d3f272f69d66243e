"""Real recordings from MeerKAT, LOFAR and Arecibo."""

import astropy.units as u
import baseband.data
import numpy as np
import pytest
from builders import opened
from numpy.testing import assert_allclose, assert_array_equal

import baseband_ipfb as ipfb
from baseband_ipfb import PFB

pytestmark = pytest.mark.filterwarnings("ignore:.*not every port has")
LOFAR = {"pfb": PFB.preset("lofar", frequency=100 * u.MHz), "channels": range(12, 500)}


@pytest.fixture
def meerkat(data):
    return data / "baseband_samples" / "sample_mkbf.dada"


@pytest.fixture
def lofar(data):
    return sorted((data / "lofar_udp").glob("udp_*"), reverse=True)


def test_meerkat_golden_values(meerkat):
    fh = ipfb.open_spectra(meerkat, "meerkat-1k")
    spectra = fh.read().astype(complex)
    assert (fh.shape, fh.sample_rate) == ((256, 2, 1024), 531250 * u.Hz)
    assert_array_equal(spectra[0, 0, :4], [-1 - 3j, -5 + 7j, -5 + 2j, -3 + 4j])
    assert (spectra.view(float).sum(), (spectra.view(float) ** 2).sum()) == (
        -22188,
        227889624,
    )
    assert_allclose(fh.frequency.to_value(u.MHz), 544 + 0.53125 * np.arange(1024))
    # UTC_START and OBS_OFFSET give .197812706, to which PICOSECONDS adds 107.083 µs.
    assert fh.start_time.isot[:26] == "2023-07-19T15:27:16.197919"


def test_meerkat_becomes_flat(meerkat):
    def folded(power):
        rows = power[1600:11200].reshape(600, 16)
        return (rows / rows.mean(1, keepdims=True)).mean(0)

    spectra = ipfb.open_spectra(meerkat).read()[:, 0]
    plain = np.fft.irfft(spectra, 2048).reshape(-1, 2048 * 16)
    before = folded((abs(np.fft.rfft(plain)) ** 2).mean(0))
    fine = ipfb.Rechannelize(opened(meerkat, "meerkat-1k", subset=0), 16)
    after = folded((abs(fine.read()) ** 2).mean(0))
    assert 1 - before.min() / before.max() == pytest.approx(0.82, abs=0.03)
    assert abs(after - 1).max() < 0.025


def test_the_check_finds_meerkats_window(meerkat):
    found = ipfb.check(meerkat, "meerkat-1k")
    assert (found.window_fits, found.neighbours, found.ntap, found.taper) == (
        True,
        True,
        16,
        "hann",
    )
    assert found.sinc_scale == pytest.approx(0.91, abs=0.005)
    wrong = ipfb.check(meerkat, PFB.preset("meerkat-1k", sinc_scale=1))
    assert (wrong.window_fits, wrong.ntap) == (False, 16)


def test_the_check_sees_that_puppis_channels_are_not_neighbours():
    found = ipfb.check(baseband.data.SAMPLE_PUPPI, "guppi", header={"TBIN": 0.004})
    assert (found.window_fits, found.neighbours) == (True, False)
    assert "not neighbours" in str(found)


@pytest.mark.filterwarnings("ignore:.*without leap seconds")
def test_the_check_passes_aro():
    found = ipfb.check(baseband.data.SAMPLE_AROCHIME_VDIF, "aro")
    assert (found.window_fits, found.neighbours, found.ntap) == (True, True, 4)


def test_lofar_golden_values(lofar):
    sums = [
        ipfb.open_spectra(path).read().view("f4").sum(dtype=float)
        for path in lofar[::-1]
    ]
    assert sums == [-53291, 399, 2832, -2169]
    fh = ipfb.open_spectra(lofar, **LOFAR)
    assert (fh.shape, fh.start_time.isot[:26]) == (
        (4080, 2, 488),
        "2022-06-29T01:30:00.000133",
    )
    assert_array_equal(
        fh.read(3)[..., 0].T, [[-2 - 1j, 1 - 3j, 1], [2 - 2j, -1 + 2j, -2j]]
    )


def test_lofar_lines_and_ghosts(lofar):
    def spectrum(**options):
        fine = ipfb.Rechannelize(opened(lofar, subset=0, **LOFAR, **options), 32)
        power, sky = (abs(fine.read()) ** 2).mean(0), fine.frequency.to_value(u.MHz)
        near = abs(sky - 105.6) < 0.1
        line = np.average(sky[near], weights=power[near])
        quiet = power[(sky > 108.25) & (sky < 109.5)]
        return line, quiet.max() / np.median(quiet)

    with pytest.warns(UserWarning, match="spectrum='auto'"):
        white = spectrum(spectrum="white")
    aware = spectrum()
    assert_allclose([white[0], aware[0]], 105.6, atol=0.015)
    assert white[1] > 200
    assert aware[1] < 3


@pytest.mark.parametrize("feed", [0, 1])
def test_lofars_overflowing_subband_leaves_no_ghost(lofar, feed):
    stream = opened(lofar, subset=feed, band=(104, 110) * u.MHz, **LOFAR)
    fine = ipfb.Rechannelize(stream, 16)
    power, sky = (abs(fine.read()) ** 2).mean(0), fine.frequency.to_value(u.MHz)
    quiet = power[(sky > 107.92) & (sky < 109.5)]
    assert quiet.max() < 2 * np.median(quiet)


def test_the_check_passes_lofar(lofar):
    found = ipfb.check(lofar, **LOFAR)
    assert (found.window_fits, found.neighbours, found.lost) == (True, True, 0)
    assert {29, 39, 40} <= {k for k, _ in found.bright}


@pytest.mark.filterwarnings(
    "ignore:.*(without leap seconds|cards disagree|does not fit)"
)
@pytest.mark.parametrize("preset", ["chime", "guppi", "meerkat-1k"])
def test_real_files_need_no_bank(request, preset):
    samples = {
        "chime": baseband.data.SAMPLE_AROCHIME_VDIF,
        "guppi": baseband.data.SAMPLE_PUPPI,
    }
    path = samples.get(preset) or request.getfixturevalue("meerkat")
    own, given = baseband.open(path, "rs", format="ipfb"), opened(path, preset)
    assert (own.pfb, own.start_time) == (given.pfb, given.start_time)
    assert_array_equal(own.read(), given.read())


def test_real_files_name_their_stations_and_feeds(data, lofar, meerkat):
    assert ipfb.open_spectra(lofar).telescope == "IE613"
    assert ipfb.open_spectra(meerkat).polarization.ravel().tolist() == ["Y", "X"]


def test_the_check_finds_ovros_neighbours_among_its_healthy_inputs(data):
    found = ipfb.check(data / "lwa" / "ovro-test.dat")
    assert (found.window_fits, found.neighbours) == (True, True)
    assert {"dead", "overdriven", "not noise"} == set(found.unhealthy.values())
    assert (
        opened(data / "lwa" / "ovro-test.dat").read(1).size == 704
    )  # With no warning.
