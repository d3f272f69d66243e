"""Short vectors of float32 that compiled loops can keep in registers.

Numba vectorises only innermost loops, so a sum over taps would go through memory
once per tap. LLVM splits these vectors into whatever the processor has. They
support ``+``, ``-``, ``*`` and ``/``. Indices are flat, and are not checked.
"""

import operator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

__all__ = [
    "NARROW",
    "WIDE",
    "Vector",
    "like",
    "load_narrow",
    "load_wide",
    "mirror",
    "prefetch",
    "prefetch_line",
    "store",
    "transform",
    "transposed",
    "unweave",
    "weave",
]

#: Its type exists only in compiled code.
Vector: TypeAlias = Any
#: Lanes: enough to hide the latency of one chain of sums, or of several.
WIDE, NARROW = 64, 16

# Callers leave out the first argument, which Numba's annotations do not allow for.
intrinsic: Any = extending.intrinsic


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"ipfb_vector{width}")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.width))


def _address(
    context: Any, builder: Any, signature: Any, arguments: Any, to: Any
) -> Any:
    kind = signature.args[0]
    if (kind.dtype, kind.layout) != (types.float32, "C"):
        raise TypeError(f"Vectors need contiguous float32, not {kind}.")
    data = context.make_array(kind)(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), to.as_pointer())


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.get_value_type(signature.return_type)
    return builder.load(
        _address(context, builder, signature, arguments, vector), align=4, typ=vector
    )


@intrinsic
def load_wide(_: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index : index + WIDE]``."""
    return _Vector(WIDE)(array, types.intp), _load


@intrinsic
def load_narrow(_: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index : index + NARROW]``."""
    return _Vector(NARROW)(array, types.intp), _load


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Put a vector in ``array.flat``, from ``index`` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = arguments[2]
        builder.store(
            vector, _address(context, builder, signature, arguments, vector.type), 4
        )

    return types.void(array, types.intp, value), build


@intrinsic
def like(_: Any, vector: Any, number: Any) -> Any:
    """Return a vector of the same width that holds ``number`` in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(*arguments, cgutils.int32_t(0))
        zeros = ir.VectorType(cgutils.int32_t, vector.width)(None)
        return builder.shuffle_vector(first, first, zeros)

    return vector(vector, types.float32), build


def _prefetcher(floats: int) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, cgutils.int8_t)
        int32 = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[int32] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, 4 * floats, 64):
            line = builder.gep(address, [int32(offset)])
            builder.call(hint, [line, int32(0), int32(2), int32(1)])

    return intrinsic(lambda _, array, index: (types.void(array, types.intp), build))


#: Start to bring a wide vector, or one cache line, into the cache. Any index is harmless.
prefetch, prefetch_line = _prefetcher(WIDE), _prefetcher(NARROW)


def _shuffle(builder: Any, a: Any, b: Any, lanes: np.ndarray) -> Any:
    order = ir.VectorType(cgutils.int32_t, lanes.size)(lanes.ravel().tolist())
    return builder.shuffle_vector(a, b, order)


@intrinsic
def unweave(_: Any, array: Any, index: Any) -> Any:
    """Return the real and the imaginary parts of `NARROW` pairs in ``array.flat``."""
    result = types.UniTuple(_Vector(NARROW), 2)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.FloatType(), 2 * NARROW)
        address = _address(context, builder, signature, arguments, kind)
        pairs = builder.load(address, align=4, typ=kind)
        parts = [
            _shuffle(builder, pairs, pairs, np.arange(k, 2 * NARROW, 2)) for k in (0, 1)
        ]
        return context.make_tuple(builder, result, parts)

    return result(array, types.intp), build


@intrinsic
def mirror(_: Any, a: Any, b: Any) -> Any:
    """Return the first lane of a, and then those of b from the last to the second."""
    lanes = np.append(0, np.arange(2 * a.width - 1, a.width, -1))
    return a(a, b), lambda _, builder, __, arguments: _shuffle(
        builder, arguments[0], arguments[1], lanes
    )


@intrinsic
def transposed(_: Any, tile: Any) -> Any:
    """Transpose eight narrow vectors, as a square of pairs."""
    halves = np.arange(2 * NARROW).reshape(2, 2, -1, 2).transpose(1, 2, 0, 3)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, arguments[0])
        for _ in range(3):  # Three perfect shuffles.
            rows = [
                _shuffle(builder, rows[k], rows[k + 4], lanes)
                for k in range(4)
                for lanes in halves
            ]
        return context.make_tuple(builder, tile, rows)

    return tile(tile), build


@intrinsic(prefer_literal=True)
def weave(_: Any, a: Any, b: Any, run: Any) -> Any:
    """Return a vector of twice the width, with ``run`` lanes of each in turn."""
    lanes = np.arange(2 * a.width).reshape(2, -1, run.literal_value).swapaxes(0, 1)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, arguments[0], arguments[1], lanes)

    return _Vector(2 * a.width)(a, b, run), build


@intrinsic
def transform(_: Any, plan: Any, source: Any, target: Any) -> Any:
    """Run a `.fft.Plan` from one array to another."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = cgutils.voidptr_t
        function, handle = cgutils.unpack_tuple(builder, arguments[0])
        kind = ir.FunctionType(ir.VoidType(), [pointer] * 3)
        arrays = [
            builder.bitcast(
                context.make_array(array)(context, builder, value).data, pointer
            )
            for array, value in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        execute = builder.inttoptr(function, kind.as_pointer())
        builder.call(execute, [builder.inttoptr(handle, pointer), *arrays])

    return types.void(plan, source, target), build


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return a(a, b), build

    @overload(operation, strict=False)
    def resolve(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if isinstance(a, _Vector) and a == b else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
