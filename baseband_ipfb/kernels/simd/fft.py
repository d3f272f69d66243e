"""FFTs of whole arrays, for Python to call: by `.rows` where that is faster, else by scipy."""

import numpy as np
import scipy.fft

from ..jit import loop
from ..scratch import Scratch
from .real_fft import tangle, twiddles
from .rows import rows, transform_rows
from .vector import NARROW


def fft(x: np.ndarray, sign: int, scratch: Scratch, out: np.ndarray) -> np.ndarray:
    """Put in ``out`` the unnormalised FFT of x, along its last axis, with this exponent sign.

    Both are contiguous complex64.
    """
    length = x.shape[-1]
    smooth = pow(2 * 3 * 5 * 7, length.bit_length(), length) == 0
    if smooth and length >= 64 and length % 8 == 0:
        plan = rows(length)
        work = scratch.array("fft", (plan.down.rows + 8, NARROW), np.float32)
        transform_rows(_pairs(x), sign, plan, work, _pairs(out))
        return out
    out[...] = scipy.fft.fft(x) if sign < 0 else scipy.fft.ifft(x, norm="forward")
    return out


def rfft(x: np.ndarray, scratch: Scratch, out: np.ndarray) -> np.ndarray:
    """The same, with sign −1, for float32: the bins up to that at Nyquist."""
    if x.shape[-1] % 2:
        out[...] = scipy.fft.rfft(x)
        return out
    paired = x.view(np.complex64)
    z = fft(paired, -1, scratch, scratch.array("paired", paired.shape, np.complex64))
    _untangle(_pairs(z), twiddles(x.shape[-1], -1), _pairs(out))
    return out


def _pairs(values: np.ndarray) -> np.ndarray:
    return values.view(np.float32).reshape(-1, 2 * values.shape[-1])


@loop
def _untangle(z: np.ndarray, twiddle: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(out)):
        tangle(z[t], twiddle, z.shape[1] // 2, out[t])
