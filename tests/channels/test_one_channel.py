"""The recipe for one dedispersed timestream: its false echoes and its roll-off."""

import astropy.units as u
import numpy as np
import pytest
from builders import START
from fields import NFFT, RATE, Field, K, frequencies, record, seconds, station, white
from scipy import fft

import baseband_ipfb as ipfb

COUNT, DM, TOP = 1 << 15, 1, 592e6
#: The new samples in each of the first eight recorded spectra.
ECHOES = NFFT // 2 * np.arange(1, 9)


@pytest.fixture(scope="module")
def observed():
    """The spectrum of a white sky, and its dispersed recording at four bits."""
    sky = white(np.random.default_rng(1), COUNT)
    f = frequencies(COUNT)
    field = Field(sky * np.exp(2j * np.pi * K * DM * (1 - f / TOP) ** 2 / f))
    return sky, station(record([field], COUNT, bits=4))


def measured(sky, inverse, **options):
    """Return the output's power spectrum, and its response to an impulse on the sky."""
    sweep = {"dm": DM, "reference_frequency": TOP * u.Hz, "grid": START}
    stream = ipfb.Rechannelize(inverse, nchan=1, **sweep, **options)
    spectrum = fft.fft(stream.read().ravel(), len(sky))
    # A spectrum is stamped half a sample before the middle of its window.
    late = seconds(stream.start_time) * RATE / 2 + 0.5
    turns = fft.fftfreq(len(sky)) * late
    impulse = fft.ifft(spectrum * sky.conj() * np.exp(-2j * np.pi * turns))
    return abs(spectrum) ** 2, abs(impulse / impulse[0])


@pytest.mark.parametrize(("flatten", "echo"), [(False, 0.009), (True, 0.004)])
def test_false_echoes_are_as_the_manual_says(observed, flatten, echo):
    power, impulse = measured(*observed, ntap=32, flatten=flatten)
    autocorrelation = abs(fft.ifft(power)) / power.mean()
    # An amplitude of a million samples is good to 0.1%, and this is 3σ.
    noise = 3 / np.sqrt(len(power))
    assert abs(impulse[np.r_[ECHOES, -ECHOES]].max() - echo) < noise
    assert abs(autocorrelation[ECHOES].max() - (0 if flatten else echo)) < noise


@pytest.mark.parametrize(("ntap", "flat"), [(4, 0.35), (32, 0.92)])
def test_more_taps_keep_more_of_the_band_flat(observed, ntap, flat):
    power = measured(*observed, ntap=ntap, flatten=True)[0]
    power = fft.fftshift(power).reshape(64, -1).mean(1)
    power /= power[28:36].mean()
    assert abs((power > 0.95).mean() - flat) < 0.06
    assert 0.2 < power[0] < 0.4
