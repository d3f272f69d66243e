"""Counts of clipped parts in cells of time, and what to add to each such part.

``counts``, int32 ``(ncell, ninput, width)``, holds a sum of the flags below for each
channel. The width is that of the channels, padded to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from .jit import inlined, loop, unsigned
from .packed import Packed
from .simd.intrinsics import Vector
from .simd.vector import doubled, filled, outwards
from .unpack import start_of

#: Spectra in a cell. Cell m begins at the recording's spectrum ``m · CELL``.
CELL = 16
#: What is counted: values whose parts are both small, clipped parts, missing values, and
#: values beyond the quantizer's range. Three cells fill none of the fields.
QUIET, CLIPPED, MISSING, BEYOND = 1, 1 << 6, 1 << 16, 1 << 24


class Unclipping(NamedTuple):
    """Parts from ``±top`` on move outwards by ``extra[cell − first, input, channel]``."""

    top: np.float32
    first: int
    extra: np.ndarray

    @classmethod
    def none(cls, ninput: int, nchan: int) -> "Unclipping":
        """Return one that changes nothing."""
        return cls(np.float32(np.inf), 0, np.zeros((1, ninput, nchan + 7), np.float32))


@inlined
def row_at(how: Unclipping, t: int, i: int) -> int:
    """Return the flat index in ``extra`` of spectrum t of input i."""
    ncell, ninput, width = how.extra.shape
    return (min(max(t // CELL - how.first, 0), ncell - 1) * ninput + i) * width


@inlined
def unclipped(parts: Vector, how: Unclipping, at: int) -> Vector:
    """Restore the parts of eight channels, whose ``extra`` begins at this index."""
    return parts + outwards(parts, filled(how.top), doubled(how.extra, at))


@loop
def count_nibbles(
    packed: Packed, first: int, codes: np.ndarray, work: np.ndarray, counts: np.ndarray
) -> None:
    """Count in dense four-bit spectra, from number ``first`` on, without decoding them.

    The clipped nibbles, and the small ones, each follow on from a code, modulo 16.
    ``codes``, ``(2, 2)``, has that code and their number. It is uint8, like the ``work``
    space, ``(2, nchan)``: bytes are counted four times as fast as words.
    """
    raw, clipped, quiet, byte = packed.raw, work[0], work[1], np.uint8
    outer, inner = (codes[0, 0], codes[0, 1]), (codes[1, 0], codes[1, 1])
    for m in range(len(counts)):
        for i in range(counts.shape[1]):
            cell, missing = counts[m, i], 0
            for k in range(len(quiet)):
                clipped[k] = quiet[k] = 0
            for t in range(first + m * CELL, first + (m + 1) * CELL):
                start = start_of(packed, t, i)
                if start < 0:
                    missing += MISSING
                    continue
                at = (start >> 3) + packed.places[0]
                for k in range(len(quiet)):
                    low, high = _among(raw[unsigned(at + k)], outer)
                    clipped[k] += byte(low) + byte(high)
                for k in range(len(quiet)):
                    low, high = _among(raw[unsigned(at + k)], inner)
                    quiet[k] += byte(low & high)
            for k in range(len(quiet)):
                cell[k] = missing + CLIPPED * clipped[k] + QUIET * quiet[k]
            for k in range(len(quiet), len(cell)):
                cell[k] = 0


@inlined
def _among(both: np.uint8, codes: tuple) -> tuple[np.bool_, np.bool_]:
    """Say whether each nibble of a byte is in a run, given its first code and length."""
    code, run = codes
    byte = np.uint8
    low = byte(byte(both - code) & byte(15)) < run
    return low, byte(both - byte(code << 4)) < byte(run << 4)


@loop
def count_floats(
    spectra: np.ndarray, done: int, sizes: np.ndarray, counts: np.ndarray
) -> None:
    """Count in pairs, ``(n, ninput, 2·nchan)``, that follow ``done`` spectra.

    Parts are small below ``sizes[0]``, clipped from ``sizes[1]`` on, and beyond the range
    above ``sizes[2]``.
    """
    word, small, top, limit = np.int32, sizes[0], sizes[1], sizes[2]
    for t in range(len(spectra)):
        for i in range(spectra.shape[1]):
            parts, cell = spectra[t, i], counts[(done + t) // CELL, i]
            for k in range(len(parts) // 2):
                re, im = abs(parts[2 * k]), abs(parts[2 * k + 1])
                flags = word(
                    QUIET * word((re < small) & (im < small))
                    + CLIPPED * (word(re >= top) + word(im >= top))
                    + BEYOND * word((re > limit) | (im > limit))
                )
                cell[k] += flags if re + im < np.float32(np.inf) else word(MISSING)


@loop
def look_up(
    counts: np.ndarray,
    table: np.ndarray,
    work: np.ndarray,
    most: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``out[m]`` from the ``table``, at the sum of cells m to m + 2.

    That is first scaled up for what is missing. ``most``, int32 ``(ninput, width)``, keeps
    the largest sum before that, bar its `MISSING`. ``work`` is a row like one of those.
    """
    word, span, half = np.int32, np.float32(3 * CELL), np.float32(0.5)
    for m in range(len(out)):
        for i in range(out.shape[1]):
            a, b, c = counts[m, i], counts[m + 1, i], counts[m + 2, i]
            peak, extra, flags = most[i], out[m, i], word(0)
            for k in range(len(extra)):
                work[k] = total = word(a[k] + b[k] + c[k])
                flags = word(flags | total)
            for k in range(len(extra)):
                peak[k] = max(peak[k], word(work[k] & ~(BEYOND - MISSING)))
            for k in range(len(extra) if flags >= MISSING else 0):
                scale = span / max(
                    span - np.float32(word(work[k] % BEYOND // MISSING)), half
                )
                clipped = scale * np.float32(word(work[k] % MISSING // CLIPPED))
                quiet = scale * np.float32(word(work[k] % CLIPPED))
                work[k] = word(clipped + half) * CLIPPED + word(quiet + half)
            for k in range(len(extra)):
                extra[k] = table[np.uint32(work[k])]
