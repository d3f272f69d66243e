"""A LOFAR station's beamlet packets: ASTRON's RSP.h, and udpPacketManager's structs."""

import struct

from . import nibbles, pairs


def packets(counts, second, sequence=0, bits=8, board=0, station=214):
    """Packets of 16 spectra on the 200 MHz clock. At 4 bits, real is the low nibble."""
    source = board | 1 << 7 | {16: 0, 8: 1, 4: 2}[bits] << 8
    out = []
    for start in range(0, len(counts), 16):
        block = counts[start : start + 16].transpose(2, 0, 1)
        header = struct.pack(
            "<BHBHBBII",
            3,
            source,
            0,
            32 * station + board,
            len(block),
            16,
            second,
            sequence + start,
        )
        if bits == 4:
            out.append(header + nibbles(block.imag, block.real).tobytes())
        else:
            out.append(header + pairs(block, f"<i{bits // 8}"))
    return out
