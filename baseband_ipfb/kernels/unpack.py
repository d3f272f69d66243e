"""Decoding of packed complex integers."""

import numpy as np

from .jit import inner, loop, unsigned

__all__ = ["unpack"]


@loop
def unpack(
    raw: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    bps: int,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Decode the sample at bit ``starts[t, i] + offsets[k]`` into ``out[t, i, k]``.

    Parameters
    ----------
    raw : uint8 ndarray
    starts : ndarray, shape (n, ninput)
        In bits, counted from the least significant; negative for missing data.
    offsets : ndarray, shape (nchan,)
    bps : {1, 2, 4, 8, 16}
        Bits per component.
    table : complex64 ndarray
        Up to 4 bits, the value of each ``2·bps``-bit code. At 8 bits, the level
        of each byte, or empty for two's complement, which 16 bits always are.
    out : complex64 ndarray, shape (n, ninput, nchan)
    """
    nchan = len(offsets)
    dense = True
    for k in range(nchan):
        dense &= offsets[k] == offsets[0] + 2 * bps * k
    mask = (1 << 2 * bps) - 1
    flip = _linear(table) if bps == 4 and dense else -1
    for t in range(len(out)):
        for i in range(out.shape[1]):
            start = starts[t, i]
            first = (start + offsets[0]) >> 3
            if start < 0:
                out[t, i] = complex(np.nan, np.nan)
            elif flip >= 0:
                high, low = table[0x98 ^ flip], table[0x89 ^ flip]
                for k in range(nchan):
                    out[t, i, k] = _level(raw[unsigned(first + k)] ^ flip, high, low)
            elif bps == 4 and dense:
                for k in range(nchan):
                    out[t, i, k] = table[raw[unsigned(first + k)]]
            elif bps <= 4:
                for k in range(nchan):
                    bit = start + offsets[k]
                    out[t, i, k] = table[
                        unsigned(raw[unsigned(bit >> 3)] >> (bit & 7) & mask)
                    ]
            elif bps == 8 and dense and not len(table):
                for k in range(nchan):
                    re, im = (
                        raw[unsigned(first + 2 * k)],
                        raw[unsigned(first + 2 * k + 1)],
                    )
                    out[t, i, k] = complex(
                        np.float32(np.int8(re)), np.float32(np.int8(im))
                    )
            elif bps == 8 and not len(table):
                for k in range(nchan):
                    at = (start + offsets[k]) >> 3
                    re, im = raw[unsigned(at)], raw[unsigned(at + 1)]
                    out[t, i, k] = complex(
                        np.float32(np.int8(re)), np.float32(np.int8(im))
                    )
            else:
                for k in range(nchan):
                    at = (start + offsets[k]) >> 3
                    re = _component(raw, at, bps, table)
                    out[t, i, k] = complex(
                        re, _component(raw, at + bps // 8, bps, table)
                    )


@inner
def _level(code: int, high: np.complex64, low: np.complex64) -> complex:
    """Return the value of two offset-binary nibbles, given a step of each."""
    a = np.float32(np.int32((np.int32(code) >> 4 & 15) - 8))
    b = np.float32(np.int32((code & 15) - 8))
    return complex(a * high.real + b * low.real, a * high.imag + b * low.imag)


@inner
def _linear(table: np.ndarray) -> int:
    """Return the bits to flip so that `_level` gives this table exactly, or else −1.

    Arithmetic vectorises, so it is twice as fast as looking the values up.
    """
    flip = 0x88 if table[0] == 0 else 0  # Two's complement, or offset binary.
    high, low = table[0x98 ^ flip], table[0x89 ^ flip]
    same = True
    for code in range(256):
        same &= _level(code ^ flip, high, low) == table[code]
    return flip if same else -1


@inner
def _component(raw: np.ndarray, at: int, bps: int, table: np.ndarray) -> np.float32:
    low = raw[unsigned(at)]
    if bps == 16:
        return np.float32(np.int8(raw[unsigned(at + 1)]) * 256 + np.int64(low))
    return table[low].real if len(table) else np.float32(np.int8(low))
