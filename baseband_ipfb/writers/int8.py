"""Base of the formats that hold voltages as signed bytes."""

from typing import Any

import numpy as np

from .encoder import Encoder, Tally, as_scale, robust_sigma

__all__ = ["Int8Encoder"]

#: The rms, in counts, of a typical channel, and the least and most of any.
USUAL, LEAST, MOST = 12, 4, 32


class Int8Encoder(Encoder):
    """Scales and rounds. `order` says which channel comes where."""

    order: Any = slice(None)

    def _level(self, scale: Any) -> None:
        """Use one scale for all channels, but for those far from the usual level."""
        stream = self.stream
        shape = (stream._ninput, stream.shape[-1] if stream._channelized else 1)
        if scale is not None:
            self.scale = as_scale(scale, stream.shape[1:]).reshape(shape)
            return

        def take(start: int, stop: int) -> np.ndarray:
            return stream._take(self.first + start, self.first + stop).reshape(
                -1, *shape
            )

        sigma = robust_sigma(self._probe(take, self.shape[0], stream._sample_bytes))
        typical = np.median(sigma[sigma > 0]) if sigma.any() else USUAL
        sigma = np.where(sigma > 0, sigma, typical)
        self.scale = (np.clip(USUAL * sigma / typical, LEAST, MOST) / sigma).astype(
            "f4"
        )

    def _counts(self, first: int, last: int) -> tuple[np.ndarray, Tally]:
        """Return these records as int8 ``(n, ninput, nchan, part)``."""
        scaled = (self._samples(first, last) * self.scale)[..., self.order, None]
        parts = np.ascontiguousarray(scaled).view(np.float32)
        missing = self._missing(first, last, parts)
        if missing:
            np.nan_to_num(parts, copy=False)
        np.rint(parts, out=parts)
        clipped = np.count_nonzero(parts > 127) + np.count_nonzero(parts < -127)
        counts = parts.clip(-127, 127, out=parts).astype(np.int8)
        return counts, Tally(counts.size, int(clipped), missing)
