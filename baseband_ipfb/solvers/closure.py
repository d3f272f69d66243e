"""Stations' phases from baselines of which some are disturbed, as by a second source.

Such a source is strongest on the baselines that hardly tell it from the first. What it adds
there is no difference between two stations, so it shows as a misfit, and can be given less weight.
"""

from typing import NamedTuple

import numpy as np

#: Misfit over noise, in variance, from which a baseline counts as disturbed. With five terms,
#: noise passes it once in 70,000 baselines.
DISTURBED = 6
#: Rounds of weighting. Measured: more gain nothing, and make the stated errors too small.
WEIGHTINGS = 3


class StationTerms(NamedTuple):
    """Each station's terms against the first's."""

    #: ``(nstation, nterm)``.
    values: np.ndarray
    #: Their variance over what noise alone would give, ``(nstation,)``.
    inflation: np.ndarray


def reweighted(
    pairs: np.ndarray, terms: np.ndarray, noise: np.ndarray
) -> StationTerms | None:
    """Fit stations' terms, giving each baseline the variance that its misfit shows.

    Parameters
    ----------
    pairs : int ndarray, shape (nbaseline, 2)
        The stations of each baseline. All are linked to number 0.
    terms : ndarray, shape (nbaseline, nterm)
        Independent measures of the second station's phase less the first's.
    noise : ndarray, shape (nbaseline,)
        The variance that noise gives each of them.

    Returns
    -------
    StationTerms or None
        None if noise explains the misfits.
    """
    stations = np.eye(pairs.max() + 1)[:, 1:]
    design = stations[pairs[:, 1]] - stations[pairs[:, 0]]

    def fit(variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weighted = design.T / variance
        covariance = np.linalg.inv(weighted @ design)
        values = covariance @ weighted @ terms
        # The fit absorbs part of each baseline's error, and all of it if there is no other path.
        left = 1 - np.einsum("bi,ij,jb->b", design, covariance, weighted)
        misfit = np.mean((terms - design @ values) ** 2, 1) / left.clip(1e-6)
        return values, covariance.diagonal(), misfit

    values, thermal, misfit = fit(noise)
    if (misfit < DISTURBED * noise).all():
        return None
    for _ in range(WEIGHTINGS):
        values, variance, misfit = fit(np.maximum(misfit, noise))
    return StationTerms(stations @ values, np.append(1, variance / thermal))
