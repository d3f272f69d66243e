"""What a reader is told."""

from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user and the preset know that a file may not."""

    #: Spectra per second, from the user; it overrules the file.
    rate: Fraction | None = None
    #: The same from a baseband stream of this file, and from the preset.
    stream_rate: Fraction | None = None
    usual_rate: Fraction | None = None
    #: The preset's name.
    instrument: str | None = None
    #: Whether the bank is to come from the file, and with it the instrument's conventions.
    choose: bool = False
    conjugate: bool | None = None
    #: Whether the user gives the start time.
    timed: bool = False
    #: The instant at which the packets' counter was 0, from the user.
    counter_start: Fraction | None = None
    #: Cards that overrule the file's own.
    header: dict[str, str] = field(default_factory=dict)
    #: Readers add the keys that they make use of.
    used: set[str] = field(default_factory=set)
    channel_axis: int | tuple[int, ...] = -1
    metafits: Path | None = None
    raw_format: str | None = None
    raw_options: dict[str, object] = field(default_factory=dict)
