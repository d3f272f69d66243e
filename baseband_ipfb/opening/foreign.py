"""Other people's streams. They are duck-typed, so all probing of them is here."""

import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, Protocol, runtime_checkable
from weakref import WeakKeyDictionary

import astropy.units as u
import baseband
import numpy as np

from ..formats.reading.cards import Cards
from ..recording.arrays import from_rows
from ..recording.description import Description
from ..recording.picking import picked, sample_index
from ..recording.processing import Processing
from ..recording.recording import FormatError, Recording
from ..support import clock

#: Anything with baseband's stream protocol, of which most members are optional.
ForeignStream = Any
NEEDED = ("shape", "dtype", "sample_rate", "start_time", "seek", "tell", "read")

# Reads move a stream's pointer, and one stream may feed several of ours.
_LOCKS: WeakKeyDictionary[object, threading.Lock] = WeakKeyDictionary()


@runtime_checkable
class Described(Protocol):
    """One of our own streams, found under someone else's."""

    @property
    def description(self) -> Description: ...


def is_stream(source: object) -> bool:
    """Tell a stream of samples from a name or an open file."""
    return hasattr(source, "sample_shape")


def is_closed(ih: ForeignStream) -> bool:
    return bool(getattr(ih, "closed", False))


def name_of(ih: ForeignStream) -> str:
    return str(getattr(ih, "name", None) or type(ih).__name__)


def plugin_for(name: object, known: Iterable[str]) -> str | None:
    """Return the baseband plugin, other than those ``known``, that claims a file."""
    # Baseband's own probes can search junk for long, and these hold no spectra.
    skipped = {*known, "mark4", "mark5b", "gsb"}
    others = tuple(other for other in baseband.io.FORMATS if other not in skipped)
    return getattr(baseband.file_info(name, others), "format", None)


def baseband_format(ih: ForeignStream) -> str | None:
    """Return the format's name, if this is one of baseband's own readers."""
    package, _, rest = type(ih).__module__.partition(".")
    return rest.partition(".")[0] if package == "baseband" else None


def files_of(ih: ForeignStream) -> list[Path]:
    """Return the files that a reader has open, if it tells them."""
    raw = getattr(ih, "fh_raw", None)
    name = getattr(raw, "name", getattr(raw, "filename", None))
    files = getattr(raw, "files", None) or [name]
    names = (files[i] for i in range(len(files)))  # A sequencer's iteration never ends.
    return [Path(name) for name in names if isinstance(name, str | os.PathLike)]


def borrow(ih: ForeignStream, start: int, stop: int) -> np.ndarray:
    """Read from any thread, with NaN for invalid frames, and leave the stream as it was."""
    with _LOCKS.setdefault(ih, threading.Lock()):
        offset = ih.tell()
        # Baseband has no mask, and no public way to change its fill value.
        usual = vars(ih).get("_fill_value")
        try:
            if usual is not None:
                ih._fill_value = np.nan
            ih.seek(start)
            samples = ih.read(stop - start)
        except (EOFError, StopIteration):
            samples = ()  # Either would pass for the end of our own stream.
        finally:
            if usual is not None:
                ih._fill_value = usual
            ih.seek(offset)
    if len(samples) != stop - start:
        cause = (
            f"it should have {ih.shape[0]} samples, but cannot give {start} to {stop}."
        )
        raise FormatError(name_of(ih), cause)
    return samples


def describe(ih: ForeignStream) -> Description:
    """Describe a stream. Its last axis is channels if frequency varies along it."""
    fields = _common(ih, None)
    shape = tuple(map(int, ih.shape[1:]))
    index = np.arange(np.prod(shape, dtype=int)).reshape(shape or 1)
    frequency, sideband = _tuning(ih, index) or (None, 1)
    if frequency is not None and (np.ptp(sideband) or np.ptp(frequency, axis=0).any()):
        raise ValueError(
            f"{fields['name']}: its frequency has shape {np.shape(ih.frequency)} and its "
            f"samples {shape}. Frequency may vary along the last axis only, with one "
            "sideband; transpose it, or take one band at a time."
        )
    channelized = frequency is not None and bool(np.ptp(frequency))
    if frequency is not None:
        frequency = frequency[0] if channelized else frequency[0, 0, ...]
    return Description(
        input_shape=shape[:-1] if channelized else shape,
        nchan=shape[-1] if channelized else None,
        complex_data=np.dtype(ih.dtype).kind == "c",
        frequency=frequency,
        sideband=int(np.ravel(sideband)[0]),
        polarization=_polarization(ih, index[..., 0] if channelized else index),
        **fields,
    )


def from_stream(
    ih: ForeignStream, index: np.ndarray, rate: Fraction | None
) -> Recording:
    """Wrap a channelized stream, whose sample is taken as ``flattened[index]``."""
    fields = _common(ih, rate)
    shape = tuple(map(int, ih.shape))
    description = Description(input_shape=shape[1:-1], nchan=shape[-1], **fields)
    recording = picked(from_rows(description, partial(borrow, ih)), index)
    return replace(recording, description=with_labels(recording.description, ih, index))


def has_labels(ih: ForeignStream) -> bool:
    return any(
        getattr(ih, key, None) is not None for key in ("frequency", "polarization")
    )


def with_labels(
    found: Description, ih: ForeignStream, index: np.ndarray
) -> Description:
    """Put in the frequency, sideband and polarization that a stream has."""
    if (polarization := _polarization(ih, index[..., 0])) is not None:
        found = replace(found, polarization=polarization)
    if (tuning := _tuning(ih, index)) is None:
        return found
    frequency, sideband = tuning
    if np.ptp(frequency, axis=0).any() or np.ptp(sideband):
        raise ValueError(
            f"{found.name}: with shape {tuple(map(int, ih.shape))}, its frequency or "
            "sideband varies across inputs. Set channel_axis (baseband-tasks "
            "streams need 1), or open one band at a time."
        )
    return replace(found, frequency=frequency[0], sideband=int(sideband[0, 0]))


def full_shape(reader: ForeignStream) -> tuple[int, ...]:
    """Return the shape of a baseband reader's samples, before its squeeze and subset."""
    return tuple(map(int, reader._unsliced_shape))


def shift(ih: ForeignStream, other: ForeignStream) -> Fraction:
    """Return the seconds by which one stream starts after another."""
    return clock.seconds(ih.start_time - other.start_time, "start_time")


def require_stream(ih: ForeignStream) -> None:
    """Raise unless ``ih`` can be read as a stream."""
    if lacks := [name for name in NEEDED if not hasattr(ih, name)]:
        raise TypeError(
            f"Expected a stream, such as baseband.open(name, 'rs') gives, but this "
            f"{type(ih).__name__} has no {', '.join(lacks)}."
        )


def _common(ih: ForeignStream, rate: Fraction | None) -> dict[str, Any]:
    """Return the fields of a description that do not depend on the axes."""
    require_stream(ih)
    rate = rate or clock.rate_of("sample_rate", ih.sample_rate)
    start = clock.from_time(ih.start_time, rate)
    *_, bottom = chain(ih)
    if isinstance(bottom, Described):
        paths, labels = bottom.description.paths, bottom.description.labels
        processing = bottom.description.processing
    else:
        paths = tuple(path.absolute() for path in files_of(bottom))
        cards = _cards(getattr(bottom, "header0", None))
        labels = cards.labels()
        processing = Processing.from_cards(cards, start)
    return {
        "name": name_of(ih),
        "format": "stream",
        "borrowed": True,
        "length": int(ih.shape[0]),
        "rate": rate,
        "start": start,
        "bps": getattr(ih, "bps", 32),
        "header0": getattr(ih, "header0", None),
        "paths": paths,
        "labels": labels,
        "processing": processing,
        "notes": processing.notes(),
    }


def chain(ih: ForeignStream) -> Iterator[ForeignStream]:
    """Yield a stream, and those under it down to a reader or to one of ours."""
    yield ih
    if not isinstance(ih, Described) and hasattr(ih, "ih"):
        yield from chain(ih.ih)


def _cards(header: Any) -> Cards:
    """Return the cards of a DADA, GUPPI or HDF5 header, and none for any other."""
    if not isinstance(header, Mapping) and not hasattr(header, "cards"):
        return Cards()
    return cards_of(header)


def cards_of(header: Any) -> Cards:
    """Return the cards of a header that baseband has read."""
    return Cards("", {str(key).upper(): str(header[key]).strip() for key in header})


def _spread(ih: ForeignStream, values: object, index: np.ndarray) -> np.ndarray:
    """Return an attribute that broadcasts to a sample, at these flat indices."""
    return np.broadcast_to(np.asarray(values), ih.shape[1:] or 1).ravel()[index]


def _tuning(
    ih: ForeignStream, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return frequency in Hz and sideband, each with the last axis of ``index`` last."""
    if getattr(ih, "frequency", None) is None:
        return None
    rows = index.reshape(-1, index.shape[-1])
    return _spread(ih, ih.frequency.to_value(u.Hz), rows), _spread(
        ih, ih.sideband, rows
    )


def _polarization(ih: ForeignStream, index: np.ndarray) -> np.ndarray | None:
    labels = getattr(ih, "polarization", None)
    if baseband_format(ih) in ("dada", "guppi"):  # Their headers tell the feeds.
        npol, nchan = full_shape(ih)
        if feeds := _cards(ih.header0).labels().feeds(npol):
            chosen = sample_index((npol, nchan), ih.squeeze, ih.subset)
            labels = np.array(feeds)[chosen // nchan]
    return None if labels is None else _spread(ih, labels, index.ravel())
