"""What was observed, and with what."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import astropy.units as u

if TYPE_CHECKING:  # It is slow to import, and few streams are asked for it.
    from astropy.coordinates import SkyCoord

__all__ = ["Labels", "Position", "header_word", "require_word", "sexagesimal"]

UNSAFE = re.compile(r"[^A-Za-z0-9_+.,:()@*\[\]-]")
LONGEST_WORD = 64


class Position(NamedTuple):
    """ICRS right ascension and declination, in degrees."""

    ra: float
    dec: float

    @classmethod
    def from_user(cls, coordinates: "SkyCoord | str") -> Self:
        """Convert the option ``coordinates``."""
        from astropy.coordinates import SkyCoord

        try:
            sky = coordinates
            if not isinstance(sky, SkyCoord):
                sky = SkyCoord(sky, unit=(u.hourangle, u.deg))
            sky = sky.icrs.reshape(())
        except (TypeError, ValueError):
            raise ValueError(
                f"coordinates is {coordinates!r}; it must be one SkyCoord, or text such as "
                "'05:34:31.97 +22:00:52.1'."
            ) from None
        return cls(float(sky.ra.deg), float(sky.dec.deg))

    def to_skycoord(self) -> "SkyCoord":
        from astropy.coordinates import SkyCoord

        return SkyCoord(self.ra * u.deg, self.dec * u.deg)


@dataclass(frozen=True)
class Labels:
    """The labels that travel from file to file. None is unknown."""

    source: str | None = None
    telescope: str | None = None
    position: Position | None = None
    #: Of the feeds, if a header names it: ``'linear'`` or ``'circular'``.
    basis: str | None = None

    def overruled(
        self,
        *,
        source: str | None = None,
        telescope: str | None = None,
        coordinates: "SkyCoord | str | None" = None,
    ) -> Self:
        """Return these labels, with those that the user gives in their place."""
        return replace(
            self,
            source=self.source if source is None else str(source),
            telescope=self.telescope if telescope is None else str(telescope),
            position=self.position
            if coordinates is None
            else Position.from_user(coordinates),
        )


def require_word(name: str, value: object) -> None:
    """Raise if a user's text could break a header, or add a card to it."""
    text = _joined(str(value))
    if UNSAFE.search(text) or not 0 < len(text) <= LONGEST_WORD:
        raise ValueError(
            f"{name} is {value!r}; a header can hold 1 to {LONGEST_WORD} letters, digits, "
            "spaces and _+-.,:()[]@*."
        )


def header_word(label: str | None) -> str:
    """Return a label in a form that any header can hold."""
    text = _joined(label or "") or "unknown"
    word = UNSAFE.sub("_", text)[:LONGEST_WORD]
    if word != text:
        warnings.warn(
            f"A header cannot hold {label!r}, so it says {word!r}.", stacklevel=2
        )
    return word


def _joined(text: str) -> str:
    return text.strip(" ").replace(" ", "_")


def sexagesimal(position: Position | None) -> tuple[str, str]:
    """Return right ascension and declination as text; zero if they are unknown."""
    if position is None:
        return "00:00:00.0000", "+00:00:00.000"
    sky = position.to_skycoord()
    return (
        str(sky.ra.to_string(u.hourangle, sep=":", pad=True, precision=4)),
        str(sky.dec.to_string(u.deg, sep=":", pad=True, precision=3, alwayssign=True)),
    )
