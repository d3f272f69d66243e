"""Spectra that are already decoded: arrays, and whatever else gives rows of them."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from .description import Description
from .recording import ALL, Decoder, Fetch, Recording

#: Adjacent channels are copied as a slice from this many on; for speed only.
LEAST_RUN = 16


def require_spectra(name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Raise unless data of this shape and type can be spectra."""
    if dtype.kind != "c" or len(shape) < 2 or 0 in shape:
        raise ValueError(
            f"{name}: the data are {dtype} with shape {shape}; spectra must be "
            "complex, with shape (time, ..., channel), and not empty."
        )


def from_array(spectra: np.ndarray, rate: Fraction) -> Recording:
    """Wrap an array of shape ``(time, ..., channel)``. Masked values are missing."""
    require_spectra("array", spectra.shape, spectra.dtype)
    description = Description(
        name="array",
        format="array",
        length=len(spectra),
        input_shape=spectra.shape[1:-1],
        nchan=spectra.shape[-1],
        rate=rate,
        start=Fraction(0),
    )
    return from_rows(description, partial(_filled, spectra))


def from_rows(
    description: Description, take: Callable[[int, int], np.ndarray]
) -> Recording:
    """Wrap ``take(start, stop)``, which returns those spectra as an array."""
    return Recording(description, Rows(take, description.width).fetch)


def scaled(fetch: Fetch, factor: complex, offset: complex = 0) -> Fetch:
    """Return a fetch whose values are multiplied by a factor, and then offset."""
    if factor == 1 and not offset:
        return fetch
    return Scaled(fetch, np.complex64(factor), np.complex64(offset)).fetch


def _filled(spectra: np.ndarray, start: int, stop: int) -> np.ndarray:
    return np.ma.filled(spectra[start:stop], np.nan)


@dataclass(frozen=True, eq=False)
class Rows:
    take: Callable[[int, int], np.ndarray]
    nchan: int

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        data = self.take(start, stop).reshape(stop - start, -1)
        index = inputs[:, None] * self.nchan + columns
        everything = np.array_equal(index.ravel(), np.arange(data.shape[1]))
        adjacent = bool((np.diff(columns) == 1).all()) and len(columns) >= LEAST_RUN

        def decode(t: int, out: np.ndarray, which: slice = ALL) -> None:
            rows = data[t - start :][: len(out)]
            if everything:
                out[...] = rows.reshape(len(out), *index.shape)[:, which]
            elif adjacent:
                for i, first in enumerate(index[which, 0].tolist()):
                    out[:, i] = rows[:, first : first + len(columns)]
            else:
                out[...] = rows.take(index[which], 1)

        return decode


@dataclass(frozen=True, eq=False)
class Scaled:
    unscaled: Fetch
    factor: np.complex64
    offset: np.complex64

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        inner = self.unscaled(start, stop, inputs, columns)

        def decode(t: int, out: np.ndarray, which: slice = ALL) -> None:
            inner(t, out, which)
            out *= self.factor
            if self.offset:
                out += self.offset

        return decode
