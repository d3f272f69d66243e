"""The timestream under a recording, a block at a time."""

import warnings
from collections import OrderedDict
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, lru_cache, partial

import astropy.units as u
import numpy as np

from ..bank.pfb import PFB
from ..inverse import report
from ..inverse.bins import Band, choose
from ..inverse.recipe import Recipe
from ..inverse.settings import Settings
from ..kernels.packed import Packed
from ..kernels.scratch import Scratch
from ..recording.description import Backend
from ..recording.recording import Decoder, Recording
from .signal import Allowance, Signal
from .threads import BLOCK_BYTES, in_order, usual_memory

__all__ = ["Timestream"]

#: Blocks whose losses are remembered.
REMEMBERED = 4096
#: Channels beyond a band that help to recover its outer ones.
SKIRT = 8
#: Bytes of the largest block, which many inputs or long kernels call for.
LARGEST_BLOCK = 3 << 27
#: Pairs of inputs that fill a cache line of the output.
GROUP = 8


class Timestream(Signal):
    """The input of the bank ``pfb``, as far as ``band`` holds it.

    Parameters
    ----------
    recording : Recording
    pfb : PFB
    band : Band
    inputs : int ndarray
        Flat indices of the inputs to give, in the shape of a sample.
    settings : Settings
    shift : Fraction
        Spectra by which the recording's stamps precede the centre of the window.
    workers : int, optional
    memory : int, optional
        Bytes that the blocks in hand should stay within.
    """

    def __init__(
        self,
        recording: Recording,
        pfb: PFB,
        band: Band,
        inputs: np.ndarray,
        settings: Settings,
        shift: Fraction,
        workers: int | None,
        memory: int | None,
    ) -> None:
        self.recording, self.pfb, self.band = recording, pfb, band
        self.inputs, self.settings, self.shift = inputs, settings, shift
        recorded, origin = recording.description, band.located.origin
        mixer, labels = band.mixer(recorded.rate), recorded.polarization
        description = replace(
            recorded,
            length=recorded.length * band.nfft,
            input_shape=inputs.shape,
            nchan=None,
            rate=recorded.rate * band.nfft,
            start=recorded.start + shift / recorded.rate,
            complex_data=not band.real,
            frequency=None if origin is None else np.array(origin + float(mixer)),
            sideband=band.located.sideband,
            mixer=mixer,
            polarization=None if labels is None else labels[inputs.ravel()],
            backend=Backend(),
        )
        super().__init__(description, workers)
        self.memory = memory
        self.frame = band.nfft
        self.recipe = Recipe(recording, pfb, band, inputs.ravel(), settings)
        self._losses: OrderedDict[int, np.ndarray | None] = OrderedDict()

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_losses": OrderedDict()}

    def _centres(self) -> np.ndarray:
        """Return the channels' sky frequencies in Hz, rising; from 0 if unknown."""
        rate = self.recording.description.rate
        return np.sort(self.band.located.sky(self.band.bins, rate))

    def recorded(self) -> tuple[float, float]:
        low, high = self.description.extent()
        if self.band.complete:
            return low, high
        centres, half = self._centres(), float(self.recording.description.rate) / 2
        if self.description.frequency is None:
            centres = centres - float(self.description.mixer)
        return max(low, centres[0] - half), min(high, centres[-1] + half)

    def covering(self, bands: list[tuple[int, int]]) -> "Timestream":
        recorded = self.recording.description
        if self.settings.method == "cg" or self.description.frequency is None:
            return self
        centres, step = self._centres(), float(recorded.rate)
        for low, high in bands:
            inside = np.count_nonzero(
                abs(centres - (low + high) / 2) < (high - low + step) / 2
            )
            if inside < (high - low) / step - 1:
                warnings.warn(
                    f"{recorded.name}: only {inside} of the channels from {low / 1e6} to "
                    f"{high / 1e6} MHz were recorded. The rest of that band is empty.",
                    stacklevel=2,
                )
        wanted = [np.min(bands) - SKIRT * step, np.max(bands) + SKIRT * step]
        limits = np.clip(wanted, centres[0], centres[-1])
        if limits[0] <= centres[0] and limits[1] >= centres[-1]:
            return self
        band = choose(recorded, self.pfb, self.band.located, limits * u.Hz)
        skirted = centres[0] <= wanted[0] and wanted[1] <= centres[-1]
        settings = replace(self.settings, noise=self.recipe.noise, skirted=skirted)
        if not settings.adaptive:
            settings = replace(settings, phi=self.recipe.phi)
        narrow = Timestream(
            self.recording,
            self.pfb,
            band,
            self.inputs,
            settings,
            self.shift,
            self.workers,
            self.memory,
        )
        narrow.verify = self.verify
        return narrow

    @cached_property
    def block(self) -> int:
        recorded, solver = self.recording.description, self.recipe.solvers[0]
        row = (
            self.frame
            * max(self.description.ninput, 2)
            * self.description.dtype.itemsize
        )
        raw = recorded.ninput * recorded.width * recorded.bps // 4
        usual = min(BLOCK_BYTES // row, 2 * BLOCK_BYTES // max(raw, 1))
        # Every block reads its padding again, so long padding needs long blocks.
        padded = min(6 * solver.pad, 4 * BLOCK_BYTES // row)
        least = min(
            (3 if len(self.recipe.pairs) > 1 else 1) * solver.pad, LARGEST_BLOCK // row
        )
        return (
            solver.block_length(max(usual, padded, least, 2 * self.pfb.ntap))
            * self.frame
        )

    def allowance(self) -> Allowance:
        groups = -(-len(self.recipe.pairs) // GROUP)
        return _allowance(
            *self._footprint, groups, self.memory or usual_memory(), self.workers
        )

    @cached_property
    def _footprint(self) -> tuple[int, int]:
        """The bytes of a block with its raw data, and of a thread's work space."""
        recorded, solver = self.recording.description, self.recipe.solvers[0]
        padded = self.block // self.frame + 2 * solver.pad
        raw = padded * recorded.ninput * recorded.width * recorded.bps // 4
        block = self.block * self.description.sample_bytes
        # A thread may hold a pair's spectra and their transforms, and a group's frames.
        pair = 2 * self.frame * self.description.dtype.itemsize
        work = 3 * padded * pair // 2
        if len(self.recipe.pairs) > 1:
            work += min(GROUP, len(self.recipe.pairs)) * self.block // self.frame * pair
        return block + raw, work

    def _solve(
        self,
        n: int,
        decode: Decoder,
        first: int,
        out: np.ndarray,
        lost: np.ndarray,
        scratch: Scratch,
    ) -> None:
        """Fill ``out`` with the frames of pair n, and note the losses in and around them."""
        from ..solvers.block import Block

        recipe, length = self.recipe, self.recording.description.length
        solver, pair = recipe.solvers[n], recipe.pairs[n]
        span = (first - solver.pad, first + len(out) + solver.pad)
        decode = (
            decode.only(pair)
            if isinstance(decode, Packed)
            else partial(decode, which=pair)
        )
        block = Block(recipe.bank, recipe.weight[pair], decode, *span, length, scratch)
        solver.solve(block, first, out)
        lost[:, pair] = block.lost

    def _solve_group(
        self,
        decode: Decoder,
        first: int,
        frames: np.ndarray,
        lost: np.ndarray,
        begin: int,
    ) -> None:
        """Solve pairs from number ``begin`` on, and then interleave them into ``frames``."""
        from ..kernels.transpose import interleave

        pairs, (count, nfft, ninput) = (
            self.recipe.pairs[begin : begin + GROUP],
            frames.shape,
        )
        with self.cache.scratch() as scratch:
            # Rows that are not a power of two apart do not collide in the cache.
            room = scratch.array(
                "group", (len(pairs), 2 * count * nfft + 16), frames.dtype
            )
            for n, pair in enumerate(pairs):
                width = len(range(ninput)[pair])
                out = room[n, : width * count * nfft].reshape(count, nfft, width)
                self._solve(begin + n, decode, first, out, lost, scratch)
            real, lanes = self.band.real, frames.reshape(-1, ninput).view(np.float32)
            interleave(room.view(np.float32), real, lanes, pairs[0].start * (2 - real))

    def compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        recipe, pad = self.recipe, self.recipe.solvers[0].pad
        frames = out.reshape(-1, self.frame, self.description.ninput)
        first = start // self.frame
        span = (first - pad, first + len(frames) + pad)
        decode = self.recording.fetch(*span, recipe.inputs, self.band.columns)
        around = np.empty((len(frames) + 2 * pad, frames.shape[2]), np.float32)
        if len(recipe.pairs) == 1:
            self._solve(0, decode, first, frames, around, scratch)
        else:
            solve = partial(self._solve_group, decode, first, frames, around)
            groups = range(0, len(recipe.pairs), GROUP)
            list(in_order(solve, groups, self.allowance().threads))

        lost = around[pad:-pad]
        self._losses[start // self.block] = lost if lost.any() else None
        if len(self._losses) > REMEMBERED:
            self._losses.popitem(last=False)
        if self.fill_value and lost.any():
            half = self.pfb.ntap // 2
            around = around[pad - half : pad + len(frames) + half]
            windows = np.lib.stride_tricks.sliding_window_view(around, 2 * half + 1, 0)
            frames.swapaxes(1, 2)[windows.min(-1) == 1] = self.fill_value

    def lost(self, first: int, last: int) -> np.ndarray:
        out = super().lost(first, last)
        size = self.block // self.frame
        for index in range(first // size, -(-last // size)):
            lo, hi = max(first, index * size), min(last, index * size + size)
            part = out[lo - first : hi - first]
            try:
                if (lost := self._losses[index]) is not None:
                    part[...] = lost[lo - index * size : hi - index * size]
            except KeyError:
                part[...] = self.recording.lost(
                    lo, hi, self.recipe.inputs, self.band.columns
                )
        return out

    def excess(self, first: int, last: int) -> np.ndarray:
        wiener, length = self.recipe.wiener, self.recording.description.length
        out = super().lost(first, last)
        size = self.block // self.frame
        for start in range(first - first % size, last, size):
            lo, hi = max(start - wiener.pad, 0), min(start + size + wiener.pad, length)
            lost = self.lost(lo, hi)
            if lost.any() or hi - lo < size + 2 * wiener.pad:
                a, b = max(start, first), min(start + size, last)
                out[a - first : b - first] = wiener.excess(lost)[a - lo : b - lo]
        return out

    @cached_property
    def _first_look(self) -> dict[str, str]:
        return report.concerns(self.recipe, checked=bool(self.verify))

    def concerns(self) -> dict[str, str]:
        found = dict(self._first_look)
        reached, wanted = self.recipe.convergence, self.settings.iteration.tolerance
        if reached and 0 < wanted < reached.residual:
            found["convergence"] = (
                f"{self.description.name}: CG did not converge: after {reached.steps} steps the "
                f"residual is {reached.residual:.2g}, not {wanted:.2g}. Raise max_steps or "
                "tolerance."
            )
        return found


@lru_cache(maxsize=16)
def _allowance(
    block: int, work: int, groups: int, memory: int, workers: int
) -> Allowance:
    """Share memory between blocks and threads' work space. One of each is the least.

    Up to ``groups`` threads can work on one block.
    """
    for threads in range(workers, 0, -1):
        blocks = -(-threads // groups)
        spare = (memory - threads * work) // block - blocks
        if spare >= (blocks > 1):
            break
    spare = min(max(spare, 0), 2 if blocks > 1 or groups == 1 else 0)
    return Allowance(blocks, -(-threads // blocks), blocks + spare)
