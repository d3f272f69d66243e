"""Part of the band, and a sky that is not white."""

import astropy.units as u
import numpy as np
import pytest
import reference
from builders import random_numbers
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, mismatch, noise, stamped

from baseband_ipfb import PFB, InversePFB, Rechannelize, invert, predicted_error

RATE = {"sample_rate": 1 * u.MHz}


def mixed_down(x, nfft, centre, width):
    """Return x·exp(−2πi·centre·n/nfft) in ``width`` channels, by one long FFT."""
    frames = len(x) // nfft
    spectrum = np.roll(np.fft.fft(x), (width // 2 - centre) * frames)[: width * frames]
    return np.fft.ifft(np.fft.ifftshift(spectrum)) * width / nfft


@pytest.mark.filterwarnings("ignore:.*times the power")
@pytest.mark.parametrize("sideband", [1, -1])
@pytest.mark.parametrize("ntap", [4, 5])
@pytest.mark.parametrize(
    ("complex_input", "channels", "tone"),
    [
        (False, range(20, 36), 27.3),
        (False, range(36, 19, -1), 29.2),
        (False, [*range(5, 16), *range(41, 52)], 46.25),
        (True, range(-9, 6), -2.3),
        (True, [*range(100, 115)], -20.7),
    ],
)
def test_a_tone_keeps_frequency_and_phase(
    sideband, ntap, complex_input, channels, tone
):
    pfb = PFB(
        128, ntap, complex_input=complex_input, frequency=500 * u.MHz, sideband=sideband
    )
    n = np.arange(128 * 400) - (ntap - 1) * 64
    x = np.exp(2j * np.pi * tone * n / 128 + 0.7j)
    spectra = forward(x if complex_input else 2 * x.real, pfb.window)[:, list(channels)]
    found, stream = invert(
        spectra, pfb, phi=0.01, channels=channels, full_output=True, **RATE
    )
    assert stream.complex_data
    assert len(found) / stream.sample_rate == len(spectra) * u.us
    assert stream.sample_rate < (np.ptp(channels) + 8) * u.MHz
    centre = (stream.frequency.to_value(u.MHz) - 500) * stream.sideband
    assert centre == round(centre)
    t = np.arange(len(found)) / stream.sample_rate.to_value(u.MHz)
    expected, inner = (
        np.exp(2j * np.pi * (tone - centre) * t + 0.7j),
        slice(len(t) // 3, -len(t) // 3),
    )
    assert mismatch(found[inner], expected[inner]) < 1e-4

    fine = Rechannelize(stream, 20)
    power = (abs(fine.read()) ** 2).mean(0)
    assert fine.shape[-1] == 20 * len(channels)
    assert (np.diff(fine.frequency) * sideband > 0).all()
    assert fine.frequency[power.argmax()].to_value(u.MHz) == pytest.approx(
        500 + sideband * tone
    )


def test_64_albatros_channels_are_as_good_as_the_whole_band(rng):
    pfb, x = PFB.preset("albatros"), noise(rng, 4096 * 2051)
    levels, step = reference.four_bit(forward(x, pfb.window)[:, 500:564])
    found, stream = invert(
        levels * step, pfb, channels=range(500, 564), method="wiener", full_output=True
    )
    width = stream.samples_per_frame
    centre = round((stream.frequency / (250 * u.MHz / 4096)).to_value(u.one))
    truth, inner = (
        mixed_down(stamped(x, pfb.window), 4096, centre, width),
        slice(64 * width, -64 * width),
    )
    delta = reference.delta(truth[inner], found[inner], width, 16)
    middle = np.roll(delta, 16, axis=0)[:32].mean(0)
    # Each value averages 32 channels of 117 spectra; at the edge, a few paths of them.
    assert_allclose(middle, predicted_error(pfb, 0.102, 16), rtol=0.15)
    assert middle.mean() == pytest.approx(
        predicted_error(pfb, 0.102, 16).mean(), rel=0.05
    )


def test_band_picks_channels_and_full_keeps_the_rate(rng):
    pfb = PFB(64, frequency=100 * u.MHz, sideband=-1)
    spectra = noise(rng, (100, 33), True)
    _, part = invert(
        spectra, pfb, phi=0.1, band=(80, 90) * u.MHz, full_output=True, **RATE
    )
    alone = InversePFB(spectra[:, 10:21], pfb, phi=0.1, channels=range(10, 21), **RATE)
    assert (part.shape, part.frequency) == (alone.shape, alone.frequency)
    assert_array_equal(part.ih.read(), alone.ih.read())
    full = invert(spectra[:, 10:21], pfb, phi=0.1, channels=range(10, 21), band="full")
    spectra[:, :10] = spectra[:, 21:] = 0
    assert mismatch(full, invert(spectra, pfb, phi=0.1)) < 1e-12
    with pytest.raises(ValueError, match=r"90.0 to 110.0 MHz.*68.0 to 100.0"):
        invert(spectra, pfb, phi=0.1, band=(90, 110) * u.MHz, **RATE)


@pytest.mark.parametrize("complex_input", [False, True])
@pytest.mark.parametrize(("nfft", "ntap"), [(64, 4), (70, 5), (8, 4), (32, 12)])
def test_for_a_white_sky_the_solvers_agree(
    rng, small_blocks, complex_input, nfft, ntap
):
    pfb = PFB(nfft, ntap, complex_input=complex_input)
    spectra = forward(noise(rng, (nfft * 900, 3), complex_input), pfb.window)
    spectra[300:303, 1] = np.nan
    aware = invert(spectra, pfb, phi=0.1, spectrum=np.ones(spectra.shape[-1]))
    # The banded form drops the far sidelobes; that must stay well below φ².
    assert mismatch(aware, invert(spectra, pfb, phi=0.1)) < 0.05 * 0.1**2


def worst_beside(x, found, pfb, channel):
    """Return the worst δ in the 1st, 2nd, 4th and 8th channel above this one."""
    inner = slice(100 * pfb.nfft, -100 * pfb.nfft)
    delta = reference.delta(stamped(x, pfb.window)[inner], found[inner], pfb.nfft)
    return delta[channel + np.array([1, 2, 4, 8])].max(1)


def test_a_bright_channel_stays_in_its_place(rng):
    pfb, count = PFB(128), 16384
    spectrum = np.fft.rfft(noise(rng, 128 * count))
    spectrum[int(29.5 * count) : int(30.5 * count)] *= 1000**0.5
    spectra = forward(x := np.fft.irfft(spectrum), pfb.window)
    spectra += (
        0.114 * np.median(abs(spectra).std(0)) / 0.463 * noise(rng, spectra.shape, True)
    )
    with pytest.warns(UserWarning, match="bin 30 has .* spectrum='auto'") as caught:
        white = worst_beside(x, invert(spectra, pfb, phi=0.1), pfb, 30)
    aware = worst_beside(x, invert(spectra, pfb, phi=0.1, spectrum="auto"), pfb, 30)
    assert len(caught) == 1
    assert (white > 4 * aware).all()
    assert (aware < [0.8, 0.33, 0.17, 0.14]).all()


@pytest.mark.parametrize("how", ["zero", "nan", "gain", "absent"])
def test_a_dead_channel_is_left_out(rng, how):
    pfb, x = PFB(128), noise(rng, 128 * 16384)
    levels, step = reference.four_bit(forward(x, pfb.window))
    spectra, live = levels * step, np.arange(65) != 30
    spectra[:, 30] = {"zero": 0, "nan": np.nan}.get(how, 99)
    options = {
        "gain": {"gain": 1.0 * live},
        "absent": {"channels": np.flatnonzero(live), "band": "full"},
    }
    spectra = spectra[:, live] if how == "absent" else spectra
    found = invert(spectra, pfb, phi=0.1, spectrum="auto", **options.get(how, {}))
    assert (worst_beside(x, found, pfb, 30) < [0.33, 0.2, 0.16, 0.14]).all()


@random_numbers
def test_spectrum_aware_does_not_depend_on_read_order(rng, small_blocks):
    spectra = noise(rng, (1000, 2, 16), True) * np.linspace(1, 9, 16)
    streams = [
        InversePFB(spectra, PFB(32), phi=0.1, spectrum="auto", workers=n)
        for n in (1, 3)
    ]
    whole = streams[0].read()
    for start in (30000, 17, 15000):
        streams[1].seek(start)
        assert_array_equal(streams[1].read(2000), whole[start : start + 2000])
