"""Someone else's stream, as one of ours."""

from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from .. import clock
from ..core.scratch import Scratch
from ..readers.generic import borrow, require_stream
from .base import Stream

__all__ = ["as_stream"]


def as_stream(ih: Any) -> Stream:
    """Return ``ih`` if it is ours, and otherwise a view of it."""
    return ih if isinstance(ih, Stream) else Borrowed(ih)


class Borrowed(Stream):
    """Reads a stream without moving it. Its invalid frames become NaN."""

    def __init__(self, ih: Any) -> None:
        require_stream(ih)
        rate = clock.rate_of("sample_rate", ih.sample_rate)
        dtype = np.complex64 if np.dtype(ih.dtype).kind == "c" else np.float32
        super().__init__(
            ih.shape, dtype, rate, clock.from_time(ih.start_time, rate), None
        )
        self.ih, self.header0 = ih, getattr(ih, "header0", None)
        self.name = str(getattr(ih, "name", None) or type(ih).__name__)
        self._paths = _files_under(ih)
        labels = getattr(ih, "polarization", None)
        if getattr(ih, "frequency", None) is not None:
            self._tune(ih.frequency.to_value(u.Hz), np.asarray(ih.sideband))
        if labels is not None:
            labels = np.broadcast_to(labels, ih.shape[1:])
            self._labels = labels[..., 0] if self._channelized else labels

    def _tune(self, sky: np.ndarray, sideband: np.ndarray) -> None:
        grid = np.broadcast_to(sky, self.shape[1:] or (1,))
        rows = grid.reshape(-1, grid.shape[-1])
        if np.ptp(sideband) or (rows != rows[0]).any():
            raise ValueError(
                f"{self.name}: its frequency has shape {np.shape(sky)} and its samples "
                f"{self.shape[1:]}. Frequency may vary along the last axis only, with one "
                "sideband; transpose it, or take one band at a time."
            )
        self._channelized = bool(np.ptp(rows))
        self._sky = rows[0] if self._channelized else float(rows[0, 0])
        self._sideband = int(sideband.flat[0])

    def _compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        out[...] = borrow(self.ih, start, len(out), np.nan)


def _files_under(ih: Any) -> tuple:
    """Return the files at the bottom of a chain of tasks."""
    while not hasattr(ih, "_paths") and hasattr(ih, "ih"):
        ih = ih.ih
    raw = getattr(ih, "fh_raw", None)
    names = getattr(raw, "files", None) or [
        getattr(raw, "name", getattr(raw, "filename", None))
    ]
    found = (Path(name).absolute() for name in names if isinstance(name, str | Path))
    return getattr(ih, "_paths", None) or tuple(found)
