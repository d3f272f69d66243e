"""New channels that are made by sub-band, against the true sky and the timestream."""

import pickle
import tracemalloc
import warnings

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plain_skies import bank, carrier, opened, places, quantized, spectrum
from reference import mismatch, noise, rounded
from scenes import lost_by_channel

import baseband_ipfb as ipfb
from baseband_ipfb import Rechannelize
from baseband_ipfb.channels.engines import sub_bands
from baseband_ipfb.channels.engines.banks import SubBandBank
from baseband_ipfb.channels.engines.sub_band_convolution import SubBandConvolution
from baseband_ipfb.inverse.adaptive import AdaptiveStrategy
from baseband_ipfb.recording.recording import Recording
from baseband_ipfb.solvers import sub_band

pytestmark = pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")


@pytest.fixture
def by_timestream(monkeypatch):
    """Return a function like Rechannelize that never works by sub-band."""

    def rechannelize(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(AdaptiveStrategy, "by_sub_band", False)
            return Rechannelize(*arguments, **options)

    return rechannelize


@pytest.fixture
def narrow_parts(monkeypatch):
    """Cut the band into the narrowest sub-bands."""
    return lambda: monkeypatch.setattr(sub_bands, "ROWS_BYTES", 1)


@pytest.mark.parametrize("bits", [1, 4, 8])
@pytest.mark.parametrize(
    ("factor", "band"),
    [(4, (504, 527) * u.MHz), (128, "recorded"), (256, "recorded"), (4096, "recorded")],
)
def test_the_error_is_that_of_the_timestream(rng, by_timestream, bits, factor, band):
    x = rng.standard_normal(64 * max(8000, 9 * factor), np.float32)
    stream = opened(quantized(bank(x, 64), bits), 64, band=band)
    truth, errors = bank(x[96:-96], 64 * factor), []
    for make in (Rechannelize, by_timestream):
        fine = make(stream, factor)
        bins = np.round(places(fine) * factor).astype(int)[: fine.shape[1] // 4 * 4]
        cut = -(-600 // factor)
        found, wanted = fine.read()[cut:-cut, : len(bins)], truth[cut:-cut, bins]
        if not errors:
            assert isinstance(fine.signal.engine, SubBandConvolution | SubBandBank)
            middle = abs((bins / factor + 0.5) % 1 - 0.5) < 0.13
            a, b = found[:, middle], wanted[:, middle]
            gain = np.vdot(a, b).real / np.vdot(a, a).real
        error = (abs(gain * found - wanted) ** 2).mean(0)
        errors.append(error.reshape(-1, min(factor, 256), max(factor // 256, 1)))
    ours, theirs = (error.mean((0, 2)) for error in errors)
    assert (ours / theirs).max() < 1.05


@pytest.mark.parametrize("complex_input", [False, True])
@pytest.mark.parametrize(
    "options", [{"factor": 301}, {"factor": 100}, {"nchan": 7, "dm": 2}]
)
def test_gaps_gains_and_ends_are_as_in_the_timestream(
    rng, by_timestream, complex_input, options
):
    spectra = quantized(bank(noise(rng, 32 * 6000, complex_input), 32))
    gain = np.exp(2j * np.pi * rng.random(spectra.shape[1]))
    spectra = spectra * gain
    spectra[2000:2003] = spectra[3000, 4:12] = spectra[4000:4500] = np.nan
    stream = opened(spectra, 32, complex_input, gain=gain)
    fine, expected = Rechannelize(stream, **options), by_timestream(stream, **options)
    assert fine.start_time == expected.start_time
    assert_allclose(places(fine), places(expected), atol=1e-9)
    # Both err by 2%. Their difference must add next to nothing to that.
    assert mismatch(fine.read(), expected.read()) < 2e-4
    lost = [lost_by_channel(each).mean(2) for each in (fine, expected)]
    assert_allclose(*lost, atol=1e-3)


@pytest.mark.parametrize(
    ("factor", "drift", "seams"),
    [(1024, 0, False), (1024, 0.01, False), (1024, 0, True), (200, 0, False)],
)
def test_a_carrier_near_an_edge_keeps_its_power_and_has_no_ghosts(
    rng, narrow_parts, factor, drift, seams
):
    place = 31.5 - 3 / 1024 - drift
    x = carrier(rng.standard_normal(128 * 32768, np.float32), 128, place, 0.45, drift)
    stream = opened(quantized(bank(x, 128)), 128)
    if seams:
        narrow_parts()
    fine = Rechannelize(stream, factor, flatten=True)
    near = abs(places(fine) - place) < drift + 3 / factor
    if seams:
        assert len(fine.signal.engine._parts) > 3
    # Noise alone reaches this with a chance of 1e-9 in each channel.
    limit = 1 + 6 / fine.shape[0] ** 0.5 + 12 / fine.shape[0]
    assert spectrum(fine)[~near].max() < limit
    plain = Rechannelize(stream, factor)
    excess = (spectrum(plain) - plain.response - plain.noise) / plain.response
    truth = (abs(bank(x, 128 * factor)) ** 2).mean(0)
    wanted = (truth / np.median(truth) - 1)[near].sum()
    assert_allclose(excess[near].sum(), wanted, rtol=0.06)
    fixed = opened(quantized(bank(x, 128)), 128, method="wiener")
    ghosts = spectrum(Rechannelize(fixed, factor, flatten=True))[~near]
    assert ghosts.max() > limit or drift or factor < 1024


@pytest.mark.parametrize("options", [{"factor": 256}, {"nchan": 128, "dm": 1}])
def test_seams_between_sub_bands_do_not_show(rng, narrow_parts, options):
    stream = opened(quantized(bank(noise(rng, 256 * 6000), 256)), 256)
    whole = Rechannelize(stream, **options).read()
    narrow_parts()
    fine = Rechannelize(stream, **options)
    assert len(fine.signal.engine._parts) > 6
    difference = (abs(fine.read() - whole) ** 2).mean(0) / np.mean(abs(whole) ** 2)
    assert (difference / (fine.noise + (1 - fine.response**0.5) ** 2)).max() < 0.05


def test_the_ends_of_a_flattened_band_are_level(rng):
    spectra = quantized(bank(noise(rng, 8 * 4096 * 64, True).astype("c8"), 8), 1)
    stream = opened(spectra[:, :4], 8, True, channels=range(4))
    power = spectrum(Rechannelize(stream, 4096, flatten=True))
    means = power.reshape(-1, 8).mean(1) / power.mean()
    assert abs(means[[0, 1, -2, -1]] - 1).max() < 4.5 / np.sqrt(8 * 61)


def test_a_channel_that_overflows_leaves_no_ghost(rng):
    x = rng.standard_normal(64 * 8000)
    spectra = bank(x, 64)
    spectra *= 2 / spectra.real.std()
    spectra[:, 12] = 80 * noise(rng, len(spectra), True)
    fine = Rechannelize(
        opened(rounded(spectra, 1, 127), 64, band=(504, 520) * u.MHz), 16
    )
    power, offset = spectrum(fine), abs(places(fine) - 12)
    assert power[offset > 0.65].max() < 1 + 6 / np.sqrt(fine.shape[0])
    assert_allclose(power[offset < 0.1], 80**2 / 8, rtol=0.25)


def test_runs_far_apart_are_solved_alone(rng):
    channels = np.r_[20:30, 400:406]
    spectra = quantized(
        bank(rng.standard_normal(1024 * 3000, np.float32), 1024)[:, channels]
    )
    both = Rechannelize(opened(spectra, 1024, channels=channels), 64)
    assert [part.band.nrow for part, _ in both.signal.engine._parts] == [12, 8]
    alone = Rechannelize(opened(spectra[:, 10:], 1024, channels=channels[10:]), 64)
    # Only the mixer differs, and the level that each has measured.
    assert mismatch(both.read()[:, 640:], alone.read()) < 1e-4


@pytest.mark.parametrize("options", [{"factor": 256}, {"nchan": 16, "dm": 1}])
def test_samples_depend_on_no_order_or_thread(rng, monkeypatch, options):
    monkeypatch.setattr(sub_bands, "WORTHWHILE", 1)
    x = carrier(rng.standard_normal(32 * 9000), 32, 7.49, 0.4)
    spectra = np.stack([quantized(bank(x, 32)), quantized(bank(x[::-1], 32))], 1)
    spectra[5000:5010, 1] = np.nan
    whole = Rechannelize(opened(spectra, 32, workers=1), **options).read()
    monkeypatch.setattr(sub_bands, "UNSHARED_BYTES", 1)
    fine = Rechannelize(opened(spectra, 32, workers=3), **options)
    assert fine.signal.block < len(whole) / 2
    for stream in (fine, pickle.loads(pickle.dumps(fine))):
        for start in range(0, len(whole), len(whole) // 5)[::-1]:
            stream.seek(start)
            assert_array_equal(
                stream.read(min(7, len(whole) - start)), whole[start:][:7]
            )


def chime(count, **options):
    """Return a long stream that takes no memory, and whose first spectra are noise."""
    values = rounded(noise(np.random.default_rng(0), count + 2048, True), 0.25).astype(
        "c8"
    )
    spectra = np.lib.stride_tricks.as_strided(values, (count, 2, 1024), (8, 8192, 8))
    return ipfb.InversePFB(spectra, "chime", conjugate=False, verify=False, **options)


def test_the_default_inverse_has_no_limit_on_the_dm():
    with warnings.catch_warnings(action="error"):
        fine = Rechannelize(chime(400_000, memory=1.5 * u.GB), nchan=256, dm=1000)
    assert fine.sample_rate == 1.5625 * u.MHz
    with pytest.warns(UserWarning, match=r"take 1\.\d+ GB.*0.5 GB of memory.*band="):
        Rechannelize(chime(400_000, memory=0.5 * u.GB), nchan=256, dm=1000)


def test_a_fixed_filters_limits_follow_from_the_memory():
    with pytest.raises(
        ValueError, match=r"take .* GB.*memory=.*band=.*default inverse"
    ):
        Rechannelize(chime(400_000, phi=0.1), nchan=256, dm=500)
    assert Rechannelize(chime(400_000, phi=0.1, memory=16 * u.GB), nchan=256, dm=500).dm
    few = np.broadcast_to(np.complex64(1), (262144, 4))
    options = {"channels": [300, 301, 1834, 1835], "phi": 0.5, "verify": False}
    with pytest.raises(ValueError, match="band="):
        Rechannelize(ipfb.InversePFB(few, "albatros", **options), resolution=1 * u.Hz)


def test_asking_for_a_large_factor_makes_no_window():
    stream = chime(40_000, phi=0.1)
    tracemalloc.start()
    Rechannelize(stream, 8192)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 2048 * 8192 * 4


def test_a_long_window_is_interpolated_closely(rng, monkeypatch):
    stream = opened(quantized(bank(noise(rng, 32 * 3000), 32)), 32, method="wiener")
    exact = Rechannelize(stream, 512).read()
    monkeypatch.setattr("baseband_ipfb.channels.engines.banks.EXACT_POINTS", 4096)
    # The taper's ends move by one of the table's points.
    assert 0 < mismatch(Rechannelize(stream, 512).read(), exact) < 4096.0**-2


def test_very_fine_channels_lose_what_their_recorded_ones_do(rng):
    spectra = quantized(bank(noise(rng, 32 * 24579), 32))
    spectra[:, 5] = spectra[12288:, 9] = np.nan
    fine = Rechannelize(opened(spectra, 32), 4096)
    lost = lost_by_channel(fine)[:3][:, 0]
    recorded = np.floor(places(fine) + 0.5 + 1e-6)
    assert_allclose(
        lost[:, recorded != 9], [recorded[recorded != 9] == 5] * 3, atol=1e-5
    )
    # The second window is centred on the start of the loss.
    assert_allclose(lost[:, recorded == 9].T, [[0, 0.5, 1]] * 4096, atol=0.01)


def test_channels_between_two_runs_are_empty(rng, narrow_parts, by_timestream):
    channels = np.r_[4:12, 110:120]
    spectra = quantized(bank(noise(rng, 256 * 2000), 256)[:, channels])
    stream = opened(spectra, 256, channels=channels)
    narrow_parts()
    fine = Rechannelize(stream, nchan=58, dm=0.3)
    assert not all(len(part.band.channels) for part, _ in fine.signal.engine._parts)
    expected = by_timestream(stream, nchan=58, dm=0.3).read()
    assert mismatch(fine.read(), expected) < 2e-4


@pytest.mark.parametrize("factor", [16, 512])
def test_lines_in_the_outer_channels_of_a_run_stay_there(rng, factor):
    lines = [8 + n / 8 for n in (0, 1, 2, 3)] + [15 - n / 16 for n in (1, 3, 5)]
    x = rng.standard_normal(64 * 8192, np.float32)
    for place in lines:
        x = carrier(x, 64, place, 3)
    spectra = rounded(bank(x, 64)[:, 8:16], 0.6, 127)  # Nothing is clipped.
    stream = opened(spectra, 64, channels=range(8, 16))
    fine = Rechannelize(stream, factor)
    power = spectrum(fine) / fine.response
    truth = (abs(bank(x, 64 * factor)) ** 2).mean(0)
    bins = np.round(np.multiply(lines, factor)).astype(int)
    found = power[bins - round(places(fine)[0] * factor)]
    assert_allclose(found, truth[bins] / np.median(truth), rtol=0.15)


def test_a_line_just_outside_the_band_leaves_no_ghost_in_it(rng):
    x = carrier(rng.standard_normal(64 * 32768, np.float32), 64, 7.5 - 3 / 512, 1)
    stream = opened(quantized(bank(x, 64))[:, 8:24], 64, channels=range(8, 24))
    assert spectrum(Rechannelize(stream, 512, flatten=True)).max() < 2


@pytest.mark.parametrize(
    ("bits", "options"),
    [
        (4, {"factor": 512}),
        (4, {"nchan": 40, "dm": 0.2}),
        (4, {"factor": 80, "flatten": True}),
        (8, {"factor": 80}),
    ],
)
def test_groups_of_rows_give_what_one_solve_does(rng, monkeypatch, bits, options):
    """The sky has a line near an edge, an overflow, a burst, a step and a dead channel."""
    nfft = 256 if bits == 4 else 640
    x = carrier(rng.standard_normal(nfft * 3000, np.float32), nfft, 31.49, 0.3)
    spectra = bank(x, nfft)
    spectra[:, 50] *= 5
    spectra[900:930, 12:15] *= 4
    spectra[1500:, 100:103] *= 3
    spectra[:, 70] = 0
    stream = opened(quantized(spectra, bits), nfft)
    found = []
    for least in (10**6, 11):
        monkeypatch.setattr(sub_band, "GROUP_BYTES", 1)
        monkeypatch.setattr(sub_band, "LEAST_GROUP", least)
        with warnings.catch_warnings(action="ignore"):
            found.append(Rechannelize(stream, **options).read())
    whole, grouped = found
    assert (whole != grouped).any()
    # The error at a skirt's end is at most 0.2% of the amplitude, and only at the old edges.
    assert mismatch(grouped, whole) < 0.002**2


def test_a_complete_block_is_not_read_again_for_its_losses(rng, monkeypatch):
    monkeypatch.setattr(sub_bands, "WORTHWHILE", 1 << 14)
    spectra = quantized(bank(rng.standard_normal(64 * 8000, np.float32), 64))
    fine = Rechannelize(opened(spectra, 64, workers=1), nchan=8)
    scans, lost = [], Recording.lost
    monkeypatch.setattr(
        Recording, "lost", lambda *given: scans.append(1) or lost(*given)
    )
    fine.seek(3 * fine.signal.block + 100)
    fine.read(100)
    assert not scans
