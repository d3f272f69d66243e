"""Which samples to save. Windows here have unit gain."""

import numpy as np

from .error import variances
from .window import eigenvalues

#: Rows of an optimal mask. A path is saved once in any divisor of this many frames.
PERIOD = 840


def uniform_mask(window: np.ndarray, fraction: float) -> np.ndarray:
    """Save every fourth sample of the paths whose eigenvalues come nearest zero."""
    nfft = window.shape[1]
    depth = abs(eigenvalues(window, np.linspace(0, 0.5, 129))).min(0)
    mask = np.zeros((4, nfft), bool)
    mask[0, np.argsort(depth, kind="stable")[: round(4 * fraction * nfft)]] = True
    return mask


def optimal_mask(window: np.ndarray, phi: float, fraction: float) -> np.ndarray:
    """Choose a rate per path that minimises the worst error within the budget.

    The worst error is the largest weighted mean over frequency. For given weights
    the paths decouple, and a price per saved sample meets the budget; the weights
    are then moved towards the frequencies that came out worst.
    """
    nfft = window.shape[1]
    periods = np.array(
        [r for r in range(1, PERIOD + 1) if PERIOD % r == 0 and r <= 210]
    )
    costs = np.append(PERIOD // periods, 0)
    # Neighbouring paths of a long bank are alike, and share a choice.
    group = np.arange(nfft) // -(-nfft // 512)
    sizes = np.bincount(group)
    sample = window[:, np.cumsum(sizes) - 1 - sizes // 2]
    nu = 0.5 - 0.5 * np.linspace(0, 1, 65) ** 2  # Densest at the channel edge.
    patterns = [np.arange(r) == 0 for r in periods] + [np.zeros(1, bool)]
    table = np.stack([variances(sample, phi, nu, p).T for p in patterns], axis=1)

    budget = fraction * PERIOD * nfft
    weights, best = np.ones(len(nu)), (np.inf, np.zeros(0, int))
    for step in range(100):
        choice = _within_budget(table @ (weights / weights.sum()), costs, sizes, budget)
        error = sizes @ table[np.arange(len(sizes)), choice]
        best = min(best, (error.max(), choice), key=lambda pair: pair[0])
        weights *= (error / (error.max() + 1e-300) + 1e-9) ** (4 / np.sqrt(1 + step))
        weights = np.maximum(weights / weights.max(), 1e-6)

    period = np.append(periods, 0)[best[1]][group]
    # Staggering the paths keeps the number saved per frame nearly constant.
    phase = np.arange(PERIOD)[:, None] + np.arange(nfft, dtype=np.int32)
    return (phase % np.maximum(period, 1) == 0) & (period > 0)


def _within_budget(
    error: np.ndarray, costs: np.ndarray, sizes: np.ndarray, budget: float
) -> np.ndarray:
    """Return each path's choice at the lowest price that the budget affords."""
    low, high = 1e-16, 1.0
    for _ in range(30):
        price = np.sqrt(low * high)
        if sizes @ costs[(error + price * costs).argmin(1)] > budget:
            low = price
        else:
            high = price
    return (error + high * costs).argmin(1)
