"""HDF5 as baseband-tasks reads it, with plain datasets for everyone else."""

import base64
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from ..recording.chunk import Chunk
from ..recording.description import Array, Description
from ..recording.feeds import feed_cards
from ..recording.position import sexagesimal
from ..support import clock
from ..support.arguments import extra
from .format import Format
from .npy import FloatEncoder
from .reading.hdf5 import open_to_read
from .writing.encoder import Losses

#: Values of a long table that are handled at a time. Base64 takes bytes in threes.
SLAB = 3 << 16
#: Values in a chunk of weights. Only chunks that hold a loss take room in the file.
CHUNK = 1 << 14
#: The channels' frequencies as astropy's YAML has them, up to their bytes in base64.
FREQUENCIES = """\
frequency: !astropy.units.Quantity
  unit: !astropy.units.Unit {{unit: MHz}}
  value: !numpy.ndarray
    dtype: <f8
    order: C
    shape: !!python/tuple [{}]
    buffer: |
      """


class HDF5Encoder(FloatEncoder):
    """A YAML header, tables, and a contiguous payload that is filled without the library."""

    visibilities = True

    def begin(self, path: Path) -> int:
        from astropy.io.misc import yaml

        written = self.written
        record = {key.lower(): v for key, v in written.processing_cards().items()}
        text = yaml.dump(self._keys() | self._labels() | record).encode()
        # PyYAML takes a second for each megabyte, so the one long value is put in by hand.
        sky = np.empty(0)
        if written.channelized and written.frequency is not None:
            sky = written.frequency
            text += FREQUENCIES.format(len(sky)).encode()
        with opened(path, new=True) as file:
            size = len(text) + 4 * -(-8 * len(sky) // 3)
            header = reserve(file, "header", (), f"S{size}")
            payload = reserve(file, "payload", self.shape, written.dtype)
            file.attrs.update(record)
            self._add_axes(file)
            if written.array:
                self._add_array(file, written.array)
            file.create_dataset(
                "weight", self.shape, "f4", chunks=chunks_of(self.shape), fillvalue=1
            )
        with path.open("r+b") as raw:
            raw.seek(header)
            raw.write(text)
            for lo in range(0, len(sky), SLAB):
                raw.write(
                    base64.b64encode((sky[lo : lo + SLAB] / 1e6).astype("<f8").data)
                )
        return payload

    def _add_axes(self, file: Any) -> None:
        written = self.written
        file.attrs["start_time"] = clock.to_time(written.start).utc.isot
        file.attrs["sample_rate"] = float(written.rate)
        file.attrs["averaged"] = written.averaged
        if (sky := written.frequency) is not None:
            table = file.create_dataset("frequency", np.shape(sky), "f8")
            table.attrs.update(unit="MHz", sideband=written.sideband)
            slabs = [slice(lo, lo + SLAB) for lo in range(0, written.width, SLAB)]
            for slab in slabs if written.channelized else [()]:
                table[slab] = np.asarray(sky)[slab] / 1e6
        if written.channelized:  # A timestream's times would outweigh its samples.
            table = file.create_dataset("time", (written.length,), "f8")
            table.attrs["unit"] = "s"
            for lo in range(0, written.length, SLAB):
                hi = min(lo + SLAB, written.length)
                table[lo:hi] = np.arange(lo, hi) / float(written.rate)

    def _add_array(self, file: Any, array: Array) -> None:
        file["pairs"], file["station"] = array.pairs, array.station
        file["name"] = array.names
        self._add_corrections(file, array)

    def _add_corrections(self, file: Any, array: Array) -> None:
        """Store each station's delay at the middle of each mean, and any other corrections."""
        written = self.written
        if array.kept is not None:
            file["quantization"] = array.kept
        table = file.create_dataset("delay", (written.length, len(array.names)), "f8")
        table.attrs["unit"] = "s"
        for lo in range(0, written.length, CHUNK):
            hi = min(lo + CHUNK, written.length)
            middles = (np.arange(lo, hi) + 0.5) / float(written.rate)
            table[lo:hi] = array.removed(written.start, middles)

    def add_tables(self, path: Path, lookup: Callable[[str], ArrayLike | None]) -> None:
        for name in ("response", "noise"):
            if (values := lookup(name)) is not None:
                with opened(path) as file:
                    file.create_dataset(name, data=values, dtype="f4")
                del values

    def losses(self, first: int, chunk: Chunk) -> Losses | None:
        given = self.given
        lost = chunk.lost
        if given.array and (bent := given.array.phase_weights) is not None:
            kept = (
                np.ones((len(chunk.samples), 1, 1), "f4") if lost is None else 1 - lost
            )
            lost = 1 - kept * bent
        if lost is None:
            return None
        if given.complex_data and (void := np.isnan(chunk.samples)).any():
            lost = np.where(void.any(2, keepdims=True), void, lost)
        # Total power and the Stokes parameters are made of both inputs.
        if lost.shape[1] not in (1, given.ninput):
            lost = lost.mean(1, keepdims=True)
        starts = np.flatnonzero(np.append(True, (lost[1:] != lost[:-1]).any((1, 2))))
        return Losses(first, np.diff(starts, append=len(lost)), lost[starts])

    def add_losses(self, path: Path, losses: Losses) -> None:
        with opened(path) as file:
            table = file["weight"]
            for lo, weight in self._weights(losses, table.chunks[0]):
                table[lo : lo + len(weight)] = weight.reshape(-1, *self.shape[1:])

    def _weights(self, losses: Losses, size: int) -> Iterator[tuple[int, np.ndarray]]:
        """Yield first samples and their weights, passing over chunks of ``size`` that are whole."""
        given, ends = self.given, np.cumsum(losses.lengths)
        lossy = losses.shares.any((1, 2))
        marked = losses.first + np.flatnonzero(lossy.repeat(losses.lengths))
        for run in np.split(marked, np.flatnonzero(np.diff(marked // size) > 1) + 1):
            lo, hi = run[0], run[-1] + 1
            rows = np.searchsorted(ends, np.arange(lo, hi) - losses.first, "right")
            weight = np.empty((hi - lo, given.ninput, given.width), np.float32)
            np.subtract(1, losses.shares[rows], out=weight).clip(0, 1, out=weight)
            yield lo, weight

    @staticmethod
    def read_back(path: Path, given: Description, first: int, last: int) -> Chunk:
        """Return some of the samples that were written, which ``given`` describes."""
        with open_to_read(path) as file:
            return Chunk(file["payload"][first:last], 1 - file["weight"][first:last])

    def _keys(self) -> dict[str, object]:
        """Return what baseband-tasks reads, but for the frequencies of channels."""
        written = self.written
        keys: dict[str, object] = {
            "sample_shape": written.sample_shape,
            "samples_per_frame": written.length,
            "sample_rate": clock.to_quantity(written.rate),
            "time": clock.to_time(written.start),
            "dtype": written.dtype.str,
            "encoded_dtype": written.dtype.str,
        }
        if written.frequency is not None:
            keys["sideband"] = np.array(written.sideband, np.int8)
            if not written.channelized:
                keys["frequency"] = written.frequency / 1e6 * u.MHz
        if written.polarization is not None:
            keys["polarization"] = written.broadcast_polarization()
        return keys

    def _labels(self) -> dict[str, object]:
        """Return the labels that are known, under DADA's names in lower case."""
        labels = self.given.labels
        keys = {
            "source": labels.source,
            "telescope": labels.telescope,
            "basis": self.given.basis,
            "dm": self.given.processing.dm,
            "x_is_east": labels.x_is_east,
        }
        cards = labels.site_cards()
        if labels.feed_angle or labels.hand < 0:
            cards |= feed_cards(self.given)
        keys |= {key.lower(): str(value) for key, value in cards.items()}
        if labels.position:
            keys["ra"], keys["dec"] = sexagesimal(labels.position)
        return {key: value for key, value in keys.items() if value}


@contextmanager
def opened(path: Path, new: bool = False) -> Iterator[Any]:
    """Open the file with the library, and raise the system's errors as such."""
    h5py = extra("h5py", "hdf5")
    # What is buffered is written when a dataset is freed, where no error can be raised.
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_sieve_buf_size(0)
    access.set_cache(0, 1, 0, 1.0)
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)
    # No other job knows the unfinished file's name, and some file systems have no locks.
    access.set_file_locking(False, True)
    opener = h5py.h5f.create if new else h5py.h5f.open
    flags = h5py.h5f.ACC_TRUNC if new else h5py.h5f.ACC_RDWR
    try:
        with h5py.File(opener(os.fsencode(path), flags, fapl=access)) as file:
            yield file
    except (OSError, RuntimeError) as error:  # The library has the cause only as text.
        if not (cause := re.search(r"errno = (\d+)", str(error))):
            raise
        raise OSError(int(cause[1]), os.strerror(int(cause[1]))) from None


def reserve(file: Any, name: str, shape: tuple[int, ...], dtype: Any) -> int:
    """Make a contiguous dataset without filling it, and return its place in the file."""
    h5py = extra("h5py", "hdf5")
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    early.set_obj_track_times(False)
    space = h5py.h5s.create_simple(shape)
    kind = h5py.h5t.py_create(np.dtype(dtype), logical=True)
    return h5py.h5d.create(file.id, name.encode(), kind, space, early).get_offset()


def chunks_of(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of about `CHUNK` values that follow each other."""
    room, chunks = CHUNK, list[int]()
    for length in reversed(shape):
        chunks.insert(0, min(length, max(room, 1)))
        room //= length
    return tuple(chunks)


FORMAT = Format("hdf5", aliases=("h5",), encoder=HDF5Encoder)
