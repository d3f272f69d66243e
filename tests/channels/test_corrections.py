"""A grid, a delay, a reference frequency and a rotation measure, against the sky itself."""

import pickle

import astropy.units as u
import baseband
import numpy as np
import pytest
from builders import START
from fields import (
    CENTRE,
    NFFT,
    RATE,
    Field,
    K,
    frequencies,
    ideal,
    record,
    seconds,
    station,
    white,
    window,
)
from numpy.testing import assert_allclose, assert_array_equal
from recorders.chime_frb import beamformed
from reference import mismatch, noise, rounded
from scenes import lost_by_channel

import baseband_ipfb as ipfb
from baseband_ipfb import Rechannelize
from baseband_ipfb.cli import main
from baseband_ipfb.recording.recording import Recording

COUNT = 2048
#: The default inverse, which works by sub-band, and a fixed filter on the timestream.
ROUTES = [{}, {"phi": 0.1}]
#: Four bits leave an error of 2.1%; a wrong phase of 4° would add 0.5%.
FOUR_BITS = 0.027


@pytest.fixture(scope="module")
def sky():
    return white(np.random.default_rng(5), COUNT)


def error(fine, field, grid=0.0, which=0):
    """Return the error power of the inner channels."""
    inner = slice(fine.shape[-1] // 8, -fine.shape[-1] // 8)
    rows = np.linspace(0.1, 0.9, 24) * fine.shape[0]
    found = fine.read()[rows.astype(int), which, inner]
    fine.seek(0)
    true = ideal(field, fine, rows.astype(int), grid, inner)
    return mismatch(found, true)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("sideband", [1, -1])
@pytest.mark.parametrize("size", [{"factor": 4}, {"nchan": 50}])
def test_a_grid_between_samples(sky, route, sideband, size):
    first, grid, field = 37.013e-6, -1.234567e-3, Field(sky)
    spectra = record([field], COUNT, sideband, first, bits=4)
    fine = Rechannelize(
        station(spectra, sideband, first, **route), **size, grid=START + grid * u.s
    )
    turns = (seconds(fine.start_time) - grid) * fine.sample_rate.to_value(u.Hz)
    assert abs(turns - round(turns)) < 1e-4
    assert error(fine, field, grid) < FOUR_BITS


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("sideband", [1, -1])
@pytest.mark.parametrize(
    "terms", [(-83.4567e-6, 0, 0), (12.3456e-6, 1e-4, 0), (0.0, -3e-5, 2e-3)]
)
def test_a_delay(sky, route, sideband, terms):
    """The second moves the sky by two channels, which no turn of the spectra could undo."""
    delay, field = np.polynomial.Polynomial(terms), Field(sky)
    spectra = record([field], COUNT, sideband, delay=delay, bits=4)
    model = terms[0] * u.s if not terms[1] else lambda t: delay(seconds(t)) * u.s
    fine = Rechannelize(
        station(spectra, sideband, **route), 16, grid=START, delay=model
    )
    assert error(fine, field) < FOUR_BITS
    assert_array_equal(pickle.loads(pickle.dumps(fine)).read(3), fine.read(3))


def test_the_own_grid_and_no_delay_change_nothing(sky):
    fh = station(record([Field(sky)], COUNT, bits=4), band=(580, 588) * u.MHz)
    plain = Rechannelize(fh, 4)
    same = Rechannelize(fh, 4, grid=plain.start_time, delay=lambda _: 0 * u.ns)
    assert (same.shape, same.start_time) == (plain.shape, plain.start_time)
    assert mismatch(same.read(), plain.read()) < 1e-6


@pytest.mark.parametrize("steps", [-7.25, 7.25])
def test_losses_move_with_the_delay(sky, steps):
    spectra = record([Field(sky)], COUNT, bits=4)
    spectra[800:960] = np.nan
    fh = station(spectra, verify=False)
    fine = Rechannelize(fh, 16, delay=steps * 16 * NFFT / RATE * u.s)
    lost = lost_by_channel(fine).mean(2)[:, 0]
    middles = seconds(fine.start_time) * RATE / NFFT + 16 * (np.arange(len(lost)) + 0.5)
    assert_allclose(lost.sum(), 10, rtol=1e-3)
    assert_allclose(middles @ lost / lost.sum(), 880 - 16 * steps, atol=1)


def dispersed(spectrum, dm, reference):
    f = frequencies(2 * len(spectrum) // NFFT)
    return spectrum * np.exp(2j * np.pi * (K * dm * (1 - f / reference) ** 2 / f % 1))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("sideband", "reference", "size"),
    [(1, CENTRE, {"nchan": 8}), (-1, 600e6, {"factor": 4}), (1, np.inf, {"nchan": 40})],
)
def test_a_reference_frequency(sky, route, sideband, reference, size):
    dm = 2  # The sweep takes a third of the recording.
    spectra = record([Field(dispersed(sky, dm, reference))], COUNT, sideband, bits=4)
    options = {"dm": dm, "reference_frequency": reference * u.Hz, "grid": START}
    fine = Rechannelize(station(spectra, sideband, **route), **size, **options)
    assert error(fine, Field(sky)) < FOUR_BITS
    ends = K * dm * (np.array([592e6, 576e6]) ** -2 - reference**-2)
    spanned = [seconds(fine.start_time), seconds(fine.stop_time)]
    slack = 3 / fine.sample_rate.to_value(u.Hz) + 1e-6
    assert_allclose(spanned, [0, COUNT * NFFT / RATE] - ends, atol=slack)


def test_a_sweep_and_a_changing_delay_together(sky):
    """The sky is dispersed first, so each frequency has the delay of its own arrival."""
    delay = np.polynomial.Polynomial([3e-6, 2e-5, 1e-3])
    spectra = record([Field(dispersed(sky, 2, 600e6))], COUNT, delay=delay, bits=4)
    options = {"dm": 2, "reference_frequency": 600 * u.MHz, "grid": START}
    fine = Rechannelize(
        station(spectra), 8, **options, delay=lambda t: delay(seconds(t)) * u.s
    )
    assert error(fine, Field(sky)) < FOUR_BITS


def test_a_cut_reads_only_what_is_under_it(rng, monkeypatch):
    spectra = rng.integers(-4, 5, (400_000, 1, 66)).astype("f4").view("c8")
    fine = Rechannelize(
        station(spectra, phi=None, verify=False),
        nchan=8,
        dm=30,
        reference_frequency=600 * u.MHz,
    )
    fine.read(1)
    read, fetch = [], Recording.fetch

    def counted(self, start, stop, inputs, columns, *rest, **more):
        read.append((stop - start) * len(columns))
        return fetch(self, start, stop, inputs, columns, *rest, **more)

    monkeypatch.setattr(Recording, "fetch", counted)
    fine.seek(fine.shape[0] // 2)
    fine.read(100)
    assert 0 < sum(read) < 0.15 * spectra.size


@pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")
@pytest.mark.filterwarnings("ignore:.*cannot record")
def test_a_dead_channel_makes_a_cut_solve_nothing_far_from_it(
    rng, monkeypatch, tmp_path
):
    spectra = rng.integers(-4, 5, (400_000, 1, 66)).astype("f4").view("c8")
    spectra[..., 8:17] = np.nan
    fh = station(spectra, phi=None, verify=False)
    fine = Rechannelize(fh, nchan=8, dm=30, reference_frequency=600 * u.MHz)
    blocks, compute = [], type(fine.signal).compute

    def counted(self, run, start, *rest):
        blocks.append(start // self.block)
        compute(self, run, start, *rest)

    monkeypatch.setattr(type(fine.signal), "compute", counted)
    start = fine.signal.block * 3 // 2
    ipfb.write(fine, tmp_path / "a.npy", products="I", start=start, duration=100)
    power = np.load(tmp_path / "a.npy")
    assert set(blocks) <= {0, 1, 2} and fine.shape[0] > 12 * fine.signal.block
    assert not power[:, 2:4].any() and power[:, 5:].all()


def test_losses_follow_the_sweep(sky):
    spectra, dm = record([Field(sky)], COUNT, bits=4), 2
    spectra[1000:1100] = np.nan
    fine = Rechannelize(station(spectra), 2, dm=dm, reference_frequency=600 * u.MHz)
    lost = lost_by_channel(fine)[:, 0, 1:-1]
    middles = seconds(fine.start_time) * RATE / NFFT + 2 * (np.arange(len(lost)) + 0.5)
    late = (
        K * dm * (fine.frequency.to_value(u.Hz)[1:-1] ** -2 - 600e6**-2) * RATE / NFFT
    )
    assert_allclose(lost.sum(0), 50, rtol=1e-3)
    assert_allclose(middles @ lost / lost.sum(0), 1050 - late, atol=0.5)
    with pytest.warns(ipfb.MissingDataWarning):
        fine.read()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("sideband", "labels"), [(1, "XY"), (-1, "YX"), (1, "RL"), (-1, "LR")]
)
@pytest.mark.filterwarnings("ignore:.*cannot record")
def test_faraday_rotation_within_wide_channels(sky, tmp_path, route, sideband, labels):
    """The angle turns by 10 radians across each of the channels."""
    rm, angle = 3000, 0.4

    def feeds(turned):
        north, east = sky * np.cos(turned), sky * np.sin(turned)
        # Then conj(L)·R turns as twice the angle, as the manual's table has it.
        hands = {"L": (north - 1j * east) / 2**0.5, "R": (north + 1j * east) / 2**0.5}
        return [Field(({"X": north, "Y": east} | hands)[name]) for name in labels]

    turned = angle + rm * (299792458 / frequencies(COUNT)) ** 2
    spectra = record(feeds(turned), COUNT, sideband, bits=4)
    fh = station(spectra, sideband, polarization=list(labels), **route)
    fine = Rechannelize(fh, nchan=8, rm=rm, grid=START)
    true = feeds(angle)
    which = labels.index("X" if "X" in labels else "L")
    assert error(fine, true[which], which=which) < FOUR_BITS
    found = ipfb.write(fine, tmp_path / "stokes.npy", products="IQUV", average="all")
    i, *rest = np.load(found.name)[0].sum(1)
    assert_allclose(rest / i, [np.cos(2 * angle), np.sin(2 * angle), 0], atol=0.02)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"rm": 3}, ValueError, "two labelled feeds"),
        ({"rm": 3 * u.s}, TypeError, "rm is"),
        ({"reference_frequency": 1 * u.GHz}, TypeError, "give dm too"),
        ({"dm": 1, "reference_frequency": 600}, TypeError, "with units"),
        (
            {"dm": 50, "reference_frequency": 1 * u.GHz},
            ValueError,
            "sweep across the band",
        ),
        ({"grid": 5}, ValueError, "grid is 5"),
        ({"delay": 1e-6}, TypeError, "with units"),
        ({"delay": lambda t: 1e-6}, TypeError, "a time with units"),
        ({"delay": lambda t: np.nan * u.s}, ValueError, "one finite delay"),
    ],
)
def test_refusals(options, error, words):
    fh = station(np.ones((COUNT, 2, 33)), phi=0.1)
    with pytest.raises(error, match=words):
        Rechannelize(fh, 2, **options)


def test_a_delay_that_jumps_gets_a_warning():
    fh = station(np.ones((COUNT, 33)), phi=0.1)
    with pytest.warns(UserWarning, match="not smooth"):
        Rechannelize(fh, 2, delay=lambda t: (seconds(t) > 1e-3) * u.ns)


@pytest.mark.parametrize(("sideband", "written"), [(1, 1), (-1, 1), (-1, -1)])
@pytest.mark.parametrize("terms", [(-83.4567e-6, 0), (12.3456e-6, 1e-6)])
def test_vdif_with_a_delay(sky, tmp_path, sideband, written, terms):
    delay, field = np.polynomial.Polynomial(terms), Field(sky)
    fh = station(record([field], COUNT, sideband, delay=delay), sideband, phi=0.01)
    model = terms[0] * u.s if not terms[1] else lambda t: delay(seconds(t)) * u.s
    options = {
        "bands": (580, 588) * u.MHz,
        "sideband": written,
        "bps": 8,
        "samples_per_frame": 4000,
    }
    with pytest.warns(UserWarning, match="cannot record"):
        ipfb.write(
            fh, tmp_path / "a.vdif", start=START + 1 * u.ms, delay=model, **options
        )
    with baseband.open(tmp_path / "a.vdif", "rs", sample_rate=16 * u.MHz) as file:
        assert abs(seconds(file.start_time) - 1e-3) < 1e-10
        found = np.fft.rfft(file.read(1 << 15) * np.hanning(1 << 15))[2000:-2000]
    t = 1e-3 + np.arange(1 << 16) / RATE
    true = field(t, 584e6 - written * 4e6)
    true = np.fft.fft((true if written > 0 else true.conj()) * np.hanning(1 << 16))
    true = true[2000:][: len(found)]
    assert mismatch(found * np.linalg.norm(true) / np.linalg.norm(found), true) < 3e-3


@pytest.fixture(scope="module")
def dump(tmp_path_factory):
    """A dump at DM 500 of 24 channels, the same channels whole, and where each was cut."""
    rng, ids, period = np.random.default_rng(3), np.arange(200, 224), 1 << 14
    z = noise(rng, (period, 2, 32), complex_data=True)
    taps = window(32).reshape(4, 32)
    spectra = np.fft.fft(sum(np.roll(z, -r, 0) * taps[r] for r in range(4)))
    spectra = rounded(spectra, spectra.real.std() / 2.6)[..., :24]
    centres = (800 - 0.390625 * ids) * 1e6
    starts = np.rint(K * 500 * (centres**-2 - centres[0] ** -2) / 2.56e-6).astype(int)
    whole = spectra[np.arange(starts[-1] + 8192) % period]
    cut = np.stack([whole[s : s + 8192, :, k] for k, s in enumerate(starts)], -1)
    folder = tmp_path_factory.mktemp("dump")
    return beamformed(folder / "dump.h5", cut, ids, starts), beamformed(
        folder / "whole.h5", whole, ids
    )


@pytest.mark.parametrize("dm", [500, 520])
def test_a_dump_that_follows_the_sweep(dump, dm):
    options = {"nchan": 12, "dm": dm, "reference_frequency": 721.875 * u.MHz}
    cut, whole = (
        Rechannelize(ipfb.InversePFB(each, verify=False), **options) for each in dump
    )
    extra = K * (dm - 500) * (712.890625e6**-2 - 721.875e6**-2)
    assert_allclose(
        (cut.stop_time - cut.start_time).sec, 8192 * 2.56e-6 + extra, atol=1e-5
    )
    assert abs((cut.start_time - cut.ih.start_time).sec + extra) < 1e-5
    assert cut.excess_error()[[0, -1]].min() > 0.4
    whole.seek(cut.ih.start_time + 4 * u.ms)
    cut.seek(whole.time)
    assert not cut.excess_error(8000).any()
    # Old edges lack the channels more than two away, which the kernel, falling by ρ = 0.8
    # in each, would use. That leaves ρ⁴/2 of the power in an eighth of the band.
    assert mismatch(cut.read(8000), whole.read(8000)) < 0.03
    assert cut.response.min() > 0.9


def test_a_dump_without_a_reference_frequency_gets_advice(dump):
    with pytest.warns(UserWarning, match="without reference_frequency"):
        Rechannelize(ipfb.InversePFB(dump[0]), 1, dm=500)


def test_the_command_takes_them_all(dump, tmp_path, capsys):
    fh = ipfb.InversePFB(dump[1], polarization=["X", "Y"])
    options = "--factor 16 --dm 9 --reference-frequency 1GHz --rm 7 --polarization X,Y"
    options += f" --grid {fh.start_time.isot} --delay 12.3us --delay-rate 3 us/s"
    options += f" --start {(fh.start_time + 1 * u.ms).isot} -o {tmp_path}/o.npy"
    assert main(["rechannelize", str(dump[1]), *options.split()]) == 0
    assert "The start was moved by -16.96 us, to the grid." in capsys.readouterr().out
    fine = Rechannelize(
        fh,
        16,
        dm=9,
        reference_frequency=1 * u.GHz,
        rm=7,
        grid=fh.start_time,
        delay=lambda time: 12.3 * u.us + 3e-6 * (time - fh.start_time).to(u.s),
    )
    fine.seek(fh.start_time + 24 * 40.96 * u.us)
    assert mismatch(np.load(tmp_path / "o.npy"), fine.read()) < 1e-9
