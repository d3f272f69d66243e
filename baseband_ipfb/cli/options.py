"""Options that commands share, and the step from them to a stream."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout, suppress
from functools import partial
from typing import Any

import click

from ..support.pipes import is_pipe
from ..support.progress import QUIET
from .parameter_types import Numbers, Quantity, Shape, Taper

FREQUENCY = Quantity("frequency", "16MHz")
SIDEBAND: dict[str, Any] = {
    "type": click.Choice(["upper", "lower"]),
    "callback": lambda _, __, v: v and {"upper": 1, "lower": -1}[v],
}


def group(*decorators: Callable) -> Callable:
    """Combine decorators into one."""

    def apply(function: Callable) -> Callable:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def output(text: str, **kind: Any) -> Callable:
    """Return the options ``-o``, which is required unless ``kind`` says, and ``--overwrite``."""
    kind = kind or {"required": True}
    return group(
        option("-o", "--output", metavar="FILE", help=text, callback=_divert, **kind),
        option("--overwrite", is_flag=True, help="Replace the output if it exists."),
    )


def _divert(context: click.Context, _: Any, name: str | None) -> str | None:
    """Send the command's messages to standard error, if its output goes down a pipe."""
    if name and is_pipe(name):
        context.find_root().with_resource(redirect_stdout(sys.stderr))
    return name


def _remember(context: click.Context, _: Any, files: tuple[str, ...]) -> Any:
    context.ensure_object(dict)["files"] = files
    return files


def _hush(context: click.Context, _: Any, quiet: bool) -> bool:
    context.find_root().call_on_close(partial(QUIET.reset, QUIET.set(quiet)))
    return quiet


def _average(context: click.Context, param: Any, text: str | None) -> Any:
    if text is None or text == "all":
        return text
    with suppress(ValueError):
        return int(text)
    kind = Quantity("number of spectra, all, or a duration", "2s")
    return kind.convert(text, param, context)


def average(text: str, metavar: str = "N|TIME|all") -> Callable:
    """Return the option ``--average``, with this help."""
    return option("--average", metavar=metavar, callback=_average, help=text)


def warn_of_repeats(names: Iterable[str]) -> None:
    """Warn of options, or their keys, that take one value and were given several."""
    for name, count in Counter(names).items():
        if count > 1:
            warnings.warn(
                f"{name} is given {count} times, and only the last counts. Give it once; "
                "where it takes a list, put commas between the items.",
                stacklevel=2,
            )


def _cards(_: click.Context, __: Any, given: tuple[str, ...]) -> dict[str, str] | None:
    warn_of_repeats(
        f"--header {text.partition('=')[0].strip().upper()}" for text in given
    )
    cards = {}
    for text in given:
        key, _equals, value = text.partition("=")
        if not key.strip() or not value.strip():
            raise click.BadParameter(f"{text!r} is not KEY=VALUE, as in ORDER=TFP.")
        cards[key] = value
    return cards or None


option = click.option
inputs = group(
    option(
        "--inputs",
        "subset",
        type=Numbers(),
        help="Use only these inputs (feeds or antennas), as 0,1.",
    ),
    option("--polarization", help="A label for each input, as X,Y."),
)
BINARY = ("raw_dtype", "raw_shape", "header_bytes")
LABELS = ("source", "telescope", "coordinates")
labels = group(
    option("--source", help="Name of the source."),
    option("--telescope", help="Name of the telescope."),
    option(
        "--coordinates",
        help="Of the source, as '05:34:31.97 +22:00:52.1' or '83.633d 22.014d'.",
    ),
)
quiet = option(
    "-q",
    "--quiet",
    is_flag=True,
    callback=_hush,
    help="Show neither progress nor a summary.",
)
long_job = group(
    option("--scheduler", metavar="ADDRESS", help="Of a Dask cluster, or 'processes'."),
    option(
        "--resume",
        is_flag=True,
        help="Keep finished work if the job dies, and go on from it when run again.",
    ),
)
bank = group(
    option(
        "--pfb",
        metavar="PRESET",
        help="Instrument, such as chime or lofar. Many recordings show their own.",
    ),
    option("--nfft", type=int, help="Length of the bank's FFT."),
    option("--ntap", type=int, help="Number of taps."),
    option(
        "--taper",
        type=Taper(),
        help="Taper of the window, such as hamming, hann or kaiser,8.",
    ),
    option("--sinc-scale", type=float, help="Width of the passband, in channels."),
    option("--sinc-offset", type=float, help="Shift of the sinc, in samples."),
    option("--window", metavar="FILE", help="A table of the window's coefficients."),
    option(
        "--complex-input",
        is_flag=True,
        default=None,
        help="The bank's input is complex.",
    ),
    option(
        "--frequency", type=FREQUENCY, help="Sky frequency of the bank's channel 0."
    ),
    option(
        "--sideband",
        help="Whether sky frequency rises or falls with channel number.",
        **SIDEBAND,
    ),
)
recording = group(
    click.argument(
        "files", nargs=-1, required=True, metavar="FILE...", callback=_remember
    ),
    bank,
    option(
        "--channels",
        type=Numbers(),
        help="Which of the bank's channels were recorded, as 12..499 (inclusive) or a file.",
    ),
    option(
        "--channel-axis",
        type=Numbers(),
        help="Axis or axes of the channels; time is 0.",
    ),
    inputs,
    option(
        "--sample-rate",
        type=FREQUENCY,
        help="Recorded spectra per second.",
    ),
    option(
        "--start-time", metavar="UTC", help="Time of the first spectrum, or its MJD."
    ),
    option(
        "--counter-start",
        metavar="UTC",
        help="For ALBATROS files: when the packet counter was 0.",
    ),
    option(
        "--stamp",
        type=click.Choice(["centre", "start", "end"]),
        help="Which part of the window a time stamp refers to. [default: centre]",
    ),
    option(
        "--conjugate/--no-conjugate",
        default=None,
        help="Conjugate the stored values. [default: as the instrument needs]",
    ),
    option("--metafits", metavar="FILE", help="For MWA files: labels the inputs."),
    option(
        "--header",
        metavar="KEY=VALUE",
        multiple=True,
        callback=_cards,
        help="Overrule a GUPPI or DADA card. May be repeated.",
    ),
    option(
        "--raw-format",
        help="Format of the files, if it is not recognised; binary for bare spectra.",
    ),
    option(
        "--raw-dtype",
        metavar="TYPE",
        help="For binary: the type of one part, real first, as int8 or '>i2'; int4 for a "
        "signed byte with the real part high.",
    ),
    option(
        "--raw-shape",
        type=Shape(),
        help="For binary: the shape of one spectrum, as 2,1024. Channels come last, unless "
        "--channel-axis says.",
    ),
    option(
        "--header-bytes",
        type=int,
        help="For binary: bytes to skip at the start of each file.",
    ),
    option(
        "--gain",
        metavar="FILE|auto",
        help="Table of digital gains to undo, 1 for none, or auto to find phases.",
    ),
)
solver = group(
    option(
        "--method",
        type=click.Choice(["wiener", "naive", "cg"]),
        help="A fixed filter. [default: follow the data, or cg with saved samples]",
    ),
    option(
        "--phi",
        type=float,
        help="Quantization noise over signal, in amplitude. [default: measured]",
    ),
    option(
        "--spectrum",
        metavar="white|auto|FILE",
        help="The power of the sky in each channel.",
    ),
    option(
        "--full-band",
        is_flag=True,
        help="Give the bank's whole band, even if only some channels were recorded.",
    ),
    option("--tolerance", type=float, help="For cg: the residual at which to stop."),
    option("--max-steps", type=int, help="For cg: the most steps to take."),
    option(
        "--excise",
        is_flag=True,
        default=None,
        help="Treat impulses, and narrow signals that come and go, as missing data.",
    ),
    option(
        "--excise-sigma",
        type=float,
        help="The threshold for that, in standard deviations. [default: 5]",
    ),
    option("--strict", is_flag=True, help="Stop at missing data."),
    option(
        "--workers", type=int, help="Threads. [default: one per core that is allowed]"
    ),
    option(
        "--memory",
        type=Quantity("size", "512MB"),
        help="Memory to stay within, as 2GB.",
    ),
)
band = option(
    "--band",
    type=FREQUENCY,
    nargs=2,
    multiple=True,
    callback=lambda _, __, bands: bands or None,
    metavar="LOW HIGH",
    help="Use only this range of sky frequencies. May be repeated.",
)
exact_band = option(
    "--exact-band",
    is_flag=True,
    help="Keep only the new channels whose centres lie in --band, LOW included and HIGH not, "
    "so that adjoining bands join.",
)
span = group(
    option(
        "--start",
        type=Quantity("duration", "2ms", True),
        help="Where to begin: a date and time, in UTC unless it has an offset; an MJD; or a "
        "duration, as 2ms, from the first sample that could be written.",
    ),
    option(
        "--duration",
        type=Quantity("duration", "10s"),
        help="How much to use, as 10s. [default: all the rest]",
    ),
)


def given(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Take these options, or else all, out of ``options``; keep those that were given."""
    taken = {name: options.pop(name, None) for name in names or list(options)}
    return {name: value for name, value in taken.items() if value is not None}


def kept_band(options: dict[str, Any]) -> dict[str, Any]:
    """Use up ``--exact-band``, and return any ``band`` that it sets for new channels."""
    if not options.pop("exact_band"):
        return {}
    if not options["band"]:
        raise click.UsageError("--exact-band needs --band.")
    return {"band": options["band"]}


def as_bank(options: dict[str, Any], own: Callable[[], Any] = lambda: None) -> Any:
    """Take the options that describe a bank, and return it, or None if there are none.

    Options that only change a preset apply to the one that ``own`` names, if none is given.
    """
    from ..bank.pfb import PFB

    keys = (
        "nfft",
        "ntap",
        "taper",
        "sinc_scale",
        "sinc_offset",
        "window",
        "complex_input",
    )
    described = given(options, *keys, "frequency", "sideband")
    preset = options.pop("pfb")
    if preset is None and described and not {"nfft", "window"} & described.keys():
        preset = own()
        if preset is None:
            raise click.UsageError("Describing a bank needs --pfb, --nfft or --window.")
    if preset is not None:
        usual, pfb = PFB.preset(preset), PFB.preset(preset, **described)
        if (
            usual.origin
            and usual.origin == pfb.origin
            and usual.sideband != pfb.sideband
        ):
            warnings.warn(
                f"--sideband describes the recording, whose bank is now {pfb}. For the "
                "sideband of the output, use --output-sideband.",
                stacklevel=2,
            )
        return pfb
    if "window" in described:
        return PFB.from_window(**described)
    return PFB(**described) if described else None


def _own_preset(files: list[str], options: dict[str, Any]) -> str | None:
    """Return the name of the preset that files settle."""
    from ..opening.sources import open_recording

    needed = given(
        options,
        *("sample_rate", "start_time", "counter_start"),
        *("header", "metafits", "raw_format"),
        *BINARY,
    )
    with warnings.catch_warnings(action="ignore"):  # They are about to be opened again.
        recording = open_recording(files, None, choose=True, **needed)
    if recording.close:
        recording.close()
    pfb = recording.description.backend.pfb
    return pfb.instrument.name if pfb else None


def describe(options: dict[str, Any]) -> tuple[list[str], Any, dict[str, Any]]:
    """Use up the options, and return the files, the bank and the library's arguments."""
    files = list(options.pop("files"))
    pfb = as_bank(options, lambda: _own_preset(files, dict(options)))
    if options.pop("full_band", False):
        if options.get("band"):
            raise click.UsageError("--band and --full-band exclude each other.")
        options["band"] = "full"
    options["verify"] = options.pop("strict", False) or "fix"
    arguments = given(options)
    if "polarization" in arguments:
        arguments["polarization"] = arguments["polarization"].split(",")
    if arguments.get("gain") == "1":
        arguments["gain"] = 1
    return files, pfb, arguments
