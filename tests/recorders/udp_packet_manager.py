"""LOFAR: David-McKenna/udpPacketManager, src/lib/lofar_udp_metadata.c and metadata/.

The start is a double-precision MJD made from a packet's second and sequence number.
A subband's number counts from 0 MHz, so that the high band begins at 512.
"""

import time

import numpy as np

from . import fits_cards, pairs

WIDTH = 200 / 1024
FORMATS = {
    1: "PKT-XrXiYrYi",
    10: "FREQ-POS-XrXiYrYi",
    20: "FREQ-NEG-XrXiYrYi",
    30: "TIME-XrXiYrYi",
}


def _mjd(second, sequence):
    return (second + sequence / 195312.5) / 86400.0 + 40587.0


def _payload(counts, mode, dtype):
    if mode == 30:
        return pairs(counts.transpose(2, 0, 1), dtype)
    if mode == 20:
        counts = counts[..., ::-1]
    return pairs(counts.transpose(0, 2, 1), dtype)


def dada(counts, subband, second, sequence, mode=10, packets=8, dtype="i1", **cards):
    """One header, of no round size, and the data of ``packets`` packets at a time."""
    nchan = counts.shape[2]
    sign = -1 if mode == 20 else 1
    header = {
        "HDR_VERSION": f"{1:.17f}",
        "HDR_SIZE": "?" * 4,
        "INSTRUMENT": "LOFAR",
        "TELESCOPE": "IE613",
        "UTC_START": time.strftime("%Y-%m-%d-%H:%M:%S", time.gmtime(second)),
        "MJD_START": f"{_mjd(second, sequence):.17f}",
        "OBS_OFFSET": 0,
        "OBS_OVERLAP": 0,
        "FREQ": f"{WIDTH * (subband + (nchan - 1) / 2):.17f}",
        "BW": f"{sign * WIDTH * nchan:.17f}",
        "CHAN_BW": f"{sign * WIDTH:.17f}",
        "NCHAN": nchan,
        "NPOL": 2,
        "NBIT": 8 * np.dtype(dtype).itemsize,
        "NDIM": 2,
        "TSAMP": f"{1024 / 200e6 * 1e6:.17f}",
        "STATE": "Analytic",
        "UPM_OUTPFMT0": FORMATS[mode],
        "UPM_MODE": mode,
        "UPM_BANDFLIP": int(mode == 20),
        "UPM_PKTPERITR": packets,
        "UPM_BITMODE": 8,
    }
    text = "".join(f"{key:12} {value:20}\n" for key, value in (header | cards).items())
    text = text.replace("????", f"{len(text):<4}")
    starts = range(0, len(counts), 16 * packets)
    chunks = [_payload(counts[i : i + 16 * packets], mode, dtype) for i in starts]
    return text.encode() + b"".join(chunks)


def guppi(counts, subband, second, sequence, packets=8, dtype="i1", **cards):
    """Blocks in mode 30. PKTIDX counts 16 spectra; the last block may be short."""
    nchan = counts.shape[2]
    day, fraction = divmod(_mjd(second, sequence), 1)
    whole, offset = divmod(fraction * 86400, 1)
    out = []
    for start in range(0, len(counts), 16 * packets):
        payload = _payload(counts[start : start + 16 * packets], 30, dtype)
        header = {
            "OBSFREQ": WIDTH * (subband + (nchan - 1) / 2),
            "OBSBW": WIDTH * nchan,
            "CHAN_BW": WIDTH,
            "OBSNCHAN": nchan,
            "NPOL": 2,
            "NBITS": 8 * np.dtype(dtype).itemsize,
            "TBIN": 5.12e-6,
            "TELESCOP": "IE613",
            "FRONTEND": "LOFAR-RSP",
            "BACKEND": "LOFAR-UDP",
            "OVERLAP": 0,
            "BLOCSIZE": len(payload),
            "STT_IMJD": int(day),
            "STT_SMJD": int(whole),
            "STT_OFFS": offset,
            "PKTIDX": start // 16,
            "PKTFMT": "1SFA",
            "PKTSIZE": 0,
            "DROPBLK": 0.0,
        }
        out.append(fits_cards(header | cards) + payload)
    return out
