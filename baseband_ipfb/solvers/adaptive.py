"""The default inverse, which chooses its solver and its levels block by block.

Searches find any period, so nothing here may step with the blocks. Levels are
measured at the seams, where two blocks see the same data, and glide between them.
Differences that noise could explain count as none, and larger ones come in by
degrees. So steady, white data get one constant filter, and the spectrum-aware
solver departs from it only around channels that stand out.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..bank.noise import Noise
from ..kernels.intake import quiet_level
from .block import Bank, Block, ChannelTotals, Solver
from .clipping import find_clipping
from .coloured import SPLATTER, Coloured, Sky
from .wiener import Wiener

#: A channel's power may differ from the median by this factor and still count as white.
TOLERATED = 1.5
#: Channels over which a bandpass is smooth, and the error in gain, from clipping that is
#: undone for the wrong level, that is tolerated there.
SMOOTH, GAIN_ERROR = 16, 0.025
#: Values from which an input's level is measured at each seam.
SEAM_VALUES = 1 << 16
#: Seams that are kept for the block on their other side.
REMEMBERED = 8
#: The step in a level's logarithm for which tolerances are worked out anew.
RUNG = 0.02


@dataclass(frozen=True, eq=False)
class InputModel:
    """What is known of an input before its blocks are read."""

    noise: Noise
    #: The recorded power of its median channel.
    level: float
    #: The power of its digital gains, ``(nchan,)``; 0 in a dead channel.
    gain: np.ndarray
    #: φ² over a channel's ratio of noise to signal, and the least φ allowed.
    noise_gain: float
    least_phi: float
    #: The clipped parts beyond which a channel is in a burst; see `.clipping.burst_threshold`.
    bounds: np.ndarray
    #: A factor on each channel; see `clipping_correction`.
    scale: np.ndarray
    #: Whether it is expected to need the spectrum-aware solver.
    coloured: bool = False

    @cached_property
    def even(self) -> bool:
        """Whether its gains are all near enough to count as white."""
        return bool(0 < self.gain.max() <= TOLERATED**2 * self.gain.min())

    def phi(self, signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return np.maximum(np.sqrt(self.noise_gain * noise / signal), self.least_phi)


class Seam(NamedTuple):
    """An input's usual power, each channel's, and whether any value passed the limit."""

    level: float
    power: np.ndarray
    beyond: bool


class Seams(NamedTuple):
    """What an input is like at the start and the end of a block."""

    noise: Noise
    #: The power of a usual channel at either, and each channel's at both, without bursts.
    level: np.ndarray
    power: np.ndarray


class Adaptive(Solver):
    """Solver that follows the levels, and weights the channels where they differ.

    Parameters
    ----------
    inputs : list of Input
    whole : bool
        Whether the channels fill the band, as far as it is wanted.
    """

    def __init__(self, bank: Bank, inputs: list[InputModel], whole: bool) -> None:
        self.bank, self.inputs, self.whole = bank, inputs, whole
        self.least_phi = min(each.least_phi for each in inputs)
        self.coloured = Coloured(bank, self.least_phi, alone=not whole)
        self.seam = max(32, SEAM_VALUES // 2 // len(bank.bins))
        self.pad = self.coloured.pad = max(self.coloured.pad, min(self.seam, 256))
        self.seam = min(self.seam, self.pad)
        self._tuned = lru_cache(maxsize=1)(self._tune)  # Steady data need just one.
        self._bounds = np.array([each.bounds for each in inputs])
        self._scale = np.array([each.scale for each in inputs])

    def block_length(self, frames: int) -> int:
        if not self.whole:
            return self.coloured.block_length(frames)
        # Most reads are a power of two long, and whole blocks go straight into them.
        length = 2 ** round(math.log2(frames))
        return length if 0.75 * frames <= length <= 1.25 * frames else frames

    def solve(self, block: Block, start: int, out: np.ndarray) -> None:
        """Fill ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on."""
        block.totals = self._totals()
        seams = self._seams(block, start, start + len(out))
        span, noise = (block.first, block.last), self.inputs[0].noise
        block.decode, block.unclipping, burst = find_clipping(
            block.decode, *span, noise, self._bounds, block.scratch
        )
        block.weight = block.weight * self._scale
        if burst:
            block.notes.note(burst=burst)
        spectra = None
        # Whichever solver is likely to be needed gathers the powers on its way.
        if not self.whole or all(each.coloured for each in self.inputs):
            spectra = block.whole()
        else:
            self._white(block, seams, start, out)
        power = block.totals.power
        skies = {
            i: sky
            for i, seam in enumerate(seams)
            if (sky := self._sky(block, i, power[i], seam))
        }
        if spectra is not None and len(skies) < len(seams):
            if self.whole:
                self._white(block, seams, start, out)
            else:
                out[...] = 0  # That input holds nothing.
        if skies:
            spectra = block.whole() if spectra is None else spectra
            self.coloured.estimate(block, spectra, skies, start, out)

    def _totals(self) -> ChannelTotals:
        return ChannelTotals(
            len(self.inputs), len(self.bank.bins), self.inputs[0].noise.limit
        )

    def _seams(self, block: Block, start: int, stop: int) -> list[Seams]:
        """Return the levels around the first and the last frame."""
        seams = []
        ends = zip(self._seam(block, start), self._seam(block, stop), strict=True)
        for each, (opening, closing) in zip(self.inputs, ends, strict=True):
            noise = (
                each.noise.unlimited()
                if opening.beyond or closing.beyond
                else each.noise
            )
            both = np.maximum(np.sign(opening.power) + np.sign(closing.power), 1)
            power = (opening.power + closing.power) / both
            seams.append(Seams(noise, np.array([opening.level, closing.level]), power))
        return seams

    def _seam(self, block: Block, t: int) -> list[Seam]:
        """Measure the spectra around t, unless the neighbouring block just has."""
        if (found := block.notes.recall(self, t)) is not None:
            return found
        shape = (2 * self.seam, *block.weight.shape)
        spectra = block.scratch.array("seam", shape, np.complex64)
        totals = self._totals()
        block.decode(t - self.seam, spectra)
        lost, found = totals.add(spectra), []
        for i, (each, power) in enumerate(zip(self.inputs, totals.power, strict=True)):
            quiet, middle, count = quiet_level(spectra.view(np.float32), i, power, lost)
            change = math.log(quiet * middle / each.level) if count else 0
            beyond_noise = max(abs(change) - 8 / math.sqrt(count or 1), 0)
            level = each.level * math.exp(math.copysign(beyond_noise, change))
            found.append(Seam(level, quiet * power, bool(totals.beyond[i])))
        block.notes.remember(self, t, found, REMEMBERED)
        return found

    def _white(
        self, block: Block, seams: list[Seams], start: int, out: np.ndarray
    ) -> None:
        state: tuple = tuple((seam.noise, *seam.level) for seam in seams)
        self._tuned(state).solve(block, start, out)

    def _tune(self, state: tuple) -> Wiener:
        """Return the filter for these noises, and levels at either end."""
        splits = [noise.split(np.array(levels)) for noise, *levels in state]
        glide = [
            each.phi(*split) for each, split in zip(self.inputs, splits, strict=True)
        ]
        return Wiener(self.bank, self.least_phi, np.transpose(glide))

    def _sky(self, block: Block, i: int, power: np.ndarray, seams: Seams) -> Sky | None:
        """Return the powers for the spectrum-aware solver, if it would help this input."""
        each, totals = self.inputs[i], block.totals
        noise = seams.noise.unlimited() if totals.beyond[i] else seams.noise
        seen = totals.seen[i]
        if self.whole and not is_coloured(each, noise, power, seen):
            return None
        if not (power * each.gain).any():
            return None
        both = (power > 0) & (seams.power > 0)
        bursts = _middle(power[both] / seams.power[both]) if both.any() else 1
        return estimate_sky(
            each, noise, power / bursts, seen, float(seams.level.mean())
        )


def _middle(values: np.ndarray) -> float:
    """Return a median, in a fraction of the time that numpy's takes."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _tolerances(
    noise: Noise, level: float, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far one channel's signal, and a run's, may be from usual, as logarithms."""
    low, high = noise.split(level * np.exp([-0.05, 0.05])).signal
    # The share of a change that clipping leaves.
    kept = min(0.1 / np.log(high / low), 1)
    scatter = 1 / np.sqrt(np.maximum(seen, 1)) / kept
    smooth = min(np.log(TOLERATED), 2 * GAIN_ERROR / max(1 - kept, 1e-3))
    return np.log(TOLERATED) + 5 * scatter, smooth + 7 * scatter / SMOOTH**0.5


def _firm(change: np.ndarray, tolerance: np.ndarray | float) -> np.ndarray:
    """Keep changes beyond twice the tolerance, drop those within it, and ramp between."""
    return np.sign(change) * np.clip(2 * (abs(change) - tolerance), 0, abs(change))


def is_coloured(
    each: InputModel, noise: Noise, power: np.ndarray, seen: np.ndarray
) -> bool:
    """Say whether any channel is dead, or unlike the median in its power or its gain."""
    ordered = np.sort(power)
    if not (ordered[0] and each.even):
        return True
    middle = float(ordered[len(power) // 2])
    rung = round(math.log(min(middle, 1e38)) / RUNG)
    (low, high), (run_low, run_high) = middle * _usual(noise, rung, int(seen.min()))
    runs = power[: len(power) // SMOOTH * SMOOTH].reshape(-1, SMOOTH).sum(1) / SMOOTH
    in_runs = (
        run_low <= runs.min(initial=middle) and runs.max(initial=middle) <= run_high
    )
    return not (low <= ordered[0] and ordered[-1] <= high and in_runs)


@lru_cache(maxsize=1024)
def _usual(noise: Noise, rung: int, seen: int) -> np.ndarray:
    """Return the range of one channel's power over the median's, and that of a run's."""
    level = math.exp(rung * RUNG)
    changes = np.outer(_tolerances(noise, level, np.array(seen)), [-1, 1])
    return noise.recorded(noise.split(np.array(level)).signal * np.exp(changes)) / level


def sub_band_sky(
    each: InputModel,
    channels: np.ndarray,
    noise: Noise,
    power: np.ndarray,
    seen: np.ndarray,
    usual: np.ndarray,
) -> Sky:
    """Return `estimate_sky` some channels, whose level follows from their ``usual`` powers."""
    both = (power > 0) & (usual > 0)
    ratio = _middle(power[both] / usual[both]) if both.any() else 1.0
    noisy = 8 / math.sqrt(max(min(seen.sum(), SEAM_VALUES), 1))
    change = math.exp(_firm(np.log(ratio), noisy))
    part = replace(each, gain=each.gain[channels])
    return estimate_sky(part, noise, power * change / ratio, seen, each.level * change)


def _departures(
    each: InputModel, noise: Noise, power: np.ndarray, seen: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the logarithms by which the bandpass, and then lines, depart from the level."""
    from scipy.ndimage import median_filter

    alive = (power > 0) & (each.gain > 0)
    power, usual = np.where(alive, power, level), noise.split(np.array(level))
    change = np.log(noise.split(power).signal / usual.signal)
    one, run = _tolerances(noise, level, seen)
    kept = np.zeros(len(power))
    kept[alive] = median_filter(change[alive], SMOOTH + 1, mode="nearest")
    kept = _firm(kept, run)
    return kept, _firm(change - kept, one)


def clipping_correction(
    each: InputModel, power: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """Return factors that make up the `~.Noise.shortfall` along a bandpass of these powers.

    They hold for all times. If they followed the blocks, a burst would raise its own.
    """
    noise = each.noise
    bandpass, _ = _departures(each, noise, power, seen, each.level)
    signal = noise.split(np.array(each.level)).signal * np.exp(bandpass)
    return (1 / noise.shortfall(noise.recorded(signal))).astype(np.float32)


def estimate_sky(
    each: InputModel, noise: Noise, power: np.ndarray, seen: np.ndarray, level: float
) -> Sky:
    """Return the powers for which to solve.

    Parameters
    ----------
    power, seen : ndarray, shape (nchan,)
        Each channel's recorded power, and the number of values in that mean.
    level : float
        The recorded power to take for a usual channel.
    """
    alive, usual = (power > 0) & (each.gain > 0), noise.split(np.array(level))
    kept, line = _departures(each, noise, power, seen, level)
    signal, variance = noise.split(noise.recorded(usual.signal * np.exp(kept + line)))

    gain = np.where(alive, each.gain, 1) / np.median(each.gain[alive])
    undo = np.exp(-_firm(np.log(gain), np.log(TOLERATED))) / usual.signal
    signal = signal * undo
    variance = variance * undo + SPLATTER * signal * np.maximum(1 - np.exp(-line), 0)
    variance = np.maximum(
        each.noise_gain * variance, each.least_phi**2 * np.minimum(signal, 1)
    )
    phi = float(each.phi(usual.signal, usual.noise))
    return Sky(signal * alive, variance, phi)
