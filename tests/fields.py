"""A sky's field as a function of time, and what stations and ideal channels make of it."""

import astropy.units as u
import numpy as np
from builders import START
from reference import noise, rounded
from scipy import fft, ndimage

import baseband_ipfb as ipfb

#: A bank of 64 points sampling at 32 MHz sees 16 MHz about this frequency.
RATE, NFFT, CENTRE = 32e6, 64, 584e6
#: The sky frequency of bin 0, by sideband. Aliasing gives the first, and a mixer the second.
EDGES = {1: 576e6, -1: 592e6}
K = 1e12 / 2.41e-4


def window(length):
    n = np.arange(4 * length)
    return np.sinc(n / length - 2) * np.hamming(n.size)


class Field:
    """A periodic analytic voltage, given its spectrum at `frequencies`."""

    def __init__(self, spectrum, width=RATE / 2, centre=CENTRE):
        self.width, self.centre = width, centre
        padded = np.zeros(8 * len(spectrum), complex)
        padded[fft.fftfreq(len(spectrum), 1 / len(spectrum)).astype(int)] = spectrum
        envelope = fft.ifft(padded) * 8
        self.table = ndimage.spline_filter1d(
            envelope, 3, output=complex, mode="grid-wrap"
        )

    def __call__(self, t, mixer=0.0):
        """The voltage at these seconds from START, times ``exp(−2πi·mixer·t)``."""
        places = np.reshape(t * 8 * self.width, (1, -1))
        envelope = ndimage.map_coordinates(
            self.table, places, mode="grid-wrap", prefilter=False
        )
        return envelope.reshape(t.shape) * np.exp(
            2j * np.pi * (self.centre - mixer) * t
        )


def frequencies(spectra):
    return CENTRE + fft.fftfreq(spectra * NFFT // 2, 2 / RATE)


def white(rng, spectra):
    """The spectrum of noise that lasts so many of the bank's spectra."""
    return fft.fft(noise(rng, spectra * NFFT // 2, complex_data=True))


def record(fields, count, sideband=1, first=0.0, delay=lambda t: 0, bits=None):
    """Return the spectra of a station that begins ``first`` seconds after START.

    Its ``delay`` is a function of the seconds at the reference point.
    """
    t = first + (np.arange((count + 3) * NFFT) - 1.5 * NFFT) / RATE
    sent = t
    for _ in range(4):
        sent = t - delay(sent)
    mixer = np.exp(-2j * np.pi * EDGES[sideband] * (t - first * (sideband > 0)))
    frames = np.reshape(
        [(f(sent) * mixer).real for f in fields], (len(fields), -1, NFFT)
    )
    taps = window(NFFT).reshape(4, -1)
    spectra = fft.rfft(sum(frames[:, r : count + r] * taps[r] for r in range(4)))
    spectra = spectra.swapaxes(0, 1)
    if bits == 1:
        return np.sign(spectra.real) + 1j * np.where(spectra.imag < 0, -1, 1)
    step = spectra.real.std() / 2.83
    return step * rounded(spectra, step) if bits else spectra


def station(spectra, sideband=1, first=0.0, **options):
    pfb = ipfb.PFB(NFFT, frequency=EDGES[sideband] * u.Hz, sideband=sideband)
    timing = {"sample_rate": RATE / NFFT * u.Hz, "start_time": START + first * u.s}
    return ipfb.InversePFB(spectra.astype("c8"), pfb, **timing, **options)


def seconds(time):
    return (time - START).to_value(u.s)


def ideal(field, stream, rows, grid=0.0, channels=slice(None)):
    """Return these spectra of a stream, as a bank on the field itself makes them."""
    rate, sky = stream.sample_rate.to_value(u.Hz), stream.frequency.to_value(u.Hz)
    length = round(RATE / rate)
    first = round((seconds(stream.start_time) - grid) * rate)
    n = np.arange(4 * length) / length
    t = (first + np.array(rows)[:, None] + n) / rate
    # The mixer is the product of its phase at a window's start, and its turn from there.
    at_start, within = (
        np.exp(-2j * np.pi * np.outer(each, sky[channels]))
        for each in (t[:, 0], n / rate)
    )
    sums = (field(t + grid - 1.5 / rate) * window(length)) @ within * at_start
    sums *= RATE / rate / length / 2
    return sums if stream.sideband > 0 else sums.conj()
