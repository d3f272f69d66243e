"""Stations' clocks, from a table such as `~baseband_ipfb.find_clocks` gives."""

import os
import warnings
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, TypeAlias

import astropy.units as u
import numpy as np

from ..recording.description import Description
from ..support import clock
from ..support.named_columns import NamedColumns
from ..support.values import Value

if TYPE_CHECKING:
    from astropy.table import Table

ClockTable: TypeAlias = "Table | str | os.PathLike"
#: Seconds for which a row is taken to hold, if it does not say.
USUAL_DURATION = 60.0
#: Turns of error in a phase that bring a warning. They cost 18% of an image's peak.
DOUBTFUL_TURNS = 0.1


class Clock(Value):
    """One station's delay and phase at any time, from its ``rows`` of a table.

    Between rows the delay is the cubic with their values and rates. Beyond them it goes on at
    the rate of the nearest. At a row's frequency ν, the phase in turns is ``ν·delay + phase``.
    """

    def __init__(self, table: NamedColumns, rows: np.ndarray, name: str) -> None:
        self.label = f"{table.label}: the clock of {name}"
        self.timed = "time" in table.names
        instants = [Fraction(0)] * len(rows)
        if self.timed:
            times = table.column("time")
            instants = [
                clock.from_time(times[n], name=f"{table.label}: time") for n in rows
            ]
        self.origin = min(instants)
        seconds = np.array([float(each - self.origin) for each in instants])
        rows = rows[np.argsort(seconds)]
        self.seconds = np.sort(seconds)
        self.delays = table.numbers("delay", u.s)[rows]
        self.rates = table.numbers("rate", u.s / u.s, blank=0)[rows]
        if not np.diff(self.seconds).all() or (self.rates.any() and not self.timed):
            raise ValueError(
                f"{self.label} has a rate or several rows, so each row needs a time of its own."
            )
        self.duration = table.numbers("duration", u.s, blank=USUAL_DURATION)[rows].max()
        self.delay_error = table.numbers("delay_error", u.s, blank=0)[rows].min()
        turns = table.numbers("phase", u.cycle, blank=np.nan)[rows]
        self.frequencies = table.numbers("frequency", u.Hz, blank=np.nan)[rows]
        if (np.isfinite(turns) & np.isnan(self.frequencies)).any():
            raise ValueError(
                f"{self.label} has a phase, and no frequency at which it holds."
            )
        rest = np.nan_to_num(turns - self.frequencies * self.delays) % 1
        frequency = np.nan_to_num(self.frequencies[1:] + 0 * turns[1:])
        self.phases = connected(
            rest, frequency * unexplained(self.seconds, self.delays, self.rates)
        )

    def delay(self, instant: Fraction, later: np.ndarray) -> np.ndarray:
        """Return the delay in s at ``later`` seconds after an instant, ``(n, 1)``."""
        return self._through(self.delays, self.rates, instant, later)

    def rate(self, instant: Fraction) -> float:
        """Return the rate of the `delay` at an instant."""
        return float(
            np.diff(self.delay(instant, np.array([-0.05, 0.05]))[:, 0])[0] / 0.1
        )

    def phase(self, instant: Fraction, later: np.ndarray) -> np.ndarray:
        """Return the turns that the `delay` leaves at every frequency, ``(n, 1)``."""
        return self._through(self.phases, 0 * self.rates, instant, later)

    def _through(
        self,
        values: np.ndarray,
        slopes: np.ndarray,
        instant: Fraction,
        later: np.ndarray,
    ) -> np.ndarray:
        from scipy.interpolate import CubicHermiteSpline

        wanted = (float(instant - self.origin) + later)[:, None]
        inside = wanted.clip(0, self.seconds[-1])
        beyond = (wanted - inside) * np.where(wanted < 0, slopes[0], slopes[-1])
        if len(values) == 1:
            return values[0] + beyond
        return CubicHermiteSpline(self.seconds, values, slopes)(inside) + beyond

    def doubts(self, used: Description) -> Iterator[tuple[str, str]]:
        """Yield topics and texts of warnings, if these spectra are far from the rows."""
        first, last = (float(each - self.origin) for each in (used.start, used.stop))
        between = ((self.seconds[1:] + self.seconds[:-1]) / 2).clip(first, last)
        probes = np.array([first, last, *between])
        nearest = np.searchsorted(self.seconds, probes) + np.array([[-1], [0]])
        apart = (
            abs(self.seconds[nearest.clip(0, len(self.seconds) - 1)] - probes)
            .min(0)
            .max()
        )
        covered = self.duration * len(self.seconds)
        if self.timed and self.delays.any() and apart > self.duration / 2 + covered:
            yield (
                "time",
                f"{self.label} was measured for {covered:.3g} s, and is used {apart:.3g} s from "
                "its nearest row, where it may have wandered. Refine the table on these data.",
            )
        sky = used.require_sky("clocks")
        reach = np.nan_to_num(abs(sky.mean() - self.frequencies)).min()
        if reach * self.delay_error > DOUBTFUL_TURNS:
            yield (
                "frequency",
                f"{self.label} was measured {reach / 1e6:.3g} MHz from this band, so its phase "
                f"here is uncertain by {reach * self.delay_error:.2g} turns. For an image, refine "
                "the table on a source in this band.",
            )


def unexplained(
    seconds: np.ndarray, delays: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """Return by how much each step between delays falls short of what their rates predict."""
    return np.diff(seconds) * (rates[1:] + rates[:-1]) / 2 - np.diff(delays)


def connected(turns: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Add whole turns to phases, so that their differences are nearest to ``steps``."""
    return turns + np.append(0, np.cumsum(np.rint(steps - np.diff(turns))))


def namings(stations: Sequence[Description]) -> Iterator[list[str]]:
    """Yield lists of names that tell stations apart: by telescope, folder, file and number."""
    paths = [each.paths[0] if each.paths else None for each in stations]
    for names in (
        [each.labels.telescope or "" for each in stations],
        [path.parent.name if path else "" for path in paths],
        [path.stem if path else "" for path in paths],
        [str(n) for n in range(len(stations))],
    ):
        if len({*names, ""}) > len(names):
            yield names


def read_clocks(
    clocks: ClockTable, stations: Sequence[Description], partial: bool = False
) -> list[Clock | None]:
    """Return each station's clock. If ``partial``, it is None for one that has no row."""
    if isinstance(clocks, list) and all(
        isinstance(each, Clock | None) for each in clocks
    ):
        return [
            each for each, _ in zip(clocks, stations, strict=True)
        ]  # They are read already.
    table = NamedColumns("clocks", clocks)
    listed = np.array([str(name).strip() for name in table.column("station")])
    sought = [str(name) for name in table.table.meta.get("stations", [])]
    known = {*listed.tolist(), *sought}
    options = list(namings(stations))
    names = max(options, key=lambda names: len(known.intersection(names)))
    if names is options[-1] and not known <= set(names):
        raise ValueError(
            f"{table.label}: it is for the stations {', '.join(sorted(known))}, which cannot be "
            f"matched with these {len(stations)}. Give the same stations, or name each."
        )
    absent = [name for name in names if name not in listed]
    if absent and (not partial or absent == names):
        raise ValueError(
            f"{table.label}: it has no clock for {', '.join(absent)}, only for "
            f"{', '.join(dict.fromkeys(listed))}. Leave out the stations that have none, add a "
            "row for each, or name them as the table does."
        )
    return [
        None if name in absent else Clock(table, np.flatnonzero(listed == name), name)
        for name in names
    ]


def warn_if_far(clocks: Sequence[Clock | None], used: Description) -> None:
    """Warn, once for each reason, of clocks that are used far from where they were measured."""
    found = [doubt for each in clocks if each for doubt in each.doubts(used)]
    for text in dict(reversed(found)).values():
        warnings.warn(text, stacklevel=3)
