"""Throughput, as ratios between things timed in turn."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import astropy.units as u
import baseband
import numpy as np
import recordings
import scipy.fft

import baseband_ipfb as ipfb

CHUNK = 1 << 24  # Values per read.
buffer = cache(np.empty)  # Reused, so that only the first run pays for fresh memory.


def race(repeat=5, **runners):
    """Return each runner's best time. They take turns, so that noise hits all alike."""
    best = dict.fromkeys(runners, np.inf)
    for _ in range(repeat + 1):
        for name, runner in runners.items():
            start = time.perf_counter()
            runner()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def drain(stream, limit=None):
    """Read a stream from start to end."""
    length = min(stream.shape[0], limit or stream.shape[0])
    count = max(1, CHUNK * stream.shape[0] // stream.size)
    out = buffer((count, *stream.shape[1:]), stream.dtype)
    stream.seek(0)
    for start in range(0, length, count):
        stream.read(out=out[: length - start])


def inverse(path, pfb="chime", **options):
    return baseband.open(path, "rs", format="ipfb", pfb=pfb, **options)


def reading(*arguments, **options):
    """Return a runner that opens a file and reads all of its timestream."""
    return lambda: drain(inverse(*arguments, **options))


def bare_fft(nspectra, nfft, ninput=2):
    """Return a runner of scipy's inverse FFT on as many spectra, which stay in cache."""
    rows = max(1, 2**16 // (nfft * ninput))
    tile = np.ones((rows, ninput, nfft // 2 + 1), np.complex64)

    def run():
        for _ in range(nspectra // rows):
            scipy.fft.irfft(tile)

    return run


def twice_at_once(runner):
    """Run on two threads, which shows how much of a second core the machine gives."""
    with ThreadPoolExecutor(2) as pool:
        pool.submit(runner)
        pool.submit(runner)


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
    part = 8 * (512 - 67)  # The peer is slow, so it reads only these spectra.
    peers = {m: partial(drain, peer(path, m), 2048 * part) for m in ("numpy", "pyfftw")}
    t = race(
        12,
        one=reading(path, workers=1),
        two=reading(path, workers=2),
        fft=bare_fft(n, 2048),
        shared=partial(twice_at_once, bare_fft(n // 2, 2048)),
        **peers,
    )
    best = min(peers, key=t.get)
    yield (
        f"baseband-tasks ({best}) / ours, two cores",
        t[best] / part * n / t["two"],
        ">= 15",
    )
    yield "ours, one core / bare irfft", t["one"] / t["fft"], "<= 1.6"
    yield "one thread / two", t["one"] / t["two"], ""
    yield "one thread / two, for the bare irfft", t["fft"] / t["shared"], ""
    yield "million samples a second, two cores", n * 4096 / t["two"] / 1e6, ""


def banks(folder, n):
    cases = {
        "16 taps, 8 bits": (
            recordings.dada(folder / "a.dada", n, 1024, 531250),
            "meerkat-1k",
            n,
            2,
        ),
        "64 points, 12 taps": (
            recordings.dada(folder / "b.dada", 32 * n, 32, 3125000),
            "guppi",
            32 * n,
            2,
        ),
        "32 inputs": (
            recordings.aro(folder / "c.vdif", n // 8, 32),
            "chime",
            n // 8,
            32,
        ),
    }
    for name, (path, pfb, count, ninput) in cases.items():
        fft = bare_fft(count, ipfb.PFB.preset(pfb).nfft, ninput)
        t = race(3, ours=reading(path, pfb, workers=1), fft=fft)
        yield f"{name}: one core / bare irfft", t["ours"] / t["fft"], ""


def part_band(folder, n):
    path = recordings.albatros(folder / "1709294400.raw", 2 * n)
    t = race(
        3, part=reading(path, "albatros"), full=reading(path, "albatros", band="full")
    )
    yield "64 of 2048 channels: band='full' / recorded", t["full"] / t["part"], ">= 15"


def solvers(folder, n):
    path, saved = (
        recordings.aro(folder / "aro.vdif", n),
        recordings.container(folder / "a.ipfb", n, 0.03),
    )
    t = race(
        3,
        white=reading(path),
        aware=reading(path, spectrum="auto"),
        fft=reading(path, method=lambda w: abs(w) ** 2 / (abs(w) ** 2 + 0.01)),
        wiener=reading(saved, method="wiener"),
        cg=reading(saved),
    )
    yield "CG with 3% saved / Wiener", t["cg"] / t["wiener"], "<= 4"
    yield "spectrum-aware / white", t["aware"] / t["white"], "<= 5"
    yield "FFT form / recursion", t["fft"] / t["white"], ""


def export(folder, n):
    path, band = recordings.aro(folder / "aro.vdif", n), (600, 616) * u.MHz

    def written(name, stream, **options):
        ipfb.write(stream, folder / name, **options)
        (folder / name).unlink()

    t = race(
        read=reading(path),
        fine=lambda: drain(ipfb.Rechannelize(inverse(path), 64)),
        fil=lambda: written("a.fil", ipfb.Rechannelize(inverse(path), 64)),
        vdif=lambda: written("a.vdif", inverse(path), bands=[band]),
    )
    yield "Rechannelize by 64 / reading", t["fine"] / t["read"], ""
    yield "to .fil at factor 64 / reading", t["fil"] / t["read"], "<= 3"
    yield "to one 16 MHz VDIF band / reading", t["vdif"] / t["read"], "<= 3"


def libraries(folder, n):
    import pyfftw

    for size in (1024, 65536):
        rows = max(1, 2**15 // size)
        tile = pyfftw.zeros_aligned((rows, size), np.complex64)
        plan = pyfftw.FFTW(
            tile, pyfftw.empty_aligned(tile.shape, tile.dtype), flags=["FFTW_ESTIMATE"]
        )
        t = race(200, fftw=plan.execute, scipy=partial(scipy.fft.fft, tile))
        yield f"FFT of {size} points: scipy / FFTW", t["scipy"] / t["fftw"], ""
