"""Short vectors of float32 that compiled loops can keep in registers.

Numba vectorises only innermost loops, so a sum over taps would go through memory
once per tap. LLVM splits these vectors into whatever the processor has. They
support ``+``, ``-``, ``*`` and ``/``. Indices are flat, and are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

__all__ = ["NARROW", "WIDE", "like", "load_narrow", "load_wide", "prefetch", "store"]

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


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring a wide vector into the cache. Any index is harmless."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, cgutils.int8_t)
        int32 = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[int32] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, 4 * WIDE, 64):
            line = builder.gep(address, [int32(offset)])
            builder.call(hint, [line, int32(0), int32(2), int32(1)])

    return types.void(array, types.intp), build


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
