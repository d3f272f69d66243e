"""Decoding of packed complex integers, into pairs of float32."""

import numpy as np

from .jit import inner, loop, unsigned
from .packed import Packed

__all__ = ["unpack"]


@loop
def unpack(packed: Packed, first: int, out: np.ndarray) -> None:
    """Fill ``out``, ``(n, ninput, 2·nchan)``, from spectrum ``first`` on."""
    raw, offsets, bps, table = packed.raw, packed.offsets, packed.bps, packed.table
    for t in range(len(out)):
        row = first + t - packed.first
        for i in range(out.shape[1]):
            parts = out[t, i]
            start = packed.starts[row, i] if 0 <= row < len(packed.starts) else -1
            if start < 0:
                for j in range(len(parts)):
                    parts[j] = np.nan
            elif bps == 32:
                floats = raw[start >> 3 : (start >> 3) + 4 * len(parts)].view(
                    np.float32
                )
                for j in range(len(parts)):
                    parts[j] = floats[j]
            elif packed.dense and packed.flip >= 0:
                _nibbles(raw[(start + offsets[0]) >> 3 :], packed.flip, table, parts)
            elif bps == 8 and not len(table):
                _bytes(raw, start, offsets, packed.dense, parts)
            else:
                _any(raw, start, offsets, bps, table, parts)


@inner
def _nibbles(
    codes: np.ndarray, flip: int, table: np.ndarray, parts: np.ndarray
) -> None:
    """Decode pairs of offset-binary nibbles, given the value of one step of each."""
    high, low, bits = table[0x98 ^ flip], table[0x89 ^ flip], np.int32(flip)
    for k in range(len(parts) // 2):
        code = np.int32(np.int32(codes[k]) ^ bits)
        a = np.float32(np.int32((code >> 4 & 15) - 8))
        b = np.float32(np.int32((code & 15) - 8))
        parts[2 * k] = a * high.real + b * low.real
        parts[2 * k + 1] = a * high.imag + b * low.imag


@inner
def _bytes(
    raw: np.ndarray, start: int, offsets: np.ndarray, dense: bool, parts: np.ndarray
) -> None:
    if dense:
        codes = raw[(start + offsets[0]) >> 3 :]
        for j in range(len(parts)):
            parts[j] = np.int8(codes[j])
        return
    for k in range(len(offsets)):
        at = (start + offsets[k]) >> 3
        parts[2 * k] = np.float32(np.int8(raw[unsigned(at)]))
        parts[2 * k + 1] = np.float32(np.int8(raw[unsigned(at + 1)]))


@inner
def _any(
    raw: np.ndarray,
    start: int,
    offsets: np.ndarray,
    bps: int,
    table: np.ndarray,
    parts: np.ndarray,
) -> None:
    mask = (1 << 2 * bps) - 1
    for k in range(len(offsets)):
        bit = start + offsets[k]
        at = bit >> 3
        if bps <= 4:
            value = table[unsigned(raw[unsigned(at)] >> (bit & 7) & mask)]
            parts[2 * k], parts[2 * k + 1] = value.real, value.imag
            continue
        for part in range(2):
            low = raw[unsigned(at + part * bps // 8)]
            if bps == 8:
                parts[2 * k + part] = table[low].real
            else:
                parts[2 * k + part] = np.int8(
                    raw[unsigned(at + 2 * part + 1)]
                ) * 256 + np.int64(low)
