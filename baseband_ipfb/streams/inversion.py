"""The timestream under a recording, a block at a time."""

import warnings
from collections import OrderedDict
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import astropy.units as u
import numpy as np

from ..bank.pfb import PFB
from ..formats.description import Backend
from ..formats.recording import Recording
from ..kernels.scratch import Scratch
from .band import Band, choose
from .recipe import Recipe
from .settings import Settings
from .signal import Signal
from .threads import BLOCK_BYTES, thread_count

__all__ = ["Inversion"]

#: Blocks whose losses are remembered.
REMEMBERED = 4096
#: Channels beyond a band that help to recover its outer ones.
SKIRT = 8


class Inversion(Signal):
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
        lean = settings.method in ("wiener", "cg") and not settings.coloured
        super().__init__(description, thread_count(workers, 4 if lean else 2))
        self.frame = band.nfft
        self.recipe = Recipe(recording, pfb, band, inputs.ravel(), settings)
        self._losses: OrderedDict[int, np.ndarray | None] = OrderedDict()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_losses": OrderedDict()}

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

    def covering(self, bands: list[tuple[int, int]]) -> "Inversion":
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
        settings = replace(self.settings, phi=self.recipe.phi)
        narrow = Inversion(
            self.recording,
            self.pfb,
            band,
            self.inputs,
            settings,
            self.shift,
            self.workers,
        )
        narrow.verify = self.verify
        return narrow

    @cached_property
    def block(self) -> int:
        recorded, solver = self.recording.description, self.recipe.solver
        row = (
            self.frame
            * max(self.description.ninput, 2)
            * self.description.dtype.itemsize
        )
        raw = recorded.ninput * recorded.width * recorded.bps // 4
        usual = min(BLOCK_BYTES // row, 2 * BLOCK_BYTES // max(raw, 1))
        # Every block reads its padding again, so long padding needs long blocks.
        padded = min(4 * solver.pad, 2 * BLOCK_BYTES // row)
        frames = max(usual, padded, solver.pad, 2 * self.pfb.ntap)
        return solver.block_length(frames) * self.frame

    def compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        from ..solvers.block import Block

        recipe, pad = self.recipe, self.recipe.solver.pad
        frames = out.reshape(-1, self.frame, self.description.ninput)
        first = start // self.frame
        lo, hi = first - pad, first + len(frames) + pad
        decode = self.recording.fetch(lo, hi, recipe.inputs, self.band.columns)
        block = Block(
            recipe.bank, decode, lo, hi, self.recording.description.length, scratch
        )
        recipe.solver.solve(block, first, frames)

        lost = block.lost[pad:-pad]
        self._losses[start // self.block] = lost if lost.any() else None
        if len(self._losses) > REMEMBERED:
            self._losses.popitem(last=False)
        if self.fill_value and lost.any():
            half = self.pfb.ntap // 2
            around = block.lost[pad - half : pad + len(frames) + half]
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

    def concerns(self) -> dict[str, str]:
        found = dict(self.recipe.concerns)
        reached, wanted = self.recipe.convergence, self.settings.iteration.tolerance
        if reached and 0 < wanted < reached.residual:
            found["convergence"] = (
                f"{self.description.name}: CG did not converge: after {reached.steps} steps the "
                f"residual is {reached.residual:.2g}, not {wanted:.2g}. Raise max_steps or "
                "tolerance."
            )
        return found
