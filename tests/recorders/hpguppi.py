"""hpguppi_daq, as run at Green Bank, the ATA and MeerKAT.

UCBerkeleySETI/hpguppi_daq: hpguppi_net_thread.c and hpguppi_meerkat_spead_thread.c.
SETIatHCRO/hpguppi_daq: hpguppi_atasnap.c, hpguppi_atasnap_obs_rawdisk_thread.c and
hpguppi_ata_blade_beamformer_thread.c. With DIRECTIO, header and data are each padded
to a multiple of 512 bytes. STT_* is the time of PKTSTART, where that is given. MeerKAT
clears a block before filling it; the ATA does not, so its lost packets leave old data.
"""

from fractions import Fraction

import numpy as np

from . import fits_cards, nibbles, pairs

SYNCTIME = 1677268800  # 2023-02-24T20:00:00


def _block(cards, payload):
    header = fits_cards(cards | {"DIRECTIO": 1, "BLOCSIZE": len(payload)})
    return header + bytes(-len(header) % 512) + payload + bytes(-len(payload) % 512)


def _start_cards(since_sync):
    """STT_*. Seconds are rounded to the nearest, so STT_OFFS may be negative."""
    whole = round(since_sync)
    day, second = divmod(SYNCTIME + whole, 86400)
    nanoseconds = int((since_sync - whole) * 10**9)
    return {"STT_IMJD": 40587 + day, "STT_SMJD": second, "STT_OFFS": nanoseconds / 1e9}


def _encode(block, nbits):
    if nbits == 4:
        return nibbles(block.real, block.imag).tobytes()
    return pairs(block, {8: "i1", 16: "<f2", 32: "<f4"}[nbits])


def _array_blocks(counts, per_block, per_count, width, pktstart, skip, cards):
    ntime, nants, npol, nchan = counts.shape
    step = per_block // per_count
    cards = {
        "NANTS": nants,
        "NPOL": npol,
        "OBSNCHAN": nants * nchan,
        "OBSBW": float(width * nchan / 10**6),
        "CHAN_BW": float(width / 10**6),
        "TBIN": float(1 / width),
        "OVERLAP": 0,
        "SYNCTIME": SYNCTIME,
        "PIPERBLK": step,
        "PKTSTART": pktstart,
        "PKTSTOP": pktstart + 1000 * step,
        "NDROP": 0,
        **_start_cards(pktstart * per_count / width),
        **cards,
    }
    out = []
    for number, start in enumerate(range(0, ntime, per_block), skip):
        block = counts[start : start + per_block].transpose(1, 3, 0, 2)
        index = {"PKTIDX": pktstart + number * step}
        out.append(_block(cards | index, _encode(block, cards["NBITS"])))
    return out


def ata(counts, per_block, pktstart=9 * 10**9, skip=0, schan=512, nbits=8, **cards):
    """Blocks of counts (time, antenna, pol, channel). PKTIDX counts spectra.

    At 16 and 32 bits these are the beamformer's floats. ``skip`` blocks of the scan
    went to earlier files.
    """
    nchan = counts.shape[3]
    own = {
        "TELESCOP": "ATA",
        "PKTFMT": "ATASNAPV",
        "NBITS": nbits,
        "FENCHAN": 2048,
        "NCHAN": nchan,
        "SCHAN": schan,
        "OBSFREQ": 1000 + 0.5 * (schan + (nchan - 1) / 2),
        "PKTNTIME": 16,
        "PKTSIZE": 16 * nchan * nbits // 2 + 16,
    }
    if nbits > 8:
        own |= {"DATATYPE": "FLOAT", "SMPLTYPE": f"CF{nbits}", "NBEAM": 1}
    width = Fraction(500_000)
    return _array_blocks(counts, per_block, 1, width, pktstart, skip, own | cards)


def meerkat(counts, per_block, pktstart=14_000_000, skip=0, schan=1024, **cards):
    """As `ata`, at L band with 4096 channels. PKTIDX counts heaps of 256 spectra."""
    nchan = counts.shape[3]
    width = Fraction(856_000_000, 4096)
    own = {
        "TELESCOP": "MeerKAT",
        "PKTFMT": "SPEAD",
        "NBITS": 8,
        "NPOL": 4,
        "FENCHAN": 4096,
        "FECENTER": 1284,
        "SCHAN": schan,
        "OBSFREQ": float(1284 + width * (schan + Fraction(nchan - 4097, 2)) / 10**6),
        "HNTIME": 256,
        "HCLOCKS": 2 * 4096 * 256,
    }
    return _array_blocks(counts, per_block, 256, width, pktstart, skip, own | cards)


def green_bank(counts, per_block, first=0, lost=(), nbits=8, **cards):
    """Breakthrough Listen's blocks, from packets of 32 spectra.

    A block is filled with 0x45 first, which lost packets leave standing. At 2 bits,
    ``counts`` are the codes, and the packet cards remain those of the 8-bit original
    (dspsr, GUPPIBlockFile.C).
    """
    nchan = counts.shape[2]
    counts = counts.copy()
    for packet in lost:
        counts[32 * packet : 32 * (packet + 1)] = complex(0x45, 0x45)
    out = []
    for start in range(0, len(counts), per_block):
        packets = range(start // 32, (start + per_block) // 32)
        payload = pairs(counts[start : start + per_block].transpose(2, 0, 1))
        if nbits == 2:
            codes = np.frombuffer(payload, "u1").reshape(-1, 4)
            payload = (codes @ [64, 16, 4, 1]).astype("u1").tobytes()
        header = {
            "BACKEND": "GUPPI",
            "TELESCOP": "GBT",
            "NBITS": nbits,
            "CHAN_BW": -2.9296875,
            "OBSNCHAN": nchan,
            "NPOL": 4,
            "OVERLAP": 0,
            "OBSFREQ": 1501.46484375,
            "OBSBW": -2.9296875 * nchan,
            "PKTFMT": "1SFA",
            "TBIN": 3.41333333333333e-07,
            "STT_SMJD": 3600,
            "STT_IMJD": 60000,
            "PKTIDX": first + packets[0],
            "STT_OFFS": 0,
            "PKTSIZE": 128 * nchan,
            "NPKT": len(packets),
            "NDROP": len(set(lost) & set(packets)),
        }
        out.append(_block(header | cards, payload))
    return out
