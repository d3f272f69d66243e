"""MWA VCS files. No real one is at hand, so they are built and emulated."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from builders import counts, opened, save, seconds
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward
from stations import MWA_OBSID, mwa, mwa_fine_channels, mwa_name

import baseband_ipfb as ipfb
from baseband_ipfb import PFB
from baseband_ipfb.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*Taking it as cut short")

GPS = Time(MWA_OBSID, format="gps")
#: From the coarse channel's units to those of the preset's window.
SCALE = 117964 / 2**14 / 128


def one_input(path, codes, place):
    """Write a file in which one input has these bytes, and the others are dead."""
    with path.open("wb") as file:
        for piece in np.array_split(codes, 20):
            block = np.zeros((*piece.shape, 256), np.uint8)
            block[..., place] = piece
            file.write(block.data)
    return path


def test_values_frequencies_and_time(tmp_path, rng):
    spectra = counts(rng, (20, 256, 128))
    spectra[5:8, 64:128] = 0  # A board's packets were lost.
    path = save(tmp_path / mwa_name(3, coarse=109), mwa(spectra))
    with pytest.warns(UserWarning, match="cut short after 20 spectra"):
        fh = ipfb.open_spectra(path)
    spectra[5:8, 64:128] = np.nan
    assert_array_equal(fh.read(), spectra)
    assert_allclose(fh.frequency.to_value(u.MHz), 138.88 + 0.01 * np.arange(128))
    assert seconds(fh.start_time, GPS) == pytest.approx(3 - 650e-6, abs=1e-10)
    assert (fh.sample_rate, fh.telescope) == (10 * u.kHz, "MWA")
    picked = ipfb.open_spectra(path, subset=([200, 70], slice(60, 70)))
    assert_array_equal(picked.read(), spectra[:, [200, 70], 60:70])


def test_the_real_part_is_in_the_low_nibble(tmp_path):
    path = save(tmp_path / mwa_name(), [b"\x0b\x30\x55\x7a" * 8192])
    assert ipfb.open_spectra(path).read()[0, :4, 0].tolist() == [
        -5,
        3j,
        5 + 5j,
        -6 + 7j,
    ]


def test_seconds_join_in_any_order(tmp_path, rng):
    spectra = counts(rng, (2, 10, 256, 128))
    paths = [save(tmp_path / mwa_name(2 * i), mwa(spectra[i])) for i in (1, 0)]
    fh = ipfb.open_spectra(paths, subset=7)
    expected = np.full((20010, 128), np.nan, np.complex64)
    expected[:10], expected[20000:] = spectra[:, :, 7]
    assert_array_equal(fh.read(), expected)
    other = save(tmp_path / mwa_name(1, coarse=124), mwa(spectra[0]))
    with pytest.raises(ValueError, match="another observation or coarse channel"):
        ipfb.open_spectra([*paths, other])


def test_a_pulse_is_on_true_time(tmp_path, rng):
    x = counts(rng, (1536 + 128 * 200,), rms=1.8).astype(complex)
    x[1536 + 12800] += 40j  # 10 ms after the second.
    taps = np.round(117964 * PFB.preset("mwa-fine").window.ravel())[::-1]
    spectra = mwa_fine_channels(x, taps)[:, None].repeat(256, 1)
    fh = opened(save(tmp_path / mwa_name(), mwa(spectra)), subset=0)
    assert (fh.sample_rate, fh.frequency) == (1.28 * u.MHz, 157.44 * u.MHz)
    samples = fh.read() / SCALE
    fh.seek(abs(samples).argmax())
    assert seconds(fh.time, GPS) == pytest.approx(0.01, abs=1e-10)
    assert np.angle(samples[fh.tell()]) == pytest.approx(np.pi / 2, abs=0.2)
    with pytest.raises(ValueError, match="would move it off true time"):
        opened(tmp_path / mwa_name(), stamp="end")


def test_the_emulated_second(data, tmp_path):
    emulated = np.load(data / "mwa/mwa_synthetic_fpga.npz")
    path = one_input(tmp_path / mwa_name(), emulated["bytes"], 37)
    fh = opened(path, "mwa-fine", subset=37)
    assert fh.shape == (1_280_000,)
    assert seconds(fh.start_time, GPS) == pytest.approx(-650e-6, abs=1e-10)
    # The emulation's input begins with the first window, 1536 samples before the second.
    truth = (emulated["coarse"] @ [1, 1j])[1536 - 832 :][:1_280_000]
    error = np.mean(abs(fh.read() / SCALE - truth) ** 2) / np.mean(abs(truth) ** 2)
    path.unlink()
    assert error < 0.045


def test_the_loss_is_below_that_of_the_mirror_filter(rng):
    """By the measure of McSweeney et al. (2020), and at the level of their data."""
    x = counts(rng, (128 * 4012,), rms=np.sqrt(6.7 / 2), limit=15).astype(complex)
    window = PFB.preset("mwa-fine").window
    spectra = mwa_fine_channels(x, np.round(117964 * window.ravel())[::-1])
    sums, mirror = (
        np.fft.ifft(np.fft.ifftshift(spectra, -1)),
        np.zeros((4012, 128), complex),
    )
    for tap in range(12):
        mirror[tap : tap + 4000] += sums * window[tap]
    ours = ipfb.invert(spectra, "mwa-fine", channels=range(-64, 64), phi=0.24)

    def decibels(y):
        y, truth = (z.ravel()[6400:500_480].reshape(-1, 128) for z in (y, x))
        shared = abs(np.vecdot(y, truth, axis=0)) ** 2
        whole = (abs(y) ** 2).sum(0) * (abs(truth) ** 2).sum(0)
        return np.mean(10 * np.log10(whole / shared))

    assert decibels(mirror) == pytest.approx(0.42, abs=0.02)
    assert decibels(np.pad(ours, (704, 0))) == pytest.approx(0.31, abs=0.02)


def test_metafits_labels_the_inputs(data, tmp_path, rng, capsys):
    metafits = data / f"mwa/{MWA_OBSID}.metafits"
    path = save(tmp_path / mwa_name(), mwa(counts(rng, (20, 256, 128))))
    fh, rows = opened(path, metafits=metafits), fits.getdata(metafits, "TILEDATA")
    for row in rows:
        place = row["VCSOrder"]
        assert fh.polarization[place] == row["Pol"]
        assert fh.header0["tiles"][place] == row["TileName"]
        assert fh.header0["flagged"][place] == row["Flag"]
    assert fh.source == "FDS_DEC-26.7_121"
    assert fh.coordinates.dec.deg == pytest.approx(-26.634031)
    assert (
        main(["info", str(path), "--metafits", str(metafits), "--inputs", "4,0"]) == 0
    )
    assert "FDS_DEC" in capsys.readouterr().out
    with pytest.raises(ValueError, match="data are channel 133 of 1101503312"):
        opened(path.rename(tmp_path / mwa_name(coarse=133)), metafits=metafits)


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [
        (mwa_name(), 32767, "it has 32767 bytes, and a second of 256 inputs"),
        (mwa_name(), 327_680_001, "pass the observation's metafits"),
        (mwa_name(coarse=256), 32768, "channels 0 to 255"),
        ("1101503312_0000000000_ch123.dat", 32768, "GPS second 0"),
        ("1101503312_9999999999_ch123.dat", 32768, "GPS second 9999999999"),
    ],
)
def test_absurd_names_and_sizes(tmp_path, name, size, message):
    with (tmp_path / name).open("wb") as file:
        file.truncate(size)
    with pytest.raises(ValueError, match=message):
        ipfb.open_spectra(tmp_path / name)


def test_metafits_that_are_wrong_or_out_of_place(tmp_path):
    path = save(tmp_path / mwa_name(), [bytes(32768)])
    fits.PrimaryHDU().writeto(tmp_path / "image.fits")
    for wrong in (save(tmp_path / "text", [b"x" * 2880]), tmp_path / "image.fits"):
        with (
            pytest.raises(ValueError, match="not an MWA metafits file"),
            warnings.catch_warnings(action="ignore"),
        ):
            ipfb.open_spectra(path, metafits=wrong)
    with pytest.raises(ValueError, match="only for opening MWA"):
        ipfb.open_spectra(np.ones((4, 128), complex), metafits=path)


def test_an_array_is_not_shifted_by_half_the_band_unsaid(rng):
    x = counts(rng, (128 * 211,), rms=100, limit=999)
    spectra = forward(x, PFB.preset("mwa-fine").window)
    with pytest.warns(UserWarning, match=r"pass channels=range\(-64, 64\)"):
        usual = ipfb.invert(spectra, "mwa-fine")
    beam = np.fft.fftshift(spectra, -1)
    assert_array_equal(ipfb.invert(beam, "mwa-fine", channels=range(-64, 64)), usual)
    assert np.var(usual - x[704:-704]) < 0.05 * np.var(x)
