"""From a name, a list, a stream or an array to a recording."""

import io
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING

import astropy.units as u
import baseband
import numpy as np
from astropy.time import Time
from baseband.helpers.sequentialfile import FileNameSequencer

from ..bank.pfb import PFB, Instrument
from ..support import clock
from ..support.arguments import choice
from ..support.tables import is_path
from . import foreign, table, wrappers
from .arrays import from_array, require_spectra
from .compose import stretch
from .foreign import ForeignStream
from .format import Format, Hints
from .picking import channels_last, picked, sample_index
from .recording import FormatError, Recording, caution
from .vdif import reader as vdif
from .vdif.chime import looks_decoded
from .wrappers import Under

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

__all__ = ["is_name", "open_recording"]


def is_name(ih: object) -> bool:
    """Say whether ``ih`` stands for files, which we are then the ones to open."""
    return not isinstance(ih, Recording | np.ndarray) and not foreign.is_stream(ih)


def open_recording(
    ih: object,
    pfb: PFB | None,
    *,
    channel_axis: int | tuple[int, ...] = -1,
    conjugate: bool | None = None,
    sample_rate: u.Quantity | None = None,
    start_time: Time | str | None = None,
    polarization: Sequence[str] | None = None,
    source: str | None = None,
    telescope: str | None = None,
    coordinates: "SkyCoord | str | None" = None,
    metafits: str | os.PathLike | None = None,
    header: Mapping[str, object] | None = None,
    raw_format: str | None = None,
    raw_options: dict[str, object] | None = None,
) -> Recording:
    """Open a recording. The options are those of `~baseband_ipfb.open_spectra`."""
    clock.load_leap_seconds()
    preset, input_rate, _ = pfb.instrument if pfb else Instrument()
    hints = Hints(
        rate=None if sample_rate is None else clock.rate_of("sample_rate", sample_rate),
        usual_rate=input_rate / pfb.nfft if pfb and input_rate else None,
        instrument=preset,
        conjugate=choice("conjugate", conjugate, (None, True, False)),
        timed=start_time is not None,
        header=_cards(header),
        channel_axis=channel_axis,
        metafits=None if metafits is None else Path(metafits),
        raw_format=raw_format,
        raw_options=raw_options or {},
    )
    recording = _open(ih, hints)
    found = recording.description
    if metafits is not None and not (is_name(ih) and found.format == "mwa"):
        raise ValueError(f"{found.name}: metafits is only for opening MWA VCS files.")
    # A recording has had its rate checked, or chosen, already; and a file that names
    # this very instrument knows its rate better than the preset.
    named = found.backend.pfb and found.backend.pfb.instrument.name == preset
    if not hints.rate and not isinstance(ih, Recording) and not named:
        _check_rate(found.name, found.rate, hints)
    rate = hints.rate or found.rate
    labels = found.labels.overruled(
        source=source, telescope=telescope, coordinates=coordinates
    )
    found = replace(found, rate=rate, labels=labels)
    if pfb and pfb.origin is not None and conjugate is not None:
        found = replace(
            found, sideband=pfb.sideband
        )  # The user has reconciled the two.
    if start_time is not None:
        found = replace(found, start=clock.from_time(start_time, rate, "start_time"))
    if polarization is not None:
        found = replace(found, polarization=_one_each(polarization, found.ninput))
    return replace(recording, description=found)


def _cards(header: Mapping[str, object] | None) -> dict[str, str]:
    if header is None:
        return {}
    if not isinstance(header, Mapping):
        raise TypeError(
            f"header is {header!r}; it must be a dict, such as {{'NPOL': 4}}."
        )
    return {
        str(key).strip().upper(): str(value).strip() for key, value in header.items()
    }


def _check_rate(name: str, rate: Fraction, hints: Hints) -> None:
    if hints.usual_rate and hints.usual_rate != rate:
        raise ValueError(
            f"{name}: it has {float(rate)} spectra a second, but the preset "
            f"{hints.instrument!r} makes {float(hints.usual_rate)}. Choose another pfb, "
            "or pass the true sample_rate."
        )


def _one_each(polarization: Sequence[str], ninput: int) -> np.ndarray:
    labels = np.array(polarization, str).ravel()
    if labels.size != ninput:
        raise ValueError(
            f"polarization has {labels.size} labels; give one for each of the "
            f"{ninput} inputs."
        )
    return labels


def _open(ih: object, hints: Hints) -> Recording:
    """Return a recording with its channels last."""
    if isinstance(ih, np.ndarray):
        _refuse_header("array", hints)
        array = from_array(ih, hints.rate or hints.usual_rate or Fraction(1))
        return _of_unknown_origin(_arranged(array, hints), hints)
    if isinstance(ih, Recording):
        _refuse_header(ih.description.name, hints)
        flipped = replace(ih, conjugate=ih.conjugate != bool(hints.conjugate))
        return _arranged(flipped, hints)
    if foreign.is_stream(ih):
        return _from_stream(ih, hints)
    if paths := _paths(ih):
        return _from_files(paths, hints)
    return _through_baseband(ih, hints.raw_format, hints)


def _arranged(recording: Recording, hints: Hints) -> Recording:
    index = sample_index(recording.description.sample_shape)
    return picked(recording, channels_last(index, hints.channel_axis))


def _paths(name: object) -> list[Path]:
    """Return the files that ``name`` stands for; none if only baseband can tell."""
    if is_path(name) and "{" in (text := os.fspath(name)) and not Path(text).exists():
        try:
            name = FileNameSequencer(text)
        except KeyError:
            return []
    if isinstance(name, FileNameSequencer):
        return [Path(name[i]) for i in range(max(len(name), 1))]
    if isinstance(name, io.BufferedReader) and name.seekable() and not name.tell():
        name = name.name if is_path(name.name) else name
    if is_path(name):
        return [Path(name)]
    if hasattr(name, "read"):
        return []
    if isinstance(name, Iterator):  # Such as Path.glob gives.
        name = list(name)
    if not isinstance(name, Sequence) or not name or not all(map(is_path, name)):
        raise TypeError(
            f"Cannot open {name!r:.80}. Give a file name, a list of them, or a stream."
        )
    return [Path(item) for item in name]


def _from_files(paths: list[Path], hints: Hints) -> Recording:
    formats = {path: table.identify(path) for path in paths}
    name = hints.raw_format
    if name is None:
        votes = Counter(found.name for found in formats.values() if found)
        name = votes.most_common(1)[0][0] if votes else _unrecognised(paths)
    format = table.readers().get(name or "")
    if format is None or hints.raw_options:
        return _through_baseband(paths, name, hints)
    for path, found in formats.items():
        if found not in (format, None):
            raise FormatError(
                path, f"expected {format.name}, found {found and found.name}."
            )
    return _arranged(_read(format, paths, hints), hints)


def _unrecognised(paths: list[Path]) -> str | None:
    """Return the format of files that belong to a plugin, or begin with damage."""
    if plugin := foreign.plugin_for(_names(paths), table.readers()):
        return plugin
    found = next(filter(None, map(table.search, paths[:3])), None)
    return found.name if found else None


def _names(paths: list[Path]) -> str | list[str]:
    return [str(path) for path in paths] if paths[1:] else str(paths[0])


def _read(format: Format, paths: list[Path], hints: Hints) -> Recording:
    """Read files with our own reader."""
    if not format.takes_header:
        _refuse_header(paths[0], hints)
    if format.read is None:
        raise FormatError(paths[0], f"{format.name} files cannot be read.")
    recording = _conjugated(format.read(paths, hints), format, hints)
    found = recording.description
    used = set(found.paths)
    unused = tuple(path.absolute() for path in paths if path.absolute() not in used)
    notes = tuple(f"{path.name} is left out." for path in unused)
    return recording.described(paths=found.paths + unused, notes=found.notes + notes)


def _refuse_header(name: object, hints: Hints) -> None:
    if hints.header:
        raise ValueError(
            f"{name}: header overrules the cards of a GUPPI or DADA file that is opened by "
            "name. For anything else, pass sample_rate, start_time or channels."
        )


def _conjugated(recording: Recording, format: Format | None, hints: Hints) -> Recording:
    if hints.conjugate is None or (format and format.conjugates):
        return recording
    return replace(recording, conjugate=hints.conjugate)


def _from_stream(ih: ForeignStream, hints: Hints) -> Recording:
    """Take a stream through our reader for its files, if it only passes them on."""
    if foreign.is_closed(ih):
        raise ValueError("The stream is closed.")
    foreign.require_stream(ih)
    below = wrappers.under(ih)
    format = table.readers().get(
        (below and foreign.baseband_format(below.reader)) or ""
    )
    paths = foreign.files_of(below.reader) if below and format else []
    ours = all(path.is_file() and table.identify(path) is format for path in paths)
    if not (below and format and paths and ours):
        return _wrapped(ih, below, hints)
    reader = below.reader
    rate = clock.rate_of("sample_rate", reader.sample_rate)
    if not below.in_place:
        if format.name != "vdif":
            _check_reader(reader, _read(format, paths, replace(hints, header={})))
        return _wrapped(ih, below, hints)
    # A wrapper that moves the start settles it as the user's start_time would.
    moved = foreign.shift(ih, reader) - below.offset / rate
    moved = moved if abs(moved) > 1e-9 else Fraction(0)
    recording = _read(
        format,
        paths,
        replace(hints, stream_rate=rate, timed=hints.timed or bool(moved)),
    )
    return _as_shown_by(ih, below, recording, moved, hints)


def _as_shown_by(
    ih: ForeignStream, below: Under, recording: Recording, moved: Fraction, hints: Hints
) -> Recording:
    """Give our reading of a stream's files its subset and span, and its wrappers' labels."""
    reader, found = below.reader, recording.description
    sliced = ih.shape[0] != reader.shape[0]
    labelled = ih is not reader and foreign.has_labels(ih)
    if (reader.subset or sliced or labelled) and foreign.full_shape(
        reader
    ) != found.sample_shape:
        raise ValueError(
            f"{found.name}: baseband takes its samples to have shape "
            f"{foreign.full_shape(reader)}, but they have {found.sample_shape}. Pass the "
            "file's name instead."
        )
    index = sample_index(found.sample_shape, reader.squeeze, reader.subset)
    recording = picked(recording, channels_last(index, hints.channel_axis))
    if ih is reader:
        return recording
    if sliced:
        recording = stretch(recording, below.offset, below.offset + int(ih.shape[0]))
    found = recording.description
    if ih.sample_rate != reader.sample_rate:
        found = replace(found, rate=clock.rate_of("sample_rate", ih.sample_rate))
    if moved:
        found = replace(found, start=clock.from_time(ih.start_time, found.rate))
    if labelled:
        own = channels_last(sample_index(tuple(ih.shape[1:])), hints.channel_axis)
        found = foreign.with_labels(found, ih, own)
    return replace(recording, description=found)


def _check_reader(reader: ForeignStream, ours: Recording) -> None:
    """Warn if baseband's reader, on which a task depends, misreads its files."""
    found = ours.description
    same = foreign.full_shape(reader) == found.sample_shape
    same = (
        same
        and abs(clock.from_time(reader.start_time, found.rate) - found.start) < 1e-9
    )
    if same:
        theirs = wrappers.leading(reader, most=found.length)
        index = sample_index(found.sample_shape, reader.squeeze, reader.subset)
        mine = ours.read(
            0, len(theirs), np.arange(found.ninput), np.arange(found.width)
        )
        mine = mine.reshape(len(theirs), -1)[:, index]
        same = bool(((mine == theirs) | np.isnan(mine)).all())
    if not same:
        caution(
            found.name,
            "baseband, which this stream is built on, does not read its order, shape or "
            "start as its recorder wrote them. Build the stream on open_spectra instead.",
        )


def _wrapped(ih: ForeignStream, below: Under | None, hints: Hints) -> Recording:
    """Read a stream through its own methods."""
    _refuse_header(foreign.name_of(ih), hints)
    require_spectra(foreign.name_of(ih), tuple(ih.shape), np.dtype(ih.dtype))
    index = channels_last(sample_index(tuple(ih.shape[1:])), hints.channel_axis)
    recording = foreign.from_stream(ih, index, hints.rate)
    format = table.readers().get(
        (below and foreign.baseband_format(below.reader)) or ""
    )
    if below and below.unchanged and format and format.adopt:
        reader = below.reader
        recording = recording.described(bps=reader.bps, header0=reader.header0)
        return _conjugated(format.adopt(recording, hints), format, hints)
    changed = bool(below and format and format.conjugates and below.reader.bps == 4)
    return _of_unknown_origin(recording, hints, changed)


def _of_unknown_origin(
    recording: Recording, hints: Hints, suspect: bool = False
) -> Recording:
    """Baseband swaps the parts of CHIME's samples, which bare values may still show."""
    found = recording.description
    if hints.instrument == "chime" and hints.conjugate is not False:
        count = min(found.length, max(2**14 // found.width, 1))
        decoded = looks_decoded(
            recording.read(0, count, np.arange(1), np.arange(found.width))
        )
        if decoded and hints.conjugate:
            return vdif.adopt(recording.described(bps=4), hints)
        if (decoded or suspect) and hints.conjugate is None:
            caution(
                found.name,
                "its values seem to come from baseband's 4-bit VDIF reader, which swaps the "
                "real and imaginary parts of CHIME's. Whether that was undone is unknown, "
                "and they are taken as they are. Pass conjugate=False if it was; if not, "
                "conjugate=True undoes it in unscaled values, as does 2.95j * data.conj().",
            )
    return _conjugated(recording, None, hints)


def _through_baseband(name: object, format: str | None, hints: Hints) -> Recording:
    """Read files, a template or an open file with baseband or one of its plugins."""
    paths = name if isinstance(name, list) else []
    label = paths[0] if paths else getattr(name, "name", name)
    name = _names(paths) if paths else name
    readers = table.readers()
    if format is None:
        raise FormatError(
            label,
            f"not recognised as any of {', '.join(readers)}. For another format that "
            "baseband reads, a template or a file in memory, pass raw_format.",
        )
    options = dict(hints.raw_options)
    rate = hints.rate or hints.usual_rate
    if rate and format in readers and readers[format].takes_rate:
        options.setdefault("sample_rate", clock.to_quantity(rate))
    try:
        ih = baseband.open(name, "rs", format=format, squeeze=False, **options)
        recording = _wrapped(ih, wrappers.under(ih), hints)
    except (OSError, EOFError, AssertionError, LookupError) as error:
        cause = str(error) if isinstance(error, OSError) else repr(error)
        raise FormatError(
            label, f"baseband cannot read it as {format}: {cause}"
        ) from None
    recording = recording.described(paths=tuple(path.absolute() for path in paths))
    return replace(recording, close=ih.close)
