"""From a rough DM to a burst, and drawing the cut-out that was saved of it."""

import re
import shlex
from dataclasses import replace

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from builders import counts, save, vdif
from fields import K, window
from numpy.testing import assert_allclose, assert_array_equal
from recorders.chime_frb import beamformed
from reference import noise
from scipy import fft
from test_plots import CENTRES, DM, WIDTH, Picture, dedispersed, dump, recorded

import baseband_ipfb as ipfb
from baseband_ipfb import plots
from baseband_ipfb.cli import main
from baseband_ipfb.plots import bursts, dm_search
from baseband_ipfb.plots.waterfall import BurstPeak, Waterfall

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(clipped the recording|no position|cannot record|PRESTO|ANT_X)"
)
#: CHIME's 64 channels from 430 MHz down to 405, and a dump of 42 ms of each.
IDS, STEP, KEPT = np.arange(947, 1011), 2.56e-6, 1 << 14
SKY = (800 - 0.390625 * IDS) * 1e6
#: The seconds by which a DM of 1 delays each.
LAGS = K * (SKY**-2 - SKY[0] ** -2)
#: The error of the DM of test_plots' burst, of S/N 88, were it not noise itself. At its peak
#: that doubles the scatter.
BRIGHT_ERROR = 2**0.5 * WIDTH / 88 / np.std(K * CENTRES**-2)


def faint_dump(path, snr, width=2e-4, seed=1):
    """Record a burst at DM 500 in one feed. Its best boxcar, of 2.8σ, holds 84% of it."""
    rng = np.random.default_rng(seed)
    size = 80 * KEPT
    t = (np.arange(size) - size / 2) * STEP / 80
    f = SKY[32] - fft.fftfreq(size, STEP / 80)
    height = snr / (0.84 * np.sqrt(2 * np.pi * 64 * width / STEP / 2.8))
    x = noise(rng, size, complex_data=True)
    x *= np.sqrt(1 + height * np.exp(-0.5 * (t / width) ** 2))
    x = fft.ifft(fft.fft(x) * np.exp(-2j * np.pi * K * 500 * (1 - f / SKY[0]) ** 2 / f))
    frames = np.roll(x, 120).reshape(-1, 80)
    taps = window(80).reshape(4, 80)
    spectra = fft.fft(sum(np.roll(frames, -r, 0) * taps[r] for r in range(4)))
    spectra = spectra[:, np.arange(64) - 32].astype("c8", order="C")
    spectra *= 2 / spectra.real.std()
    spectra = np.rint(spectra.view("f4")).clip(-7, 7).view("c8")
    starts = np.rint(500 * LAGS / STEP).astype(int)
    rows = (starts + np.arange(KEPT)[:, None]) % KEPT
    cut = np.take_along_axis(spectra, rows, 0)[:, None].repeat(2, 1)
    return beamformed(path, cut, IDS, starts)


def plotted(capsys, *words):
    """Run the command, and return what it found and the options that it printed."""
    assert main(["plot", *map(str, words), "--overwrite"]) == 0
    found, _, options = capsys.readouterr().out.partition(".\nDrawn: ")
    return found, shlex.split(options)


def dm_in(title):
    return [float(each) for each in re.search(r"DM (\S+) ± ([.\d]+)", title).groups()]


def test_a_faint_burst_is_found_from_a_rough_dm(tmp_path, capsys):
    job = faint_dump(tmp_path / "a.h5", 11), "--inputs", 0, "-o", tmp_path / "a.png"
    assert plotted(capsys, *job, "--dm", 502)[0].startswith("No burst")
    found, options = plotted(capsys, *job, "--dm", 502, "--dm-range", 5)
    assert 9 < float(found.split()[1]) < 13.5
    dm, error = dm_in(found)
    # A time of arrival has an error of √2·σ over the S/N of the matched filter.
    assert_allclose(error, 2**0.5 * 2e-4 / (11 / 0.94) / LAGS.std(), rtol=0.4)
    assert abs(dm - 500) < 3 * error
    assert float(options[options.index("--dm") + 1]) == dm
    assert "--dm-range" not in options


def test_noise_has_no_burst_at_any_dm(tmp_path, capsys):
    job = faint_dump(tmp_path / "a.h5", 0), "--inputs", 0, "-o", tmp_path / "a.png"
    found, _ = plotted(capsys, *job, "--dm", 502, "--dm-range", 5)
    assert found.startswith("No burst") and found.endswith("DM 502")


def test_no_burst_says_what_was_not_searched(rng, tmp_path, capsys):
    path = save(tmp_path / "a.vdif", vdif(counts(rng, (1024, 2, 1024))))
    job = "plot", str(path), "--pfb", "chime", "--dm", "0.08", "--overwrite"
    for more, warned in ((), True), (("--partial-sweep",), False):
        assert main([*job, *more, "-o", str(tmp_path / "a.png")]) == 0
        said = capsys.readouterr()
        assert said.out.startswith("No burst")
        assert ("of its 2.62 ms have the whole sweep" in said.err) == warned


def waterfall(rng, height, excess, spectrum=1, average=16, nchan=64):
    """Return means of a burst of σ = 3 means, and lags of up to 30 means for a DM of 1."""
    lags = np.linspace(0, 30, nchan)
    times = np.arange(512)[:, None] + 0.5 - 250.3 - excess * lags
    level = 1 + height * spectrum * np.exp(-0.5 * (times / 3) ** 2)
    power = (level * rng.gamma(average, 1 / average, times.shape)).astype("f4")
    return Waterfall(
        0, average, "I", power[:, None], np.ones_like(power)
    ), lags * average


@pytest.mark.parametrize(
    ("height", "spectrum"),
    [(0.2, 1), (5, 1), (1, np.exp(-0.5 * ((np.arange(64) - 50) / 6) ** 2))],
)
def test_the_error_is_the_scatter_of_the_dm(rng, height, spectrum):
    misses = []
    for excess in rng.uniform(-1.5, 1.5, 30):
        power, lags = waterfall(rng, height, excess, spectrum)
        rough = excess + rng.uniform(-0.1, 0.1)
        shifts = np.rint(rough * lags / 16).astype(int)
        data = power.shifted(shifts)
        data = replace(data, values=data.values - 1, sigma=(1 / 4, 0))
        peak = BurstPeak(10, 246 * 16, 254 * 16)
        found, error = dm_search._fitted(data, peak, lags, 16 * shifts, rough, 2)
        misses.append((found - excess) / error)
    # The rms of 30 is good to 13%.
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.4


def test_the_long_tail_of_few_powers_is_no_burst(rng):
    for _ in range(3):
        power, lags = waterfall(rng, 0, 0, average=1, nchan=4)
        assert dm_search.best_dm(power, lags, 4, 0, power.last) is None


def test_sums_along_sweeps_are_those_of_a_plain_loop(rng):
    delays = np.geomspace(20, 60, 37) - 20
    smooth = np.sin(np.arange(300) / 30 + rng.uniform(0, 1, (37, 1)))
    sums = dm_search._along_sweeps(np.stack([smooth, 1 + 0 * smooth], 1), delays)
    assert sums.shape == (81, 2, 300)
    for fraction, found in zip(np.linspace(-1, 1, 81), sums, strict=True):
        times = np.arange(50, 250) + fraction * delays[:, None]
        plain = sum(map(np.interp, times, [np.arange(300)] * 37, smooth))
        # On average, a channel is moved to within a bin of its place.
        assert_allclose(found[0, 50:250], plain, atol=37 / 30)
        assert_array_equal(found[1, 50:250], 37)


@pytest.fixture(scope="module")
def bright(tmp_path_factory):
    return dump(tmp_path_factory.mktemp("candidates") / "dump.h5", recorded()[0])


def test_times_follow_a_distant_reference(bright):
    inverse = ipfb.InversePFB(bright)
    stream = ipfb.Rechannelize(inverse, 1, dm=DM + 1, reference_frequency=np.inf * u.Hz)
    shown = Picture(plots.burst(stream, dm_range=2, products="I"))
    dm, error = dm_in(shown.title)
    assert abs(dm - DM) < 3 * error < 3 * 2 * BRIGHT_ERROR
    peak = shown.times[shown.profile["I"].argmax()]
    assert abs(peak + K * dm / CENTRES[0] ** 2) < 1.5e-4
    with pytest.warns(UserWarning, match="Give a larger dm_range"):
        plt.close(plots.burst(stream, dm_range=0.5))
    with pytest.raises(ValueError, match="dm_range is 100, whose sweep takes"):
        plots.burst(stream, dm_range=100)


def test_the_printed_options_give_the_same_picture(
    bright, tmp_path, capsys, monkeypatch
):
    frames = []
    monkeypatch.setattr(bursts, "draw", lambda f: frames.append(f) or plt.figure())
    typed = "--gain auto --band 596MHz 604MHz --no-conjugate --polarization X,Y --rm -5"
    job = bright, "-o", tmp_path / "a.png"
    _, options = plotted(capsys, *job, *typed.split(), "--dm", DM, "--products", "aabb")
    assert {"auto", "596MHz", "--no-conjugate", "aabb"} < set(options)
    plotted(capsys, *job, *options)
    first, second = (each.shown for each in frames)
    assert (first.first, first.average) == (second.first, second.average)
    assert_allclose(first.values, second.values, atol=0.02)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.h5", {"products": "IQUV", "average": 4}),
        ("a.h5", {}),
        ("a.fits", {"products": "IQUV", "average": 4, "bps": 8}),
        ("a.fil", {"average": 4}),
    ],
)
def test_a_saved_cutout_is_drawn_as_its_stream_is(bright, tmp_path, name, options):
    stream = dedispersed(bright)
    stretch = {"start": 1000, "duration": 4096}
    written = ipfb.write(stream, tmp_path / name, **stretch, **options)
    bins = 32 // options.get("average", 1)
    saved = Picture(
        plots.burst(tmp_path / name, duration=written.shape[0], average=bins)
    )
    products = options.get("products", "I" if options else "AABB")
    direct = Picture(plots.burst(stream, **stretch, average=32, products=products))
    assert_allclose(saved.edges, direct.edges, atol=1e-6)
    assert_allclose(saved.sky, direct.sky)
    assert list(saved.profile) == list(direct.profile)
    # The stream has a little more noise from which to measure its level.
    for curve in set(saved.profile) - {"L"}:
        assert_allclose(saved.profile[curve], direct.profile[curve], atol=0.015)
    assert ("DM 100, RM 300" in saved.title) == (name != "a.fil")


@pytest.mark.parametrize("sweep", ["--reference-frequency 700MHz", ""])
def test_the_dm_of_a_cutout_is_fitted(bright, tmp_path, capsys, sweep):
    cut = tmp_path / "a.h5"
    words = f"rechannelize {bright} --factor 1 --dm {DM + 1} {sweep} --average 32 -q -o {cut}"
    assert main(words.split()) == 0
    job = cut, "-o", tmp_path / "a.png"
    found, options = plotted(capsys, *job, "--dm-range", 2)
    dm, error = dm_in(found)
    assert abs(dm - DM) < 3 * error < 3 * 2 * BRIGHT_ERROR
    assert plotted(capsys, *job, *options)[1] == options


def test_refusals(bright, tmp_path, capsys):
    stream = dedispersed(bright)
    for name, options in ("a.h5", {"average": 8}), ("a.fil", {"bps": 16}):
        ipfb.write(stream, tmp_path / name, start=1000, duration=1000, **options)
    (tmp_path / "b.fil").write_bytes((tmp_path / "a.fil").read_bytes()[:99])
    for words, reason in [
        (f"{tmp_path}/a.h5 --rm 5 --factor 2", "Leave out --factor, --rm"),
        (f"{tmp_path}/a.h5 --products IQUV", "of those that it holds"),
        (f"{tmp_path}/a.fil", "no record of their scale"),
        (f"{tmp_path}/b.fil", "header is damaged"),
        (f"{bright} --dm-range 2", "a range about --dm"),
        (f"{bright} --dm 100 --dm-range -2", "--dm-range is -2"),
    ]:
        assert main(["plot", *words.split(), "-o", str(tmp_path / "a.png")]) in (1, 2)
        assert reason in capsys.readouterr().err
    with pytest.raises(ValueError, match="holds no channels that this package saved"):
        plots.burst(bright)
