"""A recording in which each channel has its own stretch of time, wrapped round a circle."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .recording import ALL, MISSING, ByChannel, Decoder, Recording
from .screening import Sound, plainly_sound

#: Bytes that are read at a time.
READ = 1 << 23
#: From so many spectra on, a channel that is stored by itself is read by itself; for speed only.
LONG_READ = 1 << 13


@dataclass(frozen=True, eq=False)
class Folded:
    """Channel k's ``length`` spectra from ``firsts[k]`` on, with t at ``(t − origin) % length``.

    A circular transform of them is that of any stretch over which the channels that matter
    to each other overlap. So a sweep costs no more than its width.
    """

    whole: Recording
    firsts: np.ndarray
    origin: int
    length: int

    @property
    def recording(self) -> Recording:
        whole = self.whole.described(length=self.length)
        return replace(
            whole, fetch_stored=self.fetch, saved=None, spans=None, by_channel=True
        )

    def stored(self, columns: np.ndarray) -> np.ndarray:
        """Return where the data of these channels begin and end, ``(2, n)``, from the origin."""
        firsts = self.firsts[columns]
        spans = self.whole.stored[columns].T
        return spans.clip(firsts, firsts + self.length) - self.origin

    def absent(self, columns: np.ndarray) -> np.ndarray:
        """Return the share of these channels that lie beyond their ends, ``(length,)``."""
        first, last = self.stored(columns)
        last, first = last - first + first % self.length, first % self.length
        rises, falls = (
            np.bincount(each, None, 2 * self.length) for each in (first, last)
        )
        present = np.cumsum(rises - falls).reshape(2, -1).sum(0)
        return 1 - present / len(columns)

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        long = self.whole.by_channel and stop - start >= LONG_READ
        return (self._one_by_one if long else self._together)(
            start, stop, inputs, columns
        )

    def _one_by_one(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        """Do `fetch` with a read for each channel, which may also show it to be `.Sound`."""
        sound = True
        values = np.empty((len(columns), len(inputs), stop - start), np.complex64).T
        for k, (first, last) in enumerate(self.stored(columns).T.tolist()):
            own = values[..., k : k + 1]
            own[...] = MISSING
            if first == last:
                continue
            for offset in range(first - first % self.length, last, self.length):
                lo, hi = max(first - offset, start), min(last - offset, stop)
                if lo < hi:
                    span = lo + offset + self.origin, hi + offset + self.origin
                    read = self.whole.fetch_stored(*span, inputs, columns[k : k + 1])
                    read(span[0], own[lo - start : hi - start])
            sound = sound and plainly_sound(own.T)
        decode = ByChannel(values.T, start)
        return Sound(decode) if sound else decode

    def _together(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        """Do `fetch` with one read for all channels that wrap round alike."""
        first, last = self.stored(columns)
        values = np.full(
            (stop - start, len(inputs), len(columns)), MISSING, np.complex64
        )
        for turn in np.unique([first // self.length, (last - 1) // self.length]):
            offset = int(turn) * self.length
            lo, hi = ((each - offset).clip(start, stop) for each in (first, last))
            if not len(some := np.flatnonzero(lo < hi)):
                continue
            begin, end, shift = lo[some].min(), hi[some].max(), self.origin + offset
            step = max(READ // self.whole.fetched_bytes(len(some)), 1)
            for a in range(begin, end, step):
                b = min(a + step, end)
                piece = np.empty((b - a, len(inputs), len(some)), np.complex64)
                self.whole.fetch_stored(a + shift, b + shift, inputs, columns[some])(
                    a + shift, piece
                )
                places = some, (lo[some] - a).clip(0), (hi[some] - a).clip(0, b - a)
                _place(piece, *places, values[a - start : b - start])

        def decode(t: int, out: np.ndarray, which: slice = ALL) -> None:
            out[...] = values[t - start :][: len(out), which]

        return decode


def compact(recording: Recording) -> Recording:
    """Return a recording of which any stretch has data in all channels, to measure levels."""
    if recording.spans is None:
        return recording
    firsts, length = recording.spans[:, 0], int(np.diff(recording.spans).max())
    return Folded(recording, firsts, 0, length).recording


def _place(
    piece: np.ndarray,
    columns: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
    out: np.ndarray,
) -> None:
    """Copy spectra ``lo[k]`` to ``hi[k]`` of channel k to its column, in runs that are alike."""
    steps = np.diff([columns - np.arange(len(columns)), lo, hi]).any(0)
    for a, b in pairwise([0, *(1 + np.flatnonzero(steps)), len(columns)]):
        out[lo[a] : hi[a], :, columns[a] : columns[a] + b - a] = piece[
            lo[a] : hi[a], :, a:b
        ]
