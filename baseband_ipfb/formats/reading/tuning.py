"""Rate, frequency and sideband, from cards that each say them to some number of digits."""

import math
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...recording.recording import FormatError, caution
from ...support import clock
from .cards import Cards
from .hints import Hints

MEGA = 10**6
#: A card's rounding is taken to be within these. Few digits mean a round number.
FINEST, COARSEST = 1e-14, 3e-3
#: Claims this close agree whatever their digits, which may be those of a float32.
CLOSE = 1e-6


class Claim(NamedTuple):
    """What one card says of a quantity, and its relative rounding error."""

    key: str
    value: Fraction
    rounding: float

    def allows(self, value: Fraction, slack: float = 0) -> bool:
        return abs(value - self.value) <= (self.rounding + slack) * abs(self.value)

    def agrees(self, other: "Claim") -> bool:
        return self.allows(other.value, other.rounding + CLOSE)


class Tuning(NamedTuple):
    """Spectra per second, each channel's sky frequency in Hz, and the sideband."""

    rate: Fraction
    frequency: np.ndarray | None
    sideband: int
    notes: tuple[str, ...]


def claim(
    cards: Cards, key: str, scale: Fraction | int, power: int = 1
) -> Claim | None:
    """Return ``scale·card**power``, unless the card is absent or zero."""
    number = cards.number(key, 0)
    if abs(number) < 1e-30:
        return None
    digits = Decimal(cards[key]).as_tuple().digits
    rounding = 0.5 / int("".join(map(str, digits[:20])))
    value = clock.exact(float(scale * Fraction(number) ** power))
    return Claim(key, value, min(max(rounding, FINEST), COARSEST))


def tune(
    cards: Cards,
    hints: Hints,
    nchan: int,
    rates: list[Claim | None],
    spacings: list[Claim | None],
    centre: float | None,
) -> Tuning:
    """Reconcile claims to the rate and to the channels' signed spacing, all in Hz.

    In a critically sampled bank these are equal. The first of each list, unless the user
    gave another, stands if they are not.
    """
    if not any(rates):
        raise FormatError(cards.name, "its header gives a sampling interval of 0.")
    stated_rates, signed = _ranked(cards, rates), _ranked(cards, spacings)
    if not 1e-3 < stated_rates[0].value < 1e12:
        key = stated_rates[0].key
        raise FormatError(
            cards.name, f"its {key}, {cards[key]}, is no sampling interval."
        )
    sideband = _sideband(cards, signed)
    widths = [each._replace(value=abs(each.value)) for each in signed]
    claims = stated_rates + widths
    notes = () if hints.rate else _dispute(cards, claims)
    if hints.usual_rate:
        claims.append(Claim("preset", hints.usual_rate, 0))
    rate = _most_exact(stated_rates[0], claims)
    if not widths or centre is None:
        return Tuning(rate, None, sideband, notes)
    spacing = float(_most_exact(widths[0], claims))
    place = np.arange(nchan) - (nchan - 1) / 2
    return Tuning(rate, centre + sideband * spacing * place, sideband, notes)


def _ranked(cards: Cards, claims: list[Claim | None]) -> list[Claim]:
    """What the user gives overrules the file's other cards for the same thing."""
    made = [each for each in claims if each]
    return [each for each in made if each.key in cards.given] or made


def _sideband(cards: Cards, spacings: list[Claim]) -> int:
    if len({each.value > 0 for each in spacings}) > 1:
        keys = [each.key for each in spacings]
        raise FormatError(
            cards.name,
            f"{' and '.join(keys)} differ in sign, so the sideband is unknown. Choose one, "
            f"as with {Cards.hint(keys[0], cards[keys[0]])}.",
        )
    return -1 if spacings and spacings[0].value < 0 else 1


def _dispute(cards: Cards, claims: list[Claim]) -> tuple[str, ...]:
    first, *others = claims
    rivals = [each for each in others if not first.agrees(each)]
    if not rivals or any(each.key in cards.given for each in (first, *rivals)):
        return ()
    said = ", ".join(f"{float(each.value):.10g} by {each.key}" for each in claims)
    message = (
        f"its cards disagree on the spectra per second, which should equal the channels' "
        f"spacing in Hz: {said}. Taking the rate from {first.key}. Overrule the wrong card "
        "with header={KEY: VALUE}."
    )
    return (caution(cards.name, message),)


def _most_exact(leader: Claim, claims: list[Claim]) -> Fraction:
    """Return the simplest value that all who agree with the leader allow."""
    allies = [each for each in claims if leader.agrees(each)]
    allowed = [a.value for a in allies if all(b.allows(a.value) for b in allies)]
    if not allowed:
        return min(allies, key=lambda each: each.rounding).value
    return min(allowed, key=_roughness)


def _roughness(value: Fraction) -> int:
    """A true rate is a round clock over a round length, so it has small prime factors."""
    rest = value.numerator * value.denominator
    return rest // math.gcd(rest, 30**64)
