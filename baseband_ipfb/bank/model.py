"""What to expect: the quantizer, and the error that each solver leaves."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..support.arguments import choice, non_negative, whole
from . import error
from .pfb import PFB, Taper, as_pfb
from .prior import as_mask
from .quantizer import optimal
from .window import unit_gain

#: A solver's name, or a function from eigenvalues W to a filter H.
Method: TypeAlias = str | Callable[[np.ndarray], np.ndarray]


def quantize(
    spectra: ArrayLike,
    bps: int = 4,
    *,
    step: float | None = None,
    unbiased: bool = False,
) -> np.ndarray:
    """Round real and imaginary parts to evenly spaced levels, and clip them.

    Parameters
    ----------
    spectra : array_like
        NaN stays NaN.
    bps : int
        Bits per component. One and two bits give 2 and 4 levels; more give
        ``2**bps − 1`` levels, with one at zero.
    step : float, optional
        Spacing of the levels. By default the best one for Gaussian noise of the
        data's rms: at 4 bits, 0.353 of the rms of one component.
    unbiased : bool
        Divide by the quantizer's gain for Gaussian noise, which is 0.64 at 1 bit,
        0.88 at 2 and 0.987 at 4, so that the signal keeps its amplitude.

    Returns
    -------
    ndarray
        In the units of ``spectra``.

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> ipfb.quantize([0.4 + 2.2j, 9 - 1j], 4, step=1).tolist()
    [2j, (7-1j)]
    """
    data = np.asarray(spectra)
    data = np.ascontiguousarray(data, np.result_type(data, np.float32))
    parts = data.view(data.real.dtype)
    quantizer, sigma = optimal(bps)
    rms = float(np.sqrt(np.nanmean(parts**2, dtype=float)))
    if step is not None and not non_negative("step", step):
        raise ValueError("step is 0; it must be positive.")
    if not rms:
        return data.copy()
    step = step or rms / sigma
    gain = quantizer.moments(rms / step)[0] if unbiased else 1
    levels = (quantizer.levels * step / gain).astype(parts.dtype)
    out = levels[quantizer.codes(np.nan_to_num(parts) / step)]
    out[np.isnan(parts)] = np.nan
    return out.view(data.dtype)


def predicted_error(
    pfb: PFB | str,
    phi: float,
    factor: int,
    *,
    method: Method = "wiener",
    mask: np.ndarray | None = None,
    ntap: int = 4,
    taper: Taper = "hamming",
) -> np.ndarray:
    """Predict δ(f), the error power over the true power, for a white sky.

    Parameters
    ----------
    pfb : PFB or str
    phi : float
        Quantization noise over signal; `PFB.phi` gives it for any bit depth.
    factor : int
        Number of fine channels per recorded channel.
    method : {'wiener', 'naive', 'cg'} or callable
    mask : bool array, shape (R, nfft), optional
        The samples saved, exactly, for ``'cg'``.
    ntap, taper
        Of the rechannelizer, over whose channels δ is averaged.

    Returns
    -------
    ndarray, shape (factor,)
        δ at ``j / factor`` of a channel above its centre; the edge is half way.

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> delta = ipfb.predicted_error('chime', 0.102, 64)
    >>> print(f'{delta[0]:.0%} at a centre, {delta[32]:.0%} at an edge')
    1% at a centre, 10% at an edge
    """
    pfb, fine = as_pfb(pfb), PFB(64, ntap, taper=taper)
    if (mask is None) == (method == "cg"):
        raise ValueError(
            f"method is {method!r} and a mask is {'not ' * (mask is None)}given; "
            "method='cg' and mask= go together."
        )
    mask = None if mask is None else as_mask(mask, pfb.nfft)
    phi, factor = non_negative("phi", phi), whole("factor", factor)
    return fine_model(pfb, phi, method, fine, factor, mask).error


def measured_error(
    truth: ArrayLike, estimate: ArrayLike, pfb: PFB | str, factor: int
) -> np.ndarray:
    """Measure δ(f) of an inverted timestream, folded over all channels.

    Parameters
    ----------
    truth, estimate : array_like, shape (n, ...)
        The same samples, at the rate of the bank's input.
    pfb : PFB or str
    factor : int

    Returns
    -------
    ndarray, shape (factor,)
        As `predicted_error` gives.

    Examples
    --------
    >>> import numpy as np
    >>> import baseband_ipfb as ipfb
    >>> truth = np.random.default_rng(0).standard_normal(1 << 16)
    >>> ipfb.measured_error(truth, 0.9 * truth, ipfb.PFB(64), 4).round(3).tolist()
    [0.01, 0.01, 0.01, 0.01]
    """
    from ..kernels.forward import Channelizer
    from ..kernels.scratch import Scratch

    truth, estimate = np.asarray(truth), np.asarray(estimate)
    nfft = as_pfb(pfb).nfft * whole("factor", factor)
    if truth.shape != estimate.shape or len(truth) < 4 * nfft:
        raise ValueError(
            f"truth has shape {truth.shape} and estimate {estimate.shape}; they must be "
            f"alike, with at least {4 * nfft} samples."
        )
    real, frames = not np.iscomplexobj(estimate), len(truth) // nfft
    ninput, bins = truth[0].size, np.arange(nfft // (1 + real))
    channelize, powers = Channelizer(PFB(nfft).window, real, ninput, bins), []
    for x in (estimate - truth, truth):
        x = np.ascontiguousarray(
            x[: frames * nfft], np.float32 if real else np.complex64
        )
        out = np.empty((frames - 3, ninput, len(bins)), np.complex64)
        channelize([x.reshape(frames, nfft, ninput)], out, Scratch())
        powers.append((abs(out.reshape(-1, factor)) ** 2).mean(0, float))
    return powers[0] / powers[1].mean()


def fine_model(
    pfb: PFB,
    phi: float,
    method: Method,
    fine: PFB,
    factor: int,
    mask: np.ndarray | None = None,
    saved_noise: float = 0.0,
) -> error.Model:
    """Model a solver's output in the ``factor`` channels of the bank ``fine``."""
    window, nu = unit_gain(pfb.window), error.grid(factor)
    if mask is not None:
        model = error.posterior(
            window, max(phi, error.LEAST_PHI), nu, mask, saved_noise
        )
    else:
        model = error.filtered(window, phi, nu, eigenvalue_filter(method, phi))
    return error.Model(*(error.smoothed(curve, fine.window, factor) for curve in model))


def eigenvalue_filter(method: Method, phi: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function H(W) of a method; that of ``'cg'`` is its starting point."""
    if callable(method):
        return method
    if choice("method", method, ("wiener", "naive", "cg")) == "naive":
        return np.ones_like
    return error.wiener_filter(phi)


def enob(delta: ArrayLike) -> np.ndarray:
    """Convert ``delta`` to an effective number of bits R, by ``−10 log₁₀ δ = 5.2 R − 1.8``.

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> print(f'{ipfb.enob(0.01):.1f}')
    4.2
    """
    return (1.8 - 10 * np.log10(delta)) / 5.2
