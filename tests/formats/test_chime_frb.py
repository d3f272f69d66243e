"""CHIME/FRB's beams with the old sign, padded with zeros, and split by frequency."""

import pickle

import astropy.units as u
import h5py
import numpy as np
import pytest
from builders import random_numbers
from numpy.testing import assert_allclose, assert_array_equal
from reading import read, without
from recorders import chime_frb, noise

import baseband_ipfb as ipfb

IDS = np.arange(500, 512)
COUNTS = noise((400, 2, 12))
#: Each channel's first spectrum, in a dump that follows a sweep.
STARTS = 40 * np.arange(12)


@pytest.mark.parametrize("conjugate_beamform", [1, 0, None])
def test_a_dedispersed_burst_is_smeared_as_the_sky_smears_it(
    tmp_path, conjugate_beamform
):
    sharp = np.zeros((4096, 2, 1), "c8")
    sharp[2048] = 100
    path = chime_frb.beamformed(
        tmp_path / "a.h5", sharp + 1e-3, [512], conjugate_beamform=conjugate_beamform
    )
    with h5py.File(path, "r+") as file:
        file["tiedbeam_baseband"].attrs["DM"] = 300.0
    spectrum = np.fft.fft(read(path, "chime").values[:, 0, 0])
    delay = -np.angle(spectrum[1:] / spectrum[:-1] * -1) * 4096 / (2 * np.pi)
    # CHIME is lower sideband: these FFT frequencies are 97.7 kHz below and above 600 MHz.
    sky = 600 + np.array([-1, 1]) * 0.390625 / 4
    expected = 300 / 2.41e-4 * (sky**-2 - 600.0**-2) / 2.56e-6
    assert_allclose(delay[[1024, 3072]], expected, rtol=2e-3)


@pytest.mark.parametrize("conjugate_beamform", [0, None])
@pytest.mark.parametrize("dm", [None, 557.3])
def test_the_old_sign_gives_the_recorded_values(tmp_path, conjugate_beamform, dm):
    path = chime_frb.beamformed(
        tmp_path / "a.h5", COUNTS, IDS, dm=dm, conjugate_beamform=conjugate_beamform
    )
    assert_allclose(read(path, "chime").values, COUNTS, atol=1e-3)


class TestZeros:
    @pytest.mark.parametrize("dm", [None, 100.0])
    @pytest.mark.parametrize("starts", [0 * STARTS, STARTS])
    def test_padded_channels_are_missing(self, tmp_path, dm, starts):
        kept = np.r_[1:4, 7:12]
        zeros, starts = chime_frb.padded(
            COUNTS[..., kept], IDS[kept], starts[kept], IDS
        )
        nans = without(COUNTS, np.s_[..., [0, 4, 5, 6]])
        got, expected = (
            read(chime_frb.beamformed(tmp_path / name, beam, IDS, starts, dm), "chime")
            for name, beam in {"zeros.h5": zeros, "nans.h5": nans}.items()
        )
        assert np.isnan(got.values[..., 4:7]).all()
        assert_array_equal(got.values, expected.values)

    @pytest.mark.parametrize("dm", [None, 1e-9])
    @pytest.mark.parametrize("step", [400, 7])
    def test_long_runs_are_missing_however_they_are_read(self, tmp_path, step, dm):
        long = np.s_[:64, :, 1], np.s_[101:165, :, 2], np.s_[330:, :, 3], np.s_[:, 1, 4]
        beam = COUNTS.copy()
        for run in (*long, np.s_[100:163, :, 5]):
            beam[run] = 0
        path = chime_frb.beamformed(tmp_path / "a.h5", beam, IDS)
        if dm:
            with h5py.File(path, "r+") as file:
                file["tiedbeam_baseband"].attrs["DM"] = dm
        recording = ipfb.open_spectra(path).signal.recording
        got = [
            recording.read(t, min(t + step, 400), np.arange(2), np.arange(12))
            for t in range(0, 400, step)
        ]
        assert_allclose(np.vstack(got), without(beam, *long), atol=1e-3)

    @random_numbers
    @pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")
    def test_padded_channels_have_no_weight(self, tmp_path):
        beam = COUNTS.copy()
        beam[..., 4:8] = 0
        path = chime_frb.beamformed(tmp_path / "a.h5", beam, IDS)
        fine = ipfb.Rechannelize(ipfb.InversePFB(path), 1)
        written = ipfb.write(fine, tmp_path / "out.h5", average=100)
        assert written.missing == pytest.approx(1 / 3, abs=0.05)
        with h5py.File(tmp_path / "out.h5") as file:
            assert file["weight"][:, 5:7].max() < 0.01


class TestSplitFiles:
    SHARES = (np.s_[8:], np.s_[:3], np.s_[3:8])

    def split(self, folder, shares=SHARES, starts=STARTS, **options):
        return [
            chime_frb.beamformed(
                folder / f"{n}.h5", COUNTS[..., k], IDS[k], starts[k], **options
            )
            for n, k in enumerate(shares)
        ]

    @pytest.mark.parametrize(
        "shares", [SHARES, [np.s_[1::2], np.s_[::2]], [[k] for k in range(12)]]
    )
    @pytest.mark.parametrize("starts", [0 * STARTS, STARTS, 20 * STARTS])
    def test_they_open_as_the_whole_file(self, tmp_path, shares, starts):
        options = {"dm": 20.0, "conjugate_beamform": None}
        path = chime_frb.beamformed(tmp_path / "a.h5", COUNTS, IDS, starts, **options)
        whole = ipfb.open_spectra(path)
        parts = ipfb.open_spectra(self.split(tmp_path, shares, starts, **options))
        assert parts.start_time == whole.start_time
        assert_array_equal(parts.frequency, whole.frequency)
        assert_array_equal(parts.signal.recording.stored, whole.signal.recording.stored)
        assert_array_equal(pickle.loads(pickle.dumps(parts)).read(), whole.read())

    @random_numbers
    def test_they_are_dedispersed_as_the_whole_file(self, tmp_path):
        path = chime_frb.beamformed(tmp_path / "a.h5", COUNTS, IDS, STARTS)
        sweep = {"dm": 7, "reference_frequency": 800 * u.MHz}
        whole, parts = (
            ipfb.Rechannelize(ipfb.InversePFB(names, verify=False), 2, **sweep)
            for names in (path, self.split(tmp_path))
        )
        assert parts.start_time == whole.start_time
        assert_array_equal(parts.read(), whole.read())

    def test_their_counts_align_them_and_their_clocks_must_agree(self, tmp_path):
        names = self.split(tmp_path)
        expected = read(names, "chime").values
        with h5py.File(names[0], "r+") as file:
            file["time0"]["ctime_offset"] += 1e-9
        assert_array_equal(read(names, "chime").values, expected)
        with h5py.File(names[0], "r+") as file:
            file["time0"]["ctime_offset"] += 2.56e-6
        with pytest.raises(ValueError, match=r"0.h5.*disagree by 1 spectra"):
            read(names, "chime")

    def test_another_event_is_refused(self, tmp_path):
        names = self.split(tmp_path)
        self.split(tmp_path, self.SHARES[:1], event_id=2)
        with pytest.raises(ValueError, match=r"0.h5.*event_id \(2 against 1\)"):
            read(names, "chime")

    def test_another_pointing_is_refused(self, tmp_path):
        names = self.split(tmp_path)
        for name, ra in zip(names, (10.0, 10.0, 11.0), strict=True):
            with h5py.File(name, "r+") as file:
                file["tiedbeam_locations"] = np.array(
                    [(ra, 50)] * 2, [("ra", "f8"), ("dec", "f8")]
                )
        with pytest.raises(ValueError, match=r"2.h5.*pointing"):
            read(names, "chime")

    def test_a_channel_in_two_files_is_refused(self, tmp_path):
        with pytest.raises(ValueError, match=r"1.h5.*does not continue"):
            read(self.split(tmp_path, [np.s_[:7], np.s_[6:]]), "chime")


@pytest.mark.parametrize(
    ("serials", "telescope"),
    [
        (["FCC000000", "FCC000001"], "CHIME"),
        (["", "FCA000001"], "KKO"),
        (["FCB000000"], "GBO"),
        (["FCC000000", "FCA000000"], None),
        (["XYZ000000"], None),
        (None, None),
    ],
)
def test_the_serials_name_the_telescope(tmp_path, serials, telescope):
    path = chime_frb.beamformed(tmp_path / "a.h5", COUNTS, IDS, serials=serials)
    assert ipfb.open_spectra(path).telescope == telescope
