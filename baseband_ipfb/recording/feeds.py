"""What follows from how the feeds lie: Stokes parameters, and the cards of headers."""

import warnings

import numpy as np

from .description import Description
from .labels import EQUAL_SIGNAL

#: I, Q, U and V from AA, BB and the parts of conj(A)·B, for feeds X, Y and for L, R.
STOKES = {
    "linear": [[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]],
    "circular": [[1, 1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2], [1, -1, 0, 0]],
}


def stokes_matrix(spectra: Description) -> np.ndarray:
    """Return the matrix from AA, BB and conj(A)·B to the sky's I, Q, U and V = L − R."""
    feeds = spectra.feeds
    if feeds and set(feeds) not in ({"X", "Y"}, {"L", "R"}):
        raise ValueError(
            f"{spectra.name}: its inputs are {' and '.join(feeds)}. Stokes parameters need X and "
            "Y, H and V, or L and R; choose them with subset, or pass polarization."
        )
    if spectra.basis is None:
        warnings.warn(
            f"{spectra.name}: its feeds are not labelled, so Q, U and V take them for "
            f"{'X and Y' if spectra.hand > 0 else 'Y (east) and X (north)'}. Pass "
            "polarization when opening, such as ['X', 'Y'] or ['L', 'R'].",
            stacklevel=3,
        )
    matrix = np.array(STOKES[spectra.basis or "linear"], float)
    if spectra.hand < 0:
        matrix = matrix[:, [1, 0, 2, 3]]
    # Exchanging the feeds conjugates their product, as does a lower sideband.
    matrix[:, 3] *= spectra.hand * spectra.sideband
    turn = np.radians(2 * spectra.labels.feed_angle)
    rotation = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    matrix[1:3] = rotation @ matrix[1:3]
    return matrix.astype(np.float32)


def feed_cards(given: Description) -> dict[str, float]:
    """Return the PSRFITS cards that tell PSRCHIVE how to turn these inputs to the sky's."""
    usual = EQUAL_SIGNAL[given.basis or "linear"]
    if given.polarization is not None and "Q" in given.polarization:  # That is done.
        return {"FD_HAND": 1, "FD_SANG": usual}
    return {"FD_HAND": given.hand, "FD_SANG": usual + given.labels.feed_angle}
