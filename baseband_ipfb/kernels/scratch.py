"""Buffers that one thread reuses from block to block."""

import math

import numpy as np
from numpy.typing import DTypeLike

TILE_BYTES = 1 << 19
BATCH_BYTES = 1 << 21
SLACK = 256


def tile_rows(row_bytes: int, least: int = 1) -> int:
    """Return how many rows make a tile that stays in a core's cache."""
    return max(least, TILE_BYTES // row_bytes)


def batch_rows(row_bytes: int, least: int = 1) -> int:
    """Return how many rows stay in the shared cache, and keep a compiled loop busy for a while.

    Threads wait for each other whenever they return to Python, so calls must not be too short.
    """
    return max(least, BATCH_BYTES // row_bytes)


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
        #: For each name, the bytes, and the array that was last made of them.
        self._buffers: dict[str, tuple[np.ndarray | None, np.ndarray]] = {}

    def array(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """Return an uninitialised array, valid until ``name`` is next asked for."""
        memory, array = self._buffers.pop(name, (None, None))
        if (
            memory is None
            or array is None
            or array.shape != shape
            or array.dtype != dtype
        ):
            size = math.prod(shape) * np.dtype(dtype).itemsize
            if memory is None or memory.size < size:
                memory = array = None  # Never hold the old and the new at once.
                memory = aligned((size,), np.uint8)
            array = memory[:size].view(dtype).reshape(shape)
        self._buffers[name] = memory, array
        return array
