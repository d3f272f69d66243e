"""Measuring the correlations in a recording, and what they show of its bank and phases."""

from typing import NamedTuple

import numpy as np

from ..bank.correlation import Correlations, Correlator
from ..bank.quantizer import Quantizer
from .levelled import find_levelled_lines
from .problem import Problem
from .sample import RecordingSample

#: Values that the check on first reading looks at, and inputs among which it seeks a
#: healthy one. Both are for speed only.
QUICK_VALUES = 1 << 16
QUICK_INPUTS = 128
#: Standard deviations from which that check warns. It runs on every recording, so noise
#: must never pass for a fault.
QUICK_SIGMAS = 8
#: The share of a window's χ² that it puts down to the sky's own lines; and the share if the
#: quantizer has four levels or fewer, and so lowers correlations by a tenth or more.
QUICK_TOLERANCE = 0.1
COARSE_TOLERANCE = 0.3
#: The ratio of neighbours' correlation to the prediction below which it warns. That is less
#: than `ALIGNED`, since the ratio is sensitive to a window that is only a little wrong.
QUICK_UNALIGNED = 0.3
#: That ratio is 1 for neighbours and 0 for other channels; this is half way.
ALIGNED = 0.5
#: Its square is about 0.8 for neighbours with any phases, on a real sky; this is half way.
CORRELATED_POWER = 0.4
#: Standard deviations from which a verdict on neighbours is given: a chance of 3e-5.
NEIGHBOUR_SIGMAS = 4
#: Spectra from which phases are found, if there are so many. With 4 taps they give each
#: step between channels to 0.05 rad.
PHASE_SPECTRA = 8192


class NeighbourRatios(NamedTuple):
    """The correlation of each pair of adjacent channels, over what a window predicts."""

    #: Complex, ``(ninput, npair)``; its angle is the step in phase between the two.
    ratios: np.ndarray
    #: The mean of their real parts, and its error; None without data.
    ratio: float | None = None
    error: float | None = None
    #: The mean of their squared sizes, less that of noise, and its error.
    power: float = 0.0
    power_error: float = np.inf

    def aligned(self, sigmas: float = NEIGHBOUR_SIGMAS) -> bool | None:
        """Say whether the channels are neighbours in time and phase.

        None means that the ratio is within ``sigmas`` errors of both 0 and 1.
        """
        if self.ratio is None or self.error is None:
            return None
        clear = max(abs(self.ratio), abs(1 - self.ratio)) > sigmas * self.error
        return self.ratio > ALIGNED if clear else None

    @property
    def unknown_phases(self) -> bool:
        """Whether the channels are correlated as neighbours are, but not in phase."""
        least = max(CORRELATED_POWER, NEIGHBOUR_SIGMAS * self.power_error)
        return self.aligned() is False and bool(self.power > least)


def correlate_in_time(white: list[np.ndarray], longest: int) -> Correlations:
    """Correlate each channel with itself, 1 to ``longest`` spectra later.

    ``white`` holds stretches of shape ``(n, ninput, nchan)``, from `RecordingSample.whitened`.
    """
    correlator = Correlator(np.arange(1, longest + 1), 0, white[0][0].size)
    for stretch in white:
        columns = stretch.reshape(len(stretch), -1)
        correlator.add(columns, columns)
    return correlator.result()


class NeighbourSums:
    """The sums that correlate each channel with the next, to compare with any window.

    Parameters
    ----------
    white : list of ndarray, shape (n, ninput, nchan)
        Stretches from `RecordingSample.whitened`.
    bins : ndarray, shape (nchan,)
        The channels' rising bin numbers. Pairs that are not adjacent are left out.
    longest : int
        The longest lag either way, in spectra.

    Attributes
    ----------
    mean : Correlations
        The mean over all pairs.
    """

    def __init__(self, white: list[np.ndarray], bins: np.ndarray, longest: int) -> None:
        self._shape = (white[0].shape[1], len(bins) - 1)
        npair = self._shape[0] * self._shape[1]
        self._correlator = Correlator(np.arange(-longest, longest + 1), 1, npair)
        adjacent = np.where(np.diff(bins) == 1, 1, np.nan).astype(np.float32)
        for stretch in white:
            upper = (stretch[..., 1:] * adjacent).reshape(len(stretch), npair)
            lower = stretch[..., :-1].reshape(len(stretch), npair)
            self._correlator.add(upper, lower)
        self.mean = self._correlator.result()

    def over(self, window: np.ndarray, amplitude: float = 1) -> NeighbourRatios:
        """Divide by what a window, ``(ntap, nfft)``, predicts. Pairs without data get 0.

        ``amplitude`` is a factor on the prediction, for noise that was added after the bank.
        """
        model = amplitude * self.mean.model(window)
        sums = self._correlator.sums
        counts = self._correlator.counts
        # A matrix product would leave BLAS's threads spinning on the cores that we need.
        weights = np.einsum("l,lc->c", abs(model) ** 2, counts)
        ratios = np.einsum("l,lc->c", model.conj(), sums)
        ratios /= np.where(weights > 0, weights, np.inf)
        by_input = ratios.reshape(self._shape)
        if not (strength := self.mean.strength(window)):
            return NeighbourRatios(by_input)
        # The part of the sums that is unlike the model measures their noise.
        used = weights > 0
        unlike = sums[:, used] - model[:, None] * counts[:, used] * ratios[used]
        scatter = (abs(unlike) ** 2 / np.maximum(counts[:, used], 1)).sum(0)
        noise = np.maximum(scatter / max(len(model) - 1, 1), 1) / weights[used]
        power = abs(ratios[used]) ** 2 - noise
        return NeighbourRatios(
            by_input,
            ratio=self.mean.amplitude(window) / amplitude,
            error=strength**-0.5 / amplitude,
            power=power.mean(),
            power_error=max(power.std(), noise.mean()) / np.sqrt(len(power)),
        )


def misfits(problem: Problem, quantizer: Quantizer | None) -> dict[str, str]:
    """Return warnings, by topic, of what a few spectra show clearly to be wrong.

    This is the check on first reading. ``quantizer`` is the recording's, if it is known.
    """
    for inputs in (problem.inputs[:2], problem.inputs[:QUICK_INPUTS]):
        count = QUICK_VALUES // (len(inputs) * len(problem.band.bins))
        count = max(count, 8 * problem.pfb.ntap)
        sample = RecordingSample(problem, inputs, count, 1, quantizer)
        none_healthy = len(sample.unhealthy) == len(inputs)
        if not none_healthy or len(problem.inputs) <= 2:
            break
    found = {}
    coarse = (
        len(quantizer.levels) <= 4
        if quantizer
        else problem.recording.description.bps <= 2
    )
    tolerance = COARSE_TOLERANCE if coarse else QUICK_TOLERANCE
    if fault := _bank_fault(sample, problem.pfb.window, tolerance):
        doubt = " But no input that was tried is healthy, which can look the same."
        found["fit"] = f"it does not fit this bank: {fault}{doubt * none_healthy}"
    if size := sample.offset[sample.judged].max():
        found["offset"] = (
            f"its channels have a constant offset, {size:.2f} times their noise. That becomes "
            "a false line at the centre of every recorded channel. Check the recorder's zero "
            "point, or flag those frequencies."
        )
    if lines := find_levelled_lines(sample, problem.pfb, quantizer).bins:
        bins = ", ".join(str(k) for k, _ in lines[:8]) + ", ..." * (len(lines) > 8)
        found["levelled"] = (
            f"its channels were levelled, and a bright line has turned some down (bin {bins}). "
            "Such a line has a ghost, up to half as strong, one channel away. To undo that, "
            "pass gain=check(...).gain, or --gain with the file from `ipfb check --save-gain`."
        )
    return found


def _bank_fault(
    sample: RecordingSample, window: np.ndarray, tolerance: float
) -> str | None:
    """Say how a sample contradicts a window by more than this share of its χ², if it does."""
    white = sample.whitened(0)
    ntap = len(window)
    advice = "Run `ipfb check` on it."
    own = correlate_in_time(white, ntap)
    if ntap > 1 and own.contradict(window, QUICK_SIGMAS, tolerance):
        return f"its spectra show another window. {advice}"
    pairs = NeighbourSums(white, sample.bins, ntap - 1).over(window)
    ratio = pairs.ratio or 0
    unaligned = pairs.aligned(QUICK_SIGMAS) is False and ratio < QUICK_UNALIGNED
    if unaligned and ratio < -ALIGNED:
        return (
            "its neighbours have the opposite sign, as from another window with one tap "
            f"more or fewer. {advice}"
        )
    if pairs.unknown_phases:
        return "its channels have unknown phases. Pass gain='auto'."
    if unaligned:
        return (
            "its channels are not neighbours, or have unknown phases, or their window "
            f"is narrower. {advice}"
        )
    return None


def with_found_phases(problem: Problem) -> Problem:
    """Return the problem with its gains times the phases that neighbouring channels show.

    Each step between channels has an error, so the sum is a random walk: a smooth
    phase across the band is left.
    """
    columns = problem.band.columns[problem.band.rising]
    gains = problem.all_gains.astype(np.complex64)
    # A narrow band can afford more spectra. The powers of two only limit the memory.
    count = min(PHASE_SPECTRA * max(1, 256 // len(columns)), 2**25 // len(columns))
    group = max(1, 2**24 // (PHASE_SPECTRA * len(columns)))
    for first in range(0, len(gains), group):
        inputs = np.arange(first, min(first + group, len(gains)))
        sample = RecordingSample(problem, inputs, count)
        white = sample.whitened(0, keep_all=True)
        sums = NeighbourSums(white, sample.bins, problem.pfb.ntap - 1)
        steps = np.angle(sums.over(problem.pfb.window).ratios)
        gains[np.ix_(inputs, columns[1:])] *= np.exp(1j * np.cumsum(steps, axis=1))
    return problem.changed(all_gains=gains)
