"""Which complex values are missing."""

import numpy as np

#: Two true booleans, side by side.
BOTH = 0x0101


def not_finite(values: np.ndarray) -> np.ndarray:
    """Return ``~np.isfinite`` of complex64 values, in a fraction of numpy's time.

    Their last axis must be contiguous.
    """
    return np.isfinite(values.view(np.float32)).view(np.uint16) != BOTH
