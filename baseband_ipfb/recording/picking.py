"""Recordings made by picking from, and reordering, the sample axes of another."""

import math
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import TypeAlias

import numpy as np

from .recording import ALL, Decoder, Recording

#: An index into a sample, as baseband's ``subset``.
Subset: TypeAlias = int | slice | list | tuple | np.ndarray | EllipsisType | None


def sample_index(
    shape: tuple[int, ...], squeeze: bool = False, subset: Subset = ()
) -> np.ndarray:
    """Return the flat index of each element left by baseband's squeeze and subset."""
    index = np.arange(math.prod(shape)).reshape(shape)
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


def channels_last(index: np.ndarray, channel_axis: int | tuple[int, ...]) -> np.ndarray:
    """Move the channel axis of a sample last, merging several in the order given.

    Axes are numbered with time as 0.
    """
    axes = np.atleast_1d(channel_axis)
    if axes.dtype.kind == "i" and axes.size:
        axes = np.where(axes > 0, axes - 1, axes + index.ndim)
    exist = axes.dtype.kind == "i" and set(axes) <= set(range(index.ndim))
    if not exist or len(set(axes)) < len(axes):
        raise ValueError(
            f"channel_axis is {channel_axis!r}, but the data have shape (time, "
            f"{', '.join(map(str, index.shape))}). Name one or more of axes 1 to {index.ndim}."
        )
    moved = np.moveaxis(index, axes.tolist(), range(-len(axes), 0))
    return moved.reshape(*moved.shape[: -len(axes)], -1)


def picked(recording: Recording, index: np.ndarray) -> Recording:
    """Return the recording whose sample is ``flattened[index]``, with channels last."""
    old = recording.description
    flat = index.reshape(-1, index.shape[-1])
    everything = np.arange(old.ninput * old.width).reshape(old.ninput, old.width)
    if np.array_equal(flat, everything):
        return recording.described(input_shape=index.shape[:-1])

    rows, columns = np.divmod(flat, old.width)
    separable = bool((rows == rows[:, :1]).all() and (columns == columns[0]).all())

    def kept(values: np.ndarray | None, which: np.ndarray) -> np.ndarray | None:
        return values[which] if separable and values is not None else None

    gain = old.backend.gain
    backend = replace(
        old.backend,
        bins=kept(old.backend.bins, columns[0]),
        gain=None if gain is None else gain.ravel()[flat],
    )
    new = replace(
        old,
        input_shape=index.shape[:-1],
        nchan=index.shape[-1],
        frequency=kept(old.frequency, columns[0]),
        polarization=kept(old.polarization, rows[:, 0]),
        backend=backend,
    )
    choice = (
        Picked(recording, rows[:, 0], columns[0])
        if separable
        else Shuffled(recording, flat)
    )
    spans = kept(recording.spans, columns[0])
    return replace(
        recording,
        description=new,
        fetch_stored=choice.fetch,
        saved=None,
        spans=spans,
        by_channel=recording.by_channel and separable,
    )


@dataclass(frozen=True, eq=False)
class Picked:
    """The same channels of some inputs, of which only those are decoded."""

    whole: Recording
    inputs: np.ndarray
    columns: np.ndarray

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        return self.whole.fetch_stored(
            start, stop, self.inputs[inputs], self.columns[columns]
        )


@dataclass(frozen=True, eq=False)
class Shuffled:
    """Any elements of a sample, by their flat ``index``, ``(ninput, nchan)``."""

    whole: Recording
    index: np.ndarray

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        shape = (self.whole.description.ninput, self.whole.description.width)
        inner = self.whole.fetch_stored(start, stop, *map(np.arange, shape))
        index = self.index[np.ix_(inputs, columns)]

        def decode(t: int, out: np.ndarray, which: slice = ALL) -> None:
            piece = np.empty((len(out), *shape), np.complex64)
            inner(t, piece)
            np.take(piece.reshape(len(out), -1), index[which], 1, out, "clip")

        return decode
