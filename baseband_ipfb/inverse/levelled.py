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

#: Lines are sought in segments, so that they may drift: their spectra, and their number.
SHORTEST, LONGEST, SEGMENTS = 32, 128, 64
#: The share of its channel's power from which a line dominates it.
DOMINANT = 0.5
#: A channel has the usual power if it is within this factor of those within this reach.
USUAL, REACH = 1.4, 6


class Levelled(NamedTuple):
    """What `levelled` found."""

    #: Bins with a line, and the power that each had over its surroundings; worst first.
    bins: list[tuple[int, float]]
    #: Factors on the gains of the sample's inputs and bins.
    factors: np.ndarray


def levelled(
    sample: RecordingSample, pfb: PFB, quantizer: Quantizer | None
) -> Levelled:
    """Find the channels that one line dominates, and that yet have the usual power."""
    factors, found = np.ones(sample.gain.shape), dict[int, float]()
    size = min(LONGEST, *map(len, sample.data))
    if size < SHORTEST:
        return Levelled([], factors)
    every = [
        p[t : t + size] for p in sample.data for t in range(0, len(p) - size + 1, size)
    ]
    segments = every[:: -(-len(every) // SEGMENTS)]
    # Noise has a chance below 1e-12 of putting this share at one frequency.
    least = max(DOMINANT, 1.2 * -np.expm1(-28 / (size - 1)))
    # One bit makes a constant of these bins' imaginary parts, which are zero.
    real = (2 * sample.bins % pfb.nfft == 0) & (not pfb.complex_input)
    for i in np.flatnonzero(sample.judged):
        data = np.stack([segment[:, i].T for segment in segments], axis=1)
        whole = np.isfinite(data)
        data = np.where(whole, data, 0)  # Channel, segment, time.
        count, energy = whole.sum((1, 2)), (abs(data) ** 2).sum((1, 2), float)
        peaks = abs(np.fft.fft(data, 2 * size)).max(2).astype(float) ** 2
        share = (peaks / whole.sum(2).clip(1)).sum(1) / energy.clip(1e-300)
        live = (count > 0.9 * whole[0].size) & (energy > 0) & (sample.gain[i] != 0)
        gain = np.where(live, abs(sample.gain[i]), 1)
        sky = energy / count.clip(1) / gain**2
        # So coarse a transform can miss a fifth of a line.
        lined = live & (share > 0.8 * least) & ~real
        channels = Channels(data, count, sample.bins, live, quantizer)
        for k in sorted(np.flatnonzero(lined).tolist(), key=lambda k: -share[k]):
            near = slice(max(k - REACH, 0), k + REACH + 1)
            usual = _level(sky[near][(live & ~lined)[near]], count[k])
            if not usual / USUAL < sky[k] < usual * USUAL or factors[i, k] != 1:
                continue
            gains = channels.gains(k, least, usual * gain**2, gain, pfb)
            for each, factor in gains.items():
                factors[i, each] = factor
            if gains:
                ratio = float(sky[k] / usual / gains[k] ** 2)
                bin = int(sample.bins[k])
                found[bin] = max(found.get(bin, 0), ratio)
    return Levelled(sorted(found.items(), key=lambda item: -item[1]), factors)


def _level(powers: np.ndarray, count: int) -> float:
    """Return the power that some channels share, or NaN if they are few or unlike."""
    if len(powers) < 3:
        return np.nan
    level = float(np.median(powers))
    alike = np.median(abs(np.log(powers / level))) < 0.1 + 1.5 / np.sqrt(count)
    return level if alike else np.nan


class Channels(NamedTuple):
    """One input's ``data``, as ``(channel, segment, time)`` with zeros for what is lost."""

    data: np.ndarray
    seen: np.ndarray
    bins: np.ndarray
    live: np.ndarray
    quantizer: Quantizer | None

    def gains(
        self, k: int, least: float, usual: np.ndarray, known: np.ndarray, pfb: PFB
    ) -> dict[int, float]:
        """Return factors on the ``known`` gains of channel k and of the line's other channel.

        There are none unless the line has the share ``least``. Without it, the channels
        would have recorded the powers ``usual``.
        """
        size = self.data.shape[2]
        offsets = abs(np.fft.fft(self.data[k], 64 * size)).argmax(1) / (64 * size)
        tones = np.exp(-2j * np.pi * offsets[:, None] * np.arange(size))
        beside = np.flatnonzero(self.live & (abs(self.bins - self.bins[k]) <= 1))
        lines = {n: (self.data[n] * tones).sum(1) for n in beside.tolist()}
        filled = {n: len(tones) / self.seen[n] for n in lines}
        power = {n: (abs(self.data[n]) ** 2).sum() / self.seen[n] for n in lines}
        line = {n: np.mean(abs(lines[n] * filled[n]) ** 2) for n in lines}
        if line[k] < least * power[k]:
            return {}

        def by_floor(n: int) -> float:
            """The noise beside the line has been turned down with it."""
            floor, added = max(power[n] - line[n], 1e-6 * power[n]), self._rounding()
            return float(
                np.sqrt(
                    max(floor - added, floor / 4) / max(usual[n] - added, usual[n] / 4)
                )
            )

        own = lines.pop(k)
        shared = {
            n: abs(np.vdot(own, lines[n])) / np.vdot(own, own).real for n in lines
        }
        other = max(shared, key=lambda n: shared[n], default=k)
        if (
            other == k
            or shared[other] ** 2 * line[k] * self.seen[k] < 25 * power[other]
        ):
            return {k: by_floor(k)}
        # The floor is surer where the line is fainter, and the window fixes the ratio.
        side = self.bins[other] - self.bins[k]
        mean = np.angle(np.sum(abs(own) ** 2 * np.exp(2j * np.pi * offsets))) / (
            2 * np.pi
        )
        offset = side * (side * mean % 1)
        here, there = pfb.response(np.array([offset, offset - side]))
        if (
            there > 2 * here
        ):  # By its frequency, the line does not lie between these two.
            return {k: by_floor(k)}
        ratio = np.sqrt(there / here) / shared[other] * known[other] / known[k]
        return {k: float(by_floor(other) * ratio), other: by_floor(other)}

    def _rounding(self) -> float:
        """Return the power that rounding adds to any channel, if that is fixed."""
        if self.quantizer is None or len(self.quantizer.levels) <= 4:
            return 0.0
        return float(np.diff(self.quantizer.levels).min() ** 2 / 6)
