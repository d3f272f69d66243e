"""When new spectra are taken, and with what phase, given a grid and a delay.

With the sky's voltage v(t), a delay τ(t) and a channel's sky frequency ν, that channel holds
``v(t + τ) · exp(−2πi·ν·(t − epoch))``, low-passed. The window of the spectrum that is stamped
with the grid's instant begins at the epoch.
"""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..kernels.scratch import Scratch
from ..recording.description import Description
from ..support.values import Value
from .corrections import Corrections
from .new_channels import NewChannels

#: Spectra by which a changing delay may move within a transform, and channels by which its
#: Doppler shift may, to either side. Its phase is followed exactly.
DRIFT = 0.02


class Cut(NamedTuple):
    """A transform of ``size`` spectra, which gives ``length`` from number ``start`` on.

    The first of those lies ``lag`` spectra into it.
    """

    size: int
    start: int
    length: int
    lag: float


class Timing(Value):
    """The times of the spectra of ``channels``.

    Attributes
    ----------
    spectra : Description
        On the grid. Number i is the timestream's own spectrum ``i + lag(i)``.
    """

    def __init__(
        self, channels: NewChannels, timestream: Description, corrections: Corrections
    ) -> None:
        self.channels, self.timestream = channels, timestream
        self.corrections, own = corrections, channels.spectra_of(timestream)
        self._grid = own.start if corrections.grid is None else corrections.grid
        due = own.start - corrections.delay.constant
        self._lag = (self._grid - due) * own.rate % 1
        self.spectra = replace(own, start=due + self._lag / own.rate, dm=corrections.dm)

    def lag(self, spectrum: float) -> float:
        """Return the spectra by which the timestream is ahead at one of ours."""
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
        delay, rate = self.corrections.delay, float(self.spectra.rate)
        chirp = delay.acceleration * max(map(abs, self.timestream.extent())) / rate**2
        return 2 * DRIFT / max(delay.rate, chirp, 1e-15)

    @property
    def mixes(self) -> bool:
        """Whether each input is made from both feeds."""
        return bool(self.corrections.rm) and self.spectra.basis == "linear"

    def phases(self, some: slice) -> np.ndarray:
        """Return the turns that refer channels to the epoch, and undo the constant delay."""
        given, channels, rate = self.timestream, self.channels, self.spectra.rate
        epoch = self._grid - Fraction(channels.ntap - 1, 2) / rate
        elapsed = epoch + self.corrections.delay.constant - given.start
        origin, step = given.oscillator, given.sideband * rate
        first = (
            origin + given.mixer + step * channels.origin * channels.factor
        ) * elapsed
        # An analogue mixer keeps to the clock, but aliasing keeps to the samples.
        sampling = rate * channels.factor * channels.problem.pfb.nfft
        if self.corrections.grid is not None and origin % sampling:
            first += origin * given.start
        turns = float(first % 1) + float(step * elapsed % 1) * channels.numbers[some]
        return given.sideband * (turns % 1)


class Track:
    """How ``some`` channels follow the delay through one transform.

    Attributes
    ----------
    shift : int ndarray
        With ``rest``, which all share, each one's Doppler shift in bins.
    rate, lag : ndarray
        Each one's rate of delay, and the spectra that it lags beyond the transform's lag.
    """

    def __init__(self, timing: Timing, cut: Cut, some: slice) -> None:
        spectra, corrections = timing.spectra, timing.corrections
        hertz, sideband, phase = (
            float(spectra.rate),
            spectra.sideband,
            timing.phases(some),
        )
        sky = 0 * phase if spectra.frequency is None else spectra.frequency[some]
        self._timing, self._times = timing, cut.start + np.arange(cut.length)
        # Along a sweep, each channel has the delay of its own time of arrival.
        self._apart = corrections.swept and corrections.delay.changes
        late = corrections.arrival(sky, 0) if self._apart else np.zeros(1)
        middle = cut.start + (cut.length - 1) / 2
        rate, usual = timing.change(middle, late, 1), timing.change(middle)
        lag = (timing.change(middle, late) - rate * late - usual) * hertz
        self.rate, self.lag, self._late, _ = np.broadcast_arrays(rate, lag, late, sky)
        doppler = -sideband * sky * rate / (1 + rate) * cut.size / hertz
        self.rest = float((doppler[len(sky) // 2] + 0.5) % 1 - 0.5)
        self.shift = np.round(doppler - self.rest).astype(int)
        # A channel is cut about its shifted centre, with a mixer that has to be undone.
        mixer = self.shift / cut.size
        phase += mixer * (timing.channels.ntap / 2 + cut.lag - usual * hertz)
        self._lines = np.stack([phase, mixer, sideband * sky + mixer * hertz], axis=1)
        self._common = timing.change(self._times)[None]

    def stop_fringes(self, series: np.ndarray, rows: slice, scratch: Scratch) -> None:
        """Turn the samples of these rows among the channels, ``(nrow, length or more)``."""
        from ..kernels.fold import turn

        delays = self._common
        if self._apart:
            late, rate = self._late[rows, None], self.rate[rows, None]
            delays = self._timing.change(self._times, late) - rate * late
        work = scratch.array("turns", self._times.shape, np.float32)
        turn(series.view(np.float32), self._lines[rows], delays, work)
