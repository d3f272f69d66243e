"""A burst in a CHIME/FRB dump of the whole band, from the file to Stokes data."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import scipy.fft

from baseband_ipfb.cli import main

DM, RM, STOKES = 500, 100, np.array([0.5, -0.4, 0.6])
#: The sky repeats after so many spectra, of which the dump keeps 100 ms of each channel.
PERIOD, KEPT, STEP = 1 << 16, 39062, 2.56e-6
#: Seconds from the dump's start to the burst, and from there to a spike, at 800 MHz.
ARRIVAL, SPIKE = 0.05, 1.5e-3
WINDOW = (np.sinc(np.arange(8192) / 2048 - 2) * np.hamming(8192)).astype("f4")
#: The options that cut the burst out.
CUT = ["--start", "2020-09-13T12:26:40.0475", "--duration", "5ms"]


def _sky(rng):
    """Return the spectra of the burst in two feeds, before it leaves its source."""
    t = (np.arange(1 << 21) - (1 << 20)) / 800e6
    envelope = np.sqrt(5 * np.exp(-0.5 * (t / 150e-6) ** 2))
    envelope += np.sqrt(20 * np.exp(-0.5 * ((t + 600e-6) / 10e-6) ** 2))
    x = np.zeros((2, 2048 * PERIOD), np.float32)
    at = round(ARRIVAL * 800e6)
    x[:, at - (1 << 20) : at + (1 << 20)] = envelope * rng.standard_normal((2, len(t)))
    fluence = (x.astype(float) ** 2).sum() / 2 / 800e6
    x[0, at + round(SPIKE * 800e6)] = 400
    return scipy.fft.rfft(x), fluence


def _drifting(rng):
    """Return the same for a fainter burst of three parts, each later and lower."""
    t = (np.arange(1 << 23) - (1 << 22)) / 800e6
    f, at = np.linspace(800, 400, len(t) // 2 + 1), round(ARRIVAL * 800e6)
    x = np.zeros((2, 2048 * PERIOD), np.float32)
    for height, late, width, centre in (
        (0.2, -0.7e-3, 90e-6, 690),
        (0.3, 0, 150e-6, 610),
        (0.15, 0.8e-3, 220e-6, 510),
    ):
        part = np.sqrt(height * np.exp(-0.5 * ((t - late) / width) ** 2))
        part = scipy.fft.rfft(part * rng.standard_normal((2, len(t))))
        part *= np.exp(-0.25 * ((f - centre) / 55) ** 2)
        x[:, at - (1 << 22) : at + (1 << 22)] += scipy.fft.irfft(part)
    return scipy.fft.rfft(x), None


def dump(path, staggered=True, sky=_sky):
    """Write one, and return the burst's fluence in seconds of the noise."""
    rng, (q, u, v) = np.random.default_rng(1), STOKES
    spectra, fluence = sky(rng)
    mix = np.linalg.cholesky([[1 + q, u - 1j * v], [u + 1j * v, 1 - q]])
    for lo in range(0, spectra.shape[1], 1 << 20):
        part = spectra[:, lo : lo + (1 << 20)]
        f = 800e6 - (lo + np.arange(part.shape[1])) / (PERIOD * STEP)
        north, east = mix @ part.conj()  # The lower sideband is the sky's conjugate.
        angle = RM * (299792458 / f) ** 2
        cos, sin = np.cos(angle), np.sin(angle)
        late = np.exp(2j * np.pi * (DM * 1e12 / 2.41e-4 * (1 - f / 800e6) ** 2 / f % 1))
        part[:] = (
            np.array([cos * north - sin * east, sin * north + cos * east]) * late
        ).conj()
    centres = 800 - 0.390625 * np.arange(1024)
    starts = np.rint(
        staggered * DM / 2.41e-4 * (centres**-2 - 800.0**-2) / STEP
    ).astype(int)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("tiedbeam_baseband", (1024, 2, KEPT), "c8")
        for n, spectrum in enumerate(spectra):
            x = scipy.fft.irfft(spectrum)
            x += rng.standard_normal(len(x), np.float32)
            frames = np.roll(x, 3 * 1024).reshape(PERIOD, 2048)
            taps = WINDOW.reshape(4, -1) * np.float32(
                2.4 / np.sqrt((WINDOW**2).sum() / 2)
            )
            bank = scipy.fft.rfft(
                sum(np.roll(frames, -r, 0) * taps[r] for r in range(4))
            )
            bank = np.rint(bank.view("f4")).clip(-7, 7).view("c8")
            for k, start in enumerate(starts):
                data[k, n] = np.roll(bank[:, k], -start)[:KEPT]
        data.attrs["conjugate_beamform"], file.attrs["delta_time"] = 1, STEP
        file["index_map/freq"] = np.rec.fromarrays(
            [centres, range(1024)], names="centre,id"
        )
        columns = [10**9 + starts, np.full(1024, 1.6e9), starts * STEP]
        file["time0"] = np.rec.fromarrays(
            columns, names="fpga_count,ctime,ctime_offset"
        )
        file["tiedbeam_locations"] = np.rec.fromarrays([[b"S", b"E"]], names="pol")
    return fluence


def spoil(path):
    """Give a dump dead channels, interference that comes and goes, and lost packets."""
    rng = np.random.default_rng(2)
    with h5py.File(path, "r+") as file:
        data = file["tiedbeam_baseband"]
        for k in [*range(112, 180), *rng.choice(1024, 60)]:
            data[k] = np.nan
        for k in [*range(556, 568), *range(820, 836), *rng.choice(1024, 10)]:
            on = (rng.random(KEPT) < 0.2).repeat(200)[:KEPT]
            loud = data[k].view("f4") + 5 * on.repeat(2) * rng.normal(
                size=(2, 2 * KEPT)
            )
            data[k] = np.rint(loud).clip(-7, 7).astype("f4").view("c8")
        starts = file["time0"]["fpga_count"].astype(int)
        for k, start in enumerate(starts):  # For 0.2 s nothing came at all.
            lost = starts[330] + 19000 - start + np.array([0, 78125])
            data[k, :, slice(*lost.clip(0, KEPT))] = np.nan


def draw(name):
    """Save the manual's picture of a burst."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "dump.h5")
        dump(path, sky=_drifting)
        spoil(path)
        main(
            [*f"plot --dm {DM} --rm {RM} --overwrite -o".split(), str(name), str(path)]
        )


def run(*arguments):
    """Run the command, and return its seconds and its peak memory in MB."""
    code = """if True:
        import re, sys
        from baseband_ipfb.cli import main
        status = main()
        print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
        sys.exit(status)
    """
    start = time.perf_counter()
    command = [
        sys.executable,
        "-P",
        "-c",
        code,
        *map(str, arguments),
        "--overwrite",
        "-q",
    ]
    peak = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    return time.perf_counter() - start, int(peak) * 1024 / 1e6


def measure(path: Path, fluence):
    """Compare Stokes data with the truth."""
    with h5py.File(path) as file:
        power, seconds = file["payload"][()].astype(float), file["time"][()] + 0.32e-6
        seconds += float(file.attrs["start_time"].rpartition(":")[2]) - 40 - ARRIVAL
    quiet = abs(seconds) > 1e-3
    quiet &= abs(seconds - SPIKE) > 1e-4
    noise = power[quiet].mean(0)
    burst = (power[abs(seconds) < 0.9e-3] - noise).sum(0) / noise[0] * 0.64e-6
    yield "Fluence over the truth", burst[0].mean() / fluence
    quarters = burst.reshape(4, 4, -1).mean(2)
    off = abs(quarters[1:] / quarters[0] - STOKES[:, None]).max()
    yield "Worst error in Q, U or V in a quarter of the band (% of I)", 100 * off
    near = abs(seconds - SPIKE) < 2e-5
    peaks = power[near, 0].reshape(-1, 32, 8).sum(2).argmax(0)
    late = abs(seconds[near][peaks] - SPIKE).max() / 0.64e-6
    yield "Worst arrival of a spike, in 32 parts of the band (samples)", late


def stokes_job(path, out):
    """Return the command that dedisperses a dump into 256 channels of Stokes data."""
    job = ["--nchan", 256, "--dm", DM, "--rm", RM, "--reference-frequency", "800MHz"]
    return ["rechannelize", path, *job, "--products", "IQUV", "-o", out]


def bursts(folder, n):
    path, out = folder / "dump.h5", folder / "burst.h5"
    fluence = dump(path)
    job = stokes_job(path, out)
    run(*job, *CUT)  # Fills Numba's cache.
    seconds, peak = run(*job, *CUT)
    yield "5 ms of Stokes data at 0.64 µs: time (s)", seconds
    yield "5 ms of Stokes data at 0.64 µs: peak memory (MB)", peak
    yield from measure(out, fluence)
    whole, peak = run(*job, "--average", 16)
    yield "All of the dump: time (s)", whole
    yield "All of the dump: peak memory (MB)", peak
    dump(path, staggered=False)
    aligned, _ = run("rechannelize", path, "--nchan", 256, *job[-4:], "--average", 16)
    yield (
        "That time over that for the same size, aligned and with no DM",
        whole / aligned,
    )
