"""One delay, rate and phase for each station, from all baselines together.

This is global fringe fitting (Schwab and Cotton 1983, AJ 88, 688). Each station in turn is
fitted against the phased sum of the others, so one that is too weak on any single baseline can
still be found. Last, `.closure` takes weight from any baselines that a second source disturbs.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .closure import reweighted
from .fringe import FringePeak, Search
from .fringe_fit import FringeFit, channel_coherences, fit_fringe

#: Rounds over all stations once they are found. Each leaves under a third of the misfit.
ROUNDS = 3
#: The most of a station's voltage that is taken to be the source's, to bound its weight.
HIGHEST_AMPLITUDE = 0.95
#: The polynomials in frequency by which a baseline's misfit is judged, beside its rate.
MISFIT_ORDERS = 4


class StationFit(NamedTuple):
    """A station's fit against the first station, and its S/N against all the others."""

    fit: FringeFit
    snr: float


class GlobalFit:
    """Fits stations to the ``baselines`` between them.

    Parameters
    ----------
    baselines : mapping
        For each pair of stations i < j, their coherences times their weights, and those
        weights, both ``(nmean, nchan)``.
    variance : float
        Of the real part of a coherence of unit weight, if there is no signal.
    """

    def __init__(
        self,
        search: Search,
        baselines: Mapping[tuple[int, int], tuple[np.ndarray, np.ndarray]],
        variance: float,
    ) -> None:
        self.search = search
        self.baselines = baselines
        self.variance = variance
        self._fits: dict[int, StationFit] = {}
        # For the stations found so far: the factors that remove their phases, the source's
        # share of their voltages, and the coherence of each pair in each channel.
        self._phasors = {0: np.ones((1, 1), np.complex64)}
        self._amplitudes = {0: 0.5}
        self._coherences: dict[tuple[int, int], np.ndarray] = {}

    def solve(self, limit: float, frequency: float | None) -> dict[int, StationFit]:
        """Return the stations whose S/N is above ``limit``, by number, and the first if any.

        Phases hold at ``frequency``, in Hz; by default at the signal's, to a whole kHz.
        """
        waiting = sorted({j for _, j in self.baselines})
        while found := [j for j in waiting if self._update(j, limit)]:
            waiting = [j for j in waiting if j not in found]
        if not self._fits:
            return {}
        for _ in range(ROUNDS if len(self._fits) > 1 else 1):
            for j in sorted(self._phasors):
                self._update(j, 0)
        if 0 not in self._fits:
            return {}
        if frequency is None:
            mean = np.mean([each.fit.frequency for each in self._fits.values()])
            frequency = round(float(mean), -3) or float(mean)
        first, first_covariance = self._at(0, frequency)
        solved = {}
        for j, (_, snr) in sorted(self._fits.items()):
            values, covariance = self._at(j, frequency)
            phase, delay, rate, _ = (values - first).tolist()
            covariance = (covariance + first_covariance) * bool(j)
            solved[j] = StationFit(
                FringeFit(phase, delay, rate, 0, frequency, covariance), snr
            )
        return self._undisturbed(solved, frequency)

    def _undisturbed(
        self, solved: dict[int, StationFit], frequency: float
    ) -> dict[int, StationFit]:
        """Correct the fits, and raise their errors, if the baselines disagree beyond noise."""
        search = self.search
        numbers = list(solved)
        pairs = [(i, j) for i, j in self.baselines if i in solved and j in solved]
        if len(pairs) < len(solved) or len(search.times) < 2:  # No loop can close.
            return solved
        sums = np.empty((len(pairs), 2, len(search.sky)), complex)
        exposures = np.empty((len(pairs), len(search.sky)))
        times = np.array(
            [np.ones_like(search.times), search.times / search.times.std()]
        )
        for n, (i, j) in enumerate(pairs):
            values, weights = self._between(i, j)
            sums[n] = times @ (values * self._phasors[j].conj())
            exposures[n] = weights.sum(0)
        exposure = exposures.sum(0)
        signal = channel_coherences(sums[:, 0].real.sum(0), exposure, self.variance)
        share = signal**2 * exposure
        if np.count_nonzero(share) <= MISFIT_ORDERS:
            return solved
        share /= share.sum()
        centre = share @ search.sky
        spread = np.sqrt(share @ (search.sky - centre) ** 2)
        # Polynomials that noise leaves independent, of which the first two are 1 and the offset.
        powers = np.vander((search.sky - centre) / spread, MISFIT_ORDERS, True)
        shapes = powers @ np.linalg.inv(np.linalg.cholesky(share * powers.T @ powers).T)
        heights = sums[:, 0].real @ signal
        if not (heights > 0).all():
            return solved
        weighted = sums.imag * signal / heights[:, None, None]
        terms = np.column_stack([weighted[:, 0] @ shapes, weighted[:, 1].sum(1)])
        noise = self.variance * (exposures @ signal**2) / heights**2
        found = reweighted(np.searchsorted(numbers, pairs), terms, noise)
        if found is None:
            return solved
        corrected = {}
        for j, values, inflation in zip(numbers, *found, strict=True):
            phase, slope, *_, drift = (values / (2 * np.pi)).tolist()
            fit = solved[j].fit
            fit = fit._replace(
                phase=fit.phase + phase + slope * (frequency - centre) / spread,
                delay=fit.delay + slope / spread,
                rate=fit.rate + drift / centre / search.times.std(),
                covariance=inflation * fit.covariance,
            )
            corrected[j] = solved[j]._replace(fit=fit)
        return corrected

    def _weight(self, i: int) -> float:
        """Return the factor on a station that gives a sum the highest S/N."""
        return self._amplitudes[i] / (1 - self._amplitudes[i] ** 2)

    def _at(self, j: int, frequency: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a station's values at another frequency, and its own part of their covariance.

        The rest is the noise of the sum, which drops out between two stations.
        """
        fit = self._fits[j].fit
        moving = np.eye(4)
        moving[0, 1] = frequency - fit.frequency
        strengths = {i: self._weight(i) * each for i, each in self._amplitudes.items()}
        own = 1 - strengths[j] / sum(strengths.values())
        return moving @ fit[:4], own * moving @ np.asarray(fit.covariance) @ moving.T

    def _between(self, i: int, j: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a baseline in this order, with station i's phases removed, and its weights."""
        values, weights = self.baselines[min(i, j), max(i, j)]
        return (values if i < j else values.conj()) * self._phasors[i], weights

    def _update(self, j: int, limit: float) -> bool:
        """Fit station j against the sum of the others, and say whether that worked."""
        search = self.search
        others = {i: self._weight(i) for i in self._phasors if i != j}
        power = np.full(len(search.sky), sum(each**2 for each in others.values()))
        for (i, k), coherence in self._coherences.items():
            if j not in (i, k):
                power += 2 * others[i] * others[k] * coherence.clip(0)
        between = {i: self._between(i, j) for i in others}
        values = sum(others[i] * between[i][0] for i in others) / np.sqrt(
            power, dtype="f4"
        )
        weights = np.asarray(sum(others[i] * between[i][1] for i in others))
        weights /= sum(others.values())
        if not (total := float(weights.sum(dtype=float))):
            return False
        if j in self._phasors:
            known = self._fits[j].fit[1:3] if j in self._fits else (0, 0)
            height = abs(search.turned(values, *known).sum(dtype=complex))
            peak = FringePeak(known[0], known[1], height)
        else:
            peak = search.peak(values)
        if (snr := peak.height / np.sqrt(self.variance * total)) <= limit:
            return False
        fit = fit_fringe(search, values, weights, self.variance, peak)
        if fit.covariance is None:
            return False

        product = peak.height / total * np.sqrt(power).mean()
        product /= sum(weight * self._amplitudes[i] for i, weight in others.items())
        if len(others) == 1:  # Two stations show only the product of their amplitudes.
            (i,) = others
            product = np.sqrt(product * self._amplitudes[i])
            self._amplitudes[i] = min(float(product), HIGHEST_AMPLITUDE)
        self._amplitudes[j] = min(float(product), HIGHEST_AMPLITUDE)
        self._fits[j] = StationFit(fit, float(snr))
        rest = np.exp(-2j * np.pi * (fit.phase - fit.frequency * fit.delay))
        removing = search.turned(np.array(rest, np.complex64), fit.delay, fit.rate)
        self._phasors[j] = removing.conj()
        for i, (each, weight) in between.items():
            coherence = (each * removing).real.sum(0) / weight.sum(0).clip(1)
            self._coherences[min(i, j), max(i, j)] = coherence
        return True
