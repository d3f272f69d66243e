"""Writing a stream to a file that the next program reads."""

import errno
import math
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from tqdm import tqdm

from ..formats import table
from ..formats.vdif.encoder import VDIFEncoder
from ..formats.writing.encoder import Encoder, Tally
from ..opening.foreign import ForeignStream
from ..products.power import Power
from ..products.rescaled import RescaledPower, RescaledVoltages
from ..recording.description import Description
from ..recording.labels import Labels, require_word
from ..recording.telescopes import usual_name
from ..signals.signal import Excerpt, Series, Signal
from ..signals.sky_bands import SkyBands
from ..streams.pieces import Offset, TimePiece, check_offset, exact_samples, span
from ..streams.rechannelize import Rechannelize
from ..streams.stream import MissingDataWarning, Stream, as_stream
from ..support import clock
from ..support.arguments import choice, keywords, known
from ..support.pipes import Pipe, is_pipe
from ..support.progress import Progress
from .cluster import Scheduler, leave_if_importing
from .fingerprint import fingerprint
from .output import Output, Piped, Resumable, destination
from .records import Job, Taker, store_all
from .written import Written

#: What turns a stretch of a signal into that which an encoder `takes`. Each also describes
#: the ``whole`` that the entire signal would give, and can be moved ``between`` its samples.
STAGES: dict[str, Callable[..., Any]] = {
    "voltages": Excerpt,
    "power": Power,
    "bands": SkyBands,
    "either": Power,
    "band": Excerpt,
}
#: Fraction of two-bit data whose level may be off without a warning.
ASTRAY = 0.02
#: With fewer blocks than this, the progress bar also moves within long means.
FEW_BLOCKS = 100


def write(
    stream: Stream | ForeignStream,
    name: str | os.PathLike,
    *,
    format: str | None = None,
    overwrite: bool = False,
    start: Offset = 0,
    duration: Offset | None = None,
    scheduler: Scheduler = None,
    progress: bool = False,
    resume: bool = False,
    **options: Any,
) -> Written:
    """Write a stream to a file, which appears under its name only when complete.

    Parameters
    ----------
    stream : stream
        Its position is neither used nor moved.
    name : path
        It may be a named pipe or ``/dev/stdout``, for any format but HDF5 and UVH5. If the
        reader goes away, `BrokenPipeError` is raised.
    format : {'vdif', 'dada', 'guppi', 'fil', 'psrfits', 'hdf5', 'uvh5', 'npy'}, optional
        By default from the extension; ``.raw`` is GUPPI, ``.fits`` and ``.sf`` are
        PSRFITS, and ``.h5`` is HDF5.
    overwrite : bool
        Whether to replace an existing file. An input is never replaced.
    start : int, `~astropy.units.Quantity`, `~astropy.time.Time` or str
        Where to begin: in samples or time from the stream's start, or at a time. Text is a
        date and time, in UTC unless it has an offset, or an MJD.
    duration : int or `~astropy.units.Quantity`, optional
        How much to write; by default all the rest.
    scheduler : optional
        For Dask: a client, a cluster, a scheduler's address, ``'processes'``,
        ``'threads'`` or ``'synchronous'``. By default the stream's own threads work.
        With ``'processes'``, a script needs ``if __name__ == '__main__':``.
    progress : bool
        Whether to show a bar, on a terminal, if the work takes long, and to say where
        a resumed job goes on from.
    resume : bool
        Whether to keep finished work if the job dies, and to go on from any that the
        same job has left; see :doc:`/clusters`.

    Other Parameters
    ----------------
    average : int, `~astropy.units.Quantity` or 'all'
        Spectra in each mean of the power, 1 by default; or its duration, which is rounded to
        whole spectra. HDF5 and ``.npy`` hold voltages unless this or ``products`` is given.
    products : {'I', 'AABB', 'IQUV'}
        Total power, which is the default, that of each feed, or the Stokes parameters.
    bps : int
        Bits per sample: 1, 2 (the default), 4 or 8 for VDIF, and 8, 16 or 32 (the default)
        for ``.fil`` and PSRFITS.
    scale : array_like
        Factor applied before rounding. By default it is measured.
    rescale : `~astropy.units.Quantity`
        For VDIF, ``.fil`` and PSRFITS: the level follows the data on this time scale.
    bands : (low, high), or a list of such pairs
        Sky frequencies to write as real samples. VDIF takes several of one width, and
        DADA one.
    sideband : {1, -1}
        That of the file. By default 1 for VDIF, and the stream's for DADA and GUPPI.
    delay : `~astropy.units.Quantity` or function
        For VDIF and DADA: a delay to remove, as in `Rechannelize`.
    samples_per_frame : int
        Length of a VDIF frame, a GUPPI block or a PSRFITS row.
    station : str or int
        For VDIF: the station's two letters, or its number.
    positions : list of `~astropy.coordinates.EarthLocation`
        For UVH5: one for each antenna. By default those in the recordings.
    phase_centre : coordinates or 'none'
        For UVH5: the source whose geometric delay was removed, if any was.
    source, telescope, coordinates
        These overrule the stream's, where the format has room for them.

    Returns
    -------
    Written
        What the file holds, and how much was trimmed, clipped or missing.

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> fine = ipfb.Rechannelize(ipfb.InversePFB('aro.vdif', 'chime'), 16)
    >>> ipfb.write(fine, 'power.h5', average=8, resume=True).shape
    (7, 16384)
    """
    leave_if_importing()
    stream = as_stream(stream)
    stream.require_open()
    format, kind = _encoder_for(name, format)
    given = stream.description
    if isinstance(stream, Rechannelize):
        average = options.get("average", 1)
        each = 1 if isinstance(average, str) else clock.spectra_in(average, given.rate)
        check_offset(given, stream.ih.description.start, start, duration, each)
    first, last = span(given, start, duration)
    stretch: tuple[Any, Any] = first, last
    begin, end = map(given.instant, stretch)
    lo, hi = exact_samples(given, start, "start"), Fraction(given.length)
    if duration is not None:
        hi = lo + exact_samples(given, duration, "duration")
    _check_options(name, format, kind, options)
    stage = _stage(kind, options)
    if given.array and not (kind.visibilities and stage is Excerpt):
        raise ValueError(
            f"{name}: visibilities are written as they are, to HDF5, UVH5 or .npy. For longer "
            "means, give average to Correlate."
        )
    if stage is SkyBands:  # They are resampled, and so can begin between samples.
        begin, end = given.instant(lo), given.instant(hi)
        stretch = lo, hi
    piece = TimePiece.asked(given, start, duration)
    target = destination(name, kind, overwrite, resume, given.paths)
    staged, encoder = _assemble(kind, stage, stream.signal, stretch, piece, options)
    if not encoder.count:
        needed = math.ceil(encoder.per_record * given.rate / encoder.given.rate)
        raise ValueError(
            f"{name}: {last - first} samples do not fill one record of {format}, which "
            f"takes {needed}. Write a longer stretch."
        )
    output: Output | Piped
    lookup = partial(stream.table, first, last)
    if isinstance(target, Pipe):
        output = Piped(target, encoder)
    elif resume:
        job = fingerprint(staged, encoder, stream.verify)
        output = Resumable(target, encoder, lookup, job)
    else:
        output = Output(target, encoder, lookup)
    with output.writing():
        for caution in encoder.cautions():  # While there is still time to stop.
            warnings.warn(f"{name}: {caution}", stacklevel=2)
        encoder.prepare(Taker(stream.runner, staged, stream.verify))
        _fill(stream, staged, output, scheduler, str(name) * progress)

    tally = output.done.tally
    concerns = output.done.concerns
    held = encoder.written
    layout = None
    if isinstance(encoder, VDIFEncoder):
        layout = replace(encoder.layout, on_sky=given.frequency is not None)
    written = Written(
        name=str(name),
        format=format,
        shape=encoder.shape,
        start_time=clock.to_time(held.start),
        sample_rate=clock.to_quantity(held.rate),
        trimmed=np.array([held.start - begin, end - held.stop], float).clip(0) * u.s,
        scale=encoder.scale,
        clipped=tally.clipped / tally.values,
        missing=tally.missing / tally.values,
        bands=None if layout is None else np.divide(layout.bands, 1e6) * u.MHz,
        saturated=encoder.saturated(tally),
        _moved=float(held.start - given.instant(lo))
        if lo and stage is not SkyBands
        else 0.0,
        _loss_in_words=given.processing.loss_in_words,
        _layout=layout,
        _path=Path(name).absolute(),
    )
    _warn(written, encoder, tally, concerns)
    return written


def _encoder_for(
    name: str | os.PathLike, format: str | None
) -> tuple[str, type[Encoder]]:
    """Return the format's usual name and its encoder, by the option or else the extension."""
    key = str(format or Path(name).suffix[1:]).lower()
    if not key and is_pipe(name):
        raise ValueError(
            f"{name}: it is a pipe, with no extension to go by. Pass format, such as fil or vdif."
        )
    label = f"{name}: format" if format else f"{name}: without format, the extension"
    encoders = table.encoders()
    return encoders[choice(label, key, sorted(encoders))]


def _options_of(kind: type[Encoder]) -> list[str]:
    """Return the options that a format takes: its encoder's, and those of the steps before."""
    others = [*keywords(Labels.overruled)] if kind.labelled else []
    others += {
        "power": ["rescale"],
        "bands": ["rescale"],
        "band": ["bands", "delay"],
    }.get(kind.takes, [])
    return [*keywords(kind), *keywords(STAGES[kind.takes]), *others]


def _check_options(
    name: object, format: str, kind: type[Encoder], options: dict[str, Any]
) -> None:
    """Raise if an option is unknown, or is only for other formats."""
    own = _options_of(kind)
    for option in sorted(options.keys() - own):
        takers = {
            other
            for other, each in table.encoders().values()
            if option in _options_of(each)
        }
        if takers:
            raise TypeError(
                f"{name}: {option} is for {', '.join(sorted(takers))}, and not for {format}. "
                "Leave it out, or change the output's format."
            )
    known(write, options, own)


def _stage(kind: type[Encoder], options: dict[str, Any]) -> Callable[..., Any]:
    """Return what makes the signal that an encoder takes."""
    stage = STAGES[kind.takes]
    if kind.takes == "band" and any(
        options.get(k) is not None for k in ("bands", "delay")
    ):
        return SkyBands
    if kind.takes == "either" and not options.keys() & keywords(stage):
        return Excerpt
    return stage


def _assemble(
    kind: type[Encoder],
    stage: Callable[..., Any],
    signal: Signal,
    stretch: tuple[Any, Any],
    piece: TimePiece | None,
    options: dict[str, Any],
) -> tuple[Series, Encoder]:
    """Return the series that an encoder of this ``kind`` is fed, and the encoder.

    Parameters
    ----------
    stage : callable
        Makes that series from ``signal``, ``stretch`` and its own options.
    stretch : pair
        The first and last sample to write.
    piece : Piece or None
        The times that were asked for, if they may be moved to whole records.
    options : dict
        The user's. Those that are not the encoder's are taken out.
    """

    def taken(names: Sequence[str]) -> dict[str, Any]:
        return {name: options.pop(name) for name in names if name in options}

    labels = taken(keywords(Labels.overruled))
    if labels.get("source") is not None:
        require_word("source", labels["source"])
    if labels.get("telescope") is not None:
        require_word("telescope", usual_name(str(labels["telescope"])))
    rescale = options.pop("rescale", None)
    spectra = signal.description
    if one_band := kind.takes == "band" and stage is SkyBands:
        if spectra.channelized:
            raise ValueError(
                f"{spectra.name}: bands cuts a timestream, and this is channelized. Open "
                "the recording with band=(low, high)."
            )
        options["sideband"] = options.get("sideband") or spectra.sideband
    staged = stage(signal, *stretch, **taken(keywords(stage)))
    taken(["bands", "delay"])

    def encoder_of(given: Description) -> Encoder:
        if one_band:
            if given.width > 1:
                raise ValueError(
                    f"There are {given.width} bands; only VDIF holds several."
                )
            given = replace(given, nchan=None, frequency=given.require_sky("bands")[0])
        return kind(replace(given, labels=given.labels.overruled(**labels)), **options)

    if piece and staged.description.length > 1:
        whole = encoder_of(staged.whole)
        # Sky bands never begin before the time that was asked for.
        if moved := piece.records(whole.written, whole.per_record, stage is SkyBands):
            staged = staged.between(*(whole.skip + sample for sample in moved))
            if "samples_per_frame" in keywords(kind):
                options["samples_per_frame"] = whole.per_record
    if rescale is not None:
        rescaled = RescaledPower if kind.takes == "power" else RescaledVoltages
        staged = rescaled(staged, rescale)
    return staged, encoder_of(staged.description)


def _fill(
    stream: Stream,
    signal: Series,
    output: Output | Piped,
    scheduler: Scheduler,
    title: str,
) -> None:
    """Write the records that are not yet there. A title asks for a progress bar."""
    encoder = output.encoder
    path = output.path
    done = output.done
    size, written = (n * encoder.record_bytes for n in (encoder.count, done.records))
    if path and size - written > (free := shutil.disk_usage(path).free):
        cause = f"It needs {size - written} bytes, and {free} are free"
        raise OSError(errno.ENOSPC, cause)
    if title and done.records:  # A batch job's log has no bar.
        print(f"{title}: going on from {written / size:.1%}.", file=sys.stderr)
    job = Job(signal, encoder, path, output.begin(), stream.verify, output.resumable)
    bar = tqdm(
        desc=title,
        total=size,
        initial=written,
        disable=None if title else True,  # None leaves it off all but terminals.
        unit="B",
        unit_scale=True,
        delay=1,
        leave=False,
        miniters=0,
    )
    shown = Progress(bar, encoder.record_bytes / encoder.per_record)
    run = stream.runner
    run.progress = shown.summed if title and len(job.blocks) < FEW_BLOCKS else None
    try:
        with bar, closing(store_all(job, run, scheduler, done.blocks)) as reports:
            for report in reports:
                output.add(report)
                shown.stored(report.records * encoder.record_bytes)
    finally:
        run.progress = None
    if (count := output.done.records) != encoder.count:
        raise RuntimeError(f"Only {count} of {encoder.count} records were written.")


def _warn(
    written: Written, encoder: Encoder, tally: Tally, concerns: Mapping[str, str]
) -> None:
    """Warn of what was clipped or missing in a finished file, and of any ``concerns``."""
    for concern in concerns.values():
        warnings.warn(concern, stacklevel=3)
    if written.saturated:
        warnings.warn(
            f"{written.name}: {written.saturated} of its spectra saturate: a burst "
            f"was clipped, in {written.clipped:.2g} of the values. Write more bits, "
            "as with bps=16 or 32.",
            stacklevel=3,
        )
    elif written.clipped > encoder.tolerated:
        remedy = (
            "Mask channels with interference, pass rescale if the level drifts, or write "
            "more bits."
            if encoder.takes == "power"
            else "Pass a smaller scale, or write floats."
        )
        warnings.warn(
            f"{written.name}: {written.clipped:.2%} of the values were clipped. {remedy}",
            stacklevel=3,
        )
    if tally.astray > ASTRAY * tally.values:
        warnings.warn(
            f"{written.name}: in {tally.astray / tally.values:.0%} of the frames the level "
            "is over 2 dB from the best for two bits, which costs sensitivity. If it drifts, "
            "pass rescale, with a time in which it changes little.",
            stacklevel=3,
        )
    # A correlator is not troubled by the losses that leave VDIF's frames valid.
    if tally.flagged if encoder.takes == "bands" else tally.missing:
        flagged = (
            f", {tally.flagged / tally.values:.2%} of all" if tally.flagged else ""
        )
        unfit = (
            f" Another {100 * tally.unfit / tally.values:.2g}% were treated as lost, since they "
            "were what was left of channels that hold interference or a burst."
            if tally.unfit
            else ""
        )
        warnings.warn(
            f"{written.name}: {100 * written.missing:.3g}% of the data from "
            f"{encoder.given.name} are {encoder.given.processing.loss_in_words}; "
            f"{encoder.holes}{flagged}.{unfit}",
            MissingDataWarning,
            stacklevel=3,
        )
