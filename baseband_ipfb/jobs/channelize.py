"""Putting an existing timestream through a filter bank and into an ``.ipfb`` file."""

import warnings
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..bank.pfb import PFB
from ..opening import foreign
from ..opening.foreign import ForeignStream
from ..recording.description import Description
from ..signals.signal import BLOCK_BYTES
from ..streams.pieces import Offset, span
from ..support import clock
from .container import LabelledContainerWriter


def record(
    ih: ForeignStream,
    given: Description,
    name: str,
    pfb: PFB,
    *,
    bps: int,
    prior: np.ndarray | None,
    start: Offset = 0,
    duration: Offset | None = None,
    strict: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> int:
    """Channelize a timestream into an ``.ipfb`` file, and return the number of spectra.

    The file gets the spectra whose windows begin in the chosen stretch, on the grid of
    frames of the whole stream. So the files of successive stretches join without a gap.

    Parameters
    ----------
    ih : stream
        The timestream, with shape ``(time, ...)``.
    given : Description
        The description of ``ih``.
    name, pfb, bps, prior, overwrite
        As for `ContainerWriter`.
    start, duration
        The stretch of ``ih``, in samples or time, as for `~baseband_ipfb.write`.
    strict : bool
        Whether NaN and infinity are errors. Otherwise they become zeros, with a warning.
    progress : bool
        Whether to show a bar, on a terminal, if the work takes long.
    """
    target = Path(name)
    if target.exists() and any(map(target.samefile, given.paths)):
        raise ValueError(f"{name}: it is being read. Give the output another name.")
    first, last = _samples_needed(given, pfb, start, duration)
    invalid = 0
    writer = LabelledContainerWriter(
        name,
        given.labels,
        pfb=pfb,
        sample_rate=clock.to_quantity(given.rate),
        time=clock.to_time(given.instant(first)),
        bps=bps,
        prior=prior,
        polarization=None if given.polarization is None else list(given.polarization),
        overwrite=overwrite,
    )
    step = max(1, BLOCK_BYTES // given.sample_bytes)
    starts = range(first, last, step)
    try:
        for lo in tqdm(
            starts, name, disable=not progress or None, delay=1, leave=False
        ):
            samples = foreign.borrow(ih, lo, min(lo + step, last))
            bad = ~np.isfinite(samples)
            if strict and bad.any():
                at = lo + np.nonzero(bad)[0][0]
                raise ValueError(f"{given.name}: sample {at} is invalid or missing.")
            invalid += int(np.count_nonzero(bad))
            samples[bad] = 0
            writer.write(samples)
        writer.close()
    finally:
        writer.discard()
    if invalid:
        warnings.warn(
            f"{given.name}: {invalid} samples are invalid or missing, and went into the "
            "bank as zeros. The output does not mark them.",
            stacklevel=2,
        )
    return (last - first) // pfb.nfft - pfb.ntap + 1


def _samples_needed(
    given: Description, pfb: PFB, start: Offset, duration: Offset | None
) -> tuple[int, int]:
    """Return the start and stop of the samples under all windows that begin in a stretch."""
    first, last = (-(-n // pfb.nfft) * pfb.nfft for n in span(given, start, duration))
    end = min(last + pfb.window.size - pfb.nfft, given.length)
    if end - first < pfb.window.size:
        raise ValueError(
            f"{given.name}: there are {max(end - first, 0)} samples to channelize, and one "
            f"spectrum of {pfb.nfft} points and {pfb.ntap} taps needs {pfb.window.size}."
        )
    return first, end
