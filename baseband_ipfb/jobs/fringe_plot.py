"""The figure that `Fringes.plot` returns."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

#: The most fringes in a figure, so that it fits on a page.
MOST_ROWS = 4


def draw(fringes: Sequence[Any]) -> Figure:
    """Draw coherence against delay, and phase against frequency, for each `Fringe`.

    The strongest fringes get a row each. If all are noise, only the strongest is drawn.
    """
    if not fringes:
        raise ValueError("There is only one input, and so no fringe to draw.")
    ranked = sorted(fringes, key=lambda each: -each.snr)
    chosen = [each for each in ranked if each.found][:MOST_ROWS] or ranked[:1]
    figure, axes = plt.subplots(
        len(chosen),
        2,
        figsize=(10, 0.4 + 2.3 * len(chosen)),
        squeeze=False,
        layout="constrained",
    )
    for fringe, (left, right) in zip(chosen, axes, strict=True):
        curves = fringe.curves
        verdict = "" if fringe.found else ", which is noise"
        limit = fringe.coherence * fringe.noise_limit / (fringe.snr or 1)
        left.plot(1e6 * curves.delay, curves.coherence, lw=0.8)
        left.plot(fringe.delay_then.value, fringe.coherence, "o", mfc="none")
        left.axhline(limit, color="0.5", ls=":", label="Limit of noise")
        left.set(xlabel="Delay (µs)", ylabel="Coherence", ylim=(0, None))
        left.set_title(f"{fringe.name}: S/N {fringe.snr:.1f}{verdict}", loc="left")
        left.legend(frameon=False)
        right.plot(curves.frequency / 1e6, np.degrees(curves.phase), ".")
        right.set(xlabel="Frequency (MHz)", ylabel="Phase (°)", ylim=(-185, 185))
        right.set_yticks(range(-180, 181, 90))
        right.set_title(
            f"Less {fringe.delay_then.value:.3f} µs and {fringe.rate.value:.3f} ns/s",
            loc="left",
        )
    return figure
