"""Writing a stream to a file that the next program reads."""

import errno
import os
import shutil
import warnings
from contextlib import closing
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time
from tqdm import tqdm

from . import clock
from .arguments import choice, known
from .streams.base import MissingDataWarning, Stream
from .streams.borrowed import as_stream
from .writers.atomic import Draft
from .writers.encoder import Encoder, Tally
from .writers.run import run

__all__ = ["Written", "write"]

ENCODERS = {
    "vdif": ("vdif", "VDIFEncoder"),
    "dada": ("dada", "DadaEncoder"),
    "guppi": ("guppi", "GuppiEncoder"),
    "fil": ("sigproc", "SigprocEncoder"),
    "hdf5": ("hdf5", "HDF5Encoder"),
    "npy": ("npy", "NpyEncoder"),
}
ALIASES = {"raw": "guppi", "sigproc": "fil", "h5": "hdf5"}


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
    stream: Any,
    name: str | os.PathLike,
    *,
    format: str | None = None,
    overwrite: bool = False,
    start: Any = 0,
    duration: Any = None,
    scheduler: Any = None,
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
        Whether to show a bar if the work takes long.
    **options
        Those of the format; see :doc:`/output`.

    Returns
    -------
    Written
    """
    stream = as_stream(stream)
    stream._require_open()
    key = str(format or Path(name).suffix[1:]).lower()
    label = f"{name}: format" if format else f"{name}: without format, the extension"
    key = ALIASES.get(choice(label, key, [*ENCODERS, *ALIASES]), key)
    module, class_name = ENCODERS[key]
    kind = getattr(import_module(f".writers.{module}", __package__), class_name)
    known(kind, options)
    first, last = stream._span(start, duration)
    with Draft(name, overwrite, stream._paths) as path:
        encoder: Encoder = kind(stream, first, last, **options)
        if not encoder.count:
            raise ValueError(
                f"{name}: {last - first} samples do not fill one record of {key}, which "
                f"takes {encoder.per_record}. Write a longer stretch."
            )
        tally = _fill(encoder, path, scheduler, progress and str(name))

    begin, end = (stream._start + offset / stream._rate for offset in (first, last))
    trimmed = (
        encoder.start - begin,
        end - encoder.start - encoder.shape[0] / encoder.rate,
    )
    bands = getattr(encoder, "bands", None)
    written = Written(
        str(name),
        key,
        encoder.shape,
        clock.to_time(encoder.start),
        clock.to_quantity(encoder.rate),
        np.array(trimmed, float) * u.s,
        encoder.scale,
        tally.clipped / tally.values,
        tally.missing / encoder.count,
        None if bands is None else np.divide(bands, 1e6) * u.MHz,
    )
    _warn(written, encoder, stream)
    return written


def _fill(encoder: Encoder, path: Path, scheduler: Any, title: Any) -> Tally:
    size, free = encoder.count * encoder.record_bytes, shutil.disk_usage(path).free
    if size > free:
        raise OSError(errno.ENOSPC, f"It needs {size} bytes, and {free} are free")
    offset, total = encoder.begin(path), np.zeros(3, int)
    style: dict[str, Any] = {
        "unit": "B",
        "unit_scale": True,
        "delay": 1,
        "leave": False,
    }
    with (
        tqdm(desc=title or None, total=size, disable=not title, **style) as bar,
        closing(run(encoder, path, offset, scheduler)) as pieces,  # type: ignore[type-var]
    ):
        for count, tally in pieces:
            total += tally
            bar.update(count * encoder.record_bytes)
    return Tally(*total.tolist())


def _warn(written: Written, encoder: Encoder, stream: Stream) -> None:
    if written.clipped > encoder.tolerated:
        warnings.warn(
            f"{written.name}: {written.clipped:.2%} of the values were clipped. Pass a "
            "smaller scale, or write floats.",
            stacklevel=3,
        )
    if written.missing:
        warnings.warn(
            f"{written.name}: {stream.name} has data missing in {written.missing:.2%} of its "
            f"records; {encoder.holes}.",
            MissingDataWarning,
            stacklevel=3,
        )
