"""Reading VDIF, as it is written and as it arrives."""

import io

import astropy.units as u
import baseband
import baseband.data
import builders
import numpy as np
import pytest
from builders import counts, flagged, opened, random_numbers, save, seconds
from numpy.testing import assert_allclose, assert_array_equal
from reference import mismatch

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, MissingDataWarning, open_spectra
from baseband_ipfb.formats.vdif.layout import Words
from baseband_ipfb.formats.vdif.reader import Framing

RATE = {"sample_rate": 390625 * u.Hz}


@pytest.fixture
def spectra(rng):
    return counts(rng, (60, 2, 1024))


def read(tmp_path, frames):
    return open_spectra(save(tmp_path / "a.vdif", frames), "chime").read()


@pytest.mark.filterwarnings("ignore:.*without leap seconds")
def test_the_real_aro_sample():
    name = baseband.data.SAMPLE_AROCHIME_VDIF
    spectra = open_spectra(name, "aro").read()
    with baseband.open(name, **RATE) as fh:
        assert_allclose(spectra, 2.95j * fh.read().conj(), atol=1e-6)
    assert_array_equal(abs(spectra[..., 0].real), 7)  # The DC channel must be real.
    with opened(name, "aro") as fh:
        assert fh.start_time.isot == "2016-04-22T08:45:31.788759040"
        assert mismatch(fh.read(), ipfb.invert(spectra, "aro")) == 0
        assert fh.shape == (5 * 2048, 2)


def test_chime_has_the_real_part_high_unless_told_otherwise(tmp_path, spectra):
    path = save(tmp_path / "a.vdif", builders.vdif(spectra, chime=False))
    assert_array_equal(open_spectra(path, "chime", conjugate=False).read(), spectra)
    assert_array_equal(read(tmp_path, builders.vdif(spectra)), spectra)


@pytest.mark.parametrize("bps", [1, 2, 4, 8])
@pytest.mark.parametrize("edv", [False, 0, 1])
def test_bulk_decoding_equals_basebands(rng, tmp_path, bps, edv):
    path, shape = (
        tmp_path / "a.vdif",
        {"nthread": 3, "nchan": 8, "samples_per_frame": 20},
    )
    start = builders.START + 0.98 * u.s
    with baseband.open(
        path,
        "ws",
        format="vdif",
        edv=edv,
        bps=bps,
        complex_data=True,
        time=start,
        sample_rate=2 * u.kHz,
        **shape,
    ) as fw:
        fw.write(counts(rng, (200, 3, 8)) / 2)
    with baseband.open(path, sample_rate=2 * u.kHz) as fh, open_spectra(path) as ours:
        assert_array_equal(ours.read(), fh.read())
        assert (ours.sample_rate, seconds(ours.start_time)) == (
            2 * u.kHz,
            pytest.approx(0.98),
        )


@random_numbers
def test_invalid_frames_with_wrong_times(tmp_path, spectra):
    frames = builders.vdif(spectra)
    frames[40:50] = map(flagged, frames[40:50])
    spectra[20:25] = np.nan
    assert_array_equal(read(tmp_path, frames), spectra)
    fh = opened(tmp_path / "a.vdif", "chime")
    with pytest.warns(MissingDataWarning, match="12:00:00.000051200") as caught:
        pieces = [fh.read(2048) for _ in range(60)]
    assert [each.category for each in caught].count(MissingDataWarning) == 1
    assert_array_equal(np.vstack(pieces), ipfb.invert(spectra, "chime"))
    fh.seek(22 * 2048)
    assert (fh.excess_error(1) > 0.9).all()
    fh.verify = True
    with pytest.raises(ValueError, match="data are missing"):
        fh.read(1)


@pytest.mark.parametrize("which", [slice(0, 6), slice(-6, None)])
def test_invalid_frames_at_an_end_keep_their_place(tmp_path, spectra, which):
    frames = builders.vdif(spectra, first=100)
    frames[which] = map(flagged, frames[which])
    spectra.reshape(120, -1)[which] = np.nan
    assert_array_equal(read(tmp_path, frames), spectra)
    assert seconds(opened(tmp_path / "a.vdif", "chime").start_time) == pytest.approx(
        256e-6
    )


def test_absent_late_and_repeated_frames(tmp_path, spectra):
    frames = builders.vdif(spectra, first=390600)
    frames[10], frames[17] = frames[17], frames[10]
    frames.insert(100, frames[99])
    del frames[61:80]
    spectra.reshape(120, -1)[61:80] = np.nan
    assert_array_equal(read(tmp_path, frames), spectra)


def test_a_corrupt_last_header(tmp_path, spectra):
    frames = builders.vdif(spectra[:, :1])
    frames[-1] = b"\xa5" * 32 + frames[-1][32:]
    with pytest.warns(UserWarning, match="1056 at the end"):
        assert_array_equal(read(tmp_path, frames), spectra[:-1, 0])


def test_a_thread_that_starts_late(rng, tmp_path):
    spectra = counts(rng, (20, 4, 1024))
    frames = builders.vdif(spectra)
    del frames[5], frames[1]
    spectra[:2, 1] = np.nan
    assert_array_equal(read(tmp_path, frames), spectra)


def test_bytes_lost_between_frames_cost_one_frame(tmp_path, spectra):
    frames = builders.vdif(spectra)
    frames[51] = frames[51][:500]
    with (
        pytest.warns(UserWarning),
        open_spectra(save(tmp_path / "a.vdif", frames), "chime") as fh,
    ):
        found = fh.read()
    lost = np.isnan(found)
    assert lost[25, 1].all()
    assert lost.sum() == 1024
    assert_allclose(found[~lost], spectra[~lost], atol=1e-6)


def test_an_open_file_and_a_template(tmp_path, spectra):
    frames = builders.vdif(spectra)
    with open_spectra(io.BytesIO(b"".join(frames)), "chime", raw_format="vdif") as fh:
        assert_allclose(fh.read(), spectra, atol=1e-6)
    for number in range(2):
        save(tmp_path / f"{number}.vdif", frames[60 * number :][:60])
    with (tmp_path / "0.vdif").open("rb") as file:
        assert_array_equal(open_spectra(file, "chime").read(), spectra[:30])
    assert_array_equal(open_spectra(tmp_path.glob("*.vdif"), "chime").read(), spectra)
    assert_array_equal(
        open_spectra(tmp_path / "{file_nr}.vdif", "chime").read(), spectra
    )


def test_lists_in_any_order_with_gaps(tmp_path, spectra):
    frames = builders.vdif(spectra)
    pieces = {"a": frames[81:], "b": frames[:40], "c": frames[50:81]}
    paths = [save(tmp_path / name, piece) for name, piece in pieces.items()]
    spectra[20:25] = np.nan
    assert_array_equal(open_spectra(paths, "chime").read(), spectra)
    with pytest.raises(ValueError, match="overlaps"):
        open_spectra([*paths, paths[0]], "chime")
    other = save(tmp_path / "d", builders.vdif(spectra[:9, :1], first=60))
    with pytest.raises(ValueError, match=r"d: it differs from .* in input_shape"):
        open_spectra([*paths, other], "chime")


def test_a_short_file_needs_its_rate(rng, tmp_path):
    path = save(
        tmp_path / "a.vdif", builders.vdif(counts(rng, (2500, 1, 8)), per_frame=125)
    )
    with pytest.raises(ValueError, match="Pass sample_rate"):
        opened(path, PFB(16))
    assert opened(path, PFB(16), **RATE).sample_rate == 6.25 * u.MHz
    with pytest.raises(ValueError, match="right sample_rate"):
        opened(path, PFB(16), sample_rate=1 * u.kHz)


def test_an_explicit_rate_overrules_an_extended_header(rng, tmp_path):
    frames = builders.vdif(counts(rng, (50, 1, 8)), 781250, 5, first=500)
    rate = (1 << 24 | 781).to_bytes(4, "little") + bytes.fromhex(
        "edfeabac"
    )  # Whole kHz.
    path = save(
        tmp_path / "a.vdif", [frame[:16] + rate + frame[24:] for frame in frames]
    )
    assert open_spectra(path).sample_rate == 781 * u.kHz
    fh = open_spectra(path, sample_rate=781250 * u.Hz)
    assert (fh.sample_rate, seconds(fh.start_time)) == (
        781250 * u.Hz,
        pytest.approx(640e-6),
    )


@random_numbers
def test_channels_spread_over_threads(rng, tmp_path):
    spectra = counts(rng, (20, 2, 1024))
    # 256 threads, each with four channels of two polarizations.
    stored = spectra.swapaxes(1, 2).reshape(20, 256, 4, 2)
    ih = builders.stream(stored, 390625 * u.Hz)
    fh = ipfb.InversePFB(ih, "chime", channel_axis=(1, 2))
    assert_array_equal(fh.read(), ipfb.invert(spectra, "chime"))
    assert fh.ih.frequency.shape == (1024,)
    with pytest.raises(
        ValueError, match=r"2 channels.*\(time, 256, 4, 2\).*channel_axis"
    ):
        ipfb.InversePFB(ih, "chime")


@random_numbers
def test_the_step_comes_from_the_format(rng, tmp_path):
    spectra = counts(rng, (200, 2, 32), rms=1.6)
    pfb = PFB(64)
    vdif = save(tmp_path / "a", builders.vdif(spectra, chime=False))
    guppi = save(tmp_path / "b", builders.guppi(spectra, 100, OBSFREQ=None))
    phi = opened(vdif, pfb, **RATE).phi
    assert phi == opened(guppi, pfb).phi
    assert phi == pytest.approx(0.895 / 12**0.5 / 1.6, rel=0.03)
    # The default's solver depends on the bit depth, so the scales are compared with one filter.
    four, eight = opened(vdif, pfb, phi=phi, **RATE), opened(guppi, pfb, phi=phi)
    assert mismatch(2.95 * four.read(), eight.read()) < 1e-11


def test_real_vdif_is_refused():
    with pytest.raises(ValueError, match="samples are real"):
        opened(baseband.data.SAMPLE_VDIF, "chime")


@pytest.mark.parametrize("word", range(4))
@pytest.mark.parametrize("frame", [0, 1, 2, 61, 118, 119])
def test_the_quick_look_at_headers_passes_no_damage(spectra, word, frame):
    frames = np.frombuffer(b"".join(map(bytes, builders.vdif(spectra))), "u1").reshape(
        120, -1
    )
    framing = Framing("a", Words(frames[:1]), 1, 390625, np.arange(2))
    for first in 0, 1:
        expected = framing.stamps(frames[first:]).leading(1, 2)
        assert framing.leading(frames[first:]) == expected is not None
    for bit in range(32):
        damaged = frames.copy()
        damaged.view("<u4")[frame, word] ^= 1 << bit
        assert framing.leading(damaged) is None
