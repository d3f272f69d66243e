"""Any solver, on any bank, inputs and losses, in any blocks, gives the dense solve."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import forward, mismatch, noise, posterior, stamped
from scenes import random_bank

from baseband_ipfb import PFB, InversePFB, Prior, Rechannelize
from baseband_ipfb.signals import timestream

PHI, COUNT = 0.3, 130
#: Kernels are cut at 1e-4 in amplitude. The spectrum-aware solver cuts a channel's
#: response at 2e-5 in power, and the last two take their noise from a measured level, so
#: their φ² is off by about 1/√COUNT. That moves a sample by φ²/√COUNT, or 1e-4 in power.
TOLERANCES = {"wiener": 1e-8, "function": 1e-7, "cg": 1e-7, "given": 1e-3, "auto": 1e-3}


def options_for(solver, nchan, mask, x):
    return {
        "wiener": {},
        "function": {"method": lambda w: (1 + PHI**2) / (1 + PHI**2 / abs(w) ** 2)},
        "cg": {"prior": Prior(mask, x[np.resize(mask, len(x))])},
        "given": {"spectrum": np.ones(nchan)},
        "auto": {"spectrum": "auto"},
    }[solver]


def dense(solver, spectra, pfb, mask, x):
    if solver == "cg":
        return posterior(spectra, pfb.window, PHI, 1e6 * np.resize(mask, len(x)), x)[0]
    return (1 + PHI**2) * posterior(spectra, pfb.window, PHI)[0]


@pytest.mark.parametrize("solver", TOLERANCES)
@settings(max_examples=12)
@given(
    seed=st.integers(0, 2**16),
    nfft=st.sampled_from([4, 6]),
    ntap=st.integers(2, 6),
    complex_input=st.booleans(),
    fates=st.lists(
        st.sampled_from(["live", "gappy", "lost", "zero"]), min_size=1, max_size=5
    ),
    gap=st.tuples(st.integers(0, COUNT - 1), st.integers(1, 40)),
    block_bytes=st.sampled_from([1, 1500, 1 << 24]),
    workers=st.integers(1, 3),
)
def test_against_a_dense_solve(
    solver, seed, nfft, ntap, complex_input, fates, gap, block_bytes, workers
):
    rng = np.random.default_rng(seed)
    pfb, mask = random_bank(rng, nfft, ntap, complex_input), rng.random((3, nfft)) < 0.2
    if solver in (
        "given",
        "auto",
    ):  # They need channels that reach only their neighbours.
        pfb = PFB(nfft, max(ntap, 4), complex_input=complex_input)
    x = noise(rng, ((COUNT + pfb.ntap - 1) * nfft, len(fates)), complex_input)
    x[:, np.equal(fates, "zero")] = 0
    spectra = forward(x, pfb.window)
    spectra[:, np.equal(fates, "lost")] = np.nan
    spectra[gap[0] : sum(gap), np.equal(fates, "gappy")] = np.nan

    options = options_for(solver, spectra.shape[2], mask, x)
    with patch.object(timestream, "BLOCK_BYTES", block_bytes):
        fh = InversePFB(spectra, pfb, phi=PHI, workers=workers, verify=False, **options)
        found = fh.read(out=np.full(fh.shape, np.nan, fh.dtype))
    for i, fate in enumerate(fates):
        if fate == "zero" or (fate == "lost" and solver != "cg"):
            assert not found[:, i].any()
        else:
            kept = np.nan_to_num(spectra[:, i]) if fate == "live" else spectra[:, i]
            lost = fate == "lost"
            expected = x[:, i] * np.resize(mask, len(x))
            expected = expected if lost else dense(solver, kept, pfb, mask, x[:, i])
            error = found[:, i] - stamped(expected, pfb.window)
            assert np.mean(abs(error) ** 2) < TOLERANCES[solver]


@pytest.mark.parametrize("nothing", [np.nan, 0])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "naive"},
        {"spectrum": [1] * 17},
        {"channels": range(1, 12)},
        {"gain": 0},
    ],
)
def test_a_recording_of_nothing_reads_as_zeros(small_blocks, options, nothing):
    nchan = len(options.get("channels", range(17)))
    spectra = np.full((400, 3, nchan), nothing, np.complex64)
    fh = InversePFB(
        spectra, PFB.preset("guppi", nfft=32, ntap=4), verify=False, **options
    )
    assert not fh.read(out=np.full(fh.shape, np.nan, fh.dtype)).any()
    assert not Rechannelize(fh, 2, flatten=True).read().any()


@pytest.mark.parametrize("size", [1e5, 1e10, 1e20, 3e38])
@pytest.mark.parametrize(
    "options", [{}, {"phi": 0.1}, {"band": "full", "spectrum": [1] * 65}]
)
@pytest.mark.parametrize("t", [0, 250])  # The levels are measured at the start.
def test_an_absurd_value_counts_as_missing_and_is_reported(rng, options, size, t):
    spectra = forward(noise(rng, (128 * 503, 2)), PFB(128).window).round()
    spectra[t, 1, 30] = np.nan
    expected = InversePFB(spectra, PFB(128), verify=False, **options).read()
    spectra[t, 1, 30] = size
    fh = InversePFB(spectra, PFB(128), verify=False, **options)
    with pytest.warns(
        UserWarning, match=f"spectrum {t}, at .* {size:.3g},".replace("+", ".")
    ):
        assert mismatch(fh.read(), expected) == 0
    assert fh.ih.read()[t, 1, 30] == np.float32(size)


@pytest.mark.parametrize("signal", ["impulse", "tone"])
def test_no_real_signal_is_absurd_however_bright(rng, signal):
    x, n = 1e-6 * noise(rng, 128 * 203), np.arange(128 * 203)
    # On a zero of the window the impulse is in one spectrum; the tone is in one channel.
    x += n == 128 * 100 if signal == "impulse" else np.cos(2 * np.pi * 20 * n / 128)
    fh = InversePFB(
        forward(x, PFB(128).window), PFB(128), spectrum="auto", phi=0.1, verify=True
    )
    assert np.isfinite(fh.read()).all()
