"""What a polyphase filter bank is."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from ..support.arguments import choice, in_unit, known, non_negative, whole
from ..support.clock import rate_of
from ..support.tables import Table, as_table
from . import window as theory
from .presets import ALIASES, PRESETS
from .quantizer import optimal

#: As `scipy.signal.get_window` takes it; None for no taper.
Taper: TypeAlias = str | tuple | float | None


class Instrument(NamedTuple):
    """What a preset knows beyond the bank itself."""

    name: str | None = None
    input_rate: Fraction | None = None
    bps: int | None = None


class Formula(NamedTuple):
    """The arguments of `PFB` that give its window."""

    ntap: int
    taper: Taper
    sinc_scale: float
    sinc_offset: float

    def bank(self, nfft: int) -> "PFB":
        """Return the bank of ``nfft`` points that has this window."""
        return PFB(nfft, **self._asdict())


class PFB:
    r"""Immutable description of a critically sampled polyphase filter bank.

    With N = ``nfft``, T = ``ntap``, s = ``sinc_scale`` and o = ``sinc_offset``::

        X[t, k] = Σ_n w[n] · x[t·N + n] · exp(−2πi·k·n/N),   n = 0 .. T·N − 1
        w[n] = taper[n] · sinc(s · ((n + o)/N − T/2))

    Parameters
    ----------
    nfft : int
        Length of the FFT, which must be even.
    ntap : int
        Number of taps.
    taper : str, tuple or None
        Anything that `scipy.signal.get_window` takes, in its symmetric form. Add
        ``_periodic`` to a name for the periodic form.
    sinc_scale : float
        Width of a channel's passband, in channels (CASPER's ``fwidth``).
    sinc_offset : float
        In samples: 0.5 centres the sinc on a symmetric taper.
    complex_input : bool
        Whether x is complex.
    frequency : `~astropy.units.Quantity`, optional
        Sky frequency of bin 0. By default, what the recording says.
    sideband : {1, -1}
        Whether sky frequency rises or falls with bin number.

    Attributes
    ----------
    window : ndarray, shape (ntap, nfft)

    Examples
    --------
    >>> from baseband_ipfb import PFB
    >>> PFB(2048).window.shape
    (4, 2048)
    >>> PFB.preset('ARO')
    <PFB 'chime': 2048 points, 4 taps, real input, from 800.0 MHz downwards>
    """

    window: np.ndarray
    complex_input: bool
    sideband: int
    # For the rest of the package: the frequency in Hz, and the preset's knowledge.
    origin: float | None
    instrument = Instrument()
    _formula: dict[str, Any] | None

    def __init__(
        self,
        nfft: int,
        ntap: int = 4,
        *,
        taper: Taper = "hamming",
        sinc_scale: float = 1.0,
        sinc_offset: float = 0.0,
        complex_input: bool = False,
        frequency: u.Quantity | None = None,
        sideband: int = 1,
    ) -> None:
        nfft, ntap = whole("nfft", nfft, 2), whole("ntap", ntap)
        if not abs(sinc_offset) <= nfft:
            raise ValueError(
                f"sinc_offset is {sinc_offset}; it must be in samples, as 0.5."
            )
        position = (np.arange(ntap * nfft) + sinc_offset) / nfft - ntap / 2
        sinc = np.sinc(non_negative("sinc_scale", sinc_scale) * position)
        window = (taper_values(taper, ntap * nfft) * sinc).reshape(ntap, nfft)
        self._describe(window, complex_input, frequency, sideband)
        vars(self)["_formula"] = {
            "taper": taper,
            "sinc_scale": sinc_scale,
            "sinc_offset": sinc_offset,
        }

    def _describe(
        self,
        window: np.ndarray,
        complex_input: bool,
        frequency: u.Quantity | None,
        sideband: int,
    ) -> None:
        if window.shape[1] % 2:
            raise ValueError(f"nfft is {window.shape[1]}; it must be even.")
        if not abs(window.sum()) > 1e-12 * abs(window).sum():
            raise ValueError(
                f"The window sums to {window.sum()}; it must pass a constant."
            )
        window.flags.writeable = False
        vars(self).update(
            window=window,
            complex_input=bool(complex_input),
            sideband=int(choice("sideband", sideband, (1, -1))),
            origin=None if frequency is None else in_unit("frequency", frequency),
            _formula=None,
        )

    @classmethod
    def from_window(
        cls,
        window: Table,
        *,
        nfft: int | None = None,
        complex_input: bool = False,
        frequency: u.Quantity | None = None,
        sideband: int = 1,
    ) -> "PFB":
        """Describe a bank by its coefficients.

        Parameters
        ----------
        window : array_like of shape (ntap, nfft), or path
            Real coefficients, in the order in which they meet the samples. A path
            names a text or ``.npy`` file.
        nfft : int, optional
            Needed if the coefficients are in one row or column.
        complex_input, frequency, sideband
            As for `PFB`.
        """
        table = as_table("window", window)
        if table.dtype.kind == "c":
            raise TypeError("window is complex; its coefficients must be real.")
        flat = table.ndim == 1
        if nfft is not None and flat and not table.size % whole("nfft", nfft):
            table = table.reshape(-1, nfft)
        if table.ndim != 2 or not table.size or nfft not in (None, table.shape[1]):
            raise ValueError(
                f"window has shape {table.shape} and nfft is {nfft}. Give shape "
                "(ntap, nfft), or ntap·nfft values in one dimension together with nfft."
            )
        self = object.__new__(cls)
        self._describe(
            np.array(table, float, order="C"), complex_input, frequency, sideband
        )
        return self

    @classmethod
    def preset(cls, name: str, **overrides: Any) -> "PFB":
        """Describe the bank of a known instrument.

        Parameters
        ----------
        name : str
            In any case; see :doc:`/instruments`.
        **overrides
            Any argument of `PFB`; ``window``, for a table as in `from_window`;
            ``input_rate``, the rate of the bank's input; or ``bps``, the nominal
            bit depth of its output.
        """
        key = choice("preset", str(name).lower(), [*PRESETS, *ALIASES])
        key = ALIASES.get(key, key)
        known(cls, overrides, ("nfft", "ntap", "window", "input_rate", "bps"))
        options = PRESETS[key] | overrides
        rate, bps = options.pop("input_rate", None), options.pop("bps")
        if "window" in options:
            formula = {"ntap", "taper", "sinc_scale", "sinc_offset"}
            if clash := formula & overrides.keys():
                raise TypeError(
                    f"{key!r} is given by a table here, so {min(clash)} does not apply. "
                    "Pass another window, or use PFB(nfft, ntap, ...)."
                )
            options = {k: v for k, v in options.items() if k not in formula}
            if "nfft" not in options:
                options["nfft"] = PRESETS[key]["window"].shape[1]
            self = cls.from_window(**options)
        else:
            self = cls(**options)
        rate = None if rate is None else rate_of("input_rate", rate)
        vars(self)["instrument"] = Instrument(key, rate, bps)
        return self

    @property
    def nfft(self) -> int:
        """Length of the FFT."""
        return self.window.shape[1]

    @property
    def ntap(self) -> int:
        """Number of taps."""
        return self.window.shape[0]

    @property
    def frequency(self) -> u.Quantity | None:
        """Sky frequency of bin 0, if known."""
        return None if self.origin is None else self.origin / 1e6 * u.MHz

    def phi(self, bps: int) -> float:
        """Return φ for a well-levelled quantizer of ``bps`` bits behind this bank."""
        quantizer, sigma = optimal(bps)
        return float(
            np.sqrt(quantizer.distortion(sigma) * theory.noise_gain(self.window))
        )

    def response(self, offset: ArrayLike) -> np.ndarray:
        """Return a channel's power response, 1 at its centre, at offsets in channels."""
        offset = np.asarray(offset, float)
        gain = theory.response(self.window, offset.ravel()) / self.window.sum()
        return (abs(gain) ** 2).reshape(offset.shape)

    def eigenvalues(self, length: int = 256) -> np.ndarray:
        """Return W for ``length`` frames, ``(length, nfft)``, in FFT order.

        They are relative to the window's gain, as φ is.
        """
        nu = np.fft.fftfreq(whole("length", length))
        return theory.eigenvalues(theory.unit_gain(self.window), nu)

    def kernels(self, phi: float = 0.0, length: int = 256) -> np.ndarray:
        """Return each path's inverse kernel, ``(length, nfft)``, with lag 0 in the middle.

        It is Wiener's for positive ``phi``, and the naive one for zero.
        """
        length = whole("length", length, self.ntap)
        return theory.kernels(
            theory.unit_gain(self.window), non_negative("phi", phi), length
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A PFB is immutable; make a new one to change {name}.")

    def _key(self) -> tuple:
        sky = (self.complex_input, self.origin, self.sideband)
        return (self.nfft, self.window.tobytes(), *sky)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PFB) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple:
        state = {k: v for k, v in vars(self).items() if k != "window"}
        if self._formula is None:
            return PFB.from_window, (self.window,), state
        return partial(PFB, **self._formula), (self.nfft, self.ntap), state

    def __repr__(self) -> str:
        name = f" {self.instrument.name!r}" if self.instrument.name else ""
        kind = "complex" if self.complex_input else "real"
        way = "upwards" if self.sideband > 0 else "downwards"
        sky = "" if self.frequency is None else f", from {self.frequency} {way}"
        return f"<PFB{name}: {self.nfft} points, {self.ntap} taps, {kind} input{sky}>"


def as_pfb(pfb: PFB | str | None) -> PFB:
    """Return a bank, given one or the name of a preset."""
    if isinstance(pfb, str):
        return PFB.preset(pfb)
    if not isinstance(pfb, PFB):
        raise TypeError(
            f"pfb is {'not given' if pfb is None else f'a {type(pfb).__name__}'}; it "
            f"must be a PFB or one of {', '.join([*PRESETS, *ALIASES])}."
        )
    return pfb


def formula_of(pfb: PFB) -> Formula | None:
    """Return the formula of a bank's window, or None if that is a table."""
    return None if pfb._formula is None else Formula(pfb.ntap, **pfb._formula)


def with_window(pfb: PFB, source: PFB) -> PFB:
    """Return a bank with the window of ``source``, and all else as in ``pfb``."""
    changed = object.__new__(PFB)
    vars(changed).update(vars(pfb), window=source.window, _formula=source._formula)
    return changed


def taper_values(taper: Taper, length: int) -> np.ndarray:
    """Return ``length`` values of a taper, which is named as for `PFB`."""
    if isinstance(taper, str) and taper.endswith("_periodic"):
        return taper_values(taper.removesuffix("_periodic"), length + 1)[:-1]
    # The common ones spare the half second that scipy.signal takes to import.
    common: dict[Taper, Callable] = {
        "hamming": np.hamming,
        "hann": np.hanning,
        None: np.ones,
    }
    if (taper is None or isinstance(taper, str)) and taper in common:
        return common[taper](length)
    from scipy.signal import get_window

    try:
        return get_window(taper, length, fftbins=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"taper is {taper!r}; it must be one that scipy.signal.get_window knows, "
            f"such as 'hamming', 'hann' or ('kaiser', 8). {error}"
        ) from None
