"""The gain at each frequency that gives a white sky a flat spectrum."""

import math

import numpy as np

from ..bank.pfb import PFB
from ..inverse.response import FineResponse
from ..support.values import Value, derived
from .new_channels import NewChannels, recorded_span

#: A frequency with less than this fraction of a white sky's power holds nearly nothing that
#: was recorded, so flattening raises it no further.
LEAST_FLATTENED = 1e-3
#: Points per recorded channel at which gains are tabulated. The dip at an old edge is about
#: φ wide, which for 8 bits is five of them.
GAIN_POINTS = 512
#: Bins whose gains are interpolated at a time, for speed only.
EQUALIZED_BINS = 1 << 15


def white_power(model: np.ndarray) -> np.ndarray:
    """Return the power that a white sky has, given response and noise on the first axis."""
    return np.maximum(model.sum(0), LEAST_FLATTENED)


class Equalizer(Value):
    """Flattens the fine spectrum of the sky before it is cut into ``channels``.

    One factor for each new channel would leave the dips at the old edges within a wide one,
    where they act as echoes at whole frames, and could not follow a Doppler shift. Beyond the
    recorded band, the gain stays that of its end. Frequencies are as in `.NewChannels`.
    """

    def __init__(self, channels: NewChannels) -> None:
        self.channels = channels

    def gains(self, n: int, frequencies: np.ndarray) -> np.ndarray:
        """Return the factors on the voltages of input n at these frequencies."""
        places, table = self._table
        return np.interp(frequencies, places, table[n])

    def apply(self, n: int, values: np.ndarray, first: int, spacing: float) -> None:
        """Scale bins of input n in place. They lie ``spacing`` apart, from number ``first`` on."""
        for lo in range(0, len(values), EQUALIZED_BINS):
            some = values[lo : lo + EQUALIZED_BINS]
            frequencies = (first + lo + np.arange(len(some))) * spacing
            some *= self.gains(n, frequencies).astype(np.float32)

    @derived
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies, ``(npoint,)``, and the gain of each input there, ``(ninput, npoint)``."""
        channels = self.channels
        problem = channels.problem
        low, high = (math.ceil(f * GAIN_POINTS) for f in recorded_span(problem.band))
        bins = np.arange(low, high)
        if not problem.band.complete:  # Between two runs there is nothing to flatten.
            nearest = (bins + GAIN_POINTS // 2) // GAIN_POINTS
            bins = bins[np.isin(nearest, channels.recorded)]
        fine = FineResponse(problem, PFB(64), GAIN_POINTS, bins)
        models = (
            channels.strategy.response(n, fine) for n in range(len(problem.inputs))
        )
        table = [white_power(model).astype(np.float32) ** -0.5 for model in models]
        return bins / GAIN_POINTS, np.array(table)
