"""What each new channel holds of the sky and of noise, and the gains that flatten them."""

import math
from collections.abc import Iterator

import numpy as np

from ..bank.pfb import PFB
from ..inverse.response import FineResponse
from ..kernels.scratch import fast_length
from ..support.values import Value, derived
from .equalizer import GAIN_POINTS, white_power
from .plan import Plan

#: The fewest points at which the model is known in a recorded channel, and in a new one.
POINTS_PER_RECORDED, POINTS_PER_NEW = 32, 8
#: The most times at which a changing Doppler shift is sampled, for speed only.
DOPPLER_TIMES = 256


class ChannelResponse(Value):
    """The model of a plan's channels: their power response to the sky, and their noise.

    Both are relative to the sky's power, so their sum is the spectrum of a white sky. They
    include what the plan does: its flattening, and the Doppler shift of a changing delay.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @derived
    def model(self) -> np.ndarray:
        """Response and noise, ``(2, nchan)``, as means over the inputs and all the spectra."""
        return self._mean_over(0, self.plan.description.length)

    def between(self, first: int, last: int) -> np.ndarray:
        """Return the `model` for a range of spectra, which differs if the delay changes."""
        changes = self.plan.corrections.delay.changes
        return self._mean_over(first, last) if changes else self.model

    @derived
    def flattening(self) -> np.ndarray:
        """The factors on voltages that give a white sky equal powers, ``(ninput, nchan)``.

        After an equalizer they are 1, but for channels that reach beyond the recorded band.
        """
        spectra = self.plan.description
        out = np.empty((spectra.ninput, spectra.width), np.float32)
        for factors, model in zip(out, self._models(0, spectra.length), strict=True):
            np.sqrt(white_power(model), out=factors, casting="same_kind")
        return np.reciprocal(out, out=out)

    def flatten(self, spectra: np.ndarray) -> None:
        """Multiply spectra, ``(n, ninput, nchan)``, by `flattening`, in place."""
        from ..kernels.detect import scale

        scale(spectra.view(np.float32), self.flattening)

    def _mean_over(self, first: int, last: int) -> np.ndarray:
        spectra = self.plan.description
        whole = (first, last) == (0, spectra.length)
        total = np.zeros((2, spectra.width), np.float32)
        for n, model in enumerate(self._models(first, last)):
            if self.plan.flatten:
                model = model / (
                    white_power(model) if whole else self.flattening[n] ** -2
                )
            total += model
        total /= spectra.ninput
        return total

    def _models(self, first: int, last: int) -> Iterator[np.ndarray]:
        """Yield each input's model for a range of spectra before `flattening`, ``(2, nchan)``."""
        plan = self.plan
        channels = plan.channels
        shape = PFB(64, channels.ntap, taper=channels.taper)
        inputs = range(plan.description.ninput)
        if channels.whole and not plan.corrections.delay.changes:
            factor = int(channels.factor)
            fine = FineResponse(channels.problem, shape, factor, channels.numbers)
            for n in inputs:
                model = channels.strategy.response(n, fine)
                # A plain bank hears the mirror image beyond a band's end, and is whole there.
                yield model if plan.plain else model * self._passed(n, channels.centres)
            return
        # The model is known on a finer grid, and each channel averages some of it.
        density = self._density
        rates = self._doppler_rates(first, last)
        bins = self._grid(density, rates)
        fine = FineResponse(channels.problem, shape, density, bins)
        for n in inputs:
            curves = channels.strategy.response(n, fine) * self._passed(
                n, bins / density
            )
            curves = self._smoothed(curves, density)
            total = np.zeros((2, len(channels.numbers)))
            for rate in rates:
                centres = density * self._recorded_at(rate)
                total += [np.interp(centres, bins, curve) for curve in curves]
            yield total / len(rates)

    @property
    def _density(self) -> int:
        """The points per recorded channel at which the model is worked out."""
        factor = self.plan.channels.factor
        if (
            factor >= GAIN_POINTS
        ):  # Such channels are narrower than anything in the model.
            return math.ceil(factor)
        least = GAIN_POINTS if self.plan.equalizer else POINTS_PER_RECORDED
        return max(least, math.ceil(POINTS_PER_NEW * factor))

    def _doppler_rates(self, first: int, last: int) -> np.ndarray:
        """Return the delay's rate at enough evenly spread times in a range of spectra."""
        plan = self.plan
        if not plan.corrections.delay.changes:
            return np.zeros(1)

        def sampled(count: int) -> np.ndarray:
            middles = first + (np.arange(count) + 0.5) * (last - first) / count
            return plan.timing.change(plan.skip + middles - 0.5, order=1)

        rates = sampled(DOPPLER_TIMES)
        moves = self._recorded_at(rates.max()) - self._recorded_at(rates.min())
        steps = abs(moves).max() * min(self._density, GAIN_POINTS)
        return sampled(min(int(steps) + 1, DOPPLER_TIMES))

    def _recorded_at(self, rate: float) -> np.ndarray:
        """Return where each channel's centre was recorded, while the delay had this rate."""
        plan = self.plan
        centres = plan.channels.centres
        if not rate:
            return centres
        spectra = plan.description
        hertz = -spectra.require_sky("delay") * rate / (1 + rate)
        width = float(spectra.rate * plan.channels.factor)
        return centres + spectra.sideband * hertz / width

    def _grid(self, density: int, rates: np.ndarray) -> np.ndarray:
        """Return the points of the model that any channel hears at any of these rates."""
        channels = self.plan.channels
        reach = channels.reach / float(channels.factor)
        lowest, highest = np.sort(
            [self._recorded_at(rates.min()), self._recorded_at(rates.max())], axis=0
        )
        ranges = []
        stop = -math.inf
        for run in channels.runs:
            start = max(math.floor((lowest[run.start] - reach) * density) - 1, stop)
            stop = math.ceil((highest[run.stop - 1] + reach) * density) + 2
            ranges.append(np.arange(start, stop))
        return np.concatenate(ranges)

    def _passed(self, n: int, frequencies: np.ndarray) -> np.ndarray:
        """Return the factor on power between the inverse and the channels of input n."""
        band = self.plan.channels.problem.band
        low = 0 if band.real else -band.nfft / 2
        # Half of a point at either end of the timestream's band is within it.
        passed = (np.sign(frequencies - low) + np.sign(band.nfft / 2 - frequencies)) / 2
        if equalizer := self.plan.equalizer:
            passed *= equalizer.gains(n, frequencies) ** 2
        return passed

    def _smoothed(self, curves: np.ndarray, density: int) -> np.ndarray:
        """Average curves, ``(2, npoint)``, over the shape of a new channel about each point."""
        channels = self.plan.channels
        if channels.factor >= GAIN_POINTS:
            return curves
        per_channel = density / float(channels.factor)
        reach = math.ceil(channels.reach * per_channel)
        shape = channels.amplitude(np.arange(-reach, reach + 1) / per_channel) ** 2
        # scipy.signal would take a second to import.
        count = curves.shape[1]
        size = fast_length(count + 2 * reach)
        product = np.fft.rfft(curves, size) * np.fft.rfft(shape / shape.sum(), size)
        return np.fft.irfft(product, size)[:, reach : reach + count].clip(0)
