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
folder = Path(sys.argv[1])
for size in ("small", sys.argv[2]):  # The first run loads everything.
    vdif, saved, out = folder / f"{{size}}.vdif", folder / f"{{size}}.ipfb", folder / "out"
    start = time.perf_counter()
    {}
    elapsed = time.perf_counter() - start
    out.unlink(missing_ok=True)
peak = re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]
print(elapsed, int(peak) * 1024 / 1e6)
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
    first = f"""if True:
        import time, baseband
        baseband.open({str(path)!r}, format='ipfb', pfb='chime').read(1)
        print(time.time())
    """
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
        start = time.time()
        elapsed = float(_python(first, **environment)) - start
        yield f"first read in a new process, cache {name} (s)", elapsed, aim
    times = []
    for _ in range(10):
        start = time.perf_counter()
        inverse(path).read(0)
        times.append(time.perf_counter() - start)
    yield "second open (ms)", 1e3 * sorted(times)[5], "< 20"


def scaling(folder, n):
    for size, count in (("small", 1024), ("usual", n), ("long", 10 * n)):
        recordings.aro(folder / f"{size}.vdif", count)
        recordings.container(folder / f"{size}.ipfb", count, 0.03)
    for name, job in JOBS.items():
        _python(code := PRELUDE.format(job), folder, "small")  # Fills Numba's cache.
        (short, usual), (long, peak) = (
            map(float, _python(code, folder, size).split())
            for size in ("usual", "long")
        )
        yield f"{name}: time at ten times the length / usual", long / short, "about 10"
        yield (
            f"{name}: peak memory (MB), {usual:.0f} at the usual length",
            peak,
            "< 600",
        )
