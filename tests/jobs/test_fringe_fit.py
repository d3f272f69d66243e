"""Fitted delays, rates, phases and DMs, and their errors, against what was put in."""

import astropy.units as u
import numpy as np
import pytest
from arctic import PLACES, WIDTH, Band, save
from builders import START, seconds
from numpy.testing import assert_allclose
from reference import noise

import baseband_ipfb as ipfb
from baseband_ipfb.jobs.baseline import (
    SHARED_NOISE_FACTOR,
    TEC_UNIT,
    Baseline,
    Ionosphere,
)
from baseband_ipfb.solvers.fringe import Search

CHANNELS = range(487, 493)


def measured(rng, search, coherence, turns, averaged=32, ionosphere=None):
    """Return a fringe's fields, from Gaussian voltages whose second has these turns less."""
    shape = (3, averaged, len(search.times), len(search.sky))
    common, *own = noise(rng, shape, complex_data=True)
    a, b = (coherence**0.5 * common + (1 - coherence) ** 0.5 * each for each in own)
    b = b * np.exp(-2j * np.pi * turns)
    products = np.stack([a * b.conj(), a * a.conj(), b * b.conj()], 2).mean(0)
    baseline = Baseline(
        search, products.astype("c8"), np.ones(shape[2:], "f4"), averaged
    )
    return baseline.fields(baseline.peak(ionosphere, None), ionosphere, 7, 0.0)


def test_a_narrow_signal_is_fitted_to_the_thermal_limit(rng):
    search = Search(137e6 + 2e3 * np.arange(128), 2e3, 8, 0.016)
    coherence = 0.5 * (abs(np.arange(128) - 40) < 16)
    turns = np.outer(21e-6 + 1e-9 * search.times, search.sky) + 0.3
    errors, stated = [], []
    for _ in range(60):
        f = measured(rng, search, coherence, turns)
        phase = f["phase"].value - 360 * (0.3 + 21 * f["frequency"].value)
        errors.append(
            [f["delay"].value - 21, f["rate"].value - 1, (phase + 180) % 360 - 180]
        )
        stated.append([f[f"{key}_error"].value for key in ("delay", "rate", "phase")])
    sky = search.sky[coherence > 0]
    radians = np.sqrt((1 - 0.5**2) / 0.5**2 / (2 * 32 * 8 * len(sky)))
    spreads = sky.std() / 1e6, sky.mean() * search.times.std() / 1e9, 1 / 360
    limits = radians / (2 * np.pi * np.array(spreads))
    # These values share no noise. An rms of 60 has an error of 9%.
    assert_allclose(np.mean(stated, 0) / SHARED_NOISE_FACTOR**0.5, limits, rtol=0.15)
    assert_allclose(np.sqrt(np.mean(np.square(errors), 0)), limits, rtol=0.3)


def test_a_wide_band_tells_the_dm_from_the_delay(rng):
    search = Search(np.linspace(400e6, 800e6, 513), 400e6 / 512, 1, 1e-3)
    ionosphere = Ionosphere.across(search.sky)
    dm = 5 * TEC_UNIT
    turns = 0.1 + 83e-9 * search.sky - 5 * 1.3445e9 / search.sky
    scores = []
    for _ in range(30):
        f = measured(rng, search, 0.3, turns, ionosphere=ionosphere)
        phase = (
            f["phase"]
            - 360 * np.interp(f["frequency"], search.sky * u.Hz, turns) * u.deg
        )
        scores.append(
            [
                ((f["delay"] - 83 * u.ns) / f["delay_error"]).to_value(1),
                (f["dm"] - dm) / f["dm_error"],
                ((phase.value + 180) % 360 - 180) / f["phase_error"].value,
            ]
        )
        assert f["dm_error"] < 0.01 * dm and abs(f["coherence"] - 0.3) < 0.025
    assert_allclose(np.sqrt(np.mean(np.square(scores), 0)), 1, atol=0.4)


@pytest.mark.parametrize("averaged", [1, 2, 8, 100])
def test_short_means_keep_their_coherence(rng, averaged):
    search = Search(1e8 + 1e3 * np.arange(128), 1e3, 400 // averaged, 1e-3)
    assert abs(measured(rng, search, 0.5, 0, averaged)["coherence"] - 0.5) < 0.012


@pytest.fixture(scope="module")
def drifting(tmp_path_factory):
    """Two stations of half a second, whose delay grows by 800 ns/s."""
    folder = tmp_path_factory.mktemp("drifting")
    sky = Band(489.5 * WIDTH, 8, 33000)
    for n, name in enumerate("ab"):
        spectra = sky.spectra(n, CHANNELS, 32768, delay=lambda t, n=n: n * 8e-7 * t)
        save(folder / name, spectra, CHANNELS, PLACES[n])
    return [folder / name for name in "ab"]


def test_a_rate_beyond_the_search_is_found_or_in_doubt(drifting):
    """Means of 25 ms reach 670 ns/s."""
    stations = [ipfb.InversePFB(each, subset=0, start_time=START) for each in drifting]
    [fringe] = ipfb.find_fringes(ipfb.Correlate(stations, 16, average=25 * u.ms))
    assert abs(fringe.rate - 800 * u.ns / u.s) < 4 * fringe.rate_error
    thermal = 12**0.5 / (2 * np.pi * fringe.frequency * 0.5 * u.s * fringe.snr)
    assert u.isclose(fringe.rate_error, thermal, rtol=0.15)
    assert fringe.rival_rate is None
    assert abs(fringe.delay_then.value - 0.8 * seconds(fringe.time)) < 0.04
    # In three means, the delay drifts too little to tell.
    found = ipfb.find_fringes(
        ipfb.Correlate(stations, 16, average=25 * u.ms, duration=76 * u.ms)
    )
    assert abs(found[0].rival_rate.value - 800) < 10
    assert "in doubt: or +" in str(found)


def test_many_inputs_print_a_summary(rng):
    x = noise(rng, (12, 8 * 515), complex_data=True)
    x[:11] += x[0] / 2
    pfb = ipfb.PFB(8, complex_input=True, frequency=137 * u.MHz)
    frames = x.reshape(12, -1, 8).swapaxes(0, 1)
    spectra = np.fft.fft(sum(frames[r : 512 + r] * pfb.window[r] for r in range(4)))
    array = ipfb.InversePFB(spectra, pfb, sample_rate=1 * u.kHz, phi=0.1, verify=False)
    found = ipfb.find_fringes(ipfb.Correlate(array, 4, average="all"))
    lines = str(found).splitlines()
    assert len(found) == 66 and len(lines) < 16
    assert lines[0].startswith("55 of 66") and lines[2] == "These inputs have none: 11."
