"""VDIF that DiFX and SFXC accept: real samples, one band and input per thread."""

import math
import re
from datetime import datetime
from fractions import Fraction
from typing import Any

import numpy as np
from baseband.base import encoding

from .. import clock
from ..arguments import choice, whole
from ..core.quantizer import pack
from ..streams.band import edges
from ..streams.base import Stream
from ..streams.resample import Resampled
from .cards import require_sky
from .encoder import Encoder, Tally, as_scale, robust_sigma

__all__ = ["VDIFEncoder"]

LARGEST_PAYLOAD = 5000
#: A frame is invalid if a spectrum under it lacks more than this share of the band.
TOLERATED_LOSS = 0.1
#: By bits, baseband's levels: the rms that they suit, codes per unit, and zero's code.
LEVELS = {
    1: (1, 1, 1),
    2: (encoding.TWO_BIT_1_SIGMA, 1 / encoding.TWO_BIT_1_SIGMA, 2),
    4: (1, encoding.FOUR_BIT_1_SIGMA, 8.5),
    8: (1, encoding.EIGHT_BIT_1_SIGMA, 128),
}


class VDIFEncoder(Encoder):
    """Sets of frames. Thread ``b·ninput + i`` holds input i of band b."""

    holes = "those frames are flagged invalid"

    def __init__(
        self,
        stream: Stream,
        first: int,
        last: int,
        *,
        bands: Any = None,
        bps: int = 2,
        sideband: int = 1,
        samples_per_frame: int | None = None,
        station: str | int = 0,
        scale: Any = None,
    ) -> None:
        super().__init__(stream, first, last)
        if stream._channelized:
            raise ValueError(
                f"{stream.name}: VDIF is written from a timestream, and this is channelized. "
                "Pass the inverted stream, with bands=[(low, high), ...]."
            )
        self.bps, self.bands = choice("bps", bps, LEVELS), _bands(stream, bands)
        self.tolerated = 0.03 if bps == 4 else self.tolerated
        self.nthread = len(self.bands) * stream._ninput
        if self.nthread > 1024:
            raise ValueError(
                f"That makes {self.nthread} threads, and VDIF allows 1024."
            )
        begin, end = self.start, self.start + self.shape[0] / self.rate
        width = self.bands[0][1] - self.bands[0][0]
        self.rate = Fraction(2 * width)
        self.per_record = size = _frame_length(
            2 * width, bps, end - begin, samples_per_frame
        )
        self.frame_rate, self.record_bytes = (
            2 * width // size,
            self.nthread * (32 + size * bps // 8),
        )

        #: The first frame, counted from the epoch of instants.
        self.frame0 = math.ceil(begin * self.frame_rate)
        self.count = max(math.floor(end * self.frame_rate) - self.frame0, 0)
        grid = (Fraction(self.frame0, self.frame_rate), self.count * size)
        choice("sideband", sideband, (1, -1))
        self.parts = [
            Resampled(stream._covering(*b), *b, sideband, *grid) for b in self.bands
        ]
        # Correlators need the first frames to be valid.
        self.skip = 0
        while self.skip < self.count and self._frames(0, 1)[1].any():
            self.skip += 1
        if self.count and self.skip == self.count:
            raise ValueError(
                f"{stream.name}: every frame would hold missing data. Choose other bands or "
                "inputs, or a smaller samples_per_frame."
            )
        self.count, self.frame0 = self.count - self.skip, self.frame0 + self.skip
        self.start = Fraction(self.frame0, self.frame_rate)
        self.shape = (self.count * size, self.nthread)
        part = self.parts[0]
        self.batch = max(
            1, min(int(part.ih._block / part._ratio), 2**22 // self.nthread) // size
        )
        self._words = self._fixed_words(width, station)
        if scale is not None:
            self.scale = as_scale(scale, (self.nthread,))
        elif self.count:
            rows = self._probe(self._valid, self.count, 64 * size * self.nthread)
            sigma = robust_sigma(rows.swapaxes(1, 2).reshape(-1, self.nthread))
            self.scale = (LEVELS[bps][0] / np.where(sigma > 0, sigma, 1)).astype("f4")

    def _fixed_words(self, width: int, station: Any) -> np.ndarray:
        """Return the headers of a frame set, with the epoch's instant taken off."""
        moment = datetime.fromisoformat(clock.to_civil(self.start)[0][:10])
        epoch = min(2 * (moment.year - 2000) + (moment.month > 6), 63)
        if epoch < 0:
            raise ValueError(
                f"The data are from {moment.year}, and VDIF begins in 2000."
            )
        self._epoch = int(
            clock.from_civil(datetime(2000 + epoch // 2, 1 + epoch % 2 * 6, 1))
        )
        words = np.zeros((self.nthread, 8), "<u4")
        words[:, 1], words[:, 2] = (
            epoch << 24,
            1 << 29 | self.record_bytes // self.nthread // 8,
        )
        words[:, 3] = (
            (self.bps - 1) << 26 | np.arange(self.nthread) << 16 | _station(station)
        )
        if width % 1000 == 0 and width < 2**23 * 1000:  # EDV 1 gives the bandwidth.
            field = width // 1000 if width % 10**6 else 1 << 23 | width // 10**6
            words[:, 4], words[:, 5] = 1 << 24 | field, 0xACABFEED
        return words

    def _frames(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """Return samples, ``(frame, thread, sample)``, and which frames are invalid."""
        size = self.per_record
        start, stop = (first + self.skip) * size, (last + self.skip) * size
        samples = np.empty((last - first, self.nthread, size), np.float32)
        loss = np.zeros(samples.shape[:2])
        for part, data, lost in zip(
            self.parts,
            *(np.split(a, len(self.parts), 1) for a in (samples, loss)),
            strict=True,
        ):
            data[...] = (
                part._take(start, stop).reshape(len(data), size, -1).swapaxes(1, 2)
            )
            part._check(start, stop, warn=False)
            if part.worst_loss(start, stop).any():
                lost[...] = [
                    part.worst_loss(t, t + size) for t in range(start, stop, size)
                ]
        invalid = (loss > TOLERATED_LOSS) | np.isnan(samples.sum(2))
        samples[invalid] = 0
        return samples, invalid

    def _valid(self, first: int, last: int) -> np.ndarray:
        return self._frames(first, last)[0]

    def encode(self, first: int, last: int) -> tuple[np.ndarray, Tally]:
        (samples, invalid), top = self._frames(first, last), 2**self.bps
        _, per_unit, zero = LEVELS[self.bps]
        samples *= np.asarray(self.scale)[:, None] * np.float32(per_unit)
        samples += np.float32(zero)
        clipped = (
            np.count_nonzero((samples < 0) | (samples > top)) if self.bps > 2 else 0
        )
        packed = pack(samples.clip(0, top - 1, out=samples).astype(np.uint8), self.bps)
        second, number = np.divmod(
            self.frame0 + np.arange(first, last), self.frame_rate
        )
        words = np.tile(self._words, (last - first, 1, 1))
        words[..., 0] = (second - self._epoch)[:, None] + invalid * 2**31
        words[..., 1] += number.astype("u4")[:, None]
        frames = np.concatenate([words.view(np.uint8), packed], axis=2)
        return frames, Tally(samples.size, int(clipped), int(invalid.any(1).sum()))


def _bands(stream: Stream, bands: Any) -> list[tuple[int, int]]:
    """Return the bands in whole Hz; by default, what was recorded, in round numbers."""
    lowest, highest = stream._recorded()
    if bands is None:
        unit = (
            10**6
            if highest - lowest >= 4e6
            else 4000
            if highest - lowest >= 16e3
            else 32
        )
        found = [(math.ceil(lowest / unit) * unit, math.floor(highest / unit) * unit)]
    else:
        require_sky(stream, "bands")
        if len(bands) and getattr(bands[0], "isscalar", False):  # A single pair.
            bands = [bands]
        found = [edges(band, "each of bands") for band in bands]  # type: ignore[misc]
    for low, high in found:
        if not lowest - 1 < low < high < highest + 1 or any(
            abs(edge - round(edge)) > 1e-3 for edge in (low, high)
        ):
            raise ValueError(
                f"{stream.name}: the band from {low / 1e6} to {high / 1e6} MHz must have edges "
                f"on whole Hz, within the recorded {lowest / 1e6} to {highest / 1e6} MHz."
            )
    widths = sorted({round(high - low) / 1e6 for low, high in found})
    if len(widths) != 1:
        raise ValueError(
            f"The bands have widths {widths} MHz; a VDIF file needs one width."
        )
    return [(round(low), round(high)) for low, high in found]


def _frame_length(rate: int, bps: int, duration: Fraction, wanted: int | None) -> int:
    """Return a frame of whole 8-byte words, of which a second holds a whole number."""
    word = 64 // bps
    legal = [
        n
        for n in range(word, 32768 * 8 // bps + 1, word)
        if rate % n == 0 < rate // n < 2**24
    ]
    if not legal:
        raise ValueError(
            f"No VDIF frame fits {rate} samples a second at {bps} bits. The band's width "
            f"must be a multiple of {word // 2} Hz; whole MHz suit every correlator."
        )
    if wanted is not None:
        if whole("samples_per_frame", wanted) not in legal:
            near = sorted(sorted(legal, key=lambda n: abs(n - wanted))[:3])
            raise ValueError(
                f"samples_per_frame is {wanted}, which is not a whole number of 8-byte words "
                f"that divides {rate} samples a second. The nearest that work are {near}."
            )
        return int(wanted)

    def merit(n: int) -> tuple:
        # Short data get short frames, so that trimming takes little of them.
        if n * bps > 8 * LARGEST_PAYLOAD or 16 * n > duration * rate:
            return False, False, -n
        return True, n * 10**9 % rate == 0, n

    return max(legal, key=merit)


def _station(station: Any) -> int:
    if isinstance(station, str) and re.fullmatch("[A-Za-z][A-Za-z0-9]", station):
        return int.from_bytes(station.encode(), "big")
    if isinstance(station, int) and 0 <= station < 0x3000:
        return station
    raise ValueError(
        f"station is {station!r}; it must be two letters, or a number below 12288."
    )
