"""The unit of work: a stretch of spectra, and the inverse FFT that gives its paths."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from .jit import jit, unsigned
from .scratch import Scratch, tile_rows
from .sweeps import transpose
from .window import centred

__all__ = ["Bank", "Block", "Solver"]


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
        k = np.arange(self.nfft // 2)
        return (1j * np.exp(2j * np.pi * k / self.nfft)).astype(np.complex64)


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
        return tile_rows(row_bytes, len(bank.taps))

    def tiles(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Yield the start and stop of each tile in a range of spectra."""
        tile = self.tile
        return ((t, min(t + tile, stop)) for t in range(start, stop, tile))

    def present(self, start: int, stop: int) -> np.ndarray:
        """Say which spectra of those read hold any data, as ``(n, ninput)``."""
        return self.lost[start - self.first : stop - self.first] < 1

    def reader(self) -> Callable[[int, np.ndarray], bool]:
        """Return ``read(t, out)``, which gives the tap sums of up to a tile.

        ``out`` has shape ``(n, nfft, ninput)``, and absent channels count as zero.
        ``read`` returns whether every spectrum held some data.
        """
        bank, shape = self.bank, (self.tile, self.bank.ninput)
        spectra = self.scratch.array("spectra", (*shape, len(bank.bins)), np.complex64)
        plan = self.scratch.fft((*shape, bank.nfft // (1 + bank.real)), +1)
        packed, paths = plan.input_array, plan.output_array.view(bank.dtype)
        constants = (bank.weight, bank.runs, bank.twiddle, bank.real)

        def read(t: int, out: np.ndarray) -> bool:
            tile = spectra[: len(out)]
            self.decode(t, tile)
            whole = _pack(tile, *constants, packed, self.lost[t - self.first :])
            plan.execute()
            transpose(paths, out)
            return whole

        return read

    def paths(self, start: int, stop: int) -> np.ndarray:
        """Return the tap sums of a range of spectra, as ``(n, nfft, ninput)``."""
        bank, read = self.bank, self.reader()
        shape = (stop - start, bank.nfft, bank.ninput)
        out = self.scratch.array("paths", shape, bank.dtype)
        for lo, hi in self.tiles(start, stop):
            read(lo, out[lo - start : hi - start])
        return out


class Solver(Protocol):
    """Turns a block of spectra into frames of the timestream."""

    #: Spectra needed on either side of the frames asked for.
    pad: int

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
) -> bool:
    """Weight the channels and lay them out as the input of a complex FFT.

    A real frame of N samples is computed as N/2 complex ones, whose spectrum is
    ``(X[k] + X*[N/2 − k]) + i·exp(2πi k/N)·(X[k] − X*[N/2 − k])``.
    """
    size = out.shape[2]
    re, im = np.zeros(size + 1, np.float32), np.zeros(size + 1, np.float32)
    zero, whole = np.float32(0), True
    for t in range(len(spectra)):
        for i in range(spectra.shape[1]):
            missing = 0
            for run in range(len(runs)):
                channel, k = unsigned(runs[run, 0]), unsigned(runs[run, 1])
                for j in range(unsigned(runs[run, 2])):
                    value = spectra[t, i, channel + j] * weight[i, channel + j]
                    good = abs(value.real) + abs(value.imag) < np.float32(np.inf)
                    missing += not good
                    re[k + j] = value.real if good else zero
                    im[k + j] = value.imag if good else zero
            lost[t, i] = missing / spectra.shape[2]
            whole &= missing < spectra.shape[2]
            if real:
                im[0] = im[size] = 0
                for j in range(size):
                    a = complex(re[j], im[j])
                    b = complex(re[unsigned(size - j)], -im[unsigned(size - j)])
                    out[t, i, j] = a + b + twiddle[j] * (a - b)
            else:
                for j in range(size):
                    out[t, i, j] = complex(re[j], im[j])
    return whole
