"""Files as other people's programs write them.

Each module follows the source of one recorder, named in its docstring, and imports
nothing from baseband_ipfb. ``counts`` are complex whole numbers of shape
(time, polarization, channel) unless a function says otherwise.
"""

import numpy as np


def noise(shape, rms=15, top=127, seed=0):
    """Complex Gaussian counts."""
    parts = np.random.default_rng(seed).normal(scale=rms, size=(2, *shape))
    real, imag = np.rint(parts).clip(-top, top)
    return (real + 1j * imag).astype("c8")


def pairs(counts, dtype="i1"):
    """The bytes of real and imaginary parts in turn."""
    return np.stack([counts.real, counts.imag], axis=-1).astype(dtype).tobytes()


def nibbles(high, low):
    """One byte from two arrays of 4-bit codes, negative ones in two's complement."""
    return ((high.astype(int) & 15) << 4 | low.astype(int) & 15).astype("u1")


def fits_cards(cards):
    """80-character cards up to END. A value of None leaves its card out."""
    lines = []
    for key, value in cards.items():
        if isinstance(value, str):
            lines.append(f"{key:8}= '{value:8}'")
        elif value is not None:
            lines.append(f"{key:8}= {value:>20}")
    return "".join(line.ljust(80) for line in [*lines, "END"]).encode()


def save(path, pieces):
    """Write blocks, packets or frames one after another."""
    path.write_bytes(
        pieces if isinstance(pieces, bytes) else b"".join(map(bytes, pieces))
    )
    return path
