"""What each new channel holds of the sky and of noise, and the gains that flatten them."""

import math
from collections.abc import Iterator

import numpy as np

from ..bank.pfb import PFB
from ..inverse.response import FineResponse
from ..support.values import Value, derived
from .new_channels import NewChannels, recorded_span

#: A channel with less than this fraction of a white sky's power holds nearly nothing that
#: was recorded, so flattening raises it no further.
LEAST_FLATTENED = 1e-3


class ChannelResponse(Value):
    """The model of ``channels``: their power response to the sky, and their noise.

    Both are relative to the sky's power, so their sum is the spectrum of a white sky.
    """

    def __init__(self, channels: NewChannels) -> None:
        self.channels = channels

    def model(self, flatten: bool) -> np.ndarray:
        """Return response and noise, averaged over the inputs, as ``(2, nchan)``."""
        return self._flattened_model if flatten else self._plain_model

    @derived
    def flattening(self) -> np.ndarray:
        """The factors on voltages that give a white sky equal powers, ``(ninput, nchan)``."""
        channels = self.channels
        shape = (len(channels.problem.inputs), len(channels.numbers))
        out = np.empty(shape, np.float32)
        for factors, model in zip(out, self._models(), strict=True):
            np.sqrt(_white_power(model), out=factors, casting="same_kind")
        return np.reciprocal(out, out=out)

    def flatten(self, spectra: np.ndarray) -> None:
        """Multiply spectra, ``(n, ninput, nchan)``, by `flattening`, in place."""
        from ..kernels.detect import scale

        scale(spectra.view(np.float32), self.flattening)

    def _models(self) -> Iterator[np.ndarray]:
        """Yield each input's response and noise before any flattening, ``(2, nchan)``."""
        channels = self.channels
        problem = channels.problem
        factor = int(channels.factor)
        bins = channels.numbers
        weights = None
        if not channels.whole:  # Average a model in much finer channels over each.
            factor = max(32, math.ceil(8 * channels.factor))
            per_channel = factor / float(channels.factor)
            reach = math.ceil(channels.reach * per_channel)
            centres = factor * channels.centres[:, None]
            bins = np.round(centres).astype(int) + np.arange(-reach, reach + 1)
            weights = channels.amplitude((bins - centres) / per_channel) ** 2
            weights /= weights.sum(1, keepdims=True)
            low, high = (math.ceil(f * factor) for f in recorded_span(problem.band))
            bins = bins.clip(low, high - 1).ravel()
        shape = PFB(64, channels.ntap, taper=channels.taper)
        fine = FineResponse(problem, shape, factor, bins)
        for n in range(len(problem.inputs)):
            model = channels.strategy.response(n, fine)
            if weights is not None:
                model = (model.reshape(2, *weights.shape) * weights).sum(-1)
            yield model

    @derived
    def _plain_model(self) -> np.ndarray:
        return self._mean(self._models())

    @derived
    def _flattened_model(self) -> np.ndarray:
        return self._mean(model / _white_power(model) for model in self._models())

    def _mean(self, models: Iterator[np.ndarray]) -> np.ndarray:
        total = np.zeros((2, len(self.channels.numbers)), np.float32)
        for model in models:
            total += model
        total /= len(self.channels.problem.inputs)
        return total


def _white_power(model: np.ndarray) -> np.ndarray:
    """Return the power that a white sky has in each channel, given response and noise."""
    return np.maximum(model.sum(0), LEAST_FLATTENED)
