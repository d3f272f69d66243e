"""The command that correlates stations."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import corrections, stations, wording
from . import options as shared
from .headings import command
from .inspect import picture
from .options import FREQUENCY, band, given, option, recording, solver

if TYPE_CHECKING:
    from ..jobs.written import Written
    from ..streams.correlate import Correlate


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
    if (kept := stream.signal.array.kept) is not None:
        lines.append(
            f"Quantization leaves {kept.min():.3f} to {kept.max():.3f} of the coherence, which "
            "is corrected."
        )
    if written:
        lines.append(
            f"{written.name}: {written.format}, shape {written.shape}, "
            f"{written.missing:.3%} missing."
        )
    return "\n".join(lines)


@stations.per_station
@command("output factor resolution average track clocks counter-start band plot")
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
@stations.pointing
@option(
    "--clocks",
    metavar="FILE",
    help="Remove the clocks in this table, from ipfb clocks.",
)
@option("--dm", type=float, help="Dedisperse within each channel, in pc/cm³.")
@option(
    "--reference-frequency",
    type=FREQUENCY,
    help="With --dm: --start and --duration are a gate along the sweep, timed at this frequency.",
)
@option("--ionosphere", is_flag=True, help="Also fit each fringe's difference in DM.")
@option(
    "--correct-quantization",
    is_flag=True,
    help="Restore the coherence that few bits take.",
)
@shared.span
@shared.output("An .h5 or .uvh5 file. [default: only print the fringes]", default=None)
@option(
    "--format", type=click.Choice(["hdf5", "uvh5"]), help="[default: by the extension]"
)
@option("--plot", metavar="FILE", help="Draw the strongest fringes, as fringe.png.")
@stations.names
@option(
    "--phase-centre",
    metavar="COORDINATES|none",
    help="For UVH5 without --track: the source whose geometric delay is part of --delay.",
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
      ipfb correlate a b c --factor 64 --track sun --clocks clocks.ecsv -o sun.uvh5
      ipfb correlate east west --factor 64 --delay - --delay 17.3us -o night.uvh5
      ipfb correlate aro.vdif --pfb chime --factor 4 --plot feeds.png
    """
    from .. import Correlate, find_fringes, write
    from ..support.arguments import choice

    how = given(options, "factor", "resolution", "average", "start", "duration")
    how |= shared.kept_band(options)
    how |= given(options, "clocks", "dm", "reference_frequency", "correct_quantization")
    ionosphere = options.pop("ionosphere")
    # Without a source, positions that are typed only label a file.
    if options["track"] is not None or options["antennas"] is not None:
        how |= stations.geometry(options)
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
        opened, delays = stations.opened(stack, options)
        stream = stack.enter_context(Correlate(opened, delay=delays, **how))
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
            fringes = find_fringes(
                stream, written, ionosphere=ionosphere, progress=not quiet
            )
            if not quiet:
                click.echo(wording.worded(fringes))
            if plot:
                import matplotlib.pyplot as plt

                save(figure := fringes.plot())
                plt.close(figure)
