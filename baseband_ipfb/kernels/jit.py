"""The one set of options with which hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numba

from .cache import KernelCache
from .compiler import KernelCompiler

#: Cast for indices: unsigned ones need no wrap-around test, so loops vectorise.
unsigned: Any = numba.uint64


Function: TypeAlias = Callable[..., Any]
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "pipeline_class": KernelCompiler,
}


def jit(function: Function, **options: Any) -> Function:
    """Compile on first call, releasing the GIL and keeping NaN meaningful."""
    options = OPTIONS | {"no_cfunc_wrapper": True} | options
    compiled: Any = numba.njit(function, **options)
    compiled._cache = KernelCache(function)
    return compiled


def loop(function: Function) -> Function:
    """The same, for one that makes no array. Without reference counts it is faster."""
    return jit(function, _nrt=False)


def inner(function: Function, **options: Any) -> Function:
    """Compile a `loop` that only compiled code calls, which takes much less time."""
    bare = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    options = OPTIONS | bare | options
    return numba.njit(function, **options)


def allocating(function: Function) -> Function:
    """Compile a function that only compiled code calls, and that makes arrays."""
    return inner(function, _nrt=True)


def inlined(function: Function) -> Function:
    """The same, for a piece of a hot loop, which must never become a call."""
    return inner(function, forceinline=True)


def summing(function: Function) -> Function:
    """The same, for a loop whose sum may be taken in any fixed order."""
    return inner(function, fastmath={"contract", "reassoc"})
