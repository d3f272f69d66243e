"""Detection of a channelized signal."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..kernels.scratch import Scratch
from ..support.arguments import whole
from .signal import Derived, Signal

__all__ = ["Power"]


class Power(Derived):
    """Total power of the spectra from ``first`` to ``last``, in means of ``average``."""

    def __init__(
        self, source: Signal, first: int, last: int, *, average: int = 1
    ) -> None:
        self.first = first
        self.average = whole("average", average)
        spectra = source.description.between(first, last)
        description = replace(
            spectra,
            length=spectra.length // self.average,
            rate=spectra.rate / self.average,
            input_shape=(),
            complex_data=False,
            averaged=self.average,
            polarization=None,
            labels=replace(spectra.labels, basis=spectra.basis),
        )
        super().__init__(description, source)

    @cached_property
    def block(self) -> int:
        return max(1, self.source.block // self.average)

    def under(self, start: int, stop: int) -> tuple[int, int]:
        return self.first + start * self.average, self.first + stop * self.average

    def compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        from ..kernels.detect import detect

        ninput, done = self.source.description.ninput, 0
        for tile in self.source.tiles(*self.under(start, start + len(out))):
            detect(tile.reshape(len(tile), ninput, -1), done, self.average, out)
            done += len(tile)

    def lost(self, first: int, last: int) -> np.ndarray:
        lost = self.source.lost(*self.under(first, last))
        return lost.reshape(last - first, -1).mean(1, keepdims=True)
