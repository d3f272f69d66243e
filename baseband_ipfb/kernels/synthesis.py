"""From spectra to tap sums: weights, and the inverse FFT.

Complex values are pairs of float32.
"""

from typing import NamedTuple

import numpy as np

from .fft import Plan
from .intake import Intake, take_in, unclipping, widened
from .jit import inlined, inner, loop, unsigned
from .packed import Packed
from .real_fft import tangle, times
from .unpack import eight, nibbles, start_of, unpack
from .vector import Vector, filled, load_narrow, store, transform

__all__ = ["Synthesis", "prepare", "synthesize", "tap_sums"]


class Synthesis(NamedTuple):
    """The constants and the work space of `synthesize`."""

    #: Each input's `.real_fft.factors` on the channels.
    weight: np.ndarray
    #: First channel, first bin and length of each run of consecutive bins.
    runs: np.ndarray
    real: bool
    twiddle: np.ndarray
    #: One spectrum's weighted channels, and its bins, of which absent ones stay zero.
    #: Both have room for eight more.
    channels: np.ndarray
    bins: np.ndarray
    plan: Plan
    #: The FFT's input, which starts as zeros, and its output: ``(rows, lanes)``.
    paired: np.ndarray
    sums: np.ndarray
    #: As many decoded spectra, ``(rows, ninput, 2·nchan)``.
    spectra: np.ndarray


@inner
def prepare(
    packed: Packed, first: int, count: int, intake: Intake, how: Synthesis
) -> bool:
    """Say whether `synthesize` can take in these spectra itself; if not, decode them."""
    direct = packed.quick and packed.dense and packed.bps < 32
    for t in range(first, first + count):
        for i in range(how.spectra.shape[1]):
            direct = direct and start_of(packed, t, i) >= 0
    if not direct:
        unpack(packed, first, how.spectra[:count])
        take_in(how.spectra[:count], first, intake, packed.bps < 32, np.bool_(True))
    return direct


@inner
def synthesize(
    packed: Packed,
    first: int,
    count: int,
    direct: bool,
    i: int,
    intake: Intake,
    how: Synthesis,
) -> None:
    """After `prepare`, put the tap sums of input i in the first rows of ``how.sums``."""
    runs, size = how.runs, how.paired.shape[1] // 2
    nchan, in_place = len(packed.offsets), how.real and len(runs) == 1
    channels = how.bins[2 * runs[0, 1] :] if in_place else how.channels
    weight, squares = how.weight[i], intake.squares[i]
    plain = nchan // 8 * 8 if packed.bps == 4 else 0
    for t in range(count):
        if direct:
            start, row = start_of(packed, first + t, i), first + t - intake.first
            factors = unclipping(intake, row, i)
            intake.lost[row, i] = 0
            at = (start >> 3) + packed.places[0]
            for k in range(0, plain, 8):  # The usual form has a loop without branches.
                parts = _taken(nibbles(packed, at + k), squares, k, factors)
                store(channels, 2 * k, times(parts, weight, k))
            for k in range(plain, nchan, 8):
                parts = _taken(eight(packed, start, k), squares, k, factors)
                store(channels, 2 * k, times(parts, weight, k))
        else:
            for k in range(0, nchan, 8):
                parts = load_narrow(how.spectra[t, i], 2 * k)
                store(channels, 2 * k, times(parts, weight, k))
        store(channels, 2 * nchan, filled(0))
        bins = how.bins if how.real else how.paired[t]
        for run in range(0 if in_place else len(runs)):
            source, target = 2 * runs[run, 0], 2 * runs[run, 1]
            for j in range(2 * runs[run, 2]):
                bins[unsigned(target + j)] = channels[unsigned(source + j)]
        if how.real:
            bins[1] = bins[2 * size + 1] = 0
            tangle(bins, how.twiddle, size, how.paired[t])
    transform(how.plan, how.paired, how.sums)


@inlined
def _taken(parts: Vector, squares: np.ndarray, k: int, factors: tuple) -> Vector:
    """Do what `take_in` does, for eight channels."""
    per_top, scale, extra = factors
    store(squares, 2 * k, load_narrow(squares, 2 * k) + parts * parts)
    return scale * widened(parts, per_top, extra)


@loop
def tap_sums(
    packed: Packed, first: int, intake: Intake, how: Synthesis, out: np.ndarray
) -> None:
    """Put the tap sums from spectrum ``first`` on in ``out``, ``(n, ninput, lanes)``."""
    for done in range(0, len(out), len(how.sums)):
        count = min(len(how.sums), len(out) - done)
        direct = prepare(packed, first + done, count, intake, how)
        for i in range(out.shape[1]):
            synthesize(packed, first + done, count, direct, i, intake, how)
            for t in range(count):
                for j in range(out.shape[2]):
                    out[done + t, i, j] = how.sums[t, j]
