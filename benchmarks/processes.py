"""What only a new process can show: start-up time and peak memory."""

import os
import subprocess
import sys
import time
from pathlib import Path

import recordings
from speed import inverse

PRELUDE = """
import re, sys, time
from pathlib import Path
import astropy.units as u, baseband, baseband_ipfb as ipfb
from speed import drain, inverse
vdif, saved, out = map(Path, sys.argv[1:])
start = time.perf_counter()
{}
peak = re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]
print(time.perf_counter() - start, int(peak) * 1024 / 1e6)
"""
JOBS = {
    "wiener": "drain(inverse(vdif))",
    "naive": "drain(inverse(vdif, method='naive'))",
    "spectrum-aware": "drain(inverse(vdif, spectrum='auto'))",
    "cg": "drain(inverse(saved))",
    "VDIF": "ipfb.write(inverse(vdif), out, format='vdif', bands=[(600, 616) * u.MHz])",
    "VDIF, whole band": "ipfb.write(inverse(vdif), out, format='vdif')",
    "DADA": "ipfb.write(inverse(vdif), out, format='dada')",
    "GUPPI": "ipfb.write(ipfb.Rechannelize(inverse(vdif), 4), out, format='guppi')",
    ".fil": "ipfb.write(ipfb.Rechannelize(inverse(vdif), 64), out, format='fil')",
    "HDF5": "ipfb.write(inverse(vdif), out, format='hdf5')",
    ".npy": "ipfb.write(inverse(vdif), out, format='npy')",
    ".ipfb": "import recordings; recordings.container(out, vdif.stat().st_size // 2112, 0.03)",
}


def _python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    here, env = Path(__file__).parent, os.environ | environment
    return subprocess.run(
        command, cwd=here, env=env, check=True, stdout=subprocess.PIPE
    ).stdout


def start_up(folder, n):
    path = recordings.aro(folder / "aro.vdif", 4096)
    first = f"import baseband; baseband.open({str(path)!r}, format='ipfb', pfb='chime').read(1)"
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    nowhere = {  # A directory cannot be made under a file, even by root.
        "NUMBA_CACHE_DIR": str(path / "cache"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    for name, environment, aim in (
        ("cold", cache, ""),
        ("warm", cache, "< 2"),
        ("unwritable", nowhere, ""),
    ):
        start = time.perf_counter()
        _python(first, **environment)
        yield (
            f"first read in a new process, cache {name} (s)",
            time.perf_counter() - start,
            aim,
        )
    times = []
    for _ in range(10):
        start = time.perf_counter()
        inverse(path).read(0)
        times.append(time.perf_counter() - start)
    yield "second open (ms)", 1e3 * sorted(times)[5], "< 20"


def scaling(folder, n):
    files = [
        (
            recordings.aro(folder / f"{k}.vdif", k * n),
            recordings.container(folder / f"{k}.ipfb", k * n, 0.03),
        )
        for k in (1, 10)
    ]
    for name, job in JOBS.items():
        results = []
        for pair in (files[0], *files):  # The first run fills Numba's cache.
            results.append(
                [
                    *map(
                        float,
                        _python(PRELUDE.format(job), *pair, folder / "out").split(),
                    )
                ]
            )
            (folder / "out").unlink(missing_ok=True)
        _, (short, usual), (long, peak) = results
        yield f"{name}: time at ten times the length / usual", long / short, "<= 11"
        yield (
            f"{name}: peak memory (MB), {usual:.0f} at the usual length",
            peak,
            "< 600",
        )
