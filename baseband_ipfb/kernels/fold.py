"""Channels from one long Fourier transform."""

import numpy as np

from .jit import jit


@jit
def fold(
    spectrum: np.ndarray,
    lowest: int,
    centres: np.ndarray,
    gain: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter the bins about each centre, and alias them as sampling the channel would.

    Parameters
    ----------
    spectrum : complex ndarray, shape (n,)
        Bins ``lowest`` to ``lowest + n``, each at its number modulo n. Others are zero.
    centres : int ndarray, shape (nchan,)
    gain : complex ndarray, shape (nchan or 1, 2·reach)
        For the bins from ``centre − reach`` on.
    out : complex ndarray, shape (nchan, size)
        Bin ``centre + j`` is added at j modulo size.
    """
    n, size, reach = len(spectrum), out.shape[1], gain.shape[1] // 2
    for c in range(len(centres)):
        out[c] = 0
        k = max(centres[c] - reach, lowest)
        stop = min(centres[c] + reach, lowest + n)
        while k < stop:  # In runs that wrap round neither array.
            offset = k - centres[c]
            bins, sums = spectrum[k % n :], out[c, offset % size :]
            factors = gain[c % len(gain), offset + reach :]
            count = min(stop - k, len(bins), len(sums))
            for j in range(count):
                sums[j] += bins[j] * factors[j]
            k += count
