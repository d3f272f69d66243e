"""Everything that the options settle about new channels, before any engine is chosen."""

import math
from fractions import Fraction

import numpy as np

from ..recording.description import Description
from ..support.values import Value, derived
from .corrections import Corrections, feed_rotation
from .equalizer import Equalizer
from .new_channels import NewChannels
from .sweep import Sweep
from .timing import Timing

#: Spectra by which rounding may put a time that is meant for the grid beside it.
GRID_ROUNDING = 1e-3
ALL = slice(None)


class Plan(Value):
    """Which new spectra there are, and which stretch of the timestream each comes from.

    Spectra are left out at either end for as long as dispersion would draw them out beyond
    the timestream. With ``partial_sweep``, or for a dump that follows a sweep, every time is
    kept that any channel covers.

    Parameters
    ----------
    timestream : Description
        Of the inverted recording.
    flatten : bool
        Whether a white sky is to have a flat spectrum.

    Attributes
    ----------
    description : Description
        Of the spectra that are given.
    skip : int
        The number, among ``timing.spectra``, of the first of them.
    step : Fraction
        Samples of the timestream for each spectrum.
    equalizer : Equalizer or None
        If flattening needs more than one factor for each channel, as the old edges lie at
        no fixed place among the new channels.
    sweep : Sweep or None
        If the delays between channels are removed.
    """

    def __init__(
        self,
        timestream: Description,
        channels: NewChannels,
        corrections: Corrections,
        flatten: bool = False,
    ) -> None:
        for name in ("dm", "rm"):
            if getattr(corrections, name):
                timestream.require_sky(name)
        if corrections.rm:
            feed_rotation(timestream)  # It refuses feeds that cannot be turned.
            if corrections.delay.spread:
                raise ValueError(
                    f"{timestream.name}: rm mixes the two feeds, so they need the same delay. "
                    "Undo any difference between them with gain."
                )
        self.timestream = timestream
        self.channels = channels
        self.corrections = corrections
        self.flatten = flatten
        within = flatten and (corrections.delay.changes or not channels.whole)
        self.equalizer = Equalizer(channels) if within else None
        self.step = channels.problem.band.nfft * channels.factor
        self.timing = timing = Timing(channels, timestream, corrections)
        self.sweep = Sweep(timing) if corrections.swept else None
        if self.sweep and self.sweep.partial:
            first, last = np.divide(self.sweep.covered, float(channels.factor))
            last -= channels.ntap - 1
        else:
            first, late = self._edge_smearing
            last = timing.spectra.length - late
        self.skip = math.ceil(first - timing.lag(first) - GRID_ROUNDING)
        stop = math.floor(last - timing.lag(last) + GRID_ROUNDING)
        if stop <= self.skip:
            raise ValueError(self._too_short())
        self.description = timing.spectra.between(self.skip, stop)

    @property
    def plain(self) -> bool:
        """Whether the channels are bins of a longer bank, with nothing corrected."""
        return self.channels.whole and not self.corrections

    def delays(self, offsets: np.ndarray, some: slice = ALL) -> np.ndarray:
        """Return the spectra by which dispersion delays frequencies within ``some`` channels.

        ``offsets``, ``(n,)``, are from each centre, in new channels. The result is
        ``(nchan or 1, n)``.
        """
        if not self.corrections.dm:
            return np.zeros((1, len(offsets)))
        spectra = self.timing.spectra
        centres = spectra.require_sky("dm")[some, None]
        late = self.corrections.arrival(self._sky(offsets, some), centres)
        return late * float(spectra.rate)

    def splitting(self, some: slice) -> float:
        """Return the most spectra by which Faraday rotation moves a signal in these channels."""
        if not self.corrections.rm:
            return 0.0
        lowest = self._sky(np.array([-0.5, 0.5]), some).min()
        seconds = float(self.corrections.splitting(lowest))
        return seconds * float(self.timing.spectra.rate)

    def smearing(self, reach: float, some: slice = ALL) -> tuple[int, int]:
        """Return the most spectra by which a signal comes early, and late, in these channels.

        Frequencies count up to ``reach`` new channels from each centre.
        """
        delays = self.delays(np.array([-reach, reach]), some)
        split = self.splitting(some) + self.timing.spread
        return round(split - delays.min()), round(split + delays.max())

    def position(self, spectrum: int) -> Fraction:
        """Return where a spectrum's window begins, in new spectra from the timestream's start.

        It is rounded to a recorded spectrum, or to a new one if that is shorter.
        """
        lag = self.timing.lag(spectrum + self.skip)
        steps = max(self.channels.factor, Fraction(1))
        return spectrum + self.skip + Fraction(round(lag * steps)) / steps

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        """Return the samples of the timestream that a range of spectra comes from."""
        early, late = self._edge_smearing
        late += self.channels.ntap - 1
        first = math.floor((self.position(start) - early) * self.step)
        last = math.ceil((self.position(stop) + late) * self.step)
        return max(first, 0), min(last, self.timestream.length)

    @derived
    def _edge_smearing(self) -> tuple[int, int]:
        """The `smearing` between the edges of the channels."""
        return self.smearing(0.5)

    def _sky(self, offsets: np.ndarray, some: slice) -> np.ndarray:
        """Return the sky frequencies in Hz at offsets from each centre, ``(nchan, n)``."""
        spectra = self.timing.spectra
        centres = spectra.require_sky("dm")[some, None]
        sky = centres + spectra.sideband * float(spectra.rate) * offsets
        sky = sky.clip(*self.timestream.extent())
        if sky.min() <= 0:
            raise ValueError(
                f"{spectra.name}: its channels reach down to 0 MHz, where dispersion "
                "has no limit. Open a higher band, with band=(low, high)."
            )
        return sky

    def _too_short(self) -> str:
        """Say why the recording has no room for one spectrum, and what would work."""
        spectra = self.timing.spectra
        seconds = float(self.timestream.length / self.timestream.rate)
        cause = f"it lasts only {seconds:.3g} s"
        recorded = float(spectra.rate * self.channels.factor)
        width = f"{float(spectra.rate) / 1e3:.4g} kHz"
        smearing = sum(self._edge_smearing) / float(spectra.rate)
        splitting = 2 * self.splitting(ALL) / float(spectra.rate)
        if splitting > max(smearing, seconds) / 2:
            return (
                f"{spectra.name}: rm is {self.corrections.rm:g}, which parts the two hands of "
                f"polarization by {splitting:.3g} s, but {cause}. Use a smaller rm, or a higher "
                "band."
            )
        partial = self.sweep and self.sweep.partial
        if self.sweep and self.sweep.of_dump:
            cause = f"it lasts only {np.ptp(self.sweep.covered) / recorded:.3g} s along the sweep"
        if not (dm := self.corrections.dm) or partial:
            return (
                f"{spectra.name}: it cannot be cut into channels of {width}: {cause}. "
                "Use fewer channels or taps."
            )
        if self.sweep:
            return (
                f"{spectra.name}: dm is {dm:g}, whose sweep across the band takes "
                f"{smearing:.3g} s, but {cause}. Open more files, or a narrower or higher band, "
                "or pass partial_sweep=True to use the channels that have each time."
            )
        return (
            f"{spectra.name}: dm is {dm:g}, which smears a channel of {width} over "
            f"{smearing:.3g} s, but {cause}. Use more channels, a smaller dm, or a narrower or "
            "higher band."
        )
