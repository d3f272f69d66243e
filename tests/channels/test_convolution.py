"""Channels of any width, dedispersed."""

import pickle

import astropy.units as u
import builders
import numpy as np
import pytest
from builders import START, opened, save, seconds
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, four_bit, mismatch, noise
from skies import CENTRES, RATE, blank_sky, due, inverted, spike

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, Rechannelize

pytestmark = pytest.mark.filterwarnings("ignore:.*times the power")


def arrivals(fine, dm, instant, top):
    """Return power, and the samples from each channel's due time, as (time, channel)."""
    power = abs(fine.read().reshape(fine.shape[0], -1, fine.shape[-1])[:, 0]) ** 2
    rate = fine.sample_rate.to_value(u.Hz)
    expected = (due(fine.frequency, dm, instant, top) - seconds(fine.start_time)) * rate
    return power, np.arange(len(power))[:, None] + 0.5 - expected


def test_a_spike_in_a_chime_recording_peaks_on_time(rng, tmp_path):
    count, instant = 2048 * 4608, 0.6e-3
    x = noise(rng, count) + 1500 * spike(
        count, 800e6, 800e6, -1, 0.5, instant + 3.84e-6, 800e6
    )
    spectra = four_bit(forward(x[:, None], PFB(2048).window)[..., :1024])[0]
    recording = opened(save(tmp_path / "a", builders.vdif(spectra)), "chime")
    fine = Rechannelize(recording, nchan=64, dm=0.5)
    assert_allclose(fine.frequency.to_value(u.MHz), 796.875 - 6.25 * np.arange(64))
    with pytest.warns(UserWarning, match="clipped the recording"):
        power, late = arrivals(fine, 0.5, instant, 800e6)
    assert abs(late[power.argmax(0), np.arange(64)]).max() < 2


@pytest.mark.parametrize("sideband", [1, -1])
@pytest.mark.parametrize("part", [False, True])
@pytest.mark.parametrize("nchan", [1, 5, 8, 13, 52, 64])
def test_a_dispersed_spike_is_sharp_and_has_no_ghosts(sideband, part, nchan):
    centre, dm, instant = CENTRES[sideband], 5, 4e-3
    edge, top = centre - sideband * 8e6, centre + 8e6
    x = spike(64 * 6000, RATE, edge, sideband, dm, instant + 3e-6, top)
    band = {"band": (centre - 6e6, centre + 6.5e6) * u.Hz} if part else {}
    # Without the Nyquist channel, the inverse itself would leave ghosts near it.
    stream = inverted(x[:, None], sideband, nchan=33, **band)
    fine = Rechannelize(stream, nchan=nchan, dm=dm * u.pc / u.cm**3)
    assert (fine.shape[-1], fine.dm) == (nchan, dm)
    power, late = arrivals(fine, dm, instant, top)
    assert abs(late[power.argmax(0), np.arange(nchan)]).max() < 1
    # 5% of a channel's power leaks in from its neighbours, and would come a channel's delay
    # away if it were not dedispersed first. Left out are the outer channels, which ring
    # where the band ends, and fine ones on a recorded edge, which have the inverse's echoes.
    far = (power * (abs(late) > 3)).sum(0) / power.sum(0)
    inner = far[1:-1] if nchan > 2 else far
    assert (inner.max() if nchan < 25 else np.percentile(inner, 25)) < 0.02


@pytest.mark.parametrize("band", ["recorded", (578, 590) * u.MHz])
@pytest.mark.parametrize("nchan", [3, 16, 40])
def test_channels_are_those_of_a_plain_filter_bank(rng, band, nchan):
    stream = blank_sky(rng, 3000, band=band)
    fine = Rechannelize(stream, nchan=nchan)
    width = fine.sample_rate.to_value(u.Hz)
    assert nchan * width == pytest.approx(16e6 if isinstance(band, str) else 12.5e6)
    assert seconds(fine.start_time) == pytest.approx(1.5 / width, abs=1e-10)
    x, found = stream.read(), fine.read()
    rate = stream.sample_rate.to_value(u.Hz)
    offset = (fine.frequency - stream.frequency).to_value(u.Hz)[1:-1]
    times = np.r_[0:20, len(found) // 2, -20:0] % len(found)
    expected = []
    for t in times:
        n = np.arange(np.ceil(t * rate / width), (t + 4) * rate / width - 1e-9).astype(
            int
        )
        place = n * width / rate - t - 2
        window = np.sinc(place) * (0.54 + 0.46 * np.cos(np.pi * place / 2))
        mixer = np.exp(-2j * np.pi * n[:, None] * offset / rate)
        expected.append(RATE / rate * (x[n].T * window) @ mixer)
    assert mismatch(found[times][..., 1:-1], np.array(expected)) < 1e-4


def test_a_multiple_of_the_recorded_channels_is_a_factor(rng):
    stream = blank_sky(rng, 3000)
    by_factor, by_count = Rechannelize(stream, 4), Rechannelize(stream, nchan=128)
    expected = by_factor.read()
    assert_array_equal(by_count.read(), expected)
    barely = Rechannelize(stream, 4, dm=1e-9)
    assert_array_equal(barely.frequency, by_factor.frequency)
    assert barely.start_time == by_factor.start_time
    assert mismatch(barely.read()[..., 1:], expected[..., 1:]) < 1e-4


@pytest.mark.parametrize(("nchan", "dm"), [(7, 0), (48, 0), (200, 3)])
def test_the_model_gives_the_spectrum_of_a_white_sky(rng, nchan, dm):
    x = noise(rng, (64 * 20003, 2))
    pfb = PFB(64, frequency=576 * u.MHz)
    spectra = four_bit(forward(x, pfb.window))[0]
    stream = ipfb.InversePFB(
        spectra, pfb, phi=0.3, sample_rate=0.5 * u.MHz, start_time=START
    )
    fine = Rechannelize(stream, nchan=nchan, dm=dm, flatten=True)
    assert_allclose(fine.response + fine.noise, 1, rtol=1e-6)
    level = (abs(fine.read()) ** 2).mean((0, 1))[nchan // 16 + 1 : -nchan // 16 - 1]
    assert level.std() / level.mean() < 0.02 + 1.5 / np.sqrt(2 * fine.shape[0])


def test_values_do_not_depend_on_reads_workers_or_process(rng):
    stream = blank_sky(rng, 8000)
    fine = Rechannelize(stream, nchan=6, dm=1, workers=1)
    whole = fine.read()
    other = pickle.loads(pickle.dumps(Rechannelize(stream, nchan=6, dm=1, workers=3)))
    for start in (len(whole) - 999, 17, len(whole) // 2):
        other.seek(start)
        assert_array_equal(other.read(999), whole[start : start + 999])


def test_memory_follows_one_channel(rng):
    stream = blank_sky(rng, 40000)
    fine = Rechannelize(stream, nchan=32, dm=1000)  # The band is swept in 0.67 s.
    smearing = 1000 / 2.41e-4 * 2 * 0.5 / 576**3
    kept = fine.shape[0] / fine.sample_rate.to_value(u.Hz)
    assert 0.08 - kept == pytest.approx(smearing, rel=0.01)
    level = (abs(fine.read()) ** 2)[..., 2:-2]
    assert_allclose([level[:200].mean(), level[-200:].mean()], level.mean(), rtol=0.06)


def test_losses_are_reported_wherever_they_are_smeared(rng):
    fine = Rechannelize(blank_sky(rng, 8000, lost=slice(4000, 4010)), nchan=8, dm=10)
    harmed = np.flatnonzero(fine.excess_error()[500:-500, 0, 0] > 1e-3) + 500
    times = seconds(fine.start_time) + harmed / 2e6
    assert (times[0], times[-1]) == pytest.approx((7.55e-3, 8.47e-3), abs=1e-4)
    with pytest.warns(ipfb.MissingDataWarning):
        fine.read()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"nchan": 2, "dm": 1e5},
            "dm is 100000.*smears a channel of 8000 kHz over 34 s.*more channels",
        ),
        ({"nchan": 2, "dm": 100}, "dm is 100.*lasts only 0.002 s"),
        ({"nchan": 2, "dm": np.nan}, "dm is nan"),
        ({"nchan": 2, "dm": 3 * u.m}, "dm is .*pc"),
        ({"nchan": 0}, "nchan is 0"),
        ({"nchan": 10001}, "nchan is 10001.*the most is 8000"),
        ({"nchan": 2, "factor": 2}, "either factor or resolution.*nchan"),
    ],
)
def test_mistakes_are_explained(rng, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Rechannelize(blank_sky(rng, 1000), **options)


@pytest.mark.parametrize(
    ("frequency", "message"), [(None, "sky frequency"), (0 * u.Hz, "0 MHz")]
)
def test_a_dm_needs_frequencies_above_zero(rng, frequency, message):
    pfb = PFB(64, frequency=frequency)
    spectra = forward(noise(rng, 6400), pfb.window)
    stream = ipfb.InversePFB(
        spectra, pfb, phi=0.1, sample_rate=1 * u.MHz, start_time=START
    )
    assert Rechannelize(stream, nchan=5).shape[-1] == 5
    with pytest.raises(ValueError, match=message):
        Rechannelize(stream, nchan=5, dm=1)
