"""A picture of a recording, in its own channels and in finer ones."""

from dataclasses import replace
from functools import partial

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from ..inverse.bins import adjacent_runs
from ..products.means import detected
from ..recording.description import Description
from ..recording.excision import unexcised
from ..streams.inverse import InversePFB, spectra_of
from ..streams.pieces import Offset, span
from ..streams.rechannelize import Rechannelize
from ..streams.stream import Stream
from ..support import clock

#: Values of a recording that are drawn, by default.
DRAWN = 1 << 23
#: The colours of what is excised. A pixel of which little is must still show.
EXCISED = LinearSegmentedColormap.from_list("excised", [(1, 0, 0, 0.3), (1, 0, 0, 0.7)])


def before_and_after(
    stream: InversePFB,
    factor: int = 16,
    *,
    start: Offset = 0,
    duration: Offset | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw the spectrum and waterfall of the recorded channels, and of finer ones.

    Parameters
    ----------
    stream : InversePFB
        Open it with ``band=(low, high)`` to zoom in. With ``excise=True``, the recorded
        channels keep their interference, and what is taken out of the finer ones is red.
    factor : int
    start, duration
        As for `write`, in the stream's samples or in time. By default a short stretch.
    figure : `~matplotlib.figure.Figure`, optional

    Examples
    --------
    >>> import astropy.units as u
    >>> import baseband_ipfb as ipfb
    >>> from baseband_ipfb import plots
    >>> stream = ipfb.InversePFB('aro.vdif', band=(598, 602) * u.MHz)
    >>> plots.before_and_after(stream, 16).savefig('line.png')
    """
    given, band = stream.description, stream.signal.problem.band
    fine = Rechannelize(stream, factor, flatten=True)
    first, last = span(given, start, duration)
    if duration is None:
        last = min(
            last, first + max(2 * DRAWN // given.ninput, 16 * factor * band.nfft)
        )
    figure = figure or plt.figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=(1, 2))
    whole = unexcised(stream.signal.problem.recording)
    recorded = spectra_of(stream.signal.problem, whole) if whole else stream.ih
    columns: dict[str, tuple[Stream, np.ndarray]] = {
        "Recorded channels": (recorded, np.sort(band.bins)),
        f"Rechannelized, {factor} times finer": (
            fine,
            fine.signal.plan.channels.centres + (band.centre or 0),
        ),
    }
    for (top, bottom), (title, (shown, bins)) in zip(
        axes.T, columns.items(), strict=True
    ):
        size = int(given.rate / shown.description.rate)
        length = shown.description.length
        lo = min(first // size, length - 1)
        hi = min(max(last // size, lo + 1), length)
        drawn, power, lost = _waterfall(shown, lo, hi)
        place, step, label = (
            bins,
            float(shown.description.rate * band.nfft / given.rate),
            "Bin",
        )
        if band.located.origin is not None:
            place = band.located.sky(bins, given.rate / band.nfft) / 1e6
            step = band.located.sideband * float(shown.description.rate) / 1e6
            label = "Sky frequency (MHz)"
        rows = np.arange(drawn.length + 1) / float(drawn.rate)
        times = (float(drawn.start - given.instant(first)) + rows) * u.s
        share = None
        if whole and shown is recorded:
            share = _waterfall(stream.ih, lo, hi)[2] - lost
            title += f", with {share.mean():.2%} excised (red)"
        mesh = _draw(top, bottom, place, step, times, power, share)
        figure.colorbar(
            mesh, ax=bottom, label="Power over the median (dB)", location="bottom"
        )
        top.set_title(title)
        bottom.set_xlabel(label)
    axes[0, 0].set_ylabel("Power over the median (dB)")
    begin = clock.to_time(given.instant(first)).isot
    axes[1, 0].set_ylabel(f"Time from {begin} (ms)", fontsize="small")
    return figure


def _waterfall(
    stream: Stream, first: int, last: int
) -> tuple[Description, np.ndarray, np.ndarray]:
    """Return at most 256 rows: what they are, their power over all inputs, and their loss."""
    rows = min(256, max(16, DRAWN // stream.description.width))
    average = -(-(last - first) // rows)
    stop = last - (last - first) % average
    power, lost, _ = detected(stream.runner, stream.signal, first, stop, average, 1)
    power = power.sum(1)
    lost = np.broadcast_to(0 if lost is None else lost.mean(1), power.shape)
    power /= np.where(
        lost < 0.75, 1 - lost, np.nan
    )  # What is mostly missing is left empty.
    spectra = stream.description.between(first, last)
    drawn = replace(spectra, length=len(power), rate=spectra.rate / average)
    return drawn, power, lost


def _draw(
    top: Axes,
    bottom: Axes,
    place: np.ndarray,
    step: float,
    times: u.Quantity,
    power: np.ndarray,
    excised: np.ndarray | None,
) -> QuadMesh:
    """Draw the mean spectrum and the waterfall of ``power``, ``(time, place)``.

    Neighbours are ``step`` apart, and ``times`` are the edges of the rows. ``excised`` is the
    share of each value that is drawn as taken out.
    """
    seen = power > 0
    power = np.where(
        seen, power / (np.median(power[seen]) if seen.any() else 1), np.nan
    )
    mean = np.nansum(power, 0) / np.where(seen.any(0), seen.sum(0), np.nan)
    parts = adjacent_runs(place, abs(step))
    gaps = [run.start for run in parts[1:]]
    x, y = np.insert(place.astype(float), gaps, np.nan), np.insert(mean, gaps, np.nan)
    # A channel on its own makes no line, so it gets a dot.
    alone = [run.start + n for n, run in enumerate(parts) if run.stop - run.start == 1]
    top.plot(x, 10 * np.log10(y), lw=0.7, marker="." if alone else "", markevery=alone)

    edges, power = _columns(place, step, parts, power)
    shown = 10 * np.log10(power)
    low, high = np.nanpercentile(shown, (5, 99.9)) if seen.any() else (0, 1)
    paint = partial(bottom.pcolormesh, edges, times.to_value(u.ms), rasterized=True)
    mesh = paint(shown, vmin=low, vmax=high)
    if excised is not None:
        taken = _columns(place, step, parts, np.where(excised > 0, excised, np.nan))[1]
        paint(taken, cmap=EXCISED, vmin=0, vmax=1)
    return mesh


def _columns(
    place: np.ndarray, step: float, parts: list[slice], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges and the values of a waterfall's columns, with NaN between its ``parts``."""
    group = -(-len(place) // 2048)  # More columns than pixels only cost time.
    edges, columns = [], []
    for run in parts:
        starts = np.arange(0, run.stop - run.start, group)
        edges += [place[run][starts] - step / 2, place[run][-1:] + step / 2]
        columns += [np.fmax.reduceat(values[:, run], starts, 1), values[:, :1] * np.nan]
    return np.concatenate(edges), np.hstack(columns[:-1])
