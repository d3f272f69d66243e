"""Skies of known polarization and dispersion, sampled as a receiver would."""

import astropy.units as u
import numpy as np
from builders import START
from reference import forward, noise

import baseband_ipfb as ipfb

#: Sampling at 32 MHz turns the band about 584 MHz upright, and that about 600 over.
RATE = 32e6
CENTRES = {1: 584e6, -1: 600e6}
LABELS = {
    "source": "B0531+21",
    "telescope": "CHIME",
    "coordinates": "5:34:32 +22:00:52",
}


def envelope(rng, count):
    """Complex noise of unit power that fills 16 MHz."""
    spectrum = noise(rng, count, complex_data=True)
    spectrum[abs(np.fft.fftfreq(count)) >= 0.25] = 0
    z = np.fft.ifft(spectrum)
    return z / z.std()


def sampled(envelopes, sideband):
    """The real voltages ``Re z(t)·exp(2πift)`` at the sky frequency f, ``(time, input)``."""
    turns = CENTRES[sideband] / RATE * np.arange(len(envelopes[0])) % 1
    return (np.array(envelopes) * np.exp(2j * np.pi * turns)).real.T


def inverted(x, sideband=1, lost=slice(0), nchan=32, **options):
    """Pass real voltages through a bank of 32 channels, lose some, and invert them."""
    edge = CENTRES[sideband] - sideband * RATE / 4
    pfb = ipfb.PFB(64, frequency=edge * u.Hz, sideband=sideband)
    spectra = forward(x, pfb.window)[..., :nchan]
    spectra[lost] = np.nan
    timing = {"sample_rate": RATE / 64 * u.Hz, "start_time": START}
    return ipfb.InversePFB(spectra, pfb, phi=0.05, **timing, **options)


def blank_sky(rng, spectra, sideband=1, lost=slice(0), **options):
    return inverted(noise(rng, (64 * (spectra + 3), 2)), sideband, lost, **options)


def spike(count, rate, edge, sideband, dm, instant, top):
    """Real samples of an impulse that reaches ``top`` Hz at ``instant`` s."""
    offset = np.fft.rfftfreq(count, 1 / rate)
    sky = edge + sideband * offset
    # The group delay, −dφ/dω, is instant + K·(1/f² − 1/top²).
    k = dm * 1e12 / 2.41e-4
    turns = k / sky + sky * (k / top**2 - instant)
    return np.fft.irfft(np.exp(2j * np.pi * sideband * (turns % 1)))


def due(frequency, dm, instant, top):
    return instant + dm * 1e12 / 2.41e-4 * (frequency.to_value(u.Hz) ** -2 - top**-2)
