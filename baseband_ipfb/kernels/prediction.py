"""Predicting part of one row from other rows, on a circle."""

import numpy as np

from .jit import loop

#: Values that are summed at a time, so that they stay in the cache; for speed only.
RUN = 1024


@loop
def predict(
    values: np.ndarray,
    length: int,
    row: int,
    sources: np.ndarray,
    taps: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Set ``values[row, t] = Σ taps[n, k] · values[sources[n], t + k − reach]``.

    That is for t from ``start`` to ``stop``. All times are taken modulo ``length``. ``values``
    and ``taps``, ``(len(sources), 2·reach + 1)``, are complex64.
    """
    reach = taps.shape[1] // 2
    while start < stop:
        out = values[row, start % length :]
        count = min(stop - start, length - start % length, RUN)
        for j in range(count):
            out[j] = 0
        for n in range(len(sources)):
            for k in range(taps.shape[1]):
                tap, done = taps[n, k], 0
                while done < count:
                    at = (start + done + k - reach) % length
                    source, sums = values[sources[n], at:], out[done:]
                    run = min(count - done, length - at)
                    for j in range(run):
                        sums[j] += tap * source[j]
                    done += run
        start += count
