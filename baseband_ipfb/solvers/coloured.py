"""The spectrum-aware inverse, for a sky that is not white.

After an FFT along time, the channels at fine frequency ν obey ``Y = H X + noise``,
with ``H[k, j] = G(j − k + ν)`` and G the channel response. The estimate is
``X̂ = S Hᴴ (H S Hᴴ + Q)⁻¹ Y``: one banded system across channels for each ν, with
no row for a channel that is absent or dead.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..kernels.channel_solve import Powers
from ..kernels.clipping import Unclipping
from ..kernels.fine import Tables
from ..kernels.packed import Packed
from ..kernels.scratch import Scratch
from ..kernels.strips import Strips, row_of, tables_for, transform_length
from ..support.finite import not_finite
from .around_gaps import Strided, around_gaps
from .beside_lines import (
    HEARD_CHANNELS,
    MENDED_CHANNELS,
    corrections,
    gaps_beside_lines,
    lines_in,
)
from .block import Bank, Block, Solver
from .completion import Missing
from .wiener import Wiener

#: Fraction of a channel's response, in power, that may fall outside the band of H. That is
#: under the quantizer's noise at 8 bits.
LEAKAGE = 2e-5
#: Share of a bright channel's power that real instruments turn into noise, as by overflow
#: and rounding in their FFT. Without it, that noise is amplified at the edges beside a line.
SPLATTER = 0.003
#: Leakage from beyond the next channel matters from this share of the noise, in power.
FAR_LEAKAGE = 0.04
#: The least padding. It covers the window, and the spectra that show a value's clipping.
LEAST_PAD = 32
#: Gaps are filled as if absent channels held zeros, which errs as noise would whose φ is one over
#: the number of channels. That is allowed for up to this φ, beyond which it gains under 2% of a
#: spectrum's power at each gap (measured).
MOST_GAP_PHI = 1 / 16


class Sky(NamedTuple):
    """One input's powers, ``(nchan,)``, in units of a usual channel's signal."""

    #: S, which is 0 in a dead channel.
    signal: np.ndarray
    #: Q, which is ``phi²`` in a usual channel.
    noise: np.ndarray
    phi: float
    #: The φ of the bandpass around each channel, if that is not `phi` in all.
    local_phi: np.ndarray | None = None
    #: Factors that make up the gain that clipping takes; see `~.Noise.shortfall`.
    clipping_gain: np.ndarray | float = 1.0

    @property
    def phis(self) -> np.ndarray:
        """The φ of each channel's surroundings. Its centre is raised by up to ``1 + φ²``."""
        if self.local_phi is None:
            return np.full(len(self.signal), self.phi)
        return self.local_phi


class Ring:
    """A bank's bins in rising order, cut at the Nyquist bin and overlapped there.

    The solve across channels runs along them. For each, ``column`` is its channel, or −1.
    ``source`` and ``target`` are as in `.channel_solve.Powers`. ``least_width`` is the fewest
    channels on either side over which a channel's response is followed.
    """

    def __init__(self, bank: Bank, least_width: int = 1) -> None:
        nfft = bank.nfft
        column = bank.column
        self.half_width = max(half_width(bank.taps), least_width)
        self.overlap = self.half_width + (32 if column[nfft // 2] >= 0 else 1)
        self.bins = (
            np.arange(-nfft // 2 - self.overlap, nfft // 2 + self.overlap) % nfft
        )
        self.column = column[self.bins]
        mirrored = bank.real & (self.bins > nfft // 2)
        self.source = row_of(self.column, mirrored, len(bank.bins))
        self.target = self.bins.copy()
        spare = np.arange(-self.overlap, self.overlap)
        self.target[spare] = nfft + self.overlap + spare

    def powers(self, sky: Sky) -> Powers:
        """Return a sky's powers at each place on the ring."""
        used = (self.column >= 0) & (sky.signal[self.column] > 0)
        # The sky in a channel without data is taken to be like its neighbours'.
        places = np.arange(len(used))
        logs = np.log(sky.signal[self.column[used]])
        signal = np.exp(np.interp(places, places[used], logs))
        noise = np.where(used, sky.noise[self.column], 0)
        weight = signal + np.minimum(noise, signal * sky.phis[self.column] ** 2)
        values = used, signal, np.where(used, noise, 1), weight
        source = np.where(used, self.source, -1)
        return Powers._make([*np.array(values, np.float32), source, self.target])


class Coloured(Solver):
    """Solver that weights each channel by its signal and noise power.

    Parameters
    ----------
    phi : float
        The least noise over signal, in amplitude, of a usual channel.
    skies : list of Sky, optional
        One for each input, if `solve` is to be used.
    alone : bool
        Whether the channels are part of a band, and no white filter shares the padding.
    least_pad : int
        The fewest spectra of padding.
    """

    def __init__(
        self,
        bank: Bank,
        phi: float,
        skies: list[Sky] | None = None,
        alone: bool = False,
        least_pad: int = 0,
    ) -> None:
        self.bank = bank
        self.phi = phi
        self.skies = skies or []
        # A mode is lost only among many channels, so few of them forget sooner.
        few = 1 / (len(bank.bins) * (1 + bank.real)) if alone else 0
        self._gap_phi = max(phi, min(few, MOST_GAP_PHI))
        self.pad = max(Wiener(bank, max(phi, few)).pad, least_pad, LEAST_PAD)
        # Where only the Nyquist channel is absent, it must do as well as the white solver.
        nearly_whole = alone and bank.real and 2 * len(bank.bins) == bank.nfft
        self.least_width = 1 + (nearly_whole and far_leakage_matters(bank.taps, phi))

    @property
    def ring(self) -> Ring:
        return _ring(self.bank, self.least_width)

    def block_length(self, frames: int) -> int:
        """Return a block length near this one whose FFT is the fastest."""
        wanted = frames + 2 * self.pad
        length = 2 ** round(np.log2(wanted))
        if not 0.75 * frames <= length - 2 * self.pad <= 1.25 * frames:
            length = transform_length(wanted - frames // 8)
        return length - 2 * self.pad

    def solve(self, block: Block, start: int, out: np.ndarray) -> None:
        """Fill ``out``, ``(n, nfft, ninput)``, with the frames from ``start`` on."""
        spectra = block.whole()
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
        spectra: Packed,
        skies: dict[int, Sky],
        start: int,
        out: np.ndarray,
        usual: bool = True,
    ) -> None:
        """Fill in the inputs that have a sky, given a block's `~.Block.whole` spectra.

        ``skies`` are by the input's number in the block. ``start`` and ``out`` are as for
        `solve`. ``usual`` says whether most blocks have this length.
        """
        count = block.last - block.first
        # Spans come in all lengths, and each length of transform needs its own tables.
        length = transform_length(count if usual else _few_lengths(count))
        tables = _tables(self.bank, self.ring.half_width, length)
        fade = block_fade(count, self.pad, length)
        strips = Strips(tables, len(skies), len(self.bank.bins), block.scratch)
        how = block.unclipping if spectra.bps < 32 else None
        how = how or Unclipping.none(*block.weight.shape)
        for n, (i, sky) in enumerate(skies.items()):
            self._fill_block(block, spectra, i, sky)
            own = spectra.between(block.first, block.last).only(slice(i, i + 1))
            weight = (block.weight[i] * sky.clipping_gain).astype(np.complex64)
            strips.analyse(n, own, how, int(i), weight, fade)
            strips.solve(n, self.ring.powers(sky))
        if len(skies) == block.ninput:
            strips.synthesize(start - block.first, out)
        elif skies:  # Then it is one of two.
            frames = block.scratch.array("one input", (*out.shape[:2], 1), out.dtype)
            strips.synthesize(start - block.first, frames)
            (i,) = skies
            out[..., i] = frames[..., 0]

    def _fill_block(self, block: Block, packed: Packed, i: int, sky: Sky) -> None:
        """Do `fill_gaps` for input i of a block's `~.Block.whole` spectra, which have NaN."""
        alive = sky.signal > 0
        dead = np.mean(~alive & (block.totals.seen[i] == 0))
        rows = np.flatnonzero(block.lost[:, i] > dead + 0.5 / len(alive))
        if not len(rows):
            return
        values = packed.raw.view(np.complex64)
        ninput, nchan = block.weight.shape
        spectra = values.reshape(-1, ninput, nchan)[:, i]
        missing = Missing.among(rows, not_finite(spectra[rows]), alive)
        spectra[missing.gone] = 0
        columns = i * nchan + np.arange(nchan)
        strided = Strided(values, len(spectra), ninput * nchan, columns)
        self.fill_gaps(strided, missing, block.weight[i], sky, block.scratch)

    def fill_gaps(
        self,
        spectra: Strided,
        missing: Missing,
        weight: np.ndarray,
        sky: Sky,
        scratch: Scratch,
    ) -> None:
        """Replace what one input lacks by its expectation, given the rest and this sky.

        ``spectra`` are changed in place. Those that are gone must hold zeros.
        ``weight``, ``(nchan,)``, is as in a `.Block`.
        """
        bank = self.bank
        alive = sky.signal > 0
        whitening = weight * alive / np.sqrt(np.where(alive, sky.signal, 1))
        whitening = whitening.astype(np.complex64)
        undo = np.divide(1, whitening, np.zeros_like(whitening), where=whitening != 0)
        phi = np.full((2, 1), max(sky.phi, self._gap_phi))
        wiener = Wiener(bank, self._gap_phi, phi)
        channels = np.arange(len(alive))
        npole = len(bank.window) - 1
        live = spectra._replace(columns=np.where(alive, spectra.columns, -1))
        for part in around_gaps(live, missing, npole, wiener.pad, scratch):
            count = len(part.rows)
            decode = Packed.floats(part.spectra[:, None], 0)
            block = Block(bank, whitening[None], decode, 0, count, count, scratch)
            completion = wiener.completion(block.paths(0, count), 0, scratch)
            t, k, gone = part.missing
            found = completion.of_parts(part.missing, everywhere=False) * undo[k]
            rows, sums = completion.of_gone(gone)
            whole = scipy.fft.fft(sums, norm="forward")[:, bank.bins] * undo
            if len(t) and len(lines_in(self.ring.powers(sky))):
                part.spectra[t, k] = found
                part.spectra[rows] = whole
                mask = np.zeros(part.spectra.shape, bool)
                mask[t, k] = True
                self._mend_beside_lines(part.spectra, mask, weight, sky)
                found = part.spectra[t, k]
            own = part.own[t]
            spectra.put(part.rows[t[own]], k[own], found[own])
            own = part.own[rows]
            spectra.put(part.rows[rows[own], None], channels, whole[own])

    def _mend_beside_lines(
        self, spectra: np.ndarray, missing: np.ndarray, weight: np.ndarray, sky: Sky
    ) -> None:
        """Solve the gaps beside lines again, as `.beside_lines` describes, in place.

        ``spectra`` and ``missing`` are ``(n, nchan)``, and ``weight`` is the block's.
        """
        ring = self.ring
        nfft = self.bank.nfft
        powers = ring.powers(sky)
        # A real band's ends and mirror images are left out, as sky that is not known.
        own = (powers.used > 0) & ~(
            self.bank.real & ((ring.bins == 0) | (2 * ring.bins >= nfft))
        )
        powers = powers._replace(
            used=powers.used * own, source=np.where(own, ring.column, -1)
        )
        gains = partial(_gains_at_fft_frequencies, self.bank, self.ring.half_width)
        for line, start, stop in gaps_beside_lines(powers, missing):
            places = np.arange(
                max(line - HEARD_CHANNELS, 0), min(line + HEARD_CHANNELS + 1, len(own))
            )
            near = Powers._make(each[places] for each in powers)
            lo, hi = max(start - self.pad, 0), min(stop + self.pad, len(spectra))
            factors = weight[near.source] * near.used
            y = spectra[lo:hi, near.source] * factors
            y *= block_fade(hi - lo, self.pad, 1)[:, None]
            found = corrections(
                y, missing[lo:hi, near.source] & own[places], near, gains
            )
            for n in np.flatnonzero(factors * (abs(places - line) <= MENDED_CHANNELS)):
                spectra[start:stop, near.source[n]] += (
                    found[start - lo : stop - lo, n] / factors[n]
                )


def _few_lengths(count: int) -> int:
    """Round a length up to a power of two, or to three quarters of one."""
    length = 1 << (count - 1).bit_length()
    return length if 4 * count > 3 * length else 3 * length // 4


@lru_cache(maxsize=8)
def _ring(bank: Bank, least_width: int) -> Ring:
    return Ring(bank, least_width)


@lru_cache(maxsize=4)
def block_fade(count: int, pad: int, length: int) -> np.ndarray:
    """Return factors for ``count`` spectra that fade in and out over half of their ``pad``.

    That keeps a bright line narrow in a circular transform, by whose ``length`` they are divided.
    """
    inwards = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    fade = np.sin(np.pi / 2 * np.minimum(1, 2 * inwards / pad)) ** 2 / length
    return fade.astype(np.float32)


@lru_cache(maxsize=8)
def _tables(bank: Bank, reach: int, length: int) -> Tables:
    """Return the tables for transforms of this length, and a response of this half width."""
    response = partial(channel_gains, bank.taps, reach)
    return tables_for(length, bank.nfft, bank.real, response)


@lru_cache(maxsize=16)
def _gains_at_fft_frequencies(bank: Bank, reach: int, length: int) -> np.ndarray:
    return channel_gains(bank.taps, reach, np.arange(length) / length).astype(
        np.complex64
    )


def channel_gains(taps: np.ndarray, half_width: int, nu: np.ndarray) -> np.ndarray:
    """Return a channel's response ``G(m − half_width + ν)``, as ``(2·half_width, len(nu))``.

    ``taps`` is the centred window with unit gain. ν, in channels, rises from 0 or more.
    """
    nfft = taps.shape[1]
    lag = np.arange(len(taps)) - len(taps) // 2
    paths = np.arange(nfft) / nfft
    # exp(2πi ν n / nfft) is smooth in ν: sum over paths at a few points only.
    nodes = np.polynomial.chebyshev.chebpts1(16)
    turns = np.exp(2j * np.pi * np.outer((nodes + 1) * nu[-1] / 2, paths))
    along_time = np.exp(2j * np.pi * np.outer(lag, nu))
    basis = np.polynomial.chebyshev.chebvander(2 * nu / nu[-1] - 1, len(nodes) - 1).T
    gains = []
    for offset in range(-half_width, half_width):
        sums = (
            np.einsum("un,rn->ur", turns, taps * np.exp(2j * np.pi * offset * paths))
            / nfft
        )
        series = np.polynomial.chebyshev.chebfit(nodes, sums, len(nodes) - 1)
        dense = np.einsum("ur,un->rn", series.copy().view(float), basis)
        dense = dense[::2] + 1j * dense[1::2]
        gains.append((dense * along_time).sum(0))
    return np.array(gains)


def far_leakage_matters(taps: np.ndarray, phi: float) -> bool:
    """Say whether what a channel hears from beyond its neighbours adds to the noise."""
    power = abs(np.fft.rfft(taps.ravel(), 4 * taps.size)) ** 2
    return bool(power[4 * len(taps) :].max(initial=0) > FAR_LEAKAGE * phi**2 * power[0])


def half_width(taps: np.ndarray) -> int:
    """Return how many channels from its centre a response must be followed, for `LEAKAGE`."""
    power = abs(np.fft.rfft(taps.ravel(), 4 * taps.size)) ** 2
    beyond = 1 - np.cumsum(power) / power.sum()
    per_channel = 4 * len(taps)
    return 1 + int(np.count_nonzero(beyond[per_channel::per_channel][:7] > LEAKAGE))
