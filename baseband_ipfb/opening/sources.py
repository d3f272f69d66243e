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
from numpy.typing import DTypeLike

from ..bank.pfb import PFB, Instrument
from ..bank.presets import PRESETS
from ..formats import binary, table
from ..formats.binary import BinaryLayout
from ..formats.format import Format
from ..formats.reading.hints import Hints
from ..recording.arrays import from_array
from ..recording.description import Description
from ..recording.picking import channels_last, picked, sample_index
from ..recording.recording import FormatError, Recording, caution
from ..recording.zeros import without_zeros
from ..support import clock
from ..support.arguments import choice
from ..support.names import Named, expand, together
from ..support.pipes import NO_PIPED_INPUT
from ..support.tables import is_path
from . import foreign, wrappers
from .readers import from_stream, of_unknown_origin, read_files, refuse_header, wrapped

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord


def is_name(ih: object) -> bool:
    """Say whether ``ih`` stands for files, which we are then the ones to open."""
    return not isinstance(ih, Recording | np.ndarray) and not foreign.is_stream(ih)


def open_recording(
    ih: object,
    pfb: PFB | None,
    choose: bool = False,
    *,
    channel_axis: int | tuple[int, ...] = -1,
    conjugate: bool | None = None,
    sample_rate: u.Quantity | None = None,
    start_time: Time | str | None = None,
    counter_start: Time | str | None = None,
    polarization: Sequence[str] | None = None,
    source: str | None = None,
    telescope: str | None = None,
    coordinates: "SkyCoord | str | None" = None,
    metafits: str | os.PathLike | None = None,
    header: Mapping[str, object] | None = None,
    raw_format: str | None = None,
    raw_options: dict[str, object] | None = None,
    raw_dtype: DTypeLike | None = None,
    raw_shape: int | Sequence[int] | None = None,
    header_bytes: int | None = None,
) -> Recording:
    """Open a recording. The options are those of `~baseband_ipfb.open_spectra`.

    With ``choose`` and no ``pfb``, the file must settle its bank, which is then its
    description's ``backend.pfb``.
    """
    clock.load_leap_seconds()
    preset, input_rate, _ = pfb.instrument if pfb else Instrument()
    zero = None
    if counter_start is not None:
        if start_time is not None:
            raise ValueError(
                "start_time and counter_start both set the time; give one."
            )
        zero = clock.from_time(counter_start, name="counter_start")
    hints = Hints(
        rate=None if sample_rate is None else clock.rate_of("sample_rate", sample_rate),
        usual_rate=input_rate / pfb.nfft if pfb and input_rate else None,
        instrument=preset,
        choose=choose and pfb is None,
        conjugate=choice("conjugate", conjugate, (None, True, False)),
        timed=start_time is not None or zero is not None,
        counter_start=zero,
        header=_cards(header),
        channel_axis=channel_axis,
        metafits=None if metafits is None else Path(metafits),
        raw_format=raw_format,
        raw_options=raw_options or {},
    )
    layout = raw_dtype, raw_shape, header_bytes
    if raw_format == binary.NAME or any(each is not None for each in layout):
        recording = _from_binary(ih, BinaryLayout.from_user(*layout), hints)
    else:
        recording = _open(ih, hints)
    found = recording.description
    # Zeros that were computed, or that our container holds, may be the spectra of silence.
    computed = (
        found.format in ("array", "stream", "ipfb") and not found.backend.quantizer
    )
    # Along a sweep, few channels share any one spectrum.
    if not computed and not isinstance(ih, Recording) and recording.spans is None:
        recording = without_zeros(recording)
    if metafits is not None and not (is_name(ih) and found.format == "mwa"):
        raise ValueError(f"{found.name}: metafits is only for opening MWA VCS files.")
    if zero is not None and not (is_name(ih) and found.format == "albatros"):
        raise ValueError(
            f"{found.name}: counter_start is only for opening ALBATROS files by name. For "
            "anything else, pass start_time."
        )
    if (raw_format or raw_options) and not is_name(ih):
        caution(
            found.name,
            "it is open already, so raw_format and raw_options have no effect.",
        )
    if hints.choose and found.backend.pfb is None:
        pfb = _own_bank(recording)
        found = replace(found, backend=replace(found.backend, pfb=pfb))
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
        # The user has reconciled the two.
        found = replace(found, sideband=pfb.sideband)
    if start_time is not None:
        found = replace(found, start=clock.from_time(start_time, rate, "start_time"))
    if polarization is not None:
        found = relabelled(found, polarization)
    return replace(recording, description=found)


def _own_bank(recording: Recording) -> PFB:
    """Return the preset that a file settles, or say why it does not."""
    found = recording.description
    if name := found.backend.preset:
        pfb = PFB.preset(name)
        usual = pfb.instrument.input_rate
        if found.backend.nfft in (None, pfb.nfft):
            # The file knows its rate better than the preset.
            rate = clock.to_quantity(found.rate * pfb.nfft)
            return PFB.preset(name, input_rate=rate) if usual else pfb
    if recording.close:
        recording.close()
    raise TypeError(
        f"{found.name}: pfb is not given, and the file does not settle it: {found.backend.why}. "
        f"Pass a PFB or one of {', '.join(PRESETS)}."
    )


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


def relabelled(found: Description, polarization: Sequence[str]) -> Description:
    """Put in the user's labels, which are the IAU's unless they repeat the instrument's."""
    labels = np.array(polarization, str).ravel()
    if labels.size != found.ninput:
        raise ValueError(
            f"polarization has {labels.size} labels; give a label for each of the "
            f"{found.ninput} inputs."
        )
    if np.array_equal(labels, np.asarray(found.polarization)):
        return found
    if found.labels.x_is_east and np.isin(labels, ("X", "Y")).any():
        caution(
            found.name,
            "the instrument's own X lies east-west, but polarization is taken as the IAU's, "
            "with X north. Pass metafits instead, or the labels N and E, to be sure.",
        )
    return replace(
        found, polarization=labels, labels=replace(found.labels, x_is_east=False)
    )


def _open(ih: object, hints: Hints) -> Recording:
    """Return a recording with its channels last."""
    if isinstance(ih, np.ndarray):
        refuse_header("array", hints)
        array = from_array(ih, hints.rate or hints.usual_rate or Fraction(1))
        return of_unknown_origin(_arranged(array, hints), hints)
    if isinstance(ih, Recording):
        refuse_header(ih.description.name, hints)
        flipped = replace(ih, conjugate=ih.conjugate != bool(hints.conjugate))
        return _arranged(flipped, hints)
    if foreign.is_stream(ih):
        return from_stream(ih, hints)
    if any(named := _named(ih)):
        return _from_files(named, hints)
    return _through_baseband(ih, hints.raw_format, hints)


def _arranged(recording: Recording, hints: Hints) -> Recording:
    index = sample_index(recording.description.sample_shape)
    return picked(recording, channels_last(index, hints.channel_axis))


def _named(name: object) -> Named:
    """Return the files that ``name`` stands for; none if only baseband can tell."""
    if is_path(name) and "{" in (text := os.fspath(name)) and not Path(text).exists():
        try:
            name = FileNameSequencer(text)
        except KeyError:
            return Named([], [])
    if isinstance(name, FileNameSequencer):
        return Named([Path(name[i]) for i in range(max(len(name), 1))], [])
    if isinstance(name, io.BufferedReader) and name.seekable() and not name.tell():
        name = name.name if is_path(name.name) else name
    if is_path(name):
        return expand(name)
    if isinstance(name, io.IOBase) and not name.closed and not name.seekable():
        raise ValueError(f"{getattr(name, 'name', 'The file')}: {NO_PIPED_INPUT}")
    if hasattr(name, "read"):
        return Named([], [])
    if isinstance(name, Iterator):  # Such as Path.glob gives.
        name = list(name)
    if not isinstance(name, Sequence) or not name or not all(map(is_path, name)):
        raise TypeError(
            f"Cannot open {name!r:.80}. Give a file name, a list of them, or a stream."
        )
    return together([expand(item) for item in name])


def _from_files(named: Named, hints: Hints) -> Recording:
    everything = named.files + named.found
    formats = dict(zip(everything, table.identify_all(everything), strict=True))
    name = hints.raw_format
    if name is None:
        votes = Counter(found.name for found in formats.values() if found)
        name = votes.most_common(1)[0][0] if votes else _unrecognised(everything)
    format = table.readers().get(name or "")
    taken, rest = _sort_out(named.found, formats, format, hints)
    paths = named.files + taken
    if format is None or hints.raw_options:
        return _through_baseband(paths, name, hints)
    for path in paths:
        if (found := formats[path]) and found is not format:
            usual = next((each for each in paths if formats[each] is format), None)
            like = f" like {usual}" if usual else ""
            advice = " Pick one with raw_format or a pattern." * (path in taken)
            raise FormatError(
                path, f"expected {format.name}{like}, found {found.name}.{advice}"
            )
    return _noting(rest, _arranged(read_files(format, paths, hints), hints))


def _from_binary(name: object, layout: BinaryLayout, hints: Hints) -> Recording:
    """Read files as the user describes them, whatever they may look like."""
    if hints.raw_format not in (None, binary.NAME) or hints.raw_options:
        raise ValueError(
            "raw_dtype, raw_shape and header_bytes describe a file with raw_format='binary', "
            "and go with no other format, nor with raw_options."
        )
    if not is_name(name) or not any(named := _named(name)):
        raise TypeError(
            f"raw_format='binary' reads files by name, and this is a {type(name).__name__}."
        )
    taken = binary.among(named.found)
    paths = named.files + taken
    refuse_header(paths[0], hints)
    rest = sorted(set(named.found).difference(taken))
    return _noting(rest, binary.read(paths, layout, hints))


def _noting(rest: list[Path], recording: Recording) -> Recording:
    """Add a note of the files in a folder that are no part of the recording."""
    if not rest:
        return recording
    format = recording.description.format
    more = f" and {len(rest) - 1} more" if rest[1:] else ""
    note = f"Left out of the folder, as not {format}: {rest[0].name}{more}."
    return recording.described(notes=(*recording.description.notes, note))


def _sort_out(
    found: list[Path],
    formats: dict[Path, Format | None],
    format: Format | None,
    hints: Hints,
) -> tuple[list[Path], list[Path]]:
    """Part a folder's recordings from its logs and the like.

    A file that is not recognised but has their extension is a damaged one of them.
    """
    suffixes = {path.suffix for path in found if format and formats[path] is format}
    taken, rest = list[Path](), list[Path]()
    for path in found:
        if formats[path]:
            wanted = formats[path] is format or not hints.raw_format
        else:
            wanted = path.suffix in suffixes
        (taken if wanted or not suffixes else rest).append(path)
    return taken, rest


def _unrecognised(paths: list[Path]) -> str | None:
    """Return the format of files that belong to a plugin, or begin with damage."""
    if plugin := foreign.plugin_for(_names(paths), table.readers()):
        return plugin
    found = next(filter(None, map(table.search, paths[:3])), None)
    return found.name if found else None


def _names(paths: list[Path]) -> str | list[str]:
    return [str(path) for path in paths] if paths[1:] else str(paths[0])


def _through_baseband(name: object, format: str | None, hints: Hints) -> Recording:
    """Read files, a template or an open file with baseband or one of its plugins."""
    paths = name if isinstance(name, list) else []
    label = paths[0] if paths else getattr(name, "name", name)
    name = _names(paths) if paths else name
    readers = table.readers()
    if format is None:
        raise FormatError(
            label,
            f"not recognised as any of {', '.join(readers)}. For bare spectra, as from your "
            "own board, pass raw_format='binary' with raw_dtype and raw_shape. For another "
            "format that baseband reads, a template or a file in memory, pass raw_format.",
        )
    names = dict.fromkeys([*readers, binary.NAME, *baseband.io.FORMATS])
    choice("raw_format", format, names)
    options = dict(hints.raw_options)
    rate = hints.rate or hints.usual_rate
    if rate and format in readers and readers[format].takes_rate:
        options.setdefault("sample_rate", clock.to_quantity(rate))
    try:
        ih = baseband.open(name, "rs", format=format, squeeze=False, **options)
        recording = wrapped(ih, wrappers.under(ih), hints)
    except (OSError, EOFError, AssertionError, LookupError) as error:
        cause = str(error) if isinstance(error, OSError) else repr(error)
        raise FormatError(
            label, f"baseband cannot read it as {format}: {cause}"
        ) from None
    recording = recording.described(paths=tuple(path.absolute() for path in paths))
    return replace(recording, close=ih.close)
