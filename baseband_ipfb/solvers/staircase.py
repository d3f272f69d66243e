"""The expected values of a dump's channels, just beyond their ends.

In a dump that follows a sweep, each channel begins later than the one before. So at any time
only a run of channels is there. The channel beside that run shares the sky at one edge with it,
and all others are expected to be zero. A solver that is given those expectations leaves the
missing channels out. Given zeros, it would amplify the noise at the edges.
"""

from functools import lru_cache
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .block import Bank
from .coloured import channel_gains
from .sub_band import SubBandRows

#: The most channels from which one is predicted. Measured: all would lower the error by 6%.
PREDICTORS = 2
#: The spectra to either side that the prediction hears, and those in one of its transforms.
REACH, TRANSFORM = 12, 256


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
    values = rows.values[:, : np.ptp(spans, axis=0).max()]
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
            gains = _predictor(bank, phi, side, len(sources))
            gains = gains * (weight[sources] / weight[row])[:, None]
            expected = _filtered(values, sources, gains, lo, hi)
            for own, place in _unwrapped(lo, hi, values.shape[1]):
                values[row, place] = expected[own]


def _unwrapped(lo: int, hi: int, length: int) -> list[tuple[slice, slice]]:
    """Return the runs of a range of spectra: their places in it, and on a circle of this length."""
    runs = []
    for offset in range(lo - lo % length, hi, length):
        first, last = max(lo, offset), min(hi, offset + length)
        runs.append(
            (slice(first - lo, last - lo), slice(first - offset, last - offset))
        )
    return runs


def _filtered(
    values: np.ndarray, rows: list[int], gains: np.ndarray, lo: int, hi: int
) -> np.ndarray:
    """Return the sum of some rows from spectrum ``lo`` to ``hi``, each filtered by its gains."""
    hop = TRANSFORM - 2 * REACH
    count = -(-(hi - lo) // hop) * hop + 2 * REACH
    series = np.empty((len(rows), count), np.complex64)
    for own, place in _unwrapped(lo - REACH, lo - REACH + count, values.shape[1]):
        series[:, own] = values[rows, place]
    spectra = fft.fft(sliding_window_view(series, TRANSFORM, 1)[:, ::hop])
    spectra *= gains[:, None]
    total = fft.ifft(spectra.sum(0), overwrite_x=True)
    return np.asarray(total[:, REACH:-REACH].ravel())


@lru_cache(maxsize=32)
def _predictor(bank: Bank, phi: float, side: int, count: int) -> np.ndarray:
    """Return the gains, ``(count, TRANSFORM)``, that predict a channel of a white sky.

    They are for the ``count`` channels below it, or above if ``side`` is 1, nearest first.
    """
    below, above = channel_gains(bank.taps, 1, np.arange(TRANSFORM) / TRANSFORM)
    # The covariance of a channel with the next one to that side, at each fine frequency.
    shared = below * above.conj() if side < 0 else above * below.conj()
    power = abs(below) ** 2 + abs(above) ** 2 + phi**2
    next_one = np.eye(count, k=1) * shared[:, None, None]
    covariance = np.eye(count) * power[:, None, None] + next_one
    covariance += next_one.conj().swapaxes(1, 2)
    return np.asarray(shared * np.linalg.inv(covariance)[:, 0].T, np.complex64)
