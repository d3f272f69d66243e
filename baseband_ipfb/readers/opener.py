"""From a name, a list, a stream or an array to a recording."""

import copy
import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import baseband
import numpy as np
from baseband.helpers.sequentialfile import FileNameSequencer

from .. import clock
from ..arguments import choice
from ..core.quantizer import uniform
from ..pfb import PFB
from ..tables import is_path
from . import albatros, chime, dada, guppi, ipfb, lofar, vdif
from .base import FormatError, Recording
from .compose import Rearranged, SideBySide, arrange, in_sequence, pick
from .generic import ArrayRecording, StreamRecording

__all__ = ["READER_OPTIONS", "open_recording"]

READER_OPTIONS = (
    "sample_rate",
    "start_time",
    "polarization",
    "raw_format",
    "raw_options",
)
#: In the order in which they are asked. VDIF has no magic bytes, so it is last.
SNIFFERS = {
    "ipfb": ipfb.sniff,
    "chime-frb": chime.sniff,
    "guppi": guppi.sniff,
    "dada": dada.sniff,
    "albatros": albatros.sniff,
    "lofar": lofar.sniff,
    "vdif": vdif.sniff,
}


@dataclass(frozen=True)
class Hints:
    """What the user and the preset know that a file may not."""

    rate: Fraction | None
    usual_rate: Fraction | None
    instrument: str | None
    conjugate: bool | None
    timed: bool
    raw_format: str | None
    raw_options: dict[str, Any] = field(default_factory=dict)


def open_recording(
    source: Any,
    pfb: PFB | None,
    *,
    channel_axis: Any = -1,
    conjugate: bool | None = None,
    sample_rate: Any = None,
    start_time: Any = None,
    polarization: Any = None,
    raw_format: str | None = None,
    raw_options: dict[str, Any] | None = None,
) -> Recording:
    """Describe a recording. The options are those of `~baseband_ipfb.open_spectra`."""
    name, input_rate, _ = pfb._instrument if pfb else (None, None, None)
    hints = Hints(
        rate=None if sample_rate is None else clock.rate_of("sample_rate", sample_rate),
        usual_rate=input_rate / pfb.nfft if pfb and input_rate else None,
        instrument=name,
        conjugate=choice("conjugate", conjugate, (None, True, False)),
        timed=start_time is not None,
        raw_format=raw_format,
        raw_options=raw_options or {},
    )
    recording, index = _open(source, hints)
    recording = _arranged(recording, arrange(index, channel_axis))
    if hints.rate:
        recording.rate = hints.rate
    elif hints.usual_rate not in (None, recording.rate) and not _rate_was_given(source):
        raise ValueError(
            f"{recording.name}: it has {float(recording.rate)} spectra a second, but the "
            f"preset {name!r} makes {float(hints.usual_rate or 0)}. Choose another pfb, "
            "or pass the true sample_rate."
        )
    if start_time is not None:
        recording.start = clock.from_time(start_time, recording.rate, "start_time")
    if polarization is not None:
        labels = np.array(polarization, str)
        if labels.size != recording.ninput:
            raise ValueError(
                f"polarization has {labels.size} labels; give one for each of the "
                f"{recording.ninput} inputs."
            )
        recording.polarization = labels.ravel()
    return recording


def _rate_was_given(source: Any) -> bool:
    """Our own streams have had their rates checked, or chosen, already."""
    return isinstance(source, Recording) or hasattr(source, "_start")


def _open(source: Any, hints: Hints) -> tuple[Recording, np.ndarray]:
    """Return a recording, and the flat indices of the sample as the user sees it."""
    recording: Recording
    squeeze, subset = False, ()
    if isinstance(inner := getattr(source, "_recording", source), Recording):
        if inner is not source and not hasattr(source, "_index"):
            raise ValueError(f"{inner.name}: this stream has been inverted already.")
        recording = copy.copy(inner)
        recording.conjugate ^= bool(hints.conjugate)
        if inner is not source:
            return recording, source._index
    elif isinstance(source, np.ndarray):
        recording = ArrayRecording(
            source, hints.rate or hints.usual_rate or Fraction(1)
        )
        recording.conjugate = bool(hints.conjugate)
    elif hasattr(source, "sample_shape"):
        recording = _from_stream(source, hints)
        if not isinstance(recording, StreamRecording):
            squeeze, subset = source.squeeze, source.subset
    elif paths := _paths(source):
        recording = _from_files(paths, hints)
    else:
        recording = _through_baseband(source, hints)
    return recording, pick((*recording.input_shape, recording.nchan), squeeze, subset)


def _arranged(recording: Recording, index: np.ndarray) -> Recording:
    inner = recording
    if not np.array_equal(index.ravel(), np.arange(inner.ninput * inner.nchan)) or (
        index.shape[-1] != inner.nchan
    ):
        recording = Rearranged(inner, index)
    elif index.shape[:-1] != inner.input_shape:
        recording.input_shape = index.shape[:-1]
    if isinstance(inner, StreamRecording):
        index = index.reshape(-1, index.shape[-1])
        if inner.labels is not None:
            recording.polarization = inner.labels[index[:, 0]]
        if inner.sky is not None:
            frequency, sideband = (values[index] for values in inner.sky)
            if (frequency != frequency[0]).any() or np.ptp(sideband):
                raise ValueError(
                    f"{inner.name}: with shape {inner.source.shape}, its frequency or "
                    "sideband varies across inputs. Set channel_axis (baseband-tasks "
                    "streams need 1), or open one band at a time."
                )
            recording.frequency, recording.sideband = frequency[0], int(sideband[0, 0])
    return recording


def _paths(name: Any) -> list[Path]:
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


def _format(path: Path) -> str | None:
    with path.open("rb") as file:
        head, size = file.read(1 << 17), path.stat().st_size
    found = next((name for name, sniff in SNIFFERS.items() if sniff(head, size)), None)
    return None if found == "chime-frb" and not chime.is_beamformed(path) else found


def _from_files(paths: list[Path], hints: Hints) -> Recording:
    format = hints.raw_format or _format(paths[0])
    if format not in SNIFFERS or hints.raw_options:
        return _through_baseband(paths, replace(hints, raw_format=format))
    try:
        files: list[Any] = [_from_file(path, format, hints) for path in paths]
    except vdif.IrregularError:
        return _through_baseband(paths, replace(hints, raw_format="vdif"))
    if hints.conjugate is not None and format != "vdif":
        for file in files:
            file.conjugate = hints.conjugate
    if format == "albatros":
        albatros.align(files)
    boards = sorted({getattr(file, "board", 0) for file in files})
    if len(boards) == 1:
        return in_sequence(files)
    return SideBySide([in_sequence([f for f in files if f.board == b]) for b in boards])


def _from_file(path: Path, format: str, hints: Hints) -> Recording:
    if (found := _format(path)) != format:
        raise FormatError(
            f"{path}: expected {format}, found {found or 'no known format'}."
        )
    match format:
        case "ipfb":
            return ipfb.ContainerFile(path)
        case "chime-frb":
            return chime.ChimeFile(path, hints.rate)
        case "guppi":
            return guppi.GuppiFile(path, hints.rate)
        case "dada":
            return dada.DadaFile(path, hints.rate)
        case "albatros":
            return albatros.AlbatrosFile(path, hints.rate, hints.timed)
        case "lofar":
            return lofar.LofarFile(path)
    return vdif.VDIFFile(
        path, hints.rate, hints.usual_rate, hints.instrument, hints.conjugate
    )


def _through_baseband(name: Any, hints: Hints) -> Recording:
    """Read with baseband, or with another of its plugins."""
    paths = name if isinstance(name, list) else []
    label = paths[0] if paths else getattr(name, "name", name)
    if paths:
        name = [str(path) for path in paths] if paths[1:] else str(paths[0])
    format: Any = hints.raw_format
    if format is None:
        # Baseband's own probes can search junk for long; ours have covered them.
        built_in = {*SNIFFERS, "mark4", "mark5b", "gsb"}
        others = tuple(other for other in baseband.io.FORMATS if other not in built_in)
        format = getattr(paths and baseband.file_info(name, others), "format", None)
    if format is None:
        raise FormatError(
            f"{label}: not recognised as any of {', '.join(SNIFFERS)}. For another "
            "format that baseband reads, a template or a file in memory, pass raw_format."
        )
    options = dict(hints.raw_options)
    if format == "vdif" and (rate := hints.rate or hints.usual_rate):
        options.setdefault("sample_rate", clock.to_quantity(rate))
    try:
        ih = baseband.open(name, "rs", format=format, squeeze=False, **options)
        recording = _wrap(ih, hints)
    except OSError as error:
        raise FormatError(
            f"{label}: baseband cannot read it as {format}: {error}"
        ) from None
    except (EOFError, AssertionError, LookupError) as error:
        raise FormatError(
            f"{label}: baseband cannot read it as {format}: {error!r}"
        ) from None
    recording.paths, recording.owned = tuple(path.absolute() for path in paths), ih
    return recording


def _baseband_format(ih: Any) -> str | None:
    package, _, rest = type(ih).__module__.partition(".")
    return rest.partition(".")[0] if package == "baseband" else None


def _wrap(ih: Any, hints: Hints) -> StreamRecording:
    recording = StreamRecording(ih, hints.rate)
    recording.conjugate, format = bool(hints.conjugate), _baseband_format(ih)
    if format == "vdif":
        recording.factor, recording.conjugate, recording.quantizer = vdif.convention(
            ih.bps, hints.instrument, hints.conjugate
        )
    elif format in ("dada", "guppi"):
        recording.quantizer, recording.share = uniform(255), format == "guppi"
    return recording


def _from_stream(ih: Any, hints: Hints) -> Recording:
    """Take one of baseband's streams through our reader for its files, if we can."""
    if getattr(ih, "closed", False):
        raise ValueError("The stream is closed.")
    format = _baseband_format(ih)
    if format in SNIFFERS:
        name = getattr(ih.fh_raw, "files", None) or getattr(ih.fh_raw, "name", None)
        paths = _paths(name) if name and not isinstance(name, int) else []
        if paths and all(path.is_file() and _format(path) == format for path in paths):
            rate = hints.rate or (
                clock.rate_of("sample_rate", ih.sample_rate)
                if format == "vdif"
                else None
            )
            recording = _from_files(paths, replace(hints, rate=rate))
            if not isinstance(recording, StreamRecording):
                return recording
            recording.close()
    return _wrap(ih, hints)
