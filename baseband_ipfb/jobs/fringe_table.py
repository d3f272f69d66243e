"""The fringes that were found, and the table that they print as."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import astropy.units as u
import numpy as np
from astropy.time import Time

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: More rows than fit on a screen give way to a summary, with this many of the strongest.
MOST_ROWS = 40
STRONGEST_ROWS = 8


class Curves(NamedTuple):
    """A fringe's coherence against delay (s), and phase (rad) against frequency (Hz)."""

    delay: np.ndarray
    coherence: np.ndarray
    frequency: np.ndarray
    phase: np.ndarray


@dataclass(frozen=True)
class Fringe:
    """The strongest fringe of one pair of inputs, in one band."""

    #: The inputs, as in ``Correlate.pairs``, and their names.
    pair: tuple[int, int]
    name: str
    #: The centres of the band's first and last channels.
    band: u.Quantity
    #: Amplitude over the noise in its real part, and the most that noise alone gives.
    snr: float
    noise_limit: float
    #: Amplitude over the geometric mean of the two inputs' powers.
    coherence: float
    #: How much later the signal is in the second input, at the ``start_time`` of its station,
    #: and how fast that grows. From a single mean, the rate is zero.
    delay: u.Quantity
    rate: u.Quantity
    #: The middle of the stretch in which it was found, and the delay then.
    time: Time
    delay_then: u.Quantity
    #: Another delay that may be the true one at that time, if there is any.
    rival: u.Quantity | None
    #: Another rate that may be the true one, if the means are too long to tell.
    rival_rate: u.Quantity | None
    #: The visibility's phase at that time, and the frequency at which it holds.
    phase: u.Quantity
    frequency: u.Quantity
    #: With ``ionosphere``, the DM of the second input less that of the first, in pc/cm³.
    #: The delays are then the part that does not disperse.
    dm: float | None
    #: Standard errors from noise. They are infinite for what could not be fitted.
    delay_error: u.Quantity
    rate_error: u.Quantity
    phase_error: u.Quantity
    dm_error: float | None
    # Decimal places with which to print the delay and the rate.
    _decimals: tuple[int, int] = field(repr=False)
    #: :meta private:
    curves: Curves = field(repr=False)

    @property
    def found(self) -> bool:
        """Whether the fringe is stronger than noise alone makes one."""
        return self.snr > self.noise_limit

    def table_row(self) -> dict[str, str]:
        """Return this fringe's cells in the table that `Fringes` prints, by their headings.

        :meta private:
        """
        places, rate_places = self._decimals
        errors = [
            (self.delay_error.to_value(u.ns), "ns"),
            (self.rate_error.value, "ns/s"),
        ]
        errors.append((self.phase_error.value, "deg"))
        values = {
            "coherence": f"{self.coherence:#.3g}",
            "delay": f"{self.delay.value:+.{places}f}us",
            "rate": f"{self.rate.value:+.{rate_places}f}ns/s"
            if self.rate.value
            else "-",
            "found at": Time(self.time, precision=1).isot[11:],
            "delay then": f"{self.delay_then.value:+.{places}f}us",
            "phase": f"{self.phase.value:+.1f}deg@{self.frequency.value:.3f}",
            "errors": ",".join(
                _rough(size) + unit for size, unit in errors if size < math.inf
            ),
        }
        if self.dm is not None:
            values["DM"] = f"{self.dm:+.4g}+-{self.dm_error:.2g}"
        rivals = []
        if self.rival is not None:
            rivals.append(f"{self.rival.value:+.{places}f}us")
        if self.rival_rate is not None:
            rivals.append(f"{self.rival_rate.value:+.{rate_places}f}ns/s")
        remark = f"in doubt: or {', or '.join(rivals)}" * bool(rivals)
        if not self.found:
            values = dict.fromkeys(values, "-")
            remark = f"no fringe: noise gives up to {self.noise_limit:.1f}"
        band = "{:.3f}-{:.3f}".format(*self.band.value)
        first = {"inputs": self.name, "band (MHz)": band, "S/N": f"{self.snr:.1f}"}
        return first | values | {"": remark}


def _rough(number: float) -> str:
    """Return a number to two figures, without an exponent."""
    return np.format_float_positional(number, 2, fractional=False, trim="-")


class Fringes(list[Fringe]):
    """A `Fringe` for each pair of inputs and each band. It prints as a table.

    Of more than 40, it prints a summary and the strongest.
    """

    def __init__(self, fringes: list[Fringe], searched: str) -> None:
        super().__init__(fringes)
        self._searched = searched

    def __str__(self) -> str:
        if not self:
            return "There is only one input, and so no fringe."
        many = len(self) > MOST_ROWS
        shown = (
            sorted(self, key=lambda each: -each.snr)[:STRONGEST_ROWS] if many else self
        )
        cells = [each.table_row() for each in shown]
        rows = [list(cells[0]), *(list(each.values()) for each in cells)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        advice = (
            "Add a delay and a rate to those of the second input's station to remove them."
            if any(each.found for each in self)
            else "For larger delays, use a larger factor; for larger rates, shorter means."
        )
        summary = self._summary() if many else []
        return "\n".join([*summary, *lines, self._searched, advice])

    def _summary(self) -> list[str]:
        """Return lines on how many fringes there are, and on the inputs that have none."""
        found = [each for each in self if each.found]
        lines = [f"{len(found)} of {len(self)} pairs and bands have a fringe."]
        if found:
            doubts = sum(f.rival is not None or f.rival_rate is not None for f in found)
            lines.append(
                f"Their median S/N is {np.median([each.snr for each in found]):.1f}, their "
                f"largest delay is {max(abs(each.delay.value) for each in found):.4g} us, and "
                f"{doubts} are in doubt."
            )
            counts = Counter[str]()
            for each in self:
                counts.update(dict.fromkeys(each.name.split(" x "), int(each.found)))
            if silent := [name for name, count in counts.items() if not count]:
                lines.append(f"These inputs have none: {', '.join(silent)}.")
        return [*lines, "The strongest:"]

    def plot(self) -> "Figure":
        """Draw the strongest fringes: coherence against delay, and phase against frequency."""
        from .fringe_plot import draw

        return draw(self)
