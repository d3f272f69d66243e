"""FFTs of whole arrays, for Python to call: by `.rows` where that is faster, else by scipy."""

from functools import lru_cache

import numpy as np
import scipy.fft

from ..jit import loop
from ..scratch import Scratch, fast_length, tile_rows
from .columns import columns, odd_primes
from .planar import LANES
from .real_fft import tangle, twiddles
from .rows import rows, transform_rows, transform_short_rows
from .vector import NARROW

#: The sum of a length's odd prime factors beyond which two FFTs of twice the length are faster
#: than passes of those radices: while they fit in the caches, and beyond. For speed only.
LARGEST_RADICES = 250, 800
#: The longest transform that counts as fitting.
CACHED_LENGTH = 1 << 18
#: The longest transforms of which eight at once stay in a core's cache.
SHORT_LENGTH = 2048


def fft(x: np.ndarray, sign: int, scratch: Scratch, out: np.ndarray) -> np.ndarray:
    """Put in ``out`` the unnormalised FFT of x, along its last axis, with this exponent sign.

    Both are contiguous complex64, and may be the same array. The rows of ``out`` may be longer.
    """
    length = x.shape[-1]
    if is_awkward(length):
        return _by_convolution(x, sign, scratch, out)
    if is_plain(length):
        plan = rows(length)
        work = scratch.array("fft", (plan.down.rows + 8, NARROW), np.float32)
        transform_rows(_pairs(x), sign, plan, work, _pairs(out))
        return out
    if (
        length >= LANES
        and x.size >= LANES * length
        and length <= SHORT_LENGTH
        and x is not out
    ):
        down = columns(length)
        work = scratch.array("fft", (down.rows + length, NARROW), np.float32)
        transform_short_rows(_pairs(x), sign, down, work, _pairs(out))
        return out
    out[..., :length] = (
        scipy.fft.fft(x) if sign < 0 else scipy.fft.ifft(x, norm="forward")
    )
    return out


def is_plain(length: int) -> bool:
    """Say whether `fft` takes rows of this length one at a time, by `.rows.row_fft`."""
    return length >= LANES**2 and length % LANES == 0 and not is_awkward(length)


def fft_memory(length: int) -> tuple[int, int]:
    """Return the bytes that `fft` takes for long rows: of work space, and of tables."""
    if not is_awkward(length):
        return 8 * length, 10 * length
    padded = vector_length(2 * length - 1)
    return 16 * padded, 18 * padded + 8 * length


def vector_length(least: int) -> int:
    """Return the first length from ``least`` on for which `fft` is at its fastest."""
    return max(4 * fast_length(-(-least // 4)), LANES**2)


def rfft(x: np.ndarray, scratch: Scratch, out: np.ndarray) -> np.ndarray:
    """The same, with sign −1, for float32: the bins up to that at Nyquist."""
    if x.shape[-1] % 2:
        out[...] = scipy.fft.rfft(x)
        return out
    paired = x.view(np.complex64)
    z = fft(paired, -1, scratch, scratch.array("paired", paired.shape, np.complex64))
    _untangle(_pairs(z), twiddles(x.shape[-1], -1), _pairs(out))
    return out


@lru_cache(maxsize=64)
def is_awkward(length: int) -> bool:
    return sum(odd_primes(length)) > LARGEST_RADICES[length > CACHED_LENGTH]


def _by_convolution(
    x: np.ndarray, sign: int, scratch: Scratch, out: np.ndarray
) -> np.ndarray:
    """Do `fft` by Bluestein's method, whose cost does not depend on the length's factors."""
    length = x.shape[-1]
    chirp, kernel = _bluestein(length, sign)
    source = x.reshape(-1, length)
    target = out.reshape(len(source), -1)[:, :length]
    step = tile_rows(2 * kernel.nbytes)
    for lo in range(0, len(source), step):
        some = source[lo : lo + step]
        padded = scratch.array("chirped", (len(some), len(kernel)), np.complex64)
        np.multiply(some, chirp, out=padded[:, :length])
        padded[:, length:] = 0
        convolve(padded, kernel, scratch)
        np.multiply(padded[:, :length], chirp, out=target[lo : lo + step])
    return out


def convolve(x: np.ndarray, kernel: np.ndarray, scratch: Scratch) -> None:
    """Convolve rows cyclically, in place, with what `chirp_spectrum` gave for their length."""
    fft(x, -1, scratch, x)
    x *= kernel
    fft(x, +1, scratch, x)


def chirp_spectrum(period: float, first: int, length: int) -> np.ndarray:
    """Return the FFT, over its length, of ``exp(−πi n²/period)`` for n from ``first`` on.

    Value n is at n modulo the length. The period may be negative.
    """
    n = np.arange(first, first + length)
    values = np.roll(chirp_of(n, -period), first)
    return fft(values, -1, Scratch(), values) / np.float32(length)


def chirp_of(n: np.ndarray, period: float) -> np.ndarray:
    """Return ``exp(πi n²/period)`` as complex64, for whole n."""
    turns = np.square(n, dtype=float) / (2 * period) % 1
    return np.exp(2j * np.pi * turns).astype(np.complex64)


@lru_cache(maxsize=4)
def _bluestein(length: int, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the chirp, and the kernel of the convolution, as 2·k·n = k² + n² − (k − n)²."""
    padded = vector_length(2 * length - 1)
    chirp = chirp_of(np.arange(length), sign * length)
    return chirp, chirp_spectrum(sign * length, 1 - length, padded)


def _pairs(values: np.ndarray) -> np.ndarray:
    return values.view(np.float32).reshape(-1, 2 * values.shape[-1])


@loop
def _untangle(z: np.ndarray, twiddle: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(out)):
        tangle(z[t], twiddle, z.shape[1] // 2, out[t])
