"""The expected values of a few channels that are missing for a long time.

Far from where such a gap changes, the equations of `.completion` are the same at all times.
An FFT along time then solves them at once, where conjugate gradients take tens of steps.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft

#: For speed only: the most bins that are solved in this way, and the fewest rows that it must
#: settle, over those that it takes to find the equations.
MOST_BINS, WORTHWHILE = 16, 1
#: The rows between the impulses that show the equations, over those that the filter remembers.
PROBE_PERIOD = 4


def steady_rows(
    rows: np.ndarray, mask: np.ndarray, reach: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the places in ``rows`` that lack the same few bins, and which of them are deep.

    ``mask``, ``(len(rows), nbin)``, says what each row lacks. A row is deep if those within
    ``reach`` on either side lack the same.
    """
    steps = (np.diff(rows) > 1) | (mask[1:] != mask[:-1]).any(1)
    edges = np.flatnonzero(np.r_[True, steps, True])
    runs: dict[bytes, list[range]] = {}
    for n in np.flatnonzero(np.diff(edges) > 2 * reach):
        runs.setdefault(mask[edges[n]].tobytes(), []).append(range(*edges[n : n + 2]))
    for alike in runs.values():
        places = np.concatenate(alike)
        deep = np.concatenate(
            [np.pad(np.ones(len(run) - 2 * reach, bool), reach) for run in alike]
        )
        nbin = int(mask[places[0]].sum())
        if nbin <= MOST_BINS and deep.sum() > WORTHWHILE * probe_rows(nbin, reach):
            yield places, deep


def probe_rows(nbin: int, reach: int) -> int:
    """Return the rows that `inverse_kernel` needs for so many missing bins."""
    return 2 * nbin * PROBE_PERIOD * reach


def inverse_kernel(
    matrix: Callable[[np.ndarray], np.ndarray], nbin: int, reach: int
) -> np.ndarray:
    """Return the convolution that undoes ``matrix`` in an endless gap.

    ``matrix`` maps the parts of the missing bins, ``(probe_rows, 2·nbin)``, to the same shape.
    The result is ``(nlag, 2·nbin, 2·nbin)``, with lag 0 in the middle.
    """
    nparts, period = 2 * nbin, PROBE_PERIOD * reach
    impulses = np.zeros((nparts, period, nparts), np.float32)
    impulses[:, period // 2] = np.eye(nparts)
    responses = matrix(impulses.reshape(-1, nparts)).reshape(impulses.shape)
    spectrum = np.fft.rfft(responses.transpose(1, 2, 0).astype(float), axis=0)
    return np.fft.irfft(np.linalg.inv(spectrum), axis=0).astype(np.float32)


def convolved(kernel: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply an `inverse_kernel` to values that are zero but in these rows, and return those."""
    rows = rows - rows[0]
    length = scipy.fft.next_fast_len(int(rows[-1]) + len(kernel), real=True)
    series = np.zeros((values.shape[1], length), np.float32)
    series[:, rows] = values.T
    gains = scipy.fft.rfft(kernel.transpose(1, 2, 0), length)
    product = np.einsum("ijf,jf->if", gains, scipy.fft.rfft(series))
    return scipy.fft.irfft(product, length)[:, rows + len(kernel) // 2].T
