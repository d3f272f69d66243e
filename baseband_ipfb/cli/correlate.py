"""The command that correlates stations."""

import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import corrections, wording
from . import options as shared
from .headings import command
from .inspect import picture
from .options import FREQUENCY, band, describe, given, option, recording, solver
from .parameter_types import Place

if TYPE_CHECKING:
    from ..jobs.written import Written
    from ..streams.correlate import Correlate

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


def _per_station(made: click.Command) -> click.Command:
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


def _opened(stack: ExitStack, options: dict[str, Any], **how: Any) -> "Correlate":
    from .. import Correlate, InversePFB

    stations, delays = [], []
    for own in _share_out(options):
        line, own["telescope"] = (
            (own.pop("delay"), own.pop("delay_rate")),
            own.pop("name"),
        )
        files, pfb, arguments = describe(own)
        stations.append(stack.enter_context(InversePFB(files, pfb, **arguments)))
        delays.append(corrections.as_delay(*line, stations[-1].start_time))
    return stack.enter_context(Correlate(stations, delay=delays, **how))


def _summary(stream: "Correlate", written: "Written | None") -> str:
    given = stream.description
    lines = [
        f"{given.length} means of {float(1 / given.rate):.6g} s from {stream.start_time.isot}, "
        f"in {given.width} channels of {float(given.rate * given.averaged):.6g} Hz."
    ]
    if abs(stream.rounding.moved) > 1e-10:
        lines.append(
            f"The start was moved by {1e6 * stream.rounding.moved:+.6g} us, to the grid."
        )
    if stream.rounding.left:
        lines.append(
            f"The last {stream.rounding.left:.6g} s fill no mean, and are left out."
        )
    if written:
        lines.append(
            f"{written.name}: {written.format}, shape {written.shape}, "
            f"{written.missing:.3%} missing."
        )
    return "\n".join(lines)


@_per_station
@command("output factor resolution average delay delay-rate counter-start band plot")
@recording
@solver
@band
@shared.exact_band
@option(
    "--factor",
    type=int,
    help="Cut each recorded channel into this many. More find larger delays.",
)
@option(
    "--resolution",
    type=FREQUENCY,
    help="Instead of --factor: the widest that a channel may be, as 1kHz.",
)
@shared.average(
    "Spectra in each mean, or its duration. Shorter ones find larger rates. [default: 1s]"
)
@corrections.delay
@shared.span
@shared.output("An .h5 or .uvh5 file. [default: only print the fringes]", default=None)
@option(
    "--format", type=click.Choice(["hdf5", "uvh5"]), help="[default: by the extension]"
)
@option("--plot", metavar="FILE", help="Draw the strongest fringes, as fringe.png.")
@option(
    "--name", help="Name of each station. [default: from its header, or its number]"
)
@option(
    "--position",
    "positions",
    type=OrDefault(Place()),
    multiple=True,
    callback=lambda _, __, places: places or None,
    help="For UVH5: of each antenna, in degrees and metres, or as geocentric x,y,z. "
    "[default: from the headers]",
)
@option(
    "--phase-centre",
    metavar="COORDINATES|none",
    help="For UVH5: the source whose geometric delay is part of --delay.",
)
@option("--source", help="Name of the source.")
@option("--telescope", help="Name of the whole array.")
@shared.long_job
@shared.quiet
def correlate(
    output: str | None, overwrite: bool, plot: str | None, quiet: bool, **options: Any
) -> None:
    """Correlate stations, and print the delays that are left between them.

    Each STATION is a file, a folder, a quoted pattern or @LIST. One alone is an array, whose
    inputs are correlated with each other.

    Give --delay, --delay-rate and --name once for each station, in their order. An option that
    describes the files, such as --counter-start, --pfb or --inputs, may be given so too, or
    once for all. The value - leaves a station as it is.

    \b
    Examples:
      ipfb correlate east west --factor 4096 --duration 10s
      ipfb correlate east west --factor 64 --delay - --delay 17.3us -o night.uvh5
      ipfb correlate aro.vdif --pfb chime --factor 4 --plot feeds.png
    """
    from .. import find_fringes, write
    from ..support.arguments import choice

    how = given(options, "factor", "resolution", "average", "start", "duration")
    how |= shared.kept_band(options)
    extra = given(
        options,
        "format",
        "scheduler",
        "positions",
        "phase_centre",
        "source",
        "telescope",
    )
    extra |= given({"resume": options.pop("resume") or None})
    if output is None and extra:
        flags = click.get_current_context().obj["flags"]
        raise click.UsageError(f"{flags[next(iter(extra))]} needs -o FILE.")
    if output is None and quiet and not plot:
        raise click.UsageError("With -q, there is nothing to do without -o or --plot.")
    if output is not None and "format" not in extra:
        kind = Path(output).suffix[1:].lower()
        choice(
            f"{output}: without --format, the extension", kind, ("h5", "hdf5", "uvh5")
        )
    if output and plot and Path(output).resolve() == Path(plot).resolve():
        raise click.UsageError("Give -o and --plot a different file each.")
    # An error that names no station is of them all, and the first is not to be blamed.
    click.get_current_context().obj["files"] = ()
    with ExitStack() as stack:
        stream = _opened(stack, options, **how)
        if plot:  # Whatever would stop it being drawn should do so before the long job.
            stream.description.require_sky("--plot")
            save = picture(plot, overwrite, stream.description.paths)
        written = None
        if output is not None:
            written = write(
                stream, output, overwrite=overwrite, progress=not quiet, **extra
            )
        if not quiet:
            click.echo(_summary(stream, written))
        if stream.description.frequency is None:
            warnings.warn(
                "No fringes are sought, as the sky frequency is unknown. Give --frequency.",
                stacklevel=2,
            )
        elif plot or not quiet:
            fringes = find_fringes(stream, written, progress=not quiet)
            if not quiet:
                click.echo(wording.worded(fringes))
            if plot:
                import matplotlib.pyplot as plt

                save(figure := fringes.plot())
                plt.close(figure)
