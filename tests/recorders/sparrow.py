"""ALBATROS: ALBATROS-Experiment/sparrow-albatros, software/dump_baseband.c."""

import struct

import numpy as np

from . import nibbles


def header(channels, per_packet, gps_time=None):
    """A version 1.1 header for 4 bits. Without GPS, time and position are zero."""
    count = len(channels)
    sizes = [8 * (17 + 3 * count), 0, 1, 1, 4 + 2 * count * per_packet, count]
    setup = [per_packet, 4, 250, 4096, 0, gps_time is not None, gps_time or 0, 0]
    position = [79.4, -90.8, 190.0] if gps_time else [0.0] * 3
    lists = np.array([channels, [1 << 20] * count, [1 << 20] * count], ">u8")
    return struct.pack(">14Q3d", *sizes, *setup, *position) + lists.tobytes()


def packets(counts, per_packet, first=0):
    """Packets, each led by the number of its first spectrum modulo 2**32."""
    out = []
    for start in range(0, len(counts), per_packet):
        block = counts[start : start + per_packet].transpose(0, 2, 1)
        counter = struct.pack(">I", (first + start) % 2**32)
        out.append(counter + nibbles(block.real, block.imag).tobytes())
    return out
