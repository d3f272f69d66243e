"""Standard sky bands, cut from a timestream by mixing and rational resampling."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple, Self

import astropy.units as u
import numpy as np

from ..inverse.bins import edges
from ..kernels.scratch import Scratch, fast_length
from ..runtime.runner import Runner
from ..support.arguments import choice
from ..support.clock import EDGE_ROUNDING
from ..support.values import derived
from .delay import Delay, DelayModel
from .losses import Detail, LossReport, in_ranges
from .signal import Signal, Step, gather_inputs

#: Fraction of the band, at either edge, over which the filter rises. It costs a correlator
#: less than 1% of the band.
TRANSITION = 1 / 256
#: Output samples by which the filter is followed to either side: four times its rise time.
MARGIN = 2048
#: Output samples by which a changing delay may move within a transform, to either side.
#: That is at most 4° of phase at the band's far edge.
DRIFT_SAMPLES = 0.02


class BandBins(NamedTuple):
    """How one band is taken from the FFT of a block of the source."""

    number: int
    #: The bin for each of the band's, and the factors on its real and imaginary part.
    bins: np.ndarray
    signs: np.ndarray


class SkyBands(Step, Signal):
    """Real samples of sky bands, ``(time, input, band)``, from a stretch of a timestream.

    Each band's mixer is at the edge that ``sideband`` puts at zero frequency, and its
    phase is zero at every whole UTC second. Samples fall on whole seconds too.

    Parameters
    ----------
    first, last : Fraction
        The stretch to use, in samples of the source.
    bands : sequence of (low, high), optional
        By default what was recorded, in round numbers.
    sideband : {1, -1}
    delay : Quantity or function, optional
        As for `~baseband_ipfb.Rechannelize`. Times are then those of the reference point.
    """

    source: Signal

    def __init__(
        self,
        source: Signal,
        first: Fraction,
        last: Fraction,
        *,
        bands: Sequence | u.Quantity | None = None,
        sideband: int = 1,
        delay: DelayModel | None = None,
    ) -> None:
        given = source.description
        if given.channelized:
            raise ValueError(
                f"{given.name}: VDIF is written from a timestream, and this is channelized. "
                "Pass the inverted stream, with bands=[(low, high), ...]."
            )
        choice("sideband", sideband, (1, -1))
        #: The low and high edge of each, in Hz.
        self.bands = _in_hertz(source, bands)
        low, high = self.bands[0]
        rate = Fraction(2 * (high - low))
        self.delay = Delay(delay, given)
        # The stretch is in our own times, unless it reaches the source's ends.
        low_end, high_end = self._sent(given.start), self._sent(given.stop)
        earliest = math.ceil((low_end - EDGE_ROUNDING) * rate)
        latest = math.floor((high_end + EDGE_ROUNDING) * rate)
        begin = math.ceil((given.instant(first) - EDGE_ROUNDING) * rate)
        end = math.floor((given.instant(last) + EDGE_ROUNDING) * rate)
        begin = max(begin, earliest) if first > 0 else earliest
        end = min(end, latest) if last < given.length else latest
        #: The description of these bands for as long as the source lasts.
        self.whole = replace(
            given,
            length=max(latest - earliest, 0),
            input_shape=(given.ninput,),
            nchan=len(self.bands),
            rate=rate,
            start=earliest / rate,
            complex_data=False,
            frequency=np.array(self.bands, float)[:, 0 if sideband > 0 else 1],
            sideband=sideband,
            mixer=Fraction(0),
            processing=given.processing.removing(delay=self.delay or None),
        )
        self.description = self.whole.between(
            begin - earliest, max(begin, end) - earliest
        )
        self.source = source.covering(self.bands)

        #: Samples of the source for each of ours.
        self.ratio = self.source.description.rate / rate
        #: Points in the FFT of the source and in that of a band, and the samples that it gives.
        self.n_in, self.n_out, self.step = _transform_sizes(self.ratio, self.delay.rate)
        if max(self.n_in, self.n_out) > 1 << 25:
            raise ValueError(
                f"{given.name}: resampling {float(self.ratio * rate)} samples a second to {rate} "
                f"needs the ratio {self.ratio}, which is too fine. Choose a wider or rounder band."
            )

    def between(self, first: int, last: int) -> Self:
        """Return a range of the samples that `whole` describes."""
        return self.changed(description=self.whole.between(first, last))

    def _sent(self, instant: Fraction) -> Fraction:
        """Return the instant at the reference point for one of the source's."""
        sent = instant
        for _ in range(4):
            sent = instant - self._late(sent)
        return sent

    def _late(self, instant: Fraction) -> Fraction:
        """Return the delay in s at an instant of the reference point."""
        return self.delay.constant + Fraction(float(self.delay.change(instant)))

    @derived
    def block(self) -> int:
        """The samples in a block, which take about one block of the source."""
        if self._signs is not None:
            return self.source.block
        return self.step * max(1, round(self.source.block / self.ratio / self.step))

    def _position(self, offset: int) -> Fraction:
        """Return where one of our samples lies among those of the source."""
        source = self.source.description
        instant = self.description.instant(offset)
        return (instant + self._late(instant) - source.start) * source.rate

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        first, last = math.floor(self._position(start)), math.ceil(self._position(stop))
        return max(first, 0), min(last, self.source.description.length)

    @derived
    def _shifts(self) -> list[Fraction]:
        """Hz from the source's zero frequency to each band's."""
        source = self.source.description
        edge = 0 if self.description.sideband > 0 else 1
        return [band[edge] - source.oscillator - source.mixer for band in self.bands]

    def _turns(self, sample: int) -> list[Fraction]:
        """Return the phase of each band's mixer at a sample of the source."""
        source = self.source.description
        instant, turns = source.instant(sample), source.mixer * source.start
        return [(shift * instant + turns) % 1 for shift in self._shifts]

    @derived
    def _signs(self) -> np.ndarray | None:
        """The signs of two successive samples, if the one band is the source but for them."""
        same = self.ratio == 1 and self._position(0).denominator == 1
        complex_data = self.source.description.complex_data
        if not same or self.delay or complex_data or len(self.bands) > 1:
            return None
        halves = [2 * self._turns(sample)[0] for sample in (0, 1)]
        if any(half.denominator > 1 for half in halves):
            return None
        return 1 - 2 * np.array(halves, np.float32)

    @derived
    def _cuts(self) -> list[tuple[Fraction, list[BandBins]]]:
        """The bands, grouped by the part of a bin that must be mixed away first."""
        source = self.source.description
        sideband = self.description.sideband
        steps = sideband * np.arange(self.n_out // 2 + 1)
        groups: dict[Fraction, list[BandBins]] = {}
        for number, shift in enumerate(self._shifts):
            edge, rest = divmod(shift * self.n_in / source.rate, 1)
            # A lower sideband, of the source or of ours, is the conjugate of the sky.
            bins = source.sideband * (edge + steps) % self.n_in
            signs = np.ones((len(bins) + -len(bins) % 8, 2), np.float32)
            signs[:, 1] = source.sideband * sideband
            if not (rest or source.complex_data or self.delay.changes):
                signs[np.flatnonzero(bins > self.n_in // 2), 1] *= -1
                bins = np.minimum(bins, self.n_in - bins)
            cut = BandBins(number, bins.astype("u4"), signs)
            groups.setdefault(rest, []).append(cut)
        if self.delay.changes:  # Then each has its own fringes to stop.
            return [(rest, [cut]) for rest, cuts in groups.items() for cut in cuts]
        return list(groups.items())

    @derived
    def _mixers(self) -> dict[Fraction, np.ndarray]:
        turns = self.source.description.sideband * np.arange(self.n_in) / self.n_in
        return {
            rest: np.exp(-2j * np.pi * float(rest) * turns).astype(np.complex64)
            for rest, _ in self._cuts
            if rest
        }

    def _gain(self, late: float) -> np.ndarray:
        """Return the filter at each bin of a band, shifted by ``late`` samples of the source."""
        from ..kernels.simd.real_fft import factors

        steps = np.arange(self.n_out // 2 + 1)
        rise = np.minimum(steps, steps[::-1]) / (TRANSITION * steps[-1])
        shape = np.sin(np.pi / 2 * rise.clip(0, 1)) ** 2
        phase = np.exp(2j * np.pi * late * steps / self.n_in)
        return factors(2 * shape * phase / self.n_in)

    @derived
    def _steady_gain(self) -> np.ndarray:
        return self._gain(float(self._position(-MARGIN) % 1))

    def arranged(self, room: np.ndarray) -> np.ndarray:
        # Each band of each input is computed, and encoded, as one run.
        return room.reshape(self.description.width, self.description.ninput, -1).T

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        if self._signs is not None:
            self._copy(run, start, out, self._signs)
            return
        # Asking for all of the source first lets threads share its blocks out.
        run.pieces(
            self.source, *self.source_range(start - MARGIN, start + len(out) + MARGIN)
        )
        for lo in range(0, len(out), self.step):
            self._resample(run, start + lo, out[lo : lo + self.step], scratch)

    def _copy(
        self, run: Runner, start: int, out: np.ndarray, signs: np.ndarray
    ) -> None:
        """Fill ``out`` with the source's own samples, times alternating ``signs``."""
        from ..kernels.resampling import alternate

        first = int(self._position(start))
        done = 0
        for piece in run.pieces(self.source, first, first + len(out)):
            piece = piece.reshape(len(piece), -1)
            alternate(piece, *np.roll(signs, first + done), out[..., 0].T, done)
            done += len(piece)

    def _resample(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        """Fill ``out``, ``(n, ninput, nband)``, from one FFT: at most `step` samples."""
        from ..kernels.resampling import cut_band
        from ..kernels.simd.fft import fft
        from ..kernels.simd.real_fft import twiddles

        source = self.source.description
        middle = start + len(out) // 2
        first, late = divmod(
            self._position(middle)
            - (middle - start + MARGIN) * Fraction(self.n_in, self.n_out),
            1,
        )
        gain = self._gain(float(late)) if self.delay.changes else self._steady_gain
        now = self.description.instant(middle)
        phases = self._phases(first, self._late(now))
        drift = self._drift(now, first)
        packed, samples = scratch.array("band", (2, self.n_out // 2), np.complex64)
        twiddle = twiddles(self.n_out, +1)
        parts = scratch.array("parts", (16 * len(gain),), np.float32)
        for rest, cuts in self._cuts:
            real = not (rest or source.complex_data or self.delay.changes)
            x = scratch.array("stretch", (self.n_in,), "f4" if real else "c8")
            for i in range(source.ninput):
                gather_inputs(self.source, run, first, x[None], slice(i, i + 1))
                if rest:
                    x *= self._mixers[rest]
                if drift is not None:
                    _stop_fringes(
                        x, source.sideband * np.mean(self.bands[cuts[0].number]), drift
                    )
                spectrum, gaps = _spectrum(x, scratch)
                for number, bins, signs in cuts:
                    filtering = (bins, signs, gain, phases[number], twiddle)
                    cut_band(spectrum, *filtering, parts, packed.view(np.float32))
                    series = fft(packed, +1, scratch, samples).view(np.float32)
                    out[:, i, number] = series[MARGIN : MARGIN + len(out)]
                if gaps is not None:
                    missing = (gaps / float(self.ratio)).astype(int) - MARGIN
                    missing = missing[(missing >= 0) & (missing < len(out))]
                    out[missing[:, None], i, [cut.number for cut in cuts]] = np.nan

    def _phases(self, sample: int, delay: Fraction) -> np.ndarray:
        """Return each band's mixer at a sample of the source, with a delay in s removed."""
        sideband = self.description.sideband
        turns = self._turns(sample)
        if delay:
            edges = (band[sideband < 0] for band in self.bands)
            turns = [(t - e * delay) % 1 for t, e in zip(turns, edges, strict=True)]
        return np.exp(-2j * np.pi * sideband * np.array(turns, float)).astype("c8")

    def _drift(self, now: Fraction, first: int) -> np.ndarray | None:
        """Return the delay at samples of the source from ``first`` on, less that ``now``."""
        if not self.delay.changes:
            return None
        source = self.source.description
        seconds = float(source.instant(first) - self._late(now) - now)
        later = seconds + np.arange(self.n_in) / float(source.rate)
        return self.delay.change(now, later) - self.delay.change(now)

    def loss(self, run: Runner, start: int, stop: int, detail: Detail) -> LossReport:
        """Report on each band, whatever the ``detail``, with a row for each recorded spectrum."""
        frame = self.source.frame
        first, last = self.source_range(start, stop)
        first, last = first // frame * frame, -(-last // frame) * frame
        lost = self.source.loss(run, first, last, Detail.CHANNEL).lost
        if lost.shape[2] > 1:
            centres, width = self.source.recorded_channels()
            lost = in_ranges(lost, centres / width, *np.transpose(self.bands) / width)
        offset = float(self._position(start) - first)
        edges = (frame * np.arange(1, len(lost)) - offset) / float(self.ratio)
        counts = np.diff(np.r_[0, edges.round().clip(0, stop - start), stop - start])
        return LossReport(lost, counts.astype(int))


def _transform_sizes(ratio: Fraction, delay_rate: float) -> tuple[int, int, int]:
    """Return the sizes of the two FFTs that resample by a ratio, and the samples they give.

    The sizes are in that very ratio, unless a changing delay needs shorter transforms than it
    allows. Then they are in a simpler one, whose error is one more drift that each transform
    takes out anew.
    """
    drift = max(delay_rate, 1e-15)
    if ratio.denominator > DRIFT_SAMPLES / drift:
        simpler = ratio.limit_denominator(16 * MARGIN)
        drift += abs(float(simpler / ratio - 1))
        ratio = simpler
    most = max(int(2 * DRIFT_SAMPLES / drift), 1)
    per_in, per_out = ratio.as_integer_ratio()
    spare = -(-2 * MARGIN // per_out)
    efficient = int(np.clip(2**17 / float(ratio), 16 * MARGIN, 32 * MARGIN))
    periods = fast_length(max(min(efficient, most) // per_out, 2 * spare))
    return periods * per_in, periods * per_out, min((periods - spare) * per_out, most)


def _spectrum(x: np.ndarray, scratch: Scratch) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the FFT of a stretch with any NaN set to zero, and the places of those."""
    from ..kernels.simd.fft import fft, rfft

    def transform() -> np.ndarray:
        if np.iscomplexobj(x):
            return fft(x, -1, scratch, scratch.array("bins", x.shape, "c8"))
        return rfft(x, scratch, scratch.array("bins", (len(x) // 2 + 1,), "c8"))

    spectrum = transform()
    if np.isfinite(spectrum[0]):  # That is the sum of all samples.
        return spectrum, None
    gaps = np.flatnonzero(~np.isfinite(x))
    x[gaps] = 0
    return transform(), gaps


def _stop_fringes(x: np.ndarray, hertz: float, delays: np.ndarray) -> None:
    """Multiply x by ``exp(2πi · hertz · delays)``."""
    from ..kernels.phases import turn

    work = np.empty(len(x), np.float32)
    turn(x[None].view(np.float32), np.array([[0, 0, hertz]]), delays[None], work)


def _in_hertz(
    source: Signal, bands: Sequence | u.Quantity | None
) -> list[tuple[int, int]]:
    """Return the option ``bands``, checked, in whole Hz."""
    name = source.description.name
    lowest, highest = source.recorded_band()
    found: list[tuple[float, float]]
    if bands is None:
        width = highest - lowest
        unit = 10**6 if width >= 4e6 else 4000 if width >= 16e3 else 32
        found = [(math.ceil(lowest / unit) * unit, math.floor(highest / unit) * unit)]
    else:
        source.description.require_sky("bands")
        single = len(bands) and isinstance(bands[0], u.Quantity) and bands[0].isscalar
        found = [
            edges(band, "each of bands") for band in ([bands] if single else bands)
        ]
    for low, high in found:
        whole_hertz = all(abs(edge - round(edge)) <= 1e-3 for edge in (low, high))
        if not (lowest - 1 < low < high < highest + 1 and whole_hertz):
            raise ValueError(
                f"{name}: the band from {low / 1e6} to {high / 1e6} MHz must have edges "
                f"on whole Hz, within the recorded {lowest / 1e6} to {highest / 1e6} MHz."
            )
    widths = sorted({round(high - low) / 1e6 for low, high in found})
    if len(widths) != 1:
        raise ValueError(
            f"The bands have widths {widths} MHz; a VDIF file needs one width."
        )
    return [(round(low), round(high)) for low, high in found]
