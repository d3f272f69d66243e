"""Finding by how many whole spectra one station's channels lag another's."""

import numpy as np
from scipy import fft

#: The chance that noise passes for a lag, in one look at all of them.
FALSE_LAG_CHANCE = 1e-5
#: Fine frequencies over which a power spectrum is smoothed before it is divided out. Many
#: keep its noise small, and few confine a carrier.
SMOOTHED_BINS = 64


class LagSearch:
    """Adds up the power of cross-correlations, over channels and short stretches of time.

    Only the stretches need be coherent, so neither the clock's rate nor its phase matters.

    Parameters
    ----------
    reach : int
        The largest lag to either side, in spectra.
    """

    def __init__(self, reach: int) -> None:
        self.reach = reach
        self._power = np.zeros(2 * reach + 1)
        self._terms = 0

    def add(self, first: np.ndarray, second: np.ndarray) -> None:
        """Add a stretch of the first station, ``(n, nchan)``, and of the second.

        The second's begins ``reach`` spectra earlier and ends as much later. Zeros are missing.
        """
        size = fft.next_fast_len(len(second))
        for short, long in zip(first.T, second.T, strict=True):
            if not (short.any() and long.any()):
                continue
            product = fft.fft(_whitened(short), size).conj() * fft.fft(
                _whitened(long), size
            )
            power = abs(fft.ifft(product)[: len(self._power)]) ** 2
            # Where there are fewer data there is less noise, which must not raise the rest.
            counts = np.append(0, np.cumsum(long != 0))
            present = (counts[len(short) :] - counts[: -len(short)]) / len(short)
            self._power += power * (present.mean() / power.mean())
            self._terms += 1

    @property
    def lag(self) -> int | None:
        """The spectra by which the second is later; None if no lag stands out yet."""
        from scipy.special import gammainccinv

        chance = FALSE_LAG_CHANCE / len(self._power)
        if self._terms and self._power.max() > gammainccinv(self._terms, chance):
            return int(self._power.argmax()) - self.reach
        return None


def _whitened(series: np.ndarray) -> np.ndarray:
    """Return a channel's samples with a flat spectrum, so that no carrier rules them."""
    from scipy.ndimage import uniform_filter1d

    spectrum = fft.fft(series, fft.next_fast_len(len(series)))
    power = uniform_filter1d(abs(spectrum) ** 2, SMOOTHED_BINS, mode="wrap")
    spectrum /= np.sqrt(power.clip(1e-6 * power.mean()))
    return fft.ifft(spectrum)[: len(series)] * (series != 0)
