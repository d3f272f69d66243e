"""The default inverse of a timestream, whose filter follows the data.

Each input of a block is cut into the steady spans of `.spans`. A span whose sky is white gets
the Wiener filter at its own level, and any other gets the spectrum-aware solver. Nearly all
blocks are one span, so the likely solver runs at once, and measures the powers on its way.
"""

import math
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..bank.noise import Noise
from ..kernels.flatness import usual_power
from ..kernels.intake import INTERVAL
from ..kernels.packed import Packed
from .block import Bank, Block, ChannelTotals, Decode, Solver
from .clipping import find_clipping
from .coloured import Coloured, Sky
from .sky import InputModel, estimate_sky, white_level
from .spans import Span, fade, steady_spans
from .steady import tabulated_phi_below
from .wiener import Wiener

#: Values of each input from which its level is guessed, to 0.55%, before a block is solved.
GUESS_VALUES = 1 << 15
#: Channels of more than this times the median power hold lines, and do not count in it.
GUESS_LINE = 4
#: It is rounded to this step in its logarithm, so that steady data need only a few filters.
GUESS_RUNG = 0.01
#: The guess stands if the block's own level is within this share of it, which is four of its
#: standard deviations. The gain is then within 0.03% of the right one, at 4 bits.
GUESS_ERROR = 0.025
#: A block is cut into at most so many spans, and one more for each so many spectra. Each
#: span is padded anew, so this bounds the time that restless interference takes.
MOST_SPANS, SPECTRA_PER_SPAN = 8, 1024
#: With few channels, so many spectra of padding, up to so many values, cost next to nothing.
#: They give a longer fade, which keeps bright lines narrower.
CHEAP_PAD, CHEAP_PAD_VALUES = 256, 1 << 15
#: The spectrum-aware solver makes do with this share of the padding that a sky calls for. Its
#: kernel has then fallen to 6·10⁻⁴.
ENOUGH_PAD = 0.8


class WhiteLevel(NamedTuple):
    """The power of an input's channels at the first and the last frame that is wanted."""

    noise: Noise
    opening: float
    closing: float


class Adaptive(Solver):
    """Solver that follows the levels, and weights the channels where they differ.

    Parameters
    ----------
    models : list of InputModel
        One for each input of a block.
    whole : bool
        Whether the channels fill the band, as far as it is wanted.
    """

    def __init__(self, bank: Bank, models: list[InputModel], whole: bool) -> None:
        self.bank = bank
        self.models = models
        self.whole = self.streaming = whole
        self.least_phi = min(model.least_phi for model in models)
        self.pad = self._coloured(self.least_phi).pad

    def _coloured(self, phi: float) -> Coloured:
        """Return the spectrum-aware solver whose padding will do down to this φ."""
        phi = max(tabulated_phi_below(phi), self.least_phi)
        return _coloured_solver(self.bank, phi, not self.whole)

    def block_length(self, frames: int) -> int:
        if not self.whole:
            return self._coloured(self.least_phi).block_length(frames)
        # Most reads are a power of two long, and whole blocks go straight into them.
        length = 2 ** round(math.log2(frames))
        return length if 0.75 * frames <= length <= 1.25 * frames else frames

    def solve(self, block: Block, start: int, out: np.ndarray) -> None:
        """Fill ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on."""
        models = self.models
        stop = start + len(out)
        guesses = self._guesses(block, start, stop) if self.whole else ()
        # The padding is for the format's best φ. Most data forget sooner.
        phi = self._wiener(guesses).glide.min() if guesses else 0
        solver = self._coloured(max(phi / (1 + GUESS_ERROR), self.least_phi))
        padded = _restored(block, models, start, stop, solver.pad)
        padded.lost = block.lost[padded.first - block.first : padded.last - block.first]
        limit = models[0].noise.limit
        ninput, nchan = block.weight.shape
        totals = ChannelTotals(ninput, nchan, limit, padded.recorded, block.scratch)
        padded.totals = totals
        spectra = solved = None
        if self.whole and not all(model.coloured for model in models):
            self._wiener(solved := guesses).solve(padded, start, out)
        else:
            spectra = padded.whole()

        # Each input is white, or has one sky, or must be solved apart from the other.
        levels = {}
        skies = {}
        apart = {}
        most = MOST_SPANS + len(out) // SPECTRA_PER_SPAN
        for i, model in enumerate(models):
            noise = model.noise.unlimited() if totals.beyond[i] else model.noise
            spans = steady_spans(totals, i, noise, partial(_fetch_one, block, i), most)
            found = self._measured(model, noise, spans[0], start, stop)
            # A burst may have spoilt the guess, and its ghosts magnify any error in the level.
            if (
                not spans[0].bursts
                and isinstance(found, WhiteLevel)
                and _near(found, guesses[i])
            ):
                levels[i] = guesses[i]
            elif len(spans) > 1 or not self._fits(found, solver.pad):
                apart[i] = noise, spans
            elif isinstance(found, WhiteLevel):
                levels[i] = found
            elif found:
                skies[i] = found

        wanted = tuple(levels.get(i, guess) for i, guess in enumerate(guesses))
        if levels and wanted != solved:
            self._wiener(wanted).solve(padded, start, out)
        if skies:
            solver.estimate(padded, spectra or padded.whole(), skies, start, out)
        for i, (noise, spans) in apart.items():
            out[..., i] = 0
            for span in spans:
                self._add_span(block, i, noise, span, start, out[..., i])

    def _guesses(self, block: Block, start: int, stop: int) -> tuple[WhiteLevel, ...]:
        """Return each input's level in a few spectra from the middle of these."""
        count = min(max(GUESS_VALUES // len(self.bank.bins), 8), stop - start)
        shape = (count, *block.weight.shape)
        spectra = block.scratch.array("guess", shape, np.complex64)
        block.decode((start + stop - count) // 2, spectra)
        found = []
        for i, model in enumerate(self.models):
            limit = np.float32(min(model.noise.limit, 1e38))
            power, beyond = usual_power(spectra.view(np.float32), i, limit, GUESS_LINE)
            rung = round(math.log(min(power, 1e38) or 1) / GUESS_RUNG)
            level = math.exp(rung * GUESS_RUNG)
            noise = model.noise.unlimited() if beyond else model.noise
            found.append(WhiteLevel(noise, level, level))
        return tuple(found)

    def _wiener(self, levels: tuple[WhiteLevel, ...]) -> Wiener:
        return _wiener(self.bank, self.models[0].noise_gain, self.least_phi, levels)

    def _measured(
        self, model: InputModel, noise: Noise, span: Span, start: int, stop: int
    ) -> WhiteLevel | Sky | None:
        """Return a span's level at two frames if it is white, or else its sky if it has data."""
        if self.whole and (level := white_level(model, noise, span.power, span.seen)):
            times = max(span.start, start), min(span.stop, stop)
            rises = (min(max(span.slope * (t - span.middle), -1), 1) for t in times)
            return WhiteLevel(noise, *(level * math.exp(rise) for rise in rises))
        return estimate_sky(model, noise, span.power, span.seen)

    def _solver_for(self, found: WhiteLevel | Sky) -> Coloured:
        """Return the solver whose padding will do for what was measured."""
        phis = (
            self._wiener((found,)).glide
            if isinstance(found, WhiteLevel)
            else found.phis
        )
        return self._coloured(phis.min())

    def _fits(self, found: WhiteLevel | Sky | None, pad: int) -> bool:
        """Say whether something was measured, for which this padding is enough."""
        share = 1 if isinstance(found, WhiteLevel) else ENOUGH_PAD
        return found is not None and share * self._solver_for(found).pad <= pad

    def _add_span(
        self,
        block: Block,
        i: int,
        noise: Noise,
        span: Span,
        start: int,
        out: np.ndarray,
    ) -> None:
        """Add one span's share to the frames of input i from ``start`` on, ``(n, nfft)``."""
        model = self.models[i]
        stop = start + len(out)
        if (found := self._measured(model, noise, span, start, stop)) is None:
            return
        solver = self._solver_for(found)
        reach = solver.pad + INTERVAL // 2
        lo, hi = int(max(span.start - reach, start)), int(min(span.stop + reach, stop))
        if lo >= hi:
            return
        decode = block.decode.only(slice(i, i + 1))
        own = replace(block, weight=block.weight[i : i + 1], decode=decode)
        own = _restored(own, [model], lo, hi, solver.pad)
        spectra = own.spectra("spectra of span")
        spectra *= fade(span.start, span.stop, own.first, len(spectra))[:, None, None]
        own = replace(own, decode=Packed.floats(spectra, own.first), unclipping=None)
        frames = block.scratch.array("span", (hi - lo, out.shape[1], 1), out.dtype)
        if isinstance(found, WhiteLevel):
            self._wiener((found,)).solve(own, lo, frames)
        else:
            solver.estimate(own, own.whole(), {0: found}, lo, frames, usual=False)
        out[lo - start : hi - start] += frames[..., 0]


@lru_cache(maxsize=256)
def _coloured_solver(bank: Bank, phi: float, alone: bool) -> Coloured:
    least_pad = min(CHEAP_PAD_VALUES // len(bank.bins), CHEAP_PAD)
    return Coloured(bank, phi, alone=alone, least_pad=least_pad)


@lru_cache(maxsize=16)
def _wiener(
    bank: Bank, noise_gain: float, least_phi: float, levels: tuple[WhiteLevel, ...]
) -> Wiener:
    """Return the filter for inputs at these levels. It makes up the gain that clipping takes.

    ``noise_gain`` and ``least_phi`` are as in `.InputModel`.
    """
    phis, gains = np.empty((2, 2, len(levels)))
    for i, (noise, *ends) in enumerate(levels):
        signal, variance = noise.split(np.array(ends))
        phis[:, i] = np.maximum(np.sqrt(noise_gain * variance / signal), least_phi)
        gains[:, i] = 1 / noise.shortfall(np.array(ends))
    return Wiener(bank, tabulated_phi_below(phis.min()), phis, gains)


def _near(level: WhiteLevel, guess: WhiteLevel) -> bool:
    """Say whether a level is steady, and so near a guess that the guess may stand."""
    steady = level.noise is guess.noise and level.opening == level.closing
    return steady and abs(level.opening / guess.opening - 1) < GUESS_ERROR


def _restored(
    block: Block, models: list[InputModel], start: int, stop: int, pad: int
) -> Block:
    """Return a block for these frames and this padding, whose clipping will be undone."""
    first, last = start - pad, stop + pad
    thresholds = np.array([model.burst_threshold for model in models])
    decode, unclipping, burst = find_clipping(
        block.decode, first, last, models[0].noise, thresholds, block.scratch
    )
    if burst:
        block.notes.note(burst=burst)
    return replace(block, decode=decode, first=first, last=last, unclipping=unclipping)


def _fetch_one(block: Block, i: int, start: int, stop: int) -> Decode:
    """Read spectra of input i that may lie beyond a block."""
    decode = block.fetch(start, stop) if block.fetch else block.decode
    return decode.only(slice(i, i + 1))
