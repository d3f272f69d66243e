"""Two tests for interference, on the powers of one input in one group of channels.

Both look for a change, so a steady line passes. Both take the scatter from the recorded
values, so they hold for any quantizer. Powers are summed over *steps* of a few spectra, and
those over *cells*. A sum of powers is close to a gamma variate, whose cube root is close to
normal (Wilson and Hilferty 1931). Coarse quantizers have shorter tails, which is safe.
"""

import math
from typing import NamedTuple, Self

import numpy as np

#: The lengths of the running sums that are tested: in steps for impulses, and in cells for
#: narrow signals.
IMPULSE_WIDTHS, NARROW_WIDTHS = (1, 2, 4), (1, 4, 16)
#: Steps in each of the medians that an impulse must stand above. What lasts for half as long
#: raises them, and so is no impulse.
BACKGROUND_STEPS = 16
#: The part of an impulse's mean excess that the group's median channel must show. A dispersed
#: pulse is in few channels at a time, and shows none.
BROADBAND = 0.3
#: A factor on variances, for the bias of their median and for the correlation of neighbouring
#: channels (measured: ``test_false_alarms_are_as_rare_as_stated``).
VARIANCE_MARGIN = 1.1
#: Powers whose variance over their squared mean is below this are constant, as at one bit.
CONSTANT = 1e-3
#: The fewest channels whose median shows what is common to a group.
LEAST_CHANNELS = 5
#: The highest that a few hundred cells of noise usually reach, in standard deviations.
NOISE_PEAK = 3.0
#: A dispersed pulse visits all channels. So the threshold for narrow signals rises by this
#: many times the height, above `NOISE_PEAK`, that the median channel reaches.
PULSE_CONTRAST = 3.0
#: A sweep that is too slow for that must peak in so many adjacent channels in turn, and this
#: high in each. Noise beside a carrier does so about once in 10⁵ tries.
SWEPT_CHANNELS, SWEPT_PEAK = 5, 3.5
#: A channel that always wanders, as a maser's does, is judged by its own scatter if that is
#: this many times the expected one. Noise seldom seems to wander so much.
WANDERING = 1.5
#: From the lower quartile of a normal variate to its median, in standard deviations.
QUARTILE = 0.6745
#: The variance of a median of normal variates, over that of their mean.
MEDIAN_VARIANCE = np.pi / 2


class Cells(NamedTuple):
    """The power of some channels against time."""

    #: The mean of each cell, ``(ncell, nchan)``; NaN if it has no data, or only zeros.
    power: np.ndarray
    #: The number of values in each mean.
    counts: np.ndarray
    #: The variance of one value's power over its squared mean, ``(nchan,)``. It is about 1
    #: for noise that is finely quantized.
    variance: np.ndarray

    @classmethod
    def of_steps(cls, sums: np.ndarray, counts: np.ndarray) -> Self:
        """Add up the sums and the counts of steps, each ``(ncell, nstep, nchan)``."""
        from ..kernels.step_powers import add_cells

        found = np.zeros((4, len(sums), sums.shape[2]), np.float32)
        add_cells(sums, counts, found)
        total, most, power, squares = found
        unknown = ~((power > 0) & (power < np.inf))
        power[unknown] = squares[unknown] = np.nan
        # The mean has taken one step's worth of the scatter.
        free = total - most
        variances = np.where(2 * free > total, squares / free, np.nan)
        return cls(power, total, VARIANCE_MARGIN * _quantile(variances, 0.5))

    @classmethod
    def of_lagged(cls, products: np.ndarray, steps: Self) -> Self:
        """Return cells that show tones in values of constant power, such as those of one bit.

        ``products``, ``(ncell, nchan)``, are sums of each value times the conjugate of the one
        before. A tone raises their size as it would have raised the power.
        """
        coherence = abs(products) / (steps.power * steps.counts)
        # Only the scatter along the sum changes its size, and that is half of the variance.
        variance = np.full_like(steps.variance, VARIANCE_MARGIN / 2)
        return cls(1 + coherence, steps.counts, variance)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Return the cells of consecutive stretches."""
        variances = np.array([part.variance for part in parts])
        weights = np.array([part.counts.sum(0) for part in parts]) * (variances >= 0)
        return cls(
            np.vstack([part.power for part in parts]),
            np.vstack([part.counts for part in parts]),
            np.nansum(variances * weights, 0) / weights.sum(0),
        )

    @property
    def constant(self) -> bool:
        """Whether the usual channel's values all have the same power."""
        return bool(_quantile(self.variance, 0.5) < CONSTANT)


def impulses_in(
    sums: np.ndarray, counts: np.ndarray, cells: Cells, sigma: float
) -> np.ndarray:
    """Say which steps hold a brief rise in most of the channels, or lie beside one.

    Parameters
    ----------
    sums, counts : ndarray, shape (ncell, nstep, nchan)
        The power of each step, and its number of values.
    cells : Cells
        Those of the same steps.
    sigma : float
        The threshold, in standard deviations.

    Returns
    -------
    bool ndarray, shape (ncell, nstep)
    """
    # Channels count alike, whatever each holds at the time, but keep what they share.
    common = _quantile((cells.power / _quantile(cells.power, 0.5)).T, 0.5)
    weights = np.fmax(common[:, None] / cells.power, 0)
    seen = np.einsum("csk,ck->cs", counts, np.sign(weights)).ravel()
    power = np.einsum("csk,ck->cs", sums, weights).ravel() / seen
    medians = _quantile(power.reshape(-1, BACKGROUND_STEPS).T, 0.5)
    background = np.fmax.reduce([medians[:-2], medians[1:-1], medians[2:]])
    background = np.pad(background, 1, "edge").repeat(BACKGROUND_STEPS)
    ratio = power / background
    known = cells.variance[cells.variance >= 0]
    scores = _normal_scores(ratio, known.sum() / (len(known) * seen))
    found = np.zeros(len(scores), bool)
    for width in IMPULSE_WIDTHS:
        found |= _runs_above(scores, found, width, sigma)

    if not len(steps := np.flatnonzero(found)):
        return found.reshape(sums.shape[:2])
    cell, step = np.divmod(steps, sums.shape[1])
    each = sums[cell, step] / (counts[cell, step] * cells.power[cell])
    middle = _quantile(each.T, 0.5) * common[cell] / background[steps]
    found[steps] = middle - 1 > BROADBAND * (ratio[steps] - 1)
    return _widened(found).reshape(sums.shape[:2])


def narrow_signals_in(cells: Cells, wanted: slice, sigma: float) -> np.ndarray:
    """Say which ``wanted`` cells rise above their channel's median, or lie beside one.

    The result is ``(ncell, nchan)``. A dispersed pulse is spared: most channels show it at some
    time, or several in turn.
    """
    ratio = cells.power / _quantile(cells.power, 0.5)
    present = np.isfinite(ratio)
    live = present.any(0)
    # The group's median has its own scatter, which rules in the channel of a bright, steady line.
    shared = MEDIAN_VARIANCE * _quantile(cells.variance, 0.5) / live.sum()
    variance = (cells.variance + np.fmax(shared, CONSTANT)) / cells.counts
    # What one width finds can draw in a run of the next, so only this far can it matter.
    reach = sum(NARROW_WIDTHS)
    near = slice(max(wanted.start - reach, 0), wanted.stop + reach)
    _, all_runs = _narrow_scores(ratio[near], variance[near])
    if max(runs.max() for runs in all_runs) <= sigma:
        return np.zeros_like(present[wanted])
    scores, all_runs = _narrow_scores(ratio, variance)
    found = np.zeros(scores.shape, bool)
    for width, runs in zip(NARROW_WIDTHS, all_runs, strict=True):
        if runs.max() <= sigma:
            continue
        runs[_running_sums(present, width) < width / 2] = np.nan
        lower, middle = _quantile(runs, np.array([[0.25], [0.5]]))
        expected = np.sqrt(1 + MEDIAN_VARIANCE * width / present.sum(0))
        scatter = (middle - lower) / QUARTILE
        threshold = sigma * np.where(scatter > WANDERING * expected, scatter, expected)
        if live.sum() >= LEAST_CHANNELS:
            peak = _quantile(np.fmax.reduce(runs), 0.5)
            threshold += PULSE_CONTRAST * np.fmax(peak - NOISE_PEAK, 0)
        threshold[_swept(np.nan_to_num(runs))] = np.inf
        found |= _runs_above(scores, found, width, threshold)
    return _widened(found)[wanted]


def _narrow_scores(
    ratio: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return how far cells rise above their group, and the same for runs of `NARROW_WIDTHS`.

    ``ratio``, ``(ncell, nchan)``, is to each channel's median, and ``variance`` is that of it.
    """
    enough = np.isfinite(ratio).sum(1) >= LEAST_CHANNELS
    common = np.where(enough, _quantile(ratio.T, 0.5), 1)
    scores = _normal_scores(ratio / common[:, None], variance)
    return scores, [_running_sums(scores, n) / n**0.5 for n in NARROW_WIDTHS]


def _swept(scores: np.ndarray) -> np.ndarray:
    """Say which channels are among several that peak one after the other, given ``(n, nchan)``."""
    high = scores.max(0) > SWEPT_PEAK
    if len(high) < SWEPT_CHANNELS:
        return np.zeros_like(high)
    order = np.sign(np.diff(scores.argmax(0))) * (high[1:] & high[:-1])
    links = np.ones(SWEPT_CHANNELS - 1)
    in_turn = abs(np.convolve(order, links, "valid")) == len(links)
    return np.convolve(in_turn, np.ones(SWEPT_CHANNELS)) > 0


def _quantile(values: np.ndarray, share: float | np.ndarray) -> np.ndarray:
    """Return quantiles along the first axis, without NaN, in far less time than numpy's."""
    ordered = np.sort(values, 0)
    if np.ndim(share) == 0 and not np.isnan(ordered[-1]).any():
        middle = (len(ordered) - 1) * float(share)
        return (ordered[math.floor(middle)] + ordered[math.ceil(middle)]) / 2
    place = (np.count_nonzero(ordered == ordered, 0) - 1).clip(0) * share
    others = np.indices(values.shape[1:], sparse=True)
    low, high = (ordered[f(place).astype(int), *others] for f in (np.floor, np.ceil))
    return (low + high) / 2


def _normal_scores(ratio: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the standard deviations by which gamma variates exceed their median.

    ``ratio`` is to that median, and ``variance`` is that of the ratio. NaN gives 0.
    """
    # numpy's own cube root is not vectorised.
    scores = 3 * (np.exp(np.log(ratio) / 3) - 1) / np.sqrt(variance)
    return np.where(np.isfinite(scores), scores, 0)


def _running_sums(values: np.ndarray, width: int) -> np.ndarray:
    """Return the sums of all runs of ``width``, a power of two, along the first axis."""
    sums = values.astype(np.float32)
    for shift in 2 ** np.arange(width.bit_length() - 1):
        sums = sums[shift:] + sums[:-shift]
    return sums


def _runs_above(
    scores: np.ndarray, found: np.ndarray, width: int, threshold: float | np.ndarray
) -> np.ndarray:
    """Say which scores lie in a run of ``width`` that is ``threshold`` deviations high.

    Those that were ``found`` already count as just at the threshold, so that a strong signal
    does not take its surroundings with it (Offringa et al. 2010, MNRAS 405, 155).
    """
    above = np.where(found, 0, scores - threshold / width**0.5)
    starts = _running_sums(above, width) > 0
    out = np.zeros_like(found)
    for shift in range(width if starts.any() else 0):
        out[shift : shift + len(starts)] |= starts
    return out


def _widened(found: np.ndarray) -> np.ndarray:
    """Add the neighbours along the first axis, where a signal may have begun or ended."""
    out = found.copy()
    out[1:] |= found[:-1]
    out[:-1] |= found[1:]
    return out
