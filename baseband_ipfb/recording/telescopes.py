"""Where telescopes are, and where pulsar programs take them to be."""

import csv
import re
import unicodedata
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

#: Geocentric x, y and z in metres.
Site: TypeAlias = tuple[float, float, float]
#: A name that several stations share, and that PRESTO gives to the first.
NETWORK = "LWA"
#: PRESTO's names for the telescopes that have no name in common with tempo2.
UNKNOWN_TO_TEMPO2 = ("LWA", "GB43m")
#: Hz below which a LOFAR station uses its low-band antennas (10 to 90 MHz), and not its
#: high-band ones (110 to 250 MHz), which stand up to 100 m away.
LOW_BAND = 100e6


class Telescope(NamedTuple):
    """A row of ``telescopes.csv``."""

    name: str
    site: Site
    #: SIGPROC's ``telescope_id``; 0 if it has none.
    number: int
    #: Whether PRESTO has a site of this name, and tempo2's name for it, if any.
    presto: bool
    tempo2: str


@cache
def _telescopes() -> dict[str, Telescope]:
    """Return the telescopes by the keys of all their names."""
    lines = Path(__file__).with_suffix(".csv").read_text().splitlines()
    _, *rows = csv.reader(line for line in lines if not line.startswith("#"))
    found = {}
    for name, x, y, z, number, presto, tempo2, aliases in rows:
        site = float(x), float(y), float(z)
        telescope = Telescope(name, site, int(number or 0), bool(presto), tempo2)
        for each in filter(None, (name, *aliases.split("|"))):
            found[_key(each)] = telescope
    return found


def find_telescope(name: str | None) -> Telescope | None:
    """Return the telescope of this name, whatever its case, accents and punctuation."""
    return _telescopes().get(_key(name or ""))


def antenna_field(name: str | None, frequency: np.ndarray | None) -> str | None:
    """Return the name of the part of a telescope that receives these frequencies, in Hz."""
    telescope = find_telescope(name)
    if telescope is None or frequency is None or np.mean(frequency) >= LOW_BAND:
        return name
    low = find_telescope(f"{telescope.name}LBA")
    return low.name if low and not _key(str(name)).endswith("hba") else name


def usual_name(name: str | None) -> str | None:
    """Return a telescope's name in the form that PRESTO knows, or else that we do."""
    telescope = find_telescope(name)
    if telescope is None or str(name).lower() == telescope.name.lower():
        return name
    return telescope.name


def tempo2_name(name: str | None) -> str | None:
    """Return a telescope's name in the form that tempo2 knows, if it has one."""
    telescope = find_telescope(name)
    if telescope is None or str(name).upper() in (NETWORK, telescope.tempo2.upper()):
        return name
    return telescope.tempo2 or name


def psrfits_name(name: str | None) -> str | None:
    """Return a telescope's name in the form that PRESTO knows, or else that tempo2 does."""
    telescope = find_telescope(name)
    if telescope and telescope.tempo2 and not telescope.presto:
        return tempo2_name(name)
    return usual_name(name)


def misplaced(name: str | None, by: Literal["number", "presto", "tempo2"]) -> list[str]:
    """Return a caution if a program that goes ``by`` this would get the site wrong."""

    def placed(telescope: Telescope) -> bool:
        if by == "number":  # PRESTO turns 65 into a name that it does not know.
            return telescope.presto and telescope.number not in (0, 65)
        return bool(getattr(telescope, by))

    if str(name).upper() == NETWORK and by != "number":
        return [
            "the telescope is LWA, which PRESTO takes for LWA1 and tempo2 does not know. "
            "Name the station, with telescope='LWA1', 'LWA_SV' or 'LWA_NA'."
        ]
    telescope = find_telescope(name)
    if telescope and placed(telescope):
        return []
    if by == "tempo2":
        return [
            f"the telescope is {name}, for which tempo2 {'has' if telescope else 'may have'} "
            "no site. To fold with an ephemeris, dspsr needs it in observatories.dat."
        ]
    known = dict.fromkeys(each.name for each in _telescopes().values() if placed(each))
    return [
        f"the telescope is {name or 'unknown'}, so PRESTO will put it at the Earth's centre. "
        f"In this format it knows {', '.join(known)}."
    ]


def misplaced_in_psrfits(name: str | None) -> list[str]:
    """Return a caution if PRESTO, or tempo2 for dspsr, cannot place its `psrfits_name`."""
    telescope = find_telescope(name)
    if (found := misplaced(name, "presto")) or telescope is None:
        if telescope and not telescope.tempo2:
            found[0] += " Nor has tempo2 a site for it, which dspsr needs."
        return found
    if telescope.name in UNKNOWN_TO_TEMPO2:
        return [
            f"the telescope is {name}, which the header calls {telescope.name} for PRESTO. "
            f"tempo2 does not know that name, so fold with dspsr -k {telescope.tempo2}."
        ]
    return []


def as_site(x: float, y: float, z: float) -> Site | None:
    """Return geocentric metres as a site, unless they are not on the ground."""
    on_ground = 6.34e6 < np.hypot(np.hypot(x, y), z) < 6.39e6
    return (float(x), float(y), float(z)) if on_ground else None


def from_geodetic(latitude: float, longitude: float, height: float) -> Site | None:
    """Convert degrees and metres on WGS84. Recorders that have no position put zeros."""
    import erfa

    possible = abs(latitude) <= 90 and abs(longitude) <= 360 and abs(height) < 1e4
    if not possible or not (latitude or longitude):
        return None
    return as_site(*erfa.gd2gc(1, np.radians(longitude), np.radians(latitude), height))


def _key(name: str) -> str:
    plain = re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKD", name).lower())
    return re.sub("^the|(radio)?(telescope|observatory)$", "", plain)
