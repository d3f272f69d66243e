"""The spectrum-aware inverse, for a sky that is not white.

After an FFT along time, the channels at fine frequency ν obey ``Y = H X + noise``,
with ``H[k, j] = G(j − k + ν)`` and G the channel response. The estimate is
``X̂ = S Hᴴ (H S Hᴴ + Q)⁻¹ Y``: one banded system across channels for each ν, with
no row for a channel that is absent or dead.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from .block import Bank, Block
from .jit import jit, unsigned
from .scratch import Scratch, fast_length, tile_rows
from .wiener import Wiener

__all__ = ["Coloured"]

#: Fine frequencies solved together, and channels transformed together.
STRIP = 32
#: Fraction of a channel's response, in power, that may fall outside the band of H.
LEAKAGE = 2e-5


class Coloured:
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

    def _make_tables(self, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Return G at ``offset + ν``, and ``exp(2πi ν n / nfft)`` as two factors."""
        bank, offsets = self.bank, np.arange(-self.half_width, self.half_width)
        nu = np.arange(length + STRIP) / length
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
        phases = np.exp(2j * np.pi * np.outer(paths, nu[:STRIP]))
        return np.array(gains, np.complex64), phases.astype(np.complex64)

    def solve(self, block: Block, start: int, out: np.ndarray) -> None:
        """Fill ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on."""
        bank, scratch = self.bank, block.scratch
        length = 2 * STRIP * fast_length(-(-(block.last - block.first) // (2 * STRIP)))
        series, alive = self._series(block, length)
        # Rows one line longer than a power of two do not collide in the cache.
        shape = (bank.nfft // (1 + bank.real), length + 8)
        paths = scratch.array("paths", shape, np.complex64)
        for i in range(bank.ninput):
            _transform(series[i], length, -1, scratch)
            self._filter(i, series[i], alive[i], length, paths, scratch)
            _transform(paths, length, +1, scratch)
            _gather(paths, start - block.first, out.view(np.float32), i, bank.real)

    def _series(self, block: Block, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(ninput, nchan, time)`` ready for the FFT, and who has data."""
        bank, count = self.bank, block.last - block.first
        series = block.scratch.array(
            "series", (*bank.weight.shape, length + 8), np.complex64
        )
        series[..., count:] = 0
        # Fading in and out keeps a bright line narrow across the block's seam.
        inwards = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
        fade = np.sin(np.pi / 2 * np.minimum(1, 2 * inwards / self.pad)) ** 2
        fade = (fade / length).astype(np.float32)
        alive = np.zeros(bank.weight.shape, bool)
        rows = tile_rows(bank.weight.nbytes, 16)
        tile = block.scratch.array("spectra", (rows, *bank.weight.shape), np.complex64)
        for t in range(0, count, rows):
            spectra = tile[: count - t]
            block.decode(block.first + t, spectra)
            _scatter(spectra, bank.weight, fade[t:], series, t, block.lost[t:], alive)
        present = block.present(block.first, block.last)
        if not present.all():
            d = self.wiener.completed(replace(block, bank=self.wiener.bank))
            for t, i in zip(*np.nonzero(~present), strict=True):
                expected = np.fft.fft(d[t, :, i], norm="forward")[bank.bins]
                series[i, :, t] = expected * self.level[i] * fade[t]
        return series, alive

    def _filter(
        self,
        index: int,
        series: np.ndarray,
        alive: np.ndarray,
        length: int,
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
        gains, phases = self._tables(length)
        work = scratch.array("factor", (len(ring), width + 1, STRIP), np.complex64)
        plan = scratch.fft((bank.nfft, STRIP), +1, axis=0)
        # A real timestream needs ν up to ½ only.
        for first in range(0, length // 2 + 1 if bank.real else length, STRIP):
            _load(series, column, self.mirrored, first, length, work)
            _estimate(
                work,
                gains[:, first : first + STRIP].copy(),
                used,
                *constants,
                int(2 * first >= length),
                self.overlap,
                plan.input_array,
            )
            plan.execute()
            turn = 2j * np.pi * first / length / bank.nfft
            _store(plan.output_array, phases, turn, first, length, bank.real, paths)


def _half_width(taps: np.ndarray) -> int:
    """Return how many channels from its centre the response must be followed."""
    power = abs(np.fft.rfft(taps.ravel(), 4 * taps.size)) ** 2
    beyond = 1 - np.cumsum(power) / power.sum()
    per_channel = 4 * len(taps)
    return 1 + int(np.count_nonzero(beyond[per_channel::per_channel][:7] > LEAKAGE))


def _transform(rows: np.ndarray, length: int, sign: int, scratch: Scratch) -> None:
    """Fourier transform the first ``length`` values of each row in place."""
    plan = scratch.fft((tile_rows(8 * length), length), sign)
    step = len(plan.input_array)
    for first in range(0, len(rows), step):
        tile = rows[first : first + step, :length]
        plan.input_array[: len(tile)] = tile
        plan.execute()
        tile[...] = plan.output_array[: len(tile)]


@jit
def _scatter(
    spectra: np.ndarray,
    weight: np.ndarray,
    fade: np.ndarray,
    series: np.ndarray,
    first: int,
    lost: np.ndarray,
    alive: np.ndarray,
) -> None:
    count, ninput, nchan = spectra.shape
    for i in range(ninput):
        missing = np.zeros(count, np.int64)
        for k in range(nchan):
            seen = False
            for t in range(count):
                value = spectra[t, i, k] * weight[i, k]
                size = abs(value.real) + abs(value.imag)
                if size < np.float32(np.inf):
                    seen |= size > 0
                    value = complex(value.real * fade[t], value.imag * fade[t])
                else:
                    missing[t] += 1
                    value = np.complex64(0)
                series[i, k, unsigned(first + t)] = value
            alive[i, k] |= seen
        for t in range(count):
            lost[t, i] = missing[t] / nchan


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
        source = column[k]
        if source < 0:
            work[k, last] = 0
        elif mirrored[k]:
            work[k, last, 0] = series[source, -first % length].conjugate()
            for v in range(1, STRIP):
                value = series[source, unsigned(length - first - v)]
                work[k, last, v] = value.conjugate()
        else:
            for v in range(STRIP):
                work[k, last, v] = series[source, unsigned(first + v)]


@jit
def _times(value: complex, factor: float) -> complex:
    """Multiply by a real number without promoting it to complex."""
    return complex(value.real * factor, value.imag * factor)


@jit
def _estimate(
    work: np.ndarray,
    gains: np.ndarray,
    used: np.ndarray,
    signal: np.ndarray,
    noise: np.ndarray,
    boost: np.ndarray,
    upper: int,
    overlap: int,
    out: np.ndarray,
) -> None:
    """Solve for X̂ at one strip of fine frequencies, ν from 0 to 1.

    Channel k sees ``X[k + m − width/2]`` with gain ``gains[m]``. That X lies in the
    next channel up if ν ≥ ½, which ``upper`` says. ``work[k]`` comes to hold 1/E,
    the row of L in ``H S Hᴴ + Q = L E Lᴴ``, and last the solution.
    """
    size, width, nv = len(work), len(gains), gains.shape[1]
    products = np.zeros((width, width, nv), np.complex64)
    for d in range(width):
        for m in range(width - d):
            for v in range(nv):
                products[d, m, v] = gains[m, v] * gains[m + d, v].conjugate()
    row = np.empty((width, nv), np.complex64)
    for k in range(size):
        if not used[k]:
            work[k] = 0  # With 1/E = 0, later rows ignore this one.
            continue
        top = min(width - 1, k)
        for d in range(top + 1):
            for v in range(nv):
                row[d, v] = noise[k] if d == 0 else np.float32(0)
            for m in range(width - d):
                power = signal[min(max(k + m - width // 2 + upper, 0), size - 1)]
                for v in range(nv):
                    row[d, v] += _times(products[d, m, v], power)
        for d in range(top, 0, -1):
            for m in range(d + 1, top + 1):
                for v in range(nv):
                    row[d, v] -= row[m, v] * work[k - d, m - d, v].conjugate()
            for v in range(nv):
                work[k, d, v] = _times(row[d, v], work[k - d, 0, v].real)
            for v in range(nv):
                row[0, v] -= row[d, v] * work[k, d, v].conjugate()
            for v in range(nv):
                work[k, width, v] -= work[k, d, v] * work[k - d, width, v]
        for v in range(nv):
            work[k, 0, v] = np.float32(1) / max(row[0, v].real, noise[k])
    for k in range(size - 1, -1, -1):
        for v in range(nv):
            work[k, width, v] = _times(work[k, width, v], work[k, 0, v].real)
        for d in range(1, min(width, size - k)):
            for v in range(nv):
                work[k, width, v] -= (
                    work[k + d, d, v].conjugate() * work[k + d, width, v]
                )
    nfft = len(out)
    for j in range(overlap, overlap + nfft):
        target = (j - overlap + nfft // 2) % nfft
        power = signal[j + upper] * boost[j + upper]
        for v in range(nv):
            out[target, v] = 0
        for m in range(width):
            k = j - m + width // 2
            for v in range(nv):
                value = gains[m, v].conjugate() * work[k, width, v]
                out[target, v] += _times(value, power)


@jit
def _store(
    strip: np.ndarray,
    phases: np.ndarray,
    turn: complex,
    first: int,
    length: int,
    real: bool,
    paths: np.ndarray,
) -> None:
    """Delay each path to its place in the frame; pair real paths as complex ones."""
    phase, step = 1 + 0j, np.exp(turn)
    count = min(STRIP, length // 2 + 1 - first) if real else STRIP
    for n in range(len(strip)):
        # The odd path of a pair becomes the imaginary part.
        factor = np.complex64(phase * 1j if real and n % 2 else phase)
        for v in range(STRIP):
            strip[n, v] *= phases[n, v] * factor
        phase *= step
        if not real:
            for v in range(count):
                paths[n, unsigned(first + v)] = strip[n, v]
        elif n % 2:
            m = n // 2
            for v in range(count):
                paths[m, unsigned(first + v)] = strip[n - 1, v] + strip[n, v]
            for v in range(count):  # Index ``length`` is in the rows' spare line.
                value = strip[n - 1, v] - strip[n, v]
                paths[m, unsigned(length - first - v)] = value.conjugate()


@jit
def _gather(
    paths: np.ndarray, skip: int, out: np.ndarray, index: int, real: bool
) -> None:
    """Transpose ``(path, frame)`` into one input of ``out``, viewed as float32."""
    for first in range(0, len(paths), 64):
        for t in range(len(out)):
            for n in range(first, min(first + 64, len(paths))):
                value = paths[unsigned(n), unsigned(skip + t)]
                if real:
                    out[t, unsigned(2 * n), unsigned(index)] = value.real
                    out[t, unsigned(2 * n + 1), unsigned(index)] = value.imag
                else:
                    out[t, unsigned(n), unsigned(2 * index)] = value.real
                    out[t, unsigned(n), unsigned(2 * index + 1)] = value.imag
