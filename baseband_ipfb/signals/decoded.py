"""A recording's own spectra, as a signal."""

import numpy as np

from ..kernels.scratch import Scratch
from ..recording.picking import picked
from ..recording.recording import Recording
from ..runtime.runner import Runner
from .signal import BLOCK_BYTES, Signal


class Decoded(Signal):
    """The spectra of a recording, whose sample is ``flattened[index]``."""

    def __init__(self, whole: Recording, index: np.ndarray, fill_value: float) -> None:
        self.recording, self.fill_value = picked(whole, index), fill_value
        self.description = self.recording.description
        self._everything = (
            np.arange(self.description.ninput),
            np.arange(index.shape[-1]),
        )
        # All inputs may have to be read, even if few are decoded.
        self.block = max(1, BLOCK_BYTES // whole.description.sample_bytes)

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        decode = self.recording.fetch(start, start + len(out), *self._everything)
        decode(start, out.reshape(len(out), self.description.ninput, -1))
        if not np.isnan(self.fill_value):
            out[np.isnan(out)] = self.fill_value

    def lost(self, run: Runner, first: int, last: int) -> np.ndarray:
        return self.recording.lost(first, last, *self._everything)
