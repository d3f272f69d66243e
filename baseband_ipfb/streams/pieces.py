"""Which samples the options ``start`` and ``duration`` choose, so that adjoining pieces join."""

import math
import operator
import warnings
from contextlib import suppress
from datetime import datetime
from fractions import Fraction
from numbers import Integral
from typing import NamedTuple, Self, TypeAlias

import astropy.units as u
import numpy as np
from astropy.time import Time, TimeDelta

from ..recording.description import Description
from ..support import clock

#: A count of samples, a duration, or a time.
Offset: TypeAlias = int | u.Quantity | Time | str | datetime | np.datetime64
#: The types of offset that are a time, and so are counted from nothing.
TIME_TYPES = (Time, str, datetime, np.datetime64)
#: It matters that an offset is not counted from the recording's start if that moves it by
#: over so many samples, which the usual window and a grid cannot, and by over this part of
#: the duration, which is less than is commonly left before a burst.
NOTABLE_SAMPLES = 3
NOTABLE_PART = 0.05
#: A stretch of fewer records than this is taken for a cut-out, which keeps its own ends.
LEAST_PIECE = 8


class TimePiece(NamedTuple):
    """The instants between which part of a stream was asked for.

    A job that is cut into pieces by time should give the records of the whole job, each once.
    A record is whatever the output cannot divide: a mean, a frame, a row or a block.
    """

    begin: Fraction
    end: Fraction

    @classmethod
    def asked(
        cls, given: Description, start: Offset, duration: Offset | None
    ) -> Self | None:
        """Return the piece; None for the whole stream, or for samples that were counted."""
        first = exact_samples(given, start, "start")
        counted = isinstance(duration, Integral) or (
            isinstance(start, Integral) and start
        )
        if counted or (not first and duration is None):
            return None
        last = Fraction(given.length)
        if duration is not None:
            last = first + exact_samples(given, duration, "duration")
        return cls(given.instant(first), given.instant(last))

    def records(
        self, whole: Description, size: int, later: bool = False
    ) -> tuple[int, int] | None:
        """Move the ends to the boundaries between the records of the whole job.

        Parameters
        ----------
        whole : Description
            Of the samples that the whole job gives.
        size : int
            Samples in a record.
        later : bool
            Whether an end goes to the next boundary, and not to the nearest.

        Returns
        -------
        first, last : int
            Samples of ``whole``; or None if the piece is too short to be moved.
        """
        count = whole.length // size
        places = [(instant - whole.start) * whole.rate / size for instant in self]
        # A time that is meant for an edge, or for half way, must go one way as start and end.
        slack = min(max(float(clock.EDGE_ROUNDING * whole.rate / size), 1e-6), 0.25)
        shift = Fraction(1 - slack if later else 0.5 + slack)
        first, last = (min(max(math.floor(x + shift), 0), count) for x in places)
        final = last == count >= LEAST_PIECE
        long = places[1] - places[0] >= LEAST_PIECE
        return (first * size, last * size) if first < last and (long or final) else None


def span(
    description: Description, start: Offset, duration: Offset | None
) -> tuple[int, int]:
    """Return the samples that the options ``start`` and ``duration`` choose."""
    first = round(exact_samples(description, start, "start"))
    last = length = description.length
    if duration is not None:
        last = first + round(exact_samples(description, duration, "duration"))
    if not 0 <= first < last <= length:
        begin, end, whole = (
            f"{float(n / description.rate):.9g}" for n in (first, last, length)
        )
        asked = f"from {begin} s on" if duration is None else f"{begin} to {end} s"
        shorter = (
            " New channels are shorter than their recording, by a window's length."
        )
        raise ValueError(
            f"{description.name}: start and duration choose {asked}, from sample {first}. It "
            f"has 0 to {length}: {whole} s from {clock.to_time(description.start).isot}."
            + shorter
            * description.channelized
        )
    return first, last


def check_offset(
    description: Description,
    recorded: Fraction,
    start: Offset,
    duration: Offset | None,
    average: int = 1,
) -> None:
    """Warn if ``start`` is a duration, and would mean much else if counted from ``recorded``.

    Search programs count from the recording's start, and new channels begin at another time.
    ``average`` is the number of samples that the user takes as one.
    """
    if not isinstance(start, u.Quantity | TimeDelta):
        return
    offset = clock.seconds(start, "start")
    shift = description.start - recorded
    length = 0 if duration is None else exact_samples(description, duration, "duration")
    notable = max(NOTABLE_SAMPLES * average, NOTABLE_PART * length)
    if 0 < offset < clock.LONGEST_SHIFT and abs(shift) * description.rate > notable:
        warnings.warn(
            f"{description.name}: start is counted from the first new spectrum, which is "
            f"{abs(float(shift)):.6g} s {'after' if shift > 0 else 'before'} the recording's "
            f"start. To begin {float(offset):.9g} s into the recording, pass "
            f"start={clock.to_time(recorded + offset).isot!r}.",
            stacklevel=3,
        )


def exact_samples(description: Description, value: Offset, name: str) -> Fraction:
    """Convert a count, a duration, or a time since the start, to samples."""
    if isinstance(value, TIME_TYPES):
        instant = clock.from_time(value, name=name)
        return (instant - description.start) * description.rate
    with suppress(TypeError):
        return Fraction(operator.index(value))
    if not hasattr(value, "to_value"):  # A Quantity, or a TimeDelta.
        raise TypeError(
            f"{name} is {value!r}; it must be a whole number of samples, a "
            "duration with units, or a time: a Time, or text with a date or an MJD."
        )
    return clock.seconds(value, name) * description.rate
