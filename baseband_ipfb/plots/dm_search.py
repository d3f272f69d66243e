"""The DM at which a burst in a waterfall is brightest, by moving its channels."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .waterfall import BurstPeak, Waterfall, binned_sums

#: The most pairs of a DM and a time that are tried at one resolution. For memory and speed,
#: bins of time that would make more are passed over.
MOST_TRIALS = 1 << 22
#: Normal noise passes so many σ with a chance of 4e-11, which is under one search in 500.
BEYOND_CHANCE = 6.5
#: Bins in the widest boxcar that is tried at each resolution, which is then halved.
WIDEST_BOXCAR = 3
#: The fewest bins of time that are searched.
FEWEST_BINS = 16
#: The fit takes so many of the burst's widths on either side, in about so many bins each.
FIT_WIDTHS, FIT_BINS = 3, 8


class Fit(NamedTuple):
    """A burst, with its times at the highest channel, and what its DM exceeds the data's by."""

    peak: BurstPeak
    excess: float
    error: float


def best_dm(
    power: Waterfall, lags: np.ndarray, reach: float, first: int, last: int
) -> Fit | None:
    """Find the brightest burst at any nearby DM; None if there is only noise.

    Parameters
    ----------
    power : Waterfall
        As it was read, and not normalised.
    lags : ndarray, shape (nchan,)
        The spectra by which a DM of 1 delays each channel after the highest.
    reach : float
        How far to either side of the waterfall's own DM to look, in pc/cm³.
    first, last : int
        The spectra between which the burst must reach the highest channel.
    """
    candidates = _candidates(power.normalised(), lags, reach, first, last)
    sigmas, excess, peak = max(candidates)
    if sigmas < BEYOND_CHANCE:
        return None
    # Only now can the burst be kept out of the measure of the noise.
    shifts = np.rint(excess * lags / power.average).astype(int)
    data = power.shifted(shifts).normalised()
    width = peak.last - peak.first
    peak = data.brightest(max(peak.first - width, first), min(peak.last + width, last))
    moved = shifts * power.average
    return Fit(peak, *_fitted(data, peak, lags, moved, excess, reach))


def _candidates(
    data: Waterfall, lags: np.ndarray, reach: float, first: int, last: int
) -> Iterator[tuple[float, float, BurstPeak]]:
    """Yield the significance, extra DM and times of the best peak at each resolution."""
    peak = data.brightest(first, last)
    yield _significance(data, peak), 0.0, peak
    order = np.argsort(lags)
    tamed = data.tamed()[:, order]
    for level in range((len(tamed) // FEWEST_BINS).bit_length()):
        coarse = data.binned(1 << level)
        delays = reach * lags / coarse.average
        if (2 * delays.max() + 1) * len(coarse.values) > MOST_TRIALS:
            continue
        pair = binned_sums(tamed, data.weights[:, order], 1 << level)
        sums = _along_sweeps(np.transpose(pair, (2, 0, 1)), delays[order])
        starts = coarse.first + coarse.average * np.arange(len(coarse.values))
        trial, row = _best_trial(sums, (starts >= first) & (starts < last))
        fraction = np.linspace(-1, 1, len(sums))[trial] if len(sums) > 1 else 0.0
        coarse = coarse.shifted(np.rint(fraction * delays).astype(int))
        near = starts[row] + coarse.average * WIDEST_BOXCAR * np.array([-1, 2])
        peak = coarse.brightest(*near.clip(first, last))
        yield _significance(coarse, peak), float(fraction * reach), peak


def _along_sweeps(channels: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Add channels along every sweep from ``-delays`` to ``delays``, in steps of one bin.

    The two halves of the band are done first, each with the fewer sweeps that it needs. That
    is the fast dispersion measure transform of Zackay and Ofek (2017, ApJ 835, 11).

    Parameters
    ----------
    channels : ndarray, shape (nchan, nkind, ntime)
    delays : ndarray, shape (nchan,)
        In bins, rising. Times are those of the first channel.

    Returns
    -------
    ndarray, shape (nsweep, nkind, ntime)
    """
    steps = round(delays[-1] - delays[0])
    if not steps:
        return channels.sum(0, keepdims=True)
    half = len(delays) // 2
    early = _along_sweeps(channels[:half], delays[:half])
    late = _along_sweeps(channels[half:], delays[half:])
    fractions = np.linspace(-1, 1, 2 * steps + 1)
    rows = [np.rint((fractions + 1) * (len(x) // 2)).astype(int) for x in (early, late)]
    offsets = np.rint(fractions * (delays[half] - delays[0])).astype(int)
    count = early.shape[-1]
    padded = np.zeros((*late.shape[:-1], count + 2 * steps), late.dtype)
    padded[..., steps:-steps] = late
    sums = early[rows[0]]
    sums += sliding_window_view(padded, count, -1)[rows[1], :, steps + offsets]
    return sums


def _best_trial(sums: np.ndarray, allowed: np.ndarray) -> tuple[int, int]:
    """Return the sweep and the first bin of the best boxcar that begins in an allowed bin.

    ``sums``, ``(nsweep, 2, ntime)``, has weighted values and their weights.
    """
    found = []
    boxcars = sums
    for width in range(1, WIDEST_BOXCAR + 1):
        snr = boxcars[:, 0] / np.sqrt(boxcars[:, 1].clip(1))
        snr[:, ~allowed[: snr.shape[1]]] = -np.inf
        found.append((snr.max(), *divmod(int(snr.argmax()), snr.shape[1])))
        boxcars = boxcars[..., :-1] + sums[..., width:]
    return max(found)[1:]


def _significance(data: Waterfall, peak: BurstPeak) -> float:
    """Return the σ that normal noise passes as seldom as this noise reaches a peak's S/N.

    A mean of few powers has a long tail, but its cube root is nearly normal.
    """
    weight = data.between(peak.first, peak.last).weights.sum(dtype=float)
    if not (weight and data.sigma[0] and peak.snr > 0):
        return 0.0
    sigma = data.sigma[0] / math.sqrt(weight)
    return 3 * (math.cbrt(1 + peak.snr * sigma) - 1) / sigma + sigma / 3


def _fitted(
    data: Waterfall,
    peak: BurstPeak,
    lags: np.ndarray,
    moved: np.ndarray,
    excess: float,
    reach: float,
) -> tuple[float, float]:
    """Fit a Gaussian in time and frequency along a sweep; return its extra DM and the error.

    The channels of ``data`` have been moved earlier by ``moved`` spectra, ``(nchan,)``, to suit
    an extra DM of about ``excess``.
    """
    from scipy.optimize import least_squares

    width = peak.last - peak.first
    data = data.between(peak.first - FIT_WIDTHS * width, peak.last + FIT_WIDTHS * width)
    data = data.binned(max(width // data.average // FIT_BINS, 1))
    # Times are in the burst's widths, and a unit of DM sweeps the band in one of those.
    times = data.first + data.average * (np.arange(len(data.values)) + 0.5)
    times = (times[:, None] + moved - excess * lags - peak.first) / width - 0.5
    unit = width / lags.max()
    places = lags / lags.max() - 0.5
    root = np.sqrt(data.weights)
    on = data.between(peak.first, peak.last)
    height = data.sigma[0] * peak.snr / math.sqrt(on.weights.sum(dtype=float) or 1)

    def model(values: np.ndarray) -> np.ndarray:
        dm, time, sigma, level, slope, curve = values
        pulse = ((times - time - dm * places) / sigma) ** 2 / 2
        return height * np.exp(level + slope * places - curve * places**2 - pulse)

    # A pulse of under half a bin cannot be told from one of half a bin.
    narrowest = data.average / width / 2
    low = (-reach - excess) / unit, -1, narrowest, -100, -400, 0
    high = (reach - excess) / unit, 1, FIT_WIDTHS, 10, 400, 400
    fit = least_squares(
        lambda values: (root * (model(values) - data.total)).ravel() / data.sigma[0],
        np.clip([0, 0, 0.4, 0, 0, 1], low, high),
        bounds=(low, high),
        x_scale="jac",
    )
    # A burst is noise too, so the scatter grows with the model.
    influence = np.linalg.pinv(fit.jac)[0] * (1 + model(fit.x).ravel())
    return excess + unit * fit.x[0], unit * float(np.linalg.norm(influence))
