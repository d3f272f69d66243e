"""The command that puts a raw timestream through a filter bank."""

import ast
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import options as shared
from .headings import command
from .options import FREQUENCY, as_bank, bank, given, span

if TYPE_CHECKING:
    from ..bank.pfb import PFB
    from ..opening.foreign import ForeignStream
    from ..recording.description import Description


option = click.option


@command("output pfb nfft ntap bps saved")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@shared.output("An .ipfb file.")
@bank
@option("--bps", default=4, show_default=True, help="Bits: 1, 2, 4 or 8.")
@option(
    "--saved", default=0.03, show_default=True, help="Share of raw samples to save."
)
@shared.inputs
@option("--sample-rate", type=FREQUENCY, help="Of the samples, if the file is silent.")
@option("--raw-format", help="Format of the files, if baseband does not recognise it.")
@option(
    "--raw-option",
    "raw_options",
    multiple=True,
    metavar="KEY=VALUE",
    help="For baseband's reader, as nchan=8 or ref_time=2014-06-01.",
)
@span
@shared.labels
@option("--strict", is_flag=True, help="Stop at invalid or missing samples.")
@shared.quiet
def channelize(
    files: tuple[str, ...],
    output: str,
    bps: int,
    saved: float,
    quiet: bool,
    **options: Any,
) -> None:
    """Put a timestream through a bank, and store spectra and saved samples.

    \b
    Examples:
      ipfb channelize raw.dada --nfft 2048 --bps 4 --saved 0.03 -o obs.ipfb
      ipfb channelize raw.vdif --nfft 512 --ntap 8 --frequency 1400MHz -o obs.ipfb
    """
    from ..bank.prior import plan_prior
    from ..jobs.channelize import record
    from ..support.arguments import choice

    click.get_current_context().obj["files"] = (*files, output)
    if Path(output).suffix.lower() != ".ipfb":
        raise click.UsageError(f"The output is {output}; give it the extension .ipfb.")
    choice("bps", bps, (1, 2, 4, 8))
    with _open(files, options) as ih:
        described = _described(ih, options)
        pfb = _bank(described, options)
        mask = plan_prior(pfb, saved, phi=pfb.phi(bps)) if saved else None
        count = record(
            ih,
            described,
            output,
            pfb,
            bps=bps,
            prior=mask,
            progress=not quiet,
            **given(options),
        )
    if not quiet:
        click.echo(
            f"{output}: {count} spectra of {described.ninput} inputs at {bps} bits, with "
            f"{0 if mask is None else mask.mean():.2%} of the samples saved, from {pfb}"
        )


def _open(files: tuple[str, ...], options: dict[str, Any]) -> "ForeignStream":
    """Open files with baseband, using up the options that are for its reader."""
    import baseband

    arguments = given(options, "sample_rate")
    pairs = [_raw_option(text) for text in options.pop("raw_options")]
    shared.warn_of_repeats(f"--raw-option {key}" for key, _ in pairs)
    arguments |= dict(pairs)
    if subset := options.pop("subset"):
        arguments["subset"] = subset
    for name in files:
        Path(name).open("rb").close()  # Baseband would blame the format.
    try:
        names = list(files) if files[1:] else files[0]
        ih = baseband.open(names, "rs", format=options.pop("raw_format"), **arguments)
        ih.shape  # noqa: B018  It reads the last header.
    except (
        AssertionError,
        EOFError,
        LookupError,
        OSError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{files[0]}: baseband cannot read it: {str(error).rstrip('.') or repr(error)}. "
            "It may need --raw-format, --sample-rate or --raw-option."
        ) from None
    return ih


def _raw_option(text: str) -> tuple[str, object]:
    """Convert ``KEY=VALUE``, whose value is a time if the key says so."""
    from ..support import clock

    key, equals, value = text.partition("=")
    if not equals:
        raise click.UsageError(f"--raw-option is {text!r}; it must be KEY=VALUE.")
    if key.endswith("time"):
        return key, clock.to_time(clock.from_time(value, name=key))
    try:
        return key, ast.literal_eval(value)
    except (SyntaxError, ValueError):
        return key, value


def _described(ih: "ForeignStream", options: dict[str, Any]) -> "Description":
    """Describe a stream, using up the options that label it."""
    from ..opening import foreign
    from ..opening.sources import relabelled

    found = foreign.describe(ih)
    labels = given(options, *shared.LABELS)
    found = replace(found, labels=found.labels.overruled(**labels))
    if polarization := options.pop("polarization"):
        found = relabelled(found, polarization.split(","))
    if foreign.baseband_format(ih) == "dada":
        found = _tuned_by_header(found, ih.header0)
    return found


def _tuned_by_header(found: "Description", header: dict[str, Any]) -> "Description":
    """Take the sky frequency from a DADA header, if its band is that of the samples."""
    import numpy as np

    centre, width = (1e6 * float(header.get(key, 0)) for key in ("FREQ", "BW"))
    sampled = float(found.rate) / (1 if found.complex_data else 2)
    if not centre or not math.isclose(abs(width), sampled, rel_tol=1e-5):
        return found
    zero = centre if found.complex_data else centre - width / 2
    return replace(found, frequency=np.array(zero), sideband=1 if width > 0 else -1)


def _bank(described: "Description", options: dict[str, Any]) -> "PFB":
    """Return the bank, with the user's sky frequency, or the file's, or the preset's."""
    from ..bank.pfb import PFB
    from ..support import clock

    sky = given(options, "frequency", "sideband")
    asked_complex, pfb = options["complex_input"], as_bank(options)
    if pfb is None:
        raise click.UsageError("Describe the bank, with --pfb, --nfft or --window.")
    fixed = asked_complex or pfb.instrument.name
    if fixed and pfb.complex_input != described.complex_data:
        raise ValueError(
            f"{described.name}: its samples are {described.dtype}, but the bank is {pfb}. "
            "Describe one with --nfft, which takes either kind."
        )
    if described.frequency is not None and not described.channelized:
        known = clock.to_quantity(float(described.frequency))
        sky = {"frequency": known, "sideband": described.sideband} | sky
    elif pfb.origin is not None and pfb.instrument.input_rate == described.rate:
        sky = {"frequency": pfb.frequency, "sideband": pfb.sideband} | sky
    elif pfb.origin is not None and "frequency" not in sky:
        warnings.warn(
            f"{described.name}: it is not sampled at the rate of {pfb.instrument.name!r}, so "
            "that instrument's sky frequency is left out. Give one with --frequency.",
            stacklevel=2,
        )
    return PFB.from_window(pfb.window, complex_input=described.complex_data, **sky)
