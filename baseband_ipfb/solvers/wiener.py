"""The Wiener inverse, ``(1 + φ²) Wᵀ (W Wᵀ + φ²)⁻¹ d`` on each path.

Far from ends and gaps the Cholesky factor of that matrix is constant, so the
circulant filter is one recursion forward, one back, and a correlation. The frames
around an end or a missing spectrum are then solved again, exactly.
"""

from functools import cached_property

import numpy as np

from ..bank.error import LEAST_PHI
from ..kernels import cholesky
from ..kernels.recursion import Pipeline, advance, filter_sums, pipeline
from ..kernels.scratch import Scratch, aligned
from .block import Bank, Block, Solver
from .completion import Completion, Missing
from .steady import DECAY, Filter, filters_of


class Wiener(Solver):
    """Wiener solver for a white sky.

    Parameters
    ----------
    phi : float
        Noise over signal, in amplitude. It sets the padding.
    glide : ndarray, shape (2, ninput), optional
        The φ of each input, no smaller, at the first and the last frame of a block.
    gain : ndarray, shape (2, ninput), optional
        A factor on the result at those frames.
    """

    streaming = True

    def __init__(
        self,
        bank: Bank,
        phi: float,
        glide: np.ndarray | None = None,
        gain: np.ndarray | None = None,
    ) -> None:
        self.bank = bank
        self.filters = filters_of(bank)
        self.longest = self.filters.exact(phi)
        self.pad = int(self.longest.reach.max()) + len(bank.taps)
        if glide is None:
            glide = np.full((2, 2), phi)
            self.opening = self.closing = [self.longest] * 2
        else:
            self.opening = self.closing = [self.filters.near(phi) for phi in glide[0]]
            if (glide[0] != glide[1]).any():
                self.closing = [self.filters.near(phi) for phi in glide[1]]
        self.glide = glide
        self.gain = np.ones(glide.shape) if gain is None else gain
        self.noise = np.maximum(glide.mean(0), LEAST_PHI) ** 2

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The filters of all inputs at the first and the last frame."""
        opening = self._stacked(self.opening, self.gain[0])
        if self.closing is self.opening:
            return opening, opening
        return opening, self._stacked(self.closing, self.gain[1])

    def _stacked(self, filters: list[Filter], gains: np.ndarray) -> np.ndarray:
        out = aligned((len(filters), *filters[0].table.shape), np.float32)
        for table, own, gain in zip(out, filters, gains, strict=True):
            table[...] = own.table
            table[:, self.filters.npole :] *= np.float32(gain)
        return out

    def solve(self, block: Block, start: int, out: np.ndarray) -> None:
        """Fill ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on."""
        bridged = self._sweep(block, start, out)
        if not block.lost.any():
            return
        alive = (block.lost < 1).any(0)
        out[..., ~alive] = 0
        partly = alive & block.lost.any(0)
        if not partly.any():
            return
        pad = self.pad
        stop = start + len(out)
        lo, hi = max(start - pad, block.first), min(stop + pad, block.last)
        missing = ~block.present(lo, hi) & partly
        for a, b in cholesky.ranges_near(
            lo + np.flatnonzero(missing.any(1)), pad, start, stop
        ):
            first, last = max(a - pad, 0), min(b + pad, block.nspectra)
            present = block.present(first, last)
            if bridged is None:
                d = block.paths(first, last)
            else:
                d = bridged[first - block.first : last - block.first]
            frames = out[a - start : b - start].swapaxes(1, 2)
            for i in np.flatnonzero(partly):
                gaps = lo - first + np.flatnonzero(missing[:, i])
                phi, gain = (
                    np.interp((a + b) / 2, (start, stop), ends[:, i])
                    for ends in (self.glide, self.gain)
                )
                gain *= 1 + phi**2
                self._mend(
                    d[:, i], present[:, i], gaps, phi, gain, a - first, frames[:, i]
                )

    def _sweep(self, block: Block, start: int, out: np.ndarray) -> np.ndarray | None:
        """Apply the steady filter, with zeros for spectra that are wholly missing.

        If any is partly missing, that takes the `bridged` tap sums, which are returned.
        """
        how = self.bank.synthesis(block.weight, block.scratch)
        lanes = out.reshape(len(out), -1).view(np.float32)
        rows = len(how.sums)
        first, last = block.recorded
        line = self._pipeline(block, start, rows)
        intake = block.intake(first, last)
        for packed, lo, hi in block.packed(first, last):
            advance(packed, lo, hi, hi == last, intake, how, line, start, lanes)
            # Whole numbers are lost a spectrum at a time.
            if packed.bps == 32 and block.partial(lo, hi).any():
                break
        else:
            return None
        block.totals.clear()
        d = self.bridged(block)
        line = self._pipeline(block, start, rows)
        sums = d.reshape(len(d), -1)[first - block.first : last - block.first]
        real = self.bank.real
        filter_sums(sums.view(np.float32), first, rows, real, line, start, lanes)
        return d

    def _pipeline(self, block: Block, start: int, rows: int) -> Pipeline:
        opening, closing = (table[: block.ninput] for table in self._tables)
        reach = self.longest.strip_reach
        npole = self.filters.npole
        first = block.recorded[0]
        return pipeline(
            opening, closing, npole, reach, first, start, rows, block.scratch
        )

    def bridged(self, block: Block) -> np.ndarray:
        """Return a block's tap sums, with values missing from part of a spectrum filled in.

        They are set to their expectation, which is the same as leaving them out.
        """
        shape = (len(block.lost), *block.weight.shape)
        mask = block.scratch.array("missing", shape, bool)
        d = block.paths(block.first, block.last, mask)
        partly = block.partial(block.first, block.last)
        for i in np.flatnonzero(partly.any(0)).tolist():
            rows = np.flatnonzero(partly[:, i])
            gone = np.flatnonzero(block.lost[:, i] == 1)
            # Channels without weight add nothing, whatever they hold.
            missing = Missing.under(rows, mask[rows, i] & (block.weight[i] != 0), gone)
            self.completion(d, i, block.scratch).of_parts(missing, everywhere=True)
        return d

    def completed(self, block: Block) -> np.ndarray:
        """Return a block's tap sums, with all that is missing set to its expectation.

        A filter that knows nothing of gaps then gives the answer that leaves them out.
        """
        d = self.bridged(block)
        for i in np.flatnonzero((block.lost == 1).any(0)).tolist():
            gone = np.flatnonzero(block.lost[:, i] == 1)
            rows, sums = self.completion(d, i, block.scratch).of_gone(gone)
            d[rows, i] = sums
        return d

    def completion(self, d: np.ndarray, i: int, scratch: Scratch) -> Completion:
        """Return what completes input i of the tap sums d, ``(n, ninput, nfft)``."""
        precision = self.opening[i].precision(self.filters.npole)
        return Completion(self.bank, d, i, precision, self.pad, scratch)

    def _mend(
        self,
        d: np.ndarray,
        present: np.ndarray,
        gaps: np.ndarray,
        phi: float,
        gain: float,
        start: int,
        out: np.ndarray,
    ) -> None:
        """Solve one input's frames near gaps exactly, and leave the others as they are.

        Parameters
        ----------
        d : ndarray, shape (n, nfft)
            Tap sums.
        present : bool ndarray, shape (n,)
            Which of them were recorded.
        gaps : int ndarray
            The missing ones around which to solve.
        gain : float
            A factor on the result.
        start : int
            The row of ``d`` at which ``out``, ``(any, nfft)``, begins.
        """
        bank = self.bank
        noise = max(phi, LEAST_PHI) ** 2
        model = bank.taps, len(bank.window), self.longest.reach, noise
        for part in [np.real] if bank.real else [np.real, np.imag]:
            # Contiguous copies let one compiled loop serve every layout.
            frames = part(out).copy()
            cholesky.mend(
                part(d).copy(), present.copy(), *model, gain, gaps, start, frames
            )
            part(out)[...] = frames

    def excess(self, lost: np.ndarray) -> np.ndarray:
        """Return the error power that ends and loss add to each frame, over the signal's.

        ``lost``, ``(n, any)``, is the share of each spectrum that is missing.
        """
        steady = self._variance(np.ones(2 * self.pad + 1, bool))[self.pad]
        out = np.stack(
            [self._variance(column < 1) - steady for column in lost.T], axis=1
        )
        out = np.minimum(out + np.where(lost < 1, lost, 0), 1)
        return np.where(out > DECAY * steady, out, 0)

    def _variance(self, present: np.ndarray) -> np.ndarray:
        """Return each frame's posterior variance, averaged over a sample of paths."""
        bank = self.bank
        noise = self.noise.mean()
        stride = max(1, bank.nfft // cholesky.STRIP)
        taps = bank.taps[:, stride // 2 :: stride].copy()
        diagonal = np.full((1, taps.shape[1]), noise)
        factor = cholesky.factorize(
            taps, len(bank.window), present.copy(), diagonal, self.pad
        )
        variance = noise * cholesky.inverse_diagonal(factor).mean(1)
        return variance[bank.half : bank.half + len(present)]
