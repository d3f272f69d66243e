"""New channels at their real sizes: speed, and a comparison with an FFT of each channel."""

from functools import partial

import astropy.units as u
import numpy as np
import recordings
import scipy.fft
from speed import peer, race, writing
from streams import drain, inverse

import baseband_ipfb as ipfb

#: ALBATROS's channels are this wide.
WIDTH = 250 * u.MHz / 4096


def plain_fft(channels, factor):
    """Return the mean power of an unwindowed FFT of each row, as ``(nrow, factor)``."""
    out = np.empty((len(channels), factor), np.float32)
    for row, power in zip(channels, out, strict=True):
        fine = scipy.fft.fft(row[: len(row) // factor * factor].reshape(-1, factor))
        power[:] = (fine.real**2 + fine.imag**2).mean(0)
    return out


def rechannelizing(folder, n):
    comb = recordings.aro(folder / "comb.vdif", n // 2)
    part = 8 * (512 - 67)
    peers = {m: partial(drain, peer(comb, m), 2048 * part) for m in ("numpy", "pyfftw")}

    def fil(**options):
        return writing(
            folder / "a.fil", lambda: ipfb.Rechannelize(inverse(comb), **options)
        )

    jobs = {
        "A comb of lines to .fil, 1024 channels, DM 57": fil(nchan=1024, dm=57),
        "A comb of lines to .fil, factor 1024": fil(factor=1024),
    }
    t = race(2, **jobs, **peers)
    theirs = min(t[maker] for maker in peers) / part * (n // 2)
    for name in jobs:
        yield f"{name}: speed over the peer's", theirs / t[name]

    factor = 32768
    wide = recordings.albatros(folder / "1709294400.raw", 5 * n + 10, range(500, 628))
    decoded = ipfb.open_spectra(wide).read(4 * factor).reshape(-1, 256).T.copy()

    def deep():
        fine = ipfb.Rechannelize(inverse(wide, "albatros", workers=1), factor)
        ipfb.write(fine, folder / "a.npy", average=fine.shape[0], overwrite=True)

    t = race(2, deep=deep, fft=partial(plain_fft, decoded, factor))
    ratio = t["deep"] / (5 * n) / (t["fft"] / decoded.shape[1])
    yield (
        "128 channels, factor 32768, one thread: time over scipy's FFT and square",
        ratio,
    )

    runs = [range(500, 580), range(1834, 1852)]
    both = recordings.albatros(folder / "1709294401.raw", n, [*runs[0], *runs[1]])

    def read(**options):
        drain(ipfb.Rechannelize(inverse(both, "albatros", **options), 64))

    bands = [(run[0] - 0.4, run[-1] + 0.4) * WIDTH for run in runs]
    t = race(both=read, apart=lambda: [read(band=band) for band in bands])
    yield "Two runs far apart: time over that of the runs alone", t["both"] / t["apart"]


def narrow_lines(folder, n):
    """Compare ways to a spectrum of 64 channels cut by 1024, at 4 bits, with one carrier."""
    nchan, factor, place = 64, 1024, 30.5 - 3 / 1024
    window = ipfb.PFB(nchan, complex_input=True).window.astype("f4")
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, 2 * nchan), np.float32).view(np.complex64)
    t = np.arange(x.size).reshape(x.shape) / nchan
    x += (np.sqrt(2 / nchan) * np.exp(2j * np.pi * place * t)).astype("c8")
    spectra = scipy.fft.fft(sum(x[r : n - 3 + r] * tap for r, tap in enumerate(window)))
    spectra *= 2.83 / np.sqrt((window**2).sum())
    spectra = spectra.view("f4").round().clip(-7, 7).view("c8")
    pfb = ipfb.PFB(nchan, complex_input=True)

    def ours(**options):
        stream = ipfb.InversePFB(
            spectra, pfb, sample_rate=1 * u.MHz, workers=1, **options
        )
        fine = ipfb.Rechannelize(stream, factor, flatten=True).read()
        return np.fft.ifftshift((fine.real**2 + fine.imag**2).mean(0))

    def plain():
        power = np.fft.fftshift(plain_fft(spectra.T.copy(), factor), 1)
        return np.roll(power.ravel(), -factor // 2)

    ways = {
        "Default": ours,
        "Fixed filter": partial(ours, method="wiener"),
        "FFT": plain,
    }
    times, at = race(**ways), round(place * factor)
    for name, way in ways.items():
        power = way()
        bandpass = np.median(power.reshape(nchan, factor), 0)
        smooth = bandpass.reshape(-1, 16).mean(1)
        yield f"{name}: ripple, peak to peak (%)", 100 * np.ptp(smooth) / smooth.mean()
        level = power / np.tile(smooth.repeat(16), nchan)
        line = level[at]
        level[at - 3 : at + 4] = 0
        yield f"{name}: the line over the noise", line
        yield f"{name}: the worst other channel over the noise", level.max()
        yield f"{name}: time over the FFT's", times[name] / times["FFT"]
