"""Commands that write a recording in another form."""

from pathlib import Path
from typing import Any

import click

from . import corrections, stations
from . import options as shared
from .headings import command
from .options import FREQUENCY, SIDEBAND, band, describe, given, recording, solver
from .parameter_types import Quantity, Taper

option = click.option
output = shared.group(
    shared.output(
        "The file to write. Its extension sets the format. /dev/stdout needs --format."
    ),
    option(
        "--format",
        help="dada, hdf5 or npy; vdif for a timestream; guppi, fil or psrfits for channels.",
    ),
    shared.span,
    option("--bps", type=int, help="Bits per sample, for VDIF, .fil and PSRFITS."),
    option(
        "--scale",
        type=float,
        help="Factor applied before rounding. [default: measured]",
    ),
    option(
        "--rescale",
        type=Quantity("duration", "2ms"),
        help="For VDIF, .fil and PSRFITS: follow the data's level on this time scale.",
    ),
    option(
        "--output-sideband",
        help="For VDIF, DADA and GUPPI. [default: upper for VDIF, else the recording's]",
        **SIDEBAND,
    ),
    option(
        "--samples-per-frame", type=int, help="Length of a VDIF frame or a PSRFITS row."
    ),
    shared.labels,
    shared.long_job,
    shared.quiet,
)
#: The options that go to `write`: its own, and those of some formats.
OUTPUT = ("format", "overwrite", "start", "duration", "scheduler", "resume")
OUTPUT_OF_FORMAT = (
    "bps",
    "scale",
    "rescale",
    "station",
    "samples_per_frame",
    "average",
    "products",
)


def _convert(
    options: dict[str, Any], extra: dict[str, Any], fine: dict[str, Any] | None
) -> None:
    from .. import Beam, InversePFB, write
    from ..formats.vdif.difx import require_one_station
    from ..streams.stream import Stream
    from ..support.atomic import Draft

    name, quiet = options.pop("output"), options.pop("quiet")
    texts = given(options, "vex", "v2d")
    if len({Path(each).resolve() for each in (name, *texts.values())}) <= len(texts):
        raise click.UsageError("Give -o, --vex and --v2d a different file each.")
    if name == "-" and not options["format"]:
        raise click.UsageError(
            "-o - cannot be used: output goes to a file of that name. For standard output, give "
            "-o /dev/stdout and --format."
        )
    extra |= given(options, *OUTPUT, *OUTPUT_OF_FORMAT, *shared.LABELS)
    extra |= given({"sideband": options.pop("output_sideband")})
    line = options.pop("delay"), options.pop("delay_rate")
    beam = options.pop("beam", False)
    files, pfb, arguments = describe(options)
    click.get_current_context().obj["files"] = (*files, name, *texts.values())
    with InversePFB(files, pfb, **arguments) as inverse:
        # From here on, these arguments are those of the new bank and of the output.
        click.get_current_context().obj["flags"] |= {
            "ntap": "--fine-ntap",
            "taper": "--fine-taper",
            "sideband": "--output-sideband",
        }
        # Whatever would stop the texts being written should do so before the long job.
        recorded, overwrite = inverse.description, extra.get("overwrite", False)
        if "vex" in texts:
            require_one_station(recorded.frequency is not None, recorded.ninput)
        drafts = {
            kind: Draft(path, overwrite, recorded.paths) for kind, path in texts.items()
        }
        for draft in drafts.values():
            draft.try_out()
        delay = given({"delay": corrections.as_delay(*line, inverse.start_time)})
        (extra if fine is None else fine).update(delay)
        stream: Stream = inverse
        if fine is not None:
            channels = corrections.rechannelized(inverse, fine, extra)
            stream = Beam(channels) if beam else channels
        written = write(stream, name, progress=not quiet, **extra)
        for kind, draft in drafts.items():
            with draft as path:
                path.write_text(str(written.vex if kind == "vex" else written.v2d))
        solver = inverse.solver
    if not quiet:
        click.echo(f"{written}\nSolver: {solver}.")


@command("output pfb band start duration")
@recording
@solver
@option(
    "--band",
    type=FREQUENCY,
    nargs=2,
    multiple=True,
    metavar="LOW HIGH",
    help="Use only this range of sky frequencies. VDIF takes several.",
)
@option(
    "--exact-band",
    is_flag=True,
    help="For DADA: hold real samples of just --band, with no empty edges.",
)
@output
@corrections.delay
@option("--station", help="For VDIF: the station's two letters.")
@option("--vex", metavar="FILE", help="For VDIF: write the station's VEX definitions.")
@option("--v2d", metavar="FILE", help="For VDIF: write its block for DiFX's v2d file.")
def invert(band: tuple, exact_band: bool, **options: Any) -> None:
    """Write the timestream, as VDIF, DADA, HDF5 or .npy.

    \b
    Examples:
      ipfb invert aro.vdif --pfb chime -o out.vdif
      ipfb invert *.vdif --pfb chime --band 600MHz 616MHz --station Ar -o out.vdif
      ipfb invert aro.vdif --pfb chime --station Ar -o ar.vdif --vex ar.vex --v2d ar.v2d
      ipfb invert obs.ipfb --start 2ms --duration 1ms -o out.h5
    """
    extra: dict[str, Any] = {}
    if (options["format"] or Path(options["output"]).suffix[1:]).lower() == "vdif":
        extra["bands"] = band or None
    elif options["vex"] or options["v2d"]:
        raise click.UsageError("--vex and --v2d describe VDIF. Name the output .vdif.")
    elif len(band) > 1:
        raise click.UsageError("Only VDIF holds several bands. Give --band once.")
    elif exact_band:
        if not band:
            raise click.UsageError("--exact-band needs --band.")
        extra["bands"] = band
    elif band:
        options["band"] = band[0]
    _convert(options, extra, None)


@command("output pfb factor nchan average dm band start duration")
@recording
@solver
@band
@shared.exact_band
@option("--factor", type=int, help="Cut each recorded channel into this many.")
@option(
    "--resolution",
    type=FREQUENCY,
    help="Instead of --factor: the widest that a channel may be, as 2Hz.",
)
@option(
    "--nchan",
    type=int,
    help="Instead of --factor: how many channels span the band, even fewer than recorded.",
)
@corrections.dispersion
@corrections.grid
@corrections.delay
@stations.pointing
@option("--beam", is_flag=True, help="Add up the antennas, feed by feed.")
@option("--fine-ntap", type=int, help="Taps of the new bank. [default: 4]")
@option(
    "--fine-taper",
    type=Taper(),
    help="Taper of the new bank. [default: hamming]",
)
@option("--flatten", is_flag=True, help="Level out the dips at the old channel edges.")
@output
@shared.average("Spectra in each mean of the power, its duration, or all for one mean.")
@option(
    "--products",
    type=click.Choice(["I", "AABB", "IQUV"], case_sensitive=False),
    metavar="I|AABB|IQUV",
    help="Total power, that of each feed, or Stokes parameters. [default: I]",
)
def rechannelize(fine_ntap: int | None, fine_taper: Any, **options: Any) -> None:
    """Write new channels, as .fil, PSRFITS, GUPPI, DADA, HDF5 or .npy.

    \b
    Examples:
      ipfb rechannelize aro.vdif --pfb chime --factor 64 -o out.fil
      ipfb rechannelize aro.vdif --pfb chime --resolution 25kHz --average 8 -o out.fil
      ipfb rechannelize aro.vdif --pfb chime --factor 64 --average all -o deep.h5
      ipfb rechannelize aro.vdif --pfb chime --nchan 64 --dm 0.5 --products IQUV -o out.fits
    """
    fine = given(
        options,
        "factor",
        "resolution",
        "nchan",
        "flatten",
        "grid",
        *corrections.DISPERSION,
    )
    fine |= shared.kept_band(options) | stations.geometry(options)
    _convert(options, {}, fine | given({"ntap": fine_ntap, "taper": fine_taper}))
