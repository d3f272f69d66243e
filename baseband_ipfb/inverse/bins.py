"""Which bins a recording holds, and the bank that is just wide enough for them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import astropy.units as u
import numpy as np

from ..bank.pfb import PFB
from ..kernels.scratch import fast_length
from ..recording.description import Description
from ..support.arguments import choice, in_unit
from ..support.tables import Table, as_table

#: The low and high edge of a sky band.
Limits: TypeAlias = Sequence[u.Quantity] | u.Quantity


class ChannelLayout(NamedTuple):
    """The channels' place in the bank and on the sky."""

    bins: np.ndarray  # Signed, for a complex bank.
    origin: float | None  # Sky frequency of bin 0 in Hz.
    sideband: int
    relative: bool  # Whether the bins are known only up to a common offset.

    def sky(self, bins: np.ndarray, rate: Fraction) -> np.ndarray:
        """Return the sky frequencies of these bins in Hz; from 0 if unknown."""
        return (self.origin or 0) + self.sideband * float(rate) * bins

    def labelled(self, recorded: Description) -> Description:
        """Return a description with these bins, this sideband and any frequencies."""
        known = self.origin is not None
        return replace(
            recorded,
            frequency=self.sky(self.bins, recorded.rate) if known else None,
            sideband=self.sideband,
            backend=replace(
                recorded.backend, bins=None if self.relative else self.bins
            ),
        )


@dataclass(frozen=True, eq=False)
class Band:
    """The channels to invert, and the timestream that they give."""

    located: ChannelLayout
    #: Which of the recording's channels, in the order of `bins`.
    columns: np.ndarray
    #: The bin that is mixed to zero frequency; None gives the bank's own input.
    centre: int | None
    #: Samples per spectrum.
    nfft: int
    #: Whether the timestream is real.
    real: bool
    #: Whether the band has all of the bank's channels, bar any Nyquist channel.
    complete: bool

    @property
    def bins(self) -> np.ndarray:
        """Bin numbers in the instrument's bank."""
        return self.located.bins[self.columns]

    @property
    def rising(self) -> np.ndarray:
        """The order in which `bins` rise."""
        return np.argsort(self.bins)

    def mixer(self, rate: Fraction) -> Fraction:
        """Return the sky frequency of the timestream less that of bin 0, in Hz."""
        return self.located.sideband * (self.centre or 0) * rate


def adjacent_runs(places: np.ndarray, step: float = 1) -> list[slice]:
    """Return the runs of adjacent channels, given their sorted places and their width."""
    cuts = [0, *(np.flatnonzero(abs(np.diff(places)) > 1.5 * step) + 1), len(places)]
    return [slice(int(lo), int(hi)) for lo, hi in pairwise(cuts)]


def locate_channels(
    recorded: Description, pfb: PFB, channels: Table | None
) -> ChannelLayout:
    """Combine what the user, the file and the bank say about where the channels lie.

    ``channels`` is the user's table of bin numbers, if any.
    """
    name = recorded.name
    sky = recorded.frequency
    step = float(recorded.rate)
    if recorded.backend.nfft not in (None, pfb.nfft):
        raise ValueError(
            f"{name}: it was made by a bank of {recorded.backend.nfft} points, but pfb is {pfb}. "
            "Choose the preset or the nfft that matches."
        )
    origin = pfb.origin
    sideband = pfb.sideband
    relative = False
    if origin is None and sky is not None:
        if sideband < recorded.sideband:
            raise ValueError(
                f"{name}: it says that it is upper sideband, but pfb has sideband −1. To "
                "overrule the file, give the bank a frequency too, and pass channels."
            )
        sideband = recorded.sideband
    elif channels is None and sky is not None and sideband != recorded.sideband:
        said, taken = ("upper", "lower")[:: recorded.sideband]
        warnings.warn(
            f"{name}: it says that it is {said} sideband, but {pfb} is {taken}, which is "
            "taken. If the file is right, pass conjugate=True or choose another pfb; if "
            "the bank is, conjugate=False.",
            stacklevel=4,
        )
    if channels is None and sky is not None and len(sky) > 1:
        spacing = np.diff(np.sort(sky)).min()
        if spacing < 0.98 * step:
            raise ValueError(
                f"{name}: its channels are {spacing} Hz apart and come {step} times a second. "
                "Only a critically sampled bank can be inverted; check sample_rate."
            )
    if channels is not None:
        bins = _numbers(channels, recorded)
        sky = sky if origin is None else None  # The user overrules the file.
    elif recorded.backend.bins is not None:
        bins = recorded.backend.bins
    elif origin is not None and sky is not None:
        bins = np.round((sky - origin) * sideband / step).astype(int)
    else:
        bins, relative = _default(recorded, pfb, sideband)
    if not relative:
        bins = _checked(bins, pfb, name, sky is not None and origin is not None)
    if sky is not None:
        origins = sky - sideband * step * bins
        origin = round(float(np.median(origins)), 4) if origin is None else origin
        if (off := abs(origins - origin)).max() > 0.02 * step:
            k = off.argmax()
            raise ValueError(
                f"{name}: it puts channel {k} at {sky[k] / 1e6} MHz, but as bin {bins[k]} of "
                f"a critically sampled bank with {step} spectra a second it would be at "
                f"{(origin + sideband * step * bins[k]) / 1e6} MHz. Check channels and "
                "sample_rate; to overrule the file, pass channels and a pfb with a frequency."
            )
    return ChannelLayout(bins, origin, sideband, relative)


def _numbers(channels: Table, recorded: Description) -> np.ndarray:
    """Return the option ``channels`` as bin numbers."""
    table = as_table("channels", channels)
    if table.shape != (recorded.width,) or np.iscomplexobj(table) or (table % 1).any():
        raise ValueError(
            f"{recorded.name}: channels has shape {table.shape}; it must be "
            f"{recorded.width} whole bin numbers, one for each recorded channel. To "
            "invert only some of them, use band=(low, high)."
        )
    return table.clip(-(2**40), 2**40).astype(int)


def _default(recorded: Description, pfb: PFB, sideband: int) -> tuple[np.ndarray, bool]:
    """Return bins for channels that nobody has numbered, and whether they are only relative."""
    nchan = recorded.width
    sky = recorded.frequency
    preset = pfb.instrument.name
    bins = np.arange(nchan)
    needed = pfb.nfft // (2 - pfb.complex_input)
    if sky is not None:
        bins = np.round((sky - sky[0]) * sideband / float(recorded.rate)).astype(int)
        bins -= bins.min() + (needed // 2 if pfb.complex_input else 0)
    elif preset == "mwa-fine" and nchan == needed and recorded.backend.pfb is None:
        warnings.warn(
            f"{recorded.name}: taking its channels in FFT order, with the band's centre "
            "first. The MWA's files and beamformers have it at index 64: for that order "
            "pass channels=range(-64, 64), and for this one channels=range(128).",
            stacklevel=5,
        )
    # GUPPI's length varies with its mode, and its files do not tell it.
    partial = nchan < needed or preset == "guppi"
    if pfb.origin is None and recorded.backend.share and partial:
        return bins, True
    if nchan < needed:
        shape = ", ".join(map(str, (*recorded.input_shape, nchan)))
        found = (
            f"{recorded.name}: it has {nchan} channels, in shape (time, {shape}), but "
            f"{pfb} makes {needed}."
        )
        if preset is not None:
            raise ValueError(
                f"{found} Choose another pfb or channel_axis, or say which bins these are, "
                f"as in channels=range({nchan})."
            )
        warnings.warn(
            f"{found} Taking them as the lowest; pass channels to say.", stacklevel=5
        )
    return bins, False


def _checked(bins: np.ndarray, pfb: PFB, name: str, from_sky: bool) -> np.ndarray:
    """Return bins, signed for a complex bank, if it has them all and none occurs twice."""
    half = pfb.nfft // 2
    low, high = (-half, pfb.nfft - 1) if pfb.complex_input else (0, half)
    if bins.min() < low or bins.max() > high:
        raise ValueError(
            f"{name}: its {len(bins)} channels{', by their frequencies,' * from_sky} are bins "
            f"{bins.min()} to {bins.max()}, but {pfb} has bins {low} to {high}. Choose "
            "another pfb, or pass channels or channel_axis."
        )
    if pfb.complex_input:
        bins = (bins + half) % pfb.nfft - half
    values, counts = np.unique(bins, return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"{name}: bin {values[counts.argmax()]} occurs {counts.max()} times among its "
            "channels. Each may occur once."
        )
    return bins


def choose_band(
    recorded: Description, pfb: PFB, located: ChannelLayout, band: str | Limits
) -> Band:
    """Return the channels that the option ``band`` of `~baseband_ipfb.InversePFB` picks."""
    columns = np.arange(recorded.width)
    if isinstance(band, str):
        full = choice("band", band, ("recorded", "full")) == "full"
    else:
        chosen = [_overlapping(each, located, recorded) for each in _listed(band)]
        full = False
        columns = np.unique(np.concatenate(chosen))
    if full and located.relative:
        raise ValueError(
            f"{recorded.name}: its header does not say which bins it holds, which "
            "band='full' needs. Pass channels, and a pfb with the true nfft."
        )
    return _band_of(columns, pfb, located, full)


def with_neighbours(band: Band, pfb: PFB, count: int) -> Band:
    """Return a band with the recorded channels that adjoin it, up to ``count`` on any side."""
    bins = band.located.bins
    if band.complete or len(band.columns) == len(bins):
        return band
    found = ends = band.bins
    for _ in range(count):  # Nothing is carried across a channel that is absent.
        ends = np.setdiff1d(np.intersect1d([ends - 1, ends + 1], bins), found)
        found = np.append(found, ends)
    if len(found) == len(band.columns):
        return band
    # Beyond a real band's ends lies its mirror image, which only a real bank takes in.
    real = not (pfb.complex_input or band.located.relative)
    columns = np.flatnonzero(np.isin(bins, found))
    wide = _band_of(columns, pfb, band.located, real and pfb.nfft // 2 in found)
    if real and 0 in found and not wide.real:
        nfft = min(fast_length(2 * int(found.max()) + 4), pfb.nfft)
        return replace(wide, centre=None, nfft=nfft, real=True)
    return wide


def _band_of(columns: np.ndarray, pfb: PFB, located: ChannelLayout, full: bool) -> Band:
    """Return the band of these channels: at the bank's own rate if ``full``, or else the least."""
    bins = located.bins[columns]
    if pfb.complex_input:
        complete = len(bins) == pfb.nfft
    else:
        complete = np.count_nonzero(bins < pfb.nfft // 2) == pfb.nfft // 2
    complete = complete and not located.relative
    # The spare bins keep the outer channels' skirts from wrapping round.
    nfft = fast_length(int(np.ptp(bins)) + 3)
    centre: int | None = int(bins.min() + bins.max() + 1) // 2
    wraps = pfb.complex_input and nfft >= pfb.nfft and not located.relative
    if full or complete or wraps:
        nfft = pfb.nfft
        centre = None
    # Runs of bins are placed quickly, and the file's own order is decoded quickly.
    if np.count_nonzero(np.diff(bins) != 1) > len(bins) // 16:
        columns = columns[np.argsort(bins)]
    real = centre is None and not pfb.complex_input
    return Band(located, columns, centre, nfft, real, bool(complete))


def band_limits(band: Limits) -> list[tuple[float, float]]:
    """Return the low and high edge, in Hz, of one sky band or of each in a list."""
    return [edges(each) for each in _listed(band)]


def _listed(band: Limits) -> list[Limits]:
    """Return one band or several as a list. `edges` refuses whatever is neither."""
    several = (
        np.iterable(band)
        and len(items := list(band))
        and all(np.iterable(item) and not isinstance(item, str) for item in items)
    )
    return items if several else [band]


def edges(band: Limits, name: str = "band") -> tuple[float, float]:
    """Return the limits of a sky band in Hz."""
    try:
        low, high = (in_unit(name, edge) for edge in band)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} is {band!r}; it must be (low, high), two frequencies with units."
        ) from None
    if low >= high:
        raise ValueError(
            f"{name} is {band!r}; its low edge must be below its high one."
        )
    return low, high


def _overlapping(
    band: Limits, located: ChannelLayout, recorded: Description
) -> np.ndarray:
    """Return the indices of the recorded channels that overlap a sky band."""
    low, high = edges(band)
    if located.origin is None:
        raise ValueError(
            f"{recorded.name}: band=(low, high) needs sky frequencies, and these are "
            "unknown. Give the bank one, as in PFB.preset(name, frequency=...)."
        )
    step = float(recorded.rate)
    sky = located.sky(located.bins, recorded.rate)
    columns = np.flatnonzero((sky + step / 2 > low) & (sky - step / 2 < high))
    beyond = low < sky.min() - 1.001 * step or high > sky.max() + 1.001 * step
    if beyond or not len(columns):
        raise ValueError(
            f"{recorded.name}: band is {low / 1e6} to {high / 1e6} MHz, which was not all "
            f"recorded. The channels run from {sky.min() / 1e6} to {sky.max() / 1e6} MHz."
        )
    return columns
