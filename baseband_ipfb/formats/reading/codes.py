"""Complex samples that are packed as small integers."""

import numpy as np
from numpy.typing import ArrayLike

from ...kernels.packed import Packed
from ...recording.recording import ALL, MISSING, Decoder


def code_table(levels: ArrayLike, real_high: bool) -> np.ndarray:
    """Return the complex value of every pair of codes, given the level of each code."""
    low = np.asarray(levels)
    high = low[:, None]
    values = high + 1j * low if real_high else low + 1j * high
    return values.astype(np.complex64).ravel()


#: The level of each four-bit code.
TWOS_COMPLEMENT = (np.arange(16) + 8) % 16 - 8
#: Tables for two's complement, by bits. At four, the real part is in the high nibble.
SIGNED = {
    4: code_table(TWOS_COMPLEMENT, real_high=True),
    8: np.empty(0, np.complex64),
    16: np.empty(0, np.complex64),
}


#: Returns the decoder of packed bytes.
unpacker = Packed.of


def float_unpacker(
    raw: np.ndarray, first: int, starts: np.ndarray, offsets: np.ndarray, bps: int
) -> Decoder:
    """As `unpacker`, for pairs of little-endian floats of 16 or 32 bits."""
    pairs = raw.reshape(-1).view(f"<u{bps // 4}")

    def decode(t: int, out: np.ndarray, which: slice = ALL) -> None:
        rows = starts[t - first :][: len(out), which]
        chosen = pairs.take((rows[..., None] + offsets) // (2 * bps), mode="clip")
        parts = chosen.view(f"<f{bps // 8}")
        with np.errstate(invalid="ignore"):  # What was not read may be anything.
            out.real, out.imag = parts[..., ::2], parts[..., 1::2]
        out[rows < 0] = MISSING

    return decode
