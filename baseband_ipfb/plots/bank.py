"""Pictures of a bank, and of its inverse's error."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from ..bank import window as theory
from ..bank.model import enob
from ..bank.pfb import PFB, as_pfb


def response(pfb: PFB | str, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot one channel's power response, in dB.

    Examples
    --------
    >>> from baseband_ipfb import plots
    >>> ax = plots.response('chime')
    """
    ax, offset = ax or plt.gca(), np.linspace(-3, 3, 1201)
    ax.plot(offset, 10 * np.log10(as_pfb(pfb).response(offset) + 1e-30), **style)
    ax.set(
        xlabel="Offset from the centre (channels)",
        ylabel="Response (dB)",
        ylim=(-100, 5),
    )
    return ax


def eigenvalues(pfb: PFB | str, ax: Axes | None = None) -> Axes:
    """Map the size of the eigenvalues against path and frequency.

    Examples
    --------
    >>> from baseband_ipfb import plots
    >>> ax = plots.eigenvalues('guppi')
    """
    ax, values = ax or plt.gca(), abs(as_pfb(pfb).eigenvalues(256)[:129])
    extent = (0, values.shape[1], 0, 0.5)
    image = ax.imshow(values, origin="lower", aspect="auto", extent=extent, vmin=0)
    ax.figure.colorbar(image, ax=ax, label="|W|")
    ax.set(xlabel="Path", ylabel="Offset from the centre (channels)")
    return ax


def kernels(
    pfb: PFB | str,
    phi: float,
    paths: Sequence[int] | None = None,
    reach: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """Plot the inverse kernels of some paths, by default the worst, to ``reach`` frames.

    They are the naive ones if ``phi`` is zero.

    Examples
    --------
    >>> from baseband_ipfb import plots
    >>> ax = plots.kernels('guppi', phi=0.1, reach=50)
    """
    ax, pfb = ax or plt.gca(), as_pfb(pfb)
    if paths is None:
        paths = [int(abs(pfb.eigenvalues(64)).min(0).argmin())]
    # A naive kernel can be tens of thousands of frames long, and must not wrap round.
    lags, length = np.arange(-reach, reach + 1), max(2 * reach + 2, 2**18)
    for path in paths:
        values = theory.kernels(theory.unit_gain(pfb.window)[:, [path]], phi, length)
        label = f"path {path}, φ = {phi:.3g}"
        ax.plot(lags, values[length // 2 + lags, 0], lw=0.8, label=label)
    ax.set(xlabel="Lag (frames)", ylabel="Kernel")
    ax.legend()
    return ax


def error_in_frequency(delta: ArrayLike, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot δ(f), from `predicted_error` or `measured_error`, with the edge in the middle.

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> from baseband_ipfb import plots
    >>> ax = plots.error_in_frequency(ipfb.predicted_error('guppi', 0.1, 16))
    """
    ax, delta = ax or plt.gca(), np.asarray(delta)
    ax.semilogy(np.arange(len(delta)) / len(delta), 100 * delta, **style)
    ax.set(xlabel="Offset from a channel's centre (channels)", ylabel="δ (%)")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("")
    if not ax.child_axes:
        bits = (
            lambda percent: enob(np.maximum(percent, 1e-30) / 100),
            lambda count: 100 * 10 ** ((1.8 - 5.2 * count) / 10),
        )
        right = ax.secondary_yaxis("right", functions=bits)
        right.set_ylabel("Effective bits")
        right.set_yticks(range(9), map(str, range(9)))
        right.minorticks_off()
    return ax


def error_in_frame(
    truth: ArrayLike,
    estimate: ArrayLike,
    pfb: PFB | str,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot the rms error of an inverted timestream against path.

    ``truth`` holds the same samples as ``estimate``, from ``x[(ntap − 1)·nfft/2]`` on.

    Examples
    --------
    >>> import numpy as np
    >>> from baseband_ipfb import plots
    >>> truth = np.random.default_rng(0).standard_normal(100 * 64)
    >>> ax = plots.error_in_frame(truth, truth.round(1), 'guppi')
    """
    ax, pfb, truth = ax or plt.gca(), as_pfb(pfb), np.asarray(truth)
    error = abs(np.asarray(estimate) - truth).reshape(
        len(truth) // pfb.nfft, pfb.nfft, -1
    )
    rms = np.sqrt((error**2).mean((0, 2)) / np.mean(abs(truth) ** 2))
    ax.semilogy(100 * np.roll(rms, (pfb.ntap - 1) * pfb.nfft // 2), **style)
    ax.set(xlabel="Position in the frame", ylabel="Error in the timestream (%)")
    return ax
