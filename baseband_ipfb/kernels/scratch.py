"""Buffers and FFT plans that one thread reuses from block to block."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

__all__ = ["Scratch", "aligned", "fast_length", "tile_rows"]

TILE_BYTES = 1 << 19


def tile_rows(row_bytes: int, least: int = 1) -> int:
    """Return how many rows make a tile that stays in a core's cache."""
    return max(least, TILE_BYTES // row_bytes)


def fast_length(least: int) -> int:
    """Return the first even length from ``least`` with no prime factor above 5."""
    from scipy.fft import next_fast_len

    return 2 * next_fast_len(-(-least // 2), real=True)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an empty array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


class Scratch:
    """Work space for one thread: fresh memory costs more than the arithmetic."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}
        self._plans: dict[tuple, Any] = {}

    def array(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """Return an uninitialised array, valid until ``name`` is next asked for."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)  # Never hold the old and the new at once.
            self._buffers[name] = aligned((size,), np.uint8)
        return self._buffers[name][:size].view(dtype).reshape(shape)

    def real_fft(self, shape: tuple[int, ...]) -> Any:
        """Return a plan, as `fft` does, from float32 to frequencies up to Nyquist."""
        if shape not in self._plans:
            import pyfftw

            bins = aligned((*shape[:-1], shape[-1] // 2 + 1), np.complex64)
            self._plans[shape] = pyfftw.FFTW(
                aligned(shape, np.float32), bins, axes=(-1,), flags=("FFTW_ESTIMATE",)
            )
        return self._plans[shape]

    def fft(self, shape: tuple[int, ...], sign: int) -> Any:
        """Return a plan for an unnormalised complex64 FFT with this exponent sign.

        Fill its ``input_array``, call ``execute()`` and read ``output_array``.
        """
        key = (shape, sign)
        if key not in self._plans:
            import pyfftw

            source = aligned(shape, np.complex64)
            source[...] = 0
            self._plans[key] = pyfftw.FFTW(
                source,
                aligned(shape, np.complex64),
                axes=(-1,),
                direction="FFTW_BACKWARD" if sign > 0 else "FFTW_FORWARD",
                # A measured plan would depend on timing, and the rounding with it.
                flags=("FFTW_ESTIMATE",),
            )
        return self._plans[key]
