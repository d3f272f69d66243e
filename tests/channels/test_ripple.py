"""Detected power does not depend on its place in a recorded frame."""

import astropy.units as u
import numpy as np
import pytest
from builders import START
from fields import NFFT, station, window
from numpy.testing import assert_allclose
from reference import noise, rounded
from scipy import fft

import baseband_ipfb as ipfb
from baseband_ipfb.channels.ripple import shows_frame_ripple
from baseband_ipfb.solvers.block import Bank
from baseband_ipfb.solvers.coloured import Sky, channel_gains
from baseband_ipfb.solvers.response import covariance


def test_the_covariance_is_that_of_a_dense_solve(rng):
    taps = window(16).reshape(4, -1)
    bank = Bank(taps * 16 / taps.sum(), False, np.arange(-5, 5) % 16)
    sky, nu = Sky(np.ones(10), rng.uniform(0.01, 0.1, 10), 0.1), np.array([0.47])
    found = covariance(bank, sky, nu)
    below, own = channel_gains(bank.taps, 1, nu)[:, 0]
    h = below * np.eye(10, 11) + own * np.eye(10, 11, 1)
    error = np.linalg.inv(np.eye(11) + h.conj().T @ (h / sky.noise[:, None]))
    rows = np.arange(-6, 5) - found.first
    assert_allclose(found.error[rows, 0], error.diagonal(), rtol=1e-5)
    column = found.error[rows[0], 0] * np.cumprod(found.link[rows[1:], 0])
    assert_allclose(column, error[1:, 0], rtol=1e-5)


def recorded(rng, bits, count=40000):
    frames, taps = noise(rng, (count + 3, NFFT)), window(NFFT).reshape(4, -1)
    spectra = fft.rfft(sum(frames[r : count + r] * taps[r] for r in range(4)))[:, None]
    if bits == 1:
        return np.sign(spectra.real) + 1j * np.where(spectra.imag < 0, -1, 1)
    return rounded(
        spectra, spectra.real.std() / {4: 2.83, 8: 20}[bits], 2 ** (bits - 1) - 1
    )


def strongest_line(power, period):
    """Return the largest harmonic, in any channel or their sum, in units of the noise."""
    power = power[300:-300].reshape(-1, power.shape[-1])
    power = np.hstack([power, power.sum(1, keepdims=True)])
    folded = power[: len(power) // period * period].reshape(-1, period, power.shape[1])
    return (
        abs(fft.rfft(folded.sum(0), axis=0)[1:]) ** 2 / power.var(0) / len(power)
    ).max()


@pytest.mark.parametrize(
    ("bits", "channels", "inverse", "options"),
    [
        (4, np.s_[:], {}, {"nchan": 1}),
        (4, np.s_[:], {"phi": 0.102}, {"nchan": 2, "ntap": 5}),
        (1, np.s_[:], {"sideband": -1}, {"nchan": 31, "flatten": True}),
        (1, np.s_[:], {}, {"nchan": 5, "dm": 0.1}),
        (
            1,
            np.s_[:],
            {"sideband": -1},
            {"nchan": 11, "dm": 0.005, "reference_frequency": 500 * u.MHz},
        ),
        (1, np.s_[:], {}, {"nchan": 7, "delay": 0.3 * u.us, "grid": START}),
        (8, np.r_[4:9, 10:14, 15:24], {}, {"nchan": 3}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cannot record")
def test_no_period_is_printed(rng, tmp_path, bits, channels, inverse, options):
    spectra, bins = recorded(rng, bits)[..., channels], np.arange(33)[channels]
    fine = ipfb.Rechannelize(station(spectra, channels=bins, **inverse), **options)
    period = fine.signal.plan.channels.factor.denominator
    plain = abs(fine.read()) ** 2
    ipfb.write(fine, tmp_path / "power.npy", products="I")
    power = np.load(tmp_path / "power.npy")
    # Noise passes 15 once in three million tries, and there are at most 600.
    assert strongest_line(power, period) < 15 < strongest_line(plain, period) / 4
    assert_allclose(power.mean(), plain.mean(), rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [{"factor": 1}, {"factor": 1, "dm": 0.1}, {"nchan": 77}, {"nchan": 5, "dm": 50}],
)
def test_channels_that_cannot_show_it_are_left_alone(rng, options):
    signal = ipfb.Rechannelize(station(recorded(rng, 4, 8000)), **options).signal
    assert not shows_frame_ripple(signal.plan)
