"""The spectrum-aware inverse, for a sky that is not white.

After an FFT along time, the channels at fine frequency ν obey ``Y = H X + noise``,
with ``H[k, j] = G(j − k + ν)`` and G the channel response. The estimate is
``X̂ = S Hᴴ (H S Hᴴ + Q)⁻¹ Y``: one banded system across channels for each ν, with
no row for a channel that is absent or dead.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..kernels.channel_solve import estimate
from ..kernels.jit import jit, unsigned
from ..kernels.scratch import Scratch, fast_length
from ..kernels.vector import NARROW, prefetch
from .block import Bank, Block, Solver, weighted
from .wiener import Wiener

__all__ = ["Coloured"]

#: Channels or paths that are transformed together.
COLUMNS = 32
#: Fraction of a channel's response, in power, that may fall outside the band of H.
LEAKAGE = 2e-5


class Coloured(Solver):
    """Solver that weights each channel by its signal and noise power.

    Parameters
    ----------
    bank : Bank
    phi : float
        Noise over signal, in amplitude, in a typical channel.
    signal, noise : ndarray, shape (ninput, nchan)
        S and Q, with ``Q / S = φ²`` in a typical channel. S is 0 in a dead one.
    """

    def __init__(
        self, bank: Bank, phi: float, signal: np.ndarray, noise: np.ndarray
    ) -> None:
        self.bank, nfft = bank, bank.nfft
        # Gaps are filled in from the whitened channels.
        self.level = np.sqrt(signal, where=signal > 0, out=np.ones_like(signal))
        whitened = (bank.weight / self.level * (signal > 0)).astype(np.complex64)
        self.wiener = Wiener(replace(bank, weight=whitened), phi)
        self.pad = max(self.wiener.pad, 32)
        self._tables = lru_cache(maxsize=2)(self._make_tables)

        # The channels form a ring, which is cut at the Nyquist bin and overlapped.
        column = np.full(nfft, -1)
        if bank.real:
            column[-bank.bins] = np.arange(len(bank.bins))
        column[bank.bins] = np.arange(len(bank.bins))
        self.half_width = _half_width(bank.taps)
        self.overlap = self.half_width + (32 if column[nfft // 2] >= 0 else 1)
        self.ring = (
            np.arange(-nfft // 2 - self.overlap, nfft // 2 + self.overlap) % nfft
        )
        self.column = column[self.ring]
        self.mirrored = bank.real & (self.ring > nfft // 2)
        self.signal, self.noise = signal[:, self.column], noise[:, self.column]

    def block_length(self, frames: int) -> int:
        """Return a block length near this one whose FFT is the fastest."""
        length = 2 ** round(np.log2(frames + 2 * self.pad))
        return (length if length >= 3 * self.pad else 2 * length) - 2 * self.pad

    def _make_tables(self, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return G at ``offset + ν`` by strip, and ``exp(2πi ν n / nfft)`` as two factors."""
        bank, offsets = self.bank, np.arange(-self.half_width, self.half_width)
        nu = np.arange(length // 2 + NARROW if bank.real else length) / length
        lag = np.arange(len(bank.taps)) - bank.half
        paths = np.arange(bank.nfft) / bank.nfft
        # exp(2πi ν n / nfft) is smooth in ν: sum over paths at a few points only.
        nodes = np.polynomial.chebyshev.chebpts1(24)
        u = offsets[:, None] + (nodes + 1) * nu[-1] / 2
        sums = np.exp(2j * np.pi * u[..., None] * paths) @ bank.taps.T / bank.nfft
        gains = []
        for values in sums:
            series = np.polynomial.chebyshev.chebfit(nodes, values, len(nodes) - 1)
            dense = np.polynomial.chebyshev.chebval(2 * nu / nu[-1] - 1, series)
            gains.append((dense * np.exp(2j * np.pi * np.outer(lag, nu))).sum(0))
        strips = np.reshape(gains, (len(gains), -1, NARROW)).swapaxes(0, 1)
        fine, coarse = (
            np.exp(2j * np.pi * np.outer(part, paths))
            .astype(np.complex64)
            .view(np.float32)
            for part in (nu[:NARROW], nu[::NARROW])
        )
        return (
            np.stack([strips.real, strips.imag], 2).astype(np.float32, "C"),
            fine,
            coarse,
        )

    def solve(self, block: Block, start: int, out: np.ndarray) -> None:
        """Fill ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on."""
        bank, scratch, count = self.bank, block.scratch, block.last - block.first
        length = NARROW * fast_length(-(-count // NARROW))
        spectra, alive = self._spectra(block)
        # Fading in and out keeps a bright line narrow across the block's seam.
        inwards = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
        fade = np.sin(np.pi / 2 * np.minimum(1, 2 * inwards / self.pad)) ** 2 / length
        fade, ones = fade.astype(np.float32), np.ones(length, np.float32)
        # Rows a little longer than a power of two do not collide in the cache.
        nchan, npath = len(bank.bins), bank.nfft // (1 + bank.real)
        series = scratch.array("series", (nchan, length + 8), np.complex64)
        paths = scratch.array("paths", (length, 2 * npath + 16), np.float32)
        there, back = (scratch.fft((COLUMNS, length), sign) for sign in (-1, 1))
        for i in range(bank.ninput):
            for k in range(0, nchan, COLUMNS):
                rows = series[k : k + COLUMNS, :length]
                _columns(spectra, i * nchan + k, fade, there.input_array[: len(rows)])
                there.execute()
                rows[...] = there.output_array[: len(rows)]
            self._filter(i, series, alive[i], paths, scratch)
            for n in range(0, npath, COLUMNS):
                _columns(paths, n, ones, back.input_array[: npath - n])
                back.execute()
                rows = back.output_array[: npath - n]
                _rows(rows, start - block.first, out.view(np.float32), n, i, bank.real)

    def _spectra(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return weighted spectra as rows of floats, and which channels have data."""
        bank, shape = self.bank, (block.last - block.first, *self.bank.weight.shape)
        spectra = block.scratch.array("spectra of block", shape, np.complex64)
        total = np.zeros(bank.weight.shape, np.float32)
        for lo, hi in block.tiles(0, len(spectra)):
            block.decode(block.first + lo, spectra[lo:hi])
            _weigh(
                spectra[lo:hi].view(np.float32),
                bank.weight_parts,
                block.lost[lo:],
                total,
            )
        present = block.present(block.first, block.last)
        if not present.all():
            d = self.wiener.completed(replace(block, bank=self.wiener.bank))
            for t, i in zip(*np.nonzero(~present), strict=True):
                spectra[t, i] = (
                    np.fft.fft(d[t, :, i], norm="forward")[bank.bins] * self.level[i]
                )
        return spectra.reshape(len(spectra), -1).view(np.float32), total > 0

    def _filter(
        self,
        index: int,
        series: np.ndarray,
        alive: np.ndarray,
        paths: np.ndarray,
        scratch: Scratch,
    ) -> None:
        """Turn one input's channel spectra into the spectra of its paths."""
        bank, width = self.bank, 2 * self.half_width
        used = (self.column >= 0) & alive[self.column] & (self.signal[index] > 0)
        if not used.any():
            paths[...] = 0
            return
        # The sky in a channel without data is taken to be like its neighbours'.
        ring = np.arange(len(used))
        logs = np.log(self.signal[index, used])
        signal = np.exp(np.interp(ring, ring[used], logs))
        noise = np.where(used, self.noise[index], 0)
        boost = 1 + np.minimum(noise / signal, self.wiener.boost - 1)
        scale = np.exp(np.median(logs))
        constants = [
            a.astype(np.float32) for a in (signal / scale, noise / scale, boost)
        ]
        column = np.where(used, self.column, -1)
        gains, fine, coarse = self._tables(length := len(paths))
        work = scratch.array("factor", (len(ring), width + 1, 2, NARROW), np.float32)
        plan = scratch.fft((NARROW, bank.nfft), +1)
        result, pairs = plan.output_array.view(np.float32), series.view(np.float32)
        # A real timestream needs ν up to ½ only.
        for strip, first in enumerate(range(0, len(gains) * NARROW, NARROW)):
            _load(pairs, column, self.mirrored, first, length, work)
            upper = int(2 * first >= length)
            estimate(
                work,
                gains[strip],
                used,
                *constants,
                upper,
                self.overlap,
                plan.input_array,
            )
            plan.execute()
            _store(result, fine, coarse[strip], first, bank.real, paths)


def _half_width(taps: np.ndarray) -> int:
    """Return how many channels from its centre the response must be followed."""
    power = abs(np.fft.rfft(taps.ravel(), 4 * taps.size)) ** 2
    beyond = 1 - np.cumsum(power) / power.sum()
    per_channel = 4 * len(taps)
    return 1 + int(np.count_nonzero(beyond[per_channel::per_channel][:7] > LEAKAGE))


@jit
def _weigh(
    spectra: np.ndarray, weight: np.ndarray, lost: np.ndarray, total: np.ndarray
) -> None:
    """Weight pairs of floats in place, with zero for NaN; note losses and levels."""
    nchan = weight.shape[2]
    for t in range(len(spectra)):
        for i in range(len(weight)):
            missing, pairs = np.int32(0), spectra[t, i]
            for k in range(nchan):
                re, im, good = weighted(
                    pairs[2 * k], pairs[2 * k + 1], weight[i, 0, k], weight[i, 1, k]
                )
                missing = np.int32(missing + np.int32(not good))
                pairs[2 * k], pairs[2 * k + 1] = re, im
                total[i, k] += abs(re) + abs(im)
            lost[t, i] = missing / nchan


@jit
def _columns(pairs: np.ndarray, first: int, scale: np.ndarray, out: np.ndarray) -> None:
    """Make columns of complex values, from ``first`` on, the scaled rows of ``out``."""
    for lo in range(0, len(pairs), 8):
        hi = min(lo + 8, len(pairs))
        for t in range(lo, hi):
            prefetch(pairs, (t + 8) * pairs.shape[1] + 2 * first)
        for k in range(len(out)):
            at = unsigned(2 * (first + k))
            for t in range(unsigned(lo), unsigned(hi)):
                re, im = pairs[t, at], pairs[t, at + unsigned(1)]
                out[k, t] = complex(re * scale[t], im * scale[t])
    out[:, len(pairs) :] = 0


@jit
def _load(
    series: np.ndarray,
    column: np.ndarray,
    mirrored: np.ndarray,
    first: int,
    length: int,
    work: np.ndarray,
) -> None:
    """Put a strip of Y in ``work[:, −1]``, using ``Y[−k, ν] = Y*[k, −ν]``."""
    last = work.shape[1] - 1
    for k in range(len(column)):
        source, start = unsigned(column[k]), length - first if mirrored[k] else first
        ahead = column[min(k + 8, len(column) - 1)] * series.shape[1]
        prefetch(series, ahead + 2 * (start - NARROW * mirrored[k]))
        if column[k] < 0:
            continue
        if mirrored[k]:
            for j in range(2):  # In the rows' spare room.
                series[source, 2 * length + j] = series[source, j]
            for v in range(NARROW):
                work[k, last, 0, v] = series[source, unsigned(2 * (start - v))]
                work[k, last, 1, v] = -series[source, unsigned(2 * (start - v) + 1)]
        else:
            for v in range(NARROW):
                work[k, last, 0, v] = series[source, unsigned(2 * (start + v))]
                work[k, last, 1, v] = series[source, unsigned(2 * (start + v) + 1)]


@jit
def _store(
    strip: np.ndarray,
    fine: np.ndarray,
    coarse: np.ndarray,
    first: int,
    real: bool,
    paths: np.ndarray,
) -> None:
    """Delay each path to its place in the frame; pair real paths as complex ones."""
    length, nfft = len(paths), strip.shape[1] // 2
    for v in range(min(NARROW, length // 2 + 1 - first) if real else NARROW):
        p, here, opposite = strip[v], paths[first + v], paths[-(first + v) % length]
        for n in range(nfft):
            a, b, c, d = (
                fine[v, 2 * n],
                fine[v, 2 * n + 1],
                coarse[2 * n],
                coarse[2 * n + 1],
            )
            cos, sin, re, im = a * c - b * d, a * d + b * c, p[2 * n], p[2 * n + 1]
            p[2 * n], p[2 * n + 1] = re * cos - im * sin, re * sin + im * cos
        if not real:
            for n in range(2 * nfft):
                here[n] = p[n]
            continue
        for m in range(nfft // 2):
            here[2 * m], here[2 * m + 1] = (
                p[4 * m] - p[4 * m + 3],
                p[4 * m + 1] + p[4 * m + 2],
            )
        for m in range(nfft // 2):
            opposite[2 * m] = p[4 * m] + p[4 * m + 3]
            opposite[2 * m + 1] = p[4 * m + 2] - p[4 * m + 1]


@jit
def _rows(
    rows: np.ndarray, skip: int, out: np.ndarray, first: int, index: int, real: bool
) -> None:
    """Make rows of frames the paths, from ``first`` on, of one input of ``out``."""
    lanes = out.shape[2]
    flat = out.reshape(len(out), -1)
    step, apart, index = (2 * lanes, lanes, index) if real else (lanes, 1, 2 * index)
    for lo in range(0, len(out), 8):
        hi = min(lo + 8, len(out))
        for t in range(lo, hi):
            for j in range(0, min(len(rows) * step, 256), 64):
                prefetch(flat, (t + 8) * flat.shape[1] + first * step + j)
        for n in range(len(rows)):
            at = (first + n) * step + index
            for t in range(lo, hi):
                value = rows[n, unsigned(skip + t)]
                flat[unsigned(t), unsigned(at)] = value.real
                flat[unsigned(t), unsigned(at + apart)] = value.imag
