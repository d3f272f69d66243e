"""The one set of options with which hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba

__all__ = ["jit", "unsigned"]

#: Cast for indices: unsigned ones need no wrap-around test, so loops vectorise.
unsigned: Any = numba.uint64


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, releasing the GIL and keeping NaN meaningful."""
    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Numba found nowhere to write its cache.
        return numba.njit(function, **options)
