"""New channels, finer or wider than the recorded ones."""

import math
from fractions import Fraction

import astropy.units as u
import numpy as np
from astropy.time import Time

from ..bank.pfb import Taper
from ..channels.new_channels import NewChannels, recorded_span
from ..channels.rechannelized import Rechannelized
from ..inverse.bins import Limits
from ..recording.antennas import Positions
from ..recording.targets import Track
from ..signals.delay import Delay, DelayModel
from ..support import clock
from ..support.arguments import whole
from .attributes import OpeningOption
from .inverse import InversePFB
from .stream import Stream
from .undoing import antennas_of, as_corrections, geometries


class Rechannelize(Stream[Rechannelized]):
    """New channels over the recorded band, dedispersed within each if wanted.

    The shape is ``(time, ..., channel)``. Frequency rises along the channels in an
    upper sideband and falls in a lower one. Times are as for `ForwardPFB`.

    Parameters
    ----------
    ih : InversePFB
        The recording's timestream.
    factor : int
        How many new channels to cut each recorded one into.
    resolution : `~astropy.units.Quantity`
        Instead of ``factor``: the widest that a channel may be.
    nchan : int
        Instead of either: how many channels span the band, even fewer than were
        recorded. They lie edge to edge across it, unless they are a whole ``factor``.
    dm : float or `~astropy.units.Quantity`
        In pc/cm³. Its smearing is removed coherently within each channel, about the
        channel's centre, with the constant 1/2.41e-4 s MHz². Delays between channels
        stay unless ``reference_frequency`` is given. Half of the worst smearing is left
        out at each end.
    reference_frequency : `~astropy.units.Quantity`, optional
        With ``dm``, the delays between channels are removed too, and times are those of
        arrival at this frequency, which may be infinite. The stream spans the times for
        which the whole sweep was recorded or, for a dump that follows the sweep, any of it.
    partial_sweep : bool
        With ``reference_frequency``: whether to give all the times that any channel covers,
        as for a dump. A channel is missing data where its sweep runs off the recording.
    rm : float or `~astropy.units.Quantity`, optional
        In rad/m². Faraday rotation is undone coherently, to infinite frequency. It needs
        two labelled feeds.
    grid : `~astropy.time.Time`, optional
        Spectra are stamped at this instant plus whole numbers of their period, and their
        phases are referred to it. Stations with the same grid can be correlated.
    delay : `~astropy.units.Quantity` or function, optional
        The signal came this much later than at a reference point. That is removed in time,
        and in phase at the sky frequency. A function takes an array of
        `~astropy.time.Time` at the reference point, and must be smooth. For a delay for
        each input, give an array with every axis of the inputs' shape, though any may have
        length 1. A function gives those after its axis of time.
    track : coordinates, str or path, optional
        Removes each antenna's geometric delay against the first, on top of ``delay``: towards
        coordinates, the Sun, the Moon or a planet by name, or a satellite whose two-line
        elements are in this file.
    positions : list of `~astropy.coordinates.EarthLocation`, table or path, optional
        For ``track``: one for each antenna, whose one or two inputs follow each other. A table
        lists all that were recorded; see :doc:`/interferometry`. By default those in an MWA
        metafits file.
    ntap, taper
        The number of taps and the taper of the new bank, as for `PFB`.
    flatten : bool
        Whether to scale the channels so that a white sky has a flat spectrum, within a
        wide channel too.
    band : (low, high), or a list of such pairs, optional
        Keeps only the new channels whose centres lie from ``low`` up to, but not at, ``high``,
        so that adjoining bands join. Open the recording with the same ``band`` to save work.
    workers : int, optional
        Number of threads; by default as for ``ih``.

    Attributes
    ----------
    factor : int or float
        New channels per recorded one.
    dm : float

    Examples
    --------
    >>> import astropy.units as u
    >>> import baseband_ipfb as ipfb
    >>> fh = ipfb.InversePFB('aro.vdif')
    >>> ipfb.Rechannelize(fh, factor=16).read(4).shape
    (4, 2, 16384)
    >>> wide = ipfb.Rechannelize(fh, nchan=64, dm=0.05, reference_frequency=800 * u.MHz)
    >>> print(wide.sample_rate.to(u.MHz), wide.frequency[0])
    6.25 MHz 796.875 MHz
    """

    factor = OpeningOption[int | float]()
    dm = OpeningOption[float]()

    def __init__(
        self,
        ih: InversePFB,
        factor: int | None = None,
        *,
        resolution: u.Quantity | None = None,
        nchan: int | None = None,
        dm: float | u.Quantity | None = None,
        reference_frequency: u.Quantity | None = None,
        partial_sweep: bool = False,
        rm: float | u.Quantity | None = None,
        grid: Time | str | None = None,
        delay: DelayModel | None = None,
        track: "Track | None" = None,
        positions: "Positions | None" = None,
        ntap: int = 4,
        taper: Taper = "hamming",
        flatten: bool = False,
        band: Limits | None = None,
        workers: int | None = None,
    ) -> None:
        if not isinstance(ih, InversePFB):
            raise TypeError(
                f"ih is a {type(ih).__name__}; it must be an InversePFB, as baseband.open(name, "
                "'rs', format='ipfb', ...) gives. ForwardPFB channelizes other timestreams."
            )
        if [factor is None, resolution is None, nchan is None].count(False) != 1:
            raise TypeError(
                "Give either factor or resolution, such as 64 or 10 * u.kHz, or else nchan."
            )
        if partial_sweep and reference_frequency is None:
            raise TypeError(
                "partial_sweep needs a sweep to follow; give dm and reference_frequency too."
            )
        source = ih.signal
        recorded = ih.signal.problem.recording.description
        if resolution is not None:
            factor = math.ceil(recorded.rate / clock.rate_of("resolution", resolution))
        if factor is not None:
            name = "factor"
            value = whole("factor", factor)
            per_factor = Fraction(1)
        elif nchan is not None:
            low, high = recorded_span(source.problem.band)
            name = "nchan"
            value = whole("nchan", nchan)
            per_factor = high - low
        most = math.floor(per_factor * recorded.length / whole("ntap", ntap))
        if value > most:
            raise ValueError(
                f"{ih.name}: {name} is {value}, but with {ntap} taps and its "
                f"{recorded.length} spectra the most is {most}."
            )
        channels = NewChannels(source.strategy, value / per_factor, nchan, ntap, taper)
        if band is not None:
            channels = channels.within(source.description, band)
        self.ih = ih
        geometry = None
        if track is not None:
            (geometry,) = geometries([source], track, antennas_of([source], positions))
        elif positions is not None:
            raise TypeError("The antennas' places serve only to point; give track too.")
        corrections = as_corrections(
            source,
            Delay(delay, source.description, geometry, by_input=True),
            None if grid is None else clock.from_time(grid, recorded.rate, "grid"),
            dm,
            reference_frequency,
            rm,
        )._replace(partial_sweep=bool(partial_sweep))
        self.dm = corrections.dm
        ratio = channels.factor
        self.factor = int(ratio) if ratio.denominator == 1 else float(ratio)
        memory = ih.budget.memory
        signal = Rechannelized(source, channels, corrections, bool(flatten), memory)
        super().__init__(signal, workers, memory, ih)

    @property
    def flatten(self) -> bool:
        """Whether the channels are scaled so that a white sky has a flat spectrum."""
        return self.signal.plan.flatten

    @flatten.setter
    def flatten(self, value: bool) -> None:
        old = self.signal
        options = old.plan.channels, old.plan.corrections, bool(value)
        new = Rechannelized(old.source, *options, self.budget.memory)
        self._signal = new.filled_with(old.fill_value)

    @property
    def response(self) -> np.ndarray:
        """Each channel's power response to the sky at its own frequency; ideally 1.

        If a changing ``delay`` shifts the channels, it is the mean over the stream.
        """
        return self.signal.response.model[0].astype(float)

    @property
    def noise(self) -> np.ndarray:
        """Each channel's power from quantization and other frequencies, over the sky's.

        ``response + noise`` is the spectrum of a white sky, and ``response / noise``
        is a weight.
        """
        return self.signal.response.model[1].astype(float)

    def table(self, first: int, last: int, name: str) -> object:
        """Return an attribute as it holds for a range of spectra; None if there is none.

        :meta private:
        """
        if name not in (names := ("response", "noise")):
            return super().table(first, last, name)
        return self.signal.response.between(first, last)[names.index(name)].astype(
            float
        )
