"""Eight complex numbers, held as their real parts and then their imaginary ones.

Arithmetic on them needs no shuffles. In an array of float32, each such value is a row
of one cache line, and indices count rows. They support ``+``, ``-`` and ``*``, which
also takes a real vector of eight on its right.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from ..scratch import aligned
from .vector import NARROW, VectorType, address, intrinsic, shuffle, splat

__all__ = [
    "LANES",
    "SPLIT",
    "Planar",
    "conj",
    "get",
    "imag",
    "in_rows",
    "joined",
    "planar",
    "put",
    "real",
    "split",
    "spread",
    "times_i",
    "transpose",
    "unsplit",
]

#: Its type exists only in compiled code.
Planar: TypeAlias = Any
LANES = 8
#: The lane in which `split` puts each value: the order that one shuffle gives.
SPLIT = np.array([0, 1, 4, 5, 2, 3, 6, 7])

_PAIRS = np.arange(NARROW).reshape(2, -1).T
_PART = ir.VectorType(ir.FloatType(), LANES)


def in_rows(values: np.ndarray) -> np.ndarray:
    """Lay complex ``(..., LANES)`` out as float32 ``(..., 2, LANES)``."""
    out = aligned((*values.shape[:-1], 2, LANES), np.float32)
    out[..., 0, :], out[..., 1, :] = values.real, values.imag
    return out


class _PlanarType(types.Type):
    pass


_PLANAR, _REAL = _PlanarType("ipfb_planar"), VectorType(LANES)


@extending.register_model(_PlanarType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _PlanarType) -> None:
        super().__init__(manager, kind, ir.ArrayType(_PART, 2))


def _parts(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Build pointers to the two halves of a row."""
    row = builder.mul(arguments[1], arguments[1].type(2 * LANES))
    first = address(context, builder, signature, [arguments[0], row], _PART)
    return [first, builder.gep(first, [cgutils.int32_t(1)])]


@intrinsic
def get(_: Any, array: Any, row: Any) -> Any:
    """Return a row."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = _parts(context, builder, signature, arguments)
        parts = [builder.load(half, align=4, typ=_PART) for half in halves]
        return cgutils.pack_array(builder, parts)

    return _PLANAR(array, types.intp), build


@intrinsic
def put(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Set a row."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for n, half in enumerate(_parts(context, builder, signature, arguments)):
            builder.store(builder.extract_value(arguments[2], n), half, 4)

    return types.void(array, types.intp, value), build


def _builder(formula: Callable[..., Any]) -> Any:
    """Adapt a function of the builder and of the arguments' parts."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts: list[Any] = []
        for kind, value in zip(signature.args, arguments, strict=True):
            whole = isinstance(kind, VectorType)
            parts += [value] if whole else cgutils.unpack_tuple(builder, value, 2)
        result = formula(builder, *parts)
        return cgutils.pack_array(builder, result) if type(result) is list else result

    return build


def _function(result: Any, formula: Callable[..., Any], takes: Any = _PLANAR) -> Any:
    return intrinsic(lambda _, value: (result(takes), _builder(formula)))


real = _function(_REAL, lambda _, re, im: re)
imag = _function(_REAL, lambda _, re, im: im)
conj = _function(_PLANAR, lambda builder, re, im: [re, builder.fneg(im)])
times_i = _function(_PLANAR, lambda builder, re, im: [builder.fneg(im), re])
#: Put one number in every lane.
spread = _function(
    _PLANAR,
    lambda builder, *parts: [splat(builder, part, LANES) for part in parts],
    types.complex64,
)
#: Convert from a narrow vector of pairs to the order `SPLIT`, and back. Lanes that are in
#: plain order are `joined`.
split = _function(
    _PLANAR,
    lambda builder, v: [shuffle(builder, v, v, 2 * SPLIT + n) for n in (0, 1)],
    VectorType(NARROW),
)
unsplit = _function(
    VectorType(NARROW), lambda builder, re, im: shuffle(builder, re, im, _PAIRS[SPLIT])
)
joined = _function(
    VectorType(NARROW), lambda builder, re, im: shuffle(builder, re, im, _PAIRS)
)


@intrinsic
def planar(_: Any, re: Any, im: Any) -> Any:
    """Return the value that has these parts."""
    return _PLANAR(re, im), _builder(lambda _, re, im: [re, im])


@intrinsic(prefer_literal=True)
def transpose(
    _: Any, target: Any, row: Any, source: Any, rows: Any, first: Any, conjugate: Any
) -> Any:
    """Set eight rows from ``row`` on to the transpose of ``source[rows[first : first + 8]]``."""
    quarter = ir.VectorType(ir.FloatType(), 4)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def element(n: int, *offsets: Any) -> Any:
            pointer = context.make_array(signature.args[n])(
                context, builder, arguments[n]
            )
            return builder.gep(pointer.data, offsets)

        index = arguments[1].type
        starts = []
        for n in range(LANES):
            number = builder.load(element(3, builder.add(arguments[4], index(n))))
            start = element(2, builder.mul(number, index(2 * LANES)))
            starts.append(builder.bitcast(start, quarter.as_pointer()))
        out = _parts(context, builder, signature, arguments)[0]
        for part, half in np.ndindex(2, 2):
            # Loading halves leaves only squares of four, whose shuffles are fast.
            at = [builder.gep(start, [index(2 * part + half)]) for start in starts]
            fours = [builder.load(each, align=4, typ=quarter) for each in at]
            square = [
                shuffle(builder, fours[n], fours[n + 4], np.arange(8)) for n in range(4)
            ]
            for n, column in enumerate(_squares_transposed(builder, square)):
                if part and conjugate.literal_value:
                    column = builder.fneg(column)
                place = index(2 * (4 * half + n) + part)
                builder.store(column, builder.gep(out, [place]), 4)

    return types.void(target, types.intp, source, rows, types.intp, conjugate), build


def _squares_transposed(builder: Any, rows: list[Any]) -> list[Any]:
    low = np.array([0, 8, 1, 9, 4, 12, 5, 13])
    for _ in range(2):  # Two perfect shuffles.
        rows = [
            shuffle(builder, rows[n], rows[n + 2], low + up)
            for n in (0, 1)
            for up in (0, 2)
        ]
    return rows


def _define(operation: Any, other: Any, formula: Callable[..., Any]) -> None:
    @extending.type_callable(operation)
    def result(_: Any) -> Any:
        return lambda a, b: a if (a, b) == (_PLANAR, other) else None

    def with_arithmetic(builder: Any, *parts: Any) -> Any:
        def fusing(name: str) -> Any:
            return lambda a, b: getattr(builder, name)(a, b, flags=["contract"])

        return formula(*map(fusing, ("fadd", "fsub", "fmul")), *parts)

    extending.lower_builtin(operation, _PLANAR, other)(_builder(with_arithmetic))


_define(operator.add, _PLANAR, lambda add, _, __, a, b, c, d: [add(a, c), add(b, d)])
_define(operator.sub, _PLANAR, lambda _, sub, __, a, b, c, d: [sub(a, c), sub(b, d)])
_define(operator.mul, _REAL, lambda _, __, mul, a, b, c: [mul(a, c), mul(b, c)])
_define(
    operator.mul,
    _PLANAR,
    lambda add, sub, mul, a, b, c, d: [
        sub(mul(a, c), mul(b, d)),
        add(mul(a, d), mul(b, c)),
    ],
)
