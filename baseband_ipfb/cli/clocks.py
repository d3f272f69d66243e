"""The command that finds stations' clocks."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from . import options as shared
from . import stations
from .headings import command
from .inspect import picture
from .options import band, given, option, recording, solver
from .parameter_types import Quantity

#: The most lines of the table that are printed, so that they fit on a screen.
MOST_LINES = 40


@stations.per_station
@command("output track search clocks counter-start band plot")
@recording
@solver
@band
@stations.pointing
@stations.names
@option(
    "--search",
    type=Quantity("duration", "2s"),
    help="The largest offset to try. [default: 2s, or none for a station in --clocks]",
)
@option("--clocks", metavar="FILE", help="An earlier table, to refine.")
@option(
    "--interval",
    type=Quantity("duration", "10s"),
    help="The time for each row. Longer finds weaker sources. [default: up to 10s]",
)
@shared.span
@shared.output("An .ecsv file. [default: only print the table]", default=None)
@option("--plot", metavar="FILE", help="Draw the delays and rates, as clocks.png.")
@shared.quiet
def clocks(
    output: str | None, overwrite: bool, plot: str | None, quiet: bool, **options: Any
) -> None:
    """Find each station's clock against the first, from a bright source.

    The stations are given as for ipfb correlate, whose --clocks takes the table. One feed
    of each is used: the first, unless --inputs names another.

    \b
    Examples:
      ipfb clocks a b c --track '23h23m24s +58d48m54s' -o clocks.ecsv
      ipfb clocks a b c --track orbcomm.tle --band 137MHz 138MHz --plot clocks.png
    """
    from .. import find_clocks
    from ..jobs.clock_table import draw
    from ..support.atomic import Draft

    how = given(options, "search", "clocks", "interval", "start", "duration")
    how |= stations.geometry(options)
    options["subset"] = options["subset"] or [[0]]  # Other feeds would only cost time.
    if output is None and quiet and not plot:
        raise click.UsageError("With -q, there is nothing to do without -o or --plot.")
    if output and plot and Path(output).resolve() == Path(plot).resolve():
        raise click.UsageError("Give -o and --plot a different file each.")
    # An error that names no station is of them all, and the first is not to be blamed.
    click.get_current_context().obj["files"] = ()
    with ExitStack() as stack:
        opened, _ = stations.opened(stack, options)
        # Whatever would stop the files being written should do so before the long job.
        paths = tuple(path for each in opened for path in each.description.paths)
        if output:
            draft = Draft(output, overwrite, paths)
            draft.try_out()
        if plot:
            save = picture(plot, overwrite, paths)
        table = find_clocks(opened, progress=not quiet, **how)
    if output:
        with draft as path:
            table.write(path, format="ascii.ecsv", overwrite=True)
    if not quiet:
        click.echo("\n".join(table.pformat(max_lines=MOST_LINES, max_width=-1)))
    if plot:
        import matplotlib.pyplot as plt

        save(figure := draw(table))
        plt.close(figure)
