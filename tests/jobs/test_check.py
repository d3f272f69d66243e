"""The check, and the plots, on simulated recordings."""

import astropy.units as u
import builders
import matplotlib.pyplot as plt
import numpy as np
import pytest
from builders import counts
from numpy.testing import assert_allclose
from reference import forward, noise, rounded

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, plots


@pytest.mark.parametrize(("ntap", "scale"), [(4, 1), (7, 0.9), (12, 0.95)])
def test_it_fits_the_window(rng, ntap, scale):
    pfb = PFB(128, ntap, sinc_scale=scale)
    spectra = forward(noise(rng, (128 * 8000, 2)), pfb.window) * np.linspace(1, 3, 65)
    right, wrong = ipfb.check(spectra, pfb), ipfb.check(spectra, PFB(128, 5))
    assert (right.window_fits, right.neighbours, wrong.window_fits) == (
        True,
        True,
        False,
    )
    assert (wrong.ntap, wrong.sinc_scale) == (ntap, pytest.approx(scale, abs=0.011))
    assert "conjugation" in str(right)
    spectra[..., ::2] = np.roll(spectra[..., ::2], 50, axis=0)
    assert ipfb.check(spectra, pfb).neighbours is False


def test_it_reports_levels_loss_and_bright_channels(rng, tmp_path):
    x = (
        noise(rng, (256 * 1003, 1))
        + np.cos(2 * np.pi * 40 / 256 * np.arange(256 * 1003) + 0.8)[:, None]
    )
    spectra = rounded(forward(x, PFB(256).window)[..., :128], 10)
    spectra[..., 77] = 0
    frames = builders.vdif(spectra, chime=False)
    del frames[100:150]
    found = ipfb.check(
        builders.save(tmp_path / "a", frames), PFB(256), sample_rate=390625 * u.Hz
    )
    assert (found.lost, found.dead, found.window_fits) == (
        pytest.approx(0.05),
        [77],
        True,
    )
    assert [k for k, _ in found.bright] == [40]
    assert found.rms == [pytest.approx(np.median(spectra.real.std(0)) / 2.95, rel=0.03)]
    assert found.clipped == pytest.approx(
        np.mean(abs(spectra.view(float)) == 7), rel=0.03
    )


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def test_response_plot(ax):
    offset, decibels = plots.response("chime", ax).lines[0].get_data()
    assert_allclose(np.interp([0, 0.5], offset, decibels), [0, -6.1], atol=0.05)


@pytest.mark.parametrize(("ntap", "worst"), [(4, 32), (5, 0)])
def test_plots_find_the_worst_path(rng, ax, ntap, worst):
    pfb, x = PFB(64, ntap), noise(rng, 64 * 999)
    image = plots.eigenvalues(pfb, ax).images[0].get_array()
    assert np.unravel_index(image.argmin(), image.shape) == (128, worst)
    assert f"path {worst}," in plots.kernels(pfb, 0.1, ax=ax).lines[-1].get_label()
    found = ipfb.invert(ipfb.quantize(forward(x, pfb.window)), pfb, phi=0.1)
    truth = x[(ntap - 1) * 32 :][: len(found)]
    peak = plots.error_in_frame(truth, found, pfb, ax).lines[-1].get_ydata().argmax()
    assert abs((peak - worst + 32) % 64 - 32) <= 2


def test_error_in_frequency_plot(ax):
    line = plots.error_in_frequency(ipfb.predicted_error("chime", 0.1, 64), ax).lines[0]
    assert line.get_xydata()[line.get_ydata().argmax()] == pytest.approx(
        [0.5, 10], rel=0.02
    )


@pytest.mark.parametrize("count", [1, 3])
def test_a_few_spectra_give_levels_and_no_verdicts(rng, count):
    found = ipfb.check(counts(rng, (count, 2, 32)), ipfb.PFB(64))
    assert found.rms == pytest.approx([2.8, 2.8], rel=0.3)
    assert (found.dead, found.bright, found.ntap, found.window_fits) == (
        [],
        [],
        None,
        None,
    )
    assert "best fit     too few data" in str(found)
