"""Eight complex numbers, held as their real parts and then their imaginary ones.

Arithmetic on them needs no shuffles. In an array of float32, each such value is a row
of one cache line, and indices count rows. They support ``+``, ``-`` and ``*``, which
also takes a real vector of eight on its right.
"""

import operator

import numpy as np

from ..scratch import aligned
from .intrinsics import Array, Constant, Half, Narrow, Planar, define, formula, shuffle
from .vector import NARROW, repeated

LANES = 8
#: The lane in which `split` puts each value: the order that one shuffle gives.
SPLIT = np.array([0, 1, 4, 5, 2, 3, 6, 7])
_PAIRS = np.arange(NARROW).reshape(2, -1).T


def _product(a: Planar, b: Planar) -> Planar:
    return a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real


define(operator.add, Planar, Planar, lambda a, b: (a.real + b.real, a.imag + b.imag))
define(operator.sub, Planar, Planar, lambda a, b: (a.real - b.real, a.imag - b.imag))
define(operator.mul, Planar, Half, lambda a, b: (a.real * b, a.imag * b))
define(operator.mul, Planar, Planar, _product)


def in_rows(values: np.ndarray) -> np.ndarray:
    """Lay complex ``(..., LANES)`` out as float32 ``(..., 2, LANES)``."""
    out = aligned((*values.shape[:-1], 2, LANES), np.float32)
    out[..., 0, :], out[..., 1, :] = values.real, values.imag
    return out


@formula
def get(array: Array, row: int) -> Planar:
    return array.load(NARROW * row, LANES), array.load(NARROW * row + LANES, LANES)


@formula
def put(array: Array, row: int, z: Planar) -> None:
    array.store(NARROW * row, z.real)
    array.store(NARROW * row + LANES, z.imag)


@formula
def planar(re: Half, im: Half) -> Planar:
    return re, im


@formula
def real(z: Planar) -> Half:
    return z.real


@formula
def imag(z: Planar) -> Half:
    return z.imag


@formula
def conj(z: Planar) -> Planar:
    return z.real, -z.imag


@formula
def squared(z: Planar) -> Half:
    """Return ``|z|²``."""
    return z.real * z.real + z.imag * z.imag


@formula
def times_i(z: Planar) -> Planar:
    return -z.imag, z.real


@formula
def exchanged(z: Planar) -> Planar:
    """Exchange the real and imaginary parts. Around an FFT, that changes the exponent's sign."""
    return z.imag, z.real


@formula
def spread(number: complex) -> Planar:
    """Put one number in every lane."""
    return repeated(number.real, LANES), repeated(number.imag, LANES)


@formula
def split(pairs: Narrow) -> Planar:
    """Part real from imaginary, which leaves the values in the order `SPLIT`."""
    return pairs[2 * SPLIT], pairs[2 * SPLIT + 1]


@formula
def unsplit(z: Planar) -> Narrow:
    return shuffle(z.real, z.imag, _PAIRS[SPLIT])


@formula
def joined(z: Planar) -> Narrow:
    """Return the pairs of lanes that are in plain order."""
    return shuffle(z.real, z.imag, _PAIRS)


@formula
def transpose(
    target: Array, row: int, source: Array, rows: Array, first: int, conjugate: Constant
) -> None:
    """Set eight rows from ``row`` on to the transpose of ``source[rows[first : first + 8]]``."""
    starts = [NARROW * rows.load(first + n, None, "i8") for n in range(LANES)]
    low = np.array([0, 8, 1, 9, 4, 12, 5, 13])
    for part, half in np.ndindex(2, 2):
        # Loading halves leaves only squares of four, whose shuffles are fast.
        fours = [source.load(start + (LANES * part + 4 * half), 4) for start in starts]
        square = [shuffle(fours[n], fours[n + 4], np.arange(8)) for n in range(4)]
        for _ in range(2):  # Two perfect shuffles.
            square = [
                shuffle(square[n], square[n + 2], low + up)
                for n in (0, 1)
                for up in (0, 2)
            ]
        for n, column in enumerate(square, 4 * half):
            at = NARROW * row + (NARROW * n + LANES * part)
            target.store(at, -column if part and conjugate else column)
