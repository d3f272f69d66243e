"""Power from voltages."""

import numpy as np

from .jit import jit

__all__ = ["detect"]


@jit
def detect(spectra: np.ndarray, first: int, average: int, out: np.ndarray) -> None:
    """Add ``|spectra[t]|² / average``, over inputs, to ``out[(first + t) // average]``."""
    share = np.float32(1 / average)
    for t in range(len(spectra)):
        row = out[(first + t) // average]
        for i in range(spectra.shape[1]):
            for k in range(len(row)):
                value = spectra[t, i, k]
                row[k] += share * (value.real * value.real + value.imag * value.imag)
