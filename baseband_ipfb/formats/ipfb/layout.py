"""The header and the blocks of an ``.ipfb`` file."""

import json
import math
import struct
import zlib
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, BinaryIO, TypeVar

import astropy.units as u
import numpy as np

from ...bank.pfb import PFB
from ...recording.labels import Labels, Position
from ...recording.telescopes import as_site
from ...support import clock
from ..reading.magic import MAGIC

VERSION = 1
#: Magic, checksum, version, and the sizes of the JSON and of the tables after it.
PREAMBLE = struct.Struct("<12sIIII")
LARGEST = 1 << 30  # Bytes, of a header or a block.
#: Flag of the block that ends a file.
LAST = 1

Counts = TypeVar("Counts", int, np.ndarray)


def checksum(block: np.ndarray) -> int:
    """Return the CRC-32 of a block, which covers all but its own four bytes."""
    return zlib.crc32(block[4:].data)


@dataclass(frozen=True, eq=False)
class ContainerLayout:
    """Everything in a header."""

    pfb: PFB
    bps: int
    phi: float
    input_shape: tuple[int, ...]
    rate: Fraction  # Of the timestream.
    start: Fraction  # Instant of x[0].
    per_block: int
    mask: np.ndarray | None
    polarization: list[str] | None
    labels: Labels

    @property
    def ninput(self) -> int:
        return math.prod(self.input_shape)

    @property
    def nchan(self) -> int:
        return self.pfb.nfft if self.pfb.complex_input else self.pfb.nfft // 2 + 1

    @property
    def row_bytes(self) -> int:
        """Size of one input's spectrum."""
        return -(-self.nchan * self.bps // 4)

    @cached_property
    def _saved(self) -> np.ndarray:
        counts = [0] if self.mask is None else np.count_nonzero(self.mask, axis=1)
        return np.cumsum([0, *counts])

    def saved_before(self, frame: Counts) -> Counts:
        """Count the saved samples, of one input, in the frames of x before this."""
        periods, rest = np.divmod(frame, len(self._saved) - 1)
        return periods * self._saved[-1] + self._saved[rest]

    def block(self, count: int) -> np.dtype:
        """Return the type of a block of ``count`` spectra."""
        phases = np.arange(len(self._saved) - 1)
        frames = count + self.pfb.ntap - 1
        room = int(
            (self.saved_before(phases + frames) - self.saved_before(phases)).max()
        )
        fields = [
            ("checksum", "<u4", ()),
            ("index", "<u8", ()),
            ("count", "<u4", ()),
            ("flags", "<u4", ()),
            ("scale", "<f4", (self.ninput, self.nchan)),
            ("saved_scale", "<f4", (self.ninput,)),
            ("saved", "<i2", (room, self.ninput, 1 + self.pfb.complex_input)),
            ("spectra", "u1", (count, self.ninput, self.row_bytes)),
        ]
        size = sum(
            np.dtype(kind).itemsize * math.prod(shape) for _, kind, shape in fields
        )
        if size > LARGEST:
            raise ValueError(
                f"a block would take {size} bytes, and the limit is {LARGEST}"
            )
        return np.dtype(fields)

    def to_bytes(self) -> bytes:
        """Return the header."""
        pfb, (utc, _, _, fraction) = self.pfb, clock.to_civil(self.start)
        description: dict[str, object] = {
            "nfft": pfb.nfft,
            "ntap": pfb.ntap,
            "complex_input": pfb.complex_input,
            "frequency": pfb.origin,
            "sideband": pfb.sideband,
            "bps": self.bps,
            "phi": self.phi,
            "input_shape": self.input_shape,
            "polarization": self.polarization,
            "sample_rate": self.rate.as_integer_ratio(),
            "utc": utc,
            "utc_fraction": fraction.as_integer_ratio(),
            "spectra_per_block": self.per_block,
            "mask_rows": 0 if self.mask is None else len(self.mask),
        }
        optional = {
            "source": self.labels.source,
            "telescope": self.labels.telescope,
            "coordinates": self.labels.position,
            "site": self.labels.site,
            "x_is_east": self.labels.x_is_east,
            "feed_angle": self.labels.feed_angle,
        }
        description |= {key: value for key, value in optional.items() if value}
        text = json.dumps(description).encode()
        tables = pfb.window.astype("<f8").tobytes()
        if self.mask is not None:
            tables += np.packbits(self.mask, bitorder="little").tobytes()
        body = struct.pack("<III", VERSION, len(text), len(tables)) + text + tables
        return MAGIC + struct.pack("<I", zlib.crc32(body)) + body

    @classmethod
    def from_file(cls, file: BinaryIO, size: int) -> "ContainerLayout":
        """Read the header of a file of ``size`` bytes; raise ValueError if it is bad."""
        preamble = file.read(PREAMBLE.size)
        if len(preamble) < PREAMBLE.size:
            raise ValueError("it ends within its header")
        _, crc, version, ntext, ntable = PREAMBLE.unpack(preamble)
        if version != VERSION:
            raise ValueError(
                f"it has format version {version}, and this baseband_ipfb reads version "
                f"{VERSION}; a later release may read it"
            )
        if ntext + ntable > min(size - PREAMBLE.size, LARGEST):
            raise ValueError(f"its header claims {ntext + ntable} of its {size} bytes")
        text, tables = file.read(ntext), file.read(ntable)
        if zlib.crc32(preamble[16:] + text + tables) != crc:
            raise ValueError("its header fails its checksum")
        try:
            return cls._parse(json.loads(text), tables)
        except (KeyError, TypeError, ArithmeticError, RecursionError) as error:
            raise ValueError(
                f"its header is incomplete or absurd ({error!r})"
            ) from None

    @classmethod
    def _parse(cls, keys: dict[str, Any], tables: bytes) -> "ContainerLayout":
        nfft, ntap, rows, per_block = (
            keys[name] for name in ("nfft", "ntap", "mask_rows", "spectra_per_block")
        )
        shape, labels = tuple(keys["input_shape"]), keys["polarization"]
        rate, fraction = Fraction(*keys["sample_rate"]), Fraction(*keys["utc_fraction"])
        counts = (nfft, ntap, rows + 1, per_block, keys["bps"], *shape)
        if not (
            all(type(n) is int and 0 < n < 2**31 for n in counts)
            and len(tables) == 8 * ntap * nfft + -(-rows * nfft // 8)
            and keys["bps"] in (1, 2, 4, 8)
            and 0 <= keys["phi"] < 100
            and 1e-3 < rate < 1e15
            and 0 <= fraction < 1
            and (keys["frequency"] is None or abs(keys["frequency"]) < 1e15)
            and (labels is None or len(labels) == math.prod(shape))
        ):
            raise ValueError("its header has sizes or values out of range")
        pfb = PFB.from_window(
            np.frombuffer(tables, "<f8", ntap * nfft).reshape(ntap, nfft),
            complex_input=keys["complex_input"],
            frequency=None if keys["frequency"] is None else keys["frequency"] * u.Hz,
            sideband=keys["sideband"],
        )
        bits = np.frombuffer(tables, np.uint8, offset=8 * ntap * nfft)
        mask = np.unpackbits(bits, count=rows * nfft, bitorder="little").view(bool)
        return cls(
            pfb=pfb,
            bps=keys["bps"],
            phi=float(keys["phi"]),
            input_shape=shape,
            rate=rate,
            start=clock.from_text(keys["utc"]) + fraction,
            per_block=per_block,
            mask=mask.reshape(rows, nfft) if rows else None,
            polarization=labels,
            labels=_labels(keys),
        )


def _labels(keys: dict[str, Any]) -> Labels:
    position = None
    if "coordinates" in keys:
        position = Position(*map(float, keys["coordinates"]))
        if not (0 <= position.ra <= 360 and abs(position.dec) <= 90):
            raise ValueError(f"its header puts the source at {tuple(position)} degrees")
    named = Labels(
        position=position,
        site=as_site(*keys.get("site", (0, 0, 0))),
        x_is_east=bool(keys.get("x_is_east")),
        feed_angle=math.fmod(keys.get("feed_angle", 0), 360),
    )
    return named.overruled(source=keys.get("source"), telescope=keys.get("telescope"))
