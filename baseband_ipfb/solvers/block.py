"""The unit of work: a stretch of spectra, and the inverse FFT that gives its paths."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from ..bank.window import centred
from ..kernels.jit import jit, unsigned
from ..kernels.real_fft import tangle, twiddles
from ..kernels.scratch import Scratch, tile_rows
from ..kernels.sweeps import transpose

__all__ = ["Bank", "Block", "Solver", "weighted"]


@dataclass(frozen=True)
class Bank:
    """A filter bank as the solvers see it.

    Attributes
    ----------
    window : ndarray, shape (ntap, nfft)
        With unit gain.
    real : bool
        Whether the timestream is real.
    bins : ndarray, shape (nchan,)
        FFT bin of each channel, from 0 to ``nfft − 1``.
    weight : complex64 ndarray, shape (ninput, nchan)
        Factors after which an unnormalised inverse FFT gives the tap sums of the
        centred window.
    """

    window: np.ndarray
    real: bool
    bins: np.ndarray
    weight: np.ndarray

    @property
    def nfft(self) -> int:
        return self.window.shape[1]

    @property
    def ninput(self) -> int:
        return len(self.weight)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.real else np.complex64)

    @property
    def half(self) -> int:
        """Spectrum t depends on the frames from ``t − half`` to ``t + half``."""
        return len(self.window) // 2

    @cached_property
    def taps(self) -> np.ndarray:
        """The centred window."""
        return centred(self.window)

    @cached_property
    def runs(self) -> np.ndarray:
        """First channel, first bin and length of each run of consecutive bins."""
        first = np.flatnonzero(np.diff(self.bins, prepend=-2) != 1)
        length = np.diff(first, append=len(self.bins))
        return np.stack([first, self.bins[first], length], axis=1)

    @cached_property
    def twiddle(self) -> np.ndarray:
        return twiddles(self.nfft, +1)

    @cached_property
    def weight_parts(self) -> np.ndarray:
        return np.stack([self.weight.real, self.weight.imag], axis=1)


@dataclass
class Block:
    """Spectra ``first`` to ``last`` of a recording that has ``nspectra``.

    ``decode(t, out)`` fills ``out``, complex64 ``(n, ninput, nchan)``, from spectrum
    t on, with NaN for what is missing or beyond the recording. Reading notes in
    ``lost[t − first, input]`` the fraction of channels that were NaN.
    """

    bank: Bank
    decode: Callable[[int, np.ndarray], None]
    first: int
    last: int
    nspectra: int
    scratch: Scratch
    lost: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.lost = np.ones((self.last - self.first, self.bank.ninput), np.float32)

    @property
    def tile(self) -> int:
        """Number of spectra handled at a time."""
        bank = self.bank
        row_bytes = bank.nfft * bank.ninput * bank.dtype.itemsize
        return tile_rows(row_bytes, 8)

    def tiles(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Yield the start and stop of each tile in a range of spectra."""
        tile = self.tile
        return ((t, min(t + tile, stop)) for t in range(start, stop, tile))

    def present(self, start: int, stop: int) -> np.ndarray:
        """Say which spectra of those read hold any data, as ``(n, ninput)``."""
        return self.lost[start - self.first : stop - self.first] < 1

    def reader(self) -> Callable[..., np.ndarray]:
        """Return ``read(start, stop, out=None)``, which gives the tap sums of a tile.

        They have shape ``(n, nfft, ninput)``, with absent channels as zeros. Without
        ``out`` they are valid until the next call.
        """
        bank, shape = self.bank, (self.tile, self.bank.ninput)
        plan = self.scratch.fft((*shape, bank.nfft // (1 + bank.real)), +1)
        packed, paths = (
            plan.input_array.view(np.float32),
            plan.output_array.view(bank.dtype),
        )
        # The steps take turns with the plan's two buffers, which then stay in cache.
        frames = packed.view(bank.dtype).reshape(self.tile, bank.nfft, bank.ninput)
        size, spectra = self.tile * bank.weight.size, plan.output_array.reshape(-1)
        if size > spectra.size:
            spectra = self.scratch.array("spectra", (size,), np.complex64)
        spectra = spectra[:size].reshape(*shape, -1)
        pairs = spectra.view(np.float32)
        constants = (bank.weight_parts, bank.runs, bank.twiddle, bank.real)

        def read(start: int, stop: int, out: np.ndarray | None = None) -> np.ndarray:
            count, out = stop - start, frames[: stop - start] if out is None else out
            self.decode(start, spectra[:count])
            _pack(pairs[:count], *constants, packed, self.lost[start - self.first :])
            plan.execute()
            transpose(paths, out)
            return out

        return read

    def paths(self, start: int, stop: int) -> np.ndarray:
        """Return the tap sums of a range of spectra, as ``(n, nfft, ninput)``."""
        bank, read = self.bank, self.reader()
        shape = (stop - start, bank.nfft, bank.ninput)
        out = self.scratch.array("paths", shape, bank.dtype)
        for lo, hi in self.tiles(start, stop):
            read(lo, hi, out[lo - start : hi - start])
        return out


class Solver(Protocol):
    """Turns a block of spectra into frames of the timestream."""

    #: Spectra needed on either side of the frames asked for.
    pad: int

    def block_length(self, frames: int) -> int:
        """Return the number of frames, near this one, that is solved fastest."""
        return frames

    def solve(self, block: Block, start: int, out: np.ndarray) -> None:
        """Fill ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on."""


@jit
def _pack(
    spectra: np.ndarray,
    weight: np.ndarray,
    runs: np.ndarray,
    twiddle: np.ndarray,
    real: bool,
    out: np.ndarray,
    lost: np.ndarray,
) -> None:
    """Weight the channels and lay them out as the input of a complex FFT.

    Complex values are pairs of floats here, and ``weight`` is ``(ninput, part, nchan)``.
    """
    size = out.shape[2] // 2
    re, im = np.zeros(size + 1, np.float32), np.zeros(size + 1, np.float32)
    for t in range(len(spectra)):
        for i in range(spectra.shape[1]):
            missing = 0
            for run in range(len(runs)):
                channel, k, count = runs[run, 0], runs[run, 1], runs[run, 2]
                missing += _weigh(spectra[t, i], weight[i], channel, count, re, im, k)
            lost[t, i] = missing / weight.shape[2]
            if real:
                im[0] = im[size] = 0
                tangle(re, im, twiddle, out[t, i])
            else:
                for j in range(size):
                    out[t, i, 2 * j], out[t, i, 2 * j + 1] = re[j], im[j]


@jit
def _weigh(
    pairs: np.ndarray,
    weight: np.ndarray,
    channel: int,
    count: int,
    re: np.ndarray,
    im: np.ndarray,
    k: int,
) -> int:
    """Put a run of channels in the bins from k on, and count those that are missing."""
    missing = np.int32(0)
    for j in range(count):
        a, b = (
            pairs[unsigned(2 * (channel + j))],
            pairs[unsigned(2 * (channel + j) + 1)],
        )
        c, d = weight[0, unsigned(channel + j)], weight[1, unsigned(channel + j)]
        re[unsigned(k + j)], im[unsigned(k + j)], good = weighted(a, b, c, d)
        missing = np.int32(missing + np.int32(not good))
    return int(missing)


@jit
def weighted(a: float, b: float, c: float, d: float) -> tuple:
    """Return the parts of ``(a + ib)(c + id)`` and True; or, if not finite, 0 and False."""
    re, im, zero = a * c - b * d, a * d + b * c, np.float32(0)
    good = abs(re) + abs(im) < np.float32(np.inf)
    return re if good else zero, im if good else zero, good
