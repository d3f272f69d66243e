"""The command that draws a recording, or a burst in it."""

import math
import shlex
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import corrections
from . import options as shared
from .headings import command
from .inspect import save
from .options import band, describe, given, recording, solver, span

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..plots.framing import Frame
    from ..streams.inverse import InversePFB
    from ..streams.rechannelize import Rechannelize

#: The options that say only where the picture goes, and those that a saved cut-out takes.
OF_THE_FILE = ("output", "overwrite")
FOR_CUTOUTS = ("start", "duration", "dm", "dm_range", "average", "products")
#: If no burst is found in less than this fraction of a recording, the user is told of the rest.
MOSTLY_SEARCHED = 0.9


@command("output pfb factor band dm dm-range rm start duration")
@recording
@solver
@band
@span
@click.option(
    "--factor",
    type=int,
    help="Fine channels per recorded one. [default: 16, or 1 for a burst]",
)
@click.option("--nchan", type=int, help="For a burst: or how many span the band.")
@corrections.dispersion
@click.option(
    "--dm-range",
    type=float,
    metavar="W",
    help="Also try DMs within W of --dm; draw the best, and print it with its error.",
)
@shared.average(
    "For a burst: spectra in each bin of time, or its duration. [default: to suit it]",
    "N|TIME",
)
@click.option(
    "--products",
    type=click.Choice(["I", "AABB", "IQUV"], case_sensitive=False),
    metavar="I|AABB|IQUV",
    help="For a burst: what to draw. [default: IQUV for two labelled feeds, else I]",
)
@shared.output("Picture to save. [default: show it]", default=None)
def plot(output: str | None, overwrite: bool, **options: Any) -> None:
    """Draw a recording before and after rechannelizing, or a burst in it.

    With --dm, or any option for a burst, it draws the dedispersed waterfall with its
    profile, spectrum and polarization. It finds and frames the brightest burst after
    --start, unless you give --duration. The reference frequency is by default that of
    the highest channel. FILE may also be a cut-out that ipfb rechannelize saved.

    \b
    Examples:
      ipfb plot aro.vdif --pfb chime --band 600MHz 604MHz --factor 32 -o aro.png
      ipfb plot dump.h5 --dm 500 --rm 100 -o burst.png
      ipfb plot dump.h5 --dm 502 --dm-range 5 -o burst.png
      ipfb plot cutout.h5 -o burst.png
    """
    import matplotlib.pyplot as plt

    from .. import InversePFB, plots

    size = given(options, "factor")
    channels = given(options, "nchan", *corrections.DISPERSION)
    detection = given(options, "average", "products", "dm_range")
    stretch = given(options, "start", "duration")
    if cutout := _cutout(options):
        paths: tuple[Path, ...] = (cutout,)
        figure = _saved_burst(cutout, channels.get("dm"), stretch | detection)
    else:
        files, pfb, arguments = describe(options)
        with InversePFB(files, pfb, **arguments) as stream:
            paths = stream.description.paths
            if channels or detection:
                figure = _burst(stream, size | channels, stretch | detection)
            else:
                figure = plots.before_and_after(stream, **size, **stretch)
    try:
        if output is not None:
            save(figure, output, overwrite, paths)
        elif figure.canvas.required_interactive_framework is None:
            raise click.UsageError(
                "There is no display to draw on. Save it with -o FILE.png."
            )
        else:
            plt.show()
    finally:
        plt.close(figure)


def _cutout(options: dict[str, Any]) -> Path | None:
    """Return the file to draw if it is a saved cut-out, and not to be inverted with a bank."""
    from ..formats.cutouts import is_cutout

    name, *others = options["files"]
    bank = any(options[key] for key in ("pfb", "nfft", "window"))
    return None if others or bank or not is_cutout(Path(name)) else Path(name)


def _saved_burst(path: Path, dm: float | None, framing: dict[str, Any]) -> "Figure":
    from ..formats.cutouts import open_cutout
    from ..plots import bursts
    from ..plots.sources import SavedSource

    if others := [
        words[0] for name, words in _typed().items() if name not in FOR_CUTOUTS
    ]:
        raise click.UsageError(
            f"{path} is a saved cut-out, whose channels are made already. Leave out "
            f"{', '.join(others)}, or draw its recording."
        )
    if dm is not None and not math.isfinite(dm):
        raise ValueError(f"dm is {dm}; it must be a finite number, in pc/cm³.")
    with open_cutout(path) as cutout:
        source = SavedSource(cutout)
        frame = bursts.framed(source if dm is None else source.at(dm), **framing)
        _report(frame, {"dm": frame.source.dm} if frame.source.dm != source.dm else {})
        return bursts.draw(frame)


def _burst(
    inverse: "InversePFB", channels: dict[str, Any], framing: dict[str, Any]
) -> "Figure":
    import astropy.units as u

    from ..plots import bursts
    from ..plots.sources import StreamSource

    if "nchan" not in channels:
        channels.setdefault("factor", 1)
    if "dm" in channels:
        top = inverse.ih.description.require_sky("dm").max()
        channels.setdefault("reference_frequency", top / 1e6 * u.MHz)
    elif "dm_range" in framing:
        raise click.UsageError("--dm-range is a range about --dm. Give that too.")
    with corrections.rechannelized(inverse, channels, framing) as stream:
        frame = bursts.framed(StreamSource(stream), **framing)
        if "dm" in channels:
            channels["dm"] = frame.source.dm
        # A flag has no value, and is repeated as typed.
        channels.pop("partial_sweep", None)
        _report(frame, channels)
        if frame.peak.snr < bursts.SIGNIFICANT and "start" not in framing:
            _warn_of_unsearched(stream)
        return bursts.draw(frame)


def _warn_of_unsearched(stream: "Rechannelize") -> None:
    """Say so if the sweep has left out much of the recording."""
    sweep = stream.signal.plan.sweep
    searched, recorded = (
        float(1000 * each.length / each.rate)
        for each in (stream.description, stream.ih.description)
    )
    if sweep and not sweep.partial and searched < MOSTLY_SEARCHED * recorded:
        warnings.warn(
            f"only {searched:.3g} of its {recorded:.3g} ms have the whole sweep, and the rest "
            "was not searched. For that, add --partial-sweep.",
            stacklevel=1,
        )


def _report(frame: "Frame", channels: dict[str, Any]) -> None:
    """Print what was found, and the options that give the same channels and times again."""
    from ..plots import bursts
    from ..support import clock

    shown = frame.shown
    made = frame.source.description
    seconds = (min(shown.last, made.length) - shown.first) / made.rate
    settled = channels | {
        "start": clock.to_time(made.instant(shown.first)).isot,
        "duration": f"{float(1000 * seconds):.12g}ms",
        "average": shown.average,
    }
    words = [
        word
        for name, typed in _typed().items()
        if name not in settled and name != "dm_range"
        for word in typed
    ]
    for name, value in settled.items():
        words += f"--{name.replace('_', '-')}", str(value).replace(" ", "")
    click.echo(f"{bursts.title(frame)}.\nDrawn: {shlex.join(words)}")


def _typed() -> dict[str, list[str]]:
    """Return the words that were typed for each option, but for those of the picture's file."""
    context = click.get_current_context()
    found: dict[str, list[str]] = {}
    for param in context.command.params:
        name = str(param.name)
        value = context.obj["typed"].get(name)
        if value is None or not isinstance(param, click.Option) or name in OF_THE_FILE:
            continue
        flag = max(param.opts, key=len)
        if param.is_flag:
            found[name] = [flag if value else param.secondary_opts[0]]
            continue
        for each in value if param.multiple else [value]:
            found.setdefault(name, []).extend(
                [flag, *(each if param.nargs > 1 else [each])]
            )
    return found
