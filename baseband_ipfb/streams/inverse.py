"""The inverse filter bank as a stream."""

import copy
import warnings
from collections import OrderedDict
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np

from ..arguments import choice, known, non_negative
from ..core.scratch import Scratch
from ..pfb import PFB, as_pfb
from ..prior import Prior
from ..readers.compose import pick
from ..readers.opener import READER_OPTIONS, open_recording
from .band import choose
from .base import Stream
from .blocks import BLOCK_BYTES, thread_count
from .recipe import CG_OPTIONS, Recipe
from .spectra import Spectra, is_name

__all__ = ["InversePFB", "invert"]

#: Blocks whose losses are remembered.
REMEMBERED = 4096
#: Channels beyond a band that help to recover its outer ones.
SKIRT = 8


class InversePFB(Stream):
    """The timestream that went into a polyphase filter bank.

    ``baseband.open(name, 'rs', format='ipfb', ...)`` returns one. It has the same
    `start_time` and `stop_time` as the recording, and its first sample is
    ``x[(ntap − 1)·nfft/2]``. Samples are float32 or complex64.

    Parameters
    ----------
    ih : stream, path or list of paths
        The recording.
    pfb : PFB or str
        The bank, or a preset's name. An ``.ipfb`` file needs none.
    method : {'wiener', 'naive', 'cg'} or callable, optional
        A function maps eigenvalues W to a filter H. The default is ``'wiener'``,
        or ``'cg'`` if there are saved samples.
    phi : float, optional
        Quantization noise over signal, in amplitude, relative to the window's
        gain. By default from the format's step and the level near the start.
    prior : Prior, optional
        Saved raw samples.
    channels : array_like or path, optional
        Bin numbers of the recorded channels, if the file does not give them.
    channel_axis : int or tuple
        See `open_spectra`. Streams from baseband-tasks need 1.
    band : 'recorded', 'full' or (low, high)
        ``'recorded'`` gives the bank's own input if all its channels are there, and
        else a complex stream just wide enough. ``'full'`` forces the former. Two
        sky frequencies pick the channels that overlap them.
    gain : array_like or path, optional
        Recorded over true, per channel or per input and channel; 0 marks a dead
        one. By default what the file's header says; 1 ignores that.
    spectrum : 'auto', array_like or path, optional
        True power per channel, in any units, for the spectrum-aware solver.
    conjugate : bool, optional
        See `open_spectra`.
    workers : int, optional
        Number of threads; by default one per core, up to four, or two for the
        solvers that need more memory.
    stamp : {'centre', 'start', 'end'}
        Which frame of the window the instrument's time stamps refer to.
    squeeze, subset
        As in baseband; they choose inputs. Files are squeezed by default.
    fill_value : float
        Given to samples that no recorded spectrum overlaps.
    verify : {'fix', True, False}
        On missing data: warn once, raise, or say nothing.
    **options
        ``sample_rate``, ``start_time``, ``polarization``, ``raw_format`` and
        ``raw_options`` describe the recording, as in `open_spectra`. For CG:
        ``tolerance`` (1e-6) on the relative residual, ``max_steps`` (25),
        ``weights`` (``'noise'`` or ``'unit'``) and ``precondition`` (True).
    """

    def __init__(
        self,
        ih: Any,
        pfb: PFB | str | None = None,
        *,
        method: str | Callable[[np.ndarray], np.ndarray] | None = None,
        phi: float | None = None,
        prior: Prior | None = None,
        channels: Any = None,
        channel_axis: int | tuple[int, ...] = -1,
        band: Any = "recorded",
        gain: Any = None,
        spectrum: Any = None,
        conjugate: bool | None = None,
        workers: int | None = None,
        stamp: str = "centre",
        squeeze: bool | None = None,
        subset: Any = (),
        fill_value: float = 0.0,
        verify: bool | str = "fix",
        **options: Any,
    ) -> None:
        known(InversePFB, options, READER_OPTIONS + CG_OPTIONS)
        cg = {key: options.pop(key) for key in CG_OPTIONS if key in options}
        pfb = None if pfb is None else as_pfb(pfb)
        self._owner = is_name(ih)
        self._recording = recording = open_recording(
            ih, pfb, channel_axis=channel_axis, conjugate=conjugate, **options
        )
        try:
            self.pfb = pfb = as_pfb(pfb or recording.pfb)
            self._band = chosen = choose(recording, pfb, channels, band)
            self.squeeze, self.subset = (
                self._owner if squeeze is None else squeeze,
                subset,
            )
            inputs = pick(recording.input_shape, self.squeeze, subset)
            phi = None if phi is None else non_negative("phi", phi)
            self._recipe = Recipe(
                recording,
                pfb,
                chosen,
                inputs.ravel(),
                method,
                phi,
                prior,
                gain,
                spectrum,
                cg,
            )
            side = {"start": 1, "centre": 0, "end": -1}
            shift = side[choice("stamp", stamp, side)] * Fraction(pfb.ntap - 1, 2)
            super().__init__(
                (recording.length * chosen.nfft, *inputs.shape),
                np.float32 if chosen.real else np.complex64,
                recording.rate * chosen.nfft,
                recording.start + shift / recording.rate,
                thread_count(workers, 4 if self._recipe.lean else 2),
            )
            self.fill_value, self.verify = float(fill_value), verify
        except Exception:
            if self._owner:
                recording.close()
            raise
        self.name, self.header0, self.bps = (
            recording.name,
            recording.header0,
            recording.bps,
        )
        self.samples_per_frame, self._paths = chosen.nfft, recording.paths
        self._sideband, self._mixer = (
            chosen.located.sideband,
            chosen.mixer(recording.rate),
        )
        if chosen.located.origin is not None:
            self._sky = chosen.located.origin + float(self._mixer)
        if recording.polarization is not None:
            self._labels = recording.polarization[inputs.ravel()]
        self._losses: OrderedDict[int, np.ndarray | None] = OrderedDict()
        self._unconverged = False
        self._again: dict[str, Any] = {
            **{
                "channels": channels,
                "gain": gain,
                "spectrum": spectrum,
                "stamp": stamp,
            },
            **{"squeeze": self.squeeze, "subset": subset, "workers": workers},
        }

    @property
    def method(self) -> Any:
        """The method in use."""
        return self._recipe.method

    @property
    def phi(self) -> float:
        """The φ in use."""
        return self._recipe.phi

    @property
    def convergence(self) -> Any:
        """For CG, the most ``steps`` taken and largest ``residual`` left so far."""
        return self._recipe.solver.convergence if self.method == "cg" else None  # type: ignore[attr-defined]

    @property
    def ih(self) -> Spectra:
        """The spectra that are inverted, by rising bin number."""
        recording, order = copy.copy(self._recording), np.argsort(self._band.bins)
        self._band.located.label(recording)
        if self._band.located.relative:
            recording.channels = None
        inputs = self._recipe.inputs.reshape(*self.shape[1:], 1)
        return Spectra(recording, inputs * recording.nchan + self._band.columns[order])

    fh_raw = ih

    def _centres(self) -> np.ndarray:
        """Return the channels' sky frequencies in Hz, rising; from 0 if unknown."""
        return np.sort(self._band.located.sky(self._band.bins, self._recording.rate))

    def _recorded(self) -> tuple[float, float]:
        low, high = super()._recorded()
        if self._band.complete:
            return low, high
        centres, half = self._centres(), float(self._recording.rate) / 2
        if self._sky is None:
            centres = centres - float(self._mixer)
        return max(low, centres[0] - half), min(high, centres[-1] + half)

    def _covering(self, low: float, high: float) -> "InversePFB":
        centres, step = self._centres(), float(self._recording.rate)
        if self.method == "cg" or self._sky is None:
            return self
        inside = np.count_nonzero(
            (centres > low - step / 2) & (centres < high + step / 2)
        )
        if inside < (high - low) / step - 1:
            warnings.warn(
                f"{self.name}: only {inside} of the channels from {low / 1e6} to "
                f"{high / 1e6} MHz were recorded. The rest of that band is empty.",
                stacklevel=2,
            )
        limits = np.clip([low - SKIRT * step, high + SKIRT * step], *centres[[0, -1]])
        if limits[0] <= centres[0] and limits[1] >= centres[-1]:
            return self
        return InversePFB(
            self._recording,
            self.pfb,
            method=self.method,
            phi=self.phi,
            band=limits * u.Hz,
            verify=self.verify,
            **self._again,
        )

    @cached_property
    def _block(self) -> int:
        recording, pad = self._recording, self._recipe.solver.pad
        row = self._band.nfft * max(self._ninput, 2) * self.dtype.itemsize
        raw = recording.ninput * recording.nchan * recording.bps // 4
        usual = min(BLOCK_BYTES // row, 2 * BLOCK_BYTES // max(raw, 1))
        # Every block reads its padding again, so long padding needs long blocks.
        padded = max(min(4 * pad, 2 * BLOCK_BYTES // row), pad, 2 * self.pfb.ntap)
        fitting = getattr(self._recipe.solver, "fitting", int)
        return fitting(max(usual, padded)) * self._band.nfft

    def _compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        nfft, half = self._band.nfft, self.pfb.ntap // 2
        frames = out.reshape(-1, nfft, self._ninput)
        block = self._recipe.solve(start // nfft, frames, scratch)
        first = start // nfft - block.first
        lost = block.lost[first : first + len(frames)]
        self._losses[start // self._block] = lost if lost.any() else None
        if len(self._losses) > REMEMBERED:
            self._losses.popitem(last=False)
        if self.fill_value and lost.any():
            around = block.lost[first - half : first + len(frames) + half]
            windows = np.lib.stride_tricks.sliding_window_view(around, 2 * half + 1, 0)
            frames.swapaxes(1, 2)[windows.min(-1) == 1] = self.fill_value

    def _lost(self, first: int, last: int) -> np.ndarray:
        out = np.zeros((last - first, self._ninput), np.float32)
        size = self._block // self._band.nfft
        for index in range(first // size, -(-last // size)):
            lo, hi = max(first, index * size), min(last, index * size + size)
            lost = self._losses.get(index, NotImplemented)
            if lost is NotImplemented:
                inputs, columns = self._recipe.inputs, self._band.columns
                out[lo - first : hi - first] = self._recording.lost(
                    lo, hi, inputs, columns
                )
            elif lost is not None:
                out[lo - first : hi - first] = lost[
                    lo - index * size : hi - index * size
                ]
        return out

    def _excess(self, first: int, last: int) -> np.ndarray:
        wiener, length = self._recipe.wiener, self._recording.length
        out = np.zeros((last - first, self._ninput), np.float32)
        size = self._block // self._band.nfft
        for start in range(first - first % size, last, size):
            lo, hi = max(start - wiener.pad, 0), min(start + size + wiener.pad, length)
            lost = self._lost(lo, hi)
            if lost.any() or hi - lo < size + 2 * wiener.pad:
                a, b = max(start, first), min(start + size, last)
                out[a - first : b - first] = wiener.excess(lost)[a - lo : b - lo]
        return out

    def _check(self, start: int, stop: int, warn: bool = True) -> None:
        super()._check(start, stop, warn)
        if self.method == "cg" and not self._unconverged:
            (steps, residual), wanted = self.convergence, self._recipe.cg["tolerance"]
            if 0 < wanted < residual:
                self._unconverged = True
                warnings.warn(
                    f"{self.name}: CG did not converge: after {steps} steps the residual is "
                    f"{residual:.2g}, not {wanted:.2g}. Raise max_steps or tolerance.",
                    stacklevel=3,
                )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_losses": OrderedDict()}

    def close(self) -> None:
        super().close()
        if self._owner:
            self._recording.close()


def invert(
    spectra: Any, pfb: PFB | str, *, full_output: bool = False, **options: Any
) -> Any:
    """Invert an array of spectra.

    Parameters
    ----------
    spectra : complex array_like, shape (n, ..., channel)
        NaN and masked values are missing.
    pfb : PFB or str
    full_output : bool
        Whether also to return the stream, for its ``phi``, ``convergence``,
        ``frequency`` and ``excess_error``.
    **options
        As for `InversePFB`. An array has no known step, so ``phi`` is needed
        unless the bank is a preset or the method naive.

    Returns
    -------
    ndarray, shape (n·nfft, ...)
        The timestream from ``x[(ntap − 1)·nfft/2]`` on. It is shorter, and complex,
        for part of a band.
    """
    options.setdefault("verify", False)
    stream = InversePFB(np.asanyarray(spectra), pfb, **options)
    timestream = stream.read()
    stream.seek(0)
    return (timestream, stream) if full_output else timestream
