"""How much later a source's signal reaches each antenna than the first."""

import warnings
from fractions import Fraction

import astropy.units as u
import numpy as np

from ..recording.antennas import local_axes
from ..recording.description import Description
from ..recording.position import Position
from ..recording.targets import LIGHT_SPEED, Target
from ..support import clock
from ..support.values import Value

#: The Earth's angular velocity in the ITRS, in rad/s.
SPIN = np.array([0, 0, 7.292115146706979e-5])
#: Seconds between looks at whether a source is up, which no satellite's pass can hide in,
#: and the most looks, for speed only.
LOOK_SECONDS = 60
MOST_LOOKS = 1024
#: The sine of the lowest elevation that counts as up: refraction and hills allow about −2°.
HORIZON = -0.035


class Geometry(Value):
    """The delays of ``target`` at some ``sites``, against its arrival at the site ``first``.

    Sites are geocentric metres, ``(ninput, 3)`` and ``(3,)``. The wavefront is a sphere, and each
    site moves on while it waits. The atmosphere, tides and gravity's delay are left out.
    """

    def __init__(self, target: Target, first: np.ndarray, sites: np.ndarray) -> None:
        self.target = target
        self.first = first
        self.sites = sites

    def __call__(self, instant: Fraction, later: np.ndarray) -> np.ndarray:
        """Return the delays in s at ``later`` seconds after an instant, ``(n, ninput)``."""
        if (self.sites == self.first).all():
            return np.zeros((len(later), 1))
        times = clock.to_time(instant) + later * u.s
        source = (self.target.place(times, self.first) - self.first)[:, None]
        distance = np.linalg.norm(source, axis=2)
        velocity = np.cross(SPIN, self.sites)
        delay = np.zeros((len(later), len(self.sites)))
        for _ in range(3):  # Each round gains a factor of v/c, 1.5e-6.
            baseline = self.sites - self.first + velocity * delay[..., None]
            # The difference of two distances, in a form that loses nothing if they are vast.
            squares = (baseline * (baseline - 2 * source)).sum(2)
            both = np.linalg.norm(source - baseline, axis=2) + distance
            delay = squares / both / LIGHT_SPEED
        return delay

    def position(self, given: Description) -> Position:
        """Return the target's coordinates at the middle of these samples."""
        middle = clock.to_time((given.start + given.stop) / 2).reshape(1)
        return self.target.seen_from(middle, self.first)[0]

    def warn_if_down(self, given: Description) -> None:
        """Warn if the target is below the first site's horizon throughout these samples."""
        seconds = float(given.stop - given.start)
        later = np.linspace(
            0, seconds, min(int(seconds / LOOK_SECONDS) + 2, MOST_LOOKS)
        )
        times = clock.to_time(given.start) + later * u.s
        towards = self.target.place(times, self.first) - self.first
        highest = (
            towards @ local_axes(self.first)[2] / np.linalg.norm(towards, axis=1)
        ).max()
        if highest < HORIZON:
            warnings.warn(
                f"{given.name}: the source that is tracked stays at least "
                f"{-np.degrees(np.arcsin(highest)):.0f}° below the horizon. Check track, and "
                "the times and positions of the data.",
                stacklevel=4,
            )
