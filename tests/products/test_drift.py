"""Levels that change: the filling of gaps, ``rescale``, and files written in pieces."""

import warnings

import astropy.units as u
import builders
import decoders
import numpy as np
import pytest
from builders import START, save
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, noise, rounded
from skies import LABELS

import baseband_ipfb as ipfb
from baseband_ipfb import MissingDataWarning, write
from baseband_ipfb.cli import main
from baseband_ipfb.signals import decoded

pytestmark = pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")


def spectra(values, **options):
    """Return a stream of exactly these spectra, one to the millisecond."""
    pfb = ipfb.PFB(2 * values.shape[-1], frequency=600 * u.MHz)
    timing = {"sample_rate": 1 * u.kHz, "start_time": START}
    return ipfb.open_spectra(values.astype("c8"), pfb, **timing, **options)


def sky(rng, power, ninput=1, nchan=16):
    """Noise of this power, which is ``(time,)`` or ``(time, channel)``."""
    power = power.reshape(len(power), 1, -1)
    return noise(rng, (len(power), ninput, nchan), True) * power**0.5


def searched(stream, path, **options):
    """Write a search file, and return its values as ``(time, product, channel)``."""
    write(stream, path, overwrite=True, **LABELS, **options)
    if path.suffix == ".fil":
        return decoders.filterbank(path)[1][..., ::-1].astype(float)
    return decoders.psrfits(path).data[..., ::-1]


@pytest.mark.parametrize("average", [1, 16])
@pytest.mark.parametrize("width", [48, 480, 3200])
@pytest.mark.parametrize("scene", ["drift", "interference", "burst"])
def test_a_gap_is_no_pulse(rng, tmp_path, scene, width, average):
    t, gap = np.arange(32000), slice(16000, 16000 + width)
    quiet = np.ones((len(t), 16))
    if scene == "drift":
        quiet *= 1 + t[:, None] / 8000
    power = quiet.copy()
    if scene == "interference":  # It is on for most of the time, but not near the gap.
        power[abs(t - 16000 - width / 2) > 2 * width + 100, 4:8] = 10
    if scene == "burst":
        power[15970:15975] = 1000
    values = sky(rng, power)
    values[gap] = np.nan
    found = searched(spectra(values), tmp_path / "a.fil", average=average)[:, 0]
    error = found.repeat(average, 0)[gap] / quiet[gap] - 1
    for half in np.split(error, 2):  # In units of the noise that data would have had.
        assert abs(half.mean()) * half.size**0.5 < 3


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(
    ("start", "rise"), [(-900, 2500), (-400, 100), (1500, 10), (2000, 3000)]
)
def test_interference_that_begins_near_a_gap_is_no_pulse(
    rng, tmp_path, start, rise, backward
):
    t, step = np.arange(32000) - 14030, -1 if backward else 1
    values = sky(rng, 1 + 9 * np.clip((t - start) / rise, 0, 1))
    values[(t >= 0) & (t < 3000)] = np.nan
    found = searched(spectra(values[::step]), tmp_path / "a.fil", average=4)[::step, 0]
    level = found.reshape(-1, 25 * 16).mean(1)
    # It never falls back by more than the noise, which is 2.5% of each of these means.
    assert (level / np.maximum.accumulate(level)).min() > 1 - 7 * 0.025
    # Nor does it jump at either end of the gap, which a search's running level cannot follow.
    # A straight line would rise by 0.6 in these two means, and noise can add 10%.
    before, after = level[[139, 169]], level[[141, 171]]
    assert (after < 1.1 * before + 0.6).all()


@pytest.mark.parametrize("spill", [1, 2])
def test_a_gap_just_after_a_fall_in_level_is_no_pulse(rng, tmp_path, spill):
    """The loud part spills into a cell of 16 spectra, which one channel cannot notice."""
    power = np.where(np.arange(2000) < 800 + spill, 16.0, 1.0)
    values = sky(rng, power, nchan=1024)
    values[896:928] = np.nan
    found = searched(spectra(values), tmp_path / "a.fil", average=8)[:, 0]
    # The level has a noise of 0.2%, and a search would see 1% in so many values.
    assert found[112:116].mean() / found[150:].mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("power", [1.3, 2, 20])
@pytest.mark.parametrize("lull", [24, 40, 128])
def test_a_gap_near_broadband_noise_is_no_pulse(rng, tmp_path, lull, power, backward):
    """The noise ends a ``lull`` before the gap. The fainter kinds hide in any one channel."""
    t, step = np.arange(1600) - 808, -1 if backward else 1
    values = sky(rng, np.where((t > -400) & (t < -lull), power, 1), nchan=512)
    values[(t >= 0) & (t < 64)] = np.nan
    found = searched(spectra(values[::step]), tmp_path / "a.fil", average=8)[::step, 0]
    # In units of the noise that data would have had, for the gap and for each of its means.
    excess = (found[101:109].mean(1) / found[120:].mean() - 1) * (8 * 512) ** 0.5
    assert abs(excess.sum()) / 8**0.5 < 3
    assert abs(excess).max() < 3


def test_a_gap_in_passing_interference_is_no_hole(rng, tmp_path):
    """The peak must stand out from the noise of a cell in one channel, which is 3% here."""
    t = np.arange(128000) - 60000
    power = 1 + 9 * np.exp(-0.5 * (t / 10000) ** 2)
    values = sky(rng, power, nchan=8)
    values[abs(t) < 4000] = np.nan
    found = searched(spectra(values), tmp_path / "a.fil", average=4)[14000:16000]
    # A line through both sides would be a fifth too low.
    assert found.mean() == pytest.approx(power[56000], rel=0.08)


def test_each_channel_is_filled_from_its_own_sides(rng, tmp_path):
    t = np.arange(16000)[:, None]
    power = (1 + t / 4000) * np.arange(1, 17)
    lost = abs(t - 3000 - 600 * np.arange(16)) < 400
    values = sky(rng, power, ninput=2)
    values[:, 1][lost] = np.nan
    with pytest.warns(MissingDataWarning, match=r"2\.5% of the data"):
        found = searched(spectra(values), tmp_path / "a.fil", products="AABB")
    ratio = np.where(lost, found[:, 1] / power, np.nan)
    assert_allclose(np.nanmean(ratio, 0), 1, atol=4 * 799**-0.5)


def test_what_leaks_into_lost_channels_is_not_added_to_their_level(rng, tmp_path):
    x = noise(rng, 32 * 16003)
    values = forward(x, ipfb.PFB(32).window)
    step = values.real.std() / 2.83
    values = (step * rounded(values, step)).astype("c8")
    values[4000:12000, 6:10] = np.nan
    timing = {"sample_rate": 1 * u.kHz, "start_time": START}
    fh = ipfb.InversePFB(values, ipfb.PFB(32, frequency=600 * u.MHz), **timing)
    fine = ipfb.Rechannelize(fh, 15, flatten=True)
    found = searched(fine, tmp_path / "a.fil", average=4)[:, 0]
    ratio = found[75:190].mean(0) / found[np.r_[:60, 206:260]].mean(0)
    # The outermost two at each end, whose level comes from some 400 spectra each.
    assert abs(ratio[[83, 84, 141, 142]].mean() - 1) < 4 / np.sqrt(4 * 200)


@pytest.mark.parametrize("lost", [np.s_[:3000], np.s_[5000:], np.s_[:, :, 3]])
def test_gaps_with_one_side_or_none(rng, tmp_path, lost):
    values = sky(rng, np.ones(8000))
    values[lost] = np.nan
    found = searched(spectra(values), tmp_path / "a.fil", average=4)[:, 0]
    assert_allclose(found.mean(0), np.isfinite(values).any((0, 1)), atol=0.06)


@pytest.mark.parametrize(("name", "rescale"), [("a.fil", 1.5), ("a.fits", 0.2)])
def test_neither_blocks_nor_threads_show(rng, tmp_path, monkeypatch, name, rescale):
    values = sky(rng, np.linspace(1, 3, 1200), ninput=2, nchan=4)
    values[200:500], values[700:710, 1], values[900:1000, :, 2] = 3 * [np.nan]
    options = {"average": 4, "rescale": rescale * u.s}
    whole = searched(spectra(values), tmp_path / name, **options)
    monkeypatch.setattr(decoded, "BLOCK_BYTES", 50 * 8 * 8)
    one = searched(spectra(values, workers=1), tmp_path / name, **options)
    assert_allclose(one, whole, rtol=1e-5)
    for how in ({}, {"scheduler": "synchronous"}):
        found = searched(spectra(values, workers=3), tmp_path / name, **options, **how)
        assert_array_equal(found, one)


def test_psrfits_rows_follow_the_level(rng, tmp_path):
    values = sky(rng, np.repeat([1, 0.01, 1, 100], 8192), nchan=4)
    options = {"average": 64, "bps": 8, "samples_per_frame": 32}
    found = searched(spectra(values), tmp_path / "a.fits", **options)
    power = (abs(values) ** 2).reshape(512, 64, 1, 4).mean(1)
    error = (found - power).reshape(4, -1).std(1) / power.reshape(4, -1).std(1)
    assert error.max() < 0.1


def test_rescale_keeps_a_burst_and_prints_no_period(rng, tmp_path):
    t = np.arange(1 << 17)
    level = 10 ** (0.6 * np.sin(t / 20000))
    values, burst = sky(rng, level, nchan=8), np.s_[70000:70400]
    options = {"average": 16, "rescale": 2 * u.s, "bps": 8}
    found = searched(spectra(values), tmp_path / "a.fil", **options)[:, 0]
    ideal = (abs(values[:, 0]) ** 2 / level[:, None]).reshape(-1, 16, 8).mean(1)
    assert np.corrcoef(found.sum(1), ideal.sum(1))[0, 1] > 0.98
    # What it adds is far below the noise at all frequencies but the lowest.
    change = (found / found.std(0) - ideal / ideal.std(0)).sum(1)
    lines = abs(np.fft.rfft(change)) ** 2 / (8 * len(change))
    assert lines[4 * len(change) // 125 :].max() < 0.1

    values[burst] *= 30
    options |= {"bps": 32}
    bright = searched(spectra(values), tmp_path / "a.fil", **options)[:, 0]
    assert bright[4375:4400].sum() == pytest.approx(900 * ideal[4375:4400].sum(), 0.04)
    beside = np.r_[4250:4375, 4400:4525]
    assert bright[beside].mean() == pytest.approx(1, abs=0.02)


def test_rescale_does_not_lag_at_ends_or_gaps(rng, tmp_path):
    values = sky(rng, np.linspace(1, 4, 8000), nchan=64)
    values[3000:4000] = np.nan
    found = searched(spectra(values), tmp_path / "a.fil", average=8, rescale=1 * u.s)
    # A mean of one side would be 10% off at the start.
    assert_allclose(found.reshape(40, -1).mean(1), 1, atol=3 * (200 * 64) ** -0.5)


def test_rescale_keeps_the_polarization(rng, tmp_path):
    values = sky(rng, np.linspace(1, 9, 8000), ninput=2, nchan=4) * [[2], [1]]
    stream = spectra(values, polarization=["X", "Y"])
    options = {"products": "IQUV", "average": 8, "rescale": 0.5 * u.s}
    found = searched(stream, tmp_path / "a.fil", **options)
    for half in np.split(found, 2):
        assert_allclose(half.mean((0, 2)), [1, 0.6, 0, 0], atol=0.03)


@pytest.mark.parametrize("burst", [False, True])
def test_steady_interference_is_no_burst(rng, tmp_path, burst):
    power = np.ones((32000, 32))
    power[np.arange(32000) % 1000 < 200, 4:8] = 30
    power[9600:9616] *= 100 if burst else 1
    with pytest.warns(UserWarning, match="saturate" if burst else "Mask channels"):
        written = write(
            spectra(sky(rng, power, nchan=32)),
            tmp_path / "a.fil",
            average=16,
            bps=8,
            **LABELS,
        )
    assert bool(written.saturated) == burst


@pytest.mark.parametrize("name", ["a.fil", "a.fits"])
@pytest.mark.parametrize("options", [{}, {"rescale": 0.3 * u.s}])
def test_pieces_join(rng, tmp_path, name, options):
    values, path = sky(rng, np.linspace(1, 2, 10007), nchan=4), tmp_path / name
    values[3300:3400] = np.nan
    stream, options, step = spectra(values), options | {"average": 3}, 3.3335 * u.s
    whole, pieces, rows = searched(stream, path, **options), [], set()
    for n in range(3):
        span = {"start": n * step, "duration": step if n < 2 else None}
        pieces.append(searched(stream, path, **span, **options))
        if name == "a.fits":
            found = decoders.psrfits(path)
            rows.add(found.header["NSBLK"])
            assert found.start == pytest.approx(3e-3 * sum(map(len, pieces[:-1])))
    assert len(rows) <= 1
    assert_array_equal(np.concatenate(pieces), whole)


def test_a_short_cut_keeps_its_ends(rng, tmp_path):
    stream, span = spectra(sky(rng, np.ones(10000))), [5.003, 0.1] * u.s
    found = searched(stream, tmp_path / "a.fits", start=span[0], duration=span[1])
    assert len(found) == 100
    assert decoders.psrfits(tmp_path / "a.fits").start == pytest.approx(5.003)


def test_two_bits_follow_a_falling_level(rng, tmp_path):
    fall = 10 ** (-9 / 20 * np.linspace(0, 1, 400_000))
    x = noise(rng, (len(fall), 2)) * fall[:, None]
    x[200_000:210_000, 1] = np.nan
    stream, path = builders.stream(x.astype("f4"), 16 * u.MHz), tmp_path / "a.vdif"
    with pytest.warns(UserWarning, match="level is over 2 dB.*rescale"):
        write(stream, path)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", MissingDataWarning)
        write(stream, path, rescale=2 * u.ms, overwrite=True, samples_per_frame=4000)
    frames = decoders.vdif(path).data.reshape(-1, 4000, 2)
    high = np.mean(abs(frames) > 2, 1)[np.isfinite(frames).all(1)]
    assert len(high) == 197
    assert 0.28 < high.min() < high.max() < 0.38


def test_the_command_has_the_options(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "in", builders.vdif(builders.recorded(rng, 400, 1)))
    command = "invert in --pfb chime --band 600MHz 616MHz -q"
    assert main(f"{command} --exact-band -o a.dada".split()) == 0
    assert float(decoders.dada(tmp_path / "a.dada").header["BW"]) == -16
    assert main(f"{command} --rescale 0.2ms -o a.vdif".split()) == 0
    high = np.mean(abs(decoders.vdif(tmp_path / "a.vdif").data) > 2)
    assert high == pytest.approx(0.317, abs=0.01)
