"""The Cholesky factor that a banded Toeplitz matrix settles to."""

import numpy as np

from .jit import jit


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
