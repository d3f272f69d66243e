"""Power from voltages."""

import numpy as np

from .jit import jit

__all__ = ["detect"]


@jit
def detect(spectra: np.ndarray, first: int, average: int, out: np.ndarray) -> None:
    """Average ``|spectra[t]|²``, summed over inputs, into ``out[(first + t) // average]``."""
    share = np.float32(1 / average)
    for t in range(len(spectra)):
        row = out[(first + t) // average]
        if (first + t) % average == 0:
            row[:] = 0
        for i in range(spectra.shape[1]):
            parts = spectra[t, i].view(np.float32)
            for k in range(len(row)):
                re, im = parts[2 * k], parts[2 * k + 1]
                row[k] += share * (re * re + im * im)
