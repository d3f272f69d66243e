"""Power in new channels of which a lost packet took only a part."""

import re
import warnings
from functools import cache

import astropy.units as u
import numpy as np
import pytest
import scipy.fft
from builders import START
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, noise, rounded
from scenes import lost_by_channel

import baseband_ipfb as ipfb
from baseband_ipfb.channels.loss import recorded_levels

pytestmark = pytest.mark.filterwarnings(
    "ignore::baseband_ipfb.MissingDataWarning", "ignore:.*clipped the recording"
)

#: Sixteen channels of CHIME, whose packets hold four each, are cut from a bank of 20.
NFFT, COUNT, RATE = 20, 36000, 390625
#: Where each packet is lost, and for how long.
STARTS, LONG = 6000 + 7000 * np.arange(4), 1250
#: Interference: its centre and width, in channels, and its power over the noise.
SKIES = {
    "white": (),
    "a transmitter": ((1.2, 3.6, 5),),
    "lines": ((-0.2, 0, 4), (-6.1, 0, 4)),
    "a line on an edge": ((3.47, 0, 4),),
}


@cache
def recorded(sky, burst=0):
    """Return 4-bit spectra, from the definition of the bank."""
    rng, length = np.random.default_rng(5), NFFT * (COUNT + 3)
    z, f = noise(rng, length, True), np.fft.fftfreq(length, 1 / NFFT)
    for centre, width, power in SKIES[sky]:
        if width:
            inside = abs(f - centre) < width / 2
            z += (
                np.fft.ifft(noise(rng, length, True) * inside, norm="ortho")
                * power**0.5
            )
        else:
            z += (
                np.exp(2j * np.pi * centre / NFFT * np.arange(length))
                * (power / NFFT) ** 0.5
            )
    z[NFFT * (STARTS[1] + 300) :][: NFFT * 600] *= (1 + burst) ** 0.5
    x = np.arange(4 * NFFT) / NFFT
    window = np.sinc(x - 2) * (0.54 - 0.46 * np.cos(np.pi * x / 2))
    taps, frames = window.reshape(4, -1) / np.linalg.norm(window), z.reshape(-1, NFFT)
    spectra = scipy.fft.fft(sum(frames[k : k + COUNT] * taps[k] for k in range(4)))
    spectra = np.ascontiguousarray(spectra[:, np.arange(-8, 8)], "c8")
    return np.rint(2.5 * spectra.view("f4")).clip(-7, 7).view("c8")


def without_packets(spectra):
    spectra = spectra.copy()
    for n, start in enumerate(STARTS):
        spectra[start : start + LONG, 4 * n : 4 * n + 4] = np.nan
    return spectra


def rechannelized(spectra, gain=None, workers=1, **options):
    layout = {"channels": range(504, 520), "conjugate": False, "gain": gain}
    fh = ipfb.InversePFB(spectra, "chime", start_time=START, workers=workers, **layout)
    return ipfb.Rechannelize(fh, flatten=True, **options)


def detected(path, spectra, scheduler=None, **options):
    """Return means of about 50 recorded spectra, ``(time, channel)``."""
    fine = rechannelized(spectra, **options)
    average = round(50 * fine.sample_rate.to_value(u.Hz) / RATE)
    how = {"average": average, "products": "I", "scheduler": scheduler}
    ipfb.write(fine, path / "a.npy", overwrite=True, **how)
    return np.load(path / "a.npy").astype(float)


def assert_no_pulse(found, whole):
    """Compare them over a packet's time, in σ, in each channel and in the sum of all."""
    found, whole = (
        np.column_stack([each, each.sum(1)])
        for each in (found / whole.mean(0), whole / whole.mean(0))
    )
    boxcars = sliding_window_view((found - whole) / whole.std(0), LONG // 50, 0)
    *channels, band = abs(boxcars.sum(2)).max(0) / (LONG // 50) ** 0.5
    # At worst all the noise of a packet's time is gone, which in four packets can be 3.5σ.
    assert band < 3.5
    # The inverse blurs the edge of a loss, but no channel alone may reach a search's threshold.
    assert max(channels) < 6


@pytest.mark.parametrize(
    ("sky", "options"),
    [
        ("white", {"nchan": 1}),
        ("white", {"nchan": 2, "dm": 50}),
        ("a transmitter", {"nchan": 7}),
        ("a transmitter", {"nchan": 2, "dm": 50}),
        ("a transmitter", {"nchan": 5, "dm": 50, "reference_frequency": 600 * u.MHz}),
        ("lines", {"nchan": 14}),
        ("lines", {"nchan": 3}),
        ("a line on an edge", {"nchan": 16, "dm": 50}),
        ("a line on an edge", {"nchan": 2}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cannot record")
def test_a_lost_packet_is_no_pulse(tmp_path, sky, options):
    spectra = recorded(sky)
    whole, found = (
        detected(tmp_path, each, **options)
        for each in (spectra, without_packets(spectra))
    )
    assert_no_pulse(found, whole)


@pytest.mark.parametrize("gain", [0, 4])
def test_a_channel_counts_for_its_power_after_the_gain(tmp_path, gain):
    gains = np.where(np.arange(16) // 4 == 1, gain, 1)
    whole, found = (
        detected(tmp_path, each, gain=gains, nchan=1)
        for each in (recorded("white"), without_packets(recorded("white")))
    )
    assert_no_pulse(found, whole)


def test_a_burst_keeps_its_fluence_in_half_of_a_channel(tmp_path):
    spectra = recorded("white", burst=1.5)
    whole, found = (
        detected(tmp_path, each, nchan=2)
        for each in (spectra, without_packets(spectra))
    )
    burst = np.s_[(STARTS[1] + 300) // 50 : (STARTS[1] + 900) // 50, 0]
    # The half that was lost has 2400 values of its own, which would have moved it by 1%.
    assert found[burst].sum() == pytest.approx(whole[burst].sum(), rel=0.04)
    assert found[burst].mean() > 2 * found[:100, 0].mean()


@pytest.mark.parametrize("average", [100, 3000, "all"])
def test_what_is_given_up_is_reported_apart(tmp_path, average):
    said = {}
    for sky in ("white", "lines"):
        fine = rechannelized(without_packets(recorded(sky)), nchan=2)
        with warnings.catch_warnings(record=True, action="always") as caught:
            written = ipfb.write(
                fine, tmp_path / f"{sky}.npy", average=average, products="I"
            )
        assert written.missing == pytest.approx(LONG / COUNT, rel=0.02)
        said[sky] = re.findall(r"Another ([\d.]+)%", str([w.message for w in caught]))
    assert not said["white"]
    # Each packet leaves half of one channel, and the middle two reach the other's skirt.
    assert 0.4 < float(*said["lines"]) / 100 / (LONG / COUNT) < 2.05


@pytest.mark.parametrize("lost", [np.s_[:, 4:8], np.s_[8000:28000, 4:8]])
def test_nothing_is_given_up_for_long(tmp_path, monkeypatch, lost):
    monkeypatch.setattr(recorded_levels, "BRIEF", 0.002)
    spectra = recorded("lines").copy()
    spectra[lost] = np.nan
    found, whole = (
        detected(tmp_path, each, nchan=2)[200:500, 0]
        for each in (spectra, recorded("lines"))
    )
    # It is still made of data, and half of those are the same.
    assert np.corrcoef(found, whole)[0, 1] > 0.4


@pytest.mark.parametrize("piece", [1 << 21, 1 << 14])
def test_a_line_beside_a_lost_channel_has_no_ghosts(monkeypatch, piece):
    monkeypatch.setattr("baseband_ipfb.solvers.around_gaps.JOINED_VALUES", piece)
    spectra = recorded("a line on an edge")[:16000].copy()
    whole = abs(rechannelized(spectra, factor=16).read()[420:630]) ** 2
    spectra[6400:10400, 8:12] = np.nan
    found = abs(rechannelized(spectra, factor=16).read()[420:630]) ** 2
    # The line is 60 times the noise in a fine channel. The next four edges could hold a fifth.
    assert (found.mean(0) / whole.mean(0))[194:].max() < 1.3


def test_nor_has_it_in_a_real_timestream(rng):
    n = np.arange(64 * 4003)
    x = noise(rng, len(n)) + 2 * np.cos(2 * np.pi * 12.45 / 64 * n)
    spectra = forward(x, ipfb.PFB(64).window)[:, :32]
    spectra = rounded(spectra, np.median(abs(spectra)) / 6, 127).astype("c8")
    whole = ipfb.InversePFB(spectra, ipfb.PFB(64)).read()
    spectra[1000:3000, 11:13] = np.nan
    found = ipfb.InversePFB(spectra, ipfb.PFB(64)).read()
    error, line = (
        abs(np.fft.rfft(each[64 * 1100 : 64 * 2900])[1800 * np.arange(12, 17) + 810])
        ** 2
        for each in (found - whole, whole)
    )
    # A white solution errs by a fifth of the line, there and in the next few channels.
    assert error.sum() < 0.005 * line[0]


def test_one_lost_value_in_a_long_window_is_reported(tmp_path):
    spectra = np.tile(recorded("white"), (4, 1))
    spectra[70000, 3] = np.nan
    with pytest.warns(ipfb.MissingDataWarning):
        written = ipfb.write(
            rechannelized(spectra, factor=1 << 15), tmp_path / "a.npy", products="I"
        )
    assert 0 < written.missing < 1e-5


def test_threads_and_processes_agree(tmp_path):
    spectra, options = without_packets(recorded("lines")), {"nchan": 5, "dm": 50}
    one = detected(tmp_path, spectra, **options)
    assert_array_equal(detected(tmp_path, spectra, workers=3, **options), one)
    assert_array_equal(detected(tmp_path, spectra, "synchronous", **options), one)


@pytest.mark.parametrize("nchan", [4, 13, 16, 64, 100])
def test_shares_are_those_of_the_window_and_the_width(rng, nchan):
    spectra = recorded("white")[:3000].copy()
    lost = (rng.random((30, 16)) < 0.2).repeat(100, 0)
    lost[:, 9], lost[1500:1600] = True, True
    spectra[lost] = np.nan
    fine = rechannelized(spectra, nchan=nchan)
    found = lost_by_channel(fine)[:, 0]

    factor, x = nchan / 16, (np.arange(4000) + 0.5) / 1000
    energy = (np.sinc(x - 2) * (0.54 - 0.46 * np.cos(np.pi * x / 2))) ** 2
    centres = 512 - (fine.frequency.to_value(u.Hz) - 600e6) / RATE - 504
    across = centres[:, None] + (np.arange(1000) - 499.5) / 1000 / factor
    across = np.where(abs(across - 7.5) < 8, np.rint(across), -1)
    overlap = (across[..., None] == np.arange(16)).sum(1)
    for t in rng.choice(len(found), 150):
        by_bin = energy @ lost[((t + x) * factor).astype(int)] / energy.sum()
        # Shares are followed to about one recorded spectrum, and a window may span just one.
        slack = 0.5 * (factor <= 1) * (abs((t + 2) * factor % 100 - 50) > 47)
        assert_allclose(found[t], overlap @ by_bin / overlap.sum(1), atol=0.02 + slack)


def test_a_dispersed_gap_is_made_up_alike_whatever_else_its_block_lost(tmp_path):
    spectra = recorded("a transmitter")[:12000].copy()
    spectra[6000:6060] = np.nan
    alone = detected(tmp_path, spectra, factor=2, dm=57)
    spectra[3000:3004, 0] = np.nan
    found = detected(tmp_path, spectra, factor=2, dm=57)
    # Half of the band's first channel was never recorded. The two methods cut a channel's
    # response differently, which changes the 55% that is left by up to 3% of itself.
    assert_allclose(found[100:, 1:], alone[100:, 1:], rtol=0.04)
