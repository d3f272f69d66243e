"""A sample of a recording, and what ails its inputs and channels."""

import numpy as np

from ..bank.floor import guessed_quantizer
from ..bank.quantizer import Quantizer
from .problem import Problem
from .survey import Survey, brightest, stretches

#: An input is dead if this share of its parts is zero, and overdriven if this share is
#: at the outermost level. The best level for four bits has 2% there.
DEAD, OVERDRIVEN = 0.8, 0.08
#: The least offset, over the noise's amplitude, that is reported.
OFFSET = 0.03


class RecordingSample:
    """About ``total`` spectra of some of a recording's inputs, in at most ``most`` stretches.

    Attributes
    ----------
    data : list of ndarray, shape (n, ninput, nchan)
        Of the rising ``bins``.
    mean, power : ndarray, shape (ninput, nchan)
        Each channel's offset, if it clearly has one, and its power about that.
    offset : ndarray, shape (ninput,)
        The size of an offset that most channels have, over their noise; or 0.
    ailments : dict
        For each input that is unfit to judge a bank by, the reason.
    judged : bool ndarray, shape (ninput,)
        The healthy inputs; or else the overdriven ones; or else all.
    """

    def __init__(
        self,
        problem: Problem,
        inputs: np.ndarray,
        total: int,
        most: int = 8,
        quantizer: Quantizer | None = None,
    ) -> None:
        band = problem.band
        self.data = stretches(problem, inputs, total, most)
        self.bins = band.bins[band.rising]
        self.gain = problem.gain[inputs][:, band.rising]
        self.window, self.real = problem.pfb.window, band.real
        values = np.vstack(self.data)
        self.count, self.lost = len(values), float(1 - np.isfinite(values).mean())
        found = Survey.empty(*self.gain.shape)
        found.add(values)
        # Gaussian noise has a tenth of its power in its brightest fiftieth.
        power = np.sort(np.where(np.isfinite(values), abs(values) ** 2, 0), axis=0)
        bright = power[-max(self.count // 50, 1) :].sum(0)
        self._pulsed = (self.count >= 32) & (bright > found.squares / 2)
        self._find_offsets(found)

        self.clipped, reasons = _health(
            values, quantizer or guessed_quantizer(values[:64])
        )
        self.ailments = {
            int(i): str(why) for i, why in zip(inputs, reasons, strict=True) if why
        }
        choices = reasons == "", reasons == "overdriven", np.ones(len(inputs), bool)
        self.judged = next(chosen for chosen in choices if chosen.any())
        sky = found.power * problem.inverse_gain_power[inputs][:, band.rising]
        self.bright = brightest(sky[self.judged], self.bins)

    def _find_offsets(self, found: Survey) -> None:
        mean, seen = found.mean, found.seen
        noise = np.maximum(found.power - abs(mean) ** 2, 0)
        noisy = (noise > 1e-5 * found.power) & (seen >= 4) & ~self._pulsed
        # Taking off a mean that is only noise would lower every correlation by 1/n.
        own = (seen * abs(mean) ** 2 > 25 * noise) & (seen >= 16)
        self.mean, self.offset = mean * own, np.zeros(len(mean))
        for i in np.flatnonzero(noisy.sum(1) >= 8):
            means, usual = mean[i, noisy[i]], np.median(noise[i, noisy[i]])
            common = complex(np.median(means.real), np.median(means.imag))
            if seen[i, noisy[i]].sum() * abs(common) ** 2 > 40 * usual:
                self.mean[i, noisy[i] & ~own[i]] = common
            size = np.median(abs(self.mean[i, noisy[i]]))
            leakage = 2e-3 * abs(mean[i]).max()  # Of a tone on a channel's centre.
            if size > max(OFFSET * np.sqrt(usual), leakage):
                self.offset[i] = size / np.sqrt(usual)
        self.mean = self.mean.astype(np.complex64)
        self.power = noise + abs(mean - self.mean) ** 2
        self.power[self.power < 1e-5 * found.power] = 0

    def _noisy(self) -> np.ndarray:
        """Say which channels hold noise, since a tone or a pulse shows nothing of the bank."""
        pieces = [
            np.nan_to_num(piece - self.mean, posinf=0, neginf=0) for piece in self.data
        ]
        power = sum((abs(piece) ** 2).sum(0) for piece in pieces)
        lag = 32  # Beyond any window.
        echo = sum((piece[lag:] * piece[:-lag].conj()).sum(0) for piece in pieces)
        return ~self._pulsed & (abs(echo) <= 0.4 * power)

    def whitened(
        self, distortion: np.ndarray | float, lines: bool = False
    ) -> list[np.ndarray]:
        """Return the data with unit signal power, and NaN in channels unlike white noise.

        With ``lines``, bright channels stay in.
        """
        from scipy.ndimage import uniform_filter1d

        near = [k + d for k, _ in self.bright for d in (-1, 0, 1) if not lines]
        usable = (self.power > 0) & (self.gain != 0) & ~np.isin(self.bins, near)
        if not lines:
            usable &= self._noisy() & self.judged[:, None]
        if self.real and not lines:
            usable &= self.bins % (self.window.shape[1] // 2) != 0
        # Powers are pooled over enough channels that their own noise biases nothing.
        width = 128 // self.count | 1
        total, share = (uniform_filter1d(a * usable, width) for a in (self.power, 1.0))
        power = np.divide(total, share, np.ones(total.shape), where=usable)
        # Leaving the quantizer's noise out undoes its dilution of the correlations.
        factor = np.exp(-1j * np.angle(self.gain)) * np.sqrt((1 + distortion) / power)
        factor = np.where(usable, factor, np.nan).astype(np.complex64)
        with np.errstate(invalid="ignore"):
            return [(piece - self.mean) * factor for piece in self.data]


def _health(
    values: np.ndarray, quantizer: Quantizer | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each input's share of parts at the outermost level, and its ailment or ``''``."""
    live = (abs(values) > 0).any(0)  # Channels that are switched off do not count.
    parts = abs(np.stack([values.real, values.imag]))
    known = np.isfinite(parts) & live
    count = np.maximum(known.sum((0, 1, 3)), 1)
    top = quantizer.levels[-1] if quantizer and len(quantizer.levels) > 4 else np.inf
    clipped = (known & (parts >= 0.9999 * top)).sum((0, 1, 3)) / count
    dead = (known & (parts > 0)).sum((0, 1, 3)) / count < 1 - DEAD
    # No bank makes noise so alike from one spectrum to the next.
    filled = np.where(np.isfinite(values), values, 0)
    echo = np.einsum("tic,tic->i", filled[1:], filled[:-1].conj())
    most = 0.2 + 3 / np.sqrt(count / 2)
    stuck = abs(echo) > most * (abs(filled) ** 2).sum((0, 2))
    kinds = {"dead": dead, "overdriven": clipped > OVERDRIVEN, "not noise": stuck}
    return clipped, np.select(list(kinds.values()), list(kinds), "")
