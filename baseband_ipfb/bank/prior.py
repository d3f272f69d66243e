"""Raw samples saved beside the spectra, and the choice of which to save."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..support.arguments import choice, non_negative
from .error import LEAST_PHI
from .pfb import PFB, as_pfb
from .planner import optimal_mask, uniform_mask
from .window import unit_gain


@dataclass(frozen=True, eq=False)
class Prior:
    """Samples of the timestream that were saved before the filter bank.

    Parameters
    ----------
    mask : bool array, shape (R, nfft)
        Which samples were saved. It tiles x from ``x[0]``, the first sample under
        the first spectrum's window. For n spectra, x has ``n + ntap − 1`` frames.
    values : array, shape (nsaved, ...)
        The saved samples in time order, with any input axes after. NaN marks one
        that was lost. A memory map is read as needed.
    noise : float
        Their rms error, in the units of x.

    Examples
    --------
    >>> import numpy as np
    >>> import baseband_ipfb as ipfb
    >>> pfb = ipfb.PFB(64)
    >>> x = np.random.default_rng(0).standard_normal((503, 64))
    >>> spectra = np.fft.rfft(sum(x[r : 500 + r] * pfb.window[r] for r in range(4)))
    >>> mask = ipfb.plan_prior(pfb, 0.05, phi=pfb.phi(4))
    >>> prior = ipfb.Prior(mask, x[np.resize(mask, x.shape)])
    >>> ipfb.invert(ipfb.quantize(spectra, 4), pfb, prior=prior, phi=pfb.phi(4)).shape
    (32000,)
    """

    mask: np.ndarray
    values: np.ndarray
    noise: float = 0.0

    def __post_init__(self) -> None:
        values = np.asanyarray(self.values)
        if values.dtype.kind not in "iufc" or not values.ndim:
            raise TypeError(
                f"values has type {values.dtype} and shape {values.shape}; it must be "
                "an array of numbers with time along its first axis."
            )
        noise = non_negative("noise", self.noise)
        vars(self).update(mask=as_mask(self.mask), values=values, noise=noise)


class Samples(NamedTuple):
    """Saved samples and their places in x."""

    frames: np.ndarray
    paths: np.ndarray
    #: Shape ``(n, ninput)``, with NaN for one that was lost.
    values: np.ndarray

    @classmethod
    def under(
        cls, mask: np.ndarray, first: int, last: int, values: np.ndarray
    ) -> "Samples":
        """Place the values that a tiled mask saves of frames ``first`` to ``last``."""
        rows, paths = np.nonzero(mask[np.arange(first, last) % len(mask)])
        return cls(first + rows, paths, values)


class Saved(Protocol):
    """A supply of saved samples."""

    @property
    def mask(self) -> np.ndarray:
        """Their pattern, ``(R, nfft)``."""

    @property
    def noise(self) -> float:
        """Their rms error, in the units of x."""

    def samples(self, first: int, last: int) -> Samples:
        """Return those in these frames of x."""


class GivenSamples:
    """A user's `Prior`, checked against ``nspectra`` spectra from the bank ``pfb``."""

    def __init__(
        self, prior: Prior, pfb: PFB, nspectra: int, input_shape: tuple[int, ...]
    ) -> None:
        if not isinstance(prior, Prior):
            raise TypeError(
                f"prior is a {type(prior).__name__}; it must be a Prior(mask, values)."
            )
        self.mask = as_mask(prior.mask, pfb.nfft)
        self.noise = prior.noise
        self.values = prior.values
        frames = nspectra + pfb.ntap - 1
        expected = (saved_before(self.mask, frames), *input_shape)
        squeezed = (expected[0], *(n for n in input_shape if n > 1))
        if self.values.shape not in (expected, squeezed):
            raise ValueError(
                f"The prior's values have shape {self.values.shape}; they need {expected}, "
                f"which is what its mask saves of the {frames} frames under {nspectra} spectra."
            )
        if self.values.dtype.kind == "c" and not pfb.complex_input:
            raise TypeError(
                "The prior's values are complex, but the bank's input is real."
            )
        self.dtype = np.complex64 if pfb.complex_input else np.float32
        self.ninput = math.prod(input_shape)

    def samples(self, first: int, last: int) -> Samples:
        rows = slice(saved_before(self.mask, first), saved_before(self.mask, last))
        values = np.ma.filled(self.values[rows].astype(self.dtype), np.nan)
        return Samples.under(self.mask, first, last, values.reshape(-1, self.ninput))


def as_mask(mask: ArrayLike, nfft: int | None = None) -> np.ndarray:
    """Return a mask, checked against the length of the bank if that is given."""
    mask = np.asarray(mask)
    fits = mask.ndim == 2 and mask.size and nfft in (None, mask.shape[1])
    if mask.dtype != bool or not fits:
        raise ValueError(
            f"The prior's mask has type {mask.dtype} and shape {mask.shape}; it must be "
            f"boolean with shape (R, {nfft or 'nfft'}), as plan_prior gives."
        )
    return mask


def saved_before(mask: np.ndarray, row: int) -> int:
    """Count the samples that ``mask``, tiled, saves in the frames before ``row``."""
    periods, rest = divmod(row, len(mask))
    return int(periods * np.count_nonzero(mask) + np.count_nonzero(mask[:rest]))


def plan_prior(
    pfb: PFB | str, fraction: float, *, phi: float, layout: str = "optimal"
) -> np.ndarray:
    """Choose which raw samples to save.

    Parameters
    ----------
    pfb : PFB or str
    fraction : float
        Share of all samples to save.
    phi : float
        Quantization noise over signal; see `PFB.phi`.
    layout : {'optimal', 'uniform'}
        ``'optimal'`` gives each path the rate that minimises the worst δ(f), and
        never exceeds ``fraction``. ``'uniform'`` saves every fourth sample of the
        worst paths, to the nearest whole path, so at most a quarter of all.

    Returns
    -------
    mask : bool ndarray, shape (R, nfft)

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> pfb = ipfb.PFB(256)
    >>> print(f'{ipfb.plan_prior(pfb, 0.03, phi=pfb.phi(4)).mean():.0%}')
    3%
    """
    window = unit_gain(as_pfb(pfb).window)
    most = 0.25 if choice("layout", layout, ("optimal", "uniform")) == "uniform" else 1
    if non_negative("fraction", fraction) > most:
        raise ValueError(
            f"fraction is {fraction}; the {layout} layout takes 0 to {most}."
        )
    phi = max(non_negative("phi", phi), LEAST_PHI)
    if layout == "uniform":
        return uniform_mask(window, fraction)
    return optimal_mask(window, phi, fraction)
