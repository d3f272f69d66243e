"""The expected values of channels that are missing beside a line.

`.completion` takes the sky to be white. A line near the edge of a missing channel is then
shared out among the next few edges, as ghosts. So around each line, the same problem is
solved again across a few channels, with a covariance ``C = H S Hᴴ + Q`` that knows the line.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.fft

from ..kernels.channel_solve import Powers
from ..kernels.cholesky import ranges_near
from .completion import MAX_STEPS
from .iteration import conjugate_gradients

#: A channel, or a fine frequency, holds a line if it has so many times the power around it.
BRIGHT, STANDING_OUT = 1.3, 8
#: Channels on either side of a line that are mended, and that have a say in it.
MENDED, HEARD = 3, 6
#: The fewest spectra in a gap that is mended, as the ghosts of shorter ones are soon over,
#: and the most that are mended at a time.
SHORTEST, LONGEST = 16, 4096
#: The share of the white solution's residual that is left.
TOLERANCE = 0.01


def gaps_beside_lines(
    powers: Powers, missing: np.ndarray
) -> Iterator[tuple[int, int, int]]:
    """Yield the place of a line on the ring, and the start and stop of a gap beside it.

    ``missing``, ``(n, nchan)``, has the columns that ``powers.source`` names.
    """
    from scipy.ndimage import binary_erosion, median_filter

    bright, done = powers.signal > BRIGHT * median_filter(powers.signal, 5), -MENDED
    for line in np.flatnonzero(bright & (powers.source >= 0)).tolist():
        if line - done < MENDED - 1:  # One that lies near an edge is in two channels.
            continue
        done, near = line, powers.source[max(line - MENDED + 1, 0) : line + MENDED]
        if (gaps := missing[:, near[near >= 0]].any(1)).any():
            rows = np.flatnonzero(binary_erosion(gaps, np.ones(SHORTEST)))
            for first, last in ranges_near(rows, SHORTEST, 0, len(missing)):
                for start in range(first, last, LONGEST):
                    yield line, start, min(start + LONGEST, last)


def corrections(
    y: np.ndarray,
    missing: np.ndarray,
    powers: Powers,
    gains_at: Callable[[int], np.ndarray],
) -> np.ndarray:
    """Return what to add to guesses at missing values, to make them their expectations.

    Parameters
    ----------
    y, missing : ndarray, shape (n, nchan)
        Weighted spectra of adjacent channels, which fade at both ends, and which are guesses.
    powers
        Of those channels.
    gains_at
        Gives `.channel_gains` at the frequencies of an FFT of some length.
    """
    length, unknown = 64 * scipy.fft.next_fast_len(-(-len(y) // 64)), missing.any(0)
    fine = scipy.fft.fft(y, length, axis=0)
    precision = np.linalg.inv(_covariance(fine, gains_at(length), powers))[:, unknown]
    among, mask = precision[..., unknown], missing[:, unknown]

    def in_gaps(matrices: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        x = scipy.fft.ifft(np.einsum("fij,fj->fi", matrices, spectrum), axis=0)
        return np.ascontiguousarray(x[: len(y)] * mask, np.complex64).view(np.float32)

    def applied(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
        return in_gaps(matrices, scipy.fft.fft(x.view(np.complex64), length, axis=0))

    # In an endless gap, the preconditioner would give the answer at once.
    matrix, precondition = (partial(applied, m) for m in (among, np.linalg.inv(among)))
    r, out = -in_gaps(precision, fine), np.zeros_like(y)
    found = conjugate_gradients(matrix, r, TOLERANCE, MAX_STEPS, precondition)[0]
    out[:, unknown] = found.view(np.complex64)
    return out


def _covariance(fine: np.ndarray, gains: np.ndarray, powers: Powers) -> np.ndarray:
    """Return C at each fine frequency, ``(length, nchan, nchan)``, given the channels there."""
    (length, nchan), width, used = fine.shape, len(gains), powers.used > 0
    k, m = np.indices((nchan, width)).reshape(2, -1)
    h = np.zeros((length, nchan, nchan + width - 1), np.complex64)
    h[:, k, k + m] = gains[m].T * used[k]
    # Past one half, a fine frequency lies in the next channel.
    places = (
        np.arange(h.shape[2]) - width // 2 + (2 * np.arange(length) >= length)[:, None]
    )
    signal = powers.signal.take(places, mode="clip")

    heard, found = abs(h[:, used]) ** 2, abs(fine[:, used]) ** 2
    expected = np.einsum("fkj,fj->fk", heard, signal) + powers.noise[used]
    found *= np.log(2) / np.median(found / expected).clip(1e-30)
    # A line must show in each channel that hears it, which its ghosts do not.
    line = np.where(heard > 0, found[..., None] / heard.clip(1e-6), np.inf).min(1)
    line[heard.max(1) < 0.01] = 0
    signal += (line - STANDING_OUT * signal).clip(0)
    # The floor keeps C positive in single precision.
    noise = powers.noise + 1e-5 * signal.max(1, keepdims=True)
    return (h * signal[:, None]) @ h.conj().swapaxes(1, 2) + noise[..., None] * np.eye(
        nchan, dtype="f4"
    )
