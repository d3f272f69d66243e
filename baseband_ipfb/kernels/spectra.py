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
    "Synthesis",
    "spectrum_powers",
    "synthesize",
    "tally",
    "tap_sums",
    "unclip",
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


@loop
def tally(
    spectra: np.ndarray,
    limit: np.float32,
    power: np.ndarray,
    absent: np.ndarray,
    beyond: np.ndarray,
    lost: np.ndarray,
) -> None:
    """Add up what spectra hold.

    Parameters
    ----------
    spectra : float32 ndarray, shape (n, ninput, 2·nchan)
    limit : float32
    power : float32 ndarray, shape (ninput, 2·nchan)
        The squares of finite values are added.
    absent : int ndarray, shape (ninput, nchan)
        Each value that is not finite adds one.
    beyond : int ndarray, shape (ninput,)
        Each finite value beyond ``±limit`` adds one.
    lost : float32 ndarray, shape (n, ninput)
        Is set to the share of channels that are not finite.
    """
    nchan = absent.shape[1]
    for t in range(len(spectra)):
        for i in range(spectra.shape[1]):
            row, unusual = spectra[t, i], np.int32(0)
            for j in range(2 * nchan):
                size = abs(row[j])
                power[i, j] += size * size if size < INFINITY else np.float32(0)
                unusual = np.int32(unusual + np.int32(not size <= limit))
            missing = 0
            for k in range(nchan if unusual else 0):
                size = abs(row[2 * k]) + abs(row[2 * k + 1])
                gone = not size < INFINITY
                absent[i, k] += gone
                missing += gone
            beyond[i] += max(unusual - 2 * missing, 0)
            lost[t, i] = missing / nchan


@loop
def spectrum_powers(
    spectra: np.ndarray, i: int, chosen: np.ndarray, out: np.ndarray
) -> None:
    """Set ``out[t]`` to the sum of the squares of input i, where ``chosen`` is not zero."""
    for t in range(len(out)):
        out[t] = _weighted_power(spectra[t, i], chosen)


@summing
def _weighted_power(parts: np.ndarray, weight: np.ndarray) -> np.float32:
    total = np.float32(0)
    for j in range(len(parts)):
        total += parts[j] * parts[j] if weight[j] else np.float32(0)
    return total


@loop
def unclip(
    spectra: np.ndarray, top: np.float32, scale: np.ndarray, extra: np.ndarray
) -> None:
    """Scale spectra in place, after moving values from ``±top`` on outwards by ``extra``.

    ``scale`` and ``extra`` have shape ``(n, ninput)``.
    """
    for t in range(len(spectra)):
        for i in range(spectra.shape[1]):
            row, factor, step = spectra[t, i], scale[t, i], extra[t, i]
            for j in range(len(row)):
                row[j] = factor * widened(row[j], top, step)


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
    """Put the tap sums of input i of a few spectra in the first rows of ``how.sums``."""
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
        re[target], im[target] = weighted(a, b, weight[0, source], weight[1, source])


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
