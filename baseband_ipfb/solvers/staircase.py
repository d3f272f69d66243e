"""The expected values of a dump's channels, just beyond their ends.

In a dump that follows a sweep, each channel begins later than the one before. So at any time
only a run of channels is there. The channel beside that run shares the sky at one edge with it,
and all others are expected to be zero. A solver that is given those expectations leaves the
missing channels out. Given zeros, it would amplify the noise at the edges.
"""

from functools import lru_cache
from itertools import product

import numpy as np

from ..kernels.prediction import predict
from .block import Bank
from .coloured import channel_gains
from .sub_band import SubBandRows

#: The most channels from which one is predicted. Measured: all would lower the error by 6%.
PREDICTORS = 2
#: The spectra to either side that a prediction hears. Measured: more change its error by 1%.
REACH = 4
#: Fine frequencies at which its filter is worked out, which is ample for that reach.
FREQUENCIES = 64


def extend_ends(
    bank: Bank,
    rows: SubBandRows,
    spans: np.ndarray,
    present: np.ndarray,
) -> None:
    """Give rows their expected values wherever they lack data and the next row has some.

    Parameters
    ----------
    rows : SubBandRows
        Its values are changed in place. Spectrum t lies at t modulo their number.
    spans, present : int ndarray, shape (2, nrow)
        The first and last spectra that each row stands for, and those that were recorded.
    """
    length = int(np.ptp(spans, axis=0).max())
    used = np.append(rows.sky.signal > 0, False)  # The last also serves as number −1.
    weight = (rows.weight * rows.sky.clipping_gain).astype(np.complex64)
    phi = round(rows.sky.phi, 2)
    (starts, stops), (firsts, lasts) = spans.tolist(), present.tolist()
    for row, side in product(np.flatnonzero(used).tolist(), (-1, 1)):
        if not used[beside := row + side]:
            continue
        for lo, hi in (starts[row], firsts[row]), (lasts[row], stops[row]):
            lo, hi = max(lo, firsts[beside]), min(hi, lasts[beside])
            if lo >= hi:
                continue
            sources = []
            for k in range(beside, beside + side * PREDICTORS, side):
                if not (used[k] and firsts[k] <= (lo + hi) // 2 < lasts[k]):
                    break
                sources.append(k)
            taps = _predictor(bank, phi, side, len(sources))
            taps = taps * (weight[sources] / weight[row])[:, None]
            predict(rows.values, length, row, np.array(sources), taps, lo, hi)


@lru_cache(maxsize=32)
def _predictor(bank: Bank, phi: float, side: int, count: int) -> np.ndarray:
    """Return the taps, ``(count, 2·REACH + 1)``, that predict a channel of a white sky.

    They are for the ``count`` channels below it, or above if ``side`` is 1, nearest first.
    """
    below, above = channel_gains(bank.taps, 1, np.arange(FREQUENCIES) / FREQUENCIES)
    # The covariance of a channel with the next one to that side, at each fine frequency.
    shared = below * above.conj() if side < 0 else above * below.conj()
    power = abs(below) ** 2 + abs(above) ** 2 + phi**2
    next_one = np.eye(count, k=1) * shared[:, None, None]
    covariance = np.eye(count) * power[:, None, None] + next_one
    covariance += next_one.conj().swapaxes(1, 2)
    impulse = np.fft.ifft(shared * np.linalg.inv(covariance)[:, 0].T)
    return np.ascontiguousarray(
        impulse[:, REACH - np.arange(2 * REACH + 1)], np.complex64
    )
