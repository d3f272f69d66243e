"""The summary of a file that `write` returns."""

from dataclasses import dataclass, field
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.time import Time

from ..formats.vdif.difx import ThreadLayout

#: Seconds by which a start must move for the summary to say so. Less is rounding of times.
NOTABLE_MOVE_SECONDS = 1e-10


@dataclass(frozen=True)
class Written:
    """What `write` put in a file."""

    name: str
    format: str
    #: The shape of the data, with time first. For VDIF the second axis is the thread.
    shape: tuple[int, ...]
    start_time: Time
    sample_rate: u.Quantity
    #: Time left out at the start and at the end, to fit the format's frames.
    trimmed: u.Quantity
    #: Factors applied before rounding, if any. Rows of PSRFITS have their own.
    scale: np.ndarray | None
    #: Share of values that were clipped.
    clipped: float
    #: Share of the recorded data under the file that is missing, or was excised.
    missing: float
    #: For VDIF, the low and high edge of each band.
    bands: u.Quantity | None
    #: For ``.fil`` and PSRFITS, the number of spectra in which a burst, and not just a peak
    #: of the noise, was clipped.
    saturated: int = 0
    # Seconds by which the start was moved to the grid of samples.
    _moved: float = field(default=0.0, repr=False)
    _loss_in_words: str = field(default="missing", repr=False)
    _layout: ThreadLayout | None = field(default=None, repr=False)
    _path: Path = field(default=Path(), repr=False)

    @property
    def absolute_path(self) -> Path:
        """Where the file is, even if the working folder has changed since.

        :meta private:
        """
        return self._path

    @property
    def difx_format(self) -> str | None:
        """For VDIF, DiFX's ``format``, such as ``'INTERLACEDVDIF/0:1/5032/2'``."""
        return None if self._layout is None else self._layout.difx_format

    @property
    def vex(self) -> str | None:
        """For VDIF, the station's definitions for a VEX file; see :doc:`/vlbi`.

        It raises `ValueError` without sky frequencies, or for more than two inputs.
        """
        return None if self._layout is None else self._layout.vex()

    @property
    def v2d(self) -> str | None:
        """For VDIF, the station's ``ANTENNA`` block for a v2d file."""
        return None if self._layout is None else self._layout.v2d(self._path)

    def __str__(self) -> str:
        head, tail = self.trimmed.to_value(u.us).round(6)  # Less is rounding.
        saturated = f" ({self.saturated} spectra saturate)" if self.saturated else ""
        summary = (
            f"{self.name}: {self.format}, shape {self.shape}, {self.sample_rate:.12g} from "
            f"{self.start_time.isot}; trimmed {head:.6g} + {tail:.6g} us, "
            f"{self.clipped:.3%} clipped{saturated}, {self.missing:.3%} {self._loss_in_words}"
        )
        if abs(self._moved) > NOTABLE_MOVE_SECONDS:
            summary += (
                f"\n  The start was moved by {1e6 * self._moved:+.6g} us, to the grid."
            )
        return summary if self._layout is None else f"{summary}\n  {self._layout}"
