"""The inverse filter bank as a stream."""

from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from ..bank.model import Method
from ..bank.pfb import PFB, as_pfb
from ..bank.prior import Prior
from ..inverse.bins import Limits, choose, locate
from ..inverse.report import solver_in_words
from ..inverse.settings import CG_OPTIONS, Settings
from ..opening.sources import is_name
from ..recording.picking import Subset, sample_index
from ..signals.timestream import Timestream
from ..support.arguments import choice, known, whole
from ..support.tables import Table
from .spectra import READER_OPTIONS, Spectra, recording_of
from .stream import Stream

if TYPE_CHECKING:
    from ..solvers.cg import Convergence

__all__ = ["InversePFB", "invert"]

#: Frames from the one that is stamped to the window's centre, over ``(ntap − 1)/2``.
STAMPS = {"start": 1, "centre": 0, "end": -1}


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
        A fixed linear filter; a function maps eigenvalues W to a filter H. With
        none of ``method``, ``phi`` and ``spectrum``, the stream follows the data:
        see :doc:`/method`. It uses ``'cg'`` if there are saved samples.
    phi : float, optional
        Quantization noise over signal, in amplitude, relative to the window's
        gain. By default from the format's step and the levels, or from the data.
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
    gain : array_like, path or 'auto', optional
        Recorded over true, per channel or per input and channel; 0 marks a dead
        one. By default what the file's header says; 1 ignores that. ``'auto'``
        finds unknown phases between channels.
    spectrum : 'white', 'auto', array_like or path, optional
        The sky's power in each channel: all alike, measured in each block, or
        as given, in any units.
    conjugate : bool, optional
        See `open_spectra`.
    workers : int, optional
        Number of threads; by default one per core.
    memory : `~astropy.units.Quantity` or int, optional
        Bytes that the threads and their blocks should stay within; by default
        1 GiB, or 128 MiB per core if that is more. It never changes a sample.
    stamp : {'centre', 'start', 'end'}
        Which frame of the window the instrument's time stamps refer to.
    squeeze, subset
        As in baseband; they choose inputs. Files are squeezed by default.
    fill_value : float
        Given to samples that no recorded spectrum overlaps.
    verify : {'fix', True, False}
        On missing data: warn once, raise, or say nothing.
    **options
        ``sample_rate``, ``start_time``, ``polarization``, ``source``, ``telescope``,
        ``coordinates``, ``raw_format`` and ``raw_options`` describe the recording, as
        in `open_spectra`. For CG:
        ``tolerance`` (1e-6) on the relative residual, ``max_steps`` (25),
        ``weights`` (``'noise'`` or ``'unit'``) and ``precondition`` (True).
    """

    signal: Timestream

    def __init__(
        self,
        ih: object,
        pfb: PFB | str | None = None,
        *,
        method: Method | None = None,
        phi: float | None = None,
        prior: Prior | None = None,
        channels: Table | None = None,
        channel_axis: int | tuple[int, ...] = -1,
        band: str | Limits = "recorded",
        gain: Table | None = None,
        spectrum: Table | None = None,
        conjugate: bool | None = None,
        workers: int | None = None,
        memory: u.Quantity | int | None = None,
        stamp: str = "centre",
        squeeze: bool | None = None,
        subset: Subset = (),
        fill_value: float = 0.0,
        verify: bool | str = "fix",
        **options: Any,
    ) -> None:
        known(InversePFB, options, (*READER_OPTIONS, *CG_OPTIONS))
        cg = {key: options.pop(key) for key in CG_OPTIONS if key in options}
        pfb = None if pfb is None else as_pfb(pfb)
        self.squeeze = is_name(ih) if squeeze is None else squeeze
        self.subset = subset
        recording = recording_of(
            ih, pfb, channel_axis=channel_axis, conjugate=conjugate, **options
        )
        try:
            recorded = recording.description
            self.pfb = pfb = as_pfb(pfb or recorded.backend.pfb)
            chosen = choose(recorded, pfb, locate(recorded, pfb, channels), band)
            inputs = sample_index(recorded.input_shape, self.squeeze, subset)
            settings = Settings.from_user(
                recording, pfb, chosen, method, phi, prior, gain, spectrum, cg
            )
            shift = STAMPS[choice("stamp", stamp, STAMPS)] * Fraction(pfb.ntap - 1, 2)
            if shift and recorded.backend.centred:
                raise ValueError(
                    f"{recorded.name}: its reader has applied the instrument's own "
                    f"stamp, so stamp={stamp!r} would move it off true time. Leave it out."
                )
            super().__init__(
                Timestream(
                    recording,
                    pfb,
                    chosen,
                    inputs,
                    settings,
                    shift,
                    workers,
                    _bytes(memory),
                )
            )
            self.fill_value, self.verify = fill_value, verify
            backend = recorded.backend
            if not (backend.quantizer or backend.phi or pfb.instrument.bps):
                self.phi  # noqa: B018 (if the data cannot show it, say so now)
        except Exception:
            if recording.close:
                recording.close()
            raise

    @property
    def method(self) -> Method:
        """The method in use."""
        return self.signal.settings.method

    @property
    def phi(self) -> float:
        """The φ in use, or a typical one if it follows the levels."""
        return self.signal.recipe.phi

    @property
    def solver(self) -> str:
        """Which solver is used, and why."""
        return solver_in_words(self.signal.recipe)

    @property
    def gain(self) -> np.ndarray:
        """The gains that are undone, for every input and channel of the recording."""
        shape = self.signal.recording.description.sample_shape
        return self.signal.settings.gain.reshape(shape).copy()

    @property
    def convergence(self) -> "Convergence | None":
        """For CG, the most ``steps`` taken and largest ``residual`` left so far."""
        return self.signal.recipe.convergence

    @property
    def ih(self) -> Spectra:
        """The spectra that are inverted, by rising bin number."""
        recording, band = self.signal.recording, self.signal.band
        recorded = band.located.labelled(recording.description)
        columns = band.columns[np.argsort(band.bins)]
        index = self.signal.inputs[..., None] * recorded.width + columns
        return Spectra(replace(recording, description=recorded, close=None), index)

    fh_raw = ih

    def close(self) -> None:
        super().close()
        if self.signal.recording.close:
            self.signal.recording.close()


def _bytes(memory: u.Quantity | int | None) -> int | None:
    if isinstance(memory, u.Quantity) and memory.unit.is_equivalent(u.byte):
        memory = int(memory.to_value(u.byte))
    return None if memory is None else whole("memory", memory, 10**6)


def invert(
    spectra: ArrayLike, pfb: PFB | str, *, full_output: bool = False, **options: Any
) -> np.ndarray | tuple[np.ndarray, InversePFB]:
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
        As for `InversePFB`. Values on a grid, such as whole numbers, show their
        step. For others φ is estimated, and needed only if they are few.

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
