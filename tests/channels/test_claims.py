"""Response, noise, flattening and weights, against what a known sky really gives."""

import astropy.units as u
import baseband
import h5py
import numpy as np
import pytest
from builders import START, seconds
from numpy.testing import assert_allclose, assert_array_equal
from plain_skies import bank, carrier, opened, quantized
from reference import mismatch, noise

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, Correlate, Rechannelize

pytestmark = pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")


@pytest.fixture(scope="module")
def white():
    """Six channels of a white sky, of the eight that a complex bank makes."""
    x = noise(np.random.default_rng(0), 8 * 200_003, True).astype("c8")
    return quantized(bank(x, 8)[:, np.arange(-3, 3)])


def part_of_a_band(spectra, **options):
    return opened(spectra, 8, True, channels=range(-3, 3), start_time=START, **options)


def doppler(rate, acceleration=0):
    return lambda t: (rate + acceleration * seconds(t) / 2) * seconds(t) * u.s


@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize(
    ("inverse", "options"),
    [
        ({}, {"factor": 16, "delay": doppler(5e-4)}),
        ({}, {"factor": 16, "delay": doppler(-1e-4, 2e-3)}),
        ({"phi": 0.1}, {"factor": 16, "delay": doppler(5e-4)}),
        ({}, {"nchan": 5}),
        ({}, {"nchan": 75}),
    ],
)
def test_a_white_sky_has_the_spectrum_that_is_claimed(white, inverse, options, flatten):
    fine = Rechannelize(part_of_a_band(white, **inverse), flatten=flatten, **options)
    claimed = fine.response + fine.noise
    ratio = (abs(fine.read()) ** 2).mean(0) / claimed
    ratio = ratio[claimed > 0.3] / np.median(ratio)
    assert abs(ratio - 1).max() < 5 / np.sqrt(fine.shape[0])


@pytest.mark.parametrize("power", [0.05, 0.25, 1.5])
def test_one_recipe_gives_the_power_of_any_line(power):
    """Two lines, with this fraction of a recorded channel's noise: on a centre and an edge."""
    x = np.random.default_rng(0).standard_normal(64 * 32771, np.float32)
    x = carrier(carrier(x, 64, 8, power), 64, 20.5, power)
    stream = opened(quantized(bank(x, 64)), 64)
    for factor in (16, 64, 66, 128, 512):
        fine = Rechannelize(stream, factor)
        white = fine.response + fine.noise
        found = (abs(fine.read()) ** 2).mean(0)
        excess = (found / np.median(found / white) - white) / fine.response
        truth = (abs(bank(x, 64 * factor)) ** 2).mean(0)
        lines = [8 * factor, int(20.5 * factor)]
        assert_allclose(excess[lines], truth[lines] / np.median(truth) - 1, rtol=0.06)


def test_a_file_has_the_response_of_its_own_stretch(white, tmp_path):
    fine = Rechannelize(part_of_a_band(white), 16, delay=doppler(-1e-4, 4e-3))
    ipfb.write(fine, tmp_path / "a.h5", average="all", start=150 * u.ms)
    with h5py.File(tmp_path / "a.h5") as file:
        claimed = (file["response"][:] + file["noise"][:])[16:-16]
        ratio = file["payload"][0, 16:-16] / claimed
        count = file.attrs["averaged"]
    folded = ratio.reshape(4, 16).mean(0) / ratio.mean()
    assert abs(folded - 1).max() < 4 / np.sqrt(4 * count)
    assert abs(claimed - (fine.response + fine.noise)[16:-16]).max() > 0.03


@pytest.mark.parametrize(("inverse", "nchan"), [({}, 6), ({}, 8), ({"phi": 0.1}, 8)])
def test_a_flattened_wide_channel_has_no_echoes_at_whole_frames(rng, inverse, nchan):
    bins = np.arange(nchan) - nchan // 2
    spectra = quantized(bank(noise(rng, 8 * 100_003, True).astype("c8"), 8)[:, bins])
    stream = opened(spectra, 8, True, channels=bins, **inverse)

    def echoes(flatten):
        x = Rechannelize(stream, nchan=1, flatten=flatten).read()[:, 0].astype("c16")
        products = [np.vdot(x[:-lag], x[lag:]) for lag in nchan * np.arange(1, 7)]
        return np.abs(products).max() / np.vdot(x, x).real * np.sqrt(len(x))

    # In these units noise alone is about 1, and passes 4 once in a million tries.
    assert echoes(True) < 4 < 6 < echoes(False)


@pytest.mark.parametrize("factor", [4, 512])
@pytest.mark.parametrize("channels", [slice(None), slice(4, 9)], ids=["all", "some"])
@pytest.mark.parametrize("together", [False, True])
def test_a_visibility_is_over_the_data_that_both_inputs_have(
    rng, factor, channels, together
):
    """Two stations lose the same packets, or one station's inputs lose different ones."""
    spectra = quantized(bank(noise(rng, 32 * 20003), 32)[:, :16])
    first, second = (rng.random((2, 400)) < 0.2).repeat(50, 1)
    second = first if together else second

    def station(*gaps):
        data = np.stack([spectra] * len(gaps), axis=1)
        for n, lost in enumerate(gaps):
            data[lost, n, channels] = np.nan
        return opened(data, 32, start_time=START)

    stations = [station(first), station(second)] if together else station(first, second)
    stream = Correlate(stations, factor, average="all")
    clean = Correlate(station([], []), factor, average="all")
    inner = slice(5 * factor, 7 * factor)
    weight = stream.weights()[0, 1, inner].mean()
    level = stream.read()[0, 1, inner].sum() / clean.read()[0, 1, inner].sum()
    # The windows at the ends count for less, and they take a tenth of the data.
    assert weight == pytest.approx(np.mean(~(first | second)), abs=0.02)
    assert level == pytest.approx(1, abs=0.04)


def test_channels_whose_phase_is_bent_have_a_weight_that_says_so(rng, tmp_path):
    """The delay is a quarter of a recorded spectrum, and the recording has only six channels."""
    x = noise(rng, 16 * 40_004, True).astype("c8")
    bins = np.arange(-3, 3)
    spectra = [quantized(bank(each, 16)[:40_000, bins]) for each in (x[4:], x)]
    stations = [opened(s, 16, True, channels=bins, start_time=START) for s in spectra]
    # Only the samples are late, so the mixer's 500 MHz must make whole turns in that time.
    stream = Correlate(stations, 16, average="all", delay=[None, 0.25 * u.us])
    weights = stream.weights()[0]
    degrees = abs(np.angle(stream.read()[0, 1], deg=True))
    assert degrees.max() > 5
    assert degrees[weights[1] > 0.5].max() < 1.3  # Noise adds up to 0.3°.
    assert np.mean(weights[1] > 0.5) > 0.6
    assert_array_equal(weights[[0, 2]], 1)
    ipfb.write(stream, tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        assert_allclose(file["weight"][0], weights, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*cannot record")
def test_a_lost_feed_leaves_derotated_power_level(rng, tmp_path):
    spectra = quantized(bank(noise(rng, 32 * 8006), 32)[:8000, :16]).reshape(2, -1, 16)
    spectra = spectra.swapaxes(0, 1).copy()
    spectra[:, 1, 6:10] = np.nan
    fh = opened(spectra, 32, start_time=START, polarization=["X", "Y"])
    ipfb.write(Rechannelize(fh, 2, rm=30), tmp_path / "a.npy", average="all")
    power = np.load(tmp_path / "a.npy")[0]
    assert power[14:17].mean() == pytest.approx(power[22:28].mean(), rel=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("width", [900_000, 900_001, 612_345])
@pytest.mark.parametrize("rate", [2e-6, 1.5e-5])
def test_a_drifting_delay_is_removed_from_a_band_of_any_width(tmp_path, width, rate):
    low, tone = 100.1e6, 100.1e6 + 0.95 * width
    t = (np.arange(16 * 30003) - 24) / 4e6
    spectra = bank(np.cos(2 * np.pi * (tone * t / (1 + rate) - 100e6 * t)), 16)
    fh = ipfb.InversePFB(
        spectra.astype("c8"),
        PFB(16, frequency=100 * u.MHz),
        phi=0.01,
        sample_rate=250 * u.kHz,
        start_time=START,
    )
    band = (low, low + width) * u.Hz
    ipfb.write(fh, tmp_path / "a.dada", bands=band, delay=doppler(rate))
    with baseband.open(tmp_path / "a.dada", "rs") as file:
        x = file.read(140_000)
    turned = x * np.exp(-2j * np.pi * (tone - low) * np.arange(len(x)) / (2 * width))
    phases = np.angle(turned[20_000:].reshape(-1, 200).mean(1), deg=True)
    # The delay may drift by 0.02 samples within a transform, which is 3.6°.
    assert abs(phases).max() < 4


@pytest.mark.parametrize("sideband", [1, -1])
@pytest.mark.parametrize("cut", [5.5, 5.25, 5.3])
@pytest.mark.parametrize("kind", [Rechannelize, Correlate])
def test_adjoining_bands_have_each_channel_once(rng, sideband, cut, kind):
    spectra = quantized(bank(noise(rng, 32 * 1003), 32)[:, :16]).astype("c8")
    pfb = PFB(32, frequency=(500 if sideband > 0 else 516) * u.MHz, sideband=sideband)

    def channels(low, high):
        band = (500 + np.array([low, high])) * u.MHz
        fh = ipfb.InversePFB(spectra, pfb, sample_rate=1 * u.MHz, band=band)
        return np.sort(kind(fh, 4, band=band).frequency.to_value(u.MHz)) - 500

    joined = np.append(channels(2.5, cut), channels(cut, 9.5))
    assert_array_equal(joined, np.arange(2.5, 9.5, 0.25))


@pytest.mark.parametrize("factor", [3, 8])
def test_the_last_band_ends_where_the_whole_does(rng, factor):
    spectra = quantized(bank(noise(rng, 32 * 1003), 32)[:, :16])
    band = (512, 516) * u.MHz
    whole = Rechannelize(opened(spectra, 32), factor).frequency
    part = Rechannelize(opened(spectra, 32, band=band), factor, band=band)
    assert_allclose(part.frequency, whole[12 * factor :], rtol=1e-12)
    assert np.isfinite(part.read()).all()


def test_a_band_picks_channels_and_changes_none(rng):
    fh = opened(quantized(bank(noise(rng, 32 * 1003), 32)[:, :16]), 32)
    bands = [(503, 504) * u.MHz, (510, 511) * u.MHz]
    expected = Rechannelize(fh, 4).read()[:, np.r_[12:16, 40:44]]
    assert mismatch(Rechannelize(fh, 4, band=bands).read(), expected) < 1e-10
    with pytest.raises(ValueError, match=r"no new channel.*lie from 500.* to 515\.75"):
        Rechannelize(fh, 4, band=(503.1, 503.2) * u.MHz)
