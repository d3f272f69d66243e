"""Someone else's stream, as a signal of ours."""

import numpy as np

from ..kernels.scratch import Scratch
from ..opening import foreign
from ..opening.foreign import ForeignStream
from ..runtime.runner import Runner
from .signal import Signal


class Borrowed(Signal):
    """Reads a stream without moving it. Its invalid frames become NaN."""

    def __init__(self, ih: ForeignStream) -> None:
        self.description, self.ih = foreign.describe(ih), ih

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        out[...] = foreign.borrow(self.ih, start, start + len(out))
