"""Statistics that numpy lacks, or computes too slowly."""

import numpy as np


def column_median(values: np.ndarray) -> np.ndarray:
    """Return the median along axis 0, without NaN; 0 for a column of nothing else."""
    if not len(values):
        return np.zeros(values.shape[1:], values.dtype)
    middle = np.count_nonzero(~np.isnan(values), axis=0) // 2
    return np.nan_to_num(np.take_along_axis(np.sort(values, 0), middle[None], 0)[0])
