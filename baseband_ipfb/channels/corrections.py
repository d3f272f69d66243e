"""What is undone between the sky and new channels."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..recording.description import Description
from ..signals.delay import Delay

#: Delay in s at 1 Hz for a DM of 1 pc/cm³, by the convention of pulsar programs.
DISPERSION = 1e12 / 2.41e-4
#: Angle in radians at 1 Hz for an RM of 1 rad/m².
ROTATION = 299792458.0**2


class Corrections(NamedTuple):
    """What `~baseband_ipfb.Rechannelize` is asked to undo. It is true if there is anything."""

    delay: Delay
    #: In pc/cm³, Hz and rad/m². Without a reference, each channel's centre is its own.
    dm: float = 0.0
    reference: float | None = None
    rm: float = 0.0
    #: An instant at which a spectrum is stamped, and to which phases are referred.
    grid: Fraction | None = None
    #: Whether to keep the times whose sweep was recorded in only some channels.
    partial_sweep: bool = False

    def __bool__(self) -> bool:
        return bool(self.dm or self.rm or self.moved)

    @property
    def moved(self) -> bool:
        """Whether spectra are taken at other times than their own."""
        return self.grid is not None or bool(self.delay)

    @property
    def swept(self) -> bool:
        """Whether the delays between channels are removed."""
        return bool(self.dm) and self.reference is not None

    def arrival(self, sky: np.ndarray, centres: np.ndarray | float) -> np.ndarray:
        """Return the seconds by which sky frequencies, in Hz, arrive after the reference.

        Without a reference frequency, the ``centres`` of their channels serve.
        """
        about = centres if self.reference is None else self.reference
        return DISPERSION * self.dm * (sky**-2.0 - about**-2.0)

    def splitting(self, sky: np.ndarray) -> np.ndarray:
        """Return the seconds by which Faraday rotation moves each hand at these frequencies."""
        return abs(self.rm) * ROTATION / (np.pi * sky**3)


def feed_rotation(given: Description) -> tuple[float, float]:
    """Return how two feeds respond when the field is turned back, from east to north.

    For a small angle χ, the first gains ``χ·(p·second + iq·first)`` and the second loses
    ``χ·(p·first + iq·second)``. The result is p and q.
    """
    if given.ninput != 2 or set(given.feeds) not in ({"X", "Y"}, {"L", "R"}):
        labels = (
            "no labels" if given.polarization is None else given.polarization.tolist()
        )
        raise ValueError(
            f"{given.name}: rm needs two labelled feeds, and it has {given.ninput} inputs with "
            f"{labels}. Open two, with polarization=['X', 'Y'] or ['L', 'R']."
        )
    return (
        (given.hand, 0) if given.basis == "linear" else (0, given.hand * given.sideband)
    )
