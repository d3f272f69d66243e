"""Finding each baseline's residual delay and rate, and reporting them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.time import Time, TimeDelta
from tqdm import tqdm

from ..formats import table
from ..formats.hdf5 import HDF5Encoder
from ..recording.chunk import Chunk
from ..recording.description import Description
from ..solvers.fringe import FringePeak, Search, noise_limit
from ..streams.correlate import Correlate
from ..support import clock
from .written import Written

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Long data are searched in stretches, to limit memory and time. A stretch has at most
#: this many means, and usually at most this many visibilities (64 MiB).
STRETCH_MEANS = 1024
STRETCH_VALUES = 1 << 23
#: A rate needs several means. To have this many, a stretch may grow to this many
#: visibilities (512 MiB).
MEANS_FOR_RATE = 16
LARGEST_STRETCH_VALUES = 1 << 26
#: The chance that noise passes for a fringe, in one pair and band. It sets ``noise_limit``.
FALSE_FRINGE_CHANCE = 1e-3
#: How much the variance of a sum of visibilities grows because neighbouring channels and
#: spectra share noise: the sum of their squared correlations, for the default window.
SHARED_NOISE_FACTOR = 1.107
#: The least share of a peak's height that the coarse search sees. Its grid is within a
#: quarter of the resolution in both delay and rate, and sinc(1/4)² is 0.81.
COARSE_PEAK_SHARE = 0.8
#: A delay is in doubt if another peak has this share of its amplitude. A clean fringe's
#: sidelobes have 0.22.
RIVAL_SHARE = 0.8
#: Delays within this many resolutions of a peak are its own slopes, which end at 1.
PEAK_HALF_WIDTH = 0.9
#: The most points that are kept for plots against delay and against frequency.
PLOTTED_DELAYS = 2048
PLOTTED_PHASES = 64


class Curves(NamedTuple):
    """A fringe's coherence against delay (s), and phase (rad) against frequency (Hz)."""

    delay: np.ndarray
    coherence: np.ndarray
    frequency: np.ndarray
    phase: np.ndarray


@dataclass(frozen=True)
class Fringe:
    """The strongest fringe of one pair of inputs, in one band."""

    #: The inputs, as in ``Correlate.pairs``, and their names.
    pair: tuple[int, int]
    name: str
    #: The centres of the band's first and last channels.
    band: u.Quantity
    #: Amplitude over the noise in its real part, and the most that noise alone gives.
    snr: float
    noise_limit: float
    #: Amplitude over the geometric mean of the two inputs' powers.
    coherence: float
    #: How much later the signal is in the second input, at the ``start_time`` of its station,
    #: and how fast that grows. From a single mean, the rate is zero.
    delay: u.Quantity
    rate: u.Quantity
    #: The middle of the stretch in which it was found, and the delay then.
    time: Time
    delay_then: u.Quantity
    #: Another delay that may be the true one at that time, if there is any.
    rival: u.Quantity | None
    # Decimal places with which to print the delay and the rate.
    _decimals: tuple[int, int] = field(repr=False)
    #: :meta private:
    curves: Curves = field(repr=False)

    @property
    def found(self) -> bool:
        """Whether the fringe is stronger than noise alone makes one."""
        return self.snr > self.noise_limit

    def table_row(self) -> list[str]:
        """Return the cells of this fringe's row in the table that `Fringes` prints.

        :meta private:
        """
        cells = [self.name, "{:.3f}-{:.3f}".format(*self.band.value), f"{self.snr:.1f}"]
        if not self.found:
            return [
                *cells,
                *"-----",
                f"no fringe: noise gives up to {self.noise_limit:.1f}",
            ]
        places, rate_places = self._decimals
        return [
            *cells,
            f"{self.coherence:#.3g}",
            f"{self.delay.value:+.{places}f}us",
            f"{self.rate.value:+.{rate_places}f}ns/s" if self.rate.value else "-",
            Time(self.time, precision=1).isot[11:],
            f"{self.delay_then.value:+.{places}f}us",
            ""
            if self.rival is None
            else f"in doubt: or {self.rival.value:+.{places}f}us",
        ]


class Fringes(list[Fringe]):
    """A `Fringe` for each pair of inputs and each band. It prints as a table."""

    def __init__(self, fringes: list[Fringe], searched: str) -> None:
        super().__init__(fringes)
        self._searched = searched

    def __str__(self) -> str:
        if not self:
            return "There is only one input, and so no fringe."
        head = "inputs,band (MHz),S/N,coherence,delay,rate,found at,delay then,"
        rows = [head.split(","), *(each.table_row() for each in self)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        advice = (
            "Add a delay and a rate to those of the second input's station to remove them."
            if any(each.found for each in self)
            else "For larger delays, use a larger factor; for larger rates, shorter means."
        )
        return "\n".join([*lines, self._searched, advice])

    def plot(self) -> "Figure":
        """Draw the strongest fringes: coherence against delay, and phase against frequency."""
        from .fringe_plot import draw

        return draw(self)


def find_fringes(
    visibilities: Correlate, written: Written | None = None, *, progress: bool = False
) -> Fringes:
    """Find the delay and the rate that are left between each pair of inputs.

    Pairs within a station are skipped, unless there is only one station. Bands that lie far
    apart are searched separately. Long data are searched in stretches, and the strongest
    fringe is given.

    Parameters
    ----------
    visibilities : Correlate
        Its position is neither used nor moved.
    written : optional
        What `write` returned when it wrote all these visibilities as HDF5 or UVH5. They are
        then read from that file, and not computed again.
    progress : bool
        Whether to show a bar, on a terminal, if the work takes long.

    Returns
    -------
    Fringes

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> feeds = ipfb.Correlate(ipfb.InversePFB('aro.vdif', 'chime'), 4, average=50)
    >>> [fringe] = ipfb.find_fringes(feeds)
    >>> fringe.pair, fringe.delay.unit, fringe.rate.unit
    ((0, 1), Unit("us"), Unit("ns / s"))
    """
    if not isinstance(visibilities, Correlate):
        raise TypeError(
            f"visibilities is a {type(visibilities).__name__}; it must be a Correlate."
        )
    given = visibilities.description
    array = visibilities.signal.array
    sky = given.require_sky("finding fringes")
    step = float(1 / given.rate)  # Seconds in a mean.
    width = given.averaged / step  # Hz in a channel.
    take = _visibility_reader(visibilities, written)
    size = given.ninput * given.width
    for_rate = min(LARGEST_STRETCH_VALUES // size, MEANS_FOR_RATE)
    longest = min(max(STRETCH_VALUES // size, for_rate, 1), STRETCH_MEANS)
    count = -(-given.length // longest)
    ends = [n * given.length // count for n in range(count + 1)]
    groups = array.station if array.stations[1:] else np.arange(len(array.station))
    crossed = np.flatnonzero(np.not_equal(*groups[array.pairs.T]))
    autos = np.flatnonzero(np.equal(*array.pairs.T))
    bands = list(_split_bands(sky, width, 0, len(sky)))
    best: dict[tuple[int, int], Fringe] = {}  # By band's first channel, and by pair.
    bar = tqdm(
        list(pairwise(ends)),
        "Finding fringes",
        disable=None if progress else True,
        delay=1,
        leave=False,
    )
    for first, last in bar if len(crossed) else ():
        values, lost, _ = take(first, last)
        middle = clock.to_time(given.instant(first) + (last - first) / given.rate / 2)
        for band in bands:
            search = Search(sky[band], width, last - first, step)
            for n in crossed.tolist():
                i, j = array.pairs[n]
                weights = 1 - lost[:, n, band]  # type: ignore[index]
                weighted, total = _coherences(
                    values[:, [n, *autos[[i, j]]], band], weights
                )
                noise = math.sqrt(
                    SHARED_NOISE_FACTOR * max(total, 1) / 2 / given.averaged
                )
                peak = search.coarse(weighted)
                known = best.get((band.start, n))
                if known and peak.height / noise <= COARSE_PEAK_SHARE * known.snr:
                    continue
                if peak.height:
                    peak = search.refined(weighted, peak)
                if known and peak.height / noise <= known.snr:
                    continue
                epoch = visibilities.stations[array.station[j]].start_time
                best[band.start, n] = Fringe(
                    pair=(int(i), int(j)),
                    name=" x ".join(_input_name(visibilities, each) for each in (i, j)),
                    snr=peak.height / noise,
                    noise_limit=noise_limit(count * search.cells, FALSE_FRINGE_CHANCE),
                    time=middle,
                    **_peak_fields(
                        search, weighted / max(total, 1), peak, noise, middle - epoch
                    ),
                )
    return Fringes([best[key] for key in sorted(best)], _describe_search(given, count))


def _describe_search(given: Description, count: int) -> str:
    """Return a sentence on the delays and rates that a search in ``count`` stretches covers."""
    plain = partial(np.format_float_positional, fractional=False, trim="-")
    step = float(1 / given.rate)
    top = given.require_sky("finding fringes")[-1]
    rates = f"rates within {plain(0.5e9 / top / step, 3)} ns/s"
    if given.length == count:
        rates = "no rates, which take several means"
    parts = f", in {count} stretches of {plain(given.length * step / count, 3)} s"
    delays = plain(0.5e6 * step / given.averaged, 4)
    return f"Searched delays within {delays} us, and {rates}{parts * (count > 1)}."


def _visibility_reader(
    stream: Correlate, written: Written | None
) -> Callable[[int, int], Chunk]:
    """Return a function that reads means ``first`` to ``last``, with their missing fractions.

    It reads the file that was ``written``, if there is one, and otherwise the stream.
    """

    def computed(first: int, last: int) -> Chunk:
        position = stream.tell()
        try:
            stream.seek(first)
            values = stream.read(last - first)
            stream.seek(first)
            return Chunk(values, 1 - stream.weights(last - first))
        finally:
            stream.seek(position)

    if written is None:
        return computed
    kind = table.encoders()[written.format][1]
    same = (written.start_time, written.sample_rate) == (
        stream.start_time,
        stream.sample_rate,
    )
    if (
        not issubclass(kind, HDF5Encoder)
        or not same
        or written.shape[0] % stream.shape[0]
    ):
        raise ValueError(
            f"{written.name}: it is not an HDF5 or UVH5 file of all these visibilities. Leave "
            "written out, to have them computed."
        )
    return partial(kind.read_back, written.absolute_path, stream.description)


def _split_bands(sky: np.ndarray, width: float, lo: int, hi: int) -> Iterator[slice]:
    """Split channels ``lo`` to ``hi`` at their widest gaps into bands two thirds full or more.

    An emptier band would have several peaks in delay of nearly one height. ``sky`` has the
    channels' rising frequencies, and ``width`` is that of one channel, both in Hz.
    """
    if 3 * (hi - lo) * width >= 2 * (sky[hi - 1] - sky[lo] + width):
        yield slice(lo, hi)
        return
    # Of equal gaps take the middle one, so that a comb does not recurse once for each tooth.
    gaps = np.rint(np.diff(sky[lo:hi]) / width)
    widest = np.flatnonzero(gaps == gaps.max())
    cut = lo + 1 + int(widest[len(widest) // 2])
    yield from _split_bands(sky, width, lo, cut)
    yield from _split_bands(sky, width, cut, hi)


def _coherences(products: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return coherences times their weights, and the weights' sum.

    ``products`` is ``(nmean, 3, nchan)``: the visibility of two inputs, and the power of each.
    ``weights`` is ``(nmean, nchan)``. Dividing by each mean's own powers keeps the noise the
    same in all channels, whatever the interference.
    """
    level = np.sqrt(products[:, 1].real) * np.sqrt(products[:, 2].real)
    scale = np.divide(weights, level, out=np.zeros_like(level), where=level > 0)
    return products[:, 0] * scale, float(weights.sum(where=level > 0, dtype=float))


def _input_name(stream: Correlate, number: int) -> str:
    """Return an input's station and, if that has several, its label or number there."""
    array = stream.signal.array
    station = array.station[number]
    given = array.stations[station]
    own = number - array.station.searchsorted(station)
    labels = [] if given.polarization is None else list(given.polarization)
    label = labels[own] if len(set(labels)) == given.ninput else own
    if not array.stations[1:]:
        return str(label)
    return array.names[station] + f":{label}" * (given.ninput > 1)


def _peak_fields(
    search: Search,
    values: np.ndarray,
    peak: FringePeak,
    noise: float,
    elapsed: TimeDelta,
) -> dict[str, Any]:
    """Return the fields of a `Fringe` that describe a peak, by name.

    Parameters
    ----------
    search : Search
        The search that found ``peak``.
    values : ndarray, shape (nmean, nchan)
        Coherences times weights that add up to one.
    peak : FringePeak
    noise : float
        The rms of the real part of noise, in the units of ``peak.height``.
    elapsed : TimeDelta
        From the start of the second input's station to the middle of the stretch.
    """
    spectrum = search.turned(values, peak.delay, peak.rate).sum(0)
    heights = search.profile(spectrum)
    window = 1 / search.width  # Delays that differ by this many seconds look alike.
    delays = (search.delays + peak.delay + window / 2) % window - window / 2
    coherence = heights[0]
    order = np.argsort(delays)
    beyond_peak = abs(search.delays) > PEAK_HALF_WIDTH * search.resolution[0]
    others = np.where(beyond_peak, heights, 0)
    rival = None
    if others.max() > RIVAL_SHARE * coherence:
        rival = delays[others.argmax()]
    elif abs(peak.delay) > window / 4:  # The true delay may be just outside the window.
        rival = peak.delay - math.copysign(window, peak.delay)
    # Print a tenth of the uncertainty, and a rate that carries the delay back to the start.
    delay_step, rate_step = search.resolution / 20 / max(peak.height / noise, 1)
    rate_step = min(rate_step, delay_step / max(abs(elapsed.sec), search.step))
    groups = np.arange(0, len(delays), -(-len(delays) // PLOTTED_DELAYS))
    firsts = np.arange(0, len(spectrum), -(-len(spectrum) // PLOTTED_PHASES))
    return {
        "band": search.sky[[0, -1]] / 1e6 * u.MHz,
        "coherence": float(coherence),
        "delay": 1e6 * (peak.delay - peak.rate * elapsed.sec) * u.us,
        "rate": 1e9 * peak.rate * u.ns / u.s,
        "delay_then": 1e6 * peak.delay * u.us,
        "rival": None if rival is None else 1e6 * rival * u.us,
        "_decimals": tuple(
            max(math.ceil(-math.log10(step)), 0)
            for step in (1e6 * delay_step, 1e9 * rate_step)
        ),
        "curves": Curves(
            delays[order][groups],
            np.maximum.reduceat(heights[order], groups),
            np.add.reduceat(search.sky, firsts) / np.diff(firsts, append=len(spectrum)),
            np.angle(np.add.reduceat(spectrum, firsts)),
        ),
    }
