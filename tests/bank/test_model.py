"""The quantizer and the error model, against simulations and theory."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from reference import forward, noise, stamped

import baseband_ipfb as ipfb
from baseband_ipfb import PFB


def test_four_bits_are_the_papers_quantizer(rng):
    spectra = noise(rng, 10**6, True) * 2**0.5
    found = ipfb.quantize(spectra)
    assert_allclose(np.unique(found.real), 0.353 * np.arange(-7, 8), rtol=4e-3)
    assert 1 / reference.mismatch(found, spectra) == pytest.approx(77, rel=0.02)
    assert PFB(2048).phi(4) == pytest.approx(0.102, abs=1e-3)


@pytest.mark.parametrize(("bps", "error"), [(1, 1 - 2 / np.pi), (2, 0.1188)])
def test_few_bits_have_the_textbook_error(rng, bps, error):
    x = noise(rng, 10**6)
    assert reference.mismatch(ipfb.quantize(x, bps), x) == pytest.approx(
        error, rel=0.01
    )
    assert np.mean(ipfb.quantize(x, bps, unbiased=True) * x) == pytest.approx(
        1, rel=0.01
    )


def test_a_given_step_and_nan():
    found = ipfb.quantize([0.4, -1.6, 99, np.nan], step=1)
    assert_allclose(found, [0, -2, 7, np.nan])


def test_enob():
    assert ipfb.enob(10 ** (-(5.2 * 4 - 1.8) / 10)) == pytest.approx(4)


def agreement(rng, pfb, bps, method, mask=None, runs=12):
    """Return simulated minus predicted δ, in units of its scatter between stretches."""
    x, phi = noise(rng, pfb.nfft * 1000 * (runs + 2)), pfb.phi(bps)
    spectra = forward(x, pfb.window)
    # The two real bins have twice the variance and would clip, so they share one value.
    spectra[:, 0] = (spectra[:, 0] + 1j * spectra[:, -1]) / 2**0.5
    spectra[:, :-1] = ipfb.quantize(spectra[:, :-1], bps, unbiased=True)
    spectra[:, [0, -1]] = 2**0.5 * spectra[:, :1].copy().view(float)
    prior = None if mask is None else ipfb.Prior(mask, x[np.resize(mask, len(x))])
    found = ipfb.invert(spectra, pfb, phi=phi, method=method, prior=prior)
    truth = stamped(x, pfb.window)
    stretches = zip(
        *(np.array_split(a, runs + 2)[1:-1] for a in (truth, found)), strict=True
    )
    deltas = np.array(
        [reference.delta(*pair, pfb.nfft, 16).mean(0) for pair in stretches]
    )
    expected = ipfb.predicted_error(pfb, phi, 16, method=method, mask=mask)
    return (deltas.mean(0) - expected) / (deltas.std(0, ddof=1) / runs**0.5)


#: Student's t for 12 stretches exceeds this once in 2500 values.
CHANCE = 5


@pytest.mark.parametrize("method", ["wiener", "cg"])
@pytest.mark.parametrize("ntap", [4, 5, 12])
@pytest.mark.parametrize("bps", [1, 2, 4, 8])
def test_the_error_is_as_predicted(rng, bps, ntap, method):
    pfb = PFB(128, ntap)
    mask = ipfb.plan_prior(pfb, 0.03, phi=pfb.phi(bps)) if method == "cg" else None
    assert abs(agreement(rng, pfb, bps, method, mask)).max() < CHANCE


@pytest.mark.parametrize("bps", [2, 4, 8])
def test_the_naive_error_is_as_predicted(rng, bps):
    pfb = PFB(128, sinc_offset=0.5)  # No path then has an eigenvalue of exactly zero.
    assert abs(agreement(rng, pfb, bps, "naive")).max() < CHANCE


@pytest.mark.parametrize("complex_data", [False, True])
def test_measured_error(rng, complex_data):
    truth, error = noise(rng, (2, 64 * 4000, 2), complex_data)
    estimate = truth + 0.1 * (error + np.roll(error, 64, axis=0))
    found = ipfb.measured_error(truth, estimate, PFB(64), 16)
    assert_allclose(found, reference.delta(truth, estimate, 64, 16).mean(0), rtol=0.01)
    assert_allclose(found, 0.02 + 0.02 * np.cos(np.arange(16) * np.pi / 8), atol=2e-3)


def test_response_and_noise_of_fine_channels(rng):
    pfb, x = PFB(128), noise(rng, 128 * 20003)
    spectra = ipfb.quantize(forward(x, pfb.window), unbiased=True)
    stream = ipfb.InversePFB(spectra, pfb, phi=pfb.phi(4))
    fine, flat = (
        ipfb.Rechannelize(stream, 16),
        ipfb.Rechannelize(stream, 16, flatten=True),
    )
    truth, found = forward(stamped(x, pfb.window), PFB(2048).window), fine.read()

    def folded(values):
        return (values[..., 16:-17].reshape(-1, 16)).mean(0)

    level, limit = np.mean(abs(truth) ** 2), 4 / np.sqrt(truth.size / 16)
    power = folded(abs(found) ** 2) / level
    assert_allclose(power, folded(fine.response + fine.noise), atol=limit)
    assert_allclose(
        folded(found * truth.conj()).real / level,
        folded(fine.response) ** 0.5,
        atol=limit,
    )
    assert_allclose(folded(abs(flat.read()) ** 2) / level, 1, atol=limit)
    assert power.min() < 1 - 2 * limit


def test_a_mask_goes_with_cg():
    with pytest.raises(ValueError, match="go together"):
        ipfb.predicted_error("chime", 0.1, 8, method="cg")
