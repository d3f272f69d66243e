"""The loops that deal with missing data, against slow and obvious ones."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from reference import mismatch, noise

from baseband_ipfb import PFB
from baseband_ipfb.bank.window import unit_gain
from baseband_ipfb.kernels.holes import gap_lengths
from baseband_ipfb.kernels.packed import Packed
from baseband_ipfb.kernels.precision import between
from baseband_ipfb.kernels.scratch import aligned
from baseband_ipfb.kernels.step_powers import add_cells, add_steps
from baseband_ipfb.recording.gaps import Gaps
from baseband_ipfb.solvers.block import Bank
from baseband_ipfb.solvers.steady import filters_of


@pytest.mark.parametrize(("ntap", "phi"), [(1, 0.1), (4, 0.1), (4, 0.01), (16, 0.03)])
def test_rows_that_are_gone_are_left_out_and_predicted(rng, ntap, phi):
    bank = Bank(unit_gain(PFB(72, ntap).window), True, np.arange(37))
    precision = filters_of(bank).exact(phi).precision(ntap - 1)
    count = 300
    gone = np.r_[-ntap:0, 20, 22, 23, 100:130, 133, count : count + ntap]
    present = np.setdiff1d(np.arange(count), gone)
    d, out = (aligned((count, 72), np.float32) for _ in range(2))
    d[...] = noise(rng, d.shape)
    rows = np.arange(count)
    between(precision, d, 0, rows, rows, gone, out)
    for path in 0, 35, 36, 71:
        taps = bank.taps[:, path]
        lags = np.correlate(taps, taps, "full")[len(taps) - 1 :]
        k = scipy.linalg.toeplitz(np.pad(lags, (0, count - len(lags))))
        k += phi**2 * np.eye(count)
        z = np.linalg.solve(k[np.ix_(present, present)], d[present, path])
        expected = k[:, present] @ z
        expected[present] = z
        # Single precision, times the condition number of 1/φ², in power.
        assert mismatch(out[:, path], expected) < (1e-6 / phi**2) ** 2


def test_gap_lengths(rng):
    mask = rng.random((60, 5)) < 0.7
    rows, bins = (each.copy() for each in np.nonzero(mask))
    found = np.empty(len(rows), int)
    gap_lengths(rows, bins, np.full((2, 5), -2), found)
    run = np.cumsum(~mask, 0)
    expected = [
        (mask[:, k] & (run[:, k] == run[t, k])).sum()
        for t, k in zip(rows, bins, strict=True)
    ]
    assert_array_equal(found, expected)


def test_windows_in_gaps(rng):
    ends = np.sort(rng.choice(400, (3, 12), replace=False))
    found = np.array(
        [np.arange(3).repeat(6), ends[:, ::2].ravel(), ends[:, 1::2].ravel()]
    )
    gaps = Gaps(rng.permutation(found, axis=1))
    window, step = rng.dirichlet(np.ones(7)), 1.7
    starts = np.sort(rng.uniform(-30, 420, 200))
    rows, lags = np.array([2, 0, 5, 1]), np.array([[0, -9.5, 0, 3], [0, 4, 1, 3.2]])
    least, most = lags[..., None, None]
    steps = starts[:, None] + step * np.arange(7)
    shares = gaps.share(rows[:, None, None], steps + least, steps + step + most)
    lost = gaps.under_windows(rows, lags, starts, window, step)
    assert_allclose(lost, shares @ window, atol=1e-6)


def test_steps_and_cells(rng):
    spectra = noise(rng, (96, 1, 11), True).astype(np.complex64)
    spectra[rng.random(spectra.shape) < 0.05] = spectra[8:16] = np.nan
    sums, counts = np.empty((2, 12, 1, 11), np.float32)
    add_steps(Packed.floats(spectra, 5), 5, np.empty((9, 16), np.float32), sums, counts)
    power = abs(spectra.reshape(12, 8, 1, 11)) ** 2
    assert_allclose(sums, np.nansum(power, 1), rtol=1e-5)
    assert_array_equal(counts, np.isfinite(power).sum(1))

    sums, counts = (each.reshape(3, 4, 11) for each in (sums, counts))
    add_cells(sums, counts, found := np.zeros((4, 3, 11), np.float32))
    mean = sums.sum(1) / counts.sum(1)
    squares = ((sums / mean[:, None] - counts) ** 2).sum(1)
    assert_allclose(found, [counts.sum(1), counts.max(1), mean, squares], rtol=1e-4)
