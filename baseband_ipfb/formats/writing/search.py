"""Base of the encoders that hold detected power for pulsar and burst searches."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...recording.chunk import Chunk
from ...recording.description import Description
from ...support.arguments import choice
from ...support.statistics import column_median
from .encoder import (
    POWER_HOLES,
    Encoder,
    Take,
    Tally,
    as_scale,
    channel_order,
    robust_sigma,
    typical_rows,
)

#: By bits, the count of a power's median, and its scatter.
LEVELS = {8: (64, 16), 16: (512, 32)}
#: Noise clips now and then, but not in this share of a spectrum, nor in so many values.
WIDESPREAD, SEVERAL = 0.05, 5
#: Interference clips in this share of all spectra, and so many times more than most channels.
PERSISTENT, NARROW = 0.01, 10
#: Parts of the band in which clipping is counted.
PARTS = 1024


class SearchEncoder(Encoder):
    """Puts one, two or four products in order of falling frequency, and rounds them.

    Attributes
    ----------
    spacing : float
        Of the channels, in Hz.
    order : slice or ndarray
        Picks the channels in the file's order.
    zero : ndarray, shape (nproduct, nchan)
        The power that a count of zero stands for, in the stream's order.
    """

    takes = "power"
    sequential = True
    holes = POWER_HOLES

    def __init__(
        self,
        given: Description,
        format: str,
        bps: int,
        scale: ArrayLike | None,
        dtypes: dict[int, str],
    ) -> None:
        super().__init__(given)
        self.spacing = float(given.rate * given.averaged)
        self.frequency = given.require_sky(format)
        self.order = _as_they_lie(self.frequency, self.spacing) or channel_order(
            given, format, -1, self.spacing
        )
        self.bps = int(choice("bps", bps, dtypes))
        self.dtype = np.dtype(dtypes[self.bps])
        self.zero = np.zeros((given.ninput, given.width), np.float32)
        if scale is not None:
            self.scale = as_scale(scale, given.sample_shape)

    @property
    def sky(self) -> np.ndarray:
        """The channels' frequencies in MHz, in the file's order."""
        return self.frequency[self.order] / 1e6

    def prepare(self, take: Take) -> None:
        """Choose one zero and one scale for each channel and product of the whole file."""
        if self.bps == 32:
            return
        given = self.given
        row_bytes = 16 * given.width * given.averaged
        least = max(16, 128 // given.averaged)
        rows = typical_rows(take, self.written.length, row_bytes, least)
        median = column_median(np.where(rows != 0, rows, np.nan))
        sigma = robust_sigma(np.where(rows != 0, rows - median, 0))
        # Few rows may show less scatter than two polarizations of noise must have.
        sigma = np.maximum(sigma, 0.9 * median / np.sqrt(2 * given.averaged))
        sigma[sigma <= 0] = np.median(sigma[sigma > 0]) if sigma.any() else 1
        self.top = np.iinfo(self.dtype).max
        usual, scatter = LEVELS[self.bps]
        self.usual = np.full((given.ninput, 1), usual, np.float32)
        if given.ninput == 4:  # Q, U and V take either sign, and keep the unit of I.
            self.usual[1:] = (self.top + 1) // 2
            sigma[1:] = sigma[0]
        if self.scale is None:
            scale = scatter / sigma
            self.scale = scale.astype(np.float32).reshape(given.sample_shape)
        self.zero = (median - self.usual * self.step).astype(np.float32)
        self.level = median[:1] if given.ninput == 4 else median
        # Narrow interference changes slowly, so a mean holds few independent values of it.
        independent = np.clip((self.level / sigma) ** 2, 1, given.averaged)
        self.reach = _reach_of_noise(independent) * sigma * self.scale

    @property
    def step(self) -> np.ndarray:
        """The power that one count stands for, ``(nproduct, nchan)``."""
        scale = np.float32(1) if self.scale is None else self.scale
        return np.broadcast_to(1 / scale, self.zero.shape)

    def counts(self, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        """Return the values to store, ``(n, nproduct, nchan)``."""
        values = chunk.samples
        if self.bps < 32:
            values = values - self.zero
            values *= self.scale
            np.rint(values, out=values)
        elif self.scale is not None:
            values = values * self.scale
        return self.stored(values, chunk)

    def stored(self, counts: np.ndarray, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        """Clip counts in place, and return them in the file's type and order."""
        tally = Tally(counts.size, missing=chunk.count_missing())
        if self.bps < 32 and (counts.min() < 0 or counts.max() > self.top):
            tally = tally._replace(**self._overflow(counts))
            counts.clip(0, self.top, out=counts)
        return counts.astype(self.dtype, copy=False)[..., self.order], tally

    def _overflow(self, counts: np.ndarray) -> dict[str, Any]:
        """Count the values that do not fit, and the spectra in which that is no noise."""
        places = np.flatnonzero((counts < 0) | (counts > self.top))
        time, product, channel = np.unravel_index(places, counts.shape)
        excursion = abs(counts[time, product, channel] - self.usual[product, 0])
        bright = excursion > self.reach[product, channel]
        many = max(WIDESPREAD * counts[0].size, SEVERAL)
        broad = np.flatnonzero(np.bincount(time) >= many)
        parts = min(PARTS, counts.shape[2])
        cells = time * parts + channel * parts // counts.shape[2]
        by_channel = [
            np.bincount(np.unique(each) % parts, minlength=parts)
            for each in (cells, cells[bright])
        ]
        return {
            "clipped": len(places),
            "saturated": len(np.union1d(time[bright], broad)),
            "by_channel": np.array(by_channel),
        }

    def saturated(self, tally: Tally) -> int:
        """Leave out what the few channels that clip all along can account for."""
        if not tally.saturated:
            return 0
        clipped, bright = tally.by_channel
        often = max(PERSISTENT * self.written.length, NARROW * np.median(clipped))
        steady = clipped > max(often, SEVERAL)
        if not steady.any():
            return tally.saturated
        return min(tally.saturated, int(bright[~steady].sum()))

    def cautions(self) -> list[str]:
        found = super().cautions()
        if self.given.labels.position is None:
            found.append(
                "it has no position, so times at the barycentre will be minutes out. Give "
                "coordinates."
            )
        return found


def _as_they_lie(frequency: np.ndarray, spacing: float) -> slice | None:
    """Return the slice in which frequency falls evenly, if any; it takes no memory."""
    order = slice(None, None, 1 if frequency[0] >= frequency[-1] else -1)
    falling, slab = frequency[order], 1 << 16
    for lo in range(0, len(falling), slab):
        if (abs(np.diff(falling[lo : lo + slab + 1]) / spacing + 1) > 1e-3).any():
            return None
    return order


def _reach_of_noise(averaged: np.ndarray) -> np.ndarray:
    """Return the excursion, in robust σ, that a mean of so many powers never makes.

    The mean of n exponential variates exceeds its own by ``√(2x) + x/√n`` standard
    deviations with a chance below ``exp(−x)``. The factor allows for a measured σ.
    """
    x = 24
    return 1.3 * (np.sqrt(2 * x) + x / np.sqrt(averaged))
