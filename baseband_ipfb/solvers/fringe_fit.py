"""From a fringe's peak to its best values and their errors, with channels weighted by signal."""

from typing import NamedTuple

import numpy as np

from .fringe import LAST_STEP, FringePeak, Search, weighted_sum

#: A smoothed signal counts as none unless it is this many times its noise. Empty channels at
#: the ends of a band have much leverage on a delay, so few may slip through.
SIGNAL_SIGMAS = 3
#: What S/N² must gain for uneven weights to be used: 5σ, so that noise does not choose them.
SIGNIFICANT_GAIN = 25
#: Coherences are held below this, so that no channel has an endless weight.
HIGHEST_COHERENCE = 0.999
#: The most of Newton's steps. From the top of a peak, one or two are enough.
MOST_STEPS = 6
#: The place of the rate among the fitted values.
RATE = 2


class FringeFit(NamedTuple):
    """A model whose turns are ``phase + (ν − frequency)·delay + ν·rate·t + bend·curve(ν)``.

    The time t is in s from the middle of the data.
    """

    phase: float
    delay: float
    rate: float
    bend: float
    #: The mean frequency of the signal, in Hz.
    frequency: float
    #: Of the first four, ``(4, 4)``; zero for what was not fitted. None if there is no fit.
    covariance: np.ndarray | None = None

    def error(self, *factors: float) -> float:
        """Return the standard error of the sum of the four values times these factors."""
        if self.covariance is None:
            return np.inf
        return float(np.sqrt(np.dot(factors, self.covariance @ factors))) or np.inf


def unfitted(search: Search, values: np.ndarray, peak: FringePeak) -> FringeFit:
    """Return a peak as it is, with its phase at the middle of the band and no errors."""
    centre = float(search.sky.mean())
    total = search.turned(values, peak.delay, peak.rate).sum(dtype=complex)
    phase = np.angle(total) / (2 * np.pi) + centre * peak.delay
    return FringeFit(phase, peak.delay, peak.rate, 0.0, centre)


def fit_fringe(
    search: Search,
    values: np.ndarray,
    weights: np.ndarray,
    variance: float,
    peak: FringePeak,
    curve: np.ndarray | None = None,
) -> FringeFit:
    """Fit phase, delay and rate by Newton's method, starting from a peak.

    Parameters
    ----------
    values, weights : ndarray, shape (nmean, nchan)
        Coherences times their weights, and those weights.
    variance : float
        Of the real part of a coherence of unit weight, if there is no signal.
    curve : ndarray, shape (nchan,), optional
        Turns in each channel, of which a multiple is fitted too.
    """
    sky = search.sky
    turned = search.turned(values, peak.delay, peak.rate)
    spectrum = turned.sum(0, dtype=complex)
    angle = float(np.angle(spectrum.sum()))
    exposure = weights.sum(0, dtype=float)
    coherence = channel_coherences(
        (spectrum * np.exp(-1j * angle)).real, exposure, variance
    )
    noise = 1 - coherence**2
    gain = coherence / noise
    if not (information := gain * coherence * exposure).any():
        return unfitted(search, values, peak)
    centre = float(np.average(sky, weights=information))

    # Each value's term is a function of frequency, times the time to some power.
    shapes = np.array(
        [1 + 0 * sky, sky - centre, sky, 0 * sky if curve is None else curve]
    )
    powers = np.array([0, 0, 1, 0])
    sizes = abs(shapes).max(1) * search.times[-1] ** powers
    free = np.flatnonzero(sizes)
    shapes = shapes[free] / sizes[free, None]
    powers = powers[free]
    times = search.times ** np.arange(3)[:, None]

    def products(moments: np.ndarray) -> np.ndarray:
        paired = moments[np.add.outer(powers, powers)]
        return np.einsum("ic,jc,ijc->ij", shapes, shapes, paired)

    found = np.array([angle / (2 * np.pi), 0, 0, 0])
    moments = weighted_sum(times, turned)
    for _ in range(MOST_STEPS):
        steady = weighted_sum(found[free] * sizes[free] * (powers == 0), shapes)
        left = moments * gain * np.exp(-2j * np.pi * steady)
        curvature = 2 * np.pi * products(left.real)
        if np.linalg.eigvalsh(curvature)[0] <= 1e-12 * abs(curvature).max():
            return unfitted(search, values, peak)  # As for a lone carrier.
        step = np.linalg.solve(curvature, (shapes * left[powers].imag).sum(1))
        found[free] += step / sizes[free]
        if abs(step).max() < LAST_STEP:
            break
        turned = search.turned(values, peak.delay, peak.rate + found[RATE])
        moments = weighted_sum(times, turned)
    inverse = np.linalg.inv(curvature) / sizes[free, None]
    scatter = products(weighted_sum(times, weights) * (variance * noise * gain**2))
    covariance = np.zeros((4, 4))
    covariance[np.ix_(free, free)] = inverse @ scatter @ inverse.T
    found += centre * peak.delay, peak.delay, peak.rate, 0
    phase, delay, rate, bend = found.tolist()
    return FringeFit(phase, delay, rate, bend, centre, covariance)


def channel_coherences(
    sums: np.ndarray, exposure: np.ndarray, variance: float
) -> np.ndarray:
    """Estimate each channel's coherence from its neighbours, over the width that does best.

    ``sums`` has the weighted coherences' real parts, and ``exposure`` the sums of the weights.
    A channel's own value is left out, since its noise would otherwise confirm itself.
    """

    def score(estimate: np.ndarray) -> float:
        spread = variance * (estimate**2 * exposure).sum()
        return float(max((estimate * sums).sum(), 0) ** 2 / spread) if spread else 0.0

    count = len(sums)
    best = np.full(count, sums.sum() / exposure.sum())
    highest = score(best) + SIGNIFICANT_GAIN
    both = np.array([sums, exposure])
    running = np.pad(both.cumsum(1), [(0, 0), (1, 0)])
    for half in 2 ** np.arange(1, int(np.log2(count))):
        lo, hi = (np.arange(count) + np.array([[-half], [half + 1]])).clip(0, count)
        total, seen = running[:, hi] - running[:, lo] - both
        seen = seen.clip(1e-6)
        real = total > SIGNAL_SIGMAS * np.sqrt(variance * seen)
        estimate = np.where(real, total / seen, 0)
        if (found := score(estimate)) > highest:
            best = estimate
            highest = found
    return best.clip(0, HIGHEST_COHERENCE)


def true_coherence(measured: float, spectra: float) -> float:
    """Undo the bias of dividing each mean of so many spectra by its own powers.

    For Gaussian signals the expected quotient is ``ρ·Γ(N+½)²/(Γ(N)·Γ(N+1))·₂F₁(½,½;N+1;ρ²)``.
    """
    from scipy.special import gammaln, hyp2f1

    n = max(spectra, 1)
    if n > 64:  # The first order is then good to 1e-4, and scipy's series may overflow.
        return measured * (1 + (1 - measured**2) / (4 * n))
    true = np.linspace(0, 1, 201)
    factor = np.exp(2 * gammaln(n + 0.5) - gammaln(n) - gammaln(n + 1))
    return float(
        np.interp(measured, true * factor * hyp2f1(0.5, 0.5, n + 1, true**2), true)
    )
