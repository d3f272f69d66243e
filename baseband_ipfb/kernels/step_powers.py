"""The power of each channel in steps of a few spectra, and its scatter in cells of many steps."""

import numpy as np

from .intake import INFINITY
from .jit import loop, unsigned
from .packed import Packed
from .simd.vector import NARROW, filled, like, pair_sums, store
from .unpack import eight, start_of


@loop
def add_steps(
    packed: Packed, first: int, work: np.ndarray, sums: np.ndarray, counts: np.ndarray
) -> None:
    """Sum the finite powers of ``quick`` spectra from ``first`` on, and count them.

    ``sums`` and ``counts`` are ``(nstep, ninput, nchan)``. ``work`` is ``(any, NARROW)``, with
    a row for each spectrum of a step, and one more.
    """
    step = len(work) - 1
    nchan = sums.shape[2]
    for s in range(len(sums)):
        for i in range(sums.shape[1]):
            for k in range(0, nchan, 8):
                total = filled(0)
                present = 0
                for t in range(first + s * step, first + (s + 1) * step):
                    start = start_of(packed, t, i)
                    if start >= 0:
                        parts = eight(packed, start, k)
                        store(work, present * NARROW, parts * parts)
                        total = total + parts * parts
                        present += 1
                if packed.bps < 32 and k + 8 <= nchan:  # Whole numbers are finite.
                    found = pair_sums(total)
                    store(sums[s, i], k, found)
                    store(counts[s, i], k, like(found, present))
                    continue
                store(work, step * NARROW, total)
                for j in range(min(8, nchan - k)):
                    re, im = unsigned(2 * j), unsigned(2 * j + 1)
                    power, count = work[step, re] + work[step, im], present
                    if not power < INFINITY:
                        power, count = np.float32(0), 0
                        for t in range(present):
                            one = work[t, re] + work[t, im]
                            if one < INFINITY:
                                power, count = power + one, count + 1
                    sums[s, i, unsigned(k + j)] = power
                    counts[s, i, unsigned(k + j)] = count


@loop
def add_cells(sums: np.ndarray, counts: np.ndarray, out: np.ndarray) -> None:
    """Add up steps, ``(ncell, nstep, nchan)``, into ``out``, ``(4, ncell, nchan)``, of zeros.

    It gets each cell's number of values, the most in one step, their mean power, and the sum of
    squares of each step's excess, in units of that mean.
    """
    for c in range(len(sums)):
        total, most, power, squares = out[0, c], out[1, c], out[2, c], out[3, c]
        for s in range(sums.shape[1]):
            own, count = sums[c, s], counts[c, s]
            for k in range(len(total)):
                total[k] += count[k]
                most[k] = count[k] if count[k] > most[k] else most[k]
                power[k] += own[k]
        for k in range(len(total)):
            power[k] /= total[k]
        for s in range(sums.shape[1]):
            own, count = sums[c, s], counts[c, s]
            for k in range(len(total)):
                excess = own[k] / power[k] - count[k]
                squares[k] += excess * excess
