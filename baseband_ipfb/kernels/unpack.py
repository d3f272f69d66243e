"""Decoding of packed complex integers, into pairs of float32."""

from typing import Any, TypeAlias

import numpy as np

from .jit import inlined, inner, loop, unsigned
from .simd.intrinsics import Array, Narrow, Vector, formula, fused, shuffle, vector_of
from .simd.vector import NARROW, load_narrow, repeated, store

#: A `.packed.Packed`, which is built on this module.
Packed: TypeAlias = Any
#: Spectra and channels that are decoded together where channels lie apart, so that a
#: cache line is used up while it is at hand.
ROWS, CHANNELS = 16, 32


@loop
def unpack(packed: Packed, first: int, out: np.ndarray) -> None:
    """Fill ``out``, ``(n, ninput, 2·nchan)``, from spectrum ``first`` on."""
    count, ninput, nchan = len(out), out.shape[1], out.shape[2] // 2
    whole = nchan // 8 * 8 if packed.quick else 0
    width = nchan if packed.dense else CHANNELS
    for top in range(0, count, ROWS):
        for left in range(0, nchan, width):
            right = min(left + width, nchan)
            for t in range(top, min(top + ROWS, count)):
                for i in range(ninput):
                    start, row = start_of(packed, first + t, i), t * ninput + i
                    if start < 0:
                        for j in range(2 * left, 2 * right):
                            out[t, i, unsigned(j)] = np.nan
                        continue
                    for k in range(left, min(right, whole), 8):
                        store(out, 2 * (row * nchan + k), eight(packed, start, k))
                    if right > whole:
                        _any(packed, start, max(left, whole), right, out[t, i])


@loop
def gather(packed: Packed, alternate: bool, out: np.ndarray) -> None:
    """Copy samples of one byte into ``out``, ``(n, ninput, nchan)``, unless they are missing.

    That is faster if the channels are known to be in ``alternate`` bytes.
    """
    raw, starts, places, nchan = packed.raw, packed.starts, packed.places, out.shape[2]
    if alternate:
        for t in range(len(out)):
            for i in range(out.shape[1]):
                at, row = (starts[t, i] >> 3) + places[0], out[t, i]
                for k in range(nchan if starts[t, i] >= 0 else 0):
                    row[k] = raw[unsigned(at + 2 * k)]
        return
    for top in range(0, len(out), ROWS):
        for left in range(0, nchan, CHANNELS):
            for t in range(top, min(top + ROWS, len(out))):
                for i in range(out.shape[1]):
                    at, row = starts[t, i] >> 3, out[t, i]
                    for k in range(left, min(left + CHANNELS, nchan) if at >= 0 else 0):
                        row[unsigned(k)] = raw[unsigned(at + places[unsigned(k)])]


@loop
def all_zero(packed: Packed, offsets: np.ndarray, out: np.ndarray) -> None:
    """Say which spectra hold only zeros. Channels are tried in the order of ``offsets``."""
    starts, found = packed.starts.flat, out.flat
    for n in range(out.size):
        start = starts[n]
        zero = start >= 0 and _is_zero(packed, start + offsets[0])
        k = 1
        while zero and k < len(offsets):
            zero = _is_zero(packed, start + offsets[unsigned(k)])
            k += 1
        found[n] = zero


@inlined
def _is_zero(packed: Packed, bit: int) -> bool:
    """Say whether the sample at this bit is zero."""
    raw, bps, table, at = packed.raw, packed.bps, packed.table, bit >> 3
    if bps <= 4:
        code = raw[unsigned(at)] >> (bit & 7) & (1 << 2 * bps) - 1
        return table[unsigned(code)] == 0
    if bps == 8:
        re, im = raw[unsigned(at)], raw[unsigned(at + 1)]
        if len(table):
            return (table[re].real == 0) & (table[im].real == 0)
        return re | im == 0
    bits = 0
    for n in range(bps // 4):  # A float's sign does not count.
        bits |= raw[unsigned(at + n)] & (127 if bps == 32 and n % 4 == 3 else 255)
    return bits == 0


@inlined
def start_of(packed: Packed, t: int, i: int) -> int:
    """Return the bit at which input i of spectrum t starts; negative if it is missing."""
    row = t - packed.first
    return packed.starts[unsigned(row), i] if 0 <= row < len(packed.starts) else -1


@inlined
def eight(packed: Packed, start: int, k: int) -> Vector:
    """Return the parts of channels k to k + 8 of a spectrum whose form is ``quick``.

    Beyond the last channel, it is repeated.
    """
    raw, at, places = packed.raw, start >> 3, packed.places
    if packed.dense and k + 8 <= len(packed.offsets):
        at += places[unsigned(k)]
        if packed.bps == 4:
            return nibbles(raw, at, packed.coding)
        return _bytes(raw, at) if packed.bps == 8 else load_narrow(raw, at)
    if packed.bps == 4:
        return _nibbles_apart(raw, at, places, k, packed.coding)
    if packed.bps == 8:
        return _bytes_apart(raw, at, places, k)
    return _floats_apart(raw, at, places, k)


@formula
def nibbles(raw: Array, at: int, coding: Array) -> Narrow:
    """Decode the eight bytes from ``at`` on. Each word is spread as it is loaded."""
    low, high = (repeated(raw.load(at + n, None, "i4"), 8) for n in (0, 4))
    return _from_words(shuffle(low, high, np.arange(NARROW)), coding)


@formula
def _nibbles_apart(raw: Array, at: int, places: Array, k: int, coding: Array) -> Narrow:
    words = _gathered(raw, at, places, k, "i1").view("i4", 2)
    return _from_words(words[np.arange(NARROW) // 8], coding)


@formula
def _bytes(raw: Array, at: int) -> Narrow:
    return raw.load(at, NARROW, "i1").floats()


@formula
def _bytes_apart(raw: Array, at: int, places: Array, k: int) -> Narrow:
    return _gathered(raw, at, places, k, "i2").view("i1", NARROW).floats()


@formula
def _floats_apart(raw: Array, at: int, places: Array, k: int) -> Narrow:
    return _gathered(raw, at, places, k, "i8").view("f4", NARROW)


def _gathered(raw: Array, at: int, places: Array, k: int, dtype: str) -> Vector:
    """Within a formula, return the bits of channels k to k + 8."""
    offsets = [places.load(k + n, None, "i8") for n in range(8)]
    return vector_of(*(raw.load(at + offset, None, dtype) for offset in offsets))


def _from_words(words: Vector, coding: Array) -> Vector:
    """Within a formula, do the arithmetic of `Packed.coding`, which needs no slow shuffle."""
    offset, mask, step, zero = (
        coding.load(8 * row, 8, dtype)[np.arange(NARROW) % 8]
        for row, dtype in enumerate(["i4", "i4", "f4", "f4"])
    )
    return fused(((words + offset) & mask).floats(), step, zero)


@inner
def _any(packed: Packed, start: int, left: int, right: int, parts: np.ndarray) -> None:
    """Decode a range of channels, one by one."""
    raw, bps, table = packed.raw, packed.bps, packed.table
    mask = (1 << 2 * bps) - 1
    for k in range(left, right):
        bit = start + packed.offsets[unsigned(k)]
        at = bit >> 3
        if bps <= 4:
            value = table[unsigned(raw[unsigned(at)] >> (bit & 7) & mask)]
            parts[unsigned(2 * k)], parts[unsigned(2 * k + 1)] = value.real, value.imag
            continue
        for part in range(2):
            j, low = unsigned(2 * k + part), at + part * bps // 8
            if bps == 8:
                byte = raw[unsigned(low)]
                parts[j] = table[byte].real if len(table) else np.int8(byte)
            elif bps == 16:
                high = np.int8(raw[unsigned(low + 1)])
                parts[j] = high * 256 + np.int64(raw[unsigned(low)])
            else:
                parts[j] = raw[low : low + 4].view(np.float32)[0]
