"""Exact solves of the normal equations, one banded system per path.

With W the rows of the spectra that are present and D a diagonal, the matrix is
``M = WᵀW + D``. For n spectra and p taps it has ``n + p − 1`` rows. Arrays are
float64 and hold one strip of paths along their last axis.
"""

import numpy as np

from .jit import jit

#: Paths per strip: enough to vectorise, few enough that a factor stays in cache.
STRIP = 64


@jit
def adjoint(taps: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Return ``Wᵀ d``."""
    out = np.zeros((len(d) + len(taps) - 1, d.shape[1]))
    for t in range(len(d)):
        for r in range(len(taps)):
            for j in range(d.shape[1]):
                out[t + r, j] += taps[r, j] * d[t, j]
    return out


@jit
def factorize(
    taps: np.ndarray, nband: int, present: np.ndarray, diagonal: np.ndarray, settle: int
) -> np.ndarray:
    """Factorize ``M = L E Lᵀ``.

    Parameters
    ----------
    taps : ndarray, shape (p, npath)
    nband : int
        Number of diagonals on and below the main one.
    present : bool ndarray, shape (n,)
    diagonal : ndarray, shape (n + p − 1, npath), or (1, npath) if constant
    settle : int
        Rows after a gap beyond which the factor no longer changes.

    Returns
    -------
    ndarray, shape (n + p − 1, nband, npath)
        ``1 / E[i]`` at ``[i, 0]`` and ``L[i, i − k]`` at ``[i, k]``.
    """
    ntap, npath = taps.shape
    out = np.zeros((len(present) + ntap - 1, nband, npath))
    row = np.zeros((nband, npath))
    lags = np.zeros((nband, npath))
    run = 0  # Spectra present in a row, up to this one.
    for i in range(len(out)):
        run = run + 1 if i < len(present) and present[i] else 0
        if run > ntap + settle:
            for k in range(nband):
                for j in range(npath):
                    out[i, k, j] = out[i - 1, k, j]
            continue
        if run <= ntap:
            for k in range(nband):
                for j in range(npath):
                    lags[k, j] = 0
            for r in range(max(0, i - len(present) + 1), min(ntap, i + 1)):
                if present[i - r]:
                    for k in range(min(nband, r + 1)):
                        for j in range(npath):
                            lags[k, j] += taps[r, j] * taps[r - k, j]
        top, at = min(nband - 1, i), min(i, len(diagonal) - 1)
        for j in range(npath):
            row[0, j] = lags[0, j] + diagonal[at, j]
        for k in range(top, 0, -1):
            for j in range(npath):
                row[k, j] = lags[k, j]
            for m in range(k + 1, top + 1):
                for j in range(npath):
                    row[k, j] -= row[m, j] * out[i - k, m - k, j]
            for j in range(npath):
                out[i, k, j] = row[k, j] * out[i - k, 0, j]
            for j in range(npath):
                row[0, j] -= row[k, j] * out[i, k, j]
        for j in range(npath):
            out[i, 0, j] = 1 / row[0, j]
    return out


@jit
def solve(factor: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Overwrite ``x`` with ``M⁻¹ x`` and return it."""
    size, nband, npath = factor.shape
    for i in range(size):
        for k in range(1, min(nband, i + 1)):
            for j in range(npath):
                x[i, j] -= factor[i, k, j] * x[i - k, j]
    for i in range(size - 1, -1, -1):
        for j in range(npath):
            x[i, j] *= factor[i, 0, j]
        for k in range(1, min(nband, size - i)):
            for j in range(npath):
                x[i, j] -= factor[i + k, k, j] * x[i + k, j]
    return x


@jit
def inverse_diagonal(factor: np.ndarray) -> np.ndarray:
    """Return the diagonal of ``M⁻¹``, by Takahashi's recursion."""
    size, nband, npath = factor.shape
    band = np.zeros_like(factor)  # M⁻¹[i, i + k]
    for i in range(size - 1, -1, -1):
        top = min(nband, size - i)
        band[i, 0] = factor[i, 0]
        for k in range(top - 1, -1, -1):
            for m in range(1, top):
                for j in range(npath):
                    other = band[i + min(k, m), abs(k - m), j]
                    band[i, k, j] -= factor[i + m, m, j] * other
    return band[:, 0].copy()


@jit
def mend(
    d: np.ndarray,
    present: np.ndarray,
    taps: np.ndarray,
    nband: int,
    reach: np.ndarray,
    noise: float,
    gain: float,
    gaps: np.ndarray,
    start: int,
    out: np.ndarray,
) -> None:
    """Solve again, exactly, those frames of one real series that feel a gap.

    Parameters
    ----------
    d : float32 ndarray, shape (n, npath)
    present : bool ndarray, shape (n,)
    taps : ndarray, shape (p, npath)
        Centred: spectrum t depends on the frames around t.
    reach : int ndarray, shape (npath,)
        The frames that each path remembers.
    noise, gain : float
        The diagonal, and a factor on the result.
    gaps : int ndarray
        Numbers of missing spectra, rising. They may lie beyond the ends of d.
    out : float32 ndarray, shape (any, npath)
        The frames from ``start`` on.
    """
    for first in range(0, taps.shape[1], STRIP):
        own = np.zeros((len(taps), min(STRIP, taps.shape[1] - first)))
        diagonal = np.zeros((1, own.shape[1]))
        span = (
            0  # Most paths forget much sooner than the worst, which sets the padding.
        )
        for j in range(own.shape[1]):  # Slices and their methods are slow to compile.
            diagonal[0, j] = noise
            span = max(span, reach[first + j] + len(taps))
            for r in range(len(taps)):
                own[r, j] = taps[r, first + j]
        for lo, hi in ranges_near(gaps, span, start, start + len(out)):
            begin, end = max(0, lo - span), min(hi + span, len(d))
            known = np.zeros((max(end - begin, 0), own.shape[1]))
            for t in range(begin, end):
                for j in range(own.shape[1] if present[t] else 0):
                    known[t - begin, j] = d[t, first + j]
            factor = factorize(own, nband, present[begin:end], diagonal, span)
            x = solve(factor, adjoint(own, known))
            for t in range(lo, hi):
                for j in range(own.shape[1]):
                    out[t - start, first + j] = gain * x[t - begin + len(taps) // 2, j]


@jit
def ranges_near(
    gaps: np.ndarray, reach: int, start: int, stop: int
) -> list[tuple[int, int]]:
    """Return the ranges, between two frames, that hold all frames in reach of a gap."""
    found, first = [], 0
    for n in range(len(gaps)):
        if n + 1 == len(gaps) or gaps[n + 1] - gaps[n] > 4 * reach + 64:
            lo, hi = max(gaps[first] - reach, start), min(gaps[n] + reach + 1, stop)
            if lo < hi:
                found.append((lo, hi))
            first = n + 1
    return found


@jit
def steady_factor(
    paths: np.ndarray, noise: float, decay: float, limit: int
) -> tuple[np.ndarray, np.ndarray]:
    """Factor ``|W|² + noise`` as ``|c|²`` on each path, by Schur's recursion.

    Returns the minimum-phase c, ``(ntap, npath)``, and the number of frames, up to
    ``limit``, in which the impulse response of 1/c falls to ``decay`` of its peak.
    ``paths`` has the taps of each, ``(npath, ntap)``.
    """
    npath, ntap = paths.shape
    factor, reach = np.zeros((ntap, npath)), np.zeros(npath, np.int64)
    u, v = np.zeros(ntap), np.zeros(ntap + 1)
    for n in range(npath):
        for k in range(ntap):
            u[k] = noise if k == 0 else 0.0
            for r in range(k, ntap):
                u[k] += paths[n, r] * paths[n, r - k]
        for k in range(ntap):
            v[k] = u[k + 1] if k + 1 < ntap else 0.0
        for _ in range(1 << 20):
            reflection, rest = v[0] / u[0], 0.0
            for k in range(ntap):
                u[k] -= reflection * v[k]
                if k + 1 < ntap:
                    v[k] = v[k + 1] - reflection * u[k + 1]
                    rest += v[k] ** 2
            if rest <= (1e-7 * u[0]) ** 2:
                break
        for k in range(ntap):
            factor[k, n], v[k] = u[k] / np.sqrt(u[0]), 0.0
        v[0] = peak = 1.0
        for t in range(1, limit + 1):
            value = 0.0
            for k in range(ntap - 1, 0, -1):
                value -= u[k] * v[k - 1]
                v[k] = v[k - 1]
            v[0] = value / u[0]
            peak = max(peak, abs(v[0]))
            if abs(v[0]) > decay * peak:
                reach[n] = t
            elif t > reach[n] + ntap:
                break
    return factor, reach
