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

#: A channel holds a line if it has this many times the power of those around it. It is under
#: `.sky.LINE_FACTOR`, so that every line that a sky has is found.
LINE_IN_CHANNEL = 1.3
#: A fine frequency holds one from this many times its channel's power, which noise passes once
#: in 3000 tries.
LINE_IN_BIN = 8
#: Channels on either side of a line whose gaps are solved again, as far as its ghosts are seen.
MENDED_CHANNELS = 3
#: Channels on either side of a line whose data are used for that.
HEARD_CHANNELS = 2 * MENDED_CHANNELS
#: The fewest spectra in a gap that is solved again, as the ghosts of shorter ones are soon over.
SHORTEST_GAP = 16
#: The most spectra that are solved at a time; for memory only.
LONGEST_PIECE = 4096
#: The share of the white solution's residual that is left, which takes 40 dB off the ghosts.
GHOST_RESIDUAL = 0.01


def lines_in(powers: Powers) -> np.ndarray:
    """Return the places on the `~.coloured.Ring` of the channels that hold a line."""
    from scipy.ndimage import median_filter

    bright = powers.signal > LINE_IN_CHANNEL * median_filter(powers.signal, 5)
    return np.flatnonzero(bright & (powers.source >= 0))


def gaps_beside_lines(
    powers: Powers, missing: np.ndarray
) -> Iterator[tuple[int, int, int]]:
    """Yield a line's place on the `~.coloured.Ring`, and the start and stop of a gap beside it.

    ``missing``, ``(n, nchan)``, has the columns that ``powers.source`` names.
    """
    from scipy.ndimage import binary_erosion

    done = -MENDED_CHANNELS
    for line in lines_in(powers).tolist():
        if (
            line - done < MENDED_CHANNELS - 1
        ):  # One that lies near an edge is in two channels.
            continue
        done = line
        near = powers.source[
            max(line - MENDED_CHANNELS + 1, 0) : line + MENDED_CHANNELS
        ]
        if (gaps := missing[:, near[near >= 0]].any(1)).any():
            rows = np.flatnonzero(binary_erosion(gaps, np.ones(SHORTEST_GAP)))
            for first, last in ranges_near(rows, SHORTEST_GAP, 0, len(missing)):
                for start in range(first, last, LONGEST_PIECE):
                    yield line, start, min(start + LONGEST_PIECE, last)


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
    powers : Powers
        The signal and noise of those channels.
    gains_at : callable
        Gives `.channel_gains` at the frequencies of an FFT of some length.
    """
    length = 64 * scipy.fft.next_fast_len(-(-len(y) // 64))
    unknown = missing.any(0)
    fine = scipy.fft.fft(y, length, axis=0)
    precision = np.linalg.inv(_covariance(fine, gains_at(length), powers))[:, unknown]
    among = precision[..., unknown]
    mask = missing[:, unknown]

    def in_gaps(matrices: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        x = scipy.fft.ifft(np.einsum("fij,fj->fi", matrices, spectrum), axis=0)
        return np.ascontiguousarray(x[: len(y)] * mask, np.complex64).view(np.float32)

    def applied(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
        return in_gaps(matrices, scipy.fft.fft(x.view(np.complex64), length, axis=0))

    # In an endless gap, the preconditioner would give the answer at once.
    matrix, precondition = (partial(applied, m) for m in (among, np.linalg.inv(among)))
    r = -in_gaps(precision, fine)
    out = np.zeros_like(y)
    found = conjugate_gradients(matrix, r, GHOST_RESIDUAL, MAX_STEPS, precondition)[0]
    out[:, unknown] = found.view(np.complex64)
    return out


def _covariance(fine: np.ndarray, gains: np.ndarray, powers: Powers) -> np.ndarray:
    """Return C at each fine frequency, ``(length, nchan, nchan)``, given the channels there."""
    (length, nchan) = fine.shape
    width = len(gains)
    used = powers.used > 0
    k, m = np.indices((nchan, width)).reshape(2, -1)
    h = np.zeros((length, nchan, nchan + width - 1), np.complex64)
    h[:, k, k + m] = gains[m].T * used[k]
    # Past one half, a fine frequency lies in the next channel.
    places = (
        np.arange(h.shape[2]) - width // 2 + (2 * np.arange(length) >= length)[:, None]
    )
    signal = powers.signal.take(places, mode="clip")

    heard = abs(h[:, used]) ** 2
    found = abs(fine[:, used]) ** 2
    expected = np.einsum("fkj,fj->fk", heard, signal) + powers.noise[used]
    found *= np.log(2) / np.median(found / expected).clip(1e-30)
    # A line must show in each channel that hears it, which its ghosts do not.
    line = np.where(heard > 0, found[..., None] / heard.clip(1e-6), np.inf).min(1)
    line[heard.max(1) < 0.01] = 0
    signal += (line - LINE_IN_BIN * signal).clip(0)
    # The floor keeps C positive in single precision.
    noise = powers.noise + 1e-5 * signal.max(1, keepdims=True)
    return (h * signal[:, None]) @ h.conj().swapaxes(1, 2) + noise[..., None] * np.eye(
        nchan, dtype="f4"
    )
