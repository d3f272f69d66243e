"""Which stretch of a stream shows a burst, and in what bins."""

import math
import warnings
from typing import NamedTuple

import astropy.units as u
import numpy as np

from ..recording.description import Description
from ..streams.pieces import Offset, check_offset, span
from ..support import clock
from ..support.arguments import non_negative
from .boxcars import SIGNIFICANT
from .dm_search import Fit, best_dm
from .sources import Source
from .waterfall import BurstPeak, Waterfall

#: Values of a stream that are searched by default: 0.69 s of CHIME's two feeds.
SEARCHED = 1 << 29
#: Values of each product that are held, and the fewest and the most times that they are for.
HELD, TIMES = 1 << 22, (1 << 9, 1 << 14)
#: A picture spans so many of its burst's widths, in about so many bins of time.
WIDTHS, COLUMNS = 6, (64, 512)
#: The fewest and the most bins of frequency.
ROWS = 16, 256
#: At its best DM, a burst is read again for so many widths on either side. That holds the
#: picture of a faint one, and the margins in which the noise is measured.
NEAR_WIDTHS = 32


class Frame(NamedTuple):
    """What is drawn: the burst or else the best peak, its surroundings, and how many rows."""

    source: Source
    peak: BurstPeak
    shown: Waterfall
    #: The means that the peak is made of.
    on: Waterfall
    rows: int
    #: The error of the source's DM, if that was fitted to a burst.
    dm_error: float | None = None


def framed(
    source: Source,
    start: Offset = 0,
    duration: Offset | None = None,
    average: int | u.Quantity | None = None,
    products: str | None = None,
    dm_range: float | None = None,
) -> Frame:
    """Find the brightest burst, and read it as finely as its S/N deserves.

    The options are those of `~baseband_ipfb.plots.burst`.
    """
    given = source.description
    if given.width > (most := 4 * HELD // TIMES[0]):
        raise ValueError(
            f"{given.name}: it has {given.width} channels, and a burst is drawn from "
            f"{most} at most. Use fewer, or a narrower band."
        )
    products = products or source.products
    average = None if average is None else clock.spectra_in(average, given.rate)
    check_offset(given, source.began, start, duration, average or 1)
    first, last = _searched(given, start, duration)
    fixed = duration is not None
    fit = None
    if dm_range is not None and (reach := non_negative("dm_range", dm_range)):
        fit = _fit(source, first, last, reach, fixed)
    if fit is None:
        return _frame(source, first, last, fixed, average, products)
    if not fixed:
        margin = max(NEAR_WIDTHS * (fit.peak.last - fit.peak.first), 2 * COLUMNS[0])
        first = max(first, fit.peak.first - margin)
        last = min(last, fit.peak.last + margin)
    best = source.at(round(source.dm + fit.excess, decimals_for(fit.error)))
    shift = round((source.start_at_top() - best.start_at_top()) * given.rate)
    first, last = np.clip([first + shift, last + shift], 0, best.description.length)
    frame = _frame(best, int(first), int(last), fixed, average, products)
    return frame._replace(dm_error=fit.error if frame.peak.snr >= SIGNIFICANT else None)


def decimals_for(error: float) -> int:
    """Return the decimal places that give an error two digits."""
    return max(1 - math.floor(math.log10(error)), 0)


def _fit(
    source: Source, first: int, last: int, reach: float, fixed: bool
) -> Fit | None:
    """Seek a burst between these spectra, at DMs within ``reach`` of the source's."""
    given = source.description
    lags = source.lags()
    sweep = math.ceil(reach * lags.max())
    if not sweep:
        raise ValueError(
            f"{given.name}: dm_range needs several channels to move, and it has one."
        )
    if sweep > given.length:
        raise ValueError(
            f"{given.name}: dm_range is {reach:g}, whose sweep takes "
            f"{float(sweep / given.rate):.3g} s, but the channels last only "
            f"{float(given.length / given.rate):.3g} s. Give a smaller one."
        )
    begin, end = _with_margins(first, last, 1) if fixed else (first, last)
    begin = max(begin - sweep, 0)
    end = min(end + sweep, given.length)
    size = _power_of_two((end - begin) / _most_times(given))
    # A stretch that is shorter than a mean would hold the start of none.
    first -= (first - begin) % size
    fit = best_dm(source.read(begin, end, size, "I"), lags, reach, first, last)
    if fit and abs(fit.excess) + fit.error > reach:
        warnings.warn(
            f"{given.name}: the best DM is within its error of an end of those tried, and "
            "the true one may lie beyond. Give a larger dm_range.",
            stacklevel=4,
        )
    return fit


def _frame(
    source: Source,
    first: int,
    last: int,
    fixed: bool,
    average: int | None,
    products: str,
) -> Frame:
    """Frame the brightest burst between these spectra or, if ``fixed``, all of them."""
    given = source.description
    most = _most_times(given)
    lo, hi = first, last

    def read(size: int | None) -> Waterfall:
        size = size or _power_of_two(3 * (hi - lo) / most)
        if not 0 < (hi - lo) // size <= most:
            raise ValueError(
                f"{given.name}: average is {size}, but to draw {hi - lo} spectra it must be "
                f"from {-(-(hi - lo) // most)} to {hi - lo}. Change it, or the duration."
            )
        begin, end = _with_margins(lo, hi, size)
        begin += max(-(begin // size), 0) * size
        return source.read(begin, min(end, given.length), size, products)

    if not fixed:
        size = _power_of_two((last - first) / most)
        power = source.read(first, last, size, products)
    else:
        power = read(average)
    peak = power.normalised().brightest(first, last)
    while True:  # A burst that is narrower than the means is read again.
        if not fixed and peak.snr >= SIGNIFICANT:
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
            f"{given.name}: all the data from spectrum {lo} to {hi} are missing. Choose "
            "another start or duration."
        )
    for concern in source.concerns():
        warnings.warn(concern, stacklevel=4)
    peak = data.brightest(lo, hi)
    # A pixel of the burst should be worth about 1σ.
    across = max((peak.last - peak.first) / shown.average, 1)
    rows = int(np.clip(peak.snr**2 / across, *ROWS))
    return Frame(source, peak, shown, data.between(peak.first, peak.last), rows)


def _most_times(given: Description) -> int:
    """Return the most means that a waterfall of these channels may have."""
    return int(np.clip(HELD // given.width, *TIMES))


def _searched(
    given: Description, start: Offset, duration: Offset | None
) -> tuple[int, int]:
    first, last = span(given, start, duration)
    most = SEARCHED // (given.ninput * given.width)
    if duration is not None or last - first <= most:
        return first, last
    warnings.warn(
        f"{given.name}: only {float(most / given.rate):.3g} s are searched for a burst. "
        "Give a start just before it, or a duration.",
        stacklevel=4,
    )
    return first, first + most


def _with_margins(first: int, last: int, size: int) -> tuple[int, int]:
    """Add as much again on either side, in whole bins, in which to measure the noise."""
    margin = max((last - first) // size, COLUMNS[0]) * size
    return first - margin, last + margin


def _power_of_two(least: float) -> int:
    return 1 << max(int(np.ceil(np.log2(least))), 0)


def _size(peak: BurstPeak, length: int | None = None) -> int:
    """Return the spectra in a bin: enough for about 6σ, if ``length`` of them then fit."""
    size = (peak.last - peak.first) / np.clip((peak.snr / 6) ** 2, 4, 48)
    if length:
        size = size if peak.snr >= SIGNIFICANT else length / 256
        size = np.clip(size, length / COLUMNS[1], length / COLUMNS[0])
    return _power_of_two(size)


def _around(peak: BurstPeak, size: int, most: int) -> tuple[int, int]:
    """Return the spectra to draw in bins of ``size``, of which there may be ``most``."""
    count = np.clip(WIDTHS * (peak.last - peak.first) // size, COLUMNS[0], most)
    first = (peak.first + peak.last) // 2 - int(count) // 2 * size
    return first, first + int(count) * size
