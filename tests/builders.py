"""Recordings built from each format's published layout.

Spectra are whole numbers with shape ``(time, input, channel)``. Builders return a list
of packets or blocks, which a test may damage before it calls `save`.
"""

import struct

import astropy.units as u
import baseband
import h5py
import numpy as np
import pytest
from astropy.time import Time
from baseband_tasks.generators import StreamGenerator
from reference import forward, four_bit, noise

from baseband_ipfb import PFB

START = Time("2024-03-01T12:00:00", precision=9)
UNIX, MJD, VDIF_EPOCH, VDIF_SECOND = 1709294400, 60370, 48, 60 * 86400 + 43200
#: For tests that invert plain random numbers, which no bank can have made.
random_numbers = pytest.mark.filterwarnings("ignore:.*does not fit this bank")


def opened(name, pfb=None, **options):
    return baseband.open(name, "rs", format="ipfb", pfb=pfb, **options)


def seconds(time, since=START):
    return (time - since).to_value(u.s)


def counts(rng, shape, rms=2.8, limit=7):
    re, im = rng.normal(0, rms, (2, *shape)).round().clip(-limit, limit)
    return (re + 1j * im).astype(np.complex64)


def recorded(rng, count, ninput):
    """Noise through CHIME's bank and quantizer."""
    spectra = forward(noise(rng, ((count + 3) * 2048, ninput)), PFB(2048).window)
    return four_bit(spectra[..., :1024])[0].astype(np.complex64)


def save(path, pieces):
    path.write_bytes(b"".join(pieces))
    return path


def stream(x, rate, start=START, **attributes):
    """Return an array as a stream from baseband-tasks."""
    x = x.astype("c8" if np.iscomplexobj(x) else "f4")
    return StreamGenerator(
        lambda _: x, x.shape, start, rate, len(x), x.dtype, **attributes
    )


def _int8(spectra):
    return np.stack([spectra.real, spectra.imag], -1).astype(np.int8).tobytes()


def _nibbles(high, low):
    return (high.astype(int) % 16 * 16 + low.astype(int) % 16).astype("u1").tobytes()


def vdif(spectra, rate=390625, per_frame=1, first=0, chime=True):
    """Four bits, EDV 0, a thread per input. CHIME has the real part high."""
    frames, nchan = [], spectra.shape[2]
    for t in range(0, len(spectra), per_frame):
        second, number = divmod((first + t) // per_frame, rate // per_frame)
        for thread in range(spectra.shape[1]):
            z = spectra[t : t + per_frame, thread] + (8 + 8j)
            payload = _nibbles(z.real, z.imag) if chime else _nibbles(z.imag, z.real)
            words = (
                VDIF_SECOND + second,
                VDIF_EPOCH << 24 | number,
                (nchan.bit_length() - 1) << 24 | (32 + len(payload)) // 8,
                1 << 31 | 3 << 26 | thread << 16,
            )
            frames.append(struct.pack("<4I16x", *words) + payload)
    return frames


def flagged(frame):
    """Return a VDIF frame with its invalid bit set, and a wrong time."""
    return struct.pack("<2I", 1 << 31 | 12345, VDIF_EPOCH << 24 | 77) + frame[8:]


def guppi(spectra, per_block, quoted=False, **cards):
    """Channels of 3.125 MHz around 1400 MHz. A card set to None is left out."""
    _, npol, nchan = spectra.shape
    size = npol * nchan * cards.get("NBITS", 8) // 4
    cards = {
        **{"BACKEND": "GUPPI", "PKTFMT": "1SFA", "FD_POLN": "LIN", "OBSFREQ": 1400.0},
        **{"OBSBW": 3.125 * nchan, "CHAN_BW": 3.125, "OBSNCHAN": nchan, "TBIN": 3.2e-7},
        **{"NPOL": 2 * npol, "NBITS": 8, "OVERLAP": 0, "PKTSIZE": size},
        **{
            "STT_IMJD": MJD,
            "STT_SMJD": 43200,
            "STT_OFFS": 0,
            "BLOCSIZE": size * per_block,
        },
    } | cards
    blocks = []
    for t in range(0, len(spectra) - per_block + 1, per_block - cards["OVERLAP"]):
        text = ""
        for key, value in (cards | {"PKTIDX": t}).items():
            value = f"'{value}'" if quoted or isinstance(value, str) else value
            text += "" if value is None else f"{key:8}= {value:>20}".ljust(80)
        header = (text + "END".ljust(80)).encode()
        header += bytes(-len(header) % 512 if cards.get("DIRECTIO") else 0)
        axes = (0, 2, 1) if cards["PKTFMT"] == "SIMPLE" else (2, 0, 1)
        z = spectra[t : t + per_block].transpose(axes)
        blocks.append(
            header + (_int8(z) if cards["NBITS"] == 8 else _nibbles(z.real, z.imag))
        )
    return blocks


def dada(spectra, per_frame=None, **cards):
    """Channels of 1 MHz around 1400 MHz; in heaps if the instrument is MeerKAT's."""
    count, npol, nchan = spectra.shape
    per_frame, size = per_frame or count, 2 * npol * nchan
    cards = {
        **{"HEADER": "DADA", "HDR_VERSION": 1.0, "HDR_SIZE": 4096, "DADA_VERSION": 1.0},
        **{
            "INSTRUMENT": "test",
            "UTC_START": "2024-03-01-12:00:00",
            "MJD_START": f"{MJD}.5",
        },
        **{"FREQ": 1400.0, "BW": nchan, "TSAMP": 1.0, "NCHAN": nchan, "NPOL": npol},
        **{"NBIT": 8, "NDIM": 2, "FILE_SIZE": per_frame * size},
    } | cards
    frames = []
    for t in range(0, count, per_frame):
        items = (cards | {"OBS_OFFSET": t * size}).items()
        header = "".join(
            f"{key} {value}\n" for key, value in items if value is not None
        )
        z = spectra[t : t + per_frame]
        if cards["INSTRUMENT"] == "MKBF":
            z = z.reshape(-1, 256, npol, nchan).transpose(0, 2, 3, 1)
        elif cards.get("ORDER") == "TFP":
            z = z.swapaxes(1, 2)
        frames.append(header.encode().ljust(4096, b"\0") + _int8(z))
    return frames


def albatros(spectra, channels, first=1000, gain=None, unix=UNIX, per_packet=5):
    """A version 1 header, and then four-bit packets."""
    nchan = len(channels)
    gain = np.ones((2, nchan)) if gain is None else gain
    words = [
        8 * (17 + 3 * nchan),
        0,
        1,
        0,
        4 + 2 * per_packet * nchan,
        nchan,
        per_packet,
    ]
    words += [4, 250, 4096, 1, 1, unix, 0, 0, 0, 0, *channels, *np.ravel(gain)]
    pieces = [np.array(words).astype(">u8").tobytes()]
    for t in range(0, len(spectra), per_packet):
        z = spectra[t : t + per_packet].swapaxes(1, 2)
        pieces.append(struct.pack(">I", (first + t) % 2**32) + _nibbles(z.real, z.imag))
    return pieces


def lofar(spectra, board=0, first=0):
    """Eight bits from the 200 MHz clock, ``first`` spectra after `START`."""
    packets = []
    for t in range(0, len(spectra), 16):
        fields = (3, 0x180 | board, 0, 6848, spectra.shape[2], 16, UNIX, first + t)
        payload = _int8(spectra[t : t + 16].transpose(2, 0, 1))
        packets.append(struct.pack("<BHBHBBII", *fields) + payload)
    return packets


def chime_frb(path, spectra, channels, delays, length, conjugate_beamform=1):
    """Tied beams that keep ``length`` spectra of each channel, from its own delay."""
    series = [spectra[d : d + length, :, k].T for k, d in enumerate(delays)]
    index = np.zeros(len(channels), [("centre", "f8"), ("id", "u4")])
    index["id"], index["centre"] = channels, 800 - 0.390625 * np.array(channels)
    times = np.zeros(
        len(delays), [("fpga_count", "u8"), ("ctime", "f8"), ("ctime_offset", "f8")]
    )
    times["fpga_count"] = np.add(delays, 10**10)
    times["ctime"], times["ctime_offset"] = UNIX, 0.25 + 2.56e-6 * np.array(delays)
    with h5py.File(path, "w") as file:
        beams = file.create_dataset("tiedbeam_baseband", data=np.array(series, "c8"))
        beams.attrs["conjugate_beamform"] = conjugate_beamform
        file["index_map/freq"], file["time0"] = index, times
        file.attrs["delta_time"] = 2.56e-6
    return path
