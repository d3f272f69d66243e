"""The table of clocks that `~baseband_ipfb.find_clocks` gives, and its picture."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple, Self

import astropy.units as u
import numpy as np
from astropy.time import Time

from ..recording.description import Description
from ..signals.clocks import Clock, connected, unexplained
from ..solvers.global_fringe import StationFit
from ..support import clock

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

#: Each column of numbers: its unit in a `Row` and in the table, its decimals, and its meaning.
COLUMNS = {
    "delay": (
        u.s,
        u.us,
        6,
        "how much later a signal is by this clock than by the first",
    ),
    "rate": (u.s / u.s, u.ns / u.s, 6, "how fast the delay grows"),
    "phase": (u.cycle, u.deg, 3, "of the first station times this one's conjugate"),
    "frequency": (u.Hz, u.MHz, 12, "at which the phase holds"),
    "delay_error": (u.s, u.us, 6, None),
    "rate_error": (u.s / u.s, u.ns / u.s, 6, None),
    "phase_error": (u.cycle, u.deg, 3, None),
    "snr": (u.one, u.one, 1, "against the sum of the other stations"),
    "duration": (u.s, u.s, 3, "of the data, about the time"),
}
#: Standard deviations by which χ² may exceed its mean, if delays are to follow the phases.
CONSISTENT_SIGMAS = 3


class Row(NamedTuple):
    """A station's clock at an instant, in seconds, turns and Hz."""

    station: int
    instant: Fraction
    delay: float
    rate: float
    phase: float
    frequency: float
    delay_error: float
    rate_error: float
    phase_error: float
    snr: float
    duration: float

    @classmethod
    def of(
        cls,
        station: int,
        found: StationFit,
        used: Description,
        offset: float,
        earlier: Clock | None,
    ) -> Self:
        """Add a fit to the means ``used`` to what had been removed from them."""
        fit = found.fit
        middle = (used.start + used.stop) / 2
        instant = Fraction(round(middle * 1000), 1000)
        delay = offset + fit.rate * float(instant - middle)
        rate = fit.rate
        phase = fit.phase
        if earlier:
            delay += earlier.delay(instant, np.zeros(1)).item()
            rate += earlier.rate(instant)
            phase += earlier.phase(instant, np.zeros(1)).item()
        errors = [fit.error(*np.eye(4)[k]) if station else 0.0 for k in (1, 2, 0)]
        values = delay + fit.delay, rate, phase + fit.frequency * delay, fit.frequency
        seconds = float(used.stop - used.start)
        return cls._make((station, instant, *values, *errors, found.snr, seconds))


def _phase_connected(rows: list[Row]) -> list[Row]:
    """Let a station's delays follow its phases, which are far more precise, if they agree.

    Otherwise their noise would turn the phases at other frequencies from row to row.
    """
    seconds = np.array([float(row.instant - rows[0].instant) for row in rows])
    delays, rates, phases, frequencies, errors = np.array([row[2:7] for row in rows]).T
    if len(rows) == 1 or not errors.all():
        return rows
    frequency = frequencies[0]
    steps = frequency * unexplained(seconds, delays, rates)
    rest = connected(phases - frequency * delays, steps) / frequency
    misfits = rest - np.average(rest, weights=errors**-2)
    freedom = len(rows) - 1
    if np.sum((misfits / errors) ** 2) > freedom + CONSISTENT_SIGMAS * math.sqrt(
        2 * freedom
    ):
        return rows
    both = zip(rows, (delays + misfits).tolist(), strict=True)
    return [row._replace(delay=delay) for row, delay in both]


def as_table(rows: Sequence[Row], names: list[str]) -> "Table":
    """Return rows as a table, by station and then by time. ``names`` are all the stations'."""
    from astropy.table import Column, Table

    numbers = sorted({row.station for row in rows})
    rows = [
        row._replace(phase=row.phase - round(row.phase))
        for n in numbers
        for row in _phase_connected([row for row in rows if row.station == n])
    ]
    table = Table(meta={"stations": names})
    table["station"] = [names[row.station] for row in rows]
    table["time"] = Time([clock.to_time(row.instant) for row in rows], precision=3)
    for name, (own, unit, decimals, meaning) in COLUMNS.items():
        values = own.to(unit, np.array([getattr(row, name) for row in rows]))
        table[name] = Column(
            values.round(decimals) + 0,
            unit=None if unit is u.one else unit,
            description=meaning,
        )
    return table


def draw(table: "Table") -> "Figure":
    """Draw each station's delay, less its median, and its rate, against time."""
    import matplotlib.pyplot as plt

    figure, (upper, lower) = plt.subplots(
        2, sharex=True, figsize=(9, 6), layout="constrained"
    )
    start = table["time"].min()
    for name in list(dict.fromkeys(table["station"]))[1:]:
        own = table[table["station"] == name]
        seconds = (own["time"] - start).sec
        usual = np.median(own["delay"].value)
        how = {"xerr": own["duration"].value / 2, "fmt": ".-", "lw": 0.8}
        delays = own["delay"].value - usual, own["delay_error"].value
        upper.errorbar(seconds, *delays, label=f"{name}: {usual:+.3f} µs", **how)
        lower.errorbar(seconds, own["rate"].value, own["rate_error"].value, **how)
    upper.set(ylabel="Delay less its median (µs)")
    lower.set(xlabel=f"Seconds from {start.isot}", ylabel="Rate (ns/s)")
    figure.legend(
        loc="outside right upper", frameon=False, title=f"Against {table['station'][0]}"
    )
    return figure
