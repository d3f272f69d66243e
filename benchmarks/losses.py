"""What lost packets cost, as ratios between reads timed in turn."""

import warnings

import numpy as np
import recordings
from astropy.time import Time
from speed import race, writing
from streams import drain

import baseband_ipfb as ipfb


def spectra(nspectra, lost, troubled=False):
    """Return CHIME's spectra of two inputs, less a share of their packets.

    A packet is a quarter of the channels of one input's spectrum. No file format that
    we read has such packets, so the spectra are an array, with NaN where they are lost.
    """
    re, im = recordings._spectra("chime", 2.83, 7, 2, 1024, troubled)
    piece = (re + 1j * im).astype(np.complex64)
    whole = np.tile(piece, (-(-nspectra // len(piece)), 1, 1))
    packets = whole.reshape(-1, 256)
    packets[np.random.default_rng(1).random(len(packets)) < lost] = np.nan
    return whole


def reading(array):
    """Return a runner that opens an array and reads all of its timestream."""

    def run():
        with warnings.catch_warnings(action="ignore", category=ipfb.MissingDataWarning):
            drain(ipfb.InversePFB(array, "chime", workers=1))

    return run


def searching(array, path):
    """Return a runner that writes an array as a search file of 256 channels."""

    def channels():
        fh = ipfb.InversePFB(array, "chime", start_time=Time("2024-03-01"), workers=1)
        return ipfb.Rechannelize(fh, nchan=256)

    return writing(path, channels, average=64)


def losses(folder, n):
    n //= 4  # An array takes eight times the room of a file.
    for troubled, name in (
        (False, "1% of quarter-band packets lost: time over a clean read"),
        (True, "The same, for a sky with bright lines and absent channels"),
    ):
        t = race(
            2,
            clean=reading(spectra(n, 0, troubled)),
            lossy=reading(spectra(n, 0.01, troubled)),
        )
        yield name, t["lossy"] / t["clean"]

    # CHIME/Pulsar's packets hold 625 spectra of four channels, 256 apart.
    rng, clean = np.random.default_rng(2), spectra(n // 2, 0)
    lost = (rng.random((len(clean) // 625 + 1, 1, 256)) < 0.01).repeat(625, 0)
    arrays = {"clean": clean}
    for name, gone in ("lossy", lost[: len(clean)]), ("dead", rng.random(256) < 0.15):
        arrays[name] = np.where(np.tile(gone, 4), np.nan, clean)
    t = race(2, **{k: searching(v, folder / "a.fil") for k, v in arrays.items()})
    yield (
        ".fil of 256 channels, 15% of the band dead: time over a clean one",
        t["dead"] / t["clean"],
    )
    yield "The same with 1% of four-channel packets lost", t["lossy"] / t["clean"]
