"""Power against time and frequency, over each channel's noise, and the bursts in it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..formats.writing.encoder import column_median
from ..signals.means import detected
from ..signals.power import Power
from ..signals.trend import kept_in
from ..streams.rechannelize import Rechannelize

#: The S/N from which a peak counts as a burst, and the most that are kept out of the noise.
SIGNIFICANT, MOST_BURSTS = 7, 8
#: While bursts are sought, no value counts for more than so many σ.
LIMIT = 3
#: A channel is masked if its variance is so many times the usual, and so many σ above it.
NOISY, OUTLYING = 1.5, 6
#: Parts of a stretch whose medians are its baseline. No boxcar is longer than one.
PARTS = 6
#: The σ of a normal distribution, over its median absolute deviation.
MAD = 1.4826


class Boxcar(NamedTuple):
    """The spectra from ``first`` to ``last``, and the S/N of their sum."""

    snr: float
    first: int
    last: int


@dataclass(frozen=True)
class Waterfall:
    """Means of ``average`` spectra, from number ``first`` on."""

    first: int
    average: int
    #: Power beyond the noise's, over the noise's total, ``(time, product, channel)``.
    values: np.ndarray
    #: The share of each value that was recorded, or 0 if it is masked, ``(time, channel)``.
    weights: np.ndarray
    #: The σ of one whole value, for each product.
    sigma: np.ndarray
    #: Which channels were left out for their interference.
    masked: np.ndarray
    #: Whether the first product is the total power, and not one feed's.
    stokes: bool

    @classmethod
    def read(
        cls, stream: Rechannelize, first: int, last: int, average: int, products: str
    ) -> Self:
        """Detect a stretch, and normalise each channel by the times that have no burst."""
        power, weights = _power(stream, first, last, average, products)
        stokes = products != "AABB"
        total = power[:, 0] if stokes else power.sum(1)
        # Bursts must be known to find interference, which must not pass for a burst.
        quiet = weights * _quiet(_tamed(total, weights), weights)[:, None]
        level = weighted_mean(power, quiet[:, None], 0)
        noise = level[0] if stokes else level.sum(0)
        live = noise > 0
        power -= level
        power /= np.where(live, noise, np.inf)
        masked = _noisy(power[:, 0] if stokes else power.sum(1), quiet * live)
        good = live & ~masked
        quiet *= good
        squares = np.einsum("tpc,tpc,tc->p", power, power, quiet, dtype=float)
        sigma = np.sqrt(squares / max(np.count_nonzero(quiet), 1))
        return cls(first, average, power, weights * good, sigma, masked, stokes)

    @property
    def last(self) -> int:
        return self.first + len(self.values) * self.average

    @property
    def total(self) -> np.ndarray:
        """The total power, ``(time, channel)``."""
        return self.values[:, 0] if self.stokes else self.values.sum(1)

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
        """Return means of ``count`` of these. The last may be short, and weighs less."""
        sums, weights = _binned(self.values, self.weights[:, None], count)
        return replace(
            self,
            average=self.average * count,
            values=sums / np.where(weights > 0, weights, 1),
            weights=weights[:, 0] / count,
            sigma=self.sigma / math.sqrt(count),
        )

    def brightest(self, first: int, last: int) -> Boxcar:
        """Return the best boxcar between these spectra."""
        allowed = self.first + self.average * np.arange(len(self.values))
        allowed = (allowed >= first) & (allowed < last)
        # A channel that flares once, with nothing in the others, is not the burst.
        tamed = _profile(_tamed(self.total, self.weights), self.weights)
        _, lo, hi = _best(*tamed, allowed)
        allowed[: max(2 * lo - hi, 0)] = allowed[2 * hi - lo :] = False
        snr, lo, hi = _best(*_profile(self.total, self.weights), allowed)
        return Boxcar(snr, *(self.first + self.average * row for row in (lo, hi)))


def weighted_mean(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    """Return the mean along an axis, or 0 where nothing has weight."""
    total = weights.sum(axis, float)
    return (values * weights).sum(axis, float) / np.where(total > 0, total, 1)


def _power(
    stream: Rechannelize, first: int, last: int, average: int, products: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return means of what was recorded, and its share, which is 0 if under a half."""
    stage = Power(stream.signal, first, last, average=average, products=products)
    stretch = stage.under(0, stage.description.length)
    if stream.verify and stream.verify != "fix":
        stream.signal.require_whole(stream.runner, *stretch)
    count = stage.apart.description.ninput
    power, lost = detected(stream.runner, stage.source, *stretch, average, count)
    weights = np.ones((len(power), power.shape[2]), np.float32)
    if lost is not None:
        kept = kept_in(lost, count)
        power /= np.maximum(kept, 0.5)
        weights *= np.where(kept.min(1) > 0.5, kept.min(1), 0)
    # Channels that span the band also lie where nothing was recorded.
    weights *= stream.response.reshape(-1, power.shape[2]).max(0) > 0.25
    if stage.stokes is not None:
        power = stage.stokes @ power
    return power.sum(1, keepdims=True) if products == "I" else power, weights


def _binned(
    values: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted sums of each ``count`` rows, and their weights."""
    starts = np.arange(0, len(values), count)
    return np.add.reduceat(values * weights, starts), np.add.reduceat(weights, starts)


def _tamed(power: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return ``(time, channel)`` in each channel's σ about its median, within `LIMIT`."""
    power = np.where(weights > 0, power, np.nan)
    power -= column_median(power)
    sigma = MAD * column_median(abs(power))
    power = np.nan_to_num(power / np.where(sigma > 0, sigma, np.nan)).clip(
        -LIMIT, LIMIT
    )
    return power - weighted_mean(power, weights, 0)


def _profile(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return sums over the band less their baseline, and the variance of each."""
    mean, weight = weighted_mean(values, weights, 1), weights.sum(1, float)
    seen = np.flatnonzero(weight)
    if len(seen) < 2 * PARTS:
        return 0 * mean, weight
    parts = np.array_split(seen, PARTS)
    levels = [np.median(mean[part]) for part in parts]
    # A long burst raises the part that it is in, and so each yields to its neighbours.
    levels = np.median([np.r_[levels[0], levels[:-1]], levels, np.r_[levels[1:], levels[-1]]], 0)
    mean -= np.interp(range(len(mean)), [part.mean() for part in parts], levels)
    sigma = MAD * np.median(abs(mean * np.sqrt(weight))[seen])
    return mean * weight, weight * sigma**2


def _best(sums: np.ndarray, variances: np.ndarray, allowed: np.ndarray) -> Boxcar:
    """Return the boxcar of the highest S/N within the allowed rows."""
    running = np.pad(np.cumsum([sums, variances, ~allowed], 1), ((0, 0), (1, 0)))
    start = int(allowed.argmax())
    best = Boxcar(0.0, start, start + 1)
    for width in np.unique(np.geomspace(1, max(len(sums) // PARTS, 1), 48, dtype=int)):
        total, variance, barred = running[:, width:] - running[:, :-width]
        snr = total / np.sqrt(np.where((variance > 0) & (barred == 0), variance, np.inf))
        at = int(snr.argmax())
        best = max(best, Boxcar(float(snr[at]), at, at + int(width)))
    return best


def _quiet(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Say which times are clear of bursts, and of their wings."""
    profile, quiet = _profile(values, weights), np.ones(len(values), bool)
    for _ in range(MOST_BURSTS):
        snr, lo, hi = _best(*profile, quiet)
        if snr < SIGNIFICANT or quiet.mean() < 2 / 3:
            break
        quiet[max(2 * lo - hi, 0) : 2 * hi - lo] = False
    return quiet


def _noisy(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Say which channels vary far more than the others, on any time scale."""
    noisy, count = np.zeros(values.shape[1], bool), 1
    while len(values) >= 16 * count:
        sums, weight = _binned(values, weights, count)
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
