"""Long means, and the datasets that HDF5 output has for them."""

import sys
import tracemalloc
import warnings
from dataclasses import replace

import astropy.units as u
import baseband
import decoders
import h5py
import numpy as np
import pytest
from astropy.time import Time
from builders import START
from numpy.testing import assert_allclose, assert_array_equal
from reference import noise
from skies import LABELS, blank_sky
from tqdm import tqdm

import baseband_ipfb as ipfb
from baseband_ipfb import MissingDataWarning, Rechannelize, write
from baseband_ipfb.formats import hdf5
from baseband_ipfb.products import means
from baseband_ipfb.signals import decoded
from baseband_ipfb.signals.signal import Signal
from baseband_ipfb.streams.stream import Stream

pytestmark = pytest.mark.filterwarnings("ignore:.*times the power")


def spectra_of(values, **options):
    """Return a stream whose spectra are exactly these."""
    pfb = ipfb.PFB(2 * values.shape[-1], frequency=600 * u.MHz)
    return ipfb.open_spectra(
        values, pfb, sample_rate=1 * u.kHz, start_time=START, **options
    )


@pytest.fixture
def values(rng, monkeypatch):
    """Two inputs of unlike and rising level, in blocks of 100 spectra."""
    monkeypatch.setattr(decoded, "BLOCK_BYTES", 100 * 2 * 4 * 8)
    level = np.linspace(1, 2, 3000)[:, None, None] * [[1], [3]]
    return (noise(rng, (3000, 2, 4), True) * level).astype(np.complex64)


@pytest.mark.parametrize("roomy", [1, 100])
@pytest.mark.parametrize(
    "lost",
    [np.s_[200:2900], np.s_[2500:2800, 1], np.s_[::3, :, 2:], np.s_[40:, 0, 1]],
)
def test_one_mean_is_over_the_data_that_exist(
    values, tmp_path, monkeypatch, lost, roomy
):
    monkeypatch.setattr(means, "MOST_CHANNELS_APART", roomy)
    monkeypatch.setattr(means, "SCREENED_CHANNELS", 3)
    values[lost] = np.nan
    with pytest.warns(MissingDataWarning, match="means are of what was recorded"):
        written = write(spectra_of(values), tmp_path / "a.h5", average="all", start=7)
    assert written.shape == (1, 4)
    with h5py.File(tmp_path / "a.h5") as file:
        expected = np.nanmean(abs(values[7:]) ** 2, 0, float).sum(0)
        assert_allclose(file["payload"][0], expected, rtol=3e-5)
        recorded = np.isfinite(values[7:]).mean((0, 1))
        assert_allclose(file["weight"][0], recorded, atol=1e-6)


@pytest.mark.parametrize("average", [4, 250])
def test_means_that_lost_little_are_their_own(values, tmp_path, monkeypatch, average):
    values[::4, 1, :2] = np.nan
    monkeypatch.setattr("baseband_ipfb.signals.trend.Trend.at", None)
    with pytest.warns(MissingDataWarning):
        write(spectra_of(values), tmp_path / "a.h5", average=average, products="AABB")
    power = (abs(values) ** 2).reshape(-1, average, 2, 4)
    with h5py.File(tmp_path / "a.h5") as file:
        assert_allclose(file["payload"], np.nanmean(power, 1), rtol=1e-5)
        assert_allclose(file["weight"], np.isfinite(power).mean(1), atol=1e-6)


def test_a_mean_of_next_to_nothing_is_no_burst(rng, tmp_path):
    values = noise(rng, (200 * 40, 1, 64), True)
    values[2001:2599] = (
        np.nan
    )  # One spectrum is left in two means, and none in a third.
    with pytest.warns(MissingDataWarning):
        write(spectra_of(values), tmp_path / "a.npy", average=200)
    power = np.load(tmp_path / "a.npy")
    assert abs(power[10:13] - 1).max() < 2 * 200**-0.5  # Alone, it would scatter by 1.
    assert_allclose(power[10:13].mean(1), 1, atol=0.01)


def test_a_gap_keeps_the_level_of_fine_channels(rng, tmp_path):
    fine = Rechannelize(blank_sky(rng, 6003, lost=slice(1000, 5000)), 8)
    with pytest.warns(MissingDataWarning):
        power = (abs(fine.read()) ** 2).sum(1)
        write(fine, tmp_path / "a.npy", average="all")
    whole = np.vstack([power[:115], power[-115:]]).mean()
    assert np.load(tmp_path / "a.npy").mean() == pytest.approx(whole, rel=0.01)


def test_channels_that_were_never_recorded_hold_nothing(rng, tmp_path):
    fine = Rechannelize(blank_sky(rng, 2003, lost=np.s_[:, :, 8:16]), 4)
    with pytest.warns(MissingDataWarning):
        write(fine, tmp_path / "a.h5", average="all")
    with h5py.File(tmp_path / "a.h5") as file:
        power, weight = file["payload"][0], file["weight"][0]
    assert_allclose(weight[31:62], 0, atol=1e-6)
    assert not power[31:62].any()
    assert power.max() < 1.5 * np.median(power)


def test_a_long_mean_does_not_depend_on_threads(values, tmp_path):
    for workers in (1, 3):
        stream = spectra_of(values, workers=workers, polarization=["X", "Y"])
        write(stream, tmp_path / f"{workers}.npy", average="all", products="IQUV")
    assert_array_equal(np.load(tmp_path / "1.npy"), np.load(tmp_path / "3.npy"))


def test_a_long_mean_is_shared_between_threads(values, tmp_path, monkeypatch):
    asked, in_order = [], means.in_order
    monkeypatch.setattr(
        means, "in_order", lambda *given: asked.append(given[2]) or in_order(*given)
    )
    write(spectra_of(values, workers=3), tmp_path / "a.npy", average="all")
    assert asked == [3]


def test_a_long_mean_keeps_its_precision(tmp_path):
    values = np.full((300_000, 1, 2), 1.1, np.complex64)
    write(spectra_of(values), tmp_path / "a.npy", average="all")
    assert_allclose(np.load(tmp_path / "a.npy"), 1.21, rtol=2e-5)


class Steady(Signal):
    """Ten spectra of many channels, which take no memory to compute."""

    block = 1

    def __init__(self, like, nchan):
        self.tile = np.ones((1, 2, nchan), np.complex64)
        sky = 4e8 + 1e3 * np.arange(nchan)
        self.description = replace(like, length=10, nchan=nchan, frequency=sky)

    def tiles(self, run, start, stop):
        return iter([self.tile] * (stop - start))

    def lost(self, run, first, last):
        return np.float32(np.arange(first, last) == 4)[:, None].repeat(2, 1)


@pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")
@pytest.mark.parametrize("name", ["a.npy", "a.fil", "a.h5"])
def test_a_long_mean_takes_few_bytes_a_channel(values, tmp_path, monkeypatch, name):
    monkeypatch.setattr(means, "MOST_CHANNELS_APART", 1)
    monkeypatch.setattr(hdf5, "SLAB", 3 << 12)
    small, nchan = spectra_of(values), 1 << 18
    stream = Stream(Steady(small.description, nchan))
    stream.workers = 1
    options = {"average": "all", "overwrite": True} | ({} if "npy" in name else LABELS)
    write(small, tmp_path / name, **options)  # This loads what is needed.
    tracemalloc.start()
    write(stream, tmp_path / name, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 18 * nchan  # The sum takes 8, a part of it 4, and .fil's zeros 4.


def test_search_files_take_one_mean(values, tmp_path):
    expected = (abs(values) ** 2).sum(1).mean(0, float)[::-1]
    for name in ("a.fil", "a.fits"):
        write(spectra_of(values), tmp_path / name, average="all", **LABELS)
    assert_allclose(decoders.filterbank(tmp_path / "a.fil")[1].ravel(), expected, 1e-5)
    assert_allclose(decoders.psrfits(tmp_path / "a.fits").data.ravel(), expected, 1e-5)
    with pytest.warns(UserWarning, match="single spectrum.*bps=32"):
        write(spectra_of(values), tmp_path / "b.fil", average="all", bps=8, **LABELS)
    with pytest.raises(TypeError, match=r"'most'.*or 'all'"):
        write(spectra_of(values), tmp_path / "c.npy", average="most")


def test_hdf5_has_plain_datasets(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(hdf5, "SLAB", 9)
    fine = Rechannelize(blank_sky(rng, 403), 4)
    write(fine, tmp_path / "a.h5", average=6, start=2)
    with h5py.File(tmp_path / "a.h5") as file:
        assert_array_equal(file["frequency"][:] * u.MHz, fine.frequency)
        assert_allclose(file["response"], fine.response, rtol=1e-6)
        assert_allclose(file["noise"], fine.noise, rtol=1e-6)
        assert_array_equal(file["weight"], np.ones(file["payload"].shape))
        assert file["weight"].id.get_storage_size() == 0
        times = Time(file.attrs["start_time"]) + file["time"][:] * u.s
    expected = fine.start_time + (2 + 6 * np.arange(15)) / fine.sample_rate
    assert abs(times - expected).max() < 1 * u.ns
    with baseband.open(tmp_path / "a.h5", "r", format="hdf5") as fh:
        assert_array_equal(fh.frequency, fine.frequency, strict=True)


def test_hdf5_does_not_pass_the_frequencies_through_yaml(values, tmp_path, monkeypatch):
    """That takes far longer than all the rest."""
    from astropy.io.misc import yaml

    dumped, dump = [], yaml.dump
    monkeypatch.setattr(yaml, "dump", lambda keys: dumped.extend(keys) or dump(keys))
    write(spectra_of(values), tmp_path / "a.h5")
    assert "time" in dumped
    assert "frequency" not in dumped


def test_dask_writes_the_same_weights(values, tmp_path):
    values[::7, 1], values[900:1500] = np.nan, np.nan
    for name, scheduler in (("a.h5", None), ("b.h5", "synchronous")):
        with pytest.warns(MissingDataWarning):
            write(spectra_of(values), tmp_path / name, average=5, scheduler=scheduler)
    assert (tmp_path / "a.h5").read_bytes() == (tmp_path / "b.h5").read_bytes()


def test_a_long_mean_can_refuse_a_gap(rng, tmp_path):
    fine = Rechannelize(blank_sky(rng, 403, lost=slice(300, 310), verify=True), 4)
    with pytest.raises(ValueError, match="data are missing"):
        write(fine, tmp_path / "a.npy", average="all")


def test_voltages_have_weights(values, rng, tmp_path, monkeypatch):
    monkeypatch.setattr(hdf5, "CHUNK", 64)
    values[95:130, 1], values[700, :, 2], values[790] = np.nan, np.nan, np.nan
    stream = blank_sky(rng, 300, lost=np.s_[100:120, 1])
    with warnings.catch_warnings(action="ignore", category=MissingDataWarning):
        write(spectra_of(values), tmp_path / "a.h5", start=3)
        write(stream, tmp_path / "b.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        assert_array_equal(file["weight"], np.isfinite(values[3:]))
    with h5py.File(tmp_path / "b.h5") as file:
        expected = np.ones((300, 64, 2))
        expected[100:120, :, 1] = 0
        assert_array_equal(file["weight"], expected.reshape(-1, 2))
        assert file["frequency"][()] == stream.frequency.to_value(u.MHz)
        assert "time" not in file


@pytest.mark.parametrize("resume", [False, True])
def test_a_single_mean_shows_progress(values, tmp_path, monkeypatch, resume):
    shares = []

    class Bar(tqdm):
        def update(self, size):
            self.n += size
            shares.append(self.n / self.total)

    monkeypatch.setattr(sys.modules[write.__module__], "tqdm", Bar)
    how = {"average": "all", "progress": True, "resume": resume}
    write(spectra_of(values), tmp_path / "a.npy", **how)
    assert_allclose(shares, [*np.arange(1, 31) / 30, 1])
