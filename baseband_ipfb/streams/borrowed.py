"""Someone else's stream, as a signal of ours."""

import numpy as np

from ..formats import foreign
from ..formats.foreign import ForeignStream
from ..kernels.scratch import Scratch
from .signal import Signal
from .stream import Stream

__all__ = ["as_signal"]


def as_signal(ih: Stream | ForeignStream) -> Signal:
    """Return the signal under one of our streams, or a view of any other stream."""
    return ih.signal if isinstance(ih, Stream) else Borrowed(ih)


class Borrowed(Signal):
    """Reads a stream without moving it. Its invalid frames become NaN."""

    def __init__(self, ih: ForeignStream) -> None:
        super().__init__(foreign.describe(ih), None)
        self.ih = ih

    def compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        out[...] = foreign.borrow(self.ih, start, start + len(out))
