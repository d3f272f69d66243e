"""Checks of what users pass, with errors that say what would work."""

import difflib
import inspect
import operator
from collections.abc import Callable, Iterable
from importlib import import_module
from types import ModuleType
from typing import SupportsFloat, SupportsIndex, TypeVar

import astropy.units as u
import numpy as np

T = TypeVar("T")


def whole(name: str, value: SupportsIndex, least: int = 1) -> int:
    """Return ``value`` as an integer of at least ``least``."""
    message = f"{name} is {value!r}; it must be a whole number, {least} or more."
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(message) from None
    if number < least:
        raise ValueError(message)
    return number


def non_negative(name: str, value: SupportsFloat) -> float:
    """Return ``value`` as a finite float that is not negative."""
    message = f"{name} is {value!r}; it must be a finite number, 0 or more."
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(message) from None
    if not 0 <= number < np.inf:
        raise ValueError(message)
    return number


def choice(name: str, value: T, options: Iterable[object]) -> T:
    """Return ``value`` if it is one of ``options``."""
    options = list(options)
    if np.asarray(value, object).ndim or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} is {value!r}; it must be one of {listed}.")
    return value


def keywords(function: Callable) -> list[str]:
    """Return the names of a function's keyword-only arguments."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind == p.KEYWORD_ONLY]


def known(
    function: Callable, options: Iterable[str], others: Iterable[str] = ()
) -> None:
    """Raise unless all options are keywords of ``function`` or among ``others``."""
    names = [*keywords(function), *others]
    for option in options:
        if option not in names:
            close = difflib.get_close_matches(option, names, 1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise TypeError(
                f"There is no option {option!r} here. {hint}The options are "
                f"{', '.join(names) or 'none'}."
            )


def in_unit(name: str, value: object, unit: u.UnitBase = u.Hz) -> float:
    """Return the value of a finite scalar Quantity."""
    message = (
        f"{name} is {value!r}; it must be one finite value with units, like {unit}."
    )
    if not isinstance(value, u.Quantity) or not value.unit.is_equivalent(unit):
        raise TypeError(message)
    with np.errstate(over="ignore"):
        number = value.to_value(unit)
    if not value.isscalar or not np.isfinite(number):
        raise ValueError(message)
    return float(number)


def extra(module: str, name: str) -> ModuleType:
    """Import a module that comes with the optional extra ``name``."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which is not installed. Get it with "
            f"pip install 'baseband-ipfb[{name}]'."
        ) from error
