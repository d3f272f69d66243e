"""Files, streams of them and arrays from them, made to give the same recording."""

import difflib
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from ..formats import table
from ..formats.format import Format
from ..formats.reading.hints import Hints
from ..formats.vdif import reader as vdif
from ..formats.vdif.chime import looks_decoded
from ..recording.arrays import require_spectra
from ..recording.joining import stretch
from ..recording.picking import channels_last, picked, sample_index
from ..recording.recording import FormatError, Recording, caution
from ..support import clock
from . import foreign, wrappers
from .foreign import ForeignStream
from .wrappers import Under


def read_files(format: Format, paths: list[Path], hints: Hints) -> Recording:
    """Read files with our own reader."""
    if not format.takes_header:
        refuse_header(paths[0], hints)
    if format.read is None:
        raise FormatError(paths[0], f"{format.name} files cannot be read.")
    recording = _conjugated(format.read(paths, hints), format, hints)
    found = recording.description
    used = set(found.paths)
    asked = map(Path.absolute, paths) if len(used) < len(paths) else ()
    unused = tuple(path for path in asked if path not in used)
    notes = tuple(f"{path.name} is left out." for path in unused)
    for key in sorted(hints.header.keys() - hints.used):
        close = difflib.get_close_matches(key, hints.used, 1)
        message = (
            f"{key}={hints.header[key]} in header has no effect: the reader does not use that "
            "card in this file, or cannot make sense of its value."
        )
        hint = f" Did you mean {close[0]}?" if close else ""
        notes += (caution(found.name, message + hint),)
    return recording.described(paths=found.paths + unused, notes=found.notes + notes)


def refuse_header(name: object, hints: Hints) -> None:
    if hints.header:
        raise ValueError(
            f"{name}: header overrules the cards of a GUPPI or DADA file that is opened by "
            "name. For anything else, pass sample_rate, start_time or channels."
        )


def _conjugated(recording: Recording, format: Format | None, hints: Hints) -> Recording:
    if hints.conjugate is None or (format and format.conjugates):
        return recording
    return replace(recording, conjugate=hints.conjugate)


def from_stream(ih: ForeignStream, hints: Hints) -> Recording:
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
    if not (below and below.in_place and format and paths and ours):
        return wrapped(ih, below, hints)
    reader = below.reader
    rate = clock.rate_of("sample_rate", reader.sample_rate)
    # A wrapper that moves the start settles it as the user's start_time would.
    moved = foreign.shift(ih, reader) - below.offset / rate
    moved = moved if abs(moved) > 1e-9 else Fraction(0)
    recording = read_files(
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


def wrapped(ih: ForeignStream, below: Under | None, hints: Hints) -> Recording:
    """Read a stream through its own methods."""
    refuse_header(foreign.name_of(ih), hints)
    require_spectra(foreign.name_of(ih), tuple(ih.shape), np.dtype(ih.dtype))
    index = channels_last(sample_index(tuple(ih.shape[1:])), hints.channel_axis)
    recording = foreign.from_stream(ih, index, hints.rate)
    format = table.readers().get(
        (below and foreign.baseband_format(below.reader)) or ""
    )
    if below and format and format.misread:
        cards = foreign.cards_of(below.reader.header0)
        if keys := format.misread(cards):
            caution(
                recording.description.name,
                f"baseband, which reads it here, does not take {' and '.join(keys)} as their "
                "writer meant, so its order or times may be wrong. Open the file by name, "
                "and build any tasks on open_spectra.",
            )
    if below and below.unchanged and format and format.adopt:
        reader = below.reader
        recording = recording.described(bps=reader.bps, header0=reader.header0)
        return _conjugated(format.adopt(recording, hints), format, hints)
    changed = bool(below and format and format.conjugates and below.reader.bps == 4)
    return of_unknown_origin(recording, hints, changed)


def of_unknown_origin(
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
