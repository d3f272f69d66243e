"""VDIF that DiFX and SFXC accept: real samples, one band and input per thread."""

import re
from datetime import datetime
from fractions import Fraction

import numpy as np
from baseband.base import encoding
from numpy.typing import ArrayLike

from ...bank.quantizer import pack
from ...recording.chunk import Chunk
from ...recording.description import Description
from ...support import clock
from ...support.arguments import choice, whole
from ..writing.encoder import Encoder, Take, Tally, as_scale, robust_sigma, typical_rows
from .difx import ThreadLayout
from .layout import HEADER_BYTES, epoch_start, put

#: A frame lasts at most 1/FRAME_RATE s, if its payload is then within these bytes.
FRAME_RATE, PAYLOADS = 1600, (500, 5000)
#: A frame is invalid if more than this share of the recorded values under it is lost.
TOLERATED_LOSS = 0.1
#: The share of noise beyond twice the two-bit threshold, if it is 2 dB too weak or strong.
WEAK, STRONG = 0.0118, 0.112
#: DiFX ignores the invalid bit of interleaved threads, but drops a frame of this word.
FILL_WORD = 0x11223344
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
    sequential = True
    labelled = False
    records_processing = False
    holes = "frames that lack over a tenth are flagged invalid"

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
        self.station, self.station_id = station, _station(station)
        self.nthread = given.width * given.ninput
        if self.nthread > 1024:
            raise ValueError(
                f"That makes {self.nthread} threads, and VDIF allows 1024."
            )
        rate = int(given.rate)
        usual = _frame_length(rate, bps, samples_per_frame)
        self.per_record = usual
        if samples_per_frame is None and given.length < usual + _wait(given, usual):
            self.per_record = _frame_length(rate, bps, None, given.length // 16)
        self.shortened = self.per_record != usual
        self.frame_rate = rate // self.per_record
        self.frame_bytes = HEADER_BYTES + self.per_record * bps // 8
        self.record_bytes = self.nthread * self.frame_bytes
        self.skip = _wait(given, self.per_record)
        self.epoch = _epoch(given.start)
        if scale is not None:
            self.scale = as_scale(scale, (self.nthread,))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.written.length, self.nthread

    @property
    def layout(self) -> ThreadLayout:
        """What a correlator must be told."""
        given = self.given
        width = int(given.rate) // 2
        lows = given.require_sky("VDIF").astype(int) - (
            width if given.sideband < 0 else 0
        )
        labels = None if given.polarization is None else given.polarization.tolist()
        if labels and given.labels.x_is_east:  # VEX goes by the IAU.
            labels = given.feeds
        return ThreadLayout(
            bands=tuple((low, low + width) for low in lows.tolist()),
            sideband=given.sideband,
            ninput=given.ninput,
            polarization=None if labels is None else tuple(map(str, labels)),
            basis=given.basis,
            bps=self.bps,
            samples_per_frame=self.per_record,
            station=self.station,
        )

    def cautions(self) -> list[str]:
        found = super().cautions() + self.layout.objections()
        if self.shortened:
            found.append(
                f"the data do not fill one usual frame, so frames have {self.frame_bytes} "
                "bytes. Pass samples_per_frame to keep one size for a whole experiment."
            )
        return found

    def prepare(self, take: Take) -> None:
        rows = typical_rows(take, self.given.length, 16 * self.given.sample_bytes)
        sigma = robust_sigma(rows).T.ravel()
        # Correlators need the first frames to be valid, but a dead thread never is.
        live = sigma > 0 if sigma.any() else slice(None)
        while self._invalid(take(*self.samples(0, 1)))[live].any():
            self.skip += self.per_record
            if not self.count:
                raise ValueError(
                    f"{self.given.name}: every frame would hold missing data. Choose other "
                    "bands or inputs, or a smaller samples_per_frame."
                )
        if self.scale is None:
            usual = LEVELS[self.bps][0]
            self.scale = (usual / np.where(sigma > 0, sigma, 1)).astype(np.float32)

    def _by_thread(self, samples: np.ndarray) -> np.ndarray:
        """Rearrange ``(time, input, band)`` as ``(thread, frame, sample)``."""
        return samples.T.reshape(self.nthread, -1, self.per_record)

    def _invalid(self, chunk: Chunk) -> np.ndarray:
        """Say which frames to flag, as ``(thread, frame)``."""
        return np.isnan(self._by_thread(chunk.samples).sum(2)) | self._too_lossy(chunk)

    def _too_lossy(self, chunk: Chunk) -> np.ndarray | bool:
        if chunk.lost is None:
            return False
        frames = chunk.lost.T.reshape(*chunk.lost.T.shape[:2], -1, self.per_record)
        shape = (self.given.width, self.given.ninput, frames.shape[2])
        share = np.broadcast_to(frames.mean(3, float), shape)
        return share.reshape(self.nthread, -1) > TOLERATED_LOSS + 1e-6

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
        put(headers, thread=np.arange(self.nthread), station=self.station_id)
        width = int(self.given.rate) // 2
        if width % 1000 == 0 and width < 2**23 * 1000:
            megahertz = width % 10**6 == 0
            put(headers, edv=1, sync=0xACABFEED, in_megahertz=megahertz)
            put(headers, bandwidth=width // (10**6 if megahertz else 1000))
        return headers

    def encode(self, first: int, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        from ...kernels.resampling import to_codes

        _, per_unit, zero = LEVELS[self.bps]
        samples = self._by_thread(chunk.samples)
        codes = np.empty(samples.shape, np.uint8)
        outside = np.empty(samples.shape[:2], int)
        levels = np.float32(zero), np.float32(2**self.bps)
        for n, factor in enumerate(np.asarray(self.scale) * np.float32(per_unit)):
            to_codes(
                np.ascontiguousarray(samples[n]), factor, *levels, codes[n], outside[n]
            )
        invalid = (outside < 0) | self._too_lossy(chunk)
        clipped = outside[~invalid].sum() if self.bps > 2 else 0
        packed = pack(codes, self.bps)
        packed.view("<u4")[invalid] = FILL_WORD
        headers = self._headers(first, invalid).view(np.uint8)
        frames = np.concatenate([headers, packed.swapaxes(0, 1)], axis=2)
        return frames, Tally(
            codes.size,
            int(clipped),
            chunk.count_missing(),
            flagged=int(invalid.sum()) * self.per_record,
            astray=self._astray(outside[~invalid]) * self.per_record,
        )

    def _astray(self, outside: np.ndarray) -> int:
        """Count the two-bit frames whose level is off, from their values beyond the codes."""
        if self.bps != 2:
            return 0
        # The root of a count scatters by a half.
        low, high = np.sqrt(self.per_record * np.array([WEAK, STRONG])) + np.array(
            [-1, 1]
        )
        return int(np.count_nonzero((outside**0.5 < low) | (outside**0.5 > high)))


def _epoch(start: Fraction) -> int:
    """Return the reference epoch, in half years since 2000, of an instant."""
    day = datetime.fromisoformat(clock.to_civil(start)[0][:10])
    if day.year < 2000:
        raise ValueError(f"The data are from {day.year}, and VDIF begins in 2000.")
    return min(2 * (day.year - 2000) + (day.month > 6), 63)


def _wait(given: Description, size: int) -> int:
    """Return the samples before the first frame: their grid begins at each second."""
    return int(-given.start * given.rate % size)


def _frame_length(rate: int, bps: int, wanted: int | None, most: float = np.inf) -> int:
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

    shortest, longest = (8 * payload // bps for payload in PAYLOADS)
    most = min(max(rate // FRAME_RATE, shortest), longest, most)

    def merit(n: int) -> tuple[bool, bool, int]:
        if n > most:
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
