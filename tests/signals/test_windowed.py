"""Losses under the windows of spectra, against a sum over every frame."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from baseband_ipfb.signals import losses


@pytest.mark.parametrize(
    "step", [Fraction(1, 4), Fraction(7, 3), Fraction(40)], ids=str
)
@pytest.mark.parametrize("most_frames", [16, 1000])
def test_each_frame_counts_by_its_energy(rng, monkeypatch, step, most_frames):
    """Beyond the ends, the outermost frames go on."""
    monkeypatch.setattr(losses, "MOST_FRAMES", most_frames)
    lost = rng.random((200, 2, 1), "f4") * (rng.random((200, 2, 1)) < 0.05)
    lost[0, 0] = lost[-1, 1] = 1
    window, first = rng.random((3, 10)), Fraction(-5, 2)
    count = int(200 / step) + 3
    found = losses.windowed(
        lambda a, b: lost[a:b], 200, step, window, first, first + count
    )
    # Frames and the window's coefficients both begin at multiples of this fraction of a tap.
    parts = 840
    times = float(step) * (
        float(first) + (np.arange(parts * (count + 2)) + 0.5) / parts
    )
    each = lost[np.floor(times).astype(int).clip(0, 199)]
    energy = (window**2).repeat(parts // 10)
    expected = [
        np.average(each[n * parts :][: len(energy)], 0, energy) for n in range(count)
    ]
    assert_allclose(found, expected, atol=1e-6)
