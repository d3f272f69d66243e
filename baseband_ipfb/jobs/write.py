"""Writing a stream to a file that the next program reads."""

import errno
import math
import os
import shutil
import warnings
from collections.abc import Callable, Sequence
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
from ..recording.labels import Labels, require_word
from ..recording.telescopes import usual_name
from ..signals.power import Power
from ..signals.signal import Excerpt, Signal
from ..signals.sky_bands import SkyBands
from ..streams.stream import (
    MissingDataWarning,
    Offset,
    Stream,
    as_stream,
    exact_samples,
    span,
)
from ..support import clock
from ..support.arguments import choice, keywords, known
from ..support.atomic import Draft
from .records import Job, Scheduler, store_all, take
from .written import Written

#: What turns a stretch of a signal into that which an encoder `takes`.
STAGES: dict[str, Callable[..., Signal]] = {
    "voltages": Excerpt,
    "power": Power,
    "bands": SkyBands,
}
#: Seconds by which rounding may put a time that is meant for a frame's edge beside it.
SLACK = Fraction(1, 10**10)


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
    **options: Any,
) -> Written:
    """Write a stream to a file, which appears under its name only when complete.

    Parameters
    ----------
    stream : stream
        Its position is neither used nor moved.
    name : path
    format : {'vdif', 'dada', 'guppi', 'fil', 'psrfits', 'hdf5', 'npy'}, optional
        By default from the extension; ``.raw`` is GUPPI, ``.fits`` and ``.sf`` are
        PSRFITS, and ``.h5`` is HDF5.
    overwrite : bool
        Whether to replace an existing file. An input is never replaced.
    start : int, `~astropy.units.Quantity` or `~astropy.time.Time`
        Where to begin: in samples or time from the stream's start, or at a time.
    duration : int or `~astropy.units.Quantity`, optional
        How much to write; by default all the rest.
    scheduler : optional
        For Dask: a client, a cluster, a scheduler's address, ``'processes'``,
        ``'threads'`` or ``'synchronous'``. By default the stream's own threads work.
    progress : bool
        Whether to show a bar, on a terminal, if the work takes long.
    **options
        Those of the format; see :doc:`/output`. ``average`` is the number of spectra
        in each mean of the power, or ``'all'``. Where the format has room for them,
        ``source``, ``telescope`` and ``coordinates`` overrule those of the stream.

    Returns
    -------
    Written
    """
    stream = as_stream(stream)
    stream.require_open()
    format, kind = _encoder_for(name, format)
    given = stream.description
    first, last = span(given, start, duration)
    stretch: tuple[Any, Any] = first, last
    begin, end = map(given.instant, stretch)
    if kind.takes == "bands":  # They are resampled, and so can begin between samples.
        lo, hi = exact_samples(given, start, "start"), Fraction(given.length)
        if duration is not None:
            hi = lo + exact_samples(given, duration, "duration")
        begin, end = given.instant(lo), given.instant(hi)
        stretch = lo - SLACK * given.rate, hi + SLACK * given.rate
    with Draft(name, overwrite, given.paths) as path:
        staged, encoder = _assemble(kind, stream.signal, stretch, options)
        if not encoder.count:
            needed = math.ceil(encoder.per_record * given.rate / encoder.given.rate)
            raise ValueError(
                f"{name}: {last - first} samples do not fill one record of {format}, which "
                f"takes {needed}. Write a longer stretch."
            )
        for caution in encoder.cautions():  # While there is still time to stop.
            warnings.warn(f"{name}: {caution}", stacklevel=2)
        encoder.prepare(partial(take, stream.runner, staged, stream.verify))
        tally, concerns = _fill(
            stream, staged, encoder, path, scheduler, str(name) * progress
        )

    held, layout = encoder.written, None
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
        missing=tally.missing / encoder.count,
        bands=None if layout is None else np.divide(layout.bands, 1e6) * u.MHz,
        saturated=tally.saturated,
        _layout=layout,
        _path=Path(name).absolute(),
    )
    _warn(written, encoder, concerns)
    return written


def _encoder_for(
    name: str | os.PathLike, format: str | None
) -> tuple[str, type[Encoder]]:
    key = str(format or Path(name).suffix[1:]).lower()
    label = f"{name}: format" if format else f"{name}: without format, the extension"
    encoders = table.encoders()
    return encoders[choice(label, key, sorted(encoders))]


def _assemble(
    kind: type[Encoder],
    signal: Signal,
    stretch: tuple[Any, Any],
    options: dict[str, Any],
) -> tuple[Signal, Encoder]:
    """Share the options out, and return an encoder and the signal that it is fed."""
    stage = Power if kind.takes == "either" else STAGES[kind.takes]
    label_names = keywords(Labels.overruled) if kind.labelled else ()
    known(kind, options, (*keywords(stage), *label_names))
    if kind.takes == "either" and not options.keys() & keywords(stage):
        stage = Excerpt

    def taken(names: Sequence[str]) -> dict[str, Any]:
        return {name: options.pop(name) for name in names if name in options}

    labels = taken(label_names)
    if labels.get("source") is not None:
        require_word("source", labels["source"])
    if labels.get("telescope") is not None:
        require_word("telescope", usual_name(str(labels["telescope"])))
    staged = stage(signal, *stretch, **taken(keywords(stage)))
    given = staged.description
    given = replace(given, labels=given.labels.overruled(**labels))
    return staged, kind(given, **options)


def _fill(
    stream: Stream,
    signal: Signal,
    encoder: Encoder,
    path: Path,
    scheduler: Scheduler,
    title: str,
) -> tuple[Tally, dict[str, str]]:
    """Write all records. A title asks for a progress bar."""
    size, free = encoder.count * encoder.record_bytes, shutil.disk_usage(path).free
    if size > free:
        raise OSError(errno.ENOSPC, f"It needs {size} bytes, and {free} are free")
    job = Job(signal, encoder, path, encoder.begin(path), stream.verify)
    encoder.add_tables(path, lambda name: getattr(stream, name, None))
    count, total = 0, np.zeros(len(Tally._fields), int)
    concerns: dict[str, str] = {}
    bar = tqdm(
        desc=title,
        total=size,
        disable=None if title else True,  # None leaves it off all but terminals.
        unit="B",
        unit_scale=True,
        delay=1,
        leave=False,
    )
    with bar, closing(store_all(job, stream.runner, scheduler)) as reports:
        for report in reports:
            count += report.records
            total += report.tally
            concerns |= report.concerns
            for losses in report.losses:
                encoder.add_losses(path, losses)
            bar.update(report.records * encoder.record_bytes)
    if count != encoder.count:
        raise RuntimeError(f"Only {count} of {encoder.count} records were written.")
    return Tally(*total.tolist()), concerns


def _warn(written: Written, encoder: Encoder, concerns: dict[str, str]) -> None:
    for concern in concerns.values():
        warnings.warn(concern, stacklevel=3)
    if written.saturated:
        warnings.warn(
            f"{written.name}: {written.saturated} of its spectra saturate: a burst or "
            f"interference was clipped, in {written.clipped:.2g} of the values. Write more bits, "
            "as with bps=16 or 32.",
            stacklevel=3,
        )
    elif written.clipped > encoder.tolerated:
        warnings.warn(
            f"{written.name}: {written.clipped:.2%} of the values were clipped. Pass a "
            "smaller scale, or write floats.",
            stacklevel=3,
        )
    if written.missing:
        warnings.warn(
            f"{written.name}: {encoder.given.name} has data missing in {written.missing:.2%} "
            f"of its records; {encoder.holes}.",
            MissingDataWarning,
            stacklevel=3,
        )
