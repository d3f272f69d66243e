"""Recordings made of others: in sequence, side by side, or with their axes rearranged."""

from typing import Any

import numpy as np

from .base import MISSING, Decoder, FormatError, Recording

__all__ = ["Rearranged", "SideBySide", "arrange", "in_sequence", "pick"]

#: What the files of one recording must agree on.
SHARED = (
    *("format", "input_shape", "nchan", "rate", "bps", "conjugate", "channels", "nfft"),
    *("frequency", "sideband", "gain", "pfb", "phi", "threads"),
)


class Derived(Recording):
    """Takes its description from another recording."""

    def __init__(self, model: Recording) -> None:
        names = {*Recording.__annotations__, *vars(Recording)}
        for name in names - {"ninput", "conjugate"}:
            if not name.startswith("_") and not callable(getattr(model, name)):
                setattr(self, name, getattr(model, name))


class Joined(Derived):
    """Several files, each starting ``offsets[i]`` spectra after the earliest."""

    def __init__(self, parts: list[Recording], shared: tuple[str, ...]) -> None:
        super().__init__(first := parts[0])
        self.parts, self.start = parts, min(part.start for part in parts)
        self.paths = tuple(path for part in parts for path in part.paths)
        self.name = f"{first.paths[0].name} and {len(self.paths) - 1} more"
        self.notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
        offsets = []
        for part in parts:
            for key in shared:
                mine, theirs = getattr(part, key, None), getattr(first, key, None)
                if not np.array_equal(mine, theirs):  # type: ignore[arg-type]
                    values = "" if np.ndim(mine) else f" ({mine} against {theirs})"  # type: ignore[arg-type]
                    raise FormatError(
                        f"{part.name}: it differs from {first.name} in {key}{values}. "
                        "Open them apart."
                    )
            offset = (part.start - self.start) * self.rate
            if abs(offset - round(offset)) > max(1e-6, 1e-10 * self.rate):
                raise FormatError(
                    f"{part.name}: it starts {float(offset):.4f} spectra after the first "
                    "file, which is not a whole number. Open them apart."
                )
            offsets.append(round(offset))
        self.offsets = np.array(offsets)
        self.ends = self.offsets + [part.length for part in parts]


class InSequence(Joined):
    """Files that follow each other in time. What lies between them is missing."""

    def __init__(self, parts: list[Recording]) -> None:
        super().__init__(parts, SHARED)
        for i in range(1, len(parts)):
            shared = self.ends[i - 1] - self.offsets[i]
            if shared > parts[i - 1].overlap or self.offsets[i] == self.offsets[i - 1]:
                raise FormatError(
                    f"{parts[i].name}: it overlaps {parts[i - 1].name} by {shared} "
                    "spectra. List each stretch of time once."
                )
        self.length = int(self.ends.max())
        self._check_span(sum(part.length for part in parts))
        if any(part.mask is not None for part in parts):
            raise self._error(
                "files with saved samples cannot be joined. Open them apart."
            )

    def _fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        pieces = []
        for i in np.flatnonzero((self.offsets < stop) & (self.ends > start)):
            lo, hi = int(self.offsets[i]), int(self.ends[i])
            pieces.append(
                (lo, hi, self.parts[i].fetch(start - lo, stop - lo, inputs, columns))
            )

        def decode(t: int, out: np.ndarray) -> None:
            touching = [p for p in pieces if p[0] < t + len(out) and p[1] > t]
            if not touching:
                out[...] = MISSING
            for i, (lo, _, inner) in enumerate(touching):
                piece = np.empty_like(out) if i else out
                inner(t - lo, piece)
                if i:
                    np.copyto(out, piece, where=~np.isnan(piece))

        return decode


def in_sequence(parts: list[Any]) -> Recording:
    """Join files in the order of their time stamps."""
    return InSequence(sorted(parts, key=lambda p: p.start)) if parts[1:] else parts[0]


class SideBySide(Joined):
    """Recordings of neighbouring channels, over the time that all of them cover."""

    def __init__(self, parts: list[Recording]) -> None:
        super().__init__(parts, ("format", "input_shape", "rate", "bps"))
        first, last = int(self.offsets.max()), int(self.ends.min())
        if last <= first:
            raise self._error("the ports have no time in common.")
        self.start += first / self.rate
        self.offsets, self.length = self.offsets - first, last - first
        self.edges = np.cumsum([0, *(part.nchan for part in parts)])
        self.nchan = int(self.edges[-1])
        after = int(self.ends.max()) - last
        if first or after:
            self._warn(
                f"left out {first} spectra at the start and {after} at the end, "
                "which not every port has."
            )

    def _fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        pieces = []
        for i, part in enumerate(self.parts):
            mine = np.flatnonzero(
                (columns >= self.edges[i]) & (columns < self.edges[i + 1])
            )
            if len(mine):
                offset, own = int(self.offsets[i]), columns[mine] - self.edges[i]
                pieces.append(
                    (
                        offset,
                        mine,
                        part.fetch(start - offset, stop - offset, inputs, own),
                    )
                )

        def decode(t: int, out: np.ndarray) -> None:
            for offset, mine, inner in pieces:
                piece = np.empty((*out.shape[:2], len(mine)), np.complex64)
                inner(t - offset, piece)
                in_order = mine[-1] - mine[0] == len(mine) - 1
                out[..., slice(mine[0], mine[-1] + 1) if in_order else mine] = piece

        return decode


class Rearranged(Derived):
    """A recording whose sample is ``flattened[index]``, with channels last."""

    def __init__(self, inner: Recording, index: np.ndarray) -> None:
        super().__init__(inner)
        self.inner, self.index = inner, index.reshape(-1, index.shape[-1])
        self.input_shape, self.nchan = index.shape[:-1], index.shape[-1]
        self.rows, self.columns = np.divmod(self.index, inner.nchan)
        self.separable = bool(
            (self.rows == self.rows[:, :1]).all()
            and (self.columns == self.columns[0]).all()
        )
        rows, columns = self.rows[:, 0], self.columns[0]
        for name, which in (
            ("channels", columns),
            ("frequency", columns),
            ("polarization", rows),
        ):
            values = getattr(inner, name)
            setattr(
                self,
                name,
                values[which] if self.separable and values is not None else None,
            )
        self.gain = None if inner.gain is None else inner.gain.ravel()[self.index]
        self.mask = None

    def _fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        inner = self.inner
        if self.separable:
            return inner.fetch(
                start, stop, self.rows[inputs, 0], self.columns[0, columns]
            )
        whole = inner.fetch(
            start, stop, np.arange(inner.ninput), np.arange(inner.nchan)
        )
        index = self.index[np.ix_(inputs, columns)]

        def decode(t: int, out: np.ndarray) -> None:
            piece = np.empty((len(out), inner.ninput, inner.nchan), np.complex64)
            whole(t, piece)
            np.take(piece.reshape(len(out), -1), index, 1, out, "clip")

        return decode


def pick(shape: tuple[int, ...], squeeze: bool = False, subset: Any = ()) -> np.ndarray:
    """Return the flat index of each element left by baseband's squeeze and subset."""
    index = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    index = index.squeeze() if squeeze else index
    try:
        chosen = np.asarray(index[() if subset is None else subset])
    except (IndexError, TypeError) as error:
        raise IndexError(
            f"subset {subset!r} does not fit samples of shape {index.shape}: {error}"
        ) from None
    if not chosen.size:
        raise IndexError(f"subset {subset!r} leaves nothing of shape {index.shape}.")
    return chosen


def arrange(index: np.ndarray, channel_axis: Any) -> np.ndarray:
    """Move the channel axis of a sample last, merging several in the order given.

    Axes are numbered with time as 0.
    """
    axes = np.atleast_1d(channel_axis)
    if axes.dtype.kind == "i" and axes.size:
        axes = np.where(axes > 0, axes - 1, axes + index.ndim)
    if (
        axes.dtype.kind != "i"
        or not set(axes) <= set(range(index.ndim))
        or len(set(axes)) < len(axes)
    ):
        raise ValueError(
            f"channel_axis is {channel_axis!r}, but the data have shape (time, "
            f"{', '.join(map(str, index.shape))}). Name one or more of axes 1 to {index.ndim}."
        )
    moved = np.moveaxis(index, axes.tolist(), range(-len(axes), 0))
    return moved.reshape(*moved.shape[: -len(axes)], -1)
