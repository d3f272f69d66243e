"""Conjugate gradients, for the solvers that iterate."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

Linear: TypeAlias = Callable[[np.ndarray], np.ndarray]


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Sum ``a · b`` in a fixed order, which a threaded BLAS would not."""
    return float(np.einsum("tj,tj->t", a, b).sum(dtype=float))


def conjugate_gradients(
    matrix: Linear,
    r: np.ndarray,
    tolerance: float,
    max_steps: int,
    precondition: Linear = np.copy,
    size: Callable[[np.ndarray], float] = lambda r: dot(r, r),
) -> tuple[np.ndarray, int, float]:
    """Solve ``matrix(x) = r`` for real arrays of two dimensions. It overwrites r.

    Parameters
    ----------
    matrix, precondition : callable
        Symmetric, positive maps, of which the second is near the inverse of the first.
    tolerance : float
        The residual, over the first one, at which to stop.
    size : callable
        Gives the square of a residual's length.

    Returns
    -------
    x : ndarray
    steps : int
    residual : float
        What is left, over the first.
    """
    x = np.zeros_like(r)
    p = None
    initial = left = size(r)
    steps = 0
    previous = 1.0
    while steps < max_steps and left > tolerance**2 * initial:
        z = precondition(r)
        product = dot(r, z)
        p = z if p is None else z + product / previous * p
        q = matrix(p)
        length = product / dot(p, q)
        x += length * p
        r -= length * q
        steps = steps + 1
        previous = product
        left = size(r)
    return x, steps, float(np.sqrt(left / initial)) if initial else 0.0
