"""Throughput, as ratios between things timed in turn."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import astropy.units as u
import baseband
import numpy as np
import pyfftw
import recordings
from streams import drain, inverse, reading

import baseband_ipfb as ipfb

#: How often each job is timed, if not as its group likes.
REPEATS = None


def timed(name, runner, clock, warm):
    """Return the time that a runner takes. ``paired.py`` replaces this, and needs all four."""
    start = clock()
    runner()
    return clock() - start


def race(repeat=3, clock=time.perf_counter, **runners):
    """Return each runner's best time. They take turns, so that noise hits all alike."""
    best = dict.fromkeys(runners, np.inf)
    for turn in range((REPEATS or repeat) + 1):
        for name, runner in runners.items():
            best[name] = min(best[name], timed(name, runner, clock, turn > 0))
    return best


def bare_fft(samples, nfft):
    """Return a runner of FFTW alone, in cache, on as many real samples.

    It takes two real frames as one complex, and measures its plan: its very best.
    """
    shape = (max(1, 2**15 // nfft), nfft)
    arrays = [pyfftw.zeros_aligned(shape, np.complex64) for _ in range(2)]
    plan = pyfftw.FFTW(*arrays, direction="FFTW_BACKWARD", flags=["FFTW_MEASURE"])

    def run():
        for _ in range(samples // (2 * arrays[0].size)):
            plan.execute()

    return run


def at_once(*runners):
    """Run each on a thread, which shows how much of a second core the machine gives."""
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda runner: runner(), runners))


def writing(path, stream, **options):
    """Return a runner that writes what ``stream()`` opens."""

    def run():
        ipfb.write(stream(), path, **options)
        path.unlink()

    return run


def peer(path, maker):
    """Return baseband-tasks' inverse at its best settings."""
    from baseband_tasks.base import Task
    from baseband_tasks.fourier import fft_maker
    from baseband_tasks.pfb import InversePolyphaseFilterBank, sinc_hamming

    def as_rfft(spectra):
        out = np.zeros((len(spectra), 1025, 2), np.complex64)
        out[:, :-1] = spectra.swapaxes(1, 2)
        return out

    fh = baseband.open(path, "rs", sample_rate=390625 * u.Hz, verify=False)
    spectra = Task(fh, as_rfft, samples_per_frame=512, shape=(fh.shape[0], 1025, 2))
    options = {"threads": 2, "flags": ["FFTW_MEASURE"]} if maker == "pyfftw" else {}
    with fft_maker.set(maker, **options):
        return InversePolyphaseFilterBank(
            spectra,
            sinc_hamming(4, 2048),
            sn=10,
            pad_start=32,
            pad_end=32,
            samples_per_frame=(512 - 67) * 2048,
            dtype=np.float32,
        )


def headline(folder, n):
    path = recordings.aro(folder / "aro.vdif", n)
    troubled = recordings.aro(folder / "sky.vdif", n, troubled=True)
    part = 8 * (512 - 67)  # The peer is slow, so it reads only these spectra.
    peers = {m: partial(drain, peer(path, m), 2048 * part) for m in ("numpy", "pyfftw")}
    opened = partial(inverse, path, workers=2)
    bands = [(low, low + 16) * u.MHz for low in range(536, 664, 16)]
    jobs = {
        "Reading": reading(path, workers=2),
        "Reading a sky with bright lines and absent channels": reading(
            troubled, workers=2
        ),
        "Eight adjacent 16 MHz bands to VDIF": writing(
            folder / "a.vdif", opened, bands=bands
        ),
        "The whole band to VDIF": writing(folder / "a.vdif", opened),
        ".fil, factor 16, average 8": writing(
            folder / "a.fil", lambda: ipfb.Rechannelize(opened(), 16), average=8
        ),
    }
    halves = [bare_fft(n * 2048, 2048) for _ in range(2)]
    t = race(
        one=reading(path, workers=1),
        fft=bare_fft(n * 4096, 2048),
        shared=partial(at_once, *halves),
        **jobs,
        **peers,
    )
    theirs = min(t[maker] for maker in peers) / part * n
    for name in jobs:
        yield f"{name}: speed over the peer's", theirs / t[name]
    yield "One core: time over FFTW's", t["one"] / t["fft"]
    ours, fftw = t["one"] / t["Reading"], t["fft"] / t["shared"]
    yield "Gain from a second thread, over FFTW's", ours / fftw
    yield "FFTW's gain from a second thread", fftw
    yield "Million samples a second, on two cores", n * 4096 / t["Reading"] / 1e6


def inputs(folder, n):
    few = recordings.aro(folder / "a.vdif", n)
    many = recordings.aro(folder / "b.vdif", n // 32, 256)
    t = race(2, few=reading(few, workers=2), many=reading(many, workers=2))
    yield "256 inputs: cost per sample over that of 2", t["many"] / 4 / t["few"]


def banks(folder, n):
    station = {"pfb": "lofar", "channels": range(100, 222)}
    cases = {
        "MeerKAT": (recordings.meerkat(folder / "a.dada", n), {"pfb": "meerkat-1k"}),
        "LOFAR": (recordings.lofar(folder / "udp", 4 * n), station),
        "GUPPI": (recordings.guppi(folder / "a.raw", 16 * n), {"pfb": "guppi"}),
    }
    for name, (path, options) in cases.items():
        stream = inverse(path, **options)
        nfft, samples = (
            stream.samples_per_frame,
            stream.size * (1 + stream.complex_data),
        )
        t = race(
            2,
            default=reading(path, workers=1, **options),
            fixed=reading(path, workers=1, method="wiener", **options),
            fft=bare_fft(samples, nfft),
        )
        yield f"{name}, one core: time over FFTW's", t["default"] / t["fft"]
        yield f"{name}, the fixed filter: the same", t["fixed"] / t["fft"]


def solvers(folder, n):
    n //= 4
    path = recordings.aro(folder / "aro.vdif", n)
    saved = recordings.container(folder / "a.ipfb", n, 0.03)
    part = recordings.albatros(folder / "1709294400.raw", n)
    t = race(
        2,
        default=reading(path),
        fixed=reading(path, method="wiener"),
        fft=reading(path, method=lambda w: abs(w) ** 2 / (abs(w) ** 2 + 0.01)),
        fine=lambda: drain(ipfb.Rechannelize(inverse(path), 64)),
        wiener=reading(saved, method="wiener"),
        cg=reading(saved),
        part=reading(part, "albatros"),
        full=reading(part, "albatros", band="full"),
    )
    yield "The default over the fixed filter, on a white sky", t["default"] / t["fixed"]
    yield "A filter function over the fixed filter", t["fft"] / t["fixed"]
    yield "CG with 3% saved over the fixed filter", t["cg"] / t["wiener"]
    yield "Rechannelize by 64 over reading", t["fine"] / t["default"]
    yield "64 of 2048 channels: band='full' over the default", t["full"] / t["part"]
