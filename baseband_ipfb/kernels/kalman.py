"""The steps of the solve across a sub-band's rows, each for a strip of eight fine frequencies.

After an FFT along the rows, ``Y[k] = G(ν − 1) X[k − 1] + G(ν) X[k] + noise`` at each fine
frequency ν. That is solved by a Kalman filter up the channels and a smoother down them. The phase
of G(ν) is first moved into X, which halves the products with it. ``gains`` are as
`.sub_band.solve_across` describes them.
"""

from typing import NamedTuple

import numpy as np

from .jit import inlined, inner, unsigned
from .scratch import Scratch
from .simd.intrinsics import Half, Planar, formula, where
from .simd.planar import (
    LANES,
    conj,
    get,
    imag,
    planar,
    real,
    spread,
)
from .simd.vector import (
    NARROW,
    like,
    load_half,
    store,
)

#: Strips of `LANES` fine frequencies that are solved together.
STRIPS = 16
#: The most lines that are freed at one fine frequency.
MOST_LINES = 8


class Prior(NamedTuple):
    """What holds for each row, as in `.channel_solve.Powers`, with one more at the end."""

    used: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    #: X̂ is ``gain · (S + boost) · Hᴴ Z``.
    boost: np.ndarray
    #: A line's ``|Hᴴ Z|²`` passes this many times its variance.
    threshold: np.ndarray
    gain: np.float32
    #: The ratio of those two where there is no line.
    unit: np.float32


class Work(NamedTuple):
    """The float32 work space of `solve_across`."""

    #: For each row and strip, the filter's weighted innovation and its weight: three `Half`s.
    filtered: np.ndarray
    #: For each strip, two rows that carry the recursions. The last `Half` is left positive
    #: where there may be a line.
    carried: np.ndarray
    #: For a strip with lines, three rows for each row: Y, ``Hᴴ Z``, and its variance with S.
    strip: np.ndarray
    #: What `.lines` notes of each line, ``(MOST_LINES, LANES, 3)``.
    lines: np.ndarray
    #: One row's X̂, if the target lacks room for some of it.
    spare: np.ndarray

    @classmethod
    def of(cls, nrow: int, scratch: Scratch) -> "Work":
        """Make room to read so many rows."""
        shapes = (nrow, STRIPS, 3, LANES), (STRIPS, 2, 2, LANES), (nrow, 3, 2, LANES)
        others = (MOST_LINES, LANES, 3), (STRIPS * NARROW,)
        named = zip(cls._fields, shapes + others, strict=True)
        return cls._make(scratch.array(*each, np.float32) for each in named)


class Target(NamedTuple):
    """Bin q of row k goes to ``out[k·length + q − first]``, for the rows ``start`` to ``stop``."""

    out: np.ndarray
    length: int
    first: int
    start: int
    stop: int


@inlined
def in_lanes(number: float) -> Half:
    return real(spread(number))


@formula
def positive(x: Half, zero: Half) -> Half:
    return where(x >= zero, x)


@inlined
def either(gains: np.ndarray, s: int, lower: Half, upper: Half) -> Half:
    """Return row k's value below ν = ½, and above it the next row's, in whose channel X is."""
    sides = get(gains, 4 * s + 3)
    return real(sides) * lower + imag(sides) * upper


@inlined
def used_in(prior: Prior, k: int) -> Half:
    # The first channel holds sky from below it, for which there is no row.
    return in_lanes(prior.used[k] if k else 0)


@inlined
def step_up(
    gains: np.ndarray,
    s: int,
    y: Planar,
    used: Half,
    signal: Half,
    noise: Half,
    x: Planar,
    error: Half,
) -> tuple[Planar, Half, Planar, Half]:
    """Do a step of the filter, given the estimate x of the row below and its ``error`` power.

    Returns the innovation over its variance, 1 over that, and this row's x and error.
    """
    low, sizes = get(gains, 4 * s), get(gains, 4 * s + 1)
    heard = real(sizes) * signal
    unknown = noise + imag(sizes) * error
    weight = used / (unknown + real(sizes) * heard)
    z = (y - low * x) * weight
    return z, weight, z * heard, signal * (unknown * weight + (like(used, 1) - used))


@inlined
def step_down(
    gains: np.ndarray,
    s: int,
    z: Planar,
    weight: Half,
    signal: Half,
    above: Planar,
    scatter: Half,
) -> tuple[Planar, Half, Planar, Half]:
    """Do a step of the smoother, given Z of the row ``above`` and its variance, ``scatter``.

    Returns this row's ``Hᴴ Z`` and its variance, and then its Z and the variance of that.
    """
    low, sizes = get(gains, 4 * s), get(gains, 4 * s + 1)
    high, pull, pulled = real(sizes), conj(low) * above, imag(sizes) * scatter
    weighted = high * weight
    gain = signal * weighted
    left = like(gain, 1) - high * gain
    variance = high * weighted + pulled * left * left
    return (
        z * high + pull * left,
        variance,
        z - pull * gain,
        weight + gain * gain * pulled,
    )


@inlined
def keep(work: Work, k: int, s: int, z: Planar, weight: Half) -> None:
    at = 3 * LANES * (STRIPS * k + s)
    store(work.filtered, at, real(z))
    store(work.filtered, at + LANES, imag(z))
    store(work.filtered, at + 2 * LANES, weight)


@inlined
def kept(work: Work, k: int, s: int) -> tuple[Planar, Half]:
    at, values = 3 * LANES * (STRIPS * k + s), work.filtered
    z = planar(load_half(values, at), load_half(values, at + LANES))
    return z, load_half(values, at + 2 * LANES)


@inlined
def places_of(target: Target, k: int, q: int, count: int) -> tuple[int, int, int]:
    """Return the place of row k's bin q, and the range of those of ``count`` bins that exist."""
    at = k * target.length + q - target.first
    count = min(count, target.length - q) * (target.start <= k < target.stop)
    return at, max(at, 0), min(at + count, len(target.out) // 2)


@inner
def copy_some(pairs: np.ndarray, at: int, lo: int, hi: int, out: np.ndarray) -> None:
    """Fill a range of places from values that begin at place ``at``."""
    for j in range(2 * lo, 2 * hi):
        out[unsigned(j)] = pairs[unsigned(j - 2 * at)]
