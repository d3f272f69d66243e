"""The fringe of one pair of inputs, in one band and one stretch of time."""

import math
from typing import Any, NamedTuple, Self

import astropy.units as u
import numpy as np

from ..channels.corrections import DISPERSION
from ..solvers.fringe import COARSE_PEAK_SHARE, FringePeak, Search
from ..solvers.fringe_fit import SIGNIFICANT_GAIN, fit_fringe, true_coherence, unfitted
from .fringe_table import Curves

#: How much the variance of a sum of visibilities grows because neighbouring channels and
#: spectra share noise: the sum of their squared correlations, for the default window.
SHARED_NOISE_FACTOR = 1.107
#: Rates that differ by one turn in each mean look alike. They are tried for so many turns to
#: either side, if the means would keep at least this share of their amplitude.
ALIASED_TURNS = 2
FAINTEST_ALIAS = 0.02
#: The DM of one TEC unit, 10¹⁶ electrons/m², in pc/cm³, and how many of them are searched.
TEC_UNIT = 3.2408e-7
MOST_TEC_UNITS = 50
#: Turns by which the phase bends from one trial DM to the next, which keeps 97% of a peak.
DM_STEP_TURNS = 0.25
#: The most trial DMs to either side, for speed only.
MOST_DM_STEPS = 256
#: A delay is in doubt if another peak has this share of its amplitude. A clean fringe's
#: sidelobes have 0.22.
RIVAL_SHARE = 0.8
#: Delays within this many resolutions of a peak are its own slopes, which end at 1.
PEAK_HALF_WIDTH = 0.9
#: The most points that are kept for plots against delay and against frequency.
PLOTTED_DELAYS = 2048
PLOTTED_PHASES = 64


class Ionosphere(NamedTuple):
    """What a DM of 1 pc/cm³ does across a band, and the DMs to try."""

    #: The turns in each channel that no delay and phase can take up.
    curve: np.ndarray
    #: The delay, in s, that takes up the rest.
    delay: float
    dms: np.ndarray

    @classmethod
    def across(cls, sky: np.ndarray) -> Self:
        """Work it out for channels at these frequencies, in Hz."""
        if len(sky) < 4 or sky[0] <= 0:
            raise ValueError(
                f"ionosphere needs at least 4 channels, all above 0 MHz, and a band has "
                f"{len(sky)} from {sky[0] / 1e6:g} MHz. Choose another band."
            )
        turns = -DISPERSION / sky
        offsets = sky - sky.mean()
        delay = float(offsets @ turns / (offsets @ offsets))
        curve = turns - turns.mean() - delay * offsets
        step = DM_STEP_TURNS / np.ptp(curve)
        count = min(math.ceil(MOST_TEC_UNITS * TEC_UNIT / step), MOST_DM_STEPS)
        return cls(curve, delay, step * np.arange(-count, count + 1))

    def removed(self, values: np.ndarray, dm: float) -> np.ndarray:
        """Return visibilities, ``(nmean, nchan)``, without the `curve` of this DM."""
        return values * np.exp(-2j * np.pi * dm * self.curve).astype(np.complex64)


class Peak(NamedTuple):
    """The top of a fringe, and the coherences in which it was found, with ``dm`` removed."""

    top: FringePeak
    values: np.ndarray
    dm: float = 0.0


class Baseline:
    """The visibilities of two inputs, as coherences.

    Dividing by each mean's own powers keeps the noise the same in all channels, whatever the
    interference.

    Parameters
    ----------
    products : ndarray, shape (nmean, 3, nchan)
        The visibility of the two inputs, and the power of each.
    weights : ndarray, shape (nmean, nchan)
    averaged : int
        The spectra in a mean of unit weight.
    quantization : float
        What the visibility has been divided by, to correct for quantization.
    bent : ndarray, shape (nchan,), optional
        The factors in ``weights`` for phases that are bent at the band's ends. They serve the
        fit. The search does without, since those channels are no noisier than the others.

    Attributes
    ----------
    values : ndarray, shape (nmean, nchan)
        The coherences times their `weights`.
    variance : float
        Of the real part of a coherence of unit weight, as it adds to a sum.
    noise : float
        The rms of the real part of the sum of all `values`.
    """

    def __init__(
        self,
        search: Search,
        products: np.ndarray,
        weights: np.ndarray,
        averaged: int,
        quantization: float = 1.0,
        bent: np.ndarray | float = 1.0,
    ) -> None:
        weights = weights / bent
        level = np.sqrt(products[:, 1].real) * np.sqrt(products[:, 2].real)
        scale = np.divide(weights, level, out=np.zeros_like(level), where=level > 0)
        self.search = search
        self.values = products[:, 0] * scale * quantization
        self.quantization = quantization
        self.bent = bent
        self.weights = np.where(level > 0, weights, 0)
        self.averaged = averaged
        self.total = max(float(self.weights.sum(dtype=float)), 1)
        self.variance = SHARED_NOISE_FACTOR / 2 / averaged
        self.noise = math.sqrt(self.variance * self.total)

    def peak(self, ionosphere: Ionosphere | None, to_beat: float | None) -> Peak | None:
        """Return the highest peak, or None if its S/N is no more than ``to_beat``."""
        search = self.search
        values = self.values
        dm = 0.0
        if ionosphere:
            heights = [
                search.coarse(ionosphere.removed(values, each)).height
                for each in ionosphere.dms
            ]
            dm = float(ionosphere.dms[np.argmax(heights)])
            values = ionosphere.removed(values, dm)
        least = -1 if to_beat is None else to_beat * self.noise
        top = search.peak(values, least=max(least, 0))
        return Peak(top, values, dm) if top.height > least else None

    def _aliases(self, peak: Peak) -> list[FringePeak]:
        """Return the peak and any that fit as well a whole turn in each mean away.

        The likeliest is first. Only the drift of the delay across the band tells them apart.
        """
        search = self.search
        turn = 1 / (search.sky.mean() * search.step)
        # A faster fringe would have lost some amplitude, and cannot have had more than all.
        least = max(FAINTEST_ALIAS, COARSE_PEAK_SHARE * peak.top.height / self.total)
        margin = SIGNIFICANT_GAIN * self.noise**2
        rivalling = math.sqrt(max(peak.top.height**2 - margin, 0))
        found = [peak.top]
        for turns in range(-ALIASED_TURNS, ALIASED_TURNS + 1):
            if turns and abs(np.sinc(peak.top.rate / turn + turns)) > least:
                found.append(search.peak(peak.values, turns * turn, rivalling))
        enough = max(each.height for each in found) ** 2 - margin
        fitting = (each for each in found if each.height**2 >= enough)
        return sorted(fitting, key=lambda each: abs(each.rate))

    def fields(
        self, peak: Peak, ionosphere: Ionosphere | None, limit: float, elapsed: float
    ) -> dict[str, Any]:
        """Return the fields of a `.Fringe` that describe a peak, by name.

        ``limit`` is the S/N that noise may reach. ``elapsed`` is the seconds from the start
        of the second input's station to the middle of the stretch.
        """
        search = self.search
        top, values, dm = peak
        aliases: list[FringePeak] = []
        if top.height > limit * self.noise:
            top, *aliases = self._aliases(peak)
            curve = ionosphere.curve if ionosphere else None
            trusted = values * self.bent, self.weights * self.bent
            fit = fit_fringe(search, *trusted, self.variance, top, curve)
        else:
            fit = unfitted(search, values, top)
        phase = fit.phase
        phase_terms = [1.0, 0, 0, 0]
        dispersed = 0.0  # The delay of a unit of DM.
        if ionosphere:
            dm += fit.bend
            dispersed = ionosphere.delay
            values = ionosphere.removed(values, fit.bend)
            phase_terms[-1] = float(
                np.interp(fit.frequency, search.sky, ionosphere.curve)
            )
            phase += dm * phase_terms[-1]
        spectrum = search.turned(values, fit.delay, fit.rate).sum(0) / self.total
        heights = search.profile(spectrum)
        snr = max(top.height, float(heights[0]) * self.total) / self.noise
        spectra = (
            self.averaged * self.total / max(int(np.count_nonzero(self.weights)), 1)
        )
        coherence = true_coherence(float(heights[0]), spectra) / self.quantization
        heights *= coherence / (heights[0] or 1)

        delay = fit.delay - dm * dispersed
        window = 1 / search.width  # Delays that differ by this many seconds look alike.
        delays = (search.delays + fit.delay + window / 2) % window - window / 2
        delays -= dm * dispersed
        beyond_peak = abs(search.delays) > PEAK_HALF_WIDTH * search.resolution[0]
        others = np.where(beyond_peak, heights, 0)
        rival = None
        if others.max() > RIVAL_SHARE * coherence:
            rival = delays[others.argmax()]
        elif (
            abs(fit.delay) > window / 4
        ):  # The true delay may be just outside the window.
            rival = delay - math.copysign(window, fit.delay)
        # Print a tenth of the uncertainty, and a rate that carries the delay back to the start.
        delay_step, rate_step = search.resolution / 20 / max(snr, 1)
        rate_step = min(rate_step, delay_step / max(abs(elapsed), search.step))
        return {
            "band": search.sky[[0, -1]] / 1e6 * u.MHz,
            "snr": snr,
            "coherence": coherence,
            "delay": 1e6 * (delay - fit.rate * elapsed) * u.us,
            "rate": 1e9 * fit.rate * u.ns / u.s,
            "delay_then": 1e6 * delay * u.us,
            "rival": None if rival is None else 1e6 * rival * u.us,
            "rival_rate": 1e9 * aliases[0].rate * u.ns / u.s if aliases else None,
            "phase": 360 * (phase - round(phase)) * u.deg,
            "frequency": fit.frequency / 1e6 * u.MHz,
            "dm": dm if ionosphere else None,
            "delay_error": 1e6 * fit.error(0, 1, -elapsed, -dispersed) * u.us,
            "rate_error": 1e9 * fit.error(0, 0, 1, 0) * u.ns / u.s,
            "phase_error": 360 * fit.error(*phase_terms) * u.deg,
            "dm_error": fit.error(0, 0, 0, 1) if ionosphere else None,
            "_decimals": tuple(
                max(math.ceil(-math.log10(step)), 0)
                for step in (1e6 * delay_step, 1e9 * rate_step)
            ),
            "curves": _curves(delays, heights, search.sky, spectrum),
        }


def _curves(
    delays: np.ndarray, heights: np.ndarray, sky: np.ndarray, spectrum: np.ndarray
) -> Curves:
    """Return heights against delay and a spectrum's phase, in few enough points to plot."""
    order = np.argsort(delays)
    groups = np.arange(0, len(delays), -(-len(delays) // PLOTTED_DELAYS))
    firsts = np.arange(0, len(spectrum), -(-len(spectrum) // PLOTTED_PHASES))
    return Curves(
        delays[order][groups],
        np.maximum.reduceat(heights[order], groups),
        np.add.reduceat(sky, firsts) / np.diff(firsts, append=len(spectrum)),
        np.angle(np.add.reduceat(spectrum, firsts)),
    )
