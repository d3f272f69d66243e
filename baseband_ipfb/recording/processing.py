"""The record of what this package has done to samples, and the header cards that hold it."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, partial
from typing import Self, TypeAlias

import numpy as np

from .labels import LONGEST_WORD, UNSAFE

#: Gives seconds of delay, at an array of seconds after an instant.
DelayFunction: TypeAlias = Callable[[Fraction, np.ndarray], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Processing:
    """How samples were made, and what was removed from them. By default nothing was done.

    Its cards have names of their own, since other programs take ``DM`` and ``RM`` for what
    is still to be removed.
    """

    #: The solver and the bank that it inverted, as ``adaptive-wiener:chime:2048x4``.
    inverse: str | None = None
    #: The DM, in pc/cm³, whose smearing was removed within each channel.
    dm: float = 0.0
    #: If the delays between channels were removed too: the frequency, in Hz, whose times hold.
    reference: float | None = None
    #: The RM, in rad/m², that was undone to infinite frequency.
    rm: float = 0.0
    delay: DelayFunction | None = None
    #: Whether channels were scaled so that a white sky has a flat spectrum.
    flattened: bool = False
    #: The threshold, in standard deviations, if interference was made missing data.
    excised: float = 0.0

    def removing(
        self,
        *,
        dm: float = 0.0,
        reference: float | None = None,
        rm: float = 0.0,
        delay: DelayFunction | None = None,
    ) -> Self:
        """Return the record after these corrections, which add to any earlier ones."""
        for name, before, now in ("dm", self.dm, dm), ("rm", self.rm, rm):
            if before and now:
                warnings.warn(
                    f"{name}={before:g} was removed before this file was written, so "
                    f"{name}={now:g} makes {before + now:g} in all.",
                    stacklevel=2,
                )
        if delay and self.delay:
            delay = partial(_sum, self.delay, delay)
        return replace(
            self,
            dm=self.dm + dm,
            reference=reference if dm and reference else self.reference,
            rm=self.rm + rm,
            delay=delay or self.delay,
        )

    def shifts(self) -> list[str]:
        """Name the corrections that have moved the signal in time or in angle."""
        found = []
        if self.reference:
            found.append(f"the sweep of DM {self.dm:g} to {self.reference / 1e6:g} MHz")
        if self.rm:
            found.append(f"an RM of {self.rm:g}")
        if self.delay:
            found.append("a delay")
        return found

    def removed(self) -> list[str]:
        """Name all corrections."""
        if self.dm and not self.reference:
            return [f"the smearing of DM {self.dm:g} within channels", *self.shifts()]
        return self.shifts()

    @property
    def loss_in_words(self) -> str:
        """What messages say of data that are lost."""
        return "missing or excised" if self.excised else "missing"

    def notes(self) -> tuple[str, ...]:
        """Return what the reader of a file must know, so as not to correct it twice."""
        removed = self.removed()
        return (f"Already removed: {', '.join(removed)}.",) if removed else ()

    def to_cards(self, start: Fraction, stop: Fraction) -> dict[str, str | float]:
        """Return the cards of a file that runs between two instants, but for those of zero.

        A delay is given by its value at the start, and by its mean rate.
        """
        cards: dict[str, str | float] = {
            "IPFB_VER": _version(),
            "IPFB_INV": self.inverse or "",
            "IPFB_DM": self.dm,
            "IPFB_REF": (self.reference or 0) / 1e6,
            "IPFB_RM": self.rm,
            "IPFB_FLT": int(self.flattened),
            "IPFB_EXC": self.excised,
        }
        if self.reference == math.inf:  # A FITS header has no such number.
            cards["IPFB_REF"] = "inf"
        if self.delay and (seconds := float(stop - start)):
            first, last = self.delay(start, np.array([0, seconds])).tolist()
            cards |= {"IPFB_DLY": first, "IPFB_RAT": (last - first) / seconds}
        return {key: value for key, value in cards.items() if value}

    @classmethod
    def from_cards(cls, cards: Mapping[str, str], start: Fraction) -> Self:
        """Read the record of a file that begins at an instant. Its delay is a straight line."""
        dm, rm, delay, rate, flattened, excised = (
            _finite(cards.get(f"IPFB_{key}"))
            for key in ("DM", "RM", "DLY", "RAT", "FLT", "EXC")
        )
        stated = cards.get("IPFB_REF")
        reference = math.inf if stated == "inf" else 1e6 * _finite(stated)
        return cls(
            inverse=UNSAFE.sub("_", cards.get("IPFB_INV", ""))[:LONGEST_WORD] or None,
            dm=dm,
            reference=reference or None,
            rm=rm,
            delay=partial(_line, start, delay, rate) if delay or rate else None,
            flattened=bool(flattened),
            excised=excised,
        )


@cache
def _version() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("baseband-ipfb")
    except PackageNotFoundError:  # It is run from a checkout.
        return "unknown"


def _finite(text: str | None) -> float:
    """Return a card's number, or zero. A damaged record is no reason to refuse the samples."""
    with suppress(ValueError):
        if math.isfinite(value := float(text or 0)):
            return value
    return 0.0


def _line(
    origin: Fraction, delay: float, rate: float, instant: Fraction, later: np.ndarray
) -> np.ndarray:
    return delay + rate * (float(instant - origin) + later)


def _sum(
    first: DelayFunction, second: DelayFunction, instant: Fraction, later: np.ndarray
) -> np.ndarray:
    return first(instant, later) + second(instant, later)
