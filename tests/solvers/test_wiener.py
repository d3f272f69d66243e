"""The circulant inverse, in its tuned and plain forms, against dense solves."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, mismatch, noise, posterior, stamped
from scenes import random_bank

from baseband_ipfb import PFB, InversePFB, invert

#: The kernel is cut where it has fallen to 1e-4, which is this in power.
CUT = 1e-8


def wiener(phi):
    return lambda w: (1 + phi**2) * abs(w) ** 2 / (abs(w) ** 2 + phi**2)


def dense(spectra, pfb, phi):
    x = [posterior(s, pfb.window, phi)[0] for s in spectra.swapaxes(0, 1)]
    return (1 + phi**2) * stamped(np.transpose(x), pfb.window)


@pytest.mark.parametrize("complex_input", [False, True])
@pytest.mark.parametrize(
    ("nfft", "ntap"), [(2, 1), (6, 2), (4, 3), (6, 4), (4, 5), (4, 12)]
)
@pytest.mark.parametrize("count", [1, 5, 150])
def test_both_forms_equal_a_dense_solve(
    rng, small_blocks, complex_input, nfft, ntap, count
):
    pfb = random_bank(rng, nfft, ntap, complex_input)
    spectra = forward(
        noise(rng, ((count + ntap - 1) * nfft, 3), complex_input), pfb.window
    )
    expected = dense(spectra, pfb, 0.3)
    assert mismatch(invert(spectra, pfb, phi=0.3), expected) < CUT
    assert (
        mismatch(invert(spectra, pfb, phi=0.3, method=wiener(0.3)), expected) < 10 * CUT
    )


@pytest.mark.parametrize(
    ("nfft", "ntap", "ninput", "phi"),
    [(2048, 4, 2, 0.1), (130, 5, 3, 0.45), (64, 16, 1, 0.02), (18, 4, 33, 0.1)],
)
def test_the_tuned_path_equals_the_fft_form(rng, small_blocks, nfft, ntap, ninput, phi):
    pfb, spectra = PFB(nfft, ntap), noise(rng, (1500, ninput, nfft // 2), True)
    plain = invert(spectra, pfb, phi=phi, method=wiener(phi))
    assert mismatch(invert(spectra, pfb, phi=phi), plain) < 10 * CUT


@pytest.mark.parametrize("ntap", [3, 4])
def test_naive_is_exact_without_noise(rng, ntap):
    window = 0.2 * rng.random((ntap, 8))
    window[1] = 1  # One tap outweighs the others, so no eigenvalue is near zero.
    x = noise(rng, 400 * 8)
    found = invert(forward(x, window), PFB.from_window(window), method="naive")
    assert mismatch(found[400:-400], stamped(x, window)[400:-400]) < CUT


def test_the_papers_simulation(rng):
    pfb, x = PFB(2048), noise(rng, 2048 * 2051)
    levels, step = reference.four_bit(forward(x, pfb.window))
    inner = slice(64 * 2048, -64 * 2048)

    def delta(**options):
        found = invert(levels * step, pfb, **options)
        return reference.delta(stamped(x, pfb.window)[inner], found[inner], 2048).mean(
            0
        )

    filtered = delta(phi=0.1)
    assert filtered[0] == pytest.approx(0.011, rel=0.1)
    assert filtered.max() == pytest.approx(0.10, rel=0.05)
    assert np.mean(filtered > 0.05) < 0.1
    assert delta(method="naive").max() > 1


@pytest.mark.parametrize("complex_input", [False, True])
@pytest.mark.parametrize("ntap", [4, 5])
@pytest.mark.parametrize("method", ["wiener", wiener(0.2)])
def test_lost_spectra_are_left_out(rng, small_blocks, complex_input, ntap, method):
    pfb = random_bank(rng, 4, ntap, complex_input)
    spectra = forward(noise(rng, (300 * 4, 2), complex_input), pfb.window)
    spectra[:2] = spectra[50] = spectra[53:60, 0] = spectra[150:190, 1] = np.nan
    spectra[250::7, 0] = np.nan
    found = invert(spectra, pfb, phi=0.2, method=method)
    assert mismatch(found, dense(spectra, pfb, 0.2)) < 10 * CUT


def test_leaving_out_beats_zeros(rng):
    pfb, x = PFB(256), noise(rng, 256 * 2003)
    spectra, gaps = forward(x, pfb.window), np.arange(100, 1900, 100)
    errors = []
    for fill in (np.nan, 0):
        spectra[gaps] = fill
        error = (invert(spectra, pfb, phi=0.1) - stamped(x, pfb.window)).reshape(
            -1, 256
        )
        errors.append(np.mean(error[np.append(gaps - 1, gaps + 1)] ** 2))
    assert errors[1] > 1.2 * errors[0]


def test_masked_and_infinite_values_are_missing(rng):
    spectra = noise(rng, (50, 9), True)
    spectra[20] = np.nan
    expected = invert(spectra, PFB(16), phi=0.1)
    masked = np.ma.masked_array(np.nan_to_num(spectra, nan=5), np.isnan(spectra))
    assert_array_equal(invert(masked, PFB(16), phi=0.1), expected)
    spectra[20] = np.inf
    assert_array_equal(invert(spectra, PFB(16), phi=0.1), expected)


def test_excess_error_is_the_added_posterior_variance(rng):
    pfb, spectra = PFB(8, 5), noise(rng, (200, 2, 5), True)
    spectra[100:103, 1] = np.nan
    excess = InversePFB(spectra, pfb, phi=0.3).excess_error()
    for i in range(2):
        variance = stamped(posterior(spectra[:, i], pfb.window, 0.3)[1], pfb.window)
        variance = variance.reshape(200, 8).mean(1)
        assert_allclose(excess[::8, i], variance - variance[50], atol=1e-4)
    assert not excess[400:1200, 0].any()
    assert excess[808, 1] > 0.8


def test_fill_value_marks_samples_that_nothing_overlaps(rng):
    spectra = noise(rng, (100, 9), True)
    spectra[40:50] = np.nan
    found = invert(spectra, PFB(16, 5), phi=0.1, fill_value=np.nan)
    assert_array_equal(np.flatnonzero(np.isnan(found)), np.arange(42 * 16, 48 * 16))


def test_gains_are_undone(rng):
    pfb, spectra = PFB(32), noise(rng, (80, 2, 17), True)
    gain = rng.uniform(0.5, 2, (2, 17)) * np.exp(2j * np.pi * rng.random((2, 17)))
    expected = invert(spectra, pfb, phi=0.1)
    assert mismatch(invert(spectra * gain, pfb, phi=0.1, gain=gain), expected) < 1e-11
    assert (
        mismatch(
            invert(spectra * abs(gain[0]), pfb, phi=0.1, gain=abs(gain[0])), expected
        )
        < 1e-11
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phi": None}, "step is unknown.*so pass phi.*0.10"),
        ({"phi": -1}, "phi is -1"),
        ({"method": "weiner"}, "'weiner'.*'wiener', 'naive', 'cg'"),
        ({"method": lambda w: w[0]}, "method returned shape"),
        ({"method": lambda w: w * np.nan}, "NaN"),
        ({"metod": "naive"}, "no option 'metod'.*Did you mean 'method'"),
        ({"channels": [1, 2]}, r"\(2,\).*9 whole bin numbers"),
        ({"channels": [1] * 9}, "bin 1 occurs 9 times"),
        ({"channels": range(3, 12)}, "bins 3 to 11.*0 to 8"),
        ({"channel_axis": 0}, r"channel_axis is 0.*\(time, 2, 9\)"),
        ({"gain": np.ones(5)}, r"gain has shape \(5,\).*\(9,\) or \(2, 9\)"),
        ({"spectrum": "auto", "method": "naive"}, "spectrum works with"),
        ({"spectrum": -np.ones(9)}, "0 or more"),
        ({"band": "all"}, "'all'.*'recorded', 'full'"),
        ({"workers": 0}, "workers is 0"),
        ({"stamp": "middle"}, "'middle'.*'centre'"),
        ({"tolerance": 1e-3}, "tolerance is for method='cg'"),
    ],
)
def test_wrong_options_are_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        invert(np.full((20, 2, 9), 1.5 + 0.7j), PFB(16), **{"phi": 0.1} | options)


def test_wrong_shapes_are_explained():
    with pytest.raises(
        ValueError,
        match=r"512 channels, in shape \(time, 512\), but .*'chime'.* makes 1024",
    ):
        invert(np.ones((20, 512), complex), "chime")
    with pytest.raises(ValueError, match=r"float64 with shape \(20, 1024\).*complex"):
        invert(np.ones((20, 1024)), "chime")
    with pytest.warns(UserWarning, match="4 channels.*Taking them as the lowest"):
        invert(np.ones((20, 4), complex), PFB(16), phi=0.1)
