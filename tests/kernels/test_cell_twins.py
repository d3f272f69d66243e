"""The loops over a trend's cells, the fine bank and peaks, against plain numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import mismatch, noise

from baseband_ipfb.kernels import cells
from baseband_ipfb.kernels.fine_bank import fine_spectra
from baseband_ipfb.kernels.peaks import finite_peaks
from baseband_ipfb.kernels.scratch import Scratch, aligned


@pytest.mark.parametrize("in_gap", [False, True])
def test_the_edges_of_gaps(rng, in_gap):
    weights, side = (rng.random((60, 9)) < 0.2).astype("f4"), 7
    places, columns = np.mgrid[side : 60 - side, :9].reshape(2, -1)
    out = np.empty((2, len(places)), int)
    cells.gap_edges(weights, (4, 57), in_gap, side, places, columns, out)
    for cell, column, found in zip(places, columns, out.T, strict=True):
        bounds = {*np.flatnonzero(weights[:, column]), *range(-9, 4), *range(57, 70)}
        follows = in_gap and cell + 1 not in bounds
        precedes = in_gap and cell - 1 not in bounds and not follows
        before = max(n for n in bounds if n <= cell - precedes)
        after = min(n for n in bounds if n >= cell + follows)
        assert_array_equal(found, np.clip([before, after], cell - 8, cell + 8))


def test_pooled_means(rng):
    values, firsts, lasts = rng.random((2, 5, 20), "f4"), [0, 3, 11], [4, 20, 12]
    needed, out = np.arange(5) != 2, np.zeros((5, 3), "f4")
    cells.pooled_means(values, np.array(firsts), np.array(lasts), needed, out)
    for found, lo, hi in zip(out.T, firsts, lasts, strict=True):
        means = np.average(values[0, :, lo:hi], 1, values[1, :, lo:hi])
        assert_allclose(found, means * needed, rtol=1e-6)


@pytest.mark.parametrize("shape", [(1, 1, 1), (11, 1, 19), (11, 2, 1), (11, 2, 19)])
def test_sums_by_cell(rng, shape):
    power, kept = rng.random((11, 2, 19), "f4"), rng.random(shape, "f4")
    out = np.zeros((2, 3, 2, 19), "f4")
    cells.add_to_cells(power, kept, np.float32(0.3), 4, out)
    weight = np.broadcast_to(kept * (kept > 0.3), power.shape)
    expected = np.add.reduceat([power * weight, weight**2], [0, 4, 8], 1)
    assert_allclose(out, expected, rtol=1e-6)


@pytest.mark.parametrize("count", [1, 4, 23])
def test_short_medians(rng, count):
    values = rng.standard_normal((count, 50), "f4")
    values[rng.random(values.shape) < 0.3] = values[:, 7] = np.nan
    known = [column[np.isfinite(column)] for column in values.T]
    upper = [np.quantile(x, 0.5, method="higher") if len(x) else 0 for x in known]
    assert_array_equal(cells.short_medians(values), upper)


@pytest.mark.parametrize("length", [5, 21, 72, 509])
@pytest.mark.parametrize(("ntap", "count"), [(1, 1), (3, 4)])
def test_the_fine_bank_in_place(rng, length, ntap, count):
    values = aligned((9, (count + ntap - 1) * length + 3), "c8")
    values[...] = noise(rng, values.shape, True)
    weights, window = noise(rng, 9, True).astype("c8"), rng.random((ntap, length))
    frames = values[:, :-3].reshape(9, -1, length) * weights[:, None, None].astype(
        complex
    )
    expected = np.fft.fft(
        sum(window[r] * frames[:, r : r + count] for r in range(ntap))
    )
    pairs = aligned((ntap, 2 * length), "f4")
    pairs[...] = window.repeat(2, 1)
    out = values.reshape(-1)[: expected.size].reshape(expected.shape)
    fine_spectra(values, weights, pairs, Scratch(), out)
    assert mismatch(out, expected) < 1e-12


def test_finite_peaks(rng):
    values, out = rng.standard_normal((5, 2, 70), "f4"), np.empty((5, 2), "f4")
    values[0, 0], values[1, 1, 3], values[2, 0, 69] = np.nan, -np.inf, -3e38
    finite_peaks(values.view("i4"), out.view("i4"))
    assert_array_equal(out, np.where(np.isfinite(values), abs(values), 0).max(2))
