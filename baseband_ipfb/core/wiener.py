"""The Wiener inverse, ``(1 + φ²) (WᵀW + φ²)⁻¹ Wᵀ d`` on each path.

Far from ends and gaps the Cholesky factor of that matrix is constant, so the
circulant filter is one sweep forward, one correlation and one sweep back.
Blocks with an end or a gap are solved exactly instead.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from . import banded
from .block import Bank, Block
from .jit import jit
from .scratch import aligned
from .sweeps import correlate, recurse

__all__ = ["Wiener", "longest_pad"]

#: A kernel is followed until it has fallen to this fraction of its peak.
DECAY = 1e-4
#: Below this φ, single-precision rounding is the larger noise.
LEAST_PHI = 1e-5


def longest_pad(nfft: int) -> int:
    """Return the most padding that memory allows, in spectra."""
    return min(8192, max(32, 2**22 // nfft))


class Wiener:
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
        first, last = start - self.pad, start + len(out) + self.pad
        if first >= 0 and last <= block.nspectra and self._sweep(block, start, out):
            return
        first, last = max(first, 0), min(last, block.nspectra)
        d = block.paths(first, last)
        present = block.present(first, last)
        target = _parts(out)
        for lanes, _, x in self._exact(d, present, start - first, len(out)):
            np.multiply(x, self.boost, out=target[lanes], casting="same_kind")

    def completed(self, block: Block) -> np.ndarray:
        """Return a block's tap sums, with missing spectra set to their expectation.

        A filter that knows nothing of gaps then gives the answer that leaves
        those spectra out.
        """
        d = block.paths(block.first, block.last)
        present, half = block.present(block.first, block.last), self.bank.half
        if not present.all():
            target = _parts(d)
            for lanes, taps, x in self._exact(d, present, -half, len(d) + 2 * half):
                absent = ~present[:, lanes[2]]
                target[lanes][absent] = banded.forward(taps, x)[absent]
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
        self, d: np.ndarray, present: np.ndarray, start: int, count: int
    ) -> Iterator[tuple[tuple, np.ndarray, np.ndarray]]:
        """Yield an index, its taps and ``count`` frames of posterior mean, by strip."""
        bank, source = self.bank, _parts(d)
        for first in range(0, bank.nfft, banded.STRIP):
            strip = slice(first, first + banded.STRIP)
            taps = bank.taps[:, strip].copy()
            # Most paths forget much sooner than the worst, which sets the padding.
            reach = int(self._reach[strip].max()) + len(taps)
            rows = slice(max(0, start - reach), start + count + reach)
            skip = start - rows.start + bank.half
            for i in range(bank.ninput):
                if i == 0 or (present[rows, i] != present[rows, i - 1]).any():
                    factor = self._factorize(taps, present[rows, i], reach)
                for part in range(source.shape[3]):
                    x = banded.adjoint(taps, source[rows, strip, i, part])
                    x = banded.solve(factor, x)[skip : skip + count]
                    yield (slice(None), strip, i, part), taps, x

    @cached_property
    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The recursion's poles and the correlation's taps, for every lane."""
        bank, lead = self.bank, self._factor[0]
        both = np.vstack(
            [self._factor[1:] / lead, self.boost * bank.taps[::-1] / lead**2]
        )
        repeat = bank.ninput * (2 - bank.real)
        lanes = aligned((len(both), bank.nfft * repeat), np.float32)
        lanes[...] = both.repeat(repeat, axis=1)
        return lanes[: len(self._factor) - 1], lanes[len(self._factor) - 1 :]

    def _sweep(self, block: Block, start: int, out: np.ndarray) -> bool:
        """Apply the steady filter; give up and return False on meeting a gap."""
        poles, taps = self._coefficients
        half, order, lanes = self.bank.half, len(poles), taps.shape[1]
        frames = out.reshape(len(out), -1).view(np.float32)
        read, keep = block.reader(), 2 * half
        y = block.scratch.array("tile", (keep + block.tile, lanes), np.float32)
        fresh = y[keep:].view(out.dtype).reshape(-1, *out.shape[1:])
        y[:keep] = 0
        # The last frames go with the padding, to give the sweep back its history.
        split = len(out) - order
        tail = block.scratch.array(
            "paths", (order + self.pad - half, lanes), np.float32
        )
        for first, last, target in (
            (start - self.pad, start + half, None),
            (start + half, start + half + split, frames),
            (start + half + split, start + len(out) + self.pad, tail),
        ):
            for lo, hi in block.tiles(first, last):
                if not read(lo, fresh[: hi - lo]):
                    return False
                recurse(y[keep - order : keep + hi - lo], poles, 1)
                if target is not None:
                    correlate(y, taps, target[lo - first : hi - first])
                y[:keep] = y[hi - lo : keep + hi - lo]
        recurse(tail, poles, -1)
        frames[split:] = tail[:order]
        for hi in range(len(frames), order, -block.tile):
            recurse(frames[max(0, hi - order - block.tile) : hi], poles, -1)
        return True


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
