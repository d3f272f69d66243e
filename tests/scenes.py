"""Banks, streams and files that the tests of several parts of the package share."""

import astropy.units as u
import baseband
import numpy as np
from builders import START
from reference import forward, noise

import baseband_ipfb as ipfb
from baseband_ipfb import PFB
from baseband_ipfb.signals.losses import Detail

#: The first sample's time, and the pulse's, in seconds from `START`.
FIRST, PULSE = 0.9990003125, 1.0012


def random_bank(rng, nfft, ntap, complex_input):
    """A window with no symmetry, which would hide reversed or shifted taps."""
    window = PFB(nfft, ntap).window + 0.15 * rng.standard_normal((ntap, nfft))
    return PFB.from_window(3 * window, complex_input=complex_input)


def record(path, x, pfb, pieces=(), **options):
    options = {
        "sample_rate": 16 * u.MHz,
        "time": START,
        "spectra_per_block": 100,
    } | options
    with baseband.open(path, "ws", format="ipfb", pfb=pfb, **options) as fw:
        for piece in np.split(x, pieces):
            fw.write(piece)
        assert fw.tell() == len(x)
    return path


def observed(sideband=1, lost=slice(0), **options):
    """A 16 MHz band from 600 MHz, in which input 1 has a tone at 605.3 MHz and a pulse."""
    edge = 600 if sideband > 0 else 616
    t = FIRST + (np.arange(64 * 2003) - 96) / 32e6
    x = noise(np.random.default_rng(0), (len(t), 2))
    x[:, 1] += 0.2 * np.cos(2 * np.pi * (605.3 - edge) * 1e6 * t)
    x[:, 1] *= 1 + 2 * np.exp(-(((t - PULSE) / 12e-6) ** 2))
    pfb = PFB(64, frequency=edge * u.MHz, sideband=sideband)
    spectra = forward(x, pfb.window)[..., :32]
    spectra[lost] = np.nan
    timing = {"sample_rate": 0.5 * u.MHz, "start_time": START + FIRST * u.s}
    return ipfb.InversePFB(spectra, pfb, **timing, **options)


def lost_by_channel(stream):
    """The fraction that each value of a whole stream lacks, ``(n, ninput, nchan or 1)``."""
    return stream.signal.loss(stream.runner, 0, stream.shape[0], Detail.CHANNEL).lost
