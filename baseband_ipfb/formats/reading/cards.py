"""The text headers of GUPPI and DADA: their cards, and what those say of the sky."""

import copy
import math
import re
from collections.abc import Mapping
from typing import Any, Self

from ...recording.labels import EQUAL_SIGNAL, Labels, Position
from ...recording.recording import FormatError
from ...recording.telescopes import Site, as_site
from .hints import Hints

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
        #: The keys that have been asked for, if the user gave any. Copies share it.
        self.used: set[str] = set()
        self.commented = False

    def __getitem__(self, key: str) -> str:
        if self.given:
            self.used.add(key)
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        if self.given:
            self.used.add(key)
        return super().get(key, default)

    @classmethod
    def overruling(cls, name: object, hints: Hints) -> Self:
        """Return the cards that the user gives for a file."""
        cards = cls(name, hints.header)
        cards.given, cards.used = frozenset(hints.header), hints.used
        return cards

    @staticmethod
    def hint(key: str, value: object) -> str:
        """Say how a user sets a card."""
        return f"header={{{key!r}: {value!r}}}"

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
        """Return the first of these cards that says something, the user's before others."""
        ranked = sorted(keys, key=lambda key: key not in self.given)
        values = (self.get(key, "").strip() for key in ranked)
        return next((value for value in values if value.lower() not in UNKNOWN), None)

    def labels(self) -> Labels:
        """Return the labels, under any format's names for them."""
        stated = self.text("BASIS", "FD_POLN")
        basis = BASES.get((stated or "")[:3].upper())
        hand = _number(self.text("FD_HAND", "RCVR_HAND"))
        angle = _number(self.text("FD_SANG")) - EQUAL_SIGNAL[basis or "linear"]
        # A label that makes no sense is no reason to refuse a file, but it is not used.
        for keys, sound in (
            (("BASIS", "FD_POLN"), basis or not stated),
            (("FD_HAND", "RCVR_HAND"), abs(hand) == 1),
            (("FD_SANG",), abs(angle) < 720),
        ):
            self.used.difference_update(() if sound else keys)
        return Labels(
            source=self.text("SOURCE", "SRC_NAME"),
            telescope=self.text("TELESCOPE", "TELESCOP"),
            position=self._position(),
            basis=basis,
            hand=-1 if hand == -1 else 1,
            x_is_east=self.get("X_IS_EAST") == "True",
            feed_angle=angle if abs(angle) < 720 else 0.0,
            site=self._site(),
        )

    def _site(self) -> Site | None:
        parts = [self.get(f"ANT_{axis}") for axis in "XYZ"]
        parts = parts if any(parts) else self.get("ITRF", "").split(",")
        return as_site(*map(_number, parts)) if len(parts) == 3 else None

    def _position(self) -> Position | None:
        keys = ("RA_STR", "RA"), ("DEC_STR", "DEC")
        hours, dec = (self._angle(*pair) for pair in keys)
        # Writers that know no position put zeros. NaN fails the tests of range.
        if 0 <= hours < 24 and abs(dec) <= 90 and (hours or dec):
            return Position(15 * hours, dec)
        self.used.difference_update(*keys)
        return None

    def _angle(self, *keys: str) -> float:
        """Return the first of these cards that is sexagesimal, and else NaN."""
        for key in sorted(keys, key=lambda key: key not in self.given):
            if not math.isnan(angle := _sexagesimal(self.get(key, ""))):
                return angle
            self.used.discard(key)
        return math.nan


def _number(text: str | None) -> float:
    try:
        return float(text or "")
    except ValueError:
        return math.nan


def _sexagesimal(text: str) -> float:
    """Convert text such as ``-30:21:39.9``; NaN if it is anything else."""
    match = re.fullmatch(
        r"([-+]?)(\d{1,2}):(\d{1,2}):(\d{1,2}(?:\.\d*)?)", text.strip()
    )
    if not match:
        return math.nan
    size = int(match[2]) + int(match[3]) / 60 + float(match[4]) / 3600
    return -size if match[1] == "-" else size
