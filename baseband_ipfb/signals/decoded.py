"""A recording's own spectra, as a signal."""

from typing import Self

import numpy as np

from ..kernels.scratch import Scratch
from ..recording.picking import picked
from ..recording.recording import Recording
from ..runtime.runner import Runner
from .losses import Detail, LossReport
from .signal import BLOCK_BYTES, Signal


class Decoded(Signal):
    """Some inputs and channels of a recording, as they were stored.

    Parameters
    ----------
    index : int ndarray, shape (..., nchan)
        For each value of a sample, its place in a flattened spectrum of ``whole``.
    fill_value : float
        What missing values read as.
    """

    def __init__(self, whole: Recording, index: np.ndarray, fill_value: float) -> None:
        self.recording = picked(whole, index)
        self.description = self.recording.description
        self.fill_value = fill_value
        #: All inputs and channels of `recording`, as its methods take them.
        self.everything = np.arange(self.description.ninput), np.arange(index.shape[-1])
        # All inputs may have to be read, even if few are decoded.
        self.block = max(1, BLOCK_BYTES // whole.description.sample_bytes)

    @property
    def unfilled(self) -> Self:
        return self.filled_with(np.nan)

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        decode = self.recording.fetch(start, start + len(out), *self.everything)
        decode(start, out.reshape(len(out), self.description.ninput, -1))
        if not np.isnan(self.fill_value):
            out[np.isnan(out)] = self.fill_value

    def loss(self, run: Runner, start: int, stop: int, detail: Detail) -> LossReport:
        """Report by input only, since NaN shows which channels are lost."""
        return LossReport(self.recording.lost(start, stop, *self.everything)[..., None])
