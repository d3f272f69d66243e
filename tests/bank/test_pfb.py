"""Banks and presets."""

import pickle

import astropy.units as u
import numpy as np
import pytest
import scipy.signal
from baseband_tasks.pfb import sinc_hamming
from numpy.testing import assert_allclose

from baseband_ipfb import PFB


def test_chime_has_the_published_window():
    window = PFB.preset("CHIME").window
    assert_allclose(window, sinc_hamming(4, 2048), atol=1e-15)
    assert window.sum() == pytest.approx(2056.013393, abs=1e-6)
    assert window.flat[3072] == pytest.approx(0.550906987, abs=1e-9)
    assert PFB.preset("Aro") == PFB.preset("chime")


@pytest.mark.parametrize(
    ("name", "shape", "edge_db"),
    [
        ("chime", (4, 2048), -6.1),
        ("albatros", (4, 4096), -6.1),
        ("guppi", (12, 64), -9.3),
        ("breakthrough-listen", (12, 1024), -6.0),
        ("meerkat-1k", (16, 2048), -15.0),
        ("meerkat-4k", (16, 8192), -6.0),
        ("meerkat-32k", (4, 65536), -6.1),
        ("mwa-fine", (12, 128), -6.0),
        ("ata", (4, 2048), -6.1),
        ("lwa", (4, 8192), -6.1),
        ("lofar", (16, 1024), -5.9),
    ],
)
def test_presets_have_the_published_shape_and_edge(name, shape, edge_db):
    pfb = PFB.preset(name)
    assert pfb.window.shape == shape
    assert 10 * np.log10(pfb.response(0.5)) == pytest.approx(edge_db, abs=0.1)
    assert pickle.loads(pickle.dumps(pfb)) == pfb


def test_presets_match_real_tables(data):
    folder = data / "coefficients"
    guppi = np.loadtxt(folder / "bGDSP_U1_0032_T12_W095_get_pfb_coeffs.txt")
    assert_allclose(
        PFB.preset("guppi").window.ravel(), guppi.reshape(8, 96).T.ravel(), atol=1e-14
    )
    mwa = np.loadtxt(folder / "FINEPFB.dat").ravel()[::-1]
    assert_allclose(117964 * PFB.preset("mwa-fine").window.ravel(), mwa, atol=0.6)
    table = PFB.preset("lofar", window=folder / "Coeffs16384Kaiser-quant.dat").window
    assert table.sum() == 33380518
    assert_allclose(PFB.preset("lofar").window, table / 32767, atol=7.5e-4)


@pytest.mark.parametrize("taper", ["blackman", ("kaiser", 8), "hann", "boxcar"])
def test_any_taper_scale_and_offset(taper):
    pfb = PFB(10, 3, taper=taper, sinc_scale=0.9, sinc_offset=0.5)
    sinc = np.sinc(0.9 * ((np.arange(30) + 0.5) / 10 - 1.5))
    assert_allclose(
        pfb.window.ravel(), scipy.signal.get_window(taper, 30, False) * sinc, atol=1e-15
    )


def test_it_is_immutable(rng):
    window = rng.random((3, 8))
    pfb = PFB.from_window(window)
    window[0] = 0
    assert pfb.window.all()
    with pytest.raises(AttributeError, match="immutable"):
        pfb.sideband = -1
    with pytest.raises(ValueError, match="read-only"):
        pfb.window[0] = 0


def test_kernels_undo_the_taps():
    pfb = PFB(16, 4)
    taps = pfb.window * 16 / pfb.window.sum()
    kernel = pfb.kernels(0, 256)[:, 3]
    assert_allclose(
        np.correlate(kernel, taps[:, 3])[120:137], np.arange(17) == 8, atol=1e-9
    )
    assert_allclose(pfb.eigenvalues(32), np.fft.fft(taps, 32, axis=0), atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PFB.preset("chyme"), "'chyme'.*'chime', 'albatros'"),
        (lambda: PFB(63), "63.*even"),
        (lambda: PFB(64.0), "64.0.*whole number"),
        (lambda: PFB(64, 0), "ntap is 0"),
        (lambda: PFB(64, taper="humming"), "'humming'.*'hamming'"),
        (lambda: PFB(64, sideband=0), "sideband is 0.*1, -1"),
        (lambda: PFB(64, frequency=800), "frequency is 800.*units"),
        (lambda: PFB(64, frequency=8 * u.s), "frequency.*Hz"),
        (lambda: PFB(64, sinc_offset=np.nan), "sinc_offset is nan"),
        (lambda: PFB.preset("chime", taps=3), "'taps'.*ntap"),
        (lambda: PFB.preset("lofar", ntap=3), "table.*ntap"),
        (lambda: PFB.from_window(np.ones(12)), r"\(12,\).*nfft"),
        (lambda: PFB.from_window(np.zeros((2, 4))), "sums to 0"),
        (lambda: PFB.from_window([[1, np.nan]]), "NaN"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
