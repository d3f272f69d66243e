"""From spectra to tap sums: weights, and the inverse FFT.

Complex values are pairs of float32. The FFT takes, with A the bins and n its length::

    Z[k] = α[k] · A[k] + β[k] · A*[n − k]

For a complex timestream α is the weight, and β is zero. For a real one they also hold
the formula of `.real_fft`.
"""

from typing import NamedTuple

import numpy as np

from .clipping import Unclipping, row_at, unclipped
from .intake import Intake, interval_of, take_in
from .jit import inlined, inner, loop, unsigned
from .packed import Packed
from .scratch import Scratch
from .simd.intrinsics import Vector
from .simd.planar import LANES, SPLIT, conj, get, in_rows, put, split, unsplit
from .simd.rows import Rows, eight_ffts, row_fft, rows
from .simd.vector import NARROW, backwards, load_narrow, prefetch_line, store
from .unpack import eight, nibbles, start_of, unpack

#: Bytes of tap sums that are made at a time, so that they stay in the first caches.
BATCH_BYTES = 3 << 14


class Weights(NamedTuple):
    """Where the channels go in the FFT, and with what factors."""

    real: bool
    #: First channel, first bin and length of each run of consecutive bins.
    runs: np.ndarray
    #: Rows of α and β in turn, ``(ninput, row, 2, 2, LANES)``.
    factors: np.ndarray
    #: Each input's weights on bins 0 and n, of which a real timestream has the real parts.
    edges: np.ndarray

    @classmethod
    def of(
        cls, weight: np.ndarray, bins: np.ndarray, nfft: int, real: bool
    ) -> "Weights":
        """Lay out ``weight``, ``(ninput, nchan)``, for channels in these bins."""
        first = np.flatnonzero(np.diff(bins, prepend=-2) != 1)
        runs = np.stack([first, bins[first], np.diff(first, append=len(bins))], axis=1)
        n = nfft // 2 if real else nfft
        w = np.zeros((len(weight), n + 1), complex)
        w[:, bins] = weight
        edges = w[:, [0, n]].astype(np.complex64, order="C")
        both = np.zeros((len(w), 2, n + -n % LANES), complex)
        if real:
            w[:, [0, n]] = 1
            turned = 1j * np.exp(2j * np.pi * np.arange(n) / nfft)
            both[:, 0, :n] = w[:, :n] * (1 + turned)
            both[:, 1, :n] = w[:, :0:-1].conj() * (1 - turned)
        else:
            both[:, 0, :n] = w[:, :n]
        by_row = both.reshape(len(w), 2, -1, LANES).swapaxes(1, 2)
        return cls(real, runs, in_rows(by_row[..., SPLIT]), edges)


class Synthesis(NamedTuple):
    """The constants and the work space of `synthesize`."""

    weights: Weights
    #: One spectrum's channels, and its bins from `LANES` before the first. Both are
    #: finite, and have room for eight more.
    channels: np.ndarray
    bins: np.ndarray
    #: The FFT, and its work space.
    plan: Rows
    x: np.ndarray
    #: Its input, ``(rows, lanes)``, if it takes eight rows at a time.
    paired: np.ndarray
    #: Its output, and as many decoded spectra, ``(rows, ninput, 2·nchan)``.
    sums: np.ndarray
    spectra: np.ndarray


def synthesis(weights: Weights, lanes: int, scratch: Scratch) -> Synthesis:
    """Gather what it takes to make frames of this many real numbers."""
    count = 3 * max(1, BATCH_BYTES // (12 * lanes))  # Filters take three at a time.
    plan = rows(lanes // 2)
    paired = scratch.array("paired", (count, lanes), np.float32)
    sums = scratch.array("sums", (count, lanes), np.float32)
    sums[...] = 0
    channels, bins = scratch.array("spectrum", (2, lanes + 3 * NARROW), np.float32)
    bins[...] = 0
    spare = LANES if len(plan.twiddles) else lanes // 2
    x = scratch.array("row", (plan.down.rows + spare, NARROW), np.float32)
    shape = (count, len(weights.factors), 2 * int(weights.runs[:, 2].sum()))
    spectra = scratch.array("few spectra", shape, np.float32)
    return Synthesis(weights, channels, bins, plan, x, paired, sums, spectra)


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
    real, runs, factors, edges = how.weights
    n, own = how.sums.shape[1] // 2, len(how.plan.twiddles) > 0
    bins, in_place = how.bins, direct and len(runs) == 1
    for t in range(count):
        if in_place:
            _decode(packed, first + t, i, intake, bins[NARROW + 2 * runs[0, 1] :])
        elif direct:
            _decode(packed, first + t, i, intake, how.channels)
        channels = how.channels if direct else how.spectra[t, i]
        for run in range(0 if in_place else len(runs)):
            source, target = 2 * runs[run, 0], NARROW + 2 * runs[run, 1]
            for j in range(2 * runs[run, 2]):
                bins[unsigned(target + j)] = channels[unsigned(source + j)]
        for edge in range(2 if real else 0):
            at, weight = NARROW + 2 * n * edge, edges[i, edge]
            bins[at] = bins[at] * weight.real - bins[at + 1] * weight.imag
            bins[at + 1] = 0
        _weigh(bins, factors[i], real, n, how.x)
        if own:
            row_fft(how.x, how.plan, np.bool_(False), how.sums[t])
            continue
        for row in range(factors.shape[1]):  # What runs over is replaced, or not used.
            store(how.paired[t], row * NARROW, unsplit(get(how.x, row)))
    if not own:
        eight_ffts(how.paired[:count], how.plan.down, how.x, how.sums)


@inlined
def _weigh(
    bins: np.ndarray, factors: np.ndarray, real: bool, n: int, x: np.ndarray
) -> None:
    """Put Z in the rows of x."""
    for row in range(len(factors)):
        z = split(load_narrow(bins, (row + 1) * NARROW)) * get(factors, 2 * row)
        if real:
            mirror = split(backwards(load_narrow(bins, 2 * (n + 1 - LANES * row))))
            z = z + conj(mirror) * get(factors, 2 * row + 1)
        put(x, row, z)


@inlined
def _decode(packed: Packed, t: int, i: int, intake: Intake, out: np.ndarray) -> None:
    """Take in input i of spectrum t, and put its channels in ``out``."""
    nchan, squares = len(packed.offsets), intake.squares[interval_of(intake, t), i]
    start, how = start_of(packed, t, i), intake.unclipping
    row = row_at(how, t, i)
    intake.lost[t - intake.first, i] = 0
    ahead = (start_of(packed, t + 2, i) >> 3) + packed.places[0]
    for byte in range(0, nchan * packed.bps // 4 + 64, 64):
        prefetch_line(packed.raw, ahead + byte)
    at = (start >> 3) + packed.places[0]
    plain = nchan // 8 * 8 if packed.bps == 4 else 0
    for k in range(0, plain, 8):  # The usual form has a loop without branches.
        store(
            out,
            2 * k,
            _taken(nibbles(packed.raw, at + k, packed.coding), squares, k, how, row),
        )
    for k in range(plain, nchan, 8):
        store(out, 2 * k, _taken(eight(packed, start, k), squares, k, how, row))


@inlined
def _taken(
    parts: Vector, squares: np.ndarray, k: int, how: Unclipping, row: int
) -> Vector:
    """Do what `take_in` does, for eight channels."""
    store(squares, 2 * k, load_narrow(squares, 2 * k) + parts * parts)
    return unclipped(parts, how, row + k)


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
