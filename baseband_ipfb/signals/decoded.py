"""A recording's own spectra, as a signal."""

import numpy as np

from ..kernels.scratch import Scratch
from ..recording.picking import picked
from ..recording.recording import Recording
from .signal import Signal
from .threads import BLOCK_BYTES

__all__ = ["Decoded"]


class Decoded(Signal):
    """The spectra of a recording, whose sample is ``flattened[index]``."""

    fill_value = np.nan

    def __init__(
        self, whole: Recording, index: np.ndarray, workers: int | None
    ) -> None:
        self.recording = picked(whole, index)
        super().__init__(self.recording.description, workers)
        self._everything = tuple(
            map(np.arange, (self.description.ninput, index.shape[-1]))
        )
        # All inputs may have to be read, even if few are decoded.
        self.block = max(1, BLOCK_BYTES // whole.description.sample_bytes)

    def compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        decode = self.recording.fetch(start, start + len(out), *self._everything)
        decode(start, out.reshape(len(out), self.description.ninput, -1))
        if not np.isnan(self.fill_value):
            out[np.isnan(out)] = self.fill_value

    def lost(self, first: int, last: int) -> np.ndarray:
        return self.recording.lost(first, last, *self._everything)

    def close(self) -> None:
        super().close()
        if self.recording.close:
            self.recording.close()
