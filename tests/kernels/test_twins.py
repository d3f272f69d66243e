"""Each compiled kernel against the same mathematics in plain numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import mismatch, noise

from baseband_ipfb.bank.window import unit_gain
from baseband_ipfb.kernels import resampling, taps, transpose
from baseband_ipfb.kernels.channel_solve import resolved
from baseband_ipfb.kernels.clipping import Unclipping
from baseband_ipfb.kernels.holes import Holes, collect, smooth, spread
from baseband_ipfb.kernels.intake import take_in, take_in_rows
from baseband_ipfb.kernels.jit import inner
from baseband_ipfb.kernels.packed import Packed
from baseband_ipfb.kernels.precision import between, tabulated
from baseband_ipfb.kernels.recursion import advance, by_strip, pipeline
from baseband_ipfb.kernels.scratch import Scratch, aligned
from baseband_ipfb.kernels.simd import columns, real_fft
from baseband_ipfb.kernels.simd.fft import fft, rfft
from baseband_ipfb.kernels.simd.planar import in_rows
from baseband_ipfb.kernels.simd.real_fft import factors, twiddles
from baseband_ipfb.solvers.block import Bank, Block, ChannelTotals
from baseband_ipfb.solvers.coloured import Coloured, Sky


def spectra_of(rng, *shape):
    return noise(rng, shape, True).astype(np.complex64)


def callable_(kernel):
    """Compile, for Python, a kernel that only other kernels call."""
    return inner(kernel.py_func, no_cpython_wrapper=False)


recur, correlate, tangle, inverse_fft, emit = map(
    callable_,
    [taps.recur, taps.correlate, real_fft.tangle, columns.inverse_fft, transpose.emit],
)


def block_of(bank, spectra, weight):
    def decode(t, out):
        out[...] = spectra[t : t + len(out)]

    return Block(bank, weight, decode, 0, len(spectra), len(spectra), Scratch())


def tap_sums(bank, spectra, weight):
    bins = np.zeros((*spectra.shape[:2], bank.nfft), complex)
    bins[..., bank.bins] = np.nan_to_num(spectra * weight)
    if bank.real:
        return np.fft.irfft(bins[..., : bank.nfft // 2 + 1], norm="forward")
    return np.fft.ifft(bins, norm="forward")


def recursion(d, poles):
    y = np.concatenate([np.zeros((len(poles), *d.shape[1:]), d.dtype), d])
    for t in range(len(d)):
        y[t + len(poles)] += sum(pole * y[t + k] for k, pole in enumerate(poles))
    return y[len(poles) :]


def test_totals(rng):
    spectra = spectra_of(rng, 9, 2, 37)
    spectra[2, 1] = spectra[5, 0, 3:9] = complex(np.nan, np.nan)
    totals, lost = ChannelTotals(2, 37, limit=1.5), np.empty((9, 2), np.float32)
    take_in(spectra.view(np.float32), 3, totals.intake(9, 3, lost), False, False)
    assert_allclose(totals.power, np.nanmean(abs(spectra) ** 2, 0), rtol=1e-6)
    assert_allclose(lost, np.isnan(spectra).mean(2), rtol=1e-6)
    assert_array_equal(totals.seen, np.isfinite(spectra).sum(0))
    assert_array_equal(totals.beyond, (abs(spectra.view("f4")) > 1.5).sum((0, 2)))


@pytest.mark.parametrize("by_channel", [False, True])
def test_taking_stored_spectra_into_rows(rng, by_channel):
    first, count, nchan = 37, 150, 21
    parts = rng.integers(-9, 10, (count, nchan, 2), np.int8)
    stored = parts.swapaxes(0, 1).copy() if by_channel else parts
    times, channels = (1, count) if by_channel else (nchan, 1)
    starts = 16 * times * np.arange(count)[:, None]
    starts[[5, 70, 71]] = -1
    offsets = 16 * channels * np.arange(nchan)
    packed = Packed.of(stored.view("u1"), first, starts, offsets, 8, np.empty(0, "c8"))
    extra, rows = rng.random((10, 1, 24), np.float32), rng.permutation(nchan)
    totals = ChannelTotals(1, nchan, span=(first, first + count))
    lost, out = np.empty((count, 1), "f4"), aligned((nchan, 2 * 152), "f4")
    intake = totals.intake(count, first, lost, Unclipping(np.float32(8), 2, extra))
    take_in_rows(
        packed, first, first + count, intake, rows, aligned((64, 16), "f4"), out
    )

    parts = parts * (starts >= 0)[..., None]
    t = first + np.arange(count)
    steps = extra[t // 16 - 2, 0, :nchan, None] * np.sign(parts) * (abs(parts) >= 8)
    expected = np.pad((parts + steps).swapaxes(0, 1), [(0, 0), (0, 2), (0, 0)])
    assert_allclose(out[rows], expected.reshape(nchan, -1), rtol=1e-6)
    assert_array_equal(lost, starts < 0)
    _, sums, seen = totals.by_interval(0)
    for m in range(3):
        assert_array_equal(sums[m], (parts[t // 64 == m] ** 2.0).sum((0, 2)))
        assert_array_equal(seen[m], (starts[t // 64 == m] >= 0).sum())


def test_unclipping(rng):
    parts = np.round(3 * spectra_of(rng, 40, 2, 21).view(np.float32))
    extra = rng.random((3, 2, 24), np.float32)
    steps = extra[np.arange(37, 77) // 16 - 2, :, :21].repeat(2, axis=2)
    moved = parts + steps * np.sign(parts) * (abs(parts) >= 3)
    ChannelTotals(2, 21).add(
        parts.view("c8"), 37, Unclipping(np.float32(2.75), 2, extra)
    )
    assert_allclose(parts, moved, rtol=1e-6)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("nfft", "ninput"), [(10, 1), (150, 2), (256, 2), (720, 1)])
@pytest.mark.parametrize("ntap", [2, 3, 4, 9])
def test_the_pipeline(rng, nfft, ninput, real, ntap):
    bins = np.delete(np.arange(nfft // 2 + 1 if real else nfft), [2, 3])
    bank = Bank(np.ones((ntap, nfft)), real, bins)
    spectra, weight = (
        spectra_of(rng, 150, ninput, len(bins)),
        spectra_of(rng, ninput, len(bins)),
    )
    spectra[7, 0, 1] = np.nan
    d = tap_sums(bank, spectra, weight)
    block, half = block_of(bank, spectra, weight), ntap // 2
    assert mismatch(block.paths(0, 150), d) < 1e-12

    poles = rng.uniform(-0.2, 0.2, (ntap - 1, ninput, nfft)) / max(1, ntap - 4)
    window = rng.random((2 * half + 1, ninput, nfft))
    z = recursion(recursion(d, poles)[::-1], poles)[::-1]
    expected = sum(
        tap * z[20 + half - r : 130 + half - r] for r, tap in enumerate(window)
    )
    table = np.concatenate([poles, window]).swapaxes(0, 1)
    filters = np.stack([by_strip(each, 1 if real else 2) for each in table])
    how = bank.synthesis(weight, scratch := Scratch())
    reach = rng.integers(40, 60, filters.shape[1])
    line = pipeline(filters, filters, ntap - 1, reach, 0, 20, len(how.sums), scratch)
    out = np.full((110, nfft, ninput), np.nan, bank.dtype)
    packed, intake = Packed.floats(spectra, 0), block.intake(0, 150)
    frames = out.reshape(110, -1).view(np.float32)
    for t in range(0, 150, 25):
        advance(packed, t, t + 25, t == 125, intake, how, line, 20, frames)
    assert mismatch(out, expected.swapaxes(1, 2)) < 1e-12


@pytest.mark.parametrize("rows", [1, 6, 11])
@pytest.mark.parametrize("count", [1, 2, 7])
def test_sums_over_taps(rng, rows, count):
    x = rng.standard_normal((count + rows, 64), np.float32)
    weights = rng.uniform(-0.2, 0.2, (count, 64)).astype(np.float32)
    out = np.zeros_like(x)
    recur(x, 0, 64, rows, weights, 0, count, out, 64 * count, 64)
    assert mismatch(out[count:], recursion(x[:rows].astype(float), weights)) < 1e-12
    correlate(x, 0, 64, rows, weights, 0, 64, count, out, 0, 64)
    expected = sum(w.astype(float) * x[r : r + rows] for r, w in enumerate(weights))
    assert mismatch(out[:rows], expected) < 1e-12


@pytest.mark.parametrize("nfft", [2, 10, 32, 62, 200])
def test_a_real_fft_from_a_complex_one(rng, nfft):
    x = rng.standard_normal(nfft)
    pairs, bins = np.fft.fft(x.view(complex)), np.fft.rfft(x)
    for given, sign, expected in [(pairs, -1, bins), (bins, +1, pairs)]:
        out = np.empty(2 * len(expected), np.float32)
        tangle(given.astype("c8").view("f4"), twiddles(nfft, sign), nfft // 2, out)
        assert mismatch(out.view("c8"), expected) < 1e-12


@pytest.mark.parametrize("length", [1, 2, 7, 8, 36, 64, 154, 360, 442, 2048, 3000])
def test_ffts_down_columns(rng, length):
    plan = columns.columns(length)
    x = spectra_of(rng, plan.rows, 8)
    inverse_fft(planar := in_rows(x), plan)
    found = (planar[:, 0] + 1j * planar[:, 1])[plan.order]
    expected = np.fft.ifft(x[:length].astype(complex), axis=0, norm="forward")
    assert mismatch(found, expected) < 1e-12


@pytest.mark.parametrize(
    "length", [1, 8, 9, 60, 64, 72, 360, 896, 8 * 61, 1009, 1024, 8 * 509, 18000]
)
@pytest.mark.parametrize("count", [2, 11])
def test_ffts_along_rows(rng, length, count):
    x = spectra_of(rng, count, length)
    for sign in (1, -1):
        expected = np.fft.fft(x.astype(complex))[:, -sign * np.arange(length)]
        assert mismatch(fft(x, sign, Scratch(), np.empty_like(x)), expected) < 1e-12
        wider = fft(x, sign, Scratch(), np.zeros((count, length + 3), "c8"))
        assert mismatch(wider, np.pad(expected, [(0, 0), (0, 3)])) < 1e-12
    for series in (x.view("f4"), x.real.copy()):
        expected = np.fft.rfft(series.astype(float))
        found = rfft(series, Scratch(), np.empty(expected.shape, "c8"))
        assert mismatch(found, expected) < 1e-12


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("ninput", [1, 2])
@pytest.mark.parametrize("lanes", [6, 38, 64])
def test_output_may_begin_anywhere_in_a_cache_line(rng, real, ninput, lanes):
    x = rng.random((ninput, 5, 64), np.float32)
    samples = x[:, :4, :lanes].copy().view("f4" if real else "c8")
    expected = samples.transpose(1, 2, 0).copy().view("f4").reshape(4, -1)
    for skip in range(16):
        room = np.zeros(skip + 5 * (8 + ninput * lanes), np.float32)
        out = room[skip:].reshape(5, -1)
        emit(x, 4, real, out, 1, 8)
        assert_array_equal(out[1:, 8:], expected)
        assert np.count_nonzero(room) == expected.size


@pytest.mark.parametrize("bps", [4, 8])
@pytest.mark.parametrize("apart", [1, 3])
def test_integers_are_taken_in_as_their_values(rng, bps, apart):
    bank, levels = Bank(np.ones((4, 64)), True, np.arange(29)), np.arange(-8, 8)
    raw = rng.integers(256, size=(40, 2, 29, apart, bps // 4), dtype=np.uint8)
    if bps == 4:
        table = (levels[:, None] + 1j * levels).astype("c8").ravel()
        spectra = table[raw[..., 0, 0]]
    else:
        table = np.empty(0, "c8")
        spectra = raw[..., 0, :].astype("i1").astype("f4").view("c8")[..., 0]
    starts = 8 * raw[0, 0].size * np.arange(80).reshape(40, 2)
    packed = Packed.of(raw, 0, starts, 2 * bps * apart * np.arange(29), bps, table)
    weight = spectra_of(rng, 2, 29)
    blocks = [Block(bank, weight, packed, 0, 40, 40, Scratch()) for _ in range(2)]
    assert mismatch(blocks[0].paths(0, 40), tap_sums(bank, spectra, weight)) < 1e-12
    assert blocks[1].whole() is packed
    for block in blocks:
        assert_allclose(block.totals.power, np.mean(abs(spectra) ** 2, 0), rtol=1e-6)
        assert not block.lost.any()


@pytest.mark.parametrize("lanes", [6, 70, 128])
@pytest.mark.parametrize(
    ("given", "wanted", "reach"),
    [
        ([104, 109, 190], [102, 109, 111, 150], 40),
        (range(100, 200), range(110, 190), 40),
        ([104, 109], [102, 109], 5),
    ],
    ids=["few rows", "many rows", "a table that is too short"],
)
def test_precision(rng, lanes, given, wanted, reach):
    poles, scale = rng.uniform(-0.15, 0.15, (3, lanes)), rng.uniform(1, 2, (1, lanes))
    given, wanted = np.array(given), np.array(wanted)
    sums = aligned((len(given), 2 * lanes), np.float32)
    sums[...] = noise(rng, sums.shape)
    d = np.zeros((300, lanes))
    d[given] = sums[:, lanes:]
    z = scale * recursion(recursion(d, poles)[::-1], poles)[::-1]
    reaches = np.full(-(-lanes // 64), reach)
    precision = tabulated(by_strip(poles, 1), by_strip(scale, 1), reaches)
    out = aligned((len(wanted), lanes), np.float32)
    between(precision, sums, lanes, given, wanted, given[:0], out)
    # Only the table is cut, where it has fallen to 3e-5.
    assert mismatch(out, z[wanted]) < (1e-9 if len(given) == 3 else 1e-12)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("nfft", [2, 6, 64])
def test_holes(rng, real, nfft):
    mask = rng.random((5, nfft // 2 + 1 if real else nfft)) < 0.7
    mask[1], mask[4] = False, True
    holes, factor = Holes.of(*np.nonzero(mask), nfft, real), np.ones(mask.shape[1])
    listed, bins = spectra_of(rng, mask.sum()), np.zeros(mask.shape, complex)
    bins[mask] = listed
    rows = np.empty((5, nfft // 2 if real else nfft), np.complex64)
    spread(holes, listed.view("f4"), rows.view("f4"))
    expected = bins
    if real:
        factor[[0, -1]] = 2**0.5
        expected = np.fft.fft(np.fft.irfft(bins * factor).view(complex))
    assert mismatch(rows, expected) < 1e-12

    found, rows = np.empty_like(listed), spectra_of(rng, *rows.shape)
    collect(holes, rows.view("f4"), found.view("f4"))
    x = np.fft.ifft(rows.astype(complex))
    expected = np.fft.rfft(x.view(float)) / factor if real else rows
    assert mismatch(found, expected[mask]) < 1e-12

    taps, (t, k) = np.array([1, -0.5, 0.2, 0], "f4"), np.nonzero(mask)
    run = (t * 2 * nfft + np.cumsum(~mask, 1)[mask])[:, None]
    matrix = taps[abs(k[:, None] - k).clip(max=3)] * (run == run.T)
    smooth(holes, listed.view("f4"), taps, found.view("f4"))
    assert mismatch(found, matrix @ listed) < 1e-12


def channel_matrix(bank, nu, reach):
    """H, from the definition of the channel response, cut ``reach`` channels away."""
    place = np.arange(bank.taps.size) / bank.nfft - bank.half
    bins = np.arange(bank.nfft)
    turned = bank.taps * np.exp(2j * np.pi * nu * place).reshape(bank.taps.shape)
    # A whole number of channels turns every tap alike, so the taps are summed first.
    gains = np.fft.ifft(turned.sum(0), norm="forward")
    gains[reach : bank.nfft - reach] = 0
    return gains[bins - bins[:, None]] / bank.nfft


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("taper", "reach"), [(np.hamming, 1), (np.ones, 3)])
@pytest.mark.parametrize("cut", [True, False])
def test_the_solve_across_channels(rng, real, taper, reach, cut):
    nfft, count = 200, 128
    window = taper(4 * nfft) * np.sinc(np.arange(4 * nfft) / nfft - 2)
    bins = np.r_[3:40, 42:95] if real else np.r_[0:60, 110:200]
    bank = Bank(unit_gain(window.reshape(4, nfft)), real, bins)
    signal = np.ones(len(bins))
    signal[70] = 30
    sky, spectra = (
        Sky(signal, np.full(len(bins), 0.1), 0.0),
        spectra_of(rng, count, 1, len(bins)),
    )
    solver = Coloured(bank, 0.3, [sky])
    assert solver.ring.half_width == reach
    out = np.empty((count, nfft, 1), bank.dtype)
    solver.solve(block_of(bank, spectra, np.ones((1, len(bins)), "c8")), 0, out)

    inwards = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    fade = np.sin(np.pi / 2 * np.minimum(1, 2 * inwards / solver.pad)) ** 2
    y, s = np.zeros((count, nfft), complex), np.ones(nfft)
    y[:, bins], s[bins[70]] = spectra[:, 0] * fade[:, None], 30
    if real:
        y[:, -bins], s[-bins[70]] = y[:, bins].conj(), 30
    used, y = np.flatnonzero(y.any(0)), np.fft.fft(y, axis=0, norm="forward")
    fine = np.empty((nfft, count), complex)
    for v in range(count):
        upper = v > count // 2 - (not real)
        h = channel_matrix(bank, v / count, reach if cut else nfft // 2)[used]
        power = np.roll(s, -upper)
        z = np.linalg.solve(
            h * power @ h.conj().T + 0.1 * np.eye(len(used)), y[v, used]
        )
        fine[:, v] = power * (h.conj().T @ z)
    expected = np.fft.ifft(fine.ravel(), norm="forward")
    error = mismatch(out.ravel(), expected.real if real else expected)
    # The kernel cuts H where 2e-5 of its power is left, and random spectra fit no sky.
    assert error < (1e-10 if cut else 1e-3)


def test_the_resolved_share(rng):
    gains, signal, weight = noise(rng, 4, True), rng.random(12), 9 * rng.random(12)
    h = sum(gain * np.eye(12, k=m - 2) for m, gain in enumerate(gains)) * np.sqrt(
        signal
    )
    inverse = np.linalg.inv(np.eye(12) + h.conj().T * weight @ h)
    assert_allclose(
        resolved(gains, signal, weight), 1 - inverse.diagonal().real, atol=1e-12
    )


@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize(("ninput", "first"), [(5, 2), (23, 2), (32, 16), (32, 6)])
def test_interleaving(rng, dtype, ninput, first):
    x = rng.random((9, ninput * (2 if dtype == "c8" else 1)), np.float32).view(dtype)
    pairs = np.stack([np.resize(x[:, i : i + 2], 18) for i in range(first, ninput, 2)])
    out = aligned(x.shape, dtype)
    out[...] = 0
    lane = first * x.itemsize // 4
    transpose.interleave(pairs.view("f4"), dtype == "f4", out.view("f4"), lane)
    assert_array_equal(out, x * (np.arange(ninput) >= first))


@pytest.mark.parametrize("size", [5, 16, 51, 64])
def test_a_band_is_cut(rng, size):
    spectrum, gain = spectra_of(rng, 50), spectra_of(rng, size + 1)
    gain[[0, -1]] = 0
    bins, table = rng.integers(50, size=size + 1).astype("u4"), factors(gain)
    signs = np.ones((8 * len(table), 2), np.float32)
    signs[:, 1] = rng.choice([-1, 1], len(signs))
    packed, parts = np.empty(2 * size, np.float32), np.zeros(signs.size, np.float32)
    filtering = bins, signs, table, np.complex64(0.6 + 0.8j), twiddles(2 * size, 1)
    resampling.cut_band(spectrum, *filtering, parts, packed)
    chosen = np.where(signs[: size + 1, 1] > 0, spectrum[bins], spectrum[bins].conj())
    expected = np.fft.irfft((0.6 + 0.8j) * gain * chosen, norm="forward")
    found = np.fft.ifft(packed.view("c8").astype(complex), norm="forward").view(float)
    assert mismatch(2 * found, expected) < 1e-12


def test_codes_and_signs(rng):
    x = 4 * rng.standard_normal((3, 40), np.float32)
    x[1, 7] = np.nan
    codes, outside = np.empty((3, 40), np.uint8), np.empty(3, int)
    resampling.to_codes(x, *np.float32([2, 8.5, 16]), codes, outside)
    values = 2 * x + 8.5
    assert_array_equal(codes, np.nan_to_num(values).clip(0, 15).astype(int))
    assert_array_equal(outside, np.where([0, 1, 0], -1, (abs(values - 8) > 8).sum(1)))
    for rows in (x, x[:2]):
        resampling.alternate(
            rows.T.copy(), *np.float32([1, -1]), out := rows.repeat(2, 1), 40
        )
        assert_array_equal(out[:, 40:], rows * np.tile([1, -1], 20))
