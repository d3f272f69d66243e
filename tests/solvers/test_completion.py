"""Packets that hold part of a spectrum are lost, against dense solves."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from reference import forward, matrix, mismatch, noise, stamped
from scipy.sparse.linalg import spsolve

from baseband_ipfb import PFB, InversePFB, invert
from baseband_ipfb.solvers import long_gaps


def dense(spectra, pfb, phi):
    """Return one input's Wiener estimate from the values that it has."""
    if not pfb.complex_input:
        spectra = np.hstack([spectra, spectra[:, -2:0:-1].conj()])
    good, gain = np.isfinite(spectra), pfb.window.sum() / pfb.nfft**0.5
    a = matrix(pfb.window, len(spectra))[good] / gain
    normal = a.conj().T @ a + phi**2 * np.eye(a.shape[1])
    x = np.linalg.solve(normal, a.conj().T @ spectra[good] / gain)
    return (1 + phi**2) * stamped(x if pfb.complex_input else x.real, pfb.window)


@pytest.mark.parametrize(
    ("nfft", "count", "complex_input"),
    [(4, 110, False), (4, 110, True), (66, 8, False), (34, 8, True)],
)
def test_packets_and_gaps_in_two_inputs(rng, small_blocks, complex_input, nfft, count):
    pfb = PFB(nfft, complex_input=complex_input)
    x = noise(rng, ((count + 3) * nfft, 2), complex_input)
    spectra = forward(x, pfb.window)
    half = spectra.shape[2] // 2
    spectra[3::23, 0, :half] = spectra[4::23, 0, 1:] = spectra[7::31, 1, half:] = np.nan
    spectra[52:70, 0] = spectra[5, 1] = spectra[80:100, 1, 0] = np.nan
    expected = np.transpose([dense(s, pfb, 0.2) for s in spectra.swapaxes(0, 1)])
    assert mismatch(invert(spectra, pfb, phi=0.2), expected) < 1e-6


def test_a_loss_far_into_a_block_keeps_its_other_frames(rng):
    pfb, spectra = PFB(2048), noise(rng, (200, 2, 1024), True)
    clean = invert(spectra, pfb, phi=0.3, verify=False)
    spectra[150, 1, :256] = np.nan
    found, before = invert(spectra, pfb, phi=0.3, verify=False), 100 * 2048
    assert mismatch(found[:before], clean[:before]) < 1e-8
    assert mismatch(found[:, 0], clean[:, 0]) < 1e-8


def test_samples_do_not_depend_on_order_or_threads(rng, small_blocks):
    pfb, spectra = PFB(72), noise(rng, (900, 3, 36), True)
    spectra.reshape(-1, 9)[rng.random(900 * 12) < 0.02] = np.nan
    expected = invert(spectra, pfb, phi=0.2, workers=2, verify=False)
    stream = InversePFB(spectra, pfb, phi=0.2, workers=1, verify=False)
    for start in rng.permutation(9) * 7200:
        stream.seek(start)
        assert_array_equal(stream.read(7200), expected[start : start + 7200])


def by_likelihood(spectra, pfb, phi):
    """Return the same as `dense`, by a sparse solve, which a long recording needs."""
    if not pfb.complex_input:
        spectra = np.hstack([spectra, spectra[:, -2:0:-1].conj()])
    good, gain = np.isfinite(spectra), pfb.window.sum() / pfb.nfft**0.5
    one = scipy.sparse.csr_array(matrix(pfb.window, 1)[0] / gain)
    taps = (one[:, r * pfb.nfft : (r + 1) * pfb.nfft] for r in range(pfb.ntap))
    shape = len(spectra), len(spectra) + pfb.ntap - 1
    a = sum(
        scipy.sparse.kron(scipy.sparse.eye_array(*shape, k=r), tap, "csr")
        for r, tap in enumerate(taps)
    )[np.flatnonzero(good)]
    normal = a.conj().T @ a + phi**2 * scipy.sparse.eye_array(a.shape[1])
    x = spsolve(normal.tocsc(), a.conj().T @ spectra[good] / gain, "NATURAL")
    return (1 + phi**2) * stamped(x if pfb.complex_input else x.real, pfb.window)


@pytest.mark.parametrize(("complex_input", "phi"), [(False, 0.15), (True, 0.05)])
@pytest.mark.parametrize("method", ["wiener", "circulant"])
def test_long_gaps_among_other_losses(rng, monkeypatch, complex_input, phi, method):
    """Some are in a band's end bins, some are crossed by short gaps, and pieces cut them."""
    monkeypatch.setattr(long_gaps, "PIECE", 0)
    monkeypatch.setattr(long_gaps, "PIECE_REACHES", 5)
    pfb = PFB(16, complex_input=complex_input)
    spectra = forward(noise(rng, 16 * 2003, complex_input), pfb.window)
    spectra[100:1900, :2] = spectra[300:925, 4:7] = spectra[600:1800, -1] = np.nan
    spectra[1200:1220] = spectra[1230] = spectra[1260, 3] = np.nan
    expected = by_likelihood(spectra, pfb, phi)
    if method == "circulant":

        def method(w):
            return (1 + phi**2) * abs(w) ** 2 / (abs(w) ** 2 + phi**2)

    found = invert(spectra, pfb, phi=phi, method=method)
    assert mismatch(found, expected) < 1e-6
