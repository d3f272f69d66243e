"""The ``ipfb`` command."""

import re
import signal
import sys
import warnings
from typing import Any

import click

from . import channelize, convert, demo, inspect

__all__ = ["main"]


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="baseband-ipfb")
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
    *(inspect.info, inspect.check, inspect.plot),
    *(convert.invert, convert.rechannelize, channelize.channelize),
    *(demo.simulate, demo.demo),
):
    ipfb.add_command(command)


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status. A mistake gives one line."""
    if arguments is None:
        arguments = sys.argv[1:]
        # Batch systems end a job this way; exiting removes its unfinished output.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    state: dict[str, Any] = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("ignore", "The isiterable function|COPY_IF_NEEDED")
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return (
                ipfb.main(
                    _with_units(arguments), "ipfb", standalone_mode=False, obj=state
                )
                or 0
            )
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 2
    except click.ClickException as error:
        _say("error", error.format_message())
        return 2
    except click.Abort:
        _say("error", "interrupted.")
        return 130
    except (
        OSError,
        ValueError,
        TypeError,
        EOFError,
        IndexError,
        ImportError,
        MemoryError,
    ) as error:
        message, files = str(error) or type(error).__name__, state.get("files", ())
        if isinstance(error, OSError) and error.filename and error.strerror:
            message = f"{error.filename}: {error.strerror}."
        elif files and not any(name.rpartition("/")[2] in message for name in files):
            message = f"{files[0]}: {message}"
        _say("error", message)
        return 1


def _say(kind: str, message: Any) -> None:
    click.echo(f"ipfb: {kind}: {' '.join(str(message).split())}", err=True)


def _with_units(arguments: list[str]) -> list[str]:
    """Join ``16 MHz``, typed without quotes, into one argument."""
    joined: list[str] = []
    for argument in arguments:
        unit = re.fullmatch("[kMG]?Hz|[MG]i?B|[num]?s|min|h", argument)
        if unit and joined and re.fullmatch(r"(--[\w-]+=)?[-+.\deE]*\d\.?", joined[-1]):
            joined[-1] += argument
        else:
            joined.append(argument)
    return joined
