"""Ranges of whole numbers, many at a time."""

import numpy as np


def members(lo: np.ndarray, hi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the members of these ranges, after the number of the range that each is in."""
    which = np.arange(len(lo)).repeat(hi - lo)
    return which, np.arange(len(which)) + (hi - np.cumsum(hi - lo))[which]


def within(marked: np.ndarray, distance: int) -> np.ndarray:
    """Say which places of a boolean array lie within a distance of a marked one."""
    out = np.zeros(len(marked) + 2 * distance, bool)
    out[distance : distance + len(marked)] = marked
    # Each place comes to stand for a longer run from itself on, which doubles while it can.
    run = 1
    while step := min(run, 2 * distance + 1 - run):
        out = out[:-step] | out[step:]
        run += step
    return out
