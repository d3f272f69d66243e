"""Power from voltages, and the scaling that comes before."""

import numpy as np

from .jit import inlined, jit, loop


@loop
def detect(
    spectra: np.ndarray,
    gains: np.ndarray,
    rows: np.ndarray,
    first: int,
    average: int,
    out: np.ndarray,
) -> bool:
    """Average products of ``spectra[t]`` into ``out[(first + t) // average]``.

    ``out`` is ``(n, nproduct, nchan)``. One product is the power summed over inputs.
    Of inputs a and b, two are ``|a|²`` and ``|b|²``, and four add the real and
    imaginary parts of ``conj(a)·b``. If there are any ``gains``, ``(any, ninput, nchan)``,
    spectrum t is first multiplied by ``gains[rows[t]]``. Returns whether all powers are finite.
    """
    share = np.float32(1 / average)
    nproduct, nchan = out.shape[1:]
    gained, finite = len(gains) > 0, True
    mean, done = divmod(first, average)
    for t in range(len(spectra)):
        products, fresh = out[mean], done == 0
        mean, done = (mean + 1, 0) if done + 1 == average else (mean, done + 1)
        if fresh and nproduct > spectra.shape[1]:
            products[:] = 0
        own = gains[rows[t] if gained else 0]
        for i in range(spectra.shape[1]):
            parts, power = (
                spectra[t, i].view(np.float32),
                products[min(i, nproduct - 1)],
            )
            if fresh and i < nproduct:  # Clearing it first would be one more pass.
                finite &= _add_power(parts, share, own[i], gained, False, power)
            else:
                finite &= _add_power(parts, share, own[i], gained, True, power)
        if nproduct == 4:
            a, b = spectra[t, 0].view(np.float32), spectra[t, 1].view(np.float32)
            real, imag = products[2], products[3]
            for k in range(nchan):
                both = share * own[0, k] * own[1, k] if gained else share
                real[k] += both * (a[2 * k] * b[2 * k] + a[2 * k + 1] * b[2 * k + 1])
                imag[k] += both * (a[2 * k] * b[2 * k + 1] - a[2 * k + 1] * b[2 * k])
    return finite


@inlined
def _add_power(
    parts: np.ndarray,
    share: np.float32,
    gains: np.ndarray,
    gained: bool,
    adding: bool,
    out: np.ndarray,
) -> bool:
    """Put a share of the power of pairs in ``out``, or add it. Say whether all there is finite."""
    faults = np.int32(0)
    for k in range(len(out)):
        re, im = parts[2 * k], parts[2 * k + 1]
        factor = share * gains[k] * gains[k] if gained else share
        total = factor * (re * re + im * im) + (out[k] if adding else np.float32(0))
        out[k] = total
        faults = np.int32(faults | np.int32(not total < np.float32(np.inf)))
    return faults == 0


@loop
def add_inputs(power: np.ndarray, out: np.ndarray) -> None:
    """Put the sum of two inputs, ``(n, 2, nchan)``, in ``out``, ``(n, 1, nchan)``."""
    for t in range(len(out)):
        a, b, total = power[t, 0], power[t, 1], out[t, 0]
        for k in range(len(total)):
            total[k] = a[k] + b[k]


@jit
def scale(spectra: np.ndarray, factors: np.ndarray) -> None:
    """Multiply pairs, ``(n, ninput, 2·nchan)``, by real factors, ``(ninput, nchan)``."""
    for t in range(len(spectra)):
        for i in range(len(factors)):
            parts, each = spectra[t, i], factors[i]
            for k in range(len(each)):
                parts[2 * k] *= each[k]
                parts[2 * k + 1] *= each[k]
