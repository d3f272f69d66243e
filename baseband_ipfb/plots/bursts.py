"""A picture of a burst: its waterfall, profile, spectrum and polarization."""

import os
from fractions import Fraction
from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..formats.cutouts import open_cutout
from ..streams.pieces import Offset
from ..streams.rechannelize import Rechannelize
from ..support import clock
from .boxcars import SIGNIFICANT, weighted_mean
from .framing import Frame, decimals_for, framed
from .sources import SavedSource, Source, StreamSource
from .waterfall import Waterfall, total_of

#: Linear polarization has its angle drawn from so many σ on.
ANGLE_FROM = 4
#: A pixel with less than this share of its data is drawn as lost.
LEAST = 0.25
COLOURS = {"I": "k", "L": "C3", "V": "C0", "AA": "C1", "BB": "C2"}


def burst(
    stream: Rechannelize | str | os.PathLike,
    *,
    start: Offset = 0,
    duration: Offset | None = None,
    average: int | u.Quantity | None = None,
    products: str | None = None,
    dm_range: float | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw a burst's waterfall, with its profile above and its spectrum beside it.

    Each channel has its noise, measured off the burst, subtracted and divided out. Lost
    data are grey. So are channels that vary far more than the rest, which get a red mark.
    The spectrum is that of the shaded times, which hold the burst's bright parts.

    Parameters
    ----------
    stream : Rechannelize or path
        If it has a ``dm``, it needs a ``reference_frequency``. A path is that of channels which
        `write` saved as HDF5, PSRFITS or ``.fil``. Channels are added in 16 to 256 rows, by
        the burst's S/N.
    start, duration
        What to draw, as for `write`. Without ``duration``, the brightest burst after
        ``start`` is found and framed. Up to 2²⁹ of the stream's values are searched.
    average : int or `~astropy.units.Quantity`, optional
        Spectra in each bin of time, or its duration. By default it suits the burst's width and S/N.
    products : {'I', 'AABB', 'IQUV'}, optional
        ``'AABB'`` adds each feed's power. ``'IQUV'``, the default for two labelled feeds,
        adds V, the linear polarization L less its bias, and L's angle where it is over 4σ.
    dm_range : float, optional
        Also try DMs within so many pc/cm³ of the stream's, and draw the burst at the one that
        fits it best. The title gives that DM and its error.
    figure : `~matplotlib.figure.Figure`, optional

    Examples
    --------
    >>> import astropy.units as u
    >>> from baseband_ipfb import InversePFB, Rechannelize, plots
    >>> fh = InversePFB('aro.vdif', 'chime', band=(600, 616) * u.MHz)
    >>> stream = Rechannelize(fh, 1, dm=0.5, reference_frequency=616 * u.MHz)
    >>> plots.burst(stream).savefig('burst.png')
    """
    options = start, duration, average, products, dm_range
    if isinstance(stream, Rechannelize):
        return draw(framed(StreamSource(stream), *options), figure)
    if not isinstance(stream, str | os.PathLike):
        raise TypeError(
            f"stream is a {type(stream).__name__}; it must be a Rechannelize, such as "
            "Rechannelize(stream, 1, dm=500, reference_frequency=800 * u.MHz), or a file's name."
        )
    with open_cutout(Path(stream)) as cutout:
        return draw(framed(SavedSource(cutout), *options), figure)


def draw(frame: Frame, figure: Figure | None = None) -> Figure:
    """Draw a frame, on axes that are labelled waterfall, profile, spectrum and angle."""
    source, peak, shown, on, rows, _ = frame
    given = source.description
    polarized = shown.polarized
    figure = figure or plt.figure(figsize=(7.5, 7.5), layout="constrained")
    panels = [["angle", "."], ["profile", "."], ["waterfall", "spectrum"]]
    skip = 0 if polarized else 1
    axes = figure.subplot_mosaic(
        panels[skip:],  # type: ignore[arg-type]
        width_ratios=(4, 1),
        height_ratios=(1, 2, 5)[skip:],
    )
    middle = (peak.first + peak.last) // 2
    origin = middle if peak.snr >= SIGNIFICANT else shown.first
    step, unit = _time_unit(shown.last - shown.first, given.rate)
    times = (np.arange(shown.first, shown.last + 1, shown.average) - origin) * step
    row, edges, places = _rows(source, rows)

    ax = axes["waterfall"]
    _image(ax, times, edges, shown, row)
    for place in places[list(shown.masked)]:
        ax.axhline(place, 0, 0.02, color="r", lw=1)
    reference = source.reference
    at = f", at {reference / 1e6:g} MHz" if reference else ""
    ax.set(
        xlabel=f"Time from {clock.to_time(given.instant(origin)).isot}{at} ({unit})",
        ylabel="Channel" if given.frequency is None else "Frequency (MHz)",
        xlim=times[[0, -1]],
        ylim=sorted(edges[[0, -1]]),
    )

    ax, weight = axes["profile"], shown.weights.sum(1)
    profile = weighted_mean(shown.values, shown.weights[:, None], 2)
    profile[weight < LEAST * np.median(weight[weight > 0])] = np.nan
    curves, sigma = _curves(profile, weight, shown)
    for name, curve in curves.items():
        ax.stairs(curve, times, baseline=None, color=COLOURS[name], label=name)
    ax.axvspan(
        (peak.first - origin) * step,
        (peak.last - origin) * step,
        color="0.92",
        zorder=0,
    )
    ax.set_ylabel("Power over the noise")
    if len(curves) > 1:
        ax.legend(loc="upper right", frameon=False)
    if polarized:
        _angle(axes["angle"], times, profile, curves["L"], sigma)
    for name in {"angle", "profile"} & axes.keys():
        axes[name].sharex(axes["waterfall"])
        axes[name].tick_params(labelbottom=False)

    ax = axes["spectrum"]
    spectrum, weight = _by_row(on.binned(len(on.values)), row)
    curves, _ = _curves(spectrum[0].T, weight[0] * len(on.values), on)
    for name, curve in curves.items():
        ax.stairs(
            curve,
            edges,
            baseline=None,
            orientation="horizontal",
            color=COLOURS[name],
            label=name,
        )
    ax.axvline(0, color="0.6", lw=0.5)
    ax.sharey(axes["waterfall"])
    ax.tick_params(labelleft=False)
    ax.set_xlabel("Power")
    figure.suptitle(title(frame), fontsize="medium")
    return figure


def title(frame: Frame) -> str:
    """Say what was found, and what was undone."""
    source = frame.source
    peak = frame.peak
    step, unit = _time_unit(peak.last - peak.first, source.description.rate)
    found = f"S/N {peak.snr:.0f} in {(peak.last - peak.first) * step:.3g} {unit}"
    if peak.snr < SIGNIFICANT:
        found = f"No burst: the best peak has {found}"
    if error := frame.dm_error:
        places = decimals_for(error)
        found += f", DM {source.dm:.{places}f} ± {error:.{places}f}"
    elif source.dm:
        found += f", DM {source.dm:g}"
    return f"{found}, RM {source.rm:g}" if source.rm else found


def _time_unit(count: int, rate: Fraction) -> tuple[float, str]:
    """Return the time between spectra, in a unit that suits so many."""
    per_second, unit = (1e3, "ms") if count / rate >= 1e-3 else (1e6, "µs")
    return per_second / float(rate), unit


def _rows(source: Source, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each channel's row, the rows' edges, and the channels' centres, in MHz if known."""
    sky = source.description.frequency
    numbers = source.numbers - source.numbers[0]
    size = -(-(int(numbers[-1]) + 1) // most)
    edges = np.r_[0 : numbers[-1] + 1 : size, numbers[-1] + 1] - 0.5
    zero, step = (0.0, 1.0) if sky is None else (sky[0] / 1e6, source.spacing / 1e6)
    return numbers // size, zero + step * edges, zero + step * numbers


def _by_row(data: Waterfall, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's means, ``(time, product, row)``, NaN if lost, and their weights."""
    filled, starts, counts = np.unique(row, return_index=True, return_counts=True)
    weights = np.zeros((len(data.values), row[-1] + 1))
    weights[:, filled] = np.add.reduceat(data.weights, starts, 1)
    sums = np.zeros((*data.values.shape[:2], row[-1] + 1))
    sums[..., filled] = np.add.reduceat(data.values * data.weights[:, None], starts, 2)
    weights[weights < LEAST * counts.max()] = np.nan
    return sums / weights[:, None], weights


def _image(
    ax: Axes, times: np.ndarray, edges: np.ndarray, data: Waterfall, row: np.ndarray
) -> None:
    power = total_of(_by_row(data, row)[0], data.products)
    seen = power[np.isfinite(power)]
    low, high = np.percentile(seen, (2, 99.9)) if seen.size else (0, 1)
    ax.set_facecolor("0.75")
    ax.pcolormesh(times, edges, power.T, vmin=low, vmax=high, rasterized=True)


def _curves(
    means: np.ndarray, weight: np.ndarray, data: Waterfall
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return what is drawn of means, ``(n, product)``, of so many values, and the σ of Q or U."""
    sigma = data.sigma[1] / np.sqrt(np.where(weight > 0, weight, np.nan))
    if data.products == "I":
        return {"I": means[:, 0]}, sigma
    if data.products == "AABB":
        return {"I": means.sum(1), "AA": means[:, 0], "BB": means[:, 1]}, sigma
    # Noise adds to the length of (Q, U), and below 1.57σ most likely is all of it.
    linear = np.hypot(means[:, 1], means[:, 2])
    linear = np.sqrt(np.where(linear < 1.57 * sigma, 0, linear**2 - sigma**2))
    return {"I": means[:, 0], "L": linear, "V": means[:, 3]}, sigma


def _angle(
    ax: Axes, times: np.ndarray, stokes: np.ndarray, size: np.ndarray, sigma: np.ndarray
) -> None:
    """Draw the position angle, within 90° of its mean, where L's ``size`` is clear."""
    clear = size > ANGLE_FROM * sigma
    # A burst is noise too, and its unpolarized part adds to the error.
    own = ((1 + stokes[clear, 0]) ** 2 - (stokes[clear, 1:] ** 2).sum(1)).clip(1)
    error = np.degrees(sigma[clear] * np.sqrt(own) / size[clear]) / 2
    linear = stokes[clear, 1] + 1j * stokes[clear, 2]
    mean = np.angle(linear.sum())
    angle = np.degrees(mean + np.angle(linear * np.exp(-1j * mean))) / 2
    centres = (times[1:] + times[:-1])[clear] / 2
    ax.errorbar(centres, angle, error, fmt="k.", ms=3, lw=0.7)
    reach = (
        max(1.3 * abs(angle - np.degrees(mean) / 2).max(), 20) if clear.any() else 90
    )
    ax.set(ylabel="PA (°)", ylim=np.degrees(mean) / 2 + np.array([-reach, reach]))
