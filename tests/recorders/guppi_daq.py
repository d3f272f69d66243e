"""GUPPI, PUPPI and VEGAS: demorest/guppi_daq, src/guppi_net_thread_codd.c.

PKTIDX counts packets of PKTSIZE bytes from STT_*, and a block begins OVERLAP spectra
before the last one ended. A block is cleared first, so lost packets are zeros.
"""

from . import fits_cards, pairs


def blocks(counts, per_block, per_packet=8, overlap=0, first=0, lost=(), **cards):
    """The bytes of each block. ``lost`` lists packets that did not arrive."""
    nchan = counts.shape[2]
    stride = per_block - overlap
    counts = counts.copy()
    for packet in lost:
        counts[packet * per_packet : (packet + 1) * per_packet] = 0
    out = []
    for start in range(0, len(counts) - per_block + 1, stride):
        packets = range(start // per_packet, (start + per_block) // per_packet)
        payload = pairs(counts[start : start + per_block].transpose(2, 0, 1))
        header = {
            "SRC_NAME": "B1937+21",
            "TELESCOP": "GBT",
            "OBSFREQ": 1400.0,
            "OBSBW": 3.125 * nchan,
            "BACKEND": "GUPPI",
            "PKTFMT": "1SFA",
            "POL_TYPE": "AABBCRCI",
            "OBSNCHAN": nchan,
            "NPOL": 4,
            "NBITS": 8,
            "STT_IMJD": 60000,
            "STT_SMJD": 3600,
            "STT_OFFS": 0,
            "TBIN": 3.2e-7,
            "CHAN_BW": 3.125,
            "OVERLAP": overlap,
            "BLOCSIZE": len(payload),
            "STTVALID": 1,
            "PKTIDX": first + packets[0],
            "PKTSIZE": 4 * nchan * per_packet,
            "NPKT": len(packets),
            "NDROP": len(set(lost) & set(packets)),
        }
        out.append(fits_cards(header | cards) + payload)
    return out
