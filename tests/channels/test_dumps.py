"""Dumps that follow a sweep, against the recordings that they were cut from."""

import astropy.units as u
import h5py
import numpy as np
import pytest
from fields import K, window
from numpy.testing import assert_allclose
from recorders.chime_frb import beamformed
from reference import mismatch, noise, rounded
from scenes import lost_by_channel

import baseband_ipfb as ipfb
from baseband_ipfb.formats.chime_frb import ChannelSeries
from baseband_ipfb.solvers.coloured import Coloured

IDS, STEP = np.arange(200, 216), 2.56e-6
CENTRES = (800 - 0.390625 * IDS) * 1e6


def cut_out(folder, dm, length):
    """Write a dump of ``length`` spectra in each channel, and the whole recording."""
    starts = np.rint(K * dm * (CENTRES**-2 - CENTRES[0] ** -2) / STEP).astype(int)
    z = noise(np.random.default_rng(3), (starts[-1] + length, 1, 24), complex_data=True)
    taps = window(24).reshape(4, 24)
    spectra = np.fft.fft(sum(np.roll(z, -r, 0) * taps[r] for r in range(4)))
    whole = rounded(spectra, spectra.real.std() / 2.6)[..., : len(IDS)]
    cut = np.stack([whole[s : s + length, :, k] for k, s in enumerate(starts)], -1)
    dump = beamformed(folder / "dump.h5", cut, IDS, starts)
    return dump, beamformed(folder / "whole.h5", whole, IDS)


def channels(path, dm=None):
    swept = {"dm": dm, "reference_frequency": CENTRES[0] * u.Hz} if dm else {}
    return ipfb.Rechannelize(ipfb.InversePFB(path, verify=False), 4, **swept)


@pytest.mark.parametrize("dm", [None, 100])
def test_absent_neighbours_are_left_out(tmp_path, monkeypatch, dm):
    """Three channels overlap in time. The yardstick completes the rest by iteration."""
    dump, whole = cut_out(tmp_path, 100, 1024)
    truth = channels(whole, dm)
    with monkeypatch.context() as patch:
        # Iteration is far too slow for a real dump.
        patch.setattr(Coloured, "fill_gaps", None)
        fine = channels(dump, dm)
        found = fine.read()
    monkeypatch.setattr("baseband_ipfb.recording.folding.Folded.absent", lambda *_: 0)
    monkeypatch.setattr("baseband_ipfb.inverse.sub_bands.extend_ends", lambda *_: 0)
    exact = channels(dump, dm).read()
    recorded = lost_by_channel(fine).reshape(found.shape) == 0
    # Zeros in place of the absent channels are 0.02 from it.
    assert mismatch(found[recorded], exact[recorded]) < 0.004
    if dm:  # Zeros in place of the absent channels would add power.
        truth.seek(fine.start_time + 0.7 * u.ms)
        fine.seek(truth.time)
        assert np.linalg.norm(fine.read(128)) < np.linalg.norm(truth.read(128))


def test_a_short_cut_from_a_long_dump_reads_little(tmp_path, monkeypatch):
    monkeypatch.setattr("baseband_ipfb.channels.engines.sub_bands.WORTHWHILE", 1)
    monkeypatch.setattr("baseband_ipfb.channels.sweep.KEPT_SPECTRA", 2048)
    dump, whole = cut_out(tmp_path, 2, 1 << 15)
    fetch, fetched = ChannelSeries.fetch, []

    def counted(self, start, stop, inputs, columns):
        fetched.append((stop - start) * len(columns))
        return fetch(self, start, stop, inputs, columns)

    monkeypatch.setattr(ChannelSeries, "fetch", counted)
    fine, truth = channels(dump, 2), channels(whole, 2)
    for each in truth, fine:
        each.seek(fine.start_time + 40 * u.ms)
    assert mismatch(fine.read(100), truth.read(100)) < 1e-4
    fetched.clear()
    fine.seek(1000)
    fine.excess_error(100)
    fine.read(100)
    assert 0 < sum(fetched) < (1 << 15) * len(IDS) / 3


@pytest.mark.parametrize("damage", [np.nan, 0, 1e20])
def test_a_gap_in_one_channel_is_reported(tmp_path, damage):
    dump, _ = cut_out(tmp_path, 2, 9000)
    before = channels(dump, 2).excess_error().sum()
    count = 1 if damage == 1e20 else 100
    with h5py.File(dump, "r+") as file:
        file["tiedbeam_baseband"][7, 0, 5000 : 5000 + count] = damage
    fine = channels(dump, 2)
    added = fine.excess_error().sum() - before
    if damage == 1e20:
        with pytest.warns(UserWarning, match="That is damage"):
            assert abs(fine.read()).max() < 1e3
    # One spectrum's weight depends a little on where it falls in the new bank's windows.
    assert_allclose(added, count / 4 / len(IDS), rtol=0.15)


def test_correlating_without_a_dm_gets_advice(tmp_path):
    dump, _ = cut_out(tmp_path, 2, 256)
    with pytest.warns(UserWarning, match="give dm and reference_frequency"):
        ipfb.Correlate([ipfb.InversePFB(dump) for _ in range(2)], 4)


def test_channels_that_are_too_narrow_for_a_dump_are_refused(tmp_path):
    dump, _ = cut_out(tmp_path, 20, 256)
    with pytest.raises(ValueError, match=r"0\.00065\d s along the sweep. Use fewer"):
        ipfb.Rechannelize(
            ipfb.InversePFB(dump), 128, dm=20, reference_frequency=1 * u.GHz
        )
