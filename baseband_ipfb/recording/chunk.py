"""A range of samples with its losses, as it passes from a signal to an encoder."""

from typing import Any, NamedTuple

import numpy as np


class Chunk(NamedTuple):
    """Samples to encode, which must not be changed."""

    #: Shape ``(n, ninput, nchan)``, with one channel for a timestream. NaN is missing.
    samples: np.ndarray
    #: The share of each recorded input that is missing, ``(n, ninput or 1, nchan or 1)``;
    #: None if there is none.
    lost: np.ndarray | None
    #: The part of that which was recorded but is unfit, as a mean for each sample, ``(n,)``.
    #: Only detected power has it.
    unfit: np.ndarray | None = None

    def count_unfit(self) -> float:
        """Return how many values' worth of data were given up."""
        if self.unfit is None:
            return 0
        return float(self.unfit.mean()) * self.samples.size

    def count_missing(self) -> float:
        """Return how many values' worth of data are lost or NaN."""
        shares: Any = 0.0 if self.lost is None else self.lost
        detected = self.unfit is not None  # Then any NaN is counted as lost already.
        if not detected and not np.isfinite(self.samples.view(np.float32).max()):
            void = ~np.isfinite(self.samples)
            shares = np.where(void.any(2, keepdims=True), void, shares)
        return (
            float(np.mean(shares, dtype=float)) * self.samples.size - self.count_unfit()
        )
