"""Visibilities from the recordings of several stations, or the inputs of one."""

import math
import warnings
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, Literal, NamedTuple

import astropy.units as u
import numpy as np

from ..channels.new_channels import NewChannels
from ..channels.quantization import kept_coherence
from ..channels.rechannelized import Rechannelized
from ..inverse.bins import Limits
from ..inverse.run_ends import end_weights
from ..products.visibilities import Visibilities, common_time
from ..recording.antennas import Positions
from ..recording.description import Array
from ..recording.targets import Track
from ..runtime.threads import LIBRARIES
from ..signals.clocks import ClockTable, read_clocks, warn_if_far
from ..signals.delay import Delay, DelayModel
from ..signals.losses import Detail
from ..signals.timestream import Timestream
from ..support import clock
from ..support.arguments import choice, whole
from .attributes import OpeningOption
from .inverse import InversePFB
from .pieces import Offset, TimePiece, check_offset, exact_samples, span
from .stream import Checks, Stream
from .undoing import antennas_of, as_corrections, geometries

#: Seconds in a mean, by default.
DEFAULT_SECONDS = 1
VLBI_ADVICE = (
    "Write the same band from each as VDIF, with ipfb invert --band, and correlate those "
    "with DiFX or SFXC."
)


class Rounding(NamedTuple):
    """How the time that was asked for was fitted to whole means, in seconds."""

    #: By how much the start was moved to the grid.
    moved: float
    #: What is left out at the end.
    left: float


class Correlate(Stream[Visibilities]):
    """Visibilities of all pairs of inputs, in the time and the channels that stations share.

    The shape is ``(time, pair, channel)``, by rising frequency. A value is the mean of
    ``x[i] · conj(x[j])`` for the sky's voltages, whatever the sidebands, over the data that
    both inputs have. Times are those at which the means begin, at the reference point.

    Parameters
    ----------
    stations : InversePFB, or a list of them
    factor : int
        New channels per recorded one, of the first station.
    resolution : `~astropy.units.Quantity`
        Instead of ``factor``: the widest that a channel may be.
    average : int, `~astropy.units.Quantity` or 'all', optional
        The spectra in each mean, or its duration, which is rounded to whole spectra. By
        default it is one second, or all if there is less.
    delay : list, optional
        For each station None, or a Quantity or function as `Rechannelize` takes it.
    track, positions : optional
        As in `Rechannelize`. By default each station is an antenna, where its header or its
        telescope's name says. UVH5 takes its phase centre and positions from these.
    clocks : `~astropy.table.Table` or path, optional
        What `find_clocks` gives. Like ``track``, it adds to any ``delay``.
    dm, reference_frequency : optional
        As in `Rechannelize`. With both, ``start`` and ``duration`` are a gate along the sweep.
    correct_quantization : bool
        Whether to divide the products of two inputs by the share of their coherence that
        quantization leaves, so that they are true beside the powers. Files record that share.
    start : int, `~astropy.units.Quantity` or `~astropy.time.Time`
        Where the first mean begins: in new spectra or in time from the start of what the
        stations share, or at a time.
    duration : int or `~astropy.units.Quantity`, optional
        How much to use; by default all the rest. What fills no mean is left out. If it
        and ``start`` are times and span 8 means or more, both ends move to the nearest
        boundary between the means of the whole job, so that adjoining pieces join.
    band : (low, high), or a list of such pairs, optional
        Keeps only the new channels whose centres lie from ``low`` up to, but not at, ``high``,
        so that adjoining bands join. Open the stations with the same ``band`` to save work.
    workers : int, optional
        Number of threads; by default as for the first station.

    Attributes
    ----------
    pairs : int ndarray, shape (npair, 2)
        The inputs i ≤ j of each pair, counting those of all the stations in order.
    average : int

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> visibilities = ipfb.Correlate(ipfb.InversePFB('aro.vdif', 'chime'), 4, average=100)
    >>> visibilities.pairs.tolist(), visibilities.read(2).shape
    ([[0, 0], [0, 1], [1, 1]], (2, 3, 4096))
    """

    average = OpeningOption[int]()

    def __init__(
        self,
        stations: InversePFB | Sequence[InversePFB],
        factor: int | None = None,
        *,
        resolution: u.Quantity | None = None,
        average: int | u.Quantity | Literal["all"] | None = None,
        delay: Sequence[DelayModel | None] | None = None,
        track: "Track | None" = None,
        positions: "Positions | None" = None,
        clocks: "ClockTable | None" = None,
        dm: float | u.Quantity | None = None,
        reference_frequency: u.Quantity | None = None,
        correct_quantization: bool = False,
        start: Offset = 0,
        duration: Offset | None = None,
        band: Limits | None = None,
        workers: int | None = None,
    ) -> None:
        self.stations = as_stations(stations)
        sources = [each.signal for each in self.stations]
        rate = _width(sources, factor, resolution)
        channels = _shared_channels(sources, rate, band)
        given = [source.description for source in sources]
        nothing = [None] * len(sources)
        antennas = None
        if track is not None or positions is not None:
            antennas = antennas_of(sources, positions)
        tracks = (
            geometries(sources, track, antennas)
            if antennas and track is not None
            else []
        )
        timers = nothing if clocks is None else read_clocks(clocks, given)
        models = _per_station(delay, len(sources))
        terms = models, given, tracks or nothing, timers
        delays = [Delay(*each, by_input=True) for each in zip(*terms, strict=True)]
        # One station has no other to keep to, and is cut faster without a grid.
        grid = (
            channels[0].spectra_of(sources[0].description).start
            if sources[1:]
            else None
        )
        memory = self.stations[0].budget.memory
        if memory and memory > LIBRARIES:  # Each station's share, with the libraries.
            memory = LIBRARIES + (memory - LIBRARIES) // len(sources)
        signals = [
            Rechannelized(
                source,
                each,
                as_corrections(source, late, grid, dm, reference_frequency),
                False,
                memory,
            )
            for source, each, late in zip(sources, channels, delays, strict=True)
        ]
        _warn_if_unswept(signals)
        common = common_time([each.description for each in signals])
        latest = max(source.description.start for source in sources)
        check_offset(common, latest, start, duration)
        stretch = common.between(*span(common, start, duration))
        self.average = _spectra_in(average, rate, stretch.length)
        piece = TimePiece.asked(common, start, duration)
        if piece and self.average < stretch.length:
            moved = piece.records(common, self.average)
            stretch = common.between(*moved) if moved else stretch
        warn_if_far(timers, stretch)
        strategies = [source.strategy for source in sources]
        array = Array(
            tuple(each.description for each in signals),
            sites=None if antennas is None else np.vstack(antennas.sites),
            target=tracks[0].target if tracks else None,
            accounted=bool(tracks)
            or (clocks is not None and all(each is None for each in models)),
            kept=kept_coherence(strategies) if correct_quantization else None,
            end_weights=_end_weights(signals),
        )
        visibilities = Visibilities(signals, array, stretch, self.average)
        super().__init__(visibilities, workers, memory, self.stations[0])
        self.checks = Checks()
        self._verify: bool | str | None = None
        asked = common.instant(exact_samples(common, start, "start"))
        self.rounding = Rounding(
            float(stretch.start - asked), float(stretch.stop - self.description.stop)
        )
        self.pairs = self.signal.array.pairs

    @property
    def verify(self) -> bool | str:
        """What to do on missing data. Until it is set, the strictest of the stations'."""
        if self._verify is not None:
            return self._verify
        modes = {each.verify for each in self.stations}
        return True in modes or ("fix" in modes and "fix")

    @verify.setter
    def verify(self, value: bool | str) -> None:
        self._verify = choice("verify", value, ("fix", True, False))

    def require_open(self) -> None:
        super().require_open()
        for station in self.stations:
            station.require_open()

    def weights(self, count: int | None = None) -> np.ndarray:
        """Return the fraction of its data that each of the next ``count`` values has.

        Between antennas, it is lower near the end of a run of recorded channels, where the
        phase is bent. Where it is zero, the value is `fill_value`. The position does not move.

        Returns
        -------
        float32 ndarray, shape (count, npair, nchan)
        """
        start, stop = self._range(count)
        lost = self.signal.loss(self.runner, start, stop, Detail.CHANNEL).lost
        weights = 1 - np.broadcast_to(lost, (stop - start, *self.shape[1:]))
        bent = self.signal.array.phase_weights
        return weights if bent is None else weights * bent


def _warn_if_unswept(stations: list[Rechannelized]) -> None:
    """Warn if dumps are correlated without a DM, which is slow and hides their burst."""
    for each in stations:
        dump = each.source.problem.recording.spans is not None
        if dump and not each.plan.corrections.dm:
            warnings.warn(
                f"{each.description.name}: it follows a sweep, so each channel is missing for "
                "most of the time. To correlate just its burst, give dm and "
                "reference_frequency.",
                stacklevel=3,
            )
            return


def _end_weights(stations: list[Rechannelized]) -> np.ndarray | None:
    """Return the ``end_weights`` of an `.Array`; None for one antenna, which needs none."""
    if len(stations) == 1 and stations[0].description.ninput <= 2:
        return None
    found = []
    for each in stations:
        channels = each.plan.channels
        width = 1 / float(channels.factor)
        weights = end_weights(channels.strategy, channels.centres, width)
        found.append(weights[:: each.description.sideband])
    return np.array(found, np.float32)


def as_stations(stations: Any) -> list[InversePFB]:
    """Return the argument ``stations`` as a list, checked."""
    listed = list(stations) if isinstance(stations, list | tuple) else [stations]
    if not listed or not all(isinstance(each, InversePFB) for each in listed):
        kinds = ", ".join(type(each).__name__ for each in listed) or "nothing"
        raise TypeError(
            f"stations holds {kinds}; it must be an InversePFB or a list of them, as "
            "baseband.open(name, 'rs', format='ipfb', ...) gives."
        )
    return listed


def _per_station(delay: Any, count: int) -> list:
    """Return the option ``delay`` as a list with an entry for each of ``count`` stations."""
    if delay is None:
        return [None] * count
    listed = isinstance(delay, list | tuple) or np.ndim(delay) == 1
    entries = list(delay) if listed else [delay]
    if len(entries) != count:
        raise ValueError(
            f"delay has {len(entries)} entries; it needs one for each of the {count} "
            "stations, such as [None, 12.5 * u.us]."
        )
    return entries


def _width(
    sources: list[Timestream], factor: int | None, resolution: u.Quantity | None
) -> Fraction:
    """Return the width of the new channels in Hz, which must divide all recorded ones."""
    if (factor is None) == (resolution is None):
        raise TypeError("Give either factor or resolution, such as 64 or 1 * u.kHz.")
    rates = [source.problem.recording.description.rate for source in sources]
    denominator = math.lcm(*(rate.denominator for rate in rates))
    common = Fraction(
        math.gcd(*(int(rate * denominator) for rate in rates)), denominator
    )
    if factor is not None:
        width = rates[0] / whole("factor", factor)
        fits = not common % width
    else:
        widest = min(clock.rate_of("resolution", resolution), *rates)
        width = common / math.ceil(common / widest)
        fits = 2 * width >= widest
    if not fits:
        step = int(rates[0] / common)
        other = f"Use a factor that is a multiple of {step}. Or: " * (step <= 4096)
        raise ValueError(
            f"The stations' channels are {', '.join(f'{float(each):.10g}' for each in rates)} Hz "
            f"wide, and have no common grid at that resolution. {other}{VLBI_ADVICE}"
        )
    for source, rate in zip(sources, rates, strict=True):
        if (length := source.problem.recording.description.length) < 4 * rate / width:
            raise ValueError(
                f"{source.description.name}: channels of {float(width):.6g} Hz need "
                f"{4 * rate / width} spectra, and it has {length}. Use wider channels."
            )
    return width


def _shared_channels(
    sources: list[Timestream], width: Fraction, band: Limits | None
) -> list[NewChannels]:
    """Return each station's channels of this width in Hz, and in any band, that all have."""
    every = [
        NewChannels(
            each.strategy,
            each.problem.recording.description.rate / width,
            None,
            4,
            "hamming",
        )
        for each in sources
    ]
    if band is not None:
        both = zip(every, sources, strict=True)
        every = [channels.within(each.description, band) for channels, each in both]
    if len(sources) == 1:
        return every
    given = [source.description for source in sources]
    for each in given:
        each.require_sky("correlating stations")
    zeros = [(each.oscillator + each.mixer) / width for each in given]
    places = []
    for each, channels, zero in zip(given, every, zeros, strict=True):
        if apart := (zero - zeros[0]) % 1:
            raise ValueError(
                f"{each.name}: its channels lie {float(apart * width):.6g} Hz beside those of "
                f"{given[0].name}, so the two have no common grid at a resolution of "
                f"{float(width):.6g} Hz. {VLBI_ADVICE}"
            )
        places.append(
            int(zero - zeros[0]) + each.sideband * channels.numbers.astype(int)
        )
    shared = reduce(np.intersect1d, places)
    if not len(shared):
        bands = (
            f"{each.description.name} from {low / 1e6:g} to {high / 1e6:g} MHz"
            for each in sources
            for low, high in [each.recorded_band()]
        )
        raise ValueError(f"The stations have no channel in common: {'; '.join(bands)}.")
    return [
        channels.changed(numbers=channels.numbers[np.isin(own, shared)])
        for channels, own in zip(every, places, strict=True)
    ]


def _spectra_in(average: Any, rate: Fraction, length: int) -> int:
    """Return the option ``average`` as a number of spectra, of which there are ``length``."""
    if average is None:
        return min(max(round(DEFAULT_SECONDS * rate), 1), length)
    if isinstance(average, str) and average == "all":
        return length
    if (count := clock.spectra_in(average, rate)) > length:
        raise ValueError(
            f"average is {count} spectra, but in the chosen time the stations share only "
            f"{length}, which last "
            f"{float(length / rate):.6g} s."
        )
    return count
