"""Options of the commands that take several stations or antennas."""

from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from . import corrections
from . import options as shared
from .options import describe, given, option
from .parameter_types import Place

if TYPE_CHECKING:
    from ..streams.inverse import InversePFB

#: In place of one station's value, this leaves it as it would be.
DEFAULT = "-"
#: The options that take a value for each station, and those of which one serves all too.
OWN = ("delay", "delay_rate", "name")
OWN_OR_SHARED = (
    *("pfb", "nfft", "ntap", "taper", "sinc_scale", "sinc_offset", "window"),
    *("frequency", "sideband", "channels", "channel_axis", "subset", "polarization"),
    *("sample_rate", "start_time", "counter_start", "stamp", "metafits", "raw_format"),
    *("gain", "method", "phi", "spectrum"),
    *shared.BINARY,
)


class OrDefault(click.ParamType):
    """A value of another type, or `DEFAULT` for None."""

    def __init__(self, kind: click.ParamType) -> None:
        self.kind, self.name = kind, kind.name

    def get_metavar(self, param: Any, ctx: Any) -> str | None:
        return self.kind.get_metavar(param, ctx)

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return None if value == DEFAULT else self.kind.convert(value, param, ctx)


def _for_each(callback: Any, ctx: click.Context, param: Any, values: tuple) -> list:
    return [callback(ctx, param, value) for value in values]


def per_station(made: click.Command) -> click.Command:
    """Let the options that describe a station be repeated."""
    for param in made.params:
        if param.name in (*OWN, *OWN_OR_SHARED):
            param.multiple, param.type = True, OrDefault(param.type)
            param.callback = param.callback and partial(_for_each, param.callback)
        elif param.name == "files":
            param.metavar = "STATION..."
    return made


def _share_out(options: dict[str, Any]) -> list[dict[str, Any]]:
    """Return each station's options."""
    stations = [options | {"files": [name]} for name in options["files"]]
    for param in click.get_current_context().command.params:
        if (name := param.name) in (*OWN, *OWN_OR_SHARED):
            values = options[name] or [None] * len(stations)
            if name in OWN_OR_SHARED and len(values) == 1:
                values = [*values] * len(stations)
            if len(values) != len(stations):
                raise click.UsageError(
                    f"There are {len(stations)} stations, and {len(values)} of {param.opts[0]}. "
                    f"Give it {'once, or ' * (name in OWN_OR_SHARED)}once for each station, in "
                    f"their order; {param.opts[0]} {DEFAULT} leaves one as it is."
                )
            for station, value in zip(stations, values, strict=True):
                station[name] = value
    return stations


def opened(
    stack: ExitStack, options: dict[str, Any]
) -> tuple[list["InversePFB"], list]:
    """Use up the options, and return the stations and each one's ``delay``."""
    from .. import InversePFB

    stations = []
    delays = []
    for own in _share_out(options):
        line = own.pop("delay", None), own.pop("delay_rate", None)
        own["telescope"] = own.pop("name")
        files, pfb, arguments = describe(own)
        stations.append(stack.enter_context(InversePFB(files, pfb, **arguments)))
        delays.append(corrections.as_delay(*line, stations[-1].start_time))
    return stations, delays


names = option(
    "--name", help="Name of each station. [default: from its files, or its number]"
)
pointing = shared.group(
    option(
        "--track",
        metavar="COORDINATES|BODY|FILE",
        help="Remove the geometric delays of this source: as '23h23m24s +58d48m54s', as sun, or "
        "in a file of a satellite's two-line elements.",
    ),
    option(
        "--position",
        "positions",
        type=OrDefault(Place()),
        multiple=True,
        callback=lambda _, __, places: places or None,
        help="Of each antenna, in degrees and metres, or as geocentric x,y,z. "
        "[default: from the headers]",
    ),
    option(
        "--antennas",
        metavar="FILE",
        help="Instead of --position: a table with a row for each recorded antenna.",
    ),
)


def geometry(options: dict[str, Any]) -> dict[str, Any]:
    """Use up the `pointing` options, and return the library's ``track`` and ``positions``."""
    found = given(options, "track", "positions")
    if (table := options.pop("antennas")) is not None:
        if "positions" in found:
            raise click.UsageError("--antennas and --position exclude each other.")
        found["positions"] = table
    return found
