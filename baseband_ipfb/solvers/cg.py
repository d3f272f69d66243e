"""The maximum-likelihood inverse with saved samples, by conjugate gradients.

On each path it solves ``(WᵀW + φ² + D) x = Wᵀd + D p``, where p are the saved
samples and D their weights. The start is the Wiener estimate, which already solves
the paths that have no saved sample.
"""

from functools import partial

import numpy as np

from ..bank.prior import Saved
from ..kernels import cholesky, descent
from ..support.notes import Notes
from .block import Block, Solver
from .iteration import conjugate_gradients
from .wiener import Wiener

#: Weight of a sample without noise; that of a spectrum is about 1.
EXACT_WEIGHT = 1e6


class ConjugateGradient(Solver):
    """Solver for spectra with saved samples.

    Parameters
    ----------
    wiener : Wiener
        Gives the starting point, the bank and φ.
    saved : Saved
        The recording's raw samples.
    inputs : int ndarray
        The recording's inputs that the blocks hold.
    noise : float
        The saved samples' error variance over the signal's variance.
    weights : {'noise', 'unit'}
        ``'unit'`` sets D to one and drops φ².
    precondition : bool
        Whether to precondition with the banded factor.
    tolerance : float
        Residual, relative to the first, at which to stop.
    """

    def __init__(
        self,
        wiener: Wiener,
        saved: Saved,
        inputs: np.ndarray,
        noise: float,
        *,
        weights: str,
        precondition: bool,
        tolerance: float,
        max_steps: int,
    ) -> None:
        self.wiener = wiener
        self.saved = saved
        self.inputs = inputs
        self.unit = weights == "unit"
        #: φ², and the factor on the Wiener estimate.
        self.floor = float(wiener.noise.mean())
        self.boost = 1 + float(wiener.glide.mean()) ** 2
        self.weight = (
            1.0 if self.unit else self.floor / (noise + self.floor / EXACT_WEIGHT)
        )
        self.precondition = precondition
        self.tolerance = tolerance
        self.max_steps = max_steps
        self.pad = 2 * wiener.pad + wiener.bank.half
        self.paths = np.flatnonzero(saved.mask.any(0) | self.unit)

    def solve(self, block: Block, start: int, out: np.ndarray) -> None:
        """Fill ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on."""
        wiener = self.wiener
        bank = self.wiener.bank
        first = max(0, start - wiener.pad)
        last = min(block.nspectra, start + len(out) + wiener.pad)
        shape = (last - first + 2 * bank.half, *out.shape[1:])
        frames = block.scratch.array("estimate", shape, out.dtype)
        wiener.solve(block, first - bank.half, frames)
        present = block.present(first, last)

        # The mask tiles x itself, whose frames start half a frame into the centred
        # ones if the number of taps is even.
        nrow = last - first + len(bank.window) - 1
        skip = (len(frames) - nrow) * bank.nfft // 2
        x = frames.reshape(-1, block.ninput)[skip : skip + nrow * bank.nfft]
        x = x.view(np.float32).reshape(nrow, bank.nfft, -1)
        # The solvers of all other inputs ask for the same.
        saved = block.notes.recall("saved", start) or self.saved.samples(
            first, first + nrow
        )
        block.notes.remember("saved", start, saved, 2)
        values = np.ascontiguousarray(saved.values[:, self.inputs], out.dtype)
        values = np.where(np.isfinite(values), values, values * np.nan).view(np.float32)
        rows = saved.frames - first
        columns = np.searchsorted(self.paths, saved.paths)

        # The plain form couples all paths through its step lengths.
        width = cholesky.STRIP
        d = None
        if self.unit:
            sums = wiener.bridged(block)[
                first - block.first : last - block.first
            ].swapaxes(1, 2)
            width = bank.nfft
            d = np.roll(sums, -skip, axis=1).copy().view(np.float32)
        for lo in range(0, len(self.paths), width):
            paths = self.paths[lo : lo + width]
            mine = np.flatnonzero((columns >= lo) & (columns < lo + width))
            where = (rows[mine], columns[mine] - lo)
            self._refine(x, d, paths, present, where, values[mine], block.notes)
        offset = start - first + bank.half
        scale = np.float32(1 if self.unit else 1 / self.boost)
        np.multiply(frames[offset : offset + len(out)], scale, out=out)

    def _refine(
        self,
        x: np.ndarray,
        d: np.ndarray | None,
        paths: np.ndarray,
        present: np.ndarray,
        where: tuple[np.ndarray, np.ndarray],
        values: np.ndarray,
        notes: Notes,
    ) -> None:
        """Correct some ``paths`` of ``x``, ``(frame, path, part)``, in place.

        ``present``, ``(n, ninput)``, marks the recorded spectra. The saved ``values``,
        ``(any, part)``, lie ``where``: at these frames, and these places among the paths.
        The tap sums ``d`` are needed only for unit weights: with the true ones, the
        Wiener estimate leaves no residual but that of the saved samples.
        """
        wiener = self.wiener
        taps = np.ascontiguousarray(wiener.bank.window[:, paths])
        # x is the posterior mean times the Wiener filter's 1 + φ². Unit weights start
        # from that; true weights start from the mean, in units scaled to match.
        scale = 1 if self.unit else self.boost
        floor = 0.0 if self.unit else self.floor
        pattern = None
        for part in range(x.shape[2]):
            rows = present[:, part * present.shape[1] // x.shape[2]].copy()
            good = np.isfinite(values[:, part])
            at = (where[0][good], where[1][good])
            if pattern != (pattern := rows.tobytes() + good.tobytes()):
                diagonal = np.full((len(x), len(paths)), floor)
                diagonal[at] += self.weight
                factor = None
                if self.precondition:
                    safe = diagonal + self.floor if self.unit else diagonal
                    factor = cholesky.factorize(taps, len(taps), rows, safe, len(x))
            residual = np.zeros_like(diagonal)
            if d is not None:
                model = sum(w * x[r : r + len(d), :, part] for r, w in enumerate(taps))
                residual = cholesky.adjoint(
                    taps, (d[..., part] - model) * rows[:, None]
                )
            misfit = scale * values[good, part] - x[at[0], paths[at[1]], part]
            residual[at] += self.weight * misfit
            change, steps, left = conjugate_gradients(
                partial(descent.normal, taps, rows, diagonal),
                residual,
                self.tolerance,
                self.max_steps,
                partial(_solved, factor),
                partial(descent.size, diagonal),
            )
            descent.add(x, paths, part, change)
            notes.note(steps=steps, residual=left)


def _solved(factor: np.ndarray | None, r: np.ndarray) -> np.ndarray:
    return r.copy() if factor is None else cholesky.solve(factor, r.copy())
