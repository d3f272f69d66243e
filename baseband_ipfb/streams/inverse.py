"""The inverse filter bank as a stream."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from ..bank.model import Method
from ..bank.pfb import PFB, as_pfb
from ..bank.prior import Prior
from ..inverse.bins import Limits, choose_band, locate_channels
from ..inverse.diagnosis import with_found_phases
from ..inverse.options import CG_OPTIONS, strategy_for
from ..inverse.problem import Problem
from ..inverse.strategy import Convergence
from ..opening.sources import is_name
from ..recording.excision import DEFAULT_SIGMA, LEAST_SIGMA, excised
from ..recording.picking import Subset, sample_index
from ..recording.recording import Recording
from ..runtime.threads import Budget
from ..signals.decoded import Decoded
from ..signals.timestream import Timestream
from ..support.arguments import choice, known, non_negative
from ..support.tables import Table
from .attributes import OpeningOption
from .spectra import READER_OPTIONS, Spectra, recording_of
from .stream import Stream

#: Frames from the one that is stamped to the window's centre, over ``(ntap − 1)/2``.
STAMPS = {"start": 1, "centre": 0, "end": -1}


class InversePFB(Stream[Timestream]):
    """The timestream that went into a polyphase filter bank.

    ``baseband.open(name, 'rs', format='ipfb', ...)`` returns one. It has the same
    `start_time` and `stop_time` as the recording, and its first sample is
    ``x[(ntap − 1)·nfft/2]``. Samples are float32 or complex64.

    Parameters
    ----------
    ih : stream, path or list of paths
        The recording. A folder, a pattern or ``'@list'`` stands for many files, as
        in `open_spectra`.
    pfb : PFB or str, optional
        The bank, or a preset's name. By default that which the file settles, on
        the grounds in the attribute ``pfb_reason``; see :doc:`/instruments`.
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
        sky frequencies pick the channels that overlap them, and a list of such
        pairs those that overlap any.
    gain : array_like, path or 'auto', optional
        Recorded over true, per channel or per input and channel; 0 marks a dead
        one. By default what the file's header says; 1 ignores that. ``'auto'``
        finds unknown phases between channels.
    spectrum : 'white', 'auto', array_like or path, optional
        The sky's power in each channel: all alike, measured in each block, or
        as given, in any units.
    excise : bool
        Whether to treat broadband impulses, and narrow signals that come and go, as
        missing data; see :doc:`/interference`.
    excise_sigma : float, optional
        The threshold for that, in standard deviations of the noise; 5 by default.
    conjugate : bool, optional
        See `open_spectra`.
    workers : int, optional
        Number of threads; by default one per core that this process is allowed.
    memory : `~astropy.units.Quantity` or int, optional
        Bytes that the threads and their blocks should stay within; by default
        1 GiB, or 128 MiB per core if that is more, but no more than a container or
        Slurm allows. It never changes a sample.
    stamp : {'centre', 'start', 'end'}
        Which frame of the window the instrument's time stamps refer to.
    squeeze, subset
        As in baseband; they choose inputs. Files are squeezed by default.
    fill_value : float
        Given to samples that no recorded spectrum overlaps.
    verify : {'fix', True, False}
        On missing data: warn once, raise, or say nothing.
    **options
        ``sample_rate``, ``start_time``, ``counter_start``, ``polarization``, ``source``,
        ``telescope``, ``coordinates``, ``metafits``, ``header``, ``raw_format``,
        ``raw_dtype``, ``raw_shape``, ``header_bytes`` and ``raw_options`` describe the
        recording, as in `open_spectra`. For CG:
        ``tolerance`` (1e-6) on the relative residual, ``max_steps`` (25),
        ``weights`` (``'noise'`` or ``'unit'``) and ``precondition`` (True).

    Examples
    --------
    >>> import astropy.units as u
    >>> import baseband_ipfb as ipfb
    >>> with ipfb.InversePFB('aro.vdif') as fh:
    ...     fh.read(4096).shape
    (4096, 2)
    >>> print(ipfb.InversePFB('aro.vdif', band=(600, 616) * u.MHz).sample_rate.to(u.MHz))
    18.75 MHz
    """

    pfb = OpeningOption[PFB]()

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
        excise: bool = False,
        excise_sigma: float | None = None,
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
        sigma = _threshold(excise, excise_sigma)
        if sigma and verify and verify != "fix":
            raise ValueError(
                "excise=True makes missing data, and verify=True would stop at the first. "
                "Leave one of them out."
            )
        self.squeeze = is_name(ih) if squeeze is None else squeeze
        self.subset = subset
        recording = recording_of(
            ih,
            pfb,
            choose=True,
            channel_axis=channel_axis,
            conjugate=conjugate,
            **options,
        )
        try:
            recorded = recording.description
            self.pfb_reason = "given" if pfb else recorded.backend.why
            self.pfb = pfb = as_pfb(pfb or recorded.backend.pfb)
            chosen = choose_band(
                recorded, pfb, locate_channels(recorded, pfb, channels), band
            )
            if sigma:
                recording = excised(recording, chosen.located.bins, sigma)
            inputs = sample_index(recorded.input_shape, self.squeeze, subset)
            auto = isinstance(gain, str) and gain == "auto"
            problem = Problem(recording, pfb, chosen, inputs, None if auto else gain)
            if auto:
                gains = with_found_phases(problem.widened).all_gains
                problem = problem.changed(all_gains=gains)
            strategy = strategy_for(problem, method, phi, prior, spectrum, cg)
            shift = STAMPS[choice("stamp", stamp, STAMPS)] * Fraction(pfb.ntap - 1, 2)
            if shift and recorded.backend.centred:
                raise ValueError(
                    f"{recorded.name}: its reader has applied the instrument's own "
                    f"stamp, so stamp={stamp!r} would move it off true time. Leave it out."
                )
            signal = Timestream(strategy, shift, float(fill_value))
            super().__init__(signal, *Budget.from_user(workers, memory))
            self.verify = verify
            # Programs take this for the samples that one recorded spectrum gives.
            self.samples_per_frame = signal.frame
        except Exception:
            if recording.close:
                recording.close()
            raise

    @property
    def method(self) -> Method:
        """The method in use."""
        return self.signal.strategy.method

    @property
    def phi(self) -> float:
        """The φ in use, or a typical one if it follows the levels."""
        return self.signal.strategy.levels.phi

    @property
    def solver(self) -> str:
        """Which solver is used, and why."""
        return self.signal.strategy.in_words()

    @property
    def gain(self) -> np.ndarray:
        """The gains that are undone, for every input and channel of the recording."""
        problem = self.signal.problem
        return problem.all_gains.reshape(problem.labelled.sample_shape).copy()

    @property
    def convergence(self) -> Convergence | None:
        """For CG, the most ``steps`` taken and largest ``residual`` left so far."""
        strategy = self.signal.strategy
        return strategy.convergence(self.runner.cache(strategy).worst)

    @property
    def ih(self) -> Spectra:
        """The spectra that are inverted, by rising bin number. What is excised is NaN."""
        problem = self.signal.problem
        return spectra_of(problem, problem.recording)

    fh_raw = ih

    def close(self) -> None:
        super().close()
        if close := self.signal.problem.recording.close:
            close()


def spectra_of(problem: Problem, recording: Recording) -> Spectra:
    """Return a problem's inputs and channels of a recording like its own, by rising bin."""
    band = problem.band
    stored = replace(
        recording, description=problem.labelled, screened=False, close=None
    )
    inputs = problem.inputs.reshape(*problem.input_shape, 1)
    index = inputs * stored.description.width + band.columns[band.rising]
    return Spectra(Decoded(stored, index, np.nan))


def _threshold(excise: bool, sigma: float | None) -> float | None:
    """Return the threshold that the options for excision ask for; None if it is off."""
    if not isinstance(excise, bool | np.bool_):
        raise TypeError(
            f"excise is {excise!r}; it must be True or False. The threshold is excise_sigma."
        )
    if sigma is None:
        return DEFAULT_SIGMA if excise else None
    if not excise:
        raise ValueError("excise_sigma is given, so pass excise=True as well.")
    if (sigma := non_negative("excise_sigma", sigma)) < LEAST_SIGMA:
        raise ValueError(
            f"excise_sigma is {sigma:g}, at which much of the noise would be taken. It must "
            f"be {LEAST_SIGMA:g} or more."
        )
    return sigma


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

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> spectra = ipfb.open_spectra('aro.vdif', 'chime').read(100)
    >>> spectra.shape, ipfb.invert(spectra, 'chime').shape
    ((100, 2, 1024), (204800, 2))
    """
    options.setdefault("verify", False)
    stream = InversePFB(np.asanyarray(spectra), pfb, **options)
    timestream = stream.read()
    stream.seek(0)
    return (timestream, stream) if full_output else timestream
