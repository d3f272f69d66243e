"""The layout of ``--help``: the flags that most people need, and then the rest by topic."""

from collections.abc import Callable
from typing import Any

import click

MAIN, OTHER = "Main options", "Other options"
#: The long flags under each heading, in the order in which they are shown.
HEADINGS = {
    "Part of the recording": "band exact-band full-band inputs start duration",
    "New channels": "factor resolution nchan flatten fine-ntap fine-taper",
    "Corrections": "dm reference-frequency partial-sweep rm grid delay delay-rate",
    "Arrays": "track beam antennas position clocks search interval ionosphere "
    "correct-quantization",
    "The output": "output overwrite format average products bps scale rescale "
    "output-sideband samples-per-frame station vex v2d json save-gain",
    "Labels": "source telescope coordinates polarization name phase-centre",
    "Long jobs": "resume scheduler workers memory quiet",
    "The telescope's filter bank": "pfb frequency sideband nfft ntap taper sinc-scale "
    "sinc-offset window complex-input",
    "What the files do not say": "channels channel-axis sample-rate start-time "
    "counter-start stamp conjugate gain header metafits raw-format raw-dtype raw-shape "
    "header-bytes raw-option",
    "The inverse": "method phi spectrum excise excise-sigma tolerance max-steps strict",
}


class Command(click.Command):
    """A command whose help begins with the flags in ``main_flags``."""

    def __init__(self, *args: Any, main_flags: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.main_flags = main_flags

    def format_options(
        self, ctx: click.Context, formatter: click.HelpFormatter
    ) -> None:
        left = {
            max(each.opts, key=len).removeprefix("--"): record
            for each in self.get_params(ctx)
            if isinstance(each, click.Option) and (record := each.get_help_record(ctx))
        }
        for heading, flags in (
            {MAIN: self.main_flags} | HEADINGS | {OTHER: ""}
        ).items():
            names = flags.split() or list(left)
            if rows := [left.pop(name) for name in names if name in left]:
                with formatter.section(heading):
                    formatter.write_dl(rows, col_max=26)


def command(main_flags: str) -> Callable[[Callable], click.Command]:
    """Return a decorator that makes a `Command`."""
    return click.command(cls=Command, main_flags=main_flags)
