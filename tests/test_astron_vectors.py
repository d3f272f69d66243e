"""A bank's input and its output, from ASTRON's fixed-point model of their hardware."""

from itertools import pairwise

import numpy as np
import pytest
import reference
from astropy import units as u
from builders import stream
from reference import mismatch, stamped

from baseband_ipfb import PFB, ForwardPFB, invert

#: The file, the length of the FFT, and the bits by which the model shifts its output.
CASES = {
    "impulses": ("run_pfb_m_impulse_chirp_8b_16taps_32points_16b.dat", 32, 12),
    "complex": ("run_pfb_complex_m_noise_complex_8b_16taps_64points_16b.dat", 64, 14),
    "real": ("run_pfb_m_noise_8b_16taps_1024points_16b.dat", 1024, 17),
}


def load(data, case):
    """Return the bank, its input, and the spectra that lie wholly over that."""
    name, nfft, shift = CASES[case]
    lines = (data / "radiohdl" / name).read_text().splitlines()
    ends = np.cumsum([4, *(int(line.split()[-1]) for line in lines[:4])])
    table, x, _, y = (np.loadtxt(lines[a:b]) for a, b in pairwise(ends))
    pfb = PFB.from_window(table[::-1] / 2**shift, nfft=nfft, complex_input=x.ndim == 2)
    if pfb.complex_input:
        return (
            pfb,
            x @ [1, 1j],
            np.fft.ifftshift((y @ [1, 1j]).reshape(-1, nfft)[15:], 1),
        )
    return pfb, x, (y @ [1, 1j]).reshape(-1, nfft // 2)[15:]


def decibels(found, x, pfb):
    """The error over the middle half, since the ends are poorly known."""
    middle = slice(len(found) // 4, 3 * len(found) // 4)
    return 10 * np.log10(mismatch(found[middle], stamped(x, pfb.window)[middle]))


@pytest.mark.parametrize("case", CASES)
def test_the_forward_bank_differs_only_by_the_models_rounding(data, case):
    pfb, x, spectra = load(data, case)
    ours = ForwardPFB(stream(x, 1 * u.MHz), pfb).read()[:, : spectra.shape[1]]
    assert np.mean(abs(ours - spectra) ** 2) == pytest.approx(2 / 12, rel=0.1)


def dense(spectra, pfb, phi):
    """Solve path by path for the posterior mean. A real bank's top bin is unknown."""
    count, (ntap, nfft) = len(spectra), pfb.window.shape
    w = pfb.window / pfb.window.mean() / ntap
    shifts = np.array([np.eye(count, count + ntap - 1, r) for r in range(ntap)])
    a = np.einsum("rn,rtf->ntf", w, shifts)
    precision = np.linalg.inv(a @ a.mT + phi**2 * np.eye(count))
    d = (np.fft.ifft(spectra) if pfb.complex_input else np.fft.irfft(spectra, nfft)).T
    d = d[..., None] * nfft / pfb.window.sum()
    if not pfb.complex_input:  # Take out whatever that bin could explain.
        sign = (-1.0) ** np.arange(nfft)[:, None, None]
        d = d - sign * np.linalg.solve(precision.sum(0), (sign * precision @ d).sum(0))
    return stamped((a.mT @ precision @ d)[..., 0].T.ravel(), pfb.window)


@pytest.mark.parametrize("case", CASES)
def test_the_default_inverse_is_as_good_as_a_dense_solve(data, case):
    pfb, x, spectra = load(data, case)
    found, fh = invert(spectra, pfb, full_output=True)
    best = decibels(dense(spectra, pfb, fh.phi), x, pfb)
    assert decibels(found, x, pfb) < best + 0.2
    assert best < (-13.9 if case == "impulses" else -23.6)


def test_a_nyquist_channel_that_was_not_recorded_is_not_taken_for_zero(rng):
    pfb, x = PFB(64), reference.noise(rng, 64 * 303)
    spectra = reference.rounded(reference.forward(x, pfb.window)[:, :32], 0.15, 127)
    found, fh = invert(spectra, pfb, full_output=True)
    assert "Nyquist" in fh.solver
    errors = (found, dense(spectra, pfb, fh.phi), invert(spectra, pfb, method="wiener"))
    ours, best, with_zero = (decibels(0.15 * each, x, pfb) for each in errors)
    assert ours < best + 0.2 < with_zero - 1
