"""Files of large frames that each begin with a text header."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from .. import clock
from .base import FormatError, Recording

__all__ = ["Cards", "FrameFile"]


class Cards(dict):
    """The cards of a header, as text, with conversions that explain their failures."""

    name = ""

    def number(self, key: str, default: Any = None) -> float:
        """Return a card as a finite number, quoted or not."""
        try:
            value = float(self.get(key, default))
            if abs(value) < 1e30:
                return value
        except (TypeError, ValueError):
            pass
        found = f"is {self[key]!r}" if key in self else "is missing"
        raise FormatError(
            f"{self.name}: header card {key} {found}; it must be a number."
        )

    def whole(self, key: str, default: int | None = None, least: int = 0) -> int:
        """Return a card as an integer."""
        value, text = self.number(key, default), self.get(key, "")
        if value % 1 or not least <= value < 2**62:
            raise FormatError(
                f"{self.name}: header card {key} is {text!r}; it must be a whole "
                f"number, {least} or more."
            )
        return int(text) if text.isdecimal() else int(value)


class FrameFile(Recording):
    """Base of the readers that list their frames when opened."""

    #: For each frame, its first spectrum, and the position of its payload in bytes.
    firsts: np.ndarray
    positions: np.ndarray
    per_frame: int

    def _index(self, firsts: list[int], positions: list[int], rest: int) -> None:
        """Keep the frames' places, and report ``rest`` bytes that follow the last."""
        stride = self.per_frame - self.overlap
        for before, first, position in zip(
            firsts, firsts[1:], positions[1:], strict=False
        ):
            if first - before < stride or (first - before) % stride:
                raise self._error(
                    f"the frame before byte {position} starts {first - before} spectra "
                    f"after the last; that should be a multiple of {stride}."
                )
        self.length = firsts[-1] + self.per_frame - firsts[0]
        self._check_span(len(firsts) * self.per_frame)
        self.firsts = np.array([first - firsts[0] for first in firsts])
        self.positions = np.array(positions)
        if not abs(self.start) < 6e9:
            raise self._error("its header puts it more than a century from now.")
        if (
            len(firsts) == 1
            and rest > self.per_frame * self.ninput * self.nchan * self.bps // 4
        ):
            raise self._error(
                f"{rest} bytes follow its first frame, with no second header where the "
                "first implies. One of the two is damaged."
            )
        if rest:
            self._warn(f"left out the last {rest} bytes, which are not a whole frame.")

    def _spans(self, start: int, stop: int) -> Iterator[tuple[int, int, int, slice]]:
        """Yield frame number, range of spectra in it, and rows counted from ``start``."""
        lo = np.searchsorted(self.firsts, start - self.per_frame, "right")
        for frame in range(lo, np.searchsorted(self.firsts, stop)):
            first = int(self.firsts[frame])
            a, b = max(start, first), min(stop, first + self.per_frame)
            yield frame, a - first, b - first, slice(a - start, b - start)

    def _tune(
        self, interval: float, centre: float | None, width: float | None
    ) -> Fraction:
        """Set the frequencies from the band's centre and signed width, in MHz.

        Returns the rate, which the width often gives to more digits than does the
        sampling interval, in seconds.
        """
        if not 1e-12 < interval < 1e3:
            raise self._error(f"its header gives a sampling interval of {interval} s.")
        if not width:
            return clock.exact(1 / interval)
        self.sideband = 1 if width > 0 else -1
        spacing = abs(width) * 1e6 / self.nchan
        if centre is not None:
            place = np.arange(self.nchan) - (self.nchan - 1) / 2
            self.frequency = centre * 1e6 + self.sideband * spacing * place
        if not math.isclose(spacing * interval, 1, rel_tol=1e-5):
            return clock.exact(1 / interval)
        rates = clock.exact(spacing), clock.exact(1 / interval)
        return min(rates, key=lambda rate: rate.denominator)
