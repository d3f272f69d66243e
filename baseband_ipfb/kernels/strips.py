"""The memory that the passes of `.fine` work in, laid out for them."""

from collections.abc import Callable

import numpy as np

from . import fine
from .channel_solve import Factor, Powers
from .clipping import Unclipping
from .packed import Packed
from .scratch import Scratch, aligned, fast_length
from .simd.columns import columns
from .simd.planar import LANES, SPLIT, in_rows
from .simd.real_fft import factors
from .simd.vector import NARROW

#: Lanes of an input that are written at a time: enough to fill several cache lines.
WRITTEN = 2 * NARROW


def transform_length(count: int) -> int:
    """Return a fast length, of two strips or a multiple, for this many spectra."""
    return LANES * fast_length(-(-count // LANES))


def row_of(column: np.ndarray, mirrored: np.ndarray, nchan: int) -> np.ndarray:
    """Return the row of a strip that holds a channel, or its mirror about zero frequency."""
    square, lane = np.divmod(column, LANES)
    return LANES * square + SPLIT[lane] + (nchan + -nchan % LANES) * mirrored


def tables_for(
    length: int, nfft: int, real: bool, response: Callable[[np.ndarray], np.ndarray]
) -> fine.Tables:
    """Lay out the transforms of a block. ``response(ν)`` gives gains, ``(width, len(ν))``."""
    along, across = columns(length), columns(nfft)
    # A real timestream needs ν up to ½ only.
    fine_bins = np.arange(length // 2 + LANES if real else length)
    nu, paths = fine_bins / length, np.arange(nfft + -nfft % NARROW)
    gains, places = response(nu), paths.reshape(-1, 1, LANES) / nfft
    return fine.Tables(
        real,
        along,
        across,
        along.order[-fine_bins],
        along.order[fine_bins],
        across.order[paths % nfft],
        in_rows(gains.reshape(len(gains), -1, LANES).swapaxes(0, 1)),
        in_rows(np.exp(2j * np.pi * places * nu[:LANES, None])),
        in_rows(np.exp(2j * np.pi * places * nu[::LANES, None])),
    )


class Strips:
    """The fine spectra of ``ninput`` inputs that have ``nchan`` channels each."""

    def __init__(
        self, tables: fine.Tables, ninput: int, nchan: int, scratch: Scratch
    ) -> None:
        self.tables, self.scratch = tables, scratch
        self.nchan, self.rows = nchan, nchan + -nchan % LANES
        # One row is work space, and keeps strips from being a power of two apart.
        room = max(self.rows * (1 + tables.real), len(tables.paths)) + 1
        shape = (ninput, len(tables.gains), room, NARROW)
        self.values = scratch.array("strips", shape, np.float32)

    def analyse(
        self,
        n: int,
        spectra: Packed,
        unclipping: Unclipping,
        i: int,
        weight: np.ndarray,
        fade: np.ndarray,
    ) -> None:
        """Take in spectra of one input as number n. See `.fine.analyse`."""
        x = self.scratch.array("columns", (self.tables.along.rows, NARROW), np.float32)
        weights = unclipping, i, factors(weight), fade
        fine.analyse(spectra, *weights, self.tables, x, self.values[n])

    def solve(self, n: int, powers: Powers) -> None:
        """Solve input n across its channels."""
        size, width, room = len(powers.used), self.tables.gains.shape[1], None
        if width > 2:
            room = Factor(
                self.scratch.array("factor", (size + 1, width, 2, LANES), np.float32),
                np.empty(size, int),
                aligned((width + 1, width, 2, LANES), np.float32),
            )
        shape = (max(self.tables.across.rows, 2 * size), NARROW)
        x = self.scratch.array("columns", shape, np.float32)
        fine.solve(powers, self.tables, room, x, self.values[n])

    def synthesize(self, skip: int, out: np.ndarray) -> None:
        """Fill ``out``, ``(n, nfft, ninput)``, leaving out the first ``skip`` frames."""
        shape = (len(self.values), WRITTEN // NARROW, self.tables.along.rows, NARROW)
        x = self.scratch.array("columns", shape, np.float32)
        tile = self.scratch.array("tile", (len(self.values), 8, WRITTEN), np.float32)
        lanes = out.view(np.float32).reshape(len(out), -1)
        fine.synthesize(self.values, self.tables, skip, x, tile, lanes)
