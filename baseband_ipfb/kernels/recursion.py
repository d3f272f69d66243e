"""The steady Wiener filter of every path, as a pipeline that stays in cache.

With d the tap sums, p the poles and m their number, each lane obeys::

    y[t] = d[t] + Σ_k p[k] · y[t − m + k]
    z[t] = y[t] + Σ_k p[k] · z[t + m − k]
    x[t] = Σ_r taps[r] · z[t + half − r]

Lanes are filtered in strips of `WIDE`. A strip queues its y until it has a good many,
and then runs back over them from only as far ahead as its own paths remember. So
the output is written once, and never read.
"""

from typing import NamedTuple

import numpy as np

from .jit import inner, jit, loop, unsigned
from .scratch import Scratch, aligned
from .spectra import Synthesis, synthesize
from .vector import WIDE, Vector, like, load_wide, prefetch, store, weave

__all__ = ["Pipeline", "advance", "by_strip", "pipeline", "precision"]

#: Frames that a strip gives at a time, at least.
BATCH = 32


def by_strip(coefficients: np.ndarray, repeat: int) -> np.ndarray:
    """Lay ``(n, npath)`` out as ``(strip, n, WIDE)``, with ``repeat`` lanes per path."""
    count, lanes = len(coefficients), coefficients.shape[1] * repeat
    out = aligned((-(-lanes // WIDE), count, WIDE), np.float32)
    spread = coefficients.astype(np.float32).repeat(repeat, 1)
    padded = np.pad(spread, [(0, 0), (0, -lanes % WIDE)])
    out[...] = padded.reshape(count, len(out), WIDE).swapaxes(0, 1)
    return out


class Pipeline(NamedTuple):
    """The state of the filter, for one or two inputs, while it passes over a block."""

    #: Poles and then taps, ``(ninput, strip, n, WIDE)``: now, and at the block's ends.
    filters: np.ndarray
    opening: np.ndarray
    closing: np.ndarray
    gliding: bool
    npole: int
    #: For each strip: the frames that it remembers, its first row in the queues, and
    #: the spectrum that this row holds.
    reach: np.ndarray
    base: np.ndarray
    origin: np.ndarray
    #: Rows of y, ``(ninput, row, WIDE)``, and of one strip's z, likewise.
    queues: np.ndarray
    work: np.ndarray


def pipeline(
    opening: np.ndarray,
    closing: np.ndarray,
    npole: int,
    reach: np.ndarray,
    first: int,
    rows: int,
    scratch: Scratch,
) -> Pipeline:
    """Return a pipeline at rest before spectrum ``first``, to be fed ``rows`` at a time."""
    ninput, nstrip, count, _ = opening.shape
    history = count - npole - 1
    room = history + reach + np.maximum(reach, BATCH) + rows
    base = np.cumsum(room) - room
    queues = scratch.array("queues", (ninput, int(room.sum()), WIDE), np.float32)
    queues[:, base[:, None] + np.arange(history)] = 0
    work = scratch.array(
        "work", (ninput, int(room.max()) + npole + 2, WIDE), np.float32
    )
    filters = scratch.array("filters", opening.shape, np.float32)
    filters[...] = opening
    origin = np.full(nstrip, first - history)
    gliding = not np.may_share_memory(opening, closing)
    return Pipeline(
        filters, opening, closing, gliding, npole, reach, base, origin, queues, work
    )


@loop
def advance(
    spectra: np.ndarray,
    head: int,
    final: bool,
    how: Synthesis,
    line: Pipeline,
    start: int,
    out: np.ndarray,
) -> None:
    """Feed spectra to a pipeline, and write the frames that are then due.

    Parameters
    ----------
    spectra : float32 ndarray, shape (n, ninput, 2·nchan)
    head : int
        The number of the first.
    final : bool
        Whether they are the last.
    how : Synthesis
    line : Pipeline
    start : int
    out : float32 ndarray, shape (frames, ninput·lanes)
        The frames from ``start`` on, with their inputs interleaved.
    """
    rows, history = len(how.sums), line.filters.shape[2] - line.npole - 1
    for first in range(0, len(spectra), rows):
        count = min(rows, len(spectra) - first)
        for i in range(spectra.shape[1]):
            synthesize(spectra[first : first + count], i, how)
            _forward(how.sums, count, head, i, line)
        head += count
        ending = final and first + count == len(spectra)
        for strip in range(len(line.reach)):
            reach = line.reach[strip]
            ready = head - line.origin[strip] - history - reach
            if ending or ready >= max(reach, BATCH):
                _release(
                    strip, head, 0 if ending else reach, how.real, line, start, out
                )


@inner
def _recur(
    y: np.ndarray,
    at: int,
    step: int,
    value: Vector,
    poles: np.ndarray,
    first: int,
    npole: int,
) -> None:
    """Store ``value + Σ_k poles[k] · y[at − (npole − k)·step]`` at ``y[at]``."""
    for k in range(npole):
        past = load_wide(y, at - (npole - k) * step)
        value = value + load_wide(poles, first + k * WIDE) * past
    store(y, at, value)


@inner
def _forward(sums: np.ndarray, count: int, head: int, i: int, line: Pipeline) -> None:
    """Add rows of y, from spectrum ``head`` on, to the queues of input i."""
    queues, filters, npole = line.queues, line.filters, line.npole
    nstrip, lanes = len(line.reach), sums.shape[1]
    for strip in range(nstrip):
        poles = (i * nstrip + strip) * filters.shape[2] * WIDE
        row = i * queues.shape[1] + line.base[strip] + head - line.origin[strip]
        for t in range(count):
            # A last, narrow strip reads on into the next row. Those lanes are not used.
            d = load_wide(sums, t * lanes + strip * WIDE)
            _recur(queues, (row + t) * WIDE, WIDE, d, filters, poles, npole)


@inner
def _release(
    strip: int,
    head: int,
    reach: int,
    real: bool,
    line: Pipeline,
    start: int,
    out: np.ndarray,
) -> None:
    """Write a strip's frames that have ``reach`` rows ahead of them, and drop their y."""
    queues, work, filters, npole = line.queues, line.work, line.filters, line.npole
    ninput, nstrip, count, _ = filters.shape
    half = (count - npole) // 2
    origin = line.origin[strip]
    lo, hi = max(origin + half, start), min(head - half - reach, start + len(out))
    dropped = head - origin - 2 * half - reach
    for i in range(ninput):
        poles = (i * nstrip + strip) * count * WIDE
        queue = (i * queues.shape[1] + line.base[strip]) * WIDE
        if lo < hi:
            z, rows = i * work.shape[1] * WIDE, head - lo + half
            _backward(
                queues, queue + (lo - half - origin) * WIDE, rows, work, z, line, poles
            )
        for row in range(head - origin - dropped):
            kept = load_wide(queues, queue + (row + dropped) * WIDE)
            store(queues, queue + row * WIDE, kept)
    line.origin[strip] = origin + dropped
    if lo < hi:
        _emit(strip, hi - lo, real, line, out, lo - start)
        if line.gliding:
            _blend(strip, np.float32((hi - start) / len(out)), line)


@inner
def _backward(
    y: np.ndarray,
    source: int,
    rows: int,
    z: np.ndarray,
    target: int,
    line: Pipeline,
    poles: int,
) -> None:
    """Run back over rows of y, from rest."""
    filters, npole = line.filters, line.npole
    zero = like(load_wide(filters, 0), 0)
    for row in range(rows, rows + npole):
        store(z, target + row * WIDE, zero)
    for row in range(rows - 1, -1, -1):
        value = load_wide(y, source + row * WIDE)
        _recur(z, target + row * WIDE, -WIDE, value, filters, poles, npole)


@inner
def _correlate(
    z: np.ndarray, at: int, taps: np.ndarray, first: int, ntap: int
) -> Vector:
    """Return ``Σ_r taps[r] · z[at + (ntap − 1 − r)·WIDE]``."""
    total = load_wide(taps, first) * load_wide(z, at + (ntap - 1) * WIDE)
    for r in range(1, ntap):
        total = total + load_wide(taps, first + r * WIDE) * load_wide(
            z, at + (ntap - 1 - r) * WIDE
        )
    return total


@inner
def _emit(
    strip: int, rows: int, real: bool, line: Pipeline, out: np.ndarray, first: int
) -> None:
    """Apply the taps to a strip's z, and write the rows of ``out`` from ``first`` on."""
    work, filters = line.work, line.filters
    ninput, nstrip, count, _ = filters.shape
    ntap, length = count - line.npole, out.shape[1]
    taps, other = (strip * count + line.npole) * WIDE, nstrip * count * WIDE
    lane = ninput * strip * WIDE
    width = min(ninput * WIDE, length - lane)
    # A narrow strip goes by way of the last two rows of the work space.
    whole = width == ninput * WIDE
    for row in range(rows):
        at = (first + row) * length + lane
        prefetch(out, at + ninput * WIDE)
        x = _correlate(work, row * WIDE, filters, taps, ntap)
        spare = (work.shape[1] * ninput - 2) * WIDE
        if ninput == 1:
            _put(x, whole, out, at, work, spare)
        else:
            prefetch(out, at + 3 * WIDE)
            second = _correlate(
                work, (work.shape[1] + row) * WIDE, filters, taps + other, ntap
            )
            both = weave(x, second, 1) if real else weave(x, second, 2)
            _put(both, whole, out, at, work, spare)
        for j in range(0 if whole else width):
            out[first + row, unsigned(lane + j)] = work.flat[spare + j]


@inner
def _put(
    x: Vector, whole: bool, out: np.ndarray, at: int, work: np.ndarray, spare: int
) -> None:
    if whole:
        store(out, at, x)
    else:
        store(work, spare, x)


@inner
def _blend(strip: int, share: np.float32, line: Pipeline) -> None:
    """Move a strip's filters to this share of the way through the block."""
    ninput, nstrip, count, _ = line.filters.shape
    for i in range(ninput):
        for row in range(
            (i * nstrip + strip) * count, (i * nstrip + strip + 1) * count
        ):
            a, b = (
                load_wide(line.opening, row * WIDE),
                load_wide(line.closing, row * WIDE),
            )
            store(line.filters, row * WIDE, a + like(a, share) * (b - a))


@jit
def precision(
    d: np.ndarray, rows: np.ndarray, wanted: np.ndarray, length: int, poles: np.ndarray
) -> np.ndarray:
    """Return some rows of z, for tap sums that are zero but in some rows.

    Parameters
    ----------
    d : float32 ndarray, shape (len(rows), strips·WIDE)
    rows, wanted : int ndarray
        Numbers, from 0 to ``length``, of the rows that are given and asked for.
    length : int
    poles : float32 ndarray, shape (strip, npole, WIDE)
    """
    npole, lanes = poles.shape[1], d.shape[1]
    out = np.empty((len(wanted), lanes), np.float32)
    z = np.empty((length + 2 * npole, WIDE), np.float32)
    for strip in range(len(poles)):
        z[:] = 0
        for n in range(len(rows)):
            store(z, (rows[n] + npole) * WIDE, load_wide(d, n * lanes + strip * WIDE))
        first = strip * npole * WIDE
        for at in range(npole * WIDE, (length + npole) * WIDE, WIDE):
            _recur(z, at, WIDE, load_wide(z, at), poles, first, npole)
        for at in range((length + npole - 1) * WIDE, (npole - 1) * WIDE, -WIDE):
            _recur(z, at, -WIDE, load_wide(z, at), poles, first, npole)
        for n in range(len(wanted)):
            store(
                out, n * lanes + strip * WIDE, load_wide(z, (wanted[n] + npole) * WIDE)
            )
    return out
