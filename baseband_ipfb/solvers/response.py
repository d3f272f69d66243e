"""What a solver makes of the sky where its channels are not all alike.

Curves have shape ``(nfft, len(nu))``: for frequency ``j + ν``, in channels, at ``[j, ν]``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..kernels.channel_solve import resolved
from .block import Bank
from .coloured import Ring, Sky, channel_gains

#: Channels apart up to which recorded noise is taken to be correlated. Any usual
#: window's correlation has ended long before.
CORRELATED_CHANNELS = 12


def coloured_response(
    bank: Bank, sky: Sky, nu: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectrum-aware solver's response and noise, over the sky's power.

    If a share ρ of a mode's variance is resolved, the estimate has ρ of its power,
    of which ρ² is the mode itself.
    """
    ring = Ring(bank)
    powers = ring.powers(sky)
    gains = channel_gains(bank.taps, ring.half_width, nu)
    weight = powers.used / powers.noise.astype(float)
    share, boost = np.empty((2, len(ring.bins), len(nu)))
    for n, upper in enumerate(nu >= 0.5):  # Past one half, X lies in the next channel.
        signal = np.roll(powers.signal, -int(upper)).astype(float)
        share[:, n] = resolved(gains[:, n].copy(), signal, weight)
        boost[:, n] = np.roll(powers.weight / powers.signal, -int(upper))
    inner = slice(ring.overlap, -ring.overlap)
    share, boost = (np.fft.ifftshift(curve[inner], 0) for curve in (share, boost))
    return (boost * share) ** 2, boost**2 * share * (1 - share)


class Covariance(NamedTuple):
    """The covariance of the estimate at frequencies a whole number of channels apart.

    Row r is for ``first + r + ν``. The estimate is ``boost`` times the sky, whose power is
    ``signal``, less an ``error``. That has this variance, and covaries with any lower row
    ``link[r]`` times as much as in the row below.
    """

    first: int
    boost: np.ndarray
    signal: np.ndarray
    error: np.ndarray
    link: np.ndarray


def covariance(bank: Bank, sky: Sky, nu: np.ndarray) -> Covariance:
    """Return the spectrum-aware solver's `Covariance`, whose error has a tridiagonal inverse."""
    ring = Ring(bank)
    powers = ring.powers(sky)
    (below, own) = channel_gains(bank.taps, 1, nu)
    weight = (powers.used / powers.noise.astype(float))[:, None]
    signal, boost = (
        np.where(nu < 0.5, each[:-1, None], each[1:, None]).astype(float)
        for each in (powers.signal, powers.weight / powers.signal)
    )
    diagonal = 1 / signal + weight[:-1] * abs(own) ** 2 + weight[1:] * abs(below) ** 2
    coupling = weight[:-1] * own.conj() * below  # With the row below.
    up = diagonal.copy()
    down = diagonal.copy()
    squares = abs(coupling) ** 2
    for r in range(1, len(diagonal)):
        up[r] -= squares[r] / up[r - 1]
        down[-r - 1] -= squares[-r] / down[-r]
    first = -bank.nfft // 2 - ring.overlap
    return Covariance(
        first, boost, signal, 1 / (up + down - diagonal), -coupling / down
    )


def filter_response(
    bank: Bank, phi: float, method: Callable[[np.ndarray], np.ndarray], nu: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the response and noise of a fixed filter, which takes absent channels as zeros.

    ``method`` is its function H(W), and ``phi`` the recording's noise.

    Channel k is ``Σ_j g[j − k] X[j]``, and the estimate ``Σ_k f*[j − k] Y[k]`` over
    those that are present, so every sum below is a circular convolution.
    """
    present = np.zeros(bank.nfft)
    present[bank.bins] = 1
    if bank.real:
        present[-bank.bins] = 1
    lag = np.arange(len(bank.taps)) - bank.half
    path = np.arange(bank.nfft) / bank.nfft
    values = np.exp(2j * np.pi * np.outer(nu, lag)) @ bank.taps
    values *= np.exp(2j * np.pi * np.outer(nu, path))
    usable = abs(values) > 1e-7
    inverse = np.divide(
        method(values), values.conj(), np.zeros_like(values), where=usable
    )
    g = scipy.fft.ifft(values)
    f = scipy.fft.ifft(inverse)

    def spread(mask: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        return scipy.fft.ifft(scipy.fft.fft(mask) * scipy.fft.fft(kernel))

    response = abs(spread(present, f.conj() * g)) ** 2
    total = np.zeros(response.shape)
    for d in range(min(CORRELATED_CHANNELS, (bank.nfft - 1) // 2) + 1):
        covariance = (g * np.roll(g, d, 1).conj()).sum(1, keepdims=True) + phi**2 * (
            d == 0
        )
        pairs = spread(present * np.roll(present, -d), f.conj() * np.roll(f, d, 1))
        total += (2 if d else 1) * (covariance * pairs).real
    return response.T, np.maximum(total - response, 0).T
