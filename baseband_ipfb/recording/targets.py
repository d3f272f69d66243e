"""What an array can follow: a distant source, a body of the solar system, or a satellite."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.time import Time

from ..support.arguments import extra
from ..support.earth import offline
from ..support.tables import decode_text
from ..support.values import Value
from .position import EXAMPLES, Coordinates, Position

if TYPE_CHECKING:
    from sgp4.api import Satrec

Track: TypeAlias = "Coordinates | os.PathLike"
#: In m/s.
LIGHT_SPEED = 299792458.0
#: Metres at which a distant source is put. Its wavefront is flat to 1 µm across the Earth.
FAR_AWAY = 1e20
#: The bodies of astropy's built-in ephemeris.
BODIES = "sun moon mercury venus mars jupiter saturn uranus neptune".split()  # noqa: SIM905
#: Two-line elements drift by some km a day, so after this many days they bring a warning.
STALE_DAYS = 14


class Target(Value):
    """A source whose place is known at any time. A subclass defines `_place`."""

    name: str | None = None
    #: Its coordinates, if they do not change.
    position: Position | None = None

    def place(self, times: Time, site: np.ndarray) -> np.ndarray:
        """Return where the signal was sent from that reaches a geocentric ``site`` at ``times``.

        The result is ``(ntime, 3)`` metres, in the frame that moves with the Earth's centre
        and does not turn, on the axes that the ITRS has at each time.
        """
        with offline():
            return self._place(times, site).cartesian.xyz.to_value(u.m).T

    def _place(self, times: Time, site: np.ndarray) -> Any:
        raise NotImplementedError

    def seen_from(self, times: Time, site: np.ndarray) -> list[Position]:
        """Return the coordinates of a distant source in the same direction, at each time."""
        from astropy.coordinates import (
            ICRS,
            ITRS,
            CartesianRepresentation,
            UnitSphericalRepresentation,
        )

        if self.position:
            return [self.position] * len(times)
        towards = CartesianRepresentation((self.place(times, site) - site).T)
        direction = towards.represent_as(UnitSphericalRepresentation)
        with offline():
            sky = ITRS(direction, obstime=times).transform_to(ICRS())
        return list(map(Position, sky.ra.deg.tolist(), sky.dec.deg.tolist()))


class DistantSource(Target):
    """A source at fixed coordinates, seen with aberration and the Sun's bending of light."""

    position: Position

    def __init__(self, position: Position) -> None:
        self.position = position

    def _place(self, times: Time, site: np.ndarray) -> Any:
        from astropy.coordinates import ITRS

        seen = self.position.to_skycoord().transform_to(ITRS(obstime=times))
        return ITRS(seen.cartesian * FAR_AWAY * u.m)


class Body(Target):
    """One of `BODIES`."""

    name: str

    def __init__(self, name: str) -> None:
        self.name = name.capitalize()

    def _place(self, times: Time, site: np.ndarray) -> Any:
        from astropy.coordinates import ITRS, get_body

        seen = get_body(self.name.lower(), times, ephemeris="builtin")
        return seen.transform_to(ITRS(obstime=times))


class Satellite(Target):
    """The satellite whose two-line elements are in a file, perhaps below its name."""

    def __init__(self, path: Path) -> None:
        self.file = str(path)
        text = decode_text(path.read_bytes())
        lines = [line.strip() for line in text.splitlines() if line.strip()]
        firsts = [
            n
            for n in range(len(lines) - 1)
            if (lines[n][:2], lines[n + 1][:2]) == ("1 ", "2 ")
        ]
        if len(firsts) != 1:
            raise ValueError(
                f"{path}: it holds {len(firsts)} sets of two-line elements. Give a file with "
                "one set: two lines that begin with 1 and 2, perhaps below a name."
            )
        (n,) = firsts
        self.lines = lines[n], lines[n + 1]
        for line in self.lines:
            total = sum(int(c) if c in "0123456789" else c == "-" for c in line[:68])
            if line[68:69] != str(total % 10):
                raise ValueError(
                    f"{path}: line {line[0]} of its elements is damaged. It must have 69 "
                    "characters, with their spaces, and end in their checksum."
                )
        titled = n and not lines[n - 1].startswith("#")
        self.name = lines[n - 1].removeprefix("0 ") if titled else lines[n][2:7].strip()

    @property
    def _orbit(self) -> "Satrec":
        return extra("sgp4.api", "satellites").Satrec.twoline2rv(*self.lines)

    def _place(self, times: Time, site: np.ndarray) -> Any:
        from astropy.coordinates import ITRS, TEME, CartesianRepresentation

        orbit = self._orbit
        utc = times.utc
        age = abs(utc.jd - orbit.jdsatepoch - orbit.jdsatepochF).min()
        if age > STALE_DAYS:
            warnings.warn(
                f"{self.file}: its elements are {age:.0f} days from the data, and may be wrong "
                "by many km. Use those of the same day.",
                stacklevel=2,
            )
        flight = np.zeros(len(times))
        for _ in range(2):  # The second place is good to a few mm.
            errors, km, _ = orbit.sgp4_array(utc.jd1, utc.jd2 - flight / 86400)
            if errors.any() or not np.isfinite(km).all():
                raise ValueError(
                    f"{self.file}: its elements give no orbit at {utc[0].isot}. Use those of "
                    "the same day."
                )
            sent = TEME(CartesianRepresentation(km.T * u.km), obstime=times)
            place = sent.transform_to(ITRS(obstime=times))
            apart = place.cartesian.xyz.to_value(u.m).T - site
            flight = np.linalg.norm(apart, axis=1) / LIGHT_SPEED
        return place


def as_target(track: Track) -> Target:
    """Convert the option ``track``."""
    if isinstance(track, str) and track.strip().lower() in BODIES:
        return Body(track.strip())
    if isinstance(track, os.PathLike) or (
        isinstance(track, str) and Path(track).is_file()
    ):
        return Satellite(Path(track))
    try:
        return DistantSource(Position.from_user(track))
    except ValueError:
        raise ValueError(
            f"track is {track!r}; it must be coordinates such as {EXAMPLES}; one of "
            f"{', '.join(BODIES)}; or a file with a satellite's two-line elements."
        ) from None
