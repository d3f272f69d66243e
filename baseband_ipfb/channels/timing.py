"""When new spectra are taken, and with what phase, given a grid and a delay.

With the sky's voltage v(t), a delay τ(t) and a channel's sky frequency ν, that channel holds
``v(t + τ) · exp(−2πi·ν·(t − epoch))``, low-passed. The window of the spectrum that is stamped
with the grid's instant begins at the epoch.
"""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from ..kernels.scratch import Scratch
from ..recording.description import Description
from ..support.values import Value
from .corrections import Corrections
from .new_channels import NewChannels

#: Spectra by which a changing delay may move within a transform, and channels by which its
#: Doppler shift may, to either side. That costs under 0.1% of coherence, and the phase is
#: followed exactly.
DRIFT_SPECTRA = 0.02


class Placement(NamedTuple):
    """Where a transform of ``size`` spectra lies. It gives ``length`` from number ``start`` on.

    The first of those begins ``lag`` spectra into it, which need not be a whole number.
    It begins ``begin`` spectra after the timestream.
    """

    size: float
    start: int
    length: int
    lag: float
    begin: Fraction


class Timing(Value):
    """The times of the spectra of ``channels``.

    Attributes
    ----------
    spectra : Description
        All that the timestream has room for, on the grid. The window of number i begins
        ``i + lag(i)`` spectra after the timestream's start.
    """

    def __init__(
        self, channels: NewChannels, timestream: Description, corrections: Corrections
    ) -> None:
        self.channels = channels
        self.timestream = timestream
        self.corrections = corrections
        own = channels.spectra_of(timestream)
        self._grid = own.start if corrections.grid is None else corrections.grid
        due = own.start - corrections.delay.constant
        self._lag = (self._grid - due) * own.rate % 1
        processing = own.processing.removing(
            dm=corrections.dm,
            reference=corrections.reference,
            rm=corrections.rm,
            delay=corrections.delay or None,
        )
        start = due + self._lag / own.rate
        labels = own.labels
        if geometry := corrections.delay.geometry:
            source = geometry.target.name or labels.source
            labels = replace(
                labels, source=source, position=geometry.position(timestream)
            )
        self.spectra = replace(own, start=start, processing=processing, labels=labels)

    def of_input(self, n: int) -> Self:
        """Return the timing of one input. Its spectra are the same, but not its `lag`."""
        delay = self.corrections.delay.of_input(n)
        return self.changed(corrections=self.corrections._replace(delay=delay))

    @property
    def spread(self) -> float:
        """The most spectra by which any input's `lag` differs from the first one's."""
        return self.corrections.delay.spread * float(self.spectra.rate)

    def lag(self, spectrum: float) -> float:
        """Return the spectra by which the grid and the delay move the window of a spectrum."""
        return float(self._lag) + float(
            self.change(spectrum) * float(self.spectra.rate)
        )

    def change(
        self,
        spectra: np.ndarray | float,
        later: np.ndarray | float = 0.0,
        order: int = 0,
    ) -> np.ndarray:
        """Return `.Delay.change` so many seconds after the middle of these spectra."""
        seconds = (spectra + 0.5) / float(self.spectra.rate) + later
        return self.corrections.delay.change(self.spectra.start, seconds, order)

    @property
    def longest(self) -> float:
        """The most spectra that one transform may give, as the delay changes."""
        delay = self.corrections.delay
        rate = float(self.spectra.rate)
        chirp = delay.acceleration * max(map(abs, self.timestream.extent())) / rate**2
        return 2 * DRIFT_SPECTRA / max(delay.rate, chirp, 1e-15)

    @property
    def mixes(self) -> bool:
        """Whether each input is made from both feeds."""
        return bool(self.corrections.rm) and self.spectra.basis == "linear"

    def phases(self, some: slice) -> np.ndarray:
        """Return the turns that refer channels to the epoch, and undo the constant delay."""
        given = self.timestream
        channels = self.channels
        rate = self.spectra.rate
        epoch = self._grid - Fraction(channels.ntap - 1, 2) / rate
        elapsed = epoch + self.corrections.delay.constant - given.start
        origin = given.oscillator
        step = given.sideband * rate
        first = (
            origin + given.mixer + step * channels.origin * channels.factor
        ) * elapsed
        # An analogue mixer keeps to the clock, but aliasing keeps to the samples.
        sampling = rate * channels.factor * channels.problem.pfb.nfft
        if self.corrections.grid is not None and origin % sampling:
            first += origin * given.start
        turns = float(first % 1) + float(step * elapsed % 1) * channels.numbers[some]
        return given.sideband * (turns % 1)


class DelayTrack:
    """How ``some`` channels follow a delay through the transform at ``placement``.

    Attributes
    ----------
    shift : int ndarray, shape (nchan,)
        Each channel's Doppler shift in whole bins.
    rest : float
        The fraction of a bin by which all are shifted beyond that.
    rate, lag : ndarray, shape (nchan,)
        Each channel's rate of delay, and the spectra that it lags beyond the transform's lag.
    """

    def __init__(self, timing: Timing, placement: Placement, some: slice) -> None:
        spectra = timing.spectra
        corrections = timing.corrections
        hertz = float(spectra.rate)
        sideband = spectra.sideband
        phase = timing.phases(some)
        sky = 0 * phase if spectra.frequency is None else spectra.frequency[some]
        self._timing = timing
        self._times = placement.start + np.arange(placement.length)
        # Along a sweep, each channel has the delay of its own time of arrival.
        self._apart = corrections.swept and corrections.delay.changes
        late = corrections.arrival(sky, 0) if self._apart else np.zeros(1)
        middle = placement.start + (placement.length - 1) / 2
        rate = timing.change(middle, late, 1)
        usual = timing.change(middle)
        lag = (timing.change(middle, late) - rate * late - usual) * hertz
        self.rate, self.lag, self._late, _ = np.broadcast_arrays(rate, lag, late, sky)
        doppler = -sideband * sky * rate / (1 + rate) * placement.size / hertz
        self.rest = float((doppler[len(sky) // 2] + 0.5) % 1 - 0.5)
        self.shift = np.round(doppler - self.rest).astype(int)
        # A channel is cut about its shifted centre, with a mixer that has to be undone.
        mixer = self.shift / placement.size
        phase += mixer * (timing.channels.ntap / 2 + placement.lag - usual * hertz)
        self._lines = np.stack([phase, mixer, sideband * sky + mixer * hertz], axis=1)
        self._common = timing.change(self._times)[None]

    def stop_fringes(self, series: np.ndarray, rows: slice, scratch: Scratch) -> None:
        """Remove the delay's phase from some channels' ``series``, ``(nrow, length or more)``."""
        from ..kernels.phases import turn

        delays = self._common
        if self._apart:
            late = self._late[rows, None]
            rate = self.rate[rows, None]
            delays = self._timing.change(self._times, late) - rate * late
        work = scratch.array("turns", self._times.shape, np.float32)
        turn(series.view(np.float32), self._lines[rows], delays, work)
        if (delay := self._timing.corrections.delay).has_phase:
            spectra = self._timing.spectra
            late = self._late[rows, None] if self._apart else np.zeros((1, 1))
            turns = delay.phase(
                spectra.start, (self._times + 0.5) / float(spectra.rate) + late
            )
            lines = np.tile([0.0, 0.0, spectra.sideband], (len(series), 1))
            turn(series.view(np.float32), lines, turns, work)
