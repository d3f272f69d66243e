"""The sum of an array's new channels over its antennas."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..kernels.scratch import Scratch
from ..runtime.runner import Runner
from ..signals.losses import ALL_LOST, Detail, LossReport
from ..signals.signal import Gained, Signal, Step
from ..support.values import derived

#: The most losses of single inputs and channels that are held at a time, to bound the memory.
MOST_LOSSES = 1 << 22


class Beamformed(Step, Signal):
    """The sum over antennas of the spectra ``source``, feed by feed.

    Where some antennas lack more than others, the sum is raised to the noise that it would have
    if all were like the most complete. That takes their noise to be equal. What the beam has lost
    is the mean of the antennas' losses, weighted by their coefficients' power.

    Parameters
    ----------
    feeds : int ndarray, shape (ninput,)
        The feed of each input, from 0 on.
    coefficients : complex ndarray, shape (ninput, nchan or 1)
    """

    source: Signal

    def __init__(
        self, source: Signal, feeds: np.ndarray, coefficients: np.ndarray
    ) -> None:
        given = source.description
        count = int(feeds.max()) + 1
        self.source = source.unfilled
        self.fill_value = source.fill_value
        #: Each input's part in each feed, ``(nchan or 1, nfeed, ninput)``.
        self.matrix = np.ascontiguousarray(
            coefficients.T[:, None] * (feeds == np.arange(count)[:, None]), np.complex64
        )
        labels = given.polarization
        self.description = replace(
            given,
            input_shape=(count,) * (count > 1),
            polarization=None
            if labels is None
            else labels[np.unique(feeds, return_index=True)[1]],
        )

    @derived
    def block(self) -> int:
        return self.source.block

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        given = self.description
        beam = out.reshape(len(out), given.ninput, -1)
        (spectra,) = run.pieces(self.source, start, start + len(out))
        spectra = spectra.reshape(len(out), -1, given.width)
        if len(self.matrix) == 1:
            np.matmul(self.matrix[0], spectra, out=beam)
        else:
            np.einsum("cfi,tic->tfc", self.matrix, spectra, out=beam)
        lost, gains = self._account(run, start, start + len(out), Detail.CHANNEL)
        if lost.any():
            beam *= gains
            if self.fill_value:
                LossReport(lost).fill(beam, self.fill_value)

    def tiles_to_detect(self, run: Runner, start: int, stop: int) -> Iterator[Gained]:
        # Detection makes up for what is lost by itself, so it needs the plain sum.
        for tile, *_ in super().tiles_to_detect(run, start, stop):
            lost, gains = self._account(run, start, start + len(tile), Detail.CHANNEL)
            start += len(tile)
            yield Gained(tile / gains if lost.any() else tile)

    def loss(self, run: Runner, start: int, stop: int, detail: Detail) -> LossReport:
        asked = Detail.CHANNEL if detail is Detail.POWER else detail
        return LossReport(self._account(run, start, stop, asked)[0])

    def origins(
        self, run: Runner, start: int, stop: int
    ) -> Iterator[tuple[Signal, int, int]]:
        yield self, start, stop  # What unused antennas lack does not matter.

    @derived
    def _shares(self) -> np.ndarray:
        """Each input's share of each feed's noise, ``(nchan or 1, nfeed, ninput)``."""
        power = abs(self.matrix) ** 2
        return power / power.sum(2, keepdims=True).clip(1e-30)

    def _account(
        self, run: Runner, start: int, stop: int, detail: Detail
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lost fractions, and the gains on the sum, ``(n, nfeed, nchan or 1)``."""
        cache = run.cache(self)
        if (known := cache.recall("account", (start, stop, detail))) is not None:
            return known
        given = self.source.description
        shares = self._shares
        if detail is not Detail.CHANNEL:
            shares = shares.mean(0, keepdims=True)
        used = shares.max(0) > 0
        step = max(MOST_LOSSES // (given.ninput * given.width), 1)
        parts = []
        for lo in range(start, max(stop, start + 1), step):
            each = self.source.loss(run, lo, min(lo + step, stop), detail).lost
            if not each.any():
                parts.append(np.zeros((2, len(each), len(used), 1), np.float32))
                continue
            lost = np.einsum("cfi,tic->tfc", shares, each)
            least = np.stack([each[:, some].min(1) for some in used], 1)
            parts.append(np.array(np.broadcast_arrays(lost, least)))
        width = max(part.shape[3] for part in parts)
        lost, least = np.hstack(
            [np.broadcast_to(p, (*p.shape[:3], width)) for p in parts]
        )
        alive = lost <= ALL_LOST
        ratio = np.divide(1 - least, 1 - lost, out=np.ones_like(lost), where=alive)
        found = np.where(alive, lost, np.float32(1)), np.sqrt(ratio.clip(1))
        cache.remember("account", (start, stop, detail), found, 4)
        return found
