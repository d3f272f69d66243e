"""The text headers of GUPPI and DADA: their cards, and what those say of the sky."""

import copy
import math
import re
from collections.abc import Mapping
from typing import Self

from ...recording.labels import Labels, Position
from ...recording.recording import FormatError

#: What writers put in a card that they cannot fill.
UNKNOWN = ("", "unknown", "unset", "none", "n/a", "tbd")
BASES = {"LIN": "linear", "CIR": "circular"}


class Cards(dict[str, str]):
    """The cards of a header, as text, with conversions that explain their failures."""

    def __init__(
        self, name: object = "", cards: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(cards or {})
        self.name = str(name)
        #: The keys whose values are the user's.
        self.given: frozenset[str] = frozenset()
        self.commented = False

    @classmethod
    def overruling(cls, name: object, header: Mapping[str, str]) -> Self:
        """Return the cards that the user gives for a file."""
        cards = cls(name, header)
        cards.given = frozenset(header)
        return cards

    @staticmethod
    def hint(key: str, value: object) -> str:
        """Say how a user sets a card."""
        return f"header={{{key!r}: {value!r}}} or --header {key}={value}"

    def over(self, found: Mapping[str, str]) -> Self:
        """Return a file's cards, in its order, overruled by these."""
        cards = copy.copy(self)
        cards.clear()
        cards.update({**found, **self})
        return cards

    def number(self, key: str, default: float | None = None) -> float:
        """Return a card as a finite number, quoted or not."""
        try:
            value = float(self.get(key, math.nan if default is None else default))
            if abs(value) < 1e30:
                return value
        except ValueError:
            pass
        found = f"is {self[key]!r}" if key in self else "is missing"
        raise FormatError(self.name, f"header card {key} {found}; it must be a number.")

    def whole(self, key: str, default: int | None = None, least: int = 0) -> int:
        """Return a card as an integer."""
        value = self.number(key, default)
        text = self.get(key, "")
        if value % 1 or not least <= value < 2**62:
            raise FormatError(
                self.name,
                f"header card {key} is {text!r}; it must be a whole number, {least} or more.",
            )
        return int(text) if text.isdecimal() else int(value)

    def text(self, *keys: str) -> str | None:
        """Return the first of these cards that says something."""
        values = (self.get(key, "").strip() for key in keys)
        return next((value for value in values if value.lower() not in UNKNOWN), None)

    def labels(self) -> Labels:
        """Return the labels, under either format's names for them."""
        basis = self.text("BASIS", "FD_POLN") or ""
        return Labels(
            source=self.text("SOURCE", "SRC_NAME"),
            telescope=self.text("TELESCOPE", "TELESCOP"),
            position=self._position(),
            basis=BASES.get(basis[:3].upper()),
        )

    def _position(self) -> Position | None:
        for ra_key, dec_key in (("RA_STR", "DEC_STR"), ("RA", "DEC")):
            hours = _sexagesimal(self.get(ra_key, ""))
            dec = _sexagesimal(self.get(dec_key, ""))
            # Writers that know no position put zeros. NaN fails the tests of range.
            if 0 <= hours < 24 and abs(dec) <= 90 and (hours or dec):
                return Position(15 * hours, dec)
        return None


def _sexagesimal(text: str) -> float:
    """Convert text such as ``-30:21:39.9``; NaN if it is anything else."""
    match = re.fullmatch(
        r"([-+]?)(\d{1,2}):(\d{1,2}):(\d{1,2}(?:\.\d*)?)", text.strip()
    )
    if not match:
        return math.nan
    size = int(match[2]) + int(match[3]) / 60 + float(match[4]) / 3600
    return -size if match[1] == "-" else size
