"""What was observed, and with what."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Self

from .position import Coordinates, Position
from .telescopes import Site, find_telescope

UNSAFE = re.compile(r"[^A-Za-z0-9_+.,:()@*\[\]-]")
LONGEST_WORD = 64
#: The feeds of each basis, in the usual order.
FEEDS = {"linear": "XY", "circular": "LR"}
#: The position angle, in degrees, of a field that gives both of them the same signal.
EQUAL_SIGNAL = {"linear": 45.0, "circular": 0.0}


@dataclass(frozen=True)
class Labels:
    """The labels that travel from file to file. None is unknown."""

    source: str | None = None
    telescope: str | None = None
    position: Position | None = None
    #: Of the feeds, if a header names it: ``'linear'`` or ``'circular'``.
    basis: str | None = None
    #: −1 if a header has them in the order Y, X or R, L. The inputs' own labels overrule it.
    hand: int = 1
    #: Whether the instrument calls its east–west feed X, against the IAU.
    x_is_east: bool = False
    #: Degrees by which both are turned, from north through east.
    feed_angle: float = 0.0
    #: Where the file says that it was recorded.
    site: Site | None = None

    def feeds(self, count: int) -> list[str] | None:
        """Return labels for so many polarizations, if the header tells them."""
        return (
            list(FEEDS[self.basis][:: self.hand]) if self.basis and count == 2 else None
        )

    def site_cards(self, name: str | None = None) -> dict[str, float]:
        """Return PSRFITS's cards for the site of this ``name``, or else for the file's own."""
        telescope = find_telescope(name)
        site = telescope.site if telescope else self.site or ()
        return dict(zip(("ANT_X", "ANT_Y", "ANT_Z"), site, strict=False))

    def overruled(
        self,
        *,
        source: str | None = None,
        telescope: str | None = None,
        coordinates: "Coordinates | None" = None,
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
