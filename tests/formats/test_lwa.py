"""LWA dumps: real ones against LSL's values, and built ones for what those cannot show."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from builders import UNIX, counts, opened, save, seconds
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward
from stations import LWA_TAG, lwa

import baseband_ipfb as ipfb
from baseband_ipfb import PFB
from baseband_ipfb.formats import lwa as reader

NDP, ADP = 196e6 / 8192, 25e3
RUNS = [*range(640, 664), *range(2176, 2188)]
REAL = {
    "tbf-test": (ADP, "2015-11-13T00:59:22.000000000"),
    "tbf-mini-test": (NDP, "2024-04-29T21:55:29.999997388"),
    "tbx-test": (NDP, "2024-06-27T17:32:26.999975184"),
}


@pytest.fixture
def spectra(rng):
    return counts(rng, (300, 4, 2, len(RUNS)))


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(reader, "BATCH", 50)


@pytest.mark.filterwarnings("ignore:.*are not whole frames")
@pytest.mark.parametrize("pfb", [None, "lwa"])
@pytest.mark.parametrize("name", REAL)
def test_real_files_equal_lsl(data, name, pfb):
    lsl, (width, start) = np.load(data / f"lwa/{name}.lsl.npz"), REAL[name]
    fh = ipfb.open_spectra(data / f"lwa/{name}.dat", pfb)
    assert_array_equal(fh.read(), lsl["spectra"], strict=True)
    assert_array_equal(fh.frequency.to_value(u.Hz), lsl["channels"] * width)
    assert (fh.sample_rate, fh.sideband) == (width * u.Hz, 1)
    second, ticks = divmod(int(lsl["timetag"]), 196_000_000)
    whole = Time(second, format="unix")
    assert seconds(fh.start_time, whole) == pytest.approx(ticks / 196e6, abs=1e-10)
    assert fh.start_time.isot == start
    assert fh.polarization[-1].ravel().tolist() == ["X", "Y"]


@pytest.mark.parametrize(
    ("kind", "ticks"), [(1, 7840), (5, 8192), (8, 8192), (8, 7840)]
)
@pytest.mark.parametrize("length", [1, 300])
def test_the_frames_tell_the_grid(tmp_path, spectra, kind, ticks, length):
    tag = UNIX * 196_000_000 // ticks * ticks + ticks
    path = save(tmp_path / "a", lwa(spectra[:length], RUNS, kind, tag, ticks))
    fh = ipfb.open_spectra(path, "lwa")
    assert_array_equal(fh.read(), spectra[:length])
    assert_allclose(fh.frequency.to_value(u.Hz), np.multiply(RUNS, 196e6 / ticks))
    expected = (tag - UNIX * 196_000_000) / 196e6
    assert seconds(fh.start_time) == pytest.approx(expected, abs=1e-10)


@pytest.mark.usefixtures("small_batches")
def test_unsorted_lost_and_repeated_frames(tmp_path, rng, spectra):
    frames = lwa(spectra, RUNS)
    # One server lags the others by 30 spectra, and all frames jostle.
    time, slot = np.divmod(np.arange(len(frames)), 3)
    order = np.argsort(time + 30 * (slot == 2) + rng.uniform(0, 20, len(frames)))
    lost = [*rng.choice(range(9, 890), 40), *range(300, 390)]
    kept = [frames[i] for i in order if i not in lost]
    kept.insert(500, kept[495])
    for i in lost:
        spectra[i // 3, ..., i % 3 * 12 :][..., :12] = np.nan
    fh = ipfb.open_spectra(save(tmp_path / "a", kept))
    recording = pickle.loads(pickle.dumps(fh.signal.recording))
    everything = (np.arange(8), np.arange(36))
    pieces = [recording.read(t, t + 4, *everything) for t in range(0, 300, 4)]
    assert_array_equal(np.concatenate(pieces).reshape(spectra.shape), spectra)
    assert_array_equal(fh.read(), spectra)


@pytest.mark.usefixtures("small_batches")
def test_frames_too_far_out_of_order_are_reported(tmp_path, spectra):
    frames = lwa(spectra, RUNS)
    path = save(
        tmp_path / "a", frames[:90] + frames[96:700] + frames[90:96] + frames[700:]
    )
    spectra[30:32] = np.nan
    with pytest.warns(UserWarning, match="more than 64 spectra out of order"):
        assert_array_equal(ipfb.open_spectra(path).read(), spectra)


def test_a_file_whose_time_restarts_is_refused(tmp_path, spectra, small_batches):
    frames = lwa(spectra, RUNS)
    with pytest.raises(ValueError, match="run backwards"):
        ipfb.open_spectra(save(tmp_path / "a", frames[450:] + frames[:450]))


def test_junk_at_both_ends(tmp_path, spectra, small_batches):
    frames = lwa(spectra, RUNS)
    beam = b"\xde\xc0\xde\x5c\x09" + bytes(4123)
    path = save(tmp_path / "a", [beam, *frames, bytes(200 * len(frames[0]) + 7)])
    with pytest.warns(UserWarning, match="4128 bytes .* 7 at the end.* 200 damaged"):
        assert_array_equal(ipfb.open_spectra(path).read(), spectra)


def test_files_join_in_time_and_in_frequency(tmp_path, spectra):
    paths = [
        save(
            tmp_path / f"{t}_{k.start}",
            lwa(spectra[t : t + 140, ..., k], RUNS[k], tag=LWA_TAG + 8192 * t),
        )
        for t in (160, 0)
        for k in (slice(24, 36), slice(0, 24))
    ]
    fh = ipfb.open_spectra(paths)
    spectra[140:160] = np.nan
    assert_array_equal(fh.read(), spectra)
    assert_array_equal(fh.frequency.to_value(u.Hz), np.multiply(RUNS, NDP))
    both = save(tmp_path / "both", lwa(spectra[:9], RUNS))
    with pytest.raises(ValueError, match="share some channels but not all"):
        ipfb.open_spectra([both, paths[0]])


def test_only_the_picked_inputs_are_decoded(tmp_path, rng, monkeypatch):
    spectra = counts(rng, (40, 256, 2, 24))
    path = save(tmp_path / "a", lwa(spectra, range(1000, 1024), kind=5))
    sizes, unpacker = [], reader.unpacker

    def watched(codes, *arguments):
        sizes.append(codes[0].size)
        return unpacker(codes, *arguments)

    monkeypatch.setattr(reader, "unpacker", watched)
    fh = ipfb.open_spectra(path, subset=([255, 3], 1))
    assert_array_equal(fh.read(), spectra[:, [255, 3], 1])
    assert set(sizes) == {2 * 24}


@pytest.mark.parametrize("band", ["recorded", (28.8 * u.MHz, 29.2 * u.MHz)])
def test_a_tone_in_one_of_two_runs_keeps_its_frequency_and_phase(tmp_path, rng, band):
    pfb, bins = PFB.preset("lwa"), [*range(1101, 1113), *range(1200, 1224)]
    n = np.arange(203 * 8192) - 3 * 8192 // 2
    tone = 1210.3 * NDP
    x = rng.standard_normal(len(n)) + 0.03 * np.cos(2 * np.pi * tone * n / 196e6 + 1)
    spectra = forward(x[:, None], pfb.window)[..., bins] / 25
    codes = spectra.real.round().clip(-7, 7) + 1j * spectra.imag.round().clip(-7, 7)
    frames = lwa(np.stack([codes, codes], 2), bins)
    fh = opened(save(tmp_path / "a", frames), subset=0, band=band)
    t = np.arange(fh.shape[0]) / fh.sample_rate.to_value(u.Hz)
    mixed = fh.read() * np.exp(-2j * np.pi * (tone - fh.frequency.to_value(u.Hz)) * t)
    # The noise in this mean is 1/√(200·8192), or 5% of the tone's half amplitude.
    assert 25 * mixed.mean() == pytest.approx(0.015 * np.exp(1j), rel=0.2)


@pytest.mark.parametrize(
    ("at", "value", "message"),
    [
        (16, b"\xff\xff", "claims 65535 stands and 12 channels"),
        (18, b"\0\0", "claims 4 stands and 0 channels"),
        (16, b"\0\5", "no frames of that size follow"),
        (12, b"\x7f\xff\xff\xff", "channels below 4096"),
        (20, b"\x7f", "a date after 2001"),
        (20, b"\xff", "a date after 2001"),
    ],
)
def test_absurd_headers(tmp_path, spectra, at, value, message):
    frames = [f[:at] + value + f[at + len(value) :] for f in lwa(spectra, RUNS)]
    with pytest.raises(ValueError, match=message):
        ipfb.open_spectra(save(tmp_path / "a", frames))


@pytest.mark.usefixtures("small_batches")
def test_one_short_frame_a_spectrum_with_a_long_gap(tmp_path, rng):
    spectra = counts(rng, (2000, 4, 2, 8))
    frames = lwa(spectra, range(900, 908), per_frame=8)
    path = save(tmp_path / "a", frames[:120] + frames[1890:])
    spectra[120:1890] = np.nan
    assert_array_equal(ipfb.open_spectra(path).read(), spectra)
