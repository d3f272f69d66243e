"""Values that no filter bank can have given, such as a flipped bit makes of a float.

A bank spreads any signal over several spectra or several channels. A value that towers
over all of those is damage, and would spoil every sample that is solved with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support import clock
from .description import Description

#: The factor by which an absurd value exceeds those around it.
TOWERING = 1e3
#: From here on sums of squares overflow, so only a spectrum's median is asked.
HUGE = 1e15
#: A channel whose peak is within this factor of its mean size holds nothing that is `TOWERING`
#: times the values beside it. The mean is of every so many parts.
SOUND_PEAK, SAMPLING = 100, 37


class Absurd(NamedTuple):
    """One such value."""

    size: float
    spectrum: int

    def in_words(self, recorded: Description) -> str:
        when = clock.to_time(recorded.instant(self.spectrum)).isot
        return (
            f"spectrum {self.spectrum}, at {when}, holds a value of {self.size:.3g}, far beyond "
            "all around it. That is damage, so it and any like it are taken as missing."
        )


class Sound(NamedTuple):
    """A `.Decoder` whose channels are all `plainly_sound`, and so need no screening."""

    decode: Callable[..., None]

    def __call__(self, t: int, out: np.ndarray, which: slice = slice(None)) -> None:
        self.decode(t, out, which)


def plainly_sound(channel: np.ndarray) -> bool:
    """Say, quickly, whether it is plain that a long stretch of one channel has no absurd value."""
    parts = channel.view(np.float32).ravel()
    sizes = abs(parts[::SAMPLING])
    sizes = sizes[np.isfinite(sizes)]
    limit = SOUND_PEAK * sizes.mean(dtype=float) if len(sizes) else 0
    return not (np.fmax.reduce(parts) > limit or np.fmin.reduce(parts) < -limit)


def _adjacent(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the larger of each value's neighbours along an axis."""
    values, out = values.swapaxes(0, axis), np.zeros_like(values)
    beside = out.swapaxes(0, axis)
    beside[1:] = values[:-1]
    np.fmax(beside[:-1], values[1:], out=beside[:-1])
    return out


def may_be_absurd(spectra: np.ndarray) -> bool:
    """Say, quickly, whether `absurd_in` could find any among these spectra."""
    from ..kernels.peaks import finite_peaks

    peaks = np.empty(spectra.shape[:2], np.float32)
    finite_peaks(np.ascontiguousarray(spectra).view(np.int32), peaks.view(np.int32))
    beside = _adjacent(peaks, 0)
    lone = peaks / TOWERING > beside
    lone[1:-1] &= (
        beside[1:-1] > 0
    )  # The first and last have a neighbour that is not here.
    return bool(lone.any() or (peaks > HUGE).any())


def absurd_in(spectra: np.ndarray) -> np.ndarray:
    """Return the size of each absurd value of ``(n, ninput, nchan)``, and zero for others.

    The first and last spectrum serve only as neighbours, and are left out.
    """
    sizes = np.maximum(abs(spectra.real), abs(spectra.imag))
    sizes[~np.isfinite(sizes)] = 0
    in_time = _adjacent(sizes.max(2, keepdims=True), 0)
    lone = (in_time > 0) & (sizes / TOWERING > np.maximum(in_time, _adjacent(sizes, 2)))
    middle = np.quantile(sizes, 0.5, axis=2, keepdims=True, method="lower")
    huge = (sizes > HUGE) & (sizes / TOWERING > middle)
    return np.where(lone | huge, sizes, 0)[1:-1]
