"""Decoding of packed complex integers, into pairs of float32."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .jit import inlined, inner, loop, unsigned
from .packed import Packed
from .simd.vector import (
    NARROW,
    Vector,
    VectorType,
    address,
    call,
    intrinsic,
    shuffle,
    splat,
    store,
)

__all__ = ["eight", "nibbles", "start_of", "unpack"]

#: Spectra and channels that are decoded together where channels lie apart, so that a
#: cache line is used up while it is at hand.
ROWS, CHANNELS = 16, 32
FIRST = np.zeros(8, np.int64)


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
    dense = packed.dense and k + 8 <= len(packed.offsets)
    raw, at, places, coding = packed.raw, start >> 3, packed.places, packed.coding
    if packed.bps == 4:
        return _nibbles(raw, at, places, k, dense, coding)
    if packed.bps == 8:
        return _bytes(raw, at, places, k, dense, coding)
    return _floats(raw, at, places, k, dense, coding)


@inlined
def nibbles(packed: Packed, at: int) -> Vector:
    """The same, for the eight bytes of dense nibbles from ``at`` on."""
    return _nibbles(packed.raw, at, FIRST, 0, True, packed.coding)


def _decoder(bps: int) -> Any:
    value, words = ir.IntType(2 * bps), ir.ArrayType(cgutils.int32_t, 2)
    values, parts = ir.VectorType(value, 8), ir.VectorType(ir.FloatType(), NARROW)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        k, dense = arguments[3:5]
        first = address(context, builder, signature, arguments, cgutils.int8_t)
        places, coding = (
            context.make_array(signature.args[n])(context, builder, arguments[n]).data
            for n in (2, 5)
        )

        def load(n: int, kind: Any) -> Any:
            place = builder.load(builder.gep(places, [builder.add(k, k.type(n))]))
            at = builder.bitcast(builder.gep(first, [place]), kind.as_pointer())
            return builder.load(at, align=1, typ=kind)

        def decode(codes: Any) -> Any:
            if bps == 4:
                return _from_nibbles(builder, codes, coding)
            if bps == 32:
                return builder.bitcast(codes, parts)
            signed = builder.bitcast(codes, ir.VectorType(cgutils.int8_t, NARROW))
            return builder.sitofp(signed, parts)

        result = cgutils.alloca_once(builder, parts)
        with builder.if_else(dense) as (together, apart):
            with together:
                builder.store(decode(load(0, words if bps == 4 else values)), result)
            with apart:
                codes = values(None)
                for n in range(8):
                    codes = builder.insert_element(codes, load(n, value), k.type(n))
                builder.store(decode(codes), result)
        return builder.load(result)

    return intrinsic(
        lambda _, raw, at, places, k, dense, coding: (
            VectorType(NARROW)(raw, types.intp, places, types.intp, dense, coding),
            build,
        )
    )


def _from_nibbles(builder: Any, codes: Any, coding: Any) -> Any:
    """Build the arithmetic that `Packed.coding` describes, which needs no slow shuffle."""
    if isinstance(codes.type, ir.ArrayType):  # Each word is spread as it is loaded.
        a, b = (
            splat(builder, word, 8) for word in cgutils.unpack_tuple(builder, codes)
        )
        words = shuffle(builder, a, b, np.arange(NARROW))
    else:
        both = builder.bitcast(codes, ir.VectorType(cgutils.int32_t, 2))
        words = shuffle(builder, both, both, np.arange(NARROW) // 8)
    lanes, rows = np.arange(NARROW), []
    for n, element in enumerate([cgutils.int32_t] * 2 + [ir.FloatType()] * 2):
        kind = ir.VectorType(element, 8)
        at = builder.gep(coding, [cgutils.int32_t(8 * n)])
        row = builder.load(builder.bitcast(at, kind.as_pointer()), align=4, typ=kind)
        rows.append(shuffle(builder, row, row, lanes % 8))
    flip, mask, step, zero = rows
    bits = builder.xor(words, flip)
    counts = builder.sitofp(builder.and_(bits, mask), step.type)
    return call(builder, "fma", counts, step, zero)


_nibbles, _bytes, _floats = _decoder(4), _decoder(8), _decoder(32)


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
