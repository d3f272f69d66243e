"""Products of the spectra of all pairs of inputs."""

import numpy as np

from .jit import inner, loop

#: Channels and spectra that are multiplied at a time.
WIDE, DEEP = 256, 4


@inner
def planes(
    spectra: np.ndarray, first: int, lo: int, lower: bool, out: np.ndarray
) -> None:
    """Copy spectra from ``first`` on into planes, with zeros for any beyond their end.

    Parameters
    ----------
    spectra : float32 ndarray, shape (n, ninput, 2·nchan)
    lo : int
        The first channel to take, by rising sky frequency.
    lower : bool
        Whether they are a lower sideband, to be turned over and conjugated.
    out : float32 ndarray, shape (ninput, 2, DEEP, WIDE)
    """
    nchan = spectra.shape[2] // 2
    count = min(WIDE, nchan - lo)
    for i in range(len(out)):
        for t in range(DEEP):
            re, im = out[i, 0, t], out[i, 1, t]
            if first + t >= len(spectra):
                for k in range(count):
                    re[k] = im[k] = 0
            elif lower:
                pairs = spectra[first + t, i, 2 * (nchan - lo - count) :]
                for k in range(count):
                    at = np.uint64(2 * (count - 1 - k))
                    re[k], im[k] = pairs[at], -pairs[at + np.uint64(1)]
            else:
                pairs = spectra[first + t, i, 2 * lo :]
                for k in range(count):
                    re[k], im[k] = pairs[2 * k], pairs[2 * k + 1]


@inner
def multiply(x: np.ndarray, count: int, sums: np.ndarray) -> None:
    """Add ``x[i] · conj(x[j])``, over the spectra in planes, for each pair i ≤ j.

    ``sums`` is ``(npair, 2, WIDE)``, of which so many channels are used.
    """
    pair = 0
    for i in range(len(x)):
        for j in range(i, len(x)):
            a, b, re, im = x[i], x[j], sums[pair, 0], sums[pair, 1]
            for k in range(count):
                real, imag = re[k], im[k]
                for t in range(DEEP):
                    real += a[0, t, k] * b[0, t, k] + a[1, t, k] * b[1, t, k]
                    imag += a[1, t, k] * b[0, t, k] - a[0, t, k] * b[1, t, k]
                re[k], im[k] = real, imag
            pair += 1


@loop
def correlate(
    stations: tuple[np.ndarray, ...],
    lower: np.ndarray,
    x: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the products of all the stations' inputs, summed over time, to ``out``.

    Parameters
    ----------
    stations : tuple of float32 ndarray, shape (n, ninput, 2·nchan)
    lower : bool ndarray
        Which of them are lower sidebands.
    x, sums : float32 ndarray
        Work space, as `multiply` takes it.
    out : float32 ndarray, shape (npair, 2·nchan)
        By rising sky frequency.
    """
    nchan = out.shape[1] // 2
    for lo in range(0, nchan, WIDE):
        count = min(WIDE, nchan - lo)
        for k in range(sums.size):
            sums.flat[k] = 0
        for first in range(0, len(stations[0]), DEEP):
            at = 0
            for s in range(len(stations)):
                ninput = stations[s].shape[1]
                planes(stations[s], first, lo, lower[s], x[at : at + ninput])
                at += ninput
            multiply(x, count, sums)
        for pair in range(len(out)):
            pairs = out[pair, 2 * lo :]
            for k in range(count):
                pairs[2 * k] += sums[pair, 0, k]
                pairs[2 * k + 1] += sums[pair, 1, k]
