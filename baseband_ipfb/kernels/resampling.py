"""Real samples of a band, from the spectrum of a wider one; and their codes."""

import numpy as np

from .jit import loop, unsigned
from .simd.real_fft import tangle, times
from .simd.vector import NARROW, alternating, filled, load_narrow, store, swapped, woven


@loop
def alternate(
    x: np.ndarray, even: np.float32, odd: np.float32, out: np.ndarray, first: int
) -> None:
    """Set ``out[:, first:]`` to xᵀ, with one factor on even samples and another on odd."""
    signs, (count, ninput) = alternating(even, odd), x.shape
    whole = count // NARROW * NARROW if ninput == 2 else 0
    for t in range(0, whole, NARROW):
        for i in range(2):
            at = i * out.shape[1] + first + t
            store(out, at, woven(x, 2 * t + i, 2, NARROW, 1) * signs)
    for i in range(ninput):
        for t in range(whole, count):
            out[i, unsigned(first + t)] = x[t, i] * (odd if t & 1 else even)


@loop
def cut_band(
    spectrum: np.ndarray,
    bins: np.ndarray,
    signs: np.ndarray,
    gain: np.ndarray,
    phase: np.complex64,
    twiddle: np.ndarray,
    parts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``out`` so that its inverse FFT is half a real series, taken in pairs.

    Bin k of that series is ``phase · gain[k] · spectrum[bins[k]]``, with the parts of the
    last multiplied by ``signs[k]``. ``gain`` holds `.real_fft.factors`. ``signs`` and the
    work space ``parts`` are float32, and as long as it.
    """
    values, chosen = spectrum.view(np.uint64), parts.view(np.uint64)
    for k in range(len(bins)):
        chosen[k] = values[unsigned(bins[k])]
    real, imag = filled(phase.real), alternating(-phase.imag, phase.imag)
    for k in range(0, len(bins), 8):
        pairs = times(load_narrow(parts, 2 * k) * load_narrow(signs, 2 * k), gain, k)
        store(parts, 2 * k, pairs * real + swapped(pairs) * imag)
    tangle(parts, twiddle, len(bins) - 1, out)


@loop
def to_codes(
    samples: np.ndarray,
    factor: np.float32,
    zero: np.float32,
    top: np.float32,
    codes: np.ndarray,
    outside: np.ndarray,
) -> None:
    """Set ``codes`` to the whole part of ``factor·samples + zero``, kept below ``top``.

    Both are ``(frame, sample)``. ``outside`` counts each frame's values that were
    beyond 0 to ``top``, or is −1 if it holds NaN.
    """
    for t in range(len(samples)):
        clipped = missing = np.int32(0)
        for j in range(samples.shape[1]):
            value = samples[t, j] * factor + zero
            clipped = np.int32(clipped + np.int32((value < 0) | (value > top)))
            missing = np.int32(missing + np.int32(value != value))
            value = value if value > 0 else np.float32(0)
            codes[t, j] = np.int32(min(value, top - np.float32(1)))
        outside[t] = -1 if missing else clipped
