"""Which stretch of a stream shows a burst, and in what bins."""

import warnings
from typing import NamedTuple

import astropy.units as u
import numpy as np

from ..channels.corrections import Corrections
from ..streams.pieces import Offset, check_offset, span
from ..streams.rechannelize import Rechannelize
from ..support import clock
from .boxcars import SIGNIFICANT
from .waterfall import Peak, Waterfall

#: Values of a stream that are searched by default: 0.69 s of CHIME's two feeds.
SEARCHED = 1 << 29
#: Values of each product that are held, and the fewest and the most times that they are for.
HELD, TIMES = 1 << 22, (1 << 9, 1 << 14)
#: A picture spans so many of its burst's widths, in about so many bins of time.
WIDTHS, COLUMNS = 6, (64, 512)
#: The fewest and the most bins of frequency.
ROWS = 16, 256


class Frame(NamedTuple):
    """What is drawn: the burst or else the best peak, its surroundings, and how many rows."""

    stream: Rechannelize
    peak: Peak
    shown: Waterfall
    #: The means that the peak is made of.
    on: Waterfall
    rows: int


def framed(
    stream: Rechannelize,
    start: Offset = 0,
    duration: Offset | None = None,
    average: int | u.Quantity | None = None,
    products: str | None = None,
) -> Frame:
    """Find the brightest burst, and read it as finely as its S/N deserves."""
    _require_drawable(stream)
    given = stream.description
    if products is None:
        products = "IQUV" if given.ninput == 2 and given.basis else "I"
    average = None if average is None else clock.spectra_in(average, given.rate)
    check_offset(given, stream.ih.description.start, start, duration, average or 1)
    most = int(np.clip(HELD // given.width, *TIMES))
    lo, hi = first, last = _searched(stream, start, duration)

    def read(size: int | None) -> Waterfall:
        size = size or _power_of_two(3 * (hi - lo) / most)
        if not 0 < (hi - lo) // size <= most:
            raise ValueError(
                f"{stream.name}: average is {size}, but to draw {hi - lo} spectra it must be "
                f"from {-(-(hi - lo) // most)} to {hi - lo}. Change it, or the duration."
            )
        begin, end = _with_margins(lo, hi, size)
        begin += max(-(begin // size), 0) * size
        return Waterfall.read(stream, begin, min(end, given.length), size, products)

    if duration is None:
        size = _power_of_two((last - first) / most)
        power = Waterfall.read(stream, first, last, size, products)
    else:
        power = read(average)
    peak = power.normalised().brightest(first, last)
    while True:  # A burst that is narrower than the means is read again.
        if duration is None and peak.snr >= SIGNIFICANT:
            lo, hi = _around(peak, average or _size(peak), most // 3)
            lo, hi = max(lo, first), min(hi, last)
        size = average or _size(peak, hi - lo)
        if size % power.average == 0:
            break
        if not average and _power_of_two(3 * (hi - lo) / most) >= power.average:
            break
        power = read(average)
        peak = power.normalised().brightest(lo, hi)

    data = power.between(*_with_margins(lo, hi, size)).normalised()
    shown = data.between(lo, hi).binned(max(size // data.average, 1))
    if not shown.weights.any():
        raise ValueError(
            f"{stream.name}: all the data from spectrum {lo} to {hi} are missing. Choose "
            "another start or duration."
        )
    for concern in stream.signal.concerns(stream.runner, bool(stream.verify)).values():
        warnings.warn(concern, stacklevel=3)
    peak = data.brightest(lo, hi)
    # A pixel of the burst should be worth about 1σ.
    across = max((peak.last - peak.first) / shown.average, 1)
    rows = int(np.clip(peak.snr**2 / across, *ROWS))
    return Frame(stream, peak, shown, data.between(peak.first, peak.last), rows)


def corrections_of(stream: Rechannelize) -> Corrections:
    """Return what a stream undoes."""
    return stream.signal.plan.corrections


def _searched(
    stream: Rechannelize, start: Offset, duration: Offset | None
) -> tuple[int, int]:
    given = stream.description
    first, last = span(given, start, duration)
    most = SEARCHED // (given.ninput * given.width)
    if duration is not None or last - first <= most:
        return first, last
    warnings.warn(
        f"{stream.name}: only {float(most / given.rate):.3g} s are searched for a burst. "
        "Give a start just before it, or a duration.",
        stacklevel=4,
    )
    return first, first + most


def _with_margins(first: int, last: int, size: int) -> tuple[int, int]:
    """Add as much again on either side, in whole bins, in which to measure the noise."""
    margin = max((last - first) // size, COLUMNS[0]) * size
    return first - margin, last + margin


def _require_drawable(stream: Rechannelize) -> None:
    if not isinstance(stream, Rechannelize):
        raise TypeError(
            f"stream is a {type(stream).__name__}; it must be a Rechannelize, such as "
            "Rechannelize(stream, 1, dm=500, reference_frequency=800 * u.MHz)."
        )
    stream.require_open()
    if stream.dm and not corrections_of(stream).swept:
        raise ValueError(
            f"{stream.name}: it has a dm, but the delays between its channels remain. Give "
            "Rechannelize a reference_frequency too."
        )
    if stream.shape[-1] > (most := 4 * HELD // TIMES[0]):
        raise ValueError(
            f"{stream.name}: it has {stream.shape[-1]} channels, and a burst is drawn from "
            f"{most} at most. Use fewer, or a narrower band."
        )


def _power_of_two(least: float) -> int:
    return 1 << max(int(np.ceil(np.log2(least))), 0)


def _size(peak: Peak, length: int | None = None) -> int:
    """Return the spectra in a bin: enough for about 6σ, if ``length`` of them then fit."""
    size = (peak.last - peak.first) / np.clip((peak.snr / 6) ** 2, 4, 48)
    if length:
        size = size if peak.snr >= SIGNIFICANT else length / 256
        size = np.clip(size, length / COLUMNS[1], length / COLUMNS[0])
    return _power_of_two(size)


def _around(peak: Peak, size: int, most: int) -> tuple[int, int]:
    """Return the spectra to draw in bins of ``size``, of which there may be ``most``."""
    count = np.clip(WIDTHS * (peak.last - peak.first) // size, COLUMNS[0], most)
    first = (peak.first + peak.last) // 2 - int(count) // 2 * size
    return first, first + int(count) * size
