"""Finding stations' clocks from a source whose place is known."""

import math
import warnings
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import combinations
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from tqdm import tqdm

from ..recording.antennas import Positions
from ..recording.description import Description
from ..recording.targets import Track
from ..signals.clocks import Clock, ClockTable, namings, read_clocks
from ..signals.losses import ALL_LOST, Detail
from ..signals.signal import Signal
from ..solvers.fringe import Search, noise_limit
from ..solvers.global_fringe import GlobalFit, StationFit
from ..solvers.lags import LagSearch
from ..streams.correlate import Correlate, as_stations
from ..streams.inverse import InversePFB
from ..streams.pieces import Offset, span
from ..support import clock
from .baseline import Baseline
from .clock_table import Row, as_table
from .fringes import STRETCH_MEANS, split_bands

if TYPE_CHECKING:
    from astropy.table import Table

#: By default, the largest offset that is tried and the time for each row, in s.
USUAL_SEARCH = 2
USUAL_INTERVAL = 10
#: The fastest drift, in s/s, that is sure to be found. It may turn the phase by half a turn in
#: a stretch of the search for offsets, which keeps 64%, and by a quarter in a mean, 90%.
FASTEST_DRIFT = 1e-7
#: The most stretches and the most values of a station in the search for offsets, for speed only.
MOST_STRETCHES = 16
MOST_LAGGED_VALUES = 1 << 22
#: New channels in a recorded one for the fit. They show delays of up to 8 recorded spectra.
FACTOR = 16
#: The stations are aligned anew when a delay passes this share of a new spectrum, which costs 3%.
LARGEST_LAG = 1 / 8
#: The fewest spectra in a mean, unless `FASTEST_DRIFT` forbids. Normalising costs 1/(4n) of S/N.
LEAST_AVERAGE = 32
#: The means in an interval, unless `FASTEST_DRIFT` needs more. They cost time and memory.
USUAL_MEANS = 256
#: The most visibilities that are fitted together (128 MiB), and read at a time.
MOST_VALUES = 1 << 24
READ_VALUES = 1 << 19
#: The most stations times threads, unless ``memory`` is given. A thread holds up to 50 MB of
#: each station, so this keeps the job under 1 GB.
MOST_STATION_THREADS = 12
#: The chance that noise gives a station a row. One false row spoils its neighbours too.
FALSE_CLOCK_CHANCE = 1e-6


def find_clocks(
    stations: Sequence[InversePFB],
    *,
    track: "Track | None" = None,
    search: u.Quantity | None = None,
    clocks: "ClockTable | None" = None,
    positions: "Positions | None" = None,
    interval: u.Quantity | None = None,
    start: Offset = 0,
    duration: Offset | None = None,
    progress: bool = False,
) -> "Table":
    """Find each station's delay, rate and phase against the first, from a bright source.

    Offsets are first found to a recorded spectrum. Then all baselines are fitted together, for
    one feed. Drifts of up to 100 ns/s are found. A station with no fringe is named in a warning,
    and gets no row.

    Parameters
    ----------
    stations : list of InversePFB
        With one band in common. The first one's clock is taken to be right. Its first input,
        and the like feed of each other station, are used.
    track, positions : optional
        As in `Correlate`. Without ``track``, the delays include the source's geometric delay.
    search : `~astropy.units.Quantity`, optional
        The largest offset to try. By default 2 s, but none for a station that is in ``clocks``.
    clocks : `~astropy.table.Table` or path, optional
        An earlier table to start from. The new one replaces it.
    interval : `~astropy.units.Quantity`, optional
        The time for each row. By default 10 s, or less if the band is wide.
    start, duration : optional
        The time to use, as in `Correlate`.
    progress : bool
        Whether to show a bar, on a terminal, if the work takes long.

    Returns
    -------
    `~astropy.table.Table`
        What `Correlate` takes as ``clocks``; see :doc:`/interferometry`.

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> twins = [ipfb.InversePFB('aro.vdif', 'chime', subset=0) for _ in range(2)]
    >>> ipfb.find_clocks(twins).colnames[:6]
    ['station', 'time', 'delay', 'rate', 'phase', 'frequency']
    """
    stations = as_stations(stations)
    if len(stations) < 2:
        raise ValueError("Clocks are found between stations; give two or more.")
    given = [each.description for each in stations]
    names = next(namings(given))
    earlier: list[Clock | None] = [None] * len(stations)
    if clocks is not None:
        earlier = read_clocks(clocks, given, partial=True)
    reach = USUAL_SEARCH if search is None else _seconds("search", search)
    longest = None if interval is None else _seconds("interval", interval)
    if longest == 0:
        raise ValueError(f"interval is {interval}; it must be positive, such as 10 s.")
    reaches = [0 if own and search is None else reach for own in earlier]
    array = _Array(stations, earlier, track=track, positions=positions)

    coarse = array.correlate(1, 1)
    used = coarse.description.between(*span(coarse.description, start, duration))
    _require_one_band(used)
    array.offsets += _offsets(coarse, array.inputs, used, reaches)
    # The offsets may have moved the ends of the time that the stations share.
    later = used.start > coarse.description.start
    limits = used.start if later else None, None if duration is None else used.stop
    rows = list(array.follow(used, *limits, longest, progress))
    if not rows:
        raise ValueError(
            f"No station has a fringe with the first, {names[0]}, within {max(reaches):g} s of "
            "its clock. Check track and the band, raise search or interval, or put another "
            "station first."
        )
    found = {row.station for row in rows}
    if absent := [name for n, name in enumerate(names) if n not in found]:
        warnings.warn(
            f"No fringe was found for {', '.join(absent)}, which the table leaves out. Raise "
            "search or interval, or check the data.",
            stacklevel=2,
        )
    return as_table(rows, names)


def _seconds(name: str, value: u.Quantity) -> float:
    if (seconds := float(clock.seconds(value, name))) < 0:
        raise ValueError(f"{name} is {value}; it cannot be negative.")
    return seconds


def _require_one_band(given: Description) -> None:
    sky = given.require_sky("finding clocks")
    if len(bands := list(split_bands(sky, float(given.rate), 0, len(sky)))) > 1:
        listed = (
            f"{sky[each][0] / 1e6:.3f} to {sky[each][-1] / 1e6:.3f}" for each in bands
        )
        raise ValueError(
            f"The stations share {len(bands)} bands: {', '.join(listed)} MHz. Give band, to "
            "choose the one that holds the source."
        )


def _offsets(
    coarse: Correlate, inputs: list[int], used: Description, reaches: list[float]
) -> np.ndarray:
    """Return the seconds by which each station is later than the first, or 0 if none stands out.

    ``coarse`` has channels as wide as the recorded ones, of which ``used`` describes the time to
    search in. ``inputs`` has each station's input, and ``reaches`` its largest offset in s.
    """
    rate = float(used.rate)
    signals = coarse.signal.stations
    coherent = 0.5 / (FASTEST_DRIFT * used.require_sky("finding clocks").max())
    length = min(math.ceil(coherent * rate), used.length)
    count = min(used.length // length, MOST_STRETCHES)
    offsets = np.zeros(len(signals))
    for n in range(1, len(signals)):
        if not reaches[n]:
            continue
        both = [signals[0].description, signals[n].description]
        firsts = [round((used.start - each.start) * used.rate) for each in both]
        overlapping = max(firsts[1] + used.length, both[1].length - firsts[1])
        lags = LagSearch(reach := min(math.ceil(reaches[n] * rate), overlapping))
        total = length + 2 * reach
        most = min(max(MOST_LAGGED_VALUES // total, 1), used.width)
        channels = (2 * np.arange(most) + 1) * used.width // (2 * most)
        for k in range(count):
            at = (2 * k + 1) * (used.length - length) // (2 * count)
            lags.add(
                _sky(coarse, signals[0], inputs[0], channels, firsts[0] + at, length),
                _sky(
                    coarse,
                    signals[n],
                    inputs[n],
                    channels,
                    firsts[1] + at - reach,
                    total,
                ),
            )
            if (lag := lags.lag) is not None:
                offsets[n] = lag / rate
                break
        coarse.runner.close(signals[n])
    coarse.runner.close(signals[0])
    return offsets


def _sky(
    stream: Correlate,
    signal: Signal,
    n: int,
    channels: np.ndarray,
    first: int,
    count: int,
) -> np.ndarray:
    """Return the sky's voltage in some channels of input n, with zeros where there is none.

    ``channels`` count by rising frequency. The result is ``(count, nchan)``.
    """
    given = signal.description
    columns = np.arange(given.width)[:: given.sideband][channels]
    out = np.zeros((count, len(channels)), np.complex64)
    at = max(first, 0)
    for tile in signal.tiles(
        stream.runner, at, max(at, min(first + count, given.length))
    ):
        lost = signal.loss(stream.runner, at, at + len(tile), Detail.INPUT).lost[:, n]
        values = tile.reshape(len(tile), given.ninput, -1)[:, n, columns]
        out[at - first : at - first + len(tile)] = values * (lost <= ALL_LOST)
        at += len(tile)
    return out if given.sideband > 0 else out.conj()


class _Array:
    """Stations, and what is known of their clocks: an ``earlier`` table, plus `offsets` in s."""

    def __init__(
        self, stations: list[InversePFB], earlier: list[Clock | None], **geometry: Any
    ) -> None:
        self.stations = stations
        self.earlier = earlier
        self.geometry = geometry
        self.offsets = np.zeros(len(stations))
        self.width = min(
            each.signal.problem.recording.description.rate for each in stations
        )
        feed = stations[0].description.feeds[:1]
        #: Each station's own number for the input that is used.
        self.inputs = [max(each.description.feeds.find(feed), 0) for each in stations]

    def correlate(self, factor: int, average: int) -> Correlate:
        """Return the visibilities, with all that is known removed."""
        workers, memory = self.stations[0].budget
        if memory is None:
            workers = min(workers, max(MOST_STATION_THREADS // len(self.stations), 1))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*[Rr]efine the table")
            return Correlate(
                self.stations,
                resolution=clock.to_quantity(self.width / factor),
                average=average,
                delay=list(self.offsets * u.s),
                clocks=self.earlier,
                workers=workers,
                **self.geometry,
            )

    def follow(
        self,
        coarse: Description,
        start: Fraction | None,
        stop: Fraction | None,
        interval: float | None,
        progress: bool,
    ) -> Iterator[Row]:
        """Yield the stations' rows, an interval at a time, between two instants or the ends."""
        rate = float(self.width / FACTOR)
        npair = math.comb(len(self.stations) + 1, 2)
        most = min(
            max(MOST_VALUES // (npair * coarse.width * FACTOR), 4), STRETCH_MEANS
        )
        longest = (
            0.25 * rate / (FASTEST_DRIFT * coarse.require_sky("finding clocks").max())
        )
        spectra = (
            min(interval or USUAL_INTERVAL, float(coarse.stop - coarse.start)) * rate
        )
        average = max(
            int(
                min(
                    longest,
                    spectra / 4,
                    max(spectra / min(most, USUAL_MEANS), LEAST_AVERAGE),
                )
            ),
            1,
        )
        if interval:  # That may leave too long a mean for the fastest drift.
            average = max(average, math.ceil(spectra / most))
        count = max(min(round(spectra / average), most), 2)
        stream = self.correlate(FACTOR, average)
        at = start or stream.description.start
        frequency = None
        total = float((stop or stream.description.stop) - at)
        how = {"disable": None if progress else True, "delay": 1, "leave": False}
        with tqdm(
            desc="Finding clocks", total=total, unit="s", unit_scale=True, **how
        ) as bar:
            while True:
                given = stream.description
                first = max(round((at - given.start) * given.rate), 0)
                end = min(
                    math.floor(((stop or given.stop) - given.start) * given.rate),
                    given.length,
                )
                if end - first < 2:
                    return
                last = first + (end - first) // max(round((end - first) / count), 1)
                used = given.between(first, last)
                fits = self._fit(stream, first, last, frequency)
                for n, fit in fits.items():
                    frequency = fit.fit.frequency
                    yield Row.of(n, fit, used, self.offsets[n], self.earlier[n])
                bar.update(float(used.stop - at))
                at = used.stop
                if any(
                    abs(each.fit.delay) * rate > LARGEST_LAG for each in fits.values()
                ):
                    self.offsets[list(fits)] += [
                        each.fit.delay for each in fits.values()
                    ]
                    stream = self.correlate(FACTOR, average)

    def _fit(
        self, stream: Correlate, first: int, last: int, frequency: float | None
    ) -> dict[int, StationFit]:
        """Fit the stations to some of a stream's means."""
        given = stream.description
        array = stream.signal.array
        inputs = array.station.searchsorted(range(len(self.stations))) + self.inputs
        kept = np.flatnonzero(np.isin(array.pairs, inputs).all(1))
        places = {
            tuple(array.station[array.pairs[n]].tolist()): k for k, n in enumerate(kept)
        }
        values = np.empty((last - first, len(kept), given.width), np.complex64)
        weights = np.empty(values.shape, np.float32)
        stream.verify = stream.verify is True  # Weights account for what is missing.
        step = max(READ_VALUES // (given.ninput * given.width), 1)
        for lo in range(0, len(values), step):
            count = min(step, len(values) - lo)
            stream.seek(first + lo)
            values[lo : lo + count] = np.nan_to_num(stream.read(count)[:, kept])
            stream.seek(first + lo)
            weights[lo : lo + count] = stream.weights(count)[:, kept]

        seconds = float(1 / given.rate)
        sky = given.require_sky("finding clocks")
        search = Search(sky, given.averaged / seconds, len(values), seconds)
        baselines = {}
        for i, j in combinations(range(len(self.stations)), 2):
            k = places[i, j]
            products = values[:, [k, places[i, i], places[j, j]]]
            baseline = Baseline(search, products, weights[:, k], given.averaged)
            values[:, k] = baseline.values
            weights[:, k] = baseline.weights
            baselines[i, j] = values[:, k], weights[:, k]
        limit = noise_limit(search.cells, FALSE_CLOCK_CHANCE)
        return GlobalFit(search, baselines, baseline.variance).solve(limit, frequency)
