"""Vectors of float32 for compiled loops. They support ``+``, ``-``, ``*`` and ``/``."""

import operator

import numpy as np

from .intrinsics import (
    Array,
    Constant,
    Half,
    Narrow,
    Quarter,
    Vector,
    Wide,
    count_true,
    define,
    formula,
    shuffle,
    vector_of,
    where,
)

#: Lanes: enough to hide the latency of one chain of sums, or of several.
WIDE, NARROW = 64, 16
PAIRS = np.arange(NARROW).reshape(-1, 2)

for kind in (Half, Narrow, Wide):
    for operation in (operator.add, operator.sub, operator.mul, operator.truediv):
        define(operation, kind, kind, operation)


def repeated(number: float, width: int) -> Vector:
    """Within a formula, return a vector that holds a number in every lane."""
    return vector_of(number)[np.zeros(width, int)]


@formula
def load_wide(array: Array, index: int) -> Wide:
    return array.load(index, WIDE)


@formula
def load_narrow(array: Array, index: int) -> Narrow:
    return array.load(index, NARROW)


@formula
def load_half(array: Array, index: int) -> Half:
    return array.load(index, NARROW // 2)


@formula
def store(array: Array, index: int, vector: Vector) -> None:
    array.store(index, vector)


@formula
def stream(array: Array, index: int, vector: Vector) -> None:
    """Store whole cache lines without fetching them first. A `fence` must follow."""
    array.store(index, vector, streamed=True)


@formula
def fence(array: Array) -> None:
    array.fence()


@formula
def prefetch_line(array: Array, index: int) -> None:
    """Start to bring one cache line into the cache. Any index is harmless."""
    array.prefetch(index)


@formula
def like(vector: Vector, number: float) -> Vector:
    """Return a vector of the same width that holds ``number`` in every lane."""
    return repeated(number, len(vector))


@formula
def filled(number: float) -> Narrow:
    return repeated(number, NARROW)


@formula
def alternating(even: float, odd: float) -> Narrow:
    return vector_of(even, odd)[PAIRS % 2]


@formula
def doubled(array: Array, index: int) -> Narrow:
    """Load half as many numbers, and put each in both lanes of a pair."""
    return array.load(index, NARROW // 2)[PAIRS // 2]


@formula
def swapped(pairs: Narrow) -> Narrow:
    """Exchange the two lanes of each pair."""
    return pairs[np.fliplr(PAIRS)]


@formula
def pair_sums(pairs: Narrow) -> Half:
    """Add the two lanes of each pair."""
    return pairs[PAIRS[:, 0]] + pairs[PAIRS[:, 1]]


@formula
def real_parts(pairs: Narrow) -> Narrow:
    """Put the first lane of each pair in both."""
    return pairs[PAIRS[:, [0, 0]]]


@formula
def imaginary_parts(pairs: Narrow) -> Narrow:
    """Put the second lane of each pair in both."""
    return pairs[PAIRS[:, [1, 1]]]


@formula
def backwards(pairs: Narrow) -> Narrow:
    """Reverse the order of the pairs."""
    return pairs[np.flipud(PAIRS)]


@formula
def clipped(vector: Vector, low: Vector, high: Vector) -> Vector:
    """Hold each lane between two limits."""
    raised = where(vector > low, vector, low)
    return where(high > raised, raised, high)


@formula
def count_within(vector: Vector, limit: Vector) -> int:
    """Count the lanes whose size is at most a limit, which leaves out NaN."""
    return count_true(limit >= abs(vector))


@formula
def outwards(vector: Narrow, top: Narrow, step: Narrow) -> Narrow:
    """Return ``step`` with the sign of each lane that reaches ``±top``, and zero for others."""
    sign = vector.view("i4", NARROW) & -(2**31)
    return where(abs(vector) >= top, step.view("i4", NARROW) ^ sign).view("f4", NARROW)


@formula
def woven(
    array: Array, index: int, apart: int, count: Constant, run: Constant
) -> Narrow:
    """Take ``run`` lanes in turn from each of ``count`` places that lie ``apart``."""
    return _weave(array, index, apart, np.arange(NARROW).reshape(count, -1, run))


@formula
def woven_four(array: Array, index: int, apart: int, run: Constant) -> Quarter:
    """The same, for four lanes from two places."""
    return _weave(array, index, apart, np.arange(4).reshape(2, -1, run))


def _weave(array: Array, index: int, apart: int, lanes: np.ndarray) -> Vector:
    pieces = [array.load(index + n * apart, lanes[0].size) for n in range(len(lanes))]
    while len(pieces) > 2:
        a, b, *pieces = pieces
        pieces.append(shuffle(a, b, np.arange(2 * len(a))))
    return shuffle(pieces[0], pieces[1], lanes.swapaxes(0, 1))
