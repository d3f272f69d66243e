"""Files of noise to time the readers on. Their content repeats; their stamps do not."""

import struct
from functools import cache

import astropy.units as u
import baseband
import numpy as np
from astropy.time import Time
from baseband import vdif

import baseband_ipfb as ipfb

START = Time("2024-03-01T12:00:00")
PIECE = 256  # Spectra made at a time.


def _spectra(pfb, rms, limit, ninput, nchan, troubled=False, count=PIECE):
    """Return the parts of quantized spectra of noise, which may follow themselves."""
    rng, window = np.random.default_rng(0), ipfb.PFB.preset(pfb).window
    x = rng.standard_normal((count, ninput, window.shape[1]), np.float32)
    if troubled:  # Eight lines, each ten times a channel's noise.
        cycles = rng.integers(PIECE * nchan, size=8)
        turns = np.outer(np.arange(x[:, 0].size), cycles) / x[:, 0].size
        lines = np.cos(2 * np.pi * turns).sum(1) * (40 / window.shape[1]) ** 0.5
        x += lines.reshape(PIECE, 1, -1)
    sums = sum(np.roll(x, -r, 0) * tap.astype("f4") for r, tap in enumerate(window))
    spectra = np.fft.rfft(sums)[..., :nchan] * rms / np.sqrt((window**2).sum() / 2)
    if troubled:  # A quarter of the channels, scattered.
        spectra[..., rng.permutation(nchan)[: nchan // 4]] = 0
    return np.round([spectra.real, spectra.imag]).clip(-limit, limit).astype(np.int8)


def aro(path, nspectra, ninput=2, troubled=False, period=PIECE):
    """Four-bit VDIF with one spectrum of one input per frame.

    In a transform that is longer than the ``period``, the noise is a comb of lines.
    """
    header = vdif.VDIFHeader.fromvalues(
        edv=0, time=START, nchan=1024, bps=4, complex_data=True, samples_per_frame=1
    )
    parts = _spectra("chime", 2.83, 7, min(ninput, 2), 1024, troubled, period)
    high, low = np.tile(parts + 8, (-(-ninput // 2), 1))[:, :, :ninput].view(np.uint8)
    with path.open("wb") as file:
        for first in range(0, nspectra, period):
            second, number = np.divmod(first + np.arange(period, dtype="u4"), 390625)
            words = np.tile(np.array(header.words, "<u4"), (period, ninput, 1))
            words[..., :2] += np.stack([second, number], axis=1)[:, None]
            words[..., 3] |= np.arange(ninput, dtype="u4") << 16
            np.concatenate([words.view(np.uint8), high << 4 | low], axis=2).tofile(file)
    return path


def meerkat(path, nspectra, period=PIECE):
    """A beam of 1024 channels at eight bits, in heaps of 256 spectra."""
    parts = _spectra("meerkat-1k", 20, 127, 2, 1024, count=period)
    heaps = parts.reshape(2, -1, PIECE, 2, 1024).transpose(1, 3, 4, 2, 0)
    cards = {
        **{"HDR_VERSION": 1.0, "HDR_SIZE": 4096, "INSTRUMENT": "MKBF", "ORDER": "FTP"},
        **{"NBIT": 8, "NDIM": 2, "NPOL": 2, "NCHAN": 1024, "RESOLUTION": heaps[0].size},
        **{"TSAMP": 1e6 / 531250, "UTC_START": "2024-03-01-12:00:00"},
    }
    with path.open("wb") as file:
        text = "".join(f"{key} {value}\n" for key, value in cards.items())
        file.write(text.encode().ljust(4096, b"\0"))
        data = heaps.tobytes()
        for _ in range(0, nspectra, period):
            file.write(data)
    return path


def guppi(path, nspectra, per_block=1 << 16):
    """One node's 32 channels at eight bits, by channel, time and polarization."""
    piece = _spectra("guppi", 20, 127, 2, 32).transpose(3, 1, 2, 0)
    block = np.tile(piece, (1, per_block // PIECE, 1, 1)).tobytes()
    cards = {
        **{
            "BACKEND": "'GUPPI'",
            "PKTFMT": "'1SFA'",
            "OBSNCHAN": 32,
            "NPOL": 4,
            "NBITS": 8,
        },
        **{"OBSFREQ": 1400, "OBSBW": 100, "TBIN": 3.2e-7, "OVERLAP": 0},
        **{"STT_IMJD": 60370, "STT_SMJD": 43200, "STT_OFFS": 0},
        **{"BLOCSIZE": len(block), "PKTSIZE": 8192},
    }
    with path.open("wb") as file:
        for index in range(-(-nspectra // per_block)):
            cards["PKTIDX"] = index * len(block) // 8192
            lines = [*(f"{key:8}= {value}" for key, value in cards.items()), "END"]
            file.write("".join(line.ljust(80) for line in lines).encode() + block)
    return path


def lofar(path, nspectra, nchan=122):
    """One port's packets of 16 spectra at eight bits."""
    piece = _spectra("lofar", 20, 127, 2, nchan).reshape(2, -1, 16, 2, nchan)
    payloads = piece.transpose(1, 4, 2, 3, 0).reshape(PIECE // 16, -1)
    with path.open("wb") as file:
        for n in range(nspectra // 16):
            second, number = divmod(16 * n, 390625)  # Two seconds hold a whole number.
            fields = (3, 0x180, 0, 613, nchan, 16, int(START.unix) + 2 * second, number)
            if number >= 195313:
                fields = (*fields[:6], fields[6] + 1, number - 195313)
            file.write(struct.pack("<BHBHBBII", *fields) + payloads[n % 16].tobytes())
    return path


def _spectra_of_part(nchan, count):
    """Return the same for adjacent channels of a wider band, as ``(2, count, nchan, 2)``."""
    window = ipfb.PFB(nchan + 2 + nchan % 2).window.astype("f4")
    shape = (count, 2, 2 * window.shape[1])
    x = np.random.default_rng(0).standard_normal(shape, np.float32).view(np.complex64)
    sums = sum(np.roll(x, -r, 0) * tap for r, tap in enumerate(window))
    spectra = np.fft.fft(sums)[..., :nchan].swapaxes(1, 2)
    spectra *= 2.83 / np.sqrt((window**2).sum())
    parts = np.round([spectra.real, spectra.imag]).clip(-7, 7)
    return parts.astype(np.int8, order="C")


def albatros(path, nspectra, channels=range(500, 564)):
    """Four-bit packets of ten spectra, with a version 1 header."""
    nchan = len(channels)
    size, npacket = 4 + 10 * 2 * nchan, nspectra // 10
    words = [8 * (17 + 3 * nchan), 0, 1, 0, size, nchan, 10, 4, 250, 4096, 1, 1]
    words += [int(START.unix), 0, 0, 0, 0, *channels, *[1] * 2 * nchan]
    values = _spectra_of_part(nchan, min(10 * npacket, 163840))
    high, low = values.reshape(2, -1, size - 4).view(np.uint8)
    counters = (10 * np.arange(npacket)).astype(">u4")[:, None].view(np.uint8)
    packets = np.hstack(
        [counters, np.resize(high << 4 | low & 15, (npacket, size - 4))]
    )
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
