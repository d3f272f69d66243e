"""Do the correlations in a recording fit its bank? And what phases do they show?"""

from typing import NamedTuple

import numpy as np

from ..bank.correlation import Correlator, misfit, predicted
from .problem import Problem
from .survey import Survey, brightest, stretches

#: Values that the check on first reading looks at.
QUICK_VALUES = 1 << 16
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


class Sample:
    """About ``total`` spectra of some of a recording's inputs, in at most ``most`` stretches.

    ``data`` holds those, each ``(n, ninput, nchan)``, of the rising ``bins``.
    """

    def __init__(
        self, problem: Problem, inputs: np.ndarray, total: int, most: int = 8
    ) -> None:
        band = problem.band
        self.data = stretches(problem, inputs, total, most)
        self.bins = band.bins[band.rising]
        self.gain = problem.gain[inputs][:, band.rising]
        self.window, self.real = problem.pfb.window, band.real
        self.count = sum(map(len, self.data))
        self.lost = float(
            1 - np.mean([np.isfinite(piece).mean() for piece in self.data])
        )
        found = Survey.empty(*self.gain.shape)
        for piece in self.data:
            found.add(piece)
        seen = found.seen
        mean_power = found.power
        self.mean = found.mean.astype(np.complex64)
        # Taking off a mean that is only noise would lower every correlation by 1/n.
        offset = abs(self.mean) ** 2
        self.mean[(seen * offset <= 25 * (mean_power - offset)) | (seen < 16)] = 0
        #: Each channel's power about its offset.
        self.power = mean_power - abs(self.mean) ** 2
        self.power[self.power < 1e-5 * mean_power] = 0
        undoing = problem.undoing[inputs][:, band.rising]
        self.bright = brightest(mean_power * undoing, self.bins)

    def _noisy(self) -> np.ndarray:
        """Say which channels hold noise, since a tone or a pulse shows nothing of the bank."""
        pieces = [
            np.nan_to_num(piece - self.mean, posinf=0, neginf=0) for piece in self.data
        ]
        power = np.concatenate([abs(piece) ** 2 for piece in pieces])
        # Gaussian noise has a tenth of its power in its brightest fiftieth.
        bright = np.sort(power, axis=0)[-max(len(power) // 50, 1) :].sum(0)
        pulsed = (len(power) >= 50) & (bright > power.sum(0) / 2)
        lag = 32  # Beyond any window.
        echo = sum((piece[lag:] * piece[:-lag].conj()).sum(0) for piece in pieces)
        return ~pulsed & (abs(echo) <= 0.4 * power.sum(0))

    def whitened(
        self, distortion: np.ndarray | float, lines: bool = False
    ) -> list[np.ndarray]:
        """Return the data with unit signal power, and NaN in channels unlike white noise.

        With ``lines``, bright channels stay in.
        """
        from scipy.ndimage import uniform_filter1d

        near = [k + d for k, _ in self.bright for d in (-1, 0, 1) if not lines]
        usable = (self.power > 0) & (self.gain != 0) & ~np.isin(self.bins, near)
        if not lines:
            usable &= self._noisy()
        if self.real and not lines:
            usable &= self.bins % (self.window.shape[1] // 2) != 0
        # Powers are pooled over enough channels that their own noise biases nothing.
        width = 128 // self.count | 1
        total, share = (uniform_filter1d(a * usable, width) for a in (self.power, 1.0))
        power = np.divide(total, share, np.ones(total.shape), where=usable)
        # Leaving the quantizer's noise out undoes its dilution of the correlations.
        factor = np.exp(-1j * np.angle(self.gain)) * np.sqrt((1 + distortion) / power)
        factor = np.where(usable, factor, np.nan).astype(np.complex64)
        with np.errstate(invalid="ignore"):
            return [(piece - self.mean) * factor for piece in self.data]

    def along_time(self, white: list[np.ndarray], longest: int) -> Window:
        """Correlate each channel with itself, up to this lag."""
        lags = np.arange(1, longest + 1)
        correlator = Correlator(lags, self.power.size)
        for piece in white:
            correlator.add(*[piece.reshape(len(piece), -1)] * 2)
        measured, error = correlator.result()
        return Window(lags, measured.real, error, predicted(self.window, lags, 0).real)

    def across(self, white: list[np.ndarray]) -> Neighbours:
        """Correlate each channel with the next. Those that are not adjacent get 0."""
        ntap, (ninput, nchan) = len(self.window), self.power.shape
        lags = np.arange(1 - ntap, ntap)
        model = predicted(self.window, lags, 1)
        correlator = Correlator(lags, ninput * (nchan - 1))
        apart = np.where(np.diff(self.bins) == 1, 1, np.nan).astype(np.float32)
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


def misfits(problem: Problem) -> dict[str, str]:
    """Say by topic what a few spectra show clearly to be wrong with a recording."""
    total = max(QUICK_VALUES // len(problem.band.bins), 8 * problem.pfb.ntap)
    sample = Sample(problem, problem.inputs[:1], total, 1)
    # Coarse quantizers, and the sky's own lines, change the correlations a little.
    fault = _fault(sample, 0.3 if problem.recording.description.bps <= 2 else 0.1)
    return {"fit": f"it does not fit this bank: {fault}"} if fault else {}


def _fault(sample: Sample, tolerated: float) -> str | None:
    white = sample.whitened(0)
    neighbours, ntap = sample.across(white), len(sample.window)
    advice = "Run `ipfb check` on it."
    if ntap > 1 and sample.along_time(white, ntap).departs(8, tolerated):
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
        sample = Sample(problem, inputs, total)
        steps = np.angle(sample.across(sample.whitened(0, lines=True)).ratios)
        found[np.ix_(inputs, columns[1:])] *= np.exp(1j * np.cumsum(steps, axis=1))
    return problem.changed(all_gains=found)
