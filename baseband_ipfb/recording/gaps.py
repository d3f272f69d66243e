"""The stretches of time that are missing from each channel of each input."""

import numpy as np

from .folding import Folded
from .recording import Recording
from .screening import plainly_sound


class Gaps:
    """Gaps in some rows, from each one's row, start and stop, ``(3, ngap)``."""

    def __init__(self, found: np.ndarray) -> None:
        found = found[:, found[1] < found[2]]
        self._found = found = found[:, np.lexsort(found[1::-1])]
        rows, *ends = found if found.size else np.zeros((3, 1), int)
        # The rows are laid end to end, so that one table serves all.
        self._origin, self._span = np.min(ends), np.ptp(ends)
        starts, stops = np.sort(rows * self._span + (ends - self._origin))
        after = np.cumsum(stops - starts)
        self._knots = np.ravel([starts, stops], "F").astype(float)
        self._totals = np.ravel([after - stops + starts, after], "F").astype(float)

    def changes(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Say whether a gap of any row begins or ends between two rising series of times."""
        times = self._found[1:].ravel()
        begins, ends = (
            np.searchsorted(last, times),
            np.searchsorted(first, times, "right"),
        )
        rises, falls = (
            np.bincount(each, None, len(first) + 1) for each in (begins, ends)
        )
        return np.cumsum(rises - falls)[:-1] > 0

    def alike(self, rows: np.ndarray) -> np.ndarray:
        """Return for each of these rows the first of them that has the very same gaps."""
        unique, which = np.unique(rows, return_inverse=True)
        seen: dict[bytes, int] = {}
        firsts = [
            seen.setdefault(self._found[1:, lo:hi].tobytes(), row)
            for row, lo, hi in zip(unique, *self._ranges(unique), strict=True)
        ]
        return np.array(firsts, int)[which]

    def share(
        self, rows: np.ndarray, first: np.ndarray, last: np.ndarray
    ) -> np.ndarray:
        """Return how much of the time from ``first`` to ``last`` is missing from these rows."""
        places = (
            rows * self._span + (t - self._origin).clip(0, self._span)
            for t in (first, last)
        )
        before, after = (np.interp(at, self._knots, self._totals) for at in places)
        return (after - before) / (last - first)

    def under_windows(
        self,
        rows: np.ndarray,
        lags: np.ndarray,
        starts: np.ndarray,
        window: np.ndarray,
        step: float,
    ) -> np.ndarray:
        """Return the fraction of some windows that each of n rows lacks, ``(n, nwindow)``.

        Parameters
        ----------
        lags : ndarray, shape (2, n)
            In each row, the windows are spread evenly over the delays between these.
        starts : ndarray, shape (nwindow,)
            The times at which they begin, rising.
        window : ndarray
            The fraction of a window in each ``step`` of time.
        """
        from ..kernels.gaps import in_gaps
        from ..kernels.simd.vector import NARROW

        window = (window / window.sum(dtype=float)).astype(np.float32)
        work = np.zeros((2, NARROW), np.float32)
        gaps, lags, starts = (
            np.ascontiguousarray(each / step)
            for each in (self._found[1:], lags, starts)
        )
        out = np.zeros((len(rows), len(starts)), np.float32)
        in_gaps(gaps, self._ranges(rows), lags, starts, window, work, out)
        return out

    def _ranges(self, rows: np.ndarray) -> np.ndarray:
        """Return the first gap of each of these rows, and its last plus one, ``(2, n)``."""
        return np.array([np.searchsorted(self._found[0], rows + n) for n in (0, 1)])


def gaps_in(
    recording: Recording, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return what `Gaps` takes, with the row ``len(inputs) · column + n`` for ``inputs[n]``.

    Beyond its ends, a recording is taken to go on as it is there.
    """
    length, found = recording.description.length, [np.zeros((3, 0), int)]
    first = max(start, 0)
    all_rows = len(inputs) * columns + np.arange(len(inputs))[:, None]
    for tile in recording.missing(first, min(stop, length), inputs, columns):
        # Most spectra lack what the one before them does, and are passed over quickly.
        flat = tile.reshape(len(tile), -1)
        steps = np.flatnonzero(flat[1:] != flat[:-1]) // flat.shape[1] + 1
        times = np.r_[0, steps[np.diff(steps, prepend=0) > 0], len(tile)]
        lost = np.zeros((*all_rows.shape, len(times) + 1), bool)
        lost[..., 1:-1] = tile[times[:-1]].transpose(1, 2, 0)
        places, t = np.divmod(np.flatnonzero(np.diff(lost)), len(times))
        ends = first + times[t].reshape(-1, 2).T
        found.append(np.vstack([all_rows.ravel()[places[::2]], ends]))
        first += len(tile)
    rows, starts, stops = np.hstack(found)
    starts[starts == 0], stops[stops == length] = start, stop
    return np.array([rows, starts, stops])


def gaps_along(folded: Folded, inputs: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return what `Gaps` takes for each channel's own stretch. Beyond an end all is missing."""
    if folded.whole.spans is None:
        return _searched(folded, inputs, columns)
    # Most channels of a dump lack only what is beyond their ends, which is quick to confirm.
    spans = folded.stored(columns) + folded.origin
    sound = np.array(
        [
            _is_sound(folded.whole, start, stop, inputs, column)
            for column, start, stop in zip(
                columns.tolist(), *spans.tolist(), strict=True
            )
        ]
    )
    begin = folded.firsts[columns[sound]]
    first, last = spans[:, sound]
    found = [
        np.array([len(inputs) * columns[sound] + n, *ends])
        for n in range(len(inputs))
        for ends in ((begin, first), (last, begin + folded.length))
    ]
    if not sound.all():
        found.append(_searched(folded, inputs, columns[~sound]))
    return np.hstack(found)


def _is_sound(
    recording: Recording, start: int, stop: int, inputs: np.ndarray, column: int
) -> bool:
    """Say whether it is plain that a channel lacks nothing from ``start`` to ``stop``."""
    if start == stop:
        return True
    values = np.empty((1, len(inputs), stop - start), np.complex64)
    recording.fetch_stored(start, stop, inputs, np.array([column]))(start, values.T)
    return bool(np.isfinite(values.view(np.float32).max())) and plainly_sound(values)


def _searched(folded: Folded, inputs: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return what `gaps_along` does, from a search of every value."""
    length = folded.length
    rows, starts, stops = gaps_in(folded.recording, 0, length, inputs, columns)
    firsts = folded.firsts[rows // len(inputs)]
    ends = (starts + folded.origin - firsts) % length + [0 * starts, stops - starts]
    # One that crosses the place where its channel wraps round is two.
    parts = (firsts + (ends - turn).clip(0, length) for turn in (0, length))
    return np.hstack([np.vstack([rows, part]) for part in parts])
