"""What lost packets cost, as ratios between reads timed in turn."""

import warnings

import numpy as np
import recordings
from speed import race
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
