"""How far the phase of a visibility is bent at the ends of a run of recorded channels.

The outermost channel hears the sky beyond its edge, and with no neighbour the inverse cannot
tell that from the sky a whole channel further in. Between two stations, those frequencies
differ in phase by 2π times the delay times a channel's width. The recording cannot undo that,
so the channels that it spoils get a low weight instead.
"""

import numpy as np

from .bins import adjacent_runs
from .strategy import Strategy

#: Channels from an end beyond which the bend is under 0.1°, at any bit depth, and is ignored.
BENT_CHANNELS = 16
#: Fine frequencies in a channel, and delays in a spectrum's time, at which it is worked out.
BEND_FREQUENCIES, BEND_DELAYS = 64, 32
#: The bend, in radians, at which a channel has half its weight.
HALF_WEIGHT_BEND = np.radians(1)


def end_weights(
    strategy: Strategy, frequencies: np.ndarray, width: float
) -> np.ndarray:
    """Return ``1/(1 + (bend/1°)²)`` for new channels, which is 1 far from any end.

    The arguments are those of `phase_bend`.
    """
    return 1 / (1 + (phase_bend(strategy, frequencies, width) / HALF_WEIGHT_BEND) ** 2)


def phase_bend(strategy: Strategy, frequencies: np.ndarray, width: float) -> np.ndarray:
    """Return the most, in radians, that any delay bends the phase of these new channels.

    That is for a white sky, and two stations that recorded the same channels at the format's
    best level. The ends of a ``band`` whose neighbours were recorded are not bent.

    Parameters
    ----------
    frequencies : ndarray, shape (n,)
        The channels' centres in the timestream, in units of a recorded channel's width.
    width : float
        Their width, in the same unit.
    """
    problem = strategy.problem
    pfb = strategy.problem.pfb
    bins = np.sort(problem.band.located.bins)
    places = np.asarray(frequencies, float) + (problem.band.centre or 0)
    out = np.zeros(len(places))
    if pfb.complex_input and len(bins) == pfb.nfft:
        return out
    # Beyond a real band's own ends lies its mirror image, which is known.
    real = not (pfb.complex_input or problem.band.located.relative)
    for run in adjacent_runs(bins):
        low, high = int(bins[run.start]), int(bins[run.stop - 1])
        count = min(high - low + 1, 2 * BENT_CHANNELS)
        for end, inwards in (low, 1), (high, -1):
            depth = (places - end) * inwards
            near = (depth > -1) & (depth <= min((high - low) / 2, BENT_CHANNELS))
            if near.any() and not (real and 2 * end % pfb.nfft == 0):
                table = _bends(strategy, count, width)
                out[near] = np.maximum(out[near], np.interp(depth[near], *table))
    return out


def _bends(
    strategy: Strategy, count: int, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return distances from the first centre of a run of ``count`` channels, and their bends."""
    from scipy.ndimage import uniform_filter1d

    from ..solvers.coloured import channel_gains

    nu = (np.arange(BEND_FREQUENCIES) + 0.5) / BEND_FREQUENCIES
    below, own = channel_gains(strategy.problem.widened.bank.taps, 1, nu)[
        ..., None, None
    ]
    h = below * np.eye(count, count + 1) + own * np.eye(count, count + 1, 1)
    adjoint = h.conj().swapaxes(1, 2)
    noise = max(strategy.levels.best_phi, 1e-3) ** 2 * np.eye(count)
    # The power that the estimate at one frequency takes from the sky at each other.
    shares = abs(adjoint @ np.linalg.solve(h @ adjoint + noise, h)) ** 2
    steps = np.arange(count + 1)
    turns = np.exp(
        1j * np.pi * np.outer(steps, np.arange(1, BEND_DELAYS) / BEND_DELAYS)
    )
    visibility = (
        (shares @ turns * turns.conj()).swapaxes(0, 1).reshape(-1, turns.shape[1])
    )
    size = 2 * round(width * BEND_FREQUENCIES / 2) + 1
    visibility = uniform_filter1d(visibility, size, axis=0, mode="constant")
    return (steps[:, None] - 1 + nu).ravel(), abs(np.angle(visibility)).max(1)
