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
from .packed import Packed
from .scratch import Scratch, aligned
from .spectra import Intake, Synthesis, synthesize, take_in
from .unpack import unpack
from .vector import (
    NARROW,
    WIDE,
    Vector,
    like,
    load_narrow,
    load_wide,
    prefetch,
    prefetch_line,
    store,
    weave,
)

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
    #: Rows of y, ``(ninput, row, WIDE)``, and of one strip's z or x, likewise.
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
    work = scratch.array("work", (ninput, int(room.max()) + npole, WIDE), np.float32)
    filters = scratch.array("filters", opening.shape, np.float32)
    filters[...] = opening
    origin = np.full(nstrip, first - history)
    gliding = not np.may_share_memory(opening, closing)
    return Pipeline(
        filters, opening, closing, gliding, npole, reach, base, origin, queues, work
    )


@loop
def advance(
    packed: Packed,
    head: int,
    stop: int,
    final: bool,
    intake: Intake,
    how: Synthesis,
    line: Pipeline,
    start: int,
    out: np.ndarray,
) -> None:
    """Feed the spectra from ``head`` to ``stop``, and write the frames that are then due.

    ``final`` says that they are the last. ``out``, float32 ``(frames, ninput·lanes)``,
    has the frames from ``start`` on, with their inputs interleaved.
    """
    history = line.filters.shape[2] - line.npole - 1
    integers, zero = packed.bps < 32, np.bool_(True)
    while head < stop:
        spectra = how.spectra[: stop - head]
        unpack(packed, head, spectra)
        take_in(spectra, head, intake, integers, zero)
        for i in range(spectra.shape[1]):
            synthesize(spectra, i, how)
            _forward(how.sums, len(spectra), head, i, line)
        head += len(spectra)
        ending = final and head == stop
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
def _mix(total: Vector, weights: np.ndarray, at: int, history: tuple) -> Vector:
    """Return ``total + Σ_k weights[k] · history[k]``, for narrow vectors."""
    for k in range(len(history)):
        total = total + load_narrow(weights, at + k * WIDE) * history[k]
    return total


@inner
def _forward(sums: np.ndarray, count: int, head: int, i: int, line: Pipeline) -> None:
    """Add rows of y, from spectrum ``head`` on, to the queues of input i."""
    queues, filters, npole = line.queues, line.filters, line.npole
    nstrip, lanes = len(line.reach), sums.shape[1]
    for strip in range(nstrip):
        poles = (i * nstrip + strip) * filters.shape[2] * WIDE
        at = (i * queues.shape[1] + line.base[strip] + head - line.origin[strip]) * WIDE
        # A last, narrow strip reads on into the next row. Those lanes are not used.
        for t in range(count if npole != 3 else 0):
            d = load_wide(sums, t * lanes + strip * WIDE)
            _recur(queues, at + t * WIDE, WIDE, d, filters, poles, npole)
        for j in range(
            0, WIDE if npole == 3 else 0, NARROW
        ):  # Four taps fit in registers.
            a = load_narrow(queues, at + j - 3 * WIDE)
            b = load_narrow(queues, at + j - 2 * WIDE)
            c = load_narrow(queues, at + j - WIDE)
            for t in range(count):
                d = load_narrow(sums, t * lanes + strip * WIDE + j)
                a, b, c = b, c, _mix(d, filters, poles + j, (a, b, c))
                store(queues, at + j + t * WIDE, c)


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
    queues, npole = line.queues, line.npole
    ninput, nstrip, count, _ = line.filters.shape
    half, origin = (count - npole) // 2, line.origin[strip]
    lo, hi = max(origin + half, start), min(head - half - reach, start + len(out))
    dropped = head - origin - 2 * half - reach
    for i in range(ninput):
        poles = (i * nstrip + strip) * count * WIDE
        queue = (i * queues.shape[1] + line.base[strip]) * WIDE
        y, x = queue + (lo - half - origin) * WIDE, i * line.work.shape[1] * WIDE
        # The output is fetched a line at a time, behind the arithmetic.
        target = out, (lo - start) * out.shape[1] + (ninput * strip + i) * WIDE
        if lo < hi and npole == 3:
            _four_taps_back(y, head - lo + half, hi - lo, poles, x, line, *target)
        elif lo < hi:
            _any_taps_back(y, head - lo + half, hi - lo, poles, x, line, *target)
        for row in range(head - origin - dropped):
            store(
                queues,
                queue + row * WIDE,
                load_wide(queues, queue + (row + dropped) * WIDE),
            )
    line.origin[strip] = origin + dropped
    if lo < hi:
        _emit(line.work, hi - lo, real, out, lo - start, ninput * strip * WIDE)
        if line.gliding:
            _blend(strip, np.float32((hi - start) / len(out)), line)


@inner
def _any_taps_back(
    y: int,
    rows: int,
    frames: int,
    poles: int,
    x: int,
    line: Pipeline,
    out: np.ndarray,
    at: int,
) -> None:
    """Run back from rest over ``rows`` of the queues from y, and put ``frames`` of x at x."""
    filters, work, npole = line.filters, line.work, line.npole
    taps, ntap = poles + npole * WIDE, filters.shape[2] - npole
    zero = like(load_wide(filters, 0), 0)
    for row in range(rows, rows + npole):
        store(work, x + row * WIDE, zero)
    for row in range(rows - 1, -1, -1):
        value = load_wide(line.queues, y + row * WIDE)
        _recur(work, x + row * WIDE, -WIDE, value, filters, poles, npole)
    for row in range(frames):  # Each takes the place of a row of z that is done with.
        prefetch(out, at + row * out.shape[1])
        total, newest = zero, x + (row + ntap - 1) * WIDE
        for r in range(ntap):
            total = total + load_wide(filters, taps + r * WIDE) * load_wide(
                work, newest - r * WIDE
            )
        store(work, x + row * WIDE, total)


@inner
def _four_taps_back(
    y: int,
    rows: int,
    frames: int,
    poles: int,
    x: int,
    line: Pipeline,
    out: np.ndarray,
    at: int,
) -> None:
    """The same, with z in registers."""
    filters, queues, work = line.filters, line.queues, line.work
    for j in range(0, WIDE, NARROW):
        a = b = c = d = zero = like(load_narrow(filters, 0), 0)
        for row in range(rows - 1, -1, -1):
            z = _mix(
                load_narrow(queues, y + row * WIDE + j), filters, poles + j, (b, c, d)
            )
            if row < frames:
                prefetch_line(out, at + row * out.shape[1] + j)
                taps = poles + 3 * WIDE + j
                store(
                    work, x + row * WIDE + j, _mix(zero, filters, taps, (a, b, c, d, z))
                )
            a, b, c, d = b, c, d, z


@inner
def _emit(
    x: np.ndarray, rows: int, real: bool, out: np.ndarray, first: int, lane: int
) -> None:
    """Interleave a strip's frames, ``(ninput, row, WIDE)``, into ``out[first:, lane:]``."""
    ninput, length = len(x), out.shape[1]
    width, run = min(ninput * WIDE, length - lane), 1 if real else 2
    for row in range(rows):
        at, values = (first + row) * length + lane, load_wide(x, row * WIDE)
        if width < ninput * WIDE:
            for j in range(0, width // ninput, run):
                for i in range(ninput):
                    for k in range(run):
                        column = unsigned(lane + ninput * j + run * i + k)
                        out[first + row, column] = x[i, row, unsigned(j + k)]
        elif ninput == 1:
            store(out, at, values)
        else:
            others = load_wide(x, (x.shape[1] + row) * WIDE)
            store(
                out, at, weave(values, others, 1) if real else weave(values, others, 2)
            )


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
