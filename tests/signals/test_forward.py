"""Channelizing, and times and frequencies on the way there and back."""

import astropy.units as u
import baseband
import baseband.data
import builders
import numpy as np
import pytest
from baseband_tasks.pfb import PolyphaseFilterBank
from builders import START, opened, random_numbers, save, seconds
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, matrix, mismatch, noise, rounded
from scenes import random_bank

from baseband_ipfb import PFB, ForwardPFB, InversePFB, Rechannelize


@pytest.mark.parametrize("complex_input", [False, True])
@pytest.mark.parametrize(("nfft", "ntap"), [(2, 1), (6, 3), (10, 4), (70, 2)])
def test_it_follows_the_definition(rng, complex_input, nfft, ntap):
    pfb, x = (
        random_bank(rng, nfft, ntap, complex_input),
        noise(rng, (nfft * 9 + 1, 3), complex_input),
    )
    stream = ForwardPFB(builders.stream(x, 1 * u.kHz), pfb)
    expected = (matrix(pfb.window, 10 - ntap) @ x[:-1]).swapaxes(1, 2)[
        ..., : stream.shape[-1]
    ]
    assert mismatch(stream.read(), expected) < 1e-12
    assert mismatch(forward(x, pfb.window), expected) < 1e-20
    assert seconds(stream.start_time) == pytest.approx((ntap - 1) * nfft / 2e3)


def test_baseband_tasks_spectra_invert_to_their_samples_and_times(rng):
    pfb, x = PFB(256), noise(rng, (256 * 1603, 2))
    source = builders.stream(x, 16 * u.MHz, frequency=300 * u.MHz, sideband=-1)
    spectra = PolyphaseFilterBank(source, pfb.window, samples_per_frame=100)
    ours = ForwardPFB(source, pfb)
    assert abs(ours.start_time - spectra.start_time) < 0.1 * u.ns
    assert mismatch(ours.read(), spectra.read().swapaxes(1, 2)) < 1e-12
    assert u.allclose(ours.frequency, spectra.frequency.ravel())

    inverse = InversePFB(spectra, pfb, phi=1e-3, channel_axis=1)
    assert (inverse.frequency, inverse.sideband) == (300 * u.MHz, -1)
    inverse.seek(START + 200000 / (16 * u.MHz))
    # Only the few modes with |W| < φ are lost.
    assert mismatch(inverse.read(10000), x[200000:210000]) < 1e-3
    with pytest.raises(ValueError, match="channel_axis"):
        InversePFB(spectra, pfb, phi=1e-3)


def test_real_samples_from_a_file():
    with baseband.open(baseband.data.SAMPLE_MEERKAT_DADA) as fh:
        pfb = PFB(64, 5)
        assert (
            mismatch(
                ForwardPFB(fh, pfb).read(), forward(fh.read().astype(float), pfb.window)
            )
            < 1e-12
        )


@given(st.integers(2, 40), st.integers(1, 9), st.booleans(), st.integers(0, 999))
def test_forward_then_inverse_does_not_move_a_pulse(half, ntap, complex_input, place):
    pfb = PFB(
        2 * half,
        ntap,
        complex_input=complex_input,
        taper="hamming" if ntap > 1 else None,
    )
    x, place = (
        np.zeros(2 * half * 300, complex if complex_input else float),
        200 * half + place % (99 * half),
    )
    x[place] = 1
    inverse = InversePFB(ForwardPFB(builders.stream(x, 3 * u.MHz), pfb), pfb, phi=0.01)
    found = inverse.read().real
    assert found.max() > 0.5
    assert seconds(inverse.start_time) * 3e6 + found.argmax() == pytest.approx(
        place, abs=1e-3
    )


@pytest.mark.filterwarnings("ignore:.*times the power")
@pytest.mark.parametrize("factor", [1, 3, 10, 16])
@pytest.mark.parametrize("sideband", [1, -1])
@pytest.mark.parametrize("complex_input", [False, True])
def test_fine_channels_have_the_right_frequencies_and_times(
    factor, sideband, complex_input
):
    pfb = PFB(32, frequency=500 * u.MHz, sideband=sideband, complex_input=complex_input)
    n, tone = np.arange(32 * 1000), -5.25 if complex_input else 5.25
    x = np.exp(2j * np.pi * tone * n / 32 - ((n - 14000) / 1500) ** 2)
    coarse = ForwardPFB(
        builders.stream(x if complex_input else x.real, 32 * u.MHz), pfb
    )
    fine = Rechannelize(InversePFB(coarse, pfb, phi=0.01), factor)
    power = abs(fine.read()) ** 2
    assert u.allclose(np.diff(fine.frequency), sideband / factor * u.MHz)
    assert fine.sample_rate == u.Quantity(1e6 / factor, u.Hz)
    sky = fine.frequency[power.sum(0).argmax()].to_value(u.MHz)
    assert abs(sky - 500 - sideband * tone) <= 0.501 / factor
    middle = (
        (np.average(np.arange(len(power)), weights=power.sum(1)) + 0.5) * 32 * factor
    )
    assert seconds(fine.start_time) * 32e6 + middle == pytest.approx(14000, abs=1)


@random_numbers
def test_fine_spectra_are_those_of_the_timestream(rng, small_blocks):
    inverse = InversePFB(noise(rng, (900, 2, 16), True), PFB(32), phi=0.1)
    fine = Rechannelize(inverse, 7, ntap=3, taper="hann")
    expected = forward(inverse.read().astype(float), PFB(224, 3, taper="hann").window)
    assert mismatch(fine.read(), expected[..., :-1]) < 1e-12


def test_a_chime_tone_is_labelled_with_its_sky_frequency(rng, tmp_path):
    n = np.arange(2048 * 400)
    x = noise(rng, (len(n), 1)) + 0.05 * np.cos(2 * np.pi * 600.1 / 800 * n)[:, None]
    path = save(
        tmp_path / "a.vdif",
        builders.vdif(rounded(forward(x, PFB(2048).window)[..., :-1], 12)),
    )
    fine = Rechannelize(opened(path, "chime"), resolution=25 * u.kHz)
    assert (fine.factor, fine.sideband) == (16, -1)
    assert (
        abs(fine.frequency[(abs(fine.read()) ** 2).mean(0).argmax()] - 600.1 * u.MHz)
        < 12.3 * u.kHz
    )


@random_numbers
def test_loss_is_carried_on(rng):
    spectra = noise(rng, (2000, 2, 16), True)
    spectra[1000:1040, 1] = np.nan
    inverse = InversePFB(spectra, PFB(32), phi=0.1, verify=True)
    fine, energy = Rechannelize(inverse, 4), PFB(128).window.ravel() ** 2
    windows = np.lib.stride_tricks.sliding_window_view(inverse.excess_error(), 512, 0)[
        ::128
    ]
    assert_allclose(
        fine.excess_error()[..., 0], windows @ energy / energy.sum(), atol=1e-5
    )
    assert_array_equal(fine.excess_error()[253, :, 0] > 0.9, [False, True])
    fine.read(200)
    with pytest.raises(ValueError, match="data are missing"):
        fine.read(100)


def test_mistakes_are_explained(rng):
    inverse = InversePFB(noise(rng, (40, 16), True), PFB(32), phi=0.1)
    with pytest.raises(ValueError, match=r"factor is 11.*the most is 10"):
        Rechannelize(inverse, 11)
    with pytest.raises(TypeError, match="either factor or resolution"):
        Rechannelize(inverse)
    with pytest.raises(TypeError, match=r"factor is 2\.5"):
        Rechannelize(inverse, 2.5)
    with pytest.raises(ValueError, match="complex_input=False"):
        ForwardPFB(inverse, "mwa-fine")
    with pytest.raises(ValueError, match=r"1280 samples.*needs 8192"):
        ForwardPFB(inverse, "chime")
    with pytest.raises(TypeError, match="Expected a stream"):
        ForwardPFB(np.ones(99), "chime")
