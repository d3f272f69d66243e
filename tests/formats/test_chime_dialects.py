"""CHIME's VDIF and HDF5, as kotekan and baseband_analysis write them."""

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.time import Time
from baseband import vdif
from baseband_tasks.base import SetAttribute, Task
from baseband_tasks.shaping import Reshape
from builders import random_numbers
from numpy.testing import assert_allclose, assert_array_equal
from reading import read, without
from recorders import chime_frb, kotekan, noise, save

import baseband_ipfb as ipfb

UNIX = 1_650_000_000
START = Time(UNIX, format="unix")
COUNTS = noise((64, 2, 1024), 2.5, 7)
RATE = 390625


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.vdif"


def placed(got, like):
    """What was read, on the time axis of ``like``."""
    first = round(got.seconds_after(START) * RATE)
    whole = np.full_like(like, np.nan)
    whole[first : first + len(got.values)] = got.values
    return whole


class TestAro:
    @pytest.mark.parametrize("lost", [np.s_[:4], np.s_[:40], np.s_[30:34], np.s_[60:]])
    @pytest.mark.parametrize("stale", ["zeros", "old", "recent", "junk"])
    def test_lost_frames_have_stale_headers(self, path, lost, stale, recwarn):
        frames = kotekan.aro(COUNTS, UNIX)
        content = {
            "zeros": np.zeros_like(frames),
            "old": kotekan.aro(COUNTS, UNIX - 3, 77777),
            "recent": kotekan.aro(COUNTS, UNIX - 1, RATE - 64),
            "junk": np.random.default_rng(0).integers(256, size=frames.shape),
        }
        kotekan.lose(frames, lost, content[stale][lost])
        got = read(save(path, frames), "chime")
        assert_array_equal(placed(got, COUNTS), without(COUNTS, lost))

    def test_a_file_of_lost_frames_among_good_ones(self, tmp_path):
        frames = kotekan.aro(COUNTS, UNIX)
        kotekan.lose(frames, np.s_[16:32])
        parts = np.split(frames, 4)
        names = [save(tmp_path / f"{k}.vdif", part) for k, part in enumerate(parts)]
        with pytest.warns(UserWarning, match="1.vdif"):
            got = read(names, "chime")
        assert_array_equal(got.values, without(COUNTS, np.s_[16:32]))

    @pytest.mark.parametrize("bad", [0, 1, 30, 63])
    def test_an_overwritten_frame_costs_only_itself(self, path, bad, recwarn):
        frames = kotekan.aro(COUNTS, UNIX)
        frames[bad, 0] = 0x5A
        got = read(save(path, frames), "chime")
        assert_array_equal(placed(got, COUNTS), without(COUNTS, np.s_[bad, 0]))

    @pytest.mark.parametrize("bad", [0, 30])
    def test_missing_bytes_cost_only_their_frame(self, path, bad, recwarn):
        frames = list(kotekan.aro(COUNTS, UNIX).reshape(128, -1))
        frames[2 * bad] = frames[2 * bad][101:]
        got = placed(read(save(path, frames), "chime"), COUNTS)
        near = np.s_[max(bad - 1, 0) : bad + 1]
        assert_array_equal(without(got, near), without(COUNTS, near))
        assert np.isnan(got[bad, 0]).all()

    def test_epoch_2000_lacks_leap_seconds(self, path):
        unix = Time("2018-06-01").unix
        save(path, kotekan.aro(COUNTS, int(unix), epoch=0))
        with pytest.warns(UserWarning, match="leap seconds.* 5 s"):
            assert read(path, "aro").seconds_after("2018-06-01") == pytest.approx(-5)
        assert read(path, "aro", start_time=START).start == START


class TestPulsar:
    IDS = np.array([[7, 263, 519, 775], [6, 262, 518, 774]])
    BEAM = noise((1875, 2, 8), 2.5, 7)

    def check(self, got, ids, zero=0):
        order = np.argsort(ids.ravel())
        assert_array_equal(got.values, self.BEAM[..., order] + zero)
        assert_allclose(got.frequency, 800 - 0.390625 * np.sort(ids.ravel()))

    def test_channels_are_those_that_the_headers_list(self, path):
        ids = np.array([[7, 900, 519, 20], [6, 262, 518, 774]])
        got = read(save(path, kotekan.pulsar(self.BEAM, ids, UNIX, 624)), "chime")
        self.check(got, ids, 0.5 + 0.5j)
        assert got.seconds_after(START) == pytest.approx(624 / 625, abs=1e-10)

    def test_early_frames_are_in_time_order(self, path):
        frames = kotekan.pulsar(self.BEAM, self.IDS, 1_570_000_000, 0, False, False)
        with pytest.warns(UserWarning, match="256"):
            self.check(read(save(path, frames), "chime"), self.IDS)

    def test_order_near_its_change_is_in_doubt(self, path):
        unix = int(Time("2020-11-25").unix)
        save(path, kotekan.pulsar(self.BEAM, self.IDS, unix, frequency_first=False))
        with pytest.warns(UserWarning, match="header=.'ORDER': 'TFP'"):
            read(path, "chime")
        self.check(read(path, "chime", header={"ORDER": "TFP"}), self.IDS)

    @pytest.mark.parametrize("since_2020", [True, False])
    @pytest.mark.parametrize("door", ["name", "axes", "stream", "task", "baseband"])
    def test_levels_are_the_middles_of_the_recorders_steps(
        self, path, monkeypatch, door, since_2020
    ):
        beam = np.random.default_rng(0).uniform(-7, 7, (2500, 2, 8)).view(complex)
        unix = UNIX if since_2020 else int(Time("2020-10-20").unix)
        save(path, kotekan.pulsar(beam, self.IDS[:1], unix, frequency_first=since_2020))
        # Baseband refuses these headers' extended data, unless its user sees to that.
        monkeypatch.setattr(vdif.header.VDIFHeader0, "verify", lambda self: None)
        options = {"sample_rate": RATE * u.Hz}
        with vdif.open(path, "rs", **options) as stream:
            source, extra = {
                "name": (path, {}),
                "axes": (path, {"channel_axis": (1, 2)}),
                "stream": (SetAttribute(stream), {}),
                "task": (Reshape(stream, (4, 2)), {}),
                "baseband": (path, {"raw_options": options}),
            }[door]
            fh = ipfb.open_spectra(source, "chime", **extra)
            parts = fh.read().view("f4").ravel()
            fh.close()
        # Whatever the order, each value is within half a step of its own.
        error = np.sort(parts) - np.sort(beam.view(float).ravel())
        assert abs(error).max() < 0.5001
        assert abs(error.mean()) < 0.01
        assert len(fh.description.backend.quantizer.levels) == 15 + since_2020


class TestDoors:
    @pytest.fixture
    def stream(self, path):
        save(path, kotekan.aro(COUNTS, UNIX))
        with vdif.open(path, "rs", sample_rate=RATE * u.Hz) as fh:
            yield fh

    @random_numbers
    def test_file_stream_and_wrapper_agree(self, path, stream):
        direct = ipfb.InversePFB(path, "chime").read()
        reshaped = Reshape(stream, (2, 1024))
        for door in stream, SetAttribute(stream), SetAttribute(stream)[:], reshaped:
            through = ipfb.InversePFB(door, "chime").read()
            assert_allclose(through, direct, atol=1e-4 * direct.std())

    def test_wrapper_cuts_and_relabels(self, stream):
        later = START + 5 * u.s
        door = SetAttribute(stream, start_time=later, polarization=[["L"], ["R"]])[
            10:30
        ]
        got = read(door, "chime")
        assert_array_equal(got.values, COUNTS[10:30])
        assert got.seconds_after(later) == pytest.approx(10 / RATE, abs=1e-10)
        labels = ipfb.open_spectra(door, "chime").polarization
        assert labels.ravel().tolist() == ["L", "R"]

    def test_task_that_changes_values_says_so(self, stream):
        with pytest.warns(UserWarning, match="conjugate="):
            read(Task(stream, lambda data: 0.7 * data, samples_per_frame=8), "chime")

    def test_stream_of_unknown_origin_says_so(self, stream):
        class Opaque:
            shape, dtype, start_time = stream.shape, stream.dtype, stream.start_time
            sample_rate, read, seek = stream.sample_rate, stream.read, stream.seek
            sample_shape, tell = stream.sample_shape, stream.tell

        with pytest.warns(UserWarning, match="conjugate="):
            ipfb.InversePFB(Opaque(), "chime")

    @random_numbers
    def test_array_from_baseband_is_recognised(self, path, stream):
        direct = ipfb.InversePFB(path, "chime", phi=0.1).read()
        values = stream.read()
        with pytest.warns(UserWarning, match="conjugate="):
            ipfb.invert(values, "chime", phi=0.1)
        told = ipfb.invert(values, "chime", phi=0.1, conjugate=True)
        mended = ipfb.invert(2.95j * values.conj(), "chime", phi=0.1)
        assert_allclose(told, direct, atol=1e-4 * direct.std())
        assert_allclose(mended, direct, atol=1e-4 * direct.std())


class TestFrb:
    @pytest.mark.parametrize("dm", [0.0, 557.3])
    def test_dedispersion_is_undone(self, tmp_path, dm):
        counts = without(noise((600, 2, 4)), np.s_[500:, :, 1], np.s_[..., 2])
        name = chime_frb.beamformed(tmp_path / "a.h5", counts, range(900, 904), dm=dm)
        assert_allclose(read(name, "chime").values, counts, atol=1e-3)

    def test_channels_keep_their_own_starts(self, tmp_path):
        counts = noise((600, 2, 2))
        name = chime_frb.beamformed(tmp_path / "a.h5", counts, [5, 6], [0, 50], dm=300)
        got = read(name, "chime").values
        assert_allclose(got[:600, :, 0], counts[..., 0], atol=1e-3)
        assert_allclose(got[50:, :, 1], counts[..., 1], atol=1e-3)

    @pytest.mark.parametrize("dm", [None, 1e-9])
    @pytest.mark.parametrize("cut", [np.s_[200:500], np.r_[200:300, 420:500]])
    def test_a_cut_keeps_each_samples_time(self, tmp_path, cut, dm):
        counts = noise((600, 2, 2))
        name = chime_frb.beamformed(
            tmp_path / "a.h5", counts, [5, 6], dm=dm, time_sel=cut
        )
        got, expected = read(name, "chime"), np.full_like(counts, np.nan)
        expected[cut] = counts[cut]
        assert_allclose(got.values, expected[200:500], atol=1e-3)
        late = got.seconds_after(Time(1.6e9, format="unix"))
        assert late == pytest.approx(200 / RATE, abs=1e-10)

    def test_an_index_that_contradicts_itself_is_named(self, tmp_path):
        name = chime_frb.beamformed(tmp_path / "a.h5", noise((60, 2, 2)), [5, 6])
        with h5py.File(name, "r+") as file:
            file["index_map/time"]["offset_fpga"] += np.uint64(7)
        with pytest.warns(UserWarning, match="index_map/time"):
            read(name, "chime")


def test_one_frame_a_second(path):
    options = {"edv": 0, "nchan": 4, "bps": 8, "complex_data": True, "nthread": 1}
    options |= {"time": START, "sample_rate": 128 * u.Hz, "samples_per_frame": 128}
    with vdif.open(path, "ws", **options) as fw:
        fw.write(noise((640, 4), 1, 3))
    got = read(path)
    assert (got.rate, len(got.values)) == (128, 640)
