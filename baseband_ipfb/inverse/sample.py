"""A few stretches of a recording, and which of its inputs and channels hold plain noise.

The thresholds here decide what is reported, and which data a bank is judged on.
"""

import numpy as np

from ..bank.floor import guessed_quantizer
from ..bank.quantizer import Quantizer
from .problem import Problem
from .survey import GHOSTLY_LINE, Survey, brightest, stretches, typical

#: An input is dead if this share of its real and imaginary parts is zero, as for noise
#: with an rms of 0.4 steps.
DEAD_SHARE = 0.8
#: It is overdriven if this share is at the outermost level. Well-set 4-bit data have 2%.
OVERDRIVEN_SHARE = 0.08
#: It is not noise if successive spectra are more correlated than in the least correlated
#: input by this margin, and by more than the usual windows make them, which is under 0.2.
REPEAT_MARGIN = 0.1
USUAL_REPEAT = 0.2
#: No likely window makes them more correlated than this: 16 taps of sinc scale 0.5 give 0.68.
LARGEST_REPEAT = 0.7
#: A channel is pulsed if the brightest fiftieth of its values has half of its power, where
#: Gaussian noise has a tenth. That is judged from so many spectra on.
PULSE_SPECTRA = 32
#: A channel holds a tone if its correlation at a lag beyond any window, in spectra, is more
#: than this. Noise has none there.
TONE_LAG = 32
TONE_CORRELATION = 0.4
#: A channel is constant if less than this share of its power varies, which allows for rounding.
CONSTANT_SHARE = 1e-5
#: The squared mean over its variance from which one channel has an offset, and from which
#: the median channel has. Noise passes them with chances of e⁻²⁵ and about e⁻²⁵ too, since
#: a median's variance is π/2 times a mean's.
OWN_OFFSET_CHI2 = 25
COMMON_OFFSET_CHI2 = 40
#: The least offset that is reported, over the noise's amplitude. Its line has 0.1% of a
#: channel's power.
LEAST_OFFSET = 0.03
#: The most amplitude that a tone on one channel's centre leaks into most other channels.
TONE_LEAKAGE = 2e-3
#: Values from which a channel's power is measured. Fewer would bias its correlations by 1%.
POOLED_VALUES = 128


class RecordingSample:
    """Evenly spread stretches of some inputs of a recording, with their levels and faults.

    Parameters
    ----------
    problem : Problem
        The recording, and the channels to read.
    inputs : ndarray, shape (ninput,)
        Flat indices of the inputs to read.
    count : int
        About how many spectra to read in all.
    most_stretches : int
        Into how many stretches they may be divided.
    quantizer : Quantizer, optional
        The recording's. By default it is guessed from the values.

    Attributes
    ----------
    data : list of ndarray, shape (n, ninput, nchan)
        The stretches, with channels in the order of the rising ``bins``.
    gain : ndarray, shape (ninput, nchan)
        The known gain of each channel, which has not been undone.
    count : int
        The spectra that were read.
    lost : float
        The share of the values that is missing.
    mean, power : ndarray, shape (ninput, nchan)
        Each channel's offset, if it clearly has one, and its power about that.
    offset : ndarray, shape (ninput,)
        The size of an offset that most channels have, over their noise; or 0.
    clipped : ndarray, shape (ninput,)
        The share of real and imaginary parts that is at the outermost level.
    unhealthy : dict
        For each input that is unfit to judge a bank by, the reason.
    judged : bool ndarray, shape (ninput,)
        The healthy inputs; or else the overdriven ones; or else all.
    bright : list of tuple
        Bins far above their surroundings, each with the ratio of the powers.
    """

    def __init__(
        self,
        problem: Problem,
        inputs: np.ndarray,
        count: int,
        most_stretches: int = 8,
        quantizer: Quantizer | None = None,
    ) -> None:
        band = problem.band
        self.data = stretches(problem, inputs, count, most_stretches)
        self.bins = band.bins[band.rising]
        self.gain = problem.gain[inputs][:, band.rising]
        # From real input, the bins at zero and at the Nyquist frequency are real.
        numbered = not (problem.pfb.complex_input or band.located.relative)
        self.real_bins = numbered & (2 * self.bins % problem.pfb.nfft == 0)
        values = np.vstack(self.data)
        self.count = len(values)
        self.lost = float(1 - np.isfinite(values).mean())
        sums = Survey.empty(*self.gain.shape)
        sums.add(values)
        power = np.sort(np.where(np.isfinite(values), abs(values) ** 2, 0), axis=0)
        peaks = power[-max(self.count // 50, 1) :].sum(0)
        self._pulsed = (self.count >= PULSE_SPECTRA) & (peaks > sums.squares / 2)
        self._find_offsets(sums)

        self.clipped, reasons = _input_health(
            values, quantizer or guessed_quantizer(values[:64])
        )
        self.unhealthy = {
            int(i): str(why) for i, why in zip(inputs, reasons, strict=True) if why
        }
        choices = reasons == "", reasons == "overdriven", np.ones(len(inputs), bool)
        self.judged = next(chosen for chosen in choices if chosen.any())
        sky = sums.power * problem.inverse_gain_power[inputs][:, band.rising]
        self.bright = brightest(sky[self.judged], self.bins)

    def _find_offsets(self, sums: Survey) -> None:
        """Set `mean`, `power` and `offset` from the sums over each channel."""
        mean = sums.mean
        noise = np.maximum(sums.power - abs(mean) ** 2, 0)
        noisy = (noise > CONSTANT_SHARE * sums.power) & (sums.seen >= 4) & ~self._pulsed
        # Taking off a mean that is only noise would lower every correlation by 1/n.
        own = (sums.seen * abs(mean) ** 2 > OWN_OFFSET_CHI2 * noise) & (sums.seen >= 16)
        self.mean = mean * own
        self.offset = np.zeros(len(mean))
        for i in np.flatnonzero(noisy.sum(1) >= 8):
            means = mean[i, noisy[i]]
            common = complex(np.median(means.real), np.median(means.imag))
            usual_noise = np.median(noise[i, noisy[i]])
            count = sums.seen[i, noisy[i]].sum()
            if count * abs(common) ** 2 > COMMON_OFFSET_CHI2 * usual_noise:
                self.mean[i, noisy[i] & ~own[i]] = common
            size = np.median(abs(self.mean[i, noisy[i]]))
            leakage = TONE_LEAKAGE * abs(mean[i]).max()
            if size > max(LEAST_OFFSET * np.sqrt(usual_noise), leakage):
                self.offset[i] = size / np.sqrt(usual_noise)
        self.mean = self.mean.astype(np.complex64)
        self.power = noise + abs(mean - self.mean) ** 2
        self.power[self.power < CONSTANT_SHARE * sums.power] = 0

    def _holds_noise(self) -> np.ndarray:
        """Say which channels hold no tone or pulse, which would show nothing of the bank."""
        pieces = [
            np.nan_to_num(piece - self.mean, posinf=0, neginf=0) for piece in self.data
        ]
        power = sum((abs(piece) ** 2).sum(0) for piece in pieces)
        lagged = sum((p[TONE_LAG:] * p[:-TONE_LAG].conj()).sum(0) for p in pieces)
        return ~self._pulsed & (abs(lagged) <= TONE_CORRELATION * power)

    def whitened(
        self, distortion: np.ndarray | float, keep_all: bool = False
    ) -> list[np.ndarray]:
        """Return `data` with unit signal power, and without offsets and known phases.

        Parameters
        ----------
        distortion : float or ndarray, shape (ninput, nchan)
            The power of the quantizer's noise over that of the signal.
        keep_all : bool
            Whether to keep every channel that has power. Otherwise NaN replaces inputs
            that are not `judged`, and channels that are unlike white noise.
        """
        from scipy.ndimage import uniform_filter1d

        usable = (self.power > 0) & (self.gain != 0)
        if not keep_all:
            near_bright = [k + step for k, _ in self.bright for step in (-1, 0, 1)]
            usable &= ~np.isin(self.bins, near_bright) & ~self.real_bins
            usable &= self._holds_noise() & self.judged[:, None]
        width = POOLED_VALUES // self.count | 1
        total, share = (uniform_filter1d(a * usable, width) for a in (self.power, 1.0))
        power = np.divide(total, share, np.ones(total.shape), where=usable)
        # Leaving the quantizer's noise out undoes its dilution of the correlations.
        factor = np.exp(-1j * np.angle(self.gain)) * np.sqrt((1 + distortion) / power)
        factor = np.where(usable, factor, np.nan).astype(np.complex64)
        with np.errstate(invalid="ignore"):
            return [(piece - self.mean) * factor for piece in self.data]


def _input_health(
    values: np.ndarray, quantizer: Quantizer | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each input's clipped share, and why it is unhealthy or else ``''``.

    ``values`` has shape ``(n, ninput, nchan)``.
    """
    live = (abs(values) > 0).any(0)  # Channels that are switched off do not count.
    parts = abs(np.stack([values.real, values.imag]))
    known = np.isfinite(parts) & live
    count = np.maximum(known.sum((0, 1, 3)), 1)
    top = quantizer.levels[-1] if quantizer and len(quantizer.levels) > 4 else np.inf
    clipped = (known & (parts >= 0.9999 * top)).sum((0, 1, 3)) / count
    dead = (known & (parts > 0)).sum((0, 1, 3)) / count < 1 - DEAD_SHARE

    filled = np.where(np.isfinite(values), values, 0)
    lagged = np.einsum("tic,tic->ic", filled[1:], filled[:-1].conj())
    power = (abs(filled) ** 2).sum(0)
    # A bright channel counts as a usual one, or one line would condemn its whole input.
    usual = np.array([typical(each) for each in power])[:, None]
    weight = np.where(power > GHOSTLY_LINE * usual, usual / np.maximum(power, usual), 1)
    repeat = abs((weight * lagged).sum(1)) / (weight * power).sum(1).clip(1e-30)
    # The window, which may not be the one that was given, correlates all inputs alike.
    by_window = repeat[~dead].min(initial=1) + REPEAT_MARGIN
    limit = np.clip(by_window, USUAL_REPEAT, LARGEST_REPEAT) + 3 / np.sqrt(count / 2)

    kinds = {
        "dead": dead,
        "overdriven": clipped > OVERDRIVEN_SHARE,
        "not noise": repeat > limit,
    }
    return clipped, np.select(list(kinds.values()), list(kinds), "")
