"""Short vectors of float32 that compiled loops can keep in registers.

Numba vectorises only innermost loops, so a sum over taps would go through memory
once per tap. LLVM splits these vectors into whatever the processor has. They
support ``+``, ``-``, ``*`` and ``/``. Indices are flat, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

__all__ = [
    "NARROW",
    "WIDE",
    "Vector",
    "VectorType",
    "address",
    "alternating",
    "backwards",
    "call",
    "fence",
    "filled",
    "intrinsic",
    "like",
    "load_narrow",
    "load_wide",
    "outwards",
    "prefetch",
    "prefetch_line",
    "shuffle",
    "splat",
    "store",
    "stream",
    "swapped",
    "transform",
    "woven",
]

#: Its type exists only in compiled code.
Vector: TypeAlias = Any
#: Lanes: enough to hide the latency of one chain of sums, or of several.
WIDE, NARROW = 64, 16

# Callers leave out the first argument, which Numba's annotations do not allow for.
intrinsic: Any = extending.intrinsic


class VectorType(types.Type):
    """Numba's type for a `Vector` of this many lanes."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"ipfb_vector{width}")


@extending.register_model(VectorType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.width))


def address(context: Any, builder: Any, signature: Any, arguments: Any, to: Any) -> Any:
    """Build a pointer to the element that an intrinsic's first two arguments give."""
    kind = signature.args[0]
    if kind.layout != "C" or kind.dtype not in (types.float32, types.uint8):
        raise TypeError(f"Vectors need contiguous float32 or bytes, not {kind}.")
    # Registers that are spilled would otherwise straddle cache lines.
    builder.function.attributes.alignstack = 64
    data = context.make_array(kind)(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), to.as_pointer())


def shuffle(builder: Any, a: Any, b: Any, lanes: np.ndarray) -> Any:
    """Build a vector of these lanes of a, which those of b follow."""
    order = ir.VectorType(cgutils.int32_t, lanes.size)(lanes.ravel().tolist())
    return builder.shuffle_vector(a, b, order)


def splat(builder: Any, number: Any, width: int) -> Any:
    """Build a vector with a number in every lane."""
    blank = ir.VectorType(number.type, width)(None)
    first = builder.insert_element(blank, number, cgutils.int32_t(0))
    return shuffle(builder, first, first, np.zeros(width, int))


def call(builder: Any, name: str, *vectors: Any) -> Any:
    """Build a call to one of LLVM's functions of vectors."""
    kind = vectors[0].type
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(kind, [kind] * len(vectors)),
        f"llvm.{name}.v{kind.count}f32",
    )
    return builder.call(function, vectors)


def _loader(width: int) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.FloatType(), width)
        at = address(context, builder, signature, arguments, kind)
        return builder.load(at, align=4, typ=kind)

    return intrinsic(
        lambda _, array, index: (VectorType(width)(array, types.intp), build)
    )


#: Return ``array.flat[index : index + WIDE]``, or as far as `NARROW`.
load_wide, load_narrow = _loader(WIDE), _loader(NARROW)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Put a vector in ``array.flat``, from ``index`` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = arguments[2]
        builder.store(
            vector, address(context, builder, signature, arguments, vector.type), 4
        )

    return types.void(array, types.intp, value), build


@intrinsic
def stream(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The same, for whole cache lines, which are then not fetched first. See `fence`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        at = address(context, builder, signature, arguments, arguments[2].type)
        hint = builder.module.add_metadata([cgutils.int32_t(1)])
        builder.store(arguments[2], at, 64).set_metadata("nontemporal", hint)

    return types.void(array, types.intp, value), build


@intrinsic
def fence(_: Any) -> Any:
    """Make what was streamed visible to other threads."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.fence("seq_cst")

    return types.void(), build


@intrinsic(prefer_literal=True)
def woven(
    _: Any, array: Any, index: Any, apart: Any, count: Any, run: Any, width: Any
) -> Any:
    """Return ``width`` lanes: ``run`` in turn from each of ``count`` places, ``apart``."""
    lanes = np.arange(width.literal_value).reshape(
        count.literal_value, -1, run.literal_value
    )
    piece = ir.VectorType(ir.FloatType(), lanes[0].size)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (values, at, distance), pieces = arguments[:3], []
        for _ in lanes:
            pointer = address(context, builder, signature, (values, at), piece)
            pieces.append(builder.load(pointer, align=4, typ=piece))
            at = builder.add(at, distance)
        while len(pieces) > 2:
            a, b, *pieces = pieces
            pieces.append(shuffle(builder, a, b, np.arange(2 * a.type.count)))
        return shuffle(builder, pieces[0], pieces[1], lanes.swapaxes(0, 1))

    given = array, types.intp, types.intp, count, run, width
    return VectorType(lanes.size)(*given), build


@intrinsic
def like(_: Any, vector: Any, number: Any) -> Any:
    """Return a vector of the same width that holds ``number`` in every lane."""
    return vector(vector, types.float32), lambda _, builder, __, arguments: splat(
        builder, arguments[1], vector.width
    )


@intrinsic
def filled(_: Any, number: Any) -> Any:
    """Return a narrow vector that holds ``number`` in every lane."""
    return VectorType(NARROW)(types.float32), lambda _, builder, __, arguments: splat(
        builder, arguments[0], NARROW
    )


@intrinsic
def alternating(_: Any, even: Any, odd: Any) -> Any:
    """Return a narrow vector that holds these two numbers in turn."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (splat(builder, number, 1) for number in arguments)
        return shuffle(builder, a, b, np.arange(NARROW) % 2)

    return VectorType(NARROW)(types.float32, types.float32), build


def _permutation(order: Callable[[np.ndarray], np.ndarray]) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = np.arange(signature.return_type.width).reshape(-1, 2)
        return shuffle(builder, arguments[0], arguments[0], order(pairs))

    return intrinsic(lambda _, vector: (vector(vector), build))


#: For a vector of pairs: exchange the two of each, or reverse the order of the pairs.
swapped, backwards = _permutation(np.fliplr), _permutation(np.flipud)


@intrinsic
def outwards(_: Any, vector: Any, top: Any, step: Any) -> Any:
    """Return ``step`` with the sign of each lane that reaches ``±top``, and zero for others."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, bound, size = arguments
        bits = ir.VectorType(cgutils.int32_t, vector.width)
        sign = builder.and_(builder.bitcast(value, bits), bits([-(2**31)] * bits.count))
        signed = builder.xor(builder.bitcast(size, bits), sign)
        far = builder.fcmp_ordered(">=", call(builder, "fabs", value), bound)
        return builder.bitcast(builder.select(far, signed, bits(None)), value.type)

    return vector(vector, top, step), build


def _prefetcher(lines: int) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        first = address(context, builder, signature, arguments, cgutils.int8_t)
        int32 = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[int32] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for n in range(lines):
            line = builder.gep(first, [int32(64 * n)])
            builder.call(hint, [line, int32(0), int32(2), int32(1)])

    return intrinsic(lambda _, array, index: (types.void(array, types.intp), build))


#: Start to bring a wide vector, or one cache line, into the cache. Any index is harmless.
prefetch, prefetch_line = _prefetcher(WIDE // NARROW), _prefetcher(1)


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
    @extending.type_callable(operation)
    def result(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, VectorType) and a == b else None

    @extending.lower_builtin(operation, VectorType, VectorType)
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
