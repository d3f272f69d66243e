"""The kinds of value that flags take, and how each is read from what was typed."""

import ast
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import click


class Quantity(click.ParamType):
    """A value with a unit like ``unit``; or, if ``or_time``, an instant."""

    def __init__(self, name: str, example: str, or_time: bool = False) -> None:
        self.name, self.example, self.or_time = name, example, or_time

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        import astropy.units as u

        from ..support.times import EXAMPLES, as_time

        with suppress(TypeError, ValueError):
            if u.Quantity(value).unit.is_equivalent(u.Quantity(self.example).unit):
                return u.Quantity(value)
        if self.or_time:
            with suppress(ValueError):
                return as_time(value, param.opts[0])
        time = f", nor a time like {EXAMPLES}" * self.or_time
        self.fail(
            f"{value!r} is not a {self.name} like {self.example}{time}.", param, ctx
        )


class Numbers(click.ParamType):
    """Whole numbers and inclusive ranges, such as ``500..579,1836``, or a file of them."""

    name = "list"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        numbers: list[int] = []
        for item in value.split(","):
            if not (
                match := re.fullmatch(r" *(-?\d{1,7})(?:\.\.(-?\d{1,7}))? *", item)
            ):
                if Path(value).is_file():
                    return value
                self.fail(
                    f"{value!r} is neither a list like 12..499,502 nor a file.",
                    param,
                    ctx,
                )
            first, last = int(match[1]), int(match[2] or match[1])
            step = 1 if last >= first else -1
            numbers += range(first, last + step, step)
        return numbers


class Shape(click.ParamType):
    """The lengths of axes, as ``2,1024``, ``(2, 1024)`` or ``2x1024``."""

    name = "shape"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        lengths = re.split(r" *[,x× ] *", value.strip("()[], "))
        if not all(length.isdecimal() for length in lengths):
            self.fail(f"{value!r} is not a shape like 2,1024.", param, ctx)
        return tuple(map(int, lengths))


class Taper(click.ParamType):
    """What `PFB` takes: ``hann``, ``kaiser,8``, ``('kaiser', 8)``, Kaiser's β, or ``none``."""

    name = "taper"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        with suppress(ValueError):
            return float(value)
        name, _, rest = value.strip("() ").partition(",")
        name = name.strip("'\" ").lower()
        try:
            parameters = ast.literal_eval(f"[{rest}]")
        except (SyntaxError, ValueError):
            self.fail("it takes numbers after its name, as kaiser,8.", param, ctx)
        if parameters:
            return name, *parameters
        return "boxcar" if name == "none" else name  # None would mean the default.


class Place(click.ParamType):
    """Latitude, longitude and height, or geocentric metres."""

    name = "lat,lon,height"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        from astropy.coordinates import EarthLocation

        from ..recording.telescopes import as_site, from_geodetic

        try:
            numbers = [float(each) for each in value.split(",")]
        except ValueError:
            numbers = []
        if len(numbers) == 3 and (site := as_site(*numbers) or from_geodetic(*numbers)):
            return EarthLocation.from_geocentric(*site, unit="m")
        self.fail(
            f"{value!r} is neither degrees north, degrees east and metres, like "
            "79.415,-90.747,190, nor geocentric x,y,z in metres.",
            param,
            ctx,
        )
