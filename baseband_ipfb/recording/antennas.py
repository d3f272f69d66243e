"""Where the antenna behind each input stands."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import astropy.units as u
import numpy as np

from ..support.named_columns import NamedColumns
from .description import Description
from .telescopes import Site, as_site, find_telescope, from_geodetic

if TYPE_CHECKING:
    from astropy.coordinates import EarthLocation
    from astropy.table import Table

Positions: TypeAlias = "Sequence[EarthLocation | None] | Table | str | os.PathLike"
#: The names that a table's columns may have.
LATITUDE = "latitude", "lat"
LONGITUDE = "longitude", "lon", "long"
HEIGHT = "height", "up", "altitude", "alt", "elevation"


class Chosen(NamedTuple):
    """A station's recording, and the flat numbers of the inputs that are used."""

    recorded: Description
    inputs: np.ndarray

    def from_header(self, key: str) -> np.ndarray | None:
        """Return a list in the header that has an entry for each recorded input, if it has."""
        header = self.recorded.header0
        found = header.get(key) if isinstance(header, dict) else None
        fits = isinstance(found, list) and len(found) == self.recorded.ninput
        return np.array(found) if fits else None


class Antennas(NamedTuple):
    """Where antennas stand, in geocentric metres."""

    #: Of the first that was listed, whether or not it is used, ``(3,)``.
    first: np.ndarray
    #: Of each station's inputs that are used, ``(ninput, 3)``.
    sites: list[np.ndarray]
    #: Whether those that were listed have more than one place.
    apart: bool


def locate(stations: Sequence[Chosen], positions: "Positions | None") -> Antennas:
    """Place every input, by the option ``positions`` or else by the recordings.

    An antenna is a whole station, or one or two inputs that follow each other. A table is
    first taken to list all that were recorded, and a list to hold only those that are used.
    """
    from astropy.table import Table

    recorded = [each.recorded for each in stations]
    if positions is None:
        known = [each.from_header("positions") for each in stations]
        every = [
            np.tile(site_of(given), (given.ninput, 1)) if own is None else own
            for own, given in zip(known, recorded, strict=True)
        ]
        return _of_chosen(stations, every)
    tabulated = isinstance(positions, str | os.PathLike | Table)
    sites = (
        _read(positions, recorded[0])
        if tabulated
        else listed_sites(recorded, positions)
    )
    whole = _spread(sites, [each.ninput for each in recorded])
    used = _spread(sites, [len(each.inputs) for each in stations])
    if whole and (tabulated or not used):
        return _of_chosen(stations, whole)
    if used:
        return Antennas(sites[0], used, bool((sites != sites[0]).any()))
    raise ValueError(
        f"There are positions for {len(sites)} antennas, and "
        f"{sum(len(each.inputs) for each in stations)} inputs are used, of "
        f"{sum(each.ninput for each in recorded)} that were recorded. Give one for each "
        "station, each input, or each two inputs that follow each other."
    )


def _of_chosen(stations: Sequence[Chosen], every: list[np.ndarray]) -> Antennas:
    """Pick the inputs that are used, given the sites of all that were recorded."""
    used = [sites[each.inputs] for each, sites in zip(stations, every, strict=True)]
    first = every[0][0]
    return Antennas(first, used, any((sites != first).any() for sites in every))


def _spread(sites: np.ndarray, counts: list[int]) -> list[np.ndarray] | None:
    """Give antennas' sites to stations of so many inputs; None if they do not fit."""
    feeds, rest = divmod(sum(counts), len(sites))
    if len(sites) == len(counts):
        by_input = sites.repeat(counts, 0)
    elif not rest and feeds <= 2 and not any(count % feeds for count in counts):
        by_input = sites.repeat(feeds, 0)
    else:
        return None
    return np.split(by_input, np.cumsum(counts)[:-1])


def site_of(station: Description) -> Site:
    """Return where a recording says that it was made, or else where its telescope is."""
    known = find_telescope(station.antenna_field)
    if not (site := station.labels.site or (known and known.site)):
        raise ValueError(
            f"{station.name}: it does not say where it was recorded, which is needed to track a "
            "source or to write UVH5. Pass positions, one for each antenna."
        )
    return site


def listed_sites(stations: Sequence[Description], positions: Any) -> np.ndarray:
    """Convert a list of ``EarthLocation`` to geocentric metres, ``(count, 3)``.

    If there is one for each station, None stands for that station's own site.
    """
    from astropy.coordinates import EarthLocation

    if isinstance(positions, EarthLocation):
        positions = positions.ravel()
    if not len(positions):
        raise ValueError(
            "positions is empty; it needs an EarthLocation for each antenna."
        )
    sites = []
    for n, position in enumerate(positions):
        if position is None and len(positions) == len(stations):
            sites.append(site_of(stations[n]))
        elif isinstance(position, EarthLocation) and (
            site := as_site(*u.Quantity(position.geocentric).to_value(u.m))
        ):
            sites.append(site)
        else:
            raise ValueError(
                f"Position {n} is {position!r}; it must be an EarthLocation on the ground."
            )
    return np.array(sites)


def local_axes(site: Site | np.ndarray) -> np.ndarray:
    """Return geocentric unit vectors towards the east, north and zenith of a site, as rows."""
    import erfa

    lon, lat, _ = erfa.gc2gd(1, site)
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.array([east, np.cross(up, east), up])


def _read(positions: Any, station: Description) -> np.ndarray:
    """Return the sites in a table. East, north and up are from the site of ``station``."""
    table = NamedColumns("positions", positions)

    def columns(*units: u.UnitBase, names: Sequence[Any]) -> np.ndarray:
        both = zip(names, units, strict=True)
        return np.transpose(
            [table.numbers(name, unit, bare=True) for name, unit in both]
        )

    height = table.find(*HEIGHT)
    geodetic = table.find(*LATITUDE), table.find(*LONGITUDE), height
    numeric = [name for name in table.names if table.column(name).dtype.kind in "if"]
    sites: list[Site | None]
    if all(geodetic):
        sites = [
            from_geodetic(*row) for row in columns(u.deg, u.deg, u.m, names=geodetic)
        ]
    elif height and {"east", "north"} <= set(table.names):
        centre = np.array(site_of(station))
        offsets = columns(u.m, u.m, u.m, names=["east", "north", height])
        sites = [as_site(*row) for row in centre + offsets @ local_axes(centre)]
    elif set("xyz") <= set(table.names):
        sites = [as_site(*row) for row in columns(u.m, u.m, u.m, names="xyz")]
    elif table.names[0] == "col1" and len(numeric) == 3:
        # Without names, only geocentric metres cannot be mistaken for something else.
        sites = [as_site(*row) for row in columns(u.m, u.m, u.m, names=numeric)]
    else:
        sites = [None]
    if None in sites:
        raise ValueError(
            f"{table.label}: row {sites.index(None) + 1} is no place on the ground. Its columns "
            f"are {', '.join(table.names)}; they must include latitude, longitude and height; "
            "geocentric x, y and z; or east, north and up from the telescope's site."
        )
    return np.array(sites)
