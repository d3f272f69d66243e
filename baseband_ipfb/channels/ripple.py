"""New channels whose power does not depend on where in a recorded frame it is taken.

What the inverse cannot recover lies at one place in each frame, so its power dips there. In
frequency, its errors covary a whole number of channels apart. A new channel that hears two
such frequencies shows the dip, which a search finds as a period. Dividing it out makes the
voltages a little less true, so this is only for spectra that are about to be detected.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..kernels.scratch import tile_rows
from ..runtime.runner import Runner
from ..signals.signal import LossReport, Signal, Step
from ..support.values import derived
from .corrections import DISPERSION
from .engines.convolution import Convolved

if TYPE_CHECKING:  # The solvers load Numba, which opening a file does not need.
    from ..solvers.coloured import Sky

#: Fine frequencies across a recorded channel, at which the inverse is modelled.
NODES = 64
#: Places in a frame at which gains are kept, for each harmonic of its rate.
PLACES = 256
#: Harmonics end below this share of the power. No gain makes up more than this share.
NEGLIGIBLE, DEEPEST = 1e-6, 0.75


def evened(source: Signal) -> Signal:
    """Return these spectra without the period of the recorded frames, if they can show it."""
    if not isinstance(source, Convolved):
        return source
    factor, delay = source.channels.factor, source.corrections.delay
    in_step = factor.denominator == 1 and not delay.changes  # With the frames.
    if in_step or factor >= 2 * source.channels.reach:
        return source
    if dm := source.corrections.dm:
        given, rate = source.description, float(source.description.rate * factor)
        smearing = (
            2 * DISPERSION * abs(dm) * rate**2 / given.require_sky("dm").max() ** 3
        )
        strategy = source.source.strategy
        # Beyond the inverse's memory, dedispersion scatters the dip.
        if smearing > 2 * min(strategy.wiener.pad, strategy.solvers[0].pad):
            return source
    return Even(source)


class Even(Step):
    """The spectra of ``source``, each times a gain for its place in the frame.

    They are only ever given as `tiles`, and are not kept.
    """

    source: Convolved

    def __init__(self, source: Convolved) -> None:
        self.source, self.description = source, source.description
        self.block, self.footprint = source.block, source.footprint

    @property
    def sources(self) -> tuple[Signal, ...]:
        return tuple(self.source.sources)  # It takes the place of its source.

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        return start, stop

    def lost(self, run: Runner, first: int, last: int) -> np.ndarray:
        return self.source.lost(run, first, last)

    def remains(self, run: Runner, first: int, last: int, scaled: bool) -> LossReport:
        return self.source.remains(run, first, last, scaled)

    def tiles(self, run: Runner, start: int, stop: int) -> Iterator[np.ndarray]:
        from ..kernels.detect import modulate

        gains, rows = self._gains, tile_rows(2 * self.description.sample_bytes)
        room = np.empty((rows, *self.description.sample_shape), np.complex64)
        for tile in self.source.tiles(run, start, stop):
            places = np.rint(self._places(start, len(tile)) * len(gains)).astype(int)
            places, start = places % len(gains), start + len(tile)
            for lo in range(0, len(tile), rows):
                some, out = tile[lo : lo + rows], room[: len(tile) - lo]
                pairs = [a.reshape(len(a), -1).view(np.float32) for a in (some, out)]
                modulate(pairs[0], gains, places[lo : lo + rows], pairs[1])
                yield out

    def _places(self, start: int, count: int) -> np.ndarray:
        """Return the middles of these spectra's windows, in frames, less a whole number."""
        channels, timing = self.source.channels, self.source.timing
        first = start + self.source.skip
        lag, later = timing.lag(first), timing.lag(first + count)
        ahead = channels.ntap / 2 + np.linspace(
            lag, later + count, count, endpoint=False
        )
        return float(first * channels.factor % 1) + ahead * float(channels.factor)

    @derived
    def _gains(self) -> np.ndarray:
        """The factors at evenly spaced places in a frame, ``(nplace, ninput · nchan)``."""
        strategy, spectra = self.source.source.strategy, self.description
        skies = map(strategy.sky, range(spectra.ninput))
        each = [
            self._harmonics(sky) if sky else np.ones((1, spectra.width))
            for sky in skies
        ]
        count = PLACES * max(max(map(len, each)) - 1, 1)
        power = [np.fft.irfft(c.astype("c8"), count, 0, norm="forward") for c in each]
        return np.hstack(power).clip(1 - DEEPEST).astype(np.float32, order="C") ** -0.5

    def _harmonics(self, sky: "Sky") -> np.ndarray:
        """Return the Fourier series of each channel's power over its mean, ``(n, nchan)``."""
        from ..solvers.response import covariance

        channels = self.source.channels
        factor, bank = float(channels.factor), channels.problem.bank
        # The inverse changes within φ of a channel's edge, so the nodes crowd there.
        near = min(sky.phi, 1) / 4
        u = (2 * np.arange(NODES) + 1 - NODES) / NODES * np.arcsinh(0.5 / near)
        nu, width = 0.5 + near * np.sinh(u), near * np.cosh(u) * (u[1] - u[0])
        first, boost, signal, error, link = covariance(bank, sky, nu)

        centres, reach = channels.centres[:, None, None], channels.reach / factor
        below = np.floor(centres - reach) + np.arange(np.ceil(2 * reach) + 1)[:, None]
        rows, f = (below[..., 0].astype(int) - first).clip(0, len(link) - 1), below + nu
        inside = (f > (0 if bank.real else -bank.nfft / 2)) & (f < bank.nfft / 2)
        heard = channels.amplitude((f - centres) * factor) * inside * boost[rows]
        mean = (heard**2 * (signal - error)[rows] * width).sum((1, 2)).clip(1e-30)
        turns, late = self._dispersion(f)
        heard, link = heard * np.exp(2j * np.pi * (turns % 1)), link[rows]
        found, shared = [np.ones(len(mean))], -heard.conj() * error[rows] * width
        for m in range(1, rows.shape[1]):
            shared = shared[:, :-1] * link[:, m:]
            terms = shared * heard[:, m:]
            if self.source.corrections.dm:  # The phase turns between the nodes too.
                terms *= np.sinc((late[:, m:] - late[:, :-m]) * width)
            found.append(terms.sum((1, 2)) / mean)
            if abs(found[-1]).max() < NEGLIGIBLE:
                break
        return np.array(found)

    def _dispersion(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the turns that dedispersion gives frequencies, and their delays in frames.

        ``f`` is the timestream's, in recorded channels, ``(nchan, any, any)``.
        """
        corrections, spectra = self.source.corrections, self.description
        if not corrections.dm:
            return 0 * f, 0 * f
        channels, given = self.source.channels, self.source.source.description
        rate, centres = float(spectra.rate * channels.factor), spectra.require_sky("dm")
        sky = given.require_sky("dm") + given.sideband * rate * f
        sky = sky.clip(*given.extent()).clip(rate / 2)
        about = corrections.reference or centres[:, None, None]
        turns = (
            -given.sideband * DISPERSION * corrections.dm * (1 / sky + sky / about**2)
        )
        return turns, corrections.arrival(sky, about) * rate
