"""Cutting channels out of a transform that does not last a whole number of their spectra.

If the new channels share no large factor with the recorded ones, samples, spectra and phases
agree again only after far longer than a transform should be. A channel's centre then lies
between bins, and its inverse FFT becomes a chirp-z transform: with s spectra in the transform,
``2·m·j/s = (m² + j² − (j − m)²)/s`` makes the sum over bins m a convolution.
"""

from collections.abc import Callable

import numpy as np

from ...kernels.scratch import Scratch, batch_rows
from ..new_channels import DENSITY
from ..timing import DelayTrack, Placement
from .cutting import Bins, ChannelOutput, Cutter, bins_within


def cut_unaligned(
    cutter: Cutter,
    bins: Bins,
    placement: Placement,
    some: slice,
    out: np.ndarray,
    scratch: Scratch,
) -> None:
    """Do what `.Cutter.cut` does, for a ``placement`` of any size and beginning."""
    from ...kernels.fold import Spectrum, fold
    from ...kernels.simd.fft import chirp_of, chirp_spectrum, convolve, vector_length

    timing = cutter.timing
    channels = timing.channels
    size = placement.size
    if timing.corrections.rm:
        cutter.derotate(bins, size, scratch)
    lowest = channels.origin * channels.factor
    numbers = channels.numbers[some]
    exact = size * (float(lowest) + numbers)
    output = ChannelOutput.of(timing, placement, some, out)
    track = output.track
    if track:
        exact += track.shift
    centres = np.rint(exact).astype(int)
    between = (exact - centres) / size
    reach = bins_within(cutter.reach + 0.5 / size, size)
    gains = _gains(cutter, placement, some, track, between, reach)
    length = vector_length(2 * reach + len(out))
    kernel = chirp_spectrum(size, 1 - reach, length)
    # Each channel's mixer began with the timestream, and has the frequency of its true centre.
    begun = float(lowest * placement.begin % 1) + float(placement.begin % 1) * numbers
    lag = channels.ntap / 2 + placement.lag + (track.lag if track else 0)
    phases = (begun + lag * between) % 1
    chirp = chirp_of(np.arange(len(out)), size)
    step = batch_rows(32 * length, 8) // 8 * 8
    for rows in bins.batches(centres, reach, step):
        series = scratch.array("channels", (len(centres[rows]), length), np.complex64)
        gain = gains(rows, scratch)
        mixers = _mixers(phases[rows], between[rows], len(out))
        mixers *= chirp
        for n, values in bins.values.items():
            fold(
                Spectrum(values, bins.origin, bins.limits), centres[rows], gain, series
            )
            convolve(series, kernel, scratch)
            series[:, : len(out)] *= mixers
            output.put(n, rows, series, scratch)


def _mixers(phases: np.ndarray, frequencies: np.ndarray, count: int) -> np.ndarray:
    """Return ``exp(−2πi·(phase + frequency·j))``, ``(nchan, count)``, for at most a few turns."""
    angles = np.outer(frequencies.astype("f4"), np.arange(count, dtype="f4"))
    angles += phases.astype("f4")[:, None]
    angles *= -2 * np.pi
    out = np.empty(angles.shape, np.complex64)
    out.real = np.cos(angles)
    out.imag = np.sin(angles)
    return out


def _gains(
    cutter: Cutter,
    placement: Placement,
    some: slice,
    track: DelayTrack | None,
    between: np.ndarray,
    reach: int,
) -> Callable[[slice, Scratch], np.ndarray]:
    """Return a function like that of `.Cutter.gains`, with the chirp-z transform's own chirp.

    The channels' centres lie ``between``, in channels, above the middle of the ``2·reach`` bins.
    """
    from ...kernels.phases import chirp
    from ...kernels.simd.fft import chirp_of

    channels = cutter.timing.channels
    size = placement.size
    numbers = np.arange(-reach, reach)
    offsets = numbers / size
    # The response is tabulated for centres as close together as its shape is known.
    steps = np.rint(between * DENSITY).astype(int)
    most = round(DENSITY / 2 / size)
    shifts = np.arange(-most, most + 1)[:, None] / DENSITY
    response = channels.amplitude(
        offsets - shifts - (track.rest / size if track else 0)
    )
    response *= channels.window_scale / size
    table = response.astype(np.float32) * chirp_of(numbers, size)
    which = steps.clip(-most, most) + most
    if not cutter.timing.corrections.dm:
        table *= np.exp(2j * np.pi * (channels.ntap / 2 + placement.lag) * offsets)
        return lambda rows, _: table[which[rows]]
    lines = cutter.lines(placement, some, track)
    lines[:, 0] -= between * lines[:, 1]
    flat, work = np.ones((2, 2 * reach), np.float32)

    def gains(rows: slice, scratch: Scratch) -> np.ndarray:
        out = scratch.array("chirp", (len(lines[rows]), 2 * reach), np.complex64)
        chirp(
            flat,
            (-reach / size, 1 / size),
            lines[rows],
            *cutter.law,
            work,
            out.view(np.float32),
        )
        out *= table[which[rows]]
        return out

    return gains
