"""From one long transform of the sky to new channels, with every correction on the way.

Each correction is a factor on the transform's bins, or on a channel's samples once they are cut.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...kernels.scratch import Scratch, batch_rows
from ..corrections import DISPERSION, ROTATION, feed_rotation
from ..timing import DelayTrack, Placement, Timing

#: Bins whose Faraday rotation is undone at a time, for speed only.
ROTATED_BINS = 1 << 13
#: Bins in a channel beyond which it is *wide*: its gains are then worked out a piece at a time,
#: and it is transformed in place. For memory only.
WIDE_BINS = 1 << 18
#: Bins in such a piece, for speed only.
PIECE_BINS = 1 << 15


class Bins(NamedTuple):
    """The transforms of some inputs, by their number. Bin k is at ``k − origin``, cyclically."""

    values: dict[int, np.ndarray]
    origin: int
    #: Bins beyond these count as zero.
    limits: tuple[int, int]
    #: If the bins of one input are yet to be solved for, the `.FineSky.fill` that does so.
    fill: Callable[[np.ndarray, int], Iterator[int]] | None = None

    def _solving(self, start: int, stop: int) -> Iterator[int]:
        """Make the bins ``start`` to ``stop`` valid, and now and then yield the bin reached."""
        lo, hi = max(start, self.limits[0]), min(stop, self.limits[1])
        if self.fill and lo < hi:
            (values,) = self.values.values()
            yield from self.fill(values[None, lo - self.origin : hi - self.origin], lo)
        yield stop

    def batches(self, centres: np.ndarray, reach: int, step: int) -> Iterator[slice]:
        """Yield ``step`` channels at a time, once the bins within ``reach`` of them are valid."""
        ready = int(centres.min()) - reach
        progress = self._solving(ready, int(centres.max()) + reach)
        for lo in range(0, len(centres), step):
            rows = slice(lo, lo + step)
            while ready < centres[rows].max() + reach:
                ready = next(progress)
            yield rows

    def solved(self) -> "Bins":
        """Return these bins, with all of them valid."""
        for _ in self._solving(*self.limits):
            pass
        return self._replace(fill=None)

    def runs(self, most: int | None = None) -> Iterator[tuple[int, slice]]:
        """Yield the bins within the limits in runs: the first's number, and where they lie."""
        length = len(next(iter(self.values.values())))
        k, stop = self.limits
        while k < stop:
            at = (k - self.origin) % length
            count = min(stop - k, length - at, most or length)
            yield k, slice(at, at + count)
            k += count


def bins_within(reach: float, size: float) -> int:
    """Return the bins in ``reach`` channels of ``size`` bins, rounded up to whole vectors."""
    return 8 * math.ceil(reach * size / 8)


def channels_at_a_time(size: int) -> int:
    """Return how many channels of ``size`` bins are cut together, in whole cache lines.

    Memory is written much faster two lines at a time than one, so two are taken if there is room.
    """
    return batch_rows(8 * size, 16 if size <= WIDE_BINS // 2 else 8) // 8 * 8


class ChannelOutput(NamedTuple):
    """Where some new channels go, and the delay that they follow, if any."""

    #: The spectra, ``(n, ninput · nchan)``, the ``nchan``, and the first of our channels.
    columns: np.ndarray
    width: int
    first: int
    track: DelayTrack | None

    @classmethod
    def of(
        cls, timing: Timing, placement: Placement, some: slice, out: np.ndarray
    ) -> "ChannelOutput":
        """Return that for ``some`` channels of ``out``, ``(n, ninput, nchan)``."""
        width = out.shape[2]
        moved = timing.corrections.moved
        track = DelayTrack(timing, placement, some) if moved else None
        return cls(out.reshape(len(out), -1), width, some.indices(width)[0], track)

    def place(self, n: int, rows: slice) -> int:
        """Return the first column of some ``rows`` among our channels, for input n."""
        return n * self.width + self.first + rows.start

    def put(self, n: int, rows: slice, series: np.ndarray, scratch: Scratch) -> None:
        """Stop the fringes of those channels' ``series``, ``(nrow, any)``, and store them."""
        from ...kernels.transpose import lay_out

        if self.track:
            self.track.stop_fringes(series, rows, scratch)
        times = np.arange(len(self.columns))
        pairs = series.view(np.float32), self.columns.view(np.float32)
        lay_out(pairs[0], times, pairs[1], self.place(n, rows))


class Cutter(NamedTuple):
    """Makes channels whose response is followed for ``reach`` of their widths."""

    timing: Timing
    reach: float

    def cut(
        self,
        bins: Bins,
        placement: Placement,
        some: slice,
        out: np.ndarray,
        scratch: Scratch,
        table: np.ndarray | None = None,
    ) -> None:
        """Fill ``some`` channels of ``out``, ``(n, ninput, nchan)``, for the inputs in ``bins``.

        A ``table`` holds the `gains` of all channels, if they were worked out before.
        """
        from ...kernels.fold import (
            Spectrum,
            add_folded,
            cut_into_columns,
            series_of,
            suits_columns,
        )
        from ...kernels.simd.fft import fft

        timing = self.timing
        size = int(placement.size)
        channels = timing.channels
        if timing.corrections.rm:
            self.derotate(bins, size, scratch)
        centres = size * channels.numbers[some].astype(int)
        centres += int(channels.origin * channels.factor * size)
        output = ChannelOutput.of(timing, placement, some, out)
        track = output.track
        if track:
            centres += track.shift
        wide = size > WIDE_BINS and table is None
        gains = (
            None if wide or table is not None else self.gains(placement, some, track)
        )
        reach = bins_within(self.reach, size)
        for rows in bins.batches(centres, reach, channels_at_a_time(size)):
            own = centres[rows]
            if not wide:
                gain = gains(rows, scratch) if gains else np.asarray(table)[some][rows]
            for n, values in bins.values.items():
                spectrum = Spectrum(values, bins.origin, bins.limits)
                if wide:
                    series = scratch.array("channels", (len(own), size), np.complex64)
                    series[...] = 0
                    for k in range(-reach, reach, PIECE_BINS):
                        piece = range(k, min(k + PIECE_BINS, reach))
                        gain = self.gains(placement, some, track, piece)(rows, scratch)
                        add_folded(spectrum, own, k, gain, series)
                    output.put(n, rows, fft(series, +1, scratch, series), scratch)
                elif not track and suits_columns(len(own), size):
                    target = output.columns, output.place(n, rows)
                    cut_into_columns(spectrum, own, gain, size, scratch, *target)
                else:
                    series = series_of(spectrum, own, gain, size, scratch)
                    output.put(n, rows, series, scratch)

    def derotate(self, bins: Bins, size: float, scratch: Scratch) -> None:
        """Undo Faraday rotation in the bins of two feeds."""
        from ...kernels.phases import rotate

        given = self.timing.timestream
        a, b = bins.values.values()
        step = given.sideband * float(self.timing.spectra.rate) / size
        strength = self.timing.corrections.rm * ROTATION / (2 * np.pi)
        lowest = max(given.extent()[0], abs(step))
        feeds = np.array(feed_rotation(given), np.float32)
        for k, rows in bins.runs(ROTATED_BINS):
            pairs = (each[rows].view(np.float32) for each in (a, b))
            first = float(given.require_sky("rm")) + k * step
            work = scratch.array("turns", (rows.stop - rows.start,), np.float32)
            rotate(*pairs, first, step, lowest, strength, *feeds, work)

    def gains(
        self,
        placement: Placement,
        some: slice,
        track: DelayTrack | None = None,
        piece: range | None = None,
    ) -> Callable[[slice, Scratch], np.ndarray]:
        """Return a function that gives the filter and chirp of rows among ``some`` channels.

        Its result is ``(nrow or 1, nbin)``, for the bins about each channel's centre or a
        ``piece`` of them, and lies in the work space that is passed to it.
        """
        from ...kernels.phases import chirp

        channels = self.timing.channels
        size = placement.size
        reach = bins_within(self.reach, size)
        piece = piece or range(-reach, reach)
        offsets = piece.start / size, 1 / size
        first = (piece.start - (track.rest if track else 0)) / size
        window = channels.amplitudes(
            first, 1 / size, len(piece), channels.window_scale / size
        )
        heard = math.ceil(self.reach * size)
        window[: max(-heard - piece.start, 0)] = window[
            max(heard - piece.start, 0) :
        ] = 0
        work = np.empty_like(window)
        if (
            not self.timing.corrections.dm
        ):  # All channels then have the same, plain delay.
            line = np.array([[1, 0, 0, channels.ntap / 2 + placement.lag]])
            common = np.empty((1, len(window)), np.complex64)
            chirp(window, offsets, line, (0.0, 2.0), 0.0, work, common.view(np.float32))
            return lambda *_: common
        lines = self.lines(placement, some, track)
        law = self.law

        def gains(rows: slice, scratch: Scratch) -> np.ndarray:
            out = scratch.array("chirp", (len(lines[rows]), len(work)), np.complex64)
            chirp(window, offsets, lines[rows], *law, work, out.view(np.float32))
            return out

        return gains

    @property
    def law(self) -> tuple[tuple[float, float], float]:
        """The extent and the strength of dispersion that `.phases.chirp` takes."""
        strength = (
            -self.timing.spectra.sideband * DISPERSION * self.timing.corrections.dm
        )
        return self.timing.timestream.extent(), strength

    def lines(
        self, placement: Placement, some: slice, track: DelayTrack | None
    ) -> np.ndarray:
        """Return the lines that `.phases.chirp` takes for ``some`` channels, ``(nchan, 4)``."""
        spectra = self.timing.spectra
        sky = spectra.require_sky("dm")[some]
        hertz = spectra.sideband * float(spectra.rate)
        inverse = 1 / (self.timing.corrections.reference or sky)
        lag = self.timing.channels.ntap / 2 + placement.lag
        lines = np.stack(np.broadcast_arrays(sky, hertz, inverse, lag), 1)
        if track:  # Dispersion acted on the frequencies that the source sent.
            lines[:, 0] += track.shift * hertz / placement.size
            lines[:, :2] *= 1 + track.rate[:, None]
            lines[:, 3] += track.lag
        return lines
