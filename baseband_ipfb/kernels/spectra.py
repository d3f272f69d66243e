"""From decoded spectra to tap sums: levels, weights and the inverse FFT.

Complex values are pairs of float32 here, so spectra have shape ``(n, ninput, 2·nchan)``.
"""

from typing import NamedTuple

import numpy as np

from .fft import Plan
from .jit import inner, loop, summing, unsigned
from .real_fft import tangle
from .vector import transform

__all__ = [
    "Intake",
    "Synthesis",
    "spectrum_powers",
    "synthesize",
    "take_in",
    "tap_sums",
    "weighted",
    "widened",
]

INFINITY = np.float32(np.inf)


class Synthesis(NamedTuple):
    """The constants and the work space of `synthesize`."""

    #: Real and imaginary parts of each channel's factor, ``(ninput, 2, nchan)``.
    weight: np.ndarray
    #: First channel, first bin and length of each run of consecutive bins.
    runs: np.ndarray
    real: bool
    twiddle: np.ndarray
    #: Real and imaginary parts of every bin, and one more; absent ones stay zero.
    bins: np.ndarray
    plan: Plan
    #: The FFT's input and output, ``(rows, lanes)``.
    packed: np.ndarray
    sums: np.ndarray
    #: As many decoded spectra, ``(rows, ninput, 2·nchan)``.
    spectra: np.ndarray


class Intake(NamedTuple):
    """What is noted of a block's spectra as they are read, and done to them."""

    #: The number of the spectrum in the first row of `lost`, `scale` and `extra`.
    first: int
    #: The share of each spectrum that is not finite, ``(n, ninput)``.
    lost: np.ndarray
    #: Sums of the squares of finite parts, ``(ninput, 2·nchan)``; counts of values that
    #: are not finite, ``(ninput, nchan)``, and of parts beyond ``±limit``, ``(ninput,)``.
    squares: np.ndarray
    absent: np.ndarray
    beyond: np.ndarray
    limit: np.float32
    #: Parts become ``scale · (part ± extra)``, with ``extra`` only from ``±top`` on.
    #: These are ``(n, ninput)``, or empty.
    top: np.float32
    scale: np.ndarray
    extra: np.ndarray


@loop
def take_in(
    spectra: np.ndarray, first: int, intake: Intake, integers: bool, zero: bool
) -> None:
    """Add up spectra, from number ``first`` on, and undo their clipping in place.

    If they were ``integers``, they are whole or wholly NaN, and within the limit. With
    ``zero``, values that are not finite become zero.
    """
    nchan, top = intake.absent.shape[1], intake.top
    for t in range(len(spectra)):
        row = first + t - intake.first
        for i in range(spectra.shape[1]):
            parts, squares = spectra[t, i], intake.squares[i]
            scale, extra = np.float32(1), np.float32(0)
            if len(intake.scale):
                scale, extra = intake.scale[row, i], intake.extra[row, i]
            missing = 0
            if _beyond(parts[:2] if integers else parts, intake.limit):
                missing = _take_in_slowly(parts, i, intake, scale, extra, zero)
            elif len(intake.scale):
                for j in range(len(parts)):
                    squares[j] += parts[j] * parts[j]
                    parts[j] = scale * widened(parts[j], top, extra)
            else:
                for j in range(len(parts)):
                    squares[j] += parts[j] * parts[j]
            intake.lost[row, i] = missing / nchan


@inner
def _take_in_slowly(
    parts: np.ndarray,
    i: int,
    intake: Intake,
    scale: np.float32,
    extra: np.float32,
    zero: bool,
) -> int:
    """Do the same for one odd spectrum, and count its missing values."""
    missing = 0
    for k in range(len(parts) // 2):
        gone = not abs(parts[2 * k]) + abs(parts[2 * k + 1]) < INFINITY
        missing += gone
        intake.absent[i, k] += gone
        for j in range(2 * k, 2 * k + 2):
            if gone:
                parts[j] = 0 if zero else np.nan
            else:
                intake.squares[i, j] += parts[j] * parts[j]
                intake.beyond[i] += abs(parts[j]) > intake.limit
                parts[j] = scale * widened(parts[j], intake.top, extra)
    return missing


@inner
def _beyond(parts: np.ndarray, limit: np.float32) -> np.bool_:
    """Say whether any part is NaN or beyond ``±limit``; their bits order as they do."""
    bits, largest = parts.view(np.int32), np.int32(0)
    for j in range(len(bits)):
        largest = max(largest, np.int32(bits[j] & 0x7FFFFFFF))
    return largest > np.float32(limit).view(np.int32)


@loop
def spectrum_powers(
    spectra: np.ndarray, i: int, chosen: np.ndarray, out: np.ndarray
) -> None:
    """Set ``out[t]`` to the sum of the squares of input i, weighted by ``chosen``."""
    for t in range(len(out)):
        out[t] = _weighted_power(spectra[t, i], chosen)


@summing
def _weighted_power(parts: np.ndarray, weight: np.ndarray) -> np.float32:
    total = np.float32(0)
    for j in range(len(parts)):
        total += weight[j] * parts[j] * parts[j]
    return total


@inner
def widened(value: np.float32, top: np.float32, extra: np.float32) -> np.float32:
    """Move a value outwards by ``extra`` if it is at ``±top`` or beyond."""
    return value + np.copysign(extra, value) if abs(value) >= top else value


@inner
def weighted(a: float, b: float, c: float, d: float) -> tuple:
    """Return the parts of ``(a + ib)(c + id)``, or zeros if they are not finite."""
    re, im, zero = a * c - b * d, a * d + b * c, np.float32(0)
    good = abs(re) + abs(im) < INFINITY
    return re if good else zero, im if good else zero


@inner
def synthesize(spectra: np.ndarray, i: int, how: Synthesis) -> None:
    """Put the tap sums of input i of a few finite spectra in the first rows of ``how.sums``."""
    re, im = how.bins[0], how.bins[1]
    size = how.packed.shape[1] // 2
    for t in range(len(spectra)):
        for run in range(len(how.runs)):
            channel, k, count = how.runs[run, 0], how.runs[run, 1], how.runs[run, 2]
            _weigh(spectra[t, i], how.weight[i], channel, count, re, im, k)
        packed = how.packed[t]
        if how.real:
            im[0] = im[size] = 0
            tangle(re[: size + 1], im[: size + 1], how.twiddle, packed)
        else:
            for k in range(size):
                packed[2 * k], packed[2 * k + 1] = re[k], im[k]
    transform(how.plan, how.packed, how.sums)


@inner
def _weigh(
    pairs: np.ndarray,
    weight: np.ndarray,
    channel: int,
    count: int,
    re: np.ndarray,
    im: np.ndarray,
    k: int,
) -> None:
    """Put a run of channels in the bins from k on."""
    for j in range(count):
        source, target = unsigned(channel + j), unsigned(k + j)
        a, b = (
            pairs[unsigned(2 * (channel + j))],
            pairs[unsigned(2 * (channel + j) + 1)],
        )
        c, d = weight[0, source], weight[1, source]
        re[target], im[target] = a * c - b * d, a * d + b * c


@loop
def tap_sums(spectra: np.ndarray, how: Synthesis, out: np.ndarray) -> None:
    """Put the tap sums of all spectra in ``out``, ``(n, ninput, lanes)``."""
    rows = len(how.sums)
    for first in range(0, len(spectra), rows):
        for i in range(spectra.shape[1]):
            synthesize(spectra[first : first + rows], i, how)
            for t in range(min(rows, len(spectra) - first)):
                for j in range(out.shape[2]):
                    out[first + t, i, j] = how.sums[t, j]
