"""Writing a stream to a file that the next program reads."""

import errno
import os
import shutil
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time
from tqdm import tqdm

from ..formats import table
from ..formats.encoder import Encoder, Tally
from ..formats.foreign import ForeignStream
from ..formats.labels import Labels, require_word
from ..streams.bands import Bands
from ..streams.borrowed import as_signal
from ..streams.power import Power
from ..streams.signal import Excerpt, MissingDataWarning, Signal
from ..streams.stream import Offset, Stream, span
from ..support import clock
from ..support.arguments import choice, keywords, known
from ..support.atomic import Draft
from .run import Job, Scheduler, run

__all__ = ["Written", "write"]

#: What turns a stretch of a signal into that which an encoder `takes`.
STAGES: dict[str, Callable[..., Signal]] = {
    "voltages": Excerpt,
    "power": Power,
    "bands": Bands,
}


@dataclass(frozen=True)
class Written:
    """What `write` put in a file."""

    name: str
    format: str
    #: Time first. For VDIF the second axis is the thread.
    shape: tuple[int, ...]
    start_time: Time
    sample_rate: u.Quantity
    #: Time left out at the start and at the end, to fit the format's frames.
    trimmed: u.Quantity
    #: Factors applied before rounding, if any.
    scale: np.ndarray | None
    #: Share of values that were clipped.
    clipped: float
    #: Share of the file's frames, blocks or samples that hold missing data.
    missing: float
    #: For VDIF, the low and high edge of each band.
    bands: u.Quantity | None

    def __str__(self) -> str:
        head, tail = self.trimmed.to_value(u.us)
        bands = "" if self.bands is None else f", bands {self.bands.value.tolist()} MHz"
        return (
            f"{self.name}: {self.format}, shape {self.shape}, {self.sample_rate:.12g} from "
            f"{self.start_time.isot}{bands}; trimmed {head:.6g} + {tail:.6g} us, "
            f"{self.clipped:.3%} clipped, {self.missing:.3%} with missing data"
        )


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
    format : {'vdif', 'dada', 'guppi', 'fil', 'hdf5', 'npy'}, optional
        By default from the extension; ``.raw`` is GUPPI and ``.h5`` is HDF5.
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
        Those of the format; see :doc:`/output`. Where it has room for them,
        ``source``, ``telescope`` and ``coordinates`` overrule those of the stream.

    Returns
    -------
    Written
    """
    signal = as_signal(stream)
    signal.require_open()
    format, kind = _encoder_for(name, format)
    first, last = span(signal.description, start, duration)
    with Draft(name, overwrite, signal.description.paths) as path:
        staged, encoder = _assemble(kind, signal, first, last, options)
        if not encoder.count:
            raise ValueError(
                f"{name}: {last - first} samples do not fill one record of {format}, which "
                f"takes {encoder.per_record * staged.description.averaged}. Write a longer "
                "stretch."
            )
        encoder.prepare(staged.chunk)
        tally, concerns = _fill(staged, encoder, path, scheduler, str(name) * progress)

    asked, held = signal.description.between(first, last), encoder.written
    written = Written(
        name=str(name),
        format=format,
        shape=encoder.shape,
        start_time=clock.to_time(held.start),
        sample_rate=clock.to_quantity(held.rate),
        trimmed=np.array([held.start - asked.start, asked.stop - held.stop], float)
        * u.s,
        scale=encoder.scale,
        clipped=tally.clipped / tally.values,
        missing=tally.missing / encoder.count,
        bands=np.divide(staged.bands, 1e6) * u.MHz
        if isinstance(staged, Bands)
        else None,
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
    kind: type[Encoder], signal: Signal, first: int, last: int, options: dict[str, Any]
) -> tuple[Signal, Encoder]:
    """Share the options out, and return an encoder and the signal that it is fed."""
    stage = STAGES[kind.takes]
    label_names = keywords(Labels.overruled) if kind.labelled else ()
    known(kind, options, (*keywords(stage), *label_names))

    def taken(names: Sequence[str]) -> dict[str, Any]:
        return {name: options.pop(name) for name in names if name in options}

    labels = taken(label_names)
    for name in ("source", "telescope"):
        if labels.get(name) is not None:
            require_word(name, labels[name])
    staged = stage(signal, first, last, **taken(keywords(stage)))
    given = staged.description
    given = replace(given, labels=given.labels.overruled(**labels))
    return staged, kind(given, **options)


def _fill(
    signal: Signal, encoder: Encoder, path: Path, scheduler: Scheduler, title: str
) -> tuple[Tally, dict[str, str]]:
    """Write all records. A title asks for a progress bar."""
    size, free = encoder.count * encoder.record_bytes, shutil.disk_usage(path).free
    if size > free:
        raise OSError(errno.ENOSPC, f"It needs {size} bytes, and {free} are free")
    job = Job(signal, encoder, path, encoder.begin(path))
    total = np.zeros(len(Tally._fields), int)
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
    with bar, closing(run(job, scheduler)) as reports:
        for report in reports:
            total += report.tally
            concerns |= report.concerns
            bar.update(report.records * encoder.record_bytes)
    return Tally(*total.tolist()), concerns


def _warn(written: Written, encoder: Encoder, concerns: dict[str, str]) -> None:
    for concern in concerns.values():
        warnings.warn(concern, stacklevel=3)
    if written.clipped > encoder.tolerated:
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
