"""Reading back the channels that `write` saved as HDF5, PSRFITS or ``.fil``, to draw them."""

import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..recording.description import Description
from ..recording.processing import Processing
from ..recording.recording import FormatError
from ..support import clock
from .reading.hdf5 import open_to_read

HDF5_MAGIC = b"\x89HDF"
SIGPROC_MAGIC = b"\x0c\0\0\0HEADER_START"
#: Bytes that hold our primary header of PSRFITS as far as its ``BACKEND``, or a ``.fil``'s.
HEAD_BYTES = 2880
#: The type of each value in the header of our ``.fil`` files, but for the source's name.
SIGPROC_KEYS = {
    **dict.fromkeys(
        ["telescope_id", "machine_id", "data_type", "nchans", "nbits", "nifs"], "<i"
    ),
    **dict.fromkeys(["src_raj", "src_dej", "fch1", "foff", "tstart", "tsamp"], "<d"),
}


class Cutout(NamedTuple):
    """An open file of power against time and frequency."""

    #: Its inputs are its products: 1 for I, 2 for AABB, or 4 for IQUV.
    description: Description
    #: Whether the file records what was removed from it.
    recorded: bool
    #: Returns a range of samples, ``(n, nproduct, nchan)``, and the fraction of each that was
    #: recorded, ``(n, nchan)``.
    read: Callable[[int, int], tuple[np.ndarray, np.ndarray]]


def is_cutout(path: Path) -> bool:
    """Say whether a file is one that `open_cutout` is for."""
    return _opener(path) is not None


@contextmanager
def open_cutout(path: Path) -> Iterator[Cutout]:
    """Open a file of channels that `write` made. Voltages are read as each input's power."""
    path.stat()  # A missing file gets the system's own error.
    if (opener := _opener(path)) is None:
        raise FormatError(
            path,
            "it holds no channels that this package saved as HDF5, PSRFITS or .fil. To draw a "
            "recording, give a Rechannelize of it.",
        )
    yield from opener(path)


def _opener(path: Path) -> Callable[[Path], Iterator[Cutout]] | None:
    if not path.is_file():
        return None
    with path.open("rb") as raw:
        head = raw.read(HEAD_BYTES)
    if head.startswith(SIGPROC_MAGIC):
        return _sigproc
    if head.startswith(b"SIMPLE  =") and b"BACKEND = 'ipfb " in head:
        return _psrfits
    if head.startswith(HDF5_MAGIC):
        # A damaged dump is left to its own reader, which says more.
        with suppress(OSError), open_to_read(path) as file:
            if {"payload", "weight", "time"} <= file.keys() and "pairs" not in file:
                return _hdf5
    return None


def _hdf5(path: Path) -> Iterator[Cutout]:
    with open_to_read(path) as file:
        payload = file["payload"]
        shape = int(np.prod(payload.shape[1:-1])), payload.shape[-1]
        voltages = payload.dtype.kind == "c"
        if voltages and shape[0] > 2:
            raise FormatError(
                path, f"it has {shape[0]} inputs, and a burst is drawn from one or two."
            )
        # Channels beyond the recorded band hold nothing of the sky.
        inside = np.ones(shape[1], bool)
        if "response" in file:
            inside = file["response"][:].reshape(-1, shape[1]).max(0) > 0.25

        def read(first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
            values = payload[first:last].reshape(-1, *shape)
            weights = file["weight"][first:last].reshape(-1, *shape).min(1)
            return abs(values) ** 2 if voltages else values, weights * inside

        rate = clock.exact(file.attrs["sample_rate"])
        yield _cutout(
            path,
            (len(payload), *shape),
            rate,
            clock.from_time(file.attrs["start_time"], rate),
            file["frequency"][:] if "frequency" in file else None,
            file.attrs,
            read,
        )


def _psrfits(path: Path) -> Iterator[Cutout]:
    from astropy.io import fits

    with fits.open(path) as file:
        cards = file[0].header
        table = file["SUBINT"]
        length, *shape = (table.header[key] for key in ("NSBLK", "NPOL", "NCHAN"))
        if path.stat().st_size < table.fileinfo()["datLoc"] + table.size:
            raise FormatError(path, "it has been cut short. Write it again.")

        def read(first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
            rows = table.data[first // length : -(-last // length)]
            scale, offset = (
                rows[name].reshape(-1, 1, *shape) for name in ("DAT_SCL", "DAT_OFFS")
            )
            values = rows["DATA"].reshape(-1, length, *shape) * scale + offset
            weights = rows["DAT_WTS"].reshape(-1, shape[1]).repeat(length, 0)
            wanted = slice(first % length, first % length + last - first)
            return values.reshape(-1, *shape)[wanted], weights[wanted]

        second = clock.from_mjd(cards["STT_IMJD"]) + cards["STT_SMJD"]
        yield _cutout(
            path,
            (len(table.data) * length, *shape),
            clock.exact(1 / table.header["TBIN"]),
            second + Fraction(cards["STT_OFFS"]),
            np.array(table.data["DAT_FREQ"][0], float, ndmin=1),
            cards,
            read,
        )


def _sigproc(path: Path) -> Iterator[Cutout]:
    keys, offset = _sigproc_header(path)
    if keys["nbits"] != 32:
        raise FormatError(
            path,
            f"it has {keys['nbits']} bits, and a .fil keeps no record of their scale. Save it "
            "as floats, HDF5 or PSRFITS.",
        )
    shape = keys["nifs"], keys["nchans"]
    size = shape[0] * shape[1]

    def read(first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        place = offset + 4 * size * first
        values = np.fromfile(path, "<f4", size * (last - first), offset=place)
        return values.reshape(-1, *shape), np.ones((last - first, shape[1]), "f4")

    day, fraction = divmod(Fraction(keys["tstart"]), 1)
    yield _cutout(
        path,
        ((path.stat().st_size - offset) // (4 * size), *shape),
        clock.exact(1 / keys["tsamp"]),
        clock.from_mjd(day) + fraction * clock.DAY,
        keys["fch1"] + keys["foff"] * np.arange(shape[1]),
        {},
        read,
    )


def _sigproc_header(path: Path) -> tuple[dict[str, Any], int]:
    """Return the numbers in the header of one of our ``.fil`` files, and its size."""
    with path.open("rb") as file:

        def value(code: str) -> Any:
            return struct.unpack(code, file.read(struct.calcsize(code)))[0]

        def word() -> str:
            return file.read(value("<I") % HEAD_BYTES).decode("latin-1")

        keys = {}
        file.seek(len(SIGPROC_MAGIC))
        try:
            while (key := word()) != "HEADER_END":
                keys[key] = word() if key == "source_name" else value(SIGPROC_KEYS[key])
        except (KeyError, struct.error):
            keys = {}
        if not keys.keys() >= SIGPROC_KEYS.keys():
            raise FormatError(
                path,
                "its header is damaged, or is another program's. Only the .fil files that this "
                "package writes are drawn.",
            )
        return keys, file.tell()


def _cutout(
    path: Path,
    shape: tuple[int, ...],
    rate: Fraction,
    start: Fraction,
    megahertz: np.ndarray | None,
    header: Mapping[str, object],
    read: Callable[[int, int], tuple[np.ndarray, np.ndarray]],
) -> Cutout:
    """Describe a file whose power has this ``shape``, ``(time, product, channel)``."""
    cards = {key.upper(): str(value) for key, value in header.items()}
    description = Description(
        name=str(path),
        format="cut-out",
        length=shape[0],
        input_shape=(shape[1],),
        nchan=shape[2],
        rate=rate,
        start=start,
        complex_data=False,
        frequency=None if megahertz is None else 1e6 * megahertz,
        processing=Processing.from_cards(cards, start),
        paths=(path.absolute(),),
    )
    return Cutout(description, "IPFB_VER" in cards, read)
