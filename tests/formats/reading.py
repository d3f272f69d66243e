"""What the tests of formats ask of a recording."""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.time import Time

import baseband_ipfb as ipfb


class Read(NamedTuple):
    values: np.ndarray
    start: Time
    rate: float  # Hz
    frequency: np.ndarray | None  # MHz

    def seconds_after(self, instant):
        return (self.start - Time(instant)).sec


def read(name, *args, **options):
    """All of a recording's spectra, as (time, input, channel), and their labels."""
    with ipfb.open_spectra(name, *args, squeeze=False, **options) as fh:
        frequency = getattr(fh, "frequency", None)
        if frequency is not None:
            frequency = frequency.to_value(u.MHz).ravel()
        values = fh.read().reshape(fh.shape[0], -1, fh.shape[-1])
        return Read(values, fh.start_time, fh.sample_rate.to_value(u.Hz), frequency)


def without(counts, *regions):
    """``counts`` with NaN in each region."""
    counts = counts.copy()
    for region in regions:
        counts[region] = np.nan
    return counts


def strongest_frequency(fh):
    """The sky frequency, in MHz, of the brightest line in a timestream's first input."""
    samples = fh.read().reshape(fh.shape[0], -1)[:, 0]
    offsets = np.fft.fftfreq(len(samples), 1 / fh.sample_rate.to_value(u.MHz))
    offset = offsets[abs(np.fft.fft(samples)).argmax()]
    if not fh.complex_data:
        offset = abs(offset)
    return fh.frequency.to_value(u.MHz) + fh.sideband * offset


def analyse(x, window):
    """The positive channels of a real bank, by its definition."""
    ntap, nfft = window.shape
    frames = x.reshape(-1, nfft)
    count = len(frames) - ntap + 1
    summed = sum(frames[tap : tap + count] * window[tap] for tap in range(ntap))
    return np.fft.rfft(summed)[:, : nfft // 2]


def rounded(spectra, rms, top):
    """Spectra as whole counts of the given rms."""
    spectra = spectra * rms / spectra.real.std()
    real, imag = np.rint([spectra.real, spectra.imag]).clip(-top, top)
    return real + 1j * imag
