"""Beamformed CHIME/FRB baseband data in HDF5."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .. import clock
from ..arguments import extra
from .base import MISSING, Decoder, FormatError, Recording

__all__ = ["ChimeFile", "is_beamformed", "sniff"]

DATA = "tiedbeam_baseband"


def sniff(head: bytes, size: int) -> bool:
    """Say whether a file is HDF5."""
    return head.startswith(b"\x89HDF\r\n\x1a\n")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = extra("h5py", "hdf5")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except FormatError:
        raise
    except (
        OSError,
        LookupError,
        ValueError,
        TypeError,
        RuntimeError,
        AttributeError,
    ) as error:
        raise FormatError(
            f"{path}: cannot read it as CHIME/FRB HDF5: {error}"
        ) from None


def is_beamformed(path: Path) -> bool:
    """Say whether an HDF5 file holds tied beams."""
    with _opened(path) as file:
        return DATA in file


class ChimeFile(Recording):
    """One event. It runs from the earliest channel's start to the latest's end."""

    format = "chime-frb"
    sideband = -1

    def __init__(self, path: Path, rate: Fraction | None) -> None:
        self._locate_file(path)
        with _opened(path) as file:
            data, index, times = file[DATA], file["index_map/freq"], file["time0"]
            if data.ndim != 3 or data.dtype.kind != "c" or not data.size:
                raise self._error(
                    f"{DATA} is {data.dtype} {data.shape}, not complex (freq, beam, time)."
                )
            self.nchan, nbeam, self._count = data.shape
            if (
                not index.shape == times.shape == (self.nchan,)
                or max(self.nchan, nbeam) > 2**16
            ):
                raise self._error(
                    f"{DATA} has shape {data.shape}, index_map/freq {index.shape} and "
                    f"time0 {times.shape}; each needs one entry per channel."
                )
            self.input_shape = (nbeam,)
            self.channels, self.frequency = (
                index["id"].astype(int),
                index["centre"] * 1e6,
            )
            interval = float(file.attrs["delta_time"])
            if not 1e-12 < interval < 1:
                raise self._error(
                    f"delta_time is {interval}; it must be a time in seconds."
                )
            self.rate = rate or clock.exact(1 / interval)
            self.conjugate = not data.attrs.get("conjugate_beamform", 0)
            self.header0 = {
                "delta_time": interval,
                "conjugate_beamform": not self.conjugate,
            }
            beams = file.get("tiedbeam_locations")
            if (
                beams is not None
                and "pol" in (beams.dtype.names or ())
                and len(beams) == nbeam
            ):
                self.polarization = beams["pol"].astype(str)
            self._align(times[:])

    def _align(self, times: np.ndarray) -> None:
        counts = times["fpga_count"].astype(np.int64)
        first = counts.argmin()
        self._delays = counts - counts[first]
        whole, part = times["ctime"], times["ctime_offset"]
        drift = (whole - whole[first] + part - part[first]) * float(
            self.rate
        ) - self._delays
        if not (abs(drift) < 0.5).all():
            raise self._error(
                f"fpga_count and ctime disagree by {abs(drift).max():.3g} spectra in time0."
            )
        self.length = self._count + int(self._delays.max())
        # A dispersion sweep can be far longer than what is kept of each channel.
        self._check_span(max(self._count, 2**17))
        unix = Fraction(float(whole[first])) + Fraction(float(part[first]))
        self.start = clock.from_unix(int(unix)) + Fraction(
            round(unix % 1 * 10**12), 10**12
        )

    def _fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        series = np.full(
            (len(columns), len(inputs), stop - start), MISSING, np.complex64
        )
        with _opened(self.paths[0]) as file:
            data = file[DATA]
            for row, column in zip(series, columns, strict=True):
                first = start - int(self._delays[column])
                lo, hi = max(first, 0), min(first + stop - start, self._count)
                if lo < hi:
                    row[:, lo - first : hi - first] = data[column, :, lo:hi][inputs]
        return lambda t, out: np.copyto(
            out, series[..., t - start :][..., : len(out)].T
        )
