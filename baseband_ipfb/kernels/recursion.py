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

from .intake import Intake
from .jit import inlined, inner, loop
from .packed import Packed
from .scratch import Scratch, aligned
from .simd.intrinsics import Vector
from .simd.vector import (
    NARROW,
    WIDE,
    fence,
    filled,
    like,
    load_narrow,
    load_wide,
    store,
)
from .synthesis import Synthesis, prepare, synthesize
from .taps import correlate, recur
from .transpose import emit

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
    #: For each strip: the frames that it remembers, those that it gives at a time, its
    #: first row in the queues, and the spectrum that this row holds.
    reach: np.ndarray
    batch: np.ndarray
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
    start: int,
    rows: int,
    scratch: Scratch,
) -> Pipeline:
    """Return a pipeline at rest, for the frames from ``start`` on.

    It is to be fed from spectrum ``first`` on, ``rows`` at a time.
    """
    ninput, _, count, _ = opening.shape
    history = count - npole - 1
    # Looking ahead wastes arithmetic and queues waste cache. With many taps, the first hurts.
    batch = np.maximum(BATCH, reach * (1 + npole // 6))
    room = history + reach + batch + rows
    base = np.cumsum(room) - room
    queues = scratch.array("queues", (ninput, int(room.sum()), WIDE), np.float32)
    _clear(queues, base, history)
    work = scratch.array("work", (ninput, int(room.max()) + npole, WIDE), np.float32)
    filters, gliding = opening, not np.may_share_memory(opening, closing)
    if gliding:
        filters = scratch.array("filters", opening.shape, np.float32)
        filters[...] = opening
    # The padding is for the longest memory. Other strips skip what they would forget.
    origin = np.maximum(first, start - 2 * reach - count) - history
    strips = reach, batch, base, origin
    return Pipeline(filters, opening, closing, gliding, npole, *strips, queues, work)


@loop
def _clear(queues: np.ndarray, base: np.ndarray, rows: int) -> None:
    """Set the first rows of each strip's queue to zero."""
    for i in range(len(queues)):
        for first in base:
            queues[i, first : first + rows] = 0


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
    while head < stop:
        count = min(len(how.sums), stop - head)
        direct = prepare(packed, head, count, intake, how)
        for i in range(len(line.filters)):
            synthesize(packed, head, count, direct, i, intake, how)
            _forward(how.sums, np.int64(0), count, head, start + len(out), i, line)
        head += count
        _release_due(head, final and head == stop, how.weights.real, line, start, out)
    fence(out)


@loop
def filter_sums(
    sums: np.ndarray,
    first: int,
    rows: int,
    real: bool,
    line: Pipeline,
    start: int,
    out: np.ndarray,
) -> None:
    """The same, for all tap sums, ``(n, ninput·lanes)``, from spectrum ``first`` on."""
    ninput, stride = len(line.filters), sums.shape[1]
    for done in range(0, len(sums), rows):
        count, head = min(rows, len(sums) - done), first + done
        for i in range(ninput):
            at = done * stride + i * (stride // ninput)
            _forward(sums, at, count, head, start + len(out), i, line)
        _release_due(head + count, done + count == len(sums), real, line, start, out)
    fence(out)


@inner
def _release_due(
    head: int, ending: bool, real: bool, line: Pipeline, start: int, out: np.ndarray
) -> None:
    """Write the frames of those strips that have queued enough, or at the end of all."""
    _, nstrip, size, _ = line.filters.shape
    history = size - line.npole - 1
    end = start + len(out) - history // 2  # A strip is done when its origin gets here.
    for strip in range(nstrip):
        origin, reach = line.origin[strip], line.reach[strip]
        due = head - origin - history - reach >= min(line.batch[strip], end - origin)
        if origin < end and (ending or due):
            _release(strip, head, 0 if ending else reach, real, line, start, out)


@inlined
def _mix(total: Vector, weights: np.ndarray, at: int, history: tuple) -> Vector:
    """Return ``total + Σ_k weights[k] · history[k]``, for narrow vectors."""
    for k in range(len(history)):
        total = total + load_narrow(weights, at + k * WIDE) * history[k]
    return total


@inlined
def _three_poles(filters: np.ndarray, at: int) -> tuple[Vector, Vector, Vector]:
    p, q = load_narrow(filters, at), load_narrow(filters, at + WIDE)
    return p, q, load_narrow(filters, at + 2 * WIDE)


@inner
def _forward(
    sums: np.ndarray,
    source: int,
    count: int,
    head: int,
    stop: int,
    i: int,
    line: Pipeline,
) -> None:
    """Add rows of y, from spectrum ``head`` on, to the queues of input i.

    Its tap sums begin at index ``source``, and the frames that are wanted end at ``stop``.
    """
    queues, filters, npole = line.queues, line.filters, line.npole
    nstrip, lanes, size = len(line.reach), sums.shape[1], filters.shape[2]
    end = stop - (size - npole - 1) // 2
    for strip in range(nstrip):
        origin, poles = line.origin[strip], (i * nstrip + strip) * size * WIDE
        skip = max(origin + size - npole - 1 - head, 0)
        if skip >= count or origin >= end:
            continue
        at = (i * queues.shape[1] + line.base[strip] + head + skip - origin) * WIDE
        # A last, narrow strip reads on into the next row. Those lanes are not used.
        d, rows = source + skip * lanes + strip * WIDE, count - skip
        done = rows // 3 * 3 if npole == 3 else 0  # Four taps fit in registers.
        for j in range(0, WIDE if done else 0, NARROW):
            a = load_narrow(queues, at + j - 3 * WIDE)
            b = load_narrow(queues, at + j - 2 * WIDE)
            c = load_narrow(queues, at + j - WIDE)
            p, q, r = _three_poles(filters, poles + j)
            for t in range(0, done, 3):  # Each takes the register of the oldest.
                given, y = d + t * lanes + j, at + t * WIDE + j
                a = load_narrow(sums, given) + p * a + q * b + r * c
                b = load_narrow(sums, given + lanes) + p * b + q * c + r * a
                c = load_narrow(sums, given + 2 * lanes) + p * c + q * a + r * b
                store(queues, y, a)
                store(queues, y + WIDE, b)
                store(queues, y + 2 * WIDE, c)
        if done < rows:
            d, at = d + done * lanes, at + done * WIDE
            recur(sums, d, lanes, rows - done, filters, poles, npole, queues, at, WIDE)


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
        if lo < hi and npole == 3:
            _four_taps_back(y, head - lo + half, hi - lo, poles, x, line)
        elif lo < hi:
            _any_taps_back(y, head - lo + half, hi - lo, poles, x, line)
        for row in range(head - origin - dropped):
            store(
                queues,
                queue + row * WIDE,
                load_wide(queues, queue + (row + dropped) * WIDE),
            )
    line.origin[strip] = origin + dropped
    if lo < hi:
        emit(line.work, hi - lo, real, out, lo - start, ninput * strip * WIDE)
        if line.gliding:
            _blend(strip, np.float32((hi - start) / len(out)), line)


@inner
def _any_taps_back(
    y: int, rows: int, frames: int, poles: int, x: int, line: Pipeline
) -> None:
    """Run back from rest over ``rows`` of the queues from y, and put ``frames`` of x at x."""
    filters, work, npole = line.filters, line.work, line.npole
    for row in range(rows, rows + npole):
        store(work, x + row * WIDE, like(load_wide(filters, 0), 0))
    last = (rows - 1) * WIDE
    recur(
        line.queues, y + last, -WIDE, rows, filters, poles, npole, work, x + last, -WIDE
    )
    taps, ntap = poles + npole * WIDE, filters.shape[2] - npole
    # Each x takes the place of a row that is done with.
    newest = taps + (ntap - 1) * WIDE
    correlate(work, x, WIDE, frames, filters, newest, -WIDE, ntap, work, x, WIDE)


@inner
def _four_taps_back(
    y: int, rows: int, frames: int, poles: int, x: int, line: Pipeline
) -> None:
    """The same, with z in registers."""
    filters, queues, work = line.filters, line.queues, line.work
    for j in range(0, WIDE, NARROW):
        a = b = c = d = zero = filled(0)
        p, q, r = _three_poles(filters, poles + j)
        for row in range(rows - 1, frames - 1, -1):
            z = load_narrow(queues, y + row * WIDE + j) + p * b + q * c + r * d
            a, b, c, d = b, c, d, z
        for row in range(frames - 1, -1, -1):
            z = load_narrow(queues, y + row * WIDE + j) + p * b + q * c + r * d
            total = _mix(zero, filters, poles + 3 * WIDE + j, (a, b, c, d, z))
            store(work, x + row * WIDE + j, total)
            a, b, c, d = b, c, d, z


@inner
def _blend(strip: int, share: np.float32, line: Pipeline) -> None:
    """Move a strip's filters to this share of the way through the block."""
    ninput, nstrip, count, _ = line.filters.shape
    for i in range(ninput):
        for row in range(
            (i * nstrip + strip) * count, (i * nstrip + strip + 1) * count
        ):
            a = load_wide(line.opening, row * WIDE)
            b = load_wide(line.closing, row * WIDE)
            store(line.filters, row * WIDE, a + like(a, share) * (b - a))
