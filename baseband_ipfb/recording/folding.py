"""A recording in which each channel has its own stretch of time, wrapped round a circle."""

from dataclasses import dataclass, replace

import numpy as np

from .recording import ALL, MISSING, Decoder, Recording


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
        return replace(whole, fetch_stored=self.fetch, saved=None, spans=None)

    def _stored(self, columns: np.ndarray) -> np.ndarray:
        """Return the first and last spectrum of each that has data, ``(2, n)``, from the origin."""
        firsts = self.firsts[columns]
        spans = self.whole.stored[columns].T
        return spans.clip(firsts, firsts + self.length) - self.origin

    def absent(self, columns: np.ndarray) -> np.ndarray:
        """Return the share of these channels that lie beyond their ends, ``(length,)``."""
        first, last = self._stored(columns)
        last, first = last - first + first % self.length, first % self.length
        rises, falls = (
            np.bincount(each, None, 2 * self.length) for each in (first, last)
        )
        present = np.cumsum(rises - falls).reshape(2, -1).sum(0)
        return 1 - present / len(columns)

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        first, last = self._stored(columns)
        pieces = []
        for turn in np.unique([first // self.length, (last - 1) // self.length]):
            offset = int(turn) * self.length
            lo, hi = ((each - offset).clip(start, stop) for each in (first, last))
            if len(some := np.flatnonzero(lo < hi)):
                lo, hi, shift = lo[some], hi[some], self.origin + offset
                span = int(lo.min()) + shift, int(hi.max()) + shift
                decoder = self.whole.fetch_stored(*span, inputs, columns[some])
                pieces.append((decoder, shift, some, lo, hi))

        def decode(t: int, out: np.ndarray, which: slice = ALL) -> None:
            out[...] = MISSING
            for decoder, shift, some, lo, hi in pieces:
                a, b = max(t, int(lo.min())), min(t + len(out), int(hi.max()))
                if a >= b:
                    continue
                values = np.empty((b - a, out.shape[1], len(some)), np.complex64)
                decoder(a + shift, values, which)
                inside = (lo <= a) & (b <= hi)
                for run in _runs(some, inside):
                    into = slice(some[run.start], some[run.stop - 1] + 1)
                    out[a - t : b - t, :, into] = values[..., run]
                for k in np.flatnonzero(~inside & (lo < b) & (a < hi)):
                    c, d = max(a, lo[k]), min(b, hi[k])
                    out[c - t : d - t, :, some[k]] = values[c - a : d - a, :, k]

        return decode


def _runs(places: np.ndarray, chosen: np.ndarray) -> list[slice]:
    """Return the stretches of chosen items whose places follow each other."""
    joined = np.r_[False, chosen[1:] & chosen[:-1] & (np.diff(places) == 1), False]
    starts, stops = (
        np.flatnonzero(chosen & ~each) for each in (joined[:-1], joined[1:])
    )
    return [slice(lo, hi + 1) for lo, hi in zip(starts, stops, strict=True)]
