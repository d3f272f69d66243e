"""The spectrum-aware inverse, for a sky that is not white.

After an FFT along time, the channels at fine frequency ν obey ``Y = H X + noise``,
with ``H[k, j] = G(j − k + ν)`` and G the channel response. The estimate is
``X̂ = S Hᴴ (H S Hᴴ + Q)⁻¹ Y``: one banded system across channels for each ν, with
no row for a channel that is absent or dead.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..kernels import fine
from ..kernels.channel_solve import Powers
from ..kernels.scratch import fast_length
from ..kernels.vector import NARROW
from .block import Bank, Block, Solver
from .wiener import Wiener

__all__ = ["Coloured", "Ring", "Sky", "channel_gains", "half_width"]

#: Fraction of a channel's response, in power, that may fall outside the band of H.
LEAKAGE = 2e-5


class Sky(NamedTuple):
    """One input's powers, ``(nchan,)``, in units of a usual channel's signal."""

    #: S, which is 0 in a dead channel, and Q, which is ``phi²`` in a usual one.
    signal: np.ndarray
    noise: np.ndarray
    phi: float
    #: How to undo clipping, as in `~baseband_ipfb.bank.noise.Split`.
    top: float = np.inf
    scale: np.ndarray | float = 1.0
    extra: np.ndarray | float = 0.0


class Ring:
    """A bank's bins in rising order, cut at the Nyquist bin and overlapped there.

    For each, ``column`` is its channel, or −1. ``places`` is as `.fine.analyse` takes it.
    """

    def __init__(self, bank: Bank) -> None:
        nfft, channels = bank.nfft, np.arange(len(bank.bins))
        column = np.full(nfft, -1)
        if bank.real:
            column[-bank.bins] = channels
        column[bank.bins] = channels
        self.half_width = half_width(bank.taps)
        self.overlap = self.half_width + (32 if column[nfft // 2] >= 0 else 1)
        self.bins = (
            np.arange(-nfft // 2 - self.overlap, nfft // 2 + self.overlap) % nfft
        )
        self.column = column[self.bins]
        mirrored = bank.real & (self.bins > nfft // 2)
        places = np.stack([self.column, np.arange(len(self.bins)), mirrored], axis=1)
        self.places = places[np.argsort(self.column)][
            np.count_nonzero(self.column < 0) :
        ]

    def powers(self, sky: Sky) -> Powers:
        """Spread a sky over the ring."""
        used = (self.column >= 0) & (sky.signal[self.column] > 0)
        # The sky in a channel without data is taken to be like its neighbours'.
        places = np.arange(len(used))
        logs = np.log(sky.signal[self.column[used]])
        signal = np.exp(np.interp(places, places[used], logs))
        noise = np.where(used, sky.noise[self.column], 0)
        boost = 1 + np.minimum(noise / signal, sky.phi**2)
        return Powers(
            used, *(array.astype(np.float32) for array in (signal, noise, boost))
        )


class Coloured(Solver):
    """Solver that weights each channel by its signal and noise power.

    Parameters
    ----------
    bank : Bank
    phi : float
        The least noise over signal, in amplitude, of a usual channel.
    skies : list of Sky, optional
        One for each input, if `solve` is to be used.
    alone : bool
        Whether the channels are part of a band, and no white filter shares the padding.
    """

    def __init__(
        self,
        bank: Bank,
        phi: float,
        skies: list[Sky] | None = None,
        alone: bool = False,
    ) -> None:
        self.bank, self.phi, self.skies = bank, phi, skies or []
        # A mode is lost only among many channels, so few of them forget sooner.
        few = 1 / (len(bank.bins) * (1 + bank.real)) if alone else 0
        self.pad = max(Wiener(bank, max(phi, few)).pad, 32)

    @property
    def ring(self) -> Ring:
        return _ring(self.bank)

    def block_length(self, frames: int) -> int:
        """Return a block length near this one whose FFT is the fastest."""
        wanted = frames + 2 * self.pad
        length = 2 ** round(np.log2(wanted))
        if not 0.75 * frames <= length - 2 * self.pad <= 1.25 * frames:
            length = _fft_length(wanted - frames // 8)
        return length - 2 * self.pad

    def solve(self, block: Block, start: int, out: np.ndarray) -> None:
        """Fill ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on."""
        spectra = block.spectra("spectra of block")
        alive = block.totals.power > 0
        skies = {
            i: sky._replace(signal=sky.signal * alive[i])
            for i, sky in enumerate(self.skies)
            if (sky.signal * alive[i]).any()
        }
        if len(skies) < block.ninput:
            out[...] = 0
        self.estimate(block, spectra, skies, start, out)

    def estimate(
        self,
        block: Block,
        spectra: np.ndarray,
        skies: dict[int, Sky],
        start: int,
        out: np.ndarray,
    ) -> None:
        """Fill in the inputs that have a sky, given all of a block's spectra."""
        bank, ring, scratch, count = self.bank, self.ring, block.scratch, len(spectra)
        length = _fft_length(count)
        tables = _tables(bank, length)
        space = fine.workspace(length, bank.nfft, len(ring.bins), tables, scratch)
        # Fading in and out keeps a bright line narrow across the block's seam.
        inwards = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
        fade = np.sin(np.pi / 2 * np.minimum(1, 2 * inwards / self.pad)) ** 2 / length
        fade = fade.astype(np.float32)
        frames = out.view(np.float32).reshape(len(out), -1)
        for i, sky in skies.items():
            self._fill_gaps(block, spectra[:, i : i + 1], i, sky)
            weight = (block.weight[i] * sky.scale).astype(np.complex64)
            extra = np.full(len(weight), sky.extra, np.float32)
            clipping = (np.float32(sky.top), extra)
            rows = (np.arange(count) * block.ninput + i) * 2 * len(weight)
            parts = spectra.view(np.float32).reshape(-1)
            fine.analyse(parts, rows, *clipping, weight, fade, ring.places, space)
            fine.solve(ring.powers(sky), ring.overlap, bank.real, tables, space)
            fine.synthesize(
                space, bank.real, start - block.first, frames, i, block.ninput
            )

    def _fill_gaps(self, block: Block, spectra: np.ndarray, i: int, sky: Sky) -> None:
        """Replace what one input lacks by what its whitened channels lead one to expect."""
        alive = sky.signal > 0
        dead = np.count_nonzero(block.totals.seen[i] == 0) / len(alive)
        rows = np.flatnonzero(block.lost[:, i] > dead + 0.5 / len(alive))
        if not len(rows):
            return
        weight = block.weight[i] * alive / np.sqrt(np.where(alive, sky.signal, 1))
        bank, weight = self.bank, weight.astype(np.complex64)
        whitened = np.where(alive, spectra, 0)
        whitened[np.isnan(whitened[:, 0, alive]).all(1)] = np.nan
        wiener = Wiener(bank, self.phi, np.full((2, 1), max(sky.phi, self.phi)))
        d = wiener.completed(block.holding(whitened, weight[None]))[rows, 0]
        undo = np.divide(1, weight, np.zeros_like(weight), where=weight != 0)
        spectra[rows, 0] = scipy.fft.fft(d, norm="forward")[:, bank.bins] * undo


def _fft_length(count: int) -> int:
    """Return a fast length, of two strips or a multiple, for this many spectra."""
    return NARROW * fast_length(-(-count // NARROW))


@lru_cache(maxsize=8)
def _ring(bank: Bank) -> Ring:
    return Ring(bank)


@lru_cache(maxsize=4)
def _tables(bank: Bank, length: int) -> fine.Tables:
    # A real timestream needs ν up to ½ only.
    nu = np.arange(length // 2 + NARROW if bank.real else length) / length
    gains = channel_gains(bank.taps, _ring(bank).half_width, nu)
    strips = gains.reshape(len(gains), -1, NARROW).swapaxes(0, 1)
    paths = np.arange(bank.nfft) / bank.nfft
    delays = [
        np.exp(2j * np.pi * np.outer(part, paths)).astype(np.complex64).view(np.float32)
        for part in (nu[:NARROW], nu[::NARROW])
    ]
    return fine.Tables(
        np.stack([strips.real, strips.imag], 2).astype("f4", "C"), *delays
    )


def channel_gains(taps: np.ndarray, half_width: int, nu: np.ndarray) -> np.ndarray:
    """Return ``G(m − half_width + ν)``, as ``(2·half_width, len(nu))``, for rising ν ≥ 0."""
    nfft, lag = taps.shape[1], np.arange(len(taps)) - len(taps) // 2
    paths = np.arange(nfft) / nfft
    # exp(2πi ν n / nfft) is smooth in ν: sum over paths at a few points only.
    nodes = np.polynomial.chebyshev.chebpts1(16)
    turns = np.exp(2j * np.pi * np.outer((nodes + 1) * nu[-1] / 2, paths))
    along_time = np.exp(2j * np.pi * np.outer(lag, nu))
    gains = []
    for offset in range(-half_width, half_width):
        sums = (
            np.einsum("un,rn->ur", turns, taps * np.exp(2j * np.pi * offset * paths))
            / nfft
        )
        series = np.polynomial.chebyshev.chebfit(nodes, sums, len(nodes) - 1)
        dense = np.polynomial.chebyshev.chebval(2 * nu / nu[-1] - 1, series)
        gains.append((dense * along_time).sum(0))
    return np.array(gains)


def half_width(taps: np.ndarray) -> int:
    """Return how many channels from its centre the response must be followed."""
    power = abs(np.fft.rfft(taps.ravel(), 4 * taps.size)) ** 2
    beyond = 1 - np.cumsum(power) / power.sum()
    per_channel = 4 * len(taps)
    return 1 + int(np.count_nonzero(beyond[per_channel::per_channel][:7] > LEAKAGE))
