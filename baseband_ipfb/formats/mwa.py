"""Recombined voltages from the legacy capture system (VCS) of the MWA.

A file is one second of one coarse channel, as ``(spectrum, fine channel, input)`` with no
header. Its name gives the time and the frequency, and a metafits file the rest.
"""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..bank.pfb import PFB
from ..bank.quantizer import uniform
from ..recording.antennas import local_axes
from ..recording.description import Backend, Description
from ..recording.joining import in_sequence, odd_one_out, readable
from ..recording.labels import Labels, Position
from ..recording.recording import Decoder, FormatError, Recording, caution
from ..recording.telescopes import from_geodetic
from ..support import clock
from .format import Format
from .reading.codes import TWOS_COMPLEMENT, code_table, unpacker
from .reading.files import read_at
from .reading.hints import Hints

NAME = re.compile(r"(\d{10})_(\d{10})_ch(\d{1,3})\.dat")
RATE, NCHAN, NINPUT = 10_000, 128, 256
LABELS = Labels(telescope="MWA", x_is_east=True)
#: The latitude and longitude of the array's centre, in degrees.
CENTRE = -26.703319405555554, 116.67081523611111
TABLE = code_table(TWOS_COMPLEMENT, real_high=False)
#: A spectrum is labelled with the instant after its 12 frames. Ours is that of the
#: frame at their centre, which starts this many frames earlier.
STAMP = Fraction(13, 2)
#: The instant of GPS second 10⁹.
GPS_BILLION = datetime(2011, 9, 14, 1, 46, 25)


class Name(NamedTuple):
    """What a file's name says."""

    obsid: int
    gps_second: int
    coarse_channel: int


@dataclass(frozen=True)
class Observation:
    """What a metafits file says. The lists are in the order of the file's inputs."""

    labels: Labels
    polarization: list[str] | None = None
    tiles: list[str] | None = None
    flagged: list[bool] | None = None
    #: Geocentric metres.
    positions: list[list[float]] | None = None

    @property
    def ninput(self) -> int:
        return len(self.tiles) if self.tiles else NINPUT


@dataclass(frozen=True)
class Second:
    """The samples of one file."""

    path: Path
    ninput: int

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        size = NCHAN * self.ninput
        codes = np.empty((stop - start, NCHAN, self.ninput), np.uint8)
        read_at(self.path, start * size, codes)
        starts = size * np.arange(stop - start)[:, None] + inputs
        return unpacker(codes, start, 8 * starts, 8 * self.ninput * columns, 4, TABLE)


def sniff(path: Path, head: bytes) -> bool:
    """Say whether a file is named as the recorder names them."""
    return bool(NAME.fullmatch(path.name))


def read(paths: list[Path], hints: Hints) -> Recording:
    """Open any seconds of one coarse channel."""
    named = readable(paths, lambda path: (path, _parsed(path)))
    bands = [name._replace(gps_second=0) for _, name in named]
    usual, odd = odd_one_out(bands)
    (path, first), stray = named[usual], named[odd][0]
    if odd != usual:
        raise FormatError(
            stray,
            f"it is of another observation or coarse channel than {path.name}. "
            "Each coarse channel has a bank of its own, so open them apart.",
        )
    observation = Observation(LABELS)
    if hints.metafits is not None:
        observation = _read_metafits(hints.metafits, first)
    pfb = PFB.preset("mwa-fine")
    return in_sequence(
        readable(named, lambda file: _read_file(*file, observation, pfb))
    )


def _parsed(path: Path) -> Name:
    if not (match := NAME.fullmatch(path.name)):
        raise FormatError(
            path, "it is not named as 1101503312_1101503320_ch123.dat is."
        )
    name = Name(*map(int, match.groups()))
    if not 10**9 <= name.gps_second < 6 * 10**9 or name.coarse_channel > 255:
        raise FormatError(
            path,
            f"its name gives GPS second {name.gps_second} and coarse channel "
            f"{name.coarse_channel}; the MWA has seconds from 2011 on, and channels "
            "0 to 255.",
        )
    return name


def _read_file(path: Path, name: Name, observation: Observation, pfb: PFB) -> Recording:
    size, ninput = path.stat().st_size, observation.ninput
    length, rest = divmod(size, NCHAN * ninput)
    full = RATE * NCHAN * ninput
    if not length or size > full:
        raise FormatError(
            path,
            f"it has {size} bytes, and a second of {ninput} inputs has {full}. For "
            "another number of inputs, pass the observation's metafits.",
        )
    notes: tuple[str, ...] = ()
    if size < full:
        message = (
            f"it has {size} of the {full} bytes of a second of {ninput} inputs. Taking it "
            f"as cut short after {length} spectra, and leaving out {rest} bytes."
        )
        notes = (caution(path, message),)
    second = clock.from_civil(GPS_BILLION) + name.gps_second - 10**9
    bins = np.arange(NCHAN) - NCHAN // 2
    header0: dict[str, object] = name._asdict()
    if observation.tiles:
        header0 |= {"tiles": observation.tiles, "flagged": observation.flagged}
    if observation.positions:
        header0["positions"] = observation.positions
    labels = observation.polarization
    description = Description(
        name=str(path),
        format="mwa",
        length=length,
        input_shape=(ninput,),
        nchan=NCHAN,
        rate=Fraction(RATE),
        start=second - STAMP / RATE,
        frequency=float(RATE) * (name.coarse_channel * NCHAN + bins),
        polarization=None if labels is None else np.array(labels),
        labels=observation.labels,
        paths=(path.absolute(),),
        bps=4,
        header0=header0,
        notes=notes,
        backend=Backend(
            quantizer=uniform(15),
            bins=bins,
            nfft=NCHAN,
            pfb=pfb,
            centred=True,
            why="it is named as the MWA names its fine channels",
        ),
    )
    return Recording(description, Second(path.absolute(), ninput).fetch)


def _read_metafits(path: Path, name: Name) -> Observation:
    from astropy.io import fits

    with path.open("rb") as file:
        try:
            with fits.open(file, memmap=False) as hdus:
                cards, table = hdus[0].header, hdus["TILEDATA"].data
                obsid = int(cards["GPSTIME"])
                channels = [int(number) for number in str(cards["CHANNELS"]).split(",")]
                numbers = np.array(table["Input"], int)
                rows = table[np.argsort(_place_in_file(numbers))]
                observation = Observation(
                    replace(LABELS, source=cards.get("FILENAME")),
                    [str(label) for label in rows["Pol"]],
                    [str(tile) for tile in rows["TileName"]],
                    [bool(flag) for flag in rows["Flag"]],
                    _positions(rows),
                )
                position = Position(float(cards["RA"]), float(cards["DEC"]))
        except (OSError, LookupError, TypeError, ValueError, fits.VerifyError) as error:
            raise FormatError(
                path, f"it is not an MWA metafits file: {error}"
            ) from None
    if obsid != name.obsid or name.coarse_channel not in channels:
        raise FormatError(
            path,
            f"it describes observation {obsid}, with coarse channels {channels}, but the "
            f"data are channel {name.coarse_channel} of {name.obsid}.",
        )
    if not len(numbers) or sorted(_place_in_file(numbers)) != list(range(len(numbers))):
        raise FormatError(
            path, f"its {len(numbers)} inputs do not each have a place in a VCS file."
        )
    if not (0 <= position.ra <= 360 and abs(position.dec) <= 90):
        raise FormatError(path, f"it points at {tuple(position)} degrees.")
    return replace(observation, labels=replace(observation.labels, position=position))


def _positions(rows: Any) -> list[list[float]] | None:
    """Return geocentric metres for rows of a metafits file's table, if it has their places.

    East and north are in the plane that touches the array's centre. Heights are above sea level.
    """
    if not {"East", "North", "Height"} <= set(rows.names):
        return None
    origin = np.array(from_geodetic(*CENTRE, 0))
    offsets = np.transpose([rows[name] for name in ("East", "North", "Height")]).astype(
        float
    )
    return (origin + offsets @ local_axes(origin)).tolist()


def _place_in_file(number: np.ndarray) -> np.ndarray:
    """Return where metafits inputs are. Each of four boards interleaves its 64."""
    board, receiver, slot = np.unravel_index(number % NINPUT, (4, 4, 16))
    return np.where(number < NINPUT, 64 * board + 4 * slot + receiver, number)


FORMAT = Format("mwa", sniff=sniff, read=read)
