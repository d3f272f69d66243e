"""Where a waterfall's power comes from: a stream of channels, or a saved cut-out."""

import warnings
from dataclasses import replace
from fractions import Fraction
from typing import Self

import numpy as np

from ..channels.corrections import DISPERSION
from ..channels.rechannelized import Rechannelized
from ..formats.cutouts import Cutout
from ..products.means import detected
from ..products.power import PRODUCTS, Power
from ..recording.description import Description
from ..signals.signal import require_complete
from ..signals.trend import kept_in
from ..streams.rechannelize import Rechannelize
from ..support.arguments import choice
from .waterfall import Waterfall, total_of

#: A value counts only if more than this fraction of it was recorded. In a file, the others
#: have been filled in.
LEAST_RECORDED = 0.5
#: Values of a file that are read at a time, to bound the memory.
FILE_BATCH = 1 << 22


class Source:
    """Channels whose delays, for a DM of ``dm``, have been removed."""

    description: Description
    #: In pc/cm³ and rad/m², and the frequency in Hz at which times hold, if there is one.
    dm: float
    rm: float
    reference: float | None
    #: The products that are drawn by default.
    products: str
    #: The instant at which the recording began.
    began: Fraction
    #: Each channel's number on a grid whose spacing is a channel's width, and that in Hz.
    #: The spacing is negative if frequency falls.
    numbers: np.ndarray
    spacing: float

    def read(self, first: int, last: int, average: int, products: str) -> Waterfall:
        """Return the means of what was recorded, where that is over half."""
        raise NotImplementedError

    def at(self, dm: float) -> Self:
        """Return the same channels for another DM, with as many times as they have."""
        raise NotImplementedError

    def concerns(self) -> list[str]:
        """Return warnings about what has been read."""
        return []

    @property
    def top(self) -> float:
        """The frequency of the highest channel, in Hz."""
        return float(self.description.require_sky("dm").max())

    def lags(self) -> np.ndarray:
        """Return the samples by which a DM of 1 delays each channel after the highest."""
        sky = self.description.require_sky("dm")
        if sky.min() <= 0:
            raise ValueError(
                f"{self.description.name}: its channels reach down to 0 MHz, where dispersion "
                "has no limit. Use a higher band."
            )
        return DISPERSION * (sky**-2 - self.top**-2) * float(self.description.rate)

    def start_at_top(self) -> Fraction:
        """Return the instant at which the first sample reaches the highest channel."""
        per_dm = DISPERSION * (self.top**-2 - (self.reference or self.top) ** -2)
        return self.description.start + Fraction(self.dm * per_dm)


class StreamSource(Source):
    """The power of a stream, or of another ``signal`` that is made from the same inverse."""

    def __init__(
        self, stream: Rechannelize, signal: Rechannelized | None = None
    ) -> None:
        stream.require_open()
        self.stream = stream
        self.signal = signal or stream.signal
        self.description = given = self.signal.description
        corrections = self.signal.plan.corrections
        self.dm = corrections.dm
        self.rm = corrections.rm
        self.reference = corrections.reference
        if self.dm and not corrections.swept:
            raise ValueError(
                f"{stream.name}: it has a dm, but the delays between its channels remain. Give "
                "Rechannelize a reference_frequency too."
            )
        self.products = "IQUV" if given.ninput == 2 and given.basis else "I"
        self.began = stream.ih.description.start
        self.numbers = self.signal.plan.channels.numbers
        self.spacing = given.sideband * float(given.rate)

    def read(self, first: int, last: int, average: int, products: str) -> Waterfall:
        run = self.stream.runner
        stage = Power(self.signal, first, last, average=average, products=products)
        stretch = stage.source_range(0, stage.description.length)
        if self.stream.verify and self.stream.verify != "fix":
            require_complete(self.signal, run, *stretch)
        count = stage.apart.description.ninput
        power, lost, _ = detected(run, stage.source, *stretch, average, count)
        weights = self._usable(np.arange(*stretch, average), average).astype("f4")
        if lost is not None:
            kept = kept_in(lost, count)
            power /= np.maximum(kept, LEAST_RECORDED)
            weights *= np.where(kept.min(1) > LEAST_RECORDED, kept.min(1), 0)
        if stage.stokes is not None:
            power = stage.stokes @ power
        elif products == "I":
            power = power.sum(1, keepdims=True)
        return Waterfall(first, average, products, power, weights)

    def at(self, dm: float) -> Self:
        plan = self.signal.plan
        corrections = plan.corrections._replace(
            dm=dm, reference=self.reference or self.top, partial_sweep=True
        )
        inverse = self.stream.ih
        signal = Rechannelized(
            inverse.signal,
            plan.channels,
            corrections,
            plan.flatten,
            inverse.budget.memory,
        )
        return type(self)(self.stream, signal)

    def concerns(self) -> list[str]:
        found = self.signal.concerns(self.stream.runner, bool(self.stream.verify))
        return list(found.values())

    def _usable(self, starts: np.ndarray, average: int) -> np.ndarray:
        """Say which means, ``(time, channel)``, lie within the recorded band and times."""
        plan = self.signal.plan
        given = self.description
        usable = self.stream.response.reshape(-1, given.width).max(0) > 0.25
        usable = np.tile(usable, (len(starts), 1))
        if plan.sweep:
            # Where a channel's smearing crosses its end, the power is up to a tenth too high.
            recorded = plan.channels.problem.recording.description
            origin = float((given.start - recorded.start) * recorded.rate)
            ends = plan.sweep.inner(plan.channels.centres) - origin
            first, last = ends / self.stream.factor
            usable &= (starts[:, None] >= first) & (starts[:, None] + average <= last)
        return usable


class SavedSource(Source):
    """The power in a file, with its channels moved by whole samples to suit ``dm``.

    That is by default the DM that the file was made with. The highest channel is never moved.
    """

    def __init__(self, cutout: Cutout, dm: float | None = None) -> None:
        self.cutout = cutout
        self.description = given = cutout.description
        done = given.processing
        self.dm = done.dm if dm is None else dm
        self.rm = done.rm
        self.reference = done.reference
        self.products = {count: name for name, count in PRODUCTS.items()}[given.ninput]
        self.began = given.start
        self.numbers = np.arange(given.width)
        self.spacing = float(given.rate)
        if given.frequency is not None and given.width > 1:
            steps = np.diff(given.frequency)
            self.spacing = float(steps[abs(steps).argmin()])
            places = (given.frequency - given.frequency[0]) / self.spacing
            self.numbers = np.rint(places).astype(int)
        self._shifts = np.zeros(given.width, int)
        if more := self.dm - (done.dm if done.reference else 0):
            self._shifts = np.rint(more * self.lags()).astype(int)
            self.reference = done.reference or self.top
            early = DISPERSION * more * (self.top**-2 - self.reference**-2)
            self.description = replace(given, start=given.start - Fraction(early))

    def read(self, first: int, last: int, average: int, products: str) -> Waterfall:
        given = self.description
        held = dict.fromkeys(["I", self.products])
        choice(f"{given.name}: products, of those that it holds,", products, held)
        count = (last - first) // average
        sums = np.zeros((given.ninput + 1, count * given.width))
        begin = max(first + self._shifts.min(), 0)
        end = min(first + count * average + self._shifts.max(), given.length)
        step = max(FILE_BATCH // (given.ninput * given.width), 1)
        for lo in range(begin, end, step):
            values, weights = self.cutout.read(lo, min(lo + step, end))
            times = lo - first + np.arange(len(values))[:, None]
            rows = (times - self._shifts) // average
            used = (rows >= 0) & (rows < count) & (weights > LEAST_RECORDED)
            used &= np.isfinite(values).all(1)
            places = (rows * given.width + np.arange(given.width))[used]
            for total, each in zip(sums, [*values.swapaxes(0, 1), 1], strict=True):
                total += np.bincount(places, (each * weights)[used], len(total))
        totals = sums.reshape(-1, count, given.width).swapaxes(0, 1).astype("f4")
        power = totals[:, :-1] / totals[:, -1:].clip(LEAST_RECORDED)
        if products == "I":
            power = total_of(power, self.products)[:, None]
        kept = totals[:, -1] / average
        return Waterfall(
            first, average, products, power, kept * (kept > LEAST_RECORDED)
        )

    def at(self, dm: float) -> Self:
        if not self.cutout.recorded:
            warnings.warn(
                f"{self.description.name}: it does not record the DM that was removed from it, "
                "so DMs here add to that.",
                stacklevel=2,
            )
        return type(self)(self.cutout, dm)
