"""Files of noise to time the readers on. Their content repeats; their stamps do not."""

from functools import cache

import astropy.units as u
import baseband
import numpy as np
from astropy.time import Time
from baseband import vdif

import baseband_ipfb as ipfb

START = Time("2024-03-01T12:00:00")
PIECE = 256  # Spectra made at a time.


def _noise(rms, limit, *shape):
    values = np.random.default_rng(0).normal(0, rms, shape)
    return values.round().clip(-limit, limit).astype(np.int8)


def aro(path, nspectra, ninput=2):
    """Four-bit VDIF with one spectrum of one input per frame."""
    header = vdif.VDIFHeader.fromvalues(
        edv=0, time=START, nchan=1024, bps=4, complex_data=True, samples_per_frame=1
    )
    high, low = (_noise(2.83, 7, 2, PIECE, ninput, 1024) + 8).view(np.uint8)
    with path.open("wb") as file:
        for first in range(0, nspectra, PIECE):
            second, number = np.divmod(first + np.arange(PIECE, dtype="u4"), 390625)
            words = np.tile(np.array(header.words, "<u4"), (PIECE, ninput, 1))
            words[..., :2] += np.stack([second, number], axis=1)[:, None]
            words[..., 3] |= np.arange(ninput, dtype="u4") << 16
            np.concatenate([words.view(np.uint8), high << 4 | low], axis=2).tofile(file)
    return path


def dada(path, nspectra, nchan, rate):
    """Eight-bit DADA with two polarizations."""
    piece = _noise(20, 127, PIECE, 2, nchan, 2)
    cards = {
        **{"HDR_VERSION": 1.0, "HDR_SIZE": 4096, "NBIT": 8, "NDIM": 2, "NPOL": 2},
        **{"NCHAN": nchan, "TSAMP": 1e6 / rate, "UTC_START": "2024-03-01-12:00:00"},
    }
    with path.open("wb") as file:
        text = "".join(f"{key} {value}\n" for key, value in cards.items())
        file.write(text.encode().ljust(4096, b"\0"))
        for _ in range(0, nspectra, PIECE):
            piece.tofile(file)
    return path


def albatros(path, nspectra, nchan=64):
    """Four-bit packets of ten spectra, with a version 1 header."""
    size, npacket = 4 + 10 * 2 * nchan, nspectra // 10
    words = [8 * (17 + 3 * nchan), 0, 1, 0, size, nchan, 10, 4, 250, 4096, 1, 1]
    words += [int(START.unix), 0, 0, 0, 0, *range(500, 500 + nchan), *[1] * 2 * nchan]
    high, low = _noise(2.83, 7, 2, npacket, size - 4).view(np.uint8)
    counters = (10 * np.arange(npacket)).astype(">u4")[:, None].view(np.uint8)
    packets = np.hstack([counters, high << 4 | low & 15])
    path.write_bytes(np.array(words, ">u8").tobytes() + packets.tobytes())
    return path


@cache
def _mask(saved):
    return ipfb.plan_prior("chime", saved, phi=0.102)


def container(path, nspectra, saved):
    """An .ipfb file from CHIME's bank, with this share of the samples saved."""
    mask = _mask(saved)
    piece = np.random.default_rng(0).standard_normal((PIECE * 2048, 2), np.float32)
    options = {"pfb": "chime", "prior": mask, "sample_rate": 800 * u.MHz, "time": START}
    with baseband.open(path, "ws", format="ipfb", **options) as file:
        for _ in range(0, nspectra, PIECE):
            file.write(piece)
    return path
