"""Power against time and frequency, over each channel's noise, and the bursts in it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..support.statistics import column_median
from .boxcars import (
    MAD,
    SIGNIFICANT,
    best,
    clear_of_bursts,
    weighted_mean,
    with_companions,
)

#: While bursts are sought, no value among many channels counts for more than so many σ.
LIMIT = 3
#: A channel is masked if its variance is so many times the usual, and so many σ above it.
NOISY, OUTLYING = 1.5, 6


class BurstPeak(NamedTuple):
    """The spectra from ``first`` to ``last``, and the S/N of their sum."""

    snr: float
    first: int
    last: int


@dataclass(frozen=True)
class Waterfall:
    """Means of ``average`` spectra, from number ``first`` on."""

    first: int
    average: int
    products: str
    #: Shape ``(time, product, channel)``.
    values: np.ndarray
    #: The share of each value that was recorded, or 0 if it is not used, ``(time, channel)``.
    weights: np.ndarray
    #: Once normalised: the σ of a whole value of the total power, and of Q or U.
    sigma: tuple[float, float] = (np.nan, np.nan)
    #: The channels that were left out for their interference.
    masked: tuple[int, ...] = ()

    def normalised(self) -> Self:
        """Return the power beyond the noise's, over the noise's total, without interference."""
        # Bursts must be known to find interference, which must not pass for a burst.
        clear = clear_of_bursts(self.tamed(), self.weights)
        quiet = self.weights * clear[:, None]
        noise = weighted_mean(self.total, quiet, 0)
        values = self.values - weighted_mean(self.values, quiet[:, None], 0).astype(
            "f4"
        )
        values /= np.where(noise > 0, noise, np.inf)
        total = total_of(values, self.products)
        noisy = _noisy(total, quiet * (noise > 0))
        good = (noise > 0) & ~noisy
        quiet *= good

        def rms(x: np.ndarray) -> float:
            return math.sqrt(
                (x**2 * quiet).sum(dtype=float) / max(np.count_nonzero(quiet), 1)
            )

        linear = np.hypot(rms(values[:, 1]), rms(values[:, 2])) if self.polarized else 0
        return replace(
            self,
            values=values,
            weights=self.weights * good,
            sigma=(rms(total), linear / math.sqrt(2)),
            masked=tuple(np.flatnonzero(noisy)),
        )

    @property
    def polarized(self) -> bool:
        return self.products == "IQUV"

    @property
    def last(self) -> int:
        return self.first + len(self.values) * self.average

    @property
    def total(self) -> np.ndarray:
        """The total power, ``(time, channel)``."""
        return total_of(self.values, self.products)

    def between(self, first: int, last: int) -> Self:
        """Return the means that hold any of these spectra."""
        lo = max((first - self.first) // self.average, 0)
        rows = slice(lo, -(-(last - self.first) // self.average))
        return replace(
            self,
            first=self.first + lo * self.average,
            values=self.values[rows],
            weights=self.weights[rows],
        )

    def binned(self, count: int) -> Self:
        """Return means of ``count`` of these, without any that are left over."""
        sums, weights = binned_sums(self.values, self.weights[:, None], count)
        return replace(
            self,
            average=self.average * count,
            values=sums / np.where(weights > 0, weights, 1),
            weights=weights[:, 0] / count,
            sigma=(self.sigma[0] / count**0.5, self.sigma[1] / count**0.5),
        )

    def shifted(self, shifts: np.ndarray) -> Self:
        """Move each channel earlier by so many means. What comes from beyond has no weight."""
        rows = np.arange(len(self.values))[:, None] + shifts
        inside = rows.clip(0, len(self.values) - 1)
        return replace(
            self,
            values=np.take_along_axis(self.values, inside[:, None], 0),
            weights=np.take_along_axis(self.weights, inside, 0) * (rows == inside),
        )

    def brightest(self, first: int, last: int) -> BurstPeak:
        """Return the times of the best burst between these spectra, once normalised."""
        starts = self.first + self.average * np.arange(len(self.values))
        allowed = (starts >= first) & (starts < last)
        # A channel that flares once, with nothing in the others, is not the burst.
        _, lo, hi = best(self.tamed(), self.weights, allowed)
        near = allowed.copy()
        near[: max(2 * lo - hi, 0)] = near[2 * hi - lo :] = False
        above, lo, hi = best(self.total, self.weights, near)
        if above > SIGNIFICANT:
            lo, hi = with_companions(self.total, self.weights, allowed, above, lo, hi)
        weights = self.weights[lo:hi]
        noise = self.sigma[0] * math.sqrt(weights.sum(dtype=float))
        snr = (self.total[lo:hi] * weights).sum(dtype=float) / noise if noise else 0.0
        # On a slope or a plateau, much of that is no burst.
        snr = min(snr, 1.5 * above)
        return BurstPeak(
            snr, self.first + self.average * lo, self.first + self.average * hi
        )

    def tamed(self) -> np.ndarray:
        """Return the total power in each channel's σ about its middle, within `LIMIT`."""
        power = np.where(self.weights > 0, self.total, np.nan)
        power -= column_median(power)
        sigma = MAD * column_median(abs(power))
        power /= np.where(sigma > 0, sigma, np.nan)
        # A burst in one row and a quarter of the channels must still stand out.
        limit = max(LIMIT, 5 * SIGNIFICANT / math.sqrt((sigma > 0).sum().clip(1)))
        power = np.nan_to_num(power).clip(-limit, limit)
        return power - weighted_mean(power, self.weights, 0).astype("f4")


def total_of(values: np.ndarray, products: str) -> np.ndarray:
    """Return the total power, given these products along the second axis."""
    return values.sum(1) if products == "AABB" else values[:, 0]


def binned_sums(
    values: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted sums of each ``count`` rows, and their weights."""
    length = len(values) // count
    sums, weights = (
        each[: length * count].reshape(length, count, *each.shape[1:]).sum(1)
        for each in (values * weights, weights)
    )
    return sums, weights


def _noisy(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Say which channels vary far more than the others, on any time scale."""
    noisy, count = np.zeros(values.shape[1], bool), 1
    while len(values) >= 16 * count:
        sums, weight = binned_sums(values, weights, count)
        number = np.count_nonzero(weight, axis=0)
        if not (some := number > 1).any():
            break
        squares = (sums**2 / np.where(weight > 0, weight, 1)).sum(0)
        variance = squares[some] / (number[some] - 1)
        usual = np.median(variance)
        scatter = np.maximum(
            MAD * np.median(abs(variance - usual)), usual * np.sqrt(2 / number[some])
        )
        noisy[some] |= variance > np.maximum(NOISY * usual, usual + OUTLYING * scatter)
        count *= 8
    return noisy
