"""Raw samples saved beside the spectra, and the choice of which to save."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arguments import choice, non_negative
from .core.planner import optimal_mask, uniform_mask
from .core.window import unit_gain
from .pfb import PFB, as_pfb

__all__ = ["Prior", "plan_prior"]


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


def as_mask(mask: Any, nfft: int | None = None) -> np.ndarray:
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
    """
    window = unit_gain(as_pfb(pfb).window)
    most = 0.25 if choice("layout", layout, ("optimal", "uniform")) == "uniform" else 1
    if non_negative("fraction", fraction) > most:
        raise ValueError(
            f"fraction is {fraction}; the {layout} layout takes 0 to {most}."
        )
    phi = max(non_negative("phi", phi), 1e-5)
    if layout == "uniform":
        return uniform_mask(window, fraction)
    return optimal_mask(window, phi, fraction)
