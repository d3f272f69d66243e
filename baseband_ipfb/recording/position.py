"""A place on the sky, as people type it and as headers hold it."""

import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import astropy.units as u

if TYPE_CHECKING:  # It is slow to import, and few streams are asked for it.
    from astropy.coordinates import SkyCoord


Coordinates: TypeAlias = "SkyCoord | str | Sequence[str | u.Quantity] | u.Quantity"

#: Other ways to type a sign or a unit. Those that hold another come first.
SPELLINGS = {
    "[\N{MINUS SIGN}\N{EN DASH}]": "-",
    "[°º]|degrees?|deg": "d",
    "ʰ|hourangle|hours?|hr": "h",
    "[\"\N{DOUBLE PRIME}”ˢ]|''": "s",
    "['\N{PRIME}\N{RIGHT SINGLE QUOTATION MARK}ᵐ]": "m",
    r"\b(ra|dec)j?\b *[=:]?|[,;()\[\]]": " ",
}
DECIMAL = r"(?:\d+(?:\.\d*)?|\.\d+)"
#: An angle in one to three fields, of which only the last may have a fraction.
ANGLE = re.compile(
    rf"([-+]?) *(?:({DECIMAL}) *([hd]?)"
    rf"|(\d+) *([hd: ]) *(?:({DECIMAL}) *m?|(\d+) *[m: ] *({DECIMAL}) *s?))"
)
#: The fields run together, as in a catalogue's name for a source.
PACKED = re.compile(r"j?(\d\d)(\d\d)(\d\d(?:\.\d*)?) *([-+]\d\d)(\d\d)(\d\d(?:\.\d*)?)")
#: Within this distance, the Earth's orbit moves a source by over 10 arcseconds. No star is so near.
NEARBY = 0.1 * u.pc
EXAMPLES = "'05:34:31.97 +22:00:52.1', '5h34m32s +22d00m52s' or '83.633d 22.014d'"


class Position(NamedTuple):
    """ICRS right ascension and declination of a distant source, in degrees."""

    ra: float
    dec: float

    @classmethod
    def from_user(cls, coordinates: Coordinates) -> Self:
        """Convert the option ``coordinates``."""
        try:
            ra, dec = _degrees(coordinates)
            if not (0 <= ra < 360 and abs(dec) <= 90):
                raise ValueError(f"({ra:g}°, {dec:g}°) is not on the sky")
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"coordinates is {coordinates!r}: {error}. Give one SkyCoord, or text such "
                f"as {EXAMPLES}."
            ) from None
        return cls(float(ra), float(dec))

    def to_skycoord(self) -> "SkyCoord":
        from astropy.coordinates import SkyCoord

        return SkyCoord(self.ra * u.deg, self.dec * u.deg)


class Typed(NamedTuple):
    """An angle as it was typed."""

    value: float
    #: ``'h'``, ``'d'``, or nothing.
    unit: str
    fields: int


def _degrees(coordinates: Coordinates) -> tuple[float, float]:
    if isinstance(coordinates, str):
        return _from_text(coordinates)
    if isinstance(coordinates, Sequence | u.Quantity):
        ra, dec = (
            f"{part.to_value(u.deg):.12f}d" if isinstance(part, u.Quantity) else part
            for part in coordinates
        )
        return _from_text(f"{ra} {dec}")
    from astropy.coordinates import BaseCoordinateFrame, SkyCoord

    if not isinstance(coordinates, SkyCoord | BaseCoordinateFrame):
        raise TypeError("it is no position")
    direction = _as_seen(SkyCoord(coordinates).reshape(())).icrs.spherical
    return direction.lon.deg, direction.lat.deg


def _as_seen(sky: "SkyCoord") -> "SkyCoord":
    """Return a distant source that an observer on Earth sees in the direction of ``sky``.

    Astropy's ICRS gives the direction from the barycentre, which for a body in the solar
    system is quite another.
    """
    from astropy.coordinates import GCRS, SkyCoord, UnitSphericalRepresentation

    if not sky.spherical.distance.unit.is_equivalent(u.m):
        return sky
    observed = sky.frame.frame_attributes.keys() & {"location", "obsgeoloc"}
    if not observed and not sky.frame.name.startswith(("geocentric", "teme")):
        if sky.icrs.spherical.distance > NEARBY:
            return sky
        if sky.obstime is None:
            warnings.warn(
                f"The coordinates have a distance of {sky.icrs.spherical.distance.to(u.au):.3g} "
                "but no obstime, so they are taken as seen from the solar system's barycentre. "
                "Give them an obstime, or use astropy's get_body.",
                stacklevel=2,
            )
            return sky
        sky = sky.transform_to(GCRS(obstime=sky.obstime))
    direction = sky.represent_as(UnitSphericalRepresentation, s=None)
    return SkyCoord(sky.frame.realize_frame(direction))


def _from_text(text: str) -> tuple[float, float]:
    text = text.lower()
    for pattern, plain in SPELLINGS.items():
        text = re.sub(pattern, plain, text)
    text = " ".join(text.split())
    if packed := PACKED.fullmatch(text):
        text = "{}:{}:{} {}:{}:{}".format(*packed.groups())

    readings = set()
    for cut in re.finditer(r" |(?=[-+])", text):
        ra, dec = _angle(text[: cut.start()]), _angle(text[cut.start() :])
        if ra is not None and dec is not None and dec.unit != "h":
            readings.add((ra, dec))
    if len(readings) > 1:  # Only spaces part the fields, so expect as many in each.
        readings = {(ra, dec) for ra, dec in readings if ra.fields == dec.fields}
    if len(readings) != 1:
        raise ValueError("it is not plainly one right ascension and one declination")
    ra, dec = readings.pop()
    return _right_ascension(ra), dec.value


def _angle(text: str) -> Typed | None:
    match = ANGLE.fullmatch(text.strip())
    if not match:
        return None
    sign, alone, unit, first, mark, *rest = match.groups()
    fields = [float(field) for field in (alone, first, *rest) if field]
    if max(fields[1:], default=0) >= 60:
        return None
    size = sum(field / 60**place for place, field in enumerate(fields))
    unit = (unit or mark or "").strip(": ")
    return Typed(-size if sign == "-" else size, unit, len(fields))


def _right_ascension(ra: Typed) -> float:
    if ra.unit == "d":
        return ra.value
    if ra.unit == "h" or ra.fields > 1:
        return 15 * ra.value
    if 0 < ra.value < 24:
        warnings.warn(
            f"The right ascension {ra.value:g} may be hours or degrees, and is taken as hours. "
            f"Write {ra.value:g}h or {ra.value:g}d.",
            stacklevel=2,
        )
        return 15 * ra.value
    return ra.value


def sexagesimal(position: Position | None) -> tuple[str, str]:
    """Return right ascension and declination as text; zero if they are unknown."""
    ra, dec = position or (0, 0)
    hours = round(ra / 15 * 3600, 4) % 86400
    arc = round(abs(dec) * 3600, 3)
    sign = "-" if dec < 0 else "+"
    return (
        f"{hours // 3600:02.0f}:{hours // 60 % 60:02.0f}:{hours % 60:07.4f}",
        f"{sign}{arc // 3600:02.0f}:{arc // 60 % 60:02.0f}:{arc % 60:06.3f}",
    )
