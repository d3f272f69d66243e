"""Power from voltages, and the scaling that comes before."""

import numpy as np

from .jit import jit


@jit
def detect(spectra: np.ndarray, first: int, average: int, out: np.ndarray) -> None:
    """Average products of ``spectra[t]`` into ``out[(first + t) // average]``.

    ``out`` is ``(n, nproduct, nchan)``. One product is the power summed over inputs.
    Of inputs a and b, two are ``|a|²`` and ``|b|²``, and four add the real and
    imaginary parts of ``conj(a)·b``.
    """
    share = np.float32(1 / average)
    nproduct, nchan = out.shape[1:]
    for t in range(len(spectra)):
        products = out[(first + t) // average]
        fresh = (first + t) % average == 0
        if fresh and nproduct > spectra.shape[1]:
            products[:] = 0
        for i in range(spectra.shape[1]):
            parts, power = spectra[t, i].view(np.float32), products[i % nproduct]
            if fresh and i < nproduct:  # Clearing it first would be one more pass.
                for k in range(nchan):
                    re, im = parts[2 * k], parts[2 * k + 1]
                    power[k] = share * (re * re + im * im)
                continue
            for k in range(nchan):
                re, im = parts[2 * k], parts[2 * k + 1]
                power[k] += share * (re * re + im * im)
        if nproduct == 4:
            a, b = spectra[t, 0].view(np.float32), spectra[t, 1].view(np.float32)
            real, imag = products[2], products[3]
            for k in range(nchan):
                real[k] += share * (a[2 * k] * b[2 * k] + a[2 * k + 1] * b[2 * k + 1])
                imag[k] += share * (a[2 * k] * b[2 * k + 1] - a[2 * k + 1] * b[2 * k])


@jit
def scale(spectra: np.ndarray, factors: np.ndarray) -> None:
    """Multiply pairs, ``(n, ninput, 2·nchan)``, by real factors, ``(ninput, nchan)``."""
    for t in range(len(spectra)):
        for i in range(len(factors)):
            parts, each = spectra[t, i], factors[i]
            for k in range(len(each)):
                parts[2 * k] *= each[k]
                parts[2 * k + 1] *= each[k]


@jit
def modulate(
    spectra: np.ndarray, factors: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` with pairs, ``(n, 2·any)``, times real factors: ``factors[rows[t]]`` at t."""
    for t in range(len(spectra)):
        parts, each, scaled = spectra[t], factors[rows[t]], out[t]
        for k in range(len(each)):
            scaled[2 * k] = parts[2 * k] * each[k]
            scaled[2 * k + 1] = parts[2 * k + 1] * each[k]
