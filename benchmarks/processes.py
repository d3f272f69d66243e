"""What only a new process can show: start-up time and peak memory."""

import os
import subprocess
import sys
import time
from pathlib import Path

import recordings
from streams import inverse

PRELUDE = """
import re, sys, warnings
from pathlib import Path
import baseband_ipfb as ipfb
from streams import drain, inverse
warnings.simplefilter("ignore")
folder = Path(sys.argv[1])
for size in ("small", sys.argv[2]):  # The first run loads everything.
    vdif, out = folder / f"{{size}}.vdif", folder / "out"
    {}
    out.unlink(missing_ok=True)
peak = re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]
print(int(peak) * 1024 / 1e6)
"""
JOBS = {
    "Reading": "drain(inverse(vdif))",
    "Spectrum-aware": "drain(inverse(vdif, spectrum=[1] * 1024))",
    "Naive": "drain(inverse(vdif, method='naive'))",
    "VDIF, whole band": "ipfb.write(inverse(vdif), out, format='vdif')",
    "DADA": "ipfb.write(inverse(vdif), out, format='dada')",
    ".fil": "ipfb.write(ipfb.Rechannelize(inverse(vdif), 64), out, format='fil')",
}
#: The options of the inverse and of the new channels, for each engine and what strains it.
ENGINES = {
    "Timestream bank": ("", "16"),
    "Timestream bank, fixed filter, factor 4096": ("phi=0.1", "4096"),
    "Timestream convolution, fixed filter": ("phi=0.1", "nchan=256, dm=20"),
    "Timestream convolution, one channel": ("phi=0.1", "nchan=1, dm=0.5"),
    "Sub-band bank": ("", "4096"),
    "Sub-band convolution": ("", "nchan=256, dm=57"),
    "Sub-band convolution, one channel": ("", "nchan=1, dm=0.5"),
    "Sub-band convolution, eight channels": ("", "nchan=8, dm=3"),
    "Sub-band convolution, a prime number": ("", "nchan=300007"),
}
ESTIMATED = """if size == "long":
        with warnings.catch_warnings(record=True, action="always") as said:
            fine = ipfb.Rechannelize(inverse(vdif, memory=10**6, {}), {})
        print(re.search(r"take (.*?) GB", str(said[-1].message))[1])
        ipfb.write(fine, out, format="fil", average=4, bps=32)"""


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
    for name in ("cold", "warm"):
        start = time.time()
        elapsed = float(_python(first, **cache)) - start
        yield f"First read in a new process, Numba's cache {name} (s)", elapsed
    times = []
    for _ in range(10):
        start = time.perf_counter()
        inverse(path).read(0)
        times.append(time.perf_counter() - start)
    yield "Opening the file again (ms)", 1e3 * sorted(times)[5]


def largest(folder, n):
    """Run CHIME's whole band at the largest DM and the finest channels, in 2 GB."""
    recordings.aro(folder / "long.vdif", 5 * 32768, period=16384)
    for name, options in {
        "DM 1000 at 0.64 µs": "nchan=256, dm=1000",
        "Channels of 12 Hz": "32768",
        "Channels of 12 Hz, flattened": "32768, flatten=True",
    }.items():
        fine = f"ipfb.Rechannelize(inverse(vdif, memory=2 * 10**9), {options})"
        job = f"if size == 'long': ipfb.write({fine}, out, format='fil')"
        start = time.perf_counter()
        yield (
            f"{name}: peak memory (MB)",
            float(_python(PRELUDE.format(job), folder, "long")),
        )
        yield f"{name}: time for 0.42 s of data (s)", time.perf_counter() - start


def estimates(folder, n):
    """Hold the figure with which each engine warns to the peak of a job on one thread."""
    recordings.aro(folder / "long.vdif", 2 * 16384, period=16384)
    for name, (opening, options) in ENGINES.items():
        code = ESTIMATED.format(opening, options)
        said, peak = map(float, _python(PRELUDE.format(code), folder, "long").split())
        yield f"{name}: peak memory (MB)", peak
        yield f"{name}: the estimate over that", 1e3 * said / peak


def memory(folder, n):
    for size, count in (("small", 1024), ("usual", n // 8), ("long", n)):
        recordings.aro(folder / f"{size}.vdif", count)
    recordings.aro(folder / "many.vdif", 1024, 256)
    for name, job in JOBS.items():
        _python(code := PRELUDE.format(job), folder, "small")  # Fills Numba's cache.
        usual, long = (float(_python(code, folder, size)) for size in ("usual", "long"))
        yield f"{name}: peak memory (MB)", long
        yield f"{name}: that over the peak at an eighth of the length", long / usual
    code = PRELUDE.format(JOBS["Reading"])
    yield "256 inputs: peak memory (MB)", float(_python(code, folder, "many"))
