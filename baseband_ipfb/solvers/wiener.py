"""The Wiener inverse, ``(1 + φ²) (WᵀW + φ²)⁻¹ Wᵀ d`` on each path.

Far from ends and gaps the Cholesky factor of that matrix is constant, so the
circulant filter is one sweep forward, one correlation and one sweep back.
The frames around an end or a gap are then solved again, exactly.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from ..kernels import banded
from ..kernels.jit import jit
from ..kernels.sweeps import by_strip, sweep
from .block import Bank, Block, Solver

__all__ = ["Wiener", "longest_pad"]

#: A kernel is followed until it has fallen to this fraction of its peak.
DECAY = 1e-4
#: Below this φ, single-precision rounding is the larger noise.
LEAST_PHI = 1e-5


def longest_pad(nfft: int) -> int:
    """Return the most padding that memory allows, in spectra."""
    return min(8192, max(32, 2**22 // nfft))


class Wiener(Solver):
    """Wiener solver for a white sky.

    Parameters
    ----------
    bank : Bank
    phi : float
        Noise over signal, in amplitude.
    """

    def __init__(self, bank: Bank, phi: float) -> None:
        self.bank = bank
        self.noise = max(phi, LEAST_PHI) ** 2
        self.boost = 1 + phi**2
        self._factor, self._reach = _steady(bank.taps.tobytes(), bank.nfft, self.noise)
        self._factor = self._factor[: len(bank.window)]
        self.pad = int(self._reach.max()) + len(bank.taps)

    def solve(self, block: Block, start: int, out: np.ndarray) -> None:
        """Fill ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on."""
        self._sweep(block, start, out)
        pad, stop, target = self.pad, start + len(out), _parts(out)
        gaps = (
            start - pad + np.flatnonzero(~block.present(start - pad, stop + pad).all(1))
        )
        for lo, hi in _around(gaps, pad, start, stop):
            first, last = max(lo - pad, 0), min(hi + pad, block.nspectra)
            d, present = block.paths(first, last), block.present(first, last)
            for (rows, *lanes), _, x in self._exact(
                d, present, gaps - first, lo - first, hi - first
            ):
                rows = slice(rows.start + first - start, rows.stop + first - start)
                np.multiply(
                    x, self.boost, out=target[rows, *lanes], casting="same_kind"
                )

    def completed(self, block: Block) -> np.ndarray:
        """Return a block's tap sums, with missing spectra set to their expectation.

        A filter that knows nothing of gaps then gives the answer that leaves
        those spectra out.
        """
        d = block.paths(block.first, block.last)
        present, half = block.present(block.first, block.last), self.bank.half
        gaps, target = np.flatnonzero(~present.all(1)), _parts(d)
        for (rows, *lanes), taps, x in self._exact(
            d, present, gaps, -half, len(d) + half
        ):
            rows = slice(rows.start + half, rows.stop - half)
            absent = ~present[rows, lanes[1]]
            target[rows, *lanes][absent] = banded.forward(taps, x)[absent]
        return d

    def excess(self, lost: np.ndarray) -> np.ndarray:
        """Return the error power that ends and loss add to each frame, over the signal's.

        ``lost``, ``(n, ninput)``, is the share of each spectrum that is missing.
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
        stride = max(1, bank.nfft // banded.STRIP)
        taps = bank.taps[:, stride // 2 :: stride].copy()
        factor = self._factorize(taps, present, self.pad)
        variance = self.noise * banded.inverse_diagonal(factor).mean(1)
        return variance[bank.half : bank.half + len(present)]

    def _factorize(
        self, taps: np.ndarray, present: np.ndarray, settle: int
    ) -> np.ndarray:
        diagonal = np.full((1, taps.shape[1]), self.noise)
        nband = len(self.bank.window)
        return banded.factorize(taps, nband, present.copy(), diagonal, settle)

    def _exact(
        self,
        d: np.ndarray,
        present: np.ndarray,
        gaps: np.ndarray,
        start: int,
        stop: int,
    ) -> Iterator[tuple[tuple, np.ndarray, np.ndarray]]:
        """Yield an index, its taps and the posterior mean, for frames that feel gaps."""
        bank, source = self.bank, _parts(d)
        for first in range(0, bank.nfft, banded.STRIP):
            strip = slice(first, first + banded.STRIP)
            taps = bank.taps[:, strip].copy()
            # Most paths forget much sooner than the worst, which sets the padding.
            reach = int(self._reach[strip].max()) + len(taps)
            for lo, hi in _around(gaps, reach, start, stop):
                rows = slice(max(0, lo - reach), hi + reach)
                skip = lo - rows.start + bank.half
                for i in range(bank.ninput):
                    if i == 0 or (present[rows, i] != present[rows, i - 1]).any():
                        factor = self._factorize(taps, present[rows, i], reach)
                    for part in range(source.shape[3]):
                        known = source[rows, strip, i, part] * present[rows, i, None]
                        x = banded.solve(
                            factor, banded.adjoint(taps, known.astype(float))
                        )
                        yield (
                            (slice(lo, hi), strip, i, part),
                            taps,
                            x[skip : skip + hi - lo],
                        )

    @cached_property
    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The recursion's poles and the correlation's taps, for every lane."""
        bank, lead = self.bank, self._factor[0]
        repeat = bank.ninput * (2 - bank.real)
        poles, taps = (
            -self._factor[:0:-1] / lead,
            self.boost * bank.taps[::-1] / lead**2,
        )
        return by_strip(poles, repeat), by_strip(taps, repeat)

    def _sweep(self, block: Block, start: int, out: np.ndarray) -> None:
        """Apply the steady filter, with missing spectra as zeros."""
        (poles, taps), half, scratch = self._coefficients, self.bank.half, block.scratch
        frames = out.reshape(len(out), -1).view(np.float32)
        read, nothing = block.reader(), frames[:0]
        state = scratch.array("state", (len(taps), 2 * half, taps.shape[2]), np.float32)
        # Frame t comes out as spectrum t + half goes in. Those of the padding that
        # follows give the sweep back its history.
        begin, end = start + half, start + half + len(out)
        spare = max(min(self.pad - half, block.nspectra - end), 0)
        tail = scratch.array("paths", (spare, frames.shape[1]), np.float32)
        state[...] = 0
        for first, last, target in (
            (max(start - self.pad, 0), begin, nothing),
            (begin, end, frames),
            (end, end + spare, tail),
        ):
            for lo, hi in block.tiles(first, last):
                lanes = read(lo, hi).reshape(hi - lo, -1).view(np.float32)
                sweep(lanes, target[lo - first : hi - first], poles, taps, state, 1)
        state[...] = 0
        no_taps = np.empty((len(taps), 0, taps.shape[2]), np.float32)
        sweep(tail, nothing, poles, no_taps, state, -1)
        sweep(frames, frames, poles, no_taps, state, -1)


def _around(
    gaps: np.ndarray, reach: int, start: int, stop: int
) -> list[tuple[int, int]]:
    """Return the stretches, within a range, that hold all frames in reach of a gap."""
    groups = np.split(gaps, 1 + np.flatnonzero(np.diff(gaps) > 4 * reach + 64))
    limits = [
        (max(g[0] - reach, start), min(g[-1] + reach + 1, stop))
        for g in groups
        if len(g)
    ]
    return [(int(lo), int(hi)) for lo, hi in limits if lo < hi]


def _parts(frames: np.ndarray) -> np.ndarray:
    """View frames with a last axis for the real and, if any, imaginary part."""
    return frames[..., None].view(np.float32)


@lru_cache(maxsize=8)
def _steady(taps: bytes, nfft: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
    paths = np.frombuffer(taps).reshape(-1, nfft).T.copy()
    return _schur(paths, noise, longest_pad(nfft))


@jit
def _schur(
    paths: np.ndarray, noise: float, limit: int
) -> tuple[np.ndarray, np.ndarray]:
    """Factor ``|W|² + noise`` as ``|c|²`` on each path, by Schur's recursion.

    Returns the minimum-phase c, ``(ntap, npath)``, and the number of frames, up to
    ``limit``, in which the impulse response of 1/c decays.
    """
    npath, ntap = paths.shape
    factor, reach = np.zeros((ntap, npath)), np.zeros(npath, np.int64)
    u, v = np.zeros(ntap), np.zeros(ntap + 1)
    for n in range(npath):
        for k in range(ntap):
            u[k] = noise if k == 0 else 0.0
            for r in range(k, ntap):
                u[k] += paths[n, r] * paths[n, r - k]
        for k in range(ntap):
            v[k] = u[k + 1] if k + 1 < ntap else 0.0
        for _ in range(1 << 20):
            reflection, rest = v[0] / u[0], 0.0
            for k in range(ntap):
                u[k] -= reflection * v[k]
                if k + 1 < ntap:
                    v[k] = v[k + 1] - reflection * u[k + 1]
                    rest += v[k] ** 2
            if rest <= (1e-7 * u[0]) ** 2:
                break
        for k in range(ntap):
            factor[k, n], v[k] = u[k] / np.sqrt(u[0]), 0.0
        v[0] = peak = 1.0
        for t in range(1, limit + 1):
            value = 0.0
            for k in range(ntap - 1, 0, -1):
                value -= u[k] * v[k - 1]
                v[k] = v[k - 1]
            v[0] = value / u[0]
            peak = max(peak, abs(v[0]))
            if abs(v[0]) > DECAY * peak:
                reach[n] = t
            elif t > reach[n] + ntap:
                break
    return factor, reach
