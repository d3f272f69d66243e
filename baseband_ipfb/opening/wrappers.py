"""Streams that lie over one of baseband's readers, and whether they change its values."""

from typing import NamedTuple

import numpy as np

from . import foreign
from .foreign import ForeignStream

#: The tasks of baseband-tasks that only label or cut a stream, and those that reorder it.
LABELLING = {"SetAttribute", "GetSlice"}
REORDERING = LABELLING | {"GetItem", "Reshape", "Transpose", "ReshapeAndTranspose"}
#: Values that are compared, about.
SAMPLE = 1 << 14


class Under(NamedTuple):
    """The reader under a stream, and its sample at which the stream begins."""

    reader: ForeignStream
    offset: int
    #: Whether the stream has the reader's values, and has them in the same places.
    unchanged: bool
    in_place: bool


def leading(ih: ForeignStream, offset: int = 0, most: int | None = None) -> np.ndarray:
    """Return a few samples of a stream."""
    count = max(SAMPLE // int(np.prod(ih.shape[1:])), 1)
    count = min(count, ih.shape[0] - offset, most or count)
    return foreign.borrow(ih, offset, offset + count)


def under(ih: ForeignStream) -> Under | None:
    """Return what is known of the baseband reader that is, or is under, a stream."""
    *wrappers, reader = foreign.chain(ih)
    if not foreign.baseband_format(reader):
        return None
    if not wrappers:
        return Under(reader, 0, True, True)
    tasks = {_task_name(wrapper) for wrapper in wrappers}
    offset = sum(_offset(each) for each in wrappers if _task_name(each) == "GetSlice")
    same = False
    if ih.shape[1:] == reader.shape[1:] and ih.shape[0] + offset <= reader.shape[0]:
        mine, theirs = leading(ih), leading(reader, offset, ih.shape[0])
        same = np.array_equal(mine, theirs, equal_nan=True)
    return Under(
        reader, offset, same or tasks <= REORDERING, same and tasks <= LABELLING
    )


def _task_name(wrapper: ForeignStream) -> str | None:
    kind = type(wrapper)
    return kind.__name__ if kind.__module__.startswith("baseband_tasks.") else None


def _offset(cut: ForeignStream) -> int:
    return round(
        ((cut.start_time - cut.ih.start_time) * cut.ih.sample_rate).to_value("")
    )
