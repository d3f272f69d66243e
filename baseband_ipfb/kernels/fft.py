"""FFTW's transforms, in a form that compiled loops can call without the GIL.

pyFFTW supplies the library, but its plans can only be run from Python. So plans are
made through the library's C interface, and scipy stands in where that is hidden.
The usual lengths are faster with `.rows`; these plans serve the rest.
"""

import ctypes
import threading
from collections.abc import Callable
from ctypes import c_char_p, c_int, c_void_p
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

__all__ = ["Plan", "plan", "run"]

#: A measured plan would depend on timing, and the rounding with it.
ESTIMATE = 1 << 6
#: ``execute(handle, source, target)``
EXECUTE = ctypes.CFUNCTYPE(None, c_void_p, c_void_p, c_void_p)

_PLANNING = threading.Lock()
_STAND_INS: list[Callable] = []  # Keeps the callbacks alive.


class Plan(NamedTuple):
    """The address of a function of type `EXECUTE`, and its first argument."""

    function: int
    handle: int


def run(plan: Plan, source: np.ndarray, target: np.ndarray) -> None:
    """Transform one aligned array into another. Compiled loops use `.vector.transform`."""
    EXECUTE(plan.function)(plan.handle, source.ctypes.data, target.ctypes.data)


@cache
def plan(rows: int, length: int, sign: int, real: bool = False) -> Plan:
    """Plan unnormalised complex64 FFTs of the rows of an array, with this exponent sign.

    If ``real``, the rows are float32, the sign is −1, and the bins end at Nyquist.
    Any thread may run a plan, on any arrays that start on a cache line.
    """
    fftw = _library()
    if fftw is None:
        return _stand_in(rows, length, sign, real)
    # An estimated plan looks only at the alignment of its arrays, and whether they differ.
    source = (c_void_p(64), None, 1, length)
    target = (
        c_void_p(64 + 64 * rows * length),
        None,
        1,
        length // 2 + 1 if real else length,
    )
    problem = (1, (c_int * 1)(length), rows, *source, *target)
    with _PLANNING:
        # What other code has measured would change the plan, so it is put aside.
        wisdom = c_void_p(fftw.fftwf_export_wisdom_to_string())
        fftw.fftwf_forget_wisdom()
        if hasattr(fftw, "fftwf_plan_with_nthreads"):
            fftw.fftwf_init_threads()
            fftw.fftwf_plan_with_nthreads(1)
        if real:
            handle = fftw.fftwf_plan_many_dft_r2c(*problem, ESTIMATE)
        else:
            handle = fftw.fftwf_plan_many_dft(*problem, sign, ESTIMATE)
        fftw.fftwf_import_wisdom_from_string(ctypes.cast(wisdom, c_char_p))
        fftw.fftwf_free(wisdom)
    return Plan(
        _address(fftw.fftwf_execute_dft_r2c if real else fftw.fftwf_execute_dft), handle
    )


@cache
def _library() -> ctypes.PyDLL | None:
    """Return FFTW as pyFFTW links it, without the slow import of that package."""
    package = find_spec("pyfftw")
    module = package and PathFinder.find_spec(
        "pyfftw", package.submodule_search_locations
    )
    try:
        fftw = ctypes.PyDLL(module.origin if module else "")
        fftw.fftwf_plan_many_dft.restype = c_void_p
        fftw.fftwf_plan_many_dft_r2c.restype = c_void_p
        fftw.fftwf_export_wisdom_to_string.restype = c_void_p
    except (OSError, AttributeError):
        return None
    return fftw


def _stand_in(rows: int, length: int, sign: int, real: bool) -> Plan:
    import scipy.fft

    def view(address: int, count: int, dtype: str) -> np.ndarray:
        memory = ctypes.c_char * (rows * count * np.dtype(dtype).itemsize)
        return np.frombuffer(memoryview(memory.from_address(address)), dtype).reshape(
            rows, count
        )

    def execute(handle: int, source: int, target: int) -> None:
        x = view(source, length, "f4" if real else "c8")
        if sign > 0:
            bins = scipy.fft.ifft(x, norm="forward")
        else:
            bins = scipy.fft.rfft(x) if real else scipy.fft.fft(x)
        view(target, bins.shape[1], "c8")[...] = bins

    _STAND_INS.append(EXECUTE(execute))
    return Plan(_address(_STAND_INS[-1]), 0)


def _address(function: Callable) -> int:
    return ctypes.cast(function, c_void_p).value or 0  # type: ignore[arg-type]
