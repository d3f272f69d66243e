"""The spectrum-aware inverse of a sub-band, which gives its fine spectra and no timestream.

It solves what `.coloured` does, but a bin that holds far more than its channel's power
leads one to expect is freed from that expectation. So a narrow line leaves no ghosts.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..kernels import sub_band as kernels
from ..kernels.scratch import Scratch, aligned, tile_rows
from ..kernels.simd.fft import fft
from ..kernels.simd.planar import LANES, SPLIT, in_rows
from .block import Bank
from .coloured import Sky, channel_gains
from .sky import running_median

#: A channel this many times the bandpass around it is checked for an overflow. A fainter
#: one's ghosts would be under the noise.
SUSPECT_POWER = 10
#: The part of a channel, on either side of an edge, that both channels hear about equally.
EDGE_WIDTH = 0.02
#: Frequencies whose gains are worked out at a time, which takes 30 times their memory.
GAINS_AT_A_TIME = 1 << 16
#: Fine frequencies of a channel whose median shows a burst, to 9%; for speed only.
BURST_BINS = 256
#: The fewest spectra in which an overflow is sought. They have 40 independent values at an
#: edge, and with fewer, noise would pass for one.
LEAST_FOR_OVERFLOW = 1024


class SubBandRows(NamedTuple):
    """One input's channels in rising order, ``(nrow, any)``, and what holds for each."""

    values: np.ndarray
    #: The powers of each row. The signal is 0 in a row without data.
    sky: Sky
    #: The factor on each row that `.block.Block` calls its weight.
    weight: np.ndarray
    #: The power of a weighted value for an S of 1.
    unit: float
    #: Whether the noise is too low to hide what comes from beyond the next channel.
    quiet: bool
    #: Whether some of the rows hold bursts, which are not in ``sky``.
    bursts: bool = False
    #: The recorded spectra in which the rows are not zero, if that is only part of them.
    duration: float = np.inf


def room_for(nrow: int, length: int, scratch: Scratch) -> np.ndarray:
    """Return rows for this many spectra. They are an odd number of cache lines apart."""
    return scratch.array("rows", (nrow, 8 * (length // 8 + 2 | 1)), np.complex64)


def transformed(
    rows: SubBandRows, window: np.ndarray, count: int, scratch: Scratch
) -> np.ndarray:
    """Return ``count`` weighted spectra of each row, for a window ``(ntap, length)``.

    The result, ``(nrow, count, length)``, takes the place of the rows.
    """
    nrow = len(rows.values)
    length = window.shape[1]
    out = rows.values.reshape(-1)[: nrow * count * length].reshape(nrow, count, length)
    scale = (abs(rows.weight) * rows.sky.clipping_gain).astype(np.float32)
    # A sign costs nothing here, but any other phase takes a pass of its own.
    turned = rows.weight.imag != 0
    scale[~turned] *= np.sign(rows.weight.real[~turned])
    pairs = scratch.array("window", (len(window), 2 * length), np.float32)
    pairs[:, ::2] = pairs[:, 1::2] = window
    batch = tile_rows(out[0].nbytes // 2)
    for lo in range(0, nrow, batch):
        some = slice(lo, lo + batch)
        sums = scratch.array("sums", (out[some].size + 8,), np.complex64)[:-8]
        sums = sums.reshape(out[some].shape)
        parts = rows.values[some].view(np.float32)
        kernels.window_rows(parts, scale[some], pairs, sums.view(np.float32))
        if turned[some].any():
            phase = np.where(turned[some], np.angle(rows.weight[some]), 0)
            sums *= np.exp(1j * phase).astype(np.complex64)[:, None, None]
        fft(sums, -1, scratch, out[some])
    return out


def solve(
    bank: Bank,
    rows: SubBandRows,
    window: np.ndarray,
    y: np.ndarray,
    gain: float,
    out: np.ndarray,
    first: int,
    scratch: Scratch,
) -> None:
    """Fill ``out``, ``(count, n)``, with the fine spectra from bin ``first`` of the first row.

    Parameters
    ----------
    bank : Bank
        The recording's.
    window : ndarray, shape (ntap, length)
        The fine bank's.
    y : complex64 ndarray, shape (nrow, count, length)
        What `transformed` gave for these rows and that window.
    gain : float
        A tone of unit amplitude on a bin gives this times the sum of the window.
    """
    sky = rows.sky
    (nrow, _, length) = y.shape
    used = np.append(sky.signal > 0, False)
    # The sky in a channel without data is taken to be like its neighbours'.
    logs = np.log(sky.signal[used[:-1]])
    signal = np.exp(np.interp(np.arange(nrow + 1), np.flatnonzero(used), logs))
    noise = np.append(sky.noise, 0) * used
    boost = np.minimum(noise, signal * np.append(sky.phis, 0) ** 2)
    expected = rows.unit * np.square(window).sum(dtype=float)
    # An overflow is noise to the neighbours, but the channel itself keeps that power.
    own = np.zeros(nrow + 1)
    if rows.duration >= LEAST_FOR_OVERFLOW:
        own = np.minimum(_unshared(bank, y, signal * used) / expected, signal)
    threshold = np.full(nrow + 1, kernels.THRESHOLD * expected)
    values = used, signal, noise + own + ~used, boost + own, threshold
    prior = kernels.Prior._make(
        [*np.array(values, np.float32), np.float32(gain), np.float32(expected)]
    )
    work = scratch.array("across", (nrow + 1, kernels.STRIPS, 2, 2, LANES), np.float32)
    lines = np.empty((kernels.MOST_LINES, LANES, 3), np.float32)
    parts = y.view(np.float32)
    gains, farther = _gains(bank, length, rows.quiet)
    if rows.quiet:
        _confine(y, farther)
    for m, spectrum in enumerate(out):
        if rows.bursts:
            usual = expected * (signal + noise)[:-1]
            prior.threshold[:-1] = threshold[:-1] * _raised(y[:, m], usual)
        kernels.solve_across(
            parts, m, gains, prior, work, lines, spectrum.view(np.float32), first
        )


def _raised(y: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return the factor by which bursts raise the fine spectrum between each row and the next.

    A burst fills all of a channel's fine frequencies, which must not pass for so many lines.
    ``y`` is ``(nrow, length)``, and ``usual``, ``(nrow,)``, is the power expected of it.
    """
    some = abs(y[:, :: max(y.shape[1] // BURST_BINS, 1)]) ** 2
    factor = np.maximum(np.median(some, 1) / np.log(2) / usual, 1)
    return np.maximum(factor, np.append(factor[1:], 1))


def _unshared(bank: Bank, y: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Return the power in each bright row that cannot have come from the sky.

    What a channel hears near its edges, its neighbours hear too. If they do not, it has
    overflowed or been spoilt in some other way, and has that much noise.
    """
    length = y.shape[2]
    out = np.zeros(len(signal))
    alive = signal > 0
    if signal.max() <= SUSPECT_POWER * signal[alive].min():
        return out
    bright = (signal > SUSPECT_POWER * running_median(signal, alive))[1:-1]
    bright &= alive[:-2] & alive[2:]
    if not bright.any():
        return out
    # They are spread out, since adjacent ones are alike if the power lasts only a while.
    half = round(EDGE_WIDTH * length)
    edge = length // 2 + np.arange(-half, half + 1, max(half // 64, 1))
    low, high = abs(channel_gains(bank.taps, 1, edge / length)) ** 2
    for k in 1 + np.flatnonzero(bright):
        below, own, above = abs(y[k - 1 : k + 2, :, edge].astype(complex)) ** 2
        shared = (below * low / high + above * high / low).mean()
        out[k] = max(np.median(own) / np.log(2) - 3 * shared, 0)
    return out


def _confine(y: np.ndarray, farther: np.ndarray) -> None:
    """Take from each row the shares of its neighbours that cancel what it hears from afar."""
    before = np.zeros_like(y[0])
    for k, row in enumerate(y):
        stray = farther[0] * before
        if k + 1 < len(y):
            stray += farther[1] * y[k + 1]
        before[...] = row
        row -= stray


@lru_cache(maxsize=16)
def _gains(bank: Bank, length: int, confined: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the table of `.kernels.solve_across`, and if ``confined``, that of `_confine`."""
    nu = np.arange(-(-length // LANES) * LANES) / length
    out = aligned((len(nu) // LANES, 3, 2, LANES), np.float32)
    farther = np.zeros((2, len(nu) * confined), np.complex64)
    for lo in range(0, len(nu), GAINS_AT_A_TIME):
        part = nu[lo : lo + GAINS_AT_A_TIME]
        gains = channel_gains(bank.taps, 1 + confined, np.append(part, nu[-1]))[:, :-1]
        if confined:
            far = gains[::3]
            near = gains[1:3]
            shares = far * near.conj() / (abs(near) ** 2 + 0.01)
            farther[:, lo : lo + GAINS_AT_A_TIME] = shares
            gains = near - shares * near[::-1]
        table = np.vstack([gains, np.where(part < 0.5, 1, 1j)])
        strips = table.reshape(3, -1, LANES).swapaxes(0, 1)[..., SPLIT]
        out[lo // LANES :][: len(strips)] = in_rows(strips)
    return out, farther[:, :length]
