"""New channels at their real sizes: speed, and a comparison with an FFT of each channel."""

from functools import partial

import astropy.units as u
import recordings
import scipy.fft
from speed import peer, race, writing
from streams import drain, inverse

import baseband_ipfb as ipfb

#: ALBATROS's channels are this wide.
WIDTH = 250 * u.MHz / 4096


def plain_fft(spectra, factor):
    """Return the mean power of an unwindowed FFT of each channel of ``(n, ...)`` spectra."""
    total = 0
    for lo in range(0, len(spectra) - factor + 1, factor):
        fine = scipy.fft.fft(spectra[lo : lo + factor], axis=0)
        total += fine.real**2 + fine.imag**2
    return total / (len(spectra) // factor)


def rechannelizing(folder, n):
    path = recordings.aro(folder / "aro.vdif", n // 2)
    part = 8 * (512 - 67)
    peers = {m: partial(drain, peer(path, m), 2048 * part) for m in ("numpy", "pyfftw")}

    def fil(**options):
        return writing(
            folder / "a.fil", lambda: ipfb.Rechannelize(inverse(path), **options)
        )

    jobs = {
        ".fil, 1024 channels, DM 57": fil(nchan=1024, dm=57),
        ".fil, factor 1024": fil(factor=1024),
    }
    t = race(2, **jobs, **peers)
    theirs = min(t[maker] for maker in peers) / part * (n // 2)
    for name in jobs:
        yield f"{name}: speed over the peer's", theirs / t[name]

    factor = 32768
    wide = recordings.albatros(folder / "1709294400.raw", 5 * n + 10, range(500, 628))
    decoded = ipfb.open_spectra(wide).read(4 * factor)

    def deep():
        fine = ipfb.Rechannelize(inverse(wide, "albatros", workers=1), factor)
        ipfb.write(fine, folder / "a.npy", average=fine.shape[0], overwrite=True)

    t = race(2, deep=deep, fft=partial(plain_fft, decoded, factor))
    ratio = t["deep"] / (5 * n) / (t["fft"] / len(decoded))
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
