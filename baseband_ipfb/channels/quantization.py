"""How much of two inputs' coherence is left after quantization and inversion."""

import math
from collections.abc import Sequence

import numpy as np

from ..bank.model import fine_model
from ..bank.pfb import PFB
from ..inverse.strategy import Strategy

#: New channels in a recorded one for which the inverse is modelled. Means over them depend on
#: their number by under 0.5%.
MODELLED_FACTOR = 32


def kept_coherence(stations: Sequence[Strategy]) -> np.ndarray:
    """Return the share of a weak coherence that each pair of stations keeps, ``(n, n)``.

    It is a mean over a recorded channel, for a white sky and a well-levelled quantizer. It so
    depends on the formats alone, wherever they name a quantizer, and not on the part that is read.
    """
    amplitudes = np.array([_amplitude(each) for each in stations])
    return amplitudes @ amplitudes.T / MODELLED_FACTOR


def _amplitude(strategy: Strategy) -> np.ndarray:
    """Return the sky's voltage in each new channel, over the rms of all the output."""
    pfb = strategy.problem.pfb
    levels = strategy.levels
    bits = levels.quantizer and math.ceil(math.log2(len(levels.quantizer.levels)))
    phi = pfb.phi(bits) if bits else levels.phi
    model = fine_model(pfb, phi, strategy.method, PFB(64), MODELLED_FACTOR)
    return np.sqrt(model.response / np.mean(model.response + model.noise))
