"""The solve across a sub-band's channels, against dense matrices."""

import numpy as np
import pytest
from reference import mismatch, noise

from baseband_ipfb import PFB
from baseband_ipfb.kernels.scratch import Scratch
from baseband_ipfb.solvers import sub_band
from baseband_ipfb.solvers.block import Bank
from baseband_ipfb.solvers.coloured import Sky

NFFT, NROW, LENGTH = 64, 12, 141
WINDOW = PFB(NFFT).window * NFFT / PFB(NFFT).window.sum()
BANK = Bank(WINDOW, False, np.arange(NFFT))


def response(offset):
    """Return a channel's gain for a tone, whose phase is taken 1.5 frames into the window."""
    t = np.arange(WINDOW.size) / NFFT - 1.5
    return WINDOW.ravel() @ np.exp(2j * np.pi * offset * t) / NFFT


def channel_matrix(nu):
    return response(nu) * np.eye(NROW) + response(nu - 1) * np.eye(NROW, k=-1)


def solved(y, signal, variance, unit, first=0, count=None, skirt=NROW):
    nrow, length = y.shape
    values, _ = sub_band.room_for(nrow, length, skirt, scratch := Scratch())
    values[:, :length] = np.fft.ifft(y) * length**0.5
    sky = Sky(signal, variance, 0.0, np.zeros(nrow), np.ones(nrow))
    rows = sub_band.SubBandRows(values, sky, np.ones(nrow), unit, False, skirt)
    window = np.full((1, length), length**-0.5)
    solver = sub_band.FineSolver(BANK, rows, window, 1, 1, scratch)
    return solver.solved(first, count or y.size)[0]


@pytest.mark.parametrize(("first", "count"), [(0, NROW * LENGTH), (211, 1003)])
def test_it_is_the_wiener_filter_at_each_frequency(rng, first, count):
    signal, variance = 1 + 5 * rng.random(NROW), 0.01 + 0.1 * rng.random(NROW)
    used = ~np.isin(np.arange(NROW), [0, 6])
    signal[0], signal[6] = signal[1], np.sqrt(signal[5] * signal[7])
    y, expected = noise(rng, (NROW, LENGTH), True) * used[:, None], []
    for q in range(LENGTH):
        h = channel_matrix(q / LENGTH)[used]
        s = np.append(signal[1:], signal[-1]) if q >= LENGTH / 2 else signal
        covariance = h * s @ h.conj().T + np.diag(variance[used])
        expected.append(s * (h.conj().T @ np.linalg.solve(covariance, y[used, q])))
    found = solved(y, signal * used, variance, 1e9, first, count)
    assert mismatch(found, np.transpose(expected).ravel()[first:][:count]) < 1e-10


def test_a_line_gets_the_power_that_makes_the_data_likeliest(rng):
    """That removes its ghosts. Its own bin keeps the response of the linear filter."""
    q, h = 69, channel_matrix(69 / LENGTH)[1:]
    x = 0.5 * noise(rng, NROW, True) + 60 * (np.arange(NROW) == 5)
    y = np.zeros((NROW, LENGTH), complex)
    y[1:, q] = h @ x + 0.05 * noise(rng, NROW - 1, True)

    def fit(power):
        s = 1 + power * (np.arange(NROW) == 5)
        covariance = h * s @ h.conj().T + 0.01 * np.eye(NROW - 1)
        z = np.linalg.solve(covariance, y[1:, q])
        cost = np.vdot(y[1:, q], z).real + np.linalg.slogdet(covariance)[1]
        return cost, s * (h.conj().T @ z)

    _, expected = min(map(fit, np.geomspace(100, 1e5, 500)), key=lambda each: each[0])
    expected[5] = fit(0)[1][5]
    found = solved(y, 1.0 * (np.arange(NROW) > 0), np.full(NROW, 0.01), 1)
    assert mismatch(found.reshape(NROW, -1)[:, q], expected) < 1e-8
