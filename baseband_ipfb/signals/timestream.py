"""The timestream that went into a recording's bank, recovered a block at a time."""

import warnings
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from ..inverse.bins import choose_band
from ..inverse.strategy import Strategy
from ..kernels.scratch import Scratch
from ..recording.description import Backend
from ..recording.recording import Fetched
from ..recording.screening import Absurd
from ..runtime.runner import Runner
from ..runtime.threads import Footprint, in_order
from ..support.notes import Notes
from ..support.values import derived
from .losses import Detail, LossReport
from .signal import Signal

if TYPE_CHECKING:  # The solvers load Numba, which opening a file does not need.
    from ..solvers.band_cut import BandCut

#: Blocks whose losses are remembered, to spare reading them again.
REMEMBERED_BLOCKS = 4096
#: The same, for ranges in which new channels found nothing lacking.
REMEMBERED_RANGES = 64
#: Channels beyond a sky band that help to recover its outer ones.
BAND_SKIRT = 8
#: Usual size of a block, against which padding and Python's own work are small. A solver that
#: holds all of a block is faster with half of it. For speed only.
BLOCK_BYTES = 1 << 25
#: Bytes of the largest block, which many inputs or long kernels call for.
TIMESTREAM_BLOCK_BYTES = 3 << 27
#: Pairs of inputs that fill a cache line of the output.
PAIR_GROUP = 8


class Timestream(Signal):
    """The input of a bank, as ``strategy`` recovers it.

    Parameters
    ----------
    shift : Fraction
        The spectra by which the recording's time stamps precede the centre of the window.
    fill_value : float
        Given to the frames that no recorded spectrum overlaps.

    Notes
    -----
    What the solvers note and which blocks lack data are cached under the strategy, so that
    new channels, which may never compute a timestream, add to them too.
    """

    def __init__(
        self, strategy: Strategy, shift: Fraction, fill_value: float = 0.0
    ) -> None:
        self.strategy = strategy
        self.shift = shift
        self.fill_value = fill_value
        self.problem = problem = strategy.problem
        recorded = problem.recording.description
        band = problem.band
        origin = band.located.origin
        labels = recorded.polarization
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
            processing=replace(recorded.processing, inverse=_header_word(strategy)),
        )

    def recorded_channels(self) -> tuple[np.ndarray, float]:
        band = self.problem.band
        rate = self.problem.recording.description.rate
        centres = band.located.sky(band.bins, rate)
        if self.description.frequency is None:  # Then they count from our own zero.
            centres = centres - float(self.description.mixer)
        return centres, float(rate)

    def recorded_band(self) -> tuple[float, float]:
        low, high = self.description.extent()
        if self.problem.band.complete:
            return low, high
        centres, width = self.recorded_channels()
        return max(low, centres.min() - width / 2), min(high, centres.max() + width / 2)

    def covering(self, bands: list[tuple[int, int]]) -> "Timestream":
        problem = self.problem
        recorded = self.problem.recording.description
        if not self.strategy.divisible or self.description.frequency is None:
            return self
        centres, width = self.recorded_channels()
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
        wanted = [
            np.min(bands) - BAND_SKIRT * width,
            np.max(bands) + BAND_SKIRT * width,
        ]
        limits = np.clip(wanted, centres.min(), centres.max())
        if limits[0] <= centres.min() and limits[1] >= centres.max():
            return self
        band = choose_band(recorded, problem.pfb, problem.band.located, limits * u.Hz)
        narrow = problem.changed(band=band, skirted=bool((limits == wanted).all()))
        return Timestream(self.strategy.within(narrow), self.shift)

    @derived
    def block(self) -> int:
        given = self.description
        solver = self.strategy.solvers[0]
        row = (
            self.problem.widened.band.nfft * max(given.ninput, 2) * given.dtype.itemsize
        )
        size = BLOCK_BYTES if solver.streaming else BLOCK_BYTES // 2
        usual = min(size // row, BLOCK_BYTES // self.problem.raw_bytes)
        # Every block reads its padding again, so long padding needs long blocks.
        padded = min(6 * solver.pad, 2 * BLOCK_BYTES // row)
        least = min(
            (3 if given.ninput > 2 else 1) * solver.pad, TIMESTREAM_BLOCK_BYTES // row
        )
        frames = max(usual, padded, least, 2 * self.problem.pfb.ntap)
        guards = 2 * self._guard
        return (solver.block_length(max(frames, 4 * guards)) - guards) * self.frame

    @property
    def _guard(self) -> int:
        """The frames beyond either end of a block from which its band is cut."""
        from ..solvers.band_cut import GUARD

        return 0 if self.problem.widened is self.problem else GUARD

    @derived
    def _band_cut(self) -> "BandCut":
        from ..solvers.band_cut import BandCut

        problem = self.problem
        band = problem.band
        centres = band.bins - (band.centre or 0)
        return BandCut(problem.widened.band.nfft, band.nfft, problem.shift, centres)

    @derived
    def footprint(self) -> Footprint:
        given = self.description
        npair = len(self.problem.pairs)
        frames = self.block // self.frame
        padded = frames + 2 * self.strategy.solvers[0].pad
        # A thread may hold a pair's spectra and their transforms, and a group's frames.
        pair = 2 * self.problem.widened.band.nfft * given.dtype.itemsize
        work = (
            3 * padded * pair // 2
            + (npair > 1) * min(PAIR_GROUP, npair) * frames * pair
        )
        if self._guard:  # The frames of the wider band.
            work += padded * npair * pair
        block = self.block * given.sample_bytes + padded * self.problem.raw_bytes
        return Footprint(block, work, -(-npair // PAIR_GROUP))

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        problem = self.problem
        notes = run.cache(self.strategy)
        pad = self.strategy.solvers[0].pad
        frames = out.reshape(-1, self.frame, self.description.ninput)
        first = start // self.frame
        absurd = list[Absurd]()
        solve = self._cut_from_wider if self._guard else self._solve_all
        around = solve(run, first, frames, absurd, scratch)
        lost = around[pad:-pad]
        notes.remember(
            "lost", start // self.block, lost if lost.any() else 0, REMEMBERED_BLOCKS
        )
        if absurd:
            notes.note(absurd=max(absurd))
        if self.fill_value and lost.any():
            half = problem.pfb.ntap // 2
            around = around[pad - half : pad + len(frames) + half]
            windows = np.lib.stride_tricks.sliding_window_view(around, 2 * half + 1, 0)
            frames.swapaxes(1, 2)[windows.min(-1) == 1] = self.fill_value

    def _solve_all(
        self,
        run: Runner,
        first: int,
        frames: np.ndarray,
        absurd: list[Absurd],
        scratch: Scratch,
    ) -> np.ndarray:
        """Fill frames of the widened band, ``(n, nfft, ninput)``, from number ``first`` on.

        Returns the share that is lost of each spectrum in and around them, ``(any, ninput)``.
        """
        problem = self.problem.widened
        pad = self.strategy.solvers[0].pad
        span = (first - pad, first + len(frames) + pad)
        spectra = problem.recording.fetch(
            *span, problem.inputs, problem.band.columns, absurd=absurd
        )
        if len(problem.pairs) == 1:
            return self._solve(
                run.cache(self.strategy), spectra, first, 0, frames, scratch
            )
        solve = partial(self._solve_group, run, spectra, first, frames)
        groups = range(0, len(problem.pairs), PAIR_GROUP)
        return np.hstack(list(in_order(solve, groups, run.allowance(self).threads)))

    def _cut_from_wider(
        self,
        run: Runner,
        first: int,
        frames: np.ndarray,
        absurd: list[Absurd],
        scratch: Scratch,
    ) -> np.ndarray:
        """Do as `_solve_all` does for our own band, which has neighbours in the recording."""
        problem = self.problem
        bank = problem.widened.bank
        count, _, ninput = frames.shape
        guard = self._guard
        shape = (count + 2 * guard, bank.nfft, ninput)
        wide = scratch.array("wider band", shape, bank.dtype)
        lo = max(first - guard, 0)
        hi = min(first + count + guard, problem.recording.description.length)
        inside = slice(lo - first + guard, hi - first + guard)
        wide[: inside.start] = wide[inside.stop :] = 0
        around = self._solve_all(run, lo, wide[inside], absurd, scratch)
        self._band_cut(wide, frames, scratch)
        pad = self.strategy.solvers[0].pad
        if (around % 1).any():  # What is lost may be ours or the neighbours'.
            which = problem.inputs, problem.band.columns
            return problem.recording.lost(first - pad, first + count + pad, *which)
        return around[first - lo :][: count + 2 * pad]

    def _solve(
        self,
        notes: Notes,
        spectra: Fetched,
        first: int,
        n: int,
        out: np.ndarray,
        scratch: Scratch,
    ) -> np.ndarray:
        """Fill ``out``, ``(count, nfft, 1 or 2)``, with pair n's frames from number ``first`` on.

        Returns the fraction that each of their spectra lacks, padding included.
        """
        from ..solvers.block import Block

        problem = self.problem.widened
        solver = self.strategy.solvers[n]
        pair = self.problem.pairs[n]
        span = (first - solver.pad, first + len(out) + solver.pad)
        length = problem.recording.description.length
        weight = problem.weight[pair]
        block = Block(
            problem.bank, weight, spectra.only(pair), *span, length, scratch, notes
        )
        block.fetch = partial(
            problem.recording.fetch,
            inputs=problem.inputs[pair],
            columns=problem.band.columns,
        )
        solver.solve(block, first, out)
        return block.lost

    def _solve_group(
        self, run: Runner, spectra: Fetched, first: int, frames: np.ndarray, begin: int
    ) -> np.ndarray:
        """Solve a `PAIR_GROUP` from pair ``begin`` on, and interleave them in ``frames``.

        Returns the losses of those inputs, as `_solve` does.
        """
        from ..kernels.transpose import interleave

        pairs = self.problem.pairs[begin : begin + PAIR_GROUP]
        lost = []
        count, nfft, ninput = frames.shape
        notes = run.cache(self.strategy)
        with run.cache(self).scratch() as scratch:
            # Rows that are not a power of two apart do not collide in the cache.
            room = scratch.array(
                "group", (len(pairs), 2 * count * nfft + 16), frames.dtype
            )
            for n, pair in enumerate(pairs):
                width = len(range(ninput)[pair])
                out = room[n, : width * count * nfft].reshape(count, nfft, width)
                lost.append(self._solve(notes, spectra, first, begin + n, out, scratch))
            lanes = frames.reshape(-1, ninput).view(np.float32)
            lane = pairs[0].start * lanes.shape[1] // ninput
            interleave(
                room.view(np.float32), self.problem.widened.band.real, lanes, lane
            )
        return np.hstack(lost)

    def note_complete(self, run: Runner, first: int, damaged: np.ndarray) -> None:
        """Remember the long ranges that lack nothing, given which spectra from ``first`` on do."""
        edges = first + np.flatnonzero(np.diff(~damaged, prepend=False, append=False))
        least = min(self.block // self.frame, len(damaged) // 2)
        notes = run.cache(self.strategy)
        known = notes.recall("complete", None) or []
        for lo, hi in edges.reshape(-1, 2)[np.diff(edges)[::2] >= least].tolist():
            joined = [each for each in known if each[0] <= hi and lo <= each[1]]
            starts, stops = zip((lo, hi), *joined, strict=True)
            known = [each for each in known if each not in joined]
            known = [*known[-REMEMBERED_RANGES:], (min(starts), max(stops))]
        notes.remember("complete", None, known, 1)

    def loss(self, run: Runner, start: int, stop: int, detail: Detail) -> LossReport:
        first, last = start // self.frame, -(-stop // self.frame)
        if detail is Detail.ERROR:
            lost = self._excess_error(run, first, last)[..., None]
        elif detail is Detail.INPUT:
            lost = self._lost(run, first, last)[..., None]
        else:
            lost = self._lost_by_channel(run, first, last)
        return LossReport.of_frames(lost, self.frame, start, stop)

    def _lost(self, run: Runner, first: int, last: int) -> np.ndarray:
        """Return the fraction of channels that these spectra lack, ``(n, ninput)``."""
        problem = self.problem
        out = np.zeros((last - first, self.description.ninput), np.float32)
        complete = run.cache(self.strategy).recall("complete", None) or ()
        size = self.block // self.frame
        for index in range(first // size, -(-last // size)):
            begin = index * size
            lo, hi = max(first, begin), min(last, begin + size)
            if any(start <= lo and hi <= stop for start, stop in complete):
                continue
            rows = out[lo - first : hi - first]
            known = run.cache(self.strategy).recall("lost", index)
            if known is None:
                which = problem.inputs, problem.band.columns
                rows[...] = problem.recording.lost(lo, hi, *which)
            elif np.ndim(known):
                rows[...] = known[lo - begin : hi - begin]
        return out

    def _lost_by_channel(self, run: Runner, first: int, last: int) -> np.ndarray:
        """Return which channels these spectra lack, ``(n, ninput, nchan or 1)``."""
        lost = self._lost(run, first, last)[..., None]
        partly = np.flatnonzero((lost % 1).any((1, 2)))
        if not len(partly):  # Then nothing is read again.
            return lost
        problem = self.problem
        lo, hi = partly[0], partly[-1] + 1
        lost = lost.repeat(len(problem.band.bins), axis=2)
        which = problem.inputs, problem.band.columns
        for mask in problem.recording.missing(first + lo, first + hi, *which):
            lost[lo : lo + len(mask)] = mask
            lo += len(mask)
        return lost

    def _excess_error(self, run: Runner, first: int, last: int) -> np.ndarray:
        """Return the error power that loss and the ends add to these frames, ``(n, ninput)``."""
        wiener = self.strategy.wiener
        length = self.problem.recording.description.length
        out = np.zeros((last - first, self.description.ninput), np.float32)
        size = self.block // self.frame
        for start in range(first - first % size, last, size):
            lo, hi = max(start - wiener.pad, 0), min(start + size + wiener.pad, length)
            lost = self._lost(run, lo, hi)
            if lost.any() or hi - lo < size + 2 * wiener.pad:
                a, b = max(start, first), min(start + size, last)
                out[a - first : b - first] = wiener.excess(lost)[a - lo : b - lo]
        return out

    def concerns(self, run: Runner, checked: bool) -> dict[str, str]:
        worst = run.cache(self.strategy).worst
        misfits = self.strategy.misfits if checked else {}
        found = misfits | self.strategy.concerns(worst)
        if absurd := worst.get("absurd"):
            found["absurd"] = absurd.in_words(self.problem.recording.description)
        return {
            topic: f"{self.description.name}: {text}" for topic, text in found.items()
        }


def _header_word(strategy: Strategy) -> str:
    """Name a strategy and its bank for the headers of files, without reading any data."""
    kind = type(strategy).__name__.removesuffix("Strategy").lower()
    method = "custom" if callable(strategy.method) else strategy.method
    pfb = strategy.problem.pfb
    return f"{kind}-{method}:{pfb.instrument.name or 'custom'}:{pfb.nfft}x{pfb.ntap}"
