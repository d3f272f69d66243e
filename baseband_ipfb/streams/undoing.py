"""From the options that say what to undo, which streams share, to `Corrections`."""

import math
import warnings
from collections.abc import Sequence
from fractions import Fraction
from numbers import Real

import astropy.units as u
import numpy as np

from ..channels.corrections import DISPERSION, Corrections
from ..recording.antennas import Antennas, Chosen, Positions, locate
from ..recording.targets import Track, as_target
from ..signals.delay import Delay
from ..signals.geometry import Geometry
from ..signals.timestream import Timestream
from ..support import clock
from ..support.arguments import in_unit

#: Far more than any DM or RM that is known (about 10⁴ and 10⁶), and too little to overflow.
LARGEST_MEASURE = 1e12


def as_corrections(
    source: Timestream,
    delay: Delay,
    grid: Fraction | None,
    dm: float | u.Quantity | None,
    reference_frequency: u.Quantity | None,
    rm: float | u.Quantity | None = None,
) -> Corrections:
    """Check the options of these names, for the timestream ``source``."""
    measure = _number("dm", dm, u.pc / u.cm**3, "pc/cm³")
    corrections = Corrections(
        delay,
        measure,
        _reference(reference_frequency, None if dm is None else measure),
        _number("rm", rm, u.rad / u.m**2, "rad/m²"),
        grid,
    )
    if measure and not corrections.swept and source.problem.recording.spans is not None:
        warnings.warn(
            f"{source.description.name}: it follows a sweep, so without reference_frequency "
            "each channel is missing for most of the time. Give one, to get just the data.",
            stacklevel=3,
        )
    return corrections


def chosen_inputs(source: Timestream) -> Chosen:
    """Return the recording behind a timestream, and the inputs that it has of that."""
    return Chosen(source.problem.labelled, source.problem.inputs)


def antennas_of(
    sources: Sequence[Timestream], positions: "Positions | None"
) -> Antennas:
    """Place the inputs of these stations."""
    return locate([chosen_inputs(each) for each in sources], positions)


def geometries(
    sources: Sequence[Timestream], track: Track, antennas: Antennas
) -> list[Geometry]:
    """Return each station's geometry towards the option ``track``."""
    target = as_target(track)
    first = sources[0].description
    if not antennas.apart:
        raise ValueError(
            f"{first.name}: track removes delays between antennas, but all the inputs have one "
            "position. Pass positions, one for each antenna."
        )
    found = [Geometry(target, antennas.first, sites) for sites in antennas.sites]
    found[0].warn_if_down(first)
    return found


def _number(
    name: str, value: float | u.Quantity | None, unit: u.UnitBase, in_words: str
) -> float:
    """Return an option that is in this unit unless it has its own, and by default zero."""
    if value is None:
        return 0.0
    number = in_unit(name, value, unit) if isinstance(value, u.Quantity) else value
    if isinstance(number, Real) and abs(float(number)) < LARGEST_MEASURE:
        return float(number)
    raise ValueError(
        f"{name} is {value!r}; it must be a finite number, in {in_words}, of less than "
        f"{LARGEST_MEASURE:.0e}."
    )


def _reference(frequency: u.Quantity | None, dm: float | None) -> float | None:
    """Return the option ``reference_frequency`` in Hz."""
    if frequency is None:
        return None
    if dm is None:
        raise TypeError(
            "reference_frequency says where a dm is referred to; give dm too."
        )
    if isinstance(frequency, u.Quantity) and np.all(frequency == np.inf * u.Hz):
        return math.inf
    hertz = float(clock.rate_of("reference_frequency", frequency))
    if DISPERSION * abs(dm) > clock.LONGEST_SHIFT * hertz * hertz:
        raise ValueError(
            f"reference_frequency is {frequency} and dm is {dm:g}, which moves the times of "
            "arrival out of the years 1972 to 2199. Check their units."
        )
    return hertz
