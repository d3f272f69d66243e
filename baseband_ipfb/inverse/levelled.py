"""Finding channels that were turned down because they hold a bright line.

A recorder that brings every channel to one power, as a single bit always does, gives such a
channel a gain of its own. The line's shares in two neighbours then no longer fit the
window, and the inverse puts the difference one channel away.
"""

from typing import NamedTuple

import numpy as np

from ..bank.pfb import PFB
from ..bank.quantizer import Quantizer
from .sample import RecordingSample

#: Lines are sought in short segments, so that they may drift. These are the least and the
#: most spectra in one. In fewer, noise could hardly be told from a line.
SHORTEST_SEGMENT = 32
LONGEST_SEGMENT = 128
#: Segments that are examined, for speed only.
MOST_SEGMENTS = 64
#: The share of its channel's power from which a line counts. It then halves that channel's gain
#: in power.
DOMINANT_SHARE = 0.5
#: The share of a line's power that a transform padded to twice its length is sure to show.
COARSE_PEAK = 0.8
#: A channel was levelled if its power is within this factor of the channels around it. That
#: is half way, in ratio, to the factor of 2 that a dominant line would otherwise give.
LEVELLED_WITHIN = 1.4
#: Channels on either side that give that usual power: few, so that the bandpass is flat.
NEARBY_CHANNELS = 6
#: The least share of its values that a channel must have, since gaps spread a line.
LEAST_PRESENT = 0.9
#: The power of a line in a second channel, over that of noise in the same sum, from which
#: it is taken to be there. Noise passes it with a chance of e⁻²⁵.
SECOND_CHANNEL_CHI2 = 25


class LevelledLines(NamedTuple):
    """Channels that were turned down for a line, and by how much."""

    #: Bins with a line, and the power that each had over its surroundings; worst first.
    bins: list[tuple[int, float]]
    #: Factors on the voltage gains of the sample, ``(ninput, nchan)``; 1 elsewhere.
    factors: np.ndarray


def find_levelled_lines(
    sample: RecordingSample, pfb: PFB, quantizer: Quantizer | None
) -> LevelledLines:
    """Find the channels that one line dominates, and that yet have the usual power."""
    factors = np.ones(sample.gain.shape)
    size = min(LONGEST_SEGMENT, *map(len, sample.data))
    if size < SHORTEST_SEGMENT:
        return LevelledLines([], factors)
    every = [
        stretch[t : t + size]
        for stretch in sample.data
        for t in range(0, len(stretch) - size + 1, size)
    ]
    segments = every[:: -(-len(every) // MOST_SEGMENTS)]
    # Noise has a chance below 1e-12, or e⁻²⁸, of putting this share at one frequency.
    least_share = max(DOMINANT_SHARE, 1.2 * -np.expm1(-28 / (size - 1)))
    brightness: dict[int, float] = {}
    for i in np.flatnonzero(sample.judged):
        data = np.stack([segment[:, i].T for segment in segments], axis=1)
        channels = SegmentedInput(data, sample.bins, sample.gain[i], quantizer)
        share = channels.line_shares()
        # One bit makes a constant of the imaginary parts of real bins, which are zero.
        lined = channels.live & (share > COARSE_PEAK * least_share) & ~sample.real_bins
        sky = channels.power / channels.gain**2
        for k in sorted(np.flatnonzero(lined).tolist(), key=lambda k: -share[k]):
            near = slice(max(k - NEARBY_CHANNELS, 0), k + NEARBY_CHANNELS + 1)
            plain = (channels.live & ~lined)[near]
            usual = _common_power(sky[near][plain], channels.count[k])
            levelled = usual / LEVELLED_WITHIN < sky[k] < usual * LEVELLED_WITHIN
            if not levelled or factors[i, k] != 1:
                continue
            if found := channels.gain_factors(k, least_share, usual, pfb):
                factors[i, list(found)] = list(found.values())
                ratio = float(sky[k] / usual / found[k] ** 2)
                number = int(sample.bins[k])
                brightness[number] = max(brightness.get(number, 0), ratio)
    return LevelledLines(sorted(brightness.items(), key=lambda item: -item[1]), factors)


def _common_power(powers: np.ndarray, count: int) -> float:
    """Return the power that some channels share, or NaN if they are few or unlike.

    Each of ``powers`` is the mean of ``count`` values.
    """
    if len(powers) < 3:
        return np.nan
    level = float(np.median(powers))
    # A recorder levels to about a tenth, and each mean has an error of 1/√count.
    alike = np.median(abs(np.log(powers / level))) < 0.1 + 1.5 / np.sqrt(count)
    return level if alike else np.nan


class SegmentedInput:
    """The channels of one input, cut into segments in which a line has one frequency.

    Parameters
    ----------
    data : ndarray, shape (nchan, nsegment, n)
        Recorded values, with NaN where they are missing.
    bins, gain : ndarray, shape (nchan,)
        Each channel's bin number, and its known voltage gain.
    quantizer : Quantizer or None
        The recording's, if it is known.

    Attributes
    ----------
    count, power : ndarray, shape (nchan,)
        The number of values in each channel, and their mean power as recorded.
    live : bool ndarray, shape (nchan,)
        Whether a channel has power and a gain, and few gaps.
    gain : ndarray, shape (nchan,)
        The size of the known gain; 1 for a channel that is not live.
    """

    def __init__(
        self,
        data: np.ndarray,
        bins: np.ndarray,
        gain: np.ndarray,
        quantizer: Quantizer | None,
    ) -> None:
        present = np.isfinite(data)
        self._data = np.where(present, data, 0)
        self._bins = bins
        self._segment_counts = present.sum(2)
        self.count = self._segment_counts.sum(1)
        self.power = (abs(self._data) ** 2).sum((1, 2), float) / self.count.clip(1)
        complete = self.count > LEAST_PRESENT * data[0].size
        self.live = complete & (self.power > 0) & (gain != 0)
        self.gain = np.where(self.live, abs(gain), 1)
        # Rounding adds the same power to every channel, unless the levels are few.
        self._rounding = 0.0
        if quantizer is not None and len(quantizer.levels) > 4:
            self._rounding = float(np.diff(quantizer.levels).min() ** 2 / 6)

    def line_shares(self) -> np.ndarray:
        """Return roughly the share of each channel's power that is in its brightest line."""
        spectra = np.fft.fft(self._data, 2 * self._data.shape[2])
        peaks = abs(spectra).max(2).astype(float) ** 2
        energy = (peaks / self._segment_counts.clip(1)).sum(1)
        return energy / (self.power * self.count).clip(1e-300)

    def gain_factors(
        self, k: int, least_share: float, usual: float, pfb: PFB
    ) -> dict[int, float]:
        """Return by how much the channels that hold the line in channel k were turned down.

        Parameters
        ----------
        k : int
            Index of the channel that the line dominates.
        least_share : float
            The share of that channel's power that the line must have.
        usual : float
            The power of nearby channels without a line, with their known gains undone.
        pfb : PFB
            Its response gives the line's share in two neighbours.

        Returns
        -------
        dict
            Factors on the known voltage gains, by index: of channel k, and of the neighbour
            that shares the line, if one does. It is empty if the line is too faint.
        """
        nsegment, size = self._data.shape[1:]
        # The line's frequency in each segment, in channels, to 1/64 of the resolution.
        frequency = abs(np.fft.fft(self._data[k], 64 * size)).argmax(1) / (64 * size)
        tones = np.exp(-2j * np.pi * frequency[:, None] * np.arange(size))
        beside = np.flatnonzero(self.live & (abs(self._bins - self._bins[k]) <= 1))
        sums = {n: (self._data[n] * tones).sum(1) for n in beside.tolist()}
        line_power = {
            n: np.mean(abs(sums[n] * nsegment / self.count[n]) ** 2) for n in sums
        }
        if line_power[k] < least_share * self.power[k]:
            return {}

        def from_noise(n: int) -> float:
            """Return channel n's factor from the noise, which was turned down with the line."""
            noise = max(self.power[n] - line_power[n], 1e-6 * self.power[n])
            # Rounding came after the gain. Taking it off leaves at least a quarter.
            found, expected = (
                max(power - self._rounding, power / 4)
                for power in (noise, usual * self.gain[n] ** 2)
            )
            return float(np.sqrt(found / expected))

        own = sums.pop(k)
        # The line's amplitude in each neighbour, over that in channel k.
        shared = {n: abs(np.vdot(own, sums[n])) / np.vdot(own, own).real for n in sums}
        other = max(shared, key=lambda n: shared[n], default=k)
        energy = shared.get(other, 0) ** 2 * line_power[k] * self.count[k]
        if energy < SECOND_CHANNEL_CHI2 * self.power[other]:
            return {k: from_noise(k)}
        side = self._bins[other] - self._bins[k]
        phasor = np.sum(abs(own) ** 2 * np.exp(2j * np.pi * frequency))
        offset = side * (side * np.angle(phasor) / (2 * np.pi) % 1)
        here, there = pfb.response(np.array([offset, offset - side]))
        # A line that dominates channel k cannot lie much nearer to the other.
        if there > 2 * here:
            return {k: from_noise(k)}
        # The noise is surer where the line is fainter, and the window fixes the ratio.
        ratio = np.sqrt(there / here) / shared[other] * self.gain[other] / self.gain[k]
        return {k: float(from_noise(other) * ratio), other: from_noise(other)}
