"""Spectra of zeros, which many recorders write in place of what they have lost."""

from dataclasses import dataclass, replace

import numpy as np

from ..kernels.packed import Packed
from .recording import ALL, MISSING, Decoder, Recording

#: A run of zeros is lost if noise explains it with less than this chance, or if it has
#: this many spectra.
CHANCE, LONG = 1e-10, 64


def without_zeros(recording: Recording) -> Recording:
    """Return the recording with its unexplained runs of all-zero spectra missing."""
    stored = replace(recording, conjugate=False)
    return replace(recording, fetch_stored=Zeros(stored).fetch)


def in_zero_run(values: np.ndarray, least: int) -> np.ndarray:
    """Say which values lie in a run of at least ``least`` zeros along the last axis."""
    # Runs cannot cross from one row to the next, as each row ends in False.
    edges = np.diff(values == 0, prepend=False, append=False)
    starts, stops = np.flatnonzero(edges).reshape(-1, 2).T
    short = stops - starts < least
    edges.flat[starts[short]] = edges.flat[stops[short]] = False
    return np.logical_xor.accumulate(edges, -1)[..., :-1]


@dataclass(frozen=True, eq=False)
class Zeros:
    """A run is judged on all of an input's channels, whichever of them are fetched."""

    whole: Recording

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        inner = self.whole.fetch_stored(start, stop, inputs, columns)
        if isinstance(inner, Packed):
            inner = inner.between(start, stop)
            if not (suspect := inner.all_zero()).any():
                return inner
            lost = self._lost(inner.first, suspect, inputs)
            return inner._replace(starts=np.where(lost, -1, inner.starts))
        known: list[np.ndarray] = []

        def decode(t: int, out: np.ndarray, which: slice = ALL) -> None:
            inner(t, out, which)
            maybe = out[..., out.shape[2] // 2] == 0
            if maybe.any() and not out[maybe].any(1).all():
                if not known:
                    everywhere = np.ones((stop - start, len(inputs)), bool)
                    known.append(self._lost(start, everywhere, inputs))
                out[known[0][t - start :][: len(out), which]] = MISSING

        return decode

    def _lost(self, first: int, suspect: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Say which of the ``suspect`` spectra, ``(n, ninput)`` from ``first`` on, are lost."""
        rows, some = np.flatnonzero(suspect.any(1)), np.flatnonzero(suspect.any(0))
        lo, hi = rows[0], rows[-1] + 1
        span = first + lo - LONG, first + hi + LONG
        everything = np.arange(self.whole.description.width)
        counts, zero = [], []
        for tile in self.whole.tiles(*span, inputs[some], everything):
            counts.append(np.count_nonzero(abs(tile) > 0, axis=2))
            zero.append(~tile.any(2))
        lost = np.zeros_like(suspect)
        lost[lo:hi, some] = _unexplained(np.vstack(zero), np.vstack(counts))[LONG:-LONG]
        return lost


def _unexplained(zero: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Keep those runs of ``zero`` that are too long for the ``counts`` of other values."""
    t, last = np.arange(len(zero))[:, None], len(zero) - 1
    before = np.maximum.accumulate(np.where(zero, 0, t))
    after = np.minimum.accumulate(np.where(zero, last, t)[::-1])[::-1]
    beside = sum(np.take_along_axis(counts, end, 0) for end in (before, after))
    length = np.maximum(after - before - 1, 0)
    # Noise would have spread the values of the two spectra beside it over the run too.
    return zero & (((2 / (length + 2)) ** beside < CHANCE) | (length >= LONG))
