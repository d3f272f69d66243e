"""The inverse with saved samples, and the planner."""

import numpy as np
import pytest
import reference
from reference import forward, mismatch, noise, posterior, stamped
from scenes import random_bank

from baseband_ipfb import PFB, Prior, invert, plan_prior, predicted_error


def tiled(mask, x):
    return np.resize(mask, len(x))


@pytest.mark.parametrize("complex_input", [False, True])
@pytest.mark.parametrize("ntap", [3, 4])
@pytest.mark.parametrize("precondition", [True, False])
def test_it_equals_a_dense_solve(rng, small_blocks, complex_input, ntap, precondition):
    pfb, mask = random_bank(rng, 6, ntap, complex_input), rng.random((5, 6)) < 0.2
    x = noise(rng, (200 * 6, 2), complex_input)
    spectra, saved = forward(x, pfb.window), tiled(mask, x)
    spectra[70:73, 0] = np.nan
    values = x + 0.2 * noise(rng, x.shape, complex_input)
    values[np.flatnonzero(saved)[30:40], 1] = np.nan
    options = {"precondition": precondition, "max_steps": 200, "full_output": True}
    found, stream = invert(
        spectra, pfb, phi=0.3, prior=Prior(mask, values[saved], 0.2), **options
    )
    for i in range(2):
        weight = 0.3**2 / 0.2**2 * (saved & np.isfinite(values[:, i]))
        expected, _ = posterior(
            spectra[:, i], pfb.window, 0.3, weight, np.nan_to_num(values[:, i])
        )
        # The signal's variance is measured, to some 5%, and the weights are as uncertain.
        assert mismatch(found[:, i], stamped(expected, pfb.window)) < 1e-4
    assert stream.method == "cg"
    assert stream.convergence.residual < 1e-6
    assert (stream.convergence.steps <= 2) == precondition


def test_exact_samples_equal_a_dense_solve(rng, small_blocks):
    pfb, mask, x = (
        random_bank(rng, 6, 4, False),
        rng.random((7, 6)) < 0.2,
        noise(rng, 1200),
    )
    spectra, saved = forward(x + 0.3 * noise(rng, 1200), pfb.window), tiled(mask, x)
    expected, _ = posterior(spectra, pfb.window, 0.3, 1e9 * saved, x)
    found = invert(spectra, pfb, phi=0.3, method="cg", prior=Prior(mask, x[saved]))
    assert mismatch(found, stamped(expected, pfb.window)) < 1e-8


@pytest.fixture(scope="module")
def worst():
    """Return a function for the worst δ in the paper's set-up."""
    pfb, x = PFB(2048), noise(np.random.default_rng(1), 2048 * 2051)
    levels, step = reference.four_bit(forward(x, pfb.window))
    inner = slice(64 * 2048, -64 * 2048)

    def measure(fraction, layout, **options):
        mask = plan_prior(pfb, fraction, phi=0.102, layout=layout)
        prior = Prior(mask, x[tiled(mask, x)])
        found = invert(levels * step, pfb, phi=0.102, prior=prior, **options)
        delta = reference.delta(stamped(x, pfb.window)[inner], found[inner], 2048).mean(
            0
        )
        return delta.max()

    return measure


@pytest.mark.parametrize(
    ("fraction", "paper", "ours"),
    [(0.01, 0.098, 0.055), (0.03, 0.039, 0.035), (0.1, 0.0215, 0.02)],
)
def test_the_papers_table(worst, fraction, paper, ours):
    plain = {"weights": "unit", "precondition": False, "tolerance": 0}
    assert worst(fraction, "uniform", **plain) == pytest.approx(paper, rel=0.1)
    assert worst(fraction, "optimal") < ours


@pytest.mark.parametrize(("ntap", "centre"), [(4, 128), (5, 0)])
def test_uniform_saves_every_fourth_sample_of_the_worst_paths(ntap, centre):
    mask = plan_prior(PFB(256, ntap), 0.03, phi=0.1, layout="uniform")
    assert mask.shape == (4, 256)
    assert mask.sum() == mask[0].sum() == 31
    assert abs((np.flatnonzero(mask[0]) - centre + 128) % 256 - 128).max() <= 16


@pytest.mark.parametrize(
    "pfb", [PFB(256, 5), PFB.preset("guppi"), PFB.preset("mwa-fine")]
)
@pytest.mark.parametrize("fraction", [0.01, 0.05])
def test_optimal_keeps_the_budget_and_beats_uniform(pfb, fraction):
    masks = [
        plan_prior(pfb, fraction, phi=0.1, layout=k) for k in ("optimal", "uniform")
    ]
    best, usual = (
        predicted_error(pfb, 0.1, 64, method="cg", mask=m).max() for m in masks
    )
    assert 0.8 * fraction < masks[0].mean() <= fraction
    assert best < usual * max(1, masks[1].mean() / fraction)


def test_it_warns_if_it_does_not_converge(rng):
    pfb, x, mask = PFB(16), noise(rng, 1600), np.eye(16, dtype=bool)
    with pytest.warns(UserWarning, match="did not converge: after 2 steps"):
        invert(
            forward(x, pfb.window),
            pfb,
            phi=0.1,
            prior=Prior(mask, x[tiled(mask, x)]),
            precondition=False,
            max_steps=2,
        )


@pytest.mark.parametrize(
    ("mask", "values", "message"),
    [
        (np.ones((2, 8), bool), np.ones((368, 2)), r"\(2, 8\).*\(R, 16\)"),
        (np.ones((2, 16)), np.ones((368, 2)), "float64.*boolean"),
        (np.eye(16, dtype=bool), np.ones((20, 2)), r"\(20, 2\).*need \(23, 2\)"),
        (np.eye(16, dtype=bool), np.ones(23), r"\(23,\).*need \(23, 2\)"),
        (np.eye(16, dtype=bool), np.ones((23, 2), complex), "complex.*real"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(mask, values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        invert(
            np.ones((20, 2, 9), complex), PFB(16), phi=0.1, prior=Prior(mask, values)
        )


def test_cg_needs_a_prior():
    with pytest.raises(ValueError, match="needs saved samples"):
        invert(np.ones((20, 9), complex), PFB(16), phi=0.1, method="cg")
