"""Clipping is undone by each channel's level at that moment."""

import re

import astropy.units as u
import numpy as np
import pytest
from fields import NFFT, RATE, window
from fields import station as opened
from numpy.testing import assert_allclose, assert_array_equal
from reference import mismatch, noise, rounded
from scipy import fft

import baseband_ipfb as ipfb
from baseband_ipfb.bank.noise import quantized
from baseband_ipfb.bank.quantizer import uniform
from baseband_ipfb.inverse.adaptive import AdaptiveStrategy
from baseband_ipfb.kernels.packed import Packed
from baseband_ipfb.kernels.scratch import Scratch
from baseband_ipfb.signals import timestream
from baseband_ipfb.solvers.clipping import find_clipping

TAPS = window(NFFT).reshape(4, -1)
NIBBLES = np.add.outer(np.arange(16) - 8, 1j * (np.arange(16) - 8)).astype("c8").ravel()
CLIPPED = "clipped the recording"


def spectra_of(x, rms, limit=7):
    """Channelize ``(time, input)``, and give noise of unit power this rms in counts."""
    frames = x.T.reshape(x.shape[1], -1, NFFT)
    sums = sum(frames[:, r : frames.shape[1] - 3 + r] * TAPS[r] for r in range(4))
    step = np.sqrt((TAPS**2).sum() / 2) / rms
    return rounded(fft.rfft(sums).swapaxes(0, 1), step, limit)


def added(decode, shape, levels=15):
    """Return what is added to a clipped part in each cell, ``(ncell, ninput, nchan)``."""
    model, bounds = quantized(uniform(levels)), np.zeros(shape[1:])
    found = find_clipping(decode, 0, shape[0], model, bounds, Scratch())
    return found.unclipping.extra[..., : shape[2]]


def restored(parts):
    """Restore four-bit pairs, ``(n, 1, 2·nchan)``."""
    spectra = parts.astype("f4").view("c8")
    extra = added(Packed.floats(spectra, 0), spectra.shape).repeat(16, 0).repeat(2, 2)
    return parts + extra * np.sign(parts) * (abs(parts) == 7)


@pytest.mark.parametrize("lost", [0, 0.3])
@pytest.mark.parametrize(
    ("rms", "tone", "tolerance"),
    [
        (2, 0, 0.005),
        (2.83, 0, 0.005),
        (4, 0, 0.01),
        (7, 0, 0.03),
        (2, 6, 0.04),
        (2.83, 8, 0.04),
    ],
)
def test_restored_values_have_the_true_power(rng, rms, tone, tolerance, lost):
    shape = (2048, 1, 32)
    z = rms * 2**0.5 * noise(rng, shape, True) + tone * np.exp(
        2j * np.pi * rng.random(shape)
    )
    z[rng.random(shape) < lost] = complex(np.nan, np.nan)
    true = z.view(float)
    parts = true.round().clip(-7, 7)
    rounding = np.mean(abs(parts) < 7) / 12 / (1 - lost)
    power = np.nanmean(restored(parts) ** 2) - rounding
    assert power == pytest.approx(np.nanmean(true**2), rel=tolerance)


def test_steady_noise_errs_hardly_more_than_if_its_level_were_known(rng):
    true = 2.83 * rng.standard_normal((4096, 1, 64))
    parts = true.round().clip(-7, 7)
    outer = abs(parts) == 7
    best = np.where(outer, np.sign(parts) * abs(true[outer]).mean(), parts)
    assert mismatch(restored(parts), true) < 1.015 * mismatch(best, true)


@pytest.mark.parametrize(
    "form", ["offset", "two's complement", "scattered", "eight bits"]
)
def test_stored_bytes_are_counted_as_their_values_are(rng, form):
    shape, bps, table, levels = (200, 2, 37), 4, NIBBLES, 15
    if form == "eight bits":
        bps, table, levels = 8, NIBBLES[:0], 255
        rms = np.where(np.arange(74) // 2 % 5, 10, 150)
        raw = (rms * rng.standard_normal((400, 74))).clip(-127, 127).astype("i1")
    else:
        raw = rng.integers(256, size=(400, 37), dtype="u1")
    if form == "two's complement":
        table = NIBBLES[np.arange(256) ^ 0x88]
    starts = 8 * raw.shape[1] * np.arange(400).reshape(200, 2)
    starts[70:75, 1] = -1
    channels = rng.permutation(37) if form == "scattered" else np.arange(37)
    packed = Packed.of(raw.view("u1"), 0, starts, 2 * bps * channels, bps, table)
    some = slice(None, None, 5 if bps == 8 else 1)  # No others clip.
    found, plain = (added(d, shape, levels) for d in (packed, packed.__call__))
    assert_array_equal(found[..., some], plain[..., some])


def stokes(x):
    a, b = x.reshape(len(x), 2, -1).swapaxes(0, 1)
    cross = 2 * a.conj() * b
    products = (
        abs(a) ** 2 + abs(b) ** 2,
        abs(a) ** 2 - abs(b) ** 2,
        cross.real,
        cross.imag,
    )
    return np.sum(products, -1)


@pytest.mark.parametrize("by_sub_band", [True, False])
def test_a_dispersed_burst_keeps_its_fluence_and_polarization(
    rng, monkeypatch, by_sub_band
):
    """It is smeared over 300 spectra of each channel, and has six times their noise."""
    monkeypatch.setattr(AdaptiveStrategy, "by_sub_band", by_sub_band)
    count, dm = 11003 * NFFT, 28
    t, sky = np.arange(count) / RATE, 576e6 + fft.rfftfreq(count, 1 / RATE)
    envelope = 6**0.5 * np.exp(-(((t - t.mean()) / 5e-4) ** 2))
    mixing = np.linalg.cholesky([[1.5, -0.4 - 0.6j], [-0.4 + 0.6j, 0.5]])
    turns = dm * 1e12 / 2.41e-4 * (1 / sky + sky / 584e6**2) % 1
    burst = (
        mixing
        @ fft.rfft(noise(rng, (2, count)) * envelope)
        * np.exp(2j * np.pi * turns)
    )
    x = fft.irfft(burst).T + noise(rng, (count, 2))

    def measured(limit, **options):
        stream = opened(spectra_of(x, 2, limit), **options)
        products = stokes(ipfb.Rechannelize(stream, nchan=8, dm=dm).read())
        return products.sum(1) - [products.shape[1] * usual, 0, 0, 0]

    quiet = opened(spectra_of(noise(rng, (count // 4 // NFFT * NFFT, 2)), 2))
    usual = stokes(ipfb.Rechannelize(quiet, nchan=8).read())[0].mean()
    true = measured(127)
    with pytest.warns(UserWarning, match=CLIPPED):
        found = measured(7)
    assert found[0] == pytest.approx(true[0], rel=0.05)
    assert_allclose(found / found[0], true / true[0], atol=0.03)
    assert measured(7, phi=0.14)[0] < 0.85 * true[0]  # A fixed filter leaves it alone.


def test_fluence_does_not_depend_on_the_place_among_blocks(rng, monkeypatch):
    monkeypatch.setattr(timestream, "BLOCK_BYTES", 2048 * 8 * NFFT)
    x = np.tile(noise(rng, (2400 * NFFT, 1)), (7, 1))
    frames = x.reshape(7, 2400, NFFT)
    frames[:, 1000:1400] *= 1.3
    found, true = (
        (ipfb.invert(spectra_of(x, 2.6, limit), ipfb.PFB(NFFT), verify=False) ** 2)[
            : 6 * 2400 * NFFT
        ]
        .reshape(6, 2400, -1)
        .mean(2)
        for limit in (7, 127)
    )
    found, true = (p.sum(1) - 2400 * p[:, 1500:].mean(1) for p in (found, true))
    assert_allclose(found / true, 1, atol=0.04)
    assert np.ptp(found / true) < 0.02


@pytest.mark.parametrize("swept", [False, True])
def test_the_warning_says_where_and_how_much(rng, swept):
    spectra = spectra_of(noise(rng, (3003 * NFFT, 1)), 2)
    spectra[1500:1580, 0, 20] = 7 + 3j
    stream = opened(spectra, verify=False)
    if swept:
        reference = 590 * u.MHz
        stream = ipfb.Rechannelize(stream, 1, dm=1, reference_frequency=reference)
    with pytest.warns(
        UserWarning, match="50% of the values of bin 20.*restored"
    ) as said:
        stream.read()
    seconds = float(re.search(r":\d\d(\.\d+)\.", str(said[0].message))[1])
    assert 1500 < seconds * RATE / NFFT < 1580


@pytest.mark.parametrize("place", [20.0005, 20.3])
@pytest.mark.parametrize("amplitude", [0, 0.6, 1, 3])
def test_steady_noise_and_interference_raise_no_warning(rng, amplitude, place):
    x = noise(rng, (4003 * NFFT, 1))
    x[:, 0] += amplitude * np.cos(2 * np.pi * place / NFFT * np.arange(len(x)))
    stream = opened(spectra_of(x, 4 if amplitude == 0 else 2.83), verify=False)
    stream.read()
    assert not stream.signal.concerns(stream.runner, False)
