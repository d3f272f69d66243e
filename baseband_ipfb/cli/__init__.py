"""The ``ipfb`` command."""

import atexit
import gc
import os
import re
import sys
import threading
import traceback
import warnings
from pathlib import Path
from typing import Any

import click

from ..support.termination import ending_by
from . import channelize, clocks, convert, correlate, demo, inspect, plot
from .options import warn_of_repeats
from .wording import flags_of, in_flags

#: Seconds that the command may take to exit after a signal.
PATIENCE = 10
#: The exit status if the output's reader goes away: a shell's for a program ended by SIGPIPE.
READER_GONE = 141
#: The new objects after which the command looks for garbage. Python's own default is 700.
GARBAGE_OBJECTS = 50_000
#: Values that a shell parts: a pattern for the first piece, what joins them, and the second.
SPLIT_VALUES = [
    (r"[-+.\deE]*\d\.?", "", "[kMG]?Hz|[MG]i?B|[pnuµm]?s(/s)?|min|h"),
    (r"\d{4}-\d\d-\d\d", " ", r"\d\d:\d\d[-+:.,\dZ]*"),
    (r"\d{4}-\d\d-\d\d[T ][:.,\d]+", " ", r"UTC?|GMT|Z|[-+]\d\d:?\d\d"),
    ("MJD", " ", r"\d{5}\.?\d*"),
]


class Commands(click.Group):
    """Click keeps only the last value of a repeated option, and says nothing. This warns."""

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None:
            ctx.ensure_object(dict)["flags"] = flags_of(command)
            lenient = click.Context(command, ctx, resilient_parsing=True)
            typed, _, given = command.make_parser(lenient).parse_args(list(rest))
            ctx.obj["typed"] = typed
            warn_of_repeats(
                "/".join([max(each.opts, key=len), *each.secondary_opts])
                for each in given
                if isinstance(each, click.Option)
                and not each.multiple
                and (each.secondary_opts or not each.is_flag)
            )
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError as error:
            if not error.filename:  # Click tidies up after a message that nobody reads.
                raise
            ctx.exit(READER_GONE)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="baseband-ipfb")
@click.option(
    "--traceback", is_flag=True, expose_value=False, help="Show where any error arose."
)
def ipfb() -> None:
    """Invert and rechannelize polyphase filter bank recordings.

    \b
    Examples:
      ipfb demo
      ipfb check aro.vdif --pfb chime
      ipfb invert aro.vdif --pfb chime --band 600MHz 616MHz -o out.vdif
      ipfb rechannelize aro.vdif --pfb chime --factor 64 -o out.fil
    """


for command in (
    *(inspect.info, inspect.check, plot.plot),
    *(convert.invert, convert.rechannelize, correlate.correlate),
    clocks.clocks,
    channelize.channelize,
    *(demo.simulate, demo.demo),
):
    ipfb.add_command(command)


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status. A mistake gives one line."""
    if arguments is None:
        # Importing makes many objects and no garbage. Searching them, also on exit, takes 0.3 s.
        gc.set_threshold(GARBAGE_OBJECTS)
        atexit.register(gc.freeze)
        with ending_by(_leave):
            return main(sys.argv[1:])
    # It may stand anywhere, since it is added to a command that has just failed.
    traced, state = "--traceback" in arguments, dict[str, Any]()
    arguments = _rejoined([each for each in arguments if each != "--traceback"])

    def worded(message: object) -> str:
        return in_flags(str(message), state.get("flags", {}), state.get("files", ()))

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("ignore", "The isiterable function|COPY_IF_NEEDED")
            warnings.showwarning = lambda message, *_, **__: _say(
                "warning", worded(message)
            )
            return ipfb.main(arguments, "ipfb", standalone_mode=False, obj=state) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 2
    except click.ClickException as error:
        _say("error", error.format_message())
        return 2
    except click.Abort:
        _say("error", "interrupted.")
        return 130
    except Exception as error:
        if traced:
            traceback.print_exc()
        if _is_refusal(error):
            _say("error", worded(_with_file(error, state.get("files", ()))))
            return 1
        _say(
            "internal error",
            f"{error!r:.200}. This is a fault in ipfb, not in your data. Please report it, "
            "with what the command prints when you add --traceback.",
        )
        return 70


def _leave(number: int) -> None:
    """Exit on a signal. That stops the workers and saves the last work, unlike dying of it."""
    # Exiting waits for threads, and one may be in a mean that takes hours.
    timer = threading.Timer(PATIENCE, os._exit, [128 + number])
    timer.daemon = True
    timer.start()
    sys.exit(128 + number)


def _is_refusal(error: Exception) -> bool:
    """Say whether the machine refused something, or our own code did so on purpose."""
    if isinstance(error, OSError | MemoryError):
        return True
    origin = traceback.extract_tb(error.__traceback__)[-1]
    ours = Path(origin.filename).is_relative_to(Path(__file__).parents[1])
    meant = isinstance(
        error, ValueError | TypeError | IndexError | EOFError | ImportError
    )
    return ours and meant and (origin.line or "raise").startswith("raise")


def _with_file(error: Exception, files: tuple[str, ...]) -> str:
    """Return an error's message, with the name of the file that it is about."""
    message = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    named = any(Path(name).name in message for name in files)
    return message if named or not files else f"{files[0]}: {message}"


def _say(kind: str, message: Any) -> None:
    click.echo(f"ipfb: {kind}: {' '.join(str(message).split())}", err=True)


def _rejoined(arguments: list[str]) -> list[str]:
    """Join a value that was typed with spaces and without quotes into one argument."""
    joined: list[str] = []
    for argument in arguments:
        separators = [
            separator
            for first, separator, second in SPLIT_VALUES
            if joined
            and re.fullmatch(rf"(--[\w-]+=)?(?:{first})", joined[-1])
            and re.fullmatch(second, argument)
        ]
        if separators and not (separators[0] and Path(argument).exists()):
            joined[-1] += separators[0] + argument
        else:
            joined.append(argument)
    return joined
