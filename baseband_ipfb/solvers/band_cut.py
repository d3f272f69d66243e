"""Cutting the timestream of a band out of that of a wider one."""

import numpy as np

from ..kernels.scratch import Scratch
from ..kernels.simd.fft import fft

#: The filter passes all up to 0.76 channels from a wanted channel's centre, which is as far
#: as a new channel of the same width hears, and nothing from 1, where a band's rate may end.
#: Between, it is an error function with this centre and this σ, in channels.
CUT_CENTRE, CUT_SIGMA = 0.88, 0.03
#: Frames that are needed on either side: six times the ``1/(2πσ)`` of the filter's kernel.
GUARD = 32
#: Frames in a transform; for speed only.
CUT_FRAMES = 512


class BandCut:
    """A filter that keeps some channels of a timestream, mixes them down and decimates them.

    Parameters
    ----------
    wide, narrow : int
        The samples in a frame, before and after.
    shift : int
        The frequency, in channels, that becomes zero.
    centres : int ndarray
        The centres of the channels to keep, after that.
    """

    def __init__(self, wide: int, narrow: int, shift: int, centres: np.ndarray) -> None:
        from scipy.special import ndtr

        self.wide = wide
        bins = np.fft.ifftshift(
            np.arange(narrow * CUT_FRAMES) - narrow * CUT_FRAMES // 2
        )
        #: The bin of the wide transform that each of the narrow one takes, and its factor.
        self.source = (bins + shift * CUT_FRAMES) % (wide * CUT_FRAMES)
        below, offset = np.divmod(bins / CUT_FRAMES, 1)
        kept = np.isin((below + np.arange(2)[:, None]) % narrow, centres % narrow)
        distance = np.where(kept, [offset, 1 - offset], np.inf).min(0)
        gain = ndtr((CUT_CENTRE - distance) / CUT_SIGMA) / (wide * CUT_FRAMES)
        self.gain = gain.astype(np.float32)

    def __call__(self, frames: np.ndarray, out: np.ndarray, scratch: Scratch) -> None:
        """Fill ``out``, ``(n, narrow, ninput)``, from frames with a `GUARD` more at either end."""
        count, narrow, ninput = out.shape
        size = CUT_FRAMES * self.wide
        x, spectrum = scratch.array("band cut", (2, size), np.complex64)
        step = CUT_FRAMES - 2 * GUARD
        for lo in range(0, count, step):
            for i in range(ninput):
                piece = frames[lo : lo + CUT_FRAMES, :, i]
                x[: piece.size].reshape(piece.shape)[...] = piece
                x[piece.size :] = 0
                fft(x, -1, scratch, spectrum)
                bins = np.take(
                    spectrum, self.source, out=x[: len(self.gain)], mode="clip"
                )
                bins *= self.gain
                fft(bins, 1, scratch, cut := spectrum[: len(bins)])
                kept = cut.reshape(-1, narrow)[GUARD : len(piece) - GUARD]
                out[lo : lo + step, :, i] = kept
