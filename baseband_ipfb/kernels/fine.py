"""Between spectra, fine frequencies and frames, for the spectrum-aware solver.

Three passes take one input of a block: FFTs along time, then for each strip of `NARROW`
fine frequencies ν the solve and an FFT across channels, then FFTs back along time.
Complex values are pairs of float32.
"""

from typing import NamedTuple

import numpy as np

from .channel_solve import Factor, Powers, estimate
from .fft import Plan, plan
from .jit import inner, loop, unsigned
from .scratch import Scratch
from .spectra import weighted, widened
from .transpose import gather
from .vector import NARROW, like, mirror, prefetch_line, store, transform, unweave

__all__ = ["Tables", "Workspace", "analyse", "solve", "synthesize", "workspace"]


class Tables(NamedTuple):
    """What depends on the window and the length of a block alone."""

    #: The channel response, ``(strip, width, 2, NARROW)``.
    gains: np.ndarray
    #: Two factors of ``exp(2πi ν n / nfft)``: for ν within a strip, and for its first.
    within: np.ndarray
    first: np.ndarray


class Workspace(NamedTuple):
    #: For each strip, Y around the ring, ``(strip, ring, 2·NARROW)``. The spectra
    #: of the paths then take its place, with that of ν at ``room[places[ν]]``.
    strips: np.ndarray
    room: np.ndarray
    places: np.ndarray
    #: A strip's factor, and X̂ as pairs, flat.
    factor: Factor
    estimate: np.ndarray
    #: The place in it of each bin, in the FFT's order.
    order: np.ndarray
    #: The FFTs along time, and their buffers, ``(columns, 2·length)``.
    there: Plan
    back: Plan
    series: np.ndarray
    spectra: np.ndarray
    #: The FFT across channels, and its buffers, ``(NARROW, 2·nfft)``.
    across: Plan
    bins: np.ndarray
    paths: np.ndarray


def workspace(
    length: int, nfft: int, ring: int, tables: Tables, scratch: Scratch
) -> Workspace:
    """Return the work space for ``length`` frames."""
    nstrip, width = tables.gains.shape[:2]
    # Channels or paths that are transformed together: whole cache lines, if they fit.
    columns = 32 if length <= 1024 and nfft >= 256 else 8
    along, across = scratch.fft((columns, length), -1), scratch.fft((NARROW, nfft), +1)
    order = np.fft.ifftshift((ring - nfft) // 2 + np.arange(nfft)) * 2 * NARROW
    # Rows that are not a power of two apart do not collide in the cache.
    ring += 2 * NARROW
    strips = scratch.array("strips", (nstrip, ring, 2 * NARROW), np.float32)
    return Workspace(
        strips,
        strips.reshape(-1),
        np.empty(length, int),
        Factor(
            scratch.array("factor", (ring, width, 2, NARROW), np.float32),
            np.empty(ring, int),
            scratch.array("products", (width + 1, width, 2, NARROW), np.float32),
        ),
        scratch.array("estimate of strip", (ring * 2 * NARROW,), np.float32),
        order,
        along.plan,
        plan(columns, length, +1),
        along.input_array.view(np.float32),
        along.output_array.view(np.float32),
        across.plan,
        across.input_array.view(np.float32),
        across.output_array.view(np.float32),
    )


@loop
def analyse(
    spectra: np.ndarray,
    rows: np.ndarray,
    top: np.float32,
    extra: np.ndarray,
    weight: np.ndarray,
    fade: np.ndarray,
    places: np.ndarray,
    space: Workspace,
) -> None:
    """Weight the spectra that begin at ``rows`` of an array, and put their Y in the strips.

    ``places`` has the channel, the place on the ring, and 1 if it is a mirror image, for
    each place that has data, by rising channel.
    """
    count, nchan, done = len(rows), len(weight), 0
    for first in range(0, nchan, len(space.series)):
        width = min(len(space.series), nchan - first)
        gather(spectra, rows, first, width, space.series)
        for c in range(width):
            series, step, factor = space.series[c], extra[first + c], weight[first + c]
            for t in range(count):
                a, b = (
                    widened(series[2 * t], top, step),
                    widened(series[2 * t + 1], top, step),
                )
                a, b = weighted(a, b, factor.real, factor.imag)
                series[2 * t], series[2 * t + 1] = a * fade[t], b * fade[t]
            for j in range(2 * count, len(series)):
                series[j] = 0
        transform(space.there, space.series, space.spectra)
        begin = done
        while done < len(places) and places[done, 0] < first + width:
            done += 1
        _distribute(space.spectra, places[begin:done], first, space.strips)


@inner
def _distribute(
    spectra: np.ndarray, places: np.ndarray, first: int, strips: np.ndarray
) -> None:
    """Put channels at their places in every strip, using ``Y[−k, ν] = Y*[k, −ν]``."""
    stride = spectra.shape[1]
    for strip in range(len(strips)):
        for n in range(len(places)):
            row, at = (
                (places[n, 0] - first) * stride,
                strip * strips.shape[1] + places[n, 1],
            )
            prefetch_line(strips, (at + 2 * strips.shape[1]) * 2 * NARROW)
            prefetch_line(strips, (at + 2 * strips.shape[1]) * 2 * NARROW + NARROW)
            if places[n, 2]:
                # From −ν downwards: first one value, which is Y[0] for ν = 0, then the rest.
                top = stride - 2 * NARROW * strip
                re, im = unweave(spectra, row + top - 2 * NARROW)
                first_re, first_im = unweave(spectra, row + (top if strip else 0))
                re, im = mirror(first_re, re), like(im, 0) - mirror(first_im, im)
            else:
                re, im = unweave(spectra, row + 2 * NARROW * strip)
            store(strips, 2 * NARROW * at, re)
            store(strips, 2 * NARROW * at + NARROW, im)


@loop
def solve(
    powers: Powers, overlap: int, real: bool, tables: Tables, space: Workspace
) -> None:
    """Turn each strip's Y into the spectra of the paths."""
    length = len(space.places)
    for strip in range(len(space.strips)):
        upper = int(2 * strip * NARROW >= length)
        y = space.strips[strip]
        estimate(
            y, tables.gains[strip], powers, upper, overlap, space.factor, space.estimate
        )
        gather(space.estimate, space.order, 0, NARROW, space.bins)
        transform(space.across, space.bins, space.paths)
        _delay(space.paths, tables.within, tables.first[strip])
        _store(strip, real, space)


@inner
def _delay(paths: np.ndarray, within: np.ndarray, first: np.ndarray) -> None:
    """Move each path to its place in the frame."""
    for v in range(NARROW):
        p = paths[v]
        for n in range(len(p) // 2):
            a, b, c, d = (
                within[v, 2 * n],
                within[v, 2 * n + 1],
                first[2 * n],
                first[2 * n + 1],
            )
            cos, sin = a * c - b * d, a * d + b * c
            re, im = p[2 * n], p[2 * n + 1]
            p[2 * n], p[2 * n + 1] = re * cos - im * sin, re * sin + im * cos


@inner
def _store(strip: int, real: bool, space: Workspace) -> None:
    """Keep a strip's paths in its own room. Real paths are paired as complex ones."""
    length, size = len(space.places), space.paths.shape[1]
    room, begin = space.room, strip * space.strips[0].size
    for v in range(min(NARROW, length // 2 + 1 - strip * NARROW) if real else NARROW):
        nu, p = strip * NARROW + v, space.paths[v]
        space.places[nu] = at = begin + v * (size + 2 * NARROW)
        here, opposite = room[at:], room[at + size // 2 + NARROW :]
        if not real:
            for n in range(size):
                here[n] = p[n]
            continue
        space.places[-nu % length] = at + size // 2 + NARROW
        for m in range(size // 4):
            here[2 * m] = p[4 * m] - p[4 * m + 3]
            here[2 * m + 1] = p[4 * m + 1] + p[4 * m + 2]
        for m in range(size // 4):
            opposite[2 * m] = p[4 * m] + p[4 * m + 3]
            opposite[2 * m + 1] = p[4 * m + 2] - p[4 * m + 1]


@loop
def synthesize(
    space: Workspace, real: bool, skip: int, out: np.ndarray, i: int, ninput: int
) -> None:
    """Write input i of ``out``, ``(frames, ninput·lanes)``, leaving out ``skip`` frames."""
    npath = out.shape[1] // ninput // 2
    # The distance from a complex path's real part to its imaginary one, in ``out``.
    apart, offset = (ninput, i) if real else (1, 2 * i)
    for first in range(0, npath, len(space.series)):
        width = min(len(space.series), npath - first)
        gather(space.room, space.places, first, width, space.series)
        transform(space.back, space.series, space.spectra)
        lane = 2 * ninput * first + offset
        for lo in range(0, len(out), 8):
            hi = min(lo + 8, len(out))
            for t in range(lo + 16, hi + 16):
                for j in range(0, 2 * ninput * width + 1, NARROW):
                    prefetch_line(out, t * out.shape[1] + lane + j)
            for c in range(width):
                series, at = space.spectra[c], unsigned(lane + 2 * ninput * c)
                for t in range(lo, hi):
                    out[t, at] = series[unsigned(2 * (skip + t))]
                    out[t, at + unsigned(apart)] = series[unsigned(2 * (skip + t) + 1)]
