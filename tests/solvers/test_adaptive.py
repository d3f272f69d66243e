"""The default inverse, with no options, on skies from the slow forward bank."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import delta, forward, matrix, mismatch, noise, rounded, stamped

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, InversePFB, Rechannelize, invert

# CHIME's window, shorter. Its errors do not depend on the length.
N = 256
BANK = PFB(N)
STEP = 0.353 * np.sqrt((BANK.window**2).sum() / 2)


def sky(rng, nspectra=4096, ninput=1):
    return noise(rng, ((nspectra + 3) * N, ninput))


def recorded(x, limit=7):
    """Return four-bit spectra, and the true timestream in their units."""
    spectra = rounded(forward(x, BANK.window)[..., :-1], STEP, limit)
    return spectra, stamped(x, BANK.window) / STEP


def worst(truth, estimate, channels=slice(2, -2)):
    centred = np.roll(delta(truth, estimate, N, 16), 8)
    return centred[channels].mean(0).max()


def line(length, decibels, place=40.49):
    """A tone, this far above the noise in a channel 16 times finer."""
    amplitude = np.sqrt(4 * 10 ** (decibels / 10) / (16 * N))
    return amplitude * np.cos(2 * np.pi * place / N * np.arange(length))[:, None]


def test_steady_white_data_get_the_white_filter(rng):
    # With the Nyquist channel, whose absence matters to data that may have eight bits.
    spectra = rounded(forward(sky(rng, 1500), BANK.window), STEP, 127)
    found, fh = invert(spectra, BANK, full_output=True)
    assert fh.solver.startswith("Wiener")
    assert fh.phi == pytest.approx(0.353 / 12**0.5 * 0.8**0.5, rel=0.02)
    assert mismatch(found, invert(spectra, BANK, phi=fh.phi)) < 1e-6
    assert_array_equal(
        invert(spectra, BANK, spectrum="white"), invert(spectra, BANK, method="wiener")
    )


@pytest.mark.parametrize(
    ("times", "solver"), [(1.55, "Wiener"), (2.2, "spectrum-aware")]
)
def test_only_a_line_that_stands_out_calls_for_the_slower_solver(rng, times, solver):
    x = sky(rng, 1024)
    x += line(len(x), 10 * np.log10(16 * (times - 1) * 0.8), place=40)
    fh = InversePFB(recorded(x)[0], BANK)
    assert fh.solver.startswith(solver)
    assert ("bin 40 is" in fh.solver) == (solver != "Wiener")


def test_each_input_has_its_own_phi(rng):
    spectra, truth = recorded(sky(rng, ninput=2) * [1, 10 ** (-12 / 20)])
    found = invert(spectra, BANK)
    assert worst(truth[:, 0], found[:, 0]) < 0.10
    assert worst(truth[:, 1], found[:, 1]) < 0.39


def test_phi_follows_a_slow_change_of_level(rng, small_blocks):
    x = sky(rng, 8192)
    spectra, truth = recorded(x * np.geomspace(1, 0.2, len(x))[:, None])
    found, end = invert(spectra, BANK), slice(-1024 * N, None)
    best = invert(spectra[-1024:], BANK, method="wiener")
    assert mismatch(found[end], truth[end]) < 1.02 * mismatch(best, truth[end])
    assert worst(truth[: 1024 * N], found[: 1024 * N]) < 0.12


@pytest.mark.parametrize("how", ["nan", "zero", "left out"])
def test_a_quarter_of_the_channels_absent(rng, how):
    spectra, truth = recorded(sky(rng))
    kept = np.sort(rng.permutation(N // 2)[N // 8 :])
    if how == "left out":
        found = invert(spectra[..., kept], BANK, channels=kept, band="full")
    else:
        gone = np.nan if how == "nan" else 0
        found = invert(np.where(np.isin(np.arange(N // 2), kept), spectra, gone), BANK)
    assert worst(truth, found, kept) < 0.23


def test_a_passing_line_leaves_no_ghosts(rng, small_blocks):
    x = sky(rng, 8192)
    on = slice(3000 * N, 3410 * N)
    x[on] += line(410 * N, 30)
    spectra, truth = recorded(x, limit=127)

    def ghosts(**options):
        error = delta(truth[on], invert(spectra, BANK, **options)[on], N, 16)
        return np.delete(error, [39, 40, 41, -1], axis=0).max()

    assert ghosts(spectrum="white") > 3
    assert ghosts() < 0.5
    assert ghosts(spectrum="auto") < 0.5


@pytest.mark.parametrize("options", [{}, {"phi": 0.102}], ids=["default", "fixed"])
def test_lost_quarters_of_spectra(rng, options):
    spectra, truth = recorded(sky(rng))
    spectra[(rng.random((4096, 1, 4)) < 0.02).repeat(N // 8, axis=2)] = np.nan
    assert worst(truth, invert(spectra, BANK, **options)) < 0.14


@pytest.mark.parametrize("complex_input", [False, True])
def test_missing_values_are_left_out_as_in_a_dense_solve(rng, complex_input):
    pfb, count, phi = PFB(16, complex_input=complex_input), 60, 0.2
    spectra = forward(noise(rng, (63 * 16,), complex_input), pfb.window)
    spectra[rng.random(spectra.shape) < 0.05] = spectra[30] = np.nan
    full = (
        spectra if complex_input else np.hstack([spectra, spectra[:, -2:0:-1].conj()])
    )
    good = np.isfinite(full)
    a = matrix(pfb.window, count)[good] / (pfb.window.sum() / 4)
    normal = a.conj().T @ a + phi**2 * np.eye(a.shape[1])
    x = np.linalg.solve(normal, a.conj().T @ full[good] / (pfb.window.sum() / 4))
    expected = (1 + phi**2) * stamped(x if complex_input else x.real, pfb.window)
    assert mismatch(invert(spectra, pfb, phi=phi), expected) < 1e-6


def test_clipping_is_undone(rng):
    x = sky(rng)

    def error_and_gain(share, measured):
        """Raise this share of the band by 6 dB, and look at the ``measured`` share."""
        spectrum = np.fft.rfft(x, axis=0)
        spectrum[: int(share * len(x) // 2)] *= 2
        spectra, truth = recorded(np.fft.irfft(spectrum, len(x), axis=0))
        some = slice(int(measured * len(x) // 2))
        a, b = (np.fft.rfft(y[:, 0])[some] for y in (truth, invert(spectra, BANK)))
        return mismatch(b, a), np.vdot(a, b).real / np.vdot(a, a).real

    error, gain = error_and_gain(1, 0.9)
    assert error < 0.072 and gain == pytest.approx(1, abs=0.06)
    # It does not matter whether the other half of the band is loud too.
    assert_allclose(error_and_gain(0.5, 0.45), error_and_gain(1, 0.45), rtol=0.01)


def test_clipping_is_undone_along_a_sloping_bandpass(rng):
    x = sky(rng)
    spectrum = np.fft.rfft(x, axis=0)
    spectrum *= np.geomspace(1.4, 2.2, len(spectrum))[:, None]
    spectra, truth = recorded(np.fft.irfft(spectrum, len(x), axis=0))
    a, b = (
        np.fft.rfft(y[:, 0])[: 120 * 4096].reshape(8, -1)
        for y in (truth, invert(spectra, BANK))
    )
    assert_allclose((b * a.conj()).real.sum(1) / (abs(a) ** 2).sum(1), 1, atol=0.06)


def test_unknown_phases_are_found(rng):
    spectra, truth = recorded(sky(rng))
    phases = np.exp(2j * np.pi * rng.random(N // 2))
    turned = spectra * phases
    assert "UNKNOWN PHASES" in str(ipfb.check(turned, BANK))
    shuffled = ipfb.check(spectra[..., rng.permutation(N // 2)], BANK)
    assert (shuffled.neighbours, shuffled.unknown_phases) == (False, False)
    with pytest.warns(UserWarning, match="gain='auto'"):
        InversePFB(turned, BANK).read(1)

    found, fh = invert(turned, BANK, gain="auto", full_output=True)
    # What is left must be smooth; a bandpass calibration would take it out.
    left = phases / fh.gain[0]
    assert np.std(np.angle(left[1:] / left[:-1])) < 0.06
    a, b = (np.fft.rfft(y[:, 0]) for y in (truth, found))
    b /= np.exp(
        1j
        * np.interp(np.arange(len(b)) / 4096, range(N // 2), np.unwrap(np.angle(left)))
    )
    inner = slice(2 * 4096, -2 * 4096)  # A short bank feels its absent last bin.
    assert mismatch(b[inner], a[inner]) < 0.024
    assert_array_equal(invert(turned, BANK, gain=fh.gain), found)


@pytest.mark.parametrize("what", ["line", "level"])
def test_adapting_prints_no_period(rng, small_blocks, what):
    x = sky(rng, 16384)
    slow = np.sin(2 * np.pi * np.arange(len(x)) / (1777 * N))[:, None]
    x = x + line(len(x), 24) * (1 + slow) / 2 if what == "line" else x * 2 ** (slow - 1)
    spectra, truth = recorded(x)
    fh = InversePFB(spectra, BANK)
    edges = np.delete(16 * np.arange(N // 2) + 8, np.s_[34:47])
    found, true = (
        (abs(forward(y[:, 0], PFB(16 * N).window)[:, edges]) ** 2).mean(1)
        for y in (fh.read(), truth)
    )
    # Dividing by the truth takes out most of the noise, and so hides nothing.
    power = (
        abs(np.fft.rfft((found / true - np.mean(found / true)) * np.hanning(len(true))))
        ** 2
    )
    rate = len(true) * 16 * N / fh.signal.block
    near = np.concatenate([round(k * rate) + np.arange(-1, 2) for k in (1, 2, 3)])
    assert power[near].max() < 8 * power[30:].mean()


@pytest.mark.parametrize("period", [4096, 100], ids=["burst", "pulsar"])
def test_pulses_are_as_with_the_fixed_filter(rng, small_blocks, period):
    x = sky(rng)
    on = (np.arange(len(x)) // N - 2000) % period < 8
    x[on] *= 4
    spectra = rounded(forward(x, BANK.window)[..., :-1], STEP / 3, 127)
    on = stamped(on, BANK.window)
    default, fixed = (invert(spectra, BANK, method=m) ** 2 for m in (None, "wiener"))
    excess = [power[on].mean() - power[~on].mean() for power in (default, fixed)]
    assert excess[0] == pytest.approx(excess[1], rel=0.01)


@pytest.mark.parametrize("phi", [0.03, 0.1, 0.3])
@pytest.mark.parametrize(
    "channels", [range(N // 2), range(30, 94)], ids=["whole", "part"]
)
def test_phi_is_found_from_data_without_a_step(rng, phi, channels):
    spectra = forward(sky(rng, 2048), BANK.window)[..., channels]
    spectra += phi * BANK.window.sum() / N**0.5 * noise(rng, spectra.shape, True)
    assert InversePFB(spectra, BANK, channels=channels).phi == pytest.approx(
        phi, rel=0.15
    )
    with pytest.raises(ValueError, match=r"too few data.*pass phi"):
        InversePFB(spectra[:20], BANK, channels=channels)


def test_a_scaled_grid_shows_its_step(rng):
    spectra, _ = recorded(sky(rng, 300))
    assert_allclose(
        invert(spectra / 2.95, BANK) * 2.95, invert(spectra, BANK), atol=2e-4
    )


@pytest.mark.parametrize("options", [{}, {"phi": 0.1}], ids=["default", "fixed"])
def test_response_and_noise_hold_at_the_ends_of_a_part_band(rng, options):
    x, channels = sky(rng, 32768)[: 32771 * 64], [8, 9, 10, 11, 13, 14, 15, 16]
    pfb = PFB(64)
    step = 0.353 * np.sqrt((pfb.window**2).sum() / 2)
    spectra = rounded(forward(x, pfb.window)[..., channels], step, 127)
    fh = InversePFB(spectra, pfb, channels=channels, **options)
    fine = Rechannelize(fh, 8)
    found = fine.read()[:, 0] * step
    bins = (8 * np.array(channels)[:, None] + np.arange(-4, 4)).ravel()
    true = forward(stamped(x[:, 0], pfb.window), PFB(512).window)[:, bins]
    power = np.mean(abs(true) ** 2)
    # 4093 spectra scatter by 1.6% in power.
    assert_allclose(
        np.mean(abs(found) ** 2, 0) / power, fine.response + fine.noise, rtol=0.07
    )
    own = abs(np.mean(found * true.conj(), 0) / np.mean(abs(true) ** 2, 0)) ** 2
    # At an outer edge the response changes across a channel, which this cannot follow.
    assert_allclose(*np.delete([own, fine.response], [0, 32], axis=1), atol=0.05)
    flat = Rechannelize(fh, 8, flatten=True).read()[:, 0] * step
    assert_allclose(np.mean(abs(flat) ** 2, 0), power, rtol=0.07)


def test_a_wrong_window_is_noticed_on_the_first_read(rng):
    spectra, _ = recorded(sky(rng, 1000))
    InversePFB(spectra, BANK).read(1)
    with pytest.warns(UserWarning, match="another window"):
        InversePFB(spectra, PFB(N, sinc_scale=0.8)).read(1)
    with pytest.warns(UserWarning, match="not neighbours"):
        InversePFB(spectra[..., rng.permutation(N // 2)], BANK).read(1)


@pytest.mark.filterwarnings("ignore:.*clipped the recording")
@pytest.mark.parametrize("ninput", [1, 3, 19])
def test_samples_do_not_depend_on_threads_reads_or_memory(rng, small_blocks, ninput):
    x = sky(rng, 700, ninput) * np.geomspace(0.5, 1, ninput)
    x[200 * N : 300 * N, :1] += line(100 * N, 25)
    spectra, truth = recorded(x)
    expected = invert(spectra, BANK, workers=1)
    assert mismatch(expected[:, -1], truth[:, -1]) < 0.1
    fh = InversePFB(spectra, BANK, workers=3, memory=10**7)
    for start in rng.permutation(7) * 100 * N:
        fh.seek(start)
        assert_array_equal(fh.read(100 * N), expected[start : start + 100 * N])


def test_long_eight_bit_banks_get_all_their_padding(rng):
    # The error at a channel's edge is that of the model only if the kernel is whole.
    pfb = PFB.preset("meerkat-32k")
    fh = InversePFB(np.ones((8, 1, 32768), "c8"), pfb, phi=pfb.phi(8))
    short = InversePFB(np.ones((8, 1, 128), "c8"), PFB(N, taper="hann"), phi=fh.phi)
    assert fh.signal.strategy.wiener.pad >= short.signal.strategy.wiener.pad > 500
