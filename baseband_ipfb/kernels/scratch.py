"""Buffers and FFT plans that one thread reuses from block to block."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from . import fft

__all__ = ["Scratch", "aligned", "fast_length", "tile_rows"]

TILE_BYTES = 1 << 19
SLACK = 256


def tile_rows(row_bytes: int, least: int = 1) -> int:
    """Return how many rows make a tile that stays in a core's cache."""
    return max(least, TILE_BYTES // row_bytes)


def fast_length(least: int) -> int:
    """Return the first even length from ``least`` with no prime factor above 5."""
    from scipy.fft import next_fast_len

    return 2 * next_fast_len(-(-least // 2), real=True)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an empty array that starts on a cache line.

    A wide vector may be loaded from any of its elements.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64 + SLACK, np.uint8)
    raw[size:] = 0
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


class Scratch:
    """Work space for one thread: fresh memory costs more than the arithmetic."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}
        self._transforms: dict[tuple, Transform] = {}

    def array(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """Return an uninitialised array, valid until ``name`` is next asked for."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)  # Never hold the old and the new at once.
            self._buffers[name] = aligned((size,), np.uint8)
        return self._buffers[name][:size].view(dtype).reshape(shape)

    def fft(self, shape: tuple[int, ...], sign: int, real: bool = False) -> "Transform":
        """Return an FFT along the last axis, as `.fft.plan` describes."""
        if (shape, sign, real) not in self._transforms:
            self._transforms[shape, sign, real] = Transform(shape, sign, real)
        return self._transforms[shape, sign, real]


class Transform:
    """Fill its ``input_array``, call `execute` and read ``output_array``."""

    def __init__(self, shape: tuple[int, ...], sign: int, real: bool) -> None:
        *rows, length = shape
        self._problem = math.prod(rows), length, sign, real
        self.input_array = aligned(shape, np.float32 if real else np.complex64)
        self.output_array = aligned(
            (*rows, length // 2 + 1 if real else length), np.complex64
        )
        self.input_array[...] = self.output_array[...] = 0

    @property
    def plan(self) -> fft.Plan:
        """FFTW's plan."""
        return fft.plan(*self._problem)

    @cached_property
    def _work(self) -> np.ndarray:
        return aligned((self._problem[1] // 8 + 8, 16), np.float32)

    def execute(self) -> None:
        from .simd.rows import rows, transform_rows

        count, length, sign, real = self._problem
        if real or not len((plan := rows(length)).twiddles):
            fft.run(self.plan, self.input_array, self.output_array)
            return
        source, target = (
            array.view(np.float32).reshape(count, -1)
            for array in (self.input_array, self.output_array)
        )
        transform_rows(source, sign, plan, self._work, target)
