"""Visibilities of stations that record one field, against what went in."""

import pickle

import astropy.units as u
import h5py
import numpy as np
import pytest
from builders import START
from fields import NFFT, RATE, Field, record, seconds, station, white
from numpy.testing import assert_allclose, assert_array_equal
from reference import mismatch

import baseband_ipfb as ipfb
from baseband_ipfb import Correlate, Rechannelize
from baseband_ipfb.channels.engines import sub_bands
from baseband_ipfb.products import visibilities

COUNT = 8192
DELAY = np.polynomial.Polynomial([17.3456e-6, 2e-5])
#: The second station begins later, and between the first one's samples.
LATER = 301.013e-6


def model(time):
    return DELAY(seconds(time)) * u.s


@pytest.fixture(scope="module")
def fields():
    """Two fields with a coherence of one half."""
    common, *own = (white(np.random.default_rng(n), COUNT + 256) for n in range(3))
    return [Field(common + each) for each in own]


@pytest.fixture(scope="module")
def recorded(fields):
    second = {way: record(fields[1:], COUNT, way, LATER, DELAY, 4) for way in (1, -1)}
    return record(fields[:1], COUNT, bits=4), second


def coherence(values):
    return values[..., 1, :] / np.sqrt(values[..., 0, :] * values[..., 2, :]).real


@pytest.mark.parametrize("sideband", [1, -1])
def test_two_stations_that_start_apart(recorded, sideband):
    stations = [station(recorded[0]), station(recorded[1][sideband], sideband, LATER)]
    both = Correlate(stations, 8, average="all", delay=[None, model])
    assert both.pairs.tolist() == [[0, 0], [0, 1], [1, 1]]
    assert 0 <= seconds(both.start_time) - (LATER - DELAY(0)) - 1.5 * 16e-6 < 16e-6
    assert (np.diff(both.frequency) > 0).all() and both.sideband == 1
    inner = both.read()[0, :, 4:252].reshape(3, 4, -1).mean(2)
    # Each quarter has 62,000 values, so its noise is 0.0025, or 0.3°.
    assert_allclose(abs(coherence(inner)), 0.49, atol=0.01)
    assert abs(np.angle(inner[1], deg=True)).max() < 1


def test_the_phase_of_a_delay_that_is_left(recorded):
    """The second station is late, so the phase of the first times its conjugate rises."""
    stations = [station(recorded[0]), station(recorded[1][-1], -1, LATER)]
    short = [None, lambda time: model(time) - 40 * u.ns]
    both = Correlate(stations, 8, average="all", delay=short)
    turned = both.read()[0, 1] * np.exp(
        -2j * np.pi * 40e-9 * both.frequency.to_value("Hz")
    )
    assert abs(np.angle(turned.sum(), deg=True)) < 1
    assert abs(turned.sum()) > 0.99 * abs(turned).sum()


@pytest.mark.parametrize(("sideband", "average"), [(1, 7), (-1, 300)])
def test_the_inputs_of_one_station(rng, monkeypatch, sideband, average):
    monkeypatch.setattr(sub_bands, "WORTHWHILE", 1)
    monkeypatch.setattr(visibilities, "STATION_BLOCKS", 2)
    spectra = rng.integers(-4, 5, (COUNT, 3, 66)).astype("f4").view("c8")
    fh = station(spectra, sideband, band=(577, 591) * u.MHz, verify=False)
    x = Rechannelize(fh, 10).read()[..., ::sideband]
    x = x if sideband > 0 else x.conj()
    x = x[: len(x) // average * average].reshape(-1, average, *x.shape[1:])
    one = Correlate(fh, 10, average=average, workers=1)
    i, j = one.pairs.T
    found = one.read()
    assert mismatch(found, (x[:, :, i] * x[:, :, j].conj()).mean(1)) < 1e-12
    other = pickle.loads(pickle.dumps(Correlate(fh, 10, average=average, workers=3)))
    other.seek(1)
    assert_array_equal(other.read(), found[1:])


def test_lost_data_have_no_weight(recorded, rng, tmp_path):
    first, second = recorded[0].copy(), recorded[1][1].copy()
    for spectra in first, second:
        spectra[np.repeat(rng.random(COUNT // 8) < 0.01, 8)] = np.nan
    second[3000:5000] = np.nan
    stations = [station(first), station(second, 1, LATER)]
    both = Correlate(stations, 16, average=1 * u.ms, delay=[None, model])
    weights = both.weights()
    with pytest.warns(ipfb.MissingDataWarning):
        values = both.read()
    assert both.average == 31
    assert_array_equal(values == 0, weights == 0)
    assert (weights[:, 1, 0] == 0).sum() in (3, 4) and weights[:, 0].min() > 0.9
    assert_allclose(
        weights[:, 1].mean(), 0.99**2 * (1 - 2000 / (COUNT - 200)), atol=0.015
    )
    means = (values * weights).sum((0, 2)) / weights.sum((0, 2))
    assert_allclose(abs(coherence(means[:, None])), 0.49, rtol=0.03)
    with pytest.warns(ipfb.MissingDataWarning):
        ipfb.write(both, tmp_path / "both.h5", scheduler="synchronous")
    with h5py.File(tmp_path / "both.h5") as file:
        assert_array_equal(file["payload"], values)
        assert_allclose(file["weight"], weights, atol=1e-6)
        assert_array_equal(file["pairs"], both.pairs)


def test_other_bits_channels_and_widths(fields):
    """One station has one bit and two runs of channels; the other's are twice as wide."""
    listed = [*range(3, 12), *range(20, 30)]
    first = station(record(fields[:1], COUNT, bits=1)[..., listed], channels=listed)
    t = np.arange(-48, COUNT * NFFT + 48) / RATE
    x = fields[1](t, 576e6).real.reshape(-1, 32)
    pfb = ipfb.PFB(32, frequency=576 * u.MHz)
    spectra = np.fft.rfft(sum(x[r : len(x) - 3 + r] * pfb.window[r] for r in range(4)))
    options = {"sample_rate": 1 * u.MHz, "start_time": START, "phi": 0.01}
    second = ipfb.InversePFB(spectra[:, :13], pfb, channels=range(13), **options)
    both = Correlate([first, second], resolution=130 * u.kHz)
    places = (both.frequency.to_value(u.MHz) - 576) * 8
    assert_allclose(places, [*range(10, 46), *range(78, 100)], atol=1e-6)
    found = coherence(both.read()[0].sum(1, keepdims=True))[0]
    # One bit keeps 2/π of the power, and old channel edges a little less.
    assert 0.36 < abs(found) < 0.5 * (2 / np.pi) ** 0.5 + 0.01
    assert abs(np.angle(found, deg=True)) < 1.5


def other(rate=RATE / NFFT, edge=576e6, first=0.0, channels=range(33)):
    options = {"sample_rate": rate * u.Hz, "start_time": START + first * u.s}
    pfb, spectra = (
        ipfb.PFB(NFFT, frequency=edge * u.Hz),
        np.ones((999, len(channels)), "c8"),
    )
    return ipfb.InversePFB(spectra, pfb, phi=0.1, channels=channels, **options)


@pytest.mark.parametrize(
    ("second", "options", "error", "words"),
    [
        ({"rate": 499999}, {"factor": 4}, ValueError, "no common grid.*VDIF"),
        (
            {"rate": 499999},
            {"resolution": 9 * u.kHz},
            ValueError,
            "no common grid.*VDIF",
        ),
        ({"rate": 4e5}, {"factor": 4}, ValueError, "a multiple of 5"),
        ({"edge": 576.01e6}, {"factor": 4}, ValueError, "10000 Hz beside.*VDIF"),
        ({"edge": 600e6}, {"factor": 4}, ValueError, "no channel in common"),
        ({"first": 1}, {"factor": 4}, ValueError, "no time in common"),
        ({}, {}, TypeError, "either factor or resolution"),
        ({}, {"factor": 500}, ValueError, "wider channels"),
        ({}, {"factor": 4, "delay": 1 * u.us}, ValueError, "one for each of the 2"),
        ({}, {"factor": 4, "average": 1 * u.s}, ValueError, "share only"),
        (
            {},
            {"factor": 4, "average": 1 * u.ns},
            ValueError,
            "one spectrum lasts 8e-06 s",
        ),
    ],
)
def test_refusals(second, options, error, words):
    with pytest.raises(error, match=words):
        Correlate([other(), other(**second)], **options)
