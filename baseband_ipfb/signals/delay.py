"""The option ``delay``, as a value that any thread or process can evaluate quickly."""

import warnings
from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING, TypeAlias

import astropy.units as u
import numpy as np
from astropy.time import Time, TimeDelta

from ..recording.description import Description
from ..support import clock
from ..support.values import Value

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

DelayModel: TypeAlias = u.Quantity | TimeDelta | Callable[[Time], u.Quantity]
#: Turns, at the highest sky frequency, to which a function is followed: 0.4°.
DELAY_TURNS = 1e-3
#: A delay that changes this fast, in s/s, is mistyped. At 1, time would stand still.
FASTEST = 0.5
#: The fewest and the most intervals in which a function is tabulated.
INTERVALS = 16, 1 << 17


class Delay(Value):
    """How much later than at a reference point the signal of a timestream came.

    It is ``constant + change(instant)`` seconds, at an instant of the reference point.

    Parameters
    ----------
    model : Quantity, function of Time, or None
        The user's option.
    given : Description
        Of the timestream, over whose duration a function is tabulated.

    Attributes
    ----------
    rate, acceleration : float
        The largest first and second derivative, without their signs.
    """

    constant = Fraction(0)
    rate = acceleration = 0.0
    _spline: "CubicSpline | None" = None

    def __init__(self, model: DelayModel | None, given: Description) -> None:
        if model is None:
            return
        given.require_sky("delay")
        if not callable(model):
            self.constant = clock.seconds(model, "delay")
            _require_possible(float(self.constant))
            return
        first = _evaluated(model, given.start, np.zeros(1))[0]
        self.constant = Fraction(first)
        self._origin = given.start - Fraction(first)
        spline = _tabulated(
            lambda seconds: _evaluated(model, self._origin, seconds) - first, given
        )
        if spline.c.any():
            self._spline = spline
            self.rate, self.acceleration = (
                float(abs(spline(spline.x, order)).max()) for order in (1, 2)
            )

    def __bool__(self) -> bool:
        return bool(self.constant) or self.changes

    def __call__(self, instant: Fraction, later: np.ndarray) -> np.ndarray:
        """Return the whole delay in s, at ``later`` seconds after an instant."""
        return float(self.constant) + self.change(instant, later)

    @property
    def changes(self) -> bool:
        return self._spline is not None

    def change(
        self, instant: Fraction, later: np.ndarray | float = 0.0, order: int = 0
    ) -> np.ndarray:
        """Return the delay's changing part in s, or its derivative of this ``order``.

        It is taken at ``later`` seconds after an instant.
        """
        if self._spline is None:
            return np.zeros(np.shape(later))
        return self._spline(float(instant - self._origin) + later, order)


def _evaluated(
    model: Callable[[Time], u.Quantity], origin: Fraction, seconds: np.ndarray
) -> np.ndarray:
    """Return the model's delays in s, so many seconds after an instant."""
    times = clock.to_time(origin) + seconds * u.s
    try:
        found = model(times)
    except (TypeError, ValueError):  # It may take only one time.
        found = u.Quantity([_with_unit(model(time)) for time in times])
    values = _with_unit(found).value
    if np.shape(values) not in ((), seconds.shape) or not np.isfinite(values).all():
        raise ValueError(
            f"delay gave {found!r:.100} for {len(times)} times from {times[0].isot} to "
            f"{times[-1].isot}; it must give one finite delay for each."
        )
    _require_possible(abs(values).max())
    return np.broadcast_to(values, seconds.shape).astype(float)


def _require_possible(seconds: float) -> None:
    if abs(seconds) > clock.LONGEST_SHIFT:
        raise ValueError(
            f"delay is {seconds:.3g} s, which moves the data out of the years 1972 to 2199. "
            "Check its unit."
        )


def _with_unit(found: object) -> u.Quantity:
    if isinstance(found, TimeDelta) or (
        isinstance(found, u.Quantity) and found.unit.is_equivalent(u.s)
    ):
        return found.to(u.s)
    raise TypeError(
        f"delay gave {found!r:.100}; it must give a time with units, like ns."
    )


def _tabulated(
    change: Callable[[np.ndarray], np.ndarray], given: Description
) -> "CubicSpline":
    """Fit a spline to ``change(seconds)``, halving intervals until it predicts their middles."""
    from scipy.interpolate import CubicSpline

    top = max(map(abs, given.extent()))
    knots = np.linspace(0, float(given.length / given.rate), INTERVALS[0] + 1)
    values = change(knots)
    if abs(rate := values[-1] / knots[-1]) >= FASTEST:
        raise ValueError(
            f"{given.name}: delay has a rate of {rate:.3g} s/s, as for that fraction of the "
            "speed of light. Check its unit."
        )
    while True:
        middles = (knots[1:] + knots[:-1]) / 2
        places = np.arange(1, len(knots))
        found = change(middles)
        error = abs(CubicSpline(knots, values)(middles) - found).max()
        knots = np.insert(knots, places, middles)
        values = np.insert(values, places, found)
        if error * top < DELAY_TURNS or len(knots) > INTERVALS[1]:
            break
    if error * top >= DELAY_TURNS:
        warnings.warn(
            f"{given.name}: delay is not smooth, and is followed only to {error:.2g} s. Work "
            "on each side of a jump apart, and take differences of Times before rounding them.",
            stacklevel=4,
        )
    return CubicSpline(knots, values)
