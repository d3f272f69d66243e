"""Where losses fall once a recording's spectra are cut anew, in time or in frequency."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csc_array

#: ``report(first, last)`` gives shares of loss or error for those frames, time first.
Report = Callable[[int, int], np.ndarray]
#: Frames under the windows that are averaged at a time.
MOST_WEIGHTS = 1 << 22
#: Frames that are reported on at a time, perhaps for each of their channels.
MOST_FRAMES = 1 << 13


def in_ranges(
    lost: np.ndarray, centres: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Average losses by bin, on the last axis, over each range from ``low`` to ``high``.

    The ranges and the bins' ``centres`` are in units of a bin's width.
    """
    from scipy.sparse import csr_array

    order = np.argsort(centres)
    spanned = np.arange(math.ceil((high - low).max()) + 1)
    places = np.searchsorted(centres[order], low - 0.5)[:, None] + spanned
    bins = order[np.minimum(places, len(order) - 1)]
    top = np.minimum(centres[bins] + 0.5, high[:, None])
    bottom = np.maximum(centres[bins] - 0.5, low[:, None])
    overlap = (top - bottom).clip(0) * (places < len(order))
    overlap /= overlap.sum(1, keepdims=True).clip(1e-30)
    rows = np.arange(len(low)).repeat(len(spanned))
    entries = overlap.astype(np.float32).ravel(), (rows, bins.ravel())
    weights = csr_array(entries, (len(low), len(centres)))
    return (lost.reshape(-1, len(centres)) @ weights.T).reshape(*lost.shape[:-1], -1)


def windowed(
    report: Report,
    length: int,
    step: Fraction,
    window: np.ndarray,
    first: Fraction | int,
    last: Fraction | int,
) -> np.ndarray:
    """Average a report on ``length`` frames over the window of each of these spectra.

    Spectrum t, which need not be whole, begins at frame ``t·step``. ``window`` is
    ``(ntap, any)``.
    """
    span = step * len(window)
    count = int(last - first)
    if count > max(MOST_WEIGHTS // span, 1):
        middle = first + count // 2
        halves = (first, middle), (middle, last)
        return np.concatenate(
            [windowed(report, length, step, window, *each) for each in halves]
        )
    base = max(math.floor(first * step), 0)
    top = min(math.ceil((last - 1) * step + span), length)
    out = weights = None
    for lo in range(base, max(top, base + 1), MOST_FRAMES):
        values = report(lo, min(lo + MOST_FRAMES, top))
        if out is None:
            out = np.zeros((count, *values.shape[1:]), np.float32)
        if values.any():
            if weights is None:
                start = float(first * step - base)
                weights = _weights(start, float(step), window, count, top - base)
            part = weights[:, lo - base : lo - base + len(values)]
            sums = part @ values.reshape(len(values), -1)
            out = out + sums.reshape(-1, *values.shape[1:])
    return np.asarray(out)


def _weights(
    start: float, step: float, window: np.ndarray, count: int, frames: int
) -> "csc_array":
    """Return each frame's share in the energy of each window, ``(count, frames)``."""
    from scipy.sparse import csc_array

    span = step * len(window)
    starts = start + step * np.arange(count)[:, None]
    edges = np.floor(starts).astype(int) + np.arange(math.ceil(span) + 2)
    shares = energy_between(window, (edges - starts) / step)
    columns = edges[:, :-1].clip(0, frames - 1)
    rows = np.arange(count).repeat(columns.shape[1])
    entries = shares.ravel(), (rows, columns.ravel())
    return csc_array(entries, (count, frames))


def energy_between(window: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the shares of a window's energy between ``edges``, in taps, on their last axis."""
    energy = np.cumsum(np.append(0, window**2))
    places = np.linspace(0, len(window), len(energy))
    return np.diff(np.interp(edges, places, energy / energy[-1])).astype(np.float32)
