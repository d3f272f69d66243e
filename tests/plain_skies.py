"""Simple skies, put through a bank from its definition, and opened from 500 MHz up."""

import astropy.units as u
import numpy as np
import scipy.fft
from reference import rounded

import baseband_ipfb as ipfb
from baseband_ipfb import PFB


def bank(x, nfft):
    """Return the spectra of a four-tap bank, from its definition."""
    n = np.arange(4 * nfft)
    window = (np.hamming(n.size) * np.sinc(n / nfft - 2)).reshape(4, -1).astype("f4")
    frames = x[: len(x) // nfft * nfft].reshape(-1, nfft)
    sums = sum(frames[r : len(frames) - 3 + r] * window[r] for r in range(4))
    return (scipy.fft.fft if np.iscomplexobj(x) else scipy.fft.rfft)(sums)


def quantized(spectra, bits=4):
    if bits == 1:
        return np.sign(spectra.real) + 1j * np.where(spectra.imag < 0, -1, 1)
    rms, limit = {4: (2.83, 7), 8: (32, 127)}[bits]
    return rounded(spectra, np.median(spectra.real.std(0)) / rms, limit)


def opened(spectra, nfft, complex_input=False, **options):
    pfb = PFB(nfft, frequency=500 * u.MHz, complex_input=complex_input)
    spectra = spectra.astype(np.complex64)
    return ipfb.InversePFB(spectra, pfb, sample_rate=1 * u.MHz, **options)


def places(fine):
    """Return the channels' frequencies, in recorded channels."""
    return fine.frequency.to_value(u.MHz) - 500


def spectrum(fine):
    power = (abs(fine.read()) ** 2).mean(0)
    return power / np.median(power)


def carrier(x, nfft, place, power, drift=0):
    """Add a tone with this many times a channel's noise, which drifts by some channels."""
    t = np.arange(len(x)) / nfft
    turns = (place + drift * t / t[-1] / 2) * t
    return x + (2 * np.sqrt(power / nfft) * np.cos(2 * np.pi * turns)).astype("f4")
