"""The default inverse against the fixed filter, on skies that are not white and whole.

The bank is CHIME's at four bits, computed here with numpy alone. δ is the error power
over the noise, in channels 16 times finer.
"""

import os
from pathlib import Path

import astropy.units as u
import numpy as np

import baseband_ipfb as ipfb

N, FACTOR, COUNT = 2048, 16, 4096
WINDOW = (np.hamming(4 * N) * np.sinc(np.arange(4 * N) / N - 2)).reshape(4, N)
STEP = 0.353 * np.sqrt((WINDOW**2).sum() / 2)
SOLVERS = {"default": {}, "fixed filter": {"method": "wiener"}}


def forward(x, window):
    frames = x[: len(x) // window.shape[1] * window.shape[1]].reshape(
        -1, window.shape[1]
    )
    count = len(frames) - len(window) + 1
    return np.fft.rfft(
        sum(tap * frames[r : r + count] for r, tap in enumerate(window))
    )[:, :-1]


def fine(x):
    """Return the power in fine channels, as ``(time, channel, fine channel)``."""
    size = N * FACTOR
    window = np.hamming(4 * size) * np.sinc(np.arange(4 * size) / size - 2)
    power = (
        abs(forward(x, window.reshape(4, size).astype("f4"))) ** 2 / (window**2).sum()
    )
    return np.roll(power, FACTOR // 2, axis=1).reshape(len(power), -1, FACTOR)


def recorded(x, limit=7):
    """Return rounded spectra, and the part of x that they are stamped as."""
    parts = (
        (forward(x, WINDOW.astype("f4")).view(x.dtype) / STEP)
        .round()
        .clip(-limit, limit)
    )
    return parts.astype("f4").view("c8"), x[3 * N // 2 : -3 * N // 2]


def inverted(spectra, **options):
    return ipfb.invert(spectra, "chime", **options) * np.float32(STEP)


def worst(truth, found, channels=slice(1, -1)):
    return 100 * fine(found - truth)[:, channels].mean((0, 1)).max() / truth.var()


def line(length, decibels):
    amplitude = np.sqrt(4 * 10 ** (decibels / 10) / (FACTOR * N))
    return (amplitude * np.cos(2 * np.pi * 300.49 / N * np.arange(length))).astype("f4")


def skies(folder, n):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((COUNT + 3) * N, np.float32)
    (spectra, truth), (weak, faint) = recorded(x), recorded(x[::-1] / 4)
    kept = rng.permutation(N // 2) >= N // 8
    lost = (rng.random((COUNT, 4)) < 0.02).repeat(N // 8, axis=1)
    loud, twice = recorded(2 * x)
    for name, options in SOLVERS.items():
        both = inverted(np.stack([spectra, weak], axis=1), **options)
        yield f"An input 12 dB down, {name}: worst δ (%)", worst(faint, both[:, 1])
        yield f"The other input, {name}: worst δ (%)", worst(truth, both[:, 0])
        found = inverted(spectra * kept, **options)
        yield (
            f"A quarter of the channels absent, {name}: worst δ (%)",
            worst(truth, found, kept),
        )
        found = inverted(np.where(lost, np.nan, spectra), **options)
        yield (
            f"2% of quarter-band packets lost, {name}: worst δ (%)",
            worst(truth, found),
        )
        found = inverted(loud, **options)
        yield (
            f"Levels 6 dB too high, {name}: error (%)",
            100 * np.var(found - twice) / 4,
        )
        yield (
            f"Levels 6 dB too high, {name}: gain",
            np.mean(found * twice) / twice.var(),
        )

    phases = np.exp(2j * np.pi * rng.random(N // 2))
    found = inverted(spectra * phases, method="wiener")
    yield "Unknown phases, left in: error (%)", _calibrated(truth, found, phases)
    found, stream = ipfb.invert(
        spectra * phases, "chime", gain="auto", full_output=True
    )
    left = phases / stream.gain
    yield (
        "Unknown phases, gain='auto': error (%)",
        _calibrated(truth, STEP * found, left),
    )


def _calibrated(truth, found, phases):
    """Return the error once each channel's phase is taken out, as calibration would."""
    a, b = np.fft.rfft(truth), np.fft.rfft(found)
    b /= phases[np.round(np.arange(len(b)) / COUNT).astype(int).clip(0, N // 2 - 1)]
    return 100 * np.mean(abs(b - a) ** 2) / np.mean(abs(a) ** 2)


def lines(folder, n):
    rng, count = np.random.default_rng(1), 4 * COUNT
    x = rng.standard_normal((count + 3) * N, np.float32)
    on, others = (
        slice(5000 * N, (5000 + count // 20) * N),
        np.r_[1:299, 302 : N // 2 - 16],
    )
    passing = x.copy()
    passing[on] += line(len(x[on]), 42)  # 30 dB above a recorded channel.
    for limit, kind in ((127, "unclipped"), (7, "clipped")):
        spectra, truth = recorded(passing, limit)
        for name, options in SOLVERS.items():
            error = fine(inverted(spectra, **options) - truth).mean(0)[others]
            yield (
                f"A line 30 dB up for 5% of the time, {kind}, {name}: ghosts",
                error.max(),
            )

    slow = 1 + np.sin(2 * np.pi * np.arange(len(x)) / (2345 * N), dtype="f4")
    spectra, truth = recorded(x + line(len(x), 24) * slow / 2)
    found, stream = ipfb.invert(spectra, "chime", full_output=True)
    edges = fine(found)[:, others, 0].mean(1)
    power = abs(np.fft.rfft(edges - edges.mean())) ** 2
    rate = len(edges) * FACTOR * N / stream.signal.block
    harmonics = power[[round(k * rate) for k in (1, 2, 3)]] / power[1:].mean()
    yield (
        "A waxing line: edge channels' power at the block rate, over the mean",
        harmonics.max(),
    )

    for label, period in (("A burst's fluence", count), ("A pulsar's peak", 200)):
        pulse = (np.arange(len(x)) // N - 2000) % period < 8
        spectra, _ = recorded(np.where(pulse, 12, 4).astype("f4") * x, 127)
        pulse = pulse[3 * N // 2 : -3 * N // 2]
        powers = [
            inverted(spectra, **options) ** 2 for options in ({}, {"phi": 0.0228})
        ]
        excess = [power[pulse].mean() - power[~pulse].mean() for power in powers]
        yield (
            f"{label}, over that with the fixed filter (%)",
            100 * excess[0] / excess[1],
        )


def lofar_spectra():
    """Return the real LOFAR recording's sky frequencies, and its spectrum by each solver."""
    files = sorted((Path(os.environ["BASEBAND_IPFB_DATA"]) / "lofar_udp").glob("udp_*"))
    pfb, spectra = ipfb.PFB.preset("lofar", frequency=100 * u.MHz), {}
    for name, options in SOLVERS.items():
        stream = ipfb.InversePFB(files, pfb, channels=range(12, 500), **options)
        channels = ipfb.Rechannelize(stream, 32)
        spectra[name] = (abs(channels.read()) ** 2).mean(0)
    return channels.frequency.to_value(u.MHz), spectra


def real(folder, n):
    if "BASEBAND_IPFB_DATA" not in os.environ:
        return
    sky, spectra = lofar_spectra()
    beam = (
        Path(os.environ["BASEBAND_IPFB_DATA"]) / "baseband_samples" / "sample_mkbf.dada"
    )
    for name, options in SOLVERS.items():
        quiet = spectra[name][:, (sky > 107.92) & (sky < 109.5)]
        yield (
            f"LOFAR, {name}: ghosts over the median",
            (quiet.max(1) / np.median(quiet, 1)).max(),
        )
        stream = ipfb.InversePFB(beam, "meerkat-1k", subset=0, **options)
        power = (abs(ipfb.Rechannelize(stream, 16).read()) ** 2).mean(0)
        rows = power[1600:11200].reshape(600, 16)
        folded = (rows / rows.mean(1, keepdims=True)).mean(0)
        yield f"MeerKAT, {name}: ripple (%)", 100 * abs(folded - 1).max()


def draw(name):
    """Save the LOFAR spectrum before and after."""
    from matplotlib.figure import Figure

    sky, spectra = lofar_spectra()
    shown = (sky > 104.5) & (sky < 111)
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots(2, sharex=True, sharey=True)
    for ax, solver in zip(axes, ("fixed filter", "default"), strict=True):
        ax.semilogy(
            sky[shown],
            spectra[solver][0, shown] / np.median(spectra[solver][0, shown]),
            lw=0.7,
        )
        ax.text(
            0.99, 0.93, f"The {solver}", transform=ax.transAxes, ha="right", va="top"
        )
    axes[1].set_xlabel("Sky frequency (MHz)")
    figure.supylabel("Power over the median", fontsize="medium")
    figure.savefig(name, dpi=100)
