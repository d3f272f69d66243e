"""A standard sky band, cut from a timestream by mixing and rational resampling."""

import math
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ..core.scratch import Scratch, fast_length
from .base import Stream

__all__ = ["Resampled"]

#: Share of the band, at either edge, over which the filter rises.
TRANSITION = 1 / 256
#: Output samples by which that filter is followed to either side.
MARGIN = 4096


class Resampled(Stream):
    """Real samples of the sky from ``low`` to ``high`` Hz, from the instant ``start``.

    The mixer is at the edge that ``sideband`` puts at zero frequency, and its phase is
    zero at every whole UTC second.
    """

    def __init__(
        self,
        ih: Stream,
        low: int,
        high: int,
        sideband: int,
        start: Fraction,
        length: int,
    ) -> None:
        rate = Fraction(2 * (high - low))
        super().__init__((length, ih._ninput), np.float32, rate, start, ih.workers)
        self.ih = ih
        self._inherit(ih)
        self._sky, self._sideband = low if sideband > 0 else high, sideband
        origin = Fraction((ih._sky or 0) - float(ih._mixer)).limit_denominator(4096)
        self._shift = self._sky - origin - ih._mixer

        self._ratio = ih._rate / rate
        per_in, per_out = self._ratio.as_integer_ratio()
        spare = -(-2 * MARGIN // per_out)
        wanted = int(np.clip(2**21 / float(self._ratio), 4 * MARGIN, 16 * MARGIN))
        periods = fast_length(max(wanted // per_out, 2 * spare))
        self._sizes, self._block = (
            (periods * per_in, periods * per_out),
            (periods - spare) * per_out,
        )
        if max(self._sizes) > 1 << 25:
            raise ValueError(
                f"{ih.name}: resampling {float(ih._rate)} samples a second to {rate} needs the "
                f"ratio {self._ratio}, which is too fine. Choose a wider or rounder band."
            )
        ih._cache.capacity += self._sizes[0] // ih._block

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_filter"}

    def _position(self, offset: int) -> Fraction:
        """Return where one of our samples lies among those of the input."""
        return (self._start - self.ih._start) * self.ih._rate + offset * self._ratio

    @cached_property
    def _filter(self) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        """The mixer for the part of a bin left over, the bins to keep, and their gains."""
        n_in, n_out = self._sizes
        edge, rest = divmod(self._shift * n_in / self.ih._rate, 1)
        mixer = (
            np.exp(-2j * np.pi * float(rest) * np.arange(n_in) / n_in) if rest else None
        )
        steps = np.arange(n_out // 2 + 1)
        rise = np.minimum(steps, steps[::-1]) / (TRANSITION * steps[-1])
        delay = self._sideband * float(self._position(-MARGIN) % 1) / n_in
        gain = np.sin(np.pi / 2 * rise.clip(0, 1)) ** 2 * np.exp(
            2j * np.pi * delay * steps
        )
        return (
            None if mixer is None else mixer.astype(np.complex64),
            (edge + self._sideband * steps) % n_in,
            (2 * gain / n_in).astype(np.complex64),
        )

    def _compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        ih, (n_in, n_out), (mixer, bins, gain) = self.ih, self._sizes, self._filter
        first = math.floor(self._position(start - MARGIN))
        lo, hi = max(first, 0), min(first + n_in, ih.shape[0])
        x = ih._take(lo, hi).reshape(hi - lo, -1)
        turns = self._shift * (ih._start + first / ih._rate) + ih._mixer * ih._start
        gain = gain * np.complex64(np.exp(-2j * np.pi * float(turns % 1)))
        there = scratch.fft((n_in,), -1)
        # Its upper half stays zero. The negative sign gives a lower sideband.
        back = scratch.fft((1, n_out), self._sideband)
        z, kept = there.input_array, back.input_array[0, : len(bins)]
        for i in range(self._ninput):
            z[: lo - first], z[hi - first :] = 0, 0
            z[lo - first : hi - first] = x[:, i]
            missing = np.flatnonzero(~np.isfinite(z))
            z[missing] = 0
            if ih._sideband < 0:  # Sky frequency then rises with FFT frequency.
                np.conjugate(z, out=z)
            if mixer is not None:
                z *= mixer
            there.execute()
            np.multiply(there.output_array.take(bins), gain, out=kept)
            back.execute()
            out[:, i] = back.output_array[0, MARGIN : MARGIN + len(out)].real
            places = (missing / float(self._ratio)).astype(int) - MARGIN
            out[places[(places >= 0) & (places < len(out))], i] = np.nan

    def _under(self, start: int, stop: int) -> tuple[int, int]:
        """Return the input's samples that share this stretch of time."""
        first, last = math.floor(self._position(start)), math.ceil(self._position(stop))
        return first, min(last, self.ih.shape[0])

    def _check(self, start: int, stop: int, warn: bool = True) -> None:
        self.ih._check(*self._under(start, stop), warn)

    def worst_loss(self, start: int, stop: int) -> np.ndarray:
        """Return, for each input, the largest share of a spectrum lost in this range."""
        (first, last), size = self._under(start, stop), self.ih.samples_per_frame
        return self.ih._lost(first // size, -(-last // size)).max(0)
