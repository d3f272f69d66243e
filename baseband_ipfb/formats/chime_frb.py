"""Beamformed CHIME/FRB baseband data in HDF5."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ..recording.description import Backend, Description
from ..recording.joining import LEAST_DUMP, in_band, readable, require_same
from ..recording.labels import Labels, Position
from ..recording.recording import (
    ALL,
    MISSING,
    ByChannel,
    Decoder,
    FormatError,
    Recording,
    caution,
    check_span,
)
from ..recording.zeros import LONG, in_zero_run
from ..support import clock
from .format import Format
from .reading.files import Source, read_at
from .reading.hdf5 import open_to_read
from .reading.hints import Hints
from .reading.spool import Spool, Store

if TYPE_CHECKING:
    import h5py


#: The dataset of complex ``(frequency, beam, time)``.
DATA = "tiedbeam_baseband"
#: The dispersion constant that CHIME/FRB uses, in s·MHz²·cm³/pc.
CHIME_DISPERSION = 1 / 2.41e-4
#: What h5py raises for a file that is damaged or laid out otherwise.
FAULTS = (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError)
#: The telescope, by the first letters of its inputs' serial numbers.
SERIALS = {"FCC": "CHIME", "FCA": "KKO", "FCB": "GBO", "TON": "TONE"}
#: Reads ``count`` samples of the channels ``columns``, each from its own of ``firsts``, as
#: ``(channel, input, time)``. The arguments are ``columns, firsts, count``.
ReadSeries: TypeAlias = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


class BeamFile(NamedTuple):
    """One file, with what shows that others hold more channels of the same beams."""

    recording: Recording
    #: The F-engine's count at the first spectrum.
    fpga_count: int
    event: str
    #: Right ascension and declination of each beam, in degrees, if the file has them.
    pointings: np.ndarray


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file is HDF5 and holds tied beams."""
    if not head.startswith(b"\x89HDF\r\n\x1a\n"):
        return False
    with _opened(path) as file:
        return DATA in file


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open events that follow each other, or files that each hold some channels of one.

    An event runs from the earliest channel's start to the latest's end.
    """
    store = cache(Store)  # One for all files, and only if any is dedispersed.
    files = readable(paths, partial(_read_file, hints=hints, store=store))
    parts = [file.recording for file in files]
    if len({np.asarray(part.description.backend.bins).tobytes() for part in parts}) > 1:
        require_same(parts, "its channels and event_id", [f.event for f in files])
        require_same(parts, "its channels and pointing", [f.pointings for f in files])
        parts = _on_one_clock(files)
    whole = in_band(parts)
    swept = np.ptp(whole.stored, axis=0).any()
    return whole if swept else replace(whole, spans=None)


def _on_one_clock(files: list[BeamFile]) -> list[Recording]:
    """Time the files of one event by their counts, since ``ctime`` is only good to 1 ns."""
    earliest = min(files, key=lambda file: file.recording.description.start)
    origin = earliest.recording.description
    parts = []
    for file in files:
        own = file.recording.description
        start = origin.instant(file.fpga_count - earliest.fpga_count)
        if (apart := abs(start - own.start) * origin.rate) >= 0.5:
            raise FormatError(
                own.name,
                f"counted from {origin.name}, its fpga_count and ctime disagree by "
                f"{float(apart):.3g} spectra. Open them apart.",
            )
        parts.append(file.recording.described(start=start))
    return parts


@contextmanager
def _opened(path: Path) -> Iterator["h5py.File"]:
    try:
        with open_to_read(path) as file:
            yield file
    except FormatError:
        raise
    except FAULTS as error:
        raise FormatError(path, f"cannot read it as CHIME/FRB HDF5: {error}") from None


def _read_file(path: Path, hints: Hints, store: Callable[[], Store]) -> BeamFile:
    with _opened(path) as file:
        data, index, times = file[DATA], file["index_map/freq"], file["time0"]
        if data.ndim != 3 or data.dtype.kind != "c" or not data.size:
            raise FormatError(
                path,
                f"{DATA} is {data.dtype} {data.shape}, not complex (freq, beam, time).",
            )
        nchan, nbeam, count = data.shape
        if not index.shape == times.shape == (nchan,) or max(nchan, nbeam) > 2**16:
            raise FormatError(
                path,
                f"{DATA} has shape {data.shape}, index_map/freq {index.shape} and "
                f"time0 {times.shape}; each needs one entry per channel.",
            )
        interval = float(file.attrs["delta_time"])
        if not 1e-12 < interval < 1:
            raise FormatError(
                path, f"delta_time is {interval}; it must be a time in seconds."
            )
        rate = hints.rate or clock.exact(1 / interval)
        start, delays = _timing(path, times[:], rate)
        offsets, notes = _offsets(path, file, count, interval)
        start += int(offsets[0]) / rate
        fpga_count = int(times["fpga_count"].min()) + int(offsets[0])
        offsets = offsets - offsets[0]
        length = int(offsets[-1]) + 1 + int(delays.max())
        check_span(path, length, max(count, LEAST_DUMP))
        as_recorded = _has_recorded_sign(data)
        dm = float(data.attrs.get("DM", 0))
        if not np.isfinite(dm):
            raise FormatError(path, f"its channels are dedispersed by a DM of {dm}.")
        if dm:
            notes += (f"Each channel's dedispersion, at DM {dm:g}, is undone.",)
        beams = _beam_columns(file, nbeam)
        pointings = np.array([beams[key] for key in ("ra", "dec") if key in beams])
        event = str(file.attrs.get("event_id"))
        place = data.id.get_offset() if data.dtype == np.complex64 else None
        description = Description(
            name=str(path),
            format="chime-frb",
            length=length,
            input_shape=(nbeam,),
            nchan=nchan,
            rate=rate,
            start=start,
            frequency=index["centre"] * 1e6,
            sideband=-1,
            polarization=beams["pol"].astype(str) if "pol" in beams else None,
            labels=_labels(beams, _telescope(file)),
            paths=(path.absolute(),),
            header0={"delta_time": interval, "conjugate_beamform": as_recorded},
            notes=notes,
            backend=Backend(
                bins=index["id"].astype(int),
                preset="chime",
                why="it holds CHIME/FRB beams",
            ),
        )
    plain: tuple[Source, int] | None = place and (path.absolute(), place)
    if dm:
        row = 8 * nbeam * count
        plain = Spool(store(), path, _redisperse, row, nchan * row), 0
    series = ChannelSeries(
        path.absolute(),
        delays,
        count,
        None if offsets[-1] < count else offsets,
        nbeam,
        plain,
    )
    spans = delays[:, None] + [0, int(offsets[-1]) + 1]
    recording = Recording(
        description, series.fetch, not as_recorded, spans=spans, by_channel=True
    )
    return BeamFile(recording, fpga_count, event, np.nan_to_num(pointings))


def _has_recorded_sign(data: "h5py.Dataset") -> bool:
    """Say whether beams have the F-engine's sign. Before October 2020 they were conjugated."""
    return bool(data.attrs.get("conjugate_beamform", 0))


def _timing(
    path: Path, times: np.ndarray, rate: Fraction
) -> tuple[Fraction, np.ndarray]:
    """Return the earliest channel's start, and the spectra by which each is later."""
    counts = times["fpga_count"].astype(np.int64)
    first = counts.argmin()
    delays = counts - counts[first]
    whole, part = times["ctime"], times["ctime_offset"]
    drift = (whole - whole[first] + part - part[first]) * float(rate) - delays
    if not (abs(drift) < 0.5).all():
        raise FormatError(
            path,
            f"fpga_count and ctime disagree by {abs(drift).max():.3g} spectra in time0.",
        )
    unix = Fraction(float(whole[first])) + Fraction(float(part[first]))
    fraction = Fraction(round(unix % 1 * 10**12), 10**12)
    return clock.from_unix(int(unix)) + fraction, delays


def _offsets(
    path: Path, file: "h5py.File", count: int, interval: float
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the spectra by which each sample follows ``time0``, which a cut may not move."""
    if "index_map/time" not in file:
        return np.arange(count), ()
    index = file["index_map/time"][()]
    fields = index.dtype.names or ()
    units = {"offset_fpga": 1, "offset_s": interval}
    readings = [index[key] / unit for key, unit in units.items() if key in fields]
    if index.dtype.kind in "iu":
        readings = [index]
    if readings and index.shape == (count,) and (abs(readings[0]) < 2**52).all():
        offsets = np.round(readings[0]).astype(np.int64)
        # The seconds may be single precision.
        agree = np.allclose(readings[-1], offsets, rtol=1e-6, atol=0.1)
        if agree and (np.diff(offsets) > 0).all():
            return offsets, ()
    message = (
        "its index_map/time does not give each sample one offset, later than the last. "
        "Taking them to run on from time0; pass start_time if it was cut."
    )
    return np.arange(count), (caution(path, message),)


def _beam_columns(file: "h5py.File", nbeam: int) -> dict[str, np.ndarray]:
    """Return the columns of the table that has a row for each beam."""
    beams = file.get("tiedbeam_locations")
    if beams is None or len(beams) != nbeam:
        return {}
    return {name: beams[name] for name in beams.dtype.names or ()}


def _telescope(file: "h5py.File") -> str | None:
    """Return the telescope whose serial numbers the inputs have, if they tell of just one."""
    inputs = file.get("index_map/input")
    if inputs is None or "correlator_input" not in (inputs.dtype.names or ()):
        return None
    serials = inputs["correlator_input"].astype("S3")
    names = [name for key, name in SERIALS.items() if (serials == key.encode()).any()]
    return names[0] if len(names) == 1 else None


def _labels(beams: dict[str, np.ndarray], telescope: str | None) -> Labels:
    """Return the labels, with the source and position if all beams share them."""
    shared = {
        name: column[0] for name, column in beams.items() if len(set(column)) == 1
    }
    source = shared.get("source_name", b"")
    source = source.decode("latin-1") if isinstance(source, bytes) else str(source)
    ra, dec = (float(shared.get(key, np.nan)) for key in ("ra", "dec"))
    position = Position(ra, dec) if 0 <= ra <= 360 and abs(dec) <= 90 else None
    return Labels(source=source or None, telescope=telescope, position=position)


def _redisperse(path: Path, channel: int) -> Iterator[tuple[int, bytes]]:
    """Yield a channel's beams with the chirp put back that was taken out of them.

    CHIME/FRB filters a channel's whole unbroken stretch with one FFT, so the same undoes it.
    The beams keep the file's sign.
    """
    with _opened(path) as file:
        data, interval = file[DATA], float(file.attrs["delta_time"])
        dm = float(data.attrs["DM"])
        centre = file["index_map/freq"][channel]["centre"]
        # DM describes the beams as CHIME's library loads them, with the F-engine's sign.
        change_sign = np.asarray if _has_recorded_sign(data) else np.conjugate
        series = change_sign(data[channel].astype(np.complex64))
    series[in_zero_run(series, min(LONG, series.shape[1]))] = MISSING
    finite = np.isfinite(series)
    present = finite[finite.any(axis=1)].all(axis=0)
    edges = np.flatnonzero(np.diff(present, prepend=False, append=False))
    for lo, hi in edges.reshape(-1, 2):
        offset = np.fft.fftfreq(hi - lo, interval * 1e6)  # MHz
        turns = 1e6 * CHIME_DISPERSION * dm * offset**2 / (centre + offset) / centre**2
        spectrum = np.fft.fft(series[:, lo:hi]) * np.exp(-2j * np.pi * turns)
        series[:, lo:hi] = np.fft.ifft(spectrum)
    yield channel, change_sign(series).tobytes()


def _may_hold_run(series: np.ndarray, least: int) -> np.ndarray:
    """Say, quickly, which channels of ``(nchan, ninput, n)`` may hold ``least`` zeros in a row."""
    # Wherever such a run begins, it fills one of these cells.
    size = max(least // 2, 1)
    count = series.shape[2] // size
    cells = series[..., : count * size].reshape(*series.shape[:2], count, size)
    empty = cells[..., 0] == 0
    empty[empty] = ~cells[empty].any(1)
    return np.asarray(empty.any((1, 2)))


@dataclass(frozen=True, eq=False)
class ChannelSeries:
    """Channel k has ``count`` spectra, from ``delays[k]`` on."""

    path: Path
    delays: np.ndarray
    count: int
    #: The place of each among the channel's spectra, if some were cut out.
    offsets: np.ndarray | None
    nbeam: int
    #: Where the dataset is as plain bytes, and from which on. Otherwise h5py must read it.
    plain: tuple[Source, int] | None

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        length, firsts = stop - start, start - self.delays[columns]
        total = self.count if self.offsets is None else self.offsets[-1] + 1
        # Most channels lack nothing, and are read together.
        whole = (firsts >= 0) & (firsts + length <= total) & (self.offsets is None)
        with self._reader(inputs) as read_stored:
            read = partial(self._without_padding, read_stored)
            if len(columns) and whole.all():
                series, skip = read(columns, firsts, length)
                return ByChannel(series, start - skip)
            series = np.full((len(columns), len(inputs), length), MISSING, np.complex64)
            if whole.any():
                found, skip = read(columns[whole], firsts[whole], length)
                series[whole] = found[..., skip : skip + length]
            for k in np.flatnonzero(~whole & (firsts < total) & (firsts + length > 0)):
                lo, hi, places = self._stored(firsts[k], firsts[k] + length)
                found, skip = read(columns[k : k + 1], np.array([lo]), hi - lo)
                series[k][:, places] = found[0, :, skip : skip + hi - lo]
        return ByChannel(series, start)

    def _without_padding(
        self, read: ReadSeries, columns: np.ndarray, firsts: np.ndarray, count: int
    ) -> tuple[np.ndarray, int]:
        """Call ``read`` with margins, mark long runs of zeros as missing, and give the margin too.

        CHIME/FRB's library pads lost channels with zeros, and flags them in no other way.
        """
        least = min(LONG, self.count)
        # A run may go on from beyond an end of what is wanted.
        width = min(count + 2 * least, self.count)
        starts = (firsts - least).clip(0, self.count - width)
        wider = read(columns, starts, width)
        for k in np.flatnonzero(_may_hold_run(wider, least)):
            wider[k][in_zero_run(wider[k], least) if wider[k].any() else ALL] = MISSING
        skips = (firsts - starts).tolist()
        if len(set(skips)) == 1:
            return wider, skips[0]
        rows = zip(wider, skips, strict=True)
        return np.array([row[:, n : n + count] for row, n in rows]), 0

    @contextmanager
    def _reader(self, inputs: np.ndarray) -> Iterator[ReadSeries]:
        """Give the function that reads these inputs' samples as they are stored."""

        def read(columns: np.ndarray, firsts: np.ndarray, count: int) -> np.ndarray:
            out = np.empty((len(columns), len(inputs), count), np.complex64)
            if self.plain and out.size:
                source, offset = self.plain
                rows = columns[:, None] * self.nbeam + inputs
                places = offset + 8 * (rows * self.count + firsts[:, None]).ravel()
                read_at(source, places, out.reshape(-1, count))
            elif out.size:
                for row, column, first in zip(out, columns, firsts, strict=True):
                    row[...] = data[column, :, first : first + count][inputs]
            return out

        with nullcontext() if self.plain else _opened(self.path) as file:
            data = file[DATA] if file else {}
            yield read

    def _stored(self, first: int, last: int) -> tuple[int, int, slice | np.ndarray]:
        """Return the samples that hold some of a channel's spectra, and their places."""
        if self.offsets is None:
            lo, hi = max(first, 0), min(last, self.count)
            return lo, hi, slice(lo - first, hi - first)
        lo, hi = np.searchsorted(self.offsets, (first, last)).tolist()
        return lo, hi, self.offsets[lo:hi] - first


FORMAT = Format("chime-frb", sniff=sniff, read=read)
