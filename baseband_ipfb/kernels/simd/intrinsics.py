"""The only module that speaks to LLVM. It compiles formulas on short vectors.

Numba vectorises only innermost loops, so a sum over taps would go through memory once
per tap. The vectors here stay in registers, and LLVM splits them into whatever the
processor has.

A `formula` is plain Python that runs once, while a loop that calls it is compiled. Each
operation on its arguments emits an instruction in place. A new vector operation is a
new formula elsewhere, and should need nothing new here.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partialmethod
from typing import Annotated, Any, NamedTuple, TypeAlias, get_args

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils


class VectorType(types.Type):
    """Numba's type for so many lanes of float32, or for a ``pair`` of such vectors."""

    def __init__(self, width: int, pair: bool = False) -> None:
        self.width, self.pair = width, pair
        super().__init__(f"ipfb_{'pair' if pair else 'vector'}{width}")


@extending.register_model(VectorType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        lanes = ir.VectorType(ir.FloatType(), kind.width)
        super().__init__(manager, kind, ir.ArrayType(lanes, 2) if kind.pair else lanes)


#: Annotations for formulas, beside ``int``, ``float`` (32 bits), ``complex`` and `Array`.
#: A `Vector` has any width, and one that is returned has that of the first argument.
Vector: TypeAlias = Any
Wide: TypeAlias = Annotated[Any, VectorType(64)]
Narrow: TypeAlias = Annotated[Any, VectorType(16)]
Half: TypeAlias = Annotated[Any, VectorType(8)]
Quarter: TypeAlias = Annotated[Any, VectorType(4)]
#: Real and imaginary parts, of eight lanes each. A formula returns one as a tuple.
Planar: TypeAlias = Annotated[Any, VectorType(8, pair=True)]
#: A whole number that is known when compiling.
Constant: TypeAlias = Annotated[Any, None]

_PLAIN = {
    int: types.intp,
    float: types.float32,
    complex: types.complex64,
    None: types.void,
}


def _llvm(dtype: str, count: int | None = None) -> Any:
    item = ir.FloatType() if dtype == "f4" else ir.IntType(8 * np.dtype(dtype).itemsize)
    return item if count is None else ir.VectorType(item, count)


@dataclass
class Value:
    """A number or a vector in a formula. Indexing with an array picks lanes."""

    builder: Any
    value: Any

    def _apply(self, name: str, other: "Value | int") -> "Value":
        right = other.value if isinstance(other, Value) else self.value.type(other)
        if "float" not in str(self.value.type):
            return Value(self.builder, getattr(self.builder, name)(self.value, right))
        emit = getattr(self.builder, f"f{name}")
        return Value(self.builder, emit(self.value, right, flags=["contract"]))

    __add__ = __radd__ = partialmethod(_apply, "add")
    __mul__ = __rmul__ = partialmethod(_apply, "mul")
    __sub__ = partialmethod(_apply, "sub")
    __truediv__ = partialmethod(_apply, "div")
    __and__ = partialmethod(_apply, "and_")
    __xor__ = partialmethod(_apply, "xor")

    def __neg__(self) -> "Value":
        return Value(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Value":
        return _call("fabs", self)

    def __gt__(self, other: "Value") -> "Value":
        return self._compare(">", other)

    def __ge__(self, other: "Value") -> "Value":
        return self._compare(">=", other)

    def _compare(self, how: str, other: "Value") -> "Value":
        return Value(
            self.builder, self.builder.fcmp_ordered(how, self.value, other.value)
        )

    def __len__(self) -> int:
        return self.value.type.count

    def __getitem__(self, lanes: np.ndarray) -> "Value":
        return shuffle(self, self, lanes)

    def view(self, dtype: str, count: int) -> "Value":
        """Return the same bits as ``count`` lanes of another type."""
        return Value(
            self.builder, self.builder.bitcast(self.value, _llvm(dtype, count))
        )

    def floats(self) -> "Value":
        """Convert a vector of signed integers."""
        return Value(
            self.builder, self.builder.sitofp(self.value, _llvm("f4", len(self)))
        )


class Parts(NamedTuple):
    """A ``complex`` or a `Planar` in a formula."""

    real: Value
    imag: Value


class Array:
    """A contiguous array in a formula. Indices are flat, and are not checked."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        if kind.layout != "C":
            raise TypeError(f"Vectors need a contiguous array, not {kind}.")
        self.builder, self.dtype = builder, kind.dtype
        self.data = context.make_array(kind)(context, builder, value).data
        # Registers that are spilled would otherwise straddle cache lines.
        builder.function.attributes.alignstack = 64

    def _address(self, index: Any, kind: Any) -> Any:
        if "float" in str(kind) and self.dtype not in (types.float32, types.uint8):
            raise TypeError(f"Vectors need float32 or bytes, not {self.dtype}.")
        offset = index.value if isinstance(index, Value) else cgutils.intp_t(index)
        return self.builder.bitcast(
            self.builder.gep(self.data, [offset]), kind.as_pointer()
        )

    def load(self, index: int, count: int | None, dtype: str = "f4") -> Any:
        """Return ``count`` values, or one as a number, from element ``index`` on."""
        kind = _llvm(dtype, count)
        at = self._address(index, kind)
        return Value(self.builder, self.builder.load(at, align=1, typ=kind))

    def store(self, index: int, vector: Value, streamed: bool = False) -> None:
        """Store a vector. A ``streamed`` one fills cache lines, which are not fetched."""
        at = self._address(index, vector.value.type)
        stored = self.builder.store(vector.value, at, 64 if streamed else 4)
        if streamed:
            hint = self.builder.module.add_metadata([cgutils.int32_t(1)])
            stored.set_metadata("nontemporal", hint)

    def fence(self) -> None:
        """Make what was streamed visible to other threads."""
        self.builder.fence("seq_cst")

    def prefetch(self, index: int) -> None:
        """Start to bring a cache line into the cache."""
        int32, module = cgutils.int32_t, self.builder.module
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[int32] * 3])
        hint = cgutils.get_or_insert_function(module, kind, "llvm.prefetch.p0")
        line = self._address(index, cgutils.int8_t)
        self.builder.call(hint, [line, int32(0), int32(2), int32(1)])


def shuffle(a: Value, b: Value, lanes: np.ndarray) -> Any:
    """Return these lanes of a, which those of b follow."""
    order = _llvm("i4", lanes.size)(lanes.ravel().tolist())
    return Value(a.builder, a.builder.shuffle_vector(a.value, b.value, order))


def vector_of(*numbers: Any) -> Any:
    """Return a vector of these numbers."""
    builder = numbers[0].builder
    vector = ir.VectorType(numbers[0].value.type, len(numbers))(None)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number.value, cgutils.int32_t(lane))
    return Value(builder, vector)


def where(condition: Value, a: Value, b: Value | None = None) -> Any:
    """Return the lanes of a in which a comparison holds, and for the others b's, or zero."""
    other = a.value.type(None) if b is None else b.value
    return Value(a.builder, a.builder.select(condition.value, a.value, other))


def count_true(condition: Value) -> Any:
    """Return the number of lanes in which a comparison holds."""
    builder = condition.builder
    bits = builder.bitcast(condition.value, ir.IntType(len(condition)))
    return Value(builder, builder.ctpop(builder.zext(bits, cgutils.intp_t)))


def fused(a: Value, b: Value, c: Value) -> Any:
    """Return ``a·b + c``, rounded only once."""
    return _call("fma", a, b, c)


def _call(name: str, *vectors: Value) -> Value:
    builder, kind = vectors[0].builder, vectors[0].value.type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{kind.count}f32"
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return Value(builder, builder.call(function, [each.value for each in vectors]))


def _numba_type(annotation: Any, given: Any) -> Any:
    """Return the type that an annotation fixes, or else the one that is given."""
    fixed = get_args(annotation)[1] if get_args(annotation) else _PLAIN.get(annotation)
    return given if fixed is None else fixed


def _emitter(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a formula to the form in which Numba asks for instructions."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def argument(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Literal):
                return kind.literal_value
            if isinstance(kind, types.Array):
                return Array(context, builder, kind, value)
            if kind == types.complex64 or getattr(kind, "pair", False):
                parts = cgutils.unpack_tuple(builder, value, 2)
                return Parts(*(Value(builder, part) for part in parts))
            return Value(builder, value)

        result = function(*map(argument, signature.args, values))
        if isinstance(result, tuple):
            return cgutils.pack_array(builder, [part.value for part in result])
        return None if result is None else result.value

    return emit


def formula(function: Callable[..., Any]) -> Any:
    """Make a function that compiled loops can call. Its annotations give the types."""
    *takes, gives = function.__annotations__.values()

    def typed(_: Any, *given: Any) -> Any:
        signature = _numba_type(gives, given[0])(*map(_numba_type, takes, given))
        return signature, _emitter(function)

    own = inspect.signature(function).parameters.values()
    context = inspect.Parameter("context", inspect.Parameter.POSITIONAL_ONLY)
    vars(typed)["__signature__"] = inspect.Signature([context, *own])
    return extending.intrinsic(prefer_literal=Constant in takes)(typed)


def define(operation: Any, left: Any, right: Any, function: Callable[..., Any]) -> None:
    """Give an operator a formula, for two annotations. The result has the left's type."""
    kinds = tuple(_numba_type(each, None) for each in (left, right))
    typer = extending.type_callable(operation)
    typer(lambda _: lambda a, b: a if (a, b) == kinds else None)
    extending.lower_builtin(operation, *kinds)(_emitter(function))
