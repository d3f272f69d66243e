"""The one account of missing data, and how it is carried to new times and frequencies."""

import math
from collections.abc import Callable
from enum import Enum, auto
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: ``report(first, last)`` gives the fractions that those frames lack, with time first.
FrameReport = Callable[[int, int], np.ndarray]
#: Frames under the windows that are averaged at a time, to bound the memory.
MOST_WEIGHTS = 1 << 22
#: Frames that are reported on at a time, perhaps for each of their channels.
MOST_FRAMES = 1 << 13
#: A value that lacks more than this fraction lacks everything, but for rounding.
ALL_LOST = 1 - 1e-5


class Detail(Enum):
    """What a `LossReport` is to tell. The cheapest that serves should be asked for."""

    #: The fraction of each input that is missing.
    INPUT = auto()
    #: That of each channel of each input. A timestream has its recording's channels.
    CHANNEL = auto()
    #: As `CHANNEL`, with the gains that correct the power of partly missing channels. Spectra
    #: that are alike may share a row.
    POWER = auto()
    #: For each input, the error power that loss and the ends add, over the signal's power.
    ERROR = auto()


class LossReport(NamedTuple):
    """The missing fractions of a range of samples, and gains for partly missing channels."""

    #: The fraction that is missing or unfit, ``(nrow, ninput, nchan)``. It has one channel
    #: if all are alike.
    lost: np.ndarray
    #: The number of samples that each row stands for, ``(nrow,)``; None for one each.
    counts: np.ndarray | None = None
    #: Some channels, and factors on their voltages, ``(any, ninput or 1, len(channels))``.
    #: They leave each value with the fraction of its usual power that was not ``lost``.
    channels: np.ndarray = np.zeros(0, int)
    gains: np.ndarray = np.zeros((0, 1, 0), np.float32)
    #: Each sample's row of ``gains``.
    gain_rows: np.ndarray = np.zeros(0, int)
    #: The part of ``lost`` that was recorded but is unfit, as a mean for each sample.
    unfit: np.ndarray = np.zeros(0)

    @classmethod
    def of_frames(cls, lost: np.ndarray, frame: int, start: int, stop: int) -> Self:
        """Return the report on a range of samples, given the rows of the frames that hold it."""
        counts = np.full(len(lost), frame)
        counts[:1] -= start % frame
        counts[-1:] -= -stop % frame
        return cls(lost, counts)

    def by_sample(self) -> np.ndarray:
        """Return ``lost`` with a row for each sample."""
        if self.counts is None:
            return self.lost
        # Encoders of timestreams go through one input or band at a time.
        return self.lost.T.repeat(self.counts, axis=2).T

    def summed(self, first: int, size: int) -> np.ndarray:
        """Return the sums of ``lost`` over each ``size`` samples, ``(n, ninput, nchan)``.

        The range begins ``first`` samples into the first sum.
        """
        from scipy.sparse import csr_array

        rows = np.arange(len(self.lost), dtype=np.int32)
        rows = rows if self.counts is None else rows.repeat(self.counts)
        limits = np.arange(-first, len(rows) + size, size).clip(0, len(rows))
        weights = csr_array((np.ones(len(rows), np.float32), rows, limits))
        weights.sum_duplicates()
        sums = weights @ self.lost.reshape(len(self.lost), -1)
        return sums.reshape(-1, *self.lost.shape[1:])

    def first_damaged(self) -> int | None:
        """Return the first sample of the range that lacks anything, if one does."""
        if not self.lost.any():
            return None
        row = int(self.lost.any((1, 2)).argmax())
        return row if self.counts is None else int(self.counts[:row].sum())

    def fill(self, samples: np.ndarray, value: float) -> None:
        """Give ``value`` to what is wholly lost in spectra, ``(n, ninput, nchan)``."""
        np.copyto(samples, value, where=self.lost > ALL_LOST)


def in_ranges(
    lost: np.ndarray, centres: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Average the losses of channels over some ranges of frequency.

    Parameters
    ----------
    lost : ndarray, shape (..., nchan)
    centres : ndarray, shape (nchan,)
        The channels' frequencies, in units of their width.
    low, high : ndarray, shape (nrange,)
        The edges of the ranges, in the same units.

    Returns
    -------
    ndarray, shape (..., nrange)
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
    report: FrameReport,
    length: int,
    step: Fraction,
    window: np.ndarray,
    first: Fraction | int,
    last: Fraction | int,
) -> np.ndarray:
    """Average a report on frames over the windows of spectra, weighted by their energy.

    Parameters
    ----------
    length : int
        The number of frames that ``report`` knows.
    step : Fraction
        Frames per spectrum. Spectrum t, which need not be whole, begins at ``t·step``.
    window : ndarray, shape (ntap, any)
    first, last : Fraction or int
        The spectra, which are a whole number apart.

    Returns
    -------
    ndarray
        As ``report`` gives, with a row for each spectrum.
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
    offset = float(first * step - base)
    out = None
    for lo in range(base, max(top, base + 1), MOST_FRAMES):
        values = report(lo, min(lo + MOST_FRAMES, top))
        if out is None:
            out = np.zeros((count, *values.shape[1:]), np.float32)
        if not values.any():
            continue
        columns = values.reshape(len(values), -1)
        # The outermost frames also stand for all that lie beyond them.
        edges = lo - base + np.arange(len(values) + 1.0)
        edges[edges == 0] = -np.inf
        edges[edges == top - base] = np.inf
        ends = (edges[[0, -1]] - [offset + float(span), offset]) / float(step) + [-1, 1]
        numbers = np.arange(*ends.clip(0, count).astype(int))
        starts = offset + float(step) * numbers
        damaged = np.asarray(columns.any(1))
        near, weights = _weights(starts, float(step), window, edges, damaged)
        out[numbers[near]] += (weights @ columns).reshape(-1, *values.shape[1:])
    return np.asarray(out)


def _weights(
    starts: np.ndarray,
    step: float,
    window: np.ndarray,
    edges: np.ndarray,
    damaged: np.ndarray,
) -> tuple[np.ndarray, "csr_array"]:
    """Return the windows that meet a ``damaged`` frame, and each frame's fraction of their energy.

    The windows begin at ``starts``, and a tap lasts for ``step``. The frames lie between ``edges``.
    """
    from scipy.sparse import csr_array

    count, span = len(damaged), step * len(window)
    firsts = (np.searchsorted(edges, starts, "right") - 1).clip(0, count)
    lasts = np.searchsorted(edges, starts + span).clip(0, count)
    before = np.append(0, np.cumsum(damaged))
    near = np.flatnonzero(before[lasts] > before[firsts])
    width = min(math.ceil(span) + 1, count)
    frames = (firsts[near, None] + np.arange(width + 1)).clip(max=count)
    fractions = energy_between(window, (edges[frames] - starts[near, None]) / step)
    columns = frames[:, :-1].clip(max=count - 1)
    entries = fractions.ravel(), columns.ravel(), width * np.arange(len(near) + 1)
    return near, csr_array(entries, (len(near), count))


def energy_between(window: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the fractions of a window's energy between successive ``edges``.

    These are in taps from the window's start, along their last axis.
    """
    energy = np.cumsum(np.append(0, window**2))
    places = np.linspace(0, len(window), len(energy))
    return np.diff(np.interp(edges, places, energy / energy[-1])).astype(np.float32)
