"""The spectrum-aware inverse of a sub-band, which gives its fine spectra and no timestream.

It solves what `.coloured` does, but a bin that holds far more than its channel's power
leads one to expect is freed from that expectation. So a narrow line leaves no ghosts.

The solve moves up the band a group of rows at a time, so that each row stays in the cache from
its FFT until its sky is used. A group is solved with a *skirt* of rows on either side. Near the
edge of a recorded channel the skirt is wide, and at most fine frequencies it is a few rows.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..kernels.fine_bank import fine_spectra
from ..kernels.kalman import STRIPS, Prior, Target, Work
from ..kernels.scratch import Scratch, aligned
from ..kernels.simd.planar import LANES, SPLIT, in_rows
from ..kernels.sub_band import solve_across
from .block import Bank
from .coloured import Sky, channel_gains
from .sky import running_median

#: A bin holds a line if it has this many times the power that is expected of it.
LINE_THRESHOLD = 20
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
#: A skirt's channels times φ. An end's error has then fallen to exp(−4·1.6), or 0.2%.
SKIRT_TIMES_PHI = 1.6
#: The fewest channels in a skirt, which the bandpass's median needs, and the most, at which an
#: end's error is about 0.1% for the best 8-bit data, and under 0.8% at any φ.
SKIRT_LIMITS = 8, 128
#: Away from the edges, a skirt ends where the error from its end has fallen to this.
END_ERROR = 1e-4
#: The bytes in a group of rows, which the last cache should hold twice over for each thread, and
#: the fewest rows, below which their skirts would cost more than that saves. For speed only.
GROUP_BYTES, LEAST_GROUP = 1 << 22, 64
#: Rows that are transformed beyond a skirt, since `FineSolver._inspect` needs neighbours.
ROWS_AHEAD = 3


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
    #: The rows on either side that the sky in one depends on; see `skirt_for`.
    skirt: int
    #: Whether some of the rows hold bursts, which are not in ``sky``.
    bursts: bool = False
    #: The recorded spectra in which the rows are not zero, if that is only part of them.
    duration: float = np.inf


def skirt_for(phi: float) -> int:
    """Return the number of channels in a skirt, for data with this φ.

    The error from a sub-band's end dies away most slowly at the edges of recorded channels,
    where it falls by a factor of about exp(−4φ) in each channel.
    """
    return int(np.clip(SKIRT_TIMES_PHI / max(phi, 1e-3), *SKIRT_LIMITS))


def group_rows(nrow: int, skirt: int, values: int) -> int:
    """Return how many of a sub-band's rows, of so many ``values``, are solved at a time."""
    group = max(GROUP_BYTES // (8 * values), LEAST_GROUP)
    return group if group + 2 * skirt < nrow else nrow


def room_for(
    nrow: int, length: int, skirt: int, scratch: Scratch
) -> tuple[np.ndarray, np.ndarray]:
    """Return rows for ``length`` spectra, and flat room for one fine spectrum of that length.

    The rows are an odd number of cache lines apart. The room overlaps them, and lags by a
    skirt, so that `FineSolver` overwrites only rows that it has done with.
    """
    pitch = 8 * (length // 8 + 2 | 1)
    lag = skirt * length * (group_rows(nrow, skirt, length) < nrow)
    start = lag + -lag % 8
    memory = scratch.array("rows", (start + nrow * pitch,), np.complex64)
    return memory[start:].reshape(nrow, pitch), memory[start - lag :][: nrow * length]


class FineSolver:
    """Transforms ``rows`` along time, in their own place, and solves across them for the sky.

    Parameters
    ----------
    bank : Bank
        The recording's.
    window : ndarray, shape (ntap, length)
        The fine bank's.
    count : int
        The number of fine spectra, which are ``length`` recorded ones apart.
    gain : float
        A tone of unit amplitude on a bin gives this times the sum of the window.
    """

    def __init__(
        self,
        bank: Bank,
        rows: SubBandRows,
        window: np.ndarray,
        count: int,
        gain: float,
        scratch: Scratch,
    ) -> None:
        self.bank = bank
        self.rows = rows
        self.scratch = scratch
        nrow = len(rows.values)
        length = window.shape[1]
        flat = rows.values.reshape(-1)[: nrow * count * length]
        #: The weighted spectra of the rows before ``_top``, ``(nrow, count, length)``.
        self._y = flat.reshape(nrow, count, length)
        self._top = 0
        pairs = scratch.array("window", (len(window), 2 * length), np.float32)
        pairs[:, ::2] = pairs[:, 1::2] = window
        self._pairs = pairs
        self._weights = (rows.weight * rows.sky.clipping_gain).astype(np.complex64)
        self._gains, self._farther, skirts = _gains(bank, length, rows.quiet)
        self._skirts = np.minimum(skirts, rows.skirt)
        self._prior = _prior(rows, np.square(window).sum(dtype=float), gain)
        self._suspects = _suspects(rows)
        #: What `_raised` gives for each fine spectrum and row.
        self._raised = np.ones((count, nrow + 1), np.float32)
        #: The last row that `_confine` changed, as it was before.
        self._before = np.zeros((count, length * rows.quiet), np.complex64)

    def groups(self, start: int, stop: int) -> list[range]:
        """Divide the rows that hold the fine bins ``start`` to ``stop`` into groups."""
        nrow, count, length = self._y.shape
        wanted = range(max(start // length, 0), min(-(-stop // length), nrow))
        size = group_rows(nrow, self.rows.skirt, count * length)
        return [wanted[lo : lo + size] for lo in range(0, len(wanted), size)]

    def solve(self, group: range, out: np.ndarray, first: int) -> None:
        """Put a group's sky in ``out``, ``(count, n)``, which begins at fine bin ``first``.

        Groups must come in rising order. Bins count from the start of the first row.
        """
        skirt = self.rows.skirt
        self._transform(max(group.start - skirt, 0), group.stop + skirt + ROWS_AHEAD)
        work = Work.of(len(group) + 2 * skirt, self.scratch)
        prior = self._prior
        # A row's sky lies between its channel and the next.
        raised = self._raised
        if self.rows.bursts:
            raised = np.maximum(raised, np.roll(raised, -1, 1))
        apart = out.strides[0] // 4 * (len(out) > 1)
        size = (len(out) - 1) * apart + 2 * out.shape[1]
        flat = as_strided(out[0].view(np.float32), (size,), (4,))
        target = Target(flat, self._y.shape[2], first, group.start, group.stop)
        tables = self._gains, self._skirts, prior, prior.threshold * raised
        solve_across(self._y.view(np.float32), *tables, target, apart, work)

    def solved(self, first: int, count: int) -> np.ndarray:
        """Return ``count`` fine bins from ``first`` on, of each spectrum, in the work space."""
        out = self.scratch.array(
            "fine spectra", (self._y.shape[1], count), np.complex64
        )
        for group in self.groups(first, first + count):
            self.solve(group, out, first)
        return out

    def _transform(self, start: int, stop: int) -> None:
        """Weight, window and transform those of these rows that have not been."""
        y = self._y
        new = range(max(start, self._top), min(stop, len(y)))
        if not new:
            return
        some = slice(new.start, new.stop)
        values = self.rows.values[some]
        fine_spectra(values, self._weights[some], self._pairs, self.scratch, y[some])
        self._top = new.stop
        self._inspect(start, new)

    def _inspect(self, start: int, new: range) -> None:
        """Allow for overflows, far leakage and bursts, now that ``new`` rows are transformed.

        The first two each need the row above as it was, and so lag by one more. No row below
        ``start`` is needed.
        """
        y = self._y
        prior = self._prior
        lo = max(new.start - 1, start + 1)
        for k in lo + np.flatnonzero(self._suspects[lo : new.stop - 1]):
            # An overflow is noise to the neighbours, but the channel itself keeps that power.
            unshared = _unshared(self.bank, y[k - 1 : k + 2]) / prior.unit
            prior.noise[k] += min(unshared, prior.signal[k])
            prior.boost[k] += min(unshared, prior.signal[k])
        done = slice(max(new.start - 2, start), new.stop - 2 * (new.stop < len(y)))
        if self.rows.quiet:
            _confine(y, done, self._farther, self._before)
        if self.rows.bursts:
            usual = prior.unit * (prior.signal[done] + self.rows.sky.noise[done])
            self._raised[:, done] = _raised(y[done], usual)


def _prior(rows: SubBandRows, squares: float, gain: float) -> Prior:
    """Return what the compiled solve needs, for a window with this sum of ``squares``."""
    sky = rows.sky
    used = np.append(sky.signal > 0, False)
    # The sky in a channel without data is taken to be like its neighbours'.
    logs = np.log(sky.signal[used[:-1]])
    signal = np.exp(np.interp(np.arange(len(used)), np.flatnonzero(used), logs))
    noise = np.append(sky.noise, 0) * used
    boost = np.minimum(noise, signal * np.append(sky.phis, 0) ** 2)
    expected = rows.unit * squares
    threshold = np.full(len(used), LINE_THRESHOLD * expected)
    values = np.array([used, signal, noise + ~used, boost, threshold], np.float32)
    return Prior._make([*values, np.float32(gain), np.float32(expected)])


def _raised(y: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return the factor by which bursts raise each fine spectrum of each row, ``(count, nrow)``.

    A burst fills all of a channel's fine frequencies, which must not pass for so many lines.
    ``y`` is ``(nrow, count, length)``, and ``usual``, ``(nrow,)``, is the power expected of it.
    """
    some = np.sort(abs(y[..., :: max(y.shape[2] // BURST_BINS, 1)]) ** 2)
    count = some.shape[2]  # numpy's own median is several times slower than a sort.
    median = (some[..., (count - 1) // 2] + some[..., count // 2]) / 2
    return np.maximum(median.T / np.log(2) / usual, 1)


def _suspects(rows: SubBandRows) -> np.ndarray:
    """Say which rows are bright enough to be checked for an overflow, ``(nrow,)``."""
    signal = rows.sky.signal
    alive = signal > 0
    dim = signal.max() <= SUSPECT_POWER * signal[alive].min()
    if dim or rows.duration < LEAST_FOR_OVERFLOW:
        return np.zeros(len(signal), bool)
    bright = signal > SUSPECT_POWER * running_median(signal, alive)
    return bright & np.pad(alive[:-2] & alive[2:], 1)


def _unshared(bank: Bank, y: np.ndarray) -> float:
    """Return the power in the middle one of three rows that cannot have come from the sky.

    What a channel hears near its edges, its neighbours hear too. If they do not, it has
    overflowed or been spoilt in some other way, and has that much noise.
    """
    edge, ratio = _edge(bank, y.shape[2])
    below, own, above = abs(y[:, :, edge].astype(complex)) ** 2
    shared = (below * ratio + above / ratio).mean()
    return max(np.median(own) / np.log(2) - 3 * shared, 0)


@lru_cache(maxsize=16)
def _edge(bank: Bank, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return fine bins near a channel's edge, and the upper channel's power over the lower's."""
    # They are spread out, since adjacent ones are alike if the power lasts only a while.
    half = round(EDGE_WIDTH * length)
    edge = length // 2 + np.arange(-half, half + 1, max(half // 64, 1))
    low, high = abs(channel_gains(bank.taps, 1, edge / length)) ** 2
    return edge, low / high


def _confine(
    y: np.ndarray, rows: slice, farther: np.ndarray, before: np.ndarray
) -> None:
    """Take from ``rows`` the shares of their neighbours that cancel what they hear from afar.

    ``before`` holds the row below them as it was, and is left so for the rows that follow.
    """
    for k in range(rows.start, rows.stop):
        stray = farther[0] * before
        if k + 1 < len(y):
            stray += farther[1] * y[k + 1]
        before[...] = y[k]
        y[k] -= stray


@lru_cache(maxsize=16)
def _gains(
    bank: Bank, length: int, confined: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the gains of `.solve_across`, the table of `_confine`, and the skirts.

    The table is empty unless ``confined``. The skirts are those that data without noise need.
    """
    nu = np.arange(-(-length // LANES) * LANES) / length
    out = aligned((len(nu) // LANES, 4, 2, LANES), np.float32)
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
        low, high = gains
        phase = np.exp(-1j * np.angle(high))
        sides = np.where(part < 0.5, 1, 1j)
        table = np.array([low * phase, abs(high) + 1j * abs(low) ** 2, phase, sides])
        strips = table.reshape(4, -1, LANES).swapaxes(0, 1)[..., SPLIT]
        out[lo // LANES :][: len(strips)] = in_rows(strips)
    # From row to row an error falls by the weaker gain over the stronger, or faster.
    sizes = np.stack([out[:, 1, 0], np.sqrt(out[:, 1, 1])], 1)
    ratio = (sizes.min(1) / sizes.max(1)).max(1)
    ratio = np.maximum.reduceat(ratio, np.arange(0, len(ratio), STRIPS))
    skirts = np.log(END_ERROR) / np.log(ratio.clip(END_ERROR, 1 - END_ERROR))
    # A skirt's outer row is left out, and a line in the next may be put in the wrong place.
    return out, farther[:, :length], np.ceil(skirts).astype(int) + 2
