"""Someone else's stream, as a signal of ours."""

from typing import Self

import numpy as np

from ..kernels.scratch import Scratch
from ..opening import foreign
from ..opening.foreign import ForeignStream
from ..runtime.runner import Runner
from .signal import Signal


class Borrowed(Signal):
    """The samples of the stream ``ih``, read without moving it. Invalid frames become NaN."""

    fill_value = np.nan

    def __init__(self, ih: ForeignStream) -> None:
        self.ih = ih
        self.description = foreign.describe(ih)

    @property
    def unfilled(self) -> Self:
        return self

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        out[...] = foreign.borrow(self.ih, start, start + len(out))
