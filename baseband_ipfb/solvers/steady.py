"""The Wiener filter far from ends and gaps, for one window at any φ."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..bank.error import LEAST_PHI
from ..kernels.cholesky import steady_factor
from ..kernels.precision import Precision, tabulated
from ..kernels.recursion import by_strip
from ..kernels.simd.vector import WIDE
from .block import Bank

#: A kernel is followed until it has fallen to this fraction of its peak. What is cut off is
#: then far under the noise of 8 bits.
DECAY = 1e-4
#: Filters per octave of φ between which `Filters.near` interpolates.
FILTERS_PER_OCTAVE = 8


class Filter(NamedTuple):
    """The Wiener filter ``(1 + φ²) Wᵀ / |c|²`` on each path, where ``|c|² = |W|² + φ²``."""

    #: The poles of 1/c and then the taps, laid out by strip.
    table: np.ndarray
    #: ``1 / c[0]²``, for each lane.
    scale: np.ndarray
    #: The frames that each path, and each strip, remembers.
    reach: np.ndarray
    strip_reach: np.ndarray

    def precision(self, npole: int) -> Precision:
        """Return ``1 / |c|²``, the inverse of the tap sums' covariance."""
        poles = self.table[:, :npole].copy()
        scale = by_strip(self.scale[None], 1)
        return tabulated(poles, scale, self.strip_reach)


class Filters:
    """Makes and remembers the Wiener filters of one window.

    Parameters
    ----------
    taps : ndarray, shape (any, nfft)
        The centred window.
    ntap : int
        The taps that it had before it was centred.
    repeat : int
        The real numbers in a sample: 1, or 2 if it is complex.
    """

    def __init__(self, taps: np.ndarray, ntap: int, repeat: int) -> None:
        self.taps = taps
        self.npole = ntap - 1
        self.repeat = repeat
        self.exact = lru_cache(maxsize=64)(self._exact)

    def _exact(self, phi: float) -> Filter:
        """Return the filter of this φ."""
        # For memory's sake.
        limit = int(np.clip(2**22 // self.taps.shape[1], 1024, 8192))
        noise = max(phi, LEAST_PHI) ** 2
        factor, reach = steady_factor(self.taps.T.copy(), noise, DECAY, limit)
        poles = -factor[self.npole : 0 : -1] / factor[0]
        scale = 1 / factor[0] ** 2
        table = np.vstack([poles, (1 + phi**2) * scale * self.taps])
        strips = np.arange(0, self.repeat * len(reach), WIDE)
        longest = np.maximum.reduceat(reach.repeat(self.repeat), strips)
        scale = scale.repeat(self.repeat).astype(np.float32)
        return Filter(by_strip(table, self.repeat), scale, reach, longest)

    def near(self, phi: float) -> Filter:
        """Return a filter for this φ, which varies smoothly with it, at little cost."""
        low, high = tabulated_phi_below(phi), tabulated_phi_below(phi, 1)
        share = np.float32((phi - low) / (high - low))
        below = self.exact(low)
        above = self.exact(high)
        return below._replace(
            table=below.table + share * (above.table - below.table),
            scale=below.scale + share * (above.scale - below.scale),
        )


def tabulated_phi_below(phi: float, up: int = 0) -> float:
    """Return the largest φ, up to this one, whose filter is kept; or one ``up`` from it."""
    return 2 ** (
        (math.floor(FILTERS_PER_OCTAVE * math.log2(phi) + 1e-9) + up)
        / FILTERS_PER_OCTAVE
    )


@lru_cache(maxsize=4)
def filters_of(bank: Bank) -> Filters:
    """Return the filters of a bank, shared with all others of its shape."""
    return Filters(bank.taps, len(bank.window), 1 if bank.real else 2)
