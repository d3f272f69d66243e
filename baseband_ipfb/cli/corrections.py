"""Options that undo what the signal met on its way."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from .options import FREQUENCY, group, option
from .parameter_types import Quantity

if TYPE_CHECKING:
    import astropy.units as u
    from astropy.time import Time

    from ..streams.inverse import InversePFB
    from ..streams.rechannelize import Rechannelize

DELAY = Quantity("duration", "12.5us")
RATE = Quantity("rate", "3ns/s")

dispersion = group(
    option("--dm", type=float, help="Dedisperse within each channel, in pc/cm³."),
    option(
        "--reference-frequency",
        type=FREQUENCY,
        help="Also remove the delays between channels; times are those at this frequency.",
    ),
    option(
        "--partial-sweep",
        is_flag=True,
        default=None,
        help="Keep times whose sweep runs off the recording. [default: if a UTC --start needs it]",
    ),
    option("--rm", type=float, help="Undo Faraday rotation, in rad/m²."),
)
grid = option(
    "--grid", metavar="UTC", help="Stamp spectra at whole periods from this time."
)
delay = group(
    option(
        "--delay",
        type=DELAY,
        help="Remove this delay, which holds at the recording's start.",
    ),
    option("--delay-rate", type=RATE, help="The rate at which it grows, as 3ns/s."),
)
DISPERSION = ("dm", "reference_frequency", "partial_sweep", "rm")


def rechannelized(
    inverse: "InversePFB", options: dict[str, Any], stretch: dict[str, Any]
) -> "Rechannelize":
    """Return new channels, with ``partial_sweep`` if only that gives the times asked for.

    ``stretch`` has any ``start`` and ``duration``. A start that is a duration counts from the
    first new spectrum, which ``partial_sweep`` would move, so only an instant brings it in.
    """
    from astropy.time import Time

    from ..streams.pieces import span
    from ..streams.rechannelize import Rechannelize

    if isinstance(stretch.get("start"), Time) and "reference_frequency" in options:
        with suppress(ValueError):  # Any other fault is met again below.
            stream = Rechannelize(inverse, **options)
            span(stream.description, stretch["start"], stretch.get("duration"))
            return stream
        options = options | {"partial_sweep": True}
    return Rechannelize(inverse, **options)


def as_delay(
    delay: "u.Quantity | None", rate: "u.Quantity | None", start: "Time"
) -> "u.Quantity | Callable[[Time], u.Quantity] | None":
    """Return the library's ``delay`` for one that is a straight line from ``start`` on."""
    import astropy.units as u

    if rate is None:
        return delay
    first = 0 * u.s if delay is None else delay
    return lambda time: first + rate * (time - start).to(u.s)
