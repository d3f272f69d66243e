"""Do the correlations in a recording fit its bank? And what phases do they show?"""

from typing import NamedTuple

import numpy as np

from ..bank.correlation import Correlator, misfit, predicted
from ..bank.quantizer import Quantizer
from .levelled import levelled
from .problem import Problem
from .sample import RecordingSample

#: Values that the check on first reading looks at.
QUICK_VALUES = 1 << 16
#: Inputs among which it looks for a healthy one.
SEARCHED = 128
#: Spectra from which phases are found, if there are so many.
PHASE_SPECTRA = 8192


class Window(NamedTuple):
    """A channel's correlation with itself at each lag."""

    lags: np.ndarray
    measured: np.ndarray
    error: np.ndarray
    model: np.ndarray

    @property
    def strength(self) -> float:
        """The χ² of data with no correlation at all."""
        return float(((self.model / self.error) ** 2).sum())

    def departs(self, sigmas: float, share: float) -> bool:
        """Say whether χ² passes that of noise, plus this share of `strength`."""
        chi2, count = misfit(self.model, self.measured, self.error), len(self.lags)
        return bool(chi2 > count + sigmas * np.sqrt(2 * count) + share * self.strength)


class Neighbours(NamedTuple):
    """The correlation of each pair of adjacent channels, over the predicted one."""

    #: Complex, ``(ninput, npair)``; its angle is the step in phase between them.
    ratios: np.ndarray
    #: The mean of their real parts, and its error; None without data.
    ratio: float | None = None
    error: float | None = None
    #: The mean of their squared sizes, less that of noise, and its error.
    power: float = 0.0
    power_error: float = np.inf

    def aligned(self, sigmas: float = 4) -> bool | None:
        """Say whether they are neighbours in time and phase; None if that is open."""
        if self.ratio is None or self.error is None:
            return None
        clear = max(abs(self.ratio), abs(1 - self.ratio)) > sigmas * self.error
        return self.ratio > 0.5 if clear else None

    @property
    def unknown_phases(self) -> bool:
        """Whether they are correlated as neighbours are, but not in phase."""
        correlated = self.power > max(0.4, 4 * self.power_error)
        return self.aligned() is False and bool(correlated)


def lag_correlation(
    sample: RecordingSample, white: list[np.ndarray], longest: int
) -> Window:
    """Correlate each channel with itself, up to this lag."""
    lags = np.arange(1, longest + 1)
    correlator = Correlator(lags, sample.power.size)
    for piece in white:
        correlator.add(*[piece.reshape(len(piece), -1)] * 2)
    measured, error = correlator.result()
    return Window(lags, measured.real, error, predicted(sample.window, lags, 0).real)


def neighbour_correlation(
    sample: RecordingSample, white: list[np.ndarray]
) -> Neighbours:
    """Correlate each channel with the next. Those that are not adjacent get 0."""
    ntap, (ninput, nchan) = len(sample.window), sample.power.shape
    lags = np.arange(1 - ntap, ntap)
    model = predicted(sample.window, lags, 1)
    correlator = Correlator(lags, ninput * (nchan - 1))
    apart = np.where(np.diff(sample.bins) == 1, 1, np.nan).astype(np.float32)
    for piece in white:
        shape = (len(piece), ninput * (nchan - 1))
        correlator.add(
            (piece[..., 1:] * apart).reshape(shape), piece[..., :-1].reshape(shape)
        )
    # A matrix product would leave BLAS's threads spinning on the cores that we need.
    weights = np.einsum("l,lc->c", abs(model) ** 2, correlator.counts)
    ratios = np.einsum("l,lc->c", model.conj(), correlator.sums)
    ratios /= np.where(weights > 0, weights, np.inf)
    by_input = ratios.reshape(ninput, -1)
    measured, error = correlator.result()
    strength = float((abs(model / error) ** 2).sum())
    if not strength:
        return Neighbours(by_input)
    ratio = float((model.conj() * measured / error**2).real.sum() / strength)
    # The part of the sums that is unlike the model measures their noise.
    used = weights > 0
    sums, counts = correlator.sums[:, used], correlator.counts[:, used]
    rest = abs(sums - model[:, None] * counts * ratios[used]) ** 2 / np.maximum(
        counts, 1
    )
    noise = np.maximum(rest.sum(0) / max(len(lags) - 1, 1), 1) / weights[used]
    power = abs(ratios[used]) ** 2 - noise
    spread = max(power.std(), noise.mean()) / np.sqrt(len(power))
    return Neighbours(by_input, ratio, strength**-0.5, power.mean(), spread)


def misfits(problem: Problem, quantizer: Quantizer | None) -> dict[str, str]:
    """Say by topic what a few spectra show clearly to be wrong with a recording."""
    for inputs in (problem.inputs[:2], problem.inputs[:SEARCHED]):
        total = QUICK_VALUES // (len(inputs) * len(problem.band.bins))
        sample = RecordingSample(
            problem, inputs, max(total, 8 * problem.pfb.ntap), 1, quantizer
        )
        sick = len(sample.ailments) == len(inputs)
        if not sick or len(problem.inputs) <= 2:
            break
    found = {}
    # Coarse quantizers, and the sky's own lines, change the correlations a little.
    coarse = (
        len(quantizer.levels) <= 4
        if quantizer
        else problem.recording.description.bps <= 2
    )
    if fault := _fault(sample, 0.3 if coarse else 0.1):
        doubt = (
            " But no input that was tried is healthy, which can look the same." * sick
        )
        found["fit"] = f"it does not fit this bank: {fault}{doubt}"
    if size := sample.offset[sample.judged].max():
        found["offset"] = (
            f"its channels have a constant offset, {size:.2f} times their noise. That becomes "
            "a false line at the centre of every recorded channel. Check the recorder's zero "
            "point, or flag those frequencies."
        )
    if lines := levelled(sample, problem.pfb, quantizer).bins:
        bins = ", ".join(str(k) for k, _ in lines[:8]) + ", ..." * (len(lines) > 8)
        found["levelled"] = (
            f"its channels were levelled, and a bright line has turned some down (bin {bins}). "
            "Such a line has a ghost, up to half as strong, one channel away. To undo that, "
            "pass gain=check(...).gain, or --gain with the file from `ipfb check --save-gain`."
        )
    return found


def _fault(sample: RecordingSample, tolerated: float) -> str | None:
    white = sample.whitened(0)
    neighbours, ntap = neighbour_correlation(sample, white), len(sample.window)
    advice = "Run `ipfb check` on it."
    if ntap > 1 and lag_correlation(sample, white, ntap).departs(8, tolerated):
        return f"its spectra show another window. {advice}"
    if neighbours.unknown_phases:
        return "its channels have unknown phases. Pass gain='auto'."
    if neighbours.aligned(8) is False and (neighbours.ratio or 0) < 0.3:
        return f"its channels are not neighbours, or have unknown phases. {advice}"
    return None


def with_found_phases(problem: Problem) -> Problem:
    """Return the problem with its gains times the phases that neighbours show.

    Each step between channels has an error, so the sum is a random walk: a smooth
    phase across the band is left.
    """
    columns = problem.band.columns[problem.band.rising]
    found = problem.all_gains.astype(np.complex64)
    group = max(1, 2**24 // (PHASE_SPECTRA * len(columns)))
    total = min(PHASE_SPECTRA * max(1, 256 // len(columns)), 2**25 // len(columns))
    for first in range(0, len(found), group):
        inputs = np.arange(first, min(first + group, len(found)))
        sample = RecordingSample(problem, inputs, total)
        steps = np.angle(
            neighbour_correlation(sample, sample.whitened(0, lines=True)).ratios
        )
        found[np.ix_(inputs, columns[1:])] *= np.exp(1j * np.cumsum(steps, axis=1))
    return problem.changed(all_gains=found)
