"""Attributes of streams that need care: options fixed at opening, and the frame length."""

import math
import warnings
from typing import Any, Generic, TypeVar

import numpy as np

from ..recording.description import Description

T = TypeVar("T")
#: Bytes in a frame for baseband-tasks, which spends about 1 ms on each, whatever its size:
#: the fewest that make this small, the best, and the most that memory should be asked for.
LEAST_FRAME, BEST_FRAME, MOST_FRAME = 1 << 19, 1 << 24, 1 << 28
#: So many frames cost baseband-tasks only a second in all, however small they are.
FEW_FRAMES = 1 << 10


class OpeningOption(Generic[T]):
    """An attribute that shows an option which cannot change once the stream is open.

    Setting it again warns and keeps the value, so that it never misdescribes the samples.
    """

    def __init__(self, default: T | None = None) -> None:
        self.default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, stream: Any, owner: type | None = None) -> T:
        if stream is None:
            return self  # type: ignore[return-value]
        return vars(stream).get(self.name, self.default)

    def __set__(self, stream: Any, value: T) -> None:
        if self.name not in vars(stream):
            vars(stream)[self.name] = value
            return
        warnings.warn(
            f"{stream.name}: {self.name} cannot change once the stream is open, and stays "
            f"{vars(stream)[self.name]!r}. Open another stream with the new value.",
            stacklevel=2,
        )


def frame_length(given: Description) -> int:
    """Return a number of samples for baseband-tasks to read at a time.

    Its tasks drop a last frame that is not whole, so this is a divisor of the length. If no
    divisor is of a good size, it leaves out as little as can be, and warns of that.
    It is at most half the length, since tasks that pad their frames round them up.
    """
    count = given.length
    size = given.sample_bytes
    least, best, most = (-(-n // size) for n in (LEAST_FRAME, BEST_FRAME, MOST_FRAME))
    small = np.arange(1, math.isqrt(count) + 1)
    small = small[count % small == 0]
    divisors = np.append(small, count // small)
    divisors = divisors[divisors <= max(min(count // 2, most), 1)]
    good = divisors[divisors >= min(least, count / FEW_FRAMES)]
    if len(good):
        return int(good[abs(np.log(good / best)).argmin()])
    lengths = np.arange(min(best, count // 2), min(least, count // 4) - 1, -1)
    chosen = int(lengths[(count % lengths).argmin()])
    warnings.warn(
        f"{given.name}: no good samples_per_frame divides its {given.length} samples, so "
        f"baseband-tasks may leave out the last {count % chosen}. To keep them, at a "
        f"cost in speed, set samples_per_frame = {divisors.max()}.",
        stacklevel=3,
    )
    return chosen
