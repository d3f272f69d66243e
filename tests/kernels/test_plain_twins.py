"""The kernels that use no vectors of ours, against the same mathematics in plain numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, mismatch, noise

from baseband_ipfb.kernels import cholesky, correlate, descent
from baseband_ipfb.kernels.changes import strongest_steps
from baseband_ipfb.kernels.cholesky import steady_factor
from baseband_ipfb.kernels.detect import detect
from baseband_ipfb.kernels.flatness import flatness, mean_and_trend, usual_power
from baseband_ipfb.kernels.fold import Spectrum, cut_into_columns, fold, series_of
from baseband_ipfb.kernels.forward import Channelizer
from baseband_ipfb.kernels.phases import chirp, interpolate, rotate, turn
from baseband_ipfb.kernels.prediction import predict
from baseband_ipfb.kernels.scratch import Scratch, aligned
from baseband_ipfb.kernels.transpose import transpose


def convolution(taps, count):
    """W, as ``(path, spectrum, frame)``."""
    return sum(
        np.multiply.outer(tap, np.eye(count, count + len(taps) - 1, r))
        for r, tap in enumerate(taps)
    )


def normal_matrix(taps, present, diagonal):
    w = convolution(taps, len(present))[:, present]
    return w.mT @ w + diagonal.T[:, None] * np.eye(w.shape[2])


def times(matrices, x):
    return np.einsum("pij,jp->ip", matrices, x)


def test_the_banded_normal_equations(rng):
    taps, present = rng.random((3, 5)), rng.random(20) < 0.8
    x, d, diagonal = noise(rng, (22, 5)), noise(rng, (20, 5)), 0.1 + rng.random((22, 5))
    w, m = convolution(taps, 20), normal_matrix(taps, present, diagonal)
    assert_allclose(cholesky.adjoint(taps, d), times(w.mT, d))
    assert_allclose(descent.normal(taps, present, diagonal, x), times(m, x))
    factor, inverse = (
        cholesky.factorize(taps, 3, present, diagonal, 22),
        np.linalg.inv(m),
    )
    assert_allclose(cholesky.solve(factor, x.copy()), times(inverse, x))
    assert_allclose(cholesky.inverse_diagonal(factor), inverse.diagonal(0, 1, 2).T)


def test_mending_solves_the_frames_near_gaps_and_leaves_the_rest(rng):
    taps, d = (
        0.2 * rng.random((3, 70)) + [[0], [1], [0]],
        noise(rng, (300, 70)).astype("f4"),
    )
    gaps, out = np.array([40, 42, 250]), np.zeros((290, 70), np.float32)
    present = ~np.isin(np.arange(300), gaps)
    cholesky.mend(d, present, taps, 3, np.full(70, 12), 0.1, 2.0, gaps, 5, out)
    assert cholesky.ranges_near(gaps, 15, 5, 295) == [(25, 58), (235, 266)]
    inverse = np.linalg.inv(normal_matrix(taps, present, np.full((302, 70), 0.1)))
    x = 2 * times(inverse, times(convolution(taps, 300).mT, d * present[:, None]))[1:-1]
    near = np.isin(np.arange(300), np.r_[25:58, 235:266])[:, None]
    assert_allclose(out, (x * near)[5:295], atol=1e-5)


def test_the_steps_of_conjugate_gradients(rng):
    r, p, q = noise(rng, (3, 9, 3))
    assert descent.size(q**2, r) == pytest.approx(((r / (1 + q**2)) ** 2).sum())
    frames, paths = np.zeros((9, 7, 2), np.float32), np.array([5, 0, 2])
    descent.add(frames, paths, 1, p)
    assert_allclose(frames[:, paths, 1], p, rtol=1e-6)
    assert np.count_nonzero(frames) == p.size


def test_the_steady_factor_is_a_late_column_of_choleskys(rng):
    taps = rng.random((4, 6))
    factor, reach = steady_factor(taps.T.copy(), 0.05, 1e-4, 999)
    w = convolution(taps, 400)
    lower = np.linalg.cholesky(w @ w.mT + 0.05 * np.eye(400))
    assert_allclose(factor, lower[:, 200:204, 200].T, atol=1e-6)
    response = abs(np.linalg.inv(lower)[:, 200:, 200])
    lasting = response > 1e-4 * response.max(1, keepdims=True)
    assert_array_equal(reach, [np.flatnonzero(row)[-1] for row in lasting])


@pytest.mark.parametrize(("lowest", "origin", "strength"), [(0, 0, 0.0), (-25, 3, 9e5)])
def test_folding_bins_into_channels(rng, lowest, origin, strength):
    spectrum, window = (noise(rng, size, True).astype("c8") for size in (50, 20))
    centres, out = lowest + np.array([2, 24, 47]), np.empty((3, 8), "c8")
    offsets, sky = np.arange(-10, 10), np.array([30.0, 50, 70])
    window, gain, work = window.real.copy(), np.empty((3, 20), "c8"), np.empty(20, "f4")
    lines = np.stack([sky, np.ones(3), 1 / sky, np.full(3, 0.37)], 1)
    chirp(window, (-10.0, 1.0), lines, (25.0, 75.0), strength, work, gain.view("f4"))
    fold(Spectrum(spectrum, origin, (lowest, lowest + 50)), centres, gain, out)
    bins, c = centres[:, None] + offsets, sky[:, None]
    f = (c + offsets).clip(25, 75)
    products = window * np.exp(2j * np.pi * strength * (f - c) ** 2 / (c**2 * f))
    products *= np.exp(2j * np.pi * 0.37 * offsets)
    products *= spectrum[(bins - origin) % 50] * (
        (bins >= lowest) & (bins < lowest + 50)
    )
    assert mismatch(out, products @ (offsets[:, None] % 8 == np.arange(8))) < 1e-12


@pytest.mark.parametrize(("size", "reach"), [(16, 8), (24, 16), (8, 32), (40, 8)])
def test_folding_whole_vectors(rng, size, reach):
    spectrum, gain = (noise(rng, n, True).astype("c8") for n in (90, (2, 2 * reach)))
    centres, out = np.array([37, 52]), np.empty((2, size), "c8")
    fold(Spectrum(spectrum, 3, (3, 93)), centres, gain, out)
    offsets = np.arange(-reach, reach)
    products = gain * spectrum[centres[:, None] + offsets - 3].astype(complex)
    assert (
        mismatch(out, products @ (offsets[:, None] % size == np.arange(size))) < 1e-12
    )


@pytest.mark.parametrize(
    ("size", "nchan", "at"), [(64, 45, 8), (12, 8, 3), (72, 33, 0)]
)
def test_channels_as_rows_and_as_columns(rng, size, nchan, at):
    values, gain = (noise(rng, n, True).astype("c8") for n in (500, (nchan, 96)))
    centres, offsets = 11 * np.arange(nchan), np.arange(-48, 48)
    bins = centres[:, None] + offsets
    products = gain * values[bins % 500].astype(complex) * ((bins >= 0) & (bins < 500))
    expected = products @ np.exp(2j * np.pi * np.outer(offsets, np.arange(size)) / size)
    given = Spectrum(values, 0, (0, 500)), centres, gain, size, Scratch()
    assert mismatch(series_of(*given)[:, :size], expected) < 1e-12
    out = aligned((size - 3, 56), "c8")
    out[...] = 0
    cut_into_columns(*given, out, at)
    assert mismatch(out[:, at : at + nchan], expected.T[:-3]) < 1e-12
    assert np.count_nonzero(out) == nchan * len(out)


@pytest.mark.parametrize("size", [100, 1032, 40000])
@pytest.mark.parametrize(
    ("width", "dm"), [(4e5, 1000), (4e5, 0.1), (-25e6, 0.3), (3e6, 30)]
)
def test_a_chirp_by_recurrence_is_as_good_as_one_in_full(rng, size, width, dm):
    offsets, sky = np.arange(-size, size) / size, np.array([400.1e6, 430e6, 790e6])
    window, work = rng.random(2 * size, "f4"), np.empty(2 * size, "f4")
    lines = np.stack(np.broadcast_arrays(sky, width, 1 / 600e6, 2.37), 1)
    out, strength = np.empty((3, 2 * size), "c8"), 4.15e15 * dm
    chirp(window, (-1.0, 1 / size), lines, (4e8, 8e8), strength, work, out.view("f4"))
    f = (sky[:, None] + width * offsets).clip(4e8, 8e8)
    turns = strength * (1 - f / 600e6) ** 2 / f + 2.37 * offsets
    # Each of 20 steps repeats the rounding of the first, of about 1e-7. So many turns round too.
    rounding = 20 * 1e-7 + 2 * np.pi * np.spacing(turns.max())
    assert mismatch(out, window * np.exp(2j * np.pi * turns)) < rounding**2


def test_interpolating_an_even_function(rng):
    table, out = rng.random(20), np.empty(70, "f4")
    interpolate(table, (-22.3, 0.7), 3.0, out)
    places = abs(0.7 * np.arange(70) - 22.3)
    assert_allclose(out, 3 * np.interp(places, np.arange(20), table), rtol=1e-6)


def test_turning_by_a_line_and_a_delay(rng):
    series = noise(rng, (3, 50), True).astype("c8")
    lines, delays = 1e3 * rng.random((3, 3)), rng.random((3, 50))
    turns = lines[:, :1] + lines[:, 1:2] * np.arange(50) + lines[:, 2:] * delays
    expected = series * np.exp(2j * np.pi * turns)
    turn(series.view("f4"), lines, delays, np.empty(50, "f4"))
    assert mismatch(series, expected) < 1e-11


@pytest.mark.parametrize(("p", "q"), [(1, 0), (0, -1)])
def test_rotating_two_feeds(rng, p, q):
    feeds = noise(rng, (2, 50), True).astype("c8")
    angle = 2 * np.pi * 900 / np.maximum(20 - 0.4 * np.arange(50), 3) ** 2
    mixed = np.array([[1j * q, p], [-p, -1j * q]]) @ feeds
    expected = np.cos(angle) * feeds + np.sin(angle) * mixed
    work = np.empty(50, "f4")
    rotate(*feeds.view("f4"), 20.0, -0.4, 3.0, 900.0, *np.float32([p, q]), work)
    assert mismatch(feeds, expected) < 1e-11


def test_products_of_all_pairs(rng):
    upper, lower = (noise(rng, (7, n, 300), True).astype("c8") for n in (1, 2))
    sky, (i, j) = np.hstack([upper, lower[..., ::-1].conj()]), np.triu_indices(3)
    out = np.ones((6, 300), "c8")
    x = np.empty((3, 2, correlate.DEEP, correlate.WIDE), "f4")
    sums = np.empty((6, 2, correlate.WIDE), "f4")
    stations = upper.view("f4"), lower.view("f4")
    correlate.correlate(stations, np.array([False, True]), x, sums, out.view("f4"))
    assert mismatch(out, 1 + (sky[:, i] * sky[:, j].conj()).sum(0)) < 1e-12


@pytest.mark.parametrize("ngain", [0, 4])
@pytest.mark.parametrize("nproduct", [1, 2, 4])
def test_detection(rng, nproduct, ngain):
    spectra = noise(rng, (12, 2, 37), True).astype("c8")
    gains, rows = rng.random((ngain, 2, 37), "f4"), rng.integers(4, size=12)
    out = np.empty((4, nproduct, 37), "f4")
    for value in np.nan, np.inf, 1e30:
        spoilt = np.where(np.arange(37) == 9, np.complex64(value), spectra)
        assert not detect(spoilt, gains, rows, 0, 3, out)
    assert detect(spectra[:5], gains, rows, 0, 3, out)
    assert detect(spectra[5:], gains, rows[5:], 5, 3, out)
    a, b = (spectra * gains[rows] if ngain else spectra).swapaxes(0, 1)
    products = [abs(a) ** 2, abs(b) ** 2, (a.conj() * b).real, (a.conj() * b).imag]
    products = [products[0] + products[1]] if nproduct == 1 else products[:nproduct]
    assert mismatch(out, np.stack(products, 1).reshape(4, 3, -1, 37).mean(1)) < 1e-12


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("nfft", "ninput"), [(10, 3), (160, 2)])
def test_the_forward_bank_in_pieces(rng, real, nfft, ninput):
    window, x = rng.random((3, nfft)), noise(rng, (12 * nfft, ninput), not real)
    frames = x.astype("f4" if real else "c8").reshape(12, nfft, ninput)
    bins, out = np.array([4, 0, 5]), np.empty((10, ninput, 3), "c8")
    Channelizer(window, real, ninput, bins)(np.split(frames, [1, 2, 7]), out, Scratch())
    assert mismatch(out, forward(x, window)[..., bins]) < 1e-12


@pytest.mark.parametrize("shape", [(1, 9), (2, 9), (9, 2), (11, 5)])
def test_transposing(rng, shape):
    x = rng.random((3, *shape), np.float32)
    transpose(x, out := np.empty((2, *shape[::-1]), np.float32))
    assert_array_equal(out, x[:2].mT)


def test_the_strongest_step_is_that_of_a_search(rng):
    seen = rng.integers(40, 65, (30, 21)).astype("f4")
    sums = rng.gamma(seen).astype("f4")
    sums[11:, 3] *= 5
    sums[20:, 16:] *= 1.5

    def search(sums, seen):
        m, n = seen.cumsum()[:-1], seen[::-1].cumsum()[::-1][1:]
        p, q = sums.cumsum()[:-1] / m, sums[::-1].cumsum()[::-1][1:] / n
        evidence = (p - q) ** 2 / (p * q) * m * n / (m + n)
        return evidence.max(), evidence.argmax() + 1

    evidence, place = strongest_steps(sums, seen, np.zeros(2, "f4"))
    levelled = sums * seen.sum(0) / sums.sum(0)
    for k in range(21):
        group = np.s_[:, k // 16 * 16 : k // 16 * 16 + 16]
        together = search(levelled[group].sum(1), seen[group].sum(1))
        expected = max(search(sums[:, k], seen[:, k]), together)
        assert (evidence[k], place[k]) == pytest.approx(expected, rel=1e-3)
    assert (place[3], place[18]) == (11, 20)


def test_the_statistics_of_a_block_are_those_of_numpy(rng):
    spectra = 3 * noise(rng, (40, 2, 37), True).astype("c8")
    spectra[..., 5] *= 30
    spectra[:9, :, 20:] = complex(np.nan, np.nan)
    power = np.nanmean(abs(spectra[:, 1]) ** 2, 0)
    usual, beyond = usual_power(spectra.view("f4"), 1, np.float32(50), 4)
    assert beyond and usual == pytest.approx(np.delete(power, 5).mean(), rel=1e-5)

    level, means = np.median(power), np.convolve(power, np.ones(17) / 17, "valid")
    roughness = np.median(abs(np.diff(power, 2) / power[1:-1]))
    expected = level, power.max() / level, means.max() / level, roughness
    assert_allclose(flatness(power, 17), expected, rtol=1e-4)

    seen = np.full((11, 3), 64, "f4")
    sums = seen * np.linspace(0.9, 1.1, 11, dtype="f4")[:, None] * np.float32([1, 2, 3])
    mean, count, middle, slope, error = mean_and_trend(sums, seen)
    assert_allclose([*mean, *count], [1, 2, 3, 704, 704, 704], rtol=1e-5)
    assert_allclose([middle, slope, error], [5, 0.02, (110 * 192) ** -0.5], rtol=1e-4)


def test_a_prediction_wraps_round(rng):
    values = noise(rng, (3, 1510), complex_data=True).astype("c8")
    taps = noise(rng, (2, 5), complex_data=True).astype("c8")
    times, expected = np.arange(-200, 1100), values.copy()
    heard = values[[2, 0]][:, (times[:, None] + np.arange(-2, 3)) % 1500]
    expected[1, times % 1500] = np.einsum("ntk,nk->t", heard, taps)
    predict(values, 1500, 1, np.array([2, 0]), taps, -200, 1100)
    assert_allclose(values, expected, atol=1e-5)
