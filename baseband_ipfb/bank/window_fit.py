"""Finding the window that best explains the correlations of recorded noise.

A channel's correlation with itself gives the shape of its passband. That with its
neighbour also gives the sign that tells an even number of taps from an odd one, which
matters most: the wrong parity garbles the timestream.

A window's score is its χ² plus costs, which are −2 ln of how much rarer such a window is
taken to be. So of windows that noise cannot tell apart, the usual one wins.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from .correlation import NOISY_AMPLITUDE, Correlations
from .pfb import PFB, Formula, Taper, formula_of, taper_values, with_window
from .presets import PRESETS

#: Taps that are tried, at least.
MOST_TAPS = 32
#: Sinc scales that are tried, in channels. The best is interpolated between them.
SCALES = np.arange(100, 301) / 200
#: The weights of three successive scales that interpolate to steps of 0.0001 between them.
PARABOLA = np.vander(np.linspace(-1, 1, 101), 3) @ np.linalg.inv(np.vander([-1, 0, 1]))
#: The FFT length of the bank that stands for all, whose correlations are within 1e-3.
MODEL_NFFT = 16
#: Points at which tapers are tabulated.
TAPER_POINTS = 1025

#: The tapers of CASPER's ``pfb_fir`` as scipy names them, with MATLAB's defaults, and their
#: costs. The Gaussian's width is a share of the window's length here. ``triang`` is left
#: out, since in a long window it equals ``bartlett``.
TAPER_COSTS: dict[Taper, float] = {
    **dict.fromkeys(["hamming", "hann"], 0),
    "blackman": 2,
    **dict.fromkeys(["blackmanharris", "boxcar", "bartlett", "barthann", "bohman"], 6),
    **dict.fromkeys(["flattop", "nuttall", "parzen"], 6),
    **dict.fromkeys([("chebwin", 100), ("gaussian", 0.2), ("tukey", 0.5)], 6),
    **{("kaiser", beta): 5 for beta in range(1, 15)},
    **{("kaiser", beta + 0.5): 7 for beta in range(14)},
}
#: The cost of each tap, of a sinc scale in whole hundredths other than 1, and of any other.
TAP_COST = 0.25
ROUND_SCALE_COST = 6
FREE_SCALE_COST = 10
#: The sinc offsets, in samples, of CASPER's library and of a symmetric window.
OFFSETS = (0.0, 0.5)
#: A difference in χ² that tells two windows apart: three standard deviations.
DISTINCT = 9


class Candidate(NamedTuple):
    """A windowed sinc that was tried. ``taper`` is a key of `TAPER_COSTS`."""

    chi2: float
    cost: float
    ntap: int
    taper: Taper
    sinc_scale: float

    def formula(self, nfft: int, sinc_offset: float) -> Formula:
        """Return the window as `PFB` takes it for ``nfft`` points."""
        taper = _for_length(self.taper, self.ntap * nfft)
        return Formula(self.ntap, taper, self.sinc_scale, sinc_offset)


class WindowFit(NamedTuple):
    """The bank that fits best, and other windows that noise cannot tell from its."""

    pfb: PFB
    #: The likeliest first, with one for each number of taps and kind of taper.
    alike: list[Formula]
    #: The windowed sinc that fits best, even if a table or the first guess does better.
    nearest: Formula


def fit_window(given: PFB, own: Correlations, neighbours: Correlations) -> WindowFit:
    """Find the window that best gives the measured correlations.

    Windowed sincs are tried, and the tables of presets that have the same FFT length.

    Parameters
    ----------
    given : PFB
        The first guess. It is returned itself unless another window is clearly better,
        and then only its window is replaced.
    own, neighbours : Correlations
        Of each channel with itself, and with the next.
    """
    candidates = [
        candidate
        for ntap in range(2, max(MOST_TAPS, given.ntap) + 1)
        for candidate in _candidates(ntap, given.nfft, own, neighbours)
    ]

    def chi2(pfb: PFB) -> float:
        models = [each.model(pfb.window).real for each in (own, neighbours)]
        return float(_joint_chi2(own, neighbours, models))

    tables = {table: chi2(table) for table in _preset_tables(given.nfft)}
    # What no window explains, as on a real sky, counts as more noise.
    least = min(*(each.chi2 for each in candidates), *tables.values(), chi2(given))
    count = np.isfinite(own.error).sum() + np.isfinite(neighbours.error).sum()
    variance = max(least / count, 1)

    def score(each: Candidate) -> float:
        # A wrong parity does such harm that only clear evidence may change it.
        parity = DISTINCT * ((each.ntap - given.ntap) % 2)
        return each.chi2 / variance + each.cost + parity

    candidates.sort(key=score)
    guess = formula_of(given)
    offset = guess.sinc_offset if guess else OFFSETS[0]
    scores = {table: value / variance for table, value in tables.items()}
    nearest = candidates[0].formula(given.nfft, offset)
    scores[nearest.bank(given.nfft)] = score(candidates[0])
    best = min(scores, key=scores.__getitem__)
    if chi2(given) / variance < scores[best] + DISTINCT:
        best = given
    limit = chi2(best) + DISTINCT * variance
    close = [c.formula(given.nfft, offset) for c in candidates if c.chi2 < limit]
    best = _with_better_offset(best, neighbours)
    return WindowFit(
        given if best is given else with_window(given, best),
        _others(close, best),
        nearest,
    )


def _joint_chi2(
    own: Correlations, neighbours: Correlations, models: list[np.ndarray]
) -> np.ndarray:
    """Return the sum of the χ² of two models, ``(..., nlag)``: ``own``'s and ``neighbours``'.

    Added noise must not pass for another window, so the amplitudes may be low. The
    neighbours' may be zero, since phases between channels also lower it.
    """
    return own.misfit(models[0], NOISY_AMPLITUDE) + neighbours.misfit(models[1], 0)


def _candidates(
    ntap: int, nfft: int, own: Correlations, neighbours: Correlations
) -> Iterator[Candidate]:
    """Yield each taper with a sinc scale of 1, with its best round one, and with its best."""
    models = list(_models(ntap, nfft, own, neighbours))
    curves = _joint_chi2(own, neighbours, models)
    unit = int(np.searchsorted(SCALES, 1))
    for n, (taper, cost) in enumerate(TAPER_COSTS.items()):
        curve = curves[:, n]
        cost += TAP_COST * ntap
        yield Candidate(curve[unit], cost, ntap, taper, 1.0)
        k = 2 * int(curve[::2].argmin())
        scale = float(SCALES[k])
        yield Candidate(curve[k], cost + ROUND_SCALE_COST, ntap, taper, scale)
        k = int(curve.argmin())
        if 0 < k < len(SCALES) - 1:
            # The models are smooth in the scale, while χ² is too steep to interpolate.
            near = slice(k - 1, k + 2)
            between = [PARABOLA @ model[near, n] for model in models]
            fine = _joint_chi2(own, neighbours, between)
            scale = round(float(PARABOLA[fine.argmin()] @ SCALES[near]), 4)
            yield Candidate(fine.min(), cost + FREE_SCALE_COST, ntap, taper, scale)


def _models(ntap: int, nfft: int, *measured: Correlations) -> Iterator[np.ndarray]:
    """Yield the model of each of ``measured`` for all windows of so many taps.

    Each has shape ``(scale, taper, lag)``, and is real since the windows are symmetric.
    """
    length = ntap * MODEL_NFFT
    place = (np.arange(length) + 0.5) / length - 0.5
    sincs = np.sinc(np.outer(SCALES, ntap * place))
    # A taper ends on the window's first and last samples, half a sample inside its edges.
    stretched = place / (1 - 1 / (ntap * nfft))
    ends = np.linspace(-0.5, 0.5, TAPER_POINTS)
    tapers = np.array([np.interp(stretched, ends, each) for each in _taper_tables()])
    power = sincs**2 @ tapers.T**2
    for each in measured:
        phase = np.cos(2 * np.pi * each.channel_step * ntap * (place + 0.5))
        model = np.zeros((ntap + 1, *power.shape))
        for lag in np.unique(abs(each.lags[abs(each.lags) < ntap])):
            late = slice(lag * MODEL_NFFT, None)
            early = slice(length - lag * MODEL_NFFT)
            products = tapers[:, late] * tapers[:, early] * phase[early]
            model[lag] = (sincs[:, late] * sincs[:, early]) @ products.T / power
        yield np.moveaxis(model[np.minimum(abs(each.lags), ntap)], 0, -1)


@cache
def _taper_tables() -> list[np.ndarray]:
    """Return the values of the tapers in `TAPER_COSTS`."""
    return [
        taper_values(_for_length(taper, TAPER_POINTS), TAPER_POINTS)
        for taper in TAPER_COSTS
    ]


def _for_length(taper: Taper, length: int) -> Taper:
    """Return a key of `TAPER_COSTS` as scipy takes it, with a Gaussian's width in samples."""
    if isinstance(taper, tuple) and taper[0] == "gaussian":
        return "gaussian", round(taper[1] * (length - 1), 1)
    return taper


def _preset_tables(nfft: int) -> list[PFB]:
    """Return the presets of ``nfft`` points whose windows have no formula."""
    tables = [PFB.preset(name) for name in PRESETS if "window" in PRESETS[name]]
    return [table for table in tables if table.nfft == nfft]


def _with_better_offset(pfb: PFB, neighbours: Correlations) -> PFB:
    """Return the bank, with the other of `OFFSETS` if the data clearly show that.

    A sinc that is off the window's centre puts a phase between neighbours. A delay does
    too, so the other offset must explain all of that phase.
    """
    formula = formula_of(pfb)
    if formula is None or formula.sinc_offset not in OFFSETS:
        return pfb
    offset = sum(OFFSETS) - formula.sinc_offset
    other = formula._replace(sinc_offset=offset).bank(pfb.nfft)
    # The part of the imaginary values that has the model's shape, in standard deviations.
    shape = neighbours.model(pfb.window).real / neighbours.error
    shape /= max(float(np.linalg.norm(shape)), 1e-300)
    now, then = (
        shape
        @ ((neighbours.values - neighbours.model(each.window)).imag / neighbours.error)
        for each in (pfb, other)
    )
    return other if then**2 < min(DISTINCT, now**2 - DISTINCT) else pfb


def _others(formulas: list[Formula], best: PFB) -> list[Formula]:
    """Keep the first formula for each number of taps and kind of taper, except the best's."""

    def kind(formula: Formula) -> tuple:
        taper = formula.taper
        return formula.ntap, taper[0] if isinstance(taper, tuple) else taper

    firsts: dict[tuple, Formula] = {}
    for formula in formulas:
        firsts.setdefault(kind(formula), formula)
    if chosen := formula_of(best):
        firsts.pop(kind(chosen), None)
    return list(firsts.values())
