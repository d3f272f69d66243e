"""Spectra that are already decoded: arrays, and any stream with baseband's protocol."""

import threading
from fractions import Fraction
from typing import Any
from weakref import WeakKeyDictionary

import astropy.units as u
import numpy as np

from .. import clock
from .base import Decoder, Recording

__all__ = ["ArrayRecording", "StreamRecording", "borrow", "require_stream"]

# Reads move a stream's pointer, and one stream may feed several of ours.
_LOCKS: WeakKeyDictionary[Any, threading.Lock] = WeakKeyDictionary()


def require_stream(ih: Any) -> None:
    """Raise unless ``ih`` can be read as a stream."""
    needed = ("shape", "dtype", "sample_rate", "start_time", "seek", "tell", "read")
    if lacks := [name for name in needed if not hasattr(ih, name)]:
        raise TypeError(
            f"Expected a stream, such as baseband.open(name, 'rs') gives, but this "
            f"{type(ih).__name__} has no {', '.join(lacks)}."
        )


def borrow(
    ih: Any, start: int, count: int, fill_value: float | None = None
) -> np.ndarray:
    """Read from someone else's stream, from any thread, and leave it as it was."""
    if hasattr(ih, "_take"):  # Ours need no pointer.
        return ih._take(start, start + count)
    with _LOCKS.setdefault(ih, threading.Lock()):
        offset, usual = ih.tell(), vars(ih).get("_fill_value")
        # Baseband has no mask, and no public way to change its fill value.
        swap = fill_value is not None and usual is not None
        try:
            if swap:
                ih._fill_value = fill_value
            ih.seek(start)
            return ih.read(count)
        finally:
            if swap:
                ih._fill_value = usual
            ih.seek(offset)


class ArrayRecording(Recording):
    """An array of shape ``(time, ..., channel)``. Masked values are missing."""

    format = name = "array"
    start = Fraction(0)
    factor: complex = 1

    def __init__(self, spectra: Any, rate: Fraction) -> None:
        self.source, self.rate = spectra, rate
        shape, dtype = tuple(spectra.shape), np.dtype(spectra.dtype)
        if dtype.kind != "c" or len(shape) < 2 or 0 in shape:
            raise ValueError(
                f"{self.name}: the data are {dtype} with shape {shape}; spectra must be "
                "complex, with shape (time, ..., channel), and not empty."
            )
        self.length, self.input_shape, self.nchan = shape[0], shape[1:-1], shape[-1]

    def _spectra(self, start: int, stop: int) -> np.ndarray:
        return np.ma.filled(self.source[start:stop], np.nan)

    def _fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        data = self._spectra(start, stop).reshape(stop - start, -1)
        index = inputs[:, None] * self.nchan + columns
        everything = np.array_equal(index.ravel(), np.arange(data.shape[1]))

        def decode(t: int, out: np.ndarray) -> None:
            rows = data[t - start :][: len(out)]
            out[...] = rows.reshape(out.shape) if everything else rows[:, index]
            if self.factor != 1:
                out *= np.complex64(self.factor)

        return decode


class StreamRecording(ArrayRecording):
    """A channelized stream. `sky` has the frequency and sideband of every element."""

    format = "stream"

    def __init__(self, ih: Any, rate: Fraction | None) -> None:
        require_stream(ih)
        self.name = str(getattr(ih, "name", None) or type(ih).__name__)
        super().__init__(ih, rate or clock.rate_of("sample_rate", ih.sample_rate))
        self.start = getattr(ih, "_start", None) or clock.from_time(
            ih.start_time, self.rate
        )
        self.bps, self.header0 = getattr(ih, "bps", 32), getattr(ih, "header0", None)
        self.paths = getattr(ih, "_paths", ())
        self.sky = None
        if getattr(ih, "frequency", None) is not None:
            sky = np.broadcast_arrays(ih.frequency.to_value(u.Hz), ih.sideband)
            self.sky = [np.broadcast_to(values, ih.shape[1:]).ravel() for values in sky]
        labels = getattr(ih, "polarization", None)
        self.labels = (
            None if labels is None else np.broadcast_to(labels, ih.shape[1:]).ravel()
        )

    def _spectra(self, start: int, stop: int) -> np.ndarray:
        return borrow(self.source, start, stop - start, np.nan)
