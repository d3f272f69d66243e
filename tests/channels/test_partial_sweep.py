"""A sweep that runs off the recording, against the sky and against a longer recording."""

import astropy.units as u
import h5py
import numpy as np
import pytest
from builders import START
from fields import (
    NFFT,
    RATE,
    Field,
    K,
    frequencies,
    ideal,
    record,
    seconds,
    station,
    white,
)
from numpy.testing import assert_allclose
from reference import mismatch
from scenes import lost_by_channel

import baseband_ipfb as ipfb
from baseband_ipfb.cli import main

#: The sweep across 16 MHz takes 2 ms, which is half of the recording.
DM, TOP, COUNT = 3, 592e6, 2048
SWEEP = {"dm": DM, "reference_frequency": TOP * u.Hz}
SECONDS = COUNT * NFFT / RATE


def dispersed(spectrum):
    sky = frequencies(len(spectrum) // (NFFT // 2))
    return Field(spectrum * np.exp(2j * np.pi * K * DM * (1 - sky / TOP) ** 2 / sky))


def arrivals(stream):
    """The seconds from the recording's start at which each value reached the telescope."""
    times = seconds(stream.start_time) + np.arange(stream.shape[0])[:, None] * (
        1 / stream.sample_rate
    ).to_value(u.s)
    return times + K * DM * (stream.frequency.to_value(u.Hz) ** -2 - TOP**-2)


@pytest.fixture(scope="module")
def sky():
    return white(np.random.default_rng(3), 2 * COUNT)


@pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")
@pytest.mark.parametrize("route", [{}, {"phi": 0.1}])
@pytest.mark.parametrize(("sideband", "count"), [(1, COUNT), (-1, COUNT // 4)])
def test_each_channel_has_the_sky_for_as_long_as_it_was_recorded(
    sky, route, sideband, count
):
    """The shorter recording holds no whole sweep."""
    spectra = record([dispersed(sky)], count, sideband, bits=4)
    inverse = station(spectra, sideband, squeeze=False, **route)
    fine = ipfb.Rechannelize(inverse, 2, **SWEEP, grid=START, partial_sweep=True)
    at = arrivals(fine)
    end = count * NFFT / RATE
    # A recorded channel smears over 64 µs, and the outermost ones set the stream's ends.
    assert_allclose([at[0].max(), at[-1].min()], [0, end], atol=64e-6)
    inner = slice(8, -8)
    at = at[:, inner]
    inside = (at > 1e-4) & (at < end - 1e-4)
    lost = lost_by_channel(fine)[:, 0, inner]
    assert not lost[inside].any()
    assert_allclose(lost[(at < -1e-4) | (at > end + 1e-4)], 1, atol=1e-5)
    rows = np.arange(0, fine.shape[0], 16)
    found = fine.read()[rows, 0, inner]
    true = ideal(Field(sky), fine, rows, channels=inner)
    # Four bits leave an error of 2.1%.
    assert mismatch(found[inside[rows]], true[inside[rows]]) < 0.027


def test_whole_sweeps_are_the_same_either_way(sky):
    inverse = station(record([dispersed(sky)], COUNT, bits=4))
    whole = ipfb.Rechannelize(inverse, 2, **SWEEP)
    partial = ipfb.Rechannelize(inverse, 2, **SWEEP, partial_sweep=True)
    partial.seek(whole.start_time + 100 / whole.sample_rate)
    whole.seek(100)
    # Transforms lie differently, which matters far less than the 2.1% of four bits.
    assert mismatch(partial.read(300)[..., 2:-2], whole.read(300)[..., 2:-2]) < 1e-3


@pytest.mark.parametrize("due", [-0.6e-3, SECONDS - 1.4e-3])
def test_the_command_cuts_out_a_burst_at_either_end(sky, tmp_path, due):
    times = np.arange(len(sky)) * 2 / RATE
    wrapped = (times - due + SECONDS) % (2 * SECONDS) - SECONDS
    burst = np.fft.ifft(sky) * np.sqrt(1 + 3 * np.exp(-0.5 * (wrapped / 3e-5) ** 2))
    record([dispersed(np.fft.fft(burst))], COUNT).astype("c8").tofile(tmp_path / "a")
    words = (
        f"rechannelize {tmp_path / 'a'} --raw-dtype float32 --raw-shape 33 --nfft 64 "
        f"--frequency 576MHz --sample-rate 500kHz --start-time {START.isot} --factor 1 "
        f"--dm {DM} --reference-frequency {TOP}Hz --average 4 --duration 0.8ms "
        f"-o {tmp_path / 'a.h5'} --start"
    )
    assert main([*words.split(), (START + (due - 4e-4) * u.s).isot]) == 0
    with h5py.File(tmp_path / "a.h5") as file:
        power, weight, at = file["payload"][:], file["weight"][:], file["time"][:]
        arrival = due + K * DM * ((file["frequency"][:] * 1e6) ** -2 - TOP**-2)
    assert abs(at[power.sum(1).argmax()] - 4e-4) < 3e-5
    margin = np.minimum(arrival, SECONDS - arrival)
    assert_allclose(weight[50, margin > 1e-4], 1)
    assert_allclose(weight[50, margin < -1e-4], 0, atol=1e-5)
    assert 8 < (margin < 0).sum() < 12


def test_refusals(sky):
    inverse = station(record([Field(sky)], COUNT // 4))
    with pytest.raises(TypeError, match="give dm and reference_frequency"):
        ipfb.Rechannelize(inverse, 1, dm=1, partial_sweep=True)
    with pytest.raises(ValueError, match="or pass partial_sweep=True"):
        ipfb.Rechannelize(inverse, 1, **SWEEP)
