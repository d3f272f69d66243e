"""VDIF for correlators."""

from fractions import Fraction

import astropy.units as u
import baseband
import builders
import decoders
import numpy as np
import pytest
from builders import START, opened, save, seconds
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, four_bit, mismatch, noise
from scenes import FIRST, observed

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, MissingDataWarning, write

pytestmark = pytest.mark.filterwarnings("ignore:.*times the power")


def two_bit_limit(rng, rho):
    a, b = noise(rng, (2, 10**6))
    pair = (
        np.sign(x) * np.where(abs(x) > 0.98, 3.3359, 1)
        for x in (a, rho * a + (1 - rho**2) ** 0.5 * b)
    )
    return np.corrcoef(*pair)[0, 1]


@pytest.mark.parametrize("delay", [1.2837e-6, -3.3 / 32e6])
def test_two_stations_give_fringes(rng, tmp_path, delay):
    """The second hears the sky ``delay`` later, and starts later in the same second."""
    size, firsts, rho = 2048 * 2304, (390000, 390117), 0.5
    sky = 800e6 - np.fft.rfftfreq(size, 1 / 800e6)  # The band is lower sideband.
    common, files = np.fft.rfft(noise(rng, size)), []
    for name, first, tau in zip("ab", firsts, (0, delay), strict=True):
        x = np.fft.irfft(common * np.exp(2j * np.pi * sky * tau))
        x = rho**0.5 * x + (1 - rho) ** 0.5 * noise(rng, size)
        spectra = forward(x[(first - firsts[0]) * 2048 :, None], PFB(2048).window)[
            ..., :1024
        ]
        source = save(tmp_path / name, builders.vdif(four_bit(spectra)[0], first=first))
        write(
            opened(source, "chime"),
            tmp_path / f"{name}.vdif",
            bands=[(601, 617) * u.MHz],
        )
        files.append(decoders.vdif(tmp_path / f"{name}.vdif"))

    a, b = files
    assert (a.rate, b.rate, a.header[0, 0, 3] >> 26) == (32e6, 32e6, 1)
    skip = int((b.start - a.start) * a.rate)
    x, y = a.data[skip:, 0, 0][:131072], b.data[:131072, 0, 0]
    cross = np.fft.rfft(y) * np.fft.rfft(x).conj() / (x.std() * y.std() * len(x))
    sky = 601e6 + np.fft.rfftfreq(len(x), 1 / 32e6)
    trials = delay + np.linspace(-20e-9, 20e-9, 161)
    fringes = np.array(
        [np.mean(cross * np.exp(2j * np.pi * sky * tau)) for tau in trials]
    )
    # The signal-to-noise ratio is 160: 0.2 ns of delay and 0.4° of phase.
    assert trials[abs(fringes).argmax()] == pytest.approx(delay, abs=1e-9)
    assert np.angle(fringes[80], deg=True) == pytest.approx(0, abs=1.5)
    assert abs(fringes[80]) == pytest.approx(two_bit_limit(rng, rho), rel=0.03)


@pytest.mark.parametrize("recorded", [1, -1])
@pytest.mark.parametrize("sideband", [1, -1])
@pytest.mark.parametrize("start", [0.4e-3, 0.99912345678])
def test_the_mixer_is_referred_to_the_utc_second(tmp_path, recorded, sideband, start):
    edge, tone = 608e6 - 16e6 * recorded, 605.123e6
    pfb = PFB(128, frequency=edge * u.Hz, sideband=recorded)
    t = start + (np.arange(128 * 3003) - 192) / 64e6
    x = np.cos(2 * np.pi * (tone - edge) * t + 0.4)
    timing = {"sample_rate": 0.5 * u.MHz, "start_time": START + start * u.s}
    stream = ipfb.InversePFB(forward(x, pfb.window), pfb, phi=0.003, **timing)
    band = (603.001, 607.001) * u.MHz
    write(stream, tmp_path / "a.vdif", bands=band, bps=8, sideband=sideband, scale=2)
    found = decoders.vdif(tmp_path / "a.vdif")
    t = float(found.start) + np.arange(len(found.data)) / found.rate
    expected = 71 * np.cos(
        2 * np.pi * (tone - band[::sideband][0].to_value(u.Hz)) * t + 0.4
    )
    assert mismatch(found.data[9000:-9000, 0, 0], expected[9000:-9000]) < 1e-4


def test_trimming_to_a_frame_moves_the_stamp(rng, tmp_path):
    t = 0.4e-3 + np.arange(40000) / 2e6
    x = np.cos(2 * np.pi * 3e5 * t) * np.exp(-(((t - 0.01) / 1e-4) ** 2))
    stream = builders.stream(x, 2 * u.MHz, START + 0.4 * u.ms)
    written = write(stream, tmp_path / "a.vdif", samples_per_frame=2000, bps=8, scale=3)
    found = decoders.vdif(tmp_path / "a.vdif")
    assert found.start == Fraction(1, 1000)
    assert u.allclose(written.trimmed, [0.6, 0.4] * u.ms)
    assert_allclose(found.data.ravel(), 106.5 * x[1200:-800], atol=0.6)


def test_frames_are_legal_or_refused(rng, tmp_path):
    stream = builders.stream(noise(rng, 10**5), 390625 * u.Hz)
    with pytest.raises(ValueError, match=r"32768.*nearest that work are \[\d+"):
        write(stream, tmp_path / "a.vdif", samples_per_frame=32768)
    written = write(stream, tmp_path / "a.vdif")
    found = decoders.vdif(tmp_path / "a.vdif")
    assert written.sample_rate == found.rate * u.Hz == 384 * u.kHz
    assert 8 * (found.header[0, 0, 2] & 0xFFFFFF) <= 5032


@pytest.mark.parametrize("bps", [1, 2, 4, 8])
def test_baseband_reads_threads_of_bands_and_inputs(tmp_path, bps):
    bands, path = [(610, 614) * u.MHz, (602, 606) * u.MHz], tmp_path / "a.vdif"
    written = write(observed(-1), path, bands=bands, bps=bps, station="Ar")
    found = decoders.vdif(path)
    with baseband.open(path) as fh:
        data = fh.read()
        assert (fh.shape, fh.sample_rate, fh.header0.station) == (
            written.shape,
            8 * u.MHz,
            "Ar",
        )
        assert seconds(fh.start_time) == pytest.approx(found.start, abs=1e-9)
    assert np.corrcoef(data.ravel(), found.data.ravel())[0, 1] > 0.9999
    lines = abs(np.fft.rfft(data, axis=0))
    assert_array_equal(lines.max(0) > 10 * lines.mean(0), [False, False, False, True])
    if bps == 2:
        assert_allclose(np.mean(abs(data) > 2, axis=0), 0.32, atol=0.02)


def test_frames_with_missing_data_are_invalid(tmp_path):
    lost = (np.r_[0:30, 1000:1010], 1)
    with pytest.warns(MissingDataWarning, match="flagged invalid"):
        write(observed(lost=lost), tmp_path / "a.vdif", samples_per_frame=3200)
    found = decoders.vdif(tmp_path / "a.vdif")
    t = (
        float(found.start)
        + np.flatnonzero(np.isnan(found.data[:, 1])) / found.rate
        - FIRST
    )
    assert found.start >= FIRST + 60e-6
    assert np.isfinite(found.data[:, 0]).all()
    assert 1.9e-3 < t[0] <= 2e-3
    assert 2.02e-3 <= t[-1] < 2.12e-3


@pytest.mark.parametrize("low", [602, 602.000137])
def test_nan_spoils_only_its_own_frames_of_resampled_bands(rng, tmp_path, low):
    """The first bands begin on a bin of the transform, and the others need a mixer."""
    bands = [(low + 4 * k, low + 4 * k + 4) * u.MHz for k in (0, 1)]
    options = {"bands": bands, "bps": 8, "scale": 1, "samples_per_frame": 800}
    x = noise(rng, (128000, 2)).astype("f4")
    sky = {"frequency": 600 * u.MHz, "sideband": 1}
    write(builders.stream(x, 32 * u.MHz, **sky), tmp_path / "a.vdif", **options)
    x[64640:66560, 1] = np.nan  # From 2.02 to 2.08 ms.
    with pytest.warns(MissingDataWarning, match="flagged invalid"):
        write(builders.stream(x, 32 * u.MHz, **sky), tmp_path / "b.vdif", **options)
    clean, found = (decoders.vdif(tmp_path / f"{name}.vdif") for name in "ab")
    t = float(found.start) + np.arange(len(found.data)) / found.rate
    lost = np.isnan(found.data).reshape(len(t), -1)
    assert lost[(t > 2.02e-3) & (t < 2.08e-3)].sum(1).min() == 2
    assert not lost[abs(t - 2.05e-3) > 0.14e-3].any()
    far = abs(t - 2.05e-3) > 0.3e-3
    assert mismatch(found.data[far], clean.data[far]) < 1e-3


def test_only_the_needed_channels_are_inverted(rng, tmp_path, monkeypatch):
    from baseband_ipfb.solvers.wiener import Wiener

    sizes, solve = set(), Wiener.solve
    monkeypatch.setattr(
        Wiener, "solve", lambda s, *a: (sizes.add(s.bank.nfft), solve(s, *a))
    )
    source = save(tmp_path / "a", builders.vdif(builders.recorded(rng, 400, 1)))
    write(opened(source, "chime"), tmp_path / "a.vdif", bands=[(600, 616) * u.MHz])
    assert 41 < max(sizes) <= 64
