"""Channels from one long Fourier transform."""

from typing import NamedTuple

import numpy as np

from .jit import inner, loop
from .scratch import Scratch
from .simd.columns import Columns, columns
from .simd.fft import fft, is_awkward, is_plain
from .simd.planar import LANES, get, unsplit
from .simd.rows import Rows, down_lanes, rows, transform_row
from .simd.vector import (
    NARROW,
    alternating,
    fence,
    filled,
    imaginary_parts,
    load_narrow,
    real_parts,
    store,
    stream,
    swapped,
)

F = np.float32
#: Memory is written fastest so many cache lines at a time, each of eight channels. Their
#: transforms stay in a core's cache up to this length. For speed only.
LINES_AT_A_TIME, COLUMN_LENGTH = 4, 1024


class Spectrum(NamedTuple):
    """A transform, complex64 ``(n,)``. Bin k is at ``k − origin`` modulo n."""

    values: np.ndarray
    origin: int
    #: Bins outside these count as zero.
    limits: tuple[int, int]


@loop
def fold(
    spectrum: Spectrum, centres: np.ndarray, gain: np.ndarray, out: np.ndarray
) -> None:
    """Filter the bins about each centre, and alias them as sampling the channel would.

    Parameters
    ----------
    centres : int ndarray, shape (nchan,)
    gain : complex ndarray, shape (nchan or 1, 2·reach)
        For the bins from ``centre − reach`` on.
    out : complex ndarray, shape (nchan, size)
        Bin ``centre + j`` is added at j modulo size. That is fastest if the size and the
        reach are multiples of eight.
    """
    for c in range(len(centres)):
        _fold_one(spectrum, centres[c], gain[c if len(gain) > 1 else 0], out[c])


@loop
def add_folded(
    spectrum: Spectrum,
    centres: np.ndarray,
    first: int,
    gain: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to ``out`` the part of `fold` that comes from the bins from ``centre + first`` on."""
    for c in range(len(centres)):
        _add(spectrum, centres[c], first, gain[c if len(gain) > 1 else 0], out[c])


def series_of(
    spectrum: Spectrum,
    centres: np.ndarray,
    gain: np.ndarray,
    size: int,
    scratch: Scratch,
) -> np.ndarray:
    """Return the inverse FFT of `fold` for each channel, ``(nchan, size or more)``."""
    pitch = size + 8 * (size % 128 == 0)  # That suits `.transpose.lay_out`.
    out = scratch.array("series", (len(centres), pitch), np.complex64)
    if not is_plain(size):
        folded = scratch.array("channels", (len(centres), size), np.complex64)
        fold(spectrum, centres, gain, folded)
        return fft(folded, +1, scratch, out)
    plan = rows(size)
    x = scratch.array("fft", (plan.down.rows + LANES, NARROW), F)
    _into_rows(spectrum, centres, gain, plan, x, out)
    return out


def suits_columns(nchan: int, size: int) -> bool:
    """Say whether `cut_into_columns` takes so many channels of so many bins."""
    return nchan >= LANES and size <= COLUMN_LENGTH and not is_awkward(size)


def cut_into_columns(
    spectrum: Spectrum,
    centres: np.ndarray,
    gain: np.ndarray,
    size: int,
    scratch: Scratch,
    out: np.ndarray,
    at: int,
) -> None:
    """Put the start of each channel of `series_of` in ``out[:, at + c]``, with fewer transposes."""
    plan = columns(size)
    folded = scratch.array("channels", (LANES, size), np.complex64)
    x = scratch.array("fft", (LINES_AT_A_TIME, plan.rows | 1, NARROW), F)
    _into_columns(spectrum, centres, gain, plan, folded, x, out.view(F), at)


@loop
def _into_rows(
    spectrum: Spectrum,
    centres: np.ndarray,
    gain: np.ndarray,
    plan: Rows,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    for c in range(len(centres)):
        row = out[c, : LANES * len(plan.down.roots)]
        _fold_one(spectrum, centres[c], gain[c if len(gain) > 1 else 0], row)
        transform_row(row.view(F), np.int64(1), plan, x, row.view(F))


@loop
def _into_columns(
    spectrum: Spectrum,
    centres: np.ndarray,
    gain: np.ndarray,
    plan: Columns,
    folded: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    at: int,
) -> None:
    length, last = out.shape[1], len(centres) - LANES
    lines = length % NARROW == 0 and (out.ctypes.data + 8 * at) % 64 == 0
    for top in range(0, len(centres), LANES * len(x)):
        count = min(len(x), -(-(len(centres) - top) // LANES))
        for g in range(count):  # The last eight may overlap those before.
            for v in range(LANES):
                c = min(top + LANES * g, last) + v
                _fold_one(
                    spectrum, centres[c], gain[c if len(gain) > 1 else 0], folded[v]
                )
            down_lanes(folded.view(F), np.int64(0), np.int64(1), plan, x[g])
        for t in range(len(out)):
            for g in range(count):
                line = unsplit(get(x, g * x.shape[1] + plan.order[t]))
                c = min(top + LANES * g, last)
                if lines and c % LANES == 0:
                    stream(out, t * length + 2 * (at + c), line)
                else:
                    store(out, t * length + 2 * (at + c), line)
    fence(out)


@inner
def _fold_one(
    spectrum: Spectrum, centre: int, gain: np.ndarray, out: np.ndarray
) -> None:
    """Do `fold` for one channel."""
    values, origin, (lowest, highest) = spectrum
    reach = len(gain) // 2
    at = centre - reach - origin
    within = lowest <= centre - reach and centre + reach <= highest
    if within and 0 <= at <= len(values) - 2 * reach and (len(out) | reach) % 8 == 0:
        _fold_vectors(values[at:], gain, out)
        return
    for j in range(len(out)):
        out[j] = 0
    _add(spectrum, centre, -reach, gain, out)


@inner
def _add(
    spectrum: Spectrum, centre: int, first: int, gain: np.ndarray, out: np.ndarray
) -> None:
    """Do `add_folded` for one channel."""
    values, origin, limits = spectrum
    k = max(centre + first, limits[0])
    stop = min(centre + first + len(gain), limits[1])
    while k < stop:  # In runs that wrap round neither array.
        bins = values[(k - origin) % len(values) :]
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
