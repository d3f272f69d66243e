"""VDIF that DiFX and SFXC accept: real samples, one band and input per thread."""

import re
from datetime import datetime
from fractions import Fraction

import numpy as np
from baseband.base import encoding
from numpy.typing import ArrayLike

from ...bank.quantizer import pack
from ...support import clock
from ...support.arguments import choice, whole
from ..description import Description
from ..encoder import Chunk, Encoder, Take, Tally, as_scale, robust_sigma, typical_rows
from .layout import HEADER_BYTES, epoch_start, put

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

    takes = "bands"
    labelled = False
    holes = "those frames are flagged invalid"

    def __init__(
        self,
        given: Description,
        *,
        bps: int = 2,
        samples_per_frame: int | None = None,
        station: str | int = 0,
        scale: ArrayLike | None = None,
    ) -> None:
        super().__init__(given)
        self.bps = choice("bps", bps, LEVELS)
        if bps == 4:
            self.tolerated = 0.03
        self.station = _station(station)
        self.nthread = given.width * given.ninput
        if self.nthread > 1024:
            raise ValueError(
                f"That makes {self.nthread} threads, and VDIF allows 1024."
            )
        rate, duration = int(given.rate), given.length / given.rate
        self.per_record = _frame_length(rate, bps, duration, samples_per_frame)
        self.frame_rate = rate // self.per_record
        self.frame_bytes = HEADER_BYTES + self.per_record * bps // 8
        self.record_bytes = self.nthread * self.frame_bytes
        # Frames lie on a grid that begins at each whole second.
        self.skip = int(-given.start * rate % self.per_record)
        self.epoch = _epoch(given.start)
        if scale is not None:
            self.scale = as_scale(scale, (self.nthread,))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.written.length, self.nthread

    def prepare(self, take: Take) -> None:
        # Correlators need the first frames to be valid.
        while self._invalid(take(*self.samples(0, 1))).any():
            self.skip += self.per_record
            if not self.count:
                raise ValueError(
                    f"{self.given.name}: every frame would hold missing data. Choose other "
                    "bands or inputs, or a smaller samples_per_frame."
                )
        if self.scale is None:
            rows = typical_rows(take, self.given.length, 16 * self.given.sample_bytes)
            sigma = robust_sigma(rows).T.ravel()
            self.scale = (LEVELS[self.bps][0] / np.where(sigma > 0, sigma, 1)).astype(
                "f4"
            )

    def _by_thread(self, samples: np.ndarray) -> np.ndarray:
        """Rearrange ``(time, input, band)`` as ``(thread, frame, sample)``."""
        return samples.T.reshape(self.nthread, -1, self.per_record)

    def _invalid(self, chunk: Chunk) -> np.ndarray:
        """Say which frames to flag, as ``(thread, frame)``."""
        invalid = np.isnan(self._by_thread(chunk.samples).sum(2))
        if chunk.lost is not None:
            worst = chunk.lost.T.reshape(self.given.ninput, -1, self.per_record).max(2)
            invalid |= np.tile(worst > TOLERATED_LOSS, (self.given.width, 1))
        return invalid

    def _headers(self, first: int, invalid: np.ndarray) -> np.ndarray:
        """Return the headers of the frame sets from ``first`` on, ``(frame, thread, 8)``."""
        since = self.written.start - epoch_start(self.epoch)
        frames = int(since * self.frame_rate) + first + np.arange(invalid.shape[1])
        seconds, number = np.divmod(frames[:, None], self.frame_rate)
        headers = np.zeros((len(frames), self.nthread, 8), "<u4")
        put(
            headers, invalid=invalid.T, seconds=seconds, epoch=self.epoch, number=number
        )
        put(
            headers, version=1, length=self.frame_bytes // 8, bits_less_one=self.bps - 1
        )
        put(headers, thread=np.arange(self.nthread), station=self.station)
        width = int(self.given.rate) // 2
        if width % 1000 == 0 and width < 2**23 * 1000:
            megahertz = width % 10**6 == 0
            put(headers, edv=1, sync=0xACABFEED, in_megahertz=megahertz)
            put(headers, bandwidth=width // (10**6 if megahertz else 1000))
        return headers

    def encode(self, first: int, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        _, per_unit, zero = LEVELS[self.bps]
        invalid, top = self._invalid(chunk), 2**self.bps
        factor = np.asarray(self.scale) * np.float32(per_unit)
        codes = self._by_thread(chunk.samples) * factor[:, None, None]
        codes[invalid] = 0
        codes += np.float32(zero)
        clipped = np.count_nonzero((codes < 0) | (codes > top)) if self.bps > 2 else 0
        packed = pack(codes.clip(0, top - 1, out=codes).astype(np.uint8, "C"), self.bps)
        headers = self._headers(first, invalid).view(np.uint8)
        frames = np.concatenate([headers, packed.swapaxes(0, 1)], axis=2)
        return frames, Tally(codes.size, int(clipped), int(invalid.any(0).sum()))


def _epoch(start: Fraction) -> int:
    """Return the reference epoch, in half years since 2000, of an instant."""
    day = datetime.fromisoformat(clock.to_civil(start)[0][:10])
    if day.year < 2000:
        raise ValueError(f"The data are from {day.year}, and VDIF begins in 2000.")
    return min(2 * (day.year - 2000) + (day.month > 6), 63)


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


def _station(station: str | int) -> int:
    if isinstance(station, str) and re.fullmatch("[A-Za-z][A-Za-z0-9]", station):
        return int.from_bytes(station.encode(), "big")
    if isinstance(station, int) and 0 <= station < 0x3000:
        return station
    raise ValueError(
        f"station is {station!r}; it must be two letters, or a number below 12288."
    )
