"""32 of CHIME's channels near 600 MHz, with interference, a pulsar and lines.

The sky is complex, and a little wider than the channels. Times are in spectra, frequencies in
channels from the first, and powers in units of a recorded channel's noise.
"""

import astropy.units as u
import numpy as np
import scipy.fft
from astropy.time import Time

import baseband_ipfb as ipfb

START = Time("2024-03-01T12:00:00", precision=9)
RATE, NFFT, NCHAN, FIRST_BIN = 390625, 40, 32, 512
#: The pulsar's period. The sky is made a period at a time.
PERIOD = 1 << 15
WINDOW = ipfb.PFB(NFFT).window.astype("f4")
#: The rms and the largest value of a recorded part, by the number of bits.
LEVELS = {4: (2.83, 7), 8: (20, 127)}


def noise(rng, shape):
    """Return complex noise of unit power."""
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def sparks(starts, power=6, length=8):
    """Return a source of broadband bursts of noise. Eight spectra are 20 µs."""

    def add(rng, first, x):
        for t in starts[(first <= starts) & (starts < first + x.shape[1] / NFFT)]:
            part = x[:, round((t - first) * NFFT) :][:, : round(length * NFFT)]
            part += power**0.5 * noise(rng, part.shape)

    return add


def carrier(place, power, starts=(0,), length=np.inf):
    """Return a source of a tone, which is on for ``length`` from each of ``starts``."""
    size = (power * (WINDOW**2).sum()) ** 0.5 / WINDOW.sum()

    def add(rng, first, x):
        for t in starts:
            ends = (np.array([t, t + length]) - first) * NFFT
            lo, hi = ends.clip(0, x.shape[1]).astype(int)
            turns = place * (first + np.arange(lo, hi) / NFFT) % 1
            x[:, lo:hi] += size * np.exp(2j * np.pi * turns.astype("f4"))

    return add


def pulsar(peak, dm=57, width=400, phase=2000):
    """Return a source of square pulses, which reach 600 MHz ``phase`` into each period."""
    places = (scipy.fft.fftfreq(PERIOD * NFFT, 1 / NFFT) + 4) % NFFT - 4
    sky = 600e6 - RATE * places
    # In a lower sideband, this phase delays by K·(1/f² − 1/(600 MHz)²).
    turns = dm * 1e12 / 2.41e-4 * (1 / sky + sky / 600e6**2)
    chirp = np.exp(-2j * np.pi * (turns % 1)).astype("c8")

    def add(rng, first, x):
        pulse = np.zeros((len(x), len(chirp)), "c8")
        on = pulse[:, phase * NFFT :][:, : round(width * NFFT)]
        on += peak**0.5 * noise(rng, on.shape)
        x += scipy.fft.ifft(scipy.fft.fft(pulse) * chirp)[:, : x.shape[1]]

    return add


def sweeping(peak, dm, middle=2 * PERIOD):
    """Return a source of one unresolved burst, which is a tone that crosses the channels."""
    crossing = (
        2 * dm / 2.41e-4 * (RATE / 1e6) / 600**3 * RATE
    )  # Spectra in each channel.
    size = np.sqrt(peak / NFFT)

    def add(rng, first, x):
        t = first + np.arange(x.shape[1]) / NFFT - middle
        turns = (16 * t + t**2 / (2 * crossing)) % 1
        x += size * np.exp(2j * np.pi * turns) * (abs(t) < 19 * crossing)

    return add


def spectra(count, *sources, ninput=2, seed=0):
    """Yield the spectra of noise and some sources, in pieces of ``(n, ninput, NCHAN)``.

    The noise, and each source, is the same whichever sources follow it.
    """
    rngs = [np.random.default_rng([seed, n]) for n in range(1 + len(sources))]
    frames = noise(rngs[0], (ninput, len(WINDOW) - 1, NFFT))
    taps = WINDOW / np.sqrt((WINDOW**2).sum())
    for first in range(0, count, PERIOD):
        size = min(PERIOD, count - first)
        x = noise(rngs[0], (ninput, size * NFFT))
        for rng, add in zip(rngs[1:], sources, strict=True):
            add(rng, first, x)
        frames = np.hstack([frames[:, 1 - len(taps) :], x.reshape(ninput, size, NFFT)])
        sums = sum(tap * frames[:, r : r + size] for r, tap in enumerate(taps))
        yield np.ascontiguousarray(scipy.fft.fft(sums)[..., :NCHAN].swapaxes(0, 1))


def quantized(values, bps):
    """Return spectra of unit noise as whole numbers, with the two parts on a last axis."""
    parts = values[..., None].view(np.float32)
    if bps <= 2:
        sizes = 1 + 2 * (bps - 1) * (abs(parts) > 0.7)
        return np.where(parts > 0, sizes, -sizes).astype(np.int8)
    rms, limit = LEVELS[bps]
    return np.rint(parts * (rms * 2**0.5)).clip(-limit, limit).astype(np.int8)


def record(path, pieces, bps=4):
    """Write spectra as a bare file, and return a function that opens it with any options."""
    with path.open("wb") as file:
        for piece in pieces:
            parts = quantized(piece, bps)
            file.write(parts[..., 0] << 4 | parts[..., 1] & 15 if bps == 4 else parts)
    layout = {
        "raw_format": "binary",
        "raw_dtype": "int4" if bps == 4 else "int8",
        "raw_shape": piece.shape[1:],
        "channels": range(FIRST_BIN, FIRST_BIN + piece.shape[2]),
        "start_time": START,
        "sample_rate": RATE * u.Hz,
        "verify": False,
        "workers": 1,
    }
    return lambda **options: ipfb.InversePFB(path, "chime", **layout | options)
