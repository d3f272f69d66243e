"""Base of the encoders that hold voltages as signed bytes."""

import numpy as np
from numpy.typing import ArrayLike

from ...kernels.scratch import tile_rows
from ...recording.chunk import Chunk
from ...recording.description import Description
from ...recording.feeds import feed_cards
from ...recording.telescopes import misplaced
from ...support.arguments import choice
from .encoder import (
    Encoder,
    Take,
    Tally,
    as_scale,
    channel_order,
    require_polarizations,
    robust_sigma,
    typical_rows,
)

#: The rms, in counts, of a typical channel, and the least and most of any.
USUAL, LEAST, MOST = 12, 4, 32


class Int8Encoder(Encoder):
    """Scales and rounds one or two polarizations, with channels in FFT order.

    Attributes
    ----------
    centre, width : float
        Of the band, in MHz. The width is negative in a lower sideband.
    sideband : {1, -1}
        The file's; by default the stream's.
    """

    sequential = True

    def __init__(
        self,
        given: Description,
        format: str,
        scale: ArrayLike | None,
        sideband: int | None,
    ) -> None:
        super().__init__(given)
        self.sideband = int(
            choice("sideband", sideband, (None, 1, -1)) or given.sideband
        )
        frequency = given.require_sky(format)
        require_polarizations(given, format)
        self.order: np.ndarray | slice = slice(None)
        if given.channelized:
            self.order = channel_order(given, format, self.sideband, float(given.rate))
            self.centre = float((frequency[self.order] / 1e6).mean())
            self.width = self.sideband * given.width * float(given.rate) / 1e6
        else:
            low, high = given.extent()
            self.centre = (low + high) / 2e6
            self.width = self.sideband * (high - low) / 1e6
        if scale is not None:
            self.scale = as_scale(scale, given.sample_shape).reshape(given.ninput, -1)

    def cautions(self) -> list[str]:
        given, telescope = self.given, self.given.labels.telescope
        found = misplaced(telescope, "tempo2") if telescope else []
        if given.feeds in ("XX", "YY", "LL", "RR"):
            found.append(
                f"both inputs are {given.feeds[0]}, but its header can only describe a pair "
                "of feeds, so readers will take them for one. HDF5 keeps the labels."
            )
        return found

    def label_cards(self) -> dict[str, float]:
        """Return the cards for the feeds and the site, unless they say nothing new."""
        labels = self.given.labels
        unusual = self.given.hand < 0 or labels.feed_angle
        return (feed_cards(self.given) if unusual else {}) | labels.site_cards()

    def prepare(self, take: Take) -> None:
        """Use one scale for all channels, but for those far from the usual level."""
        if self.scale is not None:
            return
        rows = typical_rows(take, self.written.length, self.given.sample_bytes)
        sigma = robust_sigma(rows)
        typical = np.median(sigma[sigma > 0]) if sigma.any() else USUAL
        sigma = np.where(sigma > 0, sigma, typical)
        wanted = np.clip(USUAL * sigma / typical, LEAST, MOST)
        self.scale = (wanted / sigma).astype(np.float32)

    def counts(self, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        """Return samples as int8 ``(n, ninput, nchan, part)``."""
        samples = chunk.samples
        step = tile_rows(self.given.sample_bytes)
        scale = np.tile(np.asarray(self.scale), (step, 1, 1))  # Broadcasting is slow.
        counts = np.empty((*samples.shape, samples.itemsize // 4), np.int8)
        clipped = 0
        for lo in range(0, len(samples), step):
            piece = samples[lo : lo + step]
            scaled = (piece * scale[: len(piece)])[..., self.order, None]
            if self.sideband != self.given.sideband:
                _mirror(scaled, lo)
            parts = np.ascontiguousarray(scaled).view(np.float32)
            np.rint(parts, out=parts)
            if not abs(parts).max() <= 127:
                clipped += int(np.count_nonzero(abs(parts) > 127))
                parts = np.nan_to_num(parts).clip(-127, 127)
            counts[lo : lo + step] = parts
        missing = chunk.count_missing() * counts.shape[-1]
        return counts, Tally(counts.size, clipped, missing)


def _mirror(samples: np.ndarray, offset: int) -> None:
    """Change the sideband, in place, of samples from ``offset`` in a chunk.

    A record holds an even number of real samples, so their signs run on between chunks.
    """
    if np.iscomplexobj(samples):
        np.conjugate(samples, out=samples)
    else:  # Mixing with the Nyquist frequency turns the band over.
        samples[1 - offset % 2 :: 2] *= -1
