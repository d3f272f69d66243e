"""ALBATROS: ALBATROS-Experiment/sparrow-albatros, software/dump_baseband.c."""

import struct

import numpy as np

from . import nibbles


def header(channels, per_packet, gps_time=None, bits=4, place=(79.4, -90.8, 190.0)):
    """A version 1.1 header. Without GPS, time and position are zero."""
    count = len(channels)
    sizes = [8 * (17 + 3 * count), 0, 1, 1, 4 + bits * count * per_packet // 2, count]
    setup = [per_packet, bits, 250, 4096, 0, gps_time is not None, gps_time or 0, 0]
    position = place if gps_time else [0.0] * 3
    lists = np.array([channels, [1 << 20] * count, [1 << 20] * count], ">u8")
    return struct.pack(">14Q3d", *sizes, *setup, *position) + lists.tobytes()


def packets(counts, per_packet, first=0, bits=4):
    """Packets, each led by the number of its first spectrum modulo 2**32."""
    out = []
    for start in range(0, len(counts), per_packet):
        block = counts[start : start + per_packet].transpose(0, 2, 1)
        counter = struct.pack(">I", (first + start) % 2**32)
        signs = np.packbits(np.stack([block.real > 0, block.imag > 0], -1))
        data = nibbles(block.real, block.imag) if bits == 4 else signs
        out.append(counter + data.tobytes())
    return out
