"""Interference becomes missing data, and what users look for does not."""

import pickle
import re
from functools import cache

import astropy.units as u
import h5py
import interfered
import matplotlib.pyplot as plt
import numpy as np
import pytest
from interfered import FIRST_BIN, RATE, START, carrier, pulsar, quantized, sparks
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr
from scipy.stats import median_abs_deviation

import baseband_ipfb as ipfb
from baseband_ipfb import plots
from baseband_ipfb.cli import main
from baseband_ipfb.recording import interference

#: Most tests have so many spectra, with sparks and one burst of a carrier.
COUNT = 1 << 15
SPARKS = np.arange(700.3, COUNT, 1600)
BURST = slice(9000, 12000)
TROUBLE = sparks(SPARKS), carrier(11.3, 1, [BURST.start], BURST.stop - BURST.start)


def sky(*sources, count=COUNT, ninput=1, seed=0):
    return np.vstack([*interfered.spectra(count, *sources, ninput=ninput, seed=seed)])


@cache
def clean():
    return sky()


@cache
def troubled():
    return sky(*TROUBLE)


def counts(spectra, bps=4):
    return quantized(spectra, bps).astype("f4").view("c8")[..., 0]


def opened(spectra, first=0, first_bin=FIRST_BIN, **options):
    """Open spectra that begin ``first`` after `START`."""
    return ipfb.InversePFB(
        spectra,
        "chime",
        channels=range(first_bin, first_bin + spectra.shape[2]),
        start_time=START + first / RATE * u.s,
        **{"excise": True, "verify": False, "workers": 1} | options,
    )


def flagged(spectra, **options):
    return np.isnan(opened(spectra, **options).ih.read())


@pytest.mark.parametrize("bps", [2, 4, 8])
def test_the_mask_holds_the_interference_and_little_else(bps):
    mask = flagged(counts(troubled(), bps))[:, 0]
    # A spark begins 1.5 spectra earlier than in the sky, by the stamp of the window.
    assert mask[SPARKS.astype(int)[:, None] + np.arange(-2, 8)].all()
    assert mask[BURST, 10:13].all()
    allowed = np.zeros_like(mask)
    allowed[SPARKS.astype(int)[:, None] + np.arange(-40, 48)] = True
    allowed[BURST.start - 4096 : BURST.stop + 4096, 10:14] = True
    assert not mask[~allowed].any()
    assert mask.mean() < 0.04


def test_one_bit_shows_a_carrier_by_its_coherence():
    mask = flagged(counts(troubled(), 1))[:, 0]
    assert mask[BURST, 10:13].all()
    assert not mask[:, :10].any() and not mask[:, 14:].any()


@pytest.mark.parametrize("bps", [1, 2, 4, 8])
def test_noise_is_left_alone(bps):
    assert not flagged(counts(clean(), bps)).any()


@pytest.mark.parametrize("level", [0.15, 1, 3])
def test_false_alarms_are_as_rare_as_stated(monkeypatch, level):
    """At 4 bits, from mostly zeros to mostly clipped. Each alarm takes at most its run."""
    monkeypatch.setattr(interference, "_widened", lambda found: found)
    mask = flagged(counts(level * clean()), excise_sigma=3)[:, 0]
    whole = mask.all(1)
    assert 0 < whole.mean() < ndtr(-3) * sum(interference.IMPULSE_WIDTHS)
    # A narrow signal takes three channels.
    assert mask[~whole].mean() < 3 * ndtr(-3) * sum(interference.NARROW_WIDTHS)


@pytest.mark.parametrize("bps", [1, 4, 8])
def test_steady_lines_are_spared(bps):
    def maser(rng, first, x):
        """Noise that is 1 kHz wide, and three times as strong as a channel's."""
        spectrum = np.zeros(x.shape[1], "c8")
        spectrum[round(25.2 * COUNT) :][:84] = interfered.noise(rng, (84,))
        x += np.fft.ifft(spectrum, norm="forward") * (3 / 84 / interfered.NFFT) ** 0.5

    spectra = sky(carrier(5.2, 1), carrier(11.5, 10), carrier(17, 1000), maser)
    assert not flagged(counts(spectra, bps)).any()


@pytest.mark.parametrize("peak", [0.3, 3, 100])
def test_a_dispersed_pulse_is_spared(peak):
    assert not flagged(counts(sky(pulsar(peak)), 8)).any()


def test_a_burst_that_crosses_few_channels_is_spared():
    assert not flagged(counts(sky(interfered.sweeping(1, 700, COUNT // 2)), 8)).any()


def test_missing_data_and_dead_channels_hide_nothing(rng):
    spectra = counts(troubled())
    lost = rng.random(spectra.shape) < 0.02
    lost[20000:24000] = lost[..., 3] = True
    spectra[..., 20:26] = 0
    spectra[lost] = np.nan
    mask = flagged(spectra)[:, 0]
    assert mask[SPARKS.astype(int)[:, None] + np.arange(6)].all()
    assert mask[BURST, 10:13].all()
    assert mask[~lost[:, 0]].mean() < 0.04


@pytest.mark.parametrize("count", [1, 9, 300])
def test_a_short_recording_opens(count):
    assert not flagged(counts(clean()[:count])).any()


def test_a_part_has_the_mask_of_the_whole():
    # Three groups and two inputs, with a carrier in the last channel of the first group.
    edge = sky(carrier(31, 4, [5000], 2000), seed=1)
    pieces = [edge, troubled(), clean()], [troubled(), clean(), edge]
    spectra = counts(np.hstack([np.dstack(each) for each in pieces]))
    whole = flagged(spectra)
    assert whole[5000:7000, 0, 30:33].all()
    assert_array_equal(flagged(spectra, subset=1), whole[:, 1])
    assert_array_equal(flagged(spectra[:, 1:]), whole[:, 1:])
    stream = opened(spectra, band=(584.3, 587.6) * u.MHz)
    assert_array_equal(np.isnan(stream.ih.read()), whole[..., 32:41])
    stream = opened(spectra).ih
    stream.seek(10001)
    assert_array_equal(np.isnan(stream.read(777)), whole[10001:10778])
    # A file of its own cannot know of the carrier beside its first channel.
    part = flagged(spectra[..., 32:], first_bin=FIRST_BIN + 32)
    assert_array_equal(part[..., 1:], whole[..., 33:])


def test_a_later_file_has_the_same_mask_away_from_its_start():
    spectra = counts(np.tile(troubled()[..., 8:16], (4, 1, 1)))
    first, reach = 12345, 3 * 16384 + 256
    whole = flagged(spectra, excise_sigma=3)
    part = flagged(spectra[first:], first=first, excise_sigma=3)
    assert_array_equal(part[reach:], whole[first + reach :])


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Opens a file of packed values, in which one of two inputs has interference."""
    path = tmp_path_factory.mktemp("excision") / "sky.bin"
    return interfered.record(path, [np.hstack([troubled(), clean()])[:16384]])


@pytest.mark.parametrize("conjugate", [False, True])
def test_it_is_the_inverse_of_the_masked_recording(recording, conjugate):
    stream = recording(excise=True, conjugate=conjugate)
    mask = np.isnan(stream.ih.read())
    assert mask[:, 0].any() and not mask[:, 1].any()
    plain = recording(conjugate=conjugate).ih.read()
    assert_array_equal(stream.ih.read()[~mask], plain[~mask])
    fixed = {"phi": 0.1, "method": "wiener"}
    expected = opened(np.where(mask, np.nan, plain), excise=False, **fixed).read()
    found = recording(excise=True, conjugate=conjugate, **fixed).read()
    assert abs(found - expected).max() < 1e-4 * expected.std()


@pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")
def test_power_and_weights_are_those_of_the_masked_recording(recording, tmp_path):
    """A file's mask is looked up without decoding, where an array's NaN must be sought."""

    def written(stream):
        ipfb.write(
            ipfb.Rechannelize(stream, 4), tmp_path / "a.h5", average=8, overwrite=True
        )
        with h5py.File(tmp_path / "a.h5") as file:
            return file["payload"][:], file["weight"][:]

    power, weight = written(recording(excise=True))
    expected = written(opened(recording(excise=True).ih.read(), excise=False))
    assert 0.9 < weight.mean() < 1
    assert_array_equal(weight, expected[1])
    assert_allclose(power, expected[0], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")
def test_a_search_file_loses_its_false_pulses_and_lines(recording, tmp_path):
    def scores(excise):
        fine = ipfb.Rechannelize(recording(excise=excise), 16, flatten=True)
        ipfb.write(fine, tmp_path / f"{excise}.npy", average=8)
        power = np.load(tmp_path / f"{excise}.npy")
        power = power.reshape(len(power), -1)[:, 16:-16]
        sums = power.sum(1), power.sum(0)
        return [
            (x.max() - np.median(x)) / median_abs_deviation(x, scale="normal")
            for x in sums
        ]

    assert min(scores(False)) > 7
    assert max(scores(True)) < 5


def test_the_summary_and_the_header_say_so(recording, tmp_path):
    stream = recording(excise=True, excise_sigma=6)
    share = np.isnan(stream.ih.read()).mean()
    with pytest.warns(ipfb.MissingDataWarning, match="are missing or excised"):
        written = ipfb.write(stream, tmp_path / "x.dada")
    assert written.missing == pytest.approx(share, rel=0.02)
    assert f"{written.missing:.3%} missing or excised" in str(written)
    assert b"IPFB_EXC 6.0" in b" ".join(
        (tmp_path / "x.dada").read_bytes()[:4096].split()
    )


@pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")
def test_threads_pickles_and_resume_change_nothing(recording, tmp_path):
    stream = recording(excise=True)
    size = len(pickle.dumps(stream))
    expected = stream.read()
    assert len(pickle.dumps(stream)) < size + 1000  # The mask does not travel.
    copy = pickle.loads(pickle.dumps(recording(excise=True, workers=2)))
    assert_array_equal(copy.read(), expected)
    ipfb.write(
        recording(excise=True), tmp_path / "x.npy", resume=True, scheduler="threads"
    )
    assert_array_equal(np.load(tmp_path / "x.npy"), expected)


def test_the_plot_shows_what_was_excised(recording):
    figure = plots.before_and_after(recording(excise=True), 4)
    waterfall, overlay = (mesh.get_array() for mesh in figure.axes[2].collections)
    plt.close(figure)
    share = np.isnan(recording(excise=True).ih.read()).mean(1).reshape(256, 64, 32)
    assert_allclose(overlay.filled(0), share.mean(1), atol=1e-6)
    # The carrier is drawn as it was recorded: in one of two inputs, as strong as its noise.
    assert waterfall[145:185, 11].mean() > 1
    assert f"{share.mean():.2%} excised" in figure.axes[0].get_title()


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"excise": 4}, TypeError, "True or False"),
        ({"excise": False, "excise_sigma": 4}, ValueError, "pass excise=True"),
        ({"excise_sigma": 1}, ValueError, "3 or more"),
        ({"excise_sigma": np.nan}, ValueError, "finite"),
        ({"verify": True}, ValueError, "stop at the first"),
    ],
)
def test_bad_options(options, error, text):
    with pytest.raises(error, match=text):
        opened(clean()[:64], **options)


def test_the_command(recording, tmp_path, capsys):
    (path,) = recording().description.paths
    command = (
        f"rechannelize {path} --pfb chime --raw-format binary --raw-dtype int4 --raw-shape "
        f"2,32 --channels 512..543 --start-time {START.isot} --factor 16 --average 8 "
        f"--excise -o {tmp_path / 'x.fil'}"
    ).split()
    assert main([*command, "--strict"])
    assert "--excise makes missing data, and --strict would" in capsys.readouterr().err
    assert not main([*command, "--excise-sigma", "6"])
    share = np.isnan(recording(excise=True, excise_sigma=6).ih.read()).mean()
    said = re.search(r"([\d.]+)% missing or excised", capsys.readouterr().out)
    assert float(said[1]) == pytest.approx(100 * share, rel=0.1)
