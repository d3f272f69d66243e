"""LWA and MWA recordings, built as the observatories' own software lays them out."""

import json
import struct

import numpy as np
from builders import UNIX

#: The first of NDP's spectra after `builders.START` whose number is a multiple of 256.
LWA_TAG = (UNIX * 196_000_000 // 2**21 + 1) * 2**21
MWA_OBSID = 1101503312


def lwa(spectra, channels, kind=8, tag=LWA_TAG, ticks=8192, per_frame=12):
    """Frames of ``(time, stand, polarization, channel)``, as LSL's C structs have them."""
    nstand, frames = spectra.shape[1], []
    re, im = (part.astype(int) & 15 for part in (spectra.real, spectra.imag))
    codes = np.moveaxis(re << 4 | im, -1, 1).astype(np.uint8)
    for t, spectrum in enumerate(codes):
        for k in range(0, len(channels), per_frame):
            header = struct.pack("<I", 0x5CDEC0DE) + struct.pack(">II", kind << 24, 0)
            if kind == 8:
                header += struct.pack(">IHH", channels[k], nstand, per_frame)
            else:
                header += struct.pack(">hh", channels[k], nstand)
            header += struct.pack(">q", tag + t * ticks)
            frames.append(header + spectrum[k : k + per_frame].tobytes())
    return frames


def ovro(spectra, first=2288, seq=LWA_TAG // 8192, **keys):
    """The header and the spectra of a dump, with the keys of a real one."""
    _, nstand, npol, nchan = spectra.shape
    width = 196e6 / 8192
    keys = {
        **{"sync_time": 0, "chan0": first, "nchan": nchan, "fs_hz": 196_000_000},
        **{"sfreq": first * width, "bw_hz": nchan * width, "nstand": nstand},
        **{"npol": npol, "complex": True, "nbit": 4, "seq": float(seq)},
    } | keys
    text = json.dumps(keys).encode()
    re, im = (part.astype(int) & 15 for part in (spectra.real, spectra.imag))
    codes = np.moveaxis(re << 4 | im, -1, 1).astype(np.uint8)
    header = (struct.pack("<II", len(text), 512) + text).ljust(512, b"\0")
    return [header, codes.tobytes()]


def mwa_name(second=0, coarse=123):
    """As mwalib makes it."""
    return f"{MWA_OBSID}_{MWA_OBSID + second}_ch{coarse}.dat"


def mwa(spectra):
    """Each of ``(time, input, channel)`` as bytes, by the macros of vcstools' beamformer."""
    re, im = (part.astype(int) & 15 for part in (spectra.real, spectra.imag))
    return [row.T.astype(np.uint8).tobytes() for row in im << 4 | re]


def mwa_fine_channels(x, taps):
    """The FPGA's spectra, as vcsbeam emulates them, of ``x`` from 1536 samples before.

    ``taps`` is the table of integers, as it is published.
    """
    nspectra = len(x) // 128 - 12
    frames, reverse = x[: 128 * (nspectra + 12)].reshape(-1, 128), taps[::-1]
    sums = sum(frames[p : p + nspectra] * reverse[128 * p :][:128] for p in range(12))
    parts = sums.view(float).astype(np.int64)
    parts = (parts + 0x2000 * (parts > 0)) >> 14
    spectra = np.fft.fftshift(np.fft.fft(parts.astype(float).view(complex)), -1) / 128
    return spectra.view(float).round().clip(-7, 7).view(complex)
