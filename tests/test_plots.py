"""What is drawn of a burst, against the simulated truth."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.time import Time
from builders import START
from fields import K, window
from numpy.testing import assert_allclose
from recorders.chime_frb import beamformed
from reference import forward, noise
from scipy import fft

import baseband_ipfb as ipfb
from baseband_ipfb import plots
from baseband_ipfb.cli import main
from baseband_ipfb.plots import framing

DM, RM, STOKES = 100, 300, (0.5, -0.4, 0.6)
#: A dump keeps so many spectra of 28 channels, from a sky that repeats.
STEP, PERIOD, KEPT, IDS = 2.56e-6, 1 << 13, 6144, np.arange(500, 528)
CENTRES = (800 - 0.390625 * IDS) * 1e6
#: Seconds from the dump's start to the burst in its highest channel, and the burst's σ.
ARRIVAL, WIDTH = 0.008, 2e-4
ORIGIN = Time(1.6e9, format="unix")

pytestmark = pytest.mark.filterwarnings("ignore:.*clipped the recording")


def recorded(height=1.0, width=WIDTH, shape=lambda f: 1):
    """Return 4-bit spectra of a burst ``height`` times the noise, and its fluence in them.

    That is over what was intended, in the noise before it is quantized.
    """
    rng, (q, u_, v), size = np.random.default_rng(7), STOKES, 32 * PERIOD
    t = np.arange(size) * STEP / 32 - ARRIVAL
    f = CENTRES[14] - fft.fftfreq(size, STEP / 32)
    burst = np.sqrt(height * np.exp(-0.5 * (t / width) ** 2))
    burst = fft.fft(burst * noise(rng, (2, size), complex_data=True)) * np.sqrt(
        shape(f)
    )
    mix = np.linalg.cholesky([[1 + q, u_ - 1j * v], [u_ + 1j * v, 1 - q]])
    north, east = mix @ burst.conj()  # The lower sideband is the sky's conjugate.
    angle = RM * (299792458 / f) ** 2
    cos, sin = np.cos(angle), np.sin(angle)
    late = np.exp(2j * np.pi * K * DM * (1 - f / CENTRES[0]) ** 2 / f)
    burst = np.array([cos * north - sin * east, sin * north + cos * east]) * late
    x = fft.ifft(burst.conj()) + noise(rng, (2, size), complex_data=True)
    ideal = (
        abs(fft.ifft(fft.fft(x) * late * (abs(f - CENTRES.mean()) < 14 / STEP))) ** 2
    )
    on = abs(t) < 4 * width
    fluence = (ideal[:, on].mean() / ideal[:, ~on].mean() - 1) * 8 / np.sqrt(2 * np.pi)
    frames, taps = np.roll(x, 48, 1).reshape(2, -1, 32), window(32).reshape(4, 32)
    spectra = fft.fft(sum(np.roll(frames, -r, 1) * taps[r] for r in range(4)))
    spectra = spectra[..., np.arange(28) - 14].swapaxes(0, 1).astype("c8", order="C")
    spectra *= 2 / spectra[:1000].real.std()
    return np.rint(spectra.view("f4")).clip(-7, 7).view("c8"), fluence


def dump(path, spectra, keep=slice(None)):
    starts = np.rint(K * DM * (CENTRES**-2 - CENTRES[0] ** -2) / STEP).astype(int)
    cut = [spectra[(s + np.arange(KEPT)) % PERIOD, :, k] for k, s in enumerate(starts)]
    return beamformed(path, np.stack(cut, -1)[..., keep], IDS[keep], starts[keep])


def dedispersed(path, **size):
    fh = ipfb.InversePFB(path, polarization=["X", "Y"])
    options = {"dm": DM, "rm": RM, "reference_frequency": CENTRES[0] * u.Hz}
    return ipfb.Rechannelize(fh, **(size or {"factor": 1}), **options)


class Picture:
    """The numbers in a figure, with times in seconds from the true arrival."""

    def __init__(self, figure):
        self.axes = {ax.get_label(): ax for ax in figure.axes}
        self.title, waterfall = figure.get_suptitle(), self.axes["waterfall"]
        words = waterfall.get_xlabel().replace(",", "").split()
        zero = (Time(words[2]) - ORIGIN).sec - ARRIVAL
        self.seconds = lambda x: zero + x * {"(ms)": 1e-3, "(µs)": 1e-6}[words[-1]]
        corners = waterfall.collections[0].get_coordinates().data
        self.edges, self.rows = self.seconds(corners[0, :, 0]), corners[:, 0, 1] * 1e6
        self.times, self.sky = ((x[1:] + x[:-1]) / 2 for x in (self.edges, self.rows))
        self.image = waterfall.collections[0].get_array().filled(np.nan)
        self.marks = np.array([line.get_ydata()[0] for line in waterfall.lines]) * 1e6
        self.profile, self.spectrum = (
            {
                each.get_label(): each.get_data().values
                for each in self.axes[name].patches
                if each.get_label()
            }
            for name in ("profile", "spectrum")
        )
        plt.close(figure)

    def fluence(self, name="I", reach=4 * WIDTH):
        """Over that of a burst of height 1."""
        area = self.profile[name] * np.diff(self.edges)
        return area[abs(self.times) < reach].sum() / (reach / 4 * np.sqrt(2 * np.pi))


@pytest.fixture(scope="module")
def sky():
    return recorded()


@pytest.fixture(scope="module")
def clean(sky, tmp_path_factory):
    return dump(tmp_path_factory.mktemp("plots") / "dump.h5", sky[0])


@pytest.fixture(scope="module")
def stream(clean):
    return dedispersed(clean)


#: The sky's share of the recorded noise. Rounding adds 1/12 to a variance of 4.
SKY = 0.98


def test_a_burst_is_found_and_framed(stream, sky):
    shown = Picture(plots.burst(stream))
    # Six times the best boxcar, which is 2.8σ wide.
    assert_allclose(shown.edges[[0, -1]] / WIDTH, [-8.4, 8.4], rtol=0.2)
    assert_allclose(shown.fluence(), SKY * sky[1], atol=0.03)
    # The noise in a bin is known, and so the profile must be the truth's within it.
    truth = np.exp(-0.5 * (shown.times / WIDTH) ** 2)
    sigma = (1 + 1.3 * truth) / np.sqrt(2 * 28 * np.diff(shown.edges) / STEP)
    assert 0.75 < np.std((shown.profile["I"] - truth) / sigma) < 1.25
    assert_allclose(shown.image.mean(0), shown.profile["I"], atol=1e-5)
    assert_allclose(shown.sky, CENTRES)
    assert not len(shown.marks)
    # A boxcar of 2.8σ holds 84% of a Gaussian.
    snr = 0.84 * np.sqrt(2 * np.pi) * np.sqrt(2 * 28 * WIDTH / STEP / 2.8)
    assert_allclose(float(shown.title.split()[1]), snr, rtol=0.08)


def test_polarization(stream):
    shown, (q, u_, v) = Picture(plots.burst(stream)), STOKES
    on = abs(shown.times) < 1.5 * WIDTH
    for curves, part in (shown.profile, on), (shown.spectrum, slice(None)):
        shares = [curves[name][part].sum() / curves["I"][part].sum() for name in "LV"]
        assert_allclose(shares, [np.hypot(q, u_), v], atol=0.05)
    # Noise alone passes 1.57σ with a chance of exp(−1.57²/2).
    assert (
        abs((shown.profile["L"][abs(shown.times) > 4 * WIDTH] > 0).mean() - 0.29) < 0.15
    )
    bars = shown.axes["angle"].containers[0]
    times, angles = bars.lines[0].get_data()
    errors = np.ptp(np.array(bars.lines[2][0].get_segments())[..., 1], axis=1) / 2
    assert 1.5 * WIDTH < abs(shown.seconds(times)).max() < 3 * WIDTH
    misses = (angles - np.degrees(np.arctan2(u_, q)) / 2) / errors
    assert 0.7 < np.sqrt(np.mean(misses**2)) < 1.4


def test_other_products(stream):
    each, total = (Picture(plots.burst(stream, products=p)) for p in ("AABB", "I"))
    difference = each.fluence("AA") - each.fluence("BB")
    assert_allclose(difference / each.fluence(), STOKES[0], atol=0.06)
    assert list(total.profile) == ["I"] and "angle" not in total.axes
    assert_allclose(each.image, total.image, atol=1e-4)


def test_a_narrow_burst_in_part_of_the_band_is_read_again(tmp_path, monkeypatch):
    monkeypatch.setattr(framing, "TIMES", (512, 512))
    path = dump(tmp_path / "a.h5", recorded(30, 2e-6, lambda f: f > CENTRES[13])[0])
    shown = Picture(plots.burst(dedispersed(path, nchan=7)))
    assert_allclose(np.diff(shown.edges), STEP / 4, rtol=1e-3)
    peak = np.where(abs(shown.times) < 8e-6, shown.profile["I"], 0)
    assert abs(np.average(shown.times, weights=peak)) < STEP / 4
    assert shown.spectrum["I"][:3].mean() > 10 * abs(shown.spectrum["I"][4:]).mean()


def test_a_bright_spike_does_not_hide_the_rest_of_its_burst(rng):
    power = np.ones(32 * 4000)
    power[32 * 2000 : 32 * 2100], power[32 * 1800 : 32 * 1802] = 2, 16
    spectra = forward(noise(rng, len(power)) * power**0.5, window(32).reshape(4, 32))
    timing = {"sample_rate": 1 * u.MHz, "start_time": ORIGIN + 6 * u.ms}
    fh = ipfb.InversePFB(spectra, ipfb.PFB(32), **timing)
    shown = Picture(plots.burst(ipfb.Rechannelize(fh, 1)))
    assert_allclose(shown.times[shown.profile["I"].argmax()], -2e-4, atol=1e-5)
    assert_allclose(
        shown.profile["I"][abs(shown.times - 5e-5) < 4e-5].mean(), 1, atol=0.2
    )


def test_dead_and_noisy_channels_and_lost_data(sky, tmp_path):
    spectra, rng = sky[0].copy(), np.random.default_rng(1)
    spectra[..., 3] = np.nan
    # One channel flickers, and another flares once, with more power than the burst has.
    on = (rng.random(PERIOD // 64) < 0.3).repeat(64)
    spectra[on, :, 20] = 5 * np.sign(spectra[on, :, 20])
    spectra[-800:-400, :, 8] = 7 * np.sign(spectra[-800:-400, :, 8])
    lost = round((ARRIVAL + K * DM * (CENTRES[13] ** -2 - CENTRES[0] ** -2)) / STEP)
    spectra[(lost + np.arange(-1000, 1000)) % PERIOD, :, 13] = np.nan
    path = dump(tmp_path / "a.h5", spectra, np.arange(28) != 25)
    shown = Picture(plots.burst(dedispersed(path), products="I"))
    assert_allclose(shown.fluence(), SKY * sky[1], atol=0.06)
    marked = set(np.rint((CENTRES[0] - shown.marks) / 390625).astype(int))
    assert {8, 20} <= marked <= {7, 8, 9, 19, 20, 21}
    empty = set(np.flatnonzero(np.isnan(shown.image).any(1)))
    assert empty == {3, 13, 25} | marked
    assert np.isnan(shown.spectrum["I"][[3, 13, 25]]).all()


def test_channels_between_runs_are_empty(sky, tmp_path):
    path = dump(tmp_path / "a.h5", sky[0], np.r_[:12, 16:28])
    shown = Picture(plots.burst(dedispersed(path, nchan=14), products="I"))
    assert np.flatnonzero(np.isnan(shown.image).any(1)).tolist() == [6, 7]


def test_the_ends_of_a_dump_are_no_burst(tmp_path):
    shown = Picture(plots.burst(dedispersed(dump(tmp_path / "a.h5", recorded(0)[0]))))
    assert shown.title.startswith("No burst")
    assert np.ptp(shown.edges) > 0.99 * KEPT * STEP


def test_a_stretch_that_is_given_is_drawn(stream):
    start = ORIGIN + (ARRIVAL - 1e-3) * u.s
    shown = Picture(plots.burst(stream, start=start, duration=600, average=12))
    assert_allclose(shown.edges, -1e-3 + 12 * STEP * np.arange(51), atol=STEP)
    assert_allclose(
        shown.profile["I"][abs(shown.times) < WIDTH].mean(), 0.86, atol=0.07
    )


def test_a_long_recording_is_searched_in_part(stream, monkeypatch):
    monkeypatch.setattr(framing, "SEARCHED", 56 * 2000)
    with pytest.warns(UserWarning, match="only 0.00512 s are searched"):
        assert Picture(plots.burst(stream)).title.startswith("No burst")
        assert Picture(plots.burst(stream, start=6 * u.ms)).title.startswith("S/N")


def test_the_command_says_what_cuts_the_burst_out(clean, tmp_path, capsys):
    job = [str(clean), "--polarization", "X,Y"]
    undo = ["--dm", str(DM), "--rm", str(RM)]
    assert main(["plot", *job, *undo, "-o", str(tmp_path / "a.png")]) == 0
    assert plt.imread(tmp_path / "a.png").std() > 0.1
    cut = capsys.readouterr().out.partition("Drawn:")[2].split()
    assert main(["rechannelize", *job, *cut, "-o", str(tmp_path / "a.npy")]) == 0
    profile = np.load(tmp_path / "a.npy").mean(1)
    assert abs(profile.argmax() / len(profile) - 0.5) < 0.05


def test_one_input_with_no_sky_frequency(rng):
    x = noise(rng, 32 * 2000)
    x[30000:30320] *= 3
    timing = {"sample_rate": 1 * u.MHz, "start_time": ORIGIN + 7.0625 * u.ms}
    fh = ipfb.InversePFB(forward(x, window(32).reshape(4, 32)), ipfb.PFB(32), **timing)
    shown = Picture(plots.burst(ipfb.Rechannelize(fh, 1)))
    assert shown.axes["waterfall"].get_ylabel() == "Channel"
    # A spectrum is stamped a frame and a half after its first sample.
    bright = shown.times[shown.profile["I"] > 4]
    assert_allclose(bright[[0, -1]], [-1e-6, 8e-6], atol=1.1e-6)


def test_refusals(stream, sky):
    with pytest.raises(TypeError, match="must be a Rechannelize"):
        plots.burst(stream.ih)
    with pytest.raises(ValueError, match="average is 700, but to draw 600 spectra"):
        plots.burst(stream, duration=600, average=700)
    spectra = sky[0][:4000].copy()
    spectra[1000:3000] = np.nan
    fh = ipfb.InversePFB(spectra, "chime", channels=IDS, start_time=START)
    with pytest.raises(ValueError, match="reference_frequency"):
        plots.burst(ipfb.Rechannelize(fh, 1, dm=1))
    with pytest.raises(ValueError, match=r"all the data .* are missing"):
        plots.burst(ipfb.Rechannelize(fh, 1), start=1900, duration=200)
    fh.verify = True
    with pytest.raises(ValueError, match="missing"):
        plots.burst(ipfb.Rechannelize(fh, 1))
