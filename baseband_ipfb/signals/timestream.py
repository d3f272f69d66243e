"""The timestream under a recording, a block at a time."""

import warnings
from dataclasses import replace
from fractions import Fraction
from functools import partial

import astropy.units as u
import numpy as np

from ..inverse.bins import choose_band
from ..inverse.strategy import Strategy
from ..kernels.scratch import Scratch
from ..recording.description import Backend
from ..recording.recording import Fetched
from ..recording.screening import Absurd
from ..runtime.cache import BlockCache
from ..runtime.runner import Runner
from ..runtime.threads import Footprint, in_order
from ..support.values import derived
from .losses import in_ranges
from .signal import BLOCK_BYTES, Signal

#: Blocks whose losses are remembered.
REMEMBERED = 4096
#: Channels beyond a band that help to recover its outer ones.
SKIRT = 8
#: Bytes of the largest block, which many inputs or long kernels call for.
LARGEST_BLOCK = 3 << 27
#: Pairs of inputs that fill a cache line of the output.
GROUP = 8


class Timestream(Signal):
    """The input of a bank, as ``strategy`` recovers it.

    The recording's stamps precede the centre of the window by ``shift`` spectra.
    """

    def __init__(
        self, strategy: Strategy, shift: Fraction, fill_value: float = 0.0
    ) -> None:
        self.strategy, self.shift, self.fill_value = strategy, shift, fill_value
        self.problem = problem = strategy.problem
        recorded, band = problem.recording.description, problem.band
        origin, labels = band.located.origin, recorded.polarization
        mixer = band.mixer(recorded.rate)
        self.frame = band.nfft
        self.description = replace(
            recorded,
            length=recorded.length * band.nfft,
            input_shape=problem.input_shape,
            nchan=None,
            rate=recorded.rate * band.nfft,
            start=recorded.start + shift / recorded.rate,
            complex_data=not band.real,
            frequency=None if origin is None else np.array(origin + float(mixer)),
            sideband=band.located.sideband,
            mixer=mixer,
            polarization=None if labels is None else labels[problem.inputs],
            backend=Backend(),
        )

    def _channels(self) -> tuple[np.ndarray, float]:
        """Return the channels' sky frequencies, or else ours, and their width, in Hz."""
        band, rate = self.problem.band, self.problem.recording.description.rate
        unknown = self.description.frequency is None
        centres = band.located.sky(band.bins, rate) - unknown * float(
            self.description.mixer
        )
        return centres, float(rate)

    def recorded(self) -> tuple[float, float]:
        low, high = self.description.extent()
        if self.problem.band.complete:
            return low, high
        centres, width = self._channels()
        return max(low, centres.min() - width / 2), min(high, centres.max() + width / 2)

    def covering(self, bands: list[tuple[int, int]]) -> "Timestream":
        problem, recorded = self.problem, self.problem.recording.description
        if not self.strategy.divisible or self.description.frequency is None:
            return self
        centres, width = self._channels()
        for low, high in bands:
            inside = np.count_nonzero(
                abs(centres - (low + high) / 2) < (high - low + width) / 2
            )
            if inside < (high - low) / width - 1:
                warnings.warn(
                    f"{recorded.name}: only {inside} of the channels from {low / 1e6} to "
                    f"{high / 1e6} MHz were recorded. The rest of that band is empty.",
                    stacklevel=2,
                )
        wanted = [np.min(bands) - SKIRT * width, np.max(bands) + SKIRT * width]
        limits = np.clip(wanted, centres.min(), centres.max())
        if limits[0] <= centres.min() and limits[1] >= centres.max():
            return self
        band = choose_band(recorded, problem.pfb, problem.band.located, limits * u.Hz)
        narrow = problem.changed(band=band, skirted=bool((limits == wanted).all()))
        return Timestream(self.strategy.within(narrow), self.shift)

    @derived
    def block(self) -> int:
        given, solver = self.description, self.strategy.solvers[0]
        row = self.frame * max(given.ninput, 2) * given.dtype.itemsize
        usual = min(BLOCK_BYTES // row, 2 * BLOCK_BYTES // self.problem.raw_bytes)
        # Every block reads its padding again, so long padding needs long blocks.
        padded = min(6 * solver.pad, 4 * BLOCK_BYTES // row)
        least = min((3 if given.ninput > 2 else 1) * solver.pad, LARGEST_BLOCK // row)
        frames = max(usual, padded, least, 2 * self.problem.pfb.ntap)
        return solver.block_length(frames) * self.frame

    @derived
    def footprint(self) -> Footprint:
        given, npair = self.description, len(self.problem.pairs)
        frames = self.block // self.frame
        padded = frames + 2 * self.strategy.solvers[0].pad
        # A thread may hold a pair's spectra and their transforms, and a group's frames.
        pair = 2 * self.frame * given.dtype.itemsize
        work = 3 * padded * pair // 2 + (npair > 1) * min(GROUP, npair) * frames * pair
        block = self.block * given.sample_bytes + padded * self.problem.raw_bytes
        return Footprint(block, work, -(-npair // GROUP))

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        problem = self.problem
        cache = run.cache(self)
        pad = self.strategy.solvers[0].pad
        frames = out.reshape(-1, self.frame, self.description.ninput)
        first, absurd = start // self.frame, list[Absurd]()
        span = (first - pad, first + len(frames) + pad)
        spectra = problem.recording.fetch(
            *span, problem.inputs, problem.band.columns, absurd=absurd
        )
        if len(problem.pairs) == 1:
            around = self._solve(cache, spectra, first, 0, frames, scratch)
        else:
            solve = partial(self._solve_group, cache, spectra, first, frames)
            groups = range(0, len(problem.pairs), GROUP)
            around = np.hstack(
                list(in_order(solve, groups, run.allowance(self).threads))
            )

        lost = around[pad:-pad]
        cache.remember(
            "lost", start // self.block, lost if lost.any() else 0, REMEMBERED
        )
        if absurd:
            cache.note(absurd=max(absurd))
        if self.fill_value and lost.any():
            half = problem.pfb.ntap // 2
            around = around[pad - half : pad + len(frames) + half]
            windows = np.lib.stride_tricks.sliding_window_view(around, 2 * half + 1, 0)
            frames.swapaxes(1, 2)[windows.min(-1) == 1] = self.fill_value

    def _solve(
        self,
        cache: BlockCache,
        spectra: Fetched,
        first: int,
        n: int,
        out: np.ndarray,
        scratch: Scratch,
    ) -> np.ndarray:
        """Fill ``out`` with the frames of pair n, and return the losses in and around them."""
        from ..solvers.block import Block

        problem = self.problem
        solver = self.strategy.solvers[n]
        pair = self.problem.pairs[n]
        span = (first - solver.pad, first + len(out) + solver.pad)
        length, weight = problem.recording.description.length, problem.weight[pair]
        block = Block(
            problem.bank, weight, spectra.only(pair), *span, length, scratch, cache
        )
        solver.solve(block, first, out)
        return block.lost

    def _solve_group(
        self,
        cache: BlockCache,
        spectra: Fetched,
        first: int,
        frames: np.ndarray,
        begin: int,
    ) -> np.ndarray:
        """The same, for pairs from number ``begin`` on, which are then interleaved."""
        from ..kernels.transpose import interleave

        pairs, lost = self.problem.pairs[begin : begin + GROUP], []
        count, nfft, ninput = frames.shape
        with cache.scratch() as scratch:
            # Rows that are not a power of two apart do not collide in the cache.
            room = scratch.array(
                "group", (len(pairs), 2 * count * nfft + 16), frames.dtype
            )
            for n, pair in enumerate(pairs):
                width = len(range(ninput)[pair])
                out = room[n, : width * count * nfft].reshape(count, nfft, width)
                lost.append(self._solve(cache, spectra, first, begin + n, out, scratch))
            lanes = frames.reshape(-1, ninput).view(np.float32)
            lane = pairs[0].start * lanes.shape[1] // ninput
            interleave(room.view(np.float32), self.problem.band.real, lanes, lane)
        return np.hstack(lost)

    def note_whole(self, run: Runner, first: int, damaged: np.ndarray) -> None:
        """Remember which blocks lack nothing, given the ``damaged`` spectra from ``first`` on."""
        size, length = (
            self.block // self.frame,
            self.problem.recording.description.length,
        )
        for index in range(
            max(-(-first // size), 0), (first + len(damaged)) // size + 1
        ):
            lo, hi = index * size - first, min(index * size + size, length) - first
            if lo < hi <= len(damaged) and not damaged[lo:hi].any():
                run.cache(self).remember("lost", index, 0, REMEMBERED)

    def lost(self, run: Runner, first: int, last: int) -> np.ndarray:
        problem, out = self.problem, super().lost(run, first, last)
        size = self.block // self.frame
        for index in range(first // size, -(-last // size)):
            lo, hi = max(first, index * size), min(last, index * size + size)
            known = run.cache(self).recall("lost", index)
            if known is None:
                lost = problem.recording.lost(
                    lo, hi, problem.inputs, problem.band.columns
                )
                out[lo - first : hi - first] = lost
            elif np.ndim(known):
                out[lo - first : hi - first] = known[
                    lo - index * size : hi - index * size
                ]
        return out

    def lost_in_bands(
        self, run: Runner, first: int, last: int, bands: list[tuple[int, int]]
    ) -> np.ndarray:
        lost = self.lost(run, first, last)[..., None]
        partly = np.flatnonzero((lost % 1).any((1, 2)))
        if not len(partly):  # Then nothing is read again.
            return lost
        problem, lo, hi = self.problem, partly[0], partly[-1] + 1
        lost = lost.repeat(len(problem.band.bins), axis=2)
        which = problem.inputs, problem.band.columns
        tiles = problem.recording.tiles(first + lo, first + hi, *which)
        lost[lo:hi] = np.vstack([~np.isfinite(tile) for tile in tiles])
        centres, width = self._channels()
        return in_ranges(lost, centres / width, *np.transpose(bands) / width)

    def excess(self, run: Runner, first: int, last: int) -> np.ndarray:
        wiener, length = self.strategy.wiener, self.problem.recording.description.length
        out = super().lost(run, first, last)
        size = self.block // self.frame
        for start in range(first - first % size, last, size):
            lo, hi = max(start - wiener.pad, 0), min(start + size + wiener.pad, length)
            lost = self.lost(run, lo, hi)
            if lost.any() or hi - lo < size + 2 * wiener.pad:
                a, b = max(start, first), min(start + size, last)
                out[a - first : b - first] = wiener.excess(lost)[a - lo : b - lo]
        return out

    def concerns(self, run: Runner, checked: bool) -> dict[str, str]:
        worst = run.cache(self).worst
        found = (self.strategy.misfits if checked else {}) | self.strategy.concerns(
            worst
        )
        if absurd := worst.get("absurd"):
            found["absurd"] = absurd.in_words(self.problem.recording.description)
        return {
            topic: f"{self.description.name}: {text}" for topic, text in found.items()
        }
