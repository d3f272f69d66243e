"""K⁻¹ between some rows of tap sums, where K is their covariance along time.

On each lane K⁻¹ is a function of the lag alone, which most lanes forget within a few
rows. So between rows that are few it is a short sum over a table. Where they are so
many that this would cost more, a strip takes the recursions of `.recursion` instead.

Rows that are *gone* are left out of K exactly. Its banded Cholesky factor, which gives those
recursions, then differs from row to row for a while after each gap.
"""

from typing import NamedTuple

import numpy as np

from .jit import inlined, inner, jit
from .scratch import aligned
from .simd.vector import WIDE, like, load_wide, store
from .taps import recur

#: The table ends where K⁻¹ stays below this. Its eigenvalues are about 1 or more.
NEGLIGIBLE = 3e-5
#: Entries of a factor: that far from gaps, that of a row which is gone, and the first of the rest.
STEADY, GONE, FIRST_OWN = range(3)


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
    gone: np.ndarray,
    out: np.ndarray,
) -> None:
    """Find some rows of ``K⁻¹ d``, for tap sums that are zero but in some rows.

    Parameters
    ----------
    d : float32 ndarray, shape (len(given), any)
        Its lanes begin at this ``column``.
    given, wanted : int ndarray
        The numbers of those rows, rising.
    gone : int ndarray
        The rows that K lacks, rising. If one is wanted, it gets its expected tap sums.
    out : float32 ndarray, shape (len(wanted), lanes)
        Like d, it has room for a wide vector at its end.
    """
    poles, scale, table, base, spans = precision
    npole, stride, lanes = poles.shape[1], d.shape[1], out.shape[1]
    near = np.empty((len(wanted), 2), np.int64)
    widest = 0
    for span in spans:  # With spans.max(), loading this would import scipy.linalg.
        widest = max(widest, span)
    longest = wanted[-1] - wanted[0] + 2 * widest + 4 * npole
    z = np.empty((longest, WIDE), np.float32)
    factor = _Factor(
        np.empty(longest, np.int64),
        np.empty(
            (FIRST_OWN + longest * min(len(gone), 1), npole + 1, WIDE), np.float32
        ),
        np.empty((FIRST_OWN + npole + 1, npole + 1, WIDE)),
        np.empty((npole + 1, WIDE)),
    )
    lags = np.empty((npole + 1, WIDE), np.float32)
    # A last, narrow strip spills into the next row, so the others come after it.
    for strip in range(len(poles) - 1, -1, -1):
        span, source, target = spans[strip], column + strip * WIDE, strip * WIDE
        tabulated = span < base[strip + 1] - base[strip]
        reach = span + npole
        _neighbours(given, wanted, span, near)
        if len(gone):
            _start(factor, poles[strip], scale[strip, 0], lags)
        lo = m = g = 0
        while lo < len(wanted):
            # The wanted rows from lo to hi are near enough to share a recursion.
            hi = lo + 1
            products = near[lo, 1] - near[lo, 0]
            while hi < len(wanted) and wanted[hi] - wanted[hi - 1] < 2 * reach:
                products += near[hi, 1] - near[hi, 0]
                hi += 1
            first, last = wanted[lo] - reach, wanted[hi - 1] + reach
            length = last - first
            while g < len(gone) and gone[g] < first:
                g += 1
            steady = g == len(gone) or gone[g] >= last
            if steady and tabulated and products < length * (npole + 2):
                for n in range(lo, hi):
                    total = like(load_wide(table, 0), 0)
                    for j in range(near[n, 0], near[n, 1]):
                        row = base[strip] + abs(given[j] - wanted[n])
                        value = load_wide(d, source + j * stride)
                        total = total + load_wide(table, row * WIDE) * value
                    store(out, target + n * lanes, total)
                lo = hi
                continue
            while m < len(given) and given[m] < first:
                m += 1
            for row in range(length + 2 * npole):
                value = like(load_wide(table, 0), 0)
                if m < len(given) and given[m] == first + row - npole < last:
                    value = load_wide(d, source + m * stride)
                    m += 1
                store(z, row * WIDE, value)
            if steady:
                _both_ways(z, length, poles[strip])
            else:
                used = min(lanes - target, WIDE)
                _factorize(factor, gone[g:], first, length, span // 2 + npole, used)
                _solve(factor, z, length)
            for n in range(lo, hi):
                row = wanted[n] - first + npole
                value = load_wide(z, row * WIDE)
                if steady:
                    value = value * load_wide(scale, strip * WIDE)
                elif factor.rows[row] == GONE:
                    for j in range(1, npole + 1):
                        both = load_wide(z, (row - j) * WIDE)
                        both = both + load_wide(z, (row + j) * WIDE)
                        value = value + load_wide(lags, j * WIDE) * both
                store(out, target + n * lanes, value)
            lo = hi


@inner
def _neighbours(
    given: np.ndarray, wanted: np.ndarray, span: int, near: np.ndarray
) -> None:
    """Note the range of given rows that are closer than ``span`` to each wanted one."""
    lo = hi = 0
    for n in range(len(wanted)):
        while lo < len(given) and given[lo] <= wanted[n] - span:
            lo += 1
        while hi < len(given) and given[hi] < wanted[n] + span:
            hi += 1
        near[n, 0], near[n, 1] = lo, hi


class _Factor(NamedTuple):
    """One strip's ``K = L D Lᵀ``. An entry has ``1 / D[t]``, then ``−L[t, t − j]`` for each j."""

    #: The entry of each row: `STEADY`, `GONE`, or its own.
    rows: np.ndarray
    #: The entries, ``(any, npole + 1, WIDE)``.
    entries: np.ndarray
    #: The last few in double precision, which the next depend on, at their `_recent` places.
    exact: np.ndarray
    #: K at each lag, ``(npole + 1, WIDE)``.
    lags: np.ndarray


@inlined
def _recent(entry: int, npole: int) -> int:
    """Return the place of an entry in ``exact``."""
    return entry if entry < FIRST_OWN else FIRST_OWN + entry % (npole + 1)


@inner
def _start(
    factor: _Factor, poles: np.ndarray, scale: np.ndarray, lags: np.ndarray
) -> None:
    """Give a factor the steady entry of a strip, and put K's lags in it and in ``lags``."""
    npole = len(poles)
    steady = factor.exact[STEADY]
    for j in range(npole + 1):
        for x in range(WIDE):
            steady[j, x] = poles[npole - j, x] if j else scale[x]
            factor.entries[STEADY, j, x] = steady[j, x]
            factor.entries[GONE, j, x] = factor.exact[GONE, j, x] = 0
    for j in range(npole + 1):
        for x in range(WIDE):
            total = -steady[j, x] if j else 1.0
            for k in range(1, npole + 1 - j):
                total += steady[k, x] * steady[k + j, x]
            factor.lags[j, x] = lags[j, x] = total / scale[x] if scale[x] else 0


@inner
def _factorize(
    factor: _Factor, gone: np.ndarray, first: int, length: int, settle: int, used: int
) -> None:
    """Find the entries of ``length`` rows from ``first`` on, in the ``used`` lanes.

    They are steady again ``settle`` rows after a gap. Like z, ``factor.rows`` has ``npole``
    more at each end.
    """
    rows, entries, exact, lags = factor
    npole = len(lags) - 1
    g, since, entry = 0, settle, FIRST_OWN
    for t in range(length + 2 * npole):
        since += 1
        if g < len(gone) and gone[g] == first + t - npole:
            rows[t] = GONE
            g += 1
            since = 0
            continue
        if since > settle or t >= length + npole:
            rows[t] = STEADY
            continue
        rows[t] = entry
        own = exact[_recent(entry, npole)]
        for j in range(npole + 1):
            for x in range(used):
                own[j, x] = lags[j, x]
        # Each own[j] is first L[t, t − j] · D[t − j], and the later ones are reduced by it.
        for j in range(npole, 0, -1):
            for k in range(j + 1, npole + 1):
                earlier = exact[_recent(rows[t - j], npole), k - j]
                for x in range(used):
                    own[j, x] += own[k, x] * earlier[x]
        for j in range(1, npole + 1):
            inverse = exact[_recent(rows[t - j], npole), 0]
            for x in range(used):
                own[0, x] -= own[j, x] * own[j, x] * inverse[x]
                own[j, x] *= -inverse[x]
        for x in range(used):
            own[0, x] = 1 / own[0, x]
        for j in range(npole + 1):
            store(
                entries,
                (entry * (npole + 1) + j) * WIDE,
                like(load_wide(entries, 0), 0),
            )
            for x in range(used):
                entries[entry, j, x] = own[j, x]
        entry += 1


@inner
def _solve(factor: _Factor, z: np.ndarray, length: int) -> None:
    """Replace z, which has ``npole`` rows of zeros at each end, by ``K⁻¹ z``."""
    rows, entries = factor.rows, factor.entries
    npole = entries.shape[1] - 1
    size = (npole + 1) * WIDE
    for t in range(npole, length + npole):
        value = load_wide(z, t * WIDE)
        for j in range(npole, 0, -1):
            pole = load_wide(entries, rows[t] * size + j * WIDE)
            value = value + pole * load_wide(z, (t - j) * WIDE)
        store(z, t * WIDE, value)
    for t in range(length + npole - 1, npole - 1, -1):
        value = load_wide(z, t * WIDE) * load_wide(entries, rows[t] * size)
        for j in range(npole, 0, -1):
            pole = load_wide(entries, rows[t + j] * size + j * WIDE)
            value = value + pole * load_wide(z, (t + j) * WIDE)
        store(z, t * WIDE, value)
