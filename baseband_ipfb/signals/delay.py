"""All that delays a station's inputs, as one value that any process can evaluate quickly."""

import warnings
from collections.abc import Callable
from fractions import Fraction
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import astropy.units as u
import numpy as np
from astropy.time import Time, TimeDelta

from ..recording.description import Description
from ..support import clock
from ..support.values import Value, derived

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

    from .clocks import Clock
    from .geometry import Geometry

DelayModel: TypeAlias = u.Quantity | TimeDelta | Callable[[Time], u.Quantity]
#: Turns, at the highest sky frequency, to which a function is followed: 0.4°.
DELAY_TURNS = 1e-3
#: A delay that changes this fast, in s/s, is mistyped. At 1, time would stand still.
FASTEST = 0.5
#: The fewest and the most intervals in which a function is tabulated.
INTERVALS = 16, 1 << 17


class Delay(Value):
    """How much later than at a reference point the signal of a timestream came.

    For the first input it is ``constant + change(instant)`` seconds, at an instant of the
    reference point. `of_input` gives that of any other. A clock may add a `phase`.

    Parameters
    ----------
    model : Quantity, function of Time, or None
        The user's option.
    given : Description
        Of the timestream, over whose duration a function is tabulated.
    geometry, station_clock : optional
        Their delays add to the model's.
    by_input : bool
        Whether the model may give each input its own.

    Attributes
    ----------
    rate, acceleration : float
        The largest first and second derivative of any input's, without their signs.
    spread : float
        The most seconds by which any input's differs from the first one's.
    """

    constant = Fraction(0)
    rate = acceleration = spread = 0.0
    geometry: "Geometry | None" = None
    _spline: "CubicSpline | None" = None
    _phase: "CubicSpline | None" = None
    #: If the inputs differ: seconds from the origin, and each one's change then.
    _table: tuple[np.ndarray, np.ndarray] | None = None

    def __init__(
        self,
        model: DelayModel | None,
        given: Description,
        geometry: "Geometry | None" = None,
        station_clock: "Clock | None" = None,
        by_input: bool = False,
    ) -> None:
        terms: list[Callable[[Fraction, np.ndarray], np.ndarray]] = []
        if geometry:
            self.geometry = geometry
            terms.append(geometry)
        if station_clock:
            terms.append(station_clock.delay)
        if model is None and not terms:
            return
        given.require_sky(
            "delay" if model is not None else "track" if geometry else "clocks"
        )
        ndim = getattr(model, "ndim", 0)
        if not (terms or callable(model) or (by_input and ndim)):
            self.constant = clock.seconds(model, "delay")
            _require_possible(float(self.constant))
            return
        if model is not None:
            shape = given.input_shape if by_input else ()
            terms.append(partial(_evaluated, model, shape))

        def total(instant: Fraction, later: np.ndarray) -> np.ndarray:
            return reduce(np.add, (term(instant, later) for term in terms))

        first = total(given.start, np.zeros(1))[0, 0]
        self.constant = Fraction(first)
        self._origin = origin = given.start - Fraction(first)
        seconds = float(given.length / given.rate)
        ends = total(origin, np.array([0, seconds]))
        if abs(rate := max((ends[1] - ends[0]) / seconds, key=abs)) >= FASTEST:
            raise ValueError(
                f"{given.name}: delay has a rate of {rate:.3g} s/s, as for that fraction of the "
                "speed of light. Check its unit."
            )
        top = max(map(abs, given.extent()))
        knots, values = _tabulated(
            lambda later: total(origin, later) - first, given, top
        )
        if spread := float(abs(values - values[:, :1]).max()):
            self.spread = spread
            self._table = knots, values
        if values[:, 0].any():
            self._spline = _spline(knots, values[:, 0])
        if np.ptp(values, axis=0).any():
            every = _spline(knots, values if spread else values[:, 0])
            self.rate, self.acceleration = (
                float(abs(every(knots, order)).max()) for order in (1, 2)
            )
        if station_clock and station_clock.phases.any():
            knots, turns = _tabulated(partial(station_clock.phase, origin), given, 1)
            self._phase = _spline(knots, turns[:, 0])

    def __bool__(self) -> bool:
        return bool(self.constant or self.spread or self._spline or self._phase)

    def __call__(self, instant: Fraction, later: np.ndarray) -> np.ndarray:
        """Return the whole delay in s, at ``later`` seconds after an instant."""
        return float(self.constant) + self.change(instant, later)

    @property
    def changes(self) -> bool:
        """Whether the delay of any input changes with time."""
        return bool(self.rate)

    def of_input(self, n: int) -> Self:
        """Return the delay of one input. It has the same `constant`."""
        return self._inputs[n] if self.spread else self

    @derived
    def _inputs(self) -> list[Self]:
        knots, values = self._table or ((), np.empty((0, 0)))
        return [
            self.changed(_spline=_spline(knots, column), _table=None, spread=0.0)
            for column in values.T
        ]

    def change(
        self, instant: Fraction, later: np.ndarray | float = 0.0, order: int = 0
    ) -> np.ndarray:
        """Return the delay less its `constant` in s, or its derivative of this ``order``.

        It is taken at ``later`` seconds after an instant.
        """
        if self._spline is None:
            return np.zeros(np.shape(later))
        return self._spline(float(instant - self._origin) + later, order)

    @property
    def has_phase(self) -> bool:
        """Whether a clock adds a `phase`."""
        return self._phase is not None

    def phase(self, instant: Fraction, later: np.ndarray) -> np.ndarray:
        """Return the turns by which all frequencies lag beyond the delay."""
        if self._phase is None:
            return np.zeros(np.shape(later))
        return self._phase(float(instant - self._origin) + later)


def _evaluated(
    model: DelayModel, shape: tuple[int, ...], origin: Fraction, seconds: np.ndarray
) -> np.ndarray:
    """Return the model's delays in s, so many seconds after an instant, ``(n, ninput or 1)``.

    ``shape`` is that of the inputs, if each may have its own.
    """
    times = clock.to_time(origin) + seconds * u.s
    if callable(model):
        try:
            found = model(times)
        except (TypeError, ValueError):  # It may take only one time.
            found = u.Quantity([_with_unit(model(time)) for time in times])
        values = np.asarray(_with_unit(found).value, float)
    else:
        found = model
        values = np.asarray(_with_unit(found).value, float)[None].repeat(len(times), 0)
    own = values.shape[1:]
    fits = len(own) == len(shape) and all(
        n in (1, m) for n, m in zip(own, shape, strict=True)
    )
    if own and not fits:
        raise ValueError(
            f"delay has shape {own} at one time. It must be one value"
            + f", or have every axis of the inputs' shape {shape}, though any may be 1"
            * bool(shape)
            + "."
        )
    if values.shape[:1] not in ((), seconds.shape) or not np.isfinite(values).all():
        raise ValueError(
            f"delay gave {found!r:.100} for {len(times)} times from {times[0].isot} to "
            f"{times[-1].isot}; it must give one finite delay for each."
        )
    _require_possible(abs(values).max())
    return np.broadcast_to(values, (len(times), *(shape if own else ()))).reshape(
        len(times), -1
    )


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


def _spline(knots: Any, values: np.ndarray) -> "CubicSpline":
    from scipy.interpolate import CubicSpline

    return CubicSpline(knots, values)


def _tabulated(
    change: Callable[[np.ndarray], np.ndarray], given: Description, turns: float
) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate ``change(seconds)``, halving intervals until a spline predicts their middles.

    ``turns`` is the phase of a unit of it. Returns the seconds, and the values ``(n, any)``.
    """
    knots = np.linspace(0, float(given.length / given.rate), INTERVALS[0] + 1)
    values = change(knots)
    while True:
        middles = (knots[1:] + knots[:-1]) / 2
        places = np.arange(1, len(knots))
        found = change(middles)
        error = abs(_spline(knots, values)(middles) - found).max()
        knots = np.insert(knots, places, middles)
        values = np.insert(values, places, found, axis=0)
        if error * turns < DELAY_TURNS or len(knots) > INTERVALS[1]:
            break
    if error * turns >= DELAY_TURNS:
        warnings.warn(
            f"{given.name}: delay is not smooth, and is followed only to {error:.2g} s. Work "
            "on each side of a jump apart, and take differences of Times before rounding them.",
            stacklevel=4,
        )
    return knots, values
