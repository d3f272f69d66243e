"""Turning spectra and raw samples into a block of an ``.ipfb`` file."""

import numpy as np

from ...bank.quantizer import optimal, pack
from .layout import LAST, ContainerLayout, checksum


def encode_block(
    layout: ContainerLayout, index: int, spectra: np.ndarray, x: np.ndarray, last: bool
) -> np.ndarray:
    """Return the bytes of a block.

    Parameters
    ----------
    spectra : complex64 ndarray, shape (n, ninput, nchan)
    x : ndarray, shape (n + ntap − 1, nfft, ninput)
        The frames under them.
    last : bool
        Whether it ends the file.
    """
    block = np.zeros((), layout.block(len(spectra)))
    block["index"], block["count"], block["flags"] = index, len(spectra), LAST * last
    real = not layout.pfb.complex_input
    block["scale"], block["spectra"] = _quantized(spectra, layout.bps, real)
    if layout.mask is not None:
        rows = (index * layout.per_block + np.arange(len(x))) % len(layout.mask)
        saved = x[layout.mask[rows]][..., None].view(np.float32)
        block["saved_scale"] = step = abs(saved).max((0, 2), initial=0) / 32767
        block["saved"][: len(saved)] = np.rint(
            saved / np.where(step > 0, step, 1)[:, None]
        )
    raw = block.reshape(1).view(np.uint8)
    block["checksum"] = checksum(raw)
    return raw


def _quantized(
    spectra: np.ndarray, bps: int, real: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's scale, and the packed codes."""
    quantizer, sigma = optimal(bps)
    rms = np.sqrt(np.square(abs(spectra), dtype=float).mean(0) / 2)
    if real:  # The first and last bins have all their power in the real part.
        rms[:, [0, -1]] *= np.sqrt(2)
    step = (rms / sigma).astype(np.float32)
    parts = spectra.view(np.float32) / np.where(step > 0, step, 1).repeat(2, axis=1)
    codes = quantizer.codes(parts).astype(np.uint8)
    if bps > 2:  # To two's complement.
        codes = (codes - np.uint8(2 ** (bps - 1) - 1)) & np.uint8(2**bps - 1)
    return step / quantizer.moments(sigma)[0], pack(codes, bps)
