"""K⁻¹ between some rows of tap sums, where K is their covariance along time.

On each lane K⁻¹ is a function of the lag alone, which most lanes forget within a few
rows. So between rows that are few it is a short sum over a table. Where they are so
many that this would cost more, a strip takes the recursions of `.recursion` instead.
"""

from typing import NamedTuple

import numpy as np

from .jit import inner, jit
from .scratch import aligned
from .simd.vector import WIDE, like, load_wide, store
from .taps import recur

#: The table ends where K⁻¹ stays below this. Its eigenvalues are about 1 or more.
NEGLIGIBLE = 3e-5


class Precision(NamedTuple):
    """K⁻¹, by strips of `WIDE` lanes."""

    #: It is ``scale``, ``(strip, 1, WIDE)``, times a recursion each way over the
    #: ``poles``, ``(strip, npole, WIDE)``.
    poles: np.ndarray
    scale: np.ndarray
    #: Its values, ``(row, WIDE)``. A strip has the rows from its ``base`` to the next,
    #: for lags from 0 on. The first ``span`` count; if that is all, they are too few.
    table: np.ndarray
    base: np.ndarray
    span: np.ndarray


def tabulated(poles: np.ndarray, scale: np.ndarray, reach: np.ndarray) -> Precision:
    """Return K⁻¹, given the rows that each strip's recursion remembers."""
    base = np.append(0, np.cumsum(2 * (reach + poles.shape[1] + 1)))
    table = aligned((base[-1], WIDE), np.float32)
    precision = Precision(poles, scale, table, base, np.empty(len(reach), np.int64))
    _tabulate(precision)
    return precision


@jit
def _tabulate(precision: Precision) -> None:
    poles, scale, table, base, span = precision
    npole = poles.shape[1]
    for strip in range(len(poles)):
        length = base[strip + 1] - base[strip]
        z = np.zeros((length + 2 * npole, WIDE), np.float32)
        store(z, npole * WIDE, load_wide(scale, strip * WIDE))
        _both_ways(z, length, poles[strip])
        span[strip] = 1
        for lag in range(length):
            store(table, (base[strip] + lag) * WIDE, load_wide(z, (npole + lag) * WIDE))
            large = 0
            for j in range(WIDE):
                large += abs(z[npole + lag, j]) > NEGLIGIBLE
            if large:
                span[strip] = lag + 1


@inner
def _both_ways(z: np.ndarray, length: int, poles: np.ndarray) -> None:
    """Run forward and back over the rows of z, which has ``npole`` of zeros at each end."""
    npole = len(poles)
    first, last = npole * WIDE, (length + npole - 1) * WIDE
    recur(z, first, WIDE, length, poles, 0, npole, z, first, WIDE)
    recur(z, last, -WIDE, length, poles, 0, npole, z, last, -WIDE)


@jit
def between(
    precision: Precision,
    d: np.ndarray,
    column: int,
    given: np.ndarray,
    wanted: np.ndarray,
    out: np.ndarray,
) -> None:
    """Find some rows of ``K⁻¹ d``, for tap sums that are zero but in some rows.

    Parameters
    ----------
    d : float32 ndarray, shape (len(given), any)
        Its lanes begin at this ``column``.
    given, wanted : int ndarray
        The numbers of those rows, rising.
    out : float32 ndarray, shape (len(wanted), lanes)
        Like d, it has room for a wide vector at its end.
    """
    poles, scale, table, base, spans = precision
    npole, stride, lanes = poles.shape[1], d.shape[1], out.shape[1]
    near = np.empty((len(wanted), 2), np.int64)
    # A last, narrow strip spills into the next row, so the others come after it.
    for strip in range(len(poles) - 1, -1, -1):
        span, source, target = spans[strip], column + strip * WIDE, strip * WIDE
        products = _neighbours(given, wanted, span, near)
        first, length = wanted[0] - span, wanted[-1] - wanted[0] + 2 * span
        if span < base[strip + 1] - base[strip] and products < length * (npole + 2):
            for n in range(len(wanted)):
                total = like(load_wide(table, 0), 0)
                for m in range(near[n, 0], near[n, 1]):
                    row = base[strip] + abs(given[m] - wanted[n])
                    value = load_wide(d, source + m * stride)
                    total = total + load_wide(table, row * WIDE) * value
                store(out, target + n * lanes, total)
            continue
        z = np.zeros((length + 2 * npole, WIDE), np.float32)
        for m in range(near[0, 0], near[-1, 1]):
            value = load_wide(d, source + m * stride)
            store(z, (given[m] - first + npole) * WIDE, value)
        _both_ways(z, length, poles[strip])
        for n in range(len(wanted)):
            value = load_wide(z, (wanted[n] - first + npole) * WIDE)
            store(out, target + n * lanes, value * load_wide(scale, strip * WIDE))


@inner
def _neighbours(
    given: np.ndarray, wanted: np.ndarray, span: int, near: np.ndarray
) -> int:
    """Note the range of given rows closer than ``span`` to each wanted one, and count them."""
    lo = hi = count = 0
    for n in range(len(wanted)):
        while lo < len(given) and given[lo] <= wanted[n] - span:
            lo += 1
        while hi < len(given) and given[hi] < wanted[n] + span:
            hi += 1
        near[n, 0], near[n, 1] = lo, hi
        count += hi - lo
    return count
