"""New channels whose power does not depend on where in a recorded frame it is taken.

What the inverse cannot recover lies at one place in each frame, so its power dips there. In
frequency, its errors covary a whole number of channels apart. A new channel that hears two
such frequencies shows the dip, which a search finds as a period. Dividing it out makes the
voltages a little less true, so this is only for spectra that are about to be detected.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ..kernels.scratch import batch_rows
from ..runtime.cache import BlockCache
from ..signals.signal import Gained
from ..support.values import Value, derived
from .corrections import DISPERSION
from .plan import Plan

if TYPE_CHECKING:  # The solvers load Numba, which opening a file does not need.
    from ..solvers.coloured import Sky

#: Fine frequencies across a recorded channel, at which the inverse is modelled.
NODES = 64
#: Places in a frame at which gains are kept, for each harmonic of its rate.
GAIN_PLACES = 256
#: Harmonics end below this fraction of the power, which no search could see.
FAINTEST_HARMONIC = 1e-6
#: No gain makes up more than this fraction of the power, since little but noise is left.
DEEPEST_DIP = 0.75
#: The sky is measured anew after so many recorded values of an input, or so many spectra if
#: those are more. Its gains then take a small part of the time. Steps within that are followed.
MEASURED_VALUES, MEASURED_SPECTRA = 1 << 26, 1 << 14
#: Measurements, and tables of gains, that are kept; for speed only.
KEPT_GAINS = 4


class KeptSky:
    """The sky of input n, or None if it has no data, as the key of a cache."""

    def __init__(self, n: int, sky: "Sky | None") -> None:
        self.input = n
        self.sky = sky
        self.key = n, sky and np.stack([sky.signal, sky.noise]).tobytes()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KeptSky) and self.key == other.key


def shows_frame_ripple(plan: Plan) -> bool:
    """Say whether the power of these spectra can show the period of the recorded frames."""
    channels = plan.channels
    factor = channels.factor
    in_step = factor.denominator == 1 and not plan.corrections.delay.changes
    # One place in the frame does not serve inputs that have different delays.
    if in_step or factor >= 2 * channels.reach or plan.timing.spread:
        return False
    if not (dm := plan.corrections.dm):
        return True
    rate = float(plan.description.rate * factor)
    top = plan.description.require_sky("dm").max()
    smearing = 2 * DISPERSION * abs(dm) * rate**2 / top**3
    strategy = channels.strategy
    # Beyond the inverse's memory, dedispersion scatters the dip.
    return smearing <= 2 * min(strategy.wiener.pad, strategy.solvers[0].pad)


class FrameRippleCorrection(Value):
    """Gains for the spectra of ``plan`` that depend on their place in a recorded frame."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def corrected(self, tiles: Iterable[Gained], start: int) -> Iterator[Gained]:
        """Yield the spectra from ``start`` on, which have no gains yet, with ours."""
        stop = start
        for tile, *_ in tiles:
            while len(tile):
                if start >= stop:
                    gains, stop = self._gains_from(start)
                count = min(len(tile), stop - start, batch_rows(8))
                places = self._places(start, count)
                rows = np.rint(places * len(gains)).astype(int) % len(gains)
                yield Gained(tile[:count], gains.reshape(-1, *tile.shape[1:]), rows)
                tile = tile[count:]
                start += count

    def _gains_from(self, start: int) -> tuple[np.ndarray, int]:
        """Return the gains for the sky at one of our spectra, and the spectrum where they end."""
        firsts, skies = self._skies(start // self._period)
        n = bisect_right(firsts, start)
        return self._gains(skies[n - 1]), firsts[n]

    @derived
    def _period(self) -> int:
        """The number of our spectra whose skies are measured together."""
        channels = self.plan.channels
        nchan = len(channels.problem.widened.band.bins)
        return math.ceil(
            max(MEASURED_VALUES // nchan, MEASURED_SPECTRA) / channels.factor
        )

    @derived
    def _skies(self) -> Callable[[int], tuple[list[int], list[tuple[KeptSky, ...]]]]:
        return lru_cache(KEPT_GAINS)(self._measure)

    @derived
    def _measured(self) -> BlockCache:
        """Each input's skies in the last few periods."""
        return BlockCache()

    def _measure(self, period: int) -> tuple[list[int], list[tuple[KeptSky, ...]]]:
        """Return our spectra at which any input's sky changes in a period, and all their skies.

        The first list ends with the period's end.
        """
        plan = self.plan
        factor = float(plan.channels.factor)
        strategy = plan.channels.strategy
        start = period * self._period
        ahead = plan.skip + plan.timing.lag(start + plan.skip) + plan.channels.ntap / 2
        length = strategy.problem.recording.description.length
        lo = min(max(int((start + ahead) * factor), 0), length - 1)
        hi = min(lo + math.ceil(self._period * factor), length)
        ninput = plan.description.ninput
        # Threads that need the same period share its inputs out.
        found = self._measured.blocks(
            lambda index: strategy.skies(index % ninput, lo, hi),
            KEPT_GAINS * ninput,
            range(period * ninput, (period + 1) * ninput),
        )
        changes = sorted({first for spans in found for first, _ in spans})
        # Inputs with equal skies share their gains, unless each is flattened in its own way.
        own = plan.equalizer is not None
        skies = [
            tuple(
                KeptSky(n * own, next(sky for first, sky in spans[::-1] if first <= t))
                for n, spans in enumerate(found)
            )
            for t in changes
        ]
        stop = start + self._period
        firsts = [min(start + round((t - lo) / factor), stop) for t in changes]
        return [*firsts, stop], skies

    def _places(self, start: int, count: int) -> np.ndarray:
        """Return the middles of these spectra's windows, in frames, less a whole number."""
        channels = self.plan.channels
        timing = self.plan.timing
        first = start + self.plan.skip
        lag = timing.lag(first)
        later = timing.lag(first + count)
        ahead = channels.ntap / 2 + np.linspace(
            lag, later + count, count, endpoint=False
        )
        return float(first * channels.factor % 1) + ahead * float(channels.factor)

    @derived
    def _gains(self) -> Callable[[tuple[KeptSky, ...]], np.ndarray]:
        return lru_cache(KEPT_GAINS)(self._tabulate)

    @derived
    def _series(self) -> Callable[[KeptSky], np.ndarray]:
        return lru_cache(KEPT_GAINS * self.plan.description.ninput)(self._harmonics)

    def _tabulate(self, skies: tuple[KeptSky, ...]) -> np.ndarray:
        """Return the factors at evenly spaced places in a frame, ``(nplace, ninput · nchan)``."""
        each = [self._series(sky) for sky in skies]
        count = GAIN_PLACES * max(max(map(len, each)) - 1, 1)
        power = [np.fft.irfft(c.astype("c8"), count, 0, norm="forward") for c in each]
        return 1 / np.sqrt(
            np.hstack(power, dtype="f4").clip(1 - DEEPEST_DIP), order="C"
        )

    def _harmonics(self, kept: KeptSky) -> np.ndarray:
        """Return the Fourier series of each channel's power over its mean, ``(n, nchan)``."""
        from ..solvers.response import covariance

        if (sky := kept.sky) is None:
            return np.ones((1, self.plan.description.width))
        channels = self.plan.channels
        factor = float(channels.factor)
        bank = channels.problem.widened.bank
        shift = channels.problem.shift
        # The inverse changes within φ of a channel's edge, so the nodes crowd there.
        near = min(sky.phi, 1) / 4
        u = (2 * np.arange(NODES) + 1 - NODES) / NODES * np.arcsinh(0.5 / near)
        nu = 0.5 + near * np.sinh(u)
        width = near * np.cosh(u) * (u[1] - u[0])
        first, boost, signal, error, link = covariance(bank, sky, nu)

        centres = channels.centres[:, None, None]
        reach = channels.reach / factor
        below = np.floor(centres - reach) + np.arange(np.ceil(2 * reach) + 1)[:, None]
        rows = (below[..., 0].astype(int) + shift - first).clip(0, len(link) - 1)
        f = below + nu
        # The sky is heard only within the band of our timestream.
        band = channels.problem.band
        inside = (f > (0 if band.real else -band.nfft / 2)) & (f < band.nfft / 2)
        heard = channels.amplitude((f - centres) * factor) * inside * boost[rows]
        if equalizer := self.plan.equalizer:
            heard *= equalizer.gains(kept.input, f)
        mean = (heard**2 * (signal - error)[rows] * width).sum((1, 2)).clip(1e-30)
        turns, late = self._dispersion(f)
        heard = heard * np.exp(2j * np.pi * (turns % 1))
        link = link[rows]
        found = [np.ones(len(mean))]
        shared = -heard.conj() * error[rows] * width
        for m in range(1, rows.shape[1]):
            shared = shared[:, :-1] * link[:, m:]
            terms = shared * heard[:, m:]
            if self.plan.corrections.dm:  # The phase turns between the nodes too.
                terms *= np.sinc((late[:, m:] - late[:, :-m]) * width)
            found.append(terms.sum((1, 2)) / mean)
            if abs(found[-1]).max() < FAINTEST_HARMONIC:
                break
        return np.array(found)

    def _dispersion(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the turns that dedispersion gives frequencies, and their delays in frames.

        ``f`` is the timestream's, in recorded channels, ``(nchan, any, any)``.
        """
        corrections = self.plan.corrections
        spectra = self.plan.description
        if not corrections.dm:
            return 0 * f, 0 * f
        channels = self.plan.channels
        given = self.plan.timestream
        rate = float(spectra.rate * channels.factor)
        centres = spectra.require_sky("dm")
        sky = given.require_sky("dm") + given.sideband * rate * f
        sky = sky.clip(*given.extent()).clip(rate / 2)
        about = corrections.reference or centres[:, None, None]
        turns = (
            -given.sideband * DISPERSION * corrections.dm * (1 / sky + sky / about**2)
        )
        return turns, corrections.arrival(sky, about) * rate
