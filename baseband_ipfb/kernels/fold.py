"""Channels from one long Fourier transform."""

import numpy as np

from .jit import inner, loop
from .simd.vector import (
    NARROW,
    alternating,
    filled,
    imaginary_parts,
    load_narrow,
    real_parts,
    store,
    swapped,
)

F = np.float32


@loop
def fold(
    spectrum: np.ndarray,
    origin: int,
    limits: tuple[int, int],
    centres: np.ndarray,
    gain: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter the bins about each centre, and alias them as sampling the channel would.

    Parameters
    ----------
    spectrum : complex ndarray, shape (n,)
        Bin k is at ``k − origin`` modulo n. Those outside the ``limits`` are zero.
    centres : int ndarray, shape (nchan,)
    gain : complex ndarray, shape (nchan or 1, 2·reach)
        For the bins from ``centre − reach`` on.
    out : complex ndarray, shape (nchan, size)
        Bin ``centre + j`` is added at j modulo size. That is fastest if the size and the
        reach are multiples of eight.
    """
    n, size, reach = len(spectrum), out.shape[1], gain.shape[1] // 2
    for c in range(len(centres)):
        at = centres[c] - reach - origin
        within = limits[0] <= centres[c] - reach and centres[c] + reach <= limits[1]
        if within and 0 <= at <= n - 2 * reach and (size | reach) % 8 == 0:
            _fold_vectors(spectrum[at:], gain[c % len(gain)], out[c])
            continue
        for j in range(size):
            out[c, j] = 0
        _add(spectrum, origin, limits, centres[c], -reach, gain[c % len(gain)], out[c])


@loop
def add_folded(
    spectrum: np.ndarray,
    origin: int,
    limits: tuple[int, int],
    centres: np.ndarray,
    first: int,
    gain: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to ``out`` the part of `fold` that comes from the bins from ``centre + first`` on."""
    for c in range(len(centres)):
        _add(spectrum, origin, limits, centres[c], first, gain[c % len(gain)], out[c])


@inner
def _add(
    spectrum: np.ndarray,
    origin: int,
    limits: tuple[int, int],
    centre: int,
    first: int,
    gain: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do `add_folded` for one channel."""
    k = max(centre + first, limits[0])
    stop = min(centre + first + len(gain), limits[1])
    while k < stop:  # In runs that wrap round neither array.
        bins = spectrum[(k - origin) % len(spectrum) :]
        sums = out[(k - centre) % len(out) :]
        factors = gain[k - centre - first :]
        count = min(stop - k, len(bins), len(sums))
        for j in range(count):
            sums[j] += bins[j] * factors[j]
        k += count


@inner
def _fold_vectors(bins: np.ndarray, gain: np.ndarray, out: np.ndarray) -> None:
    """Do `fold` for one channel that has all its ``bins``, eight at a time."""
    x, factors, sums = bins.view(F), gain.view(F), out.view(F)
    size, first = len(sums), len(gain) % len(sums)
    for j in range(0, size, NARROW):
        straight = crossed = filled(0)
        at = first + j - (size if first + j >= size else 0)
        while at < len(factors):
            parts, each = load_narrow(x, at), load_narrow(factors, at)
            straight = straight + parts * real_parts(each)
            crossed = crossed + parts * imaginary_parts(each)
            at += size
        store(sums, j, straight + swapped(crossed) * alternating(-1, 1))
